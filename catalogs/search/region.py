"""Where to search, and which of the items found really touch the area."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import shapely
from shapely.geometry.base import BaseGeometry

from catalogs.access.lattice import METRES_PER_DEGREE, MODIS_TILE, SINUSOIDAL, WGS84, Window, transformer
from catalogs.products import Product

Box = tuple[float, float, float, float]

COARSE_CELLS_AROUND = 32
_FOOTPRINT_SLACK_DEGREES = 0.02
_SCENE_DEGREES = 3.0


def extent(area: BaseGeometry) -> Box:
    """An area's bounds. For one that is split at 180°, longitudes run from 0 to 360."""
    west, south, east, north = area.bounds
    if east - west > 180:
        eastings = shapely.get_coordinates(area)[:, 0] % 360
        if np.ptp(eastings) < east - west:
            west, east = eastings.min(), eastings.max()
    return west, south, east, north


def middle(area: BaseGeometry) -> tuple[float, float]:
    """The longitude and latitude of the middle of an area's :func:`extent`."""
    west, south, east, north = extent(area)
    return math.remainder((west + east) / 2, 360), (south + north) / 2


def spans_km(area: BaseGeometry) -> tuple[float, float]:
    """The width of an area's :func:`extent` through its middle, and its height."""
    west, south, east, north = extent(area)
    width = (east - west) * math.cos(math.radians((south + north) / 2))
    return width * METRES_PER_DEGREE / 1000, (north - south) * METRES_PER_DEGREE / 1000


def project(area: BaseGeometry, crs: str) -> BaseGeometry:
    """A WGS84 shape in ``crs``, its long edges bending as they should."""
    convert = transformer(WGS84, crs).transform
    return shapely.transform(shapely.segmentize(area, 0.01), lambda points: np.column_stack(convert(*points.T)))


@dataclass
class Region:
    """The ground that one product must cover. ``boxes`` hold ``shape``, and none of them crosses 180°."""

    shape: BaseGeometry
    boxes: list[Box]
    _projected: dict[str, BaseGeometry] = field(default_factory=dict)

    @classmethod
    def around(cls, area: BaseGeometry, product: Product) -> "Region":
        boxes = _bounds_by_side(area)
        if product.role != "coarse":
            return cls(area, boxes)
        metres = COARSE_CELLS_AROUND * product.resolution
        boxes = [part for box in boxes for part in _padded(box, metres / METRES_PER_DEGREE)]
        padded = shapely.union_all([shapely.box(*box) for box in boxes])
        return cls(padded, _bounds_by_side(padded))

    def search_boxes(self) -> list[Box]:
        """Near 180°, both sides: a scene that crosses it may be listed on either, with longitudes past ±180."""
        if len(self.boxes) > 1:
            return [(min(w, 179.9), s, max(e, -179.9), n) for w, s, e, n in self.boxes]
        west, south, east, north = self.boxes[0]
        reach = _SCENE_DEGREES / max(math.cos(math.radians(north)), 0.2)
        if east > 180 - reach:
            return [*self.boxes, (-180, south, -179.9, north)]
        return [*self.boxes, (179.9, south, 180, north)] if west < reach - 180 else self.boxes

    def tiles(self) -> dict[tuple[int, int], Box]:
        """The MODIS tiles (column, row) that the region touches, each with a box from it to the tile's heart.

        A tile's published footprint joins its corners with straight lines and can miss ground near its edges.
        """
        world = project(shapely.box(-180, -90, 180, 90).segmentize(1), SINUSOIDAL).convex_hull
        to_degrees = transformer(SINUSOIDAL, WGS84).transform
        found = {}
        for tile, square in self._squares().items():
            on_earth = square.intersection(world)
            x, y = to_degrees(*on_earth.centroid.coords[0]) if on_earth else middle(self.shape)
            west, south, east, north = min(self.boxes, key=lambda box: abs(box[0] - x))
            found[tile] = (min(west, x), min(south, y), max(east, x), max(north, y))
        return found

    def tiles_without(self, grids: Iterable[Window]) -> tuple[str, ...]:
        """The names of the MODIS tiles in whose part of the region none of the sinusoidal ``grids`` has a cell."""
        covered = shapely.union_all([shapely.box(*grid.bounds) for grid in set(grids)]).buffer(-1)
        parts = {tile: square.intersection(self._in(SINUSOIDAL)) for tile, square in self._squares().items()}
        return tuple(f"h{h:02}v{v:02}" for (h, v), part in parts.items() if part.area and not covered.intersects(part))

    def _squares(self) -> dict[tuple[int, int], BaseGeometry]:
        across, down = np.indices((36, 18)).reshape(2, -1)
        squares = shapely.box(*(MODIS_TILE * edge for edge in (across - 18, 8 - down, across - 17, 9 - down)))
        touching = np.flatnonzero(shapely.intersects(self._in(SINUSOIDAL), squares))
        return {(int(across[index]), int(down[index])): squares[index] for index in touching}

    def touches_grid(self, grid: Window) -> bool:
        return self._in(grid.lattice.crs).intersects(shapely.box(*grid.bounds))

    def lies_in(self, grid: Window) -> bool:
        return shapely.box(*grid.bounds).covers(self._in(grid.lattice.crs))

    def sinusoidal_bounds(self) -> Box:
        """Well around the region: the corners of an output grid reach past it, and a method looks further still."""
        spans = (max(east - west, north - south) for west, south, east, north in self.boxes)
        wider = [part for box, span in zip(self.boxes, spans, strict=True) for part in _padded(box, span / 4)]
        return project(shapely.union_all([shapely.box(*box) for box in wider]), SINUSOIDAL).bounds

    def touches_footprint(self, footprint: BaseGeometry) -> bool:
        """False only if the footprint is believable, and lies apart from the region."""
        west, south, east, north = footprint.bounds
        if east - west > 180 or max(-west, east) >= 180:
            return not (south > self.shape.bounds[3] or north < self.shape.bounds[1])
        return bool(shapely.dwithin(footprint, self.shape, _FOOTPRINT_SLACK_DEGREES))

    def _in(self, crs: str) -> BaseGeometry:
        if crs not in self._projected:
            projected = project(self.shape, crs)
            # A UTM zone on the far side of the world has no coordinates for the region.
            reachable = np.isfinite(shapely.get_coordinates(projected)).all()
            self._projected[crs] = shapely.make_valid(projected) if reachable else shapely.Polygon()
            shapely.prepare(self._projected[crs])
        return self._projected[crs]


def _bounds_by_side(area: BaseGeometry) -> list[Box]:
    west, _, east, _ = area.bounds
    if east - west <= 180:
        return [area.bounds]
    halves = (shapely.clip_by_rect(area, edge, -90, edge + 180, 90) for edge in (-180, 0))
    return [half.bounds for half in halves if not half.is_empty]


def _padded(box: Box, degrees: float) -> list[Box]:
    west, south, east, north = box
    south, north = max(south - degrees, -90), min(north + degrees, 90)
    wider = min(degrees / max(math.cos(math.radians(max(-south, north))), 0.01), 45)
    west, east = west - wider, east + wider
    turns = [(max(west + turn, -180), south, min(east + turn, 180), north) for turn in (0, -360, 360)]
    return [part for part in turns if part[0] < part[2]]
