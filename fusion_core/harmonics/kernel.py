"""The extended Kalman filter for ``mean + amplitude * cos(angle + phase)``, run over blocks of pixels.

A block's numbers are rows of one flat array at fixed offsets. The compiler can then see that they do not overlap,
which it must before it turns a loop over so many rows into vector instructions.
"""

from typing import Any, NamedTuple

import numba
import numpy as np

from fusion_core.lanes import (
    LANES,
    aligned_zeros,
    any_lane,
    broadcast,
    cached,
    floor,
    load,
    prefetch,
    split,
    store,
    where,
)

FEWEST_VALUES = 6
"""A pixel with fewer has no result."""

_WIDE = 4 * LANES
_BLOCK = 2080  # With a power of two, all the rows would compete for the same lines of the cache.
# The state, the upper triangle of its covariance, and the step's sine and cosine.
_MEAN, _AMPLITUDE, _PHASE, _MM, _MA, _MP, _AA, _AP, _PP, _SIN, _COS = range(0, 11 * _BLOCK, _BLOCK)
# The normal equations of a fit to 1, cos and sin, where Y stands for the values.
_N, _C, _S, _CC, _CS, _Y, _YC, _YS, _END = range(11 * _BLOCK, 20 * _BLOCK, _BLOCK)
# So many dates are added to them at once.
_DATES_AT_ONCE = 8

_ZERO, _HALF, _ONE, _INFINITY = np.float32(0), np.float32(0.5), np.float32(1), np.float32(np.inf)
_PI, _TURN = np.float32(np.pi), np.float32(2 * np.pi)
_PER_TURN = np.float32(0.5 / np.pi)
# Polynomials in the square of an angle in turns, fitted at Chebyshev's nodes: the sine over the angle, and the cosine.
_NODES = np.cos(np.pi * (np.arange(32) + 0.5) / 64) / 2
_SINE_SERIES, _COSINE_SERIES = (
    tuple(np.polyfit(_NODES**2, curve, 5)[::-1].astype(np.float32))
    for curve in (np.sin(2 * np.pi * _NODES) / _NODES, np.cos(2 * np.pi * _NODES))
)
# The same for twice the arctangent of up to 1, over its argument.
_ARCTANGENT_SERIES = tuple(np.polyfit(4 * _NODES**2, np.arctan(2 * _NODES) / _NODES, 7)[::-1].astype(np.float32))
# Beside this, a float32 keeps only its nearest whole number.
_ROUNDS = np.float32(1.5 * 2**23)
_FUSED = {"contract"}


class Prior(NamedTuple):
    """What a pixel's start leans on, as far as its own values are missing: the terms of 1, cos and sin."""

    mean: np.float32
    cosine: np.float32
    sine: np.float32
    weight: np.float32
    """The variance of a measurement over that of each term."""


