"""Radar in the default method: on simulated rice, against slow versions of its loops, and as ``fuse`` takes it."""

from datetime import date

import numpy as np
import pytest
import xarray as xr
from pyproj import Transformer

from catalogs.simulation import simulate
from catalogs.simulation.landscape import inner
from fusion_core import FusionError, FusionWarning, Quality, fuse
from fusion_core.arrays import ArraySource
from fusion_core.methods.multiscale.loops import radar as loops
from fusion_core.methods.multiscale.radar import backscatter, departures
from fusion_core.model import Recipe
from fusion_core.passes import Passes
from fusion_core.scene import RadarSeries
from fusion_core.tiling import Window
from fusion_core.validation.protocols import Trial
from fusion_core.validation.sample import Sample
from tests.support.fusion_inputs import cube, dates

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DELTA = simulate(64, seed=1, rice=True, monsoon=(date(2021, 7, 23), date(2021, 9, 30)))
FINE, COARSE, RADAR = DELTA.fine(), DELTA.coarse(), DELTA.radar()
IS_RICE = DELTA.growth.crops(2021)[inner(DELTA.growth.landscape.parcels)] == "rice"
MONSOON = dates(range(215, 260, 8))
TRUTH = DELTA.truth(MONSOON).values


@pytest.fixture(scope="module")
def helped():
    return fuse(FINE, COARSE, MONSOON, radar=RADAR)


@pytest.fixture(scope="module")
def optical():
    return fuse(FINE, COARSE, MONSOON)


def error(result):
    return np.abs(result["ndvi"].values - TRUTH).mean()


def test_a_crop_that_only_radar_saw_reaches_its_peak_and_is_marked(helped, optical):
    peak_errors = [
        np.abs(one["ndvi"].max("time") - TRUTH.max(axis=0)).values[IS_RICE].mean() for one in (helped, optical)
    ]
    assert peak_errors[0] < 0.12 < 0.4 < peak_errors[1]
    assert (np.abs(helped["ndvi"] - TRUTH) < 1.645 * helped["ndvi_sd"]).mean() > 0.85
    assert helped["ndvi_sd"].mean() < optical["ndvi_sd"].mean()
    np.testing.assert_array_equal(helped["quality"] == Quality.RADAR, optical["quality"] == Quality.NEITHER_SENSOR)


def test_the_flooding_of_paddies_does_not_move_the_woods(helped, optical):
    is_wood = DELTA.growth.crops(2021)[inner(DELTA.growth.landscape.parcels)] == "wood"
    with_radar, without = (np.abs(one["ndvi"].values - TRUTH)[:, is_wood].mean() for one in (helped, optical))
    assert with_radar < without + 0.01


def test_clear_pixels_keep_their_values():
    times = FINE["time"].values[10:14]
    with_radar, without = (fuse(FINE, None, times, radar=radar) for radar in (RADAR, None))
    is_clear = without["quality"] == Quality.OBSERVED
    assert 0 < is_clear.mean() < 1
    xr.testing.assert_allclose(with_radar.where(is_clear), without.where(is_clear), atol=1e-6)


def test_tiles_do_not_show(monkeypatch):
    radar = RADAR.where((RADAR["orbit"] == 51) | (RADAR.x > RADAR.x[20]))
    whole = fuse(FINE, COARSE, MONSOON, radar=radar)
    monkeypatch.setattr("fusion_core.methods.multiscale.radar.blending._BLOCK_SIZE", 19)
    tiled = fuse(FINE.chunk(x=37), COARSE, MONSOON, radar=radar.chunk(time=20, y=30)).compute()
    xr.testing.assert_allclose(tiled, whole, rtol=0, atol=2e-5)


@pytest.mark.parametrize(
    "radar",
    [
        RADAR.isel(time=np.random.default_rng(0).permutation(61)).assign_coords(time=RADAR["time"].values),
        RADAR * 0 + 0.1,
        RADAR * np.nan,
        RADAR.isel(time=[30]),
    ],
    ids=["shuffled", "constant", "empty", "one pass"],
)
def test_radar_that_tells_nothing_changes_nothing(radar, optical):
    xr.testing.assert_identical(fuse(FINE, COARSE, MONSOON, radar=radar), optical)


_LATE, _ONE_TRACK = RADAR["time"] > dates(180), RADAR["orbit"] == 51


@pytest.mark.parametrize(
    "radar",
    [
        RADAR[["vh"]],
        RADAR.rename(vv="HH", vh="HV"),
        RADAR.where(_ONE_TRACK | (RADAR.x > RADAR.x[30])),
        RADAR.sel(time=_ONE_TRACK | ~_LATE),
        RADAR.isel(time=slice(None, None, -1)),
    ],
    ids=["one polarisation", "HH and HV", "a track over half the area", "passes that halve", "newest first"],
)
def test_other_kinds_of_series_help_too(radar, optical):
    assert error(fuse(FINE, COARSE, MONSOON, radar=radar)) < 0.5 * error(optical)


