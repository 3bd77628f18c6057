"""Where the pixels of a caller's fine cube lie on the grid of another cube, which may be in another CRS."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fusion_core.cells import CellMap
from fusion_core.errors import FusionError, warn
from fusion_core.tiling import Window

Cube = xr.DataArray | xr.Dataset

# Assumed only for arrays that do not say: Landsat pixels, and MODIS cells of about 250 m.
_ASSUMED_PIXEL_SIZE = 30.0
ASSUMED_CELL_PIXELS = 8
_MOST_CELL_PIXELS = 1000
_METRES_PER_DEGREE = 111_200


class Projection(NamedTuple):
    """The way from the fine cube's coordinates to the other grid. Pairs are in the order y, x."""

    fine_crs: str
    other_crs: str
    first_centre: tuple[float, float]
    spacing: tuple[float, float]

    def positions(self, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        other_x, other_y = _transformer(self.fine_crs, self.other_crs).transform(x, y)
        rows, columns = (
            ((along - first) / step + 0.5).round(6)
            for along, first, step in zip((other_y, other_x), self.first_centre, self.spacing, strict=True)
        )
        return rows, columns


@dataclass(frozen=True)
class Placement:
    """The position of each fine pixel's centre on another grid, whose cell ``i`` spans ``[i, i + 1)``."""

    y: np.ndarray
    x: np.ndarray
    """The position of each fine row and column. With a ``projection``, their coordinates before it."""
    steps: np.ndarray
    """``(2, 2)``: the other grid's rows and columns that one fine pixel crosses, going down and going across."""
    projection: Projection | None = None

    @classmethod
    def of(cls, fine: Cube, other: Cube, role: str) -> "Placement":
        """A cube that states no CRS is taken to be in the other's. ``role`` names ``other`` in messages."""
        _warn_of_corners(other, role)
        fine_crs, other_crs = _crs_of(fine), _crs_of(other)
        if fine_crs and other_crs and fine_crs != other_crs and _parsed(fine_crs) != _parsed(other_crs):
            return cls._projected(fine, other, role, fine_crs, other_crs)
        (rows, down), (columns, across) = (_along_axis(fine, other, axis, role) for axis in "yx")
        return cls(rows, columns, np.diag([down, across]))

    @classmethod
    def in_blocks(cls, fine: Cube, pixels: int) -> "Placement":
        """The fine pixels on a grid whose cells are blocks of them."""
        rows, columns = ((np.arange(fine.sizes[axis]) + 0.5) / pixels for axis in "yx")
        return cls(rows, columns, np.eye(2) / pixels)

    @classmethod
    def _projected(cls, fine: Cube, other: Cube, role: str, fine_crs: str, other_crs: str) -> "Placement":
        pixel, cell = ([_spacing(cube, axis, name) for axis in "yx"] for cube, name in ((fine, "fine"), (other, role)))
        if 0 in pixel or 0 in cell:
            raise FusionError(
                f"fine and {role} are in different CRSs, so each needs the coordinates y and x, with two values or "
                "more. Load a larger area, or put both in one CRS."
            )
        y, x = (fine[axis].values.astype(np.float64) for axis in "yx")
        projection = Projection(fine_crs, other_crs, (float(other["y"][0]), float(other["x"][0])), (cell[0], cell[1]))
        middle_y, middle_x = y.mean() + np.array([0, pixel[0], 0]), x.mean() + np.array([0, 0, pixel[1]])
        around_middle = np.array(projection.positions(middle_y, middle_x))
        if np.isfinite(around_middle).all():
            placement = cls(y, x, around_middle[:, 1:] - around_middle[:, :1], projection)
            if placement.cells_under(0).clip((other.sizes["y"], other.sizes["x"])).size:
                return placement
        raise FusionError(
            f"fine, in {_parsed(fine_crs).name}, lies outside {role}, in {_parsed(other_crs).name}. Check that each "
            "states its true CRS, and that they cover the same ground."
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @property
    def grid_pixels(self) -> float:
        """The width of a cell of the other grid, in fine pixels."""
        return float(abs(np.linalg.det(self.steps)) ** -0.5 if self.projection else 1 / abs(self.steps[1, 1]))

    @property
    def reach(self) -> float:
        """As :attr:`CellMap.reach`."""
        return float(np.abs(np.linalg.inv(self.steps)).sum(axis=1).max())

    def within(self, window: Window) -> "Placement":
        return replace(self, y=self.y[window.slices[0]], x=self.x[window.slices[1]])

    def positions(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the columns, each float64 ``(y, x)``."""
        y, x = np.meshgrid(self.y, self.x, indexing="ij")
        return self.projection.positions(y, x) if self.projection else (y, x)

    def cells_under(self, margin: int) -> Window:
        """The cells that hold the pixels, and ``margin`` more on each side. The outermost pixels decide."""
        edges = replace(self, y=self.y[[0, -1]]).positions(), replace(self, x=self.x[[0, -1]]).positions()
        rows, columns = (np.append(*both) for both in zip(*edges, strict=True))
        return CellMap.window_around(rows, columns, margin)


def true_cell_pixels(fine: Cube, coarse: Cube, placement: Placement) -> float:
    """The width in fine pixels of what the coarse sensor resolves, which may be more than a cell of its grid."""
    native = coarse.attrs.get("native_resolution")
    if native is None:
        return placement.grid_pixels if placement.grid_pixels > 1.5 else float(ASSUMED_CELL_PIXELS)
    pixel_size = abs(_spacing(fine, "x", "fine")) or _ASSUMED_PIXEL_SIZE
    if placement.projection:
        pixel_size = abs(placement.projection.spacing[0]) / placement.grid_pixels
    try:
        size = float(native)
    except (TypeError, ValueError):
        size = np.nan
    # No cell is several degrees wide, so such a size is in metres.
    if size > 1 and pixel_size < 1 and (crs := _crs_of(coarse) or _crs_of(fine)) and _parsed(crs).is_geographic:
        size /= _METRES_PER_DEGREE
    if not 0 < size / pixel_size <= _MOST_CELL_PIXELS:
        raise FusionError(
            f"coarse.attrs['native_resolution'] is {native!r} and a fine pixel is {pixel_size:g} wide. Give "
            f"the true cell size as one number in the units of x and y, at most {_MOST_CELL_PIXELS} fine pixels."
        )
    return size / pixel_size


def _crs_of(cube: Cube) -> str | None:
    """The CRS as odc-stac, rioxarray, stackstac or a CF file states it."""
    for coordinate in cube.coords.values():
        if not coordinate.ndim and (text := coordinate.attrs.get("crs_wkt") or coordinate.attrs.get("spatial_ref")):
            return str(text)
    return str(cube.attrs["crs"]) if cube.attrs.get("crs") else None


@lru_cache
def _parsed(crs: str) -> Any:
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise FusionError(f"The CRS {crs!r:.80} cannot be read. State it as WKT, or as in 'EPSG:32634'.") from None


@lru_cache
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(_parsed(source), _parsed(target), always_xy=True)


def _warn_of_corners(cube: Cube, role: str) -> None:
    """stackstac labels each cell by its corner unless it is told otherwise, and keeps the grid in an attribute."""
    transform = getattr(cube.attrs.get("spec"), "transform", None)
    if transform and "x" in cube.coords and abs(((float(cube["x"][0]) - transform.c) / transform.a) % 1 - 0.5) > 0.49:
        warn(
            f"{role}.x and {role}.y are the corners of its cells, and are taken for centres, which shifts it by half a "
            "cell. Stack every series with xy_coords='center'."
        )


def _spacing(cube: Cube, axis: str, role: str) -> float:
    """The signed distance between centres along ``axis``; 0 where the array does not tell."""
    if axis not in cube.coords or cube.sizes[axis] == 1:
        return 0.0
    centres = cube[axis].values.astype(np.float64)
    spacing = (centres[-1] - centres[0]) / (len(centres) - 1)
    if not np.all(np.abs(np.diff(centres) - spacing) < 0.05 * abs(spacing)):
        raise FusionError(f"{role}.{axis} is not evenly spaced; resample the array to a regular grid.")
    return float(spacing)


def _along_axis(fine: Cube, other: Cube, axis: str, role: str) -> tuple[np.ndarray, float]:
    """The position of each fine centre along ``axis``, and the step between them, in cells of the other grid."""
    pixels, cells = fine.sizes[axis], other.sizes[axis]
    if axis not in fine.coords or axis not in other.coords or cells == 1:
        return (np.arange(pixels) + 0.5) * cells / pixels, cells / pixels
    cell = _spacing(other, axis, role)
    centres, other_centres = (cube[axis].values.astype(np.float64) for cube in (fine, other))
    positions = ((centres - other_centres[0]) / cell + 0.5).round(6)
    if positions.max() < 0 or positions.min() >= cells:
        raise FusionError(
            f"fine.{axis} runs from {centres[0]:g} to {centres[-1]:g} but {role}.{axis} from {other_centres[0]:g} to "
            f"{other_centres[-1]:g}. Put both in the same projected CRS, over the same ground, or give each its own "
            "in attrs['crs']."
        )
    return positions, (_spacing(fine, axis, "fine") or _ASSUMED_PIXEL_SIZE) / cell
