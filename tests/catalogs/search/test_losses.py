"""No scene is lost in silence: not to a list that is cut short, to a false copy, or to an item that is wrong."""

import json

import numpy as np
import pytest
import shapely

from catalogs.errors import CatalogError, ServiceError
from catalogs.loading import load_coarse, load_fine
from catalogs.products import NotServed
from catalogs.search import Omissions
from tests.support.archive import NDVI, find, read_options, utm_grid
from tests.support.file_server import HANG_UP, Response

GRID = utm_grid(size=16)
STRIP = "S2B_OPER_MSI_L2A_DS_ESRI_{}_S20210603T{}_N04.00"


def strip(archive, made, name, **more):
    item_id = f"S2B_MSIL2A_20210603T100000_R022_T33TWL_{made}"
    return archive.sentinel2(id=item_id, **{"s2:datastrip_id": name}, **more)


@pytest.mark.parametrize(
    "names", [[STRIP.format("20210603T160000", start) for start in ("100000", "100410")], ["first", "second"]]
)
def test_both_halves_of_a_tile_that_two_data_strips_share_are_observed(archive, names):
    north = np.arange(96)[:, None] < 46
    for made, name, half in zip(("20210603T160000", "20210603T170000"), names, (north, ~north), strict=True):
        strip(archive, made, name, red=1500 * half, nir=5000 * half, scl=4 * half[::2])
    values = load_fine(find(archive.catalog, "sentinel-2-l2a"), GRID, read_options()).values
    assert np.isnan(values).any(axis=2).sum() <= 1
    np.testing.assert_allclose(values[0, [0, -1]], NDVI, atol=5e-4)


def test_a_true_reprocessing_replaces_its_original_and_is_counted(archive):
    old = strip(archive, "20210603T160000", STRIP.format("20210603T160000", "100000"), baseline="03.00")
    new = strip(archive, "20230101T000000", STRIP.format("20230101T000000", "100001"), baseline="05.00")
    found = find(archive.catalog, "sentinel-2-l2a", omissions=(omissions := Omissions()))
    assert [granule.id for granule in found] == [new["id"]]
    assert [(r["reason"], r["ids"]) for r in omissions.records()] == [("replaced by a later processing", [old["id"]])]


@pytest.mark.parametrize("name", ["S2_T33TWL", "S2_{}T100000"])
def test_items_of_other_days_are_no_copies_whatever_their_ids(archive, name):
    for day in ("2021-06-03", "2021-06-08"):
        item = archive.sentinel2(day, id=name.format(day.replace("-", "")))
    item["assets"] = archive.items[0]["assets"]
    assert len(find(archive.catalog, "sentinel-2-l2a")) == 2


def test_an_item_that_names_another_collection_than_its_own_is_counted(archive):
    archive.landsat()
    archive.landsat("2021-06-09")["collection"] = "landsat"
    path = archive.catalog
    path.write_text(json.dumps(json.loads(path.read_text()) | {"type": "Collection", "id": "landsat-c2-l2"}))
    assert len(find(path, omissions=(omissions := Omissions()))) == 1
    assert [record["ids"] for record in omissions.records()] == [[archive.items[1]["id"]]]


def test_a_server_that_pages_its_collections_is_known_to_lack_one(planetary_computer):
    onward = {"rel": "next", "href": "collections?page=2"}
    for page, is_second in (({"links": [onward]}, False), ({}, True)):
        answer = Response.json({"collections": [{"id": f"other-{is_second:d}"}], **page})
        planetary_computer.fail("/stac/collections", answer, when=lambda r, it=is_second: ("page" in r.query) == it)
    with pytest.raises(NotServed, match="other-0, other-1"):
        find("planetary-computer")


@pytest.fixture
def server(planetary_computer):
    for month in range(1, 8):
        planetary_computer.landsat(f"2021-{month:02}-01")
    return planetary_computer


@pytest.mark.parametrize("count", [{"numberMatched": 7}, {"context": {"matched": 7}}, {"numberReturned": 7}])
def test_a_list_shorter_than_its_count_is_asked_for_again_and_then_refused(server, count):
    short = Response.json({"features": server.items[:4], **count})
    server.fail("/stac/search", short, times=2)
    assert len(find("planetary-computer")) == 7
    server.fail("/stac/search", short)
    with pytest.raises(ServiceError, match="only 4 of 7 came"):
        find("planetary-computer")


def test_empty_pages_are_passed_within_a_bound(server):
    onward = {"rel": "next", "method": "POST", "href": "search", "merge": True}
    empty = Response.json({"features": [], "links": [onward]})
    server.fail("/stac/search", empty, times=10)
    assert len(find("planetary-computer")) == 7
    server.fail("/stac/search", empty)
    with pytest.raises(ServiceError, match="never comes to the end"):
        find("planetary-computer")


