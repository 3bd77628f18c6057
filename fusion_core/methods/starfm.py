"""STARFM (Gao, Masek, Schwaller and Hall 2006): a weighted mean of similar neighbours' own forecasts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numba
import numpy as np

from fusion_core.methods.base import Estimate, Margin, Method, option, require_odd
from fusion_core.methods.pairs import Upsampled, gaps, image_spreads, observed_on
from fusion_core.methods.series import fill_from_one_sensor
from fusion_core.methods.windows import distances, windows
from fusion_core.scene import Scene

_COST_FLOOR = np.float32(1e-4)
_ZERO, _ONE = np.float32(0), np.float32(1)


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
    nearness = (1 / (1 + distances(options.window) / options.distance_scale)).astype(np.float32)
    noises = math.hypot(options.fine_noise, options.coarse_noise), math.sqrt(2) * options.coarse_noise
    slack = np.array(noises, dtype=np.float32)

    values = observed_on(scene.crop(fine), fine_days, days)
    for gap in gaps(np.isfinite(scene.crop(fine)), fine_days, days, options.pairs):
        bases = list(gap.bases)
        layers = [*(fine[base] for base in bases), *coarse.on(np.append(fine_days[bases], days[gap.days]))]
        result = np.empty((len(gap.rows), len(days[gap.days])), dtype=np.float32)
        for batch in windows(layers, gap.rows + scene.core.top, gap.columns + scene.core.left, options.window):
            _predict(batch.values, batch.starts, tolerances[bases], nearness, slack, result[batch.pixels])
        values[gap.days, gap.rows, gap.columns] = result.T
    return Estimate(fill_from_one_sensor(values, scene, days))


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _predict(
    layers: np.ndarray,
    starts: np.ndarray,
    tolerances: np.ndarray,
    nearness: np.ndarray,
    slack: np.ndarray,
    result: np.ndarray,
) -> None:
    """Fill ``(pixel, day)``. The layers are each pair's fine image, each pair's coarse image, and each day's."""
    pairs, terms = len(tolerances), np.empty((4, layers.shape[1]), np.float32)
    sums = np.empty((len(starts), 2), np.float32)
    for day in range(result.shape[1]):
        target = 2 * pairs + day
        sums.fill(0)
        for k in range(pairs):
            _terms(layers[k], layers[pairs + k], layers[target], terms)
            fine = layers[k]
            for pixel, start in enumerate(starts):
                centre, sensor_gap, change = start + len(nearness) // 2, _ZERO, _ZERO
                for pair in range(pairs):
                    sensor_gap = max(sensor_gap, abs(layers[pair, centre] - layers[pairs + pair, centre]))
                    change = max(change, abs(layers[target, centre] - layers[pairs + pair, centre]))
                total, weights = _weigh(
                    fine, terms, start, nearness, tolerances[k], sensor_gap + slack[0], change + slack[1]
                )
                sums[pixel, 0] += total
                sums[pixel, 1] += weights
        for pixel, start in enumerate(starts):
            centre, unchanged, unchanged_total = start + len(nearness) // 2, 0, _ZERO
            for k in range(pairs):
                if layers[target, centre] == layers[pairs + k, centre]:
                    unchanged, unchanged_total = unchanged + 1, unchanged_total + layers[k, centre]
            if unchanged or np.isnan(layers[target, centre]):
                result[pixel, day] = unchanged_total / unchanged
            else:
                result[pixel, day] = sums[pixel, 0] / sums[pixel, 1]


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _terms(fine: np.ndarray, coarse: np.ndarray, target: np.ndarray, terms: np.ndarray) -> None:
    """What a neighbour brings to every window: its sensor gap, its change, its weight and its weighted forecast."""
    for j in range(len(fine)):
        terms[0, j], terms[1, j] = abs(fine[j] - coarse[j]), abs(target[j] - coarse[j])
    for j in range(len(fine)):
        weight = _ONE / ((terms[0, j] + _COST_FLOOR) * (terms[1, j] + _COST_FLOOR))
        terms[2, j] = weight if weight == weight else _ZERO
    for j in range(len(fine)):
        forecast = terms[2, j] * (fine[j] + (target[j] - coarse[j]))
        terms[3, j] = forecast if forecast == forecast else _ZERO


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _weigh(
    fine: np.ndarray,
    terms: np.ndarray,
    start: int,
    nearness: np.ndarray,
    tolerance: float,
    sensor_gap_limit: float,
    change_limit: float,
) -> tuple[np.float32, np.float32]:
    """One pair's sums of weighted forecasts and of weights over a window. NaN fails every test."""
    own = fine[start + len(nearness) // 2]
    total = weights = _ZERO
    for place in range(len(nearness)):
        j, near = np.uint64(start + place), nearness[place]
        kept = (abs(fine[j] - own) <= tolerance) & (terms[0, j] <= sensor_gap_limit) & (terms[1, j] <= change_limit)
        near = near if kept else _ZERO
        weights += near * terms[2, j]
        total += near * terms[3, j]
    return total, weights


STARFM = Method(
    summary="STARFM: the coarse change at similar neighbours, added to one or two fine images",
    options=Options,
    fit=fit,
    margin=lambda options: Margin(pixels=options.window // 2),
    predict=predict,
    seconds_per_megapixel=2.5,
    citation="Gao, F., Masek, J., Schwaller, M. and Hall, F. (2006). IEEE Transactions on Geoscience and Remote "
    "Sensing 44(8), 2207.",
    doi="10.1109/TGRS.2006.872081",
)
