"""The scalar Kalman recursion, run over blocks of pixels so that each step is one vector loop."""

from typing import Any, Literal, NamedTuple

import numba
import numpy as np

from fusion_core.lanes import LANES, aligned_zeros, broadcast, cached, load, prefetch, store, where

Mode = Literal["combined", "forward", "backward"]

RELATIVE_NOISE = 0.05
# Without a floor, an observation of zero or a perfect regression would count as exact.
SD_FLOOR = 0.005

_BLOCK = 512
# A row has room for a vector that begins at the block's last pixel.
_ROW = _BLOCK + 2 * LANES
# Where a step's rows lie in a block's work space, and their length together.
_OBSERVED, _COMPOSITE, _MEAN, _VARIANCE, _STEP = range(0, 5 * _ROW, _ROW)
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
    indexes a flattened coarse image. ``days`` must increase. Those between steps are interpolated, and those beyond
    take the nearest step.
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
        np.searchsorted(position, np.arange(len(steps.days) + 1)),
        values,
        sd,
    )
    return values.reshape(-1, *cells.shape), sd.reshape(-1, *cells.shape)


@cached(error_model="numpy")
def _filter(
    fine: np.ndarray,
    coarse: np.ndarray,
    cells: np.ndarray,
    steps: Steps,
    passes: tuple[Pass, Pass],
    directions: tuple[bool, bool],
    position: np.ndarray,
    first_day: np.ndarray,
    values: np.ndarray,
    sd: np.ndarray,
) -> None:
    """A block is read on the way forward and written on the way back, while each step's rows are in the nearest cache.

    The days ``first_day[step]:first_day[step + 1]`` lie on a step or between it and the next.
    """
    count, (forward, backward) = len(steps.days), directions
    work, runs = aligned_zeros((count + 1) * _STEP), np.empty((_BLOCK, 2), np.uint32)
    clear = np.empty(_BLOCK, np.float32)
    for first in range(0, len(cells), _BLOCK):
        stop = min(first + _BLOCK, len(cells))
        number = _find_runs(cells[first:stop], runs)
        for step in range(count):
            at, image, following = step * _STEP, steps.first_fine[step], steps.stop_fine[step]
            if following == image + 1:
                for i in range(stop - first):
                    work[np.uint64(at + _OBSERVED + i)] = fine[image, np.uint64(first + i)]
            else:
                _average(fine[image:following], first, stop, work[at + _OBSERVED : at + _OBSERVED + _BLOCK], clear)
            composite = steps.composite[step]
            if composite < 0:
                work[at + _COMPOSITE : at + _COMPOSITE + _BLOCK] = np.nan
            else:
                for run in range(number):
                    store(work, at + _COMPOSITE + runs[run, 0], broadcast(coarse, (composite, runs[run, 1]), 1))
            if forward:
                _advance(work, at, at - _STEP, at, passes[0], step, False, (fine, fine), (following, first))
        for travelled in range(count):
            step, state = count - 1 - travelled, count * _STEP
            if backward:
                outputs, place = (values, sd), (first_day[step], first)
                _advance(work, step * _STEP, state, state, passes[1], travelled, forward, outputs, place)
            for day in range(first_day[step], first_day[step + 1]):
                _interpolate(work, position[day], values, sd, day, first, stop)


@cached()
def _find_runs(cells: np.ndarray, runs: np.ndarray) -> int:
    """List the start and the cell of each run of up to ``LANES`` pixels that share a cell, and return their number."""
    number = 0
    for i in range(len(cells)):
        if not number or cells[i] != runs[number - 1, 1] or i - runs[number - 1, 0] == LANES:
            runs[number, 0], runs[number, 1], number = i, cells[i], number + 1
    return number


@cached(error_model="numpy")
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


@cached(error_model="numpy")
def _advance(
    work: np.ndarray,
    at: int,
    before: int,
    after: int,
    model: Pass,
    travelled: int,
    combine: bool,
    needed_next: tuple[np.ndarray, np.ndarray],
    place: tuple[int, int],
) -> None:
    """Take the state in the rows at ``before`` through the step whose rows are ``at``, into the rows at ``after``.

    The step's estimate is that state, which ``combine`` merges with the estimate it had.
    A forecast is kept as the fractions ``x / scale`` and ``p / scale``, which spares a division.
    Meanwhile the block at ``place`` in the arrays ``needed_next`` is fetched from memory.
    """
    season, sensors = model.season, model.sensors
    coarse_mean, coarse_variance, fine_variance = model.start[0], np.square(model.start[1]), np.square(model.start[2])
    b, a, season_sd = season[travelled, 0], season[travelled, 1], season[travelled, 2]
    c, d, sensor_sd = sensors[travelled, 0], sensors[travelled, 1], sensors[travelled, 2]
    season_variance = max(season_sd * season_sd, _VARIANCE_FLOOR)
    sensor_precision = _ONE / max(sensor_sd * sensor_sd, _VARIANCE_FLOOR)
    for i in range(0, _BLOCK, LANES):
        prefetch(needed_next[0], (place[0], place[1] + i))
        prefetch(needed_next[1], (place[0], place[1] + i))
        z, composite = load(work, at + _OBSERVED + i, LANES), load(work, at + _COMPOSITE + i, LANES)
        if travelled:
            p = a * a * load(work, before + _VARIANCE + i, LANES) + season_variance
            ratio = where(composite == composite, sensor_precision * p, 0)
            x = (
                b
                + a * load(work, before + _MEAN + i, LANES)
                + ratio * where(composite == composite, c + d * composite, 0)
            )
            scale = 1 + ratio
        else:
            x = where(z == z, z, where(composite == composite, composite, coarse_mean))
            p, scale = where(z == z, fine_variance, coarse_variance), 1 + 0 * x
        noise = _RELATIVE_VARIANCE * z * z
        noise = where(noise > _VARIANCE_FLOOR, noise, _VARIANCE_FLOOR)
        new_x, new_p = _merge(x, p, scale, where(z == z, z, 0), noise, where(z == z, p, 0))
        if after != at:
            store(work, after + _MEAN + i, new_x)
            store(work, after + _VARIANCE + i, new_p)
        if combine:
            # Merging this pass before its update counts z once, without subtracting 1/R from a sum in float32.
            mean, variance = load(work, at + _MEAN + i, LANES), load(work, at + _VARIANCE + i, LANES)
            new_x, new_p = _merge(x, p, scale, mean, variance, p)
        store(work, at + _MEAN + i, new_x)
        store(work, at + _VARIANCE + i, new_p)


@numba.njit(inline="always", error_model="numpy")
def _merge(x: Any, p: Any, scale: Any, other: Any, other_variance: Any, pull: Any) -> tuple[Any, Any]:
    """The inverse-variance mean of a forecast and an ``other`` estimate. ``pull`` is ``p``, or 0 to leave that out."""
    inverse = 1 / (scale * other_variance + pull)
    # As little as possible waits for the division.
    return (other_variance * x + pull * other) * inverse, other_variance * inverse * p


@cached(error_model="numpy")
def _interpolate(
    work: np.ndarray, position: float, values: np.ndarray, sd: np.ndarray, day: int, first: int, stop: int
) -> None:
    before, share = np.uint32(position) * _STEP, np.float32(position - int(position))
    for i in range(stop - first):
        j = before + i
        x, p = work[j + _MEAN], work[j + _VARIANCE]
        if share:
            x, p = x + share * (work[j + _STEP + _MEAN] - x), p + share * (work[j + _STEP + _VARIANCE] - p)
        values[day, np.uint64(first + i)], sd[day, np.uint64(first + i)] = x, np.sqrt(p)
