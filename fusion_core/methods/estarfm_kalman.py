"""A Kalman filter that takes ESTARFM's prediction where it has no fine observation (Zhang et al. 2019).

The steps and the combining are those of ``kalman``. The only forecast is the season's, without the moving average. At
a step with no clear fine value, ESTARFM's prediction stands in for z, with its fall-backs.

Readings and departures:

- The paper gives no variance for a stand-in. Ours is ESTARFM's mean squared error on up to eight fine images, each
  hidden in turn, and never less than an observation's. With one fine image it is the variance of all the sampled
  values.
- We read its residual-weighted standard error as s² = Σ|r|³ / Σ|r|.
- The regressions use random pixels, where the paper picks 211 plots by hand.
- Each pass starts from its first observation or stand-in.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from fusion_core.methods import estarfm
from fusion_core.methods.base import Estimate, Method, option
from fusion_core.methods.kalman import FEWEST_PIXELS_SHARE, clear_mean, plan_steps
from fusion_core.methods.kalman_filter import RELATIVE_NOISE, SD_FLOOR, Mode, Steps
from fusion_core.methods.series import interpolate
from fusion_core.sampling import Line, fit_line, sample_pixels
from fusion_core.scene import Scene

# The error of a stand-in is measured on this many fine images, at this many pixels of each.
_TRIAL_IMAGES, _TRIAL_PIXELS = 8, 2000


@dataclass(frozen=True)
class Options(estarfm.Options):
    mode: Literal["combined", "forward", "backward"] = option("combined", "The direction of travel through time.")


@dataclass(frozen=True)
class Statistics:
    estarfm: estarfm.Statistics
    steps: Steps
    forward: list[Line]
    backward: list[Line]
    """Each step on the one before it, in the order of travel; the first step has none."""
    stand_in_variance: float


def fit(patches: Sequence[Scene], options: Options) -> Statistics:
    steps, windowed = plan_steps(patches[0]), estarfm.fit(patches, options)
    fine, coarse = sample_pixels(patches)
    composites = [coarse[index] if index >= 0 else np.full(coarse.shape[1], np.nan) for index in steps.composite]
    sample = np.concatenate([fine, coarse])
    no_knowledge = Line(0.0, 1.0, float(sample[np.isfinite(sample)].std()) if np.isfinite(sample).any() else 1.0)

    def travelling(series: list[np.ndarray]) -> list[Line]:
        return [_transition(*pair) or no_knowledge for pair in pairwise(series)]

    errors = _trial_errors(patches, windowed, options)
    variance = float(np.mean(errors**2)) if len(errors) else no_knowledge.error**2
    return Statistics(windowed, steps, travelling(composites), travelling(composites[::-1]), variance)


def predict(scene: Scene, days: np.ndarray, statistics: Statistics, options: Options) -> Estimate:
    steps, fine = statistics.steps, scene.crop(scene.fine.values)
    z = estarfm.predict(scene, steps.days, statistics.estarfm, options).values
    noise = np.empty_like(z)
    for step, (first, stop) in enumerate(zip(steps.first_fine, steps.stop_fine, strict=True)):
        observed = clear_mean(fine[first:stop])
        clear = np.isfinite(observed)
        np.copyto(z[step], observed, where=clear)
        least = np.where(clear, np.float32(0), np.float32(statistics.stand_in_variance))
        noise[step] = np.maximum(np.square(RELATIVE_NOISE * z[step]), np.maximum(least, SD_FLOOR**2))
    mean, variance = smooth(z, noise, statistics.forward, statistics.backward, options.mode)
    return Estimate(interpolate(mean, steps.days, days), np.sqrt(interpolate(variance, steps.days, days)))


def smooth(
    z: np.ndarray, noise: np.ndarray, forward: list[Line], backward: list[Line], mode: Mode
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance at each step, from ``(step, ...)`` observations and their variances."""
    mean, variance = z.copy(), noise.copy()
    passes = {"forward": (slice(None), forward), "backward": (slice(None, None, -1), backward)}
    for order, lines in passes.values() if mode == "combined" else [passes[mode]]:
        x, p = z[order][0], noise[order][0]
        for step, line in zip(range(len(z))[order][1:], lines, strict=True):
            x, p = line.intercept + line.slope * x, line.slope**2 * p + max(line.error, SD_FLOOR) ** 2
            # Each pass adds only what it knew before this step, so the step's observation counts once.
            mean[step], variance[step] = _merge(mean[step], variance[step], x, p)
            x, p = _merge(x, p, z[step], noise[step])
    return mean, variance


def _merge(x: np.ndarray, p: np.ndarray, other: np.ndarray, other_variance: np.ndarray) -> tuple[np.ndarray, ...]:
    gain = p / (p + other_variance)
    return x + gain * (other - x), gain * other_variance


def _transition(before: np.ndarray, after: np.ndarray) -> Line | None:
    """The regression of one step on another, with each squared residual weighted by its own size in the error."""
    line = fit_line(before, after, round(FEWEST_PIXELS_SHARE * len(before)))
    if line is None or line.error == 0:
        return line
    residuals = np.abs(after - line.intercept - line.slope * before.astype(np.float64))
    return line._replace(error=float(np.sqrt(np.nansum(residuals**3) / max(np.nansum(residuals), 1e-30))))


def _trial_errors(patches: Sequence[Scene], statistics: estarfm.Statistics, options: Options) -> np.ndarray:
    """ESTARFM's errors at random clear pixels of fine images that it is not shown."""
    usable = [estarfm.usable_pixels(patch, options) for patch in patches]
    clear_pixels = sum(mask.sum(axis=(1, 2)) for mask in usable)
    seen = np.flatnonzero(clear_pixels)
    # The first and last images would be predicted from one side, which most stand-ins are not.
    candidates = seen[1:-1] if len(seen) > 2 else seen
    random, errors = np.random.default_rng(0), [np.empty(0)]
    for image in random.permutation(candidates)[:_TRIAL_IMAGES]:
        for patch, mask in zip(patches, usable, strict=True):
            tried = mask[image] & (random.random(mask.shape[1:]) < _TRIAL_PIXELS / np.take(clear_pixels, image))
            shown = mask & tried
            shown[image] = False
            predicted = estarfm.predict_pixels(patch, shown, patch.fine.days[[image]], statistics, options)[0]
            error = (predicted - patch.crop(patch.fine.values)[image])[tried]
            errors.append(error[np.isfinite(error)])
    return np.concatenate(errors)


ESTARFM_KALMAN = Method(
    summary="Kalman filter on the scene's seasonal trend, with ESTARFM standing in for missing fine images",
    options=Options,
    fit=fit,
    margin=estarfm.ESTARFM.margin,
    predict=predict,
    has_uncertainty=True,
    needs_bands=estarfm.ESTARFM.needs_bands,
    seconds_per_megapixel=3,
    citation="Zhang, M., Zhu, D., Su, W., Huang, J., Zhang, X. and Liu, Z. (2019). Remote Sensing 11(11), 1266.",
    doi="10.3390/rs11111266",
)
