"""The scalar Kalman recursion, run over blocks of pixels so that each step is one vector loop."""

from typing import Any, Literal, NamedTuple

import numba
import numpy as np

from fusion_core.lanes import LANES, aligned_zeros, broadcast, load, store, where

Mode = Literal["combined", "forward", "backward"]

RELATIVE_NOISE = 0.05
# Without a floor, an observation of zero or a perfect regression would count as exact.
SD_FLOOR = 0.005

_BLOCK = 512
# A row has room for a vector that begins at the block's last pixel.
_ROW = _BLOCK + 2 * LANES
_ONE, _ZERO = np.float32(1), np.float32(0)
_RELATIVE_VARIANCE, _VARIANCE_FLOOR = np.float32(RELATIVE_NOISE**2), np.float32(SD_FLOOR**2)


class Steps(NamedTuple):
    """The filter's time axis. Every array is ``(step,)``."""

    days: np.ndarray
    composite: np.ndarray
    """Index of the step's coarse image, or -1."""
    first_fine: np.ndarray
    stop_fine: np.ndarray
    """The step's fine images are ``first_fine:stop_fine``."""


class Pass(NamedTuple):
    """The coefficients of one pass, float32, in its order of travel."""

    season: np.ndarray
    """``(step, 3)``: intercept, slope and standard error of a step on the one before."""
    sensors: np.ndarray
    """``(step, 3)``: the same for fine on coarse."""
    start: np.ndarray
    """The first step's coarse mean, coarse standard deviation and fine standard deviation."""


