"""What each fused value rests on, and how long ago either sensor saw its ground."""

from collections.abc import Iterator
from enum import IntEnum

import numba
import numpy as np

from fusion_core.scene import CoarseSeries, Scene

REACH_DAYS = 16
"""An observation supports the values of this many days before and after it."""
NEVER = np.iinfo(np.int16).max
"""The days to the nearest observation of a pixel that has none."""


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
    """Between two clear fine observations, but the pixel's cell has no usable coarse value within 16 days."""
    SNOW = 6
    """The fine sensor's nearest cloud-free look, within 16 days, saw snow. The value is for the ground without it."""
    NEITHER_SENSOR = 7
    """Neither sensor saw the ground within 16 days of this day."""
    RADAR = 8
    """Neither optical sensor saw the ground within 16 days of this day, and radar carries the value."""


# In their narrow types, so that the loops stay in narrow lanes.
_OBSERVED, _FUSED, _EXTRAPOLATED = np.array([Quality.OBSERVED, Quality.FUSED, Quality.EXTRAPOLATED], dtype=np.uint8)


def classify(scene: Scene, days: np.ndarray) -> np.ndarray:
    """The :class:`Quality` of every core pixel on ``days``: uint8 ``(day, y, x)``."""
    coarse = scene.coarse
    usable = np.isfinite(coarse.values).reshape(len(coarse.days), -1)
    distance = np.maximum(coarse.start - days[:, None], days[:, None] - coarse.end)
    supported = np.array([usable[near].any(axis=0) for near in distance <= REACH_DAYS])
    same_day = np.searchsorted(scene.fine.days, days)
    same_day[~np.isin(days, scene.fine.days)] = -1

    quality = np.empty((len(days), *scene.core.shape), dtype=np.uint8)
    fine_days, wanted_days = scene.fine.days.astype(np.float32), days.astype(np.float32)
    fine, cells, corner = scene.fine.values, scene.cells.index, (scene.core.top, scene.core.left)
    _classify(fine, fine_days, wanted_days, same_day, cells, supported, usable.any(axis=0), corner, quality)

    # With no coarse series at all, being beyond the fine images is the more telling fault.
    has_coarse = usable.any(axis=0)[scene.crop(cells)]
    for day, unseen in long_unseen(scene, days, REACH_DAYS):
        classes = quality[day]
        stays = (classes == Quality.NODATA.value) | ((classes == _EXTRAPOLATED) & ~has_coarse)
        np.copyto(classes, Quality.NEITHER_SENSOR.value, where=(unseen > REACH_DAYS) & ~stays)
    return quality


def fine_gap_days(scene: Scene, days: np.ndarray) -> np.ndarray:
    """The days to each core pixel's nearest clear fine observation, or NEVER: int16 ``(day, y, x)``."""
    gaps = np.empty((len(days), *scene.core.shape), np.int16)
    fine_days, corner = scene.fine.days.astype(np.float32), (scene.core.top, scene.core.left)
    _fine_gap_days(scene.fine.values, fine_days, days.astype(np.float32), corner, gaps)
    return gaps


def coarse_gap_days(coarse: CoarseSeries, days: np.ndarray) -> np.ndarray:
    """The days to each cell's nearest usable observation, or NEVER: int16 ``(day, rows, columns)``.

    Where the day of an observation is not known, it counts for its composite's whole period.
    """
    first, last = (np.broadcast_to(ends[:, None, None], coarse.values.shape) for ends in (coarse.start, coarse.end))
    if coarse.observed is not None:
        first, last = (np.where(np.isnan(coarse.observed), ends, coarse.observed) for ends in (first, last))
    usable = np.isfinite(coarse.values) if coarse.weight is None else np.isfinite(coarse.values) & ~(coarse.weight <= 0)
    first, last = (np.where(usable, ends, np.inf).astype(np.float32).reshape(len(usable), -1) for ends in (first, last))
    return _distances(first, last, days.astype(np.float32)).reshape(len(days), *usable.shape[1:])


