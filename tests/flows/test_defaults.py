"""One test of each kind of fault and of update, with every default, through the command's own entry point."""

import json
import os
import shutil
import signal
from datetime import date

import numpy as np
import psutil
import pytest
import shapely

from catalogs.result import open_result
from catalogs.simulation import simulate, write_catalog
from tests.support.file_server import FileServer
from tests.support.jobs import assert_plain_cube_is_right, assert_same_values, files_of, flags, stored, thin_out
from tests.support.processes import finish, start_command, wait_for
from tests.support.schemas import read_catalog

FIRST_END, END = "2021-06-20", "2021-07-20"


def start(command, job, *words, **fault):
    return start_command([command, *map(str, words), *flags(**job)], **fault)


def succeed(command, job, *words):
    outcome = finish(start(command, job, *words))
    assert outcome.status == 0, outcome.err
    return outcome


@pytest.fixture(scope="module")
def world():
    return simulate(32, date(2021, 3, 1), date(2021, 7, 31))


@pytest.fixture(scope="module")
def undisturbed(world, tmp_path_factory):
    """A folder with an ``archive``, the result of a ``first`` run on it, and that result ``updated``."""
    folder = tmp_path_factory.mktemp("defaults")
    thin_out(write_catalog(world, folder / "archive"))
    job = {"catalog": folder / "archive", "bbox": world.bbox, "start": "2021-04-15"}
    succeed("run", job | {"end": FIRST_END, "out": folder / "first"})
    succeed("update", job | {"end": END, "out": shutil.copytree(folder / "first", folder / "updated")})
    return folder


@pytest.fixture
def job(world, undisturbed, tmp_path):
    out = tmp_path / "out"
    return {"catalog": undisturbed / "archive", "bbox": world.bbox, "start": "2021-04-15", "end": END, "out": out}


@pytest.fixture
def published(job, undisturbed):
    return shutil.copytree(undisturbed / "first", job["out"])


@pytest.fixture
def archive(job, tmp_path):
    """The job's catalog, as a copy that may be changed."""
    job["catalog"] = shutil.copytree(job["catalog"], tmp_path / "archive")
    return job["catalog"]


def assert_the_same(out, expected):
    assert read_catalog(out).keys() == read_catalog(expected).keys()
    assert files_of(out).keys() == files_of(expected).keys()
    assert_same_values(out, expected)
    assert_plain_cube_is_right(out)


def clearest_late_scene(archive):
    """The folder of the listed scene, from June on, that has the least cloud."""
    collection = archive / "landsat-c2-l2" / "collection.json"
    links = json.loads(collection.read_text())["links"]
    paths = [collection.parent / link["href"] for link in links if link["rel"] == "item"]
    items = {path: json.loads(path.read_text()) for path in paths}
    late = (path for path, item in items.items() if "2021-06" < item["properties"]["datetime"] < END)
    return min(late, key=lambda path: items[path]["properties"]["eo:cloud_cover"]).parent


def test_an_update_adds_dates_near_the_truth_and_then_has_nothing_to_do(job, world, undisturbed):
    result = open_result(shutil.copytree(undisturbed / "updated", job["out"]))
    cube, before = result.cube().load(), files_of(job["out"])
    assert len(open_result(undisturbed / "first").dates) < len(result.dates) == 13
    assert result.manifest.series.properties["stacfuse:method"] == "multiscale"
    assert abs(cube.ndvi - world.truth(cube.time.values).sel(x=cube.x, y=cube.y)).mean() < 0.08
    assert "Up to date" in succeed("update", job).out
    assert files_of(job["out"]) == before


def test_a_late_scene_and_a_reprocessed_one_revise_the_dates(job, archive, undisturbed):
    scene, collection = clearest_late_scene(archive), archive / "landsat-c2-l2" / "collection.json"
    whole = json.loads(listed := collection.read_text())
    collection.write_text(json.dumps(whole | {"links": [x for x in whole["links"] if scene.name not in x["href"]]}))
    succeed("update", job)
    without = stored(job["out"])["ndvi"]
    collection.write_text(listed)
    assert "0 new, 11 revised" in succeed("update", job).out
    late = stored(job["out"])["ndvi"]
    assert (late != without).any()
    np.testing.assert_array_equal(*(stored(out)["observations/fine"] for out in (job["out"], undisturbed / "updated")))

    shutil.copyfile(scene / "red.tif", scene / "nir08.tif")
    assert "0 new, 11 revised" in succeed("update", job).out
    assert stored(job["out"])["ndvi"].mean() < late.mean()


