"""A Kalman filter with two transition submodels (Sedano, Kempeneers and Hurtt 2014): its steps and regressions.

Each pixel has one state x with variance P, and takes one step per composite. Two regressions over 10,000 pixels, both
scene statistics, give two forecasts:

- Season: this step's coarse values on the previous step's, after a moving average of five.
  x₁ = b + a·x and P₁ = a²·P + s₁².
- Sensors: fine on coarse, at the latest step that had a fine image. x₂ = c + d·C and P₂ = s₂², with C from the
  pixel's own cell. Where C is missing, the season stands alone.

Their inverse-variance mean is updated by a clear fine value z, with R = (0.05 z)². The two directions combine as
1/P = 1/P_F + 1/P_B − 1/R and x = P·(x_F/P_F + x_B/P_B − z/R).

Readings of the paper: P₁ has a² where a is printed; x₂ starts from the coarse value where x₁ is printed; and in
combining, the surer estimate weighs more.

Departures:

- The first step's image, with that image's spread, is a prior, which a clear fine value then updates.
- The moving average narrows symmetrically at the ends of the series.
- Several fine images in one step are averaged.
- A fine image more than half a step outside every composite's period gets a step of its own.
- The standard deviations of observations and regressions have a floor of 0.005.
- A regression needs 1 % of the sample to be clear. Otherwise the sensors keep their last line, and the season carries
  the state over with a large variance. With under eight distinct coarse values, only an offset is fitted.
- Between steps, the value and the variance are interpolated linearly. Beyond the ends they are held.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fusion_core.methods.base import Estimate, Margin, Method, option
from fusion_core.methods.kalman_filter import SD_FLOOR, Pass, Steps, run_filter
from fusion_core.sampling import Line, fit_line, sample_pixels
from fusion_core.scene import Scene

_SMOOTHING_HALF_WIDTH = 2
# The spread of all values is only a last resort, so a part of the sample will do.
_LAST_RESORT_PIXELS = 1500
# A regression on a sliver of clear sky would steer every step up to the next fine image.
FEWEST_PIXELS_SHARE = 0.01


@dataclass(frozen=True)
class Options:
    mode: Literal["combined", "forward", "backward"] = option("combined", "The direction of travel through time.")


@dataclass(frozen=True)
class Statistics:
    steps: Steps
    forward: Pass
    backward: Pass


def fit(patches: Sequence[Scene], options: Options) -> Statistics:
    steps = plan_steps(patches[0])
    fine, coarse = sample_pixels(patches)
    missing = np.full(fine.shape[1], np.nan, dtype=np.float32)
    observed = np.array(
        [clear_mean(fine[first:stop]) for first, stop in zip(steps.first_fine, steps.stop_fine, strict=True)]
    )
    composites = np.array([coarse[index] if index >= 0 else missing for index in steps.composite])
    smoothed = _moving_average(composites)

    fewest = round(FEWEST_PIXELS_SHARE * fine.shape[1])
    sensors = [fit_line(x, z, fewest) for x, z in zip(composites, observed, strict=True)]
    stride = fine.shape[1] // _LAST_RESORT_PIXELS + 1
    overall = _moments(np.concatenate([fine[:, ::stride], coarse[:, ::stride]]), (0.0, 1.0))

    def travelling(order: slice) -> Pass:
        series = smoothed[order]
        seasons = [None, *(fit_line(series[k - 1], series[k], fewest) for k in range(1, len(series)))]
        no_knowledge = Line(0.0, 1.0, overall[1])
        coarse_start = _moments(composites[order][0], overall)
        return Pass(
            season=np.array([line or no_knowledge for line in seasons], dtype=np.float32),
            sensors=np.array(_carried(sensors[order], no_knowledge), dtype=np.float32),
            start=np.array([*coarse_start, _moments(observed[order][0], overall)[1]], dtype=np.float32),
        )

    return Statistics(steps, travelling(slice(None)), travelling(slice(None, None, -1)))


def predict(scene: Scene, days: np.ndarray, statistics: Statistics, options: Options) -> Estimate:
    passes = statistics.forward, statistics.backward
    fine, cells = scene.crop(scene.fine.values), scene.crop(scene.cells.index)
    return Estimate(*run_filter(fine, scene.coarse.values, cells, statistics.steps, passes, options.mode, days))


def plan_steps(scene: Scene) -> Steps:
    """One step per composite, holding the fine images of its period; an image far from any gets a step of its own."""
    coarse, fine_days = scene.coarse, scene.fine.days
    outside = np.maximum(np.maximum(coarse.start - fine_days[:, None], fine_days[:, None] - coarse.end), 0)
    off_centre = np.abs(fine_days[:, None] - coarse.days)
    nearest = np.lexsort((off_centre, outside))[:, 0]
    half_step = np.median(np.diff(coarse.days)) / 2 if len(coarse.days) > 1 else 0
    belongs = outside[np.arange(len(fine_days)), nearest] <= half_step
    step_of_image = np.maximum.accumulate(np.where(belongs, coarse.days[nearest], fine_days))

    days = np.union1d(coarse.days, step_of_image)
    composite = np.where(np.isin(days, coarse.days), np.searchsorted(coarse.days, days), -1)
    return Steps(days, composite, np.searchsorted(step_of_image, days), np.searchsorted(step_of_image, days, "right"))


def clear_mean(images: np.ndarray) -> np.ndarray:
    """``(time, ...)`` to ``(...)``, leaving out NaN; NaN where nothing is left."""
    if len(images) == 1:
        return images[0]
    known = np.isfinite(images)
    with np.errstate(invalid="ignore"):
        return np.where(known, images, 0).sum(axis=0) / known.sum(axis=0, dtype=np.float32)


def _moving_average(series: np.ndarray) -> np.ndarray:
    """The window narrows evenly toward the ends: a lopsided one would flatten the season there."""
    last = len(series) - 1
    widths = [min(_SMOOTHING_HALF_WIDTH, k, last - k) for k in range(last + 1)]
    known, values = np.isfinite(series).astype(np.float32), np.where(np.isnan(series), np.float32(0), series)
    spans = [slice(k - width, k + width + 1) for k, width in enumerate(widths)]
    with np.errstate(invalid="ignore"):
        return np.array([values[span].sum(axis=0) / known[span].sum(axis=0) for span in spans])


def _moments(values: np.ndarray, default: tuple[float, float]) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    return (float(known.mean()), max(float(known.std()), SD_FLOOR)) if len(known) > 1 else default


def _carried(lines: list[Line | None], default: Line) -> list[Line]:
    """Fill each gap with the latest line before it, or with the first line where there is none before."""
    latest = next((line for line in lines if line), default)
    return [latest := line or latest for line in lines]


KALMAN = Method(
    summary="Kalman filter on the scene's seasonal trend and a line between the sensors",
    options=Options,
    fit=fit,
    margin=lambda _: Margin(coarse_cells=0),
    predict=predict,
    has_uncertainty=True,
    seconds_per_megapixel=0.01,
    citation="Sedano, F., Kempeneers, P. and Hurtt, G. (2014). Remote Sensing 6(12), 12381.",
    doi="10.3390/rs61212381",
)
