"""The coarse signal c: the coarse series, smoothed and forecast.

The mean of the whole area is one series of ``state_space``, and each cell's departure from that mean is another.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fusion_core.methods.multiscale.loops.filters import weighted_sums
from fusion_core.methods.multiscale.state_space import (
    YEAR_DAYS,
    Dynamics,
    Observations,
    Posterior,
    curves,
    fit_dynamics,
    leave_one_out,
    smooth,
)
from fusion_core.scene import CoarseSeries

# A cell's departure from the area is smaller than the area's own season, and noisier.
_CELL_PRIOR = Dynamics(smooth=0.1, rough=0.02, noise=0.02, seasonal=0.05)
_AREA_PRIOR = Dynamics()
# The values that the cells' parameters are fitted on, and how many of them are worth one independent value.
_SAMPLE_VALUES, _DEPENDENT_VALUES = 2500, 10
# A miss of more standard deviations than these may be cloud or snow: in a cell, and in the area's mean.
_CELL_OUTLIER_SDS, _AREA_OUTLIER_SDS = 2.5, 3.0
# The area's mean has twice its least noise when this share of the cells is clear.
_HALF_SHARE = 0.25
# What the smoother leaves of a composite is taken to say nothing of days further away than this.
_REMAINDER_DAYS = 16


class CoarseModel(NamedTuple):
    """Series are held as ``(value - centre) / unit``."""

    centre: float
    unit: float
    days_of_year: np.ndarray
    """The days of the year that were seen. It is empty for under a year of data, which cannot give harmonics."""
    area: Observations
    """The one series of the area's mean, on days since 1970."""
    area_dynamics: Dynamics
    offsets: np.ndarray
    """``(time,)``: what each composite's satellite reads above the others."""
    cell_dynamics: Dynamics
    cloud_sign: int
    """-1 if outliers are mostly dips, 1 if peaks, and 0 if neither."""

    @property
    def seen_days(self) -> np.ndarray:
        """The days of the composites that have any value."""
        return self.area.days[np.isfinite(self.area.values)]


class Smoothed(NamedTuple):
    """float32 ``(day, rows, columns)``, NaN in the cells that never have a value, and ``(day,)`` for the area."""

    days: np.ndarray
    signal: np.ndarray
    remainder: np.ndarray
    """The observations less the signal: noise, or change too quick for the smoother."""
    variance: np.ndarray
    """Of the signal; never NaN."""
    area_signal: np.ndarray
    area_remainder: np.ndarray
    extremes: np.ndarray
    """``(2, rows, columns)``: the lowest and the highest signal on the days when the cell was seen; never NaN."""
    latest: np.ndarray
    """``(2, rows, columns)``: the day of the cell's last observation, and the signal then; 0 if it has none."""


