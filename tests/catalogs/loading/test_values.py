"""Each product's scaling, masks and days, from stored numbers whose meaning is known."""

import numpy as np
import pytest
import rasterio
import stackstac
from odc.geo.geobox import GeoBox

from catalogs.grid import output_grid
from catalogs.loading import coarse_axis, fine_axis, load_coarse, load_fine
from tests.support.archive import AREA, CLEAR, CLOUD, NDVI, NIR, RED, find, modis_grid, read_options, utm_grid

LOADERS = ["stackstac", "odc"]
INSIDE = utm_grid(size=8)


def fine(archive, product="landsat-c2-l2", grid=INSIDE, **options):
    return load_fine(find(archive.catalog, product), grid, read_options(**options))


def coarse(archive, product="modis-13Q1-061", **options):
    return load_coarse(find(archive.catalog, product, start="2020-01-01"), INSIDE, 0, read_options(**options))


def in_a_row(values, rest, size=32):
    """An image whose first row starts with ``values``."""
    image = np.full((size, size), rest)
    image[0, : len(values)] = values
    return image


def first_cells(archive, product, count, **options):
    """The cube whose window starts at the first cell of the files, cut to its first ``count`` cells."""
    found = find(archive.catalog, product, start="2020-01-01")
    cube = load_coarse(found, INSIDE, 30, read_options(**options))
    row, column = found[0].grid.row - cube.origin[0], found[0].grid.column - cube.origin[1]
    layers = (cube.values, cube.weight, cube.observed)
    return [None if layer is None else layer[0, row, column : column + count] for layer in layers]


@pytest.mark.parametrize("loader", LOADERS)
@pytest.mark.parametrize("declared", [True, False])
def test_landsat_is_scaled_once_whatever_the_item_declares(archive, loader, declared):
    item = archive.landsat()
    for asset in () if declared else item["assets"].values():
        asset.pop("raster:bands", None)
    np.testing.assert_allclose(fine(archive, loader=loader).values, NDVI, atol=5e-4)


@pytest.mark.parametrize(("index", "expected"), [("ndvi", NDVI), ("evi2", 0.5757), ("red", 0.05), ("nir", 0.4)])
def test_indices_and_bands(archive, index, expected):
    archive.landsat()
    archive.mod13q1(ndvi=7778)
    for cube in (fine(archive, variable=index), coarse(archive, variable=index)):
        np.testing.assert_allclose(cube.values, expected, atol=5e-4)
        assert cube.bands is None
    for cube in (fine(archive, variable=index, bands=True), coarse(archive, variable=index, bands=True)):
        np.testing.assert_allclose(cube.bands.mean(axis=(1, 2, 3)), [0.05, 0.4], atol=1e-4)


def test_landsat_quality_flags(archive):
    kept, shadow_called_clear, snow = [CLEAR, 5440, 21952], 23888, 30048
    flags = [*kept, 0, 1, 21762, CLOUD, 55052, shadow_called_clear, snow]
    archive.landsat(qa=in_a_row(flags, CLEAR))
    values = fine(archive, grid=utm_grid()).values[0, 0, : len(flags)]
    assert np.isfinite(values).tolist() == [flag in kept for flag in flags]


@pytest.mark.parametrize(("satellite", "dropped"), [(5, [2, 3]), (7, [2, 3]), (8, [3, 4, 11]), (9, [3, 4, 11])])
def test_saturation_bits_follow_the_satellite(archive, satellite, dropped):
    archive.landsat(satellite=satellite, radsat=in_a_row(1 << np.arange(12), 0))
    assert np.flatnonzero(np.isnan(fine(archive, grid=utm_grid()).values)).tolist() == dropped


def test_fill_and_impossible_reflectance_are_missing(archive):
    archive.landsat(red=in_a_row([0, RED, 6000, RED, RED], RED), nir=in_a_row([NIR, 0, NIR, 6000, 65535], NIR))
    cube = fine(archive, grid=utm_grid())
    assert np.flatnonzero(np.isnan(cube.values)).tolist() == [0, 1, 2, 3, 4]


