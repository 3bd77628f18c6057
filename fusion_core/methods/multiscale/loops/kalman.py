"""The augmented Kalman filter and smoother of ``state_space``, after Durbin and Koopman (2012), section 6.2.2.

The letters are the book's: the transition T = [[a, b], [c, d]], the state's covariance P (p00, p01, p11), its noise
Q (q00, q01, q11), and the smoother's weighted sum of later innovations r (r0, r1) with its variance N (n00, n01, n11).
"""

from typing import TYPE_CHECKING

import numpy as np

from fusion_core.lanes import LANES, load, store, total
from fusion_core.methods.multiscale.loops.compiled import inner, kernel

if TYPE_CHECKING:
    from fusion_core.methods.multiscale.state_space import Dynamics

# The float64 in one vector.
_PART = LANES // 2


@inner
def _transitions(dynamics: "Dynamics", rows: np.ndarray) -> None:
    """Fill a row for each gap in days: the transition [[a, b], [c, d]], then the covariance of the state's noise.

    The state is the level and slope of a damped oscillator. The last row is an endless gap, whose noise is the
    stationary covariance.
    """
    rate, damping = 2 * np.pi / dynamics.period_days, dynamics.damping
    rough = dynamics.rough / (1 + 4 * damping**2)
    p00, p01, p11 = dynamics.smooth + dynamics.rough, -2 * damping * rate * rough, rate**2 * (dynamics.smooth + rough)
    root, fade = rate * np.sqrt(abs(damping * damping - 1) + 1e-24), np.exp(-damping * rate)
    even, odd = (np.cosh(root), np.sinh(root)) if damping > 1 else (np.cos(root), np.sin(root))
    even, odd = fade * even, fade * odd / root
    e, f, g, h = even + damping * rate * odd, odd, -(rate**2) * odd, even - damping * rate * odd
    a, b, c, d = 1.0, 0.0, 0.0, 1.0
    for gap in range(len(rows)):
        if gap == len(rows) - 1 or abs(a) + abs(d) < 1e-12:
            a = b = c = d = 0.0
        q00, q01, q11 = _transformed(a, b, c, d, p00, p01, p11)
        rows[gap, 0], rows[gap, 1], rows[gap, 2], rows[gap, 3] = a, b, c, d
        rows[gap, 4], rows[gap, 5], rows[gap, 6] = p00 - q00, p01 - q01, p11 - q11
        a, b, c, d = a * e + b * g, a * f + b * h, c * e + d * g, c * f + d * h


@inner
def _transformed(a: float, b: float, c: float, d: float, p00: float, p01: float, p11: float) -> tuple[float, ...]:
    """``T P Tᵀ`` for ``T = [[a, b], [c, d]]`` and a symmetric ``P``."""
    first, second = a * p00 + b * p01, a * p01 + b * p11
    return a * first + b * second, c * first + d * second, c * (c * p00 + 2 * d * p01) + d * d * p11


