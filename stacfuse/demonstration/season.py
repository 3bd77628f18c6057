"""Simulate a season, fuse it with the Prefect flow, and say how close it came."""

import json
import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING
from unittest.mock import patch

from catalogs.errors import CatalogError
from catalogs.storage import Store
from flows.progress import Progress, shell_word
from flows.scheduling.api import NO_TELEMETRY, is_configured, local_server, use_api

if TYPE_CHECKING:
    from catalogs.result import Result
    from catalogs.simulation import Simulation

_INPUTS, _PICTURE, _FIELDS = "simulated-inputs", "demo.png", "fields.geojson"
_SEASON = date(2021, 3, 1), date(2021, 10, 31)
_SIZE, _VARIABLES = 256, ("ndvi", "ndmi", "blue", "green", "red", "nir", "swir1", "swir2")
_INTERVAL_90 = 1.645
# No scheduler, UI or block types: the server only has to record one run.
_BARE_SERVER = {"PREFECT__SERVER_EPHEMERAL": "1", "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false"}


def run_demo(out: str, progress: Progress) -> "Result":
    """Run the demo in the folder ``out``. The result's summary tells how close it came."""
    folder = _own_folder(out)
    with _prefect_api() as connect:
        with progress.stage("Simulating a farm landscape"):
            simulation, settings = _simulate(folder)
        with progress.stage("Starting Prefect"):
            from flows.flow_runs import run_from_terminal
            from flows.job.file import load_job
            from flows.job.request import Request

            connect()
        summary = run_from_terminal(Request.resolve(load_job(**settings)), progress)

    from catalogs.result import open_result
    from stacfuse.demonstration.picture import draw

    result = open_result(folder)
    with progress.stage("Comparing with the truth"):
        scores = _scores(simulation, result)
        draw(simulation, result, folder / _PICTURE)
    place, fields, profiles = (shell_word(path) for path in (str(folder), str(folder / _FIELDS), f"{folder}-profiles"))
    text = "\n".join(
        [
            summary.text.rpartition("\n  Next")[0],
            f"  Picture   {folder / _PICTURE}",
            "",
            "The data is simulated, so the truth is known. The error in NDVI, over every pixel and date:",
            *scores,
            "",
            "Next, look at the result on a map, or get a curve for each field:",
            f"  stacfuse browse {place}",
            f"  stacfuse profile {place} --fields {fields} --out {profiles}",
        ]
    )
    return replace(result, summary=text)


def _own_folder(out: str) -> Path:
    store = Store.at(out)
    if store.folder is None:
        raise CatalogError(f"The demo writes to a folder, not to {store.location}. Give --out a path.")
    if store.names() and _INPUTS not in store.names():
        raise CatalogError(f"{store.location} already holds other files. Give the demo an empty --out.")
    (store.folder / _INPUTS).mkdir(parents=True, exist_ok=True)
    return store.folder


@contextmanager
def _prefect_api() -> Iterator[Callable[[], None]]:
    """The user's API, or a throwaway server that starts while the simulation runs. Yields how to wait for it."""
    if is_configured():
        yield lambda: None
        return
    with ExitStack() as stack:
        home = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        # The folder goes, and a program that called the demo may use Prefect afterwards.
        stack.enter_context(patch.dict(os.environ, NO_TELEMETRY | {"PREFECT_HOME": home}))
        server = stack.enter_context(local_server(0, _BARE_SERVER))

        def connect() -> None:
            from prefect.events.worker import EventsWorker
            from prefect.logging.handlers import APILogWorker

            server.wait()
            stack.enter_context(use_api(server.api_url))
            # Both send in the background, and would complain at exit that the server has gone.
            # Under a notebook's event loop they would only return a coroutine, hence the thread.
            thread = stack.enter_context(ThreadPoolExecutor(1))
            stack.callback(lambda: thread.submit(EventsWorker.drain_all).result())
            stack.callback(lambda: thread.submit(APILogWorker.drain_all).result())

        yield connect


def _simulate(folder: Path) -> tuple["Simulation", dict]:
    from catalogs.simulation import simulate, write_catalog
    from catalogs.simulation.landsat import passes

    simulation = simulate(_SIZE)
    catalog = write_catalog(simulation, folder / _INPUTS)
    (folder / _FIELDS).write_text(json.dumps(simulation.fields()), encoding="utf-8")
    # Starting on a pass puts a Landsat scene beside every fused date.
    period = {"start": passes(*_SEASON)[0], "end": _SEASON[1], "revision_days": 0}
    place = {"catalog": catalog, "bbox": simulation.bbox, "out": folder, "overwrite": True}
    return simulation, {"name": "Simulated farmland", "variables": _VARIABLES, **period, **place}


def _scores(simulation: "Simulation", result: "Result") -> list[str]:
    import numpy as np

    from fusion_core import fuse

    cube = result.cube()[["ndvi", "ndvi_sd"]].load()
    truth = simulation.truth(result.dates).sel(x=cube.x, y=cube.y).values
    inputs = result.observations("fine").load(), result.observations("coarse").load()
    estimates = {
        "fused": cube["ndvi"],
        "Landsat alone, gaps interpolated": fuse(*inputs, cube.time.values, "linear")["ndvi"],
        "MODIS alone": fuse(*inputs, cube.time.values, "coarse")["ndvi"],
    }
    errors = {name: np.abs(estimate.values - truth) for name, estimate in estimates.items()}
    lines = [f"  {name:<34}MAE {e.mean():.3f}   RMSE {np.sqrt(np.mean(e**2)):.3f}" for name, e in errors.items()]
    covered = np.mean(errors["fused"] <= _INTERVAL_90 * cube["ndvi_sd"].values)
    return [*lines, f"  The 90 % interval holds the truth in {100 * covered:.0f} % of cases."]
