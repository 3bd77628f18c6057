import json
from contextlib import ExitStack
from datetime import date, timedelta

import h5py
import numpy as np
import pystac
import pytest
import rasterio
import shapely
import xarray as xr
from pyproj import Transformer
from rio_cogeo import cog_validate
from scipy import ndimage

from catalogs.areas import area_mask, box_area, project_area
from catalogs.errors import CatalogError
from catalogs.simulation import simulate, write_catalog
from catalogs.simulation.successors import write_sentinel, write_viirs

JULY = (date(2021, 7, 1), date(2021, 7, 31))
SUMMER = {"start": date(2021, 6, 1), "end": date(2021, 7, 31)}


@pytest.fixture(scope="module")
def farm():
    return simulate((128, 160))


@pytest.fixture(scope="module")
def fine(farm):
    return farm.fine()


@pytest.fixture(scope="module")
def coarse(farm):
    return farm.coarse()


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A simulation across a leap year's end, and its items by collection."""
    simulation = simulate(64, date(2020, 12, 1), date(2021, 1, 20))
    return simulation, written(simulation, tmp_path_factory.mktemp("archive"))


def written(simulation, folder):
    catalog = pystac.Catalog.from_file(write_catalog(simulation, folder))
    return {collection.id: list(collection.get_items()) for collection in catalog.get_children()}


def pixels(item, key):
    with rasterio.open(item.assets[key].get_absolute_href()) as raster:
        return raster.read(1)


def test_landsat_is_the_truth_with_noise_and_an_offset(farm, fine):
    assert fine.shape == (46, 128, 160)
    assert fine.dtype == np.float32
    assert set(fine.platform.values[::2]) == {"landsat-8"}
    error = (fine - farm.truth(fine.time)).groupby("platform")
    np.testing.assert_allclose(error.mean(...), [-0.02, 0], atol=0.006)
    assert ((error.std(...) > 0.005) & (error.std(...) < 0.03)).all()


def test_scenes_range_from_clear_to_lost_and_landsat_7_is_striped(fine):
    clear = fine.notnull().mean(("y", "x"))
    assert (clear.min(), clear.max()) == (0, 1)
    assert clear[clear.platform == "landsat-7"].max() == pytest.approx(0.78, abs=0.02)


def test_modis_follows_the_truth_of_each_pixels_own_day(farm, coarse):
    assert coarse.shape == (23, 16, 20)
    assert ((coarse.observed >= coarse.start) & (coarse.observed <= coarse.end)).all()
    assert set(np.unique(coarse.weight)) == {0, 0.5, 1}
    assert (coarse.isnull() == (coarse.weight == 0)).all()
    days = np.arange("2021-01-01", "2022-01-05", dtype="datetime64[D]")
    truth = farm.truth(days)
    blurred = truth.copy(data=ndimage.gaussian_filter(truth, 125 / 30, axes=(1, 2)))  # MODIS's point spread.
    blocks = blurred.coarsen(y=8, x=8).mean()

    def scatter(when):
        return float(np.nanstd(coarse.values - blocks.sel(time=when, y=coarse.y, x=coarse.x).values))

    observed = xr.DataArray(coarse.observed.values, dims=("t", "y", "x"))
    assert scatter(observed) < 0.08
    assert scatter(observed) < scatter(coarse.start.values)


def test_images_depend_on_the_seed_and_date_alone(fine, coarse):
    part = simulate((128, 160), **SUMMER)
    for short, long in ((part.fine(), fine), (part.coarse(), coarse)):
        xr.testing.assert_identical(short, long.sel(time=short.time))
    assert not simulate((128, 160), seed=1, **SUMMER).fine().equals(part.fine())


def test_missed_cloud_changes_its_share_of_clear_pixels_and_nothing_else(fine, coarse):
    spoilt = simulate((128, 160), missed_cloud=0.03)
    change = (spoilt.fine() - fine).values
    assert (np.isnan(change) == fine.isnull()).all()
    assert (change[~np.isnan(change)] != 0).mean() == pytest.approx(0.03, abs=0.001)
    assert change[abs(change) > 0].mean() < -0.15
    xr.testing.assert_identical(spoilt.coarse(), coarse)


def test_clearings_fall_on_their_dates_and_nowhere_else(farm):
    felled = simulate((128, 160), clearings=3)
    dates = felled.clearing_dates
    assert len(np.unique(dates[~np.isnat(dates)])) == 3
    for day in np.unique(dates[~np.isnat(dates)]):
        before, after = felled.truth([day - np.timedelta64(1, "D"), day]).values[:, dates == day].mean(axis=1)
        assert before - after > 0.3
    changed = (felled.truth("2022-07-01") != farm.truth("2022-07-01")).values[0]
    assert changed[~np.isnat(dates)].all()
    assert changed.sum() < 2 * (~np.isnat(dates)).sum()  # The rims.
    assert np.isnat(farm.clearing_dates).all()


