import numpy as np
import pytest

from fusion_core import fuse
from tests.support.fusion_inputs import aligned_pairs, clear_sides, cube, dates, flat, fused, landscape

FINE_DAYS = np.arange(0, 61, 20)


def slow_starfm(fine, coarse, target, y, x, pairs, window, classes, distance_scale, fine_noise, coarse_noise):
    gap, change = np.abs(fine - coarse), np.abs(target - coarse)
    gap_limit = gap[pairs, y, x].max() + np.hypot(fine_noise, coarse_noise)
    change_limit = change[pairs, y, x].max() + 2**0.5 * coarse_noise
    rows, columns = np.indices(target.shape)
    inside = (abs(rows - y) <= window // 2) & (abs(columns - x) <= window // 2)
    forecasts, costs = [], []
    for k in pairs:
        similar = inside & (np.abs(fine[k] - fine[k, y, x]) <= 2 * np.nanstd(fine[k]) / classes)
        kept = similar & (gap[k] < gap_limit) & (change[k] < change_limit)
        forecasts += list((fine[k] + target - coarse[k])[kept])
        costs += list(
            ((gap[k] + 1e-4) * (change[k] + 1e-4) * (1 + np.hypot(rows - y, columns - x) / distance_scale))[kept]
        )
    return np.average(forecasts, weights=1 / np.array(costs))


@pytest.mark.parametrize("pairs", [1, 2])
def test_it_agrees_with_a_slow_version_under_clouds(pairs):
    fine, coarse = aligned_pairs((13, 17))
    options = {"window": 9, "classes": 3, "distance_scale": 4, "fine_noise": 0.01, "coarse_noise": 0.003}
    days = [-10, 10, 20, 30, 70]
    result = fused(fine, coarse, days, "starfm", pairs=pairs, **options)
    images, composites = fine.values.astype(float), coarse.values.astype(float)
    for k, y, x in np.ndindex(result.shape):
        sides, target = clear_sides(images[:, y, x], FINE_DAYS, days[k]), composites[days[k] // 10 + 1]
        if not sides:
            expected = target[y, x]
        elif days[k] in FINE_DAYS[sides]:
            expected = images[sides[0], y, x]
        else:
            bases = sorted(sides, key=lambda side: abs(FINE_DAYS[side] - days[k]))[:pairs]
            expected = slow_starfm(images, composites[1::2], target, y, x, bases, **options)
        assert result[k, y, x] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("classes", "level"), [(1, 0), (40, 0), (10_000, 0), (40, 64)])
def test_no_similar_pixel_is_lost_between_blocks_or_bins(classes, level):
    # Steps of a power of two are exact at any level, and a high level lies beyond the last bin.
    images = level + np.random.default_rng(0).integers(0, 200, (5, 45, 43)) / 1024
    fine, coarse, target = images[:2], images[2:4], images[4] + 1 / 2048
    options = {"window": 25, "classes": classes, "distance_scale": 4, "fine_noise": 0.05, "coarse_noise": 0.03}
    result = fused(cube(fine, [0, 20]), cube([coarse[0], target, coarse[1]], [0, 10, 20]), [10], "starfm", **options)
    for y, x in list(np.ndindex(target.shape))[::7]:
        expected = slow_starfm(fine, coarse, target, y, x, [0, 1], **options)
        assert result[0, y, x] == pytest.approx(expected, abs=1e-5, rel=1e-6)


def test_a_change_that_is_the_same_everywhere_is_added_to_each_field():
    fields = np.random.default_rng(0).choice([0.2, 0.4, 0.7], (20, 20))
    result = fused(cube([fields, fields + 0.2], [0, 40]), flat([0.4, 0.45, 0.6], [0, 10, 40], (20, 20)), [10], "starfm")
    np.testing.assert_allclose(result[0], fields + 0.05, atol=1e-5)


def test_with_no_coarse_change_the_fine_image_is_kept():
    fine = aligned_pairs()[0][[0]].fillna(0.3)
    result = fused(fine, flat([0.4, 0.4], [0, 10], fine.shape[1:]), [10], "starfm", classes=1)
    np.testing.assert_array_equal(result, fine)


def test_with_no_allowance_for_noise_the_centre_still_counts():
    fine, coarse = aligned_pairs()
    result = fused(fine[[0]].fillna(0.3), coarse, [10], "starfm", window=1, fine_noise=0, coarse_noise=0)
    np.testing.assert_allclose(result[0], fine[0].fillna(0.3) + coarse.values[2] - coarse.values[1], atol=1e-6)


@pytest.mark.parametrize("method", ["starfm", "estarfm"])
@pytest.mark.parametrize("window", [3, 31, 151])
def test_any_window_fits_any_image_and_leaves_no_seams(method, window):
    fine, coarse, _ = landscape((101, 67))
    whole, tiled = (fuse(images, coarse, dates([45]), method, window=window) for images in (fine, fine.chunk(x=40)))
    assert np.isfinite(whole["ndvi"]).all()
    np.testing.assert_array_equal(tiled["ndvi"], whole["ndvi"])