def test_a_slope_that_faces_one_track_and_a_frozen_day_hardly_matter(helped):
    slope = xr.where(_ONE_TRACK & (RADAR.x > RADAR.x[30]), 4, 1)
    frost = xr.where(RADAR["time"] == RADAR["time"].sel(time="2021-08-25", method="nearest").values, 0.1, 1)
    assert error(fuse(FINE, COARSE, MONSOON, radar=RADAR * slope * frost)) < 1.25 * error(helped)


def test_where_and_when_there_are_no_passes_the_optical_values_stay(optical):
    stopped = fuse(FINE, COARSE, MONSOON, radar=RADAR.sel(time=~_LATE))
    xr.testing.assert_identical(stopped, optical)
    half = fuse(FINE, COARSE, MONSOON, radar=RADAR.isel(x=slice(32)))
    xr.testing.assert_identical(half.isel(x=slice(32, None)), optical.isel(x=slice(32, None)))
    assert (half["quality"][3, :, :32] == Quality.RADAR).all()


def test_radar_dates_a_step_and_leaves_a_town_and_a_wood_alone():
    random, pass_days = np.random.default_rng(0), np.arange(0, 400, 6)
    image_days = np.setdiff1d(np.arange(0, 400, 16), [176, 192, 208])
    cuts, kinds = (
        np.kron(one, np.ones((8, 8))) for one in (random.uniform(20, 380, (8, 8)), np.indices((8, 8))[0] % 4)
    )

    def truth(days):
        return np.select(
            [kinds == 0, kinds == 1], [0.15, 0.85], np.where(np.asarray(days)[:, None, None] < cuts, 0.8, 0.2)
        )

    power = np.where(kinds == 0, 0.3 * random.lognormal(0, 0.5, (len(pass_days), 1, 64)), 0.05 * truth(pass_days))
    radar = xr.Dataset({"vh": cube(power * random.gamma(4.4, 1 / 4.4, power.shape), pass_days)})
    fine, days = cube(truth(image_days) + random.normal(0, 0.02, (22, 64, 64)), image_days), np.arange(164, 222, 4)
    with_radar, without = (
        abs(fuse(fine, None, dates(days), radar=r)["ndvi"].values - truth(days)) for r in (radar, None)
    )
    is_cut = (kinds > 1) & (cuts > 160) & (cuts < 224)
    assert with_radar[:, is_cut].mean() < 0.6 * without[:, is_cut].mean()
    assert max(with_radar[:, kinds == kind].mean() - without[:, kinds == kind].mean() for kind in (0, 1)) < 0.01


def test_two_images_are_enough_unless_shuffled_passes_do_as_well():
    days = RADAR["time"].sel(time=["2021-04-18", "2021-06-15"], method="nearest").values
    fine, times = DELTA.truth(days), dates([235])
    shuffled = RADAR.isel(time=np.random.default_rng(0).permutation(61)).assign_coords(time=RADAR["time"].values)
    helped, useless, optical = (fuse(fine, None, times, radar=radar) for radar in (RADAR, shuffled, None))
    misses = [abs(one["ndvi"].values - DELTA.truth(times).values).mean() for one in (helped, optical)]
    assert misses[0] < 0.5 * misses[1]
    assert (helped["ndvi_sd"] >= optical["ndvi_sd"]).all()
    xr.testing.assert_identical(useless, optical)
    close = DELTA.truth(["2021-04-18", "2021-04-19"])
    xr.testing.assert_identical(fuse(close, None, times, radar=RADAR), fuse(close, None, times))


def test_a_frozen_day_counts_for_nothing_and_weeks_of_flood_count_in_full():
    series = np.random.default_rng(0).normal(0, 0.5, (30, 100)).astype(np.float32)
    days = np.arange(30.0) * 6
    days[6], series[4] = days[5], np.nan
    series[5:7] -= 8
    series[15:19] -= 8
    weights = backscatter._weights_of_passes(series, days)
    assert weights[5:7].max() < 0.01
    assert (np.delete(weights, [5, 6]) == 1).all()


def scene_with_radar(fine=FINE):
    source = ArraySource.checked(fine, None)
    source = ArraySource(**vars(source) | {"radar": Passes.on_grid_of(RADAR, source.fine.layers)})
    return source.read(Window(0, 0, 64, 64), 0, 11)


