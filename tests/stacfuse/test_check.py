import re
import shutil
import time
from datetime import date

import numpy as np
import pytest
import requests

from catalogs.simulation.successors import write_viirs
from stacfuse import checking as check
from tests.support.earthdata import TOKEN, Earthdata
from tests.support.file_server import HANG_UP, FileServer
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
        monkeypatch.setattr(server, "answer", lambda _: time.sleep(3) or HANG_UP)
        outcome = stacfuse("check", **spring | {"catalog": f"{server.url}/catalog.json"}, out=tmp_path)
    assert outcome.status == 1
    assert "landsat-c2-l2: the next step did not end" in outcome.out


def viirs_at_nasa(farm, spring, folder, monkeypatch, nasa):
    write_viirs(farm, nasa.folder, date(2021, 2, 1), date(2021, 3, 1))
    for name, value in {
        "STACFUSE_EARTHDATA_URL": nasa.api,
        "EARTHDATA_TOKEN": TOKEN,
        "STACFUSE_CACHE_DIR": folder,
    }.items():
        monkeypatch.setenv(name, str(value))
    return spring | {"coarse": "VJ113A1", "coarse_catalog": "earthdata", "out": folder / "out"}


def test_a_download_that_is_slow_but_moving_is_waited_for(farm, spring, tmp_path, monkeypatch):
    def trickle(response, *_, **__):
        content = b"".join(at_once(response, 2**20))
        is_granule = ".h5" in response.url and response.status_code == 200
        for piece in np.array_split(np.frombuffer(content, np.uint8), 8):
            time.sleep(0.4 * is_granule)
            yield piece.tobytes()

    with Earthdata(tmp_path / "nasa") as nasa:
        job = viirs_at_nasa(farm, spring, tmp_path, monkeypatch, nasa)
        succeed("check", **job)  # Only the download is to be slow, and not the first use of each library.
        shutil.rmtree(tmp_path / "granules")
        at_once = requests.Response.iter_content
        monkeypatch.setattr(requests.Response, "iter_content", trickle)
        monkeypatch.setattr(check, "SECONDS", 2.5)
        assert "VJ113A1: read a pixel" in succeed("check", **job).out


def test_a_dry_run_counts_the_bytes_to_download(farm, spring, farm_catalog, tmp_path, monkeypatch):
    def foretold(**job):
        number, unit = re.search(r"Download +about ([\d.,]+) (.)B", succeed("run", **job, dry_run=True).out).groups()
        return float(number.replace(",", "")) * {"k": 1e3, "M": 1e6}[unit]

    with Earthdata(tmp_path / "nasa") as nasa:
        job = viirs_at_nasa(farm, spring, tmp_path, monkeypatch, nasa)
        assert foretold(**job) == pytest.approx(sum(path.stat().st_size for path in nasa.folder.iterdir()), rel=0.1)
        assert nasa.downloads(".h5") == []
    assert "Download" not in succeed("run", **spring, out=tmp_path / "out", dry_run=True).out
    with FileServer(farm_catalog.parent) as server:
        job = spring | {"catalog": f"{server.url}/catalog.json", "out": tmp_path / "out"}
        expected = foretold(**job)
        succeed("run", **job)
        sent = sum(one.span[1] - one.span[0] for one in server.requests if one.path.endswith(".tif"))
    assert sent / 3 < expected < sent * 3, (sent, expected)
