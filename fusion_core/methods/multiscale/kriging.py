"""Add the kriged residual to the prior mean.

    estimate(d) = μ(d) + Σ_j Σ_t w_j(d, t) r_j(t) + Σ_t v(d, t) r(t)

r_j(t) is scale j of the filled residual of image t, w its kriging weight, and v the ``local_weights``.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from fusion_core.cells import CellMap
from fusion_core.methods.multiscale.gaps import Filled
from fusion_core.methods.multiscale.local_weights import local_weights
from fusion_core.methods.multiscale.loops.filters import add_products, add_weighted, blur, upsample
from fusion_core.methods.multiscale.prior import CellPrior
from fusion_core.methods.multiscale.time_model import WantedDays, by_day
from fusion_core.methods.multiscale.variance import calibrated_terms, fixed_terms, volatility_weights
from fusion_core.tiling import Window

_BLUR_STEPS = ((1,), (2, 4), (8, 8))
REACH = sum(map(sum, _BLUR_STEPS))
"""The pixels that :func:`blurred` looks at."""
_IMAGES_IN_A_BATCH = 4


def blurred(image: np.ndarray) -> list[np.ndarray]:
    """The image and three ever softer copies. The differences between them are the scales."""
    copies = [image]
    for steps in _BLUR_STEPS:
        copies.append(blur(copies[-1], *steps))
    return copies


class Batch(NamedTuple):
    """Filled images that follow each other, as float32 ``(time, layer, y, x)``."""

    copies: np.ndarray
    """The residual and its three :func:`blurred` copies."""
    errors: np.ndarray
    """The volatility, and the variance of the filling."""


def batches(filled: Iterable[Filled], core: Window, plan: WantedDays) -> Iterator[Batch]:
    """The ``core`` of the images a few at a time, so that memory does not grow with their number.

    Each batch overwrites the one before.
    """
    count, size = len(plan.model.days), _IMAGES_IN_A_BATCH
    copies, errors = (np.zeros((min(size, count), layers, *core.shape), np.float32) for layers in (4, 2))
    for index, image in enumerate(filled):
        place = index % size
        # On an image's own day all scales have the same weight, and then the blurred copies cancel.
        for k, copy in enumerate(blurred(image.residual) if plan.between.any() else [image.residual]):
            copies[place, k] = copy[core.slices]
        errors[place, 0], errors[place, 1] = image.volatility[core.slices], image.variance[core.slices]
        if place == size - 1 or index == count - 1:
            yield Batch(copies[: place + 1], errors[: place + 1])


def estimate(
    images: Iterable[Batch], cells: CellMap, known: CellPrior, wanted: CellPrior, plan: WantedDays
) -> tuple[np.ndarray, np.ndarray]:
    """The float32 ``(day, y, x)`` estimate and its variance, from all the ``images``.

    ``known`` is the prior on the images' days, and ``wanted`` that on the days of ``plan``.
    """
    weights, model = plan.weights, plan.model
    # The broadest scale is the softest copy less the image's level. The level has weights of its own.
    level = weights.images[-1] @ (model.levels - model.offsets) - weights.images[-2] @ model.levels
    values = upsample(wanted.mean + by_day(level), cells)
    on_cells = model.kriging_factor * calibrated_terms(known, wanted, plan) + fixed_terms(known, wanted, plan)
    variance = upsample(on_cells, cells)
    # The scales are differences of the blurred copies, so each copy takes a difference of their weights.
    copy_weights = np.moveaxis(np.diff(weights.images[:-1], axis=0, prepend=0), 0, 2)
    error_weights = np.dstack([model.kriging_factor * volatility_weights(plan), model.filling_factor * weights.linear])
    local = local_weights(known, wanted, plan)

    stop = 0
    for copies, errors in images:
        first, stop = stop, stop + len(copies)
        for total, layer_weights, layers in ((values, copy_weights, copies), (variance, error_weights, errors)):
            flat = layers.reshape(-1, *total.shape[1:])
            add_weighted(total, layer_weights[:, first:stop].reshape(len(total), -1), flat)
        if (in_batch := (local.image >= first) & (local.image < stop)).any():
            pairs = np.column_stack([local.day[in_batch], local.image[in_batch] - first])
            add_products(values, local.weight[in_batch], cells, copies[:, 0] - copies[:, -1], pairs)

    # A clear pixel has the nugget. A gap, whose error was cross-validated, stays just above it.
    nugget = model.covariance.nugget
    for day in np.flatnonzero(~plan.between):
        own = variance[day]
        own *= 1 / nugget
        np.multiply(np.sqrt(own * own + 1), nugget, out=own)
    return values, variance
