"""Shapes on the globe: densified, projected, buffered in metres, and cut at 180°."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from pyproj import Geod, Transformer
from shapely.affinity import translate

from catalogs.areas.bbox import Box
from catalogs.errors import CatalogError

WGS84 = "EPSG:4326"
_STEP_DEGREES = 0.01  # A line of this length bends by a few centimetres when projected.
_MOST_ADDED_VERTICES = 200_000
_ELLIPSOID = Geod(ellps="WGS84")


def box_area(bbox: Box) -> shapely.Geometry:
    """The box of `parse_bbox` as a densified polygon in degrees; a multipolygon if it crosses 180°."""
    west, south, east, north = bbox
    sides = [(west, east)] if west < east else [(west, 180), (-180, east)]
    boxes = [shapely.box(left, south, right, north) for left, right in sides]
    return densify(shapely.union_all(boxes), _STEP_DEGREES)


def project_area(area: shapely.Geometry, crs: Any) -> shapely.Geometry:
    """``area``, in WGS84 degrees, as a valid shape in ``crs`` (anything that pyproj takes)."""
    return _projected(area, str(crs))


@lru_cache(maxsize=4)  # Every tile of a job asks for the same one.
def _projected(area: shapely.Geometry, crs: str) -> shapely.Geometry:
    moved = move(densify(area, _STEP_DEGREES), Transformer.from_crs(WGS84, crs, always_xy=True).transform)
    if not np.isfinite(moved.bounds).all():
        raise CatalogError(f"The area reaches too far to be drawn in {crs[:60]}. Split it into smaller areas.")
    return moved if moved.is_valid else merge(list(parts_of(moved)))


def move(shape: shapely.Geometry, transform: Callable[[np.ndarray, np.ndarray], Any]) -> shapely.Geometry:
    """``shape`` with each vertex passed through ``transform(x, y)``."""
    return shapely.transform(shape, lambda points: np.column_stack(transform(*points.T)))


def densify(shape: shapely.Geometry, step: float) -> shapely.Geometry:
    """Add vertices every ``step``, so that edges keep their course in another CRS; fewer on an enormous shape."""
    # GEOS would repair a polygon that crosses itself by dropping a lobe.
    return shapely.segmentize(repaired(shape), max(step, shape.length / _MOST_ADDED_VERTICES))


def repaired(shape: shapely.Geometry) -> shapely.Geometry:
    """``shape`` as a person would shade it: ground that an outline goes round twice is inside, not a hole."""
    return shapely.make_valid(shape, method="structure")


def parts_of(shape: shapely.Geometry) -> Iterator[shapely.Geometry]:
    """The single points, lines and polygons in ``shape``."""
    if hasattr(shape, "geoms"):
        for part in shape.geoms:
            yield from parts_of(part)
    elif not shape.is_empty:
        yield shape


def merge(shapes: list[shapely.Geometry]) -> shapely.Geometry:
    """The valid union of the polygons in ``shapes``. Each is repaired alone, or overlaps would become holes."""
    polygons = [part for shape in shapes for part in parts_of(repaired(shape)) if part.area > 0]
    return polygons[0] if len(polygons) == 1 else shapely.union_all(polygons)


def unwrap(part: shapely.Geometry) -> shapely.Geometry:
    """A single shape in degrees whose edges take the short way across 180°, so that longitudes may pass it.

    Raises ValueError for a ring round a pole.
    """
    west, _, east, _ = part.bounds
    if east - west <= 180 and not shapely.get_num_interior_rings(part):
        return part
    is_polygon = isinstance(part, shapely.Polygon)
    lines = [shapely.get_coordinates(line) for line in (shapely.get_rings(part) if is_polygon else [part])]
    for line in lines:
        turns = np.round((np.unwrap(line[:, 0], period=360) - line[:, 0]) / 360)
        if is_polygon and turns[-1]:
            raise ValueError("goes round a pole, which is not supported. Split it into smaller areas.")
        line[:, 0] += 360 * turns
        line[:, 0] += 360 * np.round((lines[0][:, 0].mean() - line[:, 0].mean()) / 360)
    unwrapped = shapely.Polygon(lines[0], lines[1:]) if is_polygon else shapely.LineString(lines[0])
    return unwrapped if np.ptp(lines[0][:, 0]) else part  # A band from -180 to 180 means the long way.


def cut_at_180(area: shapely.Geometry) -> shapely.Geometry:
    """A valid ``area`` with what lies past ±180° brought back into range."""
    if area.is_empty or (area.bounds[0] >= -180 and area.bounds[2] <= 180):
        return area
    world = shapely.box(-180, -90, 180, 90)
    return merge([translate(area, shift).intersection(world) for shift in (-360, 0, 360)])


def square_metres(area: shapely.Geometry) -> float:
    """The true area of polygons in degrees."""
    return sum(_ELLIPSOID.geometry_area_perimeter(shapely.geometry.polygon.orient(part))[0] for part in parts_of(area))


def widen(part: shapely.Geometry, metres: float) -> shapely.Geometry:
    """A single shape in degrees, buffered outwards or inwards on an equidistant plane about its middle."""
    middle = part.envelope.centroid

    def to_plane(longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        origin_x, origin_y = np.full_like(longitude, middle.x), np.full_like(latitude, middle.y)
        bearing, _, distance = _ELLIPSOID.inv(origin_x, origin_y, longitude, latitude)
        return distance * np.sin(np.radians(bearing)), distance * np.cos(np.radians(bearing))

    def to_degrees(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        bearing, distance = np.degrees(np.arctan2(x, y)), np.hypot(x, y)
        return _ELLIPSOID.fwd(np.full_like(x, middle.x), np.full_like(y, middle.y), bearing, distance)[:2]

    flat = move(densify(part, _STEP_DEGREES), to_plane).buffer(metres)
    return merge([unwrap(piece) for piece in parts_of(move(densify(flat, 1000), to_degrees))])
