"""A result's provenance says what made it, and its job can be run again from it."""

import json
import shutil
from datetime import date
from importlib.metadata import version
from pathlib import Path

import yaml

import stacfuse
from flows.job.file import load_job
from tests.support import jobs


def test_the_provenance_names_libraries_and_the_products_dois(sparse_result):
    record = stacfuse.open(sparse_result).manifest.provenance
    assert record["libraries"]["stackstac"] == version("stackstac")
    assert record["dois"]["modis-13Q1-061"] == ["10.5067/MODIS/MOD13Q1.061"]


def test_a_job_is_run_again_on_the_same_items_though_more_have_come(spring, farm_until, tmp_path):
    catalog = farm_until(tmp_path / "in", date(2021, 3, 1))
    jobs.succeed("run", **spring | {"catalog": catalog}, out=tmp_path / "first")
    farm_until(tmp_path / "in")
    assert "also pass --catalog" in jobs.stacfuse("run", tmp_path / "first", out=tmp_path / "again").message
    again = jobs.succeed("run", tmp_path / "first", catalog=catalog, out=tmp_path / "again")
    assert "not among the items of the repeated result" in again.out
    jobs.assert_same_values(tmp_path / "first", tmp_path / "again")

    fewer = farm_until(tmp_path / "in", date(2021, 2, 10))
    assert "no longer lists" in jobs.stacfuse("run", tmp_path / "first", catalog=fewer, out=tmp_path / "x").message


def test_a_job_is_not_run_again_over_its_own_result(sparse, sparse_result, tmp_path):
    own = shutil.copytree(sparse_result, tmp_path / "own")
    assert "--out" in jobs.stacfuse("run", own, catalog=sparse["catalog"]).message


def test_an_update_is_not_held_to_old_items(sparse, sparse_result, tmp_path):
    assert "no new one" in jobs.stacfuse("update", sparse_result, catalog=sparse["catalog"], out=tmp_path).message


def test_a_job_file_in_json_is_no_provenance_and_a_broken_one_is_refused(tmp_path):
    job = {"bbox": [20, 45, 20.1, 45.1], "start": "2021-01-01", "end": "2021-02-01"}
    (tmp_path / "own_catalog.json").write_text(json.dumps(job))
    assert load_job(tmp_path / "own_catalog.json", out="out").same_items_as is None
    (tmp_path / "provenance.json").write_text(json.dumps({"job": job, "inputs": [1]}))
    assert "is not the provenance" in jobs.stacfuse("run", tmp_path / "provenance.json", out=tmp_path / "out").message


def test_an_update_with_an_early_end_is_repeated_up_to_the_results_last_date(tmp_path):
    job = {"bbox": [20, 45, 20.1, 45.1], "start": "2021-01-01", "end": "2021-02-01"}
    record = {"job": job, "inputs": [], "input_signatures": {"2021-01-01": "a", "2021-03-06": "b"}}
    (tmp_path / "provenance.json").write_text(json.dumps(record))
    assert load_job(tmp_path / "provenance.json", out="out").end == date(2021, 3, 6)
    assert load_job(tmp_path / "provenance.json", out="out", aoi="POINT (20 45)", buffer=90).bbox is None


def test_the_citation_has_this_version():
    citation = yaml.safe_load((Path(__file__).parents[2] / "CITATION.cff").read_text())
    assert citation["version"] == stacfuse.__version__
