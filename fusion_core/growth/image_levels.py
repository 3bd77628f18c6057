"""The error that a whole fine image shares, from haze or the height of the sun, and that no mean of pixels removes."""

import math

import numpy as np
import xarray as xr

from fusion_core.arrays import DIMS
from fusion_core.scene import to_days

_SAMPLE_SIDE = 64
# Over fewer cells, or less of the area, a difference between the sensors is that of particular fields.
_FEWEST_CELLS, _LEAST_CLEAR_SHARE = 16, 0.1
# Further outside the coarse series than its longest composite, a difference is the crop's growth.
_REACH_DAYS = 16


def whole_image_sd(fine: xr.DataArray, coarse: xr.DataArray) -> float:
    """The standard deviation of the error that all pixels of a date share; 0 if the series cannot tell.

    Each fine image has a level: its mean less that of the coarse series, which is interpolated to its day. This is the
    levels' spread about their mean or, if that is less, about the line between the images on either side.

    Both series are ``(time, y, x)`` in the same coordinates, with NaN where missing. They may be lazy.
    """
    if not (fine.size and coarse.size):
        return 0.0
    every = {axis: slice(None, None, math.ceil(fine.sizes[axis] / _SAMPLE_SIDE)) for axis in "yx"}
    fine = fine.isel(every).sortby("time")
    coarse = coarse.sel(y=fine["y"], x=fine["x"], method="nearest").sortby("time")
    pixels, cells = (one.transpose(*DIMS).values.reshape(one.sizes["time"], -1).T for one in (fine, coarse))
    usable = np.isfinite(pixels).any(axis=1) & np.isfinite(cells).any(axis=1)
    if len({cell.tobytes() for cell in cells[usable]}) < _FEWEST_CELLS:
        return 0.0
    days, coarse_days = to_days(fine["time"].values), to_days(coarse["time"].values)
    apart = pixels[usable] - [_on(days, coarse_days, cell) for cell in cells[usable]]
    first, last = coarse_days[np.isfinite(cells).any(axis=0)][[0, -1]]
    shares = np.isfinite(apart).mean(axis=0) * (first - _REACH_DAYS <= days) * (days <= last + _REACH_DAYS)
    if (clear := shares > _LEAST_CLEAR_SHARE).sum() < 2:
        return 0.0
    days, levels, shares = days[clear], np.nanmean(apart[:, clear], axis=0), shares[clear]
    lines = [np.interp(day, np.delete(days, image), np.delete(levels, image)) for image, day in enumerate(days)]
    about_lines = np.average((levels - lines) ** 2, weights=shares)
    return math.sqrt(min(float(np.cov(levels, aweights=shares)), about_lines))


def _on(days: np.ndarray, own_days: np.ndarray, values: np.ndarray) -> np.ndarray:
    known = np.isfinite(values)
    return np.interp(days, own_days[known], values[known])
