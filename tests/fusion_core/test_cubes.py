"""``fuse`` with cubes as loaders give them: Datasets, stored integers, degrees and other CRSs."""

from datetime import date

import dask
import numpy as np
import odc.stac
import pystac
import pytest
import stackstac
import xarray as xr
from pyproj import Transformer

from catalogs.simulation import simulate, write_catalog
from fusion_core import FusionError, FusionWarning, Quality, fuse
from fusion_core.arrays import ArraySource
from fusion_core.tiling import Window
from tests.support.fusion_inputs import dates, landscape, with_bands

pytestmark = pytest.mark.filterwarnings("error::fusion_core.FusionWarning")

FINE, COARSE, TRUTH = landscape((40, 48))
TIMES = dates([45, 90])
SINUSOIDAL = "+proj=sinu +R=6371007.181 +units=m"


def as_bands(index):
    bands = with_bands(index).to_dataset("band")
    return bands.assign(swir1=0.5 * bands["red"] + 0.1)


FINE_BANDS, COARSE_BANDS = as_bands(FINE), as_bands(COARSE)


def delta(fine=FINE, coarse=COARSE, **keywords):
    return fuse(fine, coarse, TIMES, "delta", **keywords)


def stored(cube, scale=1e-4, offset=0, nodata=-3000, key="nodata"):
    numbers = ((cube - offset) / scale).round().fillna(nodata).astype(np.int32)
    return numbers.assign_attrs({key: nodata, "scale_factor": scale, "add_offset": offset})


def test_each_band_is_fused_as_it_would_be_alone():
    result = fuse(FINE_BANDS, COARSE_BANDS, TIMES, "kalman")
    assert list(result) == ["red", "red_sd", "nir", "nir_sd", "swir1", "swir1_sd", "quality"]
    alone = fuse(FINE_BANDS["swir1"], COARSE_BANDS["swir1"], TIMES, "kalman")
    np.testing.assert_array_equal([result["swir1"], result["swir1_sd"]], [alone["ndvi"], alone["ndvi_sd"]])


def test_indices_and_formulas_are_fused_as_themselves_under_any_name_of_their_bands():
    fine = FINE_BANDS.rename(nir="nir08", swir1="swir16")
    coarse = COARSE_BANDS.rename(red="sur_refl_b01", nir="sur_refl_b02", swir1="sur_refl_b06")
    result = delta(fine, coarse, variables=["NDMI", "ndvi", "excess=10 * (nir08 - red)", "swir16"])
    assert list(result) == ["ndmi", "ndvi", "excess", "swir16", "quality"]
    np.testing.assert_array_equal(result["ndvi"], delta(with_bands(FINE), with_bands(COARSE))["ndvi"])
    formulas = {"ndmi": lambda b: (b.nir - b.swir1) / (b.nir + b.swir1), "excess": lambda b: 10 * (b.nir - b.red)}
    for name, formula in formulas.items():
        np.testing.assert_allclose(result[name], delta(formula(FINE_BANDS), formula(COARSE_BANDS))["ndvi"], atol=1e-5)


def test_a_formula_takes_the_layer_that_it_names_of_two_that_are_near_infrared():
    fine, coarse = (bands.assign(nir08=bands["nir"] / 2) for bands in (FINE_BANDS, COARSE_BANDS))
    result = delta(fine, coarse, variables=["wide=nir", "narrow=2 * nir08"])
    np.testing.assert_allclose(result["narrow"], result["wide"], atol=1e-6)
    with pytest.raises(FusionError, match="'nir', 'nir08' count as one band"):
        delta(fine, coarse, variables="a=2 * nir - nir08")


def test_variables_may_be_written_as_in_a_job():
    by_mapping = delta(FINE_BANDS, COARSE_BANDS, variables={"red": None, "ndmi": "nir - swir1"})
    xr.testing.assert_identical(by_mapping, delta(FINE_BANDS, COARSE_BANDS, variables=["red", "ndmi=nir - swir1"]))
    assert list(delta(FINE_BANDS, COARSE_BANDS, variables="red,ndmi")) == ["red", "ndmi", "quality"]


def test_a_band_is_held_to_its_own_bounds():
    fine, coarse = FINE_BANDS[["red"]] * 0 + 0.01, COARSE_BANDS[["red"]].copy(deep=True)
    coarse["red"][:] = np.where(coarse["time"] == dates(39), 0.01, 0.6)[:, None, None]
    assert fuse(fine, coarse, dates([39]), "delta")["red"].min() == np.float32(-0.03)


def test_a_ready_made_index_and_a_quantity_of_ones_own_are_found_by_name():
    fine = FINE_BANDS.assign(LST=280 + 20 * FINE)
    coarse = xr.Dataset({"250m_16_days_NDVI": stored(COARSE), "LST": 280 + 20 * COARSE})
    result = delta(fine, coarse, variables=["ndvi", "LST"])
    np.testing.assert_allclose([result["ndvi"], (result["LST"] - 280) / 20], [delta()["ndvi"]] * 2, atol=2e-4)


