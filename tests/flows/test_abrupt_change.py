"""Cuts, burns, ponds and small plots, through the command, on made-up imagery."""

import re

import numpy as np
import pytest

from fusion_core import Quality
from tests.support.archive import CLEAR, CLOUD
from tests.support.made_up import SIZE, TEXTURE, box, run, square, write_made_up

# 20 July, and the scenes of 18 July and 3 August.
CUT, LAST_UNCUT, FIRST_CUT = 200, 198, 214
THIRTEEN_HECTARES, TWO_HECTARES = square(12), square(5, middle=12)


def forest(day):
    standing = 0.83 + 0.3 * TEXTURE + 0.02 * np.sin(day / 58 - 1.5)
    return np.where((THIRTEEN_HECTARES | TWO_HECTARES) & (day >= CUT), 0.26, standing)


def errors(cube, truth, mask):
    """``(day, pixel)``: the error and the half width of the 90 % interval."""
    true = np.array([truth(day)[mask] for day in cube.time.values])
    return cube.ndvi.values[:, mask] - true, 1.645 * cube.ndvi_sd.values[:, mask]


@pytest.mark.parametrize("coarse_goes_on", [False, True])
def test_a_cut_in_the_newest_scene_holds_with_room_for_a_missed_cloud(shared, tmp_path, coarse_goes_on):
    last, flags = 270 if coarse_goes_on else FIRST_CUT, lambda day: CLEAR if day <= FIRST_CUT else None
    catalog = write_made_up(tmp_path / "in", shared, forest, last=last, landsat=flags)
    _, cube = run(catalog, tmp_path / "out", FIRST_CUT, FIRST_CUT + 40)
    for patch in (THIRTEEN_HECTARES, TWO_HECTARES):
        error, reach = errors(cube, forest, patch)
        assert abs(error).max() < 0.05
        assert reach.min() > 0.83 - 0.26
    assert errors(cube.isel(time=[1]), forest, square(8, middle=52))[1].max() < 0.06


def test_the_second_scene_of_a_cut_settles_it(shared, tmp_path):
    _, cube = run(write_made_up(tmp_path / "in", shared, forest, last=230), tmp_path / "out", 230, 240)
    error, reach = errors(cube, forest, THIRTEEN_HECTARES)
    assert abs(error).max() < 0.05
    assert reach.max() < 0.15


def test_a_cut_leaks_past_neither_of_its_scenes(shared, tmp_path):
    _, cube = run(write_made_up(tmp_path / "in", shared, forest), tmp_path / "out", 150, 270)
    between = (cube.time > LAST_UNCUT) & (cube.time < FIRST_CUT)
    error, reach = errors(cube.sel(time=~between), forest, square(24))
    assert abs(error).max() < 0.05
    assert np.median(reach) < 0.05
    error, reach = errors(cube.sel(time=between), forest, THIRTEEN_HECTARES)
    assert (abs(error) <= reach).mean() > 0.85


@pytest.mark.parametrize("modis_is_cloudy", [True, False])
def test_a_cut_under_two_months_of_cloud_has_both_levels_in_its_interval(shared, tmp_path, modis_is_cloudy):
    def is_cloudy(day):
        return 181 <= day <= 242

    skies = {
        "landsat": lambda day: CLOUD if is_cloudy(day) else CLEAR,
        "modis": lambda day: 3 * (modis_is_cloudy and is_cloudy(day)),
    }
    _, cube = run(write_made_up(tmp_path / "in", shared, forest, **skies), tmp_path / "out", 168, 244, step=4)
    for patch in (THIRTEEN_HECTARES, TWO_HECTARES):
        error, reach = errors(cube, forest, patch)
        assert (abs(error) <= reach).mean() > 0.95
    reach = errors(cube, forest, THIRTEEN_HECTARES)[1]
    if modis_is_cloudy:
        value = cube.ndvi.values[:, THIRTEEN_HECTARES]
        assert (np.maximum(0.8 - value, value - 0.29) <= reach)[(cube.time >= 192) & (cube.time <= 232)].all()
    else:
        assert np.median(reach[-4:]) < 0.15


