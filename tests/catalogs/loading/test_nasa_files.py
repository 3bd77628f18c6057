"""MODIS and VIIRS granules as NASA hands them out: five real ones, and made-up ones of the other products."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import h5py
import numpy as np
import pytest
import shapely
from pyhdf.SD import SD
from pyproj import Transformer

from catalogs.errors import CatalogError, UnreadableInputs
from catalogs.loading import load_coarse
from catalogs.products import Product
from catalogs.search import Omissions
from tests.support.archive import MODIS_TILE, NDVI, SINUSOIDAL, find, read_options, utm_grid
from tests.support.downloads import write_granule

GRID = utm_grid(size=8)


@pytest.fixture
def files(shared):
    return shared / "data" / "product-files"


def around(folder, product, corner, cells_per_tile, row, column, index="ndvi", custom=None):
    """The cube of 9 × 9 cells around a cell of the file whose upper left is at ``corner``."""
    cell = MODIS_TILE / cells_per_tile
    x, y = corner[0] + (column + 0.5) * cell, corner[1] - (row + 0.5) * cell
    site = Transformer.from_crs(SINUSOIDAL, 4326, always_xy=True).transform(x, y)
    found = find(folder, product, shapely.Point(site).buffer(0.001), "2000-01-01", "2026-01-01", custom)
    grid = utm_grid(site, 32601 + int((site[0] + 180) // 6), size=1)
    return load_coarse(found, grid, 4, read_options(index))


def window(row, column):
    return np.s_[row - 4 : row + 5, column - 4 : column + 5]


def hdf4(path, *names):
    file = SD(str(path))
    return [file.select(name)[:].astype(np.int64) for name in names]


@pytest.mark.parametrize(("row", "column"), [(227, 1127), (103, 1050)])
def test_real_viirs_composites(files, row, column):
    cube = around(files, "VNP13A2", (0, 0), 1200, row, column)
    with h5py.File(next(files.glob("VNP13A2.A2025009*"))) as file:
        layers = file["HDFEOS/GRIDS/VIIRS_Grid_16Day_VI_1km/Data Fields"]
        names = ("NDVI", "pixel reliability", "composite day of the year")
        ndvi, rank, day = (layers[f"1 km 16 days {name}"][window(row, column)] for name in names)
    good = (rank >= 0) & (rank <= 3) & (ndvi > -10001)
    assert 0 < good.sum() < 81
    repeated = cube.observed[0] == np.datetime64("2024-12-31") + day
    np.testing.assert_allclose(cube.values[1][~repeated], np.where(good, ndvi * 1e-4, np.nan)[~repeated], rtol=1e-6)
    kept = np.isfinite(cube.values[1])
    assert (cube.observed[1][kept] == np.datetime64("2024-12-31") + day[kept]).all()
    assert cube.cell_size == pytest.approx(926.625, abs=1e-3)


def test_a_real_modis_composite_whose_scale_is_a_divisor(files):
    cube = around(files, "MOD13A2", (0, 0), 1200, 103, 1176)
    layers = hdf4(
        next(files.glob("MOD13A2*")), *(f"1 km 16 days {n}" for n in ("NDVI", "pixel reliability", "VI Quality"))
    )
    ndvi, rank, flags = (layer[window(103, 1176)] for layer in layers)
    good = np.isin(rank, [0, 1]) & (flags & 0b1100010000000010 == 0)
    assert good.sum() > 20
    np.testing.assert_allclose(cube.values[0], np.where(good, ndvi * 1e-4, np.nan), rtol=1e-6)


def test_a_real_subset_with_a_renamed_grid_in_a_folder_with_an_odd_name(files, tmp_path):
    folder = tmp_path / "données [2017]"
    folder.mkdir()
    shutil.copy(path := next(files.glob("MOD09A1*")), folder)
    cube = around(folder, "MOD09A1", (753346.477074, 5132114.960978), 2400, 30, 30)
    red, nir = (layer[window(30, 30)] for layer in hdf4(path, "sur_refl_b01", "sur_refl_b02"))
    kept = cube.weight[0] > 0
    assert kept.sum() > 20
    np.testing.assert_allclose(cube.values[0][kept], ((nir - red) / (nir + red))[kept], atol=1e-6)


def test_a_real_daily_granule_with_its_state_at_half_the_resolution(files):
    red, state = hdf4(next(files.glob("MOD09GA*")), "sur_refl_b01_1", "state_1km_1")
    clear = (state & 3 == 0).repeat(2, 0).repeat(2, 1) & (red > 0) & (red <= 10000)
    row, column = np.argwhere(clear[8:-8, 8:-8])[0] + 8
    corner = (-4 * MODIS_TILE, -8 * MODIS_TILE)
    # It is all ice, so the built-in rule for snow would leave nothing to compare.
    rules = [{"asset": "state_1km_1", "bits": [0, 1], "keep": 0}]
    custom = {"MOD09GA": Product.model_validate({"like": "MOD09GA", "quality": rules})}
    cube = around(files, "MOD09GA", corner, 2400, row, column, "red", custom)
    assert 0 < clear[window(row, column)].sum() < 81
    np.testing.assert_allclose(cube.values[0], np.where(clear, red * 1e-4, np.nan)[window(row, column)], rtol=1e-6)


def modis_vi(size, cells):
    layers = {"NDVI": np.int16(7778), "pixel reliability": np.int8(0), "composite day of the year": np.int16(150)}
    return {f"{size} 16 days {name}": (cells, value) for name, value in layers.items()}


def reflectance(red, nir, cells, **flags):
    return {red: (cells, np.int16(500)), nir: (cells, np.int16(4000))} | flags


def nadir(*bands):
    flags = {f"BRDF_Albedo_Band_Mandatory_Quality_{band}": (2400, np.uint8(0)) for band in bands}
    return reflectance(*(f"Nadir_Reflectance_{band}" for band in bands), 2400, **flags)


CLEAR_STATE = (1200, np.uint16(8))
MOD09GA = reflectance(
    "sur_refl_b01_1", "sur_refl_b02_1", 2400, state_1km_1=CLEAR_STATE, QC_500m_1=(2400, np.uint32(2**30))
)
MOD09GQ = reflectance("sur_refl_b01_1", "sur_refl_b02_1", 4800, QC_250m_1=(4800, np.uint16(4096)))
VIIRS_FLAGS = {f"SurfReflect_QF{number}_1": (1200, np.uint8(3 * (number < 3))) for number in (1, 2, 4, 7)}
VIIRS_09GA = reflectance("SurfReflect_I1_1", "SurfReflect_I2_1", 2400, **VIIRS_FLAGS)
MOD09Q1_FLAGS = dict.fromkeys(("sur_refl_state_250m", "sur_refl_qc_250m"), (4800, np.uint16(8)))
PRODUCTS = {
    "MYD13Q1": modis_vi("250m", 4800),
    "MOD13A1": modis_vi("500m", 2400),
    "VJ213A1": modis_vi("500 m", 2400),
    "MOD09Q1": reflectance("sur_refl_b01", "sur_refl_b02", 4800, **MOD09Q1_FLAGS),
    "MYD09GA": MOD09GA,
    "VJ109GA": VIIRS_09GA,
    "MCD43A4": nadir("Band1", "Band2"),
    "VNP43IA4": nadir("I1", "I2"),
}


def values(folder, product, **options):
    return load_coarse(find(folder, product, **options), GRID, 0, read_options()).values


@pytest.mark.parametrize("product", PRODUCTS)
def test_each_product_under_nasas_name(tmp_path, product):
    write_granule(tmp_path, product, PRODUCTS[product])
    np.testing.assert_allclose(values(tmp_path, product), NDVI, atol=5e-4)


@pytest.mark.parametrize(("layer", "flag"), [(1, 8), (1, 16), (2, 8), (2, 16), (2, 32), (4, 2), (7, 12), (7, 2)])
def test_viirs_daily_flags(tmp_path, layer, flag):
    write_granule(tmp_path, "VJ109GA", VIIRS_09GA | {f"SurfReflect_QF{layer}_1": (1200, np.uint8(flag))})
    assert np.isnan(values(tmp_path, "VJ109GA")).all()


def test_09gq_is_masked_by_09ga_of_its_day(tmp_path):
    for day in (2021145, 2021146, 2021147):
        write_granule(tmp_path, "MOD09GQ", MOD09GQ, day)
    with pytest.raises(CatalogError, match="cloud flags of 'MOD09GQ' are in MOD09GA"):
        find(tmp_path, "MOD09GQ")
    write_granule(tmp_path, "MOD09GA", MOD09GA, 2021145)
    write_granule(tmp_path, "MOD09GA", MOD09GA | {"state_1km_1": (1200, np.uint16(9))}, 2021146)
    found = values(tmp_path, "MOD09GQ", omissions=(omissions := Omissions()))
    np.testing.assert_allclose(found[:, 0, 0], [NDVI, np.nan], atol=5e-4)
    (record,) = omissions.records()
    assert record["ids"][0].startswith("MOD09GQ.A2021147")


def test_many_threads_read_many_hdf4_files(tmp_path):
    for day in range(2021100, 2021124):
        write_granule(tmp_path, "MOD09GA", MOD09GA | {"sur_refl_b01_1": (2400, np.int16(day % 1000))}, day)
    found = find(tmp_path, "MOD09GA")
    with ThreadPoolExecutor(8) as pool:
        cubes = pool.map(lambda granule: load_coarse([granule], GRID, 0, read_options("red")), found)
    np.testing.assert_allclose([cube.values.mean() for cube in cubes], np.arange(100, 124) * 1e-4, rtol=1e-5)


@pytest.mark.parametrize("product", ["MOD13A2", "VNP13A2"])
@pytest.mark.parametrize(
    ("spoil", "reason"), [(lambda b: b[: len(b) // 2], "cut short"), (lambda b: b"<html>", "not an HDF file")]
)
def test_a_broken_download_is_named(files, tmp_path, product, spoil, reason):
    path = next(files.glob(f"{product}*"))
    (tmp_path / path.name).write_bytes(spoil(path.read_bytes()))
    with pytest.raises(UnreadableInputs, match=f"{path.stem}.*{reason}"):
        around(tmp_path, product, (0, 0), 1200, 103, 1176)


def test_a_file_that_is_replaced_is_read_again(tmp_path):
    for ndvi in (3000, 6000):
        write_granule(tmp_path, "VJ113A1", modis_vi("500 m", 2400) | {"500 m 16 days NDVI": (2400, np.int16(ndvi))})
        np.testing.assert_allclose(values(tmp_path, "VJ113A1"), ndvi * 1e-4, rtol=1e-6)
