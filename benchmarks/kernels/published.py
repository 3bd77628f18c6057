"""The errors that docs/methods.md quotes. Run ``python -m benchmarks.kernels.published``."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from benchmarks.accuracy.cases import REAL, Case, real
from benchmarks.kernels import SHARED
from benchmarks.size import each
from fusion_core import METHODS, fuse
from fusion_core.methods import DEFAULT_METHOD
from fusion_core.validation import measures

_MEASURES = ["mae", "rmse", "bias", "aard", "r", "r2", "coverage_90"]


def score(case: Case, protocol: str, method: str, **options: Any) -> dict[str, float]:
    """The measures over all that ``protocol`` hides, and the CPU seconds of all its trials."""
    layers, start = [], time.process_time()
    for visible, truth in case.trials(protocol):
        fused = fuse(visible, case.coarse, truth["time"].values, method, **options)
        layers.append([fused["ndvi"], truth, fused.get("ndvi_sd", truth * np.nan)])
    seconds = time.process_time() - start
    found = measures(*(np.concatenate(layer) for layer in zip(*layers, strict=True)))
    return {**{name: found[name] for name in _MEASURES}, "cpu_seconds": seconds}


def forest_variants(data: Path) -> pd.DataFrame:
    forest, bands = real(data, "forest"), [real(data, "forest", band) for band in range(3)]
    fine, coarse = (
        xr.concat([getattr(band, sensor) for band in bands], "band").assign_coords(band=["green", "red", "nir"])
        for sensor in ("fine", "coarse")
    )
    target = forest.fine[[1]]
    runs = {
        "estarfm on bands": fuse(fine[:, [0, 2]], coarse, target["time"], "estarfm", bands=True),
        "starfm from August": fuse(forest.fine[[2]], forest.coarse, target["time"], "starfm"),
        "lmgm from August": fuse(forest.fine[[2]], forest.coarse, target["time"], "lmgm"),
    }
    return pd.DataFrame({name: measures(fused["ndvi"], target) for name, fused in runs.items()}).T[_MEASURES]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kernels.published", description=__doc__)
    parser.add_argument("--shared", type=Path, default=SHARED, help="the folder of reference data (default: ../shared)")
    parser.add_argument("--method", action="append", choices=METHODS, help="score only these")
    arguments = parser.parse_args()
    data = arguments.shared / "data"
    if not (data / "cases").is_dir():
        parser.error(f"there is no {data / 'cases'}; give the folder of reference data with --shared")
    cases = {name: real(data, name) for name in each(REAL)}
    scores = {
        (protocol, method, name): score(case, protocol, method)
        for protocol in ("dates", "gaps")
        for method in arguments.method or each(name for name in METHODS if name != DEFAULT_METHOD)
        for name, case in cases.items()
    }
    for table in (pd.DataFrame(scores).T, forest_variants(data)):
        print(table.round(4).to_string(), end="\n\n")


if __name__ == "__main__":
    main()
