"""NASA's catalog and login, on a stand-in."""

import base64
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from catalogs.access import earthdata, rasters
from catalogs.errors import CatalogError, UnreadableInputs
from catalogs.loading import load_coarse, load_fine
from catalogs.search import Omissions, check_login
from tests.support.archive import AREA, NDVI, find, read_options, utm_grid
from tests.support.downloads import write_granule, write_hls
from tests.support.earthdata import PASSWORD, TOKEN, USER, Earthdata
from tests.support.file_server import HANG_UP, Response
from tests.support.jobs import stacfuse

GRID = utm_grid(size=16, edge=0)
VIIRS = {"500 m 16 days NDVI": (2400, np.int16(7778)), "500 m 16 days pixel reliability": (2400, np.int8(0))}
VIIRS["500 m 16 days composite day of the year"] = (2400, np.int16(146))


@pytest.fixture
def nasa(tmp_path, monkeypatch, short_pauses):
    (folder := tmp_path / "nasa").mkdir()
    for number, day in enumerate((2021131, 2021137, 2021145)):
        write_granule(folder, "VJ113A1", VIIRS | {"500 m 16 days NDVI": (2400, np.int16(7778 + number))}, day)
    write_hls(folder, "S30")
    write_hls(folder, "L30", 2021160)
    with Earthdata(folder) as server:
        settings = {"STACFUSE_EARTHDATA_URL": server.api, "EARTHDATA_TOKEN": TOKEN, "STACFUSE_CACHE_DIR": tmp_path}
        for name, value in settings.items():
            monkeypatch.setenv(name, str(value))
        yield server


def viirs(grid=GRID):
    return load_coarse(find("earthdata", "VJ113A1"), grid, 0, read_options()).values


def hls():
    return load_fine(find("earthdata", "hls"), GRID, read_options()).values


@pytest.mark.parametrize("way", ["token", "password", "netrc", "password and no tokens"])
def test_each_way_to_log_in_reads_granules_and_hls_and_sends_nothing_elsewhere(nasa, monkeypatch, tmp_path, way):
    if way != "token":
        monkeypatch.delenv("EARTHDATA_TOKEN")
    if way.startswith("password"):
        monkeypatch.setenv("EARTHDATA_USERNAME", USER)
        monkeypatch.setenv("EARTHDATA_PASSWORD", PASSWORD)
    lines = f"machine urs.earthdata.nasa.gov login {USER} password {PASSWORD}\ndefault login other password SECRET\n"
    (tmp_path / "netrc").write_text(lines, encoding="utf-8")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    nasa.issues_tokens = "no tokens" not in way
    for values, count in ((viirs(), 3), (hls(), 2)):
        assert len(values) == count
        np.testing.assert_allclose(values, NDVI, atol=5e-4)
    assert not any({"authorization", "cookie"} & request.headers.keys() for request in nasa.files.requests)


def jwt(expiry):
    return f"SECRET.{base64.urlsafe_b64encode(json.dumps({'exp': expiry}).encode()).decode().rstrip('=')}.SECRET"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "need an Earthdata login, and none was found"),
        ({"EARTHDATA_TOKEN": jwt(1_700_000_000)}, "expired on 2023-11-14"),
        ({"EARTHDATA_TOKEN": jwt(9_000_000_000)}, "NASA refused the Earthdata login"),
        ({"EARTHDATA_TOKEN": "SECRET\nSECRET"}, "Copy it again"),
        ({"EARTHDATA_USERNAME": USER, "EARTHDATA_PASSWORD": "SECRET"}, "refused the user name or the password"),
    ],
)
def test_a_login_that_fails_is_named_before_any_download(nasa, monkeypatch, settings, message):
    monkeypatch.delenv("EARTHDATA_TOKEN")
    for name, value in settings.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(CatalogError, match=message) as caught:
        check_login(find("earthdata", "VJ113A1"))
    assert "SECRET" not in str(caught.value)
    assert not isinstance(caught.value, UnreadableInputs)
    assert nasa.files.requests == []


@pytest.mark.parametrize(
    ("url", "is_sent"),
    [
        ("https://data.lpdaac.earthdatacloud.nasa.gov/a.hdf", True),
        ("http://data.lpdaac.earthdatacloud.nasa.gov/a.hdf", False),
        ("https://urs.earthdata.nasa.gov.example.org/a.hdf", False),
        ("https://urs.earthdata.nasa.gov@example.org/a.hdf", False),
        ("https://mirror.example.org/a.hdf", False),
    ],
)
def test_which_hosts_get_the_login(monkeypatch, url, is_sent):
    monkeypatch.setenv("STACFUSE_EARTHDATA_URL", "https://mirror.example.org/stac")
    assert earthdata.needs_login(url) == is_sent


