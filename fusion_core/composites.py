"""A statistic of the dates in a period, with the standard deviation of its error.

The statistic is taken as a weighted mean Σ wᵢ yᵢ of the dates that decide it. Its variance is
Σᵢ Σⱼ wᵢ wⱼ σᵢ σⱼ ρᵢⱼ, where

    ρᵢⱼ = c + (1 − c) exp(−(|tᵢ − tⱼ| / (1 + (gᵢ + gⱼ) / 2))²)

and g is a date's distance in days from the pixel's nearest clear image. Dates in one long gap thus err together.
"""

from itertools import combinations
from typing import Literal

import numpy as np

Statistic = Literal["mean", "median", "min", "max"]

# c, chosen on the simulator and checked on hidden images of real series. A minimum or a maximum is one date's
# value, so the errors of the dates that may be that one hardly average out.
_LASTING_SHARE = {"mean": 0.02, "median": 0.02, "min": 0.4, "max": 0.4}
_MOST_NOISE_SHARE = 0.6
_USUAL_GAP_DAYS = 8.0
_LEAST_KNOWN_SHARE = 0.5


def without_image_noise(sd: np.ndarray, gap_days: np.ndarray) -> np.ndarray:
    """The ``(date, y, x)`` standard deviations against the ground itself, which is what a composite stands for.

    A date's own is calibrated on hidden images, so between images it includes the noise that an image of that day
    would have had. That noise is about the pixel's least standard deviation on any date.
    """
    noise = np.minimum(np.fmin.reduce(sd, axis=0) ** 2, _MOST_NOISE_SHARE * sd**2)
    return np.sqrt(sd**2 - noise * (gap_days > 0))


def composite(
    values: np.ndarray, sd: np.ndarray | None, gap_days: np.ndarray | None, days: np.ndarray, statistic: Statistic
) -> tuple[np.ndarray, np.ndarray | None]:
    """The statistic of ``(date, y, x)`` values and its standard deviation. NaN where most of the dates are missing."""
    is_known = ~np.isnan(values)
    count = is_known.sum(axis=0)
    if statistic == "mean":
        result = np.nansum(values, axis=0) / np.maximum(count, 1)
    else:
        ranks = {"median": ((count - 1) // 2, count // 2), "min": (0 * count,), "max": (count - 1,)}[statistic]
        result = np.take_along_axis(np.sort(values, axis=0), np.stack(ranks), axis=0).mean(axis=0)
    result = np.where(count >= _LEAST_KNOWN_SHARE * len(values), result, np.nan).astype(np.float32)
    if sd is None:
        return result, None
    # Any date within its own error of the minimum, median or maximum may be the true one.
    weights = is_known if statistic == "mean" else np.nan_to_num(np.exp(-0.5 * ((values - result) / sd) ** 2))
    weights = weights + np.float32(1e-20) * is_known
    with np.errstate(invalid="ignore"):
        shares = np.nan_to_num(weights / weights.sum(axis=0) * sd)
    spread = np.sqrt(_variance_of_sum(shares, gap_days, days, _LASTING_SHARE[statistic]))
    return result, np.where(np.isnan(result), np.nan, spread)


def _variance_of_sum(shares: np.ndarray, gap_days: np.ndarray | None, days: np.ndarray, lasting: float) -> np.ndarray:
    """The variance of a sum of ``(date, ...)`` errors whose standard deviations are ``shares``."""
    gaps = np.full(len(days), _USUAL_GAP_DAYS) if gap_days is None else np.where(np.isnan(gap_days), np.inf, gap_days)
    passing = (shares**2).sum(axis=0)
    for one, other in combinations(range(len(days)), 2):
        lag, memory = np.float32(days[other] - days[one]), 1 + (gaps[one] + gaps[other]) / 2
        passing += 2 * shares[one] * shares[other] * np.exp(-((lag / memory) ** 2))
    return lasting * shares.sum(axis=0) ** 2 + (1 - lasting) * passing
