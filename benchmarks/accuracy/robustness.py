"""What missed clouds, the end of an archive and a short window of inputs do to the result."""

from collections.abc import Iterable

import numpy as np

from benchmarks.accuracy.cases import Case
from benchmarks.accuracy.scoring import Z90
from catalogs.simulation import simulate
from fusion_core import fuse

MISSED_SHARE = 0.03
LEADS = np.array([0, 16, 32])
_UPDATED_DAYS = 96


def cut_archive_scores(months: Iterable[int], size: int = 192, seed: int = 0) -> dict[int, np.ndarray]:
    """``(lead, 2)``: the MAE and cover against the simulator's truth, from the inputs up to the 15th of each month."""
    simulation, scores = simulate(size, seed=seed), {}
    fine, coarse = simulation.fine(), simulation.coarse()
    for month in months:
        day = np.datetime64(f"2021-{month:02}-15")
        fused = fuse(fine[fine["time"] <= day], coarse[coarse["end"] <= day], day + LEADS.astype("timedelta64[D]"))
        error = np.abs(fused["ndvi"].values - simulation.truth(fused["time"].values).values)
        scores[month] = np.stack([error, error <= Z90 * fused["ndvi_sd"].values]).mean(axis=(2, 3)).T
    return scores


def missed_cloud_errors(seed: int, method: str = "multiscale", size: int = 160) -> tuple[float, float]:
    """The MAE against the simulator's truth, on Landsat's days and between them: without missed cloud, and with."""
    clean, spoilt = simulate(size, seed=seed), simulate(size, seed=seed, missed_cloud=MISSED_SHARE)
    fine, coarse = clean.fine(), clean.coarse()
    times = fine["time"].values + np.arange(len(fine)) % 2 * np.timedelta64(4, "D")
    truth = clean.truth(times).values
    without, with_cloud = (fuse(series, coarse, times, method)["ndvi"].values for series in (fine, spoilt.fine()))
    return float(np.abs(without - truth).mean()), float(np.abs(with_cloud - truth).mean())


def window_differences(case: Case, margins: list[int]) -> list[float]:
    """How far the last three months move, on average, when inputs are read only ``margins`` days before them."""
    times = case.fine["time"].values[-1] - np.arange(_UPDATED_DAYS, -1, -8).astype("timedelta64[D]")
    whole = fuse(case.fine, case.coarse, times)["ndvi"].values
    windows = [slice(times[0] - np.timedelta64(margin, "D"), None) for margin in margins]
    parts = (fuse(case.fine.sel(time=window), case.coarse.sel(time=window), times)["ndvi"].values for window in windows)
    return [float(np.abs(part - whole).mean()) for part in parts]
