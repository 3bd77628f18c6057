"""The steps s on any day d: their expected value, and the variance that comes of not knowing when they happened.

    s(d) = Σ (lasting + fading · e^(−a / 40)) · φ(d) + Σ passing · (1 − λ)²

a is the days since the step's first image, and 0 before that. λ is the share of the way from a passing jump's image to
the next clear one on that side.

φ(d) is the probability that the step has happened by day d. It is 0 up to the clear image before the step, and 1 from
the clear image after it. The code calls it ``happened``.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fusion_core.cells import CellMap
from fusion_core.methods.multiscale.changes import UsualChange
from fusion_core.methods.multiscale.gaps import Surprises
from fusion_core.methods.multiscale.jumps import AFTER, BEFORE, EARLIER, LATER
from fusion_core.methods.multiscale.loops.filters import upsample_at
from fusion_core.methods.multiscale.steps import Steps, add_after_steps, rising
from fusion_core.methods.multiscale.variance import Z90

# Smoothing spreads a step over weeks, so φ goes from 0 to 1 while the coarse signal makes this part of its change.
_COARSE_PROGRESS = 0.2, 0.8
# The coarse series dates a step fully within the first of these days from an observation, and not beyond the second.
_COARSE_DAYS = 4, 20
# However clear it is, the coarse series may have seen the neighbour's step, so it never has all the weight.
_MOST_CLARITY = 0.97
# The 90 % interval holds the less likely of the two levels too, unless its probability is under this.
_NEGLIGIBLE = 0.1
# It then reaches a tenth beyond that level, for noise.
_ALLOWANCE = 1.1
# The coarse signal smears a step over about so many days, within which a pixel follows its own values by this share.
_SMEAR_DAYS, _OWN_SHARE = 20, 0.8
_JUMPS_AT_ONCE = 50_000


class CoarseCourse(NamedTuple):
    """What the coarse series says on some increasing ``days``."""

    days: np.ndarray
    departure: np.ndarray
    """``(day, rows, columns)``: the prior mean less the signal of the whole area."""
    seen_area: np.ndarray
    seen_departure: np.ndarray
    """``(day, rows, columns)``: the area's signal c and the cell's less that, as they were last seen in the cell."""
    gap_days: np.ndarray
    """``(day, rows, columns)``: the days to the cell's nearest observation."""

    def take(self, days: slice | np.ndarray) -> "CoarseCourse":
        return CoarseCourse(*(part[days] for part in self))


