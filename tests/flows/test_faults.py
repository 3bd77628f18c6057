"""Real processes that are killed, starved, frozen or raced."""

import os
import shutil
import signal
import time
from contextlib import suppress

import psutil
import pytest

from catalogs.errors import ServiceError
from catalogs.result import open_result
from catalogs.storage import Store, connect
from flows import load_job, run_job
from tests.support.file_server import FileServer
from tests.support.jobs import (
    assert_plain_cube_is_right,
    assert_same_values,
    files_of,
    flags,
    stacfuse,
    stored,
    succeed,
)
from tests.support.processes import finish, start_command, wait_for
from tests.support.s3 import KINDS
from tests.support.schemas import read_catalog

# The write before which the process dies: the first, second, ... of a key that matches.
MOMENTS = {
    "before the first tile": ("claimed", 1),
    "in the third tile": (r"/ndvi_sd/(c/)?\w+/1/0$", 1),
    "between two COGs": (r"^items/.*\.tif$", 6),
    "in the cube's metadata": (r"zarr\.json$", 4),
    "before the commit": (r"^collection\.json$", 1),
}


@pytest.fixture
def published(sparse_result, tmp_path):
    return shutil.copytree(sparse_result, tmp_path / "out")


@pytest.fixture(scope="module")
def longer(sparse):
    return sparse | {"end": "2021-04-10"}


@pytest.fixture(scope="module")
def updated(longer, sparse_result, tmp_path_factory):
    out = shutil.copytree(sparse_result, tmp_path_factory.mktemp("updated") / "out")
    succeed("update", **longer, out=out)
    return out


def assert_as_undisturbed(out, undisturbed):
    assert read_catalog(out).keys() == read_catalog(undisturbed).keys()
    assert_same_values(out, undisturbed)
    assert_plain_cube_is_right(out)
    assert Store.at(out).keys() == Store.at(undisturbed).keys()
    assert Store.at(out).partial_files("") == []


def freeze(words, at):
    started = start_command(words, at=at, then="freeze")
    wait_for(lambda: psutil.Process(started[0].pid).status() == psutil.STATUS_STOPPED, "the run to reach that write")
    return started


