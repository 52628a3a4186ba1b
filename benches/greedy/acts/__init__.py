"""What a greedy holder does. To add an act, write one more function under `@act`."""

from greedy.acts import tasks, traffic
from greedy.acts.act import ACTS, Act, Holder, Refused

__all__ = ["ACTS", "Act", "Holder", "Refused", "tasks", "traffic"]