def test_a_first_run_killed_just_after_its_commit(job, undisturbed):
    job["end"] = FIRST_END
    assert finish(start("run", job, at=r"^catalog\.json$", nth=2)) is None
    assert len(read_catalog(job["out"])) == len(read_catalog(undisturbed / "first"))
    assert "Up to date" in succeed("run", job).out
    assert_the_same(job["out"], undisturbed / "first")


@pytest.mark.parametrize(("then", "at"), [("die", r"/ndvi_sd/"), ("die", r"zarr\.json$"), ("fill", r"\.tif$")])
def test_an_update_that_is_killed_or_fills_the_disk(job, published, undisturbed, then, at):
    outcome = finish(start("update", job, at=at, then=then))
    assert outcome is None if then == "die" else "The disk is full" in outcome.message
    assert read_catalog(published) == read_catalog(undisturbed / "first")
    succeed("update", job)
    assert_the_same(published, undisturbed / "updated")


def test_an_update_that_is_interrupted(job, published, undisturbed):
    process, _ = started = start("update", job, at=r"\.tif$", then="freeze")
    wait_for(lambda: psutil.Process(process.pid).status() == psutil.STATUS_STOPPED, "the run to reach that write")
    os.kill(process.pid, signal.SIGINT)
    os.kill(process.pid, signal.SIGCONT)
    assert finish(started).status == 130
    succeed("update", job)
    assert_the_same(published, undisturbed / "updated")


def test_two_updates_at_once(job, published, undisturbed):
    racers = [start("update", job) for _ in range(2)]
    winner, other = sorted(map(finish, racers), key=lambda outcome: "Done" not in outcome.out)
    assert "Done" in winner.out
    assert "Up to date" in other.out or "Another run is writing" in other.message
    assert_the_same(published, undisturbed / "updated")


def test_a_kill_between_the_tables_of_a_profile(job, world, published, tmp_path):
    profile = {"out": "profile", "fields": shapely.box(*world.bbox).wkt}
    (job_file := tmp_path / "job.yaml").write_text(json.dumps({"analyses": {"profile": profile}}))
    assert finish(start("update", job, job_file, at=r"^fields\.csv$")) is None
    succeed("update", job, job_file)
    tables = {"changes.csv", "fields.csv", "fields.gpkg", "profiles.csv", "seasons.csv"}
    assert files_of(tmp_path / "profile").keys() == {*tables, "report.html"}
    assert str(open_result(published).dates[-1]) in (tmp_path / "profile" / "profiles.csv").read_text()


def test_a_damaged_input_stops_the_run_or_is_named(job, archive):
    scene = clearest_late_scene(archive)
    (scene / "red.tif").write_bytes((scene / "red.tif").read_bytes()[:300])
    assert scene.name in finish(start("run", job)).message
    assert not (job["out"] / "catalog.json").exists()
    succeed("run", job | {"skip_unreadable": True})
    assert [entry["id"] for entry in open_result(job["out"]).manifest.provenance["skipped"]] == [scene.name]


def test_a_server_and_a_store_that_fail_for_a_moment(job, undisturbed, s3):
    refused = []
    s3.refuse = lambda _, path: "/ndvi/c/" in path and len(refused) < 3 and not refused.append(path)
    with FileServer(job["catalog"]) as server:
        server.fail("*nir08.tif", 503, times=1)
        job |= {"catalog": f"{server.url}/catalog.json", "end": FIRST_END, "out": s3.new_bucket()}
        succeed("run", job)
    assert len(refused) >= 3
    assert 503 in [request.status for request in server.requests]
    assert_same_values(job["out"], undisturbed / "first")