@kernel
def filter_and_smooth(
    values: np.ndarray,
    seen_on: np.ndarray,
    noise: np.ndarray,
    days: np.ndarray,
    table: np.ndarray,
    dynamics: "Dynamics",
    ridge: np.ndarray,
    fitted: np.ndarray,
    wanted: np.ndarray,
) -> float:
    """Return -2 log-likelihood, and fill ``fitted`` ``(2, series, time)`` and ``wanted`` ``(2, day, series)``.

    Each of those two receives a mean and a variance, unless it is empty. ``ridge`` is the prior precision of each
    curve's coefficient. Each curve of the ``table`` and then the values go through the same filter, as columns that
    are padded to whole vectors. Row ``k + 1`` of ``states`` and ``moments`` belongs to observation ``k``.
    """
    count, width = values.shape[1], table.shape[1]
    transitions, padded = np.zeros((len(table) + 2, 7)), (width // _PART + 1) * _PART
    _transitions(dynamics, transitions)
    columns = np.zeros((len(table), padded))
    for day in range(len(table)):
        for j in range(width):
            columns[day, j] = table[day, j]
    entries, when = np.zeros(count, np.int64), np.zeros(count + 2, np.int64)
    states, moments, normal = np.zeros((count + 2, 5, padded)), np.zeros((count + 2, 9)), np.zeros((width + 2, padded))
    asked, answers, left = np.zeros(count + len(days), np.int64), np.zeros((count + len(days), 2)), np.zeros(padded)
    for i in range(len(days)):
        asked[count + i] = days[i]
    deviance = 0.0
    for series in range(len(values)):
        known = _in_order(values, seen_on, series, entries, when)
        deviance += _filter(
            values, noise, series, dynamics.noise, entries, known, when, columns, transitions, states, moments, normal
        )
        deviance += _sweep(normal, ridge)
        if fitted.size:
            for i in range(count):
                asked[i] = seen_on[series, i]
            _backward(known, when, transitions, states, moments)
            _posterior(asked, known, when, columns, transitions, states, moments, normal, left, answers)
            for moment in range(2):
                for i in range(count):
                    fitted[moment, series, i] = answers[i, moment] if known else np.nan
                for i in range(len(days)):
                    wanted[moment, i, series] = answers[count + i, moment] if known else np.nan
    return deviance


@inner
def _in_order(values: np.ndarray, seen_on: np.ndarray, series: int, entries: np.ndarray, when: np.ndarray) -> int:
    """Count the entries with a value, and sort them by day, which is nearly their order. ``when`` counts from 1."""
    known = 0
    for entry in range(values.shape[1]):
        if not np.isnan(values[series, entry]):
            k, day, known = known, seen_on[series, entry], known + 1
            while k and when[k] > day:
                entries[k], when[k + 1], k = entries[k - 1], when[k], k - 1
            entries[k], when[k + 1] = entry, day
    return known


@inner
def _transition(transitions: np.ndarray, days: int, endless: bool) -> tuple[float, ...]:
    gap = np.uint64(len(transitions) - 1 if endless else days)
    a, b, c, d = transitions[gap, 0], transitions[gap, 1], transitions[gap, 2], transitions[gap, 3]
    return a, b, c, d, transitions[gap, 4], transitions[gap, 5], transitions[gap, 6]


@inner
def _filter(
    values: np.ndarray,
    noise: np.ndarray,
    series: int,
    unit: float,
    entries: np.ndarray,
    known: int,
    when: np.ndarray,
    columns: np.ndarray,
    transitions: np.ndarray,
    states: np.ndarray,
    moments: np.ndarray,
    normal: np.ndarray,
) -> float:
    """The forward pass. It sums the products of the innovations in ``normal``, and returns their log-variances.

    It leaves the filtered level and slope and the innovation in ``states``, and their covariance and the gain's parts
    in ``moments``. The last row of ``normal`` picks out the values' column.
    """
    width, padded = len(normal) - 2, normal.shape[1]
    normal[width + 1, width] = 1.0
    p00 = p01 = p11 = logs = 0.0
    product = 1.0
    for k in range(1, known + 1):
        a, b, c, d, q00, q01, q11 = _transition(transitions, when[k] - when[k - 1], k == 1)
        p00, p01, p11 = _transformed(a, b, c, d, p00, p01, p11)
        p00, p01, p11 = p00 + q00, p01 + q01, p11 + q11
        precision, value = 1 / (p00 + unit * noise[series, entries[k - 1]]), values[series, entries[k - 1]]
        for j in range(0, padded, _PART):
            level, slope = load(states, (k - 1, 0, j), _PART), load(states, (k - 1, 1, j), _PART)
            level, slope = a * level + b * slope, c * level + d * slope
            miss = load(columns, (when[k], j), _PART) + value * load(normal, (width + 1, j), _PART) - level
            store(states, (k, 0, j), level + p00 * precision * miss)
            store(states, (k, 1, j), slope + p01 * precision * miss)
            store(states, (k, 2, j), miss)
        product *= precision
        if k % 16 == 0:  # One logarithm for many steps, before their product can overflow.
            logs, product = logs - np.log(product), 1.0
        moments[k, 3], moments[k, 4], moments[k, 5] = 1 - p00 * precision, -p01 * precision, precision
        p00, p01, p11 = p00 - p00 * p00 * precision, p01 - p00 * p01 * precision, p11 - p01 * p01 * precision
        moments[k, 0], moments[k, 1], moments[k, 2] = p00, p01, p11
    for i in range(width + 1):
        for j in range(0, padded, _PART):
            products = load(states, (0, 2, j), _PART)
            for k in range(1, known + 1):
                products += moments[k, 5] * states[k, 2, i] * load(states, (k, 2, j), _PART)
            store(normal, (i, j), products)
    return logs - np.log(product)


@inner
def _sweep(normal: np.ndarray, ridge: np.ndarray) -> float:
    """Solve the ridge regression in place, and return its part of the deviance.

    The last column becomes the coefficients, and the rest of their rows their covariance.
    """
    width, determinant = len(ridge), 1.0
    for k in range(width):
        pivot = normal[k, k] + ridge[k]
        determinant *= pivot / ridge[k]
        normal[k, k] = 1.0
        for j in range(0, normal.shape[1], _PART):
            store(normal, (k, j), load(normal, (k, j), _PART) * (1 / pivot))
        for i in range(width + 1):
            if i != k:
                factor, normal[i, k] = normal[i, k], 0.0
                for j in range(0, normal.shape[1], _PART):
                    store(normal, (i, j), load(normal, (i, j), _PART) - factor * load(normal, (k, j), _PART))
    return np.log(determinant) + normal[width, width]


@inner
def _backward(known: int, when: np.ndarray, transitions: np.ndarray, states: np.ndarray, moments: np.ndarray) -> None:
    """The backward pass. It puts r in the last two rows of ``states``, and N in the last three of ``moments``."""
    n00 = n01 = n11 = 0.0
    for j in range(states.shape[2]):
        states[known + 1, 3, j] = states[known + 1, 4, j] = 0.0
    for k in range(known, 0, -1):
        a, b, c, d, _, _, _ = _transition(transitions, when[k + 1] - when[k], k == known)
        stay, cross, precision = moments[k, 3], moments[k, 4], moments[k, 5]
        for j in range(0, states.shape[2], _PART):
            r0, r1 = load(states, (k + 1, 3, j), _PART), load(states, (k + 1, 4, j), _PART)
            r0, r1 = a * r0 + c * r1, b * r0 + d * r1
            store(states, (k, 3, j), precision * load(states, (k, 2, j), _PART) + stay * r0 + cross * r1)
            store(states, (k, 4, j), r1)
        n00, n01, n11 = _transformed(a, c, b, d, n00, n01, n11)
        n00, n01 = precision + stay * (stay * n00 + 2 * cross * n01) + cross * cross * n11, stay * n01 + cross * n11
        moments[k, 6], moments[k, 7], moments[k, 8] = n00, n01, n11


@inner
def _posterior(
    days: np.ndarray,
    known: int,
    when: np.ndarray,
    columns: np.ndarray,
    transitions: np.ndarray,
    states: np.ndarray,
    moments: np.ndarray,
    solved: np.ndarray,
    left: np.ndarray,
    answers: np.ndarray,
) -> None:
    """The mean and variance on each day, from the filter at the observation before it and r and N at the one after.

    ``left`` is what the trend leaves of each column.
    """
    width, padded, k = len(solved) - 2, solved.shape[1], np.uint64(0)
    one = np.uint64(1)
    # The row of the values becomes the coefficients, and their column is cleared to leave the covariance.
    for i in range(width):
        solved[width, i], solved[i, width] = solved[i, width], 0.0
    solved[width, width] = -1.0
    for n in range(len(days)):
        day = days[n]
        while k and day < when[k]:
            k -= one
        while k < known and when[k + one] <= day:
            k += one
        a, b, c, d, q00, q01, _ = _transition(transitions, day - when[k], k == 0)
        e, f, g, h, _, _, _ = _transition(transitions, when[k + one] - day, k == known)
        p00, p01, _ = _transformed(a, b, c, d, moments[k, 0], moments[k, 1], moments[k, 2])
        u, v = e * (p00 + q00) + f * (p01 + q01), g * (p00 + q00) + h * (p01 + q01)
        signal = spread = load(states, (0, 0, 0), _PART)
        for j in range(0, padded, _PART):
            trend = a * load(states, (k, 0, j), _PART) + b * load(states, (k, 1, j), _PART)
            trend += u * load(states, (k + one, 3, j), _PART) + v * load(states, (k + one, 4, j), _PART)
            store(left, j, load(columns, (day, j), _PART) - trend)
            signal += load(left, j, _PART) * load(solved, (width, j), _PART)
        for j in range(0, padded, _PART):
            row = left[0] * load(solved, (0, j), _PART)
            for i in range(1, width):
                row += left[i] * load(solved, (i, j), _PART)
            spread += row * load(left, j, _PART)
        explained = u * (u * moments[k + one, 6] + 2 * v * moments[k + one, 7]) + v * v * moments[k + one, 8]
        answers[n, 0], answers[n, 1] = total(signal), max(p00 + q00 - explained + total(spread), 0.0)
