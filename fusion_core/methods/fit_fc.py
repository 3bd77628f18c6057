"""Fit-FC (Wang and Atkinson 2018): regression fitting, spatial filtering and residual compensation, from one pair.

F is a fine value, C a coarse one, k the date of a base and p the date to predict.

1. In a window of cells around each cell, fit C_p = a·C_k + b by least squares.
2. Each pixel forecasts a·F_k + b with its own cell's line, so contrast can grow, fade or reverse.
3. What the line misses of each cell, C_p − a·C_k − b, is resampled bicubically and added.
4. The result is the mean of those forecasts at the ``similar`` pixels of the window whose F_k is closest to the
   centre's, weighted by 1 / (1 + d / h), where d is the distance and h half the window. This removes the cells'
   edges.

Departures:

- It works on the index, and tests similarity on that alone. Of two equally similar pixels, the nearer is taken.
- Where C_k is the same in all the window's cells, a is 1. Otherwise a has no limit, so nearly uniform land can give a
  wild one.
- Neighbours are read on the centre's base, and left out where they are cloudy then.
- In bicubic resampling, a cell that never has a value counts as the pixel's own cell.
"""

from dataclasses import dataclass

import numba
import numpy as np

from fusion_core.methods.base import Estimate, Margin, Method, option, require_odd
from fusion_core.methods.bicubic import BICUBIC_CELLS, bicubic
from fusion_core.methods.pairs import observed_on
from fusion_core.methods.series import bracket, coarse_on, fill_from_one_sensor
from fusion_core.methods.unmixing import around
from fusion_core.methods.windows import distances
from fusion_core.scene import Scene

# Cells whose standard deviation is under this share of their mean differ by rounding alone, and give no slope.
_FLAT_SHARE = 1e-5


@dataclass(frozen=True)
class Options:
    window: int = option(41, "The width of the search window in fine pixels; odd.", minimum=1, maximum=501)
    similar: int = option(20, "How many of the most similar pixels are averaged.", minimum=1, maximum=1000)
    regression_window: int = option(3, "The width of the regression in coarse cells; odd.", minimum=1, maximum=15)

    def __post_init__(self) -> None:
        require_odd("window", self.window)
        require_odd("regression_window", self.regression_window)


def predict(scene: Scene, days: np.ndarray, statistics: None, options: Options) -> Estimate:
    true_cells, fine, fine_days = scene.on_true_cells(), scene.fine.values, scene.fine.days
    cells, earlier, later = true_cells.cells, coarse_on(true_cells, fine_days), coarse_on(true_cells, days)
    bases = bracket(~np.isnan(scene.crop(fine)), fine_days, days).nearest(fine_days, days)
    values, half = observed_on(scene.crop(fine), fine_days, days), options.window // 2
    # Nearest first, so that the nearer of two equally similar pixels is chosen.
    order = np.argsort(distances(options.window), kind="stable")
    steps = np.array(np.divmod(order, options.window))
    nearness = 1 / (1 + distances(options.window)[order] / (options.window / 2))

    for base, image in enumerate(fine):
        served = np.flatnonzero((bases == base).any(axis=(1, 2)) & (days != fine_days[base]))
        if not len(served):
            continue
        gain, offset, residual = _regress(earlier[base], later[served], options.regression_window)
        forecasts = cells.nearest(gain) * image + cells.nearest(offset) + bicubic(residual, cells)
        # A pixel whose cell is never seen has no forecast on any day.
        candidates = np.pad(np.where(np.isnan(forecasts[0]), np.float32(np.nan), image), half, constant_values=np.nan)
        corner, wanted = (scene.core.top, scene.core.left), bases[served] == base
        _average_similar(candidates, forecasts, wanted, corner, steps, nearness, options.similar, served, values)
    return Estimate(fill_from_one_sensor(values, scene, days))


def _regress(earlier: np.ndarray, later: np.ndarray, size: int) -> np.ndarray:
    """Each cell's gain, offset and residual, of ``(day, rows, columns)`` on one image in the window around it."""

    def window_sum(images: np.ndarray) -> np.ndarray:
        views = around(np.nan_to_num(images), size)
        return np.asarray(sum(views[..., i, j] for i, j in np.ndindex(size, size)))

    x, y, count = earlier.astype(float), later.astype(float), window_sum(np.isfinite(earlier).astype(float))
    with np.errstate(invalid="ignore", divide="ignore"):
        mean_x, mean_y, mean_xx, mean_xy = (window_sum(term) / count for term in (x, y, x * x, x * y))
        variance = mean_xx - mean_x**2
        gain = np.where(variance > _FLAT_SHARE**2 * mean_xx, (mean_xy - mean_x * mean_y) / variance, 1)
    offset = mean_y - gain * mean_x
    return np.array([gain, offset, y - gain * x - offset], np.float32)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _average_similar(
    image: np.ndarray,
    forecasts: np.ndarray,
    wanted: np.ndarray,
    corner: tuple[int, int],
    steps: np.ndarray,
    nearness: np.ndarray,
    count: int,
    days: np.ndarray,
    values: np.ndarray,
) -> None:
    """Where ``wanted``, set ``values[days]`` to the mean of the ``forecasts`` at the ``count`` most similar pixels.

    ``image`` has a border of NaN, half a window wide. ``steps`` lead down and across from a window's corner.
    """
    flat, offsets, half = image.ravel(), (steps[0] * image.shape[1] + steps[1]).astype(np.uint32), steps[0, 0]
    chosen, differences = np.empty(count, np.int64), np.empty(count, np.float32)
    for y, x in np.ndindex(wanted.shape[1:]):
        if not wanted[:, y, x].any():
            continue
        top, left = corner[0] + y, corner[1] + x
        found = _most_similar(flat[top * image.shape[1] + left :], offsets, chosen, differences)
        for k in range(len(days)):
            if wanted[k, y, x]:
                total = weights = 0.0
                for j in chosen[:found]:
                    total += nearness[j] * forecasts[k, top + steps[0, j] - half, left + steps[1, j] - half]
                    weights += nearness[j]
                values[days[k], y, x] = total / weights


@numba.njit(nogil=True, cache=True)
def _most_similar(window: np.ndarray, offsets: np.ndarray, chosen: np.ndarray, differences: np.ndarray) -> int:
    """Sort into ``chosen`` the indices of the ``offsets`` whose values are closest to the first's; return how many."""
    own, found, limit = window[offsets[0]], 0, np.float32(np.inf)
    for j in range(len(offsets)):
        difference = abs(window[offsets[j]] - own)
        if difference < limit:
            place = min(found, len(chosen) - 1)
            found = place + 1
            while place and differences[place - 1] > difference:
                chosen[place], differences[place], place = chosen[place - 1], differences[place - 1], place - 1
            chosen[place], differences[place] = j, difference
            if found == len(chosen):
                limit = differences[-1]
    return found


FIT_FC = Method(
    summary="Fit-FC: a local regression between two coarse images, applied to one fine image and smoothed",
    options=Options,
    fit=lambda patches, options: None,
    margin=lambda options: Margin(options.window // 2, coarse_cells=BICUBIC_CELLS + options.regression_window // 2),
    predict=predict,
    seconds_per_megapixel=4,
    citation="Wang, Q. and Atkinson, P. M. (2018). Remote Sensing of Environment 204, 31.",
    doi="10.1016/j.rse.2017.10.046",
)
