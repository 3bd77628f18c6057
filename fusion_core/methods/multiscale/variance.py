"""The variance of the kriged value, as a sum of terms. ``step_curves`` and ``unseen`` add to it where they apply."""

import numpy as np

from fusion_core.methods.multiscale.covariance import FIELD_SCALE
from fusion_core.methods.multiscale.loops.filters import blur, weighted_sums
from fusion_core.methods.multiscale.prior import CellPrior, contrast
from fusion_core.methods.multiscale.state_space import YEAR_DAYS
from fusion_core.methods.multiscale.time_model import WantedDays, by_day

Z90 = 1.645
"""The standard deviations on either side of a 90 % interval."""

# The weights of the terms of the variance gave the best interval score over all the development cases together.
# ``calibration`` scales the sum of these four, so it is their ratios that matter.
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
# An image's weight in a day's volatility falls by this with each image between them, and ends after so many.
_VOLATILITY_DECAY, _VOLATILITY_IMAGES = 0.6, 5


def calibrated_terms(known: CellPrior, wanted: CellPrior, plan: WantedDays) -> np.ndarray:
    """On the cells, the kriging variance of the area's mean, plus shares of how far and how fast each cell has changed.

    ``known`` is the prior on the images' days, and ``wanted`` that on the days of ``plan``.
    """
    change = wanted.mean - weighted_sums(plan.weights.linear, known.mean)
    local = _CHANGE_WEIGHT * change**2 + by_day(_PACE_WEIGHT * plan.between) * wanted.pace**2
    return blur(local, 1) + by_day(_LEVEL_WEIGHT * plan.weights.variance[-1])


def volatility_weights(plan: WantedDays) -> np.ndarray:
    """The ``(day, time)`` weights of the images' volatilities, whose sum is the last of the calibrated terms.

    On each day they add up to a share of the kriging variance of the four finer scales, and favour the nearest images.
    """
    index = np.arange(len(plan.model.days))
    apart = np.abs(index - (plan.weights.linear @ index)[:, None])
    shares = _VOLATILITY_DECAY**apart * (apart <= _VOLATILITY_IMAGES) * plan.model.shares
    return _PATTERN_WEIGHT * plan.weights.variance[:-1].sum(axis=0)[:, None] * shares / shares.sum(axis=1)[:, None]


def fixed_terms(known: CellPrior, wanted: CellPrior, plan: WantedDays) -> np.ndarray:
    """On the cells, the variance that cross-validation among the run's images cannot measure."""
    model, days_to_image = plan.model, np.abs(plan.days[:, None] - plan.model.days).min(axis=1)
    forecast = _FORECAST_WEIGHT * np.maximum(wanted.variance - weighted_sums(plan.weights.linear, known.variance), 0)
    new_contrast = contrast(wanted.mean - weighted_sums(plan.weights.images[FIELD_SCALE], known.mean))
    within_cells = by_day(_CONTRAST_WEIGHT * _saturating(days_to_image / _SEASON_DAYS)) * blur(new_contrast**2, 1, 1)

    long_gap = np.maximum(_saturating(days_to_image / _LONG_GAP_DAYS), model.coarse.on(plan.days).absent)
    rest_of_kriging = (1 - _PATTERN_WEIGHT) * long_gap * plan.weights.variance[:-1].sum(axis=0)
    images = np.clip(model.shares.sum(), 1, _ENOUGH_IMAGES)
    few_images = _ESTIMATION_WEIGHT * (images**_ESTIMATION_POWER - _ENOUGH_IMAGES**_ESTIMATION_POWER)
    everywhere = rest_of_kriging + model.land_variance * (few_images + _new_season(plan.days, model.seen_days))
    return forecast + within_cells + by_day(everywhere * plan.between)


def _new_season(days: np.ndarray, seen_days: np.ndarray) -> np.ndarray:
    """A share of the land's variance that grows away from the ``seen_days``, the more so the fewer months they span."""
    edges = np.concatenate([[-1e9], seen_days, [1e9]])
    following = np.searchsorted(edges, days)
    since, until = days - edges[following - 1], edges[following] - days
    # As in a Brownian bridge: the days to the nearer observation if the other is far, and less if it is not.
    away = since * until / (since + until)
    seen_months = len(np.unique(seen_days % YEAR_DAYS // (YEAR_DAYS / 12)))
    return _NEW_SEASON_WEIGHT * (1 - seen_months / 12) * _saturating(away / _NEW_SEASON_DAYS)


def _saturating(ratio: np.ndarray) -> np.ndarray:
    """Rises from 0 towards 1, and is at 0.63 where ``ratio`` is 1."""
    return -np.expm1(-(ratio**2))
