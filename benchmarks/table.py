"""What every benchmark returns, how it is timed, and how it is printed."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from benchmarks.size import sized


class Row(NamedTuple):
    """One figure of ours beside a peer's, both in ``unit``."""

    name: str
    ours: float
    peer: float
    target: float
    """The ratio to reach."""
    unit: str = ""
    peer_name: str = ""
    at_most: bool = False
    """Whether the target is a ceiling, as for a time, rather than a floor, as for a speed."""

    @property
    def ratio(self) -> float:
        return self.ours / self.peer

    @property
    def met(self) -> bool:
        return self.ratio <= self.target if self.at_most else self.ratio >= self.target


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The least CPU time of ``repeats`` calls, after one more that pays for compiling and importing."""
    return cpu_seconds_in_turns([work], repeats)[0]


def cpu_seconds_in_turns(works: Sequence[Callable[[], object]], repeats: int = 7) -> list[float]:
    """:func:`cpu_seconds` for each of ``works``. They take turns, so that a busy spell slows them all alike."""
    times: list[list[float]] = [[] for _ in works]
    for _ in range(1 + sized(repeats, 1)):
        for work, own in zip(works, times, strict=True):
            start = time.process_time()
            work()
            own.append(time.process_time() - start)
    return [min(own[1:]) for own in times]


def print_table(rows: Iterable[Row]) -> None:
    """Print ``rows`` as a Markdown table."""
    lines = [("benchmark", "ours", "peer", "unit", "the peer is", "ratio", "target", "met"), *map(_cells, rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in (lines[0], ["-" * width for width in widths], *lines[1:]):
        print("|", " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)), "|")


def _cells(row: Row) -> tuple[str, ...]:
    ours, peer, ratio = (_figure(value) for value in (row.ours, row.peer, row.ratio))
    target = f"{'at most' if row.at_most else 'at least'} {row.target:g}"
    return row.name, ours, peer, row.unit, row.peer_name, ratio, target, "yes" if row.met else "NO"


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.12g}"
