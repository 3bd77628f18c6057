"""Each provider by name: tokens, requester-pays buckets, and secrets that stay secret."""

import importlib
import logging
import pickle
import traceback

import numpy as np
import pytest

from catalogs.access import documents, opening, signing
from catalogs.errors import CatalogError, ServiceError, UnreadableInputs
from catalogs.loading import load_coarse, load_fine
from tests.support.archive import NDVI, RED, find, read_options, utm_grid

GRID = utm_grid(size=256)
NOISY_RED = RED + np.random.default_rng(0).integers(-127, 128, (256, 256))
FIRST_TILE, LAST_TILE = GRID[:64, :64], GRID[192:, 192:]
PAID = {"earth-search": "earth-search/landsat*/LC08*", "usgs": "usgs*/*/LC08_L2SP_028030*"}


def mean_ndvi(granules, grid=FIRST_TILE):
    return load_fine(granules, grid, read_options()).values.mean()


@pytest.fixture
def scenes(planetary_computer):
    for day in ("2021-06-01", "2021-06-17"):
        planetary_computer.landsat(day, GRID, NOISY_RED)
    return find("planetary-computer")


def test_the_task_that_reads_signs_and_one_token_serves_a_container(planetary_computer, scenes):
    planetary_computer.mod13q1()
    composites = find("planetary-computer", "MOD13Q1")
    assert planetary_computer.tokens == []
    assert mean_ndvi(pickle.loads(pickle.dumps(scenes))) == pytest.approx(NDVI, abs=1e-3)
    assert np.nanmean(load_coarse(composites, GRID, 0, read_options()).values) == pytest.approx(0.5)
    asked = [request.path for request in planetary_computer.requests if request.path.startswith("/sas")]
    assert asked == ["/sas/landsateuwest/landsat-c2", "/sas/modiseuwest/modis-061-cogs"]


def test_hls_and_sentinel_are_signed_too(planetary_computer):
    planetary_computer.hls("S30")
    planetary_computer.sentinel2()
    found = find("planetary-computer", ["hls", "sentinel-2-l2a"])
    assert (len(found), mean_ndvi(found, utm_grid(size=8))) == (2, pytest.approx(NDVI, abs=1e-3))


def test_a_token_that_expires_between_two_tiles_is_renewed_once(planetary_computer, scenes):
    mean_ndvi(scenes)
    planetary_computer.expire_tokens()
    assert mean_ndvi(scenes, LAST_TILE) == pytest.approx(NDVI, abs=1e-3)
    assert len(planetary_computer.tokens) == 2


@pytest.mark.parametrize(("minutes", "tokens"), [(30, 1), (42, 2)])
def test_a_token_is_renewed_with_minutes_in_hand(planetary_computer, scenes, monkeypatch, minutes, tokens):
    mean_ndvi(scenes)
    later = signing.time() + minutes * 60
    monkeypatch.setattr(signing, "time", lambda: later)
    planetary_computer.token_seconds += minutes * 60
    mean_ndvi(scenes, LAST_TILE)
    assert len(planetary_computer.tokens) == tokens
    assert all(request.status < 400 for request in planetary_computer.requests)


def test_a_stale_token_in_an_item_is_replaced(planetary_computer):
    planetary_computer.landsat(grid=GRID)["assets"]["red"]["href"] += "?se=2020-01-01&sig=stale"
    assert mean_ndvi(find("planetary-computer")) == pytest.approx(NDVI, abs=1e-3)


def test_a_busy_token_service_is_waited_for(planetary_computer, scenes):
    planetary_computer.fail("/sas/*", 429, times=2)
    assert mean_ndvi(scenes) == pytest.approx(NDVI, abs=1e-3)


def test_a_token_service_that_is_down_is_waited_for_seven_minutes(planetary_computer, scenes, monkeypatch):
    pauses = []
    monkeypatch.setattr(documents, "sleep", pauses.append)
    monkeypatch.setattr(documents, "PAUSES", tuple(pause * 1000 for pause in documents.PAUSES))
    planetary_computer.fail("/sas/*", 503)
    with pytest.raises(ServiceError, match="Could not get a Planetary Computer token"):
        mean_ndvi(scenes)
    assert 400 < sum(pauses) < 460


def test_a_long_burst_of_429_from_the_token_service_is_sat_out(planetary_computer, scenes):
    planetary_computer.fail("/sas/*", 429, times=15)
    assert mean_ndvi(scenes) == pytest.approx(NDVI, abs=1e-3)


@pytest.mark.parametrize("fault", [403, 503, "part-way", "page"])
def test_no_token_reaches_a_log_or_a_message(planetary_computer, scenes, caplog, capfd, monkeypatch, fault):
    monkeypatch.setenv("CPL_DEBUG", "ON")
    caplog.set_level(logging.DEBUG)
    if fault == "page":
        planetary_computer.file(planetary_computer.items[0], "red").write_text("<html></html>")
    elif fault == "part-way":
        planetary_computer.fail("*.tif", 500, when=lambda request: request.start > 0)
    else:
        planetary_computer.fail("*.tif", fault)
    with pytest.raises((UnreadableInputs, ServiceError)) as caught:
        mean_ndvi(scenes, GRID)
    said = "".join([caplog.text, *capfd.readouterr(), *traceback.format_exception(caught.value)])
    assert "landsat-c2/" in said
    assert not any(token in said for token in planetary_computer.tokens)
    assert b"SECRET" not in pickle.dumps(scenes)


@pytest.mark.parametrize("name", opening.URL_LOGGERS)
def test_each_logger_that_sees_addresses_is_still_where_its_tokens_are_hidden(name, caplog):
    importlib.import_module(name).log.error("Cannot open %s", "https://host/red.tif?sig=SECRET")
    assert [(record.name, record.message) for record in caplog.records] == [(name, "Cannot open https://host/red.tif")]


@pytest.mark.parametrize("name", PAID)
def test_requester_pays_is_opt_in(start_provider, monkeypatch, name):
    provider = start_provider(name)
    provider.landsat(grid=GRID, recording=PAID[name])
    with pytest.raises(CatalogError, match=r"s3://usgs-landsat, a requester-pays bucket.*Pass --requester-pays"):
        find(name)
    assert not any(request.path.endswith(".tif") for request in provider.requests)
    assert mean_ndvi(find(name, requester_pays=True)) == pytest.approx(NDVI, abs=1e-3)

    monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "YES")
    with pytest.raises(CatalogError, match="needs an account to bill"):
        find(name, requester_pays=True)


def test_credentials_that_the_bucket_refuses_are_named(start_provider):
    provider = start_provider("usgs")
    provider.landsat(grid=GRID, recording=PAID["usgs"])
    provider.fail("/usgs-landsat/*", 403)
    with pytest.raises(UnreadableInputs, match=r"HTTP 403|access denied"):
        mean_ndvi(find("usgs", requester_pays=True))


def test_earth_searchs_sentinel_is_free_and_has_its_own_keys(start_provider):
    provider = start_provider("earth-search")
    provider.sentinel2(recording="earth-search/sentinel-2-c1-l2a/S2B*", keys=("red", "nir", "scl"), baseline="05.11")
    assert mean_ndvi(find("earth-search", "sentinel-2-l2a"), utm_grid(size=8)) == pytest.approx(NDVI, abs=1e-3)
