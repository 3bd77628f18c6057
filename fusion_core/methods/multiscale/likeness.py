"""What the coarse series shows on each day at a sample of cells. Two days covary if their coarse images are alike."""

from collections.abc import Sequence

import numpy as np

from fusion_core.methods.multiscale.coarse import CoarseModel, Smoothed
from fusion_core.methods.multiscale.covariance import Dates
from fusion_core.methods.multiscale.prior import contrast
from fusion_core.scene import Scene

_SAMPLE_CELLS = 128
# Between these distances from its nearest value, the coarse series goes from cloudy to absent.
_ABSENT_DAYS = 90, 150
# Coarse contrast that is under this share of the land's standard deviation says little of the fine pattern.
_TELLING_CONTRAST = 0.15


def coarse_dates(
    patches: Sequence[Scene],
    smoothed: list[Smoothed],
    image_days: np.ndarray,
    model: CoarseModel | None,
    land_variance: float,
) -> tuple[Dates, float]:
    """The :class:`Dates` of the ``smoothed`` days, and the unit of their contrasts.

    Values and contrasts are scaled by their size on the ``image_days`` of either sensor, and by the land's variance
    too, so that noise in a coarse image that is nearly flat stays small.
    """
    days = smoothed[0].days
    if model is None:
        zeros = np.zeros((len(days), 1), np.float32)
        return Dates(days, zeros, np.hstack([zeros, zeros + 1]), *np.ones((2, len(days)), np.float32)), 0.0
    samples = [_sample(*pair, -(-_SAMPLE_CELLS // len(patches))) for pair in zip(patches, smoothed, strict=True)]
    values, contrasts, variance = np.concatenate(samples, axis=-1, dtype=float)
    has_image, land = np.isin(days, image_days), values.shape[1] * land_variance
    values = (values - values[has_image].mean(axis=0)) / np.sqrt(2 * values[has_image].var(axis=0).sum() + land)
    contrasts = np.column_stack([contrasts, np.full(len(days), _TELLING_CONTRAST * np.sqrt(land))])
    unit = float(np.sqrt(np.square(contrasts[has_image]).sum(axis=1).mean()))
    stationary = model.unit**2 * sum(part.smooth + part.rough for part in (model.area_dynamics, model.cell_dynamics))
    unknown = np.sqrt(np.minimum((variance.mean(axis=1) - variance.mean(axis=1).min()) / stationary, 1))
    absent = np.interp(np.abs(days[:, None] - model.seen_days).min(axis=1), _ABSENT_DAYS, (0, 1))
    return Dates(days, *(part.astype(np.float32) for part in (values, contrasts / unit, unknown, absent))), unit


def _sample(patch: Scene, coarse: Smoothed, count: int) -> list[np.ndarray]:
    """The ``(day, cell)`` signal, contrast and variance at ``count`` cells, under the fine pixels if it can be."""
    known = np.flatnonzero(np.isfinite(coarse.signal[0]))
    under = np.intersect1d(patch.cells.index[::4, ::4], known)
    chosen = np.random.default_rng(0).permutation(under if len(under) else known)[:count]
    layers = coarse.signal, contrast(coarse.signal), coarse.variance
    return [layer.reshape(len(coarse.days), -1)[:, chosen] for layer in layers]
