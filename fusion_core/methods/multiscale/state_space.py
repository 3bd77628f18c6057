"""A structural time-series model for series that are each observed on their own days.

value = regression on known curves + damped trend + noise

The curves are a constant, annual harmonics and, for a cell, the series of the whole area. Their coefficients have
normal priors and are integrated out by the augmented Kalman filter (Durbin and Koopman 2012, section 6.2.2).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from fusion_core.methods.multiscale.loops.kalman import filter_and_smooth

YEAR_DAYS = 365.25
# Enough for two crops a year, each with a steep rise and fall.
_HARMONICS = 6
# A longer part of the year with no observation could hide a whole swing of the quickest harmonic.
_UNSEEN_DAYS = YEAR_DAYS / _HARMONICS
# The prior variance of the constant: flat, since values are standardised.
_FLAT = 1e4
# The prior variance of a cell's gain on the area's series, about a mean of 1.
_GAIN_VARIANCE = 0.05
# The standard deviation of the log-normal prior on each parameter: a variance may well be off by a
# factor of four, and a time by a factor of two.
_LOG_SD = np.array([1.4, 1.4, 0.7, 0.7, 1.4, 1.4, 0.4])
# The step of the finite differences in their logarithms.
_NUDGE = 1e-4


class Dynamics(NamedTuple):
    """Variances are of standardised values. The defaults are the prior medians, for vegetation with one season."""

    smooth: float = 0.5
    """The stationary variance of the part of the trend that has a slope."""
    rough: float = 0.05
    """The same of the part that moves in jumps."""
    period_days: float = 300.0
    """The period at which the trend would swing if it were not damped."""
    damping: float = 0.8
    """Above 1 the trend creeps back to the regression, and below 1 it overshoots."""
    noise: float = 0.01
    """The variance of a good observation."""
    seasonal: float = 0.3
    """The prior variance of the first harmonic."""
    decay: float = 2.0
    """The variance of harmonic k falls as k to this power."""


class Observations(NamedTuple):
    """``(series, time)`` arrays."""

    values: np.ndarray
    """float64; NaN where missing."""
    days: np.ndarray
    """int64 rows of the table of curves, in any order."""
    variance: np.ndarray
    """Of the noise, as a multiple of a good observation's."""


class Posterior(NamedTuple):
    """``(series, day)``; NaN for a series without any value."""

    mean: np.ndarray
    variance: np.ndarray


def curves(days: np.ndarray, days_of_year: np.ndarray, area: np.ndarray | None = None) -> np.ndarray:
    """The ``(day, curve)`` regressors: a constant, the area's series or zeros, and annual harmonics.

    There are harmonics only if the increasing ``days_of_year`` that were seen are given. Across a season that no year
    has seen, such as a polar winter, each harmonic runs straight, since nothing there would hold its swings in check.
    """
    columns = [np.ones(len(days)), 0 * days if area is None else area]
    if not len(days_of_year):
        return np.column_stack(columns)
    seen = np.concatenate([days_of_year[-1:] - YEAR_DAYS, days_of_year, days_of_year[:1] + YEAR_DAYS])
    day = days % YEAR_DAYS
    following = np.searchsorted(seen, day, "right")
    before, after = seen[following - 1], seen[following]
    share = ((day - before) / (after - before))[:, None]
    straight = (1 - share) * _harmonics(before) + share * _harmonics(after)
    return np.column_stack([*columns, np.where((after - before > _UNSEEN_DAYS)[:, None], straight, _harmonics(day))])


def _harmonics(days: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi / YEAR_DAYS * np.outer(days, np.arange(1, _HARMONICS + 1))
    return np.column_stack([np.cos(angles), np.sin(angles)])


def smooth(seen: Observations, table: np.ndarray, dynamics: Dynamics, days: np.ndarray) -> tuple[Posterior, Posterior]:
    """The signal at each observation, and on the increasing ``days``, which are rows of the ``table`` of curves."""
    fitted, wanted = np.empty((2, *seen.values.shape)), np.empty((2, len(days), len(seen.values)), np.float32)
    filter_and_smooth(*seen, days, table, dynamics, _coefficient_precisions(table, dynamics), fitted, wanted)
    return Posterior(*fitted), Posterior(wanted[0].T, wanted[1].T)


def leave_one_out(seen: Observations, table: np.ndarray, dynamics: Dynamics) -> Posterior:
    """The signal at each observation, given only the others."""
    mean, variance = smooth(seen, table, dynamics, np.empty(0, np.int64))[0]
    known = ~np.isnan(seen.values)
    inflation = 1 / np.maximum(1 - known * variance / (dynamics.noise * seen.variance), 1e-9)
    return Posterior(np.where(known, seen.values - (seen.values - mean) * inflation, mean), variance * inflation)


def fit_dynamics(seen: Observations, table: np.ndarray, prior: Dynamics, weight: float = 1.0) -> Dynamics:
    """The most probable parameters, with the log-likelihood multiplied by ``weight``."""
    no_days, no_output = np.empty(0, np.int64), (np.empty((0, 0, 0)), np.empty((0, 0, 0), np.float32))
    free = len(prior) if table.shape[1] > 2 else Dynamics._fields.index("seasonal")
    size = weight * np.isfinite(seen.values).sum() + 1

    def dynamics_of(logs: np.ndarray) -> Dynamics:
        return Dynamics(*(prior[:free] * np.exp(logs)).tolist(), *prior[free:])

    def cost(logs: np.ndarray) -> float:
        dynamics = dynamics_of(logs)
        precisions = _coefficient_precisions(table, dynamics)
        deviance = filter_and_smooth(*seen, no_days, table, dynamics, precisions, *no_output)
        return (weight * deviance + np.square(logs / _LOG_SD[:free]).sum()) / size

    bounds = [(-2, 2) if name in ("period_days", "damping", "decay") else (-9, 5) for name in prior._fields[:free]]
    # L-BFGS-B would wake the BLAS threads, which then spin for longer than the whole fit takes.
    options = {"maxiter": 20, "ftol": 1e-3, "eps": _NUDGE}
    return dynamics_of(minimize(cost, np.zeros(free), method="SLSQP", bounds=bounds, options=options).x)


def _coefficient_precisions(table: np.ndarray, dynamics: Dynamics) -> np.ndarray:
    """The prior precision of the coefficient of each of the :func:`curves`."""
    harmonic = 1 + np.arange(table.shape[1] - 2) % _HARMONICS
    return np.concatenate([[1 / _FLAT, 1 / _GAIN_VARIANCE], harmonic**dynamics.decay / dynamics.seasonal])