def long_unseen(scene: Scene, days: np.ndarray, reach: float) -> Iterator[tuple[int, np.ndarray]]:
    """The days on which some core pixel may lie over ``reach`` days from any observation by either sensor.

    Yields the index of each such day, and the int16 ``(y, x)`` days from each pixel to its nearest observation.
    """
    cells, coarse_gaps = scene.crop(scene.cells.index).astype(np.intp), coarse_gap_days(scene.coarse, days)
    under_core = np.flatnonzero(np.bincount(cells.ravel()))
    doubtful = np.flatnonzero(coarse_gaps.reshape(len(days), -1)[:, under_core].max(axis=1) > reach)
    for day, fine_gaps in zip(doubtful.tolist(), fine_gap_days(scene, days[doubtful]), strict=True):
        yield day, np.minimum(fine_gaps, coarse_gaps[day].take(cells))


def mark_radar(quality: np.ndarray, scene: Scene, days: np.ndarray, by_radar: np.ndarray) -> None:
    """Set RADAR in the ``(day, y, x)`` classes where ``by_radar`` is true and no optical sensor saw the ground."""
    for day, unseen in long_unseen(scene, days, REACH_DAYS):
        is_filled = np.isin(quality[day], [Quality.NEITHER_SENSOR, Quality.NO_COARSE_DATA, Quality.EXTRAPOLATED])
        quality[day][is_filled & by_radar[day] & (unseen > REACH_DAYS)] = Quality.RADAR


def mark_snow(quality: np.ndarray, scene: Scene, days: np.ndarray) -> None:
    """Set SNOW in the ``(day, y, x)`` classes of filled-in values."""
    fine = scene.fine
    for classes, day in zip(quality, days, strict=True) if fine.snow else ():
        lags = np.abs(fine.days - day)
        near = [time for time in np.argsort(lags, kind="stable").tolist() if lags[time] <= REACH_DAYS]
        if fine.snow.keys().isdisjoint(near):
            continue
        undecided = np.isin(
            classes, [Quality.FUSED, Quality.EXTRAPOLATED, Quality.NO_COARSE_DATA, Quality.NEITHER_SENSOR]
        )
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
                    if not supported[t, cells[top + y, left + x]] and classes[x] == _FUSED:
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


@numba.njit(nogil=True, cache=True)
def _fine_gap_days(
    fine: np.ndarray, fine_days: np.ndarray, days: np.ndarray, corner: tuple[int, int], gaps: np.ndarray
) -> None:
    """Go through the days forwards and then backwards, carrying the day on which each pixel was last clear."""
    (top, left), (height, width) = corner, gaps.shape[1:]
    last_clear = np.empty(width, np.float32)
    for y in range(height if len(days) else 0):
        gaps[:, y] = NEVER
        for direction in (1, -1):
            last_clear[:], image = np.inf, 0 if direction > 0 else len(fine) - 1
            for t in range(len(days)) if direction > 0 else range(len(days) - 1, -1, -1):
                day, row = days[t], gaps[t, y]
                while 0 <= image < len(fine) and direction * (day - fine_days[image]) >= 0:
                    values, image_day = fine[image, top + y, left : left + width], fine_days[image]
                    for x in range(width):
                        last_clear[x] = last_clear[x] if np.isnan(values[x]) else image_day
                    image += direction
                for x in range(width):
                    row[x] = np.int32(min(abs(day - last_clear[x]), np.float32(row[x])))


@numba.njit(nogil=True, cache=True)
def _distances(first: np.ndarray, last: np.ndarray, days: np.ndarray) -> np.ndarray:
    """``(day, cell)``: the least distance from each day to any of the ``(time, cell)`` periods."""
    result, least = np.empty((len(days), first.shape[1]), np.int16), np.empty(first.shape[1], np.float32)
    for t, day in enumerate(days):
        least[:] = NEVER
        for period in range(len(first)):
            starts, ends = first[period], last[period]
            for cell in range(len(least)):
                until, since = starts[cell] - day, day - ends[cell]
                distance = until if until > since else since
                least[cell] = distance if distance < least[cell] else least[cell]
        for cell in range(len(least)):
            result[t, cell] = max(least[cell], 0)
    return result
