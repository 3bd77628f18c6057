import numpy as np
import pytest

from tests.support.fusion_inputs import cube, flat, fused, slow_bicubic


def slow_smoothing(values, days):
    def parabolas(weights):
        spans = [slice(first, first + 5) for first in (np.arange(len(days)) - 2).clip(0, len(days) - 5)]
        fits = [
            np.polyfit(days[s] - day, values[s], 2, w=weights[s] ** 0.5) for s, day in zip(spans, days, strict=True)
        ]
        return np.array(fits)[:, -1]

    dips = np.maximum(parabolas(np.ones(len(days))) - values, 0)
    return parabolas(np.maximum(1 - dips / dips.max(), 0.01))


def test_it_agrees_with_a_slow_version_under_clouds():
    random, coarse_days, fine_days = np.random.default_rng(0), np.arange(0, 113, 16), np.array([3, 16, 37, 60, 85, 99])
    phases = random.uniform(0, 2, (3, 3))
    coarse = 0.5 + 0.2 * np.sin(coarse_days[:, None, None] / 25 + phases) + random.normal(0, 0.02, (8, 3, 3))
    fine = 0.4 + 0.3 * np.sin(fine_days[:, None, None] / 25 + random.uniform(0, 2, (9, 9)))
    fine[random.random(fine.shape) < 0.25] = np.nan
    result = fused(cube(fine, fine_days), cube(coarse, coarse_days, 90), [-5, 37, 50], "gf-sg", window=5)

    steps, kinds = np.union1d(coarse_days, fine_days), set()
    cells = np.apply_along_axis(lambda v: np.interp(steps, coarse_days, slow_smoothing(v, coarse_days)), 0, coarse)
    resampled = np.array([slow_bicubic(image, 3) for image in cells])
    for y, x in np.ndindex(9, 9):
        known = ~np.isnan(fine[:, y, x])
        seen, clear = fine[known, y, x], np.isin(steps, fine_days[known])
        near = resampled[:, max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3].reshape(len(steps), -1)
        weights = np.corrcoef(seen, near[clear].T)[0, 1:] if len(seen) >= 4 else np.zeros(near.shape[1])
        weights[weights < 0.8] = 0
        reference = near @ weights / weights.sum() if weights.any() else resampled[:, y, x]
        gain = np.polyfit(reference[clear], seen, 1)[0] if len(seen) >= 4 else 1
        series = seen.mean() + (gain if 0 < gain <= 5 else 1) * (reference - reference[clear].mean())
        series[clear] = seen
        expected = np.interp([-5, 37, 50], steps, slow_smoothing(series, steps)).clip(-1, 1)
        assert result[:, y, x] == pytest.approx(expected, abs=2e-5)
        kinds.add((len(seen) >= 4, weights.any()))
    assert len(kinds) == 3


def test_the_gain_restores_the_amplitude_and_a_dip_is_smoothed_away():
    days = np.arange(0, 161, 8)
    season = 0.2 - ((days - 80) / 200) ** 2
    fine, coarse = flat(0.1 + 3 * season[::4], days[::4]), flat(0.3 + season, days)
    coarse[10] -= 0.2
    np.testing.assert_allclose(fused(fine, coarse, days, "gf-sg")[:, 0, 0], 0.1 + 3 * season, atol=0.02)
