"""What a method sees: both series over one window of the area, as plain arrays.

Days are float64 days since 1970. All windows of a run share the same dates, so a statistic can be kept per date.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date

import numpy as np
from numpy.typing import ArrayLike

from fusion_core.cells import CellMap
from fusion_core.tiling import Window

RADAR_CHANNELS = ("vv", "vh", "hh", "hv")


def to_days(dates: ArrayLike | Sequence[date | None]) -> np.ndarray:
    """Dates as whole days since 1970, float64, with NaN for NaT."""
    days = np.asarray(dates).astype("datetime64[D]")
    return np.where(np.isnat(days), np.nan, days.astype(np.float64))


def from_days(days: ArrayLike) -> np.ndarray:
    """Days since 1970 as the nearest dates, with NaT for NaN. pandas' own conversion can overflow at a NaN."""
    return np.round(np.asarray(days, np.float64)).astype("datetime64[D]").astype("datetime64[ns]")


@dataclass(frozen=True)
class FineSeries:
    values: np.ndarray
    """float32 ``(time, y, x)``; NaN where not clear. It may be the caller's own array: never write to it."""
    days: np.ndarray
    """``(time,)``, strictly increasing."""
    platforms: tuple[str, ...]
    """The satellite of each date; empty strings where it is not known."""
    bands: np.ndarray | None = None
    """float32 ``(band, time, y, x)`` reflectance, if given: red, near infrared, then any others."""
    snow: Mapping[int, np.ndarray] = field(default_factory=dict)
    """A bool ``(y, x)`` mask for each position in time at which the sensor saw snow."""


@dataclass(frozen=True)
class CoarseSeries:
    values: np.ndarray
    """float32 ``(time, rows, columns)``; NaN where unusable or beyond the data."""
    days: np.ndarray
    """``(time,)`` middles of the composites, strictly increasing."""
    start: np.ndarray
    end: np.ndarray
    """``(time,)`` first and last day of each composite. Periods may overlap, or be a single day."""
    platforms: tuple[str, ...]
    observed: np.ndarray | None = None
    """float32, shaped like ``values``: the day on which each cell was seen; NaN where not known."""
    weight: np.ndarray | None = None
    """float32, shaped like ``values``: 1 for a good observation, less for a marginal one."""
    bands: np.ndarray | None = None
    """float32 ``(band, time, rows, columns)``, in the order of the fine bands."""


@dataclass(frozen=True)
class RadarSeries:
    """Radar passes. All windows of a region have the same times and channels, so any image may be wholly NaN."""

    power: np.ndarray
    """float32 ``(channel, time, y, x)`` gamma0 as linear power, averaged onto the fine pixels; NaN where missing.

    It may be the caller's own array: never write to it.
    """
    channels: tuple[str, ...]
    """The polarisations, out of :data:`RADAR_CHANNELS`."""
    days: np.ndarray
    """``(time,)``, never decreasing. Two tracks may share a day."""
    tracks: tuple[str, ...]
    """A label for each time. Passes with the same label see the ground from the same direction."""


@dataclass(frozen=True)
class Scene:
    fine: FineSeries
    coarse: CoarseSeries
    cells: CellMap
    window: Window
    """Where the fine arrays lie in the whole area. Margins stop at the area's edge."""
    core: Window
    """The part of the fine arrays to predict, counted from their corner. The rest is margin."""
    cell_pixels: float
    """The true width of a coarse cell, in fine pixels."""
    oversampling: int = 1
    """Grid cells across one true coarse cell: above 1 when the coarse series came already resampled."""
    needs_coarse: bool = True
    """Whether a coarse series with no value at all is a fault in the input."""
    radar: RadarSeries | None = None
    """It covers the same pixels as the fine arrays."""

    def crop(self, images: np.ndarray) -> np.ndarray:
        """The core of ``(..., y, x)`` images."""
        return images[(..., *self.core.slices)]

    def on_true_cells(self) -> "Scene":
        """The same scene with an oversampled coarse series averaged back to cells of its true size."""
        factor = self.oversampling
        if factor == 1:
            return self
        rows, columns = np.meshgrid(
            *(np.arange(s.start, s.stop) + 0.5 for s in self.cells.window.slices), indexing="ij"
        )
        window = CellMap.window_around(rows / factor, columns / factor, margin=0)
        blocks = CellMap(rows / factor, columns / factor, window)
        layers = {name: getattr(self.coarse, name) for name in ("values", "observed", "weight", "bands")}
        averaged: dict = {name: blocks.mean(layer)[0] for name, layer in layers.items() if layer is not None}
        cells = CellMap(self.cells.rows / factor, self.cells.columns / factor, window)
        return replace(self, coarse=replace(self.coarse, **averaged), cells=cells, oversampling=1)
