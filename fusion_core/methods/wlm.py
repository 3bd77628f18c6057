"""Weighted linear mixing (Busetto, Meroni and Colombo 2008), as Rao et al. 2015 summarise it.

C_p is a coarse value on the date to predict, and f(c) the share of class c in its cell.

With the classes and solver of ``lmgm``, solve C_p = Σ f(c)·value(c) over a window of cells. Every pixel takes its
class's value. A cell weighs 1 / ((1 + d)(1 + Δ/σ)): d is its distance from the centre in cells, Δ the root mean
square difference between the two cells' fine means, and σ the median standard deviation of the fine images. Values
are bounded as in ``lmgm``.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fusion_core.methods.base import Estimate, Margin, Method, option
from fusion_core.methods.classes import assign, count_in_cells, fit_centres, look_up
from fusion_core.methods.pairs import image_spreads
from fusion_core.methods.series import coarse_on, fill_from_one_sensor, interpolate
from fusion_core.methods.unmixing import around, fit_bounds, require_enough_cells, unmix
from fusion_core.methods.windows import distances
from fusion_core.scene import Scene

_SMALLEST_SPREAD = 1e-4


@dataclass(frozen=True)
class Options:
    classes: int = option(4, "How many classes the fine pixels are clustered into.", minimum=1, maximum=32)
    window: int = option(5, "The width of the unmixing window in coarse cells; odd.", minimum=1, maximum=15)

    def __post_init__(self) -> None:
        require_enough_cells(self.window, self.classes)


@dataclass(frozen=True)
class Statistics:
    centres: np.ndarray
    """``(class, fine image)``."""
    bounds: np.ndarray
    """``(composite, 2)``: the least and the greatest value that a class may take."""
    spread: float
    """The usual standard deviation of a fine image. A cell that differs from the centre by this weighs half."""


def fit(patches: Sequence[Scene], options: Options) -> Statistics:
    bounds = fit_bounds([coarse_on(patch.on_true_cells(), patch.coarse.days) for patch in patches])
    spread = np.median(image_spreads([patch.fine.values for patch in patches]))
    return Statistics(fit_centres(patches, options.classes), bounds, max(float(spread), _SMALLEST_SPREAD))


def predict(scene: Scene, days: np.ndarray, statistics: Statistics, options: Options) -> Estimate:
    mixed = scene.on_true_cells()
    labels = assign(scene.fine.values, statistics.centres)
    counts = count_in_cells(mixed, labels, len(statistics.centres))
    bounds = interpolate(statistics.bounds, scene.coarse.days, days).astype(np.float64)
    per_class = unmix(counts, coarse_on(mixed, days), bounds, _weights(mixed, options.window, statistics.spread))
    values = look_up(per_class, scene.crop(mixed.cells.index), scene.crop(labels))
    return Estimate(fill_from_one_sensor(values, scene, days))


def _weights(scene: Scene, size: int, spread: float) -> np.ndarray:
    """``(rows, columns, size, size)``: more for a cell that is near the centre, and like it in the fine images."""
    shape = (*scene.cells.window.shape, size, size)
    squares, dates = np.zeros(shape), np.zeros(shape)
    for means in scene.cells.mean(scene.fine.values)[0]:
        difference = around(means, size, np.nan) - means[..., None, None]
        squares += np.nan_to_num(difference**2)
        dates += np.isfinite(difference)
    unlike = np.where(dates > 0, np.sqrt(squares / np.maximum(dates, 1)) / spread, 1)
    return 1 / ((1 + distances(size).reshape(size, size)) * (1 + unlike))


WLM = Method(
    summary="Weighted linear mixing: each class's value, unmixed from the coarse image of the date",
    options=Options,
    fit=fit,
    margin=lambda options: Margin(whole_cells=1 + options.window // 2),
    predict=predict,
    citation="Busetto, L., Meroni, M. and Colombo, R. (2008). Remote Sensing of Environment 112, 118.",
)
