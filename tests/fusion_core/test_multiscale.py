"""What multiscale promises, on small made-up landscapes. test_laws.py holds what every method must do."""

from dataclasses import replace

import numpy as np
import pytest

from fusion_core import Quality, fuse, tiling
from fusion_core.methods.multiscale.changes import fit_usual_change
from fusion_core.methods.multiscale.coarse import fit_coarse, smooth_coarse
from fusion_core.methods.multiscale.jumps import AFTER, BEFORE
from fusion_core.methods.multiscale.steps import find_steps
from fusion_core.model import Recipe
from fusion_core.scene import CoarseSeries
from fusion_core.tiling import Window
from tests.support.fusion_inputs import ShearedSource, block_means, cube, dates, fused, landscape, whole_scene

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SHAPE = (64, 64)
FINE_DAYS, COARSE_DAYS = np.arange(10, 200, 16), np.arange(2, 210, 8)
SEASON = landscape(SHAPE)[2]
FIELD = np.s_[..., 22:44, 26:52]


def observe(truth=SEASON, fine_days=FINE_DAYS, coarse_days=COARSE_DAYS, coarse_noise=0.005):
    random = np.random.default_rng(0)
    fine, coarse = truth(fine_days), block_means(truth(coarse_days), 8) + 0.03
    fine, coarse = fine + random.normal(0, 0.005, fine.shape), coarse + random.normal(0, coarse_noise, coarse.shape)
    return cube(fine, fine_days), cube(coarse, coarse_days, 240.0)


def with_event(first, last, change):
    def truth(days):
        values, days = SEASON(days), np.asarray(days)
        values[FIELD] += change * ((first <= days) & (days <= last))[:, None, None]
        return values

    return truth


def test_clear_pixels_come_back_as_they_were_seen():
    fine, coarse, _ = landscape(SHAPE)
    result = fuse(fine, coarse, fine["time"].values)
    observed = result["quality"].values == Quality.OBSERVED
    assert observed.sum() > 0.99 * fine.count()
    np.testing.assert_allclose(result["ndvi"].values[observed], fine.values[observed], atol=1e-5)


def test_the_clear_part_of_a_field_fills_its_cloudy_part():
    truth = with_event(FINE_DAYS[5], FINE_DAYS[5], 0.1)
    fine, coarse = observe(truth)
    fine[5] = fine[5] + 0.05
    fine[5, 28:38, 20:36] = np.nan
    expected = truth(FINE_DAYS[[5]]) + 0.05
    errors = (np.abs(fused(fine, coarse, FINE_DAYS[[5]], method) - expected) for method in ("multiscale", "delta"))
    ours, plain = (error[0, 28:38, 20:36].mean() for error in errors)
    assert ours < plain / 2


def test_a_harvest_between_two_images_is_dated_by_the_coarse_series_and_keeps_its_edge():
    truth, days = with_event(98, 999, -0.4), [94, 98]
    fine, coarse = observe(truth, coarse_days=np.arange(2, 210, 4))
    ours, line, plain = (
        fused(fine, coarse, days, method) - truth(days) for method in ("multiscale", "linear", "delta")
    )
    assert np.abs(ours[FIELD]).mean() < 0.6 * np.abs(line[FIELD]).mean()
    edge = np.s_[:, 24:42, 24:28]
    assert np.abs(ours[edge]).mean() < np.abs(plain[edge]).mean()


def test_the_last_image_before_a_harvest_is_not_taken_for_a_spike():
    truth = with_event(98, 999, -0.4)
    fine, coarse = observe(truth, coarse_days=np.arange(2, 210, 16))
    np.testing.assert_allclose(fused(fine, coarse, [90], "multiscale")[FIELD], truth([90])[FIELD], atol=0.03)


def test_a_missed_cloud_is_dropped_and_marked_but_a_flood_that_both_sensors_saw_is_kept():
    day = FINE_DAYS[5]
    flood = with_event(day - 8, day + 8, -0.4)
    fine, coarse = observe(flood)
    fine[8, 5:15, 5:15] -= 0.3
    result = fuse(fine, coarse, dates(FINE_DAYS[[5, 8]]))
    error = np.abs(result["ndvi"].values - flood(FINE_DAYS[[5, 8]]))
    assert error[1, 5:15, 5:15].max() < 0.03
    assert (result["quality"][1, 5:15, 5:15] == Quality.FUSED).all()
    assert error[0][FIELD].mean() < 0.03


WOOD = 0.5 + 0.05 * SEASON([0])[0]


def wood_with(change, first=100, last=999, where=FIELD):
    def truth(days):
        values, days = np.repeat(WOOD[None], len(days), axis=0), np.asarray(days)
        values[where] += change * ((first <= days) & (days <= last))[:, None, None]
        return values

    return truth


