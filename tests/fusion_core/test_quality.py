from dataclasses import replace

import numpy as np
import pytest

from fusion_core import Quality, fuse
from fusion_core.quality import NEVER, classify, fine_gap_days, long_unseen
from fusion_core.tiling import Window
from tests.support.fusion_inputs import composites, dates, flat, landscape, whole_scene


def slow_gaps(scene, day, y, x):
    """The days to the pixel's nearest clear fine value, and to its cell's nearest observation."""
    coarse, cell = scene.coarse, np.unravel_index(scene.cells.index[y, x], scene.cells.window.shape)
    fine = abs(scene.fine.days[np.isfinite(scene.fine.values[:, y, x])] - day)
    observed, from_period = coarse.observed[:, *cell], np.maximum(coarse.start - day, day - coarse.end).clip(0)
    apart = np.where(np.isnan(observed), from_period, abs(observed - day))[np.isfinite(coarse.values[:, *cell])]
    return fine.min(initial=NEVER), apart.min(initial=NEVER)


def slow_quality(scene, day, y, x):
    seen = scene.fine.days[np.isfinite(scene.fine.values[:, y, x])]
    usable = np.isfinite(scene.coarse.values.reshape(len(scene.coarse.days), -1)[:, scene.cells.index[y, x]])
    if not len(seen) and not usable.any():
        return Quality.NODATA
    if day in seen:
        return Quality.OBSERVED
    is_beyond = len(seen) and not seen[0] < day < seen[-1]
    if min(slow_gaps(scene, day, y, x)) > 16 and (usable.any() or not is_beyond):
        return Quality.NEITHER_SENSOR
    if not len(seen) or is_beyond:
        return Quality.EXTRAPOLATED if is_beyond else Quality.COARSE_ONLY
    has_coarse = (usable & (scene.coarse.start - 16 <= day) & (day <= scene.coarse.end + 16)).any()
    return Quality.FUSED if has_coarse else Quality.NO_COARSE_DATA


@pytest.fixture(scope="module")
def scene():
    fine, coarse, _ = landscape((24, 24), cloud=0.6)
    coarse[:, 1, 1], coarse[2:6, 0], fine[:, 7:9, 7:9] = np.nan, np.nan, np.nan
    lags = np.random.default_rng(0).choice([-7, 0, 8, np.nan], coarse.shape).astype("timedelta64[D]")
    coarse = coarse.assign_coords(observed=(coarse.dims, coarse.time.values[:, None, None] + lags))
    return replace(whole_scene(fine, coarse), core=Window(3, 2, 20, 21))


def test_classes_agree_with_their_definitions(scene):
    days = scene.fine.days[0] + np.array([-60, -5, 0, 30, 48, 55, 120])
    quality = classify(scene, days)
    assert set(np.unique(quality)) == set(Quality) - {Quality.SNOW, Quality.RADAR}
    for k, y, x in np.ndindex(quality.shape):
        assert quality[k, y, x] == slow_quality(scene, days[k], y + 3, x + 2)


def test_the_days_to_the_nearest_observation_are_those_of_a_loop(scene):
    days = scene.fine.days[0] + np.array([-60, -5, 0, 30, 48, 55, 120])
    gaps, unseen = fine_gap_days(scene, days), dict(long_unseen(scene, days, 3))
    for k, y, x in np.ndindex(gaps.shape):
        fine, coarse = slow_gaps(scene, days[k], y + 3, x + 2)
        assert (gaps[k, y, x], unseen[k][y, x]) == (fine, min(fine, coarse))


@pytest.mark.parametrize(
    ("day", "expected"),
    [(26, Quality.NO_COARSE_DATA), (27, Quality.FUSED), (74, Quality.FUSED), (75, Quality.NO_COARSE_DATA)],
)
def test_a_composite_supports_sixteen_days_beyond_its_period(day, expected):
    result = fuse(flat([0.3, 0.4], [10, 91]), composites(flat([0.3], [50])), dates([day]), "delta")
    assert (result["quality"] == expected).all()


def test_seventeen_days_from_both_sensors_is_neither():
    result = fuse(flat([0.3, 0.4], [9, 92]), composites(flat([0.3], [50])), dates([26, 75, 109]), "delta")
    assert (result["quality"] == Quality.NEITHER_SENSOR).all()
