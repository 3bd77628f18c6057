"""The extended Kalman filter for ``mean + amplitude * cos(angle + phase)``, run over blocks of pixels.

A block's numbers are rows of one flat array at fixed offsets. The compiler can then see that they do not overlap,
which it must before it turns a loop over so many rows into vector instructions.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from fusion_core.lanes import LANES, aligned_zeros, load, store, where

FEWEST_VALUES = 6
"""A pixel with fewer has no result."""

_BLOCK = 528  # With a power of two, all the rows would compete for the same lines of the cache.
# The state, the upper triangle of its covariance, the step's sine and cosine, and a count of the values so far.
_MEAN, _AMPLITUDE, _PHASE, _MM, _MA, _MP, _AA, _AP, _PP, _SIN, _COS, _COUNT = range(0, 12 * _BLOCK, _BLOCK)
# The normal equations of a fit to 1, cos and sin, where Y stands for the values.
_N, _C, _S, _CC, _CS, _Y, _YC, _YS, _END = range(12 * _BLOCK, 21 * _BLOCK, _BLOCK)
# The block ends with the values of this many dates, which are added to them at once.
_DATES_AT_ONCE = 8

_ZERO, _HALF, _ONE, _INFINITY = np.float32(0), np.float32(0.5), np.float32(1), np.float32(np.inf)
_PI, _TURN = np.float32(np.pi), np.float32(2 * np.pi)
_PER_PI, _PER_TURN = np.float32(1 / np.pi), np.float32(0.5 / np.pi)
_SINE_SERIES = tuple(np.float32((-1) ** k / math.factorial(2 * k + 1)) for k in range(6))
_COSINE_SERIES = tuple(np.float32((-1) ** k / math.factorial(2 * k)) for k in range(6))
_FUSED = {"contract"}


class Prior(NamedTuple):
    """What a pixel's start leans on, as far as its own values are missing: the terms of 1, cos and sin."""

    mean: np.float32
    cosine: np.float32
    sine: np.float32
    weight: np.float32
    """The variance of a measurement over that of each term."""


@numba.njit(nogil=True, cache=True, error_model="numpy")
def run_filter(
    values: np.ndarray,
    angles: np.ndarray,
    drift: np.ndarray,
    measurement: np.float32,
    prior: Prior,
    starting_dates: int,
    streams: np.ndarray,
) -> None:
    """Fill ``streams`` ``(3, time, pixel)`` with the mean, amplitude (not negative) and phase (0 to 2π) of each date.

    ``values`` ``(time, pixel)`` is missing where not finite, and ``angles`` is the time of year in radians. ``drift``
    ``(time, 3)`` holds the variances added before each date, and ``measurement`` is a variance too. Each pixel starts
    from a fit to its first ``starting_dates``. All is float32.
    """
    block, curves = aligned_zeros(_END + _DATES_AT_ONCE * _BLOCK), np.empty((starting_dates, 3), np.float32)
    for time in range(starting_dates):
        sine, cosine = _sine_and_cosine(angles[time])
        curves[time, 0], curves[time, 1] = cosine, sine
        curves[time, 2] = prior.mean + prior.cosine * cosine + prior.sine * sine
    for start in range(0, values.shape[1], _BLOCK):
        stop = min(start + _BLOCK, values.shape[1])
        block[:_END] = _ZERO
        for time in range(0, starting_dates, _DATES_AT_ONCE):
            _accumulate(block, values, start, stop, curves, time, min(time + _DATES_AT_ONCE, starting_dates))
        _start(block, prior, measurement)
        for time in range(len(values)):
            estimates = streams[0, time, start:stop], streams[1, time, start:stop], streams[2, time, start:stop]
            _step(block, values[time, start:stop], angles[time], drift[time], measurement, estimates)
        for i in range(stop - start):
            if block[_COUNT + i] < FEWEST_VALUES:
                streams[:, :, start + i] = np.nan


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=_FUSED)
def _accumulate(
    block: np.ndarray, values: np.ndarray, start: int, stop: int, curves: np.ndarray, first: int, last: int
) -> None:
    """Add some dates to the normal equations. ``curves`` holds each date's cosine, sine and expected value."""
    for time in range(first, last):
        for i in range(stop - start):
            block[np.uint64(_END + (time - first) * _BLOCK + i)] = values[time, np.uint64(start + i)]
    for i in range(0, _BLOCK, LANES):
        n, c, s = load(block, _N + i, LANES), load(block, _C + i, LANES), load(block, _S + i, LANES)
        cc, cs = load(block, _CC + i, LANES), load(block, _CS + i, LANES)
        y, yc, ys = load(block, _Y + i, LANES), load(block, _YC + i, LANES), load(block, _YS + i, LANES)
        for time in range(first, last):
            value = load(block, _END + (time - first) * _BLOCK + i, LANES)
            cosine, sine, known = curves[time, 0], curves[time, 1], abs(value) < _INFINITY
            seen, left = where(known, _ONE, _ZERO), where(known, value - curves[time, 2], 0)
            n, c, s = n + seen, c + seen * cosine, s + seen * sine
            cc, cs = cc + seen * (cosine * cosine), cs + seen * (cosine * sine)
            y, yc, ys = y + left, yc + left * cosine, ys + left * sine
        for row, total in enumerate((n, c, s, cc, cs, y, yc, ys)):
            store(block, _N + row * _BLOCK + i, total)


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=_FUSED)
def _start(block: np.ndarray, prior: Prior, measurement: np.float32) -> None:
    """Solve the normal equations by eliminating the mean, and take the answer and its variances for the state."""
    for i in range(_BLOCK):
        n, y = block[_N + i] + prior.weight, block[_Y + i]
        c, s = block[_C + i] / n, block[_S + i] / n
        cc, cs = block[_CC + i] + prior.weight - n * c * c, block[_CS + i] - n * c * s
        ss, yc, ys = n - block[_CC + i] - n * s * s, block[_YC + i] - y * c, block[_YS + i] - y * s
        inverse = _ONE / max(cc * ss - cs * cs, prior.weight * prior.weight)
        a, b = (ss * yc - cs * ys) * inverse, (cc * ys - cs * yc) * inverse
        block[_MEAN + i] = prior.mean + y / n - a * c - b * s
        block[_MM + i] = measurement * (_ONE / n + max(c * c * ss - (c + c) * s * cs + s * s * cc, _ZERO) * inverse)

        a, b, variance = a + prior.cosine, b + prior.sine, measurement * _HALF * (cc + ss) * inverse
        block[_AMPLITUDE + i], block[_PHASE + i] = _polar(a, -b)
        # The linearisation does not hold for a phase that is less sure than a radian.
        block[_AA + i], block[_PP + i] = variance, variance / max(a * a + b * b, variance)


