"""A simulated country that runs from desert in the west to wet forest in the east, as small scenes in each UTM zone.

Its truth is a formula of place and day, so that it costs nothing to keep and can be asked for on any grid.
"""

import math
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import product

import numpy as np
import rasterio
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox
from rasterio.session import DummySession

from catalogs.access.lattice import MODIS_TILE, SINUSOIDAL, transformer
from catalogs.areas import project_area

FIRST_DAY = date(2021, 4, 1)
_COLLECTIONS = ("country-fine", "country-coarse")
_LAYER = {"ndvi": {"asset": "ndvi"}, "scale": 0.0001}
PRODUCTS = {
    "scenes": {"collection": _COLLECTIONS[0], **_LAYER, "resolution": 30},
    "composites": {"collection": _COLLECTIONS[1], **_LAYER, "resolution": 250, "period_days": 16},
}
_NODATA, _OVERLAP, _FIELD_DEGREES = -32768, 4, 0.006


def truth(longitude, latitude, day):
    """NDVI in square fields. Westwards it is low, steady and even; eastwards high, seasonal and varied."""
    row, column = np.floor(latitude / _FIELD_DEGREES), np.floor(longitude / _FIELD_DEGREES)
    level, phase = (
        np.modf(np.abs(np.sin(row * a + column * b) * 43_758.5))[0] for a, b in ((12.9, 78.2), (39.3, 11.1))
    )
    wet = np.clip((longitude - 12) / 6, 0, 1)
    season = np.sin((day - FIRST_DAY).days / 45 - 2 * phase)
    return 0.1 + 0.45 * wet + (0.04 + 0.2 * wet) * level + (0.01 + 0.12 * wet) * season


def degrees_of(grid):
    x, y = np.meshgrid(grid.coordinates["x"].values, grid.coordinates["y"].values)
    return transformer(str(grid.crs), "EPSG:4326").transform(x, y)


@dataclass(frozen=True)
class Country:
    """``area`` is in degrees, north of the equator. Each place is seen ``passes`` times, 16 days apart."""

    area: shapely.Geometry
    scene_pixels: int = 128
    passes: int = 8

    @property
    def job(self):
        last = FIRST_DAY + timedelta(16 * self.passes - 24)
        period = {"start": str(FIRST_DAY + timedelta(24)), "end": str(last), "step": 32}
        return {"fine": "scenes", "coarse": "composites", "products": PRODUCTS, **period}

    @property
    def collections(self):
        extent = {"spatial": {"bbox": [[-180, -90, 180, 90]]}, "temporal": {"interval": [[None, None]]}}
        common = {"type": "Collection", "stac_version": "1.0.0", "license": "other", "extent": extent, "links": []}
        return [common | {"id": name, "description": "Simulated."} for name in _COLLECTIONS]

    def items(self, base_url):
        """Each STAC item, with the name of its file under ``base_url`` and the content of that."""
        for number, grid in enumerate([*self._scene_grids(), *self._coarse_grids()]):
            is_fine, random = grid.transform.a == 30, np.random.default_rng(number)
            longitude, latitude = degrees_of(grid if is_fine else grid.zoom_out(1 / 2))
            footprint = grid.extent.to_crs(4326)
            for visit in range(self.passes):
                # Each degree of longitude is a path, with days of its own.
                day = FIRST_DAY + timedelta(16 * visit + (math.floor(longitude.mean()) * 7 % 16 if is_fine else 0))
                values = truth(longitude, latitude, day + timedelta(0 if is_fine else 7))
                if is_fine:
                    values += random.normal(0, 0.004 + 0.02 * values.mean(), values.shape)
                    values[np.sin(longitude * 90 + visit * 2) * np.sin(latitude * 130 + visit) > 0.6] = np.nan
                else:
                    values = values.reshape(grid.height, 2, grid.width, 2).mean(axis=(1, 3))
                    values += random.normal(0.01, 0.005, values.shape)
                name = f"{'scene' if is_fine else 'composite'}-{number}-{day}"
                place = {"proj:wkt2": grid.crs.wkt} if not is_fine else {"proj:epsg": grid.crs.epsg}
                place |= {"proj:shape": list(grid.shape), "proj:transform": list(grid.transform[:6])}
                item = {"type": "Feature", "stac_version": "1.0.0", "id": name, "links": []}
                item |= {"collection": _COLLECTIONS[not is_fine], "bbox": list(footprint.boundingbox)}
                item |= {"geometry": footprint.json, "assets": {"ndvi": {"href": f"{base_url}/{name}.tif"}}}
                item["properties"] = {"datetime": f"{day}T10:00:00Z", "platform": "simulated", **place}
                yield item, f"{name}.tif", _geotiff(values, grid)

    def _scene_grids(self):
        west, _, east, _ = self.area.bounds
        side = 30 * self.scene_pixels
        for zone in range(int((west + 180) // 6), int((east + 180) // 6) + 1):
            own = self.area.intersection(shapely.box(zone * 6 - 180.01, 0, zone * 6 - 173.99, 90))
            outline = project_area(own, 32601 + zone) if own.area else shapely.Point(0, 0).buffer(0)
            for x, y in _corners(outline, side):
                shape = (self.scene_pixels + _OVERLAP,) * 2
                yield GeoBox(shape, Affine(30, 0, x - 45, 0, -30, y + side + 45), 32601 + zone)

    def _coarse_grids(self):
        cell, cells = MODIS_TILE / 4800, 120
        for x, y in _corners(project_area(self.area, SINUSOIDAL).buffer(16 * cell), cells * cell):
            yield GeoBox((cells, cells), Affine(cell, 0, x, 0, -cell, y + cells * cell), SINUSOIDAL)


def _corners(outline, side):
    """The south-west corners of the squares of a lattice that touch ``outline``."""
    if outline.is_empty:
        return []
    west, south, east, north = (math.floor(edge / side) for edge in outline.bounds)
    x, y = np.array(list(product(range(west, east + 1), range(south, north + 1)))).T * side
    touching = shapely.intersects(outline, shapely.box(x, y, x + side, y + side))
    return zip(x[touching].tolist(), y[touching].tolist(), strict=True)


def _geotiff(values, grid):
    profile = {"height": grid.height, "width": grid.width, "crs": str(grid.crs), "transform": grid.transform}
    profile |= {"driver": "GTiff", "count": 1, "dtype": "int16", "nodata": _NODATA, "compress": "deflate", "zlevel": 1}
    with rasterio.Env(DummySession()), rasterio.MemoryFile() as file:
        with file.open(**profile, blockysize=grid.height) as image:
            image.write(np.nan_to_num(values * 10_000, nan=_NODATA).round().astype(np.int16), 1)
        return file.read()
