"""Figures by round, and the tables that are made of their medians."""

import os
import platform
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from statistics import median

from compare import chart, link
from compare.lab import DIRECT, HAPROXY, NGINX, Lab
from compare.load import Sample
from kit import nginx, tools
from kit.command import Failure, table, verdict
from kit.process import output_of

# For each contender, a value for each round.
Figures = Mapping[str, list[float]]


def figures(samples: Mapping[str, list[Sample]], figure: Callable[[Sample], float]) -> Figures:
    return {name: list(map(figure, rounds)) for name, rounds in samples.items()}


def ratios(values: Iterable[float], bases: Iterable[float]) -> list[float]:
    return [value / base for value, base in zip(values, bases, strict=True)]


def excess(values: Figures, base: str) -> Figures:
    return {
        name: [value - floor for value, floor in zip(rounds, values[base], strict=True)]
        for name, rounds in values.items()
        if name != base
    }


def against(values: Figures, base: str) -> Figures:
    return {name: ratios(rounds, values[base]) for name, rounds in values.items()}


def against_best(values: Figures, best: Callable[[Iterable[float]], float] = min) -> Figures:
    """Ratios, round by round, to whichever of nginx and HAProxy has the better median."""
    rivals = {median(values[name]): values[name] for name in (NGINX, HAPROXY)}
    return {name: ratios(rounds, rivals[best(rivals)]) for name, rounds in values.items()}


@dataclass(frozen=True)
class Goal:
    limit: float
    # `×` for a ratio.
    unit: str
    is_floor: bool = False

    def __str__(self) -> str:
        return f"{'at least' if self.is_floor else 'at most'} {self.limit:g} {self.unit}"

    def judge(self, rounds: list[float]) -> list[str]:
        middle, digits = median(rounds), 2 if self.unit == "×" else 1
        low, high = f"{min(rounds):.{digits}f}", f"{max(rounds):.{digits}f}"
        spread = "" if low == high else f" ({low} to {high})"
        met = middle >= self.limit if self.is_floor else middle <= self.limit
        return [f"{middle:.{digits}f} {self.unit}{spread}", verdict(met)]


class Report:
    def __init__(self, lab: Lab) -> None:
        self._lab = lab
        self._targets: list[list[str]] = []
        self._side_by_side: list[tuple[str, dict[str, str]]] = []
        self._alone: list[list[str]] = []
        # Milliseconds, for the chart.
        self.bars: dict[str, Figures] = {}

    def target(self, figure: str, goal: Goal, values: Figures) -> None:
        cells = [cell for build in self._lab.builds for cell in goal.judge(values[build])]
        self._targets.append([figure, str(goal), *cells])

    def detail(self, figure: str, values: Figures, digits: int = 1) -> None:
        cells = {name: f"{median(rounds):,.{digits}f}" for name, rounds in values.items()}
        if NGINX in values or DIRECT in values:
            self._side_by_side.append((figure, cells))
        else:
            self._alone.append([figure, *cells.values()])

    def chart(self) -> str:
        if not self.bars:
            raise Failure("the chart needs the scenario thought, long-thought or new-user")
        groups = {
            figure: {name: median(rounds) for name, rounds in times.items()}
            for figure, times in self.bars.items()
        }
        title = f"Time until the reply, with the API {link.AWAY}"
        return chart.bars(title, groups, self._lab.builds)

    def __str__(self) -> str:
        builds = list(self._lab.builds)
        results = [cell for build in builds for cell in (build, "Result")]
        parts = ["## Targets\n", table(["Figure", "Target", *results], self._targets)]
        if self._side_by_side:
            names = [DIRECT, *self._lab.proxies]
            rows = [[row, *(cells.get(n, "") for n in names)] for row, cells in self._side_by_side]
            parts += ["## Side by side\n", table(["Figure", *names], rows)]
        if self._alone:
            parts += ["## Under other settings\n", table(["Figure", *builds], self._alone)]
        return "\n".join([*parts, "## Hardware and versions\n", self._machine()])

    def _machine(self) -> str:
        lab = self._lab
        cpu = dict(line.split(":", 1) for line in output_of("lscpu").splitlines())
        model = cpu.get("Model name", platform.machine()).strip()
        host = f", under {cpu['Hypervisor vendor'].strip()}" if "Hypervisor vendor" in cpu else ""
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9
        system = platform.freedesktop_os_release()["PRETTY_NAME"]
        rows = [
            ["Machine", f"{model}, {os.cpu_count()} cores, {memory:.0f} GB{host}"],
            ["System", f"{system}, Linux {platform.release()}"],
            ["Cores", f"proxies on {lab.proxy_core}; load and upstream on {lab.load_core}"],
            [
                "Tools",
                f"{tools.versions()}, {' '.join(output_of('openssl', 'version').split()[:2])}",
            ],
            ["TLS", f"1.3, {nginx.CIPHER}, certificate verified"],
            *([name, _describe(binary)] for name, binary in lab.builds.items()),
            ["Rounds", f"{lab.rounds}; figures are medians, with the range in brackets"],
        ]
        return table(["What", "Which"], rows)


def _describe(binary: Path) -> str:
    return f"{output_of(binary, '--version').split()[-1]}, {binary.stat().st_size / 1e6:.1f} MB"
