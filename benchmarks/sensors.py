"""Changes of sensor on the simulator, through the whole job: python -m benchmarks.sensors [SEEDS]"""

import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.size import sized
from catalogs import open_result
from catalogs.simulation import Simulation, simulate, write_catalog
from catalogs.simulation.successors import write_sentinel, write_viirs
from flows import load_job, run_job

FIRST, LAST, HANDOVER = date(2020, 7, 1), date(2022, 6, 30), date(2021, 6, 26)
_Z_90 = 1.645


def write_inputs(farm: Simulation, folder: Path, handover: date) -> None:
    """Landsat throughout, MODIS up to ``handover``, and VIIRS all along, from three months before it, or from it."""
    write_catalog(farm, folder / "landsat", all_bands=False)
    write_catalog(farm, folder / "modis", until=handover, all_bands=False)
    write_viirs(farm, folder / "always", farm.start, farm.end)
    for name, first in (("overlap", handover - timedelta(96)), ("follows", handover)):
        (folder / name).mkdir()
        for path in (folder / "always").iterdir():
            if path.name.split(".")[1] >= f"A{first:%Y%j}":
                (folder / name / path.name).hardlink_to(path)


def errors(farm: Simulation, out: Path, **job: object) -> pd.DataFrame:
    """For each date: the area's mean error, the mean absolute error, and the share inside the 90 % interval."""
    run_job(load_job(bbox=farm.bbox, out=out, workers=1, **job))
    cube = open_result(out).cube().load()
    error = cube.ndvi - farm.truth(cube.time.values).sel(x=cube.x, y=cube.y)
    columns = {"bias": error, "mae": abs(error), "cover": abs(error) <= _Z_90 * cube.ndvi_sd}
    return pd.DataFrame({name: layer.mean(("y", "x")).to_series() for name, layer in columns.items()})


def handover(farm: Simulation, folder: Path, day: date) -> pd.DataFrame:
    """The step is the change, from the 48 days before to the 48 after, in the difference from VIIRS all along."""
    write_inputs(farm, folder, day)
    job = {
        "catalog": folder / "landsat",
        "start": day - timedelta(sized(120, 48)),
        "end": day + timedelta(sized(180, 48)),
    }
    both = ["modis-13Q1-061", "VJ113A1"]
    runs = {"always": {"coarse": "VJ113A1", "coarse_catalog": folder / "always"}, "none": {"coarse": "none"}}
    runs |= {
        name: {"coarse": both, "coarse_catalog": [folder / "modis", folder / name]} for name in ("overlap", "follows")
    }
    runs["stops"] = {"coarse_catalog": folder / "modis"}
    tables = {name: errors(farm, folder / f"out-{name}", **job, **keys) for name, keys in runs.items()}
    rows, before, after = {}, slice(day - timedelta(48), day - timedelta(1)), slice(day, day + timedelta(48))
    for name, table in tables.items():
        apart = table.bias - tables["always"].bias
        rows[name] = {
            "offset": open_result(folder / f"out-{name}").manifest.provenance["offsets"].get("VJ113A1", np.nan),
            "step": apart[after].mean() - apart[before].mean(),
            "step against the truth": table.bias[after].mean() - table.bias[before].mean(),
            "MAE before": table.mae[:day].mean(),
            "MAE after": table.mae[day:].mean(),
            "ratio": table.mae[day:].mean() / tables["always"].mae[day:].mean(),
            "cover after": table.cover[day:].mean(),
        }
    return pd.DataFrame(rows).T


def zigzag(farm: Simulation, folder: Path) -> pd.DataFrame:
    """The largest change in any date's area mean that an offset of 0.04 in the second fine product makes."""
    write_catalog(farm, folder / "catalog", all_bands=False)
    for path in (folder / "catalog" / "landsat-c2-l2").glob("*/*.tif"):
        scene = path.parent.name.replace("_02_T1", "_20230101_02_T1")
        bands = {"red": "SR_B4", "nir08": "SR_B5"} if scene[3] == "8" else {"red": "SR_B3", "nir08": "SR_B4"}
        for name in ("same", "offset"):
            (folder / name).mkdir(exist_ok=True)
            (folder / name / f"{scene}_{bands.get(path.stem, path.stem.upper())}.TIF").hardlink_to(path)
    job = {
        "coarse_catalog": folder / "catalog",
        "start": "2021-03-01",
        "end": sized("2021-10-31", "2021-03-05"),
        "step": 2,
    }
    tables = {"Landsat alone": errors(farm, folder / "out-alone", catalog=folder / "same", **job)}
    for name, offset in (("same", 0), ("offset", 0.04)):
        write_sentinel(farm, folder / name, farm.start, farm.end, offset)
        tables[name] = errors(farm, folder / f"out-{name}", catalog=folder / name, fine="landsat-c2-l2,hls2-s30", **job)
    apart = {name: table.bias - tables["same"].bias for name, table in tables.items()}
    return pd.DataFrame({name: {**tables[name].mean(), "zigzag": abs(one).max()} for name, one in apart.items()}).T


def main(seeds: int) -> None:
    tables = []
    for seed in range(seeds):
        farm = simulate(
            size=sized(192, 32), start=sized(FIRST, date(2021, 2, 15)), end=sized(LAST, date(2021, 8, 31)), seed=seed
        )
        with tempfile.TemporaryDirectory() as folder:
            day = HANDOVER + timedelta(80 * (seed % 3 - 1))
            tables.append(handover(farm, Path(folder, "handover"), day))
            print(f"Seed {seed}, handover on {day}\n{tables[-1].round(4).to_string()}", flush=True)
            print(zigzag(farm, Path(folder, "zigzag")).round(4).to_string(), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 3)
