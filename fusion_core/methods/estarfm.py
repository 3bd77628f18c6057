"""ESTARFM (Zhu, Chen, Gao, Chen and Masek 2010), following the steps of its author's later program.

F is a fine value, C a coarse one, k the date of a base and p the date to predict.

1. Similar pixels are within 2 sd / ``classes`` of the centre in both fine images and every band.
2. Each weighs W ∝ 1 / ((1 − R)(1 + d/h)), where h is half the window. The purity R is the correlation of the pixel's
   fine and coarse values or, for one band, 1 less their mean relative difference.
3. The gain V is the slope of fine on coarse over the similar pixels. It is 1 unless the coarse value changed by at
   least 0.02, the fit is significant at 5 %, and 0 < V ≤ 5.
4. Each pair forecasts F_k + V·Σ W·(C_p − C_k). The two are weighted by 1 / |the window's mean of C_p − C_k|.
5. With five similar pixels or fewer, the window's mean change is added instead. A result out of range is replaced by
   the similar pixels' weighted mean.

Departures:

- The paper fits one gain per coarse cell and tests only its significance. It has neither step 5 nor the one-band
  purity.
- The program takes sd block by block, which leaves seams. Here it is a scene statistic.
- With a base on one side only, that pair serves as both, and V is 1.
- The gain is summed in float32. Over water beside forest, that can move a value by some 0.0004.
- The relative difference divides by at least 0.01, for water and snow. Coarse values are resampled bilinearly.
- The range is −1 to 1 for an index and 0 to 1 for bands. For larger values it widens to the next power of ten, and
  the 0.02 with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import fdtri

from fusion_core.arrays import ndvi_from
from fusion_core.lanes import LANES
from fusion_core.methods.base import Estimate, Margin, Method, option, require_odd
from fusion_core.methods.estarfm_kernel import Pairs, Settings, predict_windows
from fusion_core.methods.pairs import Upsampled, gaps, image_spreads, observed_on
from fusion_core.methods.series import fill_from_one_sensor
from fusion_core.methods.windows import distances
from fusion_core.scene import CoarseSeries, FineSeries, Scene
from fusion_core.tiling import Window

# Over water and snow the two sensors' NDVI can sum to nothing.
_SMALLEST_SUM = 0.01
_UNKNOWN_PURITY = 0.5


@dataclass(frozen=True)
class Options:
    window: int = option(51, "The width of the search window in fine pixels; odd.", minimum=3, maximum=501)
    classes: int = option(4, "Similar pixels differ by less than 2 sd / classes.", minimum=1, maximum=10_000)
    bands: bool = option(False, "Fuse the reflectance bands and form NDVI afterwards, instead of fusing the index.")

    def __post_init__(self) -> None:
        require_odd("window", self.window)


@dataclass(frozen=True)
class Statistics:
    tolerances: np.ndarray
    levels: np.ndarray
    """float32 ``(time, band)``: how far similar pixels may differ, and each image's mean."""
    lowest: float
    highest: float
    """The range of valid values."""


def fit(patches: Sequence[Scene], options: Options) -> Statistics:
    images = [_layers(patch.fine, options) for patch in patches]
    sample = np.concatenate([image[..., ::4, ::4].reshape(*image.shape[:2], -1) for image in images], axis=-1)
    levels = np.nansum(sample, axis=-1) / np.isfinite(sample).sum(axis=-1, dtype=np.float32).clip(1)
    # An index or a reflectance ends at 1. Other units get the next power of ten, or all would count as out of range.
    highest = 10 ** np.ceil(np.log10(np.nanpercentile(np.append(np.abs(sample), 1), 99).clip(1)))
    return Statistics(2 * image_spreads(images) / options.classes, levels, 0.0 if options.bands else -highest, highest)


def predict(scene: Scene, days: np.ndarray, statistics: Statistics, options: Options) -> Estimate:
    fine = scene.crop(scene.fine.values)
    usable = usable_pixels(scene, options)
    values = fill_from_one_sensor(predict_pixels(scene, usable, days, statistics, options), scene, days)
    if np.array_equal(usable, np.isfinite(fine)):
        return Estimate(values)
    used = np.where(np.isfinite(_layers(scene.fine, options)).all(axis=1), scene.fine.values, np.float32(np.nan))
    return Estimate(values, screened=replace(scene.fine, values=used))


def usable_pixels(scene: Scene, options: Options) -> np.ndarray:
    """bool ``(time, y, x)`` over the core: where a fine image can be a base."""
    complete = np.isfinite(scene.crop(_layers(scene.fine, options))).all(axis=1)
    return complete & np.isfinite(scene.crop(scene.fine.values))


