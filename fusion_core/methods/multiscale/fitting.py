"""Estimate every parameter from a sample of the run's own pixels: scattered ones, and a few whole squares."""

from collections.abc import Iterable, Sequence

import numpy as np

from fusion_core.methods.base import NoOptions
from fusion_core.methods.multiscale import gaps, kriging
from fusion_core.methods.multiscale.autoregression import fit_autoregression, from_other_dates
from fusion_core.methods.multiscale.coarse import CoarseModel, Smoothed, fit_coarse, smooth_coarse
from fusion_core.methods.multiscale.covariance import Dates, fit_covariance
from fusion_core.methods.multiscale.estimator import Statistics
from fusion_core.methods.multiscale.filters import upsample, weighted_sums
from fusion_core.methods.multiscale.prior import PACE_DAYS, Prior, contrast, fit_gains, regressors
from fusion_core.methods.multiscale.samples import (
    FOLDS,
    Square,
    choose_squares,
    scattered_pixels,
    stride_of,
    thin,
    with_fewer_cells,
)
from fusion_core.methods.multiscale.screening import drop_spikes, fit_screen
from fusion_core.scene import Scene
from fusion_core.tiling import Window

_Z90 = 1.645
# A factor beyond these comes from a sample that is too small to believe.
_FACTOR_RANGE = 0.1, 20
_LEAST_SHARE, _FAIR_SHARE = 0.01, 0.3
# An image is thin if it shows under this share of what the clearest does.
_THIN_SHARE = 0.1
_FEWEST_REFERENCE_IMAGES = 3
_SAMPLE_CELLS = 128
_IMAGES_AT_ONCE = 48
# The coarse series is kept for these days before the first image of either sensor, and after the last.
_DAYS_BEYOND = np.array([8, 16, 32, 48, 64, 96])
# Between these distances from its nearest value, the coarse series goes from cloudy to absent.
_ABSENT_DAYS = 90, 150
# Coarse contrast that is under this share of the land's standard deviation says little of the fine pattern.
_TELLING_CONTRAST = 0.15


def fit(patches: Sequence[Scene], options: NoOptions) -> Statistics:
    patches = [patch.on_true_cells() for patch in patches]
    used = _used_images(patches)
    days, platforms = patches[0].fine.days[used], np.array(patches[0].fine.platforms)[used]
    coarse = fit_coarse([patch.coarse for patch in patches])
    windows = choose_squares(patches, len(used))
    patches = [patch if index in dict(windows) else with_fewer_cells(patch) for index, patch in enumerate(patches)]
    both = np.union1d(days, patches[0].coarse.days)
    every = np.unique(np.concatenate([both, days - PACE_DAYS, both[0] - _DAYS_BEYOND, both[-1] + _DAYS_BEYOND]))
    smoothed = [smooth_coarse(patch.coarse, every, coarse) for patch in patches]

    fine, sampled = scattered_pixels(patches, (regressors(patch, days) for patch in smoothed), used)
    # Every floor and prior is a share of this, so that the units of the values do not matter.
    spread = max(float(np.nanstd(fine)), 0.01 * float(np.nanmean(np.abs(fine))), 1e-6)
    gains = fit_gains(sampled, fine, spread)
    prior = weighted_sums(gains[None], sampled)[0]
    residual = fine - prior
    del sampled
    screen = fit_screen(residual, prior, days, spread)
    drop_spikes(residual, prior, screen)
    clear = np.isfinite(residual).mean(axis=1)
    shares, trust = np.maximum(clear, _LEAST_SHARE), np.minimum(clear / (_THIN_SHARE * clear.max()), 1)
    kriged = trust == 1

    autoregression = fit_autoregression(residual, days, screen.levels, spread)
    whole = prior + np.where(np.isnan(residual), from_other_dates(residual, autoregression)[0], residual)
    moments = np.column_stack([whole.mean(axis=1), whole.std(axis=1) + 0.01 * spread]).astype(np.float32)
    lattices = {index: Prior.of(smoothed[index], days, gains) for index in dict(windows)}
    squares = [Square.of(patches[index], window, lattices[index], used, screen) for index, window in windows]
    gap_model = gaps.GapModel(autoregression, moments, np.empty(0))
    gap_model = gap_model._replace(corrections=_corrections(squares, gap_model))
    filled = [_filled(square, gap_model, kriged) for square in squares]
    squares = [square.take(kriged) for square in squares]

    levels, land_variance = autoregression.mean.astype(float), float(np.average(moments[:, 1] ** 2, weights=shares))
    dates, contrast_unit = _coarse_dates(patches, smoothed, both, coarse, land_variance)
    names, everyone = np.unique(platforms, return_inverse=True)
    days, shares, levels, member = (part[kriged] for part in (days, shares, levels, everyone))
    covariance, offsets = fit_covariance(
        dates.on(days), shares, levels, np.eye(len(names))[member], *_scales(squares, filled, levels), spread
    )
    # The reference is the newest satellite that saw enough; a name with "+" is a day that two satellites share.
    counts = np.bincount(member, shares > _LEAST_SHARE, len(names)) * ["+" not in name for name in names]
    offsets = offsets - offsets[np.flatnonzero(counts >= min(counts.max(), _FEWEST_REFERENCE_IMAGES))[-1]]
    seen = days[shares >= min(_FAIR_SHARE, shares.max())]
    seen = seen if coarse is None else np.union1d(seen, coarse.area.days[np.isfinite(coarse.area.values)])
    gap_factor = _gap_factor(squares, filled)
    time = kriging.TimeModel(
        days, shares, levels, offsets[member], covariance, dates, contrast_unit, seen, land_variance, gap_factor
    )
    time = time._replace(factor=_factor(squares, filled, time))
    return Statistics(used, trust, offsets[everyone], coarse, gains, screen, gap_model, time)


