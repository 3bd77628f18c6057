"""STARFM's sums over each window, which visit only the neighbours that are near the centre in value.

Few of a window's pixels are similar to its centre. So the pixels around a block of centres are sorted into bins of
value, and each vector of like centres reads one short run of them. A centre's terms are added in order of bin, row and
column, and all others are exactly 0, so neither blocks nor tiles can show.
"""

from typing import NamedTuple

import numpy as np

from fusion_core.lanes import LANES, broadcast, cached, gather, load, store, where
from fusion_core.methods.windows import distances

_BLOCK = 24
_BINS_PER_SD = 200
_LAST_BIN = 30_000
_NO_BIN = np.iinfo(np.int16).max
# The terms of LANES neighbours lie together, so that one pointer serves the inner loop.
_TERMS = 5
_VALUE, _GAP, _CHANGE, _WEIGHT, _FORECAST = range(0, _TERMS * LANES, LANES)
_COST_FLOOR = np.float32(1e-4)
_ONE = np.float32(1)


class BinnedImage(NamedTuple):
    values: np.ndarray
    """float32 ``(y, x)``."""
    bins: np.ndarray
    """int16 ``(y, x)``, rising with the value. That of NaN is beyond the reach of any other."""
    tolerance: np.float32
    reach: int
    """The most that the bins of similar pixels differ by."""

    @staticmethod
    def of(values: np.ndarray, tolerance: np.float32, classes: int) -> "BinnedImage":
        reach = -(-2 * _BINS_PER_SD // classes)
        # A tenth of a bin is left over for rounding.
        width = tolerance / (reach - 0.1) or _ONE
        with np.errstate(over="ignore"):
            bins = np.floor(values / width).clip(-_LAST_BIN, _LAST_BIN)
        return BinnedImage(values, np.fmin(bins, _NO_BIN).astype(np.int16), tolerance, reach)


class Centres(NamedTuple):
    """The pixels to predict, block by block."""

    rows: np.ndarray
    columns: np.ndarray
    edges: np.ndarray
    """Block ``k`` holds the pixels ``edges[k]:edges[k + 1]``."""

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray) -> "Centres":
        blocks = columns // _BLOCK * (rows.max() // _BLOCK + 1) + rows // _BLOCK
        order, edges = np.empty(len(rows), np.uint32), np.empty(blocks.max() + 3, np.uint32)
        _sort(blocks.astype(np.uint32), order, edges)
        return Centres(
            rows.astype(np.uint32).take(order), columns.astype(np.uint32).take(order), np.unique(edges).astype(np.int64)
        )


def nearness_table(window: int, distance_scale: float) -> np.ndarray:
    """float32 weights by offset from the centre, with zeros as far around the window as a block's neighbours lie."""
    nearness = 1 / (1 + distances(window) / distance_scale)
    return np.pad(nearness.reshape(window, window).astype(np.float32), _BLOCK - 1)


@cached(error_model="numpy")
def add_pair(
    fine: BinnedImage,
    coarse: np.ndarray,
    target: np.ndarray,
    centres: Centres,
    gap_limits: np.ndarray,
    change_limits: np.ndarray,
    nearness: np.ndarray,
    half: int,
    sums: np.ndarray,
) -> None:
    """Add one pair's weighted forecasts and its weights to ``sums`` ``(2, centre)``. NaN fails every test."""
    side, most = len(nearness), (_BLOCK + 2 * half) ** 2 + LANES
    bins, order, places = np.empty(most, np.uint32), np.empty(most, np.uint32), np.empty(most, np.uint32)
    found, terms = np.empty((most, 2), np.uint32), np.empty(_TERMS * most, np.float32)
    own_bins, own_order = np.empty(_BLOCK**2, np.uint32), np.empty(_BLOCK**2, np.uint32)
    own, own_places = np.empty((3, LANES), np.float32), np.empty(LANES, np.int64)
    starts = np.empty(2 * _NO_BIN, np.uint32)
    for block in range(len(centres.edges) - 1):
        first, stop = centres.edges[block], centres.edges[block + 1]
        rows, columns, count = centres.rows[first:stop], centres.columns[first:stop], stop - first
        top, bottom, left, right, lowest, highest = target.shape[0], 0, target.shape[1], 0, _NO_BIN, -_NO_BIN
        for i in range(count):
            y, x = rows[i], columns[i]
            top, bottom, left, right = min(top, y), max(bottom, y), min(left, x), max(right, x)
            lowest, highest = min(lowest, fine.bins[y, x]), max(highest, fine.bins[y, x])
        lowest, span = lowest - fine.reach, highest - lowest + 2 * fine.reach
        for i in range(count):
            own_bins[i] = fine.bins[rows[i], columns[i]] - lowest
        _sort(own_bins[:count], own_order, starts[: span + 3])

        n = _find(fine.bins, (top - half, bottom + half, left - half, right + half), lowest, span, side, bins, found)
        _sort(bins[:n], order, starts[: span + 3])
        _terms(fine.values.ravel(), coarse.ravel(), target.ravel(), found, order[:n], places, terms)

        for group in range(0, count, LANES):
            last = min(group + LANES, count) - 1
            for lane in range(LANES):
                i = own_order[np.uint64(min(group + lane, last))]
                own[0, lane], own_places[lane] = fine.values[rows[i], columns[i]], nearness.size // 2
                own[1, lane], own[2, lane] = gap_limits[first + i], change_limits[first + i]
                own_places[lane] -= rows[i] * side + columns[i]
            run = starts[own_bins[own_order[group]] - fine.reach], starts[own_bins[own_order[last]] + fine.reach + 1]
            _weigh(terms, places, run[0], run[1], own, own_places, nearness, fine.tolerance)
            for lane in range(last + 1 - group):
                i = first + own_order[np.uint64(group + lane)]
                sums[0, i], sums[1, i] = sums[0, i] + own[0, lane], sums[1, i] + own[1, lane]


