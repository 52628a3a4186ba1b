"""The file that holds the workload's JWT, and the ways in which it goes wrong."""

from enum import Enum
from pathlib import Path

from kit.credentials import jwt


class SourceFault(Enum):
    MISSING = "source: file missing"
    EMPTY = "source: file empty"
    PARTIAL = "source: file half written"
    EXPIRED = "source: JWT expired"


class Source:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.mend()

    def mend(self) -> None:
        self.path.write_text(jwt("workload"))

    def spoil(self, fault: SourceFault) -> None:
        match fault:
            case SourceFault.MISSING:
                self.path.unlink()
            case SourceFault.EMPTY:
                self.path.write_text("")
            case SourceFault.PARTIAL:
                self.path.write_text(jwt("workload")[:200])
            case SourceFault.EXPIRED:
                self.path.write_text(jwt("workload", life=-60))
