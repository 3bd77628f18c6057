"""The figures of docs/harmonics.md: ``python -m benchmarks.harmonics [thresholds] [change] [separability]``."""

import argparse
import tempfile
from collections.abc import Iterator, Sequence
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from pyproj import Transformer
from scipy import ndimage

import stacfuse
from benchmarks.kernels import SHARED
from benchmarks.size import each, sized
from catalogs.result import open_result
from catalogs.simulation import Simulation, simulate, write_catalog
from flows import run_job
from flows.job.file import load_job
from fusion_core import fuse
from fusion_core.harmonics import class_separability, detect_change
from fusion_core.methods import DEFAULT_METHOD

TUNING_SEEDS, REPORTED_SEEDS = (0, 1, 2), (10, 11, 12)

_START, _END, _DRY_YEAR = date(2020, 1, 1), date(2022, 12, 31), 2021
_DATES = np.arange(_START, _END, 8, "datetime64[D]")
# Pixels this close to a clearing see some of it, so they count neither way.
_RIM_PIXELS = 2
_SPLITS = 10


def farm(seed: int, drought: int | tuple[date, date] | None, clearings: int = 8) -> Simulation:
    period = date(2021, 1, 15), date(2022, 6, 30)
    return simulate(
        sized(256, 64),
        _START,
        _END,
        seed,
        clearings=min(clearings, sized(8, 1)),
        clearing_period=period,
        drought=drought,
    )


def score(simulation: Simulation, changes: xr.Dataset) -> pd.DataFrame:
    """A row for each pixel of ``changes`` that is cleared or well away from a clearing."""
    felled, dims = simulation.clearing_dates, ("y", "x")
    cleared, rim = ~np.isnat(felled), ndimage.binary_dilation(~np.isnat(felled), iterations=_RIM_PIXELS)
    truth = simulation.truth(_DATES)
    loss = truth.values - farm(simulation.growth.seed, simulation.growth.drought, 0).truth(_DATES).values
    first_year = (_DATES[:, None] >= felled[cleared]) & (_DATES[:, None] < felled[cleared] + np.timedelta64(365, "D"))
    size = np.full(felled.shape, np.nan)
    size[cleared] = loss[:, cleared].mean(axis=0, where=first_year)
    known = {"felled": felled, "size": size, "patch": ndimage.label(cleared)[0], "counts": cleared | ~rim}
    known["is_field"] = simulation.field_ids > 0
    maps = xr.Dataset({name: (dims, image) for name, image in known.items()}, {"y": truth["y"], "x": truth["x"]})
    pixels = xr.merge([maps, changes], join="inner").to_dataframe().reset_index()
    return pixels[pixels["counts"]].assign(seed=simulation.growth.seed, flagged=pixels["change_date"].notna())


def rates(scores: Sequence[pd.DataFrame]) -> dict[str, str]:
    pixels = pd.concat(scores, ignore_index=True)
    cleared, others = pixels[pixels["patch"] > 0], pixels[pixels["patch"] == 0]
    patches, hits = cleared.groupby(["seed", "patch"])["flagged"].mean() > 0.5, cleared[cleared["flagged"]]
    days_off = (hits["change_date"] - hits["felled"]).dt.days.abs()
    return {
        "clearings found": f"{patches.sum()} of {len(patches)}",
        "their pixels": f"{cleared['flagged'].mean():.1%}",
        "false alarms": f"{others['flagged'].mean():.2%}",
        "outside fields": f"{others['flagged'][~others['is_field']].mean():.2%}",
        "days off, median / 90 %": f"{days_off.median():.0f} / {days_off.quantile(0.9):.0f}",
        "size / true": f"{hits['change_size'].mean():.2f} / {hits['size'].mean():.2f}",
    }


def thresholds() -> Iterator[dict[str, str]]:
    """What the default was chosen from. These series are fused in memory, by ``kalman``."""
    scores: dict[float, list[pd.DataFrame]] = {0.04: [], 0.05: [], 0.06: [], 0.08: []}
    for seed, drought in each(zip(TUNING_SEEDS, (None, _DRY_YEAR, _DRY_YEAR), strict=True)):
        simulation = farm(seed, drought)
        series = fuse(simulation.fine(), simulation.coarse(), _DATES, "kalman")["ndvi"]
        for threshold, found in scores.items():
            found.append(score(simulation, detect_change(series, threshold=threshold)))
    return ({"threshold": str(threshold)} | rates(found) for threshold, found in scores.items())


