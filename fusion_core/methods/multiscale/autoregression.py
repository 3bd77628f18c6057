"""Predict a pixel's residual r on one date from its own clear values on the other dates.

The residuals of one pixel on all dates are jointly normal, with a mean and a precision matrix that all pixels share.
Each date is regressed on the few before it, so that matrix is a band, and the cost is linear in the number of dates.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from fusion_core.lanes import LANES
from fusion_core.methods.multiscale.loops.banded import ORDER, condition

# More rounds overfit the dates that are thinly seen.
_ROUNDS = 3
# The share of the stationary covariance in each round's estimate, which keeps a thinly seen date near it.
_SHRINKAGE = 0.08
# An observation is this many times as precise as the model's best guess of it. Being finite lets it be left out.
_OBSERVATION_PRECISION = np.float32(20)
# The prior sills of the variogram: a nugget, a random walk, and Matérn 3/2 over weeks and over months.
_SILLS = np.array([0.05, 0.2, 0.05, 0.05])
_LEAST_NUGGET = 0.002
# The clear pixels that two dates must share for their correlation to count.
_FEWEST_PAIRS = 30
_WIDTH = ORDER + 1


class Autoregression(NamedTuple):
    mean: np.ndarray
    """float32 ``(time,)``: the mean residual of each image, which is its level."""
    precision: np.ndarray
    """float32 ``(time, lag)``: the entry of the precision matrix for a date and the one ``lag`` after it."""


def from_other_dates(
    residual: np.ndarray, model: Autoregression, dates: range | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of float32 ``(time, ...)`` ``residual`` on ``dates``, given the pixel's other ones."""
    dates = range(len(residual)) if dates is None else dates
    flat = residual.reshape(len(residual), -1)
    mean, variance = np.empty((2, len(dates), flat.shape[1]), np.float32)
    condition(flat, *model, _OBSERVATION_PRECISION, dates.start, mean, variance, np.empty((0, 0, 0), np.float32))
    return mean.reshape(-1, *residual.shape[1:]), variance.reshape(-1, *residual.shape[1:])


def fit_autoregression(residual: np.ndarray, days: np.ndarray, levels: np.ndarray, spread: float) -> Autoregression:
    """Fit ``(time, pixel)`` residuals by expectation-maximisation, starting from each image's ``levels``."""
    known = ~np.isnan(residual)
    mean = (np.nansum(residual - levels[:, None]) / max(known.sum(), 1) + levels).astype(np.float32)
    stationary = _stationary_covariance(residual - mean[:, None], days, spread)
    precision = _banded_precision(stationary)
    guess, variance = np.empty_like(residual), np.empty_like(residual)
    for _ in range(_ROUNDS):
        posterior = np.zeros((*precision.shape, LANES), np.float32)
        condition(residual, mean, precision, _OBSERVATION_PRECISION, 0, guess, variance, posterior)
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
    """A ``(time, lag)`` covariance in which each date has its own variance, and correlation depends on the days apart.

    ``centred`` is ``(time, pixel)``. The correlation comes from a variogram that is fitted to its clear pairs.
    """
    shares, squares = np.isfinite(centred).mean(axis=1), np.square(np.nan_to_num(centred))
    usual_variance = squares.mean() / max(shares.mean(), 1e-9) + (0.01 * spread) ** 2
    sd = np.sqrt((squares.mean(axis=1) + 0.1 * usual_variance) / (shares + 0.1))
    later = np.minimum(np.arange(len(days))[:, None] + np.arange(_WIDTH), len(days) - 1)
    apart = days[later] - days[:, None]
    materns = [(1 + apart / scale) * np.exp(-apart / scale) for scale in (15, 45)]
    variograms = 1 - np.array([apart == 0, np.exp(-apart / 80), *materns])
    variograms[0] = np.arange(_WIDTH) > 0
    sills = _fit_sills(variograms, centred, spread)
    return (max(sills.sum() + 0.05, 1) - np.tensordot(sills, variograms, 1)) * sd[:, None] * sd[later]


def _fit_sills(variograms: np.ndarray, centred: np.ndarray, spread: float) -> np.ndarray:
    """The weights of the ``(variogram, time, lag)`` models whose sum best matches one less the observed correlation.

    This is Cressie's weighted least squares, made robust, with the prior sills as further rows.
    """
    known, values = np.isfinite(centred).astype(np.float32), np.nan_to_num(centred)
    enough = (_lagged_products(known, known) > _FEWEST_PAIRS) & (np.arange(_WIDTH) > 0)

    def sums(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
        return _lagged_products(earlier, later)[enough]

    pairs, earlier_sum, later_sum = sums(known, known), sums(values, known), sums(known, values)
    variances = (sums(values**2, known) - earlier_sum**2 / pairs) * (sums(known, values**2) - later_sum**2 / pairs)
    covariance = sums(values, values) - earlier_sum * later_sum / pairs
    observed = 1 - covariance / np.sqrt(np.maximum(variances, 0) + (1e-4 * spread**2 * pairs) ** 2)
    design, lags, sills = variograms[:, enough].T, np.nonzero(enough)[1], _SILLS
    for _ in range(4):
        fitted = design @ sills + _LEAST_NUGGET
        weights = np.sqrt(pairs / centred.shape[1] / lags / (fitted**2 + 2 * (observed - fitted) ** 2))
        system = np.vstack([design * weights[:, None], np.diag(0.1 / _SILLS)])
        sills = nnls(system, np.append(observed * weights, np.full(len(sills), 0.1)))[0]
    sills[0] += _LEAST_NUGGET
    return sills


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
