"""Image filters. Each has a finite reach and a fixed order of sums, so that tiles cannot show."""

import numba
import numpy as np

from fusion_core.cells import CellMap

_ZERO, _QUARTER, _HALF, _ONE = (np.float32(value) for value in (0, 0.25, 0.5, 1))
_BLOCK = 1024
_LANES = 16
_kernel = numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract"})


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
    rows, columns = cells.rows - cells.window.top, cells.columns - cells.window.left
    result = np.empty((len(images), *rows.shape), np.float32)
    series = np.zeros((*images.shape[1:], -(-len(images) // _LANES) * _LANES), np.float32)
    series[..., : len(images)] = images.transpose(1, 2, 0)
    _upsample(series, rows, columns, result)
    return result


def weighted_sums(weights: np.ndarray, images: np.ndarray) -> np.ndarray:
    """``weights @ images`` along the first axis of ``images``, as float32."""
    total = np.zeros((len(weights), *images.shape[1:]), np.float32)
    add_weighted(total, weights, images)
    return total


def add_weighted(total: np.ndarray, weights: np.ndarray, images: np.ndarray) -> None:
    """Add ``weights @ images`` to the contiguous ``total``, at no cost for the weights that are zero."""
    flat = np.ascontiguousarray(images, np.float32).reshape(len(images), -1)
    _add_weighted(total.reshape(len(total), -1), np.ascontiguousarray(weights, np.float32), flat)


@_kernel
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


@_kernel
def _upsample(series: np.ndarray, rows: np.ndarray, columns: np.ndarray, result: np.ndarray) -> None:
    """The vector loop runs along time, because every date of a pixel takes the same cells and weights."""
    count, height, width = result.shape
    line = np.empty((width, series.shape[2]), np.float32)
    for y in range(height):
        for x in range(width):
            i, j = int(rows[y, x]), int(columns[y, x])
            down, across = np.float32(rows[y, x] - i), np.float32(columns[y, x] - j)
            top, bottom = _HALF * (_ONE - down) * (_ONE - down), _HALF * down * down
            left, right = _HALF * (_ONE - across) * (_ONE - across), _HALF * across * across
            middle, centre = _ONE - top - bottom, _ONE - left - right
            up, at, on = np.uint64(i - 1), np.uint64(i), np.uint64(i + 1)
            a, b, c = np.uint64(j - 1), np.uint64(j), np.uint64(j + 1)
            for t in range(series.shape[2]):
                line[x, t] = (
                    top * (left * series[up, a, t] + centre * series[up, b, t] + right * series[up, c, t])
                    + middle * (left * series[at, a, t] + centre * series[at, b, t] + right * series[at, c, t])
                    + bottom * (left * series[on, a, t] + centre * series[on, b, t] + right * series[on, c, t])
                )
        for t in range(count):
            for x in range(width):
                result[t, y, x] = line[x, t]


@_kernel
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
