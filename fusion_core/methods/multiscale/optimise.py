"""Two solvers for a handful of unknowns. Importing scipy's takes as long as fitting a small area."""

from collections.abc import Callable
from itertools import product

import numpy as np

_MEMORY, _MOST_TRIES = 10, 8
# Wolfe's conditions: the least share of the promised fall, and the largest share of the slope that may be left.
_FALL, _SLOPE = 1e-3, 0.9
_FLAT = 1e-5

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]


def minimise(cost: Cost, bounds: np.ndarray, steps: int, tolerance: float) -> np.ndarray:
    """Projected L-BFGS from zero, on a ``cost`` that returns its gradient too, within ``(unknown, 2)`` ``bounds``.

    It ends after so many ``steps``, or with one that lowers the cost by under the relative ``tolerance``.
    """
    point, history = np.zeros(len(bounds)), list[tuple[np.ndarray, np.ndarray]]()
    value, gradient = cost(point)
    for _ in range(steps):
        downhill = (point - gradient).clip(*bounds.T) - point
        if not np.abs(downhill).max() > _FLAT:
            break
        free = downhill != 0
        direction = (point - free * _newton_step(free * gradient, history[-_MEMORY:])).clip(*bounds.T) - point
        direction = direction if direction @ gradient < 0 else downhill
        longest = np.abs(np.where(direction > 0, bounds[:, 1], bounds[:, 0]) - point) / (np.abs(direction) + 1e-300)
        longest = longest[direction != 0].min() if history else 1.0
        moved, lower, slopes = _line_search(cost, point, value, gradient, direction, longest)
        if (moved - point) @ (slopes - gradient) > 0:
            history.append((moved - point, slopes - gradient))
        settled = value - lower <= tolerance * max(abs(value), abs(lower), 1)
        point, value, gradient = moved.clip(*bounds.T), lower, slopes
        if settled:
            break
    return point


def _newton_step(gradient: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """``gradient`` times the inverse Hessian that the past steps and their changes of gradient imply."""
    identity = np.eye(len(gradient))
    inverse = identity * (np.dot(*history[-1]) / np.square(history[-1][1]).sum() if history else 1)
    for step, change in history:
        keep = identity - np.outer(step, change) / (step @ change)
        inverse = keep @ inverse @ keep.T + np.outer(step, step) / (step @ change)
    return inverse @ gradient


def _line_search(
    cost: Cost, point: np.ndarray, value: float, gradient: np.ndarray, direction: np.ndarray, longest: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """The lowest point that was tried along ``direction``, with its cost and gradient."""
    best, slope, length = (point, value, gradient), gradient @ direction, 1.0
    for _ in range(_MOST_TRIES):
        there, slopes = cost(point + length * direction)
        if there < min(best[1], value + _FALL * length * slope):
            best = point + length * direction, there, slopes
            if slopes @ direction > _SLOPE * slope or length >= longest:
                break
            length = min(5 * length, longest)
        elif best[1] < value:
            break
        else:
            # The lowest point of the parabola through what is known.
            length *= np.fmax(-slope * length / (2 * (there - value - slope * length)), 0.1)
    return best


def non_negative_least_squares(system: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Try every set of unknowns that may be above zero. ``system`` has full rank."""
    free = np.array(list(product((0, 1), repeat=system.shape[1])))
    normal, sums = system.T @ system, system.T @ target
    systems = normal * free[:, None] * free[..., None] + np.eye(len(sums)) * (1 - free[:, None])
    solutions = np.linalg.solve(systems, (sums * free)[..., None])[..., 0]
    solutions = solutions[(solutions >= 0).all(axis=1)]
    return solutions[np.argmax(solutions @ sums)]
