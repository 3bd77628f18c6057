"""Find the pixels whose mean or amplitude moved when that of their neighbours did not, and date the move.

1. Every 48 days, the last half year of the mean is compared with the same half of the year before. So is the
   amplitude. The latest month is also compared alone, to catch a change that has only begun.
2. Each pixel is held against 96 neighbours, from a quarter of the radius to all of it, with most weight on those that
   had the same mean and amplitude.
3. A pixel has changed if it moved, both in itself and against those neighbours, by more than the threshold plus four
   of their standard deviations. A move in the amplitude counts 0.71 as much.
4. The date and the size come from a step fitted to the pixel's values less its neighbours', so the filter's lag is
   not in them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fusion_core.errors import FusionError
from fusion_core.harmonics.model import YEAR_DAYS, check_number
from fusion_core.harmonics.neighbours import contrast, usual_change
from fusion_core.tiling import Window

THRESHOLD = 0.05
RADIUS = 48
SHORTEST_DAYS = 540
"""Half a year, and the same half of the year before."""

_COMPARED_DAYS = SHORTEST_DAYS - YEAR_DAYS
_DAYS_BETWEEN_REVIEWS = 48
_LATEST_DAYS = 32  # These are also compared alone, since a half year would dilute a change that has only begun.
_SPREADS = 4
# A change in the amplitude moves the curve by this much of itself, as a root mean square.
_STREAM_WEIGHTS = (1, 0.5**0.5)
# The filter lags, so a change stands out most about a year after it happened.
_DATING_DAYS = (-2.5 * YEAR_DAYS, 0.5 * YEAR_DAYS)


class Changes(NamedTuple):
    """Both are float32 ``(y, x)``."""

    day: np.ndarray
    """The first date after the change, in days since 1970; NaN where there is none."""
    size: np.ndarray
    """The year after less the year before, against the neighbours. 0 for no change, and NaN for no verdict."""


class _Review(NamedTuple):
    """The dates of a period that ends on ``day``, and those a year before."""

    day: float
    recent: slice
    earlier: slice

    def compare(self, streams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The earlier mean and amplitude, and the change in each."""
        before = streams[:2, self.earlier].mean(axis=1)
        return before, streams[:2, self.recent].mean(axis=1) - before


@dataclass(frozen=True)
class Detector:
    """The arguments of :func:`fusion_core.harmonics.detect_change`, checked."""

    threshold: float = THRESHOLD
    radius: int = RADIUS

    def __post_init__(self) -> None:
        check_number("The threshold", self.threshold, 1e-4, 1e6, str(THRESHOLD))
        check_number("The radius", self.radius, 4, 256, str(RADIUS))
        if not isinstance(self.radius, int | np.integer):
            raise FusionError(f"The radius is {self.radius}. Give a whole number of pixels, such as {RADIUS}.")

    def surround(self, values: np.ndarray, core: Window) -> np.ndarray:
        """``values`` ``(time, y, x)`` around ``core``, with NaN wherever they end less than ``radius`` from it."""
        wanted = core.grow(self.radius)
        present = wanted.clip(values.shape[1:])
        whole = np.full((len(values), *wanted.shape), np.nan, np.float32)
        whole[:, *present.within(wanted).slices] = values[:, *present.slices]
        return whole

    def find(self, values: np.ndarray, streams: np.ndarray, days: np.ndarray) -> Changes:
        """Each pixel's strongest change. ``values`` and their ``streams`` have a border as wide as ``radius``."""
        reviews = _reviews(days)
        shape = tuple(length - 2 * self.radius for length in values.shape[1:])
        strongest, usual = np.full(shape, -np.inf, np.float32), np.zeros(shape, np.float32)
        chosen, mean_moved = np.zeros(shape, np.int16), np.zeros(shape, bool)
        for index, review in enumerate(reviews):
            excesses, usuals = self._excesses(*review.compare(streams))
            excess = np.maximum(*excesses)
            is_stronger = excess > strongest
            strongest[is_stronger], usual[is_stronger] = excess[is_stronger], usuals[0][is_stronger]
            chosen[is_stronger] = index
            mean_moved |= excesses[0] > self.threshold

        changes = Changes(np.full(shape, np.nan, np.float32), np.where(np.isinf(strongest), np.nan, np.float32(0)))
        changed = strongest > self.threshold
        for index in np.unique(chosen[changed]):
            review, where = reviews[index], changed & (chosen == index)
            before, change = review.compare(streams)
            span, pixels = _between(days, *np.add(review.day, _DATING_DAYS)), np.argwhere(where) + self.radius
            differences = contrast(values[span], pixels, before, change[0], usual[where], self.radius, self.threshold)
            changes.day[where], changes.size[where] = _steps(differences, days[span], mean_moved[where])
        return changes

    def _excesses(self, before: np.ndarray, change: np.ndarray) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """For the mean and the amplitude: how far a change lies beyond the neighbours' range, and their usual one."""
        inside = slice(self.radius, -self.radius)
        excesses, usuals = [], []
        for image, weight in zip(change, _STREAM_WEIGHTS, strict=True):
            usual, spread = usual_change(before, image, self.radius, self.threshold)
            own = image[inside, inside]
            # A wood that stays as it was has not changed, however much of the wood around it is felled.
            departure = np.minimum(abs(own), abs(own - usual))
            excesses.append(weight * (departure - _SPREADS * spread))
            usuals.append(usual)
        return excesses, usuals


