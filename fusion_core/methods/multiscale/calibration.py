"""Scale the variances, so that 90 % intervals hold 90 % of the pixels that were hidden from the sample's squares."""

import numpy as np

from fusion_core.methods.multiscale import kriging
from fusion_core.methods.multiscale.loops.filters import upsample, weighted_sums
from fusion_core.methods.multiscale.samples import FOLDS, Square, at_stride
from fusion_core.methods.multiscale.time_model import TimeModel, WantedDays
from fusion_core.methods.multiscale.variance import Z90, fixed_terms

# A factor beyond these comes from a sample that is too small to believe.
_FACTOR_RANGE = 0.1, 20


def calibrated(model: TimeModel, squares: list[Square], filled: list[kriging.Batch]) -> TimeModel:
    """``model`` with its two factors. ``filled`` holds the images of each of the ``squares``."""
    model = model._replace(filling_factor=_filling_factor(squares, filled))
    return model._replace(kriging_factor=_kriging_factor(model, squares, filled))


def _filling_factor(squares: list[Square], filled: list[kriging.Batch]) -> float:
    misses = at_stride([own.copies[:, 0] - square.hidden for square, own in zip(squares, filled, strict=True)], squares)
    variance, known = at_stride([own.errors[:, 1] for own in filled], squares), ~np.isnan(misses)
    return max(float(np.quantile((misses[known] / Z90) ** 2 / variance[known], 0.9)), 0.01) if known.any() else 1.0


def _kriging_factor(model: TimeModel, squares: list[Square], filled: list[kriging.Batch]) -> float:
    """Every fourth image is left out in turn, and predicted from the others."""
    count, needed = len(model.days), [np.empty(0)]
    for fold in range(min(FOLDS, count) if count > 1 else 0):
        is_left_out = np.arange(count) % FOLDS == fold
        plan = model.without(is_left_out).on(model.days[is_left_out])
        needed += [_needed_factors(*own, is_left_out, plan, model) for own in zip(squares, filled, strict=True)]
    factors, images = np.concatenate(needed), model.shares.sum()
    # The fewer the images, the nearer it stays to 1.
    return float(np.quantile(factors, 0.9).clip(*_FACTOR_RANGE) ** (images / (images + 0.3))) if len(factors) else 1.0


def _needed_factors(
    square: Square, filled: kriging.Batch, is_left_out: np.ndarray, plan: WantedDays, model: TimeModel
) -> np.ndarray:
    """For each hidden pixel of the images that are left out, the factor at which its interval would just hold it.

    Only hidden pixels are scored, since the rest helped to fill the gaps of the other images.
    """
    known, wanted = square.cell_prior.take(~is_left_out), square.cell_prior.take(is_left_out)
    others = kriging.Batch(*(layers[~is_left_out] for layers in filled))
    values, variance = kriging.estimate([others], square.cells, known, wanted, plan)
    fixed = upsample(fixed_terms(known, wanted, plan), square.cells)
    fixed += weighted_sums(model.filling_factor * plan.weights.linear, others.errors[:, 1])
    offsets = model.offsets[is_left_out, None, None].astype(np.float32)
    truth = square.prior[is_left_out] + square.hidden[is_left_out] - offsets
    scored = ~np.isnan(truth)
    allowance = ((values - truth)[scored] / Z90) ** 2 - fixed[scored]
    return allowance / np.maximum(variance - fixed, 1e-6 * variance)[scored]
