"""Solve the banded system of ``autoregression`` for many pixels at once, each with its own clear dates."""

import numpy as np

from fusion_core.lanes import LANES, aligned_zeros, broadcast, load, store, where
from fusion_core.methods.multiscale.loops.compiled import inner, kernel

ORDER = 12
"""The number of earlier dates that each date is regressed on. Nine lose up to 4 % in gaps."""
_WIDTH, _BLOCK = ORDER + 1, 512
# One long vector holds `ORDER` lags of `LANES` pixels, which fills most of the processor's registers.
_BAND = ORDER * LANES
_THIRD = ORDER // 3
_BAND_THIRD = _THIRD * LANES
# A row of factors is the band, the zeros that a third of it may run over into, and these two.
_SOLUTION, _PIVOT = ORDER + _THIRD, ORDER + _THIRD + 1
# A row of the inverse is the lags from -ORDER to ORDER, and the solution. The last few rows are kept, in a ring.
_ANSWER, _RING = 2 * ORDER + 1, 16


@kernel
def condition(
    residual: np.ndarray,
    prior_mean: np.ndarray,
    precision: np.ndarray,
    sharpness: np.float32,
    first_date: int,
    mean: np.ndarray,
    variance: np.ndarray,
    covariance_sum: np.ndarray,
) -> None:
    """Solve each pixel's banded system, for the dates of ``mean`` and ``variance``, which begin at ``first_date``.

    An observation's precision is ``sharpness`` times its date's diagonal entry of the banded ``precision``.
    The band of the posterior covariance is added to ``covariance_sum`` ``(time, lag, lane)``, unless that is empty.
    """
    count, pixels = residual.shape
    factors, inverse = aligned_zeros(_at(count + ORDER, 0)), aligned_zeros(_RING * (_ANSWER + 1) * LANES)
    band = np.zeros((count, _WIDTH), np.float32)
    for t in range(count):
        for lag in range(min(_WIDTH, count - t)):
            band[t, lag] = precision[t, lag]
    # Memory is read and written in long runs, since a vector from each of many images would wait for every one.
    block = np.zeros((2, count, _BLOCK + LANES), np.float32)
    for first in range(0, pixels, _BLOCK):
        start, size = np.uint64(first), np.uint64(min(_BLOCK, pixels - first))
        for t in range(count):
            for x in range(size):
                block[0, t, x] = residual[t, start + x]
        for x in range(0, np.int64(size), LANES):
            _eliminate(block, x, prior_mean, band, sharpness, factors)
            lanes = min(LANES, pixels - first - x)
            _substitute(block, x, prior_mean, band, sharpness, factors, inverse, first_date, covariance_sum, lanes)
        for t in range(len(mean)):
            for x in range(size):
                mean[t, start + x] = block[0, first_date + t, x]
            for x in range(size):
                variance[t, start + x] = block[1, first_date + t, x]


@inner
def _at(row: int, entry: int) -> int:
    """Where a vector lies among the factors. Constant strides cost no arithmetic."""
    return (row * (_PIVOT + 1) + entry) * LANES


@inner
def _in_ring(date: int, entry: int) -> int:
    return ((date & (_RING - 1)) * (_ANSWER + 1) + entry) * LANES


@inner
def _eliminate(
    block: np.ndarray, x: int, prior_mean: np.ndarray, band: np.ndarray, sharpness: np.float32, factors: np.ndarray
) -> None:
    """Factorise as ``Uᵀ D⁻¹ U``, with the forward half of the solution, for the vector of pixels at ``x``.

    Date ``t`` has row ``ORDER + t`` of ``factors``: the band of ``U``, zeros, the solution, and ``1 / D``.
    """
    for t in range(len(prior_mean)):
        row, value = ORDER + t, load(block, (0, t, x), LANES)
        weight = sharpness * band[t, 0]
        solution = where(value == value, weight * (value - prior_mean[t]), 0)
        near, middle = broadcast(band, (t, 0), _THIRD), broadcast(band, (t, _THIRD), _THIRD)
        far = broadcast(band, (t, 2 * _THIRD), _THIRD)
        for lag in range(ORDER, 0, -1):
            earlier = _at(row - lag, lag)
            factor = load(factors, earlier, LANES) * load(factors, _at(row - lag, _PIVOT), LANES)
            solution -= factor * load(factors, _at(row - lag, _SOLUTION), LANES)
            near -= factor * load(factors, earlier, _BAND_THIRD)
            if lag <= 2 * _THIRD:
                middle -= factor * load(factors, earlier + _BAND_THIRD, _BAND_THIRD)
            if lag <= _THIRD:
                far -= factor * load(factors, earlier + 2 * _BAND_THIRD, _BAND_THIRD)
        store(factors, _at(row, 0), near)
        store(factors, _at(row, _THIRD), middle)
        store(factors, _at(row, 2 * _THIRD), far)
        store(factors, _at(row, ORDER), broadcast(band, (t, ORDER), 1))
        store(factors, _at(row, _SOLUTION), solution)
        diagonal = load(factors, _at(row, 0), LANES)
        store(factors, _at(row, _PIVOT), 1 / where(value == value, diagonal + weight, diagonal))


@inner
def _substitute(
    block: np.ndarray,
    x: int,
    prior_mean: np.ndarray,
    band: np.ndarray,
    sharpness: np.float32,
    factors: np.ndarray,
    inverse: np.ndarray,
    first_date: int,
    covariance_sum: np.ndarray,
    lanes: int,
) -> None:
    """The backward half of the solution, and the band of the inverse by Takahashi's recursion.

    Each observation is then left out of its own date's mean and variance, and these replace it in ``block``.
    """
    # What other pixels left in the ring is multiplied by zeros, so it need only be finite.
    for t in range(_RING):
        store(inverse, _in_ring(t, _ANSWER), load(factors, 0, LANES))
    for t in range(len(prior_mean) - 1, first_date - 1, -1):
        row = ORDER + t
        entries = load(factors, _at(row, ORDER), LANES) * load(inverse, _in_ring(t + ORDER, 1), _BAND)
        for lag in range(ORDER - 1, 0, -1):
            entries += load(factors, _at(row, lag), LANES) * load(inverse, _in_ring(t + lag, _WIDTH - lag), _BAND)
        pivot = load(factors, _at(row, _PIVOT), LANES)
        store(inverse, _in_ring(t, _WIDTH), entries * (0 - pivot))
        solution, spread = load(factors, _at(row, _SOLUTION), LANES), 0 * pivot + 1
        for lag in range(ORDER, 0, -1):
            factor, entry = load(factors, _at(row, lag), LANES), load(inverse, _in_ring(t, ORDER + lag), LANES)
            store(inverse, _in_ring(t + lag, ORDER - lag), entry)
            spread -= factor * entry
            solution -= factor * load(inverse, _in_ring(t + lag, _ANSWER), LANES)
        solution, spread = solution * pivot, spread * pivot
        store(inverse, _in_ring(t, ORDER), spread)
        store(inverse, _in_ring(t, _ANSWER), solution)

        value, guess = load(block, (0, t, x), LANES), prior_mean[t] + solution
        inflation = 1 / (1 - where(value == value, sharpness * band[t, 0] * spread, 0))
        store(block, (0, t, x), where(value == value, value - (value - guess) * inflation, guess))
        store(block, (1, t, x), spread * inflation)
        for lag in range(covariance_sum.shape[1]):
            for lane in range(lanes):
                covariance_sum[t, lag, lane] += inverse[np.uint64(_in_ring(t, ORDER + lag) + lane)]
