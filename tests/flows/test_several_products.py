"""What a job says when two of its coarse products cannot be told apart, or cannot be compared."""

import json

import pytest

from catalogs import open_result
from tests.support.archive import AREA, Archive
from tests.support.jobs import succeed


@pytest.fixture
def archive(tmp_path, shared):
    return Archive(tmp_path / "archive", shared)


@pytest.fixture
def job(archive, tmp_path):
    archive.landsat()
    return {
        "bbox": AREA.bounds,
        "start": "2021-06-01",
        "end": "2021-06-01",
        "method": "coarse",
        "out": tmp_path / "out",
    }


def test_a_granule_that_two_products_list_is_used_once_and_counted(archive, job):
    archive.mod13q1()
    said = succeed("run", **job, catalog=archive.catalog, coarse="modis-13Q1-061,MOD13Q1").out
    assert "already taken as modis-13Q1-061" in said


def test_products_that_share_ids_are_both_used_and_no_offset_is_made_up(archive, job, tmp_path):
    for name in "ab":
        archive.mod13q1().update(id="2021-05-25", collection=name)
    products = {name: {"like": "modis-13Q1-061", "collection": name} for name in "ab"}
    (path := tmp_path / "job.yaml").write_text(json.dumps({"products": products}))
    said = succeed("run", path, **job, catalog=archive.catalog, coarse="a,b")
    record = open_result(job["out"]).manifest.provenance
    assert [entry["product"] for entry in record["inputs"]] == ["landsat-c2-l2", "a", "b"]
    assert record["offsets"] == {}
    assert "Too few clear images to learn what b reads above a" in said.err
