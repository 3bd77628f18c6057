import datetime

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fusion_core import FusionError, Quality, fuse
from tests.support.fusion_inputs import DIMS, cube, dates, flat, fused, landscape, whole_scene, with_bands

FINE, COARSE, _ = landscape((40, 48))
EPOCH = 18628  # 1 January 2021, in days since 1970.


def delta(fine=FINE, coarse=COARSE, times=None):
    return fuse(fine, coarse, times, "delta")


def test_times_default_to_the_coarse_dates():
    np.testing.assert_array_equal(delta()["time"], COARSE["time"])


def test_times_come_back_in_the_order_given_repeats_and_all():
    result = delta(times=dates([90, 30, 90]))
    xr.testing.assert_identical(result, delta(times=dates([30, 90])).isel(time=[1, 0, 1]))


@pytest.mark.parametrize(
    "times",
    [
        "2021-02-10",
        ["2021-02-10"],
        ["2021-02-10T18:30"],
        [datetime.date(2021, 2, 10)],
        datetime.datetime(2021, 2, 10),
        pd.date_range("2021-02-10", periods=1),
        pd.date_range("2021-02-10", periods=1, tz="UTC"),
        ["2021-02-10T00:00:00Z"],
        ["20210210"],
        xr.DataArray(dates([40])),
    ],
)
@pytest.mark.filterwarnings("error")
def test_times_are_read_as_people_give_them(times):
    np.testing.assert_array_equal(delta(times=times)["ndvi"], delta(times=dates([40]))["ndvi"])


@pytest.mark.parametrize(
    "times",
    [[], [1, 2], ["soon"], ["2021-02-30"], [None], ["NaT"], [dates([1, 2])], ["0021-02-10"], ["10/02/2021"], [{}, 3]],
)
def test_unusable_times_are_refused(times):
    with pytest.raises(FusionError, match=r"times .* Give one or more dates"):
        delta(times=times)


@pytest.mark.parametrize(
    ("fine", "coarse", "message"),
    [
        (FINE.values, COARSE, "fine is a ndarray"),
        (FINE, COARSE.to_dataset(name="ndvi"), "coarse is a Dataset"),
        (FINE[0], COARSE, "fine has the dimensions"),
        (FINE, COARSE.rename(x="lon"), "coarse has the dimensions"),
        (FINE[:0], COARSE, "fine is empty"),
        (FINE > 0, COARSE, "fine holds bool"),
        (FINE.drop_vars("time"), COARSE, "fine.time must hold a date"),
        (FINE, COARSE.assign_coords(start=("time", range(9))), "coarse.start must hold a date"),
        (FINE, COARSE.assign_coords(start=COARSE["end"], end=COARSE["start"]), "coarse.start is after"),
        (FINE, COARSE.assign_coords(start=COARSE["start"].broadcast_like(COARSE)), "coarse.start is over"),
        (FINE.assign_coords(platform=("x", ["a"] * 48)), COARSE, "fine.platform is over"),
        (FINE, COARSE.assign_coords(weight=("time", ["good"] * 9)), "coarse.weight holds"),
        (FINE.assign_coords(x=[f"column {k}" for k in range(48)]), COARSE, "fine.x holds"),
        (FINE.isel(x=[0, 1, 5]), COARSE, "fine.x is not evenly spaced"),
        (FINE, COARSE.assign_coords(x=COARSE.x + 1e5), "same projected CRS"),
        (FINE, COARSE * np.nan, "coarse images have no usable value"),
        (with_bands(FINE).assign_coords(band=["red", "blue"]), COARSE, "one labelled 'nir'"),
        *(
            (FINE, COARSE.assign_attrs(native_resolution=size), "native_resolution")
            for size in (0, -250, np.nan, np.inf, "250 m", (250, 250))
        ),
        (
            FINE.assign_coords(x=FINE.x / 1e5),
            COARSE.assign_coords(x=COARSE.x / 1e5).assign_attrs(native_resolution=250),
            "units of x and y",
        ),
    ],
)
def test_unusable_arrays_are_refused(fine, coarse, message):
    with pytest.raises(FusionError, match=message):
        delta(fine, coarse)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("STARFM", {}, "Did you mean 'starfm'"),
        (["wa"], {}, "Unknown method"),
        ("starfm", {"windw": 3}, "Did you mean 'window'"),
        ("linear", {"window": 3}, "There are none"),
        ("starfm", {"window": 50}, "'window' must be odd.*49 or 51"),
        ("estarfm", {"window": 50}, "'window' must be odd"),
        ("estarfm-kalman", {"window": 50}, "'window' must be odd"),
        ("starfm", {"window": 5.0}, "whole number"),
        ("starfm", {"window": True}, "whole number"),
        ("starfm", {"window": 10**400}, "from 1 to 501"),
        ("starfm", {"pairs": 3}, "from 1 to 2"),
        ("estarfm", {"bands": 1}, "true or false"),
        ("kalman", {"mode": "forwards"}, "Did you mean 'forward'"),
        ("wp", {"p": 0}, "from 0.01"),
        ("wa", {"tx": float("nan")}, "at least 1"),
        ("wa", {"tx": float("inf")}, "at least 1"),
        ("wa", {"p": 2}, "Unknown wa option"),
        ("lmgm", {"smoothing": 4}, "'smoothing' must be odd"),
        ("lmgm", {"fill_window": 4}, "'fill_window' must be odd"),
        ("lmgm", {"classes": 10}, "3 × 3 coarse cells cannot be unmixed into 10"),
        ("wlm", {"window": 4}, "'window' must be odd"),
    ],
)
def test_bad_options_are_refused_before_the_arrays_are_looked_at(method, options, message):
    with pytest.raises(FusionError, match=message):
        fuse(None, None, method=method, **options)


