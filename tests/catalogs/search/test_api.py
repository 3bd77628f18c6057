"""Searching servers that repeat themselves, stall, fail or ignore what they are asked."""

import json
from datetime import date, timedelta

import numpy as np
import pytest
import shapely

from catalogs.access import documents
from catalogs.errors import CatalogError, ServiceError
from catalogs.loading import load_coarse
from catalogs.products import NotServed, find_provider
from catalogs.search import api
from flows import load_job
from flows.job.request import Request
from tests.support.archive import AREA, find, modis_grid, read_options, utm_grid
from tests.support.file_server import HANG_UP, Response

DAYS = [date(2021, 3, 1) + timedelta(16 * step) for step in range(5)]


def is_page_two(request):
    return json.loads(request.body).get("token") == 2


@pytest.fixture
def server(planetary_computer):
    planetary_computer.page_size = 2
    for day in DAYS:
        planetary_computer.landsat(str(day))
    return planetary_computer


def days_found(catalog="planetary-computer"):
    return [granule.day for granule in find(catalog)]


def test_every_page_is_read(server):
    assert days_found() == DAYS
    assert len(server.searches) == 3


def test_an_item_repeated_across_pages_comes_once(server):
    server.items.insert(2, server.items[1])
    assert days_found() == DAYS


def test_a_last_link_to_an_empty_page_ends_the_search(start_provider):
    server = start_provider("earth-search")
    server.sentinel2(recording="earth-search/sentinel-2-c1-l2a/S2B*", keys=("red", "nir", "scl"))
    assert len(find("earth-search", "sentinel-2-l2a")) == 1
    assert len(server.searches) == 2


def test_pages_that_never_advance_are_an_error(server):
    again = {"rel": "next", "method": "POST", "href": f"{server.api}/search", "body": {"token": 2}}
    server.fail("/stac/search", Response.json({"features": server.items[:2], "links": [again]}))
    with pytest.raises(ServiceError, match="never comes to the end of its pages"):
        days_found()
    assert len(server.searches) == 4


def test_a_relative_link_to_the_next_page_is_followed(server):
    onward = {"rel": "next", "method": "POST", "href": "search", "body": {"token": 2}, "merge": True}
    server.fail("/stac/search", Response.json({"features": server.items[:2], "links": [onward]}), times=1)
    assert days_found() == DAYS


def test_a_page_that_fails_for_a_while_is_asked_for_again(server):
    for answer in (504, 429, HANG_UP):
        server.fail("/stac/search", answer, times=1, when=is_page_two)
    assert days_found() == DAYS
    assert [request.status for request in server.searches] == [200, 504, 429, 0, 200, 200]


@pytest.mark.parametrize(
    ("answer", "kind", "message", "tries"),
    [
        (403, CatalogError, "answered HTTP 403", 1),
        (404, CatalogError, "answered HTTP 404", 1),
        (Response(200, b"<html>Busy</html>"), CatalogError, "not a STAC document", 1),
        (Response.json({"message": "timed out"}), ServiceError, "something other than items", 1),
    ],
)
def test_a_page_that_never_comes_is_an_error_and_not_a_short_list(server, answer, kind, message, tries):
    server.fail("/stac/search", answer, when=is_page_two)
    with pytest.raises(kind, match=message):
        days_found()
    assert sum(map(is_page_two, server.searches)) == tries


def test_a_later_page_that_keeps_failing_is_got_round_by_halves_of_the_period(server):
    server.fail("/stac/search", 504, when=is_page_two)
    assert days_found() == DAYS


def test_a_server_that_goes_down_after_its_first_page_is_an_error_and_not_a_short_list(server):
    server.fail("/stac/search", 504, when=lambda _: len(server.searches) > 1)
    with pytest.raises(ServiceError, match=r"failed 6 times \(HTTP 504\)"):
        days_found()
    assert len(server.searches) == 1 + 6 + 6


def test_a_failing_page_within_one_day_is_an_error(server):
    for row in (29, 30):
        server.landsat(str(DAYS[0]), row=row)
    server.fail("/stac/search", 502, when=is_page_two)
    with pytest.raises(ServiceError, match="HTTP 502"):
        days_found()


