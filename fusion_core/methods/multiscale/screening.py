"""Find the clouds and shadows that the fine sensor's mask missed, as spikes in each pixel's series."""

from typing import NamedTuple

import numba
import numpy as np

from fusion_core.methods.multiscale.filters import blur

# The pixels that `drop_spikes` looks at.
REACH = 3
# A pixel is on a cloud's thin edge if this share of its surroundings was dropped.
_FRINGE = 0.08
# The thresholds that are tried, in robust standard deviations.
_THRESHOLDS = 3 * 1.25 ** np.arange(14)
# Spikes of a size are taken for cloud when they are this many times as common as their mirror images.
_EXCESS = 3
_FEWEST_SPIKES = 20
# A spike is real if the prior shows this share of it.
_CONFIRMING_SHARE = np.float32(0.3)
# The smaller of a spike's two jumps is at least this share of the larger: the top of a rise before a harvest is none.
_ALIKE_JUMPS = np.float32(0.33)
_BLOCK = 256
_ZERO, _NAN = np.float32(0), np.float32(np.nan)
_kernel = numba.njit(nogil=True, cache=True, error_model="numpy")


class Screen(NamedTuple):
    """float32 ``(time,)`` arrays."""

    levels: np.ndarray
    """The typical residual of each image."""
    lowest: np.ndarray
    highest: np.ndarray
    """The deepest dip and the highest peak that are believed."""


def spikes(residual: np.ndarray, prior: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """How far each value lies outside the range of the pixel's clear values on either side of it in time.

    It is 0 for a step, however steep; where only the prior moved; and where the prior has a spike of its own, which
    is a flood that both sensors saw or a cloud in the coarse one. Arrays are float32 ``(time, ...)``.
    """
    sizes = np.empty_like(residual)
    flat = len(levels), -1
    _spikes(residual.reshape(flat), prior.reshape(flat), sizes.reshape(flat), levels)
    return sizes


def drop_spikes(residual: np.ndarray, prior: np.ndarray, screen: Screen) -> None:
    """Set to NaN the values that ``screen`` does not believe, and in images the thin fringe of a patch of them."""
    if np.isfinite(screen.lowest).any() or np.isfinite(screen.highest).any():
        sizes = spikes(residual, prior, screen.levels)
        for image, size, lowest, highest in zip(residual, sizes, screen.lowest, screen.highest, strict=True):
            dropped = (size < lowest) | (size > highest)
            if image.ndim == 2 and dropped.any():
                dropped |= blur(dropped, 1, 2) > _FRINGE
            image[dropped] = np.nan


def fit_screen(residual: np.ndarray, prior: np.ndarray, days: np.ndarray, spread: float) -> Screen:
    """Noise spikes both ways alike, while cloud pushes one way: so an excess on one side shows where to cut.

    Each image's level is judged against the same pixels on earlier dates, since clouds leave a biased sample.
    """
    seen = ~np.isnan(residual).all(axis=1)
    levels, steps = np.zeros((2, len(days)))
    usual = np.zeros(residual.shape[1], np.float32)
    # The pass backwards only finds each pixel's first value.
    for order in (np.flatnonzero(seen)[::-1], np.flatnonzero(seen)):
        for t in order:
            known = np.flatnonzero(~np.isnan(residual[t]))
            change = residual[t, known] - usual[known]
            levels[t] = level = _median(change)
            steps[t] = _median(np.abs(change - level))
            usual[known] += change - level
    levels = np.interp(days, days[seen], levels[seen]).astype(np.float32)
    # A step holds the noise of two images, so each is judged by the smaller of its two.
    noise = np.maximum(1.28 * np.maximum(np.minimum(steps, np.roll(steps, -1)), np.median(steps[seen])), 0.08 * spread)
    sizes = spikes(residual, prior, levels) / noise[:, None]
    large = sizes[np.abs(sizes) > _THRESHOLDS[0]]
    dips, peaks = (np.histogram(side * large, [*_THRESHOLDS, np.inf])[0] for side in (-1, 1))

    def limit(these: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
        beyond = np.cumsum((these - _EXCESS * mirrored)[::-1])[::-1]
        return (noise * (_THRESHOLDS[beyond.argmax()] if beyond.max() >= _FEWEST_SPIKES else np.inf)).astype(np.float32)

    return Screen(levels, -limit(dips, peaks), limit(peaks, dips))


def _median(values: np.ndarray) -> float:
    return np.partition(values, len(values) // 2)[len(values) // 2]


@_kernel
def _spikes(residual: np.ndarray, prior: np.ndarray, sizes: np.ndarray, levels: np.ndarray) -> None:
    """The way forward keeps the jumps of the residual and the prior from the last clear date, for the way back."""
    count, pixels = residual.shape
    jumps, last = np.empty((2 * count, 2, _BLOCK), np.float32), np.empty((2, _BLOCK), np.float32)
    for first in range(0, pixels, _BLOCK):
        start, size = np.uint64(first), np.uint64(min(_BLOCK, pixels - first))
        for turn in range(2 * count):
            t = min(turn, 2 * count - 1 - turn)
            if turn % count == 0:
                last[:] = _NAN
            for x in range(size):
                own, under, a, b = residual[t, start + x] - levels[t], prior[t, start + x], last[0, x], last[1, x]
                jumps[turn, 0, x], jumps[turn, 1, x] = own - a, under - b
                last[0, x], last[1, x] = own if own == own else a, under if own == own else b
        for t in range(count):
            back = 2 * count - 1 - t
            for x in range(size):
                a, b, c, d = jumps[t, 0, x], jumps[back, 0, x], jumps[t, 1, x], jumps[back, 1, x]
                alone, whole, seen = _there_and_back(a, b), _there_and_back(a + c, b + d), _there_and_back(c, d)
                spike = (alone if abs(alone) < abs(whole) else whole) if alone * whole > _ZERO else _ZERO
                sizes[t, start + x] = spike if abs(seen) < _CONFIRMING_SHARE * abs(spike) else _ZERO


@_kernel
def _there_and_back(a: np.float32, b: np.float32) -> np.float32:
    """The smaller of two jumps if they are alike, and otherwise 0."""
    smaller = a if abs(a) < abs(b) else b
    return smaller if (smaller * smaller > _ALIKE_JUMPS * abs(a * b)) & (a * b > _ZERO) else _ZERO