def test_a_variable_that_the_coarse_series_cannot_give_is_fused_alone_and_named():
    with pytest.warns(FusionWarning, match="cannot give 'swir1'"):
        result = fuse(FINE_BANDS, COARSE_BANDS[["red", "nir"]], TIMES, "linear")
    np.testing.assert_array_equal(result["swir1"], fuse(FINE_BANDS["swir1"], None, TIMES, "linear")["ndvi"])


def test_without_a_coarse_series_the_fine_dates_are_filled():
    result = fuse(FINE)
    np.testing.assert_array_equal(result["time"], FINE["time"])
    assert abs(result["ndvi"] - TRUTH([12, 28, 60, 76, 108, 124])).mean() < 0.02
    assert Quality.FUSED not in result["quality"]


@pytest.mark.parametrize(
    ("fine", "coarse", "variables", "message"),
    [
        (FINE, None, None, "delta needs a coarse series"),
        (FINE_BANDS, COARSE_BANDS, ["nbr"], "nbr needs 'nir', 'swir2', and fine holds"),
        (FINE_BANDS, COARSE_BANDS, ["ndvii"], "Unknown variable"),
        (FINE_BANDS, COARSE_BANDS, [], "Name one or more"),
        (FINE_BANDS, COARSE_BANDS, 3, "Name one or more"),
        (FINE_BANDS, COARSE_BANDS, ["a=red", "a=nir"], "two layers named 'a'"),
        (FINE_BANDS, COARSE.rename("ndvi"), ["ndmi"], "cannot give 'ndmi'"),
        (FINE_BANDS, COARSE, ["ndvi"], "coarse is a DataArray without a name"),
        (FINE_BANDS.assign(height=FINE[0]), COARSE_BANDS, None, r"fine\['height'\] has the dimensions"),
        (xr.Dataset(), COARSE_BANDS, None, "no variable"),
        (FINE_BANDS * 1e4, COARSE_BANDS, ["ndvi"], r"fine\['red'\] holds values around .*scale_factor"),
        (FINE, (COARSE * 1e4).round(), None, "one seems to be unscaled"),
        (FINE.chunk() * 1e4, COARSE, None, "one seems to be unscaled"),
        (FINE.assign_attrs(scale_factor="big"), COARSE, None, "scale_factor='big'"),
        (FINE.assign_attrs(crs="EPSG:32634"), COARSE.assign_attrs(crs="EPSG:32635"), None, "lies outside coarse"),
        (FINE.assign_attrs(crs="EPSG:32634"), COARSE.assign_attrs(crs="mine"), None, "'mine' cannot be read"),
    ],
)
def test_unusable_cubes_are_refused(fine, coarse, variables, message):
    with pytest.raises(FusionError, match=message):
        delta(fine, coarse, variables=variables).compute()


@pytest.mark.parametrize(
    "coarse",
    [
        stored(COARSE),
        stored(COARSE, 2.75e-5, -0.2, 0, "_FillValue"),
        stored(COARSE).astype(np.float32).chunk(),
        COARSE.assign_attrs(stored(COARSE).attrs),
        COARSE.fillna(-0.3).assign_attrs(stored(COARSE).attrs),
    ],
    ids=["integers", "with an offset", "floats not yet scaled", "floats already scaled", "with scaled fill"],
)
def test_attributes_turn_stored_numbers_into_values(coarse):
    xr.testing.assert_allclose(delta(coarse=coarse).compute(), delta(), atol=2e-4)


@pytest.mark.parametrize("fill", [-9999, -32768, 65535, 1e30])
def test_one_unmasked_fill_value_is_left_out_and_named(fill):
    spoilt, masked = FINE.astype(float), FINE.copy()
    spoilt[2, 5, 5], masked[2, 5, 5] = fill, np.nan
    with pytest.warns(FusionWarning, match="fine holds .* taken for fill"):
        result = fuse(spoilt, COARSE, TIMES)
    xr.testing.assert_identical(result, fuse(masked, COARSE, TIMES))


@pytest.mark.parametrize(
    ("fine", "coarse", "message"),
    [
        (FINE, COARSE.fillna(-0.3), "coarse holds -0.3, far from its other values"),
        (FINE.where(FINE.max() != FINE, 255), COARSE, "fine holds 255"),
        (FINE * 1e4, COARSE * 3e4, "one seems to be unscaled"),
        (with_bands(FINE) * 1e4, COARSE, "its NDVI is wrong if it has an offset"),
        (FINE_BANDS[["red"]] - 0.12, COARSE_BANDS, r"of fine\['red'\] lies outside"),
        (FINE_BANDS.assign(qa_pixel=FINE), COARSE_BANDS, "'qa_pixel', which fuse does not apply"),
        (FINE, COARSE.drop_vars(["start", "end"]).assign_coords(time=COARSE["start"].values), "by their first day"),
    ],
)
def test_doubtful_cubes_are_named(fine, coarse, message):
    with pytest.warns(FusionWarning, match=message):
        delta(fine, coarse)


