"""Small archives made of recorded STAC items, moved to a place and day of the test's choice and given pixels."""

import json
import math
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import rasterio
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox
from pyproj import Transformer

from catalogs.loading import ReadOptions
from catalogs.products import resolve_product
from catalogs.search import find_granules
from fusion_core.variables import parse_variables

SINUSOIDAL = "+proj=sinu +R=6371007.181 +units=m"
MODIS_TILE = 1111950.519667
SITE = (15.3, 45.2)
AREA = shapely.Point(SITE).buffer(0.002).envelope
# Reflectances of 0.05 and 0.4, as Landsat stores them.
RED, NIR, NDVI = 9091, 21818, 0.778
CLEAR, CLOUD = 21824, 22280


def utm_grid(site=SITE, epsg=32633, size=32, resolution=30, edge=15):
    """A square around ``site`` whose corner lies at ``edge`` modulo 60: by default on Landsat's lattice."""
    x, y = Transformer.from_crs(4326, epsg, always_xy=True).transform(*site)
    west, north = (round(metres / 60) * 60 + edge for metres in (x - size * resolution / 2, y + size * resolution / 2))
    return GeoBox((size, size), Affine(resolution, 0, west, 0, -resolution, north), epsg)


def modis_grid(site=SITE, size=24, cells_per_tile=4800):
    """A square of MODIS cells in which ``site`` lies in row and column ``size // 2``."""
    cell = MODIS_TILE / cells_per_tile
    x, y = Transformer.from_crs(4326, SINUSOIDAL, always_xy=True).transform(*site)
    west, north = (math.floor(x / cell) - size // 2) * cell, (math.ceil(y / cell) + size // 2) * cell
    return GeoBox((size, size), Affine(cell, 0, west, 0, -cell, north), SINUSOIDAL)


def find(
    catalog,
    product="landsat-c2-l2",
    area=AREA,
    start="2021-01-01",
    end="2021-12-31",
    custom=None,
    bands=("red", "nir", "ndvi"),
    **options,
):
    """Search as a job would. ``product`` is a name or a list of names."""
    names = [product] if isinstance(product, str) else product
    role = "fine" if names[0].startswith(("landsat", "hls", "sentinel")) else "coarse"
    products = [resolve_product(name, role, str(catalog), custom or {}).keeping(bands) for name in names]
    days = map(date.fromisoformat, (start, end))
    return find_granules(str(catalog), products, area, *days, **{"max_items": 1000} | options)


def read_options(variable="ndvi", *rest, **more):
    return ReadOptions(*parse_variables([variable]), *rest, **more)


def write_tiff(path, grid, pixels, nodata=None, **layout):
    """``pixels`` is an array or a single number, of the type to store."""
    pixels = np.broadcast_to(pixels, grid.shape.yx)
    profile = {"height": grid.height, "width": grid.width, "crs": str(grid.crs), "transform": grid.transform}
    path.parent.mkdir(parents=True, exist_ok=True)
    layout = {"tiled": True, "compress": "deflate", "blockxsize": 64, "blockysize": 64} | layout
    with rasterio.open(path, "w", count=1, dtype=pixels.dtype, nodata=nodata, **profile, **layout) as file:
        file.write(pixels, 1)


class Archive:
    """Items are dictionaries that a test may edit. ``catalog`` writes them as a static catalog."""

    def __init__(self, folder, shared):
        self.folder, self.items = Path(folder), []
        self._samples = shared / "stac" / "samples"

    @property
    def catalog(self):
        for number, item in enumerate(self.items):
            (self.folder / f"{number}.json").write_text(json.dumps(item))
        links = [{"rel": "item", "href": f"./{number}.json"} for number in range(len(self.items))]
        (self.folder / "catalog.json").write_text(json.dumps({"type": "Catalog", "id": "test", "links": links}))
        return self.folder / "catalog.json"

    def recorded(self, pattern):
        """The one recording whose path matches."""
        (path,) = self._samples.glob(pattern)
        return json.loads(path.read_bytes())

    def file(self, item, key):
        return self.folder / item["assets"][key]["href"]

    def add(self, recording, item_id, grid, layers, **properties):
        """A recorded item on ``grid``. ``layers`` maps asset keys to pixels, or to pixels and the TIFF's nodata."""
        item = self.recorded(recording)
        footprint = grid.extent.to_crs(4326)
        item |= {"id": item_id, "bbox": list(footprint.boundingbox), "geometry": footprint.json, "links": []}
        item["properties"] |= properties
        projection = {"proj:epsg": grid.crs.epsg, "proj:shape": grid.shape.yx, "proj:transform": grid.transform[:6]}
        for fields in (item["properties"], *item["assets"].values()):
            fields |= {name: value for name, value in projection.items() if name in fields}
        for key, asset in item["assets"].items():
            self._relocate(asset, f"{len(self.items)}/{item_id}_{key}.tif")
        for key, layer in layers.items():
            if key != "qa_aerosol" or key in item["assets"]:
                write_tiff(self.file(item, key), grid, *(layer if isinstance(layer, tuple) else [layer]))
        self.items.append(item)
        return item

    def _relocate(self, asset, name):
        asset["href"] = name
        asset.pop("alternate", None)

    def landsat(self, day="2021-06-01", grid=None, red=RED, nir=NIR, qa=CLEAR, radsat=0, row=28, satellite=8, **more):
        recording = more.pop("recording", "planetary-computer/landsat-c2-l2/LC08*")
        name = more.pop("id", f"LC0{satellite}_L2SP_190{row:03}_{day.replace('-', '')}_02_T1")
        layers = {"red": (np.uint16(red), 0), "nir08": (np.uint16(nir), 0), "qa_pixel": (np.uint16(qa), 1)}
        layers |= {"qa_radsat": np.uint16(radsat), "qa_aerosol": (np.uint8(more.pop("aerosol", 96)), 1)}
        properties = {"datetime": f"{day}T09:45:00.123456Z", "platform": f"landsat-{satellite}"} | more
        return self.add(recording, name, grid or utm_grid(), layers, **properties)

    def modis(self, product, start, layers, grid=None, stamp="2022001000000", days=16):
        """``product`` is NASA's name, such as MOD13Q1. As recorded, ``platform`` is empty and nodata unstated."""
        grid, first = grid or modis_grid(), date.fromisoformat(start)
        x, y = grid.extent.centroid.coords[0]
        across, down = math.floor(x / MODIS_TILE) + 18, math.floor(9 - y / MODIS_TILE)
        properties = {
            "start_datetime": f"{first}T00:00:00Z",
            "end_datetime": f"{first + timedelta(days - 1)}T23:59:59Z",
        }
        properties |= {"modis:horizontal-tile": across, "modis:vertical-tile": down}
        name = f"{product}.A{first:%Y%j}.h{across:02}v{down:02}.061.{stamp}"
        recording = f"planetary-computer/modis-{product[3:]}-061/M{'O' if product[3:] == '13Q1' else '[YC]'}D*"
        return self.add(recording, name, grid, layers, **properties)

    def mod13q1(self, start="2021-05-25", ndvi=5000, reliability=0, day=None, flags=2112, product="MOD13Q1", **more):
        day = date.fromisoformat(start).timetuple().tm_yday if day is None else day
        layers = {"NDVI": ndvi, "red_reflectance": 500, "NIR_reflectance": 4000, "composite_day_of_the_year": day}
        layers = {name: np.int16(pixels) for name, pixels in layers.items()}
        layers |= {"pixel_reliability": np.int8(reliability), "VI_Quality": np.uint16(flags)}
        return self.modis(product, start, {f"250m_16_days_{name}": one for name, one in layers.items()}, **more)

    def sentinel2(self, day="2021-06-03", red=1500, nir=5000, scl=4, baseline="04.00", grid=None, **more):
        """Red and NIR at 10 m, and the scene classes at 20 m."""
        grid = grid or utm_grid(size=96, resolution=10, edge=0)
        red_key, nir_key, scl_key = more.pop("keys", ("B04", "B08", "SCL"))
        recording = more.pop("recording", "planetary-computer/sentinel-2-l2a/*20220612*")
        name = more.pop("id", f"S2B_MSIL2A_{day.replace('-', '')}T100000_R022_T33TWL_20220101T000000")
        layers = {red_key: (np.uint16(red), 0), nir_key: (np.uint16(nir), 0)}
        properties = {"datetime": f"{day}T10:00:00Z", "s2:processing_baseline": baseline} | more
        item = self.add(recording, name, grid, layers, **properties)
        write_tiff(self.file(item, scl_key), grid.zoom_out(2), np.uint8(scl), 0)
        return item

    def hls(self, sensor, day="2021-06-05", fmask=64, red=500):
        """``sensor`` is L30 or S30. The band that would be the wrong one holds another value."""
        nir = {"B05": 4000, "B8A": 1} if sensor == "L30" else {"B05": 1200, "B8A": 4000}
        layers = {key: np.int16(pixels) for key, pixels in {"B04": red, **nir}.items()} | {"Fmask": np.uint8(fmask)}
        times = dict.fromkeys(("datetime", "start_datetime", "end_datetime"), f"{day}T10:00:00.990+00:00")
        name = f"HLS.{sensor}.T33TWL.{date.fromisoformat(day):%Y%j}T100000.v2.0"
        item = self.add("nasa-lpdaac-sidecar/*/*", name, utm_grid(edge=0), layers, **times)
        item["collection"] = f"hls2-{sensor.lower()}"
        return item
