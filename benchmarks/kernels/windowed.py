"""STARFM and ESTARFM beside plain scalar numba loops, which must give the same image."""

from functools import partial

import numba
import numpy as np
from scipy.special import fdtri

from benchmarks.kernels.inputs import Forest
from benchmarks.table import Row, cpu_seconds_in_turns
from fusion_core import fuse

_HALF = 25
_TARGET = 14
# The peers predict every fourth row, which is enough to time them.
_ROW_STEP = 4


def measure(forest: Forest) -> list[Row]:
    fine, coarse, target = forest.fine.values, forest.coarse.values[[0, 2]], forest.coarse.values[1]
    spreads = fine.std(axis=(1, 2), dtype=np.float64).astype(np.float32)
    offsets = np.arange(-_HALF, _HALF + 1)
    remoteness = (1 + np.hypot(offsets[:, None], offsets) / _HALF).astype(np.float32)
    impurity = (np.abs(fine - coarse) / np.maximum(np.abs(fine + coarse), 0.01)).mean(axis=0)
    limits = fdtri(1, np.maximum(2 * np.arange(remoteness.size + 1) - 2, 1), 0.95)
    peers = {
        "starfm": partial(_starfm, fine, coarse, target, 2 * spreads / 40, remoteness),
        "estarfm": partial(_estarfm, fine, coarse, target, 2 * spreads / 4, remoteness, impurity, limits),
    }
    rows = []
    for method, peer in peers.items():
        ours = partial(fuse, forest.fine, forest.coarse, forest.target, method)
        expected = peer().clip(-1, 1)
        if np.abs(ours()["ndvi"].values[0, ::_ROW_STEP] - expected).mean() > 1e-4:
            raise SystemExit(f"{method} and its peer give different images, so their times cannot be compared.")
        speeds = np.divide([target.size, expected.size], cpu_seconds_in_turns([ours, peer])).tolist()
        rows.append(Row(f"{method}, window 51, forest", *speeds, _TARGET, "pixels/s", "a scalar numba loop"))
    return rows


@numba.njit(error_model="numpy")
def _starfm(
    fine: np.ndarray, coarse: np.ndarray, target: np.ndarray, tolerances: np.ndarray, remoteness: np.ndarray
) -> np.ndarray:
    height, width = target.shape
    gap, change, forecast = np.abs(fine - coarse), np.abs(target - coarse), fine + target - coarse
    slack, result = np.sqrt(2) * 0.005, np.empty((-(-height // _ROW_STEP), width))
    for y in range(0, height, _ROW_STEP):
        for x in range(width):
            gap_limit, change_limit = gap[:, y, x].max() + slack, change[:, y, x].max() + slack
            total = weights = 0.0
            for k in range(2):
                for i in range(max(y - _HALF, 0), min(y + _HALF + 1, height)):
                    for j in range(max(x - _HALF, 0), min(x + _HALF + 1, width)):
                        similar = abs(fine[k, i, j] - fine[k, y, x]) <= tolerances[k]
                        if similar and gap[k, i, j] < gap_limit and change[k, i, j] < change_limit:
                            cost = (gap[k, i, j] + 1e-4) * (change[k, i, j] + 1e-4)
                            weight = 1 / (cost * remoteness[i - y + _HALF, j - x + _HALF])
                            total += weight * forecast[k, i, j]
                            weights += weight
            result[y // _ROW_STEP, x] = total / weights
    return result


@numba.njit(error_model="numpy")
def _estarfm(
    fine: np.ndarray,
    coarse: np.ndarray,
    target: np.ndarray,
    tolerances: np.ndarray,
    remoteness: np.ndarray,
    impurity: np.ndarray,
    limits: np.ndarray,
) -> np.ndarray:
    (height, width), (f1, f2), (c1, c2) = target.shape, (fine[0], fine[1]), (coarse[0], coarse[1])
    result = np.empty((-(-height // _ROW_STEP), width))
    for y in range(0, height, _ROW_STEP):
        for x in range(width):
            valid = n = 0
            d1 = d2 = w = wd1 = wd2 = wf1 = wf2 = sx = sy = sxx = sxy = syy = change = 0.0
            for i in range(max(y - _HALF, 0), min(y + _HALF + 1, height)):
                for j in range(max(x - _HALF, 0), min(x + _HALF + 1, width)):
                    x1, x2, y1, y2, now = c1[i, j], c2[i, j], f1[i, j], f2[i, j], target[i, j]
                    valid, d1, d2 = valid + 1, d1 + (now - x1), d2 + (now - x2)
                    if abs(y1 - f1[y, x]) < tolerances[0] and abs(y2 - f2[y, x]) < tolerances[1]:
                        weight = 1 / (impurity[i, j] * remoteness[i - y + _HALF, j - x + _HALF] + 1e-7)
                        n, w, change = n + 1, w + weight, change + (x1 - x2)
                        wd1, wd2 = wd1 + weight * (now - x1), wd2 + weight * (now - x2)
                        wf1, wf2, sx, sy = wf1 + weight * y1, wf2 + weight * y2, sx + (x1 + x2), sy + (y1 + y2)
                        sxx, syy = sxx + (x1 * x1 + x2 * x2), syy + (y1 * y1 + y2 * y2)
                        sxy += x1 * y1 + x2 * y2
            u = (abs(d2) + 1e-14) / (abs(d1) + abs(d2) + 2e-14)
            value = u * f1[y, x] + (1 - u) * f2[y, x]
            if n <= 5:
                value += (u * d1 + (1 - u) * d2) / valid
            else:
                sxx, sxy, syy = sxx - sx * sx / (2 * n), sxy - sx * sy / (2 * n), syy - sy * sy / (2 * n)
                gain, r2 = sxy / sxx, sxy * sxy / (sxx * syy)
                trusted = abs(change) / n >= 0.02 and (2 * n - 2) * r2 / (1 - r2) >= limits[n] and 0 < gain <= 5
                value += (gain if trusted else 1) * (u * wd1 + (1 - u) * wd2) / w
                value = value if -1 < value < 1 else (u * wf1 + (1 - u) * wf2) / w
            result[y // _ROW_STEP, x] = value
    return result
