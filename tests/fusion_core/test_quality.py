from dataclasses import replace

import numpy as np
import pytest

from fusion_core import Quality, fuse
from fusion_core.quality import classify
from fusion_core.tiling import Window
from tests.support.fusion_inputs import composites, dates, flat, landscape, whole_scene


def slow_quality(scene, day, y, x):
    seen = scene.fine.days[np.isfinite(scene.fine.values[:, y, x])]
    usable = np.isfinite(scene.coarse.values.reshape(len(scene.coarse.days), -1)[:, scene.cells.index[y, x]])
    if not len(seen):
        return Quality.COARSE_ONLY if usable.any() else Quality.NODATA
    if day in seen:
        return Quality.OBSERVED
    if not (usable & (scene.coarse.start - 16 <= day) & (day <= scene.coarse.end + 16)).any():
        return Quality.NO_COARSE_DATA
    return Quality.FUSED if seen[0] < day < seen[-1] else Quality.EXTRAPOLATED


def test_classes_agree_with_their_definitions():
    fine, coarse, _ = landscape((24, 24), cloud=0.6)
    coarse[:, 1, 1], coarse[2:6, 0], fine[:, 7:9, 7:9] = np.nan, np.nan, np.nan
    scene = replace(whole_scene(fine, coarse), core=Window(3, 2, 20, 21))
    days = scene.fine.days[0] + np.array([-60, -5, 0, 30, 48, 55, 120])
    quality = classify(scene, days)
    assert set(np.unique(quality)) == set(Quality) - {Quality.SNOW}
    for k, y, x in np.ndindex(quality.shape):
        assert quality[k, y, x] == slow_quality(scene, days[k], y + 3, x + 2)


@pytest.mark.parametrize(
    ("day", "expected"),
    [(26, Quality.NO_COARSE_DATA), (27, Quality.FUSED), (74, Quality.FUSED), (75, Quality.NO_COARSE_DATA)],
)
def test_a_composite_supports_sixteen_days_beyond_its_period(day, expected):
    result = fuse(flat([0.3, 0.4], [0, 100]), composites(flat([0.3], [50])), dates([day]), "delta")
    assert (result["quality"] == expected).all()
