"""What a result says of itself: its status, licence and origin."""

import json
import shutil
from datetime import UTC, date, datetime

import pystac
import pytest

from flows import load_job, run_job
from flows.recording.status import newest_by_role, status
from tests.support.file_server import FileServer
from tests.support.jobs import files_of, stacfuse, succeed
from tests.support.schemas import key_of, read_catalog, validate_catalog


def test_status_tells_the_ages_and_exits_with_1_past_the_limit(spring_result):
    found = json.loads(succeed("status", spring_result, "--json").out)
    assert (found["newest_date"], found["stale"], found["late"]) == ("2021-03-05", [], [])
    assert found["newest_inputs"].keys() == {"landsat-c2-l2", "modis-13Q1-061"}
    assert all(day > "2021-03-05" for day in found["newest_inputs"].values())
    assert (datetime.now(UTC) - datetime.fromisoformat(found["last_update"])).days == 0
    age = (datetime.now(UTC).date() - date(2021, 3, 5)).days
    assert "Newest    2021-03-05" in succeed("status", spring_result, max_age=age).out
    stale = stacfuse("status", spring_result, "--json", max_age=age - 1)
    assert (stale.status, len(json.loads(stale.out)["stale"])) == (1, 1)
    assert f"The newest date, of 2021-03-05, is {age:,} days old" in stale.message


def test_new_dates_do_not_hide_that_the_inputs_have_stopped(spring, tmp_path):
    step = (datetime.now(UTC).date() - date(2021, 2, 1)).days
    succeed("update", **spring | {"end": None, "step": step}, out=tmp_path)
    found = status(tmp_path, max_age=30)
    assert (found.ages["date"], len(found.stale), len(found.provisional)) == (0, 2, 1)
    assert {hole["product"] for hole in found.holes} == found.newest_inputs.keys()


def test_a_product_that_has_a_successor_or_was_dropped_is_not_stale():
    ends = {"modis": "2027-02-01", "viirs": "2028-01-01", "landsat": "2027-12-01"}
    record = {"inputs": [{"product": product, "end": end} for product, end in ends.items()]}
    roles, fine = {"modis": "coarse", "viirs": "coarse", "landsat": "fine"}, {"fine": date(2027, 12, 1)}
    assert newest_by_role(record | {"roles": roles}) == fine | {"coarse": date(2028, 1, 1)}
    assert newest_by_role(record | {"roles": {"landsat": "fine"}}) == fine
    assert newest_by_role(record).keys() == ends.keys()


@pytest.mark.parametrize(("words", "expected"), [([], "no stacfuse result"), (["--max-age", "nan"], "number of days")])
def test_status_refuses_clearly(words, expected, tmp_path):
    assert expected in stacfuse("status", tmp_path, *words).message


def test_credits_change_with_no_new_raster(sparse, sparse_result, shared, tmp_path):
    out = shutil.copytree(sparse_result, tmp_path / "out")

    def licence():
        collection = validate_catalog(out, shared)["collection.json"]
        return collection["license"], *(link["href"] for link in collection["links"] if link["rel"] == "license")

    name, href = licence()
    assert (name, "terms of those products" in (out / href).read_text()) == ("other", True)
    providers = [{"name": "Host", "roles": ["host"], "url": "https://example.org"}, "Farm"]
    before = {name: mark for name, mark in files_of(out).items() if name.startswith(("items", "cube"))}
    run_job(load_job(**sparse, out=out, license="cc-by-4.0", description="Ours.", providers=providers), update=True)
    assert licence() == ("CC-BY-4.0", "https://spdx.org/licenses/CC-BY-4.0.html")
    succeed("update", **sparse, out=out, license="https://example.org/terms")
    assert licence() == ("other", "https://example.org/terms")
    collection = read_catalog(out)["collection.json"]
    assert collection["description"] == "Ours."
    assert [provider["name"] for provider in collection["providers"]] == ["Farm", "stacfuse", "Host"]
    assert before == {name: mark for name, mark in files_of(out).items() if name.startswith(("items", "cube"))}


@pytest.mark.parametrize("licence", ["CC BY", "MIT OR 0BSD", "javascript://x", "https://me:pw@example.org"])
def test_a_licence_that_stac_would_not_take_is_refused(spring, licence, tmp_path):
    assert "--license" in stacfuse("run", **spring, out=tmp_path, license=licence).message


def test_an_item_is_derived_from_stac_entities(sparse, sparse_catalog, tmp_path):
    with FileServer(sparse_catalog.parent) as server:
        succeed("run", **sparse | {"catalog": f"{server.url}/catalog.json"}, out=tmp_path)
        key, item = list(read_catalog(tmp_path).items())[-1]
        [link] = [link for link in item["links"] if link["rel"] == "derived_from"]
        inputs = pystac.read_file(tmp_path / key_of(link, key))
        sources = inputs.get_links("derived_from")
        assert len(sources) == len(inputs.extra_fields["inputs"])
        assert pystac.read_file(sources[0].href).id == inputs.extra_fields["inputs"][0]["id"]


def test_no_local_path_is_published(sparse, sparse_catalog, tmp_path):
    archive = shutil.copytree(sparse_catalog.parent, tmp_path / "private name" / "archive")
    next(archive.glob("landsat*/*_202102*/red.tif")).unlink()
    job = sparse | {"catalog": archive, "out": tmp_path / "out", "skip_unreadable": True}
    succeed("run", **job)
    for path in (tmp_path / "out").rglob("*.*"):
        assert path.is_dir() or not any(word in path.read_bytes() for word in (b"private name", bytes(tmp_path))), path
    assert (
        "differs in: catalog"
        in stacfuse("run", **job | {"catalog": shutil.copytree(archive, tmp_path / "archive")}).message
    )
