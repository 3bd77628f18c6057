"""A file that is put right at its own address is another version of its item."""

import json
import os
import shutil
from datetime import date

import numpy as np
import pytest
import rasterio

from catalogs.result import open_result
from catalogs.search.file_names import with_named_assets
from flows import load_job, run_job
from tests.support.file_server import FileServer
from tests.support.jobs import assert_same_values, stored


@pytest.fixture
def job(sparse, tmp_path):
    archive = shutil.copytree(sparse["catalog"].parent, tmp_path / "archive")
    return sparse | {"catalog": archive, "out": tmp_path / "out", "revision_days": 999}


def correct(archive, **asset_fields):
    """Brighten the near infrared of the scenes of February and March, in place."""
    for path in archive.glob("landsat*/*_20210[23]??_*/*.json"):
        item = json.loads(path.read_text())
        with rasterio.open(path.parent / item["assets"]["nir08"]["href"], "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
            file.write(np.where(file.read() > 0, file.read() + 3000, 0))
        item["assets"]["nir08"] |= asset_fields
        path.write_text(json.dumps(item))


def update(job, **keys):
    return run_job(load_job(**job), update=True, **keys).computed


def as_an_earlier_release_recorded_it(job, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("flows.planning.versions.Versions.applied_to", lambda _, granule: granule)
        update(job)
    (path,) = job["out"].glob("revisions/*/manifest.json")
    manifest = json.loads(path.read_text())
    for record in manifest["provenance"]["inputs"]:
        del record["contents"]
    path.write_text(json.dumps(manifest))


@pytest.mark.parametrize("fields", [None, {"file:checksum": "1220ab"}, {"updated": "2024-01-01T00:00:00Z"}])
def test_an_update_takes_up_a_corrected_file(job, fields, tmp_path):
    archive = job["catalog"]
    with FileServer(archive) as server:
        job |= {"catalog": f"{server.url}/catalog.json"} if fields else {}
        update(job)
        before = stored(job["out"])["ndvi"]
        assert not update(job)
        correct(archive, **fields or {})
        assert len(update(job)) == 3
        update(job | {"out": tmp_path / "fresh"})
    assert_same_values(job["out"], tmp_path / "fresh")
    assert (stored(job["out"])["ndvi"] - before).mean() > 100


def test_a_restart_keeps_no_tile_of_the_old_file(job, tmp_path):
    def stop_before_publishing(name, work):
        if name == "publish":
            raise KeyboardInterrupt
        return work()

    with pytest.raises(KeyboardInterrupt):
        update(job, stage=stop_before_publishing)
    correct(job["catalog"])
    update(job)
    update(job | {"out": tmp_path / "fresh"})
    assert_same_values(job["out"], tmp_path / "fresh")


def test_an_older_result_is_not_reprocessed_and_follows_its_files_from_its_next_revision(job, monkeypatch):
    as_an_earlier_release_recorded_it(job, monkeypatch)
    for path in job["catalog"].rglob("*.tif"):
        os.utime(path)
    assert not update(job)
    job["end"] = "2021-03-21"
    assert update(job) == (date(2021, 3, 21),)
    assert not update(job)
    assert not open_result(job["out"]).manifest.provenance["late"]
    correct(job["catalog"])
    assert len(update(job)) == 4


def test_an_older_result_takes_up_a_file_that_the_catalog_dates_after_it(job, monkeypatch):
    as_an_earlier_release_recorded_it(job, monkeypatch)
    correct(job["catalog"], updated="2999-01-01T00:00:00Z")
    assert len(update(job)) == 3
    assert not update(job)


def test_nasas_assets_keep_what_tells_of_a_corrected_file():
    href = "https://host/HLS.S30.T33TWL.2021156T100000.v2.0.B04.tif"
    entry = {"href": href, "file:checksum": "1220ab", "updated": "2024-01-01T00:00:00Z"}
    assert with_named_assets({"assets": {"data": entry | {"title": "Red"}}})["assets"] == {"B04": entry}