def check_seasons_repeat(days: np.ndarray) -> None:
    """Refuse ascending ``days`` in which no season comes twice for long enough."""
    if not _reviews(days):
        raise FusionError(
            f"Change detection compares half a year with the same half of the year before, so it needs dates in both, "
            f"over at least {SHORTEST_DAYS} days (18 months). This series covers {days[-1] - days[0]:.0f} days."
        )


def _reviews(days: np.ndarray) -> list[_Review]:
    if days[-1] - days[0] < SHORTEST_DAYS:
        return []
    ends = [*np.arange(days[0] + SHORTEST_DAYS, days[-1], _DAYS_BETWEEN_REVIEWS), days[-1]]
    periods = [*((end, _COMPARED_DAYS) for end in ends), (days[-1], _LATEST_DAYS)]
    reviews = [
        _Review(end, _between(days, end - length, end), _between(days, end - length - YEAR_DAYS, end - YEAR_DAYS))
        for end, length in periods
    ]
    return [review for review in reviews if len(days[review.recent]) and len(days[review.earlier])]


def _between(days: np.ndarray, first: float, last: float) -> slice:
    return slice(int(np.searchsorted(days, first)), int(np.searchsorted(days, last, "right")))


def _steps(differences: np.ndarray, days: np.ndarray, mean_moved: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The day and the height of the step that best fits each of ``differences`` ``(time, pixel)``.

    A change of amplitude shows only in their magnitude, so their sign counts only where ``mean_moved``.
    The fit is to square roots, lest a wood felled in winter be dated to the spring, when the gap grows wide.
    """
    seen = np.isfinite(differences)
    filled = np.where(seen, differences, 0)
    roots = np.sqrt(abs(filled))
    signed = np.copysign(roots, filled) * mean_moved
    count, total, *fitted = map(_sums_before, (seen, filled, signed, roots))
    with np.errstate(invalid="ignore", divide="ignore"):
        share = count[:-1] / count[-1]
        gain = sum((sums[:-1] - share * sums[-1]) ** 2 for sums in fitted) / (share * (1 - share))
        split = np.where(seen & (count[:-1] > 0), gain, -1).argmax(axis=0)

        pixels = np.arange(len(split))
        # Gaps may leave a year empty, so it is counted from the last value before the step.
        last = (count >= count[split, pixels]).argmax(axis=0) - 1
        first = np.searchsorted(days, days[last] - YEAR_DAYS, "right")
        stop = np.searchsorted(days, days[split] + YEAR_DAYS)
        before, after = (
            (total[end, pixels] - total[start, pixels]) / (count[end, pixels] - count[start, pixels])
            for start, end in ((first, split), (split, stop))
        )
    return np.where(split > 0, days[split], np.nan), np.where(split > 0, after - before, np.nan)


def _sums_before(terms: np.ndarray) -> np.ndarray:
    """Row ``k`` is the sum of the first ``k`` rows of ``terms``."""
    return np.pad(np.cumsum(terms, axis=0, dtype=np.float32), ((1, 0), (0, 0)))
