"""Image filters. Each has a finite reach and a fixed order of sums, so that tiles cannot show."""

from typing import Any

import numpy as np

from fusion_core.cells import CellMap
from fusion_core.lanes import LANES, load, store, transposed
from fusion_core.methods.multiscale.loops.compiled import inner, kernel

_ZERO, _QUARTER, _HALF, _ONE = (np.float32(value) for value in (0, 0.25, 0.5, 1))
_BLOCK = 1024
_SQUARE, _RUN = LANES * LANES, 128


def blur(images: np.ndarray, *steps: int) -> np.ndarray:
    """``(..., y, x)`` averaged 1-2-1 along both axes once for each of ``steps``, which add up to the reach."""
    result = np.ascontiguousarray(images, np.float32).reshape(-1, *images.shape[-2:])
    for step in steps:
        source, result = result, np.empty_like(result)
        _blur(source, step, result)
    return result.reshape(images.shape)


def blur_known(images: np.ndarray, *steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The :func:`blur` of what is not NaN (NaN with none in reach), and the share of the weight that it had."""
    known = ~np.isnan(images)
    if known.all():
        return blur(images, *steps), np.ones(images.shape, np.float32)
    share = blur(known, *steps)
    with np.errstate(invalid="ignore"):
        return blur(np.where(known, images, 0), *steps) / share, share


def upsample(images: np.ndarray, cells: CellMap) -> np.ndarray:
    """``(time, rows, columns)`` without NaN to float32 ``(time, y, x)``, by a quadratic B-spline over 3 × 3 cells."""
    result = np.empty((len(images), *cells.rows.shape), np.float32)
    _upsample(*_on_cells(images, cells), result, result[:0], np.empty((0, 2), np.int64))
    return result


def upsample_at(images: np.ndarray, cells: CellMap, times: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Single values of :func:`upsample`: one for each of the ``times`` and its flat index in ``pixels``."""
    images, rows, columns, top, left = _on_cells(images, cells)
    return _upsample_at(images, rows.ravel()[pixels] - top, columns.ravel()[pixels] - left, times.astype(np.intp))


def add_products(total: np.ndarray, images: np.ndarray, cells: CellMap, factors: np.ndarray, pairs: np.ndarray) -> None:
    """For each of ``images`` and its row ``(i, j)`` of ``pairs``: ``total[i] += upsample(image) * factors[j]``."""
    _upsample(*_on_cells(images, cells), total, factors, np.ascontiguousarray(pairs, np.int64))


def _on_cells(images: np.ndarray, cells: CellMap) -> tuple[np.ndarray, np.ndarray, np.ndarray, int, int]:
    rows, columns = np.ascontiguousarray(cells.rows), np.ascontiguousarray(cells.columns)
    return np.ascontiguousarray(images, np.float32), rows, columns, cells.window.top, cells.window.left


def weighted_sums(weights: np.ndarray, images: np.ndarray) -> np.ndarray:
    """``weights @ images`` along the first axis of ``images``, as float32."""
    total = np.zeros((len(weights), *images.shape[1:]), np.float32)
    add_weighted(total, weights, images)
    return total


def add_weighted(total: np.ndarray, weights: np.ndarray, images: np.ndarray) -> None:
    """Add ``weights @ images`` to the contiguous ``total``, at no cost for the weights that are zero."""
    flat = np.ascontiguousarray(images, np.float32).reshape(len(images), -1)
    _add_weighted(total.reshape(len(total), -1), np.ascontiguousarray(weights, np.float32), flat)


@kernel
def _blur(images: np.ndarray, step: int, result: np.ndarray) -> None:
    count, height, width = images.shape
    line = np.empty(width + 2 * step, np.float32)
    centre, right = line[step:], line[2 * step :]
    for t in range(count):
        for y in range(height):
            above, here, below = images[t, max(y - step, 0)], images[t, y], images[t, min(y + step, height - 1)]
            for x in range(width):
                centre[x] = _QUARTER * (above[x] + below[x]) + _HALF * here[x]
            for x in range(step):
                line[x], centre[width + x] = centre[0], centre[width - 1]
            row = result[t, y]
            for x in range(width):
                row[x] = _QUARTER * (line[x] + right[x]) + _HALF * centre[x]


@kernel
def _upsample(
    images: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    top: int,
    left: int,
    result: np.ndarray,
    factors: np.ndarray,
    pairs: np.ndarray,
) -> None:
    """Vectors run along time, because every date of a pixel takes the same cells and weights."""
    (count, cells_down, cells_across), (height, width) = images.shape, rows.shape
    groups = -(-count // LANES)
    series = np.zeros((groups, cells_down * cells_across, LANES), np.float32)
    for t in range(count):
        for y in range(cells_down):
            for cell in range(cells_across):
                series[t // LANES, y * cells_across + cell, t % LANES] = images[t, y, cell]
    corners, weights = np.zeros(_RUN, np.int64), np.zeros((6, _RUN), np.float32)
    square, lines = np.empty(_SQUARE, np.float32), np.empty((LANES, _RUN), np.float32)
    for y in range(height):
        for first in range(0, width, _RUN):
            start, size = np.uint64(first), np.uint64(min(_RUN, width - first))
            for x in range(size):
                row, column = np.floor(rows[y, start + x]), np.floor(columns[y, start + x])
                corners[x] = np.int32((row - (top + 1)) * cells_across + column - (left + 1))
                weights[0, x], weights[1, x], weights[2, x] = _spline(np.float32(rows[y, start + x] - row))
                weights[3, x], weights[4, x], weights[5, x] = _spline(np.float32(columns[y, start + x] - column))
            for group in range(groups):
                for block in range(0, np.int64(size), LANES):
                    for lane in range(LANES):
                        n = np.uint64(block + lane)
                        at, a, b, c = corners[n], weights[3, n], weights[4, n], weights[5, n]
                        value = weights[0, n] * _three(series, group, at, a, b, c)
                        value += weights[1, n] * _three(series, group, at + cells_across, a, b, c)
                        value += weights[2, n] * _three(series, group, at + 2 * cells_across, a, b, c)
                        store(square, lane * LANES, value)
                    store(square, 0, transposed(load(square, 0, _SQUARE)))
                    for lane in range(LANES):
                        store(lines, (lane, block), load(square, lane * LANES, LANES))
                for lane in range(min(LANES, count - group * LANES)):
                    t = group * LANES + lane
                    if len(pairs):
                        i, j = pairs[t, 0], pairs[t, 1]
                        for x in range(size):
                            result[i, y, start + x] += lines[lane, x] * factors[j, y, start + x]
                    else:
                        for x in range(size):
                            result[t, y, start + x] = lines[lane, x]


@kernel
def _upsample_at(images: np.ndarray, rows: np.ndarray, columns: np.ndarray, times: np.ndarray) -> np.ndarray:
    result = np.zeros(len(times), np.float32)
    for n in range(len(times)):
        row, column = int(rows[n]), int(columns[n])
        down, across = _spline(np.float32(rows[n] - row)), _spline(np.float32(columns[n] - column))
        for i in range(3):
            for j in range(3):
                result[n] += down[i] * across[j] * images[times[n], row + i - 1, column + j - 1]
    return result


@inner
def _spline(share: np.float32) -> tuple:
    """The weights of the cell before, the pixel's own, and the one after, at this ``share`` of the way across."""
    before, after = _HALF * (_ONE - share) * (_ONE - share), _HALF * share * share
    return before, _ONE - before - after, after


@inner
def _three(series: np.ndarray, group: int, cell: int, a: np.float32, b: np.float32, c: np.float32) -> Any:
    first = a * load(series, (group, cell, 0), LANES)
    return first + b * load(series, (group, cell + 1, 0), LANES) + c * load(series, (group, cell + 2, 0), LANES)


@kernel
def _add_weighted(total: np.ndarray, weights: np.ndarray, images: np.ndarray) -> None:
    """Four images at a time, to spare the loads and stores of the sum."""
    chosen, factors = np.empty(len(images) + 3, np.int64), np.empty(len(images) + 3, np.float32)
    for first in range(0, total.shape[1], _BLOCK):
        start, size = np.uint64(first), np.uint64(min(_BLOCK, total.shape[1] - first))
        for k in range(len(total)):
            count = 0
            for t in range(len(images)):
                chosen[count], factors[count] = t, weights[k, t]
                count += weights[k, t] != 0
            for spare in range(count, count + 3):
                chosen[spare], factors[spare] = chosen[0], 0
            for n in range(0, count, 4):
                a, b, c, d = chosen[n], chosen[n + 1], chosen[n + 2], chosen[n + 3]
                p, q, r, s = factors[n], factors[n + 1], factors[n + 2], factors[n + 3]
                for x in range(start, start + size):
                    total[k, x] += p * images[a, x] + q * images[b, x] + r * images[c, x] + s * images[d, x]