def test_reflectance_just_below_zero_is_dark_and_gives_a_steady_index(archive):
    """The pairs of red and NIR are (-0.008, 0.02), (-0.008, -0.005), (0.02, -0.003) and (0.02, 0.003)."""
    archive.landsat(red=in_a_row([7000, 7000, 8000, 8000], RED), nir=in_a_row([8000, 7100, 7164, 7382], NIR))
    np.testing.assert_allclose(fine(archive, grid=utm_grid()).values.ravel()[:4], [0.5, 0, -0.5, -0.5], atol=1e-3)


@pytest.mark.parametrize(
    ("baseline", "red", "nir"), [("02.12", 500, 4000), ("04.00", 1500, 5000), ("05.11", 1500, 5000)]
)
def test_the_sentinel_offset_follows_the_baseline_and_not_the_date(archive, baseline, red, nir):
    archive.sentinel2(red=red, nir=nir, baseline=baseline)
    np.testing.assert_allclose(fine(archive, "sentinel-2-l2a").values, NDVI, atol=5e-4)


def test_sentinel_scene_classes(archive):
    for scl in range(12):
        archive.sentinel2(f"2021-06-{scl + 1:02}", scl=scl)
    assert np.flatnonzero(np.isfinite(fine(archive, "sentinel-2-l2a").values[:, 0, 0])).tolist() == [4, 5, 6]


def test_hls_takes_each_sensors_own_near_infrared_and_its_mask(archive):
    water = 32
    for day, (sensor, fmask) in enumerate([("L30", 64), ("S30", water), ("L30", 2), ("S30", 8), ("S30", 255)], 1):
        archive.hls(sensor, f"2021-06-0{day}", fmask)
    archive.hls("L30", "2021-06-09", red=-9999)
    np.testing.assert_allclose(fine(archive, "hls").values[:, 0, 0], [NDVI, NDVI, *[np.nan] * 4], atol=5e-4)


@pytest.mark.parametrize("loader", LOADERS)
def test_several_products_share_one_grid_and_one_axis(archive, loader):
    archive.landsat("2021-06-01")
    archive.sentinel2("2021-06-01")
    archive.sentinel2("2021-06-03")
    archive.hls("S30", "2021-06-05")
    found = find(archive.catalog, ["sentinel-2-l2a", "hls", "landsat-c2-l2"])
    grid = output_grid(AREA, found)
    assert (grid.transform.c % 30, grid.transform.f % 30) == (15, 15)
    assert fine_axis(found)[1] == ("landsat-8+sentinel-2b", "sentinel-2b", "sentinel-2a")
    np.testing.assert_allclose(load_fine(found, grid, read_options(loader=loader)).values, NDVI, atol=5e-4)


def test_13q1_fill_reliability_and_flags(archive):
    shadow, mixed_cloud = 1 << 15, 1 << 10
    archive.mod13q1(
        ndvi=in_a_row([5000, 5000, -1500, -3000], 5000, 24),
        reliability=in_a_row([0, 1, 0, 0, 2, 3, -1], 0, 24),
        flags=in_a_row([*[2112] * 7, shadow, mixed_cloud, 65535], 2112, 24),
    )
    values, weight, _ = first_cells(archive, "modis-13Q1-061", 10)
    np.testing.assert_allclose(values, [0.5, 0.5, -0.15, *[np.nan] * 7], rtol=1e-6)
    assert weight.tolist() == [1, 0.5, 1, *[0] * 7]


def test_days_of_the_last_composite_run_into_the_next_year(archive):
    archive.mod13q1("2020-12-18", day=in_a_row([366, 2, -1, 3, 352], 353, 24))
    values, _, observed = first_cells(archive, "modis-13Q1-061", 5)
    assert observed.astype(str).tolist() == ["2020-12-31", "2021-01-02", "NaT", "NaT", "NaT"]
    assert np.isfinite(values).tolist() == [True, True, False, False, False]


def test_an_observation_picked_by_two_composites_counts_once(archive):
    archive.mod13q1("2020-12-18", day=2)
    archive.mod13q1("2021-01-01", day=2)
    np.testing.assert_array_equal(coarse(archive).values[:, 0, 0], [0.5, np.nan])


