"""Season and anomaly maps against the truth, against labels, and against the clock.

python -m benchmarks.seasons DATA [--speed CACHE]
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from pyproj import Transformer

from benchmarks.accuracy.cases import real
from benchmarks.accuracy.coarse_series import mato_grosso
from benchmarks.job.archives import archive
from benchmarks.job.runs import run
from benchmarks.size import each, sized
from catalogs.simulation import simulate
from catalogs.simulation.growth import Growth
from catalogs.simulation.landscape import inner
from fusion_core import fuse
from fusion_core.growth import field_profiles, find_seasons, whole_image_sd
from fusion_core.growth.normals import Normals
from fusion_core.growth.season_maps import DATES, SeasonMaps
from fusion_core.methods.multiscale.coarse import fit_coarse, smooth_coarse
from fusion_core.scene import to_days
from stacfuse.analyses.profiles.comparing import BEHIND, against_the_normal

_Z_90 = 1.645
_FAILURE = 0.15
_CROPS_A_YEAR = {"Forest": 0, "Cotton-fallow": 1, "Soybean-cotton": 2, "Soybean-maize": 2, "Soybean-millet": 2}


def _table(values: np.ndarray, sd: np.ndarray | None, dates: pd.DatetimeIndex) -> pd.DataFrame:
    maps = SeasonMaps.of(values, sd, to_days(dates), 0.5, 0.1)
    return pd.DataFrame({"pixel": maps.pixel, **maps.measures}).sort_values("peak")


def dates_on_the_simulator(seeds: int = 3) -> pd.DataFrame:
    """Each true season of each pixel against the found one with the nearest peak. Errors are median days."""
    dates, parts = pd.date_range("2021-01-01", "2021-12-31", freq="8D"), []
    for seed in each(range(seeds)):
        farm = simulate(sized(160, 32), date(2020, 10, 1), date(2022, 3, 31), seed)
        true, fine, coarse = _table(farm.truth(dates).values, None, dates), farm.fine(), farm.coarse()
        for name, method in {"fused": "multiscale", "Landsat alone": "linear", "MODIS alone": "coarse"}.items():
            cube = fuse(fine, coarse, dates, method)
            found = _table(cube.ndvi.values, cube.ndvi_sd.values if "ndvi_sd" in cube else None, dates)
            pairs = pd.merge_asof(true, found.assign(at=found.peak), on="peak", by="pixel", direction="nearest")
            pairs = pairs.rename(columns={"peak": "peak_x", "at": "peak_y"})
            same_count = true.pixel.value_counts().sub(found.pixel.value_counts(), fill_value=0) == 0
            for key in DATES:
                own = pairs.dropna(subset=f"{key}_x")
                error, sd = (own[f"{key}_y"] - own[f"{key}_x"]).abs(), own[f"{key}_sd_y"]
                inside = (error <= _Z_90 * sd).astype(float) if sd.notna().any() else np.nan
                part = pd.DataFrame({"series": name, "date": key, "error": error.fillna(365), "cover": inside})
                counted = own.pixel.map(same_count)
                parts.append(part.assign(right_count=counted, cover_if_right=part.cover.where(counted)))
    groups = pd.concat(parts).groupby(["series", "date"], sort=False)
    return groups.mean().assign(error=groups.error.median())


def counts_in_mato_grosso(data: Path) -> pd.DataFrame:
    """The peaks within each label's crop year, in the MODIS series as the default method cleans it."""
    folder, (series,) = data / "modis-series" / "mato-grosso", mato_grosso(data, None)
    samples, days = pd.read_csv(folder / "samples.csv"), np.arange(series.days[0], series.days[-1], 8)
    with rasterio.open(folder / "ndvi.tif") as cube:
        places = Transformer.from_crs(4326, cube.crs, always_xy=True).transform(samples.longitude, samples.latitude)
        cells = rasterio.transform.rowcol(cube.transform, *places)
    curves = smooth_coarse(series, days, fit_coarse([series])).signal[:, *cells].T
    seasons = find_seasons(curves, pd.to_datetime(days, unit="D")).join(samples, on="curve")
    inside = seasons[(seasons.peak >= seasons["from"]) & (seasons.peak < seasons["to"])]
    counts = np.bincount(inside.curve, minlength=len(samples))
    expected = samples.label.map(_CROPS_A_YEAR)
    agrees = pd.DataFrame({"exact count": counts == expected, "double or not": (counts >= 2) == (expected == 2)})
    return pd.concat([agrees.groupby(samples.label).mean(), agrees.mean().to_frame("all").T])


