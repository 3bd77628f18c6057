"""Krige the residual of the filled images to any days, and add up the variance of the result."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from fusion_core.cells import CellMap
from fusion_core.methods.multiscale.covariance import Covariance, Dates, Weights, krige
from fusion_core.methods.multiscale.filters import add_products, add_weighted, blur, upsample, weighted_sums
from fusion_core.methods.multiscale.gaps import Filled
from fusion_core.methods.multiscale.prior import Prior, contrast
from fusion_core.methods.multiscale.state_space import YEAR_DAYS
from fusion_core.tiling import Window

_BLUR_STEPS = ((1,), (2, 4), (8, 8))
# The pixels that `blurred` looks at.
REACH = sum(map(sum, _BLUR_STEPS))
_BATCH = 4

# The images whose weights are adjusted locally. More than three earn nothing.
_LOCAL_IMAGES = 3
# The ridge of that regression, as shares of the variance of its response and of each regressor.
_RESPONSE_RIDGE, _REGRESSOR_RIDGE = 1.5, 0.15
# Pixels follow the cells' adjustment only in part.
_LOCAL_GAIN = 0.7
# A lone image has no other to check its weight against, and one regressor overfits less. So the cells have more say.
_LONE_RIDGE, _LONE_GAIN = 0.5, 1.0

# The weights of the terms of the variance gave the best interval score over all the development cases together.
# Cross-validation scales the sum of these four, so it is their ratios that matter.
_LEVEL_WEIGHT, _PATTERN_WEIGHT = 0.2, 0.55
_CHANGE_WEIGHT, _PACE_WEIGHT = 0.07, 0.12
# A pixel strays further from a forecast than its cell does.
_FORECAST_WEIGHT = 3.5
# Parameters that come from few images are unsure: by this share of the land's variance with one image, falling with
# this power of their number, to nothing at so many.
_ESTIMATION_WEIGHT, _ESTIMATION_POWER, _ENOUGH_IMAGES = 0.135, -0.7, 60
# In a season that the run has not seen, a pixel may come to look like any other within about a month.
_NEW_SEASON_WEIGHT, _NEW_SEASON_DAYS = 4.8, 38
# Cross-validation mostly sees gaps of weeks, with coarse data. Without that, or over this many days without an image,
# the kriging variance comes to count whole.
_LONG_GAP_DAYS = 150
# Nor does it see a whole season go by: then fields differ inside a cell about as the cells have come to differ.
_CONTRAST_WEIGHT, _SEASON_DAYS = 2.0, 60
# An image's say in a day's volatility falls by this with each image between them, and ends after so many.
_FADING, _FADING_IMAGES = 0.6, 5


class TimeModel(NamedTuple):
    """All that is known of the dates, and is the same in every tile. The first four have an entry for each image."""

    days: np.ndarray
    shares: np.ndarray
    """The share of the image that is clear."""
    levels: np.ndarray
    """Its mean residual."""
    offsets: np.ndarray
    """What its satellite reads above the newest one."""
    covariance: Covariance
    coarse: Dates
    """A close series of days, between which any other is interpolated."""
    contrast_unit: float
    """What ``coarse.contrasts`` were divided by."""
    seen_days: np.ndarray
    """The days on which either sensor saw a fair part of the area."""
    land_variance: float
    """The variance among the pixels of one image."""
    gap_factor: float
    factor: float = 1.0
    """These two scale the variances, so that 90 % intervals hold 90 % of the misses in cross-validation."""

    def plan(self, days: np.ndarray) -> "Plan":
        dates = self.coarse.on(np.append(self.days, days))
        weights, between = krige(dates, self.shares, self.covariance), ~np.isin(days, self.days)
        weights.images[:, ~between], weights.variance[:, ~between] = weights.linear[~between], 0

        # Ties, as beyond the last image, go to the nearer and clearer one.
        near = self.shares / (30 + np.abs(days[:, None] - self.days))
        chosen = np.argsort(-weights.linear - np.abs(weights.images[2]) - 0.03 * near, kind="stable")[:, :_LOCAL_IMAGES]
        known, wanted = np.split(self.contrast_unit * dates.contrasts[:, :-1], [len(self.days)])
        response = np.square(wanted - weights.images[2] @ known).mean(axis=1, keepdims=True)
        response *= _RESPONSE_RIDGE if len(self.days) > 1 else _LONE_RIDGE
        ridge = response + _REGRESSOR_RIDGE * np.square(known).mean(axis=1)[chosen] + 1e-20
        return Plan(days, between, weights, chosen[between], ridge[between].astype(np.float32), self)


class Plan(NamedTuple):
    """The wanted days and their weights. On an image's own day, that image has them all."""

    days: np.ndarray
    between: np.ndarray
    """``(day,)``: true where there is no image."""
    weights: Weights
    chosen: np.ndarray
    ridge: np.ndarray
    """``(day between, choice)``: the images of :func:`_local_weights`, and the ridge on each."""
    model: TimeModel