def test_a_drought_depresses_only_its_year(farm):
    days = ["2021-07-15", "2022-07-15", "2023-07-15"]
    loss = (farm.truth(days) - simulate((128, 160), drought=2022).truth(days)).mean(("y", "x")).values
    assert loss[0] == loss[2] == 0
    assert loss[1] > 0.1


def test_fires_burn_in_a_day_and_grow_back_and_touch_nothing_else(farm, fine):
    burnt = simulate((128, 160), fires=3, fire_period=JULY)
    dates = burnt.fire_dates
    patches, count = ndimage.label(~np.isnat(dates))
    assert count == 3
    for patch in (patches == number for number in (1, 2, 3)):
        (day,) = np.unique(dates[patch])
        assert JULY[0] <= day <= JULY[1]
        assert 3 <= 0.09 * patch.sum() <= 10.2
        days = day + np.array([-1, 0, 30, 90], "timedelta64[D]")
        before, ash, regrowing, healed = np.median((farm.truth(days) - burnt.truth(days)).values[:, patch], axis=1)
        assert before == healed == 0
        assert ash > max(regrowing, 0.25)
        assert regrowing > 0.1
        assert burnt.truth(day).values[0, patch].min() == pytest.approx(0.12)
    seen, away = burnt.fine(), ~ndimage.maximum_filter(patches > 0, 3)
    np.testing.assert_array_equal(seen.values[:, away], fine.values[:, away])
    assert (fine - seen).max() > 0.3
    assert np.isnat(farm.fire_dates).all()


def test_a_flood_is_dark_water_to_both_sensors_and_then_recovers(farm, fine, coarse, tmp_path):
    wet = simulate((128, 160), flood=JULY)
    days = ["2021-06-30", "2021-07-01", "2021-07-31", "2021-08-20", "2021-09-29"]
    truth, usual = (np.median(world.truth(days).values[:, wet.flooded], axis=1) for world in (wet, farm))
    assert (truth == usual).tolist() == [True, False, False, False, True]
    assert truth[1] == truth[2] < 0 < truth[3] < usual[3]
    assert 0.1 < wet.flooded.mean() < 0.35
    assert not farm.flooded.any()
    away = ~ndimage.maximum_filter(wet.flooded, 3, mode="constant", cval=True)  # The flood goes on beyond the edge.
    np.testing.assert_array_equal(wet.fine().values[:, away], fine.values[:, away])
    assert (coarse - wet.coarse()).sel(time="2021-07").max() > 0.4
    scenes = written(simulate((128, 160), *JULY, flood=JULY), tmp_path)["landsat-c2-l2"]
    quality, nir = (np.array([pixels(item, key)[wet.flooded] for item in scenes]) for key in ("qa_pixel", "nir08"))
    clear = quality & 63 == 0
    assert clear.any()
    assert (quality[clear] & 128).all()
    assert nir[clear].max() * 2.75e-05 - 0.2 < 0.08


def test_a_monsoon_blinds_both_sensors_on_its_days_alone(farm, fine, coarse):
    first, last = np.datetime64("2021-06-20"), np.datetime64("2021-08-20")
    rainy = simulate((128, 160), monsoon=(first.item(), last.item()))
    xr.testing.assert_identical(rainy.fine(), fine.where((fine.time < first) | (fine.time > last)))
    xr.testing.assert_identical(rainy.truth("2021-07-15"), farm.truth("2021-07-15"))
    seen, outside = rainy.coarse(), (coarse.end < first) | (coarse.start > last)
    xr.testing.assert_identical(seen[outside], coarse[outside])
    assert not (seen.notnull() & (seen.observed >= first) & (seen.observed <= last)).any()
    assert seen[~outside].notnull().any(("y", "x")).values.tolist() == [True, False, False, False, True]


