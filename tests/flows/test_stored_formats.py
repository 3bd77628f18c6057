"""A result of each format version, as its release wrote it from simulated inputs. Never make these files again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import shapely
from numcodecs import Zstd

from catalogs import open_result
from catalogs.publishing.cube_metadata import metadata_files
from catalogs.publishing.manifest import FORMAT_VERSION
from catalogs.storage import Store
from tests.support.jobs import assert_plain_cube_is_right, stacfuse, stored, succeed
from tests.support.schemas import read_catalog

DATA = Path(__file__).parents[1] / "data"
SUMS = {1: [685_341, 32_903, 840], 2: [1_562_725, 30_957, 840], 3: [1_559_999, 30_922, 840]}
JOB = {"bbox": "20.10006,45.77614,20.1054,45.77988", "start": "2021-02-01", "step": 16, "method": "kalman"}


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_it_opens_whole_and_can_be_updated(version, farm_catalog, tmp_path):
    shutil.unpack_archive(DATA / f"format-{version}.zip", tmp_path)
    before = stored(tmp_path)
    assert [before[name].sum() for name in ("ndvi", "ndvi_sd", "quality")] == SUMS[version]
    assert open_result(tmp_path).cube().ndvi.sum().compute() == pytest.approx(SUMS[version][0] * 1e-4)
    assert len(read_catalog(tmp_path)) == 4

    opened, job = open_result(tmp_path), JOB | {"catalog": farm_catalog, "revision_days": 0, "out": tmp_path}
    job["variable"] = "ndvi,ratio=nir / red" if version >= 3 else None
    values = opened.cube().load()
    for count, end in enumerate(("2021-03-05", "2021-03-21", "2021-04-06"), 5):
        succeed("update", **job, end=end)
        assert len(read_catalog(tmp_path)) == count
        assert_plain_cube_is_right(tmp_path)
    assert opened.cube().equals(values)

    succeed("update", **job, end=end, keep_days=0)
    live, store = open_result(tmp_path).manifest, Store.at(tmp_path)
    assert (live.format_version, {*store.keys("items"), *store.keys("revisions")}) == (FORMAT_VERSION, live.files())
    np.testing.assert_array_equal(stored(tmp_path)["ndvi"][:2], before["ndvi"])
    assert [layer.name for layer in live.series.layers] == list(values.data_vars)
    assert_plain_cube_is_right(tmp_path)


def test_a_result_from_before_the_default_method_had_options_is_updated(farm_catalog, tmp_path):
    job = JOB | {"catalog": farm_catalog, "method": "multiscale", "revision_days": 0, "out": tmp_path}
    succeed("update", **job, end="2021-02-20")
    (path,) = tmp_path.glob("revisions/*/manifest.json")
    manifest, before = json.loads(path.read_text()), stored(tmp_path)
    manifest["series"]["identity"]["options"] = {}
    path.write_text(json.dumps(manifest))
    assert "1 new, 0 revised" in succeed("update", **job, end="2021-03-05").out
    np.testing.assert_array_equal(stored(tmp_path)["ndvi"][:2], before["ndvi"])


def test_the_cubes_metadata_is_what_zarr_itself_wrote(tmp_path):
    shutil.unpack_archive(DATA / "format-2.zip", tmp_path)
    manifest = open_result(tmp_path).manifest
    cube, ours = tmp_path / manifest.cube, metadata_files(manifest)
    assert {path.relative_to(cube).as_posix() for path in cube.rglob("zarr.json")} < ours.keys()
    for key, content in ours.items():
        decode = json.loads if key.endswith(".json") else Zstd().decode
        assert decode(content) == decode((cube / key).read_bytes()), key


def test_a_result_of_format_2_is_not_computed_again_for_the_upgrade(farm_catalog, tmp_path):
    shutil.unpack_archive(DATA / "format-2-provisional.zip", tmp_path)
    job = JOB | {"catalog": farm_catalog, "method": None, "index": "evi2", "revision_days": 999, "out": tmp_path}
    result, before = open_result(tmp_path), stored(tmp_path)
    assert (result.manifest.format_version, result.variables) == (2, ("evi2",))
    assert result.observations("fine", "evi2").equals(result.observations("fine"))
    assert "Up to date" in succeed("update", **job, end="2021-02-20").out
    assert "1 new, 0 revised" in succeed("update", **job, end="2021-03-05").out
    assert open_result(tmp_path).manifest.format_version == FORMAT_VERSION
    np.testing.assert_array_equal(stored(tmp_path)["ndvi"][:2], before["ndvi"])
    assert "variables (--index evi2, not evi2=" in stacfuse("update", **job | {"index": None}, variable="evi2").message


def test_a_result_with_a_hole_where_its_outline_laps_itself_is_still_updated(farm, sparse, tmp_path):
    corners = [(20, 20), (40, 20), (40, 35), (25, 35), (25, 15), (35, 15), (35, 30), (20, 30)]
    lapping = shapely.Polygon([farm.geobox.transform @ corner for corner in corners])
    job = sparse | {"bbox": None, "aoi_crs": farm.geobox.crs, "method": "linear", "out": tmp_path / "out"}
    succeed("run", **job, aoi=shapely.make_valid(lapping).wkt)
    assert "Up to date" in succeed("update", **job, aoi=lapping.wkt).out
    assert "holds this job's result" in succeed("check", **job, aoi=lapping.wkt).out
    assert "differs in: area" in stacfuse("update", **job, aoi=lapping.convex_hull.wkt).message
