"""The simulated landscape as VIIRS and Sentinel-2 would see it, in files that are named and laid out like NASA's."""

import math
from datetime import date, timedelta
from pathlib import Path

import h5py
import numpy as np
import rasterio
from odc.geo.geobox import GeoBox
from rasterio.session import DummySession

from catalogs.simulation import landsat, modis
from catalogs.simulation.simulation import Simulation

_RANKS = np.array([0, 3, 8, 9, -1], np.int8)  # VIIRS's reliability, by that of MODIS, with fill last.
_VIIRS_NDVI_FILL = -15000
_FMASK_CLOUD, _FMASK_SNOW = 1 << 1, 1 << 4
_SENTINEL_REVISIT_DAYS = 5


def write_viirs(simulation: Simulation, folder: Path, first: date, last: date) -> None:
    """VJ113A1 granules of the periods that lie from ``first`` to ``last``: 500 m, reading 0.03 above MODIS."""
    sensor = modis.Modis(simulation.growth, simulation.geobox, successor=True)
    west, _, _, north = sensor.geobox.boundingbox
    tile = f"h{math.floor(west / modis.TILE_METRES) + 18:02}v{math.floor(9 - north / modis.TILE_METRES):02}"
    days = (first + timedelta(day) for day in range((last - first).days - modis.PERIOD_DAYS + 2))
    folder.mkdir(parents=True, exist_ok=True)
    for start in (day for day in days if day.timetuple().tm_yday % 8 == 1):
        composite = sensor.composite(start)
        layers = {
            "NDVI": np.where(composite.reliability == modis.FILL, _VIIRS_NDVI_FILL, composite.ndvi),
            "red reflectance": composite.bands[0],
            "NIR reflectance": composite.bands[1],
            "pixel reliability": _RANKS[composite.reliability],
            "composite day of the year": composite.day_of_year(start),
        }
        name = f"VJ113A1.A{start:%Y%j}.{tile}.002.{start + timedelta(modis.PERIOD_DAYS):%Y%j}060000.h5"
        write_hdf5(folder / name, {f"500 m 16 days {key}": (sensor.geobox, layer) for key, layer in layers.items()})


def write_hdf5(path: Path, layers: dict[str, tuple[GeoBox, np.ndarray]]) -> None:
    """An HDF-EOS 5 file of sinusoidal layers, each with its grid."""
    with h5py.File(path, "w") as file:
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(grid_structure(layers))
        for number, (name, (_, values)) in enumerate(layers.items()):
            file[f"HDFEOS/GRIDS/Grid_{number}/Data Fields/{name}"] = values


def grid_structure(layers: dict[str, tuple[GeoBox, np.ndarray]]) -> str:
    """As much of HDF-EOS's description of a file as places its layers."""
    lines = []
    for number, (name, (grid, _)) in enumerate(layers.items()):
        west, south, east, north = grid.boundingbox
        lines += [f'GridName="Grid_{number}"', f"XDim={grid.width}", f"YDim={grid.height}", "Projection=GCTP_SNSOID"]
        lines += [f"UpperLeftPointMtrs=({west:f},{north:f})", f"LowerRightMtrs=({east:f},{south:f})"]
        lines.append(f'DataFieldName="{name}"')
    return "\n".join(lines)


def write_sentinel(simulation: Simulation, folder: Path, first: date, last: date, offset: float) -> None:
    """HLS S30 scenes every five days from ``first`` to ``last``, whose NDVI is ``offset`` above Landsat 8's."""
    grid, folder = simulation.geobox, Path(folder)
    profile = {"width": grid.width, "height": grid.height, "crs": str(grid.crs), "transform": grid.affine}
    profile |= {"count": 1, "tiled": True}
    folder.mkdir(parents=True, exist_ok=True)
    for day in (first + timedelta(day) for day in range(0, (last - first).days + 1, _SENTINEL_REVISIT_DAYS)):
        if simulation.growth.events.is_dark(day):
            continue
        scene = landsat.acquire(simulation.growth, day, simulation.missed_cloud, number=8)
        red, nir = scene.bands * landsat.SCALE + landsat.OFFSET
        moved = (red + nir) * offset / 2
        bands = {"B04": np.maximum(red - moved, 0.001) * 1e4, "B8A": (nir + moved) * 1e4}
        layers = {key: np.rint(band).astype(np.int16) for key, band in bands.items()}
        layers["Fmask"] = np.select([scene.snow(), np.isnan(scene.ndvi())], [_FMASK_SNOW, _FMASK_CLOUD]).astype(
            np.uint8
        )
        for key, layer in layers.items():
            path = folder / f"HLS.S30.T34TDR.{day:%Y%j}T094500.v2.0.{key}.tif"
            with rasterio.Env(DummySession()), rasterio.open(path, "w", dtype=layer.dtype, **profile) as file:
                file.write(layer, 1)
