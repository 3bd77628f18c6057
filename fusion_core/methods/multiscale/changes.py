"""How much pixels usually change from one clear image to the next. Spikes and steps are judged against this.

Two series of a pixel are followed. Its residual, y − μ, jumps at a change that the coarse sensor missed. Its value y
jumps at any change, but also moves with its own season. From each, the level that the whole image shares is taken off.
"""

from typing import NamedTuple

import numpy as np

# The usual change grows with the time between two images. It has doubled after this many days, and grows no further.
_DRIFT_DAYS = np.float32(100)
# Three quarters of normal values lie within 1.15 standard deviations. Up to a quarter of an image may thus be a cut.
_QUANTILE, _QUANTILE_SDS = 0.75, 1.15
# Half lie within 0.674. Held to a multiple of that estimate, the standard deviation outlasts a cut of half the image.
_MEDIAN_SDS, _MOST_OF_MEDIAN = 0.674, 4
_FEWEST_PIXELS = 30
# The least standard deviation of an image, as a share of the typical image's, and of the spread of all values.
_LEAST_OF_TYPICAL, _LEAST_OF_SPREAD = 0.8, 0.05
# Crops that are out of step with the area give the changes of the values longer tails than those of the residual.
_VALUE_TAILS = 1.3
# An image's level moves with haze. A move of more standard deviations than this is a change of all its pixels.
_LEVEL_SDS = 4


class UsualChange(NamedTuple):
    """Arrays are float32 ``(time,)``. A standard deviation is that of the change up to an image, had no time passed."""

    days: np.ndarray
    residual_level: np.ndarray
    value_level: np.ndarray
    residual_sd: np.ndarray
    value_sd: np.ndarray
    disorder: np.ndarray
    """The median change in an image over what ``residual_sd`` implies, and at least 1. Haze or thin snow raises it."""
    spread: float
    """The standard deviation of all fine values."""
    drift_days: np.float32 = _DRIFT_DAYS

    def between(self, before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The standard deviations of the residual's and of the value's change between pairs of images."""
        growth = _growth(self.days[after] - self.days[before])
        return growth * self.residual_sd[after], growth * self.value_sd[after]


def fit_usual_change(values: np.ndarray, residual: np.ndarray, days: np.ndarray, spread: float) -> UsualChange:
    """Measure it on ``(time, pixel)`` samples, which are NaN where not clear."""
    residual_level, residual_sd, disorder = _follow(residual, days, spread)
    value_level, value_sd, _ = _follow(values, days, spread)
    # A fire over the whole area moves the level as well. What haze cannot explain is left with the pixels.
    moves = np.diff(residual_level, prepend=residual_level[0])
    limit = _LEVEL_SDS * max(1.48 * np.median(np.abs(moves)), np.median(residual_sd))
    unexplained = np.cumsum(moves - moves.clip(-limit, limit))
    levels = [(level - unexplained).astype(np.float32) for level in (residual_level, value_level)]
    return UsualChange(
        days.astype(np.float32), levels[0], levels[1], residual_sd, _VALUE_TAILS * value_sd, disorder, spread
    )


def _follow(series: np.ndarray, days: np.ndarray, spread: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each image's level, the standard deviation of its pixels' changes about that, and its disorder.

    An image is compared with the same pixels' last clear values, since clouds leave a biased sample of the land.
    """
    level, sd, median_sd, counts = np.zeros((4, len(days)))
    last_value, last_day = np.full((2, series.shape[1]), np.nan, np.float32)
    seen, current = np.flatnonzero(~np.isnan(series).all(axis=1)), 0.0
    for t in seen:
        change, clear = series[t] - last_value, ~np.isnan(series[t])
        if len(both := np.flatnonzero(~np.isnan(change))):
            current = _quantile(change[both], 0.5)
            sizes = np.abs(change[both] - current) / _growth(days[t] - last_day[both])
            median_sd[t] = _quantile(sizes, 0.5) / _MEDIAN_SDS
            sd[t], counts[t] = _quantile(sizes, _QUANTILE) / _QUANTILE_SDS, len(both)
        level[t], last_value[clear], last_day[clear] = current, series[t, clear] - current, days[t]
    sd = np.minimum(sd, _MOST_OF_MEDIAN * median_sd)
    measured = counts >= np.clip(counts.max(), 1, _FEWEST_PIXELS)
    typical = np.median(sd[measured]) if measured.any() else spread
    # Halfway to the typical image, so that a large cut does not hide itself.
    sd = np.where(measured, np.sqrt(sd * typical), typical)
    least = max(_LEAST_OF_TYPICAL * typical, _LEAST_OF_SPREAD * spread)
    sd = sd.clip(least).astype(np.float32)
    return np.interp(days, days[seen], level[seen]), sd, np.maximum(median_sd / sd, 1).astype(np.float32)


def _growth(days: np.ndarray) -> np.ndarray:
    return 1 + np.minimum(days, _DRIFT_DAYS) / _DRIFT_DAYS


def _quantile(values: np.ndarray, share: float) -> float:
    """Ten times as quick as numpy's on a few thousand values, since it does not interpolate."""
    rank = int(share * len(values))
    return np.partition(values, rank)[rank]
