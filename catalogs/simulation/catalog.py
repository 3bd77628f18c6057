"""Write a simulation as a static STAC catalog of COGs, in the formats that Planetary Computer serves."""

import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from odc.geo.geobox import GeoBox
from rasterio.crs import CRS
from rasterio.session import DummySession

from catalogs.errors import CatalogError
from catalogs.simulation import landsat, modis
from catalogs.simulation.events import Events
from catalogs.simulation.simulation import Simulation

Json = dict[str, Any]

_LANDSAT, _MODIS = "landsat-c2-l2", "modis-13Q1-061"
_TITLES = {_LANDSAT: "Simulated Landsat Collection 2 Level-2", _MODIS: "Simulated MODIS 16-day vegetation indices"}
_DESCRIPTION = "Simulated images of an imaginary farm landscape. Nothing here was observed."
_WRS_PATH, _WRS_ROW = "186", "028"
_FINGERPRINT = "stacfuse:simulation"
_COG = "image/tiff; application=geotiff; profile=cloud-optimized"
_ENCODING = {"compress": "deflate", "predictor": 2}
_LARGE_COG = {"driver": "COG", "blocksize": 256, "level": 1, "resampling": "nearest"}
# A small image needs no overviews, and then a tiled GeoTIFF is a valid COG that takes half the time to write.
_SMALL_COG = {"driver": "GTiff", "tiled": True, "zlevel": 1}
_LARGEST_WITHOUT_OVERVIEWS = 512


@dataclass(frozen=True, eq=False)
class _Asset:
    """``nodata`` goes in the TIFF. ``band`` is what STAC says, which for MODIS leaves nodata out."""

    pixels: np.ndarray
    nodata: int | None
    band: Json = field(default_factory=dict)


