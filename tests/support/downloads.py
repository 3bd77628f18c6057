"""Files as NASA, USGS and ESA hand them out."""

import tarfile

import h5py
import numpy as np
import rasterio
from pyhdf.SD import SD, SDC

from catalogs.simulation.successors import grid_structure, write_hdf5
from tests.support.archive import CLEAR, NIR, RED, SITE, modis_grid, utm_grid, write_tiff

SENTINEL_GRID = utm_grid(size=96, resolution=10, edge=0)
_TYPES = {"int8": SDC.INT8, "uint8": SDC.UINT8, "int16": SDC.INT16, "uint16": SDC.UINT16, "uint32": SDC.UINT32}


def write_granule(folder, product, layers, day=2021145, stamp=2022001000000, site=SITE):
    """``layers`` maps each name to its cells per tile and its values. The file covers 24 km around the test site."""
    outer = modis_grid(site, cells_per_tile=1200)
    grids = {name: outer.zoom_to((cells // 50, cells // 50)) for name, (cells, _) in layers.items()}
    layers = {
        name: (grids[name], np.broadcast_to(values, grids[name].shape.yx)) for name, (_, values) in layers.items()
    }
    ending = "061.{}.hdf" if product[0] == "M" else "002.{}.h5"
    path = folder / f"{product}.A{day}.h19v04.{ending.format(stamp)}"
    if path.suffix == ".h5":
        write_hdf5(path, layers)
        with h5py.File(path, "a") as file:
            file.attrs["LocalGranuleID"] = np.bytes_(path.name)
        return path
    file = SD(str(path), SDC.WRITE | SDC.CREATE)
    setattr(file, "StructMetadata.0", grid_structure(layers))
    setattr(file, "CoreMetadata.0", f'OBJECT = LOCALGRANULEID\n NUM_VAL = 1\n VALUE = "{path.name}"')
    for name, (_, values) in layers.items():
        layer = file.create(name, _TYPES[values.dtype.name], values.shape)
        layer[:] = np.ascontiguousarray(values)
        layer.endaccess()
    file.end()
    return path


def write_landsat(folder, day="20210601", satellite="LC08", tier="T1", grid=None, *, as_tar=False, red_value=RED):
    name = f"{satellite}_L2SP_190028_{day}_20220101_02_{tier}"
    red, nir, other = ("B4", "B5", "B3") if satellite == "LC08" else ("B3", "B4", "B5")
    layers = {f"SR_{red}": red_value, f"SR_{nir}": NIR, f"SR_{other}": 30000, "QA_PIXEL": CLEAR, "QA_RADSAT": 0}
    paths = [folder / f"{name}_{band}.TIF" for band in layers]
    for path, value in zip(paths, layers.values(), strict=True):
        write_tiff(path, grid or utm_grid(), np.uint16(value))
    if as_tar:
        with tarfile.open(folder / f"{name}.tar", "w") as bundle:
            for path in paths:
                bundle.add(path, path.name)
                path.unlink()
    return name


def write_hls(folder, sensor="S30", day=2021156):
    nir = {"B05": 4000} if sensor == "L30" else {"B05": 1200, "B8A": 4000}
    for key, value in ({"B04": 500, "Fmask": 64} | nir).items():
        pixels = np.uint8(value) if key == "Fmask" else np.int16(value)
        write_tiff(folder / f"HLS.{sensor}.T33TWL.{day}T100000.v2.0.{key}.tif", utm_grid(edge=0), pixels)


def write_safe(folder, day="20210603", baseline="05.00", red=500, scl=4, grid=SENTINEL_GRID):
    """A Sentinel-2 product in lossless JPEG 2000 with GML. The red band's copy at 20 m holds another value."""
    offset, made = 1000 * (baseline >= "04"), f"202{baseline[1]}0101T000000"
    safe = folder / f"S2B_MSIL2A_{day}T100000_N{baseline.replace('.', '')}_R022_T33TWL_{made}.SAFE"
    layers = {"B04_10m": red + offset, "B08_10m": 4000 + offset, "B04_20m": 3000, "B11_20m": 2000, "SCL_20m": scl}
    for name, value in layers.items():
        path = safe / f"GRANULE/L2A_T33TWL_A022222_{day}T100410/IMG_DATA/R{name[4:]}/T33TWL_{day}T100000_{name}.jp2"
        path.parent.mkdir(parents=True, exist_ok=True)
        cells = grid if name.endswith("10m") else grid.zoom_out(2)
        pixels = np.broadcast_to(value, cells.shape.yx).astype("uint8" if "SCL" in name else "uint16")
        profile = {"height": cells.height, "width": cells.width, "crs": str(cells.crs), "transform": cells.transform}
        layout = {"quality": 100, "reversible": True, "geojp2": False, "blockxsize": 32, "blockysize": 32}
        with rasterio.open(path, "w", "JP2OpenJPEG", count=1, dtype=pixels.dtype, **profile, **layout) as file:
            file.write(pixels, 1)
    offsets = '<BOA_ADD_OFFSET band_id="3">-1000</BOA_ADD_OFFSET>' if offset else ""
    (safe / "MTD_MSIL2A.xml").write_text(f"<Product><PRODUCT_URI>{safe.name}</PRODUCT_URI>{offsets}</Product>")
    return safe