def count_pages(server, monkeypatch, count):
    """Make each page state ``count(page)`` as the number of matches."""
    page = server._page
    monkeypatch.setattr(server, "_page", lambda request: (one := page(request)) | {"numberMatched": count(one)})


def test_halves_that_fall_short_of_the_count_are_an_error(server, monkeypatch):
    count_pages(server, monkeypatch, lambda _: 6 if server.searches[-1].body == server.searches[0].body else None)
    server.fail("/stac/search", 504, when=is_page_two)
    with pytest.raises(ServiceError, match="only 5 of 6 came"):
        days_found()


@pytest.mark.parametrize("answer", [500, 400, Response(200, b"<html>")])
@pytest.mark.parametrize(("limit", "searches"), [(100, 1), (1, 2)], ids=["a short page", "a full page"])
def test_a_page_beyond_the_count_cannot_end_the_search(start_provider, monkeypatch, answer, limit, searches):
    server = start_provider("earth-search")
    server.sentinel2(recording="earth-search/sentinel-2-c1-l2a/S2B*", keys=("red", "nir", "scl"))
    monkeypatch.setattr(api, "_PAGE_SIZE", limit)
    count_pages(server, monkeypatch, lambda _: 1)
    server.fail("/stac/search", answer, when=lambda request: b'"next"' in request.body)
    assert len(find("earth-search", "sentinel-2-l2a")) == 1
    assert len(server.searches) == searches


@pytest.mark.parametrize("count", [lambda page: len(page["features"]), lambda _: 1], ids=["the page's own", "too low"])
def test_a_count_that_is_wrong_loses_no_item(server, monkeypatch, count):
    monkeypatch.setattr(api, "_PAGE_SIZE", 2)
    count_pages(server, monkeypatch, count)
    assert days_found() == DAYS


def test_pystac_client_makes_the_search(server, monkeypatch):
    monkeypatch.setattr("pystac_client.ItemSearch.pages_as_dicts", lambda _: [{"features": server.items[:1]}])
    assert days_found() == DAYS[:1]


def test_a_collection_whose_root_is_a_list_of_apis_stands_for_its_own_api(server, monkeypatch):
    monkeypatch.delenv("STACFUSE_PLANETARY_COMPUTER_URL")
    links = [{"rel": "root", "href": f"{server.url}/all"}, {"rel": "items", "href": "landsat-c2-l2/items"}]
    server.fail("/stac/collections/*", Response.json({"type": "Collection", "id": "landsat-c2-l2", "links": links}))
    server.fail("/all", Response.json({"type": "Catalog", "links": [{"rel": "child", "href": server.api}]}))
    assert days_found(f"{server.api}/collections/landsat-c2-l2") == DAYS
    assert "/all" not in [request.path for request in server.requests]
    with pytest.raises(CatalogError, match=f"a list of STAC APIs.*such as {server.api}"):
        days_found(f"{server.url}/all")


def test_a_collection_of_a_provider_is_that_provider():
    assert find_provider("https://cmr.earthdata.nasa.gov/stac/LPCLOUD/collections/HLSL30_2.0/").name == "earthdata"


@pytest.mark.parametrize("refuses", [False, True])
def test_an_api_that_lists_no_collections_is_asked_for_one_item(server, refuses):
    server.fail("/stac/collections", 404)
    if refuses:
        server.fail("/stac/search", 404, when=lambda request: b"modis" in request.body)
    assert find("planetary-computer", start="2019-01-01", end="2019-12-31") == []
    with pytest.raises(NotServed, match="modis-13Q1-061"):
        find("planetary-computer", "modis-13Q1-061")


def test_retry_after_is_obeyed_up_to_a_bound(server, monkeypatch):
    pauses = []
    monkeypatch.setattr(documents, "sleep", pauses.append)
    for seconds in (7, 86400):
        server.fail("/stac/search", Response(429, headers={"Retry-After": seconds}), times=1)
    assert days_found() == DAYS
    assert pauses == [7, documents.LONGEST_PAUSE]