def test_composites_without_their_day_layer_are_dated_by_their_period(archive, caplog):
    del archive.mod13q1()["assets"]["250m_16_days_composite_day_of_the_year"]
    assert str(coarse(archive).observed[0, 0, 0]) == "2021-06-01"
    assert "dated by the middle of their period" in caplog.text


def reflectance_09(code, state, **more):
    metres = 250 if code == "09Q1" else 500
    layers = {
        "sur_refl_b01": np.int16(500),
        "sur_refl_b02": np.int16(4000),
        f"sur_refl_state_{metres}m": np.uint16(state),
    }
    return layers | {"sur_refl_qc_250m": np.uint16(4096)} | more if code == "09Q1" else layers | more


@pytest.mark.parametrize(("code", "cells"), [("09Q1", 4800), ("09A1", 2400)])
def test_mod09_state_flags(archive, code, cells):
    land = 8
    flags = [0, 3, 1 << 8, 1, 2, 4, 3 << 6, 2 << 8, 1 << 10, 1 << 12, 1 << 13, 1 << 15]
    days = {"sur_refl_day_of_year": np.uint16(147)} if code == "09A1" else {}
    layers = reflectance_09(code, in_a_row(flags, 0, 24) | land, **days)
    archive.modis(f"MOD{code}", "2021-05-25", layers, modis_grid(cells_per_tile=cells), days=8)
    values, weight, observed = first_cells(archive, f"modis-{code}-061", len(flags))
    assert weight.tolist() == [1, 1, 0.5, *[0] * 9]
    assert values[0] == pytest.approx(NDVI, abs=5e-4)
    assert str(observed[0]) == "2021-05-27" if days else observed is None


def test_terra_and_aqua_of_one_period_give_the_better_cell(archive):
    archive.modis("MOD09Q1", "2021-05-25", reflectance_09("09Q1", in_a_row([1, 1 << 8, 0], 0, 24)), days=8)
    archive.modis("MYD09Q1", "2021-05-25", reflectance_09("09Q1", 0, sur_refl_b02=np.int16(1500)), days=8)
    assert coarse_axis(find(archive.catalog, "modis-09Q1-061"))[2] == ("aqua+terra",)
    np.testing.assert_allclose(first_cells(archive, "modis-09Q1-061", 3)[0], [0.5, 0.5, NDVI], atol=5e-4)


def with_real_files(archive, item, files):
    """Point an item at real product files, and state their grid."""
    for key, path in files.items():
        item["assets"][key]["href"] = str(path)
    with rasterio.open(path) as file:
        grid = GeoBox(file.shape, file.transform, file.crs.wkt)
    footprint = grid.extent.to_crs(4326)
    item |= {"geometry": footprint.json, "bbox": list(footprint.boundingbox)}
    item["properties"] |= {
        "proj:epsg": grid.crs.epsg,
        "proj:shape": grid.shape.yx,
        "proj:transform": grid.transform[:6],
    }
    return grid, footprint.centroid.geom


@pytest.fixture
def product_file(shared):
    return lambda pattern: next((shared / "data" / "product-files").glob(pattern))


@pytest.mark.parametrize("loader", LOADERS)
def test_a_real_landsat_scene(archive, product_file, loader):
    names = {"red": "B4", "nir08": "B5", "qa_pixel": "PIXEL", "qa_radsat": "RADSAT"}
    files = {key: product_file(f"LC08*{name}.TIF") for key, name in names.items()}
    item = archive.landsat()
    del item["assets"]["qa_aerosol"]
    grid, centre = with_real_files(archive, item, files)
    values = load_fine(find(archive.catalog, area=centre.buffer(0.1)), grid, read_options(loader=loader)).values
    assert np.nanmedian(values) == pytest.approx(0.78, abs=0.01)
    assert -1 < np.nanmin(values) < np.nanmax(values) < 1
    with rasterio.open(files["qa_pixel"]) as file:
        assert np.isnan(values[0, file.read(1) & 63 != 0]).all()


