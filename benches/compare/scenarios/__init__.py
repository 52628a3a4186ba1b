"""Each scenario starts its own contenders, and adds rows to the report."""

from collections.abc import Callable

from compare.lab import Lab
from compare.report import Report
from compare.scenarios import footprint, gigabyte, speed, variants

SCENARIOS: dict[str, Callable[[Lab, Report], None]] = {
    "cpu": speed.cpu,
    "crowd": speed.crowd,
    "latency": speed.latency,
    "download": speed.download,
    "memory": footprint.memory,
    "gigabyte": gigabyte.gigabyte,
    "startup": footprint.startup,
    "idle": footprint.idle,
    "renewal": variants.renewal,
    "features": variants.features,
    "connections": variants.connections,
    "users": variants.users,
    "rules": variants.rules,
}
