import numpy as np
import pytest

from fusion_core.cells import CellMap
from fusion_core.methods.bicubic import bicubic
from fusion_core.tiling import Window
from tests.support.fusion_inputs import block_means, clear_sides, cube, fused, slow_bicubic


def slow_regression(earlier, later):
    lines = np.empty((2, *earlier.shape))
    for i, j in np.ndindex(earlier.shape):
        near = np.s_[max(i - 1, 0) : i + 2, max(j - 1, 0) : j + 2]
        lines[:, i, j] = np.polyfit(earlier[near].ravel(), later[near].ravel(), 1)
    return lines


def test_it_agrees_with_a_slow_version_under_clouds():
    random, fine_days = np.random.default_rng(0), np.array([0, 30])
    # Eighths are exact, so many pixels tie, and the nearer must win.
    fine, coarse = random.integers(1, 7, (2, 12, 16)) / 8, random.uniform(0.3, 0.6, (4, 3, 4))
    fine[0, :5, :9] = fine[1, 7:] = np.nan
    inputs = cube(fine, fine_days), cube(coarse, [0, 10, 20, 30], 120)
    result = fused(*inputs, [10, 20, 30], "fit-fc", window=7, similar=6)
    rows, columns = np.indices((12, 16))
    for k, day in enumerate([10, 20, 30]):
        forecasts = []
        for image, earlier in zip(fine, coarse[[0, 3]], strict=True):
            gain, offset = slow_regression(earlier, coarse[k + 1])
            residual = slow_bicubic(coarse[k + 1] - gain * earlier - offset, 4)
            forecasts.append(gain[rows // 4, columns // 4] * image + offset[rows // 4, columns // 4] + residual)
        for y, x in np.ndindex(12, 16):
            base = min(clear_sides(fine[:, y, x], fine_days, day), key=lambda side: abs(fine_days[side] - day))
            inside = (abs(rows - y) <= 3) & (abs(columns - x) <= 3) & ~np.isnan(fine[base])
            distance = np.hypot(rows - y, columns - x)[inside]
            best = np.lexsort((distance, abs(fine[base] - fine[base, y, x])[inside]))[:6]
            expected = np.average(forecasts[base][inside][best], weights=1 / (1 + distance[best] / 3.5))
            assert result[k, y, x] == pytest.approx(fine[1, y, x] if fine_days[base] == day else expected, abs=1e-5)


def test_contrast_inside_a_cell_can_reverse():
    before = np.random.default_rng(0).choice([0.2, 0.7], (24, 24))
    coarse = cube(block_means(np.array([before, 0.9 - before]), 4), [0, 10], 120)
    np.testing.assert_allclose(fused(cube([before], [0]), coarse, [10], "fit-fc")[0], 0.9 - before, atol=1e-4)


def test_bicubic_resampling_keeps_a_quadratic_on_a_sheared_grid():
    def surface(rows, columns):
        return (rows - 104) ** 2 / 9 + (rows - 100) * (columns + 45) / 20

    y, x = np.indices((20, 30)) / 7.3
    cells = CellMap(102.5 + y, -47.8 + x + 1.3 * y, Window(100, -50, 112, -30))
    image = surface(*np.mgrid[cells.window.slices] + 0.5)
    np.testing.assert_allclose(bicubic(image[None], cells)[0], surface(cells.rows, cells.columns), atol=1e-5)