def test_polar_land_is_flat_under_the_snow_and_has_one_season_a_year():
    north = simulate(48, end=date(2022, 12, 31), polar_winter=True)
    truth = north.truth(np.arange("2021-01-01", "2023-01-01", 2, dtype="datetime64[D]"))
    land = truth.values[:, ndimage.minimum_filter(truth.values[0], 3) > 0.1]
    winter = land[~truth.time.dt.month.isin([6, 7, 8, 9])]
    assert (winter == winter[0]).all()
    assert np.quantile(winter, [0.1, 0.9]) == pytest.approx(0.3, abs=0.06)
    assert np.median(land.max(axis=0)) > 0.55
    assert (np.diff(land > (winter[0] + land.max(axis=0)) / 2, axis=0).sum(axis=0) == 4).all()
    fine, coarse = north.fine(), north.coarse()
    assert set(fine.time.dt.month.values) == set(range(2, 12))
    assert set(fine.time.dt.month[fine.notnull().any(("y", "x"))].values) == {6, 7, 8, 9}
    assert set(coarse.observed.dt.month.values[coarse.notnull()]) == {6, 7, 8, 9}


def test_polar_files_show_snow_and_then_nothing(tmp_path):
    period = date(2021, 10, 1), date(2021, 12, 20)
    north = simulate(32, *period, polar_winter=True)
    items = written(north, tmp_path)
    scenes, (snowy, *_, dark) = items["landsat-c2-l2"], items["modis-13Q1-061"]
    assert [item.datetime.date() for item in scenes] == north.scene_days()
    assert north.scene_days()[-1] == date(2021, 11, 11)
    quality, red = (np.array([pixels(item, key) for item in scenes]) for key in ("qa_pixel", "red"))
    assert np.median(red[quality == 30048]) * 2.75e-05 - 0.2 > 0.7  # The code of snow in real scenes.

    keys = ("pixel_reliability", "VI_Quality", "NDVI", "red_reflectance", "composite_day_of_the_year")
    reliability, quality, ndvi, red, _ = (pixels(snowy, f"250m_16_days_{key}") for key in keys)
    snow = reliability == 2
    assert reliability.min() == 2
    assert (quality >> 14 & 1 == snow).all()
    assert abs(np.median(ndvi[snow])) < 500
    assert np.median(red[snow]) > 7000
    assert [np.unique(pixels(dark, f"250m_16_days_{key}")).item() for key in keys] == [-1, 65535, -3000, -1000, -1]

    write_sentinel(north, tmp_path / "hls", *period, offset=0)
    masks = sorted(tmp_path.glob("hls/*Fmask.tif"))
    assert len(masks) == 9
    with ExitStack() as stack:
        assert set(np.unique([stack.enter_context(rasterio.open(path)).read(1) for path in masks])) == {2, 16}
    write_viirs(north, tmp_path / "viirs", date(2021, 12, 1), period[1])
    with h5py.File(next(tmp_path.glob("viirs/*"))) as file:
        layers = [layer[:] for grid in file["HDFEOS/GRIDS"].values() for layer in grid["Data Fields"].values()]
    assert [np.unique(layer).item() for layer in layers] == [-15000, -1000, -1000, -1, -1]


@pytest.mark.parametrize("event", [{"fires": 1}, {"flood": JULY}, {"monsoon": JULY}, {"polar_winter": True}])
def test_an_archive_is_not_extended_with_other_events(tmp_path, event):
    path = write_catalog(simulate(128, end=date(2021, 1, 1)), tmp_path, until=date(2021, 1, 1))
    assert json.loads(path.read_text())["stacfuse:simulation"] == "15b5c4e2dc599d7a"  # Stored catalogs depend on it.
    with pytest.raises(CatalogError, match="different catalog"):
        write_catalog(simulate(128, **event), tmp_path)


def test_fields_match_their_raster_and_grow_their_crop(farm):
    features = json.loads(json.dumps(farm.fields()))["features"]
    assert len({feature["properties"]["name"] for feature in features}) == farm.field_ids.max() > 30
    may, august = farm.truth(["2021-05-05", "2021-08-05"]).values
    rise = {}
    for feature in features:
        inside = farm.field_ids == feature["id"]
        assert (area_mask(shapely.geometry.shape(feature["geometry"]), farm.geobox) == inside).all()
        rise.setdefault(feature["properties"]["crop"], []).append((august - may)[inside].mean())
    assert len(rise) == 6
    assert np.median(rise["maize"]) > 0.4
    assert np.median(rise["winter wheat"]) < -0.4
    assert farm.fields(2022) != farm.fields()


def test_harvests_are_abrupt_and_new_year_is_not(farm):
    def largest_daily_change(first, last):
        return abs(farm.truth(np.arange(first, last, dtype="datetime64[D]")).diff("time")).max()

    assert largest_daily_change("2021-09-15", "2021-10-05") > 0.25
    assert largest_daily_change("2021-12-25", "2022-01-05") < 0.02


