"""The uncertainty against the simulator's truth, on the days that hidden images cannot test."""

from datetime import date

import numpy as np
import pytest

from benchmarks.accuracy.events import events
from benchmarks.accuracy.robustness import cut_archive_scores
from catalogs.simulation import simulate
from fusion_core import Quality, fuse
from fusion_core.methods.multiscale import MULTISCALE
from fusion_core.methods.series import interpolate
from fusion_core.scene import to_days
from tests.support.fusion_inputs import whole_scene


@pytest.fixture(scope="module")
def farm():
    return simulate(size=64, seed=3)


def covered(fused, farm):
    return abs(fused.ndvi - farm.truth(fused.time.values)) < 1.645 * fused.ndvi_sd


def test_the_interval_of_a_clear_pixel_allows_for_haze(farm):
    fine = farm.fine()
    fused = fuse(fine, farm.coarse(), fine.time.values)
    assert 0.85 < covered(fused, farm).values[fused.quality == Quality.OBSERVED].mean() < 0.97


def test_the_interval_widens_where_neither_sensor_has_images(farm):
    fine, coarse = (
        series.sel(time=~series.time.dt.month.isin([5, 6, 7, 8])) for series in (farm.fine(), farm.coarse())
    )
    fused = fuse(fine, coarse, np.arange("2021-05-05", "2021-08-30", 8, dtype="datetime64[D]"))
    spread = fused.ndvi_sd.mean(("y", "x")).values
    assert spread[7] > 2 * max(spread[0], spread[-1])
    assert covered(fused, farm).mean() > 0.8


def test_the_interval_holds_at_the_end_of_an_archive_and_a_month_on():
    for month, scores in cut_archive_scores([4, 6, 9]).items():
        assert scores[:, 1].min() >= 0.8, month


@pytest.fixture(scope="module")
def years():
    world = simulate(96, date(2020, 1, 1), date(2022, 12, 31), seed=5)
    return world, world.fine(), world.coarse()


@pytest.mark.parametrize("kept", ["none", "2020", "2022"])
def test_without_coarse_data_the_fine_series_alone_beats_straight_lines(years, kept):
    _, fine, coarse = years
    # Estimates are at the level of the newest satellite, so only its images are scored.
    hidden, options = fine[fine.platform == "landsat-8"].sel(time="2021")[::2], MULTISCALE.options()
    coarse = coarse[:1] * np.nan if kept == "none" else coarse.sel(time=kept)
    scene, days = whole_scene(fine.drop_sel(time=hidden.time), coarse, cells=11), to_days(hidden.time.values)
    values, sd, *_ = MULTISCALE.predict(scene, days, MULTISCALE.fit([scene], options), options)
    lines, clear = interpolate(scene.fine.values, scene.fine.days, days), hidden.notnull().values
    ours, plain = (np.abs(found - hidden.values)[clear] for found in (values, lines))
    assert ours.mean() < plain.mean()
    assert 0.85 <= np.mean(ours < 1.645 * sd[clear]) <= 0.95


def test_a_last_year_without_fine_images_follows_the_coarse_series(years):
    world, fine, coarse = years
    times = np.arange("2022-01-10", "2022-12-20", 16, dtype="datetime64[D]")
    ours, plain = (fuse(fine.sel(time=slice("2021")), coarse, times, method) for method in ("multiscale", "delta"))
    assert abs(ours.ndvi - world.truth(times)).mean() < abs(plain.ndvi - world.truth(times)).mean()
    assert 0.8 <= covered(ours, world).mean() <= 0.97


@pytest.mark.parametrize("with_coarse", [True, False])
def test_an_offset_between_satellites_leaves_no_zigzag(years, with_coarse):
    _, fine, coarse = years
    older, options = (fine.platform == "landsat-7").values, MULTISCALE.options()
    means = []
    for offset in (0, 0.04):
        scene = whole_scene(
            fine + np.float32(offset) * older[:, None, None], coarse * (1 if with_coarse else np.nan), cells=11
        )
        values = MULTISCALE.predict(scene, scene.fine.days, MULTISCALE.fit([scene], options), options).values
        means.append(values.mean(axis=(1, 2)))
    moved = means[1] - means[0]
    assert abs(moved[older].mean() - moved[~older].mean()) < 0.005


def test_images_that_are_nearly_all_cloud_do_no_harm_and_their_clear_pixels_come_back(years):
    world, fine, coarse = years
    rainy = fine.sel(time=slice("2021-04", "2021-07")).time.values
    glimpses = fine.copy()
    glimpses.loc[rainy] = world.truth(rainy).where((fine.y >= fine.y[1]) & (fine.x <= fine.x[1]))
    times = np.union1d(rainy, rainy + np.timedelta64(3, "D"))
    ours, without = (fuse(images, coarse, times) for images in (glimpses, fine.drop_sel(time=rainy)))
    assert abs(ours.ndvi - world.truth(times)).mean() < 1.05 * abs(without.ndvi - world.truth(times)).mean()
    assert covered(ours, world).mean() > covered(without, world).mean() - 0.03
    seen = (ours.quality == Quality.OBSERVED).sel(time=rainy)
    assert seen.any()
    assert abs(ours.ndvi - glimpses).where(seen).max() < 0.04  # The satellites' offset.


def test_the_interval_widens_through_a_growing_season_without_fine_images(years):
    world, fine, coarse = years
    lost = fine.sel(time=slice("2021-04", "2021-09")).time.values
    assert covered(fuse(fine.drop_sel(time=lost), coarse, lost), world).mean() > 0.7


def test_simulated_cuts_fires_floods_and_blackouts_lie_in_the_interval():
    for name, event in events(seed=3, size=128):
        ours = event.misses()
        assert ours.cover() > 0.75, name
        assert ours.mae < 1.3 * event.misses("delta").mae + 0.005, name
