"""Search and loading against stac-fastapi-pgstac, with real imagery served over HTTP."""

from datetime import date

import numpy as np
import pytest
import shapely

from catalogs.errors import CatalogError
from catalogs.grid import output_grid
from catalogs.loading import load_fine
from catalogs.products import BUILT_IN
from catalogs.search import api, find_granules
from tests.support.archive import read_options
from tests.support.file_server import FileServer
from tests.support.pgstac import stac_api

AREA = shapely.box(110.23, 31.41, 110.39, 31.54)


@pytest.fixture(scope="module")
def static(shared):
    return shared / "data" / "mountain-catalog" / "catalog.json"


@pytest.fixture(scope="module")
def server(static):
    with FileServer(static.parent) as files, stac_api() as server:
        server.load(static, files.url)
        yield server


def find(catalog, product, start=date(2015, 1, 1), end=date(2015, 12, 31), area=AREA):
    return find_granules(
        str(catalog), [BUILT_IN[product].keeping(("red", "nir", "ndvi"))], area, start, end, max_items=100
    )


# Each other name of a collection takes one more page: the one at USGS for Landsat, and the two at NASA for MODIS.
@pytest.mark.parametrize(("product", "count", "pages"), [("landsat-c2-l2", 9, 4), ("modis-13Q1-061", 23, 8)])
def test_paging_finds_what_the_static_catalog_holds(server, static, monkeypatch, product, count, pages):
    monkeypatch.setattr(api, "_PAGE_SIZE", 4)
    before = server.searches()
    found = find(server.url, product)
    assert len(found) == count
    assert server.searches() - before == pages
    assert [(one.id, one.day, one.version) for one in found] == [
        (one.id, one.day, one.version) for one in find(static, product)
    ]


def test_dates_and_area_narrow_the_search(server):
    found = find(server.url, "modis-13Q1-061", date(2015, 2, 1), date(2015, 2, 2))
    assert [one.start for one in found] == [date(2015, 1, 17), date(2015, 2, 2)]
    assert find(server.url, "landsat-c2-l2", area=shapely.box(10, 50, 10.1, 50.1)) == []


def test_a_collection_that_the_server_lacks_is_named(server):
    with pytest.raises(CatalogError, match=r"no collection 'hls2-l30'.*landsat-c2-l2"):
        find(server.url, "hls")


def test_pixels_over_http_are_those_on_disk(server, static):
    remote, local = find(server.url, "landsat-c2-l2"), find(static, "landsat-c2-l2")
    grid = output_grid(AREA, remote)
    over_http = load_fine(remote, grid, read_options()).values
    np.testing.assert_array_equal(over_http, load_fine(local, grid, read_options()).values)
    assert 0.5 < np.nanmean(over_http) < 0.9