@pytest.mark.parametrize("change", [-0.3, 0.3])
@pytest.mark.parametrize("units", [(1, 0), (0.1, 0), (30, 280)], ids=["index", "reflectance", "kelvin"])
def test_a_step_holds_from_its_first_image_whichever_way_and_in_any_units(change, units):
    truth, (gain, zero) = wood_with(change), units
    fine, coarse = (gain * series + zero for series in observe(truth))
    for images, days in ((len(fine), [70, 86, 89, 107, 110, 130]), (7, [107, 110, 122]), (8, [123, 130])):
        result = fuse(fine[:images], coarse[coarse.time <= fine.time[images - 1]], dates(days))
        assert np.abs((result.ndvi.values - zero) / gain - truth(days)).max() < 0.06, images


def test_a_fire_over_the_whole_area_is_believed():
    truth = wood_with(-0.35, where=np.s_[...])
    fine, coarse = observe(truth, fine_days=FINE_DAYS[:7], coarse_days=COARSE_DAYS[:13])
    np.testing.assert_allclose(fused(fine, coarse, [108, 114], "multiscale"), truth([108, 114]), atol=0.04)


def test_the_steps_know_their_bounds_and_their_size():
    fine, _ = observe(wood_with(-0.3))
    fine[6, :30] = np.nan
    values, days = fine.values.reshape(len(fine), -1), FINE_DAYS.astype(float)
    steps = find_steps(values, np.arange(len(days)), values, fit_usual_change(values, values, days, np.nanstd(values)))
    steps = steps.take(np.flatnonzero(steps.probability > 0.5))
    y, x = np.divmod(steps.pixel, SHAPE[1])
    assert sorted(zip(y, x, strict=True)) == [(row, column) for row in range(22, 44) for column in range(26, 52)]
    np.testing.assert_array_equal(FINE_DAYS[steps.images[[BEFORE, AFTER]]], [90 + 0 * y, np.where(y < 30, 122, 106)])
    np.testing.assert_allclose([steps.size, steps.lasting], -0.3, atol=0.03)


@pytest.mark.parametrize("images", [7, 12])
def test_a_pixel_that_has_been_cloudy_since_its_neighbours_were_cut_has_a_wide_interval(images):
    fine, coarse = observe(wood_with(-0.3), fine_days=FINE_DAYS[:images])
    fine[6:, 30:33] = np.nan
    reach = 1.645 * fuse(fine, coarse, dates([106, 112])).ndvi_sd[:, 30:33]
    assert reach[..., 30:48].min() > 0.3
    assert reach[..., :15].max() < 0.1


def test_a_cut_that_is_seen_beside_a_cloud_goes_on_under_it():
    """The coarse series does not show the cut, so it cannot date it."""
    fine, coarse = observe()
    fine[6:, 24:30, 28:34] -= 0.4
    fine[6, 26] = np.nan
    error = fused(fine, coarse, [106], "multiscale") - SEASON([106]) + 0.4
    assert np.abs(error[:, 24:30, 28:34]).max() < 0.08


def test_a_pixel_that_has_lost_its_vegetation_does_not_follow_the_season():
    def truth(days):
        values = 0.3 + SEASON(days)
        values[FIELD] = np.where((np.asarray(days) >= 100)[:, None, None], 0.15, values[FIELD])
        return values

    fine, coarse = observe(truth, fine_days=FINE_DAYS[:9], coarse_days=COARSE_DAYS[:18])
    assert np.abs(fused(fine, coarse, [160, 180], "multiscale")[FIELD] - 0.15).mean() < 0.02


@pytest.mark.parametrize("side", [3, 8, 20])
def test_the_green_up_around_a_cut_is_not_taken_for_its_recovery(side):
    cut = np.s_[..., 24 : 24 + side, 24 : 24 + side]

    def truth(days):
        days = np.asarray(days, float)[:, None, None]
        values = WOOD - 0.2 + 0.3 / (1 + np.exp((140 - days) / 10))
        values[cut] = np.where(days >= 80, 0.15, values[cut])
        return values

    result = fuse(*observe(truth, fine_days=FINE_DAYS[:7]), dates([145, 160]))
    error = np.abs(result.ndvi.values - 0.15)[cut]
    assert error.mean() < 0.05
    assert (error < 1.645 * result.ndvi_sd.values[cut]).mean() > 0.9


@pytest.mark.parametrize("where", [FIELD, np.s_[...]], ids=["a field", "the whole area"])
def test_a_flood_in_the_last_images_ends_when_the_coarse_sensor_sees_it_end(where):
    truth = wood_with(-0.4, 100, 130, where)
    result, middle = fuse(*observe(truth, fine_days=FINE_DAYS[:8]), dates([150, 190])), np.s_[:, 28:38, 32:46]
    error = np.abs(result.ndvi.values - truth([150, 190]))[middle]
    assert error.mean() < 0.1
    assert (error < 1.645 * result.ndvi_sd.values[middle]).mean() > 0.9


