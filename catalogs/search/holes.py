"""Stretches of time for which an archive has nothing."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import pairwise
from statistics import median_low

from catalogs.search.granule import Granule

# Wholly cloudy scenes are often left out of an archive, so a missed pass or two is no hole.
_MISSED_PASSES = 3
_DAY = timedelta(1)


@dataclass(frozen=True)
class Hole:
    """The days from ``first`` to ``last`` have no item of ``product``, in ``tile`` if it comes in MODIS tiles."""

    product: str
    first: date
    last: date
    tile: str | None = None

    def __str__(self) -> str:
        tile = f" in tile {self.tile}" if self.tile else ""
        return f"{self.product} has no items from {self.first} to {self.last}{tile}"


def find_holes(granules: Sequence[Granule], start: date, end: date) -> list[Hole]:
    """The holes between ``start`` and ``end``: one missing item of a coarse product, three passes of any other."""
    series = defaultdict(list)
    for granule in granules:
        series[granule.product.name, granule.tile].append(granule)
    holes = [
        Hole(name, max(first, start), min(last, end), tile)
        for (name, tile), members in series.items()
        for first, last in _gaps(members, start, end)
        if first <= end and last >= start
    ]
    absent = {(granule.product.name, tile) for granule in granules for tile in granule.absent_tiles}
    holes += [Hole(name, start, end, tile) for name, tile in absent]
    return sorted(holes, key=lambda hole: (hole.first, hole.product, hole.tile or ""))


def _gaps(granules: Sequence[Granule], start: date, end: date) -> Iterator[tuple[date, date]]:
    product = granules[0].product
    periods = sorted({(granule.start, granule.end) for granule in granules})
    steps = [later[0] - earlier[0] for earlier, later in pairwise(periods)]
    cadence = timedelta(product.cadence_days) if product.cadence_days else median_low(steps or [end - start + _DAY])
    if product.period_days and not product.cadence_days:
        cadence = min(cadence, timedelta(product.period_days))
    shortest = cadence * (_MISSED_PASSES if product.role != "coarse" else 1)
    if periods[0][0] - start >= shortest:
        yield start, periods[0][0] - _DAY
    for (earlier_start, earlier_end), (later_start, _) in pairwise(periods):
        late = later_start - earlier_start > shortest + (cadence / 2 if product.role != "coarse" else timedelta(0))
        if late and later_start - earlier_end > _DAY:
            yield earlier_end + _DAY, later_start - _DAY
    if end - periods[-1][1] >= shortest:
        yield periods[-1][1] + _DAY, end