@pytest.mark.parametrize("method", ["estarfm", "estarfm-kalman", "wa", "wp"])
@pytest.mark.parametrize("fine", [FINE, FINE.chunk(), with_bands(FINE).chunk()])
def test_missing_bands_are_reported_at_once_even_for_lazy_input(method, fine):
    with pytest.raises(FusionError, match="'red' and 'nir'"):
        fuse(fine, COARSE, method=method, bands=True)


@pytest.mark.parametrize(
    ("fine", "coarse"),
    [(FINE.chunk(x=17, time=1), COARSE), (FINE, COARSE.chunk(time=2)), (FINE.chunk(y=9), COARSE.chunk(x=2))],
)
def test_lazy_input_gives_the_same_result_and_computes_no_image_until_asked(fine, coarse):
    def refuse(*_, **__):
        raise AssertionError("computed too soon")

    coarse = coarse.assign_coords(COARSE.coords)
    with dask.config.set(scheduler=refuse):
        result = fuse(fine, coarse, method="kalman")
    assert all(layer.chunks for layer in result.values())
    xr.testing.assert_identical(result.compute(), fuse(FINE, COARSE, method="kalman"))


@pytest.mark.parametrize("axis", DIMS)
@pytest.mark.parametrize("flipped", ["fine", "coarse", "both"])
def test_axes_may_run_either_way(axis, flipped):
    reverse = {axis: slice(None, None, -1)}
    fine = FINE if flipped == "coarse" else FINE.isel(reverse)
    result = delta(fine, COARSE if flipped == "fine" else COARSE.isel(reverse))
    np.testing.assert_array_equal(result["y"], fine["y"])
    xr.testing.assert_allclose(result.reindex_like(delta()), delta(), atol=1e-6)


def test_dimensions_may_come_in_any_order_and_values_in_any_type():
    xr.testing.assert_identical(delta(FINE.transpose("x", "time", "y").astype(float), COARSE.T), delta())


def test_arrays_without_spatial_coordinates_cover_the_same_ground():
    result = delta(FINE.drop_vars(["x", "y"]), COARSE.drop_vars(["x", "y"]))
    np.testing.assert_allclose(result["ndvi"], delta()["ndvi"], atol=1e-6)


@pytest.mark.parametrize("method", ["kalman", "lmgm", "wlm"])
def test_coarse_images_may_be_on_their_own_grid_or_on_the_fine_one(method):
    resampled = COARSE.reindex(y=FINE.y, x=FINE.x, method="nearest").assign_attrs(native_resolution=240)
    np.testing.assert_allclose(fused(FINE, resampled, [45], method), fused(FINE, COARSE, [45], method), atol=1e-5)


