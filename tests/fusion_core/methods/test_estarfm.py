from collections import Counter
from functools import cache

import numpy as np
import pytest
from scipy import stats

from fusion_core import Quality, fuse
from tests.support.fusion_inputs import aligned_pairs, clear_sides, cube, dates, fused

FINE_DAYS = np.arange(0, 61, 20)


@cache
def f_limit(freedom):
    return stats.f.ppf(0.95, 1, freedom)


def slow_purity(fine, coarse):
    """From ``(layer, pixel)`` values."""
    if len(fine) == 2:
        return 1 - (np.abs(fine - coarse) / np.maximum(np.abs(fine + coarse), 0.01)).mean(axis=0)
    return (stats.zscore(fine) * stats.zscore(coarse)).mean(axis=0)


def slow_gain(fine, coarse):
    """From ``(pair, pixel)`` values."""
    if abs(np.mean(coarse[0] - coarse[1])) < 0.02:
        return 1
    r, freedom = np.corrcoef(coarse.ravel(), fine.ravel())[0, 1], fine.size - 2
    slope = r * fine.std() / coarse.std()
    return slope if freedom * r * r / (1 - r * r) >= f_limit(freedom) and 0 < slope <= 5 else 1


def slow_estarfm(fine, coarse, target, y, x, half, classes, lowest, taken):
    """One pixel's bands from ``(pair, band, y, x)`` images. ``taken`` counts the branches."""
    rows, columns = np.indices(target.shape[1:])
    valid = (abs(rows - y) <= half) & (abs(columns - x) <= half) & np.isfinite(fine).all(axis=(0, 1))
    own, tolerance = fine[:, :, y, x], 2 * np.nanstd(fine, axis=(2, 3), keepdims=True) / classes
    similar = valid & (np.abs(fine - own[..., None, None]) < tolerance).all(axis=(0, 1))
    change = (target - coarse)[..., valid].mean(axis=-1)
    shares = 1 / (np.abs(change) + 1e-14)
    shares /= shares.sum(axis=0)
    if similar.sum() <= 5:
        taken["few"] += 1
        return (shares * (own + change)).sum(axis=0)
    fine, coarse, target = fine[..., similar], coarse[..., similar], target[..., similar]
    purity = slow_purity(*(images.reshape(-1, similar.sum()) for images in (fine, coarse)))
    weights = 1 / ((1 - purity) * (1 + np.hypot(rows - y, columns - x)[similar] / half) + 1e-7)
    weights /= weights.sum()
    gains = np.array([slow_gain(fine[:, band], coarse[:, band]) for band in range(len(target))])
    value = (shares * (own + gains * ((target - coarse) @ weights))).sum(axis=0)
    in_range = (lowest < value) & (value < 1)
    taken["out of range" if not in_range.all() else "plain" if (gains == 1).all() else "gain"] += 1
    return np.where(in_range, value, (shares * (fine @ weights)).sum(axis=0))


