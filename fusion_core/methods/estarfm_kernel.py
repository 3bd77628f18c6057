"""ESTARFM's sums over each window. The similar pixels, weights and gain are found once for all the days of a gap.

The images are cut into strips one vector wide, and each strip adds its share to every window that it crosses. Strips
are fixed to the whole area, so a window is summed in the same order wherever its tile begins.

A neighbour's weight, ``1 / (impurity / nearness + 1e-7)``, is taken as its nearness times a weight of its own, which
spares a division. Only for almost pure pixels does that differ by more than their rounding, and theirs is corrected.

The regression's sums have no weights. They are tabulated for every subset of four pixels in a strip's row, and looked
up by which of those are similar (the method of four Russians). They are float32, so where an even surface lies far
from the image's mean, as water beside forest does, the gain loses digits.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from fusion_core.lanes import (
    LANES,
    aligned_zeros,
    any_lane,
    both_under_two,
    broadcast,
    cached,
    lane_bits,
    load,
    split,
    store,
    total,
    transposed,
    where,
    zeros,
)

_FEWEST_SIMILAR = 6
_SMALLEST_CHANGE_SHARE = 0.02
_LARGEST_GAIN = 5.0
_CHANGE_FLOOR = 1e-14
_WEIGHT_FLOOR = 1e-7
_MIDDLE_NEARNESS = 0.7
# Up to this own weight, the shortcut is an error of under 3e-8 in an impurity of over 1e-3.
_ALMOST_PURE = 1000
# A spread below this share of the sum of squares is the rounding of float32.
_ROUNDING = 2e-6

# The vectors of a strip's row: the first band's fine values in half tolerances, own weights, and weighted differences.
_FINE_1, _FINE_2, _WEIGHT, _DIFFERENCES = range(0, 4 * LANES, LANES)
_GROUP = LANES // 2
_SUBSETS = 2**_GROUP
_TABLE = 2 * (_SUBSETS + 1) * LANES  # With a power of two, all the rows would compete for the same lines of the cache.
_THREE, _FOUR, _FIVE, _SQUARE = 3 * LANES, 4 * LANES, 5 * LANES, LANES * LANES

_kernel = cached(error_model="numpy")


class Settings(NamedTuple):
    nearness: np.ndarray
    """float32 ``(strip, row * LANES + lane)``: 1 / (1 + distance / half-width), NaN beyond the window.

    The last lane of strip ``k`` is the window's column ``k``.
    """
    half: int
    significant: np.ndarray
    """By number of similar pixels, the squared correlation that is significant at 5 %."""
    lowest: float
    highest: float


class Pairs(NamedTuple):
    """The two bases, in float32. The images are whole strips wide, and reach a vector beyond the last window."""

    fine: np.ndarray
    coarse: np.ndarray
    """``(pair, band, y, x)``, all NaN where any is."""
    impurity: np.ndarray
    """``(y, x)``: 1 - purity."""
    tolerances: np.ndarray
    """``(pair, band)``."""
    levels: np.ndarray
    """``(band,)``: a typical value, from which the regression counts to keep its digits."""


class _Strip(NamedTuple):
    terms: np.ndarray
    """``(y, n)``."""
    tables: np.ndarray
    """``(band, y * _TABLE + n)``."""
    almost_pure: np.ndarray
    """The rows that have such a pixel, in order."""
    above: np.ndarray
    """``(y + 1,)``: how many of those lie above a row."""


def predict_windows(
    pairs: Pairs, targets: np.ndarray, rows: np.ndarray, columns: np.ndarray, settings: Settings
) -> np.ndarray:
    """float32 ``(day, band, pixel)`` from coarse ``targets`` ``(day, band, y, x)``. Pixels come column by column."""
    changes = _mean_changes(pairs.coarse, targets, rows, columns, settings.half)
    away = np.abs(changes) + np.float32(_CHANGE_FLOOR)
    shares = away[::-1] / away.sum(axis=0)
    own = (shares * pairs.fine[:, None, :, rows, columns]).sum(axis=0)

    later = np.concatenate([pairs.coarse[1:], targets])
    moments, since_first = _sum_similar(pairs, later, pairs.coarse[0], rows, columns, settings)
    enough = moments[:, 0, 0] >= _FEWEST_SIMILAR
    weighted = _gains(moments, settings) * (since_first[1:] - shares[1] * since_first[0])
    values = own + np.where(enough, weighted, (shares * changes).sum(axis=0))

    out_of_range = enough & ((values <= settings.lowest) | (values >= settings.highest))
    if len(again := np.flatnonzero(out_of_range.any(axis=(0, 1)))):
        _, means = _sum_similar(pairs, pairs.fine, np.zeros_like(targets[0]), rows[again], columns[again], settings)
        fallback = (shares[..., again] * means[:, None]).sum(axis=0)
        values[..., again] = np.where(out_of_range[..., again], fallback, values[..., again])
    return values


@_kernel
def _gains(moments: np.ndarray, settings: Settings) -> np.ndarray:
    """``(band, pixel)``: the slope of fine on coarse over the similar pixels on both dates, or 1 if not trusted."""
    gains = np.ones((moments.shape[1], len(moments)), np.float32)
    for pixel, band in np.ndindex(moments.shape[:2]):
        sums = moments[pixel, band]
        similar, change, x, y, xx, xy, yy = sums[0], sums[1], sums[2], sums[3], sums[4], sums[5], sums[6]
        mean_x, mean_y = x / (2.0 * similar), y / (2.0 * similar)
        spread_x, spread_y, together = xx - mean_x * x, yy - mean_y * y, xy - mean_x * y
        slope = together / spread_x
        changed = abs(change) / similar >= _SMALLEST_CHANGE_SHARE * settings.highest
        significant = spread_y > _ROUNDING * yy and slope * together >= settings.significant[int(similar)] * spread_y
        if changed and significant and 0 < slope <= _LARGEST_GAIN:
            gains[band, pixel] = slope
    return gains


@_kernel
def _sum_similar(
    pairs: Pairs, images: np.ndarray, base: np.ndarray, rows: np.ndarray, columns: np.ndarray, settings: Settings
) -> tuple[np.ndarray, np.ndarray]:
    """Over each pixel's similar neighbours: the sums of :func:`_tabulate`, and the weighted means of ``images - base``.

    They are ``(pixel, band, LANES)`` and ``(image, band, pixel)``. A missing difference counts as 0.
    """
    (count, bands, height, width), half = images.shape, settings.half
    # The differences are summed as two, and then four at a time.
    differences = (count * bands + 1) // 4 * 4 + 2
    terms = aligned_zeros(height * (_DIFFERENCES + differences * LANES)).reshape(height, -1)
    tables = aligned_zeros(bands * height * _TABLE).reshape(bands, -1)
    moments, sums = np.zeros((len(rows), bands, LANES), np.float32), np.zeros((1 + differences, len(rows)), np.float32)
    for left in range(0, width, LANES):
        first, stop = int(np.searchsorted(columns, left - half)), int(np.searchsorted(columns, left + LANES + half))
        almost_pure = np.zeros(height + 1, np.bool_)
        for y in _rows_near(rows[first:stop], half, height):
            for k, at in enumerate((_FINE_1, _FINE_2)):
                store(terms, (y, at), load(pairs.fine, (k, 0, y, left), LANES) * (2 / pairs.tolerances[k, 0]))
            weight = 1 / (load(pairs.impurity, (y, left), LANES) + _WEIGHT_FLOOR * _MIDDLE_NEARNESS)
            store(terms, (y, _WEIGHT), _or_zero(weight))
            almost_pure[y] = any_lane(weight > _ALMOST_PURE)
            for band in range(bands):
                _tabulate(pairs, band, y, left, tables[band, y * _TABLE :])
                for k in range(count):
                    difference = load(images, (k, band, y, left), LANES) - load(base, (band, y, left), LANES)
                    store(terms, (y, _DIFFERENCES + (k * bands + band) * LANES), _or_zero(weight * difference))
        strip = _Strip(terms, tables, np.flatnonzero(almost_pure), np.cumsum(almost_pure) - almost_pure)
        _add_strip(pairs, strip, left, rows, columns, first, stop, settings, moments, sums)
    return moments, (sums[1 : 1 + count * bands] / sums[0]).reshape(count, bands, len(rows))


@_kernel
def _add_strip(
    pairs: Pairs,
    strip: _Strip,
    left: int,
    rows: np.ndarray,
    columns: np.ndarray,
    first: int,
    stop: int,
    settings: Settings,
    moments: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add a strip to the ``moments`` of the pixels ``first:stop``, and to their ``sums``: weight, then differences."""
    (terms, tables, almost_pure, above), fine, nearness, half = strip, pairs.fine, settings.nearness, settings.half
    scales, bands, size = 2 / pairs.tolerances, len(tables), 2 * half + 1
    # For each row of a window: the nearness of its similar pixels, and which they are.
    kept, subsets, previous = aligned_zeros(size * LANES), np.zeros(size, np.uint32), first
    for pixel in range(first, stop):
        y, x = rows[pixel], columns[pixel]
        top, previous_top, place = y - half, rows[previous] - half, left + LANES - 1 - (x - half)
        if bands > 1:
            _screen(fine, scales, y, x, left, half, terms)
        # With NaN for the centre's value, the lanes beyond the window are not similar.
        inside = 0 * load(nearness, (place, 0), LANES)
        own_1 = broadcast(fine, (0, 0, y, x), 1) * scales[0, 0] + inside
        own_2 = broadcast(fine, (1, 0, y, x), 1) * scales[1, 0] + inside
        weight = sum_1 = sum_2 = moment = zeros(LANES)
        for row in range(size):
            # The first band is looked up one pixel late, so that the loads need not wait for the comparison.
            moment += _look_up(tables, 0, previous_top + row, subsets[row])
            fine_1, fine_2, own_weight, difference_1, difference_2 = split(load(terms, (top + row, 0), _FIVE))
            similar = both_under_two(fine_1 - own_1, fine_2 - own_2)
            near, subsets[row] = where(similar, load(nearness, (place, row * LANES), LANES), 0), lane_bits(similar)
            weight, sum_1, sum_2 = weight + near * own_weight, sum_1 + near * difference_1, sum_2 + near * difference_2
            store(kept, row * LANES, near)
        store(moments, (previous, 0, 0), load(moments, (previous, 0, 0), LANES) + moment)
        for k, one in enumerate((weight, sum_1, sum_2)):
            sums[k, pixel] += total(one)

        for band in range(0 if pixel == stop - 1 else 1, bands):
            moment = zeros(LANES)
            for row in range(size):
                moment += _look_up(tables, band, top + row, subsets[row])
            store(moments, (pixel, band, 0), load(moments, (pixel, band, 0), LANES) + moment)
        for k in range(3, len(sums), 4):
            four = zeros(_FOUR)
            for row in range(size):
                four += load(kept, row * LANES, LANES) * load(terms, (top + row, _WEIGHT + k * LANES), _FOUR)
            for i, one in enumerate(split(four)):
                sums[k + i, pixel] += total(one)
        if above[top] < above[top + size]:
            _correct(terms, almost_pure, above[top], above[top + size], top, kept, sums, pixel)
        previous = pixel


