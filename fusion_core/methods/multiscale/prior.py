"""The prior mean μ: what the fine sensor would see, if the coarse series told all.

    μ = Σ_k gain_k regressor_k

The regressors are made of the smoothed coarse signal c. μ is computed on the coarse cells, and a spline brings it to
the pixels.
"""

from typing import Any, NamedTuple

import numpy as np

from fusion_core.methods.multiscale.coarse import Smoothed
from fusion_core.methods.multiscale.loops.filters import add_weighted, blur_known, weighted_sums

# The cells that `regressors` and `contrast` each look at.
REACH = 4
# The pace of change is measured over one composite's period.
PACE_DAYS = 16
# The normal prior of each regressor's gain. The sensors agree on the area's signal; its finest scale may need
# sharpening or muting; and much of the remainder is noise.
_GAIN_MEANS = np.array([1, 1, 1, 1, 0.5, 0.5, 0.5, 0.5, 0, 0])
_GAIN_SDS = np.array([1.5, 0.4, 0.2, 0.04, 0.9, 0.9, 0.9, 0.4, 0.7, 0.7])
# Pixels share their errors, so the change between two images counts as this many independent ones.
_PIXELS_PER_PAIR = 15
# All single images together count as this many: they show the lasting pattern, not how it changes.
_PIXELS_OF_IMAGES = 9
_FEWEST_PIXELS = 30
# The regressors are made this many values at a time, which keeps them in the cache.
_VALUES_AT_ONCE = 60_000


class CellPrior(NamedTuple):
    """float32 ``(day, rows, columns)`` on the coarse cells, without NaN."""

    mean: np.ndarray
    """μ."""
    variance: np.ndarray
    """The variance of the coarse signal's error."""
    pace: np.ndarray
    """The change of the coarse signal in the ``PACE_DAYS`` up to the day."""

    @classmethod
    def of(cls, coarse: Smoothed, days: np.ndarray, gains: np.ndarray) -> "CellPrior":
        """The prior on ``days``. ``coarse`` must hold those days, and the ones ``PACE_DAYS`` before them."""
        now, before = (np.searchsorted(coarse.days, days - lag) for lag in (0, PACE_DAYS))
        pace = coarse.signal[now] - coarse.signal[before]
        np.copyto(pace, (coarse.area_signal[now] - coarse.area_signal[before])[:, None, None], where=np.isnan(pace))
        mean, step = np.zeros_like(pace), _VALUES_AT_ONCE // pace[0].size + 1
        for first in range(0, len(days), step):
            add_weighted(mean[None, first : first + step], gains[None], regressors(coarse, days[first : first + step]))
        return cls(mean, coarse.variance[now], pace)

    def take(self, index: Any) -> "CellPrior":
        return CellPrior(*(np.ascontiguousarray(part[index]) for part in self))


def regressors(coarse: Smoothed, days: np.ndarray) -> np.ndarray:
    """``(regressor, day, rows, columns)`` without NaN.

    They are four scales of the signal, from one cell to the whole area; the same four of the remainder; and the
    signal's slopes down and across, which take up a shift between the sensors.
    """
    at = np.searchsorted(coarse.days, days)
    layers = np.empty((len(_GAIN_MEANS), len(days), *coarse.signal.shape[1:]), np.float32)
    signal, remainder = (coarse.signal[at], coarse.area_signal[at]), (coarse.remainder[at], coarse.area_remainder[at])
    for first, (images, area) in ((0, signal), (4, remainder)):
        near = blur_known(images, 1)[0]
        far = blur_known(near, 1, 2)[0]
        layers[first + 3] = area[:, None, None]
        for k, (sharp, soft) in enumerate(((images, near), (near, far), (far, layers[first + 3])), first):
            np.subtract(sharp, soft, out=layers[k])
            np.copyto(layers[k], 0, where=np.isnan(layers[k]))
    layers[8], layers[9] = np.gradient(layers[0] + layers[1] + layers[2], axis=(1, 2))
    return layers


def contrast(images: np.ndarray) -> np.ndarray:
    """Each cell less its surroundings, with the noisiest scale halved."""
    near = blur_known(images, 1)[0]
    return (images + near) / 2 - blur_known(near, 1, 2)[0]


def fit_gains(layers: np.ndarray, values: np.ndarray, spread: float) -> np.ndarray:
    """Regress ``(time, pixel)`` fine values, and their changes, on the ``(regressor, time, pixel)`` ``layers``.

    The evidence is the pattern within each image, and within the change from each image to the next and the next but
    one. The unknowns are the gains' departures from their prior means.
    """
    unexplained = values - weighted_sums(_GAIN_MEANS[None], layers)[0]
    columns = np.concatenate([layers, unexplained[None]]).swapaxes(0, 1)
    normal, mean_changes = np.diag(np.append(_GAIN_SDS**-2, 0)), []
    for lag in (0, 1, 2):
        means, covariance, counts = _moments(columns[lag:] - columns[:-lag] if lag else columns.copy())
        shares = counts / values.shape[1] * (counts >= _FEWEST_PIXELS)
        weights = shares * (_PIXELS_PER_PAIR if lag else _PIXELS_OF_IMAGES / len(values))
        normal += np.tensordot(weights / (covariance[:, -1, -1] + (1e-3 * spread) ** 2), covariance, 1)
        if lag:
            mean_changes.append(np.column_stack([means, shares / 2])[shares > 0])
    changes = np.concatenate(mean_changes)
    return (_GAIN_MEANS + _solve_with_means(normal, changes[:, :-1], changes[:, -1], spread)).astype(np.float32)


def _moments(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, covariances and counts of ``(time, column, pixel)``, over the pixels where the last is not NaN.

    ``columns`` is overwritten.
    """
    known = (~np.isnan(columns[:, -1:])).astype(np.float32)
    counts = known.sum(axis=(1, 2))
    np.nan_to_num(columns[:, -1], copy=False)
    means = (columns @ known.swapaxes(1, 2))[..., 0] / np.maximum(counts, 1)[:, None]
    columns -= means[..., None]
    columns *= known
    return means, (columns @ columns.swapaxes(1, 2)) / np.maximum(counts, 1)[:, None, None].astype(float), counts


def _solve_with_means(normal: np.ndarray, means: np.ndarray, weights: np.ndarray, spread: float) -> np.ndarray:
    """Solve the ``normal`` equations, with each change of an image's mean as one more observation.

    Haze or snow moves a whole image at once, so those observations have Student's t noise.
    """
    gains = np.linalg.solve(normal[:-1, :-1], normal[:-1, -1])
    for _ in range(4 if len(means) else 0):
        misses = means @ np.append(-gains, 1)
        variance = (len(misses) * (1.5 * np.median(np.abs(misses))) ** 2 + 2 * (0.15 * spread) ** 2) / (len(misses) + 2)
        whole = normal + (means.T * weights / (variance + misses**2 / 3)) @ means
        gains = np.linalg.solve(whole[:-1, :-1], whole[:-1, -1])
    return gains
