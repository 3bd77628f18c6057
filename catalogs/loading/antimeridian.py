"""Carrying a world-wide lattice on past 180°, so that an area there gets one small window.

Each row continues with the cells from its other end. Which end is extended depends on the output's CRS alone, so
all windows of a job agree.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catalogs.access.lattice import MODIS_RADIUS, SINUSOIDAL, Floats, Lattice, Window, parse_crs, side_of_180


@dataclass(frozen=True)
class Wrap:
    """``direction`` is 1 where rows continue eastwards, -1 westwards, and 0 where there is no need."""

    lattice: Lattice
    direction: int

    @classmethod
    def between(cls, fine: Lattice, coarse: Lattice) -> "Wrap":
        is_cut = coarse.crs == SINUSOIDAL or parse_crs(coarse.crs).is_geographic
        return cls(coarse, side_of_180(fine.crs) if is_cut else 0)

    def unwrapped(self, rows: Floats, columns: Floats) -> Floats:
        """``columns``, with those at the far end of their rows moved to the near end's continuation."""
        if not self.direction:
            return columns
        is_far = self.direction * self.lattice.coordinates(rows, columns)[0] < 0
        return columns + is_far * self._shift(np.floor(rows)) if is_far.any() else columns

    def far_cells(self, window: Window) -> tuple[NDArray[np.bool_], NDArray[np.intp], NDArray[np.intp]]:
        """Which cells of ``window`` lie past 180°, and the true rows and columns of those."""
        rows, columns = np.indices(window.shape) + np.array([window.row, window.column])[:, None, None]
        is_past = self.direction * self.lattice.coordinates(rows, columns + 0.5)[0] > self._half_length(rows)
        return is_past, rows[is_past], columns[is_past] - self._shift(rows[is_past])

    def _half_length(self, rows: NDArray[Any]) -> Any:
        if self.lattice.crs != SINUSOIDAL:
            return np.full(rows.shape, 180.0)
        return np.pi * MODIS_RADIUS * np.cos(self.lattice.coordinates(rows + 0.5, 0)[1] / MODIS_RADIUS)

    def _shift(self, rows: NDArray[Any]) -> NDArray[np.intp]:
        return self.direction * np.rint(2 * self._half_length(rows) / self.lattice.cell_width).astype(np.intp)