@cached(error_model="numpy")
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
    from a fit to its first ``starting_dates``. All is float32, and there are at least ``LANES`` pixels.
    """
    block, curves = aligned_zeros(_END), np.empty((starting_dates, 5), np.float32)
    for time in range(starting_dates):
        sine, cosine = _sine_and_cosine(angles[time] * _PER_TURN)
        expected = prior.mean + prior.cosine * cosine + prior.sine * sine
        curves[time] = cosine, sine, cosine * cosine, cosine * sine, expected
    pixels, whole = values.shape[1], values.shape[1] // LANES * LANES
    for start in range(0, whole if whole == pixels else whole + _BLOCK, _BLOCK):
        # Pixels that do not fill a vector make a last block, with those before them.
        first, count = (start, min(_BLOCK, whole - start)) if start < whole else (pixels - LANES, LANES)
        block[:] = _ZERO
        for time in range(0, starting_dates, _DATES_AT_ONCE):
            _accumulate(block, values, first, count, curves, time, min(time + _DATES_AT_ONCE, starting_dates))
        _start(block, prior, measurement)
        for time in range(len(values)):
            _step(block, values, time, first, count, angles[time] * _PER_TURN, drift, measurement, streams)
        for i in range(count):
            seen, time = block[_N + i], starting_dates
            while seen < FEWEST_VALUES and time < len(values):
                seen, time = seen + np.isfinite(values[time, first + i]), time + 1
            if seen < FEWEST_VALUES:
                streams[:, :, first + i] = np.nan


@cached(error_model="numpy", fastmath=_FUSED)
def _accumulate(
    block: np.ndarray, values: np.ndarray, first: int, count: int, curves: np.ndarray, start: int, stop: int
) -> None:
    """Add some dates to the normal equations. ``curves`` holds their cos, sin, cos², cos sin and expected value."""
    for i in range(0, count, LANES):
        n, c, s = load(block, _N + i, LANES), load(block, _C + i, LANES), load(block, _S + i, LANES)
        cc, cs = load(block, _CC + i, LANES), load(block, _CS + i, LANES)
        y, yc, ys = load(block, _Y + i, LANES), load(block, _YC + i, LANES), load(block, _YS + i, LANES)
        for time in range(start, stop):
            value = load(values, (time, first + i), LANES)
            cosine, sine, square, product, expected = split(broadcast(curves, (time, 0), 5))
            known = abs(value) < _INFINITY
            seen, left = where(known, _ONE, _ZERO), where(known, value - expected, 0)
            n, c, s = n + seen, c + seen * cosine, s + seen * sine
            cc, cs = cc + seen * square, cs + seen * product
            y, yc, ys = y + left, yc + left * cosine, ys + left * sine
        for row, total in enumerate((n, c, s, cc, cs, y, yc, ys)):
            store(block, _N + row * _BLOCK + i, total)


@cached(error_model="numpy", fastmath=_FUSED)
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


@cached(error_model="numpy")
def _step(
    block: np.ndarray,
    values: np.ndarray,
    time: int,
    first: int,
    count: int,
    turns: np.float32,
    drift: np.ndarray,
    measurement: np.float32,
    streams: np.ndarray,
) -> None:
    """Take in one date, ``turns`` into the year. Reading and writing amid the arithmetic hides the wait for memory."""
    mean_drift, amplitude_drift, phase_drift = drift[time, 0], drift[time, 1], drift[time, 2]
    # In one loop the processor would mostly wait for the long chain of operations.
    for i in range(0, count, _WIDE):
        sine, cosine = _sine_and_cosine(turns + _PER_TURN * load(block, _PHASE + i, _WIDE))
        store(block, _SIN + i, sine)
        store(block, _COS + i, cosine)
    for i in range(0, count, LANES):
        mm, aa = load(block, _MM + i, LANES) + mean_drift, load(block, _AA + i, LANES) + amplitude_drift
        pp, value = load(block, _PP + i, LANES) + phase_drift, load(values, (time, first + i), LANES)
        seen = abs(value) < _INFINITY
        # Each date's rows lie far from the last one's, which the processor cannot foresee.
        for k in range(3):
            prefetch(streams, (k, time + 1, first + i))
        prefetch(values, (time, first + _BLOCK + i))
        if time and not any_lane(seen):
            # Clouds hide whole vectors, whose estimates stay as they are.
            store(block, _MM + i, mm)
            store(block, _AA + i, aa)
            store(block, _PP + i, pp)
            for k in range(3):
                store(streams, (k, time, first + i), load(streams, (k, time - 1, first + i), LANES))
            continue
        mean, amplitude = load(block, _MEAN + i, LANES), load(block, _AMPLITUDE + i, LANES)
        ma, mp, ap = load(block, _MA + i, LANES), load(block, _MP + i, LANES), load(block, _AP + i, LANES)

        # The measurement's gradient is (1, cosine, -fall), and (m, a, p) is the covariance times that.
        cosine, fall = load(block, _COS + i, LANES), amplitude * load(block, _SIN + i, LANES)
        m, a, p = mm + ma * cosine - mp * fall, ma + aa * cosine - ap * fall, mp + ap * cosine - pp * fall
        variance = measurement + m + a * cosine - p * fall
        weight = where(seen, _ONE, _ZERO) / where(variance > measurement, variance, measurement)
        surprise = where(seen, value - mean - amplitude * cosine, 0)
        mean_gain, amplitude_gain, phase_gain = m * weight, a * weight, p * weight

        mean, amplitude = mean + mean_gain * surprise, amplitude + amplitude_gain * surprise
        phase = load(block, _PHASE + i, LANES) + phase_gain * surprise
        of_mean = mm - mean_gain * m, ma - mean_gain * a, mp - mean_gain * p
        of_rest = aa - amplitude_gain * a, ap - amplitude_gain * p, pp - phase_gain * p
        for row, entry in enumerate((mean, amplitude, phase, *of_mean, *of_rest)):
            store(block, _MEAN + row * _BLOCK + i, entry)

        # A negative amplitude is the same curve as a positive one half a turn later.
        phase = phase * _PER_TURN + where(amplitude < 0, _HALF, _ZERO)
        store(streams, (0, time, first + i), mean)
        store(streams, (1, time, first + i), abs(amplitude))
        store(streams, (2, time, first + i), _TURN * (phase - floor(phase)))


@numba.njit(inline="always", error_model="numpy")
def _polar(x: np.float32, y: np.float32) -> tuple[np.float32, np.float32]:
    """The length and the angle. The library's functions would stop vectorising."""
    length = np.sqrt(x * x + y * y)
    # This is the tangent of half the angle to the x axis, so at most 1.
    tangent = y / (length + abs(x)) if length > 0 else _ZERO
    c, square = _ARCTANGENT_SERIES, tangent * tangent
    angle = tangent * (c[0] + square * (c[1] + square * _polynomial(c[2:], square)))
    return length, angle if x >= 0 else _PI - angle


@numba.njit(inline="always", error_model="numpy")
def _sine_and_cosine(turns: Any) -> tuple[Any, Any]:
    """Good to 2e-6, for a number or a vector."""
    turns = turns - (turns + _ROUNDS - _ROUNDS)
    return turns * _polynomial(_SINE_SERIES, turns * turns), _polynomial(_COSINE_SERIES, turns * turns)


@numba.njit(inline="always", error_model="numpy")
def _polynomial(c: tuple[np.float32, ...], x: Any) -> Any:
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * c[5]))))
