"""Estimate every parameter from a sample of the run's own pixels: scattered ones, and a few whole squares."""

from collections.abc import Iterable, Sequence

import numpy as np

from fusion_core.methods.multiscale import corrections, gaps, kriging
from fusion_core.methods.multiscale.autoregression import fit_autoregression, from_other_dates
from fusion_core.methods.multiscale.calibration import calibrated
from fusion_core.methods.multiscale.changes import fit_usual_change
from fusion_core.methods.multiscale.coarse import CoarseModel, Smoothed, fit_coarse, smooth_coarse
from fusion_core.methods.multiscale.cross_validation import ScaleSamples, fit_covariance
from fusion_core.methods.multiscale.estimator import Options, Statistics
from fusion_core.methods.multiscale.likeness import coarse_dates
from fusion_core.methods.multiscale.loops.filters import weighted_sums
from fusion_core.methods.multiscale.prior import PACE_DAYS, CellPrior, fit_gains, regressors
from fusion_core.methods.multiscale.samples import (
    JumpModel,
    Square,
    at_stride,
    choose_squares,
    filled_images,
    scattered_pixels,
    stride_of,
    with_fewer_cells,
)
from fusion_core.methods.multiscale.screening import fit_screen
from fusion_core.methods.multiscale.time_model import TimeModel
from fusion_core.scene import Scene

# The clear share that every image is taken to have at least, and the one from which it has seen the area fairly.
_LEAST_SHARE, _FAIR_SHARE = 0.01, 0.3
# An image is thin if it shows under this share of what the clearest does.
_THIN_SHARE = 0.1
_FEWEST_REFERENCE_IMAGES = 3
_IMAGES_AT_ONCE = 48
# The coarse series is kept for these days before the first image of either sensor, and after the last.
_DAYS_BEYOND = np.array([8, 16, 32, 48, 64, 96])


def fit(patches: Sequence[Scene], options: Options) -> Statistics:
    """Fit the parts of the model in the order in which ``predict`` applies them."""
    patches = [patch.on_true_cells() for patch in patches]
    used = _used_images(patches)
    days, windows = patches[0].fine.days[used], choose_squares(patches, len(used))

    # The coarse signal c, and the prior mean μ.
    coarse = fit_coarse([patch.coarse for patch in patches])
    patches = [patch if index in dict(windows) else with_fewer_cells(patch) for index, patch in enumerate(patches)]
    smoothed = [smooth_coarse(patch.coarse, _smoothing_days(days, patch.coarse.days), coarse) for patch in patches]
    values, layers = scattered_pixels(patches, (regressors(patch, days) for patch in smoothed), used)
    # Every floor and prior is a share of this, so that the units of the values do not matter.
    spread = max(float(np.nanstd(values)), 0.01 * float(np.nanmean(np.abs(values))), 1e-6)
    gains = fit_gains(layers, values, spread)
    prior = weighted_sums(gains[None], layers)[0]
    del layers

    # What counts as a missed cloud or a step s. The rest is learnt from what is left without them.
    usual = fit_usual_change(values, values - prior, days, spread)
    jumps = JumpModel(usual, fit_screen(values, values - prior, usual) if options.screen_clouds else None)
    residual = jumps.smooth_part(values, prior)
    cell_priors = {index: CellPrior.of(smoothed[index], days, gains) for index in dict(windows)}
    squares = [Square.of(patches[index], window, cell_priors[index], used, jumps) for index, window in windows]

    gap_model = _fit_gaps(residual, prior, squares, jumps)
    clear = np.isfinite(residual).mean(axis=1)
    coverage = np.minimum(clear / (_THIN_SHARE * clear.max()), 1)
    time, offsets = _fit_time(patches, smoothed, coarse, used, clear, coverage == 1, squares, gap_model, spread)
    statistics = Statistics(used, coverage, offsets, coarse, gains, usual, jumps.screen, gap_model, time)
    if patches[0].radar is None:
        return statistics
    # Imported only here, since scipy's optimisers take a worker longer to load than a small tile takes to fuse.
    from fusion_core.methods.multiscale.radar.trials import fit_radar

    placed = [(*place, square) for place, square in zip(windows, squares, strict=True)]
    radar, gain = fit_radar(patches, placed, statistics)
    return statistics._replace(radar=radar, radar_gain=gain)


def _used_images(patches: Sequence[Scene]) -> np.ndarray:
    """An image that is all cloud can be left out only when the fit sees the whole area."""
    if len(patches) > 1:
        return np.arange(len(patches[0].fine.days))
    return np.flatnonzero([not np.isnan(image).all() for image in patches[0].fine.values])


