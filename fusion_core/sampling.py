"""Random pixels and straight lines: the makings of most scene statistics."""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from fusion_core.scene import Scene

# A slope through fewer distinct coarse values than this says more about the sample than about the sensors.
FEWEST_DISTINCT_VALUES = 8


class Line(NamedTuple):
    """``y = intercept + slope * x``, with the standard error of that prediction."""

    intercept: float
    slope: float
    error: float


def sample_pixels(patches: Sequence[Scene], count: int = 10_000) -> tuple[np.ndarray, np.ndarray]:
    """The fine and the coarse series, each ``(time, pixel)``, of about ``count`` seeded random pixels."""
    total = sum(patch.window.size for patch in patches)
    random = np.random.default_rng(0)
    fine, coarse = [], []
    for patch in patches:
        size = patch.window.size
        chosen = np.sort(random.choice(size, min(size, -(-count * size // total)), replace=False))
        fine.append(patch.fine.values.reshape(-1, size).take(chosen, axis=1))
        cells = patch.coarse.values.reshape(-1, patch.cells.window.size)
        coarse.append(cells.take(patch.cells.index.ravel()[chosen], axis=1))
    return np.concatenate(fine, axis=1), np.concatenate(coarse, axis=1)


def fit_line(x: np.ndarray, y: np.ndarray, fewest: int = 1) -> Line | None:
    """Least squares over the pairs without NaN: None with under ``fewest``, and slope 1 if ``x`` hardly varies."""
    x, y = (np.ascontiguousarray(values, np.result_type(x, y, np.float32)).ravel() for values in (x, y))
    count, *line = _least_squares(x, y)
    return Line(*line) if count >= max(fewest, 1) else None


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _least_squares(x: np.ndarray, y: np.ndarray) -> tuple[int, float, float, float]:
    count = x_mean = y_mean = spread = together = squares = 0.0
    for i in range(len(x)):
        known = abs(x[i] + y[i]) < np.inf
        count += 1.0 if known else 0.0
        x_mean += x[i] if known else 0.0
        y_mean += y[i] if known else 0.0
    x_mean, y_mean = x_mean / count, y_mean / count
    for i in range(len(x)):
        dx, dy = x[i] - x_mean, y[i] - y_mean
        if not abs(dx + dy) < np.inf:
            dx = dy = 0.0
        spread, together, squares = spread + dx * dx, together + dx * dy, squares + dy * dy
    slope = together / spread if _varied(x, y, int(count) // 256 + 1) else 1.0
    squares = max(squares - 2 * slope * together + slope * slope * spread, 0.0)
    return int(count), y_mean - slope * x_mean, slope, np.sqrt(squares / max(count - 2, 1))


@numba.njit(nogil=True, cache=True)
def _varied(x: np.ndarray, y: np.ndarray, stride: int) -> bool:
    """Whether every ``stride``-th known pair gives enough distinct ``x``."""
    distinct, found, passed = np.full(FEWEST_DISTINCT_VALUES, np.nan), 0, 0
    for i in range(len(x)):
        if np.isfinite(x[i] + y[i]):
            if passed % stride == 0 and x[i] not in distinct:
                distinct[found], found = x[i], found + 1
                if found == len(distinct):
                    return True
            passed += 1
    return False