def test_filters_that_the_server_ignores_are_applied_here(server):
    server.applies_filters = False
    server.landsat("2019-06-01")
    server.landsat("2021-07-01", grid=utm_grid((16, 46)))
    server.landsat("2021-07-02", **{"landsat:collection_category": "T2"})
    server.mod13q1()
    assert days_found() == DAYS


def test_a_server_without_post_is_searched_with_get(server):
    server.landing["links"] = [{"rel": "search", "href": f"{server.api}/search"}]
    server.fail("/stac/search", 405, when=lambda request: request.method == "POST")
    assert days_found() == DAYS


@pytest.mark.parametrize("answer", [400, Response.json({"features": []})])
def test_modis_is_found_where_queries_are_advertised_but_broken(planetary_computer, answer):
    planetary_computer.mod13q1()
    planetary_computer.fail("/stac/search", answer, when=lambda request: b"query" in request.body)
    assert len(find("planetary-computer", "modis-13Q1-061")) == 1


@pytest.mark.parametrize("takes_queries", [True, False])
def test_a_modis_tile_is_found_though_its_footprint_misses_the_area(planetary_computer, takes_queries):
    item = planetary_computer.mod13q1()
    item["geometry"] = shapely.box(17, 41, 25, 49).__geo_interface__
    if not takes_queries:
        planetary_computer.landing["conformsTo"] = []
    assert [granule.id for granule in find("planetary-computer", "modis-13Q1-061")] == [item["id"]]
    assert all((b"query" in request.body) == takes_queries for request in planetary_computer.searches)


@pytest.mark.parametrize("ending", ["", "/", "/collections/landsat-c2-l2"])
def test_any_api_is_searched_by_its_url(server, monkeypatch, ending):
    monkeypatch.delenv("STACFUSE_PLANETARY_COMPUTER_URL")
    assert days_found(server.api + ending) == DAYS


def test_too_many_items_stop_the_search_early(server):
    with pytest.raises(CatalogError, match=r"more than 2 items.*--max-items"):
        find("planetary-computer", max_items=2)
    assert len(server.searches) == 2


def test_a_key_in_the_catalogs_url_stays_out_of_the_debug_log(server, caplog):
    caplog.set_level("DEBUG")
    assert days_found(f"{server.api}?key=SECRET") == DAYS
    assert '"GET /stac HTTP' in caplog.text
    assert "SECRET" not in caplog.text


def test_a_key_in_the_catalogs_url_stays_out_of_messages(server):
    server.fail("/stac", 503)
    with pytest.raises(ServiceError, match=f"{server.api} failed") as caught:
        find(f"{server.api}?key=SECRET")
    assert "SECRET" not in str(caught.value)


@pytest.mark.parametrize(
    ("product", "prefixes"), [("modis-13A1-061", ["MOD", "MYD"]), ("MOD13A1", ["MOD"]), ("MYD13A1", ["MYD"])]
)
def test_planetary_computer_serves_13a1(planetary_computer, product, prefixes):
    keys = planetary_computer.recorded("planetary-computer/modis-13A1-061/*")["item_assets"]
    for name in ("MOD13Q1", "MYD13Q1"):
        item = planetary_computer.mod13q1(product=name, grid=modis_grid(cells_per_tile=2400))
        item["assets"] = {key: item["assets"][key.replace("500m", "250m")] for key in keys}
        item |= {"id": item["id"].replace("13Q1", "13A1"), "collection": "modis-13A1-061"}
    found = find("planetary-computer", product)
    assert [granule.id[:3] for granule in found] == prefixes
    np.testing.assert_allclose(load_coarse(found, utm_grid(), 0, read_options()).values, 0.5)


def test_a_job_that_names_nasa_too_keeps_taking_mod13a1_from_there(tmp_path):
    keys = {"bbox": AREA.bounds, "start": "2021-06-01", "end": "2021-06-30", "out": str(tmp_path), "coarse": "MOD13A1"}
    (sources,) = Request.resolve(
        load_job(None, **keys, coarse_catalog=["planetary-computer", "earthdata"])
    ).coarse_sources
    assert [source.catalog for source in sources] == ["earthdata", "planetary-computer"]
