"""The NDVI linear mixing growth model (Rao, Zhu, Chen and Wang 2015): unmix growth rates, and add them to a base.

F is a fine value, C a coarse one, k the date of a base and p the date to predict.

1. Smooth each coarse series with a Savitzky–Golay parabola, and fill clouds in the fine images.
2. Cluster the pixels by their fine series. f(c) is the share of class c in a cell.
3. For each cell and each two successive composites, solve growth = Σ f(c)·growth(c) by least squares over the
   surrounding cells. The bounds lie one standard deviation beyond the scene's least and greatest growth.
4. Add the class's growth, step by step, from the base to the date.
5. Weigh two bases by 1 / |Σ C_k − Σ C_p|, summed over the window.

Departures:

- Clustering is seeded k-means, not ISODATA, so classes neither split nor merge. A pixel is classed on its clear
  dates.
- Cloud filling is a simplified NSPI with a fixed window. Similar pixels lie within 2 sd / ``classes`` in the pixel's
  nearest clear image. Their values and their change are blended, weighted by likeness and distance. With fewer than
  20 of them the gap stays, and the pixel takes another base. ``quality`` does not count a filled value as an
  observation.
- Smoothing uses the real dates, so they may be uneven.
- A cell weighs by its number of classed pixels. The bounds widen to hold the window's own values. A pull of 10⁻⁶
  toward the cell's own growth settles what the shares leave open.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion_core.methods.base import Estimate, Margin, Method, option, require_odd
from fusion_core.methods.classes import assign, count_in_cells, fit_centres, look_up
from fusion_core.methods.gap_filling import fill_gaps
from fusion_core.methods.pairs import image_spreads
from fusion_core.methods.series import NONE, bracket, coarse_on, fill_from_one_sensor, interpolate, pick
from fusion_core.methods.unmixing import around, fit_bounds, require_enough_cells, unmix
from fusion_core.scene import Scene

_POLYNOMIAL_DEGREE = 2
_CHANGE_FLOOR = np.float32(1e-6)


@dataclass(frozen=True)
class Options:
    classes: int = option(4, "How many classes the fine pixels are clustered into.", minimum=1, maximum=32)
    window: int = option(3, "The width of the unmixing window in coarse cells; odd.", minimum=1, maximum=15)
    bases: int = option(2, "2 for a base image on each side of the date, 1 for the nearest.", minimum=1, maximum=2)
    smoothing: int = option(5, "Composites in the Savitzky-Golay window; odd, or 1 for none.", minimum=1, maximum=99)
    fill_window: int = option(
        31, "The width in fine pixels of the window that fills clouds; odd, or 1 for none.", minimum=1, maximum=501
    )

    def __post_init__(self) -> None:
        require_enough_cells(self.window, self.classes)
        require_odd("smoothing", self.smoothing)
        require_odd("fill_window", self.fill_window)


@dataclass(frozen=True)
class Statistics:
    centres: np.ndarray
    """``(class, fine image)``."""
    bounds: np.ndarray
    """``(step, 2)``: the least and the greatest growth allowed between two successive composites."""
    tolerances: np.ndarray
    """``(fine image,)``: how far apart similar pixels may be, for filling clouds."""


def fit(patches: Sequence[Scene], options: Options) -> Statistics:
    growth = [np.diff(_smoothed(patch.on_true_cells(), options.smoothing), axis=0) for patch in patches]
    tolerances = 2 * image_spreads([patch.fine.values for patch in patches]) / options.classes
    return Statistics(fit_centres(patches, options.classes), fit_bounds(growth), tolerances)


def predict(scene: Scene, days: np.ndarray, statistics: Statistics, options: Options) -> Estimate:
    mixed = scene.on_true_cells()
    coarse = _smoothed(mixed, options.smoothing)
    labels = assign(scene.fine.values, statistics.centres)
    counts = count_in_cells(mixed, labels, len(statistics.centres))
    # A step's growth is its rate times its length, so unmixing either gives the same answer.
    steps = unmix(counts, np.diff(coarse, axis=0), statistics.bounds, np.ones((options.window, options.window)))
    grown = np.cumsum([np.zeros(counts.shape, np.float32), *steps], axis=0)
    level = _window_sums(coarse, options.window)
    cells, labels, fine_days = scene.crop(mixed.cells.index), scene.crop(labels), scene.fine.days

    def on(when: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each core pixel's growth since the first composite, and the coarse total of its window."""
        levels = interpolate(level, scene.coarse.days, when).reshape(len(when), -1)
        return look_up(interpolate(grown, scene.coarse.days, when), cells, labels), levels.take(cells, axis=1)

    fine = fill_gaps(scene, statistics.tolerances, options.fill_window)
    (base_growth, base_levels), (values, levels) = on(fine_days), on(days)
    starts = fine - base_growth
    for k, (first, last) in enumerate(zip(*_bases(fine, fine_days, days, options.bases), strict=True)):
        first_away, last_away = (np.abs(pick(base_levels, base) - levels[k]) + _CHANGE_FLOOR for base in (first, last))
        start = pick(starts, first)
        values[k] += start + first_away / (first_away + last_away) * (pick(starts, last) - start)
    return Estimate(fill_from_one_sensor(values, scene, days))


def savitzky_golay(series: np.ndarray, days: np.ndarray, width: int) -> np.ndarray:
    """Smooth ``(time, ...)`` by a parabola through the ``width`` dates around each, however they are spaced."""
    if not _POLYNOMIAL_DEGREE + 1 < width <= len(days):
        return series
    smoothed = np.empty_like(series)
    for k, day in enumerate(days):
        first = min(max(k - width // 2, 0), len(days) - width)
        near = slice(first, first + width)
        weights = np.linalg.pinv(np.vander(days[near] - day, _POLYNOMIAL_DEGREE + 1))[-1]
        smoothed[k] = sum(weight * image for weight, image in zip(weights, series[near], strict=True))
    return smoothed


def _smoothed(scene: Scene, width: int) -> np.ndarray:
    return savitzky_golay(coarse_on(scene, scene.coarse.days), scene.coarse.days, width)


def _window_sums(coarse: np.ndarray, size: int) -> np.ndarray:
    views = around(np.nan_to_num(coarse), size)
    return np.asarray(sum(views[..., i, j] for i, j in np.ndindex(size, size)))


def _bases(fine: np.ndarray, fine_days: np.ndarray, days: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's two bases for each day, which are the same image where it has only one."""
    sides = bracket(np.isfinite(fine), fine_days, days)
    if count == 1:
        nearest = sides.nearest(fine_days, days)
        return nearest, nearest
    last = np.maximum(*sides)
    return np.where(sides.before == NONE, last, sides.before), last


LMGM = Method(
    summary="Linear mixing growth model: each class's growth, unmixed from the coarse series, added to a fine image",
    options=Options,
    fit=fit,
    margin=lambda options: Margin(pixels=options.fill_window // 2, whole_cells=1 + options.window // 2),
    predict=predict,
    seconds_per_megapixel=0.3,
    citation="Rao, Y., Zhu, X., Chen, J. and Wang, J. (2015). Remote Sensing 7(6), 7865.",
    doi="10.3390/rs70607865",
)