def _used_images(patches: Sequence[Scene]) -> np.ndarray:
    """An image that is all cloud can be left out only when the fit sees the whole area."""
    if len(patches) > 1:
        return np.arange(len(patches[0].fine.days))
    return np.flatnonzero([not np.isnan(image).all() for image in patches[0].fine.values])


def _corrections(squares: list[Square], model: gaps.GapModel) -> np.ndarray:
    """Each image has its own regression, so a few are fitted at a time to save memory."""
    terms = [gaps.correction_terms(square.residual, square.prior, model, stride_of(squares)) for square in squares]
    batches = (slice(first, first + _IMAGES_AT_ONCE) for first in range(0, len(terms[0]), _IMAGES_AT_ONCE))
    return np.concatenate([gaps.fit_corrections(np.concatenate([one[at] for one in terms], axis=2)) for at in batches])


def _filled(square: Square, model: gaps.GapModel, wanted: np.ndarray) -> kriging.Batch:
    """The images that are true in ``wanted``."""
    whole = Window(0, 0, *square.prior.shape[1:])
    images = gaps.fill(square.residual, square.prior, model, np.flatnonzero(wanted).tolist(), whole)
    residual, variance, volatility = map(np.array, zip(*images, strict=True))
    return kriging.Batch(np.stack(kriging.blurred(residual), axis=1), np.stack([volatility, variance], axis=1))


