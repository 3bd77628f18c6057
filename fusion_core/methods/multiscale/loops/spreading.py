"""The edge-aware filter of ``gaps``, which spreads an image's misses from its clear pixels into its gaps."""

from typing import TYPE_CHECKING, Any

import numpy as np

from fusion_core.lanes import LANES, aligned_zeros, any_lane, load, store
from fusion_core.methods.multiscale.loops.compiled import inner, kernel
from fusion_core.tiling import Window

if TYPE_CHECKING:
    from fusion_core.methods.multiscale.gaps import Spreading

# The passes follow each other down a strip of columns, so that the few rows which each needs stay in the cache.
# A row holds three layers of this many columns, margins included.
_STRIP = 656
_ROW = 3 * _STRIP
_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def spread_misses(
    residual: np.ndarray,
    prior: np.ndarray,
    guess: np.ndarray,
    images: np.ndarray,
    scales: np.ndarray,
    corrected: np.ndarray,
    variance: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    constants: "Spreading",
    window: Window,
    filled: np.ndarray,
) -> None:
    """Write the layers of ``gaps.Filled`` for the first of the three ``images``. The other two help to guide it.

    ``work`` holds a ring of rows for the sums before each pass, one for those after the last, and one for the guide.
    Each row of ``rings`` gives a ring's first row in ``work`` and its length.
    """
    (top, left, bottom, right), (height, width), t, last = window, variance.shape, images[0], len(offsets)
    reach, rings = 0, np.zeros((last + 2, 2), np.int64)
    for k in range(last):
        rings[k, 1] = 2 * max(offsets[k, 0], offsets[k, 1]) + 1
        reach += rings[k, 1] // 2
    rings[last, 1], rings[last + 1, 1] = 1, 2 * reach + 1
    for k in range(last + 1):
        rings[k + 1, 0] = rings[k, 0] + rings[k, 1]
    work, across = aligned_zeros((rings[-1, 0] + rings[-1, 1]) * _ROW), _STRIP - 2 * reach - 2 * LANES
    for first in range(left, right, across):
        stop, origin = min(first + across, right), first - reach
        _clear(work, 0, len(work) * (first > left))
        for y in range(max(top - reach, 0), bottom + reach):
            margin, row = reach, y
            for stage in range(last + 1):
                if stage:
                    margin, row = margin - rings[stage - 1, 1] // 2, row - rings[stage - 1, 1] // 2
                begin, end = max(first - margin, 0), min(stop + margin, width)
                at = _at(rings, stage, row) + begin - origin
                if row >= height:
                    _clear(work, _at(rings, stage, row), _ROW)
                elif row < max(top - margin, 0):
                    break
                elif stage:
                    offset = offsets[stage - 1, 0], offsets[stage - 1, 1]
                    _spread(work, rings, stage, row, begin - origin, end - begin, offset, weights[stage - 1])
                else:
                    _misses(residual, prior, corrected, variance, constants, t, row, begin, end - begin, work, at)
                    for k in range(3):
                        at = _at(rings, last + 1, row) + k * _STRIP + begin - origin
                        other, count = images[k], end - begin
                        _guide(residual, prior, guess, other, row, begin, count, scales[k], other != t, work, at)
            else:
                place = row - top, first - left
                _finish(
                    residual,
                    prior,
                    corrected,
                    variance,
                    constants,
                    t,
                    row,
                    first,
                    stop - first,
                    work,
                    at,
                    filled,
                    place,
                )


@inner
def _at(rings: np.ndarray, ring: int, y: int) -> int:
    """Where row ``y`` of the image begins in ``work``, in the given ring."""
    return (rings[ring, 0] + y % rings[ring, 1]) * _ROW


@inner
def _clear(work: np.ndarray, at: int, count: int) -> None:
    for i in range(count):
        work[np.uint64(at + i)] = 0


@inner
def _misses(
    residual: np.ndarray,
    prior: np.ndarray,
    corrected: np.ndarray,
    variance: np.ndarray,
    constants: "Spreading",
    t: int,
    y: int,
    first: int,
    count: int,
    work: np.ndarray,
    at: int,
) -> None:
    """Start a row's three sums. A clear pixel has a weight of 1, its miss, and its squared miss over the variance."""
    for i in range(count):
        x = np.uint64(first + i)
        miss = residual[t, y, x] + prior[t, y, x] - corrected[y, x]
        largest = constants.largest_miss_sds * np.sqrt(variance[y, x])
        held = largest if miss > largest else -largest if miss < -largest else miss if miss == miss else _ZERO
        square = held * held / variance[y, x]
        work[np.uint64(at + i)] = _ONE if miss == miss else _ZERO
        work[np.uint64(at + i + _STRIP)] = held
        work[np.uint64(at + i + 2 * _STRIP)] = square