@pytest.mark.parametrize(
    ("on_fine_grid", "native", "cell_pixels", "oversampling"),
    [(False, None, 8, 1), (False, 480, 16, 2), (True, 480, 16, 16), (True, "480", 16, 16), (True, None, 8, 8)],
)
def test_native_resolution_gives_the_true_cell_size(on_fine_grid, native, cell_pixels, oversampling):
    coarse = COARSE.reindex(y=FINE.y, x=FINE.x, method="nearest") if on_fine_grid else COARSE
    scene = whole_scene(FINE, coarse.assign_attrs(native_resolution=native))
    assert (scene.cell_pixels, scene.oversampling) == (cell_pixels, oversampling)


def test_periods_dates_weights_and_platforms_reach_the_method():
    observed = COARSE["start"].broadcast_like(COARSE).where(COARSE.notnull())
    coarse = COARSE.assign_coords(observed=observed.variable, weight=("time", np.linspace(0.2, 1, 9)), platform="terra")
    series = whole_scene(FINE, coarse[::-1], cells=0).coarse
    np.testing.assert_array_equal([series.start, series.end], EPOCH + np.arange(0, 140, 16) + [[0], [15]])
    np.testing.assert_array_equal(series.observed, series.start[:, None, None] + 0 * series.values)
    np.testing.assert_allclose(series.weight[:, 1, 2], np.linspace(0.2, 1, 9))
    assert series.platforms == ("terra",) * 9


def test_a_composite_without_a_period_covers_its_own_day():
    series = whole_scene(FINE, COARSE.drop_vars(["start", "end"])).coarse
    np.testing.assert_array_equal([series.start, series.end], [series.days] * 2)


def test_one_composite_may_have_a_scalar_period():
    single = COARSE[3].expand_dims("time")
    xr.testing.assert_identical(delta(coarse=single), delta(coarse=COARSE[[3]]))


def test_images_of_one_day_are_averaged_and_infinity_counts_as_missing():
    fine = cube([[[0.2, np.nan, np.inf]], [[0.4, 0.5, 0.1]]], [10, 10])
    np.testing.assert_allclose(fused(fine, flat([0.3], [10], (1, 3)), [10], "nearest"), [[[0.3, 0.5, 0.1]]], atol=1e-6)


def test_bands_become_ndvi_whatever_their_order():
    bands = with_bands(FINE).assign_coords(band=["RED", "nir08"])[::-1]
    xr.testing.assert_allclose(delta(bands, with_bands(COARSE)), delta(), atol=1e-5)


def test_an_index_is_held_between_minus_one_and_one():
    assert fused(flat([0.9], [0]), flat([0.5, 0.9], [0, 10]), [10], "delta").max() == 1


def test_the_result_keeps_the_grid_and_says_how_it_was_made():
    result = fuse(FINE.assign_coords(spatial_ref=0), COARSE, dates([45]), "wp", p=3)
    assert set(result.coords) == {"time", "y", "x", "spatial_ref"}
    assert (result.attrs["method"], result.attrs["p"]) == ("wp", "3.0")
    meanings = dict(zip(result["quality"].flag_meanings.split(), result["quality"].flag_values, strict=True))
    assert meanings["coarse_only"] == Quality.COARSE_ONLY


@pytest.mark.parametrize(
    ("red", "nir", "expected"),
    [(0.02, -0.003, -0.5), (-0.01, -0.01, 0), (-5, 3000, 1), (0, 0, None), (-0.2, -0.2, None), (-9999, 0.3, None)],
)
def test_dark_bands_are_an_observation_and_fill_is_a_gap(red, nir, expected):
    fine, coarse = with_bands(flat([0.5, 0.5, 0.5], [0, 16, 32])), with_bands(flat([0.5], [16]))
    fine[:, 1, 0, 0] = [red, nir]
    pixel = fuse(fine, coarse, dates([16]), "linear").isel(time=0, y=0, x=0)
    assert pixel.ndvi == pytest.approx(0.5 if expected is None else expected, abs=1e-4)
    assert (pixel.quality == Quality.OBSERVED) == (expected is not None)