@pytest.mark.parametrize("moment", [*MOMENTS, "before the catalog", "after the commit"])
def test_a_killed_run_goes_on_where_it_stopped(sparse, sparse_result, moment, tmp_path):
    at, nth = MOMENTS.get(moment, (r"^catalog\.json$", 1 if moment == "before the catalog" else 2))
    words = ["run", *flags(**sparse, workers=1, out=tmp_path)]
    assert finish(start_command(words, at=at, nth=nth)) is None
    assert (tmp_path / "collection.json").exists() == (moment == "after the commit")
    if "commit" in moment:
        assert len(read_catalog(tmp_path)) == len(read_catalog(sparse_result))
    else:
        assert not (tmp_path / "catalog.json").exists()
    receipts = [path.stem for path in tmp_path.glob(".stacfuse/work/*/tiles/*")]
    assert len(receipts) == {"before the first tile": 0, "in the third tile": 2}.get(moment, 4)
    places = tuple("/".join(str(int(edge) // 48) for edge in name.split("_")) for name in receipts)
    done = {name: mark for name, mark in files_of(tmp_path).items() if "/ndvi/c/" in name and name.endswith(places)}

    succeed(*words)
    assert len(done) == 3 * len(receipts)
    assert done.items() <= files_of(tmp_path).items(), "a finished tile was written again"
    assert_as_undisturbed(tmp_path, sparse_result)


@pytest.mark.parametrize("path", ["*.json", "*.[tT][iI][fF]"], ids=["in the search", "in the fit"])
def test_a_run_killed_while_it_reads_blocks_nothing(sparse, sparse_catalog, path, tmp_path):
    with FileServer(sparse_catalog.parent) as server:
        job = sparse | {"catalog": f"{server.url}/catalog.json"}
        words = ["run", *flags(**job, out=tmp_path / "out")]
        started = start_command(words)
        server.fail(path, 500, times=1, when=lambda _: started[0].kill() or True)
        assert finish(started) is None
        succeed(*words)
        succeed("run", **job, out=tmp_path / "undisturbed")
    assert_as_undisturbed(tmp_path / "out", tmp_path / "undisturbed")


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_killed_update_leaves_the_earlier_result_whole(longer, published, sparse_result, updated, moment):
    at, nth = MOMENTS[moment]
    words = ["update", *flags(**longer, workers=1, out=published)]
    assert finish(start_command(words, at=at, nth=nth)) is None
    assert read_catalog(published) == read_catalog(sparse_result)
    assert_same_values(published, sparse_result)
    succeed(*words)
    assert_as_undisturbed(published, updated)


def test_what_a_killed_run_left_is_not_mixed_into_another(longer, published, updated):
    words = ["update", *flags(**longer | {"end": "2021-06-01"}, workers=1, out=published)]
    assert finish(start_command(words, at=r"^items/.*\.tif$", nth=9)) is None
    succeed("update", **longer, out=published)
    assert_as_undisturbed(published, updated)


def test_the_catalog_of_a_first_run_that_never_committed_goes_with_its_files(sparse, longer, sparse_result, tmp_path):
    assert finish(start_command(["run", *flags(**longer, out=tmp_path)], at=r"^collection\.json$")) is None
    assert finish(start_command(["run", *flags(**sparse, out=tmp_path)], at=r"^items/")) is None
    assert not (tmp_path / "catalog.json").exists()
    succeed("run", **sparse, out=tmp_path)
    assert_as_undisturbed(tmp_path, sparse_result)


def test_files_that_a_kill_left_half_written_are_deleted(longer, published, updated):
    words = ["update", *flags(**longer, out=published)]
    assert finish(start_command(words, at=r"^collection\.json$")) is None
    for key in ("collection.json", "catalog.json", "cube-a.zarr/ndvi/zarr.json", ".stacfuse/cube-a.zarr.json"):
        (published / f"{key}#1").write_text("{")
    succeed(*words)
    assert_as_undisturbed(published, updated)


def test_a_reader_always_finds_a_whole_catalog(longer, published):
    sizes = set()
    for end in ("2021-04-10", "2021-05-10", "2021-06-10"):
        started = start_command(["update", *flags(**longer | {"end": end}, out=published)])
        while started[0].is_alive():
            sizes.add(len(read_catalog(published)))
            assert (stored(published)["ndvi"] != -32768).all()
            time.sleep(0.02)
        assert finish(started).status == 0
    assert len(sizes) >= 3


@pytest.mark.parametrize("moment", ["in the third tile", "between two COGs", "before the commit"])
def test_a_full_disk_fails_clearly_and_harms_nothing(longer, published, sparse_result, updated, moment):
    at, nth = MOMENTS[moment]
    words = ["update", *flags(**longer, out=published)]
    assert "The disk is full" in finish(start_command(words, at=at, nth=nth, then="fill")).message
    assert read_catalog(published) == read_catalog(sparse_result)
    assert_same_values(published, sparse_result)
    succeed(*words)
    assert_as_undisturbed(published, updated)


@pytest.mark.parametrize("s3", KINDS, indirect=True)
def test_a_store_that_answers_503_for_a_while_or_for_good(sparse, longer, sparse_result, updated, s3, monkeypatch):
    out, outage = s3.new_bucket(), []

    def for_two_seconds(_, path):
        if not outage and "/ndvi/c/" in path:
            outage.append(time.monotonic())
        return bool(outage) and time.monotonic() - outage[0] < 2

    s3.refuse = for_two_seconds
    succeed("run", **sparse, out=out)
    assert outage
    assert_as_undisturbed(out, sparse_result)

    s3.refuse = lambda method, path: method == "PUT" and path.endswith(".tif")
    with monkeypatch.context() as impatient:
        impatient.setitem(connect._RETRY, "max_retries", 1)
        assert "busy or broken" in stacfuse("update", **longer, out=out).message
    assert_same_values(out, sparse_result)
    assert len(read_catalog(out)) == 5

    s3.refuse = lambda *_: False
    succeed("update", **longer, out=out)
    assert_as_undisturbed(out, updated)


@pytest.mark.parametrize("bucket", ["folder", *KINDS, "azurite", "gcs"], indirect=True)
def test_of_two_runs_on_one_output_one_wins(sparse, sparse_result, bucket):
    out = bucket
    racers = [start_command(["run", *flags(**sparse, out=out)]) for _ in range(2)]
    winner, other = sorted(map(finish, racers), key=lambda outcome: "Done" not in outcome.out)
    assert "Done" in winner.out
    assert "Up to date" in other.out or "Another run is writing" in other.message
    assert_as_undisturbed(out, sparse_result)


def test_a_run_that_was_taken_for_dead_publishes_nothing(longer, published, monkeypatch):
    sleeper = freeze(["update", *flags(**longer, out=published)], at=r"^items/.*\.tif$")
    try:
        monkeypatch.setattr("catalogs.storage.lease.Lease.__init__.__defaults__", (1,))
        succeed("update", **longer | {"end": "2021-05-10"}, out=published)
    finally:
        os.kill(sleeper[0].pid, signal.SIGCONT)
    assert "nother run took over" in finish(sleeper).message
    assert len(read_catalog(published)) == 2 + len(open_result(published).dates) == 9


@pytest.mark.parametrize("at", [r"items\.parquet$", r"^collection\.json$"])
def test_a_run_that_wakes_up_cannot_spoil_the_same_revision_by_another(longer, updated, sparse, s3, at, monkeypatch):
    out = s3.new_bucket()
    succeed("run", **sparse, out=out)
    sleeper = freeze(["update", *flags(**longer, out=out)], at=at)
    try:
        monkeypatch.setattr("catalogs.storage.lease.Lease.__init__.__defaults__", (1,))
        succeed("update", **longer, out=out)
    finally:
        os.kill(sleeper[0].pid, signal.SIGCONT)
    assert "Another run wrote" in finish(sleeper).message
    assert_as_undisturbed(out, updated)


def test_a_commit_whose_answer_was_lost_can_be_tried_again(longer, published, updated, monkeypatch):
    replace = Store.replace

    def unanswered(store, key, *rest, **more):
        replace(store, key, *rest, **more)
        if key == "collection.json":
            raise ServiceError("No answer.")

    def with_a_retry(_, work):
        with suppress(ServiceError):
            return work()
        return work()

    monkeypatch.setattr(Store, "replace", unanswered)
    run_job(load_job(**longer, out=published), update=True, stage=with_a_retry)
    assert_as_undisturbed(published, updated)


def test_an_interrupt_ends_without_a_traceback_and_frees_the_output(sparse, sparse_result, tmp_path):
    words = ["run", *flags(**sparse, workers=1, out=tmp_path)]
    started = freeze(words, at=r"/ndvi/c/")
    os.kill(started[0].pid, signal.SIGINT)
    os.kill(started[0].pid, signal.SIGCONT)
    outcome = finish(started)
    assert (outcome.status, "Stopped" in outcome.message) == (130, True)
    assert not (tmp_path / ".stacfuse" / "leases").exists()
    succeed(*words)
    assert_as_undisturbed(tmp_path, sparse_result)


@pytest.mark.parametrize("moment", ["in the third tile", "between two COGs"])
def test_receipts_count_for_nothing_once_their_files_are_deleted(sparse, sparse_result, moment, tmp_path):
    at, nth = MOMENTS[moment]
    words = ["run", *flags(**sparse, workers=1, out=tmp_path)]
    assert finish(start_command(words, at=at, nth=nth)) is None
    for folder in tmp_path.glob("[!.]*"):
        shutil.rmtree(folder)
    succeed(*words)
    assert_as_undisturbed(tmp_path, sparse_result)


@pytest.mark.parametrize(
    ("lost", "command"),
    [("cubes", "run"), ("cubes/*/observations/fine/c", "update"), ("items/2021-02-17", "run"), ("revisions", "update")],
)
def test_a_result_that_lost_files_is_refused_until_it_is_made_again(sparse, sparse_result, published, command, lost):
    shutil.rmtree(next(published.glob(lost)))
    for either in ("run", "update"):
        assert "is damaged" in stacfuse(either, **sparse, out=published).message
    succeed(command, **sparse, out=published, overwrite=True)
    assert len(read_catalog(published)) == 5
    assert_same_values(published, sparse_result)


def test_a_lost_chunk_is_not_passed_on_as_nodata(longer, published):
    next(published.glob("cubes/*/ndvi/c/1/0/1")).unlink()
    assert "chunks are missing" in stacfuse("update", **longer, out=published).message


def update_in_vain_and_further(longer, out):
    succeed("update", **longer, out=out)
    succeed("update", **longer | {"end": "2021-05-01"}, out=out)
    return out


@pytest.fixture(scope="module")
def kept(longer, updated, tmp_path_factory):
    return update_in_vain_and_further(longer, shutil.copytree(updated, tmp_path_factory.mktemp("kept") / "out"))


@pytest.mark.parametrize("lost", ["cube-b.zarr", "cube-b.zarr/ndvi/c", "cube-a.zarr/ndvi/c/1"])
def test_a_copy_of_the_cube_is_made_again_if_it_was_deleted(longer, updated, kept, lost, tmp_path):
    pruned = shutil.copytree(updated, tmp_path / "pruned")
    shutil.rmtree(pruned / lost)
    assert_as_undisturbed(update_in_vain_and_further(longer, pruned), kept)


@pytest.mark.parametrize("leftover", ["", "claimed"], ids=["an empty folder", "a file"])
def test_clean_up_never_deletes_what_is_published(longer, updated, leftover, tmp_path):
    out = shutil.copytree(updated, tmp_path / "out")
    work = out / ".stacfuse" / "work" / open_result(out).manifest.items[0].revision
    work.mkdir(parents=True)
    (work / leftover).touch()
    succeed("update", **longer, out=out)
    assert read_catalog(out) == read_catalog(updated)
