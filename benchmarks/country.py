"""One job over a simulated country: three UTM zones, a STAC API, S3 in and out, and a Dask worker killed on the way.

    python -m benchmarks.country

It needs the servers that .ci/run installs, and takes about an hour on two cores.
"""

import argparse
import json
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import boto3
import numpy as np
import psutil
import shapely
import yaml
from distributed import Client

import tests.conftest  # noqa: F401  Its settings keep every library on this machine.
from benchmarks.job.runs import Estimates, estimate_row, estimates
from benchmarks.size import sized
from benchmarks.table import Row, print_table
from catalogs.areas import area_mask
from catalogs.result import open_result
from catalogs.storage import Store
from catalogs.viewer.server import serving
from tests.support import browser
from tests.support.country import Country, degrees_of, truth
from tests.support.pgstac import stac_api
from tests.support.processes import free_port, running
from tests.support.s3 import seaweedfs

TILE_SIZE, WORKERS = 64, 2
SMALL = shapely.box(14.9, 50.01, *sized((15.15, 50.17), (14.93, 50.03)))
_KILLED_AT = 0.3
_FIGURES = {
    "seconds": "time for a tile",
    "fusing_seconds": "the same, fit and fusion alone",
    "cpu_seconds": "CPU time for a tile, servers included",
}


class Run(NamedTuple):
    tiles: int
    seconds: float
    fusing_seconds: float
    cpu_seconds: float
    driver_gb: float
    foretold: Estimates


def measure(height: float, picture: Path | None) -> Iterator[Row]:
    west, east = sized((11.2, 18.8), (14.85, 15.05))
    country = Country(shapely.box(west, 50, east, 50 + height) | SMALL, scene_pixels=96, passes=4)
    with tempfile.TemporaryDirectory() as scratch, seaweedfs() as s3, stac_api() as api:
        os.environ["AWS_ENDPOINT_URL"] = s3
        boto3.client("s3").create_bucket(Bucket="country")
        items = _upload(country, Store.at("s3://country/inputs"))
        api.add(country.collections, items)
        with _cluster(Path(scratch)) as client:
            common = country.job | {"step": 16, "crs": "EPSG:3035", "tile_size": TILE_SIZE}
            common |= {"catalog": api.url, "scheduler": client.scheduler.address}

            def run(name: str, area: shapely.Geometry, midway: Callable[[], object] = lambda: None) -> Run:
                path, aoi = Path(scratch, "job.yaml"), json.loads(shapely.to_geojson(area))
                path.write_text(yaml.safe_dump(common | {"aoi": aoi, "out": f"s3://country/{name}"}))
                return _run(path, midway)

            before = [run(name, SMALL) for name in sized(["compiling", "before"], ["before"])][-1]
            whole = run("whole", country.area, lambda: os.kill(client.run(os.getpid).popitem()[1], signal.SIGKILL))
            after = run("after", SMALL) if sized(True, False) else before
        print(f"{len(items):,} items.", f"Before: {before}", f"The country: {whole}", f"After: {after}", sep="\n")
        for field, name in _FIGURES.items():
            ours, *small = (getattr(one, field) / one.tiles for one in (whole, before, after))
            yield Row(name, ours, float(np.mean(small)), 1.3, "s", f"{before.tiles} tiles", at_most=True)
        yield Row("the driver's peak memory", whole.driver_gb, 1, 1, "GB", "the limit", at_most=True)
        objects = boto3.resource("s3").Bucket("country").objects.filter(Prefix="whole/")
        sizes = [entry.size for entry in objects]
        print(f"{len(sizes):,} files written.")
        yield estimate_row("time", whole.foretold.seconds / WORKERS, whole.seconds, "s")
        yield estimate_row("storage", whole.foretold.megabytes, sum(sizes) / 1e6, "MB")
        _score("s3://country/whole", country.area)
        _browse("s3://country/whole", picture)


def _upload(country: Country, store: Store) -> list[dict]:
    items, waiting = [], country.items(store.location)
    while batch := list(islice(waiting, 200)):
        store.each(lambda entry: store.put(*entry[1:]), batch)
        items += [item for item, *_ in batch]
    return items


@contextmanager
def _cluster(folder: Path) -> Iterator[Client]:
    """Each worker is a process of one thread, which its nanny starts again if it dies."""
    port, loopback = free_port(), ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    address = f"tcp://127.0.0.1:{port}"
    with ExitStack() as stack:
        for words in (["scheduler", "--port", port], ["worker", address, "--nworkers", WORKERS, "--nthreads", 1]):
            stack.enter_context(running("dask", *words, *loopback, log=folder / f"{words[0]}.log", cwd=folder))
        client = stack.enter_context(Client(address, timeout=300, set_as_default=False))
        client.wait_for_workers(WORKERS, timeout=300)
        yield client


def _run(job: Path, midway: Callable[[], object]) -> Run:
    command, foretold = [sys.executable, "-m", "stacfuse", "run", str(job)], estimates(str(job))
    start, stages, tiles, calls = time.perf_counter(), {}, 0, [midway]
    cpu_before = _cpu_seconds()
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    for line in process.stderr:
        print(f"{time.perf_counter() - start:6.0f} s  {line}", end="", flush=True)
        stages.setdefault(line.partition(" ")[0], time.perf_counter())
        counts = [int(number.replace(",", "")) for number in re.findall(r"\d[\d,]*", line)]
        if line.startswith("Fusing"):
            tiles = counts[0]
        elif calls and counts[1:] == [tiles] and counts[0] > _KILLED_AT * tiles:
            calls.pop()()
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("The job failed.")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    times = time.perf_counter() - start, stages["Writing"] - stages["Fitting"], _cpu_seconds() - cpu_before
    return Run(tiles, *times, peak / 1e9, foretold)


def _cpu_seconds() -> float:
    """Of this process and all that it has started, ended or not."""
    total = 0.0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with suppress(psutil.Error):
            total += sum(process.cpu_times()[:4])
    return total


def _score(out: str, area: shapely.Geometry) -> None:
    """Every pixel of the middle date against the truth, in strips from west to east."""
    result = open_result(out)
    image, day = result.cube().isel(time=len(result.dates) // 2), result.dates[len(result.dates) // 2]
    for columns in np.array_split(np.arange(result.geobox.width), 6):
        span = slice(int(columns[0]), int(columns[-1]) + 1)
        grid, strip = result.geobox[:, span], image.isel(x=span)
        inside = area_mask(area, grid)
        misses, sd = (strip.ndvi.values - truth(*degrees_of(grid), day))[inside], strip.ndvi_sd.values[inside]
        print(
            f"{misses.size:,} pixels, {np.isnan(misses).sum()} without a value, mean miss "
            f"{np.nanmean(np.abs(misses)):.4f}, {np.mean(np.abs(misses) < 1.645 * sd):.0%} in the 90 % range"
        )


def _browse(out: str, picture: Path | None) -> None:
    with serving(out, 0) as url, browser.chromium() as chromium:
        page, start = chromium.new_page(viewport={"width": 1400, "height": 800}), time.perf_counter()
        page.goto(url)
        page.wait_for_selector("body[data-state=ready]", timeout=120_000)
        print(f"The viewer showed it after {time.perf_counter() - start:.1f} s.")
        if picture:
            page.screenshot(path=picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.country", description=__doc__.splitlines()[0])
    parser.add_argument("--height", type=float, default=0.68, help="in degrees of latitude (default: %(default)s)")
    parser.add_argument("--picture", type=Path, help="a PNG file for the viewer's first page")
    print_table(list(measure(**vars(parser.parse_args()))))