@_kernel
def _correct(
    terms: np.ndarray, rows: np.ndarray, first: int, stop: int, top: int, kept: np.ndarray, sums: np.ndarray, pixel: int
) -> None:
    """Add to a pixel's ``sums`` what the weights of the almost pure pixels in ``rows[first:stop]`` lack."""
    for i in range(first, stop):
        at = (rows[i] - top) * LANES
        near, own_weight = load(kept, at, LANES), load(terms, (rows[i], _WEIGHT), LANES)
        exact = near / (1 + _WEIGHT_FLOOR * own_weight * (near - _MIDDLE_NEARNESS))
        store(kept, at, where(own_weight > _ALMOST_PURE, exact - near, 0))
    for k in range(len(sums)):
        lack = zeros(LANES)
        for i in range(first, stop):
            lack += load(kept, (rows[i] - top) * LANES, LANES) * load(terms, (rows[i], _WEIGHT + k * LANES), LANES)
        sums[k, pixel] += total(lack)


@_kernel
def _screen(fine: np.ndarray, scales: np.ndarray, y: int, x: int, left: int, half: int, terms: np.ndarray) -> None:
    """Write a strip's first fine values again, as NaN where a later band is not similar to pixel ``(y, x)``."""
    for row in range(y - half, y + half + 1):
        value = load(fine, (0, 0, row, left), LANES) * scales[0, 0]
        for band in range(1, fine.shape[1]):
            first = load(fine, (0, band, row, left), LANES) - broadcast(fine, (0, band, y, x), 1)
            second = load(fine, (1, band, row, left), LANES) - broadcast(fine, (1, band, y, x), 1)
            value = where(both_under_two(first * scales[0, band], second * scales[1, band]), value, np.nan)
        store(terms, (row, _FINE_1), value)


