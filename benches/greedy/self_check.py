"""Shows, before every run, that each target can be missed."""

import asyncio
import signal
import socket
from contextlib import ExitStack, suppress

from greedy.calls import Caller, envelope
from greedy.host import Client
from greedy.others import Others
from greedy.report import MEMORY, TARGETS
from greedy.spell import Spell
from greedy.stage import Stage
from greedy.trail import check_trail
from kit.command import Failure
from kit.messages import RPC_PATH
from kit.process import LOOPBACK
from kit.sockets import sockets_mib

# Longer than any target allows.
FREEZE = 2.1


async def self_check(stage: Stage, others: Others) -> None:
    spell = Spell(stage, others, [])
    await spell.hand_out()
    await _deceive_trail(stage, others)

    stage.proxy.child.send_signal(signal.SIGSTOP)
    asyncio.get_running_loop().call_later(FREEZE, stage.proxy.child.send_signal, signal.SIGCONT)
    async with spell.others_at_work():
        await asyncio.gather(spell.revoke(), spell.stop())
        # Their handles go with this.
        await asyncio.gather(*map(others.host.revoke, stage.people.users), return_exceptions=True)
        await asyncio.sleep(0.3)
    stage.kill_proxy()
    check_trail(stage, [spell.outcome])
    spell.outcome.memory_mib = _stuffed_sockets_mib()

    for target in TARGETS:
        if target.is_met(spell.outcome):
            raise Failure(f"this check did not notice a fault that was made for it: {target.name}")


async def _deceive_trail(stage: Stage, others: Others) -> None:
    user, past_proxy = Caller(stage.people.users[0]), Caller("token-user-0")
    front = Client(stage.ports.plain)
    await front.call(past_proxy.run())
    same = {"traceparent": f"00-{'1' * 32}-{'1' * 16}-00"}
    await others.host.call(user.request("POST", RPC_PATH, envelope(workflowId="wf_a"), same))
    await front.call(past_proxy.request("POST", RPC_PATH, envelope(workflowId="wf_b"), same))
    # Too long for a receipt.
    await others.host.call(user.request("POST", RPC_PATH, envelope(workflowId="x" * 300)))


def _stuffed_sockets_mib() -> dict[str, float]:
    """What is measured of sockets that were given more than the target allows."""
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server((LOOPBACK, 0)))
        port, sent = listener.getsockname()[1], 0
        while sent < MEMORY.limit * 2**20:
            sender = stack.enter_context(socket.create_connection((LOOPBACK, port)))
            stack.enter_context(listener.accept()[0])
            sender.setblocking(False)
            with suppress(BlockingIOError):
                while True:
                    sent += sender.send(bytes(1 << 20))
        return sockets_mib(port, port)
