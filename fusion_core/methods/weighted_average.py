"""WA and WP (Bisquert et al. 2015): one fine image and one composite, weighted by how valid each still is.

Each pixel takes its nearest clear fine value H and its cell's nearest usable composite L, resampled bilinearly.
Validity μ is 1 on the date, and falls linearly to 0 at ``tx`` days beyond the earliest and the latest of the dates
involved. The composite has the validity of the better end of its period.

- WA = (μ_L·L + μ_H·H) / (μ_L + μ_H).
- WP is the same with the weights μ_L^p and μ_H^(1/p).
- NOVER = min(WA, WP) is for a declining season, and NUNDER = max(WA, WP) for a growing one.

Reading: the season is growing when the later of the two images has the higher mean; one clause of the paper reverses
it.

Departures:

- The paper matches the sensors on bands, to the coarse scale: ``bands=true`` and ``scale=coarse``.
- One line between the sensors serves all dates. It is fitted on cells that are at least three quarters clear.
- The season is judged for each pair of images, over the pixels that both have. On a tie, ``auto`` gives WA.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from fusion_core.arrays import ndvi_from
from fusion_core.methods.base import Estimate, Margin, Method, option
from fusion_core.methods.series import NONE, bracket, fill_from_one_sensor, interpolate, pick
from fusion_core.sampling import Line, fit_line, sample_pixels
from fusion_core.scene import CoarseSeries, FineSeries, Scene

# A cell's mean is compared with the coarse sensor only if this share of it is clear.
_CLEAR_SHARE = 0.75
_SAME_SCALE = Line(0.0, 1.0, 0.0)


@dataclass(frozen=True)
class Options:
    tx: float = option(100.0, "Days beyond the furthest input at which validity falls to nothing.", minimum=1)
    scale: Literal["fine", "coarse", "none"] = option("fine", "The sensor to whose scale the other is brought.")
    bands: bool = option(False, "Match the sensors on red and near infrared, instead of on the index.")


@dataclass(frozen=True)
class PreferenceOptions(Options):
    p: float = option(2.0, "The preference for the fine image; 1 is none.", minimum=0.01, maximum=100)
    variant: Literal["auto", "nover", "nunder", "plain"] = option(
        "auto", "nover never exceeds WA, nunder is never below it, and auto chooses between them by the season."
    )


@dataclass(frozen=True)
class Statistics:
    lines: tuple[Line, ...]
    """From one sensor's scale to the other's: for the index, or for red and for near infrared."""
    season: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), dtype=np.int8))
    """For wp, ``(fine image, composite)``: 1 if the later of the two has the higher mean, -1 if the lower, else 0."""


def fit(patches: Sequence[Scene], options: Options) -> Statistics:
    if options.scale == "none":
        return Statistics(())
    cells = [_cell_values(patch.on_true_cells(), options) for patch in patches]
    fine, coarse = (np.concatenate(sensor, axis=1) for sensor in zip(*cells, strict=True))
    x, y = (coarse, fine) if options.scale == "fine" else (fine, coarse)
    return Statistics(tuple(fit_line(*band) or _SAME_SCALE for band in zip(x, y, strict=True)))


def fit_with_season(patches: Sequence[Scene], options: PreferenceOptions) -> Statistics:
    lines = fit(patches, options).lines
    fine, coarse = sample_pixels([_on_one_scale(patch, lines, options) for patch in patches])
    # Each two images are compared over the pixels that both have, or clouds would decide the season.
    excess = np.array([np.nansum(coarse - image, axis=1, dtype=np.float64) for image in fine])
    later = patches[0].coarse.days - patches[0].fine.days[:, None]
    return Statistics(lines, np.sign(excess * later).astype(np.int8))


def predict(scene: Scene, days: np.ndarray, statistics: Statistics, options: Options) -> Estimate:
    scene = _on_one_scale(scene, statistics.lines, options)
    fine, coarse = scene.crop(scene.fine.values), scene.coarse
    images = bracket(np.isfinite(fine), scene.fine.days, days).nearest(scene.fine.days, days)
    composites = bracket(np.isfinite(coarse.values), coarse.days, days).nearest(coarse.days, days)

    values = np.empty(images.shape, dtype=np.float32)
    for k, day in enumerate(days):
        image, composite = images[k], scene.crop(scene.cells.nearest(composites[k]))
        high, low = pick(fine, image), _upsampled(scene, composite)
        pair = image.astype(np.intp) * len(coarse.days) + composite
        pair[(image == NONE) | (composite == NONE)] = 0
        fine_validity, coarse_validity = _validities(day, scene.fine.days, coarse, options.tx)
        values[k] = low + _fine_share(fine_validity, coarse_validity, 1).take(pair) * (high - low)
        if isinstance(options, PreferenceOptions):
            preferred = low + _fine_share(fine_validity, coarse_validity, options.p).take(pair) * (high - low)
            values[k] = _choose(values[k], preferred, options.variant, statistics.season.take(pair))
    return Estimate(fill_from_one_sensor(values, scene, days))


def _validities(day: float, fine_days: np.ndarray, coarse: CoarseSeries, tx: float) -> tuple[np.ndarray, np.ndarray]:
    """The validity of the fine image and of the composite, each ``(fine image, composite)``."""
    seen = fine_days[:, None]
    first = np.minimum(np.minimum(coarse.start, seen), day) - tx
    last = np.maximum(np.maximum(coarse.end, seen), day) + tx

    def validity(when: np.ndarray) -> np.ndarray:
        return np.minimum((when - first) / (day - first), (last - when) / (last - day))

    return validity(seen), np.maximum(validity(coarse.start), validity(coarse.end))


def _fine_share(fine_validity: np.ndarray, coarse_validity: np.ndarray, p: float) -> np.ndarray:
    # In logarithms, because a strong preference can round both powers to zero.
    return np.exp(-np.logaddexp(0, p * np.log(coarse_validity) - np.log(fine_validity) / p)).astype(np.float32)


def _choose(average: np.ndarray, preferred: np.ndarray, variant: str, season: np.ndarray) -> np.ndarray:
    if variant == "plain":
        return preferred
    direction = {"auto": season, "nunder": 1, "nover": -1}[variant]
    return np.where((preferred - average) * direction > 0, preferred, average)


def _upsampled(scene: Scene, composite: np.ndarray) -> np.ndarray:
    """Each core pixel's bilinear value in its own ``composite``; NaN where that is ``NONE``."""
    values = np.full(composite.shape, np.nan, dtype=np.float32)
    for index in np.flatnonzero(np.bincount(composite[composite != NONE])):
        np.copyto(values, scene.crop(scene.cells.bilinear(scene.coarse.values[index])), where=composite == index)
    return values


