"""From a user's file to valid polygons in WGS84 degrees."""

import logging
import math
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import shapely
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from catalogs.areas.features import Feature
from catalogs.areas.formats import is_inline, read_features
from catalogs.areas.geometry import WGS84, cut_at_180, densify, merge, move, parts_of, square_metres, unwrap, widen
from catalogs.areas.limits import DEFAULT_MAX_FILE_MB, DEFAULT_MAX_VERTICES, Limits
from catalogs.areas.naming import as_text, name_features
from catalogs.errors import CatalogError

logger = logging.getLogger(__name__)

_STEP_METRES = 250
_POINT_METRES = 0.05
_FARTHEST = 1e9
_WIDEST_BUFFER_METRES = 1_000_000
_CRS_ADVICE = "Name the right one with --aoi-crs, as in --aoi-crs EPSG:32634."


@dataclass(frozen=True)
class Field:
    """``name`` is unique within its file; ``geometry`` is a valid polygon or multipolygon in WGS84 degrees."""

    name: str
    geometry: shapely.Geometry
    attributes: dict[str, str] = field(default_factory=dict)
    """Every column of the file as text, ``name_column`` too."""
    name_column: str | None = None

    @property
    def hectares(self) -> float:
        """Zero for a point, whose geometry is a tiny disc."""
        area = square_metres(self.geometry)
        return area / 10_000 if area > (2 * _POINT_METRES) ** 2 else 0.0


def read_area(
    path: str | Path,
    *,
    layer: str | None = None,
    crs: str | None = None,
    buffer: float | None = None,
    max_vertices: int = DEFAULT_MAX_VERTICES,
    max_file_mb: float = DEFAULT_MAX_FILE_MB,
    laps_are_holes: bool = False,
) -> shapely.Geometry:
    """The union of the shapes in a file, or in WKT or GeoJSON text: valid, flat, in WGS84 degrees and cut at 180°.

    ``crs`` overrides what the file declares; with neither, coordinates are longitude and latitude.
    ``buffer`` widens every shape by that many metres, and is what gives points and lines an area; below zero, it
    shrinks them. ``layer`` chooses a GeoPackage's layer, a workbook's sheet or a zip's file. With ``laps_are_holes``,
    ground that an outline goes round twice is left out.
    """
    limits = _limits(path, max_vertices, max_file_mb, layer)
    return merge(_outlines(_features(path, limits), crs, buffer, limits.source, laps_are_holes=laps_are_holes))


def read_fields(
    path: str | Path,
    *,
    name_column: str | None = None,
    layer: str | None = None,
    crs: str | None = None,
    buffer: float | None = None,
    max_vertices: int = DEFAULT_MAX_VERTICES,
    max_file_mb: float = DEFAULT_MAX_FILE_MB,
    keeps_blanks: bool = False,
) -> list[Field]:
    """Each feature as a field, in the file's order, named from ``name_column`` or the likeliest column.

    A point with no ``buffer`` is a tiny field. With ``keeps_blanks``, a feature with no shape is a field with an empty
    geometry. The other arguments are those of `read_area`.
    """
    limits = _limits(path, max_vertices, max_file_mb, layer)
    features = _features(path, limits, keeps_blanks=keeps_blanks)
    column, names = name_features(features, name_column, limits.source)
    shaped = {number: one for number, one in features.items() if shapely.get_num_coordinates(one.geometry)}
    by_number = dict(zip(shaped, _outlines(shaped, crs, buffer, limits.source, keeps_points=True), strict=True))
    outlines = (by_number.get(number, shapely.Polygon()) for number in features)
    attributes = ({key: as_text(value) for key, value in one.properties.items()} for one in features.values())
    return [Field(*parts, column) for parts in zip(names, outlines, attributes, strict=True)]


def _limits(path: str | Path, max_vertices: int, max_file_mb: float, layer: str | None) -> Limits:
    source = "the area text" if is_inline(path) else str(path)
    return Limits(source, max_vertices, int(min(max_file_mb, 1e9) * 1e6), layer)


def _features(path: str | Path, limits: Limits, *, keeps_blanks: bool = False) -> dict[int, Feature]:
    """The features by their position in the file, counted from 1. By default, only those that have a shape."""
    features = read_features(path, limits)
    counts = shapely.get_num_coordinates(np.array([feature.geometry for feature in features], object))
    limits.check_vertices(counts.sum())
    if not counts.any():
        raise CatalogError(f"There are no shapes in {limits.source}. Draw a polygon, and export it again.")
    if not (keeps_blanks or counts.all()):
        blank = np.flatnonzero(counts == 0) + 1
        logger.warning(
            "Skipping features with no shape in %s: %d, from number %d.", limits.source, len(blank), blank[0]
        )
    return {number: feature for number, feature in enumerate(features, 1) if keeps_blanks or counts[number - 1]}