def test_a_signed_address_that_has_run_out_is_renewed(nasa):
    found = find("earthdata", "hls")
    nasa.files.signature = "SECRET2"
    np.testing.assert_allclose(load_fine(found, GRID, read_options()).values, NDVI, atol=5e-4)


def test_a_granule_is_fetched_once_by_all_the_processes_of_a_machine(nasa):
    read = "from tests.catalogs.access.test_earthdata import viirs; assert viirs().shape[0] == 3"
    others = [subprocess.Popen([sys.executable, "-c", read], cwd=Path(__file__).parents[3]) for _ in range(2)]
    assert [process.wait() for process in others] == [0, 0]
    viirs(GRID[:8])
    assert len(nasa.downloads(".h5")) == 3


def test_a_cache_too_small_for_one_granule_still_fetches_each_once(nasa, monkeypatch, tmp_path):
    monkeypatch.setenv("STACFUSE_GRANULE_CACHE_MB", "0")
    for tile in (GRID[:8], GRID[8:]):
        viirs(tile)
    assert len(nasa.downloads(".h5")) == 3
    kept = [path for path in (tmp_path / "granules").iterdir() if path.is_file()]
    assert {path.suffix for path in kept} == {".tif"}

    for path in kept:
        os.utime(path, (0, 0))
    write_granule(nasa.folder, "VJ113A1", VIIRS, 2021153)
    load_coarse(find("earthdata", "VJ113A1")[-1:], GRID, 0, read_options())
    assert not any(path.exists() for path in kept)


def test_a_download_that_breaks_is_tried_again_and_a_missing_one_is_named(nasa):
    nasa.files.fail("*A2021131*", HANG_UP, times=2)
    nasa.files.fail("*A2021145*", 404)
    with pytest.raises(UnreadableInputs, match=r"1 input item:\s+VJ113A1.A2021145.*HTTP 404"):
        viirs()


def test_terms_that_are_not_accepted_are_named_with_the_page_that_accepts_them(nasa):
    page = "https://urs.earthdata.nasa.gov/approve_app?client_id=FtSFfbOeuxDcdf4px-elGw"
    refusal = {"error_description": "EULA Acceptance Failure", "resolution_url": f"{page}&state=SECRET"}
    nasa.fail("/lp-prod-protected/*", Response.json(refusal, 403))
    job = {"catalog": "earthdata", "fine": "hls", "coarse": "none", "bbox": AREA.bounds, "start": "2021-06-01"}
    outcome = stacfuse("check", **job, end="2021-06-30", out=nasa.folder.parent / "out")
    assert f"at {page} and" in outcome.out
    assert "SECRET" not in outcome.out + outcome.err


def zeroed(content):
    """With its size, its header and its end, as a power cut may leave it."""
    return content[:200] + bytes(len(content) - 210) + content[-10:]


@pytest.mark.parametrize(
    "damage", [lambda content: content[:300], lambda _: b"", zeroed], ids=["cut", "empty", "zeros"]
)
@pytest.mark.parametrize("when", ["between runs", "during a run"])
def test_a_damaged_file_in_the_cache_is_made_again(nasa, tmp_path, damage, when):
    found = find("earthdata", "VJ113A1")
    expected = load_coarse(found, GRID, 0, read_options()).values
    for path in (tmp_path / "granules").glob("*.*"):
        path.write_bytes(damage(path.read_bytes()))
    rasters._raster.cache_clear()
    found = found if when == "during a run" else find("earthdata", "VJ113A1")
    np.testing.assert_array_equal(load_coarse(found, GRID, 0, read_options()).values, expected)
    assert len(nasa.downloads(".h5")) == 6


def test_without_pyhdf_viirs_is_read_and_modis_says_what_to_install(nasa, monkeypatch):
    write_granule(nasa.folder, "MOD13A1", {"500m 16 days NDVI": (2400, np.int16(7778))})
    for name in ("pyhdf", "pyhdf.error", "pyhdf.SD"):
        monkeypatch.setitem(sys.modules, name, None)
    np.testing.assert_allclose(viirs(), NDVI, atol=5e-4)
    for catalog in ("earthdata", nasa.folder):
        with pytest.raises(CatalogError, match=r"needs the package pyhdf.*conda install"):
            find(catalog, "MOD13A1", omissions=Omissions(skip_unreadable=True))
    assert nasa.downloads(".hdf") == []