@inner
def _guide(
    residual: np.ndarray,
    prior: np.ndarray,
    guess: np.ndarray,
    t: int,
    y: int,
    first: int,
    count: int,
    scale: np.float32,
    as_seen: bool,
    work: np.ndarray,
    at: int,
) -> None:
    """Write a row of one layer of the guide, multiplied by ``scale``.

    The layer is image ``t`` as its other dates predict it. With ``as_seen``, clear pixels keep their observed values.
    """
    for i in range(count):
        x = np.uint64(first + i)
        value, other = residual[t, y, x], guess[t, y, x]
        work[np.uint64(at + i)] = scale * (prior[t, y, x] + (value if as_seen & (value == value) else other))


@inner
def _layers(work: np.ndarray, at: int) -> tuple[Any, Any, Any]:
    return load(work, at, LANES), load(work, at + _STRIP, LANES), load(work, at + 2 * _STRIP, LANES)


@inner
def _spread(
    work: np.ndarray,
    rings: np.ndarray,
    stage: int,
    y: int,
    first: int,
    count: int,
    offset: tuple[int, int],
    weight: np.float32,
) -> None:
    """A row of an edge-aware filter: to each pixel's sums add those of four others, as far as they are alike."""
    (down, across), guide = offset, len(rings) - 1
    rows, columns = (y + down, y - across, y - down, y + across), (across, down, -across, -down)
    sums, guides = _four(rings, stage - 1, rows, columns), _four(rings, guide, rows, columns)
    own_sums, own_guide, result = _at(rings, stage - 1, y), _at(rings, guide, y), _at(rings, stage, y)
    for x in range(first, first + count, LANES):
        weights, misses, squares = _layers(work, own_sums + x)
        around = load(work, sums[0] + x, LANES) + load(work, sums[1] + x, LANES)
        # Deep in a cloud there is nothing to add.
        if any_lane(around + load(work, sums[2] + x, LANES) + load(work, sums[3] + x, LANES) > 0):
            own = _layers(work, own_guide + x)
            for k in range(4):
                other, added = _layers(work, guides[k] + x), _layers(work, sums[k] + x)
                now, before, after = own[0] - other[0], own[1] - other[1], own[2] - other[2]
                unlike = 1 + now * now + before * before + after * after
                share = weight / (unlike * unlike)
                weights, misses, squares = (
                    weights + share * added[0],
                    misses + share * added[1],
                    squares + share * added[2],
                )
        store(work, result + x, weights)
        store(work, result + x + _STRIP, misses)
        store(work, result + x + 2 * _STRIP, squares)
    # The columns that only fill up a vector must pass nothing on, or the result would depend on the width.
    for layer in range(3):
        _clear(work, result + layer * _STRIP + first + count, LANES)


@inner
def _four(rings: np.ndarray, ring: int, rows: tuple, columns: tuple) -> tuple[int, int, int, int]:
    first, second = _at(rings, ring, rows[0]) + columns[0], _at(rings, ring, rows[1]) + columns[1]
    return first, second, _at(rings, ring, rows[2]) + columns[2], _at(rings, ring, rows[3]) + columns[3]


@inner
def _finish(
    residual: np.ndarray,
    prior: np.ndarray,
    corrected: np.ndarray,
    variance: np.ndarray,
    constants: "Spreading",
    t: int,
    y: int,
    first: int,
    count: int,
    work: np.ndarray,
    at: int,
    filled: np.ndarray,
    place: tuple[int, int],
) -> None:
    """From the sums ``at`` a row of ``work``, write the layers of ``filled`` from ``place`` on."""
    (row, column), prior_weight, local_share = place, constants.prior_weight, constants.local_share
    for i in range(count):
        x, weight = np.uint64(first + i), work[np.uint64(at + i)]
        value, miss = residual[t, y, x], work[np.uint64(at + i + _STRIP)] / (weight + prior_weight)
        estimate = corrected[y, x] - prior[t, y, x] + miss
        filled[0, row, np.uint64(column + i)] = value if value == value else estimate
    for i in range(count):
        x, weight = np.uint64(first + i), work[np.uint64(at + i)]
        volatility = (work[np.uint64(at + i + 2 * _STRIP)] + _ONE) / (weight + _ONE)
        left = variance[y, x] * volatility * (_ONE - local_share * weight / (weight + prior_weight))
        filled[1, row, np.uint64(column + i)] = _ZERO if residual[t, y, x] == residual[t, y, x] else left
        filled[2, row, np.uint64(column + i)] = volatility
