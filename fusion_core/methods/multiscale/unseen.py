"""Where no sensor looked, the value stays within the range that the pixel has shown, and the interval grows to it."""

from typing import NamedTuple

import numpy as np

from fusion_core.cells import CellMap
from fusion_core.methods.multiscale.loops.filters import upsample
from fusion_core.methods.multiscale.loops.scans import clear_extremes
from fusion_core.methods.multiscale.state_space import YEAR_DAYS
from fusion_core.methods.multiscale.steps import rising
from fusion_core.methods.multiscale.variance import Z90
from fusion_core.quality import long_unseen
from fusion_core.scene import Scene

# Over these days from the nearest observation by either sensor, the value comes to be held within the range, and the
# interval grows to hold all of it.
_BOUNDING_DAYS, _WIDENING_DAYS = (10, 16), (12, 30)
# At the end of an archive the pixel may not have shown its whole range yet, so its trend is carried on for longer.
_BOUNDING_DAYS_AHEAD = 16, 32
# Images seldom fall on the very peak of a season, so the interval reaches this much further than the range.
_RANGE_ALLOWANCE = 1.15
# Ground that no fine image saw may be of a kind that the fit never saw, such as water. Its standard deviation is at
# least the spread of all values or this share of their mean, and grows with its cell's departure from the area.
_NEVER_SEEN_SHARE, _NEVER_SEEN_DEPARTURE = 0.2, 1.5


class Shown(NamedTuple):
    """``(y, x)`` arrays of what each core pixel has shown."""

    lowest: np.ndarray
    highest: np.ndarray
    """The range of its values. It means nothing if the pixel was never clear."""
    last_image: np.ndarray
    """The index of its last clear image, or -1."""

    @classmethod
    def of(
        cls, scene: Scene, images: np.ndarray, residual: np.ndarray, offsets: np.ndarray, coarse_range: np.ndarray
    ) -> "Shown":
        """The range of the clear values, widened by as much as the coarse signal went further on other days.

        ``residual`` is y − μ for the scene's ``images``, and ``coarse_range`` is ``(2, y, x)`` on the core.
        """
        extremes = clear_extremes(scene.fine.values, images, residual, offsets.astype(np.float32), scene.core)
        lowest, highest, lowest_prior, highest_prior, last_image = extremes
        lowest += np.minimum(coarse_range[0] - lowest_prior, 0)
        highest += np.maximum(coarse_range[1] - highest_prior, 0)
        return cls(lowest, highest, last_image.astype(np.int16))


def hold_to_shown_range(
    values: np.ndarray, variance: np.ndarray, scene: Scene, days: np.ndarray, shown: Shown, seen_days: np.ndarray
) -> None:
    """Bound ``(day, y, x)`` values and widen their variance. A fair part of the area was seen on the ``seen_days``.

    The interval grows only as far as no other year has seen the season. Where one has, the model knows its own error.
    """
    was_seen = shown.last_image.ravel() >= 0
    for t, unseen in long_unseen(scene, days, _BOUNDING_DAYS[0]):
        bounding_days = _BOUNDING_DAYS if days[t] < seen_days[-1] else _BOUNDING_DAYS_AHEAD
        at = np.flatnonzero((unseen.ravel() > _BOUNDING_DAYS[0]) & was_seen)
        value, away, lowest, highest = (layer.take(at) for layer in (values[t], unseen, shown.lowest, shown.highest))
        moved = rising(away.astype(np.float32), bounding_days) * (value.clip(lowest, highest) - value)
        value += moved
        widening = rising(np.minimum(away, _days_from_other_years(days[t], seen_days)), _WIDENING_DAYS)
        to_hold_the_range = (_RANGE_ALLOWANCE * np.maximum(highest - value, value - lowest) / Z90) ** 2
        values[t].put(at, value)
        # The interval still holds all that it held before the value was moved.
        variance[t].put(
            at, np.maximum((np.sqrt(variance[t].take(at)) + abs(moved) / Z90) ** 2, widening**2 * to_hold_the_range)
        )


def widen_never_seen(
    variance: np.ndarray, shown: Shown, cells: CellMap, departure: np.ndarray, spread: float, mean: float
) -> None:
    """Raise the ``(day, y, x)`` ``variance`` of the pixels that no fine image saw.

    ``departure`` is each cell's signal less the area's. ``spread`` and ``mean`` are of all values.
    """
    y, x = np.nonzero(shown.last_image < 0)
    if len(y):
        own_departure = upsample(departure, CellMap(cells.rows[y, x][None], cells.columns[y, x][None], cells.window))[
            :, 0
        ]
        least = max(spread, _NEVER_SEEN_SHARE * abs(mean)) ** 2 + (_NEVER_SEEN_DEPARTURE * own_departure) ** 2
        variance[:, y, x] = np.maximum(variance[:, y, x], least)


def _days_from_other_years(day: float, seen_days: np.ndarray) -> np.float32:
    """How near to the season of ``day`` any other year was seen."""
    apart = seen_days[np.abs(seen_days - day) > YEAR_DAYS / 2] - day
    return np.float32(np.abs((apart + YEAR_DAYS / 2) % YEAR_DAYS - YEAR_DAYS / 2).min(initial=YEAR_DAYS))
