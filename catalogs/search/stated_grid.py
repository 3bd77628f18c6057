"""Where an item says that it lies. It says so up to three times, and its grid is believed only if they agree."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import shapely
from affine import Affine
from pyproj.exceptions import CRSError, ProjError
from shapely.errors import ShapelyError
from shapely.geometry.base import BaseGeometry

from catalogs.access.documents import Json
from catalogs.access.lattice import MODIS_TILE, SINUSOIDAL, WGS84, Window, reduced_cells, transformer
from catalogs.products import Product

# Published footprints are simplified and slightly widened: by this share of a scene's size at the most.
_OVERHANG = 0.03
# "250 m" cells are 232 m wide, and "1 km" ones 927 m.
_SIZE_TOLERANCE = 0.2
_MALFORMED = (AttributeError, LookupError, TypeError, ValueError)


def footprints(item: Json) -> list[BaseGeometry]:
    """The item's geometry and its bbox, as far as they can be read, in that order."""
    found = []
    with suppress(ShapelyError, *_MALFORMED):
        found.append(shapely.make_valid(shapely.geometry.shape(item["geometry"])))
    with suppress(ShapelyError, *_MALFORMED):
        box = item["bbox"]
        (west, south), (east, north) = box[:2], box[len(box) // 2 :][:2]
        found.append(shapely.box(west, south, east + 360 * (east < west), north))
    return [footprint for footprint in found if not footprint.is_empty]


def stated_grid(fields: Mapping[str, Any], item: Json, product: Product) -> Window | None:
    """The grid that the projection extension states in any of its versions, or None if the file must be asked."""
    spellings = [fields.get("proj:code"), f"EPSG:{fields.get('proj:epsg')}", fields.get("proj:wkt2")]
    if projjson := fields.get("proj:projjson"):
        spellings.append(json.dumps(projjson))
    # Some versions of pystac wrote a null code as "EPSG:None".
    crs = next((text for text in spellings if text and text != "EPSG:None"), None)
    with suppress(CRSError, ProjError, ArithmeticError, *_MALFORMED):
        cells = reduced_cells(Affine(*fields["proj:transform"][:6]), fields["proj:shape"], product.reduce)
        grid = Window.of(crs, *cells) if crs else None
        if grid and _has_the_cells_of(grid, product) and all(_holds(grid, one) for one in footprints(item)):
            return grid
    return None


def tile_grid(tile: str, resolution: float) -> Window:
    """The whole of a MODIS tile such as "h18v09", in the cells that are nearest to ``resolution`` metres."""
    cells = min((1200, 2400, 4800), key=lambda count: abs(math.log(MODIS_TILE / count / resolution)))
    size, west, north = MODIS_TILE / cells, (int(tile[1:3]) - 18) * MODIS_TILE, (9 - int(tile[4:])) * MODIS_TILE
    return Window.of(SINUSOIDAL, (size, 0, west, 0, -size, north), (cells, cells))


def _has_the_cells_of(grid: Window, product: Product) -> bool:
    is_known = "resolution" in product.model_fields_set
    return not is_known or math.isclose(grid.lattice.metres, product.resolution, rel_tol=_SIZE_TOLERANCE)


def _holds(grid: Window, footprint: BaseGeometry) -> bool:
    """Whether the footprint's bounds lie within the grid's. Longitudes are not compared at 180° or near a pole."""
    west, south, east, north = transformer(grid.lattice.crs, WGS84).transform_bounds(*grid.bounds)
    left, bottom, right, top = footprint.bounds
    if max(south - bottom, top - north) > _OVERHANG * (north - south):
        return False
    is_plain = -179.9 < west < east < 179.9 and -179.9 < left < right < 179.9 and max(-south, north) < 89
    return not is_plain or max(west - left, right - east) <= _OVERHANG * (east - west)