def grass(day):
    burnt = 0.42 * THIRTEEN_HECTARES * (day >= 195) * np.exp(-abs(day - 195) / 10)
    return 0.6 + TEXTURE + 0.1 * np.sin(day / 58 - 1.5) - burnt


def test_a_burn_that_one_scene_saw_is_kept_and_a_missed_cloud_is_counted(shared, tmp_path):
    cloud = square(10, middle=12)

    def with_cloud(red, nir):
        with_cloud.scenes += 1
        return (red + 0.1 * cloud, nir) if with_cloud.scenes in (9, 16) else (red, nir)

    with_cloud.scenes = 0
    catalog = write_made_up(tmp_path / "in", shared, grass, dark=with_cloud)
    said, cube = run(catalog, tmp_path / "out", 134, 246)
    assert abs(errors(cube.sel(time=[198, 200]), grass, THIRTEEN_HECTARES)[0]).max() < 0.07
    assert (cube.quality.sel(time=198).values[THIRTEEN_HECTARES] == Quality.OBSERVED).all()
    assert abs(errors(cube, grass, cloud)[0]).max() < 0.05
    assert (cube.gap_days.sel(time=134).values[cloud] == 16).all()
    dropped = int(re.search(r"(\d+) clear values .* dropped as missed cloud; --option screen_clouds=false", said)[1])
    assert dropped == (cube.quality.sel(time=[134, 246]) == Quality.FUSED).sum() >= 2 * cloud.sum()

    said, cube = run(catalog, tmp_path / "kept", 134, 134, option="screen_clouds=false")
    assert re.search("Screening +off", said)
    assert (cube.quality.values[0, cloud] == Quality.OBSERVED).all()
    assert errors(cube, grass, cloud)[0].max() < -0.2


@pytest.fixture
def pond():
    return lambda day: np.where(THIRTEEN_HECTARES, -0.3, 0.7 + TEXTURE + 0.05 * np.sin(day / 58 - 1.5))


def test_water_with_near_infrared_below_zero_is_water(shared, tmp_path, pond):
    def dark(red, nir):
        noise = np.random.default_rng(int(1e6 * red[0, 0])).normal(0, 0.002, (2, SIZE, SIZE))
        return np.where(THIRTEEN_HECTARES, np.add([[[0.02]], [[-0.003]]], noise), [red, nir])

    _, cube = run(write_made_up(tmp_path / "in", shared, pond, dark=dark), tmp_path / "out", 134, 230, step=8)
    water = cube.ndvi.values[:, THIRTEEN_HECTARES]
    assert -0.75 < water.min() < water.max() < -0.2
    assert (cube.quality.values[::2, THIRTEEN_HECTARES] == Quality.OBSERVED).all()


def test_ground_that_no_scene_saw_clear_has_a_wide_interval(shared, tmp_path, pond):
    catalog = write_made_up(tmp_path / "in", shared, pond, landsat=lambda _: np.where(THIRTEEN_HECTARES, CLOUD, CLEAR))
    _, cube = run(catalog, tmp_path / "out", 134, 230, step=8)
    error, reach = errors(cube, pond, THIRTEEN_HECTARES)
    assert reach.min() > 0.3
    assert (abs(error) <= reach).mean() > 0.6
    assert np.isnan(cube.gap_days.values[:, THIRTEEN_HECTARES]).all()


def test_a_plot_of_nine_pixels_comes_out_as_inside_a_large_job(shared, tmp_path):
    sown, harvested = np.random.default_rng(2).integers((90, 170), (130, 260), (8, 8, 2)).repeat(8, 0).repeat(8, 1).T

    def fields(day):
        return 0.2 + 0.3 * TEXTURE + 0.6 / (1 + np.exp((sown - day) / 10)) * (day < harvested)

    catalog = write_made_up(tmp_path / "in", shared, fields, first=60, last=320)
    _, large = run(catalog, tmp_path / "large", 160, 280, step=4)
    for corner in (18, 27, 42):
        plot = np.s_[corner : corner + 3]
        _, alone = run(catalog, tmp_path / str(corner), 160, 280, step=4, bbox=box(plot, plot))
        assert alone.ndvi[0].count() == 9
        assert abs(alone.ndvi - large.ndvi).max() < 0.08
        assert abs(alone.ndvi - large.ndvi).mean() < 0.01