def _layers(series: FineSeries | CoarseSeries, options: Options) -> np.ndarray:
    return series.bands[:2] if options.bands and series.bands is not None else series.values[None]


def _cell_values(scene: Scene, options: Options) -> tuple[np.ndarray, np.ndarray]:
    """Two ``(band, n)``: the mean of each mostly clear cell in each fine image, and its coarse value on that day."""
    fine, count = scene.cells.mean(_layers(scene.fine, options))
    fine[count < _CLEAR_SHARE * np.bincount(scene.cells.index.ravel()).max()] = np.nan
    coarse = [interpolate(band, scene.coarse.days, scene.fine.days) for band in _layers(scene.coarse, options)]
    return fine.reshape(len(fine), -1), np.reshape(coarse, (len(fine), -1))


def _on_one_scale(scene: Scene, lines: tuple[Line, ...], options: Options) -> Scene:
    if not lines:
        return scene
    name = "coarse" if options.scale == "fine" else "fine"
    series = getattr(scene, name)
    moved = [line.intercept + line.slope * band for line, band in zip(lines, _layers(series, options), strict=True)]
    values = moved[0]
    if options.bands:
        # A line can take a dark pixel's bands to zero or below, and a clear pixel must stay clear.
        index = ndvi_from(*moved)
        values = np.where(np.isnan(index) | np.isnan(series.values), series.values, index)
    return replace(scene, **{name: replace(series, values=values)})


WA = Method(
    summary="The nearest fine image and composite, averaged by their validity in time",
    options=Options,
    fit=fit,
    margin=lambda _: Margin(),
    predict=predict,
    needs_bands=lambda options: options.bands,
    citation="Bisquert, M. et al. (2015). Remote Sensing 7(1), 704.",
    doi="10.3390/rs70100704",
)
WP: Method = replace(
    WA,
    summary="As wa, with a preference for the fine image that follows the season",
    options=PreferenceOptions,
    fit=fit_with_season,  # type: ignore[arg-type]
)
