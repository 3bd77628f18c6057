import shutil
import time
from datetime import date

from catalogs.simulation.successors import write_viirs
from stacfuse import checking as check
from tests.support.earthdata import TOKEN, Earthdata
from tests.support.file_server import FileServer
from tests.support.jobs import files_of, stacfuse, succeed


def test_a_good_job_passes_and_leaves_nothing(spring, spring_result, tmp_path):
    said = succeed("check", **spring, out=tmp_path / "new" / "out").out
    assert said.count("read a pixel of") == 2
    assert not (tmp_path / "new").exists()
    before = files_of(spring_result)
    assert "holds this job's result" in succeed("check", **spring, out=spring_result).out
    assert files_of(spring_result) == before


def test_every_fault_is_named_in_one_go(farm, spring, spring_result, farm_catalog, tmp_path, monkeypatch):
    archive = shutil.copytree(farm_catalog.parent, tmp_path / "archive")
    for path in archive.glob("landsat*/*/nir08.tif"):
        path.write_text("<html>")
    write_viirs(farm, tmp_path / "nasa", date(2021, 2, 1), date(2021, 3, 1))
    job = spring | {"catalog": archive, "coarse": "VJ113A1", "coarse_catalog": "earthdata", "out": spring_result}
    with Earthdata(tmp_path / "nasa") as nasa:
        monkeypatch.setenv("STACFUSE_EARTHDATA_URL", nasa.api)
        outcome = stacfuse("check", **job)
        assert "landsat-c2-l2, VJ113A1, out" in outcome.message
        assert all(fault in outcome.out for fault in ("not a GeoTIFF", "EARTHDATA_TOKEN", "another job"))
        monkeypatch.setenv("EARTHDATA_TOKEN", TOKEN)
        assert "VJ113A1: read a pixel" in stacfuse("check", **job).out


def test_a_server_that_never_answers_does_not_hold_it_up(spring, farm_catalog, tmp_path, monkeypatch):
    monkeypatch.setattr(check, "SECONDS", 0.5)
    with FileServer(farm_catalog.parent) as server:
        monkeypatch.setattr(server, "answer", lambda _: time.sleep(3))
        outcome = stacfuse("check", **spring | {"catalog": f"{server.url}/catalog.json"}, out=tmp_path)
    assert outcome.status == 1
    assert "landsat-c2-l2: the next step did not end" in outcome.out