def fit_coarse(patches: Sequence[CoarseSeries]) -> CoarseModel | None:
    """None if there is no usable value."""
    seen = Observations(*map(np.concatenate, zip(*(_observations(patch)[0] for patch in patches), strict=True)))
    if not len(seen.values):
        return None
    seen = Observations(*(part[:: len(part) // 2000 + 1] for part in seen))
    centre = float(np.nanmean(seen.values))
    unit = max(float(np.nanstd(seen.values)), 0.01 * abs(centre), 1e-6)
    seen = seen._replace(values=(seen.values - centre) / unit)
    area, platforms = _area_series(seen), np.array(patches[0].platforms)
    seen_days = area.days[np.isfinite(area.values)]
    days_of_year = np.sort(seen_days % YEAR_DAYS) if np.ptp(seen_days) > YEAR_DAYS + _REMAINDER_DAYS else np.empty(0)

    first = area.days.min()
    table, shifted = curves(np.arange(first, area.days.max() + 1), days_of_year), area._replace(days=area.days - first)
    offsets = _satellite_offsets(shifted, table, platforms)
    shifted = shifted._replace(values=area.values - offsets)
    dynamics = fit_dynamics(shifted, table, _AREA_PRIOR)
    shifted = _discounting_outliers(shifted, table, dynamics, 0, _AREA_OUTLIER_SDS)
    if (shifted.variance > area.variance).any():
        dynamics = fit_dynamics(shifted, table, _AREA_PRIOR)
    area = shifted._replace(days=area.days)
    model = CoarseModel(centre, unit, days_of_year, area, dynamics, offsets, _CELL_PRIOR, 0)

    chosen = np.random.default_rng(0).permutation(len(seen.values))[: max(_SAMPLE_VALUES // len(platforms), 24)]
    cells, table, *_ = _departures(Observations(*(part[chosen] for part in seen)), model, area.days[0])
    dynamics = fit_dynamics(cells, table, _CELL_PRIOR, 1 / _DEPENDENT_VALUES)
    others = leave_one_out(cells, table, dynamics)
    misses = (cells.values - others.mean) / np.sqrt(others.variance + dynamics.noise * cells.variance)
    dips, peaks = (np.count_nonzero(sign * misses > _CELL_OUTLIER_SDS) for sign in (-1, 1))
    # Noise falls on both sides alike, so the difference of the two counts has the variance of their sum.
    sign = int(np.sign(peaks - dips)) if (peaks - dips) ** 2 > 4 * (peaks + dips) else 0
    return model._replace(cell_dynamics=dynamics, cloud_sign=sign)


def smooth_coarse(series: CoarseSeries, days: np.ndarray, model: CoarseModel | None) -> Smoothed:
    """The series on any increasing ``days``; zero if there is no ``model``."""
    shape = series.values.shape[1:]
    if model is None:
        images, line = np.zeros((len(days), *shape), np.float32), np.zeros(len(days), np.float32)
        return Smoothed(days, images, images, images, line, line, *np.zeros((2, 2, *shape), np.float32))
    seen, present = _observations(series)
    seen = seen._replace(values=(seen.values - model.centre) / model.unit)
    cells, table, rows, area, area_remainder = _departures(seen, model, days.astype(np.int64))
    dynamics = model.cell_dynamics
    if model.cloud_sign:
        cells = _discounting_outliers(cells, table, dynamics, model.cloud_sign, _CELL_OUTLIER_SDS)
    fitted, wanted = smooth(cells, table, dynamics, rows)

    near = _remainder_weights(series.days, days)
    area_signal = (model.centre + model.unit * area.mean).astype(np.float32)
    remainder = _as_images(np.nan_to_num(cells.values - fitted.mean) + area_remainder, present, 0)
    variance = _as_images(wanted.variance, present, 0) + area.variance.astype(np.float32)[:, None, None]
    when_seen = model.centre + model.unit * (seen.values - cells.values + fitted.mean)
    extremes = np.column_stack([np.nanmin(when_seen, axis=1), np.nanmax(when_seen, axis=1)])
    last = np.arange(len(when_seen)), np.where(np.isnan(when_seen), -np.inf, seen.days).argmax(axis=1)
    return Smoothed(
        days,
        _as_images(model.unit * wanted.mean + area_signal, present),
        np.where(present, weighted_sums(model.unit * near, remainder), np.float32(np.nan)),
        np.float32(model.unit**2) * variance,
        area_signal,
        (model.unit * near @ area_remainder).astype(np.float32),
        _as_images(extremes, present, model.centre),
        _as_images(np.column_stack([seen.days[last], when_seen[last]]), present, 0),
    )


def _observations(series: CoarseSeries) -> tuple[Observations, np.ndarray]:
    """The cells that have a usable value, and the ``(rows, columns)`` mask of them."""
    values = series.values if series.weight is None else np.where(series.weight <= 0, np.nan, series.values)
    present = ~np.isnan(values).all(axis=0)

    def by_cell(layer: np.ndarray | None, default: np.ndarray | float) -> np.ndarray:
        if layer is None:
            return np.full((np.count_nonzero(present), len(values)), default)
        cells = layer.reshape(len(values), -1).compress(present.ravel(), axis=1).T.astype(np.float64, order="C")
        np.copyto(cells, default, where=np.isnan(cells))
        return cells

    days, weights = np.rint(by_cell(series.observed, series.days)).astype(np.int64), by_cell(series.weight, 1.0)
    return Observations(by_cell(values, np.nan), days, 1 / np.square(weights.clip(0.05, 1))), present


def _as_images(cells: np.ndarray, present: np.ndarray, elsewhere: float = np.nan) -> np.ndarray:
    images = cells.T.astype(np.float32, order="C")
    if not present.all():
        images = np.column_stack([images, np.full(len(images), elsewhere, np.float32)])
        images = images.take(np.where(present.ravel(), np.cumsum(present) - 1, -1), axis=1)
    return images.reshape(-1, *present.shape)


def _area_series(seen: Observations) -> Observations:
    """The date effects of a fit of cell plus date, since the mean of whatever is clear would move with the clouds."""
    weights, values = np.isfinite(seen.values) / seen.variance, np.nan_to_num(seen.values)
    total, effects = weights.sum(axis=0), np.zeros(len(values))
    for _ in range(4):
        means = np.einsum("ct,ct->t", weights, values - effects[:, None]) / (total + 1e-12)
        effects = np.einsum("ct,ct->c", weights, values - means) / weights.sum(axis=1)
    days = np.rint(np.average(seen.days, axis=0, weights=weights + 1e-9)).astype(np.int64)
    variance = 1 + _HALF_SHARE * (len(values) / (total + 1e-9) - 1)
    return Observations(np.where(total > 0, means, np.nan)[None], days[None], variance[None])


def _satellite_offsets(area: Observations, table: np.ndarray, platforms: np.ndarray) -> np.ndarray:
    """What each composite's satellite reads above the others: the median by which the other composites miss it.

    It is approached in half steps, because a satellite that reads high also makes its neighbours in time seem low.
    """
    offsets, names = np.zeros(len(platforms)), np.unique(platforms)
    for _ in range(4 if len(names) > 1 else 0):
        values = area.values - offsets
        misses = (values - leave_one_out(area._replace(values=values), table, _AREA_PRIOR).mean)[0]
        for name in names:
            own = misses[(platforms == name) & ~np.isnan(misses)]
            offsets[platforms == name] += np.median(own) / 2 if len(own) > 2 else 0
    return offsets


def _departures(
    seen: Observations, model: CoarseModel, days: np.ndarray
) -> tuple[Observations, np.ndarray, np.ndarray, Posterior, np.ndarray]:
    """Take the area's smoothed series off each cell's observations.

    Returns those departures, the daily table of curves that they are regressed on, the rows of that table for ``days``,
    the area's signal on ``days``, and what smoothing left of each of the area's observations.
    """
    ends = np.concatenate([days, model.area.days[0], seen.days.ravel()])
    first, every = ends.min(), np.arange(ends.min(), ends.max() + 1)
    area = model.area._replace(days=model.area.days - first)
    fitted, daily = smooth(area, curves(every, model.days_of_year), model.area_dynamics, every - first)
    daily = Posterior(*(part.astype(float) for part in daily))
    remainder = np.nan_to_num((area.values - fitted.mean) / area.variance)[0]
    values = seen.values - daily.mean[0, seen.days - first] - (model.offsets + remainder)
    on_days = Posterior(*(part[0, days - first] for part in daily))
    cells = Observations(values, seen.days - first, seen.variance)
    return cells, curves(every, model.days_of_year, daily.mean[0]), days - first, on_days, remainder


def _discounting_outliers(
    seen: Observations, table: np.ndarray, dynamics: Dynamics, sign: int, sds: float
) -> Observations:
    """Raise the noise of each observation that the others miss by over ``sds`` standard deviations, until they do not.

    Only misses on the side of ``sign`` count, or those on both sides if it is 0.
    """
    others = leave_one_out(seen, table, dynamics)
    misses = np.fmax(sign * (seen.values - others.mean), 0) if sign else seen.values - others.mean
    return seen._replace(variance=np.fmax(seen.variance, ((misses / sds) ** 2 - others.variance) / dynamics.noise))


def _remainder_weights(known: np.ndarray, days: np.ndarray) -> np.ndarray:
    """``(day, time)``: linear between composites, and fading to nothing across a long gap or beyond the ends."""
    gaps = np.diff(known, prepend=-np.inf, append=np.inf).clip(max=_REMAINDER_DAYS)
    gaps[[0, -1]] = gaps.min()
    apart = days[:, None] - known
    return np.maximum(1 - np.abs(apart) / np.where(apart < 0, gaps[:-1], gaps[1:]), 0)
