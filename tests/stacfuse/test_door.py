"""``import stacfuse``, also from projects that have a ``flows`` or a ``catalogs`` of their own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import stacfuse
from flows import load_job
from stacfuse import _requests, _results
from stacfuse.cli import COMMANDS
from tests.support.jobs import flags

ROOT = Path(__file__).parents[2]


def python(*words, cwd=ROOT, **environment):
    command = [sys.executable, *map(str, words)]
    return subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True, check=False)


def test_every_command_is_a_function_of_its_name():
    assert all(callable(getattr(stacfuse, name)) for name in (*COMMANDS, "open", "load", "fuse"))


def test_run_returns_what_open_does_and_load_gives_the_same_cube(sparse, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    loaded = stacfuse.load(**sparse)
    assert not list(tmp_path.iterdir())
    result = stacfuse.run(**sparse, out="<b>out", name="a <script>")
    assert result == stacfuse.open("<b>out") == stacfuse.update(**sparse, out="<b>out")
    assert str(result).startswith("Done.")
    xr.testing.assert_allclose(loaded.drop_vars("spatial_ref"), result.cube().drop_vars("spatial_ref"), atol=1e-4)
    assert loaded.odc.geobox == result.geobox
    assert json.loads(loaded.attrs["provenance"])["inputs"]
    page = stacfuse.open("<b>out")._repr_html_()
    assert "data:image/png;base64,iVBOR" in page
    assert "<script>" not in page


def test_profile_and_validate_return_tables(farm, spring, spring_result, tmp_path):
    (tmp_path / "fields.json").write_text(json.dumps(farm.fields()))
    assert np.isfinite(stacfuse.profile(spring_result, fields=tmp_path / "fields.json").profiles["mean"]).any()
    scores = stacfuse.validate(**spring | {"method": "linear"}, out=tmp_path / "report", images=2, draws=0).scores
    assert scores.loc["linear", "mae"] > 0


@pytest.mark.parametrize("keywords", [{"tile_size": 0}, {"workers": "two"}, {"tilesize": 64}, {"keep_days": -1}])
def test_keywords_are_checked_like_flags(spring_result, tmp_path, keywords):
    with pytest.raises(stacfuse.CatalogError, match=next(iter(keywords))):
        stacfuse.seasons(spring_result, out=tmp_path, **keywords)


def test_status_takes_a_result_and_checks_its_limit(spring_result):
    result = stacfuse.open(spring_result)
    assert stacfuse.status(result).revision == result.manifest.revision
    for limit in (float("nan"), -1, "48"):
        with pytest.raises(stacfuse.CatalogError, match="max_age"):
            stacfuse.status(result, max_age=limit)


@pytest.mark.parametrize(
    ("function", "keys", "message"),
    [
        ("run", {"analyses": {"seasons": {"out": "maps", "season_threshold": "half"}}}, "'half' for 'season_thr"),
        ("run", {"analyses": {"anomalies": {"out": "maps", "overwrite": "never"}}}, "'never' for 'overwrite'"),
        ("run", {"bbox": None, "aoi": "POLYGON ((-180 -80, 180 -80, 180 80, -180 80, -180 -80))"}, "spans 40,032 ×"),
        ("load", {}, "takes no 'out'"),
    ],
)
def test_a_job_is_refused_before_any_work(function, keys, message, tmp_path):
    job = {"catalog": tmp_path / "none", "bbox": "1,1,2,2", "start": 2021, "end": 2021, "out": tmp_path / "out"}
    with pytest.raises(stacfuse.CatalogError, match=message):
        getattr(stacfuse, function)(**job | keys)


def test_values_under_analyses_may_be_written_as_flags_are(monkeypatch):
    monkeypatch.setattr(_results, "_publish", lambda _, __, arguments, out, publishing, ___: (arguments[2], publishing))
    monkeypatch.setattr(_results, "open", str)

    def bound(name, keys):
        return _requests.resolve(
            load_job(bbox="1,1,1.1,1.1", start=2021, end=2021, out="out", analyses={name: keys})
        ).analyses[name]

    keys = {"out": "maps", "overwrite": "no", "keep_days": None, "workers": "2"}
    assert bound("anomalies", keys | {"baseline": [2015, 2024]})("in") == (
        (2015, 2024),
        {"overwrite": False, "workers": 2},
    )
    assert bound("seasons", {"out": "maps", "season_threshold": "0.2"})("in") == (0.2, {})


def test_importing_and_refusing_a_job_load_no_heavy_library():
    script = """
import sys, stacfuse
assert "pydantic" not in sys.modules
for keys in ({"bbox": "-180,-80,180,80"}, {"method": "best"}, {"coarse": "modsi"}, {"start": 2999, "end": 2999}):
    try:
        stacfuse.run(**{"bbox": "1,1,2,2", "start": 2021, "end": 2021, "out": "out"} | keys)
    except (stacfuse.CatalogError, stacfuse.FusionError):
        print("refused")
print(*{"numba", "xarray", "rasterio", "prefect", "pandas"} & sys.modules.keys())
"""
    assert python("-c", script).stdout.split() == ["refused"] * 4


def test_the_first_run_says_that_it_is_compiling():
    import numba

    from flows.progress import Progress

    said = []
    with Progress(said.append).stage("Fitting"):
        for power in (2, 3):
            numba.njit(lambda value, power=power: value**power)(1)
    assert [line.split()[0] for line in said] == ["Fitting", "Compiling"]


@pytest.fixture
def project(tmp_path):
    def lay_out(*names):
        for name in names:
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text("THEIRS = True\n")
        return {"cwd": tmp_path, "PYTHONPATH": "."}

    return lay_out


@pytest.mark.parametrize("marks", [(), ("flows/__init__.py", "catalogs/__init__.py")])
@pytest.mark.parametrize("first", ["flows.etl", "stacfuse"])
def test_a_projects_own_packages_work_beside_ours(project, spring_result, marks, first):
    script = f"""
import {first}, stacfuse
assert stacfuse.status({str(spring_result)!r}).revision
import flows.etl, catalogs.mine
assert flows.etl.THEIRS and catalogs.mine.THEIRS and stacfuse.run
"""
    done = python("-c", script, **project("flows/etl.py", "catalogs/mine.py", *marks))
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("names", [["flows.py"], ["flows/pipeline.py"], ["catalogs/__init__.py", "catalogs/errors.py"]])
def test_where_a_name_is_truly_taken_the_command_works_and_the_library_says_so(project, spring, names):
    where = project(*names)
    done = python("-m", "stacfuse", "run", *flags(**spring, out="out", dry_run=True), **where)
    assert done.stdout.startswith("Dry run"), done.stderr
    theirs = names[-1].removesuffix(".py").replace("/", ".")
    script = f"import {theirs}, stacfuse; assert {theirs}.THEIRS; stacfuse.run"
    assert f"ImportError: Your module '{theirs}'" in python("-c", script, **where).stderr
