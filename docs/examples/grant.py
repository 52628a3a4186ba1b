import json
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import urlopen

PROXY = "http://localhost:8693"
Fields = list[tuple[str, str]]


class GrantEnded(Exception):
    def __init__(self, reason: str) -> None:
        super().__init__(f"The grant has ended: {reason}")
        self.reason = reason


def post(endpoint: str, fields: Fields, timeout: float = 30) -> Any:
    form = urlencode(fields).encode()
    try:
        with urlopen(f"{PROXY}/.swirls-proxy/{endpoint}", form, timeout) as reply:
            return json.load(reply)
    except HTTPError as error:
        if error.headers["Swirls-Proxy-Error"] == "GRANT_ENDED":
            raise GrantEnded(json.load(error)["reason"]) from None
        raise RuntimeError(error.read().decode()) from None


@contextmanager
def with_grant(user_jwt: Callable[[], str], terms: Fields) -> Iterator[tuple[str, Event]]:
    """Gives a handle, and an event that is set when its grant ends. Extends it, then revokes it."""

    def ask(fields: Fields, timeout: float = 30) -> Any:
        exchange = [
            ("grant_type", "urn:ietf:params:oauth:grant-type:token-exchange"),
            ("subject_token_type", "urn:ietf:params:oauth:token-type:jwt"),
            ("subject_token", user_jwt()),
        ]
        return post("token", exchange + fields, timeout)

    grant = ask(terms)
    if "warning" in grant:
        logging.warning("%s", grant["warning"])
    handle, over, reasons = grant["access_token"], Event(), list[str]()
    extension = [("grant", handle), *(term for term in terms if term[0] == "expires_in")]

    def extend(timeout: float = 30) -> float:
        try:
            return float(ask(extension, timeout)["expires_in"])
        except GrantEnded as end:
            reasons.append(end.reason)
            over.set()
            raise

    def keep_alive(ends: float) -> None:
        # Half of what is left, so that an extension that fails is tried again in time.
        while not over.wait(pause := max(ends - time.monotonic(), 1) / 2):
            try:
                ends = extend(timeout=pause / 2) + time.monotonic()
            except Exception as error:
                logging.warning("The grant was not extended: %s", error)
            if time.monotonic() >= ends:
                reasons.append("expired")
                over.set()

    Thread(target=keep_alive, args=[time.monotonic() + grant["expires_in"]], daemon=True).start()
    try:
        yield handle, over
    except Exception as error:
        # The agent may have met the grant's end before the host did.
        with suppress(Exception):
            extend()
        if reasons:
            raise GrantEnded(reasons[0]) from error
        raise
    finally:
        over.set()
        try:
            post("revoke", [("token", handle)])
        except Exception as error:
            logging.warning("The grant was not revoked: %s", error)