def _outlines(
    features: dict[int, Feature],
    crs: str | None,
    buffer: float | None,
    source: str,
    *,
    keeps_points: bool = False,
    laps_are_holes: bool = False,
) -> list[shapely.Geometry]:
    if buffer is not None and not abs(buffer) <= _WIDEST_BUFFER_METRES:
        raise CatalogError(f"--buffer is a distance in metres, of up to {_WIDEST_BUFFER_METRES:,}, not {buffer:g}.")
    systems = {name: _System(name, source) for name in {crs or feature.crs for feature in features.values()}}
    outlines = []
    for number, feature in features.items():
        try:
            system = systems[crs or feature.crs]
            pieces = [piece for part in parts_of(feature.geometry) for piece in system.to_degrees(part, laps_are_holes)]
            is_point = keeps_points and all(piece.geom_type == "Point" for piece in pieces)
            outlines.append(_outline(pieces, max(buffer or 0, _POINT_METRES * is_point)))
        except ValueError as error:
            which = f"Feature {number} of" if len(features) > 1 else "The shape in"
            raise CatalogError(f"{which} {source} {error}") from None
    return _shrunk(outlines, buffer, list(features), source) if buffer and buffer < 0 else outlines


def _shrunk(outlines: list[shapely.Geometry], metres: float, numbers: list[int], source: str) -> list[shapely.Geometry]:
    """A shape of which nothing would be left stays whole."""
    cores = [merge([widen(part, metres) for part in parts_of(outline)]) for outline in outlines]
    narrow = [number for number, core in zip(numbers, cores, strict=True) if core.is_empty]
    if len(narrow) == len(cores):
        raise CatalogError(f"--buffer {metres:g} leaves nothing of the shapes in {source}. Choose a smaller distance.")
    if narrow:
        logger.warning(
            f"--buffer {metres:g} would leave nothing of {len(narrow):,} of the shapes in {source}, such as number "
            f"{narrow[0]}. Those are kept whole."
        )
    return [outline if core.is_empty else core for outline, core in zip(outlines, cores, strict=True)]


def _outline(parts: list[shapely.Geometry], buffer: float | None) -> shapely.Geometry:
    """One feature's area. Without a buffer, a point beside a polygon is taken for its label."""
    if buffer:
        parts = [widen(part, buffer) for part in parts]
    area = merge(parts)
    if not area.is_empty:
        return cut_at_180(area)
    kind = {"Point": "a point", "LineString": "a line"}.get(parts[0].geom_type, "a flat polygon")
    raise ValueError(
        f"is {kind}, which has no area. Draw a polygon instead, or take the land around it with --buffer METRES."
    )


class _System:
    """The coordinate reference system of some features. Its ValueErrors complete a sentence about the feature."""

    def __init__(self, name: str | None, source: str) -> None:
        try:
            self._crs = CRS.from_user_input(name or WGS84).to_2d()
            self._transformer = Transformer.from_crs(self._crs, WGS84, always_xy=True)
        except ProjError:
            raise CatalogError(f"The CRS of {source}, {str(name)[:80]}, is not a known one. {_CRS_ADVICE}") from None
        if not (self._crs.is_geographic or self._crs.is_projected):
            raise CatalogError(f"The CRS of {source}, {self._crs.name}, is not that of a map. {_CRS_ADVICE}")
        self._is_geographic = self._crs.is_geographic
        self._step = _STEP_METRES / self._crs.axis_info[0].unit_conversion_factor

    def to_degrees(self, part: shapely.Geometry, laps_are_holes: bool) -> list[shapely.Geometry]:
        """The pieces of a single point, line or polygon in WGS84, with longitudes that run on across 180°."""
        points = shapely.get_coordinates(part)
        x, y = abs(points).max(axis=0)
        if not math.isfinite(x + y):
            raise ValueError("has a coordinate that is not a number. Correct it, or export the file again.")
        if self._is_geographic:
            _check_degrees(x, y)
        elif x <= 180 and y <= 90:
            raise ValueError(
                f"seems to be in degrees, but its CRS is given as {self._crs.name}. Try --aoi-crs EPSG:4326."
            )
        elif max(x, y) > _FARTHEST:
            raise ValueError(f"has a coordinate of {max(x, y):g}, which is on no map. Export the file again.")
        mend = shapely.make_valid if laps_are_holes else lambda shape: shape
        moved = move(part if self._is_geographic else densify(mend(part), self._step), self._transformer.transform)
        if not np.isfinite(shapely.get_coordinates(moved)).all():
            raise ValueError(f"lies off the map of {self._crs.name}, so that is not its CRS. {_CRS_ADVICE}")
        return [mend(unwrap(piece)) for piece in parts_of(moved)]


def _check_degrees(x: float, y: float) -> None:
    """``x`` and ``y`` are the greatest magnitudes."""
    if max(x, y) > 360:
        raise ValueError(f"seems to be in metres ({max(x, y):.0f}), but has no CRS that says so. {_CRS_ADVICE}")
    if y > 90:
        cause = "Latitude and longitude seem swapped: longitude comes first." if x <= 90 else _CRS_ADVICE
        raise ValueError(f"reaches latitude {y:g}, beyond the pole. {cause}")