def test_a_small_flood_stays_down_between_its_two_images():
    truth = wood_with(-0.4, 100, 130, np.s_[..., 20:23, 20:23])
    assert np.abs(fused(*observe(truth), [114], "multiscale") - truth([114])).max() < 0.04


def test_a_first_image_that_the_second_jumps_from_may_have_held_a_cloud():
    fine, coarse = observe(wood_with(0))
    fine[0, 10:20, 10:20] -= 0.4
    reach = 1.645 * fuse(fine, coarse, dates([0, 10, 30])).ndvi_sd[:, 10:20, 10:20]
    assert reach[:2].min() > 0.4
    assert reach[2].max() < 0.1


def test_the_smear_of_a_large_cut_in_the_coarse_series_does_not_leak_past_its_images():
    truth, days = wood_with(-0.4, where=np.s_[..., 16:48, 16:48]), [80, 84, 87, 109, 112, 116]
    fine, coarse = observe(truth, coarse_days=np.arange(-20, 230))
    smeared = coarse.rolling(time=33, center=True).mean()[16:-16:16]
    assert np.abs(fused(fine, smeared, days, "multiscale") - truth(days))[:, 20:44, 20:44].mean() < 0.01


@pytest.mark.parametrize("event", [(0, 0, 0), (98, 999, -0.4), (105, 107, 0.3)], ids=["none", "step", "spike"])
def test_the_curve_is_continuous_through_every_image(event):
    fine, coarse = observe(with_event(*event))
    fine += np.random.default_rng(1).normal(0, 0.02, fine.shape).astype(np.float32)
    before, on, after = (fused(fine, coarse, FINE_DAYS + lag, "multiscale", screen_clouds=False) for lag in (-1, 0, 1))
    assert max(np.abs(before - on).max(), np.abs(after - on).max()) < 0.08
    assert np.abs(after - on).mean() < 0.006


def test_no_coarse_blocks_show():
    fine, coarse = observe(coarse_noise=0.03)
    steps = np.abs(np.diff(fused(fine, coarse, [50, 66], "multiscale") - SEASON([50, 66]), axis=2)).mean(axis=(0, 1))
    assert steps[7::8].mean() < 1.2 * steps.mean()


def test_older_satellites_are_brought_to_the_level_of_the_newest():
    fine, coarse = observe()
    older = np.arange(len(fine)) % 2 == 0
    fine = (fine - 0.03 * older[:, None, None]).assign_coords(
        platform=("time", np.where(older, "landsat-7", "landsat-8"))
    )
    days = [FINE_DAYS[4], FINE_DAYS[5], 99]
    assert np.abs((fused(fine, coarse, days, "multiscale") - SEASON(days)).mean(axis=(1, 2))).max() < 0.004


def test_a_noisy_coarse_series_is_trusted_less():
    fine, coarse = observe(coarse_noise=0.1)
    ours, plain = (np.abs(fused(fine, coarse, [98], m) - SEASON([98])).mean() for m in ("multiscale", "delta"))
    assert ours < 0.4 * plain


def test_the_uncertainty_grows_away_from_observations_and_where_the_land_changes():
    fine, coarse = observe(with_event(98, 999, -0.4))
    sd = fuse(fine, coarse, dates([186, 190, 230, 400, 98]))["ndvi_sd"].values
    assert np.all(np.diff(np.median(sd[:4], axis=(1, 2))) > 0)
    assert np.median(sd[4][FIELD]) > 1.5 * np.median(sd[4])


def test_the_units_do_not_matter():
    fine, coarse, _ = landscape(SHAPE)
    index, scaled = (fuse(fine * scale, coarse * scale, dates([28, 45])) for scale in (1, 8192))
    for layer in ("ndvi", "ndvi_sd"):
        np.testing.assert_allclose(scaled[layer] / 8192, index[layer], atol=2e-4)


def test_years_of_images_are_filled_in_batches_without_a_join():
    days = np.arange(0, 800, 8)
    fine, coarse = observe(fine_days=days, coarse_days=np.arange(4, 800, 16))
    fine = fine.where(np.random.default_rng(0).random((len(days), 8, 8)).repeat(8, 1).repeat(8, 2) > 0.4)
    errors = np.abs(fused(fine, coarse, days, "multiscale") - SEASON(days)).mean(axis=(1, 2))
    assert errors.max() < 0.008