def test_composites_that_state_their_periods_count_at_their_middles():
    by_first_days = COARSE.assign_coords(time=COARSE["start"].values)
    xr.testing.assert_identical(delta(coarse=by_first_days), delta())
    xr.testing.assert_identical(delta(coarse=by_first_days.drop_vars("start")), delta())


def test_degrees_keep_their_names_and_take_a_cell_size_in_metres():
    def in_degrees(cube):
        return cube.assign_coords(y=cube.y / 111_200, x=cube.x / 111_200).rename(y="latitude", x="longitude")

    on_fine_grid = COARSE.reindex(y=FINE.y, x=FINE.x, method="nearest").assign_attrs(native_resolution=480)
    result = fuse(in_degrees(FINE), in_degrees(on_fine_grid), TIMES, "kalman")
    assert result["ndvi"].dims == ("time", "latitude", "longitude")
    np.testing.assert_allclose(result["ndvi"], fuse(FINE, on_fine_grid, TIMES, "kalman")["ndvi"], atol=1e-6)


@pytest.mark.parametrize(("crs", "cell"), [(SINUSOIDAL, 232), ("EPSG:4326", 0.0025)])
def test_each_pixel_finds_its_cell_in_another_crs_in_any_tile(crs, cell):
    fine = FINE.assign_attrs(crs="EPSG:32634")
    x, y = Transformer.from_crs(32634, crs, always_xy=True).transform(*np.meshgrid(FINE.x, FINE.y))
    axes = {"y": np.arange(y.max() + cell, y.min() - cell, -cell), "x": np.arange(x.min() - cell, x.max() + cell, cell)}
    values = np.random.default_rng(0).uniform(0.3, 0.6, (9, *map(len, axes.values()))).astype(np.float32)
    coarse = xr.DataArray(values, {"time": COARSE["time"].values, **axes}, attrs={"crs": crs})
    scene = ArraySource.checked(fine, coarse).read(Window(0, 0, 40, 48), 0, 1)
    expected = coarse.sel(y=xr.DataArray(y), x=xr.DataArray(x), method="nearest")
    np.testing.assert_array_equal(scene.cells.nearest(scene.coarse.values), expected)
    assert 7.5 < scene.cell_pixels < 8.5
    tiled = fuse(fine.chunk(x=19), coarse, TIMES, "lmgm").compute()
    xr.testing.assert_allclose(tiled, fuse(fine, coarse, TIMES, "lmgm"), atol=2e-5)


def test_lazy_datasets_wait_until_they_are_computed():
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed too soon")):
        result = delta(
            xr.Dataset({name: stored(band) for name, band in FINE_BANDS.items()}).chunk(x=20),
            COARSE_BANDS,
            variables=["ndvi", "red"],
        )
    xr.testing.assert_allclose(result.compute(), delta(FINE_BANDS, COARSE_BANDS, variables=["ndvi", "red"]), atol=1e-3)


def test_what_odc_stac_loads_is_fused_once_the_messages_are_followed(tmp_path):
    farm = simulate(48, date(2021, 4, 1), date(2021, 7, 31))
    catalog = pystac.Catalog.from_file(write_catalog(farm, tmp_path))
    catalog.make_all_asset_hrefs_absolute()
    landsat, modis = (list(catalog.get_child(name).get_items()) for name in ("landsat-c2-l2", "modis-13Q1-061"))
    fine = odc.stac.load(landsat, ["red", "nir08", "qa_pixel"], chunks={})
    coarse = odc.stac.load(modis, ["250m_16_days_NDVI", "250m_16_days_pixel_reliability"])
    fine = fine[["red", "nir08"]].where(fine["qa_pixel"] & 0b11111 == 0)
    coarse = coarse[["250m_16_days_NDVI"]].where(coarse["250m_16_days_pixel_reliability"].isin([0, 1]))
    times = ["2021-05-20", "2021-06-20"]
    with pytest.raises(FusionError, match="scale_factor"), pytest.warns(FusionWarning, match="first day"):
        fuse(fine, coarse, times, variables="ndvi").compute()

    for band in fine.values():
        band.attrs.update(scale_factor=0.0000275, add_offset=-0.2)
    coarse = coarse.assign_coords(start=coarse.time, end=coarse.time + np.timedelta64(15, "D")) * 0.0001
    result, truth = fuse(fine, coarse, times, variables="ndvi"), farm.truth(times).values
    assert result.odc.geobox == farm.geobox
    assert (
        abs(result["ndvi"] - truth).mean() < 1.2 * abs(fuse(farm.fine(), farm.coarse(), times)["ndvi"] - truth).mean()
    )

    stack = stackstac.stack([item.to_dict() for item in landsat], ["red", "nir08"], epsg=32634, resolution=240)
    with pytest.warns(FusionWarning, match="xy_coords='center'"):
        fuse(fine, stack, times, variables="ndvi")
