"""Predict hidden good observations of raw MODIS series: our smoother, straight lines, and Savitzky-Golay."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from scipy.signal import savgol_filter

from fusion_core.methods.multiscale.coarse import fit_coarse, smooth_coarse
from fusion_core.scene import CoarseSeries, to_days

_FOLDS = 5
_SCALE = 1e-4
# Window and degree. The best of them on each data set is reported, which favours the filter.
_SAVITZKY_GOLAY = ((5, 2), (7, 2), (9, 2), (9, 4), (13, 4))

Predictor = Callable[[CoarseSeries, np.ndarray], np.ndarray]


def flux_sites(data: Path) -> list[CoarseSeries]:
    series = []
    for _, site in pd.read_csv(data / "modis-series" / "flux-sites.csv").groupby("site"):
        values, flag, day = (site[name].to_numpy(float)[:, None, None] for name in ("NDVI", "SummaryQA", "DayOfYear"))
        series.append(_series(site["date"].to_numpy("datetime64[D]"), values * _SCALE, flag, day))
    return series


def portal(data: Path) -> list[CoarseSeries]:
    stored = np.load(data / "modis-series" / "portal" / "mod13q1_site.npz")
    flag = np.where(stored["ndvi"] > -2000, stored["vi_quality"] & 0b11, 3)
    return [_series(stored["dates"], stored["ndvi"] * _SCALE, flag, None)]


def mato_grosso(data: Path, size: int | None = 12) -> list[CoarseSeries]:
    """This one has no flags, so its cloud dips count as good observations."""
    folder = data / "modis-series" / "mato-grosso"
    with rasterio.open(folder / "ndvi.tif") as ndvi, rasterio.open(folder / "doy.tif") as doy:
        values, day = (raster.read(masked=True).astype(float).filled(np.nan)[:, :size, :size] for raster in (ndvi, doy))
    starts = np.array((folder / "timeline").read_text().split(), "datetime64[D]")
    return [_series(starts, values, np.zeros(values.shape), day)]


def errors(sites: list[CoarseSeries]) -> dict[str, float]:
    """Mean absolute errors, with every fifth composite hidden whole in turn. All methods get each pixel's true day."""
    filtered = min(_error(sites, _lines(window)) for window in _SAVITZKY_GOLAY)
    return {"multiscale": _error(sites, _cleaned), "linear": _error(sites, _lines(None)), "Savitzky-Golay": filtered}


def _series(starts: np.ndarray, values: np.ndarray, flag: np.ndarray, day_of_year: np.ndarray | None) -> CoarseSeries:
    start = to_days(starts)
    observed = np.broadcast_to(start[:, None, None] + 8, values.shape)
    if day_of_year is not None:
        new_year = starts.astype("datetime64[Y]")[:, None, None]
        this_year, next_year = (
            to_days(year) + day_of_year - 1 for year in (new_year, new_year + np.timedelta64(1, "Y"))
        )
        observed = np.where(np.isnan(day_of_year), observed, np.where(this_year < observed - 8, next_year, this_year))
    weight = np.select([flag == 0, flag == 1], [1.0, 0.5], 0.0)
    usable = np.where(weight > 0, values, np.nan).astype(np.float32)
    return CoarseSeries(usable, start + 8, start, start + 15, ("",) * len(start), observed, weight)


def _error(sites: list[CoarseSeries], predict: Predictor) -> float:
    found = []
    for series in sites:
        assert series.observed is not None
        for fold in range(_FOLDS):
            hidden = (np.arange(len(series.days)) % _FOLDS == fold)[:, None, None]
            visible = replace(series, values=np.where(hidden, np.nan, series.values))
            predicted = predict(visible, series.observed)
            found.append(np.abs(predicted - series.values)[hidden & (series.weight == 1)])
    return float(np.nanmean(np.concatenate(found)))


def _cleaned(series: CoarseSeries, days: np.ndarray) -> np.ndarray:
    every, position = np.unique(days, return_inverse=True)
    return np.take_along_axis(
        smooth_coarse(series, every, fit_coarse([series])).signal, position.reshape(days.shape), 0
    )


def _lines(savitzky_golay: tuple[int, int] | None) -> Predictor:
    def predict(series: CoarseSeries, days: np.ndarray) -> np.ndarray:
        result = np.empty(days.shape)
        for row, column in np.ndindex(days.shape[1:]):
            asked, values = days[:, row, column], series.values[:, row, column]
            order = np.argsort(asked)
            known = order[~np.isnan(values[order])]
            knots, heights = asked[known], values[known]
            if savitzky_golay:
                knots, heights = series.days, savgol_filter(np.interp(series.days, knots, heights), *savitzky_golay)
            result[:, row, column] = np.interp(asked, knots, heights)
        return result

    return predict