def write_catalog(simulation: Simulation, folder: str | Path, *, until: date | None = None) -> Path:
    """Write the scenes and composites complete by ``until`` (default: all), and return the path of catalog.json.

    Items already in ``folder`` are left untouched, so a later ``until``, or a longer simulation, extends the archive.
    """
    folder = Path(folder)
    until = until or date.max
    try:
        _claim(folder, _fingerprint(simulation))
        with rasterio.Env(DummySession(), GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            _write_landsat(simulation, folder / _LANDSAT, until)
            _write_modis(simulation, folder / _MODIS, until)
        _write_collection(folder / _LANDSAT, simulation.geobox, until)
        _write_collection(folder / _MODIS, simulation.modis.geobox, until)
    except OSError as error:
        raise CatalogError(f"Could not write the simulated catalog in {folder}: {error}") from error
    return folder / "catalog.json"


def _fingerprint(simulation: Simulation) -> str:
    growth = simulation.growth
    recipe = (*simulation.geobox.shape, growth.seed, float(simulation.missed_cloud), growth.felling.tolist())
    # Leaving out absent events lets a catalog from an earlier release be extended.
    events = () if growth.events == Events() else (growth.events,)
    return hashlib.sha256(repr((recipe, growth.drought, *events)).encode()).hexdigest()[:16]


def _claim(folder: Path, fingerprint: str) -> None:
    """Write the root, unless it belongs to something else: its images would be mixed with ours."""
    path = folder / "catalog.json"
    if path.exists() and fingerprint.encode() not in path.read_bytes():
        raise CatalogError(f"{folder} already holds a different catalog. Choose another folder, or delete this one.")
    links = [_link("root", "./catalog.json"), *(_link("child", f"./{name}/collection.json") for name in _TITLES)]
    root = {"type": "Catalog", "id": "simulation", "description": _DESCRIPTION, _FINGERPRINT: fingerprint}
    _write_json(path, root | {"links": links})


def _write_landsat(simulation: Simulation, collection: Path, until: date) -> None:
    grid = _Grid(
        simulation.geobox, {"proj:epsg": CRS.from_user_input(str(simulation.geobox.crs)).to_epsg()}, resolution=30
    )
    for day in simulation.scene_days(until):
        number = landsat.satellite(day)
        mission = "LE" if number == 7 else "LC"
        path = _item_path(collection, f"{mission}0{number}_L2SP_{_WRS_PATH}{_WRS_ROW}_{day:%Y%m%d}_02_T1")
        if path.exists():
            continue
        scene = landsat.acquire(simulation.growth, day, simulation.missed_cloud)
        scaling = {"scale": landsat.SCALE, "offset": landsat.OFFSET, "nodata": 0}
        assets = {
            "red": _Asset(scene.bands[0], 0, scaling),
            "nir08": _Asset(scene.bands[1], 0, scaling),
            "qa_pixel": _Asset(scene.qa_pixel, 1, {"unit": "bit index", "nodata": 1}),
            "qa_radsat": _Asset(np.zeros_like(scene.qa_pixel), None, {"unit": "bit index"}),
        }
        properties = {
            "datetime": f"{day}T09:27:41.500000Z",
            "created": f"{day + timedelta(1)}T06:00:00Z",
            "platform": f"landsat-{number}",
            "instruments": ["etm+"] if number == 7 else ["oli", "tirs"],
            "gsd": 30,
            "eo:cloud_cover": scene.cloud_cover(),
            "landsat:cloud_cover_land": scene.cloud_cover(),
            "landsat:scene_id": f"{mission}{number}{_WRS_PATH}{_WRS_ROW}{day:%Y%j}LGN00",
            "landsat:wrs_type": "2",
            "landsat:wrs_path": _WRS_PATH,
            "landsat:wrs_row": _WRS_ROW,
            "landsat:correction": "L2SP",
            "landsat:collection_number": "02",
            "landsat:collection_category": "T1",
        }
        grid.write_item(path, properties, assets, ("eo", "projection", "raster"))


def _write_modis(simulation: Simulation, collection: Path, until: date) -> None:
    geobox = simulation.modis.geobox
    grid = _Grid(geobox, {"proj:epsg": None, "proj:wkt2": modis.SINUSOIDAL}, resolution=250)
    across = math.floor(geobox.affine.c / modis.TILE_METRES) + 18
    down = math.floor(9 - geobox.affine.f / modis.TILE_METRES)
    for start in modis.period_starts(simulation.start, simulation.end):
        end = modis.period_end(start)
        made = end + timedelta(1)
        path = _item_path(collection, f"MOD13Q1.A{start:%Y%j}.h{across:02}v{down:02}.061.{made:%Y%j}060000")
        if end > until or path.exists():
            continue
        properties = {
            "datetime": None,
            "start_datetime": f"{start}T00:00:00Z",
            "end_datetime": f"{end}T23:59:59Z",
            "created": f"{made}T06:00:00Z",
            "platform": "terra",
            "instruments": ["modis"],
            "modis:tile-id": f"51{across:03}{down:03}",
            "modis:horizontal-tile": across,
            "modis:vertical-tile": down,
        }
        grid.write_item(
            path, properties, _modis_assets(simulation.modis.composite(start), start), ("projection", "raster")
        )


def _modis_assets(composite: modis.Composite, start: date) -> dict[str, _Asset]:
    layers = {
        "NDVI": _Asset(composite.ndvi, modis.NDVI_FILL, {"unit": "NDVI", "scale": modis.SCALE}),
        "red_reflectance": _Asset(composite.bands[0], modis.REFLECTANCE_FILL, {"scale": modis.SCALE}),
        "NIR_reflectance": _Asset(composite.bands[1], modis.REFLECTANCE_FILL, {"scale": modis.SCALE}),
        "pixel_reliability": _Asset(composite.reliability, modis.FILL, {"unit": "Rank"}),
        "VI_Quality": _Asset(composite.vi_quality, 65535),
        "composite_day_of_the_year": _Asset(composite.day_of_year(start), modis.FILL, {"unit": "Julian Day"}),
    }
    return {f"250m_16_days_{name}": asset for name, asset in layers.items()}


class _Grid:
    """Writes the items of one product, which share a grid and a footprint."""

    def __init__(self, geobox: GeoBox, crs_fields: Json, resolution: int) -> None:
        self._footprint = geobox.extent.to_crs("EPSG:4326")
        self._resolution = resolution
        self._projection = crs_fields | {"proj:shape": list(geobox.shape), "proj:transform": list(geobox.affine)[:6]}
        crs = CRS.from_user_input(str(geobox.crs))
        self._profile = {"width": geobox.width, "height": geobox.height, "crs": crs, "transform": geobox.affine}
        self._profile |= _ENCODING | (_LARGE_COG if max(geobox.shape) > _LARGEST_WITHOUT_OVERVIEWS else _SMALL_COG)

    def write_item(self, path: Path, properties: Json, assets: dict[str, _Asset], extensions: tuple[str, ...]) -> None:
        """The JSON comes last, so an item that exists is whole."""
        path.parent.mkdir(parents=True, exist_ok=True)
        item = {
            "type": "Feature",
            "id": path.stem,
            "collection": path.parents[1].name,
            "stac_extensions": [f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json" for name in extensions],
            "bbox": list(self._footprint.boundingbox),
            "geometry": self._footprint.geom.normalize().reverse().__geo_interface__,
            "properties": properties | self._projection,
            "assets": {key: self._write_asset(path.with_name(f"{key}.tif"), asset) for key, asset in assets.items()},
            "links": [
                _link("root", "../../catalog.json"),
                _link("parent", "../collection.json"),
                _link("collection", "../collection.json"),
            ],
        }
        _write_json(path, item)

    def _write_asset(self, path: Path, asset: _Asset) -> Json:
        dtype = asset.pixels.dtype.name
        with rasterio.open(path, "w", count=1, dtype=dtype, nodata=asset.nodata, **self._profile) as raster:
            raster.write(asset.pixels, 1)
        band = asset.band | {"data_type": dtype, "spatial_resolution": self._resolution}
        return {"href": f"./{path.name}", "type": _COG, "roles": ["data"], "raster:bands": [band]}


def _write_collection(folder: Path, geobox: GeoBox, until: date) -> None:
    items = sorted(item for item in _items_in(folder) if item[0] <= until)
    extent = {
        "spatial": {"bbox": [list(geobox.extent.to_crs("EPSG:4326").boundingbox)]},
        "temporal": {
            "interval": [[f"{items[0][0] - timedelta(modis.PERIOD_DAYS)}T00:00:00Z" if items else None, None]]
        },
    }
    links = [_link("root", "../catalog.json"), _link("parent", "../catalog.json")]
    links += [_link("item", f"./{name}/{name}.json") for _, name in items]
    about = {"id": folder.name, "title": _TITLES[folder.name], "description": _DESCRIPTION, "license": "CC0-1.0"}
    _write_json(folder / "collection.json", {"type": "Collection", **about, "extent": extent, "links": links})


def _items_in(collection: Path) -> Iterator[tuple[date, str]]:
    """The last day and the id of each item on disk."""
    for path in collection.glob("*/*.json"):
        properties = json.loads(path.read_bytes())["properties"]
        yield date.fromisoformat((properties["datetime"] or properties["end_datetime"])[:10]), path.stem


def _item_path(collection: Path, item_id: str) -> Path:
    return collection / item_id / f"{item_id}.json"


def _link(relation: str, href: str) -> Json:
    return {"rel": relation, "href": href, "type": "application/json"}


def _write_json(path: Path, document: Json) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    partial.write_text(json.dumps({"stac_version": "1.0.0"} | document), encoding="utf-8")
    partial.replace(path)