@pytest.mark.parametrize(("bands", "classes"), [(None, 3), (2, 2), (3, 1)])
def test_it_agrees_with_a_slow_version_under_clouds(bands, classes):
    fine, coarse = aligned_pairs((11, 13), bands=bands)
    coarse[{"time": 4}] += 0.45
    days, taken = [-10, 10, 30], Counter()
    result = fused(fine, coarse, days, "estarfm", window=9, classes=classes, bands=bool(bands))
    images, composites = (a.values.astype(float).reshape(bands or 1, -1, 11, 13).swapaxes(0, 1) for a in (fine, coarse))
    for k, y, x in np.ndindex(result.shape):
        if sides := clear_sides(images[:, 0, y, x], FINE_DAYS, days[k]):
            pair, target = [sides[0], sides[-1]], composites[days[k] // 10 + 1]
            value = slow_estarfm(
                images[pair], composites[1::2][pair], target, y, x, 4, classes, 0 if bands else -1, taken
            )
            expected = (value[1] - value[0]) / (value[1] + value[0]) if bands else value[0]
            assert result[k, y, x] == pytest.approx(np.clip(expected, -1, 1), abs=1e-4)
    assert set(taken) == {"few", "plain", "gain", "out of range"}


@pytest.mark.parametrize("window", [3, 21])
def test_it_agrees_with_a_slow_version_among_pure_pixels_on_many_days(window):
    random = np.random.default_rng(0)
    coarse = np.float32(np.linspace(0.2, 0.6, 9)[:, None, None] + random.uniform(0, 0.2, (9, 12, 27)))
    fine = np.float32(coarse[[0, 8]] + random.choice([0, 1e-7, 1e-6, 1e-4, 1e-2], (12, 27)))
    result = fused(cube(fine, [0, 8]), cube(coarse, range(9)), range(1, 8), "estarfm", window=window, classes=1)
    fine, coarse = fine[:, None].astype(float), coarse[:, None].astype(float)
    for k, y, x in np.ndindex(result.shape):
        expected = slow_estarfm(fine, coarse[[0, 8]], coarse[k + 1], y, x, window // 2, 1, -1, Counter())
        assert result[k, y, x] == pytest.approx(expected[0], abs=2e-6)


def test_the_gain_keeps_enough_digits_far_from_the_mean_of_the_image():
    random = np.random.default_rng(0)
    water_and_forest = np.where(np.arange(40) < 12, -0.5, 0.85)
    coarse = np.float32(
        water_and_forest + np.array([0, 0.1, 0.03])[:, None, None] + random.normal(0, 0.003, (3, 25, 40))
    )
    fine = np.float32(coarse[[0, 2]] + random.normal(0, 0.003, (2, 25, 40)))
    (result,) = fused(cube(fine, [0, 2]), cube(coarse, range(3)), [1], "estarfm")
    fine, coarse, taken = fine[:, None].astype(float), coarse[:, None].astype(float), Counter()
    for y, x in np.ndindex(result.shape):
        expected = slow_estarfm(fine, coarse[[0, 2]], coarse[1], y, x, 25, 4, -1, taken)
        assert result[y, x] == pytest.approx(expected[0], abs=1e-3)
    assert taken["gain"] == result.size


@pytest.mark.parametrize("bands", [None, 2])
def test_neither_tiles_nor_other_days_change_a_digit(bands):
    fine, coarse = aligned_pairs((23, 45), bands=bands)
    whole = fused(fine, coarse, [5, 10, 15], "estarfm", window=11, bands=bool(bands))
    tiled = fused(fine.chunk(x=13), coarse, [15], "estarfm", window=11, bands=bool(bands))
    np.testing.assert_array_equal(tiled[0], whole[2])


def test_a_field_that_is_the_same_in_both_images_has_a_gain_of_one():
    fine = np.repeat(np.linspace(0.1, 0.8, 8), 9) + np.zeros((2, 9, 1))
    coarse = cube(np.array([0.3, 0.45, 0.4])[:, None, None] + 0 * fine[0], [0, 10, 20])
    result = fused(cube(fine, [0, 20]), coarse, [10], "estarfm", window=9, classes=10)
    np.testing.assert_allclose(result[0], fine[0] + 0.25 * 0.15 + 0.75 * 0.05, atol=1e-6)


def test_it_finds_how_much_faster_each_field_grows_than_its_cell():
    fast = np.indices((20, 20)).sum(axis=0) % 2 == 0
    start, gain, growth = np.where(fast, 0.3, 0.1), np.where(fast, 1.5, 0.5), np.array([0, 0.07, 0.3])[:, None, None]
    truth, coarse = start + gain * growth, cube(0.2 + growth + 0 * start, [0, 10, 40])
    np.testing.assert_allclose(fused(cube(truth[[0, 2]], [0, 40]), coarse, [10], "estarfm")[0], truth[1], atol=1e-5)


def test_a_clear_pixel_is_returned_on_its_own_date():
    fine, coarse = aligned_pairs()
    result = fused(fine, coarse, FINE_DAYS, "estarfm", window=9)
    np.testing.assert_array_equal(np.where(fine.notnull(), result, np.nan), fine.clip(-1, 1))


def test_an_image_that_lacks_a_band_is_no_base_and_quality_says_so():
    fine, coarse = aligned_pairs(bands=3)
    fine = fine.fillna(0.3)
    fine[2, 2:, 5, 5] = np.nan
    result = fuse(fine, coarse, dates([30]), "estarfm", window=9, bands=True)
    assert np.isfinite(result["ndvi"]).all()
    assert result["quality"].values[0, 5, 4:6].tolist() == [Quality.FUSED, Quality.EXTRAPOLATED]


def test_bands_stored_as_ten_thousandths_give_the_same_ndvi():
    fine, coarse = aligned_pairs(bands=3)
    plain, scaled = (fused(fine * scale, coarse * scale, [30], "estarfm", window=9, bands=True) for scale in (1, 1e4))
    np.testing.assert_allclose(scaled, plain, atol=1e-4)