def test_a_server_that_stops_at_its_limit_without_a_word(server, monkeypatch):
    for month in range(1, 8):
        server.landsat(f"2021-{month:02}-17")
    page, server.page_size = server._page, 10
    monkeypatch.setattr(server, "_page", lambda request: page(request) | {"links": []})
    assert len(find("planetary-computer")) == 14


@pytest.mark.parametrize("answer", [504, HANG_UP])
def test_the_world_wide_modis_search_falls_back_when_it_times_out(planetary_computer, answer):
    planetary_computer.mod13q1()
    planetary_computer.fail("/stac/search", answer, when=lambda request: b"query" in request.body)
    assert len(find("planetary-computer", "modis-13Q1-061")) == 1
    assert len(planetary_computer.searches) == 3


def transform(position, value):
    return lambda item: item["properties"].update(
        {"proj:transform": [value if at == position else old for at, old in enumerate(utm_grid().transform[:6])]}
    )


MISSTATEMENTS = {
    "1 m cells": lambda item: item["properties"].update({"proj:transform": [1, 0, 523005, 0, -1, 5005695]}),
    "60 m cells": transform(4, -60),
    "another corner": transform(2, 300_015),
    "too few rows": lambda item: item["properties"].update({"proj:shape": [3, 32]}),
    "another zone": lambda item: item["properties"].update({"proj:epsg": 32634}),
    "GDAL's order": lambda item: item["properties"].update({"proj:transform": utm_grid().transform.to_gdal()}),
    "a swapped geometry": lambda item: item.update(geometry=shapely.box(45, 15, 46, 16).__geo_interface__),
    "a bbox in metres": lambda item: item.update(bbox=list(utm_grid().boundingbox)),
    "no footprint": lambda item: item.update(geometry=None, bbox=None),
}


@pytest.mark.parametrize("fault", MISSTATEMENTS)
def test_a_scene_whose_item_misstates_its_place_is_read_by_the_files_own_grid(archive, fault):
    scenes = [archive.landsat(f"2021-06-{day:02}") for day in (1, 9, 17)]
    MISSTATEMENTS[fault](scenes[1])
    values = load_fine(find(archive.catalog), utm_grid(), read_options()).values
    assert len(values) == 3
    np.testing.assert_allclose(values, NDVI, atol=5e-4)


def test_a_composite_whose_item_misstates_its_cells(archive):
    item = archive.mod13q1()
    for fields in (item["properties"], *item["assets"].values()):
        if stated := fields.get("proj:transform"):
            fields["proj:transform"] = [1, 0, stated[2], 0, -1, stated[5]]
    np.testing.assert_allclose(load_coarse(find(archive.catalog, "MOD13Q1"), GRID, 0, read_options()).values, 0.5)


def test_a_scene_that_is_dated_otherwise_than_its_id_is_reported(archive, caplog):
    archive.landsat(datetime="2021-01-06T09:00:00Z")
    find(archive.catalog)
    assert "dated otherwise than their ids say" in caplog.text


@pytest.mark.parametrize("content", [None, "<html>", '{"code": "NotFound"}', '{"type": "Feature", "id": "0"}'])
def test_an_item_whose_json_cannot_be_read_can_be_skipped(archive, content):
    archive.landsat()
    archive.landsat("2021-06-09")
    catalog, item = archive.catalog, archive.folder / "0.json"
    item.write_text(content.replace("}", ', "collection": "landsat-c2-l2"}')) if content else item.unlink()
    with pytest.raises(CatalogError, match="--skip-unreadable"):
        find(catalog)
    assert len(find(catalog, omissions=(omissions := Omissions(skip_unreadable=True)))) == 1
    assert list(omissions.unreadable) == ["0"]


def test_a_list_of_items_is_followed_to_its_next_page_and_refused_if_that_is_gone(archive):
    first, second = archive.landsat(), archive.landsat("2021-06-09")
    for name, item, links in (("a", first, [{"rel": "next", "href": "b.json"}]), ("b", second, [])):
        page = {"type": "FeatureCollection", "features": [item], "links": links, "numberMatched": 2}
        (archive.folder / f"{name}.json").write_text(json.dumps(page))
    assert len(find(archive.folder / "a.json")) == 2
    with pytest.raises(CatalogError, match="holds 1 of 2 items"):
        find(archive.folder / "b.json")


def test_a_catalogs_next_page_in_another_folder_is_followed_and_on_a_server_is_refused(archive):
    archive.landsat()
    (first := archive.folder / "first" / "catalog.json").parent.mkdir()
    page = {"type": "Catalog", "links": [{"rel": "next", "href": f"../{archive.catalog.name}"}]}
    first.write_text(json.dumps(page))
    assert len(find(first)) == 1
    page["links"][0]["href"] = "https://example.invalid/page/2"
    first.write_text(json.dumps(page))
    with pytest.raises(CatalogError, match="one page of a catalog"):
        find(first)
