"""Adjust the weights of a few images cell by cell, so that a field may be harvested before its neighbours.

The kriging weights w are the same everywhere. What they miss of the prior mean's contrast on the wanted day is
regressed, in a small window of cells, on that contrast on the days of three images. The coefficients v are then given
to those images' residuals, which have the field's own sharp edges.
"""

from typing import Any, NamedTuple

import numpy as np

from fusion_core.methods.multiscale.covariance import FIELD_SCALE
from fusion_core.methods.multiscale.loops.filters import blur, weighted_sums
from fusion_core.methods.multiscale.prior import CellPrior, contrast
from fusion_core.methods.multiscale.time_model import WantedDays, by_day

# The images whose weights are adjusted locally. More than three earn nothing.
_LOCAL_IMAGES = 3
# The ridge of that regression, as shares of the variance of its response and of each regressor.
_RESPONSE_RIDGE, _REGRESSOR_RIDGE = 1.5, 0.15
# Pixels follow the cells' adjustment only in part.
_LOCAL_GAIN = 0.7
# A lone image has no other to check its weight against, and one regressor overfits less. So the cells count for more.
_LONE_RIDGE, _LONE_GAIN = 0.5, 1.0


class LocalWeights(NamedTuple):
    """An entry for each pair of a wanted day with no image and one of the images that were chosen for it."""

    day: np.ndarray
    image: np.ndarray
    weight: np.ndarray
    """``(entry, rows, columns)``: v, the image's extra weight on that day."""


def local_weights(known: CellPrior, wanted: CellPrior, plan: WantedDays) -> LocalWeights:
    """``known`` is the prior on the images' days, and ``wanted`` that on the days of ``plan``."""
    days = np.flatnonzero(plan.between)
    if not len(days):
        return LocalWeights(days, days, known.mean[:0])
    chosen, ridge = (part[days] for part in _choose_images(plan))
    contrasts = contrast(known.mean)
    missed = contrast(wanted.mean[days]) - weighted_sums(plan.weights.images[FIELD_SCALE, days], contrasts)
    coefficients = _regress_in_windows([contrasts[images] for images in chosen.T], missed, ridge)
    weight = ((_LOCAL_GAIN if len(coefficients) > 1 else _LONE_GAIN) * coefficients).clip(-1, 1)
    return LocalWeights(np.tile(days, len(weight)), chosen.T.ravel(), weight.reshape(-1, *missed.shape[1:]))


def _choose_images(plan: WantedDays) -> tuple[np.ndarray, np.ndarray]:
    """``(day, choice)``: the images with the most weight on each day, and the ridge on each one's coefficient."""
    model, weights = plan.model, plan.weights.images[FIELD_SCALE]
    # Ties, as beyond the last image, go to the nearer and clearer one.
    nearness = model.shares / (30 + np.abs(plan.days[:, None] - model.days))
    chosen = np.argsort(-plan.weights.linear - np.abs(weights) - 0.03 * nearness, kind="stable")[:, :_LOCAL_IMAGES]
    known, wanted = np.split(model.contrast_unit * plan.dates.contrasts[:, :-1], [len(model.days)])
    response = np.square(wanted - weights @ known).mean(axis=1, keepdims=True)
    response *= _RESPONSE_RIDGE if len(model.days) > 1 else _LONE_RIDGE
    return chosen, response + _REGRESSOR_RIDGE * np.square(known).mean(axis=1)[chosen] + 1e-20


def _regress_in_windows(regressors: list[np.ndarray], response: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    """The ``(regressor, day, rows, columns)`` coefficients of a ridge regression in a window around every cell."""
    count, columns = len(regressors), [*regressors, response]
    normal: list[list[Any]] = [[None] * i + [blur(columns[i] * c, 1, 1) for c in columns[i:]] for i in range(count)]
    # Gaussian elimination on the upper triangle, for all cells at once.
    for i in range(count):
        normal[i][i] += by_day(ridge[:, i])
        for j in range(i + 1, count):
            for k in range(j, count + 1):
                normal[j][k] -= normal[i][j] / normal[i][i] * normal[i][k]
    solved = np.empty((count, *response.shape), np.float32)
    for i in reversed(range(count)):
        solved[i] = (normal[i][-1] - sum(normal[i][j] * solved[j] for j in range(i + 1, count))) / normal[i][i]
    return solved
