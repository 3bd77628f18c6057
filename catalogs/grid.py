"""The grid of the output."""

import logging
import math
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import shapely
from odc.geo.geobox import GeoBox
from pyproj import Proj
from pyproj.exceptions import CRSError, ProjError
from shapely.geometry.base import BaseGeometry

from catalogs.access.lattice import (
    WGS84,
    Lattice,
    Window,
    canonical_crs,
    northing_shift,
    parse_crs,
    side_of_180,
    transformer,
)
from catalogs.errors import CatalogError
from catalogs.search import Granule
from catalogs.search.region import extent, middle, project, spans_km

logger = logging.getLogger(__name__)

LANDSAT_METRES = 30.0
_EDGE_SLACK_PIXELS = 1e-3
_ZONE_DEGREES = 6
# Near a pole, many degrees of longitude are still a small area.
_NARROW_KM = 200
# The usual equal-area grids, each with the ground that it is for.
_EQUAL_AREA = {
    "EPSG:5070": (-126, 24, -66, 50),
    "EPSG:3035": (-25, 34, 45, 72),
    "EPSG:3577": (112, -44, 154, -9),
}
# Methods take a pixel's size at its word, so a grid's metres must be roughly true.
_MOST_STRETCH, _MOST_DEGREES_OF_SHEAR = 1.3, 45
_CRS_ADVICE = "Give a projected CRS in metres that is meant for the area, such as EPSG:5070, EPSG:3035 or EPSG:3577."


def output_grid(
    area: BaseGeometry, fine: Sequence[Granule], crs: str | None = None, metres: float = LANDSAT_METRES
) -> GeoBox:
    """The smallest north-up grid that covers ``area`` (WGS84), on the lattice of any ``fine`` scenes in its CRS.

    Landsat's lattice comes first, then that of another product with pixels of this size. With no ``crs``, the area's
    own UTM zone is taken if any scene is in it, so the choice does not move as scenes are added.
    """
    if crs is None and is_wide(area):
        crs = _equal_area_crs(area)
        if _fault(crs, area):
            raise CatalogError("The area goes too far round the Earth for one grid. Split it into several jobs.")
        logger.warning(
            "The area is too wide for one UTM zone, so its grid is equal-area (%s). --crs sets another.", crs
        )
    lattice = _lattice(area, fine, crs, metres)
    west, south, east, north = project(area, lattice.crs).bounds
    if not all(map(math.isfinite, (west, south, east, north))):
        raise CatalogError(f"The area is too wide for one grid in {lattice.crs}. Choose another --crs.")
    rows, columns = lattice.position(np.array([west, east]), np.array([north, south]))
    inwards = np.array([_EDGE_SLACK_PIXELS, -_EDGE_SLACK_PIXELS])
    window = Window.around(lattice, rows + inwards, columns + inwards)
    return GeoBox(window.shape, window.transform, lattice.crs)


def is_wide(area: BaseGeometry) -> bool:
    """Whether ``area`` is too wide for one UTM zone."""
    west, _, east, _ = extent(area)
    return east - west > _ZONE_DEGREES and spans_km(area)[0] > _NARROW_KM


