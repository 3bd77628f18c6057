import json
import shutil
from datetime import UTC, date, datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest

from catalogs.result import open_result
from flows import run_job
from flows.job.file import load_job
from flows.job.request import Request
from flows.pipeline import preview
from flows.recording.status import status
from fusion_core import Quality
from tests.support.file_server import FileServer
from tests.support.jobs import assert_same_values, files_of, stored, succeed, thin_out
from tests.support.schemas import read_catalog, validate_catalog


@pytest.fixture
def job(spring, sparse_catalog, tmp_path):
    archive = shutil.copytree(sparse_catalog.parent, tmp_path / "archive")
    autumn = {"start": "2021-07-01", "end": "2021-12-20", "step": 24, "tile_size": None}
    return spring | autumn | {"catalog": archive, "out": tmp_path / "out"}


def items_of(out):
    return {item["id"]: item for item in read_catalog(out).values() if item["type"] == "Feature"}


def withhold(archive, day):
    """Take the scene of ``day`` out of the catalog, and return how to put it back."""
    path = archive / "landsat-c2-l2" / "collection.json"
    text = path.read_text()
    collection = json.loads(text)
    links = [link for link in collection["links"] if f"_{day:%Y%m%d}_" not in link["href"]]
    assert len(links) == len(collection["links"]) - 1
    path.write_text(json.dumps(collection | {"links": links}))
    return lambda: path.write_text(text)


def clearest_day(archive, first, last):
    scenes = (json.loads(path.read_text())["properties"] for path in archive.glob("landsat*/*/*.json"))
    covers = {scene["datetime"][:10]: scene["eo:cloud_cover"] for scene in scenes}
    return date.fromisoformat(min((day for day in sorted(covers) if first <= day <= last), key=covers.get))


