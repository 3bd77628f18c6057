"""A structural time-series model for series that are each observed on their own days.

value = regression on known curves + damped trend + noise

The curves are a constant, annual harmonics and, for a cell, the series of the whole area. Their coefficients have
normal priors and are integrated out by the augmented Kalman filter (Durbin and Koopman 2012, section 6.2.2).
"""

from typing import NamedTuple

import numba
import numpy as np
from scipy.optimize import minimize

YEAR_DAYS = 365.25
# Enough for two crops a year, each with a steep rise and fall.
_HARMONICS = 6
# The prior variance of the constant: flat, since values are standardised.
_FLAT = 1e4
# The prior variance of a cell's gain on the area's series, about a mean of 1.
_GAIN_VARIANCE = 0.05
# The standard deviation of the log-normal prior on each parameter: a variance may well be off by a
# factor of four, and a time by a factor of two.
_LOG_SD = np.array([1.4, 1.4, 0.7, 0.7, 1.4, 1.4, 0.4])
_kernel = numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract", "reassoc"})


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


def curves(days: np.ndarray, seasonal: bool, area: np.ndarray | None = None) -> np.ndarray:
    """The ``(day, curve)`` regressors: a constant, the area's series or zeros, and harmonics if ``seasonal``."""
    angles = 2 * np.pi / YEAR_DAYS * np.outer(days, np.arange(1, _HARMONICS * seasonal + 1))
    return np.column_stack([np.ones(len(days)), 0 * days if area is None else area, np.cos(angles), np.sin(angles)])


def smooth(seen: Observations, table: np.ndarray, dynamics: Dynamics, days: np.ndarray) -> tuple[Posterior, Posterior]:
    """The signal at each observation, and on the increasing ``days``, which are rows of the ``table`` of curves."""
    count = seen.values.shape[1]
    mean, variance = np.full((2, len(seen.values), count + len(days)), np.nan)
    _run(*seen, days, table, dynamics, mean, variance)
    return Posterior(mean[:, :count], variance[:, :count]), Posterior(mean[:, count:], variance[:, count:])


def leave_one_out(seen: Observations, table: np.ndarray, dynamics: Dynamics) -> Posterior:
    """The signal at each observation, given only the others."""
    mean, variance = smooth(seen, table, dynamics, np.empty(0, np.int64))[0]
    known = ~np.isnan(seen.values)
    inflation = 1 / np.maximum(1 - known * variance / (dynamics.noise * seen.variance), 1e-9)
    return Posterior(np.where(known, seen.values - (seen.values - mean) * inflation, mean), variance * inflation)


def fit_dynamics(seen: Observations, table: np.ndarray, prior: Dynamics, weight: float = 1.0) -> Dynamics:
    """The most probable parameters, with the log-likelihood multiplied by ``weight``."""
    no_days, no_output = np.empty(0, np.int64), np.empty((0, 0))
    free = len(prior) if table.shape[1] > 2 else Dynamics._fields.index("seasonal")
    size = weight * np.isfinite(seen.values).sum() + 1

    def dynamics(logs: np.ndarray) -> Dynamics:
        return Dynamics(*(prior[:free] * np.exp(logs)).tolist(), *prior[free:])

    def cost(logs: np.ndarray) -> float:
        deviance = _run(*seen, no_days, table, dynamics(logs), no_output, no_output)
        return (weight * deviance + np.square(logs / _LOG_SD[:free]).sum()) / size

    bounds = [(-2, 2) if name in ("period_days", "damping", "decay") else (-9, 5) for name in prior._fields[:free]]
    options = {"maxiter": 20, "ftol": 1e-3, "eps": 1e-4}
    return dynamics(minimize(cost, np.zeros(free), method="L-BFGS-B", bounds=bounds, options=options).x)