def _smoothing_days(fine_days: np.ndarray, coarse_days: np.ndarray) -> np.ndarray:
    """The days of both sensors' images, those that the pace looks back to, and some beyond either end."""
    image_days = np.union1d(fine_days, coarse_days)
    beyond = image_days[0] - _DAYS_BEYOND, image_days[-1] + _DAYS_BEYOND
    return np.unique(np.concatenate([image_days, fine_days - PACE_DAYS, *beyond]))


def _fit_gaps(residual: np.ndarray, prior: np.ndarray, squares: list[Square], jumps: JumpModel) -> gaps.GapModel:
    """The autoregression comes from the scattered ``(time, pixel)`` samples, and the corrections from the squares."""
    usual = jumps.usual
    autoregression = fit_autoregression(residual, usual.days.astype(float), usual.residual_level, usual.spread)
    filled = prior + np.where(np.isnan(residual), from_other_dates(residual, autoregression)[0], residual)
    moments = np.column_stack([filled.mean(axis=1), filled.std(axis=1) + 0.01 * usual.spread]).astype(np.float32)

    def terms_of(square: Square) -> np.ndarray:
        guess = from_other_dates(square.residual, autoregression)[0] + square.prior
        return corrections.sample_terms(guess, square.prior, square.residual, moments, stride_of(squares))

    # Each image has its own regression, so a few are fitted at a time to save memory.
    terms = list(map(terms_of, squares))
    batches = (slice(first, first + _IMAGES_AT_ONCE) for first in range(0, len(residual), _IMAGES_AT_ONCE))
    coefficients = [corrections.fit_coefficients(np.concatenate([one[at] for one in terms], axis=2)) for at in batches]
    return gaps.GapModel(autoregression, moments, np.concatenate(coefficients))


def _fit_time(
    patches: Sequence[Scene],
    smoothed: list[Smoothed],
    coarse: CoarseModel | None,
    used: np.ndarray,
    clear: np.ndarray,
    is_kriged: np.ndarray,
    squares: list[Square],
    gap_model: gaps.GapModel,
    spread: float,
) -> tuple[TimeModel, np.ndarray]:
    """The covariance between the images that are kriged, with calibrated variances, and every image's offset o."""
    days, shares = patches[0].fine.days[used], np.maximum(clear, _LEAST_SHARE)
    land_variance = float(np.average(gap_model.moments[:, 1] ** 2, weights=shares))
    dates, unit = coarse_dates(patches, smoothed, np.union1d(days, patches[0].coarse.days), coarse, land_variance)
    names, platforms = np.unique(np.array(patches[0].fine.platforms)[used], return_inverse=True)

    days, shares, levels = days[is_kriged], shares[is_kriged], gap_model.autoregression.mean[is_kriged].astype(float)
    filled = [filled_images(square, gap_model, is_kriged) for square in squares]
    squares = [square.take(is_kriged) for square in squares]
    indicator, samples = np.eye(len(names))[platforms[is_kriged]], _scale_samples(squares, filled, levels)
    covariance, offsets = fit_covariance(dates.on(days), shares, levels, indicator, samples, spread)
    offsets = (offsets - offsets[_reference_platform(names, (shares > _LEAST_SHARE) @ indicator)])[platforms]

    seen_days = np.union1d(days[shares >= min(_FAIR_SHARE, shares.max())], coarse.seen_days if coarse else [])
    model = TimeModel(days, shares, levels, offsets[is_kriged], covariance, dates, unit, seen_days, land_variance)
    return calibrated(model, squares, filled), offsets


def _reference_platform(names: np.ndarray, images: np.ndarray) -> int:
    """The newest satellite that has enough ``images``. A name with "+" is of a day that two satellites share."""
    images = images * ["+" not in name for name in names]
    return int(np.flatnonzero(images >= min(images.max(), _FEWEST_REFERENCE_IMAGES))[-1])


def _scale_samples(squares: list[Square], filled: list[kriging.Batch], levels: np.ndarray) -> ScaleSamples:
    """Split the squares into scales, once as they were filled, and once with their hidden values put back."""

    def into_scales(copies_by_square: Iterable[Sequence[np.ndarray]]) -> np.ndarray:
        copies = np.array([at_stride(copy, squares) for copy in zip(*copies_by_square, strict=True)])
        copies[:-1] -= copies[1:]
        copies[-1] -= levels.astype(np.float32)[:, None]
        return copies

    pairs = zip(squares, filled, strict=True)
    restored = (np.where(np.isnan(square.hidden), own.copies[:, 0], square.hidden) for square, own in pairs)
    is_visible = np.isnan(at_stride([square.hidden for square in squares], squares))
    hidden = np.where(is_visible, np.float32(np.nan), into_scales(map(kriging.blurred, restored)))
    return ScaleSamples(into_scales(list(own.copies.swapaxes(0, 1)) for own in filled), hidden)
