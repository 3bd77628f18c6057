"""GF-SG (Chen, Cao, Chen, Liu and Matsushita 2021): fill each pixel's series from coarse ones like it, then smooth.

F is a fine value. The method matches whole series, and has no bases.

1. Fill and smooth each coarse series, and resample it bicubically.
2. A pixel's reference is the mean of the resampled series in its window that correlate with its clear fine values by
   at least ``correlation``, weighted by that correlation.
3. Fit F = gain·reference + offset to the clear values. That line fills every other date of either sensor.
4. Smooth the filled series. Between its dates the result is linear, and beyond its ends level.

Both smoothings fit Savitzky–Golay parabolas on the real dates, twice. The first pass gives a trend. In the second, a
value that lies d below the trend weighs 1 − d / (the series' largest d), and at least 0.01.

Departures:

- With no similar series, the reference is the pixel's own coarse series.
- With under four clear values it is that too, and the gain is 1. On ``forest`` and ``gwydir`` that is every pixel.
- A gain that is not above 0, or is above 5, is replaced by 1.
- One gain serves the whole run, so a longer run gives other values on the same dates.
"""

from dataclasses import dataclass

import numba
import numpy as np

from fusion_core.methods.base import Estimate, Margin, Method, option, require_odd
from fusion_core.methods.bicubic import BICUBIC_CELLS, bicubic
from fusion_core.methods.series import coarse_on, fill_from_one_sensor, interpolate
from fusion_core.methods.windows import windows
from fusion_core.scene import Scene

# Any two points lie on a line, and three very often correlate by chance.
_FEWEST_CLEAR = 4
_LARGEST_GAIN = 5.0
# The deepest dip keeps this weight, so that every parabola is determined.
_LEAST_WEIGHT = 0.01
_PARABOLA_TERMS = 3
_COLUMNS = 16
_ZERO = np.float32(0)
_kernel = numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})


@dataclass(frozen=True)
class Options:
    window: int = option(31, "The width of the search window in fine pixels; odd.", minimum=1, maximum=101)
    correlation: float = option(0.8, "The least correlation of a similar coarse series.", minimum=0, maximum=1)
    smoothing: int = option(5, "Dates in the Savitzky-Golay window; odd, or 1 for none.", minimum=1, maximum=99)

    def __post_init__(self) -> None:
        require_odd("window", self.window)
        require_odd("smoothing", self.smoothing)


def predict(scene: Scene, days: np.ndarray, statistics: None, options: Options) -> Estimate:
    true_cells, coarse_days, (height, width) = scene.on_true_cells(), scene.coarse.days, scene.core.shape
    steps = np.union1d(coarse_days, scene.fine.days)
    smoothed = without_dips(coarse_on(true_cells, coarse_days), coarse_days, options.smoothing)
    coarse = bicubic(interpolate(smoothed, coarse_days, steps), true_cells.cells)

    fine, image_steps = scene.crop(scene.fine.values), np.searchsorted(steps, scene.fine.days)
    values = np.empty((len(days), height, width), np.float32)
    # A few columns at a time, since all the steps of a whole tile would be held many times over.
    for left in range(0, width, _COLUMNS):
        part = np.s_[..., left : left + _COLUMNS]
        series = np.full((len(steps), *fine[part].shape[1:]), np.nan, np.float32)
        series[image_steps] = fine[part]
        references = _references(series, coarse, scene.core.top, scene.core.left + left, options)
        values[part] = interpolate(without_dips(_filled(series, references), steps, options.smoothing), steps, days)
    return Estimate(fill_from_one_sensor(values, scene, days))


def without_dips(series: np.ndarray, days: np.ndarray, width: int) -> np.ndarray:
    """Smooth ``(time, ...)`` by Savitzky-Golay parabolas, in which values count for less as they lie below the trend.

    A pixel's series must be whole or all NaN. One that is shorter than ``width`` is left as it is.
    """
    if not _PARABOLA_TERMS < width <= len(days):
        return series
    values = np.ascontiguousarray(series, np.float32).reshape(len(days), -1)
    fitted = np.empty_like(values)
    _parabolas(values, np.ones_like(values), days, width, fitted)
    dips = np.maximum(fitted - values, 0)
    _parabolas(values, np.maximum(1 - dips / (dips.max(axis=0) + 1e-30), _LEAST_WEIGHT), days, width, fitted)
    return fitted.reshape(series.shape)


def _references(series: np.ndarray, coarse: np.ndarray, top: int, left: int, options: Options) -> np.ndarray:
    """The mean of the similar ``coarse`` series for each pixel of ``series``, which begins at ``top`` and ``left``."""
    columns, rows = np.indices(series.T.shape[:2]).reshape(2, -1)
    own = np.ascontiguousarray(series.T).reshape(len(rows), -1)
    found, least = np.empty_like(own), np.float32(options.correlation)
    for batch in windows(list(coarse), rows + top, columns + left, options.window):
        _find_references(batch.values, batch.starts, options.window**2, least, own[batch.pixels], found[batch.pixels])
    return found.reshape(series.T.shape).T


