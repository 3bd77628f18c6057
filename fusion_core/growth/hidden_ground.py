"""The parts of a curve in which the ground was not seen: under snow, or in a blackout of both sensors."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fusion_core.growth.season_kernel import Seasons, measure_seasons
from fusion_core.methods.series import interpolate
from fusion_core.quality import REACH_DAYS, Quality

# With the reach on either side, a blackout of this many days is seven weeks unseen, which can hide a season.
_LONG_BLACKOUT_DAYS = 16


class HiddenGround(NamedTuple):
    """bool ``(date, curve)`` arrays, and the days of the dates."""

    snow: np.ndarray
    """Snow was seen, or nothing was seen between two snowy dates, as in a polar night."""
    blackout: np.ndarray
    """Neither sensor saw the ground, and not for snow."""
    days: np.ndarray

    @classmethod
    def of(cls, quality: np.ndarray, days: np.ndarray) -> "HiddenGround":
        """From the ``(date, curve)`` classes of :class:`Quality`."""
        snow, unseen = quality == Quality.SNOW.value, quality == Quality.NEITHER_SENSOR.value
        some = np.flatnonzero(snow.any(axis=0) & unseen.any(axis=0))
        snow[:, some] = _lower_neighbour(snow[:, some].astype(np.float32), unseen[:, some]) == 1
        return cls(snow, unseen & ~snow, days)

    @property
    def step(self) -> float:
        """The days that each date stands for."""
        return float(np.median(np.diff(self.days))) if len(self.days) > 1 else 1.0

    def has_long_blackout(self) -> np.ndarray:
        """Whether each curve has one blackout that is long enough to hide a season."""
        run = longest = np.zeros(self.blackout.shape[1])
        for is_unseen in self.blackout:
            run = (run + self.step) * is_unseen
            longest = np.maximum(longest, run)
        return longest >= _LONG_BLACKOUT_DAYS

    def bridged(self, layer: np.ndarray, *, across_snow: bool) -> np.ndarray:
        """``(date, curve)`` values with straight lines across their gaps, and with ``across_snow`` level under snow.

        Nothing grows under snow, so whatever a method has filled in there must not make a season. The level is the
        lower of those seen on either side. A blackout beside the snow does not sink below it either.
        """
        is_missing, result = np.isnan(layer), layer.copy()
        if across_snow:
            snowy = np.flatnonzero(self.snow.any(axis=0))
            values, snow, blackout = layer[:, snowy], self.snow[:, snowy], self.blackout[:, snowy]
            level = _lower_neighbour(values, snow | blackout | is_missing[:, snowy])
            is_beside_snow = _lower_neighbour(-snow.astype(np.float32), blackout) == -1
            result[:, snowy] = np.select([snow, is_beside_snow], [level, np.maximum(values, level)], values)
        if len(curves := np.flatnonzero(is_missing.any(axis=0) & ~is_missing.all(axis=0))):
            lines, missing = interpolate(result[:, None, curves], self.days, self.days)[:, 0], is_missing[:, curves]
            is_beyond = np.logical_and.accumulate(missing) | np.logical_and.accumulate(missing[::-1])[::-1]
            result[:, curves] = np.where(is_beyond, np.nan, lines)
        return result

    def blackout_days(self, curves: np.ndarray, first: np.ndarray | float, last: np.ndarray | float) -> np.ndarray:
        """For each of the ``curves``, the days of blackout from its ``first`` day to its ``last``."""
        so_far = np.zeros((len(self.days) + 1, self.blackout.shape[1]), np.int16)
        np.cumsum(self.blackout, axis=0, out=so_far[1:])
        start, stop = np.searchsorted(self.days, first), np.searchsorted(self.days, last, "right")
        return self.step * (so_far[stop, curves] - so_far[start, curves])

    def in_seasons(self, curves: np.ndarray, green_up: np.ndarray, senescence: np.ndarray) -> np.ndarray:
        """The days of blackout that each season rests on. A date that is NaN lies beyond the series.

        They are sought a little beyond both dates, since the first days without an observation do not count as one.
        """
        first, last = np.nan_to_num(green_up, nan=-np.inf), np.nan_to_num(senescence, nan=np.inf)
        return self.blackout_days(curves, first - REACH_DAYS, last + REACH_DAYS)


def _lower_neighbour(values: np.ndarray, is_hidden: np.ndarray) -> np.ndarray:
    """``(date, curve)`` values, with each hidden one replaced by the lower of the nearest others before and after it.

    At the ends of a curve there is only one of those. A curve that is hidden throughout is NaN.
    """
    before, after = (np.where(is_hidden, np.nan, values) for _ in range(2))
    for carried in (before, after[::-1]):
        for earlier, later in pairwise(carried):
            np.copyto(later, earlier, where=np.isnan(later))
    return np.fmin(before, after)


def measure_seen_seasons(
    values: np.ndarray,
    sd: np.ndarray | None,
    days: np.ndarray,
    threshold: float,
    min_amplitude: float,
    hidden: HiddenGround | None,
) -> Seasons:
    """:func:`measure_seasons`, with none under snow if the ``hidden`` ground is known."""
    if hidden:
        values, sd = (
            hidden.bridged(values, across_snow=True),
            None if sd is None else hidden.bridged(sd, across_snow=False),
        )
    return measure_seasons(values, sd, days, threshold, min_amplitude)
