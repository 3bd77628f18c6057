"""Predict a pixel on one date from its own clear values on the others, as the run's other pixels behave.

The dates of a pixel are jointly normal. Each is regressed on a few before it, so the precision matrix is a band and
the cost is linear in the number of dates.
"""

from typing import NamedTuple

import numpy as np

from fusion_core.lanes import LANES, aligned_zeros, broadcast, load, store, where
from fusion_core.methods.multiscale.compiled import inner, kernel
from fusion_core.methods.multiscale.optimise import non_negative_least_squares

# Half as many lose up to 4 % in gaps.
ORDER = 12
# More rounds overfit the dates that are thinly seen.
_ROUNDS = 3
# The share of the stationary covariance in each round's estimate, which keeps a thinly seen date near it.
_SHRINKAGE = 0.08
# An observation is this many times as precise as the model's best guess of it. Being finite lets it be left out.
_SHARPNESS = np.float32(20)
# The prior sills of the variogram: a nugget, a random walk, and Matérn 3/2 over weeks and over months.
_SILLS = np.array([0.05, 0.2, 0.05, 0.05])
_WIDTH, _BLOCK = ORDER + 1, 512
# One long vector holds `ORDER` lags of `LANES` pixels, which fills most of the processor's registers.
_BAND = ORDER * LANES
_THIRD = ORDER // 3
_BAND_THIRD = _THIRD * LANES
# A row of factors is the band, the zeros that a third of it may run over into, and these two.
_SOLUTION, _PIVOT = ORDER + _THIRD, ORDER + _THIRD + 1
# A row of the inverse is the lags from -ORDER to ORDER, and the solution. The last few rows are kept, in a ring.
_ANSWER, _RING = 2 * ORDER + 1, 16


class Autoregression(NamedTuple):
    mean: np.ndarray
    """float32 ``(time,)``."""
    precision: np.ndarray
    """float32 ``(time, lag)``: the entry for a date and the one ``lag`` after it."""


