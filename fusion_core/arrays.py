"""Check a caller's DataArrays, and read them a window at a time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from fusion_core.cells import CellMap
from fusion_core.errors import FusionError
from fusion_core.scene import CoarseSeries, FineSeries, Scene, to_days
from fusion_core.tiling import Window

DIMS = ("time", "y", "x")
# Assumed only for arrays that do not say: Landsat pixels, and MODIS cells of about 250 m.
_ASSUMED_PIXEL_SIZE = 30.0
_ASSUMED_CELL_PIXELS = 8.0
_MOST_CELL_PIXELS = 1000
# The same floors as when a job reads its scenes. They keep the NDVI of dark water from swinging between -1 and 1.
_DARKEST_BAND, _LEAST_DENOMINATOR = np.float32(0.005), np.float32(0.03)
_LEAST_REFLECTANCE = -0.03
_BAND_NAMES = {"red": ("red",), "nir": ("nir", "nir08")}


@dataclass(frozen=True)
class ArraySource:
    """A :class:`fusion_core.model.Source` over DataArrays, which may be backed by Dask."""

    fine: xr.DataArray
    coarse: xr.DataArray
    rows: np.ndarray
    columns: np.ndarray
    """The position on the coarse grid, in cells, of each fine row and each fine column."""
    cell_pixels: float
    oversampling: int

    @classmethod
    def checked(cls, fine: xr.DataArray, coarse: xr.DataArray) -> "ArraySource":
        fine, coarse = _checked(fine, "fine"), _checked(coarse, "coarse")
        (rows, _), (columns, grid_pixels) = (_positions(fine, coarse, axis) for axis in "yx")
        if (native := coarse.attrs.get("native_resolution")) is not None:
            cell_pixels = _cell_pixels(native, abs(_spacing(fine, "x", "fine")) or _ASSUMED_PIXEL_SIZE)
        else:
            cell_pixels = grid_pixels if grid_pixels > 1.5 else _ASSUMED_CELL_PIXELS
        if "band" in fine.dims and "band" in coarse.dims:
            shared = [band for band in fine["band"].values if band in coarse["band"].values]
            fine, coarse = fine.sel(band=shared), coarse.sel(band=shared)
        return cls(fine, coarse, rows, columns, cell_pixels, max(round(cell_pixels / grid_pixels), 1))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def reach(self) -> float:
        """The most fine pixels across one true coarse cell, along either axis."""
        steps = [abs(axis[1] - axis[0]) for axis in (self.rows, self.columns) if len(axis) > 1]
        return self.oversampling / min(steps, default=1.0)

    def read(self, core: Window, pixels: int, cells: int) -> Scene:
        return self.cut(core, pixels, cells).load()

    def cut(self, core: Window, pixels: int, cells: int) -> "Cut":
        """What :meth:`read` would load, with nothing computed yet."""
        window = core.grow(pixels).clip(self.shape)
        rows, columns = self.rows[window.slices[0]], self.columns[window.slices[1]]
        # An oversampled grid needs one more true cell, so that the outermost is whole wherever the window starts.
        margin = cells if self.oversampling == 1 else (cells + 1) * self.oversampling
        cell_window = CellMap.window_around(rows, columns, margin)
        present = cell_window.clip(self.coarse.shape[-2:])  # type: ignore[arg-type]
        fine, coarse = self.fine[(..., *window.slices)], self.coarse[(..., *present.slices)]
        part = replace(self, fine=fine, coarse=coarse, rows=rows, columns=columns)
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
        part = self.part
        rows, columns = np.broadcast_arrays(part.rows[:, None], part.columns)
        cells = CellMap(np.ascontiguousarray(rows), np.ascontiguousarray(columns), self.cell_window)
        return Scene(self._fine(), self._coarse(), cells, self.window, self.core, part.cell_pixels, part.oversampling)

    def _fine(self) -> FineSeries:
        cube = self.part.fine
        days = to_days(cube["time"].values)
        values, bands = _index_and_bands(_by_day(cube.values, days))
        return FineSeries(values, np.unique(days), _platforms(cube, days), bands)

    def _coarse(self) -> CoarseSeries:
        cube = self.part.coarse
        days = to_days(cube["time"].values)
        unique, first = np.unique(days, return_index=True)
        start, end = (to_days(cube[name].values)[first] if name in cube.coords else unique for name in ("start", "end"))

        def padded(layer: np.ndarray) -> np.ndarray:
            whole = np.full((*layer.shape[:-3], len(unique), *self.cell_window.shape), np.nan, dtype=np.float32)
            whole[(..., *self.present.slices)] = _by_day(layer, days)
            return whole

        def per_cell(name: str) -> np.ndarray:
            return cube[name].variable.set_dims({dim: cube.sizes[dim] for dim in DIMS}).values

        values, bands = _index_and_bands(padded(cube.values))
        observed = padded(to_days(per_cell("observed"))) if "observed" in cube.coords else None
        weight = padded(per_cell("weight")) if "weight" in cube.coords else None
        return CoarseSeries(values, unique, start, end, _platforms(cube, days), observed, weight, bands)


def _checked(cube: xr.DataArray, name: str) -> xr.DataArray:
    if not isinstance(cube, xr.DataArray):
        raise FusionError(f"{name} is a {type(cube).__name__}; pass an xarray.DataArray over {DIMS}.")
    if cube.sizes.get("band") == 1:
        cube = cube.isel(band=0, drop=True)
    if set(cube.dims) - {"band"} != set(DIMS):
        raise FusionError(f"{name} has the dimensions {cube.dims}; it needs {DIMS}, and may have 'band' too.")
    if 0 in cube.shape:
        raise FusionError(f"{name} is empty, with the sizes {dict(cube.sizes)}; it needs at least one image.")
    if cube.dtype.kind not in "fiu":
        raise FusionError(f"{name} holds {cube.dtype} values; it needs numbers, with NaN where they are missing.")
    if "band" in cube.dims:
        cube = _red_and_nir_first(cube, name)
    return _with_checked_coordinates(cube, name).transpose(..., *DIMS)


def _with_checked_coordinates(cube: xr.DataArray, name: str) -> xr.DataArray:
    for coordinate in (key for key in ("start", "end", "platform") if key in cube.coords):
        given = cube[coordinate].variable
        if set(given.dims) - {"time"}:
            raise FusionError(f"{name}.{coordinate} is over {given.dims}; it needs one value for each time.")
        cube = cube.assign_coords({coordinate: ("time", np.broadcast_to(given.values, cube.sizes["time"]))})
    for coordinate in (key for key in ("y", "x", "weight") if key in cube.coords):
        if cube[coordinate].dtype.kind not in "fiub":
            raise FusionError(f"{name}.{coordinate} holds {cube[coordinate].dtype} values; it needs numbers.")
    for coordinate in ("time", *(key for key in ("start", "end", "observed") if key in cube.coords)):
        dates = cube[coordinate]
        if dates.dtype.kind != "M" or (coordinate != "observed" and dates.isnull().any()):
            raise FusionError(
                f"{name}.{coordinate} must hold a date (datetime64) for every image; it holds {dates.dtype}."
            )
    if "start" in cube.coords and "end" in cube.coords and (cube["start"].values > cube["end"].values).any():
        raise FusionError(f"{name}.start is after {name}.end; they are the first and last day of each composite.")
    return cube


def _cell_pixels(native_resolution: Any, pixel_size: float) -> float:
    try:
        pixels = float(native_resolution) / pixel_size
    except (TypeError, ValueError):
        pixels = np.nan
    if not 0 < pixels <= _MOST_CELL_PIXELS:
        raise FusionError(
            f"coarse.attrs['native_resolution'] is {native_resolution!r} and a fine pixel is {pixel_size:g} wide. Give "
            f"the true cell size as one number in the units of x and y, at most {_MOST_CELL_PIXELS} fine pixels."
        )
    return pixels


def _red_and_nir_first(cube: xr.DataArray, name: str) -> xr.DataArray:
    labels = [str(label).lower() for label in cube["band"].values]
    labels = [next((band for band, names in _BAND_NAMES.items() if label in names), label) for label in labels]
    if any(labels.count(band) != 1 for band in _BAND_NAMES):
        raise FusionError(f"{name} has the bands {labels}; NDVI needs one labelled 'red' and one labelled 'nir'.")
    return cube.assign_coords(band=labels).sel(band=[*_BAND_NAMES, *sorted(set(labels) - set(_BAND_NAMES))])


def _spacing(cube: xr.DataArray, axis: str, name: str) -> float:
    """The signed distance between centres along ``axis``; 0 where the array does not tell."""
    if axis not in cube.coords or cube.sizes[axis] == 1:
        return 0.0
    centres = cube[axis].values.astype(np.float64)
    spacing = (centres[-1] - centres[0]) / (len(centres) - 1)
    if not np.all(np.abs(np.diff(centres) - spacing) < 0.05 * abs(spacing)):
        raise FusionError(f"{name}.{axis} is not evenly spaced; resample the array to a regular grid.")
    return float(spacing)


def _positions(fine: xr.DataArray, coarse: xr.DataArray, axis: str) -> tuple[np.ndarray, float]:
    """Each fine centre along ``axis``, in coarse cells, and the fine pixels per coarse cell."""
    pixels, cells = fine.sizes[axis], coarse.sizes[axis]
    if axis not in fine.coords or axis not in coarse.coords or cells == 1:
        return (np.arange(pixels) + 0.5) * cells / pixels, pixels / cells
    cell = _spacing(coarse, axis, "coarse")
    centres, coarse_centres = (cube[axis].values.astype(np.float64) for cube in (fine, coarse))
    positions = ((centres - coarse_centres[0]) / cell + 0.5).round(6)
    if positions.max() < 0 or positions.min() >= cells:
        raise FusionError(
            f"fine.{axis} runs from {centres[0]:g} to {centres[-1]:g} but coarse.{axis} from {coarse_centres[0]:g} to "
            f"{coarse_centres[-1]:g}. Put both in the same projected CRS, over the same ground."
        )
    return positions, abs(cell / (_spacing(fine, axis, "fine") or _ASSUMED_PIXEL_SIZE))


def _by_day(images: np.ndarray, days: np.ndarray) -> np.ndarray:
    """``(..., time, y, x)`` as finite-or-NaN float32 in order of day, with the images of one day averaged."""
    images = np.require(images, np.float32, ["C", "W"])
    if any(np.isinf(images[image]).any() for image in np.ndindex(images.shape[:-2])):
        images = np.where(np.isinf(images), np.float32(np.nan), images)
    if np.all(np.diff(days) > 0):
        return images
    merged = []
    for day in np.unique(days):
        same_day = images[..., days == day, :, :]
        with np.errstate(invalid="ignore"):
            merged.append(np.nansum(same_day, axis=-3) / np.isfinite(same_day).sum(axis=-3, dtype=np.float32))
    return np.stack(merged, axis=-3)


def _index_and_bands(images: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """NDVI is steadied where reflectance is near or below zero. Zero in both bands, or under -0.03 in one, is fill.

    Bands that are scaled to whole numbers may go as far below zero, as a share of the brighter one.
    """
    if images.ndim == 3:
        return images, None
    red, nir = np.maximum(images[:2], _DARKEST_BAND)
    ndvi = (nir - red) / np.maximum(nir + red, _LEAST_DENOMINATOR)
    least = _LEAST_REFLECTANCE * np.maximum(images[:2].max(axis=0), 1)
    is_fill = ~images[:2].any(axis=0) | (images[:2].min(axis=0) < least)
    return np.where(is_fill, np.float32(np.nan), ndvi), images


def ndvi_from(red: np.ndarray, nir: np.ndarray) -> np.ndarray:
    """NDVI held to -1 to 1; NaN where a band is missing or the two sum to nothing."""
    total = nir + red
    return np.clip((nir - red) / np.where(total > 0, total, np.float32(np.nan)), -1, 1)


def _platforms(cube: xr.DataArray, days: np.ndarray) -> tuple[str, ...]:
    names = cube["platform"].values.astype(str) if "platform" in cube.coords else np.full(days.shape, "")
    return tuple("+".join(sorted(set(names[days == day]))) for day in np.unique(days))