def blurred(image: np.ndarray) -> list[np.ndarray]:
    """The image and three ever softer copies. Their differences are the scales."""
    copies = [image]
    for steps in _BLUR_STEPS:
        copies.append(blur(copies[-1], *steps))
    return copies


class Batch(NamedTuple):
    """Filled images that follow each other, as float32 ``(time, layer, y, x)``."""

    copies: np.ndarray
    """The :func:`blurred` residual."""
    errors: np.ndarray
    """The volatility, and the variance of the filling."""


def batches(filled: Iterable[Filled], core: Window, plan: Plan) -> Iterator[Batch]:
    """The ``core`` of the images a few at a time, so that memory does not grow with their number.

    Each batch overwrites the one before.
    """
    count = len(plan.model.days)
    copies, errors = (np.zeros((min(_BATCH, count), layers, *core.shape), np.float32) for layers in (4, 2))
    for index, image in enumerate(filled):
        place = index % _BATCH
        in_scales = np.diff(plan.weights.images[:-1, :, index], axis=0).any() or index in plan.chosen
        for k, copy in enumerate(blurred(image.residual) if in_scales else [image.residual]):
            copies[place, k] = copy[core.slices]
        errors[place, 0], errors[place, 1] = image.volatility[core.slices], image.variance[core.slices]
        if place == _BATCH - 1 or index == count - 1:
            yield Batch(copies[: place + 1], errors[: place + 1])


def estimate(
    images: Iterable[Batch], cells: CellMap, known: Prior, wanted: Prior, plan: Plan
) -> tuple[np.ndarray, np.ndarray]:
    """The float32 ``(day, y, x)`` values and variances, from all the ``images``, whose prior is ``known``."""
    weights, model = plan.weights, plan.model
    level = weights.images[-1] @ (model.levels - model.offsets) - weights.images[-2] @ model.levels
    values = upsample(wanted.mean + _by_day(level), cells)
    variance = upsample(
        model.factor * _scaled_variance(known, wanted, plan) + fixed_variance(known, wanted, plan), cells
    )
    # The scales are differences of the blurred copies, so each copy takes a difference of their weights.
    value_weights = np.moveaxis(np.diff(weights.images[:-1], axis=0, prepend=0), 0, 2)
    variance_weights = np.stack([model.factor * _volatility_weights(plan), model.gap_factor * weights.linear], axis=2)
    local = _local_weights(known.mean, wanted.mean, plan)

    stop = 0
    for copies, errors in images:
        first, stop = stop, stop + len(copies)
        for total, layer_weights, layers in ((values, value_weights, copies), (variance, variance_weights, errors)):
            flat = layers.reshape(-1, *total.shape[1:])
            add_weighted(total, layer_weights[:, first:stop].reshape(len(total), -1), flat)
        rows, choices = np.nonzero((plan.chosen >= first) & (plan.chosen < stop))
        if len(rows):
            pairs = np.column_stack([np.flatnonzero(plan.between)[rows], plan.chosen[rows, choices] - first])
            add_products(values, local[rows, choices], cells, copies[:, 0] - copies[:, -1], pairs)

    # A clear pixel has the nugget. A gap, whose error was cross-validated, stays just above it.
    nugget = model.covariance.nugget
    for day in np.flatnonzero(~plan.between):
        variance[day] = nugget * np.sqrt(np.square(variance[day] / nugget) + 1)
    return values, variance


