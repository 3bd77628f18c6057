"""Find the clouds and shadows that the fine sensor's mask missed, as spikes in each pixel's series.

A spike is a value that jumps away from the pixel's series and back. Noise makes upward and downward spikes equally
often, while cloud pushes one way only. So the fit looks for the size beyond which one direction is much the more
common, and spikes of that direction and size are dropped. A spike is kept if the coarse sensor saw it too, or if the
next image has not come all the way back, as after a fire.
"""

from typing import NamedTuple

import numpy as np

from fusion_core.methods.multiscale.changes import UsualChange
from fusion_core.methods.multiscale.jumps import AFTER, BEFORE, LATER, Jumps, JumpSearch, find_jumps, lesser
from fusion_core.methods.multiscale.loops.filters import blur

REACH = 3
"""The pixels around a dropped one that may be dropped with it."""
# A pixel is on a cloud's thin edge if this share of its surroundings was dropped.
_FRINGE = 0.08
# The thresholds that are tried, in standard deviations of an image's noise.
_THRESHOLDS = 3 * 1.25 ** np.arange(14)
_LEAST_NOISE_OF_SPREAD = 0.08
# Spikes of a size are taken for cloud when they are this many times as common as those in the other direction.
_EXCESS = 3
_FEWEST_SPIKES = 20
# The smaller of a spike's two jumps is at least this share of the larger: the top of a rise before a harvest is none.
_ALIKE_JUMPS = 0.33
# The prior mean confirms a spike if it shows this share of it, or so many times what it usually shows at a spike.
_CONFIRMING_SHARE, _CONFIRMING_SDS = 0.3, 5
# A pixel has not come back if it still lacks this share of the spike, and so many standard deviations of the noise.
_SCAR_SHARE, _SCAR_SDS = 0.2, 3


class Screen(NamedTuple):
    lowest: np.ndarray
    highest: np.ndarray
    """float32 ``(time,)``: the deepest dip and the highest peak that are believed in each image."""
    noise: np.ndarray
    """float32 ``(time,)``: the standard deviation of each image's noise."""
    prior_noise: float
    """The standard deviation of the prior mean about the straight line through its dates on either side."""


class Spikes(NamedTuple):
    """An entry for each spike: its image, its flat pixel index, and how far it lies beyond both its neighbours."""

    image: np.ndarray
    pixel: np.ndarray
    size: np.ndarray


def fit_screen(values: np.ndarray, residual: np.ndarray, usual: UsualChange) -> Screen | None:
    """Choose the limits from ``(time, pixel)`` samples. None if neither direction has an excess of spikes."""
    # A change holds the noise of two images, so each image is judged by the smaller of its two changes.
    sd = usual.residual_sd
    noise = np.maximum(np.minimum(sd, np.roll(sd, -1)), max(np.median(sd), _LEAST_NOISE_OF_SPREAD * usual.spread))
    bends = np.diff(values - residual - (usual.value_level - usual.residual_level)[:, None], 2, axis=0) / 2
    prior_noise = 1.48 * float(np.nanmedian(np.abs(bends))) if np.isfinite(bends).any() else np.inf
    least = (_THRESHOLDS[0] * noise).astype(np.float32)
    found = find_spikes(values, np.arange(len(values)), residual, usual, Screen(-least, least, noise, prior_noise))
    sizes = found.size / noise[found.image]
    dips, peaks = (np.histogram(side * sizes, [*_THRESHOLDS, np.inf])[0] for side in (-1, 1))

    def limit(these: np.ndarray, opposite: np.ndarray) -> np.ndarray:
        excess = np.cumsum((these - _EXCESS * opposite)[::-1])[::-1]
        return (noise * (_THRESHOLDS[excess.argmax()] if excess.max() >= _FEWEST_SPIKES else np.inf)).astype(np.float32)

    lowest, highest = -limit(dips, peaks), limit(peaks, dips)
    return Screen(lowest, highest, noise, prior_noise) if np.isfinite([lowest, highest]).any() else None


def find_spikes(
    values: np.ndarray, images: np.ndarray, residual: np.ndarray, usual: UsualChange, screen: Screen
) -> Spikes:
    """The spikes that ``screen`` does not believe. ``residual`` is that of ``values[images]``, both ``(time, ...)``."""
    least = min(screen.highest.min(), -screen.lowest.max())
    parts = [
        _spikes_among(jumps, screen) for jumps in find_jumps(values, images, residual, usual, JumpSearch(least, least))
    ]
    return Spikes(*map(np.concatenate, zip(*parts, strict=True)))


def drop_spikes(
    values: np.ndarray, images: np.ndarray, residual: np.ndarray, usual: UsualChange, screen: Screen | None
) -> None:
    """Set ``residual`` to NaN at the spikes of :func:`find_spikes`, and in images on the thin fringe around them."""
    if screen:
        found = find_spikes(values, images, residual, usual, screen)
        for t in np.unique(found.image):
            places = np.unravel_index(found.pixel[found.image == t], residual.shape[1:])
            residual[t][places] = np.nan
            if residual.ndim == 3:
                _drop_fringe(residual[t], *places)


def _spikes_among(jumps: Jumps, screen: Screen) -> Spikes:
    """The jumps into a value that ``screen`` takes for a cloud."""
    # Where only the residual has a spike, it is the coarse image that held a cloud.
    image, size = jumps.images[AFTER], lesser(_spike(jumps.residual), _spike(jumps.relative))
    prior = jumps.relative - jumps.residual
    in_prior = np.sign(size) * (prior[AFTER] - (prior[BEFORE] + prior[LATER]) / 2)
    is_confirmed = in_prior >= np.minimum(_CONFIRMING_SHARE * abs(size), _CONFIRMING_SDS * screen.prior_noise)
    scar = np.sign(size) * (jumps.relative[LATER] - jumps.relative[BEFORE])
    has_scar = scar > np.maximum(_SCAR_SHARE * abs(size), _SCAR_SDS * screen.noise[image])
    is_cloud = ((size < screen.lowest[image]) | (size > screen.highest[image])) & ~is_confirmed & ~has_scar
    return Spikes(image[is_cloud], jumps.pixel[is_cloud], size[is_cloud])


def _spike(series: np.ndarray) -> np.ndarray:
    """How far the value after each jump lies beyond both its neighbours; 0 unless it is about as far from both."""
    there, back = series[AFTER] - series[BEFORE], series[AFTER] - series[LATER]
    size = lesser(there, back)
    return size * (size**2 > _ALIKE_JUMPS * there * back)


def _drop_fringe(image: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Only the rows within reach of a dropped pixel are filtered, since most images have few."""
    near = np.unique((np.unique(rows)[:, None] + np.arange(-REACH, REACH + 1)).clip(0, len(image) - 1))
    dropped = np.zeros((len(near), image.shape[1]), np.float32)
    dropped[np.searchsorted(near, rows), columns] = 1
    y, x = np.divmod(np.flatnonzero(blur(dropped, 1, 2) > _FRINGE), image.shape[1])
    image[near[y], x] = np.nan
