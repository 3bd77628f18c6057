"""Write a simulation as a static STAC catalog of COGs, in the formats that Planetary Computer serves."""

import hashlib
import json
import math
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import rasterio
from odc.geo.geobox import GeoBox
from rasterio.crs import CRS
from rasterio.session import DummySession

from catalogs.errors import CatalogError
from catalogs.simulation import landsat, modis
from catalogs.simulation import radar as sentinel1
from catalogs.simulation.events import Events
from catalogs.simulation.items import Asset, Grid, item_path, link, write_json
from catalogs.simulation.simulation import Simulation

_LANDSAT, _MODIS, _MODIS_BANDS = "landsat-c2-l2", "modis-13Q1-061", "modis-09A1-061"
_RADAR = "sentinel-1-rtc"
_TITLES = {
    _LANDSAT: "Simulated Landsat Collection 2 Level-2",
    _MODIS: "Simulated MODIS 16-day vegetation indices",
    _MODIS_BANDS: "Simulated MODIS 8-day surface reflectance",
    _RADAR: "Simulated Sentinel-1 radiometrically terrain corrected backscatter",
}
# In the order of the simulated bands.
_LANDSAT_KEYS, _MODIS_NUMBERS = ("red", "nir08", "blue", "green", "swir16", "swir22"), (1, 2, 3, 4, 6, 7)
# MOD09A1's state by reliability, with fill last: clear land, a little cirrus, snow, cloud.
_STATES = np.array([0x0048, 0x0148, 0x1048, 0x0449, 0xFFFF], np.uint16)
_REFLECTANCE_FILL, _RADAR_FILL = -28672, -32768
_DESCRIPTION = "Simulated images of an imaginary farm landscape. Nothing here was observed."
_WRS_PATH, _WRS_ROW = "186", "028"
_FINGERPRINT = "stacfuse:simulation"