def fixed_variance(known: Prior, wanted: Prior, plan: Plan) -> np.ndarray:
    """On the coarse lattice, the variance that cross-validation among the run's images cannot measure."""
    model = plan.model
    forecast = np.maximum(wanted.variance - weighted_sums(plan.weights.linear, known.variance), 0)
    edges = np.concatenate([[-1e9], model.seen_days, [1e9]])
    following = np.searchsorted(edges, plan.days)
    since, until = plan.days - edges[following - 1], edges[following] - plan.days
    # As in a Brownian bridge: the days to the nearer observation if the other is far, and less if it is not.
    away = since * until / (since + until)
    seen_months = len(np.unique(model.seen_days % YEAR_DAYS // (YEAR_DAYS / 12)))
    new_season = _NEW_SEASON_WEIGHT * (1 - seen_months / 12) * -np.expm1(-((away / _NEW_SEASON_DAYS) ** 2))
    images = np.clip(model.shares.sum(), 1, _ENOUGH_IMAGES)
    estimation = _ESTIMATION_WEIGHT * (images**_ESTIMATION_POWER - _ENOUGH_IMAGES**_ESTIMATION_POWER)
    even = model.land_variance * (estimation + new_season)
    gap = np.abs(plan.days[:, None] - model.days).min(axis=1)
    long_gap, season = (-np.expm1(-((gap / days) ** 2)) for days in (_LONG_GAP_DAYS, _SEASON_DAYS))
    long_gap = np.maximum(long_gap, model.coarse.on(plan.days).absent)
    even += (1 - _PATTERN_WEIGHT) * long_gap * plan.weights.variance[:-1].sum(axis=0)
    missed = contrast(wanted.mean - weighted_sums(plan.weights.images[2], known.mean))
    unmixing = _by_day(_CONTRAST_WEIGHT * season) * blur(missed**2, 1, 1)
    return _FORECAST_WEIGHT * forecast + unmixing + _by_day(even * plan.between)


def _scaled_variance(known: Prior, wanted: Prior, plan: Plan) -> np.ndarray:
    """The kriging variance of the area's mean, and shares of how far and how fast each cell has changed."""
    change = wanted.mean - weighted_sums(plan.weights.linear, known.mean)
    local = _CHANGE_WEIGHT * change**2 + _by_day(_PACE_WEIGHT * plan.between) * wanted.pace**2
    return blur(local, 1) + _by_day(_LEVEL_WEIGHT * plan.weights.variance[-1])


def _volatility_weights(plan: Plan) -> np.ndarray:
    """``(day, time)``: the kriging variance of the other scales, shared among the images near the day."""
    index = np.arange(len(plan.model.days))
    apart = np.abs(index - (plan.weights.linear @ index)[:, None])
    shares = _FADING**apart * (apart <= _FADING_IMAGES) * plan.model.shares
    return _PATTERN_WEIGHT * plan.weights.variance[:-1].sum(axis=0)[:, None] * shares / shares.sum(axis=1)[:, None]


def _local_weights(known: np.ndarray, wanted: np.ndarray, plan: Plan) -> np.ndarray:
    """``(day between, choice, rows, columns)``: the extra weight of each chosen image, cell by cell.

    What the kriging weights miss of the prior's contrast is regressed, in a small window, on its contrast on the
    chosen dates. This lets a field be harvested earlier than its neighbours, with its own sharp edges.
    """
    if not plan.between.any():
        return np.empty(0, np.float32)
    known = contrast(known)
    missed = contrast(wanted[plan.between]) - weighted_sums(plan.weights.images[2, plan.between], known)
    columns = [*(known[images] for images in plan.chosen.T), missed]
    count = len(columns) - 1
    normal: list[list[Any]] = [[None] * i + [blur(columns[i] * c, 1, 1) for c in columns[i:]] for i in range(count)]
    # Gaussian elimination on the upper triangle, for all cells at once.
    for i in range(count):
        normal[i][i] += _by_day(plan.ridge[:, i])
        for j in range(i + 1, count):
            for k in range(j, count + 1):
                normal[j][k] -= normal[i][j] / normal[i][i] * normal[i][k]
    solved = np.empty((count, *missed.shape), np.float32)
    for i in reversed(range(count)):
        solved[i] = (normal[i][-1] - sum(normal[i][j] * solved[j] for j in range(i + 1, count))) / normal[i][i]
    return ((_LOCAL_GAIN if count > 1 else _LONE_GAIN) * solved).clip(-1, 1).swapaxes(0, 1)


def _by_day(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32)[:, None, None]