@numba.njit(nogil=True, cache=True, error_model="numpy", fastmath=_FUSED)
def _step(
    block: np.ndarray,
    values: np.ndarray,
    angle: np.float32,
    drift: np.ndarray,
    measurement: np.float32,
    estimates: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Reading and writing the long arrays amid the arithmetic hides the wait for memory."""
    mean_drift, amplitude_drift, phase_drift = drift[0], drift[1], drift[2]
    means, amplitudes, phases = estimates
    # In one loop the processor would mostly wait for the long chain of operations.
    for i in range(len(values)):
        block[_SIN + i], block[_COS + i] = _sine_and_cosine(angle + block[_PHASE + i])
    for i in range(len(values)):
        mean, amplitude, phase, value = block[_MEAN + i], block[_AMPLITUDE + i], block[_PHASE + i], values[i]
        mm, aa, pp = block[_MM + i] + mean_drift, block[_AA + i] + amplitude_drift, block[_PP + i] + phase_drift
        ma, mp, ap = block[_MA + i], block[_MP + i], block[_AP + i]

        # The measurement's gradient is (1, cosine, slope), and (m, a, p) is the covariance times that.
        cosine, slope = block[_COS + i], -amplitude * block[_SIN + i]
        m, a, p = mm + ma * cosine + mp * slope, ma + aa * cosine + ap * slope, mp + ap * cosine + pp * slope
        seen = _ONE if abs(value) < _INFINITY else _ZERO
        weight = seen / (max(m + a * cosine + p * slope, _ZERO) + measurement)
        surprise = value - mean - amplitude * cosine if seen else _ZERO
        mean_gain, amplitude_gain, phase_gain = m * weight, a * weight, p * weight

        mean += mean_gain * surprise
        amplitude += amplitude_gain * surprise
        phase += phase_gain * surprise
        block[_MEAN + i], block[_AMPLITUDE + i], block[_PHASE + i] = mean, amplitude, phase
        block[_MM + i], block[_MA + i], block[_MP + i] = mm - mean_gain * m, ma - mean_gain * a, mp - mean_gain * p
        block[_AA + i], block[_AP + i] = aa - amplitude_gain * a, ap - amplitude_gain * p
        block[_PP + i] = pp - phase_gain * p
        block[_COUNT + i] += seen

        # A negative amplitude is the same curve as a positive one half a turn later.
        phase += _PI if amplitude < 0 else _ZERO
        means[i], amplitudes[i] = mean, abs(amplitude)
        phases[i] = max(phase - _TURN * np.floor(phase * _PER_TURN), _ZERO)


@numba.njit(inline="always", error_model="numpy")
def _polar(x: np.float32, y: np.float32) -> tuple[np.float32, np.float32]:
    """The length and the angle. Adding the sine of its error to a guess cubes that error."""
    length = np.sqrt(x * x + y * y)
    x, y = (x / length, y / length) if length > 0 else (_ONE, _ZERO)
    angle = y if x >= 0 else _PI - y
    for _ in range(3):
        sine, cosine = _sine_and_cosine(angle)
        angle += y * cosine - x * sine
    return length, angle


@numba.njit(inline="always", error_model="numpy")
def _sine_and_cosine(angle: np.float32) -> tuple[np.float32, np.float32]:
    """Taylor series about the nearest multiple of π, good to 1e-6. The library's functions would stop vectorising."""
    half_turns = np.rint(angle * _PER_PI)
    x = angle - half_turns * _PI
    sign = _ONE if np.floor(half_turns * _HALF) == half_turns * _HALF else -_ONE
    return sign * x * _polynomial(_SINE_SERIES, x * x), sign * _polynomial(_COSINE_SERIES, x * x)


@numba.njit(inline="always", error_model="numpy")
def _polynomial(c: tuple[np.float32, ...], x: np.float32) -> np.float32:
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))))
