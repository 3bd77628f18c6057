"""What each fused value rests on."""

from enum import IntEnum

import numba
import numpy as np

from fusion_core.scene import Scene

COARSE_REACH_DAYS = 16
SNOW_REACH_DAYS = 16


class Quality(IntEnum):
    """The classes of the ``quality`` layer."""

    NODATA = 0
    """Neither sensor ever saw the pixel, so it has no value."""
    OBSERVED = 1
    """The fine sensor saw the pixel clear on this very day."""
    FUSED = 2
    """Between two clear fine observations, with coarse data close by in time."""
    EXTRAPOLATED = 3
    """Before the pixel's first clear fine observation, or after its last."""
    COARSE_ONLY = 4
    """The fine sensor never saw the pixel clear."""
    NO_COARSE_DATA = 5
    """The pixel's cell has no usable coarse value within 16 days of this day."""
    SNOW = 6
    """The fine sensor's nearest cloud-free look, within 16 days, saw snow. The value is for the ground without it."""


# In their narrow types, so that the loops stay in narrow lanes.
_OBSERVED, _FUSED, _EXTRAPOLATED = np.array([Quality.OBSERVED, Quality.FUSED, Quality.EXTRAPOLATED], dtype=np.uint8)


def classify(scene: Scene, days: np.ndarray) -> np.ndarray:
    """The :class:`Quality` of every core pixel on ``days``: uint8 ``(day, y, x)``."""
    coarse = scene.coarse
    usable = np.isfinite(coarse.values).reshape(len(coarse.days), -1)
    distance = np.maximum(coarse.start - days[:, None], days[:, None] - coarse.end)
    supported = np.array([usable[near].any(axis=0) for near in distance <= COARSE_REACH_DAYS])
    same_day = np.searchsorted(scene.fine.days, days)
    same_day[~np.isin(days, scene.fine.days)] = -1

    quality = np.empty((len(days), *scene.core.shape), dtype=np.uint8)
    fine_days, wanted_days = scene.fine.days.astype(np.float32), days.astype(np.float32)
    fine, cells, corner = scene.fine.values, scene.cells.index, (scene.core.top, scene.core.left)
    _classify(fine, fine_days, wanted_days, same_day, cells, supported, usable.any(axis=0), corner, quality)
    return quality


def mark_snow(quality: np.ndarray, scene: Scene, days: np.ndarray) -> None:
    """Set SNOW in the ``(day, y, x)`` classes of filled-in values."""
    fine = scene.fine
    for classes, day in zip(quality, days, strict=True) if fine.snow else ():
        lags = np.abs(fine.days - day)
        near = [time for time in np.argsort(lags, kind="stable").tolist() if lags[time] <= SNOW_REACH_DAYS]
        if fine.snow.keys().isdisjoint(near):
            continue
        undecided = np.isin(classes, [Quality.FUSED, Quality.EXTRAPOLATED, Quality.NO_COARSE_DATA])
        for time in near:
            undecided &= np.isnan(scene.crop(fine.values[time]))
            if time in fine.snow:
                classes[undecided & scene.crop(fine.snow[time])] = Quality.SNOW


@numba.njit(nogil=True, cache=True)
def _classify(
    fine: np.ndarray,
    fine_days: np.ndarray,
    days: np.ndarray,
    same_day: np.ndarray,
    cells: np.ndarray,
    supported: np.ndarray,
    ever_supported: np.ndarray,
    corner: tuple[int, int],
    quality: np.ndarray,
) -> None:
    (top, left), (height, width) = corner, quality.shape[1:]
    first = _first_clear_day(fine, fine_days, np.arange(len(fine)), corner, (height, width))
    last = _first_clear_day(fine, fine_days, np.arange(len(fine) - 1, -1, -1), corner, (height, width))
    occupied = np.bincount(cells.ravel(), minlength=supported.shape[1]) > 0
    unseen = np.full(width, np.nan, np.float32)
    for t, day in enumerate(days):
        # Looking up each pixel's cell is a scalar loop, which most days do not need.
        lacking = (occupied & ~supported[t]).any()
        for y in range(height):
            classes, row_first, row_last = quality[t, y], first[y], last[y]
            values = fine[same_day[t], top + y, left : left + width] if same_day[t] >= 0 else unseen
            for x in range(width):
                filled = _FUSED if (row_first[x] <= day) & (day <= row_last[x]) else _EXTRAPOLATED
                classes[x] = filled if np.isnan(values[x]) else _OBSERVED
            if lacking:
                for x in range(width):
                    if not supported[t, cells[top + y, left + x]] and classes[x] != _OBSERVED:
                        classes[x] = Quality.NO_COARSE_DATA.value
    for y, x in np.ndindex(height, width):
        if np.isnan(first[y, x]):
            has_coarse = ever_supported[cells[top + y, left + x]]
            quality[:, y, x] = Quality.COARSE_ONLY.value if has_coarse else Quality.NODATA.value


@numba.njit(nogil=True, cache=True)
def _first_clear_day(
    fine: np.ndarray, days: np.ndarray, order: np.ndarray, corner: tuple[int, int], shape: tuple[int, int]
) -> np.ndarray:
    """The day of each core pixel's first clear image in ``order``; NaN if it has none."""
    found = np.full(shape, np.nan, np.float32)
    for y in range(shape[0]):
        row = found[y]
        for t in order:
            values, day, waiting = fine[t, corner[0] + y, corner[1] : corner[1] + shape[1]], days[t], False
            for x in range(shape[1]):
                so_far = row[x]
                row[x] = so_far = day if np.isnan(so_far) & ~np.isnan(values[x]) else so_far
                waiting |= np.isnan(so_far)
            if not waiting:
                break
    return found
