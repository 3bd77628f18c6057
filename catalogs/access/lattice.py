"""Pixel lattices, windows on them, and exact maps from one to another.

Every position is worked out from whole row and column numbers on an endless lattice, so a pixel gets the same
answer in whichever window it is asked about.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from affine import Affine
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from pyproj.crs import ProjectedCRS

WGS84 = "EPSG:4326"
MODIS_RADIUS = 6371007.181
MODIS_TILE = 1111950.519667
SINUSOIDAL = f"+proj=sinu +lon_0=0 +x_0=0 +y_0=0 +R={MODIS_RADIUS} +units=m +no_defs"
METRES_PER_DEGREE = 111_195.0
_STRAIGHT_METRES = 240
_CUT_METRES = 20_000
_FAR_MERIDIAN = 100

Floats = NDArray[np.float64]


@lru_cache(maxsize=256)
def parse_crs(text: str) -> CRS:
    return CRS.from_user_input(text)


@lru_cache(maxsize=256)
def canonical_crs(text: str) -> str:
    """One spelling for the many that a CRS has, so that comparing is comparing strings."""
    crs = parse_crs(text)
    operation, ellipsoid = crs.coordinate_operation, crs.ellipsoid
    if operation and ellipsoid and operation.method_name == "Sinusoidal":
        on_sphere = abs(ellipsoid.semi_minor_metre - MODIS_RADIUS) < 0.01
        return SINUSOIDAL if on_sphere and not any(parameter.value for parameter in operation.params) else text
    code = crs.to_epsg() or _code_on_wgs84(crs)
    return f"EPSG:{code}" if code else text


def _code_on_wgs84(crs: CRS) -> int | None:
    """The EPSG code of a projection that names no datum but has WGS 84's ellipsoid, as those of HLS's files do."""
    wgs84 = parse_crs(WGS84)
    if not (crs.is_projected and crs.datum and re.search("unknown|not.specified", crs.datum.name, re.IGNORECASE)):
        return None
    if crs.ellipsoid != wgs84.ellipsoid or crs.prime_meridian != wgs84.prime_meridian:
        return None
    return ProjectedCRS(crs.coordinate_operation, cartesian_cs=crs.coordinate_system, geodetic_crs=wgs84).to_epsg()


@lru_cache(maxsize=256)
def transformer(source: str, target: str) -> Transformer:
    return Transformer.from_crs(parse_crs(source), parse_crs(target), always_xy=True)


def side_of_180(crs: str) -> int:
    """1 for a CRS whose ground may run east past 180°, -1 for west, and 0 for one that is centred too far from it."""
    parsed = parse_crs(crs)
    projection = ((parsed.is_bound and parsed.source_crs) or parsed).coordinate_operation
    parameters = projection.params if projection else []
    meridian = next((float(one.value) for one in parameters if "Longitude" in one.name), 0.0)
    return int(np.sign(meridian)) if abs(meridian) > _FAR_MERIDIAN else 0


def northing_shift(source: str, target: str) -> float | None:
    """What to add to y to go from one CRS to the other, if that is all that differs.

    South of the equator, Landsat keeps the northern code of its UTM zone and Sentinel-2 takes the southern one.
    """
    if source == target:
        return 0.0
    zones = re.fullmatch(r"EPSG:32([67])([0-5]\d|60) EPSG:32([67])\2", f"{source} {target}")
    return (int(zones[3]) - int(zones[1])) * 1e7 if zones else None


@dataclass(frozen=True, order=True)
class Lattice:
    """North-up cells of one size. Cell (0, 0) has its corner at (west, north), beyond any place on Earth."""

    crs: str
    cell_width: float
    cell_height: float
    west: float
    north: float

    @classmethod
    def through(cls, crs: str, cell_width: float, cell_height: float, x: float, y: float) -> Self:
        """The lattice with a cell corner at (x, y); MODIS tiles, which differ in their last digits, share one."""
        if crs == SINUSOIDAL:
            size = MODIS_TILE / max(1, round(MODIS_TILE / cell_width))
            same_size = math.isclose(size, cell_width, rel_tol=1e-5) and math.isclose(size, cell_height, rel_tol=1e-5)
            if same_size and all(abs(math.remainder(edge, size)) < 0.01 * size for edge in (x, y)):
                return cls(crs, size, size, -18 * MODIS_TILE, 9 * MODIS_TILE)
        reach, digits = (360.0, 10) if parse_crs(crs).is_geographic else (2.1e7, 4)

        def anchor(edge: float, size: float, direction: int) -> float:
            phase = round(edge % size, digits)
            return (0.0 if phase == round(size, digits) else phase) + direction * math.ceil(reach / size) * size

        return cls(crs, cell_width, cell_height, anchor(x, cell_width, -1), anchor(y, cell_height, 1))

    @property
    def metres(self) -> float:
        """The true height of a cell."""
        crs = parse_crs(self.crs)
        return self.cell_height * (METRES_PER_DEGREE if crs.is_geographic else crs.axis_info[0].unit_conversion_factor)

    def position(self, x: Any, y: Any) -> tuple[Any, Any]:
        """The row and column of map coordinates, in cells: cell i spans [i, i + 1)."""
        return (self.north - y) / self.cell_height, (x - self.west) / self.cell_width

    def coordinates(self, row: Any, column: Any) -> tuple[Any, Any]:
        """The x and y of a position."""
        return self.west + column * self.cell_width, self.north - row * self.cell_height


@dataclass(frozen=True)
class Window:
    """A block of cells on a lattice."""

    lattice: Lattice
    row: int
    column: int
    height: int
    width: int

    @classmethod
    def of(cls, crs: str, transform: Affine | Sequence[float], shape: Sequence[int]) -> Self:
        """The window that a raster fills. Raises ValueError unless the raster is north-up."""
        width, skew_x, x, skew_y, minus_height, y = map(float, list(transform)[:6])
        if skew_x or skew_y or not width > 0 > minus_height:
            raise ValueError("its grid is not north-up")
        lattice = Lattice.through(canonical_crs(crs), width, -minus_height, x, y)
        row, column = lattice.position(x, y)
        return cls(lattice, round(row), round(column), int(shape[0]), int(shape[1]))

    @classmethod
    def around(cls, lattice: Lattice, rows: NDArray[Any], columns: NDArray[Any], margin: int = 0) -> Self:
        """The smallest window that holds these positions, widened by ``margin`` cells."""
        row, column = math.floor(rows.min()) - margin, math.floor(columns.min()) - margin
        last_row, last_column = math.floor(rows.max()) + margin, math.floor(columns.max()) + margin
        return cls(lattice, row, column, last_row - row + 1, last_column - column + 1)

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def transform(self) -> Affine:
        west, _, _, north = self.bounds
        return Affine(self.lattice.cell_width, 0, west, 0, -self.lattice.cell_height, north)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        west, north = self.lattice.coordinates(self.row, self.column)
        east, south = self.lattice.coordinates(self.row + self.height, self.column + self.width)
        return west, south, east, north

    def centres_on(self, lattice: Lattice) -> tuple[Floats, Floats]:
        """The rows and columns on ``lattice`` of this window's cell centres.

        Their shapes are (height, 1) and (1, width) where the two share their axes, else both (height, width).
        """
        rows, columns = np.arange(self.row, self.row + self.height), np.arange(self.column, self.column + self.width)
        shift = northing_shift(self.lattice.crs, lattice.crs)
        if shift is None:
            return _reprojected(self.lattice, lattice, rows, columns)
        x, y = self.lattice.coordinates(rows[:, None] + 0.5, columns[None, :] + 0.5)
        return lattice.position(x, y + shift)

    def bounds_in(self, crs: str) -> tuple[float, float, float, float]:
        return _bounds_in(self, crs)

    def holds(self, other: "Window") -> bool:
        """Whether all of ``other``, which is on the same lattice, lies in this one."""
        row, column = other.row - self.row, other.column - self.column
        return 0 <= row <= self.height - other.height and 0 <= column <= self.width - other.width

    def may_touch(self, other: "Window") -> bool:
        """False only if the two windows, on any lattices, have no ground in common."""
        west, south, east, north = self.bounds_in(other.lattice.crs)
        left, bottom, right, top = other.bounds
        slack = 1e-3 * other.lattice.cell_width
        apart_in_x = west <= east and (west >= right - slack or east <= left + slack)
        return not (apart_in_x or south >= top - slack or north <= bottom + slack)


def _reprojected(source: Lattice, target: Lattice, rows: NDArray[Any], columns: NDArray[Any]) -> tuple[Floats, Floats]:
    """The positions on ``target`` of the centres of ``source``'s cells, to a few millimetres.

    PROJ places every few cells, counted from the lattice's own corner, and those between are interpolated.
    """

    def project(rows: Any, columns: Any) -> Floats:
        x, y = np.broadcast_arrays(*source.coordinates(rows + 0.5, columns + 0.5))
        return np.array(target.position(*transformer(source.crs, target.crs).transform(x, y)))

    step = max(1, int(_STRAIGHT_METRES / source.metres))
    down, across = (np.arange(cells[0] // step, cells[-1] // step + 2) * step for cells in (rows, columns))
    nodes = project(down[:, None], across)
    inside = np.s_[rows[0] - down[0] : rows[-1] - down[0] + 1, columns[0] - across[0] : columns[-1] - across[0] + 1]
    shares = np.arange(step) / step
    with np.errstate(invalid="ignore"):
        along = (nodes[:, :, :-1, None] + np.diff(nodes, axis=2)[..., None] * shares).reshape(2, len(down), -1)
        between = np.diff(along, axis=1)[:, :, None] * shares[:, None]
        between += along[:, :-1, None]
        spread = np.abs(nodes[:, 1:, 1:] - nodes[:, :-1, :-1]) + np.abs(nodes[:, 1:, :-1] - nodes[:, :-1, 1:])
    positions = between.reshape(2, -1, along.shape[2])[:, *inside]
    # Where the target's map is cut, as at 180°, neighbours land far apart and there is nothing between them.
    is_cut = ~(spread.sum(axis=0) * target.metres < _CUT_METRES)
    if is_cut.any():
        cut_rows, cut_columns = np.nonzero(is_cut.repeat(step, axis=0).repeat(step, axis=1)[inside])
        positions[:, cut_rows, cut_columns] = project(rows[cut_rows], columns[cut_columns])
    return positions[0], positions[1]


@lru_cache(maxsize=1024)
def _bounds_in(window: Window, crs: str) -> tuple[float, float, float, float]:
    if crs == window.lattice.crs:
        return window.bounds
    return transformer(window.lattice.crs, crs).transform_bounds(*window.bounds)


def reduced_cells(transform: Affine, shape: Sequence[int], factor: int) -> tuple[Affine, tuple[int, int]]:
    """The transform and shape of squares of ``factor`` cells a side. The last part of a square is left out."""
    (a, b, c, d, e, f), (height, width) = transform[:6], shape
    return Affine(a * factor, b * factor, c, d * factor, e * factor, f), (height // factor, width // factor)