@_kernel
def _transitions(dynamics: Dynamics, longest: int) -> np.ndarray:
    """A row for each gap in days: the transition [[a, b], [c, d]], then the covariance of the state's noise.

    The state is the level and slope of a damped oscillator. The last row is an endless gap, whose noise is the
    stationary covariance.
    """
    rate, damping = 2 * np.pi / dynamics.period_days, dynamics.damping
    rough = dynamics.rough / (1 + 4 * damping**2)
    p00, p01, p11 = dynamics.smooth + dynamics.rough, -2 * damping * rate * rough, rate**2 * (dynamics.smooth + rough)
    root, fade = rate * np.sqrt(damping**2 - 1 + 1e-12j), np.exp(-damping * rate)
    even, odd = fade * np.cosh(root).real, fade * (np.sinh(root) / root).real
    e, f, g, h = even + damping * rate * odd, odd, -(rate**2) * odd, even - damping * rate * odd
    rows = np.empty((longest + 2, 7))
    a, b, c, d = 1.0, 0.0, 0.0, 1.0
    for gap in range(longest + 2):
        if gap > longest or abs(a) + abs(d) < 1e-12:
            a = b = c = d = 0.0
        q00, q01, q11 = _transformed(a, b, c, d, p00, p01, p11)
        rows[gap] = a, b, c, d, p00 - q00, p01 - q01, p11 - q11
        a, b, c, d = a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h
    return rows


@_kernel
def _transformed(a: float, b: float, c: float, d: float, p00: float, p01: float, p11: float) -> tuple[float, ...]:
    """``T P Tᵀ`` for ``T = [[a, b], [c, d]]`` and a symmetric ``P``."""
    first, second = a * p00 + b * p01, a * p01 + b * p11
    return a * first + b * second, c * first + d * second, c * (c * p00 + 2 * d * p01) + d * d * p11


@_kernel
def _run(
    values: np.ndarray,
    seen_on: np.ndarray,
    noise: np.ndarray,
    days: np.ndarray,
    table: np.ndarray,
    dynamics: Dynamics,
    mean: np.ndarray,
    variance: np.ndarray,
) -> float:
    """Return -2 log-likelihood, and fill ``mean`` and ``variance`` unless they are empty.

    The values and each curve go through the same filter, as the columns of ``innovations``; the values are last.
    """
    count, width = values.shape[1], table.shape[1]
    transitions = _transitions(dynamics, len(table))
    ridge = np.empty(width)
    ridge[0], ridge[1] = 1 / _FLAT, 1 / _GAIN_VARIANCE
    for j in range(width - 2):
        ridge[2 + j] = (1 + j % _HARMONICS) ** dynamics.decay / dynamics.seasonal
    total = count + len(days)
    entries, when = np.empty(total, np.int64), np.empty(total, np.int64)
    innovations, steps = np.empty((total, width + 1)), np.empty((total, 7))
    state, normal = np.empty((3, width + 1)), np.empty((width + 1, width + 1))
    deviance = 0.0
    for series in range(len(values)):
        own = values[series]
        if not _merge(own, seen_on[series], days, entries, when):
            continue
        deviance += _filter(
            own, noise[series], dynamics.noise, entries, when, table, transitions, state, innovations, steps, normal
        )
        deviance += _sweep(normal, ridge)
        if mean.size:
            _smooth(own, entries, innovations, steps, normal, state, mean[series], variance[series])
    return deviance


@_kernel
def _merge(values: np.ndarray, seen_on: np.ndarray, days: np.ndarray, entries: np.ndarray, when: np.ndarray) -> bool:
    """Sort a series' entries and the wanted days together, and say if it has a value. Both are nearly in order."""
    count, any_value, i, j = len(values), False, 0, 0
    for k in range(len(entries)):
        if j == len(days) or (i < count and seen_on[i] <= days[j]):
            entry, day, any_value, i = i, seen_on[i], any_value or not np.isnan(values[i]), i + 1
        else:
            entry, day, j = count + j, days[j], j + 1
        while k and when[k - 1] > day:
            entries[k], when[k], k = entries[k - 1], when[k - 1], k - 1
        entries[k], when[k] = entry, day
    return any_value