@dataclass(frozen=True)
class StepCurves:
    """``cells`` places the steps' pixels on the coarse grid. ``on_images`` is the course on the fine images' days."""

    steps: Steps
    cells: CellMap
    usual: UsualChange
    on_images: CoarseCourse

    def add_to(self, values: np.ndarray, course: CoarseCourse, variance: np.ndarray | None = None) -> None:
        """Add s to the contiguous ``(day, y, x)`` ``values``, and the doubt about each step's day to ``variance``."""
        values, steps = values.reshape(len(values), -1), self.steps
        first_day_after = np.searchsorted(course.days, self.on_images.days)[steps.images[AFTER]]
        add_after_steps(values, course.days, steps, self.on_images.days)
        matters = steps.height != 0 if variance is None else steps.sudden + steps.unsettled + abs(steps.height) > 0
        for some, day, _ in self._between(matters, BEFORE, AFTER, course.days):
            happened = self._happened(some, BEFORE, AFTER, course, day)
            values[day, some.pixel] += some.height * happened
            if variance is not None:
                doubt = np.maximum(some.sudden * some.size**2 * _doubt(happened), some.unsettled * happened**2)
                # The kriging's variance allows for part of the same change, so the two variances are joined by
                # hypot, which gives less than their sum.
                flat = variance.reshape(values.shape)
                flat[day, some.pixel] = np.hypot(flat[day, some.pixel], doubt)
        for side in (BEFORE, LATER):
            for some, day, share in self._between(steps.passing != 0, AFTER, side, course.days):
                values[day, some.pixel] += some.passing * (1 - share) ** 2
        is_wanted = np.isin(self.on_images.days, course.days)[steps.images[AFTER]] & (steps.passing != 0)
        values[first_day_after[is_wanted], steps.pixel[is_wanted]] += steps.passing[is_wanted]

    def follow_own_values(self, values: np.ndarray, days: np.ndarray, offsets: np.ndarray) -> None:
        """On either side of a step that the coarse sensor saw, move ``values`` to the line between the pixel's own.

        The prior mean begins to move before such a step and goes on moving after it, since it is smoothed.
        """
        values = values.reshape(len(values), -1)
        for near, far in ((BEFORE, EARLIER), (AFTER, LATER)):
            for some, day, share in self._between(self.steps.probability > 0, near, far, days):
                own = some.values[[near, far]] - offsets[some.images[[near, far]]]
                nearness = np.exp(-(((days[day] - self.on_images.days[some.images[near]]) / _SMEAR_DAYS) ** 2))
                _, _, clarity = self._coarse_view(some, EARLIER, LATER)
                weight = _OWN_SHARE * some.probability * nearness * clarity
                values[day, some.pixel] += weight * (own[0] + share * (own[1] - own[0]) - values[day, some.pixel])

    def surprises(self) -> Surprises:
        """For the images on either side of each step: s there, less what it would be had that image been cloudy."""
        steps = self.steps.take(np.flatnonzero(abs(self.steps.height) + abs(self.steps.passing)))
        before, after = steps.images[BEFORE], steps.images[AFTER]
        too_early = self._happened(steps, EARLIER, AFTER, self.on_images, before)
        in_time = self._happened(steps, BEFORE, LATER, self.on_images, after) * (steps.images[LATER] > after)
        sizes = np.append(-too_early * steps.height, (1 - in_time) * steps.height + steps.passing)
        return Surprises(np.append(before, after).astype(np.intp), np.tile(steps.pixel, 2), sizes.astype(np.float32))

    def _between(
        self, chosen: np.ndarray, start: int, end: int, days: np.ndarray
    ) -> Iterator[tuple[Steps, np.ndarray, np.ndarray]]:
        """Pair each ``chosen`` step with each of the ``days`` strictly between its images ``start`` and ``end``.

        Yields the pairs in parts: the steps, the days' indices, and the share of the way from ``start`` to ``end``.
        """
        first_day, stop_day = (np.searchsorted(days, self.on_images.days, side) for side in ("right", "left"))
        earlier, later = (self.steps.images[row] for row in sorted((start, end)))
        entries = np.flatnonzero(chosen & (stop_day[later] > first_day[earlier]))
        for part in np.array_split(entries, len(entries) // _JUMPS_AT_ONCE + 1):
            first = first_day[earlier[part]]
            counts = stop_day[later[part]] - first
            steps = self.steps.take(np.repeat(part, counts))
            day = np.arange(counts.sum()) + np.repeat(first - np.cumsum(counts) + counts, counts)
            yield steps, day, self._share_of_the_way(steps, start, end, days[day])

    def _share_of_the_way(self, steps: Steps, start: int, end: int, days: np.ndarray) -> np.ndarray:
        first, last = self.on_images.days[steps.images[[start, end]]]
        return (days - first) / (last - first)

    def _coarse_view(self, steps: Steps, start: int, end: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The prior mean's departure at image ``start``, its change up to ``end``, and how clearly that shows the step.

        The last is from 0, for a change against the step or within the noise, to nearly 1.
        """
        first, last = (
            upsample_at(self.on_images.departure, self.cells, steps.images[row], steps.pixel) for row in (start, end)
        )
        signal = np.maximum((last - first) * np.sign(steps.size), 0) ** 2
        return first, last - first, _MOST_CLARITY * signal / (signal + self.usual.residual_sd[steps.images[AFTER]] ** 2)

    def _happened(self, steps: Steps, start: int, end: int, course: CoarseCourse, day: np.ndarray) -> np.ndarray:
        """φ on each step's ``day`` of the ``course``, if the step lies between its images ``start`` and ``end``.

        With nothing to go by, all days are equally likely. The more clearly the coarse series shows the step, the more
        φ follows that series instead.
        """
        first, change, clarity = self._coarse_view(steps, start, end)
        so_far = upsample_at(course.departure, self.cells, day, steps.pixel) - first
        by_coarse = rising(so_far / np.where(change, change, 1), _COARSE_PROGRESS)
        by_date = self._share_of_the_way(steps, start, end, course.days[day])
        gap_days = course.gap_days.reshape(len(course.days), -1)[day, self.cells.index.ravel()[steps.pixel]]
        return by_date + clarity * (1 - rising(gap_days, _COARSE_DAYS)) * (by_coarse - by_date)


def _doubt(happened: np.ndarray) -> np.ndarray:
    """The variance of a step of size 1 that has ``happened`` with this probability, raised to hold both levels."""
    less_likely = np.minimum(happened, 1 - happened)
    to_hold_both = (_ALLOWANCE * (1 - less_likely) / Z90 * np.minimum(less_likely / _NEGLIGIBLE, 1)) ** 2
    return np.maximum(happened * (1 - happened), to_hold_both)
