"""How far each field lies below earlier curves of the same shape. Unlike a normal, this allows for crop rotation."""

import math

import numpy as np

from fusion_core.growth.normals import FEWEST_YEARS, LEAST_SD
from fusion_core.growth.years import CALENDAR_YEAR, YearStart

# Shapes are matched over a season and the months before it, and levels compared over the season.
_SHAPE_DAYS, _SEASON_DAYS, _YEAR_DAYS = 240, 120, 365.25
_ANALOGUES = 10
_FEWEST_CURVES, _MOST_CURVES = 4 * _ANALOGUES, 4000
_FIELDS_AT_ONCE = 500


def analogue_z(
    curves: np.ndarray,
    days: np.ndarray,
    baseline: tuple[int, ...],
    year_start: YearStart = CALENDAR_YEAR,
    least_sd: float = LEAST_SD,
) -> np.ndarray:
    """For ``(field, date)`` curves, the last season's mean difference from its analogues, in standard deviations.

    A curve's analogues are those of any field, on the same days of other ``baseline`` years, that correlate best
    with it. The field's usual difference, found likewise in each of those years, is taken off. The variance is half
    the field's own between those years and half that of all fields. NaN where there are too few curves to match.
    """
    recent = days[days > days[-1] - _SHAPE_DAYS]
    earlier = recent - _YEAR_DAYS * np.arange(1, (recent[0] - days[0]) // _YEAR_DAYS + 1)[:, None]
    years = year_start.year_of(earlier)
    periods = np.vstack([recent, earlier[np.isin(years, baseline).all(axis=1)]])
    stretches = np.stack([np.interp(periods, days, curve) for curve in curves], axis=1)
    whole = np.isfinite(stretches).all(axis=(0, 2))
    stretches, count, z = stretches[:, whole], len(periods) - 1, np.full(len(curves), np.nan)
    if count < FEWEST_YEARS or (count - 1) * whole.sum() < _FEWEST_CURVES:
        return z
    season = recent > days[-1] - _SEASON_DAYS
    now, *before = (
        _difference(own, np.delete(stretches, [0, year], axis=0).reshape(-1, len(recent)), season)
        for year, own in enumerate(stretches)
    )
    variance = np.var(before, axis=0, ddof=1)
    variance = np.maximum((variance + variance.mean()) / 2, least_sd**2) * (1 + 1 / count)
    z[whole] = (now - np.mean(before, axis=0)) / np.sqrt(variance)
    return z


def _difference(curves: np.ndarray, candidates: np.ndarray, season: np.ndarray) -> np.ndarray:
    """Each curve less the median of its analogues among ``candidates``, averaged over the ``season``'s dates."""
    candidates = candidates[:: math.ceil(len(candidates) / _MOST_CURVES)]
    shapes = candidates - candidates.mean(axis=1, keepdims=True)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-9
    differences = []
    for some in np.array_split(curves, math.ceil(len(curves) / _FIELDS_AT_ONCE)):
        nearest = np.argpartition(-some @ shapes.T, _ANALOGUES, axis=1)[:, :_ANALOGUES]
        differences.append((some - np.median(candidates[nearest], axis=1))[:, season].mean(axis=1))
    return np.concatenate(differences)