def predict_pixels(
    scene: Scene, usable: np.ndarray, days: np.ndarray, statistics: Statistics, options: Options
) -> np.ndarray:
    """The core on ``days`` from the bases that ``usable`` allows; NaN with no base or no coarse data."""
    fine, fine_days = _layers(scene.fine, options), scene.fine.days
    coarse = Upsampled(scene, _layers(scene.coarse, options))
    settings = _settings(statistics, options.window)
    values = observed_on(np.where(usable, scene.crop(scene.fine.values), np.float32(np.nan)), fine_days, days)
    for gap in gaps(usable, fine_days, days):
        # With clear images on one side only, the nearest serves as both pairs.
        bases = [gap.bases[0], gap.bases[-1]]
        rows, columns = gap.rows + scene.core.top, gap.columns + scene.core.left
        box = _box_around(rows, columns, options.window // 2, scene.window.left)
        fine_pair, coarse_pair = _cut([fine[base] for base in bases], box), _cut(coarse.on(fine_days[bases]), box)
        pairs = _pairs(fine_pair, coarse_pair, statistics.tolerances[bases], statistics.levels[bases])
        targets = _cut(coarse.on(days[gap.days]), box)
        result = predict_windows(pairs, targets, rows - box.top, columns - box.left, settings)
        values[gap.days, gap.rows, gap.columns] = (
            ndvi_from(result[:, 0], result[:, 1]) if options.bands else result[:, 0]
        )
    return values


def _box_around(rows: np.ndarray, columns: np.ndarray, half: int, origin: int) -> Window:
    """The pixels' windows, widened to whole vectors of the area's columns, of which ``origin`` is the scene's first."""
    box = Window(rows.min(), columns.min(), rows.max() + 1, columns.max() + LANES).grow(half)
    return box._replace(left=box.left - (origin + box.left) % LANES, right=box.right + -(origin + box.right) % LANES)


def _cut(images: list[np.ndarray], box: Window) -> np.ndarray:
    """``(band, y, x)`` images as ``(image, band, y, x)`` over ``box``, NaN beyond their edges."""
    result, inside = (
        np.full((len(images), len(images[0]), *box.shape), np.nan, np.float32),
        box.clip(images[0].shape[1:]),
    )
    for image, part in zip(images, result, strict=True):
        part[:, *inside.within(box).slices] = image[:, *inside.slices]
    return result


def _layers(series: FineSeries | CoarseSeries, options: Options) -> np.ndarray:
    """``(time, band, y, x)``, with the index as a single band."""
    return series.bands.swapaxes(0, 1) if options.bands and series.bands is not None else series.values[:, None]


def _settings(statistics: Statistics, size: int) -> Settings:
    nearness = 1 / (1 + distances(size).reshape(size, size) / (size // 2))
    padded = np.pad(nearness.astype(np.float32), [(0, 0), (LANES - 1, LANES - 1)], constant_values=np.nan)
    strips = sliding_window_view(padded, LANES, axis=1).swapaxes(0, 1).reshape(-1, size * LANES)
    freedom = np.maximum(2 * np.arange(size * size + 1) - 2, 1)
    limit = fdtri(1, freedom, 0.95)
    return Settings(strips, size // 2, limit / (limit + freedom), float(statistics.lowest), float(statistics.highest))


def _pairs(fine: np.ndarray, coarse: np.ndarray, tolerances: np.ndarray, levels: np.ndarray) -> Pairs:
    """From two ``(pair, band, y, x)``, which become NaN wherever any of their layers is."""
    blank = 0 * (fine + coarse).sum(axis=(0, 1))
    fine += blank
    coarse += blank
    impurity = _impurity(*(images.reshape(-1, *blank.shape) for images in (fine, coarse)))
    return Pairs(fine, coarse, impurity, tolerances, levels.mean(axis=0))


def _impurity(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    if len(fine) == 2:
        return (np.abs(fine - coarse) / np.maximum(np.abs(fine + coarse), _SMALLEST_SUM)).mean(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        fine, coarse = (_standardised(images) for images in (fine, coarse))
    # This equals 1 - correlation, and keeps its digits in float32 where the correlation is close to 1.
    return np.nan_to_num(np.square(fine - coarse).sum(axis=0) / 2, nan=1 - _UNKNOWN_PURITY)


def _standardised(images: np.ndarray) -> np.ndarray:
    centred = images - images[0]
    centred -= centred.mean(axis=0)
    return centred / np.sqrt(np.square(centred).sum(axis=0))


ESTARFM = Method(
    summary="ESTARFM: the coarse change at similar neighbours, scaled by a local gain, from a pair on each side",
    options=Options,
    fit=fit,
    margin=lambda options: Margin(pixels=options.window // 2),
    predict=predict,
    needs_bands=lambda options: options.bands,
    seconds_per_megapixel=2,
    citation="Zhu, X., Chen, J., Gao, F., Chen, X. and Masek, J. (2010). Remote Sensing of Environment 114, 2610.",
    doi="10.1016/j.rse.2010.05.032",
)