@cached()
def _find(
    image: np.ndarray, box: tuple, lowest: int, span: int, side: int, bins: np.ndarray, found: np.ndarray
) -> np.uint64:
    """List the pixels of an inclusive box whose bins are at most ``span`` above ``lowest``, and return their count.

    ``found`` gets their flat indices in the image, and in a table of ``side`` columns.
    """
    (top, bottom, left, right), (height, width), count = box, image.shape, np.uint64(0)
    for y in range(max(top, 0), min(bottom + 1, height)):
        for x in range(max(left, 0), min(right + 1, width)):
            above = np.uint64(image[np.uint64(y), np.uint64(x)] - lowest)
            bins[count], found[count, 0], found[count, 1] = above, y * width + x, y * side + x
            count += np.uint64(above <= np.uint64(span))
    return count


@cached()
def _sort(keys: np.ndarray, order: np.ndarray, starts: np.ndarray) -> None:
    """A stable counting sort of ``keys`` below ``len(starts) - 2``: ``order[starts[k]:starts[k + 1]]`` have key k."""
    for k in range(len(starts)):
        starts[k] = 0
    for i in range(len(keys)):
        starts[keys[i] + np.uint64(2)] += 1
    passed = 0
    for k in range(len(starts)):
        starts[k] = passed = passed + starts[k]
    for i in range(len(keys)):
        following = keys[i] + np.uint64(1)
        at = starts[following]
        order[at], starts[following] = i, at + 1


@cached(error_model="numpy")
def _terms(
    fine: np.ndarray,
    coarse: np.ndarray,
    target: np.ndarray,
    found: np.ndarray,
    order: np.ndarray,
    places: np.ndarray,
    terms: np.ndarray,
) -> None:
    """What a neighbour brings to every window: its value, sensor gap, change, weight and weighted forecast."""
    for first in range(0, len(order), LANES):
        for lane in range(LANES):
            i, j = order[np.uint64(min(first + lane, len(order) - 1))], np.uint32(_TERMS * first + lane)
            at, places[np.uint64(first + lane)] = found[i, 0], found[i, 1]
            terms[j + _VALUE], terms[j + _GAP], terms[j + _CHANGE] = fine[at], coarse[at], target[at]
    for lane in range((len(order) - 1) % LANES + 1, LANES):
        terms[_TERMS * first + lane + _VALUE] = np.nan
    for row in range(0, _TERMS * len(order), _TERMS * LANES):
        value, before = load(terms, row + _VALUE, LANES), load(terms, row + _GAP, LANES)
        gap, change = abs(value - before), load(terms, row + _CHANGE, LANES) - before
        weight = 1 / ((gap + _COST_FLOOR) * (abs(change) + _COST_FLOOR))
        store(terms, row + _GAP, gap)
        store(terms, row + _CHANGE, abs(change))
        store(terms, row + _WEIGHT, where(weight == weight, weight, 0))
        store(terms, row + _FORECAST, where(weight == weight, weight * (value + change), 0))


@cached(error_model="numpy")
def _weigh(
    terms: np.ndarray,
    places: np.ndarray,
    start: int,
    stop: int,
    own: np.ndarray,
    own_places: np.ndarray,
    nearness: np.ndarray,
    tolerance: np.float32,
) -> None:
    """``own`` holds a vector of centres' values and two limits. Its first two rows become their sums."""
    value, gap_limit, change_limit = load(own, (0, 0), LANES), load(own, (1, 0), LANES), load(own, (2, 0), LANES)
    total = weights = 0 * value
    for first in range(start // LANES * LANES, stop, LANES):
        for lane in range(LANES):
            j = _TERMS * first + lane
            kept = abs(value - broadcast(terms, j + _VALUE, 1)) <= tolerance
            kept = kept & (broadcast(terms, j + _GAP, 1) <= gap_limit)
            kept = kept & (broadcast(terms, j + _CHANGE, 1) <= change_limit)
            near = where(kept, gather(nearness, own_places, places[np.uint64(first + lane)]), 0)
            total += near * broadcast(terms, j + _FORECAST, 1)
            weights += near * broadcast(terms, j + _WEIGHT, 1)
    store(own, (0, 0), total)
    store(own, (1, 0), weights)
