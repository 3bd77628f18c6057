"""Scans through each pixel's clear values in time: for its jumps, and for its extremes."""

from typing import TYPE_CHECKING

import numpy as np

from fusion_core.lanes import LANES, any_lane, lane_bits, load, store, where
from fusion_core.methods.multiscale.loops.compiled import inner, kernel
from fusion_core.tiling import Window

if TYPE_CHECKING:
    from fusion_core.methods.multiscale.changes import UsualChange
    from fusion_core.methods.multiscale.jumps import JumpSearch

_BLOCK = 512
# The rows of a block: the image in hand, what is carried from the pixel's next clear image, and four running totals.
_RESIDUAL, _VALUE, _NEXT_RESIDUAL, _NEXT_VALUE, _NEXT_DAY, _RESIDUAL_SD, _VALUE_SD, _CHANGES, _SIZES, _SUM, _SQUARES = (
    range(11)
)
_HUGE = np.float32(1e30)


@kernel
def list_jumps(
    values: np.ndarray,
    images: np.ndarray,
    residual: np.ndarray,
    usual: "UsualChange",
    search: "JumpSearch",
    first: int,
    stop: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Find the jumps that ``search`` describes, in the pixels from ``first`` to ``stop`` of ``(time, pixel)`` series.

    Both results have a row for each jump. The first holds its pixel, and its three clear images on either side. The
    second holds four totals of the pixel: the number of changes, the sum of their sizes in standard deviations, and
    the sum of the residuals and of their squares. It has them once from the jump on, and once for the whole series.
    """
    rows, totals, found = np.empty((0, 7), np.int64), np.empty((0, 2, 4), np.float32), 0
    block, jumping = np.empty((_SQUARES + 1, _BLOCK), np.float32), np.empty(_BLOCK + 1, np.int64)
    for start in range(first, stop, _BLOCK):
        size, first_of_block = min(_BLOCK, stop - start), found
        block[:_CHANGES], block[_CHANGES:] = np.nan, 0
        for t in range(len(residual) - 1, -1, -1):
            _copy(residual[t], start, size, block[_RESIDUAL])
            _copy(values[images[t]], start, size, block[_VALUE])
            count = _compare_with_next(block, size, usual, t, search, jumping)
            if found + count > len(rows):
                rows = np.concatenate((rows, np.empty((found + count, 7), np.int64)))
                totals = np.concatenate((totals, np.empty((found + count, 2, 4), np.float32)))
            for n in range(count):
                pixel = start + jumping[n]
                rows[found, 0], rows[found, 3] = pixel, t
                for k in range(2, 0, -1):
                    rows[found, k] = _next_clear(residual, rows[found, k + 1], pixel, -1)
                for k in range(4, 7):
                    rows[found, k] = _next_clear(residual, rows[found, k - 1], pixel, 1)
                own = block[_NEXT_RESIDUAL, jumping[n]]
                for k, of_this_image in enumerate((np.float32(0), np.float32(0), own, own * own)):
                    totals[found, 0, k] = block[_CHANGES + k, jumping[n]] - of_this_image
                found += 1
        for n in range(first_of_block, found):
            for k in range(4):
                totals[n, 1, k] = block[_CHANGES + k, rows[n, 0] - start]
    return rows[:found], totals[:found]


@inner
def _compare_with_next(
    block: np.ndarray, size: int, usual: "UsualChange", t: int, search: "JumpSearch", jumping: np.ndarray
) -> int:
    """Compare image ``t`` with each pixel's next clear one. List the pixels that jump, and return their number."""
    count, day, residual_sd, value_sd = 0, usual.days[t], usual.residual_sd[t], usual.value_sd[t]
    residual_level, value_level = usual.residual_level[t], usual.value_level[t]
    for x in range(0, size, LANES):
        own, value = load(block, (_RESIDUAL, x), LANES) - residual_level, load(block, (_VALUE, x), LANES) - value_level
        gap, changes = load(block, (_NEXT_DAY, x), LANES) - day, load(block, (_CHANGES, x), LANES)
        growth = 1 + where(gap < usual.drift_days, gap, usual.drift_days) / usual.drift_days
        in_residual = abs(load(block, (_NEXT_RESIDUAL, x), LANES) - own)
        in_value = abs(load(block, (_NEXT_VALUE, x), LANES) - value)
        sds = in_residual / (growth * load(block, (_RESIDUAL_SD, x), LANES))
        least = where(changes < search.newest_changes, search.newest_sds, search.sds)
        is_jump = (sds > least) | (in_value > least * growth * load(block, (_VALUE_SD, x), LANES))
        is_jump = is_jump & (in_value > search.value_size) & (in_residual > search.residual_size)
        if any_lane(is_jump):
            for lane in range(LANES):
                jumping[count] = x + lane
                count += lane_bits(is_jump) >> lane & 1
        store(block, (_CHANGES, x), where(sds == sds, changes + 1, changes))
        counted = where(sds > search.most_sds, search.most_sds, where(sds == sds, sds, 0))
        store(block, (_SIZES, x), load(block, (_SIZES, x), LANES) + counted)
        store(block, (_SUM, x), load(block, (_SUM, x), LANES) + where(own == own, own, 0))
        store(block, (_SQUARES, x), load(block, (_SQUARES, x), LANES) + where(own == own, own * own, 0))
        store(block, (_NEXT_RESIDUAL, x), where(own == own, own, load(block, (_NEXT_RESIDUAL, x), LANES)))
        store(block, (_NEXT_VALUE, x), where(own == own, value, load(block, (_NEXT_VALUE, x), LANES)))
        store(block, (_NEXT_DAY, x), where(own == own, day, load(block, (_NEXT_DAY, x), LANES)))
        store(block, (_RESIDUAL_SD, x), where(own == own, residual_sd, load(block, (_RESIDUAL_SD, x), LANES)))
        store(block, (_VALUE_SD, x), where(own == own, value_sd, load(block, (_VALUE_SD, x), LANES)))
    return count


@inner
def _next_clear(series: np.ndarray, image: int, pixel: int, direction: int) -> int:
    """The pixel's next clear image after this one, or before it if ``direction`` is -1. With none, this image."""
    other = image + direction
    while 0 <= other < len(series) and np.isnan(series[other, pixel]):
        other += direction
    return other if 0 <= other < len(series) else image


@inner
def _copy(row: np.ndarray, start: int, size: int, into: np.ndarray) -> None:
    for x in range(np.uint64(size)):
        into[x] = row[np.uint64(start) + x]


@kernel
def clear_extremes(
    values: np.ndarray, images: np.ndarray, residual: np.ndarray, offsets: np.ndarray, window: Window
) -> np.ndarray:
    """Five layers over the ``window`` of ``(time, y, x)`` series, each taken over the pixel's clear images.

    They are the lowest and the highest value less its image's offset, the lowest and the highest prior mean, and the
    index of the last image, which is -1 if there is none.
    """
    top, left, bottom, right = window
    result, rows = (
        np.empty((5, bottom - top, right - left + LANES), np.float32),
        np.zeros((2, right - left + LANES), np.float32),
    )
    result[0], result[1], result[2], result[3], result[4] = _HUGE, -_HUGE, _HUGE, -_HUGE, -1
    for y in range(bottom - top):
        for t in range(len(residual)):
            _copy(residual[t, top + y], left, right - left, rows[_RESIDUAL])
            _copy(values[images[t], top + y], left, right - left, rows[_VALUE])
            for x in range(0, right - left, LANES):
                own, value = load(rows, (_RESIDUAL, x), LANES), load(rows, (_VALUE, x), LANES)
                # Both are NaN where the residual is, and no comparison with NaN holds.
                for layer, new in ((0, value - offsets[t] + 0 * own), (2, value - own)):
                    lowest, highest = load(result, (layer, y, x), LANES), load(result, (layer + 1, y, x), LANES)
                    store(result, (layer, y, x), where(new < lowest, new, lowest))
                    store(result, (layer + 1, y, x), where(new > highest, new, highest))
                store(result, (4, y, x), where(own == own, np.float32(t), load(result, (4, y, x), LANES)))
    return result[:, :, : right - left]
