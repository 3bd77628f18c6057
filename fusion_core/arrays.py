"""Read a caller's arrays a window at a time."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from fusion_core.cells import CellMap
from fusion_core.cubes import DIMS
from fusion_core.errors import FusionError
from fusion_core.passes import Passes
from fusion_core.placement import ASSUMED_CELL_PIXELS, Placement, true_cell_pixels
from fusion_core.scene import CoarseSeries, FineSeries, Scene, to_days
from fusion_core.stacks import Stack, by_day, wanted_variables
from fusion_core.tiling import Window


@dataclass(frozen=True)
class ArraySource:
    """A :class:`fusion_core.model.Source` of one variable, over arrays that may be backed by Dask."""

    fine: Stack
    coarse: Stack | None
    placement: Placement
    """Where the fine pixels lie on the coarse grid."""
    cell_pixels: float
    oversampling: int
    radar: Passes | None = None

    @classmethod
    def checked(cls, fine: xr.DataArray, coarse: xr.DataArray | None) -> "ArraySource":
        """The source of the one variable that two DataArrays give."""
        wanted, *others = wanted_variables(fine, coarse)
        if others:
            raise FusionError(f"fine holds {len(others) + 1} variables. Pick one, as in fine[['{wanted.name}']].")
        return cls.of(wanted.fine, wanted.coarse)

    @classmethod
    def of(cls, fine: Stack, coarse: Stack | None) -> "ArraySource":
        if coarse is None:
            return cls(fine, None, Placement.in_blocks(fine.layers, ASSUMED_CELL_PIXELS), ASSUMED_CELL_PIXELS, 1)
        placement = Placement.of(fine.layers, coarse.layers, "coarse")
        cell_pixels = true_cell_pixels(fine.layers, coarse.layers, placement)
        return cls(fine, coarse, placement, cell_pixels, max(round(cell_pixels / placement.grid_pixels), 1))

    @property
    def shape(self) -> tuple[int, int]:
        return self.placement.shape

    @property
    def reach(self) -> float:
        """The most fine pixels across one true coarse cell, along either axis."""
        return self.oversampling * self.placement.reach

    @property
    def stacks(self) -> list[Stack]:
        return [self.fine] if self.coarse is None else [self.fine, self.coarse]

    @property
    def is_lazy(self) -> bool:
        is_radar_lazy = self.radar is not None and self.radar.is_lazy
        return is_radar_lazy or any(layer.chunks for stack in self.stacks for layer in stack.layers.values())

    def read(self, core: Window, pixels: int, cells: int) -> Scene:
        return self.cut(core, pixels, cells).load()

    def cut(self, core: Window, pixels: int, cells: int) -> "Cut":
        """What :meth:`read` would load, with nothing computed yet."""
        window = core.grow(pixels).clip(self.shape)
        radar = self.radar and self.radar.within(window)
        part = replace(self, fine=self.fine.within(window), placement=self.placement.within(window), radar=radar)
        # An oversampled grid needs one more true cell, so that the outermost is whole wherever the window starts.
        cell_window = part.placement.cells_under(cells if self.oversampling == 1 else (cells + 1) * self.oversampling)
        present = cell_window
        if self.coarse is not None:
            present = cell_window.clip((self.coarse.layers.sizes["y"], self.coarse.layers.sizes["x"]))
            part = replace(part, coarse=self.coarse.within(present))
        return Cut(part, window, core.within(window), cell_window, present.within(cell_window))


@dataclass(frozen=True)
class Cut:
    """One window of an :class:`ArraySource`. ``present`` is the part of ``cell_window`` that has coarse data."""

    part: ArraySource
    window: Window
    core: Window
    cell_window: Window
    present: Window

    def load(self) -> Scene:
        part, days = self.part, to_days(self.part.fine.layers["time"].values)
        values, bands = part.fine.load()
        fine = FineSeries(values, np.unique(days), _platforms(part.fine.layers, days), bands)
        coarse = self._empty_coarse(fine.days[:1]) if part.coarse is None else self._coarse(part.coarse)
        cells = CellMap(*part.placement.positions(), self.cell_window)
        grid = self.window, self.core, part.cell_pixels, part.oversampling
        return Scene(
            fine,
            coarse,
            cells,
            *grid,
            needs_coarse=part.coarse is not None,
            radar=part.radar.load() if part.radar else None,
        )

    def _empty_coarse(self, day: np.ndarray) -> CoarseSeries:
        """One composite with no values, so that a method need not know that there is no coarse series."""
        return CoarseSeries(np.full((1, *self.cell_window.shape), np.nan, np.float32), day, day, day, ("",))

    def _coarse(self, stack: Stack) -> CoarseSeries:
        cube = stack.layers
        days = to_days(cube["time"].values)
        unique, first = np.unique(days, return_index=True)
        start, end = (to_days(cube[name].values)[first] if name in cube.coords else unique for name in ("start", "end"))

        def padded(layer: np.ndarray) -> np.ndarray:
            whole = np.full((*layer.shape[:-2], *self.cell_window.shape), np.nan, dtype=np.float32)
            whole[(..., *self.present.slices)] = layer
            return whole

        def per_cell(name: str) -> np.ndarray | None:
            if name not in cube.coords:
                return None
            given = cube[name].variable.set_dims({dim: cube.sizes[dim] for dim in DIMS}).values
            numbers = (to_days(given) if given.dtype.kind == "M" else given).astype(np.float32)
            return padded(by_day(np.where(np.isinf(numbers), np.float32(np.nan), numbers), days))

        values, bands = stack.load()
        layers = per_cell("observed"), per_cell("weight"), None if bands is None else padded(bands)
        return CoarseSeries(padded(values), unique, start, end, _platforms(cube, days), *layers)


def ndvi_from(red: np.ndarray, nir: np.ndarray) -> np.ndarray:
    """NDVI held to -1 to 1; NaN where a band is missing or the two sum to nothing."""
    total = nir + red
    return np.clip((nir - red) / np.where(total > 0, total, np.float32(np.nan)), -1, 1)


def _platforms(cube: xr.Dataset, days: np.ndarray) -> tuple[str, ...]:
    names = cube["platform"].values.astype(str) if "platform" in cube.coords else np.full(days.shape, "")
    return tuple("+".join(sorted(set(names[days == day]))) for day in np.unique(days))