def run_filter(
    fine: np.ndarray,
    coarse: np.ndarray,
    cells: np.ndarray,
    steps: Steps,
    passes: tuple[Pass, Pass],
    mode: Mode,
    days: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate and its standard deviation, float32 ``(day, y, x)``, from the forward pass, the backward, or both.

    ``fine`` is ``(time, y, x)`` and ``coarse`` ``(time, rows, columns)``, NaN where missing. ``cells`` ``(y, x)``
    indexes a flattened coarse image. Days between steps are interpolated; those beyond take the nearest step.
    """
    position = np.interp(days, steps.days, np.arange(len(steps.days)))
    values, sd = (np.empty((len(days), cells.size), dtype=np.float32) for _ in range(2))
    _filter(
        np.ascontiguousarray(fine).reshape(len(fine), -1),
        np.ascontiguousarray(coarse, np.float32).reshape(len(coarse), -1),
        np.ascontiguousarray(cells).ravel(),
        steps,
        passes,
        (mode != "backward", mode != "forward"),
        position,
        values,
        sd,
    )
    return values.reshape(-1, *cells.shape), sd.reshape(-1, *cells.shape)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _filter(
    fine: np.ndarray,
    coarse: np.ndarray,
    cells: np.ndarray,
    steps: Steps,
    passes: tuple[Pass, Pass],
    directions: tuple[bool, bool],
    position: np.ndarray,
    values: np.ndarray,
    sd: np.ndarray,
) -> None:
    count = len(steps.days)
    work = aligned_zeros((4 * count + 2) * _ROW).reshape(-1, _ROW)
    observed, composites, state = work[:count], work[count : 2 * count], work[4 * count :]
    mean, variance = work[2 * count : 3 * count], work[3 * count : 4 * count]
    for first in range(0, len(cells), _BLOCK):
        stop = min(first + _BLOCK, len(cells))
        _gather(fine, coarse, cells, steps, first, stop, observed, composites)
        for direction in range(2):
            if directions[direction]:
                backward, model = direction == 1, passes[direction]
                _sweep(observed, composites, model, backward, backward and directions[0], state, mean, variance)
        for day in range(len(position)):
            _interpolate(mean, variance, position[day], values, sd, day, first, stop)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _gather(
    fine: np.ndarray,
    coarse: np.ndarray,
    cells: np.ndarray,
    steps: Steps,
    first: int,
    stop: int,
    observed: np.ndarray,
    composites: np.ndarray,
) -> None:
    """Copy a block's inputs step by step. Pixels in a row that share a cell take its value together."""
    count, runs, number = np.empty(_BLOCK, np.float32), np.zeros((_BLOCK, 2), np.int64), 0
    for i in range(stop - first):
        if not number or cells[first + i] != runs[number - 1, 1] or i - runs[number - 1, 0] == LANES:
            runs[number, 0], runs[number, 1], number = i, cells[first + i], number + 1
    for step in range(len(steps.days)):
        image, composite = steps.first_fine[step], steps.composite[step]
        if steps.stop_fine[step] == image + 1:
            for i in range(stop - first):
                observed[step, i] = fine[image, np.uint64(first + i)]
        else:
            _average(fine[image : steps.stop_fine[step]], first, stop, observed[step], count)
        if composite < 0:
            composites[step] = np.nan
            continue
        for run in range(number):
            store(composites, (step, runs[run, 0]), broadcast(coarse, (composite, runs[run, 1]), 1))


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _average(images: np.ndarray, first: int, stop: int, mean: np.ndarray, count: np.ndarray) -> None:
    """The mean of the clear values that a step's fine images have for a block; NaN where there is none."""
    mean[:], count[:] = _ZERO, _ZERO
    for image in range(len(images)):
        pixels = images[image, first:stop]
        for i in range(len(pixels)):
            clear = not np.isnan(pixels[i])
            mean[i] += pixels[i] if clear else _ZERO
            count[i] += _ONE if clear else _ZERO
    for i in range(_BLOCK):
        mean[i] /= count[i]


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _sweep(
    observed: np.ndarray,
    composites: np.ndarray,
    model: Pass,
    backward: bool,
    combine: bool,
    state: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Run one pass into ``mean`` and ``variance``, or ``combine`` it with the pass that they already hold.

    A forecast is kept as the fractions ``x / scale`` and ``p / scale``, which spares a division.
    """
    season, sensors = model.season, model.sensors
    coarse_mean, coarse_variance, fine_variance = model.start[0], np.square(model.start[1]), np.square(model.start[2])
    for travelled in range(len(observed)):
        step = len(observed) - 1 - travelled if backward else travelled
        b, a, season_sd = season[travelled, 0], season[travelled, 1], season[travelled, 2]
        c, d, sensor_sd = sensors[travelled, 0], sensors[travelled, 1], sensors[travelled, 2]
        season_variance = max(season_sd * season_sd, _VARIANCE_FLOOR)
        sensor_precision = _ONE / max(sensor_sd * sensor_sd, _VARIANCE_FLOOR)
        for i in range(0, _BLOCK, LANES):
            z, composite = load(observed, (step, i), LANES), load(composites, (step, i), LANES)
            if travelled:
                p = a * a * load(state, (1, i), LANES) + season_variance
                x, ratio = b + a * load(state, (0, i), LANES), sensor_precision * p
                x = where(composite == composite, x + ratio * (c + d * composite), x)
                scale = 1 + where(composite == composite, ratio, 0)
            else:
                x = where(z == z, z, where(composite == composite, composite, coarse_mean))
                p, scale = where(z == z, fine_variance, coarse_variance), 1 + 0 * x
            noise = _RELATIVE_VARIANCE * z * z
            noise = where(noise > _VARIANCE_FLOOR, noise, _VARIANCE_FLOOR)
            new_x, new_p = _merge(x, p, scale, where(z == z, z, 0), noise, where(z == z, p, 0))
            store(state, (0, i), new_x)
            store(state, (1, i), new_p)
            if combine:
                # Merging this pass before its update counts z once, without subtracting 1/R from a sum in float32.
                new_x, new_p = _merge(x, p, scale, load(mean, (step, i), LANES), load(variance, (step, i), LANES), p)
            store(mean, (step, i), new_x)
            store(variance, (step, i), new_p)


@numba.njit(inline="always", error_model="numpy")
def _merge(x: Any, p: Any, scale: Any, other: Any, other_variance: Any, pull: Any) -> tuple[Any, Any]:
    """The inverse-variance mean of a forecast and an ``other`` estimate. ``pull`` is ``p``, or 0 to leave that out."""
    inverse = 1 / (scale * other_variance + pull)
    own = other_variance * inverse
    return own * x + pull * inverse * other, own * p


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _interpolate(
    mean: np.ndarray,
    variance: np.ndarray,
    position: float,
    values: np.ndarray,
    sd: np.ndarray,
    day: int,
    first: int,
    stop: int,
) -> None:
    before = int(position)
    after, share = min(before + 1, len(mean) - 1), np.float32(position - before)
    for i in range(stop - first):
        x, p = mean[before, i], variance[before, i]
        values[day, np.uint64(first + i)] = x + share * (mean[after, i] - x)
        sd[day, np.uint64(first + i)] = np.sqrt(p + share * (variance[after, i] - p))