def test_the_model_says_what_radar_gained():
    recipe, scene = Recipe.parse("multiscale", {}), scene_with_radar()
    assert 0.2 < recipe.fit([scene]).radar_gain < 0.8
    assert recipe.fit([type(scene)(**vars(scene) | {"radar": None})]).radar_gain is None


@pytest.mark.parametrize("days", [[100], [100, 105, 110]])
def test_radar_that_no_trial_tested_has_no_gain_to_report(days):
    assert Recipe.parse("multiscale", {}).fit([scene_with_radar(DELTA.truth(dates(days)))]).radar_gain is None


def test_a_forecast_trial_is_shown_no_later_pass():
    sample = Sample([scene_with_radar()], [np.ones((64, 64), bool)], 11)
    days = sample.scenes[0].radar.days
    shown, too_early = (
        sample.as_shown(Trial(np.arange(3), np.array([3]), until=day)) for day in (days[9], days[0] - 1)
    )
    assert (shown.scenes[0].radar.days[-1], shown.scenes[0].radar.power.shape[1]) == (days[9], 10)
    assert too_early.scenes[0].radar is None


@pytest.mark.parametrize(
    ("radar", "method", "message"),
    [
        (10 * np.log10(RADAR), "multiscale", "must be decibels"),
        (RADAR * 1e4, "multiscale", "calibrated"),
        (RADAR.rename(vv="a", vh="b"), "multiscale", "one or more of vv"),
        (RADAR["vv"].values, "multiscale", "radar is a ndarray"),
        (RADAR.assign_coords(time=RADAR["time"] + np.timedelta64(800, "D")), "multiscale", "same period"),
        (RADAR.assign_coords(x=RADAR.x + 1e5), "multiscale", "over the same ground"),
        (RADAR.assign_coords(orbit=RADAR.x), "multiscale", "one label for each time"),
        (RADAR.assign_coords(orbit=("time", np.arange(61))), "multiscale", "relative orbit"),
        (RADAR, "delta", "delta cannot use radar"),
    ],
)
def test_unusable_radar_is_refused(radar, method, message):
    with pytest.raises(FusionError, match=message):
        fuse(FINE, COARSE, MONSOON, method, radar=radar)


def test_power_on_a_finer_grid_is_averaged_without_its_fill():
    power = np.random.default_rng(0).gamma(4, 0.02, (2, 12, 15)).astype(np.float32)
    power[0, 4, 4] = power[1, :3, :3] = np.nan
    radar = xr.Dataset({"vv": cube(np.nan_to_num(power, nan=-32768), [0, 6], 10).assign_attrs(nodata=-32768)})
    with pytest.warns(FusionWarning, match="'mask'"):
        passes = Passes.on_grid_of(
            radar.assign(mask=radar["vv"]), cube(np.ones((1, 4, 6)), [3]).to_dataset(name="ndvi")
        )
    np.testing.assert_allclose(
        passes.power[0, ..., :5], xr.DataArray(power).coarsen(dim_1=3, dim_2=3).mean(), rtol=1e-6
    )
    assert np.isnan(passes.power[..., 5]).all()


def test_a_positive_fill_is_not_taken_for_power():
    radar = xr.Dataset({"vv": cube(np.tile([0.1, 0.1, 9999], (1, 3, 1)), [0], 10)})
    with pytest.warns(FusionWarning, match="9999, which is taken for fill"):
        passes = Passes.on_grid_of(radar, cube(np.ones((1, 2, 2)), [3]).to_dataset(name="ndvi"))
    assert passes.power[0, 0, 0, 0] == pytest.approx(0.1)


def test_power_in_another_crs_lands_on_its_own_ground():
    fine = FINE[:1, :8, :8].to_dataset().assign_attrs(crs="EPSG:32634")
    x, y = Transformer.from_crs(32634, 4326, always_xy=True).transform(*np.meshgrid(fine.x, fine.y))
    latitude, longitude = (np.arange(axis.min() - 5e-4, axis.max() + 5e-4, 5e-5) for axis in (y, x))

    def plane(north, east):
        return 0.1 + 100 * (north - y.min()) + 50 * (east - x.min())

    coords = {"time": fine["time"].values, "latitude": latitude, "longitude": longitude}
    radar = xr.DataArray(plane(latitude[:, None], longitude)[None], coords, name="vv")
    np.testing.assert_allclose(Passes.on_grid_of(radar, fine).power[0, 0], plane(y, x), atol=0.004)


