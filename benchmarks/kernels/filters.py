"""kalman and multiscale, fit included, beside simdkalman's one-state smoother."""

from functools import partial

import numpy as np
import simdkalman

from benchmarks.kernels.inputs import simulated_year
from benchmarks.table import Row, cpu_seconds_in_turns
from fusion_core import fuse

_TARGETS = {"kalman": 60, "multiscale": 6}
# The peer gets a part of the image: on the whole, its arrays fall out of the cache and it is slower still.
_PEER_PIXELS = 8192


def measure() -> list[Row]:
    fine, coarse = simulated_year()
    series = fine.values.reshape(len(fine), -1)[:, :_PEER_PIXELS].T.astype(np.float64, order="C")
    smoother = simdkalman.KalmanFilter(np.eye(1), np.eye(1) * 1e-3, np.eye(1), 4e-4)
    smooth = partial(smoother.smooth, series, observations=False)
    rows = []
    for method, target in _TARGETS.items():
        seconds = cpu_seconds_in_turns([partial(fuse, fine, coarse, method=method), smooth])
        ours, peer = np.divide([fine.size, series.size], seconds) / 1e6
        rows.append(Row(f"{method}, 512 × 512 × 46", ours, peer, target, "M pixel-steps/s", "simdkalman"))
    return rows
