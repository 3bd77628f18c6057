"""Cuts planted in real series, and false alarms in simulated forest: ``python -m benchmarks.changes DATA``.

With the package nrt installed, its monitors are scored on the same series. Each is tried with many settings, and is
given the best of those that raise no more false alarms than we do.
"""

import argparse
import warnings
from collections.abc import Iterator
from datetime import date, datetime
from importlib.util import find_spec
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.ndimage import binary_erosion

from benchmarks.accuracy.cases import real
from benchmarks.size import each, sized
from catalogs.simulation import simulate
from catalogs.simulation.landscape import Cover, inner
from fusion_core.abrupt.detection import SAMPLE_PIXELS, Changes, Detector
from fusion_core.scene import to_days

_KEPT, _RECOVERY_DAYS, _GREEN = 0.3, 700, 0.35
_CUT_SHARE, _TURNS, _MONITORED_IMAGES, _MOST_PIXELS = 0.07, 6, 6, 2500


class Trial(NamedTuple):
    """``(time, pixel)`` series up to the second clear image after ``day``, on which some pixels were ``cut``."""

    values: np.ndarray
    days: np.ndarray
    cut: np.ndarray
    day: float

    @property
    def start(self) -> int:
        """The first of the images that are monitored."""
        return int(np.searchsorted(self.days, self.day)) + 2 - _MONITORED_IMAGES

    def counts(self, found: np.ndarray, alarms: np.ndarray) -> np.ndarray:
        """The cut pixels that were found, all of them, the other pixels with an alarm, and all of those."""
        return np.array([found[self.cut].sum(), self.cut.sum(), alarms[~self.cut].sum(), (~self.cut).sum()])