@pytest.mark.parametrize("size", [16, 96, (40, 500), (500, 40)])
def test_the_box_lies_inside_the_raster(size):
    simulation = simulate(size)
    drawn = project_area(box_area(simulation.bbox), simulation.geobox.crs)
    assert simulation.geobox.extent.geom.contains(drawn.envelope)
    assert drawn.area > 0.5 * simulation.geobox.extent.area


def test_landsat_files_decode_to_the_fine_series(archive):
    simulation, items = archive
    for item, expected in zip(items["landsat-c2-l2"], simulation.fine(), strict=True):
        red, nir = (pixels(item, key) * 2.75e-05 - 0.2 for key in ("red", "nir08"))
        quality = pixels(item, "qa_pixel")
        assert (item.datetime.date(), item.properties["platform"]) == (expected.time.dt.date, expected.platform)
        assert item.properties["proj:transform"][2] % 30 == item.properties["proj:transform"][5] % 30 == 15
        assert ((quality == 1) == (pixels(item, "red") == 0)).all()
        np.testing.assert_allclose(np.where(quality & 63, np.nan, (nir - red) / (nir + red)), expected, atol=1e-5)


def test_quality_codes_are_those_of_real_scenes(archive):
    codes = {int(code) for item in archive[1]["landsat-c2-l2"] for code in np.unique(pixels(item, "qa_pixel"))}
    assert {1, 21824, 21762, 22280, 23888} <= codes


def test_modis_files_decode_to_the_coarse_series(archive):
    simulation, items = archive
    series = simulation.coarse()
    assert [item.id[8:23] for item in items["modis-13Q1-061"]] == [
        f"A{day}.h19v04" for day in (2020337, 2020353, 2021001, 2021017)
    ]
    for item, expected in zip(items["modis-13Q1-061"], series, strict=True):
        assert item.datetime is None
        assert "nodata" not in item.assets["250m_16_days_NDVI"].extra_fields["raster:bands"][0]
        cell, _, left, _, _, top = item.properties["proj:transform"]
        assert (left + 20015109.354) / cell == pytest.approx(round((left + 20015109.354) / cell), abs=1e-4)
        to_modis = Transformer.from_crs(32634, item.properties["proj:wkt2"], always_xy=True)
        x, y = to_modis.transform(*np.meshgrid(series.x, series.y))
        ndvi, reliability, quality, day = (
            pixels(item, f"250m_16_days_{key}")[((top - y) // cell).astype(int), ((x - left) // cell).astype(int)]
            for key in ("NDVI", "pixel_reliability", "VI_Quality", "composite_day_of_the_year")
        )
        np.testing.assert_allclose(np.where(reliability < 2, ndvi / 10_000, np.nan), expected, atol=1e-6)
        assert ((quality & 3) == np.minimum(reliability, 2)).all()
        assert (day == expected.observed.dt.dayofyear).all()


def test_rasters_are_cogs_small_or_large(archive, tmp_path):
    write_catalog(simulate((32, 600), end=date(2021, 1, 3)), tmp_path)
    paths = [asset.get_absolute_href() for items in archive[1].values() for asset in items[0].assets.values()]
    paths += tmp_path.rglob("*.tif")
    assert len(paths) == 48
    assert all(cog_validate(path, strict=True, quiet=True)[0] for path in paths)


def test_an_archive_grows_without_touching_what_is_there(tmp_path):
    def write(until):
        path = write_catalog(simulate(32, end=until + timedelta(40)), tmp_path, until=until, all_bands=False)
        files = {file: file.stat().st_mtime_ns for file in tmp_path.glob("*/*/*")}
        return [item.id[:4] for item in pystac.Catalog.from_file(path).get_items(recursive=True)], files

    early, old_files = write(date(2021, 1, 15))
    late, files = write(date(2021, 1, 19))
    assert (early, late) == (["LC08", "LE07"], ["LC08", "LE07", "LC08", "MOD1"])
    assert old_files.items() < files.items()
    with pytest.raises(CatalogError, match="different catalog"):
        write_catalog(simulate(32, seed=1), tmp_path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"size": 4}, "at least 16"),
        ({"end": date(2020, 1, 1)}, "before it starts"),
        ({"missed_cloud": 3}, "from 0 to 1"),
        ({"size": 32, "clearings": 50}, "room for"),
        ({"size": 32, "fires": 50}, "room for . fires"),
        ({"fires": -1}, "fires must be a whole number"),
        ({"flood": JULY[::-1]}, "flood ends on 2021-07-01"),
        ({"monsoon": ("2021-07-01", "2021-07-31")}, "monsoon needs a first and a last day"),
    ],
)
def test_impossible_requests(options, cause):
    with pytest.raises(CatalogError, match=cause):
        simulate(**options)
