"""Points and plots that lie far apart: their cost should follow their number, and not their spread."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.job.archives import Archive, archive
from benchmarks.job.runs import cost_of, run
from benchmarks.size import sized
from benchmarks.table import Row


def measure_sample(cache: Path) -> Iterator[Row]:
    """50 and 500 random points over 2048 × 2048 pixels, on one worker."""
    year, shares = archive(cache, 2048, 2048), np.random.default_rng(0).uniform(0.02, 0.98, (sized(500, 2), 2))
    with tempfile.TemporaryDirectory() as scratch:
        costs = []
        for count in sized((1, 50, 500), (1, 2)):  # The first compiles the kernels.
            flags = [*_flags(year), "--points", _points(Path(scratch), year, shares[:count])]
            costs.append(cost_of("sample", Path(scratch, "table.csv"), flags))
        few, many = costs[-2:]
        yield Row("sample: ten times the points", many.cpu, few.cpu, 12, "CPU s", "50 points", at_most=True)
        yield Row("sample: peak memory", many.peak_gb, 1.5, 1, "GB", "the limit", at_most=True)


def measure_plots(cache: Path) -> Iterator[Row]:
    """Three plots of 400 m across, side by side and then 135 km apart, on one worker."""
    strip = archive(cache, 256, 9200)
    with tempfile.TemporaryDirectory() as scratch:
        costs, out = [], Path(scratch, "out")
        for apart in sized((0.002, 0.002, 0.49), (0.002, 0.49)):  # The first compiles the kernels.
            plots = _points(Path(scratch), strip, 0.5 + np.outer([-1, 0, 1], [apart, 0]))
            fusing = run(out, *_flags(strip), "--aoi", plots, "--buffer", "200")
            costs.append((fusing, cost_of("seasons", Path(scratch, "seasons"), [str(out), "--workers", "1"])))
        for name, near, far in zip(("run", "seasons"), *costs[-2:], strict=True):
            yield Row(f"far plots, {name}", far.cpu, near.cpu, 3, "CPU s", "side by side", at_most=True)
            yield Row(f"far plots, {name}: memory", far.peak_gb, near.peak_gb, 1.5, "GB", "side by side", at_most=True)


def _flags(inputs: Archive) -> list[str]:
    return [*(flag for flag in inputs.flags() if not flag.startswith("--bbox")), "--workers", "1"]


def _points(folder: Path, inputs: Archive, shares: np.ndarray) -> str:
    """A file of the points that lie those shares of the way across the archive, eastward and northward."""
    corner, opposite = np.reshape(inputs.bbox, (2, 2))
    pd.DataFrame(corner + shares * (opposite - corner), columns=["lon", "lat"]).to_csv(folder / "points.csv")
    return str(folder / "points.csv")
