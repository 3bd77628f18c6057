"""How well field profiles of the default method match the truth: their intervals, and their seasons.

python -m benchmarks.field_profiles [DATA]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.accuracy.cases import REAL, real
from benchmarks.size import each, sized
from catalogs.simulation import simulate
from fusion_core import fuse
from fusion_core.growth import field_profiles, find_seasons, whole_image_sd
from fusion_core.validation.scoring import half_width

DATES = np.arange("2021-01-01", "2022-01-01", 8, dtype="datetime64[D]")
SEASONS_PER_YEAR = {"maize": 1, "soy": 1, "winter wheat": 1, "barley then soy": 2}
PLOT_PIXELS = 16


def interval_hits(fused: xr.Dataset, truth: xr.DataArray, labels: np.ndarray, image_sd: float) -> dict[str, np.ndarray]:
    """Whether the 90 % interval holds the truth: of each pixel, and of each field under three views of its errors."""
    error = (fused["ndvi"] - truth).dropna("time", how="all")
    known = error.notnull()
    ours, without = (field_profiles(fused, labels, image_sd=one).sel(time=error["time"]) for one in (image_sd, 0))
    missed, sd = (
        field_profiles(layer.to_dataset(name="ndvi"), labels) for layer in (error, fused["ndvi_sd"].where(known))
    )
    whole = missed["pixels"].values == ours["pixels"].values
    spreads = {
        "ours": ours["uncertainty"],
        "without the images' error": without["uncertainty"],
        "independent": sd["mean"] / np.sqrt(sd["pixels"]),
    }
    hits = {name: (abs(missed["mean"]) <= half_width(90) * spread).values[whole] for name, spread in spreads.items()}
    return {"pixels": (abs(error) <= half_width(90) * fused["ndvi_sd"]).values[known.values]} | hits


def real_hits(data: Path, name: str) -> Iterator[dict[str, np.ndarray]]:
    """Square plots on a real case, against hidden fine images."""
    case = real(data, name)
    rows, columns = np.indices(case.fine.shape[1:]) // PLOT_PIXELS
    plots = rows * (columns.max() + 1) + columns + 1
    for visible, hidden in case.trials("dates"):
        first, last = case.fine["time"].values[[0, -1]]
        dates = np.union1d(pd.date_range(first, last, freq="8D"), hidden["time"])
        yield interval_hits(fuse(visible, case.coarse, dates), hidden, plots, whole_image_sd(visible, case.coarse))


def print_coverage(name: str, parts: list[dict[str, np.ndarray]]) -> None:
    shares = (f"{key} {np.concatenate([part[key] for part in parts]).mean():.0%}" for key in parts[0])
    print(f"{name}: 90 % intervals cover, {', '.join(shares)}")


def simulated() -> None:
    hits, counts, shifts = [], [], []
    for seed in each(range(3)):
        world = simulate(sized(192, 64), seed=seed)
        fine, coarse = world.fine(), world.coarse()
        fused, truth = fuse(fine, coarse, DATES), world.truth(DATES)
        hits.append(interval_hits(fused, truth, world.field_ids, whole_image_sd(fine, coarse)))
        curves = (field_profiles(cube, world.field_ids)["mean"] for cube in (fused, truth.to_dataset()))
        found, true = (find_seasons(curve, DATES).dropna().set_index(["curve", "season"]) for curve in curves)
        expected = pd.Series([field["properties"]["crop"] for field in world.fields()["features"]]).map(
            SEASONS_PER_YEAR
        )
        expected = expected.dropna()
        counts.append(found.groupby("curve").size().reindex(expected.index) == expected)
        shift = (found - true)[["green_up", "peak", "senescence"]].abs() / pd.Timedelta(days=1)
        shifts.append(shift[shift.index.isin(expected.index, "curve")])
    print_coverage("simulated fields", hits)
    right = pd.concat(counts)
    print(
        f"The right number of seasons in {right.sum()} of {len(right)} cropped fields. Their dates are off by, in days:"
    )
    print(pd.concat(shifts).quantile([0.5, 0.9]).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, nargs="?", help="The folder that holds cases/.")
    data = parser.parse_args().data
    simulated()
    for name in each(REAL) if data else ():
        print_coverage(f"{name} plots", list(real_hits(data, name)))


if __name__ == "__main__":
    main()