@pytest.mark.parametrize("factor", [3, 8])
def test_a_tile_far_from_every_edge_needs_no_more_than_its_margin(factor):
    fine, coarse, _ = landscape((150, 260), factor, cloud=0.4)
    fine[2, 60:90:3, 60:200] -= 0.4
    fine[3:, 55:70, 100:135] -= 0.4
    fine[5, 80:95, 130:160] -= 0.4
    source, recipe = ShearedSource(whole_scene(fine, coarse, cells=0), shear=0.7), Recipe.parse("multiscale", {})
    area, tile, days = (
        Window(0, 0, *source.shape),
        Window(65, 120, 85, 140),
        source.scene.fine.days[2] + [0, 1, 9, 70, 120],
    )
    model = recipe.fit([recipe.read_patch(source, area)])
    whole, part = (model.predict(model.read_tile(source, window), days) for window in (area, tile))
    for own, expected in zip(part, whole, strict=True):
        np.testing.assert_allclose(own, expected[(..., *tile.slices)], rtol=0, atol=1e-6)


class TestCoarseSmoothing:
    days = np.arange(8.0, 730, 16)

    @staticmethod
    def truth(days):
        return 0.5 + 0.3 * np.sin(days / 40)

    def series(self):
        random = np.random.default_rng(0)
        observed = self.days[:, None, None] + random.integers(-8, 8, (len(self.days), 6, 6))
        values = self.truth(observed) + random.normal(0, 0.01, observed.shape)
        return CoarseSeries(values, self.days, self.days - 8, self.days + 7, ("",) * len(self.days), observed)

    def error(self, series):
        cleaned = smooth_coarse(series, self.days, fit_coarse([series])).signal
        return np.abs(cleaned - self.truth(self.days)[:, None, None]).mean()

    def spoilt(self, share, change):
        series = self.series()
        chosen = np.random.default_rng(1).random(series.values.shape) < share
        return replace(series, values=series.values + change * chosen), chosen

    def test_each_cell_is_placed_on_its_own_day(self):
        assert self.error(self.series()) < 0.6 * self.error(replace(self.series(), observed=None))

    def test_marginal_observations_count_for_less(self):
        series, marginal = self.spoilt(0.3, -0.04)
        assert self.error(replace(series, weight=np.where(marginal, 0.3, 1))) < 0.85 * self.error(series)

    @pytest.mark.parametrize("change", [-0.3, 0.3])
    def test_missed_clouds_are_discounted_whether_they_darken_or_brighten(self, change):
        assert self.error(self.spoilt(0.05, change)[0]) < self.error(self.series()) + 0.5 * 0.05 * abs(change)

    def test_the_offset_between_two_satellites_is_learnt(self):
        aqua, series = np.arange(len(self.days)) % 2, self.series()
        platforms = tuple(np.where(aqua, "aqua", "terra"))
        model = fit_coarse([replace(series, values=series.values + 0.04 * aqua[:, None, None], platforms=platforms)])
        assert model.unit * (model.offsets[1] - model.offsets[0]) == pytest.approx(0.04, abs=0.01)


def odd_inputs(seed):
    """Tiny, sparse or flat series at any dates, each with at least one value."""
    random = np.random.default_rng(seed)
    shape, factor = random.choice([1, 2, 7, 33, 70], 2), int(random.choice([1, 3, 8, 40]))

    def series(shape, pixel, satellites):
        count = random.choice([1, 2, 3, 9, 60])
        days = np.sort(random.choice(random.choice([70, 4000]), count, replace=False))
        values = 0.5 + random.choice([0, 1e-6, 0.2]) * random.normal(size=(count, *random.choice([[1, 1], shape])))
        values = values + np.zeros((count, *shape))
        values[random.random(values.shape) < random.choice([0, 0.5, 0.999])] = np.nan
        values[random.random(count) < 0.3] = np.nan
        values[(random.integers(count), *random.integers(shape))] = 0.5
        return cube(values, days, pixel).assign_coords(platform=("time", random.choice(satellites, count)))

    return series(shape, 30.0, ["a", "b", "a+b"]), series(-(-shape // factor), 30.0 * factor, ["terra", "aqua"])


@pytest.mark.parametrize("seed", range(40))
def test_odd_inputs_get_sane_values_and_a_positive_uncertainty(seed, monkeypatch):
    if seed % 4 == 0:
        monkeypatch.setattr(tiling, "SAMPLE_PIXELS", 1500)
        monkeypatch.setattr(tiling, "PATCH_SIZE", 20)
    fine, coarse = odd_inputs(seed)
    if seed % 4 == 0:
        fine[0], coarse[0] = fine[0].fillna(0.4), coarse[0].fillna(0.4)
    result = fuse(fine, coarse, [*dates([-500, 35]), fine["time"].values[0]])
    seen = result["quality"].values != Quality.NODATA
    assert np.abs(result["ndvi"].values[seen] - 0.5).mean() < 0.5
    assert ((result["ndvi_sd"].values[seen] > 0) & (result["ndvi_sd"].values[seen] < 5)).all()