def test_a_real_mcd43a4_tile(archive, product_file):
    files = {}
    for band in "12":
        files[f"Nadir_Reflectance_Band{band}"] = product_file(f"MCD*B0{band}.TIF")
        files[f"BRDF_Albedo_Band_Mandatory_Quality_Band{band}"] = product_file(f"MCD*B0{band}qa.TIF")
    _, centre = with_real_files(archive, archive.modis("MCD43A4", "2021-01-06", {}), files)
    found = find(archive.catalog, "MCD43A4", centre.buffer(0.1))
    cube = load_coarse(found, utm_grid(centre.coords[0], 32737), 150, read_options())
    red, red_quality, nir, nir_quality = (rasterio.open(path).read(1).astype(float) for path in files.values())
    usable = (red_quality < 2) & (nir_quality < 2) & (red + nir > 0) & (red < 32767) & (nir < 32767)
    assert 1000 < usable.sum() < usable.size
    red, nir = np.maximum([red, nir], 50)
    np.testing.assert_allclose(
        cube.values[cube.weight > 0], ((nir - red) / np.maximum(nir + red, 300))[usable], atol=1e-5
    )
    assert set(np.unique(cube.weight)) == {0, 0.5, 1}


def test_a_scale_tag_of_10000_is_not_applied(archive, product_file):
    path = product_file("MOD13A1*")
    with rasterio.open(path) as file:
        stored, scales = file.read(1), file.scales
        grid = GeoBox(file.shape, file.transform, file.crs.wkt)
    _, centre = with_real_files(archive, archive.mod13q1(grid=grid), {"250m_16_days_NIR_reflectance": path})
    found = find(archive.catalog, "modis-13Q1-061", centre.buffer(0.01))
    cube = load_coarse(found, utm_grid(centre.coords[0], 32613, size=2), 5, read_options("nir"))
    assert scales == (10000,)
    np.testing.assert_allclose(cube.values[cube.weight > 0], stored.ravel() / 10000, rtol=1e-6)


def test_variables_share_a_stack_and_each_gets_its_own_values(archive, monkeypatch):
    archive.landsat()
    found, built, stack = find(archive.catalog), [], stackstac.stack
    red = load_fine(found, INSIDE, read_options("red")).values
    monkeypatch.setattr(stackstac, "stack", lambda *given, **keys: built.append(keys) or stack(*given, **keys))
    nir = load_fine(found, INSIDE, read_options("nir")).values
    np.testing.assert_allclose([red.mean(), nir.mean()], [0.05, 0.4], atol=1e-4)
    assert not built


def test_no_granules_give_empty_cubes():
    assert load_fine([], INSIDE, read_options()).values.shape == (0, 8, 8)
    assert len(load_coarse([], INSIDE, 1, read_options()).values) == 0


def test_high_aerosol_is_dropped_and_medium_is_kept(archive):
    for day, level in ((1, 3), (9, 2)):
        archive.landsat(f"2021-06-0{day}", aerosol=level << 6 | 2)
        archive.hls("S30", f"2021-07-0{day}", fmask=level << 6)
    values = load_fine(find(archive.catalog, ["landsat-c2-l2", "hls"]), utm_grid(size=8), read_options()).values
    np.testing.assert_allclose(values[:, 0, 0], [np.nan, NDVI] * 2, atol=5e-4)


def test_snow_is_told_from_cloud(archive):
    archive.landsat("2021-01-01", qa=30048)
    archive.landsat("2021-01-02", qa=22280 | 32)
    archive.hls("L30", "2021-01-03", fmask=16)
    archive.sentinel2("2021-01-04", scl=11)
    archive.sentinel2("2021-01-05", scl=9)
    cube = load_fine(
        find(archive.catalog, ["landsat-c2-l2", "hls", "sentinel-2-l2a"]), utm_grid(size=8), read_options()
    )
    assert np.isnan(cube.values).all()
    assert {time: snow.all() for time, snow in cube.snow.items()} == {0: True, 2: True, 3: True}