@_kernel
def _tabulate(pairs: Pairs, band: int, y: int, left: int, table: np.ndarray) -> None:
    """For each subset of each half of a strip's row: the count, the coarse change, and Σ of x, y, xx, xy and yy.

    x is coarse and y fine, on both dates. Bit ``k`` of a subset's number stands for pixel ``k``.
    """
    first, second, level = (0, band, y, left), (1, band, y, left), pairs.levels[band]
    x1, x2 = load(pairs.coarse, first, LANES) - level, load(pairs.coarse, second, LANES) - level
    y1, y2 = load(pairs.fine, first, LANES) - level, load(pairs.fine, second, LANES) - level
    terms = 1 + 0 * x1, x1 - x2, x1 + x2, y1 + y2, x1 * x1 + x2 * x2, x1 * y1 + x2 * y2, y1 * y1 + y2 * y2, 0 * x1
    for k, term in enumerate(terms):
        store(table, (1 + k) * LANES, term)
    for pixel, own in enumerate(split(transposed(load(table, LANES, _SQUARE)))):
        empty, bit = pixel // _GROUP * _SUBSETS, 1 << pixel % _GROUP
        for subset in range(empty, empty + bit):
            store(table, (subset + bit) * LANES, load(table, subset * LANES, LANES) + own)


