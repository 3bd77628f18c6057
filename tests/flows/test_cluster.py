"""A scheduler and two worker processes that share nothing but the S3 server and the catalog's server."""

import contextlib
import inspect
import operator
import os
import pickle
import signal
import subprocess
import sys
from dataclasses import replace
from importlib import import_module

import pytest
from distributed import Client

from catalogs.storage import Store
from flows.fusing.source import CatalogSource
from flows.job.file import load_job
from flows.job.request import Request
from flows.pipeline import preview
from flows.workers import connect_workers
from tests.support.file_server import FileServer
from tests.support.jobs import assert_same_values, stacfuse, succeed
from tests.support.processes import QUICK_START, free_port, running
from tests.support.s3 import s3_server
from tests.support.schemas import read_catalog


@pytest.fixture(scope="module")
def s3():
    with pytest.MonkeyPatch.context() as monkeypatch, s3_server(monkeypatch) as server:
        yield server


@pytest.fixture(scope="module")
def cluster(s3, tmp_path_factory):
    """A client of the cluster."""
    port, loopback = free_port(), ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    address = f"tcp://127.0.0.1:{port}"
    worker = ["worker", address, "--nthreads", "1", "--no-nanny"]
    with contextlib.ExitStack() as stack:
        for words in (["scheduler", "--port", port], worker, worker):
            home = tmp_path_factory.mktemp("node")
            own = {"cwd": home, "env": os.environ | QUICK_START | {"TMPDIR": str(home), "HOME": str(home)}}
            stack.enter_context(running("dask", *words, *loopback, log=home / "log", **own))
        client = stack.enter_context(Client(address, timeout=300, set_as_default=False))
        client.wait_for_workers(2, timeout=300)
        yield client


@pytest.fixture
def files(sparse_catalog):
    with FileServer(sparse_catalog.parent) as server:
        yield server


@pytest.fixture
def job(sparse, cluster, files, s3):
    return sparse | {
        "catalog": f"{files.url}/catalog.json",
        "scheduler": cluster.scheduler.address,
        "out": s3.new_bucket(),
    }


def test_workers_do_the_work_and_no_pixel_passes_the_driver(job, sparse_result, monkeypatch):
    touched = []
    with monkeypatch.context() as driver:
        for name in ("_put", "get_with_tag"):
            real = getattr(Store, name)
            driver.setattr(
                Store, name, lambda store, key, *rest, real=real: touched.append(key) or real(store, key, *rest)
            )
        driver.setattr("flows.fusing.source.load_fine", lambda *_: pytest.fail("the driver read a scene"))
        succeed("run", **job)
    assert "collection.json" in touched
    assert not [key for key in touched if key.endswith((".tif", ".png")) or "/ndvi/c/" in key or "/fine/c/" in key]
    assert_same_values(job["out"], sparse_result)


def test_a_workers_message_reaches_the_user(job, files, sparse_catalog):
    scene = next(sparse_catalog.parent.glob("landsat*/*_202102*")).name
    files.fail(f"/landsat*{scene}*.[tT][iI][fF]", 404)
    assert scene in stacfuse("run", **job).message
    assert Store.at(job["out"]).keys() == []


def test_the_scheduler_holds_a_few_tasks_however_many_tiles(cluster):
    answers, held = [], []

    def note(answer):
        answers.append(answer)
        if len(answers) % 50 == 0:
            held.append(len(cluster.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))))

    with connect_workers(cluster.scheduler.address, None) as workers:
        workers.run(operator.add, 1, range(400), note)
    assert sorted(answers) == list(range(1, 401))
    assert max(held) < 30


def test_what_workers_are_sent_does_not_grow_with_the_tiles(job):
    plan = preview(Request.resolve(load_job(**job | {"tile_size": 512})))
    vast = replace(plan, series=plan.series.model_validate(plan.series.model_dump() | {"shape": (51_200, 51_200)}))
    assert len(vast.tiles) == 10_000
    assert (
        len(pickle.dumps(CatalogSource.of(vast, *plan.variables)))
        < len(pickle.dumps(CatalogSource.of(plan, *plan.variables))) + 100
    )


def test_the_run_outlives_a_worker(job, cluster, sparse_result, s3):
    """Last, because it leaves one worker."""
    pids, killed = cluster.run(os.getpid), []

    def kill_a_busy_worker(method, path):
        if "/ndvi_sd/c/" in path and not killed:
            killed.append(path)
            busy = next(worker for worker, keys in cluster.processing().items() if keys)
            os.kill(pids[busy], signal.SIGKILL)
        return False

    s3.refuse = kill_a_busy_worker
    succeed("run", **job)
    assert len(cluster.nthreads()) == 1
    assert len(read_catalog(job["out"])) == 5
    assert_same_values(job["out"], sparse_result)


def test_a_worker_does_not_freeze_when_dask_samples_its_frames():
    script = """
import gc, sys, threading
from flows.workers import _on_a_worker

def sample(*_):
    gc.callbacks.append(lambda *_: threading.Thread().start())
    gc.set_threshold(1)
    print(len([(lambda: sys._current_frames())() for _ in range(20)]))
    gc.callbacks.clear()

_on_a_worker(sample, None, None)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True, timeout=60) == "20\n"
    # The remedy replaces this name, so it works only while Dask looks the name up at each call.
    assert all(
        "sys._current_frames()" in inspect.getsource(import_module(f"distributed.{m}")) for m in ("profile", "worker")
    )