def zone_of(area: BaseGeometry) -> int:
    """The number of the UTM zone that holds the middle of ``area``."""
    return int((middle(area)[0] + 180) // _ZONE_DEGREES) % 60 + 1


def is_utm(crs: str) -> bool:
    return parse_crs(crs).utm_zone is not None


def _equal_area_crs(area: BaseGeometry) -> str:
    """The usual one of the area's continent, or else Lambert's azimuthal projection about its middle."""
    for crs, bounds in _EQUAL_AREA.items():
        if shapely.box(*bounds).covers(area.envelope):
            return crs
    longitude, latitude = map(round, middle(area))
    return f"+proj=laea +lat_0={latitude} +lon_0={longitude} +datum=WGS84 +units=m"


def checked_crs(text: str, area: BaseGeometry) -> str:
    """The usual spelling of a CRS that a user gave for the grid over ``area``, if it can serve."""
    try:
        crs = parse_crs(f"EPSG:{text}" if text.strip().isdecimal() else text.strip()).to_2d()
        spelling = canonical_crs(crs.to_wkt())
        fault = _fault(spelling, area)
    except (CRSError, ProjError, LookupError):
        raise CatalogError(
            f"Cannot read '{re.sub(r'[^ -~]', '?', text[:80])}' as a CRS for --crs. {_CRS_ADVICE}"
        ) from None
    if fault:
        raise CatalogError(f"Cannot use '{text[:80]}' for --crs: {fault}. {_CRS_ADVICE}")
    return spelling


def _fault(spelling: str, area: BaseGeometry) -> str | None:
    """Why a CRS cannot serve for the grid over ``area``."""
    crs = parse_crs(spelling)
    if (unit := crs.axis_info[0].unit_name) != "metre":
        return f"its unit is the {unit}"
    if not crs.is_projected:
        return "it is no map projection"
    if extent(area)[2] > 180 and not side_of_180(spelling):
        return "the area crosses 180°, and its central meridian is far from there"
    factors = Proj(crs).get_factors(*shapely.get_coordinates(area.simplify(0.1)).T)
    stretch, turn = np.sqrt(np.abs(factors.areal_scale)), np.array(factors.angular_distortion)
    is_true = (stretch < _MOST_STRETCH) & (stretch > 1 / _MOST_STRETCH) & (turn < _MOST_DEGREES_OF_SHEAR)
    if not is_true.all():
        return "it distorts the ground there too much"
    return "the edge of its map runs through the area" if _is_torn(spelling, area) else None


def _is_torn(crs: str, area: BaseGeometry) -> bool:
    """Whether one of many equal steps from the west of ``area`` to its east is far longer in ``crs`` than the rest."""
    west, south, east, north = extent(area)
    x, y = transformer(WGS84, crs).transform(np.linspace(west, east, 100), np.full(100, (south + north) / 2))
    steps = np.hypot(np.diff(x), np.diff(y))
    return bool(steps.max() > 10 * np.median(steps))


def _lattice(area: BaseGeometry, fine: Sequence[Granule], crs: str | None, metres: float) -> Lattice:
    zone, latitude = zone_of(area), middle(area)[1]
    own_zone = (f"EPSG:{32600 + zone}", f"EPSG:{32700 + zone}")
    votes: Counter[tuple[bool, bool, bool, Lattice]] = Counter()
    for grid in (granule.grid for granule in fine if granule.grid and _is_in_metres(granule.grid.lattice.crs)):
        if (shift := northing_shift(grid.lattice.crs, crs or grid.lattice.crs)) is None:
            continue
        # Scenes' corners vary, so they give a steady lattice only to pixels that fit into their own.
        is_steady = metres == LANDSAT_METRES or grid.lattice.cell_width % metres == 0
        west, _, _, north = grid.bounds if is_steady else (0, 0, 0, -shift)
        lattice = Lattice.through(crs or grid.lattice.crs, metres, metres, west, north + shift)
        is_native = grid.lattice.cell_width == grid.lattice.cell_height == metres
        is_landsat = is_native and lattice.west % metres == (lattice.north - shift) % metres == LANDSAT_METRES / 2
        votes[is_landsat, is_native, lattice.crs in own_zone, lattice] += 1
    if not votes:
        return Lattice.through(crs or own_zone[latitude < 0], metres, metres, 0, 0)
    return max(votes, key=lambda choice: (choice[:3], votes[choice], choice[3]))[3]


def _is_in_metres(crs: str) -> bool:
    """Web Mercator's metres are true only at the equator."""
    return parse_crs(crs).axis_info[0].unit_name == "metre" and crs != "EPSG:3857"