def _filled(series: np.ndarray, references: np.ndarray) -> np.ndarray:
    """``(step, y, x)`` with each pixel's gaps filled by the line of its clear values on its reference."""
    clear = ~np.isnan(series)
    count = clear.sum(axis=0, dtype=np.float32)
    x, y = (np.where(clear, layer, 0) for layer in (references, series))
    mean_x, mean_y = (sum(layer) / np.maximum(count, 1) for layer in (x, y))
    x, y = (x - mean_x) * clear, y - mean_y
    with np.errstate(invalid="ignore", divide="ignore"):
        gain = sum(x * y) / sum(x * x)
    gain = np.where((count >= _FEWEST_CLEAR) & (gain > 0) & (gain <= _LARGEST_GAIN), gain, 1)
    # A pixel with no reference is left, as a whole, to the fall-back.
    return np.where(clear, series + 0 * references, mean_y + gain * (references - mean_x))


@_kernel
def _find_references(
    coarse: np.ndarray, starts: np.ndarray, length: int, least: np.float32, series: np.ndarray, references: np.ndarray
) -> None:
    """Fill ``references`` for ``series``, both ``(pixel, step)``, from windows in ``coarse`` of ``length`` pixels."""
    sums = np.empty((3, length), np.float32)
    for pixel, start in enumerate(starts):
        similar = _correlate(coarse, start, series[pixel], least, sums) > 0
        for step in range(len(coarse)):
            window = coarse[step, start : start + length]
            references[pixel, step] = _weighted_mean(window, sums[0]) if similar else window[length // 2]


@_kernel
def _correlate(coarse: np.ndarray, start: int, own: np.ndarray, least: np.float32, sums: np.ndarray) -> np.float32:
    """Set ``sums[0]`` to each neighbour's correlation with the ``own`` series, or 0 under ``least``; sum them."""
    clear = [step for step in range(len(own)) if not np.isnan(own[step])]
    if len(clear) < _FEWEST_CLEAR:
        return _ZERO
    total, squares, products, count = sums[0], sums[1], sums[2], np.float32(len(clear))
    sums.fill(0)
    # Counted from their first values, the series keep their digits in float32, and a flat one is exactly flat.
    first, own_total, own_squares, weights = coarse[clear[0], start : start + len(total)], _ZERO, _ZERO, _ZERO
    for step in clear:
        window, value = coarse[step, start : start + len(total)], own[step] - own[clear[0]]
        own_total, own_squares = own_total + value, own_squares + value * value
        for j in range(len(total)):
            change = window[j] - first[j]
            total[j] += change
            squares[j] += change * change
            products[j] += change * value
    mean = own_total / count
    for j in range(len(total)):
        spreads = (own_squares - own_total * mean) * (squares[j] - total[j] * total[j] / count)
        correlation = (products[j] - total[j] * mean) / np.sqrt(spreads)
        total[j] = weight = correlation if (correlation >= least) & (spreads > 0) else _ZERO
        weights += weight
    return weights


@_kernel
def _weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.float32:
    total = weight = _ZERO
    for j in range(len(values)):
        term = weights[j] * values[j]
        total += term if weights[j] > 0 else _ZERO
        weight += weights[j]
    return total / weight


@_kernel
def _parabolas(values: np.ndarray, weights: np.ndarray, days: np.ndarray, width: int, fitted: np.ndarray) -> None:
    """For ``(time, pixel)``, the weighted least-squares parabola through the ``width`` dates around each date."""
    for k in range(len(days)):
        first = min(max(k - width // 2, 0), len(days) - width)
        for pixel in range(values.shape[1]):
            s0 = s1 = s2 = s3 = s4 = y0 = y1 = y2 = 0.0
            for j in range(first, first + width):
                w, t, y = weights[j, pixel], days[j] - days[k], values[j, pixel] - values[k, pixel]
                s0, s1, s2, s3, s4 = s0 + w, s1 + w * t, s2 + w * t * t, s3 + w * t * t * t, s4 + w * t * t * t * t
                y0, y1, y2 = y0 + w * y, y1 + w * y * t, y2 + w * y * t * t
            a, b, c = s2 * s4 - s3 * s3, s2 * s3 - s1 * s4, s1 * s3 - s2 * s2
            fitted[k, pixel] = values[k, pixel] + (a * y0 + b * y1 + c * y2) / (a * s0 + b * s1 + c * s2)


GF_SG = Method(
    summary="GF-SG: gaps filled from the coarse series that correlate with the pixel's own, then smoothed",
    options=Options,
    fit=lambda patches, options: None,
    margin=lambda options: Margin(options.window // 2, coarse_cells=BICUBIC_CELLS),
    predict=predict,
    seconds_per_megapixel=1,
    citation="Chen, Y., Cao, R., Chen, J., Liu, L. and Matsushita, B. (2021). ISPRS Journal of Photogrammetry and "
    "Remote Sensing 180, 174.",
    doi="10.1016/j.isprsjprs.2021.08.015",
)
