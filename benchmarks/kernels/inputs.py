"""The arrays that the kernels are timed on."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from benchmarks.size import sized

DIMS = ("time", "y", "x")


class Forest(NamedTuple):
    """Two fine images, and the coarse images of their dates and of one between, all on the fine grid."""

    fine: xr.DataArray
    coarse: xr.DataArray

    @property
    def target(self) -> np.ndarray:
        return self.coarse["time"].values[[1]]


def load_forest(shared: Path) -> Forest:
    path = shared / "data" / "cases" / "forest.npz"
    if not path.is_file():
        raise SystemExit(f"There is no {path}. Give the folder of reference data with --shared.")
    with np.load(path) as stored:
        time = {"time": stored["fine_date"].astype("datetime64[ns]")}
        side = sized(None, 80)
        cubes = (stored[name][:, :side, :side] / np.float32(10_000) for name in ("fine", "coarse"))
        fine, coarse = (xr.DataArray(cube, time, DIMS) for cube in cubes)
        return Forest(fine[[0, 2]], coarse.assign_attrs(native_resolution=float(stored["coarse_resolution"])))


def simulated_year(dates: int = 46, cell: int = 8) -> tuple[xr.DataArray, xr.DataArray]:
    """Fields with their own seasons: every date has a composite, and a fine image that is 40 % cloud."""
    size, random = sized(512, 64), np.random.default_rng(0)

    def patches(width: int, count: int) -> np.ndarray:
        across = -(-size // width)
        return random.random((count, across, across), np.float32).repeat(width, 1).repeat(width, 2)[:, :size, :size]

    level, amplitude, phase = patches(13, 3)
    angle = np.linspace(0, 2 * np.pi, dates, dtype=np.float32)[:, None, None]
    truth = 0.35 + 0.2 * level - (0.1 + 0.2 * amplitude) * np.cos(angle + phase)
    coarse = truth.reshape(dates, size // cell, cell, size // cell, cell).mean(axis=(2, 4))
    fine, coarse = (values + 0.02 * random.standard_normal(values.shape, np.float32) for values in (truth, coarse))
    fine[patches(50, dates) < 0.4] = np.nan
    time = {"time": np.datetime64("2021-01-01", "ns") + np.arange(dates) * np.timedelta64(8, "D")}
    return xr.DataArray(fine, time, DIMS), xr.DataArray(coarse, time, DIMS)