def _coarse_dates(
    patches: Sequence[Scene], smoothed: list[Smoothed], seen: np.ndarray, model: CoarseModel | None, land: float
) -> tuple[Dates, float]:
    """What the coarse series shows at some cells under the fine pixels, and the unit of its contrasts.

    Both are scaled by the ``land``'s variance too, so that noise in a coarse image that is nearly flat stays small.
    """
    days = smoothed[0].days
    if model is None:
        zeros = np.zeros((len(days), 1), np.float32)
        return Dates(days, zeros, np.hstack([zeros, zeros + 1]), *np.ones((2, len(days)), np.float32)), 0.0
    columns = []
    for patch, coarse in zip(patches, smoothed, strict=True):
        known = np.flatnonzero(np.isfinite(coarse.signal[0]))
        under = np.intersect1d(patch.cells.index[::4, ::4], known)
        chosen = np.random.default_rng(0).permutation(under if len(under) else known)[
            : -(-_SAMPLE_CELLS // len(patches))
        ]
        layers = (coarse.signal, contrast(coarse.signal), coarse.variance)
        columns.append([layer.reshape(len(days), -1)[:, chosen] for layer in layers])
    values, contrasts, variance = np.concatenate(columns, axis=-1, dtype=float)
    inside, count = np.isin(days, seen), values.shape[1]
    values = (values - values[inside].mean(axis=0)) / np.sqrt(2 * values[inside].var(axis=0).sum() + count * land)
    contrasts = np.column_stack([contrasts, np.full(len(days), _TELLING_CONTRAST * np.sqrt(count * land))])
    unit = float(np.sqrt(np.square(contrasts[inside]).sum(axis=1).mean()))
    stationary = model.unit**2 * sum(part.smooth + part.rough for part in (model.area_dynamics, model.cell_dynamics))
    unknown = np.sqrt(np.minimum((variance.mean(axis=1) - variance.mean(axis=1).min()) / stationary, 1))
    away = np.abs(days[:, None] - model.area.days[np.isfinite(model.area.values)]).min(axis=1)
    absent = np.interp(away, _ABSENT_DAYS, (0, 1))
    return Dates(days, *(part.astype(np.float32) for part in (values, contrasts / unit, unknown, absent))), unit


def _scales(squares: list[Square], filled: list[kriging.Batch], levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``(scale, time, pixel)`` samples of the filled images, and of the hidden values, which are NaN elsewhere."""

    def split(stacks: Iterable[Sequence[np.ndarray]]) -> np.ndarray:
        copies = np.array([thin(copy, squares) for copy in zip(*stacks, strict=True)])
        copies[:-1] -= copies[1:]
        copies[-1] -= levels.astype(np.float32)[:, None]
        return copies

    pairs = zip(squares, filled, strict=True)
    restored = split(kriging.blurred(np.where(np.isnan(s.hidden), own.copies[:, 0], s.hidden)) for s, own in pairs)
    visible = np.isnan(thin([square.hidden for square in squares], squares))
    return split(list(own.copies.swapaxes(0, 1)) for own in filled), np.where(visible, np.float32(np.nan), restored)


def _gap_factor(squares: list[Square], filled: list[kriging.Batch]) -> float:
    """What the variance of the filling must be multiplied by, for 90 % intervals to hold 90 % of the hidden pixels."""
    misses = thin([own.copies[:, 0] - square.hidden for square, own in zip(squares, filled, strict=True)], squares)
    variance, known = thin([own.errors[:, 1] for own in filled], squares), ~np.isnan(misses)
    return max(float(np.quantile((misses[known] / _Z90) ** 2 / variance[known], 0.9)), 0.01) if known.any() else 1.0


def _factor(squares: list[Square], filled: list[kriging.Batch], model: kriging.TimeModel) -> float:
    """The same for the scaled terms of the kriging's variance, with every fourth image left out in turn.

    Only hidden pixels are scored, since the rest helped to fill the gaps of the other images.
    """
    count, needed = len(model.days), [np.empty(0)]
    for fold in range(min(FOLDS, count) if count > 1 else 0):
        out = np.arange(count) % FOLDS == fold
        kept: dict = {name: getattr(model, name)[~out] for name in ("days", "shares", "levels", "offsets")}
        covariance = model.covariance._replace(nuggets=model.covariance.nuggets[:, ~out])
        if len(model.seen_days) > 1 and not model.contrast_unit:
            kept["seen_days"] = np.setdiff1d(model.seen_days, model.days[out])
        plan = model._replace(covariance=covariance, **kept).plan(model.days[out])
        for square, images in zip(squares, filled, strict=True):
            known, wanted = square.lattice.take(~out), square.lattice.take(out)
            others = kriging.Batch(*(layers[~out] for layers in images))
            values, variance = kriging.estimate([others], square.cells, known, wanted, plan)
            fixed = upsample(kriging.fixed_variance(known, wanted, plan), square.cells)
            fixed += weighted_sums(model.gap_factor * plan.weights.linear, others.errors[:, 1])
            truth = square.prior[out] + square.hidden[out] - model.offsets[out, None, None].astype(np.float32)
            scored = ~np.isnan(truth)
            allowance = ((values - truth)[scored] / _Z90) ** 2 - fixed[scored]
            needed.append(allowance / np.maximum(variance - fixed, 1e-6 * variance)[scored])
    factors, images = np.concatenate(needed), model.shares.sum()
    # The fewer the images, the nearer it stays to 1.
    return float(np.quantile(factors, 0.9).clip(*_FACTOR_RANGE) ** (images / (images + 0.3))) if len(factors) else 1.0
