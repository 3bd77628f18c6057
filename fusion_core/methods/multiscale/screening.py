"""Find the clouds and shadows that the fine sensor's mask missed, as spikes in each pixel's series."""

from typing import Any, NamedTuple

import numpy as np

from fusion_core.lanes import LANES, any_lane, load, store, where
from fusion_core.methods.multiscale.compiled import inner, kernel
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
_BLOCK = 512
_NAN = np.float32(np.nan)


class Screen(NamedTuple):
    """float32 ``(time,)`` arrays."""

    levels: np.ndarray
    """The typical residual of each image."""
    lowest: np.ndarray
    highest: np.ndarray
    """The deepest dip and the highest peak that are believed."""


def spikes(residual: np.ndarray, prior: np.ndarray, screen: Screen) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The date, flat pixel index and size of each spike that ``screen`` does not believe.

    A spike's size is how far a value lies outside the range of the pixel's clear values on either side of it in time.
    It is 0 for a step, however steep; where only the prior moved; and where the prior has a spike of its own, which
    is a flood that both sensors saw or a cloud in the coarse one. Arrays are float32 ``(time, ...)``.
    """
    count = len(residual)
    flat, start, found = (residual.reshape(count, -1), prior.reshape(count, -1)), 0, []
    while start < residual[0].size:
        places, sizes = np.empty(8 * count * _BLOCK, np.int64), np.empty(8 * count * _BLOCK, np.float32)
        start, number = _spikes(*flat, *screen, start, places, sizes)
        found.append((places[:number] % count, places[:number] // count, sizes[:number]))
    dates, pixels, sizes = map(np.concatenate, zip(*found, strict=True))
    return dates, pixels, sizes


def drop_spikes(residual: np.ndarray, prior: np.ndarray, screen: Screen) -> None:
    """Set to NaN the values that ``screen`` does not believe, and in images the thin fringe of a patch of them."""
    if np.isfinite(screen.lowest).any() or np.isfinite(screen.highest).any():
        dates, pixels, _ = spikes(residual, prior, screen)
        for date in np.unique(dates):
            image, places = residual[date], np.unravel_index(pixels[dates == date], residual.shape[1:])
            image[places] = np.nan
            if image.ndim == 2:
                _drop_fringe(image, *places)


def _drop_fringe(image: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    """Only the rows within reach of a dropped pixel are filtered, since most images have few."""
    near = np.unique((np.unique(rows)[:, None] + np.arange(-REACH, REACH + 1)).clip(0, len(image) - 1))
    dropped = np.zeros((len(near), image.shape[1]), np.float32)
    dropped[np.searchsorted(near, rows), columns] = 1
    y, x = np.divmod(np.flatnonzero(blur(dropped, 1, 2) > _FRINGE), image.shape[1])
    image[near[y], x] = np.nan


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
    least = (_THRESHOLDS[0] * noise).astype(np.float32)
    dates, _, sizes = spikes(residual, prior, Screen(levels, -least, least))
    large = sizes / noise[dates]
    dips, peaks = (np.histogram(side * large, [*_THRESHOLDS, np.inf])[0] for side in (-1, 1))

    def limit(these: np.ndarray, mirrored: np.ndarray) -> np.ndarray:
        beyond = np.cumsum((these - _EXCESS * mirrored)[::-1])[::-1]
        return (noise * (_THRESHOLDS[beyond.argmax()] if beyond.max() >= _FEWEST_SPIKES else np.inf)).astype(np.float32)

    return Screen(levels, -limit(dips, peaks), limit(peaks, dips))


def _median(values: np.ndarray) -> float:
    return np.partition(values, len(values) // 2)[len(values) // 2]


@kernel
def _spikes(
    residual: np.ndarray,
    prior: np.ndarray,
    levels: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
    begin: int,
    places: np.ndarray,
    sizes: np.ndarray,
) -> tuple[int, int]:
    """List spikes from pixel ``begin`` on, while there is room. Return the pixel that is next, and their number.

    The way forward keeps the jumps of the residual and the prior from the last clear date, for the way back.
    """
    count, pixels = residual.shape
    jumps, last = np.empty((count, 2, _BLOCK), np.float32), np.empty((2, _BLOCK), np.float32)
    found, lanes = 0, np.empty(LANES, np.float32)
    for first in range(begin, pixels, _BLOCK):
        start, size = np.uint64(first), min(_BLOCK, pixels - first)
        if found + count * _BLOCK > len(places):
            return first, found
        for x in range(_BLOCK):
            last[0, x] = last[1, x] = _NAN
        for t in range(count):
            level = levels[t]
            for x in range(np.uint64(size)):
                jumps[t, 0, x], jumps[t, 1, x] = residual[t, start + x] - level, prior[t, start + x]
            for x in range(size, _BLOCK):
                jumps[t, 0, x] = jumps[t, 1, x] = _NAN
            for x in range(0, size, LANES):
                own, under = load(jumps, (t, 0, x), LANES), load(jumps, (t, 1, x), LANES)
                a, c = load(last, (0, x), LANES), load(last, (1, x), LANES)
                store(jumps, (t, 0, x), own - a)
                store(jumps, (t, 1, x), under - c)
                store(last, (0, x), where(own == own, own, a))
                store(last, (1, x), where(own == own, under, c))
        for x in range(0, size, LANES):
            b = d = load(last, (0, x), LANES) * _NAN
            for t in range(count - 1, 0, -1):
                a, c, low, high = load(jumps, (t, 0, x), LANES), load(jumps, (t, 1, x), LANES), lowest[t], highest[t]
                if any_lane((a < low) & (b < low) | (a > high) & (b > high)):
                    store(lanes, 0, _size(a, b, c, d))
                    for lane in range(LANES):
                        places[found], sizes[found] = (first + x + lane) * count + t, lanes[lane]
                        found += (lanes[lane] < low) | (lanes[lane] > high)
                b, d = where(a == a, 0 - a, b), where(a == a, 0 - c, d)
    return pixels, found


@inner
def _size(a: Any, b: Any, c: Any, d: Any) -> Any:
    """From how far the residual (``a``, ``b``) and the prior (``c``, ``d``) lie above the dates before and after."""
    alone, whole, seen = _there_and_back(a, b), _there_and_back(a + c, b + d), _there_and_back(c, d)
    spike = where(alone * whole > 0, where(abs(alone) < abs(whole), alone, whole), 0)
    return where(abs(seen) < _CONFIRMING_SHARE * abs(spike), spike, 0)


@inner
def _there_and_back(a: Any, b: Any) -> Any:
    """The smaller of two jumps if they are alike, and otherwise 0."""
    smaller = where(abs(a) < abs(b), a, b)
    return where((smaller * smaller > _ALIKE_JUMPS * abs(a * b)) & (a * b > 0), smaller, 0)