@_kernel
def _filter(
    values: np.ndarray,
    noise: np.ndarray,
    unit: float,
    entries: np.ndarray,
    when: np.ndarray,
    table: np.ndarray,
    transitions: np.ndarray,
    state: np.ndarray,
    innovations: np.ndarray,
    steps: np.ndarray,
    normal: np.ndarray,
) -> float:
    """The forward pass. It sums the products of the innovations in ``normal``, and returns their log-variances."""
    width = table.shape[1]
    state[:], normal[:] = 0.0, 0.0
    p00 = p01 = p11 = logs = 0.0
    product = 1.0
    for k, entry in enumerate(entries):
        gap = when[k] - when[k - 1] if k else len(transitions) - 1
        a, b, c, d = transitions[gap, 0], transitions[gap, 1], transitions[gap, 2], transitions[gap, 3]
        p00, p01, p11 = _transformed(a, b, c, d, p00, p01, p11)
        p00, p01, p11 = p00 + transitions[gap, 4], p01 + transitions[gap, 5], p11 + transitions[gap, 6]
        known = entry < len(values) and not np.isnan(values[entry])
        precision, value = (1 / (p00 + unit * noise[entry]), values[entry]) if known else (0.0, 0.0)
        for j in range(width + 1):
            level, slope = a * state[0, j] + b * state[1, j], c * state[0, j] + d * state[1, j]
            innovations[k, j] = miss = (table[when[k], j] if j < width else value) - level
            state[0, j], state[1, j] = level + p00 * precision * miss, slope + p01 * precision * miss
        if known:
            for i in range(width + 1):
                weighted = precision * innovations[k, i]
                for j in range(width + 1):
                    normal[i, j] += weighted * innovations[k, j]
            product *= precision
        if k % 16 == 15:  # One logarithm for many steps, before their product can overflow.
            logs, product = logs - np.log(product), 1.0
        steps[k] = p00, p01, precision, a, b, c, d
        p00, p01, p11 = p00 - p00 * p00 * precision, p01 - p00 * p01 * precision, p11 - p01 * p01 * precision
    return logs - np.log(product)


@_kernel
def _sweep(normal: np.ndarray, ridge: np.ndarray) -> float:
    """Solve the ridge regression in place, and return its part of the deviance.

    The last column becomes the coefficients, and the rest of their rows their covariance.
    """
    width, determinant = len(ridge), 1.0
    for k in range(width):
        pivot = normal[k, k] + ridge[k]
        determinant *= pivot / ridge[k]
        normal[k, k] = 1.0
        for j in range(width + 1):
            normal[k, j] /= pivot
        for i in range(width + 1):
            if i != k:
                factor, normal[i, k] = normal[i, k], 0.0
                for j in range(width + 1):
                    normal[i, j] -= factor * normal[k, j]
    return np.log(determinant) + normal[width, width]


@_kernel
def _smooth(
    values: np.ndarray,
    entries: np.ndarray,
    innovations: np.ndarray,
    steps: np.ndarray,
    solved: np.ndarray,
    state: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    """The backward pass. ``state`` holds the book's r, then what the trend leaves of each column; ``n`` is its N."""
    width = len(solved) - 1
    state[:] = 0.0
    n00 = n01 = n11 = 0.0
    for k in range(len(entries) - 1, -1, -1):
        p00, p01, precision = steps[k, 0], steps[k, 1], steps[k, 2]
        a, b, c, d = steps[k, 3], steps[k, 4], steps[k, 5], steps[k, 6]
        stay, cross = 1 - p00 * precision, -p01 * precision
        for j in range(width + 1):
            r0, r1 = precision * innovations[k, j] + stay * state[0, j] + cross * state[1, j], state[1, j]
            state[0, j], state[1, j], state[2, j] = (
                a * r0 + c * r1,
                b * r0 + d * r1,
                innovations[k, j] - p00 * r0 - p01 * r1,
            )
        n00, n01 = precision + stay * (stay * n00 + 2 * cross * n01) + cross * cross * n11, stay * n01 + cross * n11
        signal = (values[entries[k]] if precision else 0.0) - state[2, width]
        spread = p00 - p00 * (p00 * n00 + 2 * p01 * n01) - p01 * p01 * n11
        for i in range(width):
            signal += state[2, i] * solved[i, width]
            for j in range(width):
                spread += state[2, i] * solved[i, j] * state[2, j]
        mean[entries[k]], variance[entries[k]] = signal, max(spread, 0.0)
        n00, n01, n11 = _transformed(a, c, b, d, n00, n01, n11)
