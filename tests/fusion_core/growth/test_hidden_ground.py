"""Seasons and field means where the ground was under snow, unseen or masked."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fusion_core import Quality
from fusion_core.growth import field_profiles, find_seasons
from fusion_core.growth.hidden_ground import HiddenGround

CLASSES = {"f": Quality.FUSED, "s": Quality.SNOW, "n": Quality.NEITHER_SENSOR}


@pytest.mark.parametrize(
    ("classes", "snow"),
    [("fsnnsf", ".xxxx."), ("fsnnff", ".x...."), ("ffnnsf", "....x."), ("nnsfsn", "xxx.xx"), ("nnfsfn", "...x..")],
)
def test_unseen_dates_count_as_snow_only_where_no_bare_ground_borders_them(classes, snow):
    quality = np.array([[CLASSES[letter]] for letter in classes])
    hidden = HiddenGround.of(quality, 8.0 * np.arange(len(classes)))
    assert "".join(".x"[int(one)] for one in hidden.snow[:, 0]) == snow
    assert (hidden.blackout == ((quality == Quality.NEITHER_SENSOR) & ~hidden.snow)).all()


def test_a_season_that_begins_in_a_blackout_after_snow_is_marked_and_does_not_begin_under_the_snow():
    dates = pd.date_range("2020-09-01", "2021-12-31", freq="8D")
    is_snow = (dates >= "2020-11-01") & (dates < "2021-05-20")
    is_unseen = (dates >= "2021-05-20") & (dates < "2021-08-01")
    curve = 0.25 + 0.55 * np.exp(-(((dates - pd.Timestamp("2021-07-20")).days.values / 45) ** 2))
    quality = np.select([is_snow, is_unseen], [Quality.SNOW, Quality.NEITHER_SENSOR], Quality.FUSED)
    (season,) = find_seasons(curve, dates, quality=quality).itertuples()
    assert season.green_up >= pd.Timestamp("2021-05-15")
    assert season.blackout_days >= 64


def test_a_field_that_is_mostly_masked_has_no_mean_from_the_pixels_that_are_left():
    ndvi = np.full((3, 10, 10), 0.5, np.float32)
    ndvi[1, 1:], ndvi[2, :1] = np.nan, np.nan
    quality, dims = np.where(np.isnan(ndvi), Quality.NEITHER_SENSOR, Quality.FUSED), ("time", "y", "x")
    cube = xr.Dataset({"ndvi": (dims, ndvi), "quality": (dims, quality)}, {"time": pd.date_range("2021", periods=3)})
    field = field_profiles(cube, np.ones((10, 10), int), most_masked=0.2).sel(field=1)
    np.testing.assert_array_equal(field["mean"], [0.5, np.nan, 0.5])
    assert list(field["masked_pixels"]) == [0, 90, 10]


def test_an_evergreen_has_no_season_from_the_guesses_in_a_blackout_beside_snow():
    dates = pd.date_range("2021-01-01", "2021-12-31", freq="8D")
    curve, quality = np.full(len(dates), 0.7), np.full(len(dates), Quality.FUSED)
    curve[17:28] = [0.55, 0.35, 0.15, *[0.05] * 5, 0.15, 0.35, 0.55]
    quality[17:28], quality[20:25] = Quality.NEITHER_SENSOR, Quality.SNOW
    assert find_seasons(curve, dates, quality=quality).empty