def write_catalog(
    simulation: Simulation,
    folder: str | Path,
    *,
    until: date | None = None,
    all_bands: bool = True,
    radar: bool = False,
) -> Path:
    """Write the scenes and composites complete by ``until`` (default: all), and return the path of catalog.json.

    Items already in ``folder`` are left untouched, so a later ``until``, or a longer simulation, extends the archive.
    Without ``all_bands`` there are only red and near infrared, and no MOD09A1. That takes a third of the time.
    With ``radar`` there is Sentinel-1 too, at 10 m. It may be added to a catalog that was written without it.
    """
    folder = Path(folder)
    until = until or date.max
    try:
        sensors = {_MODIS: simulation.modis}
        if all_bands:
            sensors[_MODIS_BANDS] = modis.Modis(simulation.growth, simulation.geobox, eight_days=True)
        grids = {_LANDSAT: simulation.geobox} | {name: one.geobox for name, one in sensors.items()}
        if radar:
            grids[_RADAR] = simulation.geobox.zoom_to(resolution=simulation.geobox.affine.a / sentinel1.SUBPIXELS)
        _claim(folder, _fingerprint(simulation), list(grids))
        with rasterio.Env(DummySession(), GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR"):
            _write_landsat(simulation, folder / _LANDSAT, until, all_bands)
            for name, sensor in sensors.items():
                _write_modis(simulation, sensor, folder / name, until, all_bands)
            if radar:
                _write_radar(simulation, grids[_RADAR], folder / _RADAR, until)
        for name, geobox in grids.items():
            _write_collection(folder / name, geobox, until)
    except OSError as error:
        raise CatalogError(f"Could not write the simulated catalog in {folder}: {error}") from error
    return folder / "catalog.json"


def _fingerprint(simulation: Simulation) -> str:
    growth = simulation.growth
    recipe = (*simulation.geobox.shape, growth.seed, float(simulation.missed_cloud), growth.felling.tolist())
    # Leaving out absent events lets a catalog from an earlier release be extended.
    events = () if growth.events == Events() else (growth.events,)
    rice = ("rice",) if growth.rice else ()
    return hashlib.sha256(repr((recipe, growth.drought, *events, *rice)).encode()).hexdigest()[:16]


def _claim(folder: Path, fingerprint: str, collections: list[str]) -> None:
    """Write the root, unless it belongs to something else: its images would be mixed with ours."""
    path = folder / "catalog.json"
    if path.exists() and fingerprint.encode() not in path.read_bytes():
        raise CatalogError(f"{folder} already holds a different catalog. Choose another folder, or delete this one.")
    links = [link("root", "./catalog.json"), *(link("child", f"./{name}/collection.json") for name in collections)]
    root = {"type": "Catalog", "id": "simulation", "description": _DESCRIPTION, _FINGERPRINT: fingerprint}
    write_json(path, root | {"links": links})


def _write_landsat(simulation: Simulation, collection: Path, until: date, all_bands: bool) -> None:
    grid = Grid(
        simulation.geobox, {"proj:epsg": CRS.from_user_input(str(simulation.geobox.crs)).to_epsg()}, resolution=30
    )
    for day in simulation.scene_days(until):
        number = landsat.satellite(day)
        mission = "LE" if number == 7 else "LC"
        path = item_path(collection, f"{mission}0{number}_L2SP_{_WRS_PATH}{_WRS_ROW}_{day:%Y%m%d}_02_T1")
        if path.exists():
            continue
        scene = landsat.acquire(simulation.growth, day, simulation.missed_cloud, all_bands=all_bands)
        scaling = {"scale": landsat.SCALE, "offset": landsat.OFFSET, "nodata": 0}
        assets = {
            **{key: Asset(band, 0, scaling) for key, band in zip(_LANDSAT_KEYS, scene.bands, strict=False)},
            "qa_pixel": Asset(scene.qa_pixel, 1, {"unit": "bit index", "nodata": 1}),
            "qa_radsat": Asset(np.zeros_like(scene.qa_pixel), None, {"unit": "bit index"}),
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


def _write_modis(simulation: Simulation, sensor: modis.Modis, collection: Path, until: date, all_bands: bool) -> None:
    geobox, code = sensor.geobox, collection.name.split("-")[1]
    resolution, assets_of = (250, _index_assets) if collection.name == _MODIS else (500, _reflectance_assets)
    grid = Grid(geobox, {"proj:epsg": None, "proj:wkt2": modis.SINUSOIDAL}, resolution)
    across = math.floor(geobox.affine.c / modis.TILE_METRES) + 18
    down = math.floor(9 - geobox.affine.f / modis.TILE_METRES)
    for start in modis.period_starts(simulation.start, simulation.end, sensor.period_days):
        end = modis.period_end(start, sensor.period_days)
        made = end + timedelta(1)
        path = item_path(collection, f"MOD{code}.A{start:%Y%j}.h{across:02}v{down:02}.061.{made:%Y%j}060000")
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
        assets = assets_of(sensor.composite(start, all_bands=all_bands), start)
        grid.write_item(path, properties, assets, ("projection", "raster"))


def _write_radar(simulation: Simulation, geobox: GeoBox, collection: Path, until: date) -> None:
    grid = Grid(geobox, {"proj:epsg": CRS.from_user_input(str(geobox.crs)).to_epsg()}, resolution=10)
    for day, track in sentinel1.passes(simulation.start, min(simulation.end, until)):
        moment = f"{day:%Y%m%d}T{track.time_of_day.replace(':', '')}"
        path = item_path(collection, f"S1A_IW_GRDH_1SDV_{moment}_{moment}_{day:%y%j}0_0{day:%y%j}_rtc")
        if path.exists():
            continue
        images = zip(sentinel1.CHANNELS, sentinel1.acquire(simulation.growth, day, track), strict=True)
        assets = {key: Asset(image, _RADAR_FILL, {"nodata": _RADAR_FILL}) for key, image in images}
        properties = {
            "datetime": f"{day}T{track.time_of_day}.500000Z",
            # The real items have a space in place of the T here.
            "start_datetime": f"{day} {track.time_of_day}.000001+00:00",
            "end_datetime": f"{day} {track.time_of_day}.999999+00:00",
            "platform": "SENTINEL-1A",
            "constellation": "Sentinel-1",
            "sar:instrument_mode": "IW",
            "sar:frequency_band": "C",
            "sar:product_type": "GRD",
            "sar:polarizations": [key.upper() for key in sentinel1.CHANNELS],
            "sat:relative_orbit": track.relative_orbit,
            "sat:orbit_state": track.state,
        }
        grid.write_item(path, properties, assets, ("projection", "raster"))


def _reflectance_assets(composite: modis.Composite, start: date) -> dict[str, Asset]:
    bands = np.where(composite.reliability == modis.FILL, _REFLECTANCE_FILL, composite.bands)
    return {
        **{
            f"sur_refl_b0{n}": Asset(band, _REFLECTANCE_FILL, {"scale": modis.SCALE})
            for n, band in zip(_MODIS_NUMBERS, bands, strict=True)
        },
        "sur_refl_state_500m": Asset(_STATES[composite.reliability], 65535),
        "sur_refl_day_of_year": Asset(composite.day_of_year(start).astype(np.uint16), 65535, {"unit": "Julian Day"}),
    }


def _index_assets(composite: modis.Composite, start: date) -> dict[str, Asset]:
    bands = zip(("red", "NIR", "blue", None, None, "MIR"), composite.bands, strict=False)
    layers = {
        "NDVI": Asset(composite.ndvi, modis.NDVI_FILL, {"unit": "NDVI", "scale": modis.SCALE}),
        **{
            f"{name}_reflectance": Asset(band, modis.REFLECTANCE_FILL, {"scale": modis.SCALE})
            for name, band in bands
            if name
        },
        "pixel_reliability": Asset(composite.reliability, modis.FILL, {"unit": "Rank"}),
        "VI_Quality": Asset(composite.vi_quality, 65535),
        "composite_day_of_the_year": Asset(composite.day_of_year(start), modis.FILL, {"unit": "Julian Day"}),
    }
    return {f"250m_16_days_{name}": asset for name, asset in layers.items()}


def _write_collection(folder: Path, geobox: GeoBox, until: date) -> None:
    items = sorted(item for item in _items_in(folder) if item[0] <= until)
    extent = {
        "spatial": {"bbox": [list(geobox.extent.to_crs("EPSG:4326").boundingbox)]},
        "temporal": {
            "interval": [[f"{items[0][0] - timedelta(modis.PERIOD_DAYS)}T00:00:00Z" if items else None, None]]
        },
    }
    links = [link("root", "../catalog.json"), link("parent", "../catalog.json")]
    links += [link("item", f"./{name}/{name}.json") for _, name in items]
    about = {"id": folder.name, "title": _TITLES[folder.name], "description": _DESCRIPTION, "license": "CC0-1.0"}
    write_json(folder / "collection.json", {"type": "Collection", **about, "extent": extent, "links": links})


def _items_in(collection: Path) -> Iterator[tuple[date, str]]:
    """The last day and the id of each item on disk."""
    for path in collection.glob("*/*.json"):
        properties = json.loads(path.read_bytes())["properties"]
        yield date.fromisoformat((properties["datetime"] or properties["end_datetime"])[:10]), path.stem
