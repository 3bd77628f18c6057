"""Predict a pixel on one date from its own clear values on the others, as the run's other pixels behave.

The dates of a pixel are jointly normal. Each is regressed on a few before it, so the precision matrix is a band and
the cost is linear in the number of dates.
"""

from typing import NamedTuple

import numba
import numpy as np
from scipy.optimize import nnls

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
_WIDTH, _BLOCK = ORDER + 1, 64
# A date's rows in the work array: the band, the solution, and the band of the inverse.
_SOLUTION, _INVERSE, _ROWS = _WIDTH, _WIDTH + 1, 2 * _WIDTH + 1
_ZERO, _ONE = np.float32(0), np.float32(1)
_kernel = numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract"})


class Autoregression(NamedTuple):
    mean: np.ndarray
    """float32 ``(time,)``."""
    precision: np.ndarray
    """float32 ``(time, lag)``: the entry for a date and the one ``lag`` after it."""


def from_other_dates(residual: np.ndarray, model: Autoregression) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of every entry of float32 ``(time, ...)`` ``residual``, given the pixel's other ones."""
    flat = residual.reshape(len(residual), -1)
    mean, variance = np.empty_like(flat), np.empty_like(flat)
    _condition(flat, *model, mean, variance, np.empty((0, 0, 0), np.float32))
    return mean.reshape(residual.shape), variance.reshape(residual.shape)


def fit_autoregression(residual: np.ndarray, days: np.ndarray, levels: np.ndarray, spread: float) -> Autoregression:
    """Expectation-maximisation on ``(time, pixel)`` values, starting from each image's ``levels``."""
    known = ~np.isnan(residual)
    mean = (np.nansum(residual - levels[:, None]) / max(known.sum(), 1) + levels).astype(np.float32)
    stationary = _stationary_covariance(residual - mean[:, None], days, spread)
    precision = _banded_precision(stationary)
    guess, variance = np.empty_like(residual), np.empty_like(residual)
    for _ in range(_ROUNDS):
        posterior = np.zeros((*precision.shape, _BLOCK), np.float32)
        _condition(residual, mean, precision, guess, variance, posterior)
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
        sills = nnls(system, np.append(y * weights, np.full(len(sills), 0.1)), maxiter=200)[0]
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


@_kernel
def _condition(
    residual: np.ndarray,
    prior_mean: np.ndarray,
    precision: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
    covariance_sum: np.ndarray,
) -> None:
    """Solve each pixel's banded system, and take each observation's own say back out of its answer.

    The band of the posterior covariance is added to ``covariance_sum``, unless that is empty.
    """
    count, pixels = residual.shape
    work = np.zeros((count + _WIDTH) * _ROWS * _BLOCK, np.float32)
    for first in range(0, pixels, _BLOCK):
        start, size = np.uint64(first), np.uint64(min(_BLOCK, pixels - first))
        for t in range(count):
            weight, centre = _SHARPNESS * precision[t, 0], prior_mean[t]
            for lag in range(_WIDTH):
                entry = precision[t, lag] if t + lag < count else _ZERO
                for x in range(_BLOCK):
                    work[_at(t, lag, x)] = entry
            for x in range(size):
                value = residual[t, start + x]
                work[_at(t, 0, x)] += weight if value == value else _ZERO
                work[_at(t, _SOLUTION, x)] = weight * (value - centre) if value == value else _ZERO
        for t in range(count):
            _eliminate(work, t)
        for t in range(count - 1, -1, -1):
            _substitute(work, t)
            weight, centre = _SHARPNESS * precision[t, 0], prior_mean[t]
            for x in range(size):
                value, guess = residual[t, start + x], centre + work[_at(t, _SOLUTION, x)]
                spread = work[_at(t, _INVERSE, x)]
                inflation = _ONE / (_ONE - (weight if value == value else _ZERO) * spread)
                mean[t, start + x] = value - (value - guess) * inflation if value == value else guess
                variance[t, start + x] = spread * inflation
            for lag in range(covariance_sum.shape[1]):
                for x in range(size):
                    covariance_sum[t, lag, x] += work[_at(t, _INVERSE + lag, x)]


@_kernel
def _at(t: int, row: int, x: int) -> np.uint64:
    """A place in the work array. Constant strides let the compiler unroll over lags and vectorise over pixels."""
    return np.uint64((t * _ROWS + row) * _BLOCK + np.int64(x))


@_kernel
def _eliminate(work: np.ndarray, t: int) -> None:
    """One step of ``L D Lᵀ`` in place, which leaves ``1 / D`` at lag 0, and of the forward half of the solution."""
    for x in range(_BLOCK):
        work[_at(t, 0, x)] = _ONE / work[_at(t, 0, x)]
    for lag in range(1, _WIDTH):
        for x in range(_BLOCK):
            factor = work[_at(t, lag, x)] * work[_at(t, 0, x)]
            work[_at(t + lag, _SOLUTION, x)] -= factor * work[_at(t, _SOLUTION, x)]
            work[_at(t, _INVERSE + lag, x)] = factor
        for further in range(lag, _WIDTH):
            for x in range(_BLOCK):
                work[_at(t + lag, further - lag, x)] -= work[_at(t, _INVERSE + lag, x)] * work[_at(t, further, x)]
    for lag in range(1, _WIDTH):
        for x in range(_BLOCK):
            work[_at(t, lag, x)] = work[_at(t, _INVERSE + lag, x)]


@_kernel
def _substitute(work: np.ndarray, t: int) -> None:
    """One step of the backward half of the solution, and of the band of the inverse by Takahashi's recursion."""
    for lag in range(1, _WIDTH):
        for x in range(_BLOCK):
            entry = _ZERO
            for other in range(1, _WIDTH):
                entry -= work[_at(t, other, x)] * work[_at(t + min(lag, other), _INVERSE + abs(lag - other), x)]
            work[_at(t, _INVERSE + lag, x)] = entry
    for x in range(_BLOCK):
        diagonal = work[_at(t, 0, x)]
        solution = work[_at(t, _SOLUTION, x)] * diagonal
        for lag in range(1, _WIDTH):
            diagonal -= work[_at(t, lag, x)] * work[_at(t, _INVERSE + lag, x)]
            solution -= work[_at(t, lag, x)] * work[_at(t + lag, _SOLUTION, x)]
        work[_at(t, _INVERSE, x)], work[_at(t, _SOLUTION, x)] = diagonal, solution
