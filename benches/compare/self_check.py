"""Shows, before every run, that both loads do notice a call that lacked the token."""

from contextlib import ExitStack, suppress
from dataclasses import replace

from compare import api
from compare.client import Client
from compare.lab import RELAY, Lab
from compare.load import WARM_UP, BadReply, Sample
from compare.wrk import Wrk
from kit.command import Failure
from kit.messages import PLACEHOLDER, RPC_PATH


def self_check(lab: Lab) -> None:
    with ExitStack() as stack:
        # The relay attaches nothing. One path then says 401, and the other a 200 with no proof.
        target = replace(lab.start(stack, RELAY, lab.plain), bearer=PLACEHOLDER)
        for path in RPC_PATH, api.UNCHECKED_PATH:
            wrk = Wrk(stack, lab, target, requests=[api.post(PLACEHOLDER, path)])
            with suppress(BadReply):
                wrk.turn(WARM_UP, Sample())
                raise Failure(f"wrk took a call to {path} with no token for a good one")
            with suppress(BadReply):
                Client(stack, target).post(path)
                raise Failure(f"the client took a call to {path} with no token for a good one")