def from_other_dates(
    residual: np.ndarray, model: Autoregression, dates: range | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of float32 ``(time, ...)`` ``residual`` on ``dates``, given the pixel's other ones."""
    dates = range(len(residual)) if dates is None else dates
    flat = residual.reshape(len(residual), -1)
    mean, variance = np.empty((2, len(dates), flat.shape[1]), np.float32)
    _condition(flat, *model, dates.start, mean, variance, np.empty((0, 0, 0), np.float32))
    return mean.reshape(-1, *residual.shape[1:]), variance.reshape(-1, *residual.shape[1:])


def fit_autoregression(residual: np.ndarray, days: np.ndarray, levels: np.ndarray, spread: float) -> Autoregression:
    """Expectation-maximisation on ``(time, pixel)`` values, starting from each image's ``levels``."""
    known = ~np.isnan(residual)
    mean = (np.nansum(residual - levels[:, None]) / max(known.sum(), 1) + levels).astype(np.float32)
    stationary = _stationary_covariance(residual - mean[:, None], days, spread)
    precision = _banded_precision(stationary)
    guess, variance = np.empty_like(residual), np.empty_like(residual)
    for _ in range(_ROUNDS):
        posterior = np.zeros((*precision.shape, LANES), np.float32)
        _condition(residual, mean, precision, 0, guess, variance, posterior)
        np.copyto(guess, residual, where=known)
        mean = guess.mean(axis=1)
        guess -= mean[:, None]
        covariance = (_lagged_products(guess, guess) + posterior.sum(axis=2)) / residual.shape[1]
        precision = _banded_precision((1 - _SHRINKAGE) * covariance + _SHRINKAGE * stationary)
    return Autoregression(mean, precision)


def _lagged_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """``(time, lag)`` sums over pixels of ``first`` on a date times ``second`` on the one ``lag`` later."""
    products = np.zeros((len(first), _WIDTH))
    for lag in range(min(_WIDTH, len(first))):
        products[: len(first) - lag, lag] = np.einsum("tn,tn->t", first[: len(first) - lag], second[lag:])
    return products


def _stationary_covariance(centred: np.ndarray, days: np.ndarray, spread: float) -> np.ndarray:
    """``(time, lag)``: each date's own variance, with a variogram that is fitted to the clear pairs."""
    known, values = (~np.isnan(centred)).astype(np.float32), np.nan_to_num(centred)
    shares, squares = known.mean(axis=1), np.square(values)
    usual = squares.sum() / max(known.sum(), 1) + (0.01 * spread) ** 2
    sd = np.sqrt((squares.mean(axis=1) + 0.1 * usual) / (shares + 0.1))
    later = np.minimum(np.arange(len(days))[:, None] + np.arange(_WIDTH), len(days) - 1)
    apart = days[later] - days[:, None]
    smooth = [(1 + apart / scale) * np.exp(-apart / scale) for scale in (15, 45)]
    variograms = 1 - np.array([apart == 0, np.exp(-apart / 80), *smooth])
    variograms[0] = np.arange(_WIDTH) > 0
    pairs = _lagged_products(known, known)
    use = (pairs > 30) & (np.arange(_WIDTH) > 0)
    n, first, second = pairs[use], _lagged_products(values, known)[use], _lagged_products(known, values)[use]
    sizes = (_lagged_products(squares, known)[use] - first**2 / n) * (
        _lagged_products(known, squares)[use] - second**2 / n
    )
    y = 1 - (_lagged_products(values, values)[use] - first * second / n) / np.sqrt(
        np.maximum(sizes, 0) + (1e-4 * spread**2 * n) ** 2
    )
    x, sills = variograms[:, use].T, _SILLS
    # Cressie's weighted least squares, made robust, with the prior sills as further rows.
    for _ in range(4):
        fitted = x @ sills + 0.002
        weights = np.sqrt(n / centred.shape[1] / np.nonzero(use)[1] / (fitted**2 + 2 * (y - fitted) ** 2))
        system = np.vstack([x * weights[:, None], np.diag(0.1 / _SILLS)])
        sills = non_negative_least_squares(system, np.append(y * weights, np.full(len(sills), 0.1)))
    sills[0] += 0.002
    return (max(sills.sum() + 0.05, 1) - np.tensordot(sills, variograms, 1)) * sd[:, None] * sd[later]


def _banded_precision(covariance: np.ndarray) -> np.ndarray:
    """The precision of the model in which each date is regressed on those just before it. Both are ``(time, lag)``."""
    count, place = len(covariance), np.arange(_WIDTH)
    padded = np.vstack([np.tile(place == 0, (ORDER, 1)), covariance])
    windows = padded[np.arange(count)[:, None, None] + np.minimum.outer(place, place), abs(place[:, None] - place)]
    last = np.linalg.solve(windows, np.eye(_WIDTH)[-1])
    band = np.zeros(padded.shape)
    for k in range(_WIDTH):
        band[k : k + count, : _WIDTH - k] += last[:, k, None] * last[:, k:] / last[:, -1:]
    return band[ORDER:].astype(np.float32)


@kernel
def _condition(
    residual: np.ndarray,
    prior_mean: np.ndarray,
    precision: np.ndarray,
    first_date: int,
    mean: np.ndarray,
    variance: np.ndarray,
    covariance_sum: np.ndarray,
) -> None:
    """Solve each pixel's banded system, for the dates of ``mean`` and ``variance``, which begin at ``first_date``.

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
            _eliminate(block, x, prior_mean, band, factors)
            lanes = min(LANES, pixels - first - x)
            _substitute(block, x, prior_mean, band, factors, inverse, first_date, covariance_sum, lanes)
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
def _eliminate(block: np.ndarray, x: int, prior_mean: np.ndarray, band: np.ndarray, factors: np.ndarray) -> None:
    """Factorise as ``Uᵀ D⁻¹ U``, with the forward half of the solution, for the vector of pixels at ``x``.

    Date ``t`` has row ``ORDER + t`` of ``factors``: the band of ``U``, zeros, the solution, and ``1 / D``.
    """
    for t in range(len(prior_mean)):
        row, value = ORDER + t, load(block, (0, t, x), LANES)
        weight = _SHARPNESS * band[t, 0]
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
    factors: np.ndarray,
    inverse: np.ndarray,
    first_date: int,
    covariance_sum: np.ndarray,
    lanes: int,
) -> None:
    """The backward half of the solution, and the band of the inverse by Takahashi's recursion.

    Each observation's own say is taken back out of its mean and variance, which replace it in ``block``.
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
        inflation = 1 / (1 - where(value == value, _SHARPNESS * band[t, 0] * spread, 0))
        store(block, (0, t, x), where(value == value, value - (value - guess) * inflation, guess))
        store(block, (1, t, x), spread * inflation)
        for lag in range(covariance_sum.shape[1]):
            for lane in range(lanes):
                covariance_sum[t, lag, lane] += inverse[np.uint64(_in_ring(t, ORDER + lag) + lane)]