def test_speckle_is_averaged_as_a_slow_filter_would():
    random = np.random.default_rng(0)
    fine, power = random.random((3, 9, 11), np.float32), random.random((1, 2, 9, 11), np.float32) + 0.1
    fine[random.random(fine.shape) < 0.4] = power[random.random(power.shape) < 0.1] = np.nan
    looks = backscatter.Looks(np.zeros(2, int), np.arange(2), *np.zeros((5, 2)))
    model, whole = backscatter.Backscatter(0.2, (looks,), np.zeros(2), np.ones(2)), Window(0, 0, 9, 11)
    (fast,) = model.decibels(RadarSeries(power, ("vv",), np.zeros(2), ("", "")), fine, whole, whole)
    slow = power[0].astype(float)
    for down, across in (0, 1), (1, 0), (0, 2), (2, 0), (0, 4), (4, 0):
        before = slow.copy()
        for t, y, x in np.ndindex(slow.shape):
            values, weights = [before[t, y, x]], [1]
            for row, column in (y - down, x - across), (y + down, x + across):
                if 0 <= row < 9 and 0 <= column < 11 and not np.isnan(before[t, row, column]):
                    squares = [one**2 for one in fine[:, y, x] - fine[:, row, column] if not np.isnan(one)]
                    values.append(before[t, row, column])
                    weights.append(np.exp(-np.mean(squares or 0.2) / 0.2))
            slow[t, y, x] = np.average(values, weights=weights)
    np.testing.assert_allclose(fast.reshape(slow.shape), 10 * np.log10(slow), atol=1e-4)


def test_the_terms_agree_with_their_definitions():
    random, image_days, days = np.random.default_rng(0), np.array([0.0, 10, 30, 70, 80]), np.array([-5.0, 10, 45, 99])
    values, states = random.normal(size=(5, 20)), 0.5 * random.normal(size=(9, 5, 20))
    values[random.random(values.shape) < 0.4], values[:, 0], states[:, 4] = np.nan, np.nan, random.random((9, 20))
    stretch, levels = departures.Stretch.of(values, 1), random.normal(size=(2, 20))
    series = departures.Series(image_days, values, backscatter.States(states[:5], levels), stretch)
    rows = series.rows(days, states[5:])
    assert not rows[..., 0].any()
    for (d, day), p in ((pair, p) for pair in enumerate(days) for p in np.flatnonzero(np.isfinite(values).any(axis=0))):
        clear, now = np.flatnonzero(np.isfinite(values[:, p])), states[5 + d, :, p]
        own, then, seen = stretch.apply(values[clear, p]), states[clear, :, p], image_days[clear]
        position = np.interp(day, seen, np.arange(len(clear)))
        first, last, share = int(np.floor(position)), int(np.ceil(position)), position % 1
        line, line_states = np.interp(day, seen, own), [np.interp(day, seen, state) for state in then.T[:4]]
        off_line, change = now[:4] - line_states, then[last, :4] - then[first, :4]
        distances = ((then[:, :4] - np.array([now[:4], line_states])[:, None]) ** 2).sum(axis=2)
        alike = np.maximum(1 - distances / (3 + 2 * states[:5, :4, p].var(axis=0).sum()), 0) ** 4
        of_now, of_line = alike * then[:, 4] @ (own - line) / (alike @ then[:, 4] + 0.05)
        mean, apart = own.sum() / (len(own) + 1), abs(seen[[first, last]] - day)
        away = apart.prod() / apart.sum() if last > first else apart[0]
        expected = [
            *line_states,
            *off_line,
            *series.radar.levels[:, p],
            mean,
            np.sqrt((own @ own + 1) / (len(own) + 1) - mean**2) - 1,
            line,
            of_now - of_line / (1 + away / 35) ** 2,
            (own[last] - own[first]) * (np.clip(share + off_line @ change / (change @ change + 0.4), 0, 1) - share),
            away,
            min(now[4], then[first, 4], then[last, 4]),
            np.interp(day, seen, values[clear, p]),
        ]
        np.testing.assert_allclose(rows[d, :, p], expected, atol=1e-4)

    flat = rows.transpose(0, 2, 1).reshape(-1, loops.ROWS)
    weights = random.normal(size=departures.ramps(flat).shape[1]).astype(np.float32)
    fast = departures.departure(rows, np.append(np.zeros(6, np.float32), weights), series)
    line = flat[:, loops.LINE]
    slow = stretch.undo(line + departures.ramps(flat) @ weights) - stretch.undo(line)
    slow, ever_clear = slow.reshape(fast.shape)[:, 1:], values[:, 1:]
    line = rows[:, loops.PLAIN_LINE, 1:]
    within = np.clip(line + slow, np.nanmin(ever_clear, axis=0), np.nanmax(ever_clear, axis=0)) - line
    np.testing.assert_allclose(fast[:, 1:], (slow + within) / 2, atol=1e-4)
    np.testing.assert_allclose(stretch.undo(stretch.apply(np.linspace(-1, 1, 5))), np.linspace(-1, 1, 5), atol=1e-6)
