"""STARFM (Gao, Masek, Schwaller and Hall 2006): a weighted mean of similar neighbours' own forecasts.

F is a fine value, C a coarse one, k the date of a base and p the date to predict.

Each neighbour forecasts F_k + C_p − C_k. It counts if it is within 2 sd(F_k) / ``classes`` of the centre, and if its
sensor gap S = |F_k − C_k| and its change T = |C_p − C_k| are no greater than the centre's largest, allowing for
noise. The forecasts of both pairs go into one mean, weighted by 1 / ((S + e)(T + e)(1 + d / ``distance_scale``)).

Departures:

- It works on the index, and tests similarity on that alone. Coarse values are resampled bilinearly.
- The floor e = 0.0001 is ours. The paper's logarithmic weights are not offered.
- T = 0 at the centre returns the fine value, as in the paper. S = 0 has no such exit.
- Neighbours are read on the centre's bases, and left out where they are cloudy then.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from fusion_core.methods.base import Estimate, Margin, Method, option, require_odd
from fusion_core.methods.pairs import Upsampled, gaps, image_spreads, observed_on
from fusion_core.methods.series import fill_from_one_sensor
from fusion_core.methods.starfm_kernel import BinnedImage, Centres, add_pair, nearness_table
from fusion_core.scene import Scene


@dataclass(frozen=True)
class Options:
    window: int = option(51, "The width of the search window in fine pixels; odd.", minimum=1, maximum=501)
    classes: int = option(40, "Similar pixels differ by at most 2 sd / classes.", minimum=1, maximum=10_000)
    pairs: int = option(2, "2 for a base pair on each side of the date, 1 for the nearest.", minimum=1, maximum=2)
    distance_scale: float = option(25.0, "The distance in fine pixels at which a weight is halved.", minimum=0.1)
    fine_noise: float = option(0.005, "The standard deviation of the fine sensor's noise.", minimum=0)
    coarse_noise: float = option(0.005, "The standard deviation of the coarse sensor's noise.", minimum=0)

    def __post_init__(self) -> None:
        require_odd("window", self.window)


def fit(patches: Sequence[Scene], options: Options) -> np.ndarray:
    """Each fine image's tolerance for similar pixels."""
    return 2 * image_spreads([patch.fine.values for patch in patches]) / options.classes


def predict(scene: Scene, days: np.ndarray, tolerances: np.ndarray, options: Options) -> Estimate:
    fine, fine_days, coarse = scene.fine.values, scene.fine.days, Upsampled(scene, scene.coarse.values)
    nearness = nearness_table(options.window, options.distance_scale)
    binned = cache(lambda base: BinnedImage.of(fine[base], tolerances[base], options.classes))

    values = observed_on(scene.crop(fine), fine_days, days)
    for gap in gaps(np.isfinite(scene.crop(fine)), fine_days, days, options.pairs):
        centres = Centres.of(gap.rows + scene.core.top, gap.columns + scene.core.left)
        pairs = list(zip(map(binned, gap.bases), coarse.on(fine_days[list(gap.bases)]), strict=True))
        for image, target in zip(values[gap.days], coarse.on(days[gap.days]), strict=True):
            result = _predict_day(pairs, target, centres, nearness, options)
            image[centres.rows - scene.core.top, centres.columns - scene.core.left] = result
    return Estimate(fill_from_one_sensor(values, scene, days))


def _predict_day(
    pairs: list[tuple[BinnedImage, np.ndarray]],
    target: np.ndarray,
    centres: Centres,
    nearness: np.ndarray,
    options: Options,
) -> np.ndarray:
    """``(centre,)`` from each pair's fine and coarse image, and the day's coarse ``target``."""
    at = centres.rows * target.shape[1] + centres.columns
    own_fine = np.array([fine.values.take(at) for fine, _ in pairs])
    own_coarse, own_target = np.array([coarse.take(at) for _, coarse in pairs]), target.take(at)
    gap_limits = np.abs(own_fine - own_coarse).max(axis=0) + math.hypot(options.fine_noise, options.coarse_noise)
    change_limits = np.abs(own_target - own_coarse).max(axis=0) + math.sqrt(2) * options.coarse_noise
    sums = np.zeros((2, len(at)), np.float32)
    for fine, coarse in pairs:
        add_pair(fine, coarse, target, centres, gap_limits, change_limits, nearness, options.window // 2, sums)
    unchanged = own_target == own_coarse
    count = unchanged.sum(axis=0, dtype=np.float32)
    with np.errstate(invalid="ignore"):
        return np.where(count > 0, (own_fine * unchanged).sum(axis=0) / count, sums[0] / sums[1])


STARFM = Method(
    summary="STARFM: the coarse change at similar neighbours, added to one or two fine images",
    options=Options,
    fit=fit,
    margin=lambda options: Margin(pixels=options.window // 2),
    predict=predict,
    seconds_per_megapixel=1.2,
    citation="Gao, F., Masek, J., Schwaller, M. and Hall, F. (2006). IEEE Transactions on Geoscience and Remote "
    "Sensing 44(8), 2207.",
    doi="10.1109/TGRS.2006.872081",
)
