"""Cubic convolution from the coarse grid to the fine one (Keys 1981)."""

import numba
import numpy as np

from fusion_core.cells import CellMap

BICUBIC_CELLS = 2
"""The rings of cells that are read around a pixel's own."""
_ZERO = np.float32(0)


def bicubic(images: np.ndarray, cells: CellMap) -> np.ndarray:
    """``(time, rows, columns)`` to float32 ``(time, y, x)``. A cell that is NaN counts as the pixel's own cell."""
    result = np.empty((len(images), *cells.rows.shape), np.float32)
    series = np.ascontiguousarray(images.transpose(1, 2, 0), np.float32)
    _bicubic(series, cells.rows, cells.columns, cells.window.top, cells.window.left, result)
    return result


@numba.njit(nogil=True, cache=True)
def _bicubic(
    series: np.ndarray, rows: np.ndarray, columns: np.ndarray, top: int, left: int, result: np.ndarray
) -> None:
    count, height, width = result.shape
    line = np.empty((width, count), np.float32)
    for y in range(height):
        line[:] = 0
        for x in range(width):
            (row, down), (column, across) = _taps(rows[y, x]), _taps(columns[y, x])
            own = series[int(np.floor(rows[y, x])) - top, int(np.floor(columns[y, x])) - left]
            for i, j in np.ndindex(4, 4):
                weight, cell = np.float32(down[i] * across[j]), series[row + i - top, column + j - left]
                for t in range(count):
                    line[x, t] += weight * (_ZERO if np.isnan(cell[t]) else cell[t] - own[t])
            for t in range(count):
                line[x, t] += own[t]
        for t, x in np.ndindex(count, width):
            result[t, y, x] = line[x, t]


@numba.njit(nogil=True, cache=True)
def _taps(position: float) -> tuple[int, tuple[float, float, float, float]]:
    """The first of the four cells around a position, and their weights."""
    before = np.floor(position - 0.5)
    a = position - 0.5 - before
    b = 1 - a
    return int(before) - 1, (-a * b * b / 2, b + a * b * (1 - 1.5 * a), a + a * b * (1 - 1.5 * b), -a * a * b / 2)