def trials(fine: xr.DataArray, seed: int) -> Iterator[Trial]:
    """Cut some green pixels between two good images. They keep 30 % of their value, and recover over years."""
    random, days = np.random.default_rng(seed), to_days(fine["time"])
    values = fine.values.reshape(len(days), -1)
    values = values[:, random.permutation(np.flatnonzero(np.isfinite(values).any(axis=0)))[:_MOST_PIXELS]]
    good = np.flatnonzero(np.isfinite(values).mean(axis=1) > 0.7)
    for at in each(np.linspace(len(good) // 2, len(good) - 2, _TURNS).astype(int)):
        day, stop = days[good[at - 1 : at + 1]].mean() + 0.25, good[at + 1] + 1
        since, own = days[:stop, None] - day, values[:stop].copy()
        images_after = np.cumsum(np.isfinite(own) & (since > 0), axis=0)
        cut = (random.random(own.shape[1]) < _CUT_SHARE) & (np.nanmedian(values, axis=0) > _GREEN)
        cut &= images_after[-1] >= 2
        own *= 1 - cut * (since > 0) * (1 - _KEPT) * np.exp(-abs(since) / _RECOVERY_DAYS)
        own[images_after > 2] = np.nan
        yield Trial(own, days[:stop], cut, day)


def changes_in(values: np.ndarray, days: np.ndarray) -> Changes:
    values = values.reshape(len(days), -1)
    sample = values[:, np.random.default_rng(0).permutation(values.shape[1])[:SAMPLE_PIXELS]]
    found = Detector.fit(sample, days).find(values)
    return found.take(found.confirmed)


def ours(trial: Trial) -> np.ndarray:
    found, pixels = changes_in(trial.values, trial.days), np.arange(len(trial.cut))
    holds_the_day = (found.last_before < trial.day) & (trial.day < found.first_after)
    is_monitored = found.first_after >= trial.days[trial.start]
    return trial.counts(np.isin(pixels, found.pixel[holds_the_day]), np.isin(pixels, found.pixel[is_monitored]))


def monitors() -> dict[str, list]:
    """For each of nrt's monitors: its class, with each of the settings to try."""
    from nrt.monitor import ccdc, cusum, ewma, iqr, mosum

    def settings(kind: type, **choices: tuple) -> list:
        choices |= {"harmonic_order": (1, 2), "trend": (False,)}
        return [(kind, dict(zip(choices, values, strict=True))) for values in product(*choices.values())]

    return {
        "EWMA": settings(ewma.EWMA, sensitivity=(1, 1.5, 2, 2.5, 3, 4, 6), lambda_=(0.3, 0.7), threshold_outlier=(99,)),
        "IQR": settings(iqr.IQR, sensitivity=(0.25, 0.5, 1, 1.5, 2, 3, 5, 8), boundary=(1, 2)),
        "CCDC": settings(ccdc.CCDC, sensitivity=(1, 1.5, 2, 2.5, 3, 4, 6), boundary=(1, 2)),
        "CuSum": settings(cusum.CuSum, sensitivity=(0.001, 0.01, 0.05, 0.2)),
        "MoSum": settings(mosum.MoSum, sensitivity=(0.001, 0.01, 0.05), h=(0.25, 0.5)),
    }


def theirs(trial: Trial, kind: type, settings: dict) -> np.ndarray:
    """An alarm counts as found if it comes after the cut. It need not date it."""
    times, count = trial.days.astype("datetime64[D]").astype("datetime64[ns]"), len(trial.cut)
    cube = xr.DataArray(trial.values[:, None].astype(float), {"time": times, "y": [0], "x": np.arange(count)})
    monitor = kind(**settings)
    with warnings.catch_warnings(action="ignore"):
        monitor.fit(cube[: trial.start], method="OLS", screen_outliers="Shewhart", L=5)
        for image in cube[trial.start :]:
            monitor.monitor(image.values, image["time"].values.astype("datetime64[s]").astype(datetime))
    alarm_days = monitor.detection_date.ravel()
    return trial.counts(alarm_days > trial.day, alarm_days > 0)


def compare(name: str, own: list[Trial]) -> None:
    found, cut, alarms, intact = sum(map(ours, own))
    cells = [f"{found / cut:.0%}", f"{alarms / intact:.1%}"]
    for tried in monitors().values() if find_spec("nrt") else ():
        scores = [sum(theirs(trial, *one) for trial in own) for one in each(tried)]
        fair = [score[0] / cut for score in scores if score[2] <= alarms]
        best = min(scores, key=lambda score: score[2])
        cells.append(f"{max(fair):.0%}" if fair else f"{best[0] / cut:.0%} at {best[2] / intact:.1%}")
    print(" | ".join([name, *cells]), flush=True)


def forest(seed: int, missed_cloud: float, years: int) -> tuple[xr.DataArray, np.ndarray]:
    """Simulated farmland, and which of its pixels are wood that is never cut."""
    world = simulate(sized(160, 64), date(2022 - years, 1, 1), seed=seed, missed_cloud=missed_cloud)
    land = world.growth.landscape
    return world.fine(), binary_erosion(inner(land.cover[land.parcels]) == Cover.WOOD)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder of real cases.")
    data = parser.parse_args().data
    names = list(monitors()) if find_spec("nrt") else ["(pip install nrt adds its monitors)"]
    print(" | ".join(["Series", "Cuts found", "Other pixels with an alarm", *names]))
    for name in each(("flanders", "soy", "valley")):
        compare(name, list(trials(real(data, name).fine, seed=1)))
    fine, wood = forest(11, 0.02, sized(3, 1))
    compare("simulated forest", list(trials(fine.where(wood), seed=1)))

    print("Missed cloud | Years | Intact forest with a confirmed change, a year")
    for missed_cloud, years in each(product((0.01, 0.02, 0.03, 0.05), (1, 3))):
        alarms = pixels = 0
        for seed in each(range(11, 15)):
            fine, wood = forest(seed, missed_cloud, years)
            alarms += wood.ravel()[changes_in(fine.values, to_days(fine["time"])).pixel].sum()
            pixels += wood.sum()
        print(f"{missed_cloud:.0%} | {years} | {alarms / pixels / years:.2%}", flush=True)


if __name__ == "__main__":
    main()