def change(method: str) -> Iterator[dict[str, str]]:
    for drought in each((None, _DRY_YEAR)):
        farms, weather = [farm(seed, drought) for seed in each(REPORTED_SEEDS)], "drought" if drought else "normal"
        on_truth = [score(simulation, detect_change(simulation.truth(_DATES))) for simulation in farms]
        yield {"series": "truth", "weather": weather} | rates(on_truth)
        published = [score(simulation, _through_the_commands(simulation, method)) for simulation in farms]
        yield {"series": f"fused by {method}", "weather": weather} | rates(published)


def _through_the_commands(simulation: Simulation, method: str) -> xr.Dataset:
    with tempfile.TemporaryDirectory() as folder:
        catalog, out = write_catalog(simulation, f"{folder}/catalog", all_bands=False), f"{folder}/fused"
        period = {"start": _START, "end": _END, "step": sized(16, 32)}
        run_job(load_job(catalog=catalog, bbox=simulation.bbox, **period, out=out, method=method))
        stacfuse.harmonics(out, out=f"{folder}/harmonics", progress=False)
        maps = open_result(f"{folder}/harmonics").cube()[["change_date", "change_size"]].isel(time=-1, drop=True).load()
    days = maps["change_date"].values
    return maps.assign(change_date=(("y", "x"), np.datetime64(_START) + days.astype("timedelta64[D]")))


def mato_grosso(shared: Path) -> Iterator[tuple[tuple[str, str], xr.DataArray, np.ndarray]]:
    """For each crop year with several classes: its period, its labelled pixels' whole series, and their labels."""
    folder = shared / "data" / "modis-series" / "mato-grosso"
    if not folder.is_dir():
        raise SystemExit(f"There is no {folder}. Give the folder of reference data with --shared.")
    samples, time = pd.read_csv(folder / "samples.csv"), np.array((folder / "timeline").read_text().split(), "M8[ns]")
    with rasterio.open(folder / "ndvi.tif") as cube:
        values, to_grid = cube.read(), Transformer.from_crs(4326, cube.crs, always_xy=True)
        for period, year in samples.groupby(["from", "to"]):
            rows, columns = rasterio.transform.rowcol(cube.transform, *to_grid.transform(year.longitude, year.latitude))
            if year["label"].nunique() > 1:
                series = xr.DataArray(values[:, rows, columns], {"time": time}, ("time", "point"))
                yield period, series, year["label"].to_numpy()


def separability(shared: Path) -> Iterator[dict[str, str]]:
    """Fourier sees the labelled year alone, so the filter is tried both with its history and without."""
    for period, series, labels in each(mato_grosso(shared)):
        runs = [
            [class_separability(seen, labels, period=period, seed=seed).distances for seed in each(range(_SPLITS))]
            for seen in (series, series.sel(time=slice(*period)))
        ]
        for term in ("mean", "amplitude"):
            fourier = np.array([run["fourier", term].bayes_error for run in runs[0]])
            row = {"crop year": f"{period[0][:4]}–{period[1][2:4]}", "points": str(len(labels))}
            row |= {"classes": str(len(set(labels))), "term": term, "Fourier": f"{fourier.mean():.1%}"}
            for title, splits in zip(("filter, from 2007", "filter, that year alone"), runs, strict=True):
                errors = np.array([run["ekf", term].bayes_error for run in splits])
                row[title] = f"{errors.mean():.1%} (wins {(errors < fourier).sum()})"
            yield row


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.harmonics", description=__doc__)
    parser.add_argument("tables", nargs="*", help="thresholds, change or separability (default: all)")
    parser.add_argument("--method", default=DEFAULT_METHOD, help="the fusion method for the change table")
    parser.add_argument("--shared", type=Path, default=SHARED, help="the folder of reference data (default: ../shared)")
    arguments = parser.parse_args()
    tables = {
        "thresholds": thresholds,
        "change": lambda: change(arguments.method),
        "separability": lambda: separability(arguments.shared),
    }
    if unknown := set(arguments.tables) - set(tables):
        parser.error(f"There is no table '{unknown.pop()}'. Choose from: {', '.join(tables)}.")
    for name in arguments.tables or tables:
        rows = list(tables[name]())
        for cells in (rows[0], ["---"] * len(rows[0]), *(row.values() for row in rows)):
            print("|", " | ".join(cells), "|")
        print(flush=True)


if __name__ == "__main__":
    main()