def test_monthly_updates_match_one_run_over_the_year(farm, farm_until, shared, tmp_path):
    job = {"catalog": tmp_path / "archive", "bbox": farm.bbox, "start": "2021-01-10", "out": tmp_path / "monthly"}
    finals = {}
    for month in range(2, 14):
        end = date(2021 + month // 13, month % 13 or 1, 1) - timedelta(1)
        farm_until(job["catalog"], end)
        succeed("update", **job, end=end)
        manifest = open_result(job["out"]).manifest
        assert finals.items() <= {item.id: item for item in manifest.items}.items(), "a final item changed"
        finals = {item.id: item for item in manifest.items if item.status == "final"}
    validate_catalog(job["out"], shared)
    succeed("run", **job | {"out": tmp_path / "once"}, end=end)

    monthly, once = (stored(tmp_path / name) for name in ("monthly", "once"))
    difference = (monthly["ndvi"] - once["ndvi"])[: len(finals)] * 1e-4
    assert len(finals) >= 30
    assert np.abs(difference).mean() <= 0.01
    revisions = [item.revision for item in finals.values()]
    meets = np.array([one != other for one, other in pairwise(revisions)])
    assert meets.sum() >= 6
    assert np.abs(np.diff(difference, axis=0)[meets].mean(axis=(1, 2))).max() < 0.01
    for path in ("observations/fine", "observations/coarse"):
        np.testing.assert_array_equal(monthly[path], once[path])


def test_with_nothing_new_no_raster_is_read_and_no_file_written(job):
    with FileServer(job["catalog"]) as server:
        job["catalog"] = f"{server.url}/catalog.json"
        succeed("update", **job)
        before = files_of(job["out"])
        server.reset()
        assert "Up to date" in succeed("update", **job).out
        assert "Up to date" in succeed("update", **job | {"end": "2021-08-01"}).out
    assert not [request for request in server.requests if request.path.lower().endswith(".tif")]
    assert files_of(job["out"]) == before


def test_a_new_date_leaves_the_others_as_they_are(job):
    succeed("update", **job | {"end": "2021-09-01"})
    before, values = items_of(job["out"]), stored(job["out"])["ndvi"]
    assert "5 new, 0 revised, 8 in all" in succeed("update", **job).out
    assert before.items() <= items_of(job["out"]).items()
    np.testing.assert_array_equal(stored(job["out"])["ndvi"][:3], values)
    assert open_result(job["out"]).cube().ndvi.notnull().all()


def test_a_late_scene_revises_provisional_dates_under_new_keys(job, tmp_path):
    restore = withhold(job["catalog"], clearest_day(job["catalog"], "2021-10-15", "2021-11-30"))
    succeed("update", **job)
    before, values = items_of(job["out"]), stored(job["out"])["ndvi"]
    restore()
    succeed("update", **job)
    after = items_of(job["out"])

    statuses = [item["properties"]["stacfuse:status"] for item in before.values()]
    assert statuses == ["final"] * 4 + ["provisional"] * 4
    changed = (stored(job["out"])["ndvi"] != values).any(axis=(1, 2))
    assert changed.tolist() == [word == "provisional" for word in statuses]
    for name, old in before.items():
        new, is_revised = after[name], old["properties"]["stacfuse:status"] == "provisional"
        assert (new["assets"]["ndvi"]["href"] != old["assets"]["ndvi"]["href"]) == is_revised
        assert (new["properties"]["updated"] > old["properties"]["updated"]) == is_revised
        assert new["properties"]["created"] == old["properties"]["created"]
    succeed("run", **job | {"out": tmp_path / "once"})
    np.testing.assert_array_equal(*(stored(out)["observations/fine"] for out in (job["out"], tmp_path / "once")))


def test_a_scene_too_late_for_final_dates_is_reported_and_can_be_let_in(job, tmp_path):
    restore = withhold(job["catalog"], clearest_day(job["catalog"], "2021-07-01", "2021-08-15"))
    succeed("update", **job)
    first = stored(job["out"])["ndvi"][:3]
    restore()
    succeed("update", **job | {"end": "2022-01-20"})
    advice = succeed("update", **job | {"end": "2022-02-20"}).out
    [late] = status(job["out"]).late
    assert late["id"] in succeed("status", job["out"]).out
    np.testing.assert_array_equal(stored(job["out"])["ndvi"][:3], first)
    succeed("update", **job, revision_days=advice.split("--revision-days ")[1].split()[0])
    assert status(job["out"]).late == ()
    succeed("run", **job | {"end": "2022-02-20", "out": tmp_path / "once"})
    np.testing.assert_array_equal(*(stored(out)["ndvi"][:3] for out in (job["out"], tmp_path / "once")))


@pytest.mark.parametrize("command", ["run", "update"])
def test_a_reprocessed_input_is_computed_again(job, command):
    succeed(command, **job)
    path = sorted((job["catalog"] / "modis-13Q1-061").glob("*/*.json"))[-2]
    item = json.loads(path.read_text())
    item["id"] = item["id"][:-13] + "2024001000000"
    path.write_text(json.dumps(item))
    summary = run_job(load_job(**job), update=command == "update")
    assert len(summary.computed) == (8 if command == "run" else 4)
    assert item["id"] in [entry["id"] for entry in open_result(job["out"]).manifest.provenance["inputs"]]


def test_dates_become_final_without_new_rasters(farm_until, job, tmp_path):
    job |= {"catalog": tmp_path / "growing", "start": "2021-02-01", "end": "2021-03-01", "revision_days": 200}
    farm_until(job["catalog"], date(2021, 7, 15))
    succeed("update", **job)
    rasters = {name: mark for name, mark in files_of(job["out"]).items() if ".zarr/" in name or name.endswith(".tif")}
    assert {item["properties"]["stacfuse:status"] for item in items_of(job["out"]).values()} == {"provisional"}
    farm_until(job["catalog"])
    succeed("update", **job)
    assert {item["properties"]["stacfuse:status"] for item in items_of(job["out"]).values()} == {"final"}
    assert rasters == {
        name: mark for name, mark in files_of(job["out"]).items() if ".zarr/" in name or name.endswith(".tif")
    }


def test_the_work_follows_the_revision_window_and_not_the_archive(years, years_until, tmp_path):
    archive, work = tmp_path / "archive", []
    job = {"catalog": archive, "bbox": years.bbox, "method": "kalman", "step": 32}
    starts = {"short": date(2023, 1, 1) - timedelta(32 * 10), "long": date(2023, 1, 1) - timedelta(32 * 20)}
    for month in (9, 10, 11):
        thin_out(years_until(archive, date(2023, month, 1)))
        for name, start in starts.items():
            this = load_job(**job, start=start, end=date(2023, month, 1), out=tmp_path / name)
            before, plan = files_of(tmp_path / name), preview(Request.resolve(this, update=True))
            run_job(this, update=True)
            written = files_of(tmp_path / name).items() - before.items()
            work.append((len(plan.found.granules), len(plan.inputs.granules), plan.due, len(written)))
    assert work[0][:2] < work[1][:2]
    assert work[-2] == work[-1]


def test_another_tile_size_continues_the_same_cube(job, tmp_path):
    for out, size in ((job["out"], 100), (tmp_path / "same", 32)):
        succeed("update", **job | {"end": "2021-09-01", "tile_size": 32, "out": out})
        succeed("update", **job | {"tile_size": size, "out": out})
    assert_same_values(job["out"], tmp_path / "same")


def test_the_end_defaults_to_today(job):
    succeed("update", **job | {"end": None, "step": 400})
    result = open_result(job["out"])
    assert timedelta(0) <= datetime.now(UTC).date() - result.dates[-1] < timedelta(400)
    assert (stored(job["out"])["quality"][-1] == Quality.NEITHER_SENSOR).all()
    assert {hole["product"] for hole in result.manifest.provenance["holes"]} == {"landsat-c2-l2", "modis-13Q1-061"}


def unlist_landsat(archive, months):
    path = archive / "landsat-c2-l2" / "collection.json"
    collection = json.loads(path.read_text())
    links = [link for link in collection["links"] if not any(f"_2021{month:02}" in link["href"] for month in months)]
    path.write_text(json.dumps(collection | {"links": links}))


def test_no_date_becomes_final_during_a_catalogs_outage(farm_until, job, tmp_path):
    job |= {"catalog": tmp_path / "growing", "start": "2021-04-01"}
    farm_until(job["catalog"], date(2021, 7, 31))
    for out in (job["out"], tmp_path / "undisturbed"):
        succeed("update", **job | {"end": "2021-07-31", "out": out})
    final = [item for item in open_result(job["out"]).manifest.items if item.status == "final"]

    farm_until(job["catalog"], date(2021, 8, 31))
    unlist_landsat(job["catalog"], range(3, 8))
    assert "no longer in the catalog" in succeed("update", **job | {"end": "2021-08-31"}).out
    assert [item for item in open_result(job["out"]).manifest.items if item.status == "final"] == final

    farm_until(job["catalog"], date(2021, 8, 31))
    for out in (job["out"], tmp_path / "undisturbed"):
        assert "no longer" not in succeed("update", **job | {"end": "2021-08-31", "out": out}).out
    assert_same_values(job["out"], tmp_path / "undisturbed")


def test_what_final_dates_lacked_stays_on_record(farm_until, job, tmp_path):
    job |= {"catalog": farm_until(tmp_path / "whole").parent, "start": "2021-03-01", "skip_unreadable": True}
    unlist_landsat(job["catalog"], (3, 4, 5))
    scene = next((job["catalog"] / "landsat-c2-l2").glob("*_202106*/red.tif"))
    pixels = scene.read_bytes()
    scene.write_bytes(b"")
    succeed("update", **job | {"end": "2021-08-01"})
    before = read_catalog(job["out"])["collection.json"]

    scene.write_bytes(pixels)
    farm_until(job["catalog"])
    assert "Too late" in succeed("update", **job | {"end": "2021-09-01"}).out
    after = read_catalog(job["out"])["collection.json"]
    for key in ("stacfuse:holes", "stacfuse:skipped"):
        assert after[key] == before[key] != []