@numba.njit(inline="always")
def _look_up(tables: np.ndarray, band: int, y: int, subset: int) -> Any:
    high, low = divmod(subset, _SUBSETS)
    first, second = y * _TABLE + low * LANES, y * _TABLE + (_SUBSETS + high) * LANES
    return load(tables, (band, first), LANES) + load(tables, (band, second), LANES)


@_kernel
def _mean_changes(
    coarse: np.ndarray, targets: np.ndarray, rows: np.ndarray, columns: np.ndarray, half: int
) -> np.ndarray:
    """``(pair, day, band, pixel)``: the mean of ``targets - coarse`` over each window's valid pixels."""
    days, bands, height, _ = targets.shape
    means, first = np.empty((2, days, bands, len(rows)), np.float32), 0
    across, boxes = np.empty((height, 3, LANES), np.float32), np.empty((height, 3, LANES), np.float32)
    while first < len(rows):
        left, stop = columns[first], np.searchsorted(columns, columns[first] + LANES)
        reached, centres = _rows_near(rows[first:stop], half, height), _rows_near(rows[first:stop], 0, height)
        for day, band in np.ndindex(days, bands):
            for y in reached:
                sum_1 = sum_2 = valid = zeros(LANES)
                for x in range(left - half, left + half + 1):
                    target = load(targets, (day, band, y, x), LANES)
                    change = target - load(coarse, (0, band, y, x), LANES)
                    sum_1, valid = sum_1 + _or_zero(change), valid + where(change == change, 1, 0)
                    sum_2 += _or_zero(target - load(coarse, (1, band, y, x), LANES))
                for k, one in enumerate((sum_1, sum_2, valid)):
                    store(across, (y, k, 0), one)
            for y in centres:
                box = zeros(_THREE)
                for row in range(y - half, y + half + 1):
                    box += load(across, (row, 0, 0), _THREE)
                store(boxes, (y, 0, 0), box)
            for pixel in range(first, stop):
                y, lane = rows[pixel], columns[pixel] - left
                for k in range(2):
                    means[k, day, band, pixel] = boxes[y, k, lane] / boxes[y, 2, lane]
        first = stop
    return means


@_kernel
def _rows_near(rows: np.ndarray, reach: int, height: int) -> np.ndarray:
    """The rows within ``reach`` of any of ``rows``, in order."""
    edges = np.zeros(height + 1, np.int64)
    for row in rows:
        edges[row - reach] += 1
        edges[row + reach + 1] -= 1
    return np.flatnonzero(np.cumsum(edges))


@numba.njit(inline="always")
def _or_zero(vector: Any) -> Any:
    return where(vector == vector, vector, 0)