@dataclass(frozen=True, eq=False)
class _Failing(Growth):
    """The ``failing`` parcels are 0.15 less green in ``period``. Without ``rotates``, each keeps one crop."""

    failing: np.ndarray = None
    period: tuple[date, date] = None
    rotates: bool = True

    def ndvi(self, day: date) -> np.ndarray:
        loss = np.isin(self.landscape.parcels, self.failing) * (self.period[0] <= day <= self.period[1])
        return super().ndvi(day) - np.float32(_FAILURE) * loss

    def _crop_indices(self, year: int) -> np.ndarray:
        return super()._crop_indices(year if self.rotates else 2021)


def planted_failures(seeds: int = 5) -> pd.DataFrame:
    """Six years, with the failure in the inputs from April of the last. The series ends in July or in November."""
    rows = []
    for seed, rotates in each(np.ndindex(seeds, 2)):
        farm = simulate(sized(192, 48), date(2016, 1, 1), date(2021, 11, 30), seed)
        ids, parcels = farm.field_ids, inner(farm.growth.landscape.parcels)
        fails = np.random.default_rng(seed).permutation(ids.max()) < ids.max() // 10
        failing = np.unique(parcels[np.isin(ids, np.flatnonzero(fails) + 1)])
        growth = _Failing(
            farm.growth.landscape, seed, farm.growth.felling, None, failing, (date(2021, 4, 1), farm.end), rotates
        )
        farm, dates = replace(farm, growth=growth), pd.date_range(farm.start, farm.end, freq="8D")
        fine, coarse = farm.fine(), farm.coarse()
        profiles = field_profiles(fuse(fine, coarse, dates), ids, image_sd=whole_image_sd(fine, coarse))
        for end in ("2021-07-31", "2021-11-30"):
            shown = profiles.sel(time=slice(None, end))
            behind = against_the_normal(shown, Normals.of(shown.indexes["time"]))[1]["behind"] > BEHIND
            rows.append(pd.DataFrame({"rotation": bool(rotates), "end": end, "failed": fails, "named": behind}))
    return pd.concat(rows).groupby(["rotation", "end", "failed"]).named.agg(["mean", "size"])


def flood_in_the_valley(data: Path) -> pd.DataFrame:
    """The dates on which the flooded pixels lie furthest below normal. They are water in the image with the most."""
    case = real(data, "valley")
    dates = pd.date_range(*case.fine.time.values[[0, -1]], freq="8D")
    cube = fuse(case.fine, case.coarse, dates)
    anomaly = Normals.of(dates).anomalies(cube.ndvi.values, cube.ndvi_sd.values)
    is_water = (case.fine < 0).values
    flooded = is_water[is_water.sum(axis=(1, 2)).argmax()]
    z, difference = (np.median(layer[:, flooded], axis=1) for layer in (anomaly.z, anomaly.difference))
    table = pd.DataFrame({"z": z, "difference": difference, "area below -3": (anomaly.z < -3).mean(axis=(1, 2))}, dates)
    return pd.concat([table.nsmallest(5, "difference"), table.median().to_frame("median date").T])


def speed(cache: Path) -> str:
    with tempfile.TemporaryDirectory() as scratch:
        for size in (128, 2048):  # The first compiles the kernels.
            fusing = run(Path(scratch, "fused"), *archive(cache, size, size).flags(), "--method", "kalman")
            start, before = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
            command = [sys.executable, "-m", "stacfuse", "seasons", f"{scratch}/fused", "--out", f"{scratch}/{size}"]
            subprocess.run(command, check=True, capture_output=True)
            wall, cpu = time.perf_counter() - start, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return f"seasons {wall:.0f} s ({cpu:.0f} of CPU), kalman {fusing.wall:.0f} s ({fusing.cpu:.0f} of CPU)"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="The folder that holds cases/ and modis-series/.")
    parser.add_argument("--speed", type=Path, metavar="CACHE", help="Only time it, keeping the archive in this folder.")
    arguments = parser.parse_args()
    if arguments.speed:
        print(speed(arguments.speed))
        return
    for table in (counts_in_mato_grosso, flood_in_the_valley):
        print(table(arguments.data).round(3).to_string(), flush=True)
    for table in (dates_on_the_simulator, planted_failures):
        print(table().round(3).to_string(), flush=True)


if __name__ == "__main__":
    main()
