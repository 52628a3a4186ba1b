"""Each scenario starts its own contenders, and adds rows to the report."""

from collections.abc import Callable
from functools import partial

from compare.lab import Lab
from compare.report import Report
from compare.scenarios import (
    budget,
    distance,
    footprint,
    gigabyte,
    grants,
    ledger,
    outages,
    policy,
    queueing,
    reloads,
    speed,
    tasks,
    transfers,
    variants,
)

Scenario = Callable[[Lab, Report], None]

SCENARIOS: dict[str, Scenario] = {
    "thought": distance.thought,
    "long-thought": distance.long_thought,
    "new-user": distance.new_user,
    "transfers": transfers.transfers,
    "beside-greed": transfers.beside_greed,
    "drop": outages.drop,
    "blink": outages.blink,
    "queue": queueing.queue,
    "reloads": reloads.reloads,
    "cpu": speed.cpu,
    "latency": speed.latency,
    "download": speed.download,
    "memory": footprint.memory,
    "budget": budget.budget,
    "gigabyte": gigabyte.gigabyte,
    "startup": footprint.startup,
    "idle": footprint.idle,
    "renewal": variants.renewal,
    "users": variants.users,
    "conditions": policy.conditions,
    "growth": policy.growth,
    "changes": policy.changes,
    "trail": policy.trail,
    "handles": grants.handles,
    "builds": grants.builds,
    "fresh-jwts": grants.fresh_jwts,
    "grants": grants.live_grants,
    "tasks": tasks.tasks,
    "store-latency": ledger.latency,
    "store-capacity": ledger.capacity,
    "store-unused": ledger.no_trip,
    "store-growth": ledger.growth,
    "store-revocation": ledger.revocation,
}

# What `--only` takes: the scenarios, and some of their cases alone.
CHOICES: dict[str, Scenario] = {
    **SCENARIOS,
    "memory:idle": footprint.idle_memory,
    **{f"budget:{name}": partial(budget.measure, [case]) for name, case in budget.CASES.items()},
}
