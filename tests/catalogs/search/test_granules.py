"""From items, recorded ones first, to granules: dates, satellites, grids, versions and duplicates."""

import copy
import json
import pickle
from datetime import date

import pytest
import shapely

from catalogs.access.opening import Opener
from catalogs.errors import CatalogError
from catalogs.search import find_holes
from tests.support.archive import MODIS_TILE, find, modis_grid, utm_grid

FIJI = shapely.box(179.3, -17.6, 179.4, -17.5)


@pytest.fixture(autouse=True)
def only_local_files(monkeypatch):
    """The recordings name real servers. They state their grids, so searching them must open nothing."""
    use = Opener.use

    def guarded(opener, asset, *arguments):
        assert "://" not in asset.href
        return use(opener, asset, *arguments)

    monkeypatch.setattr(Opener, "use", guarded)


def search_recorded(archive, pattern, product, area=None, **options):
    archive.items = [archive.recorded(one) for one in ([pattern] if isinstance(pattern, str) else pattern)]
    area = area or shapely.geometry.shape(archive.items[0]["geometry"]).representative_point().buffer(0.01)
    return find(archive.catalog, product, area, "1980-01-01", "2030-01-01", **options)


@pytest.mark.parametrize(
    ("pattern", "product", "platform", "day", "crs"),
    [
        ("planetary-computer/landsat*/LC08*", "landsat-c2-l2", "landsat-8", "2022-03-27", "EPSG:32630"),
        # East of 150°, the local day is the one after the UTC day.
        ("planetary-computer/landsat*/*084074*", "landsat-c2-l2", "landsat-9", "2025-07-23", "EPSG:32658"),
        ("earth-search/landsat*/LC08*", "landsat-c2-l2", "landsat-8", "2023-10-08", "EPSG:32613"),
        ("usgs*/*/LE07*", "landsat-c2-l2", "landsat-7", "2021-03-29", "EPSG:32610"),
        ("planetary-computer/sent*/*20250312*", "sentinel-2-l2a", "sentinel-2b", "2025-03-12", "EPSG:32653"),
        ("earth-search/sentinel-2-c1*/S2B*", "sentinel-2-l2a", "sentinel-2b", "2025-07-31", "EPSG:32724"),
        ("nasa-lpdaac-sidecar/*/*", "hls", "sentinel-2a", "2015-11-29", "EPSG:32615"),
    ],
)
def test_recorded_scenes(archive, caplog, pattern, product, platform, day, crs):
    (granule,) = search_recorded(archive, pattern, product, requester_pays=True)
    assert (granule.platform, str(granule.day), granule.grid.lattice.crs) == (platform, day, crs)
    assert len(granule.value_keys) == 2
    assert not caplog.records


@pytest.mark.parametrize(
    ("pattern", "platform", "start", "end", "metres"),
    [
        ("planetary-computer/modis-13Q1-061/MOD*", "terra", "2025-02-18", "2025-03-05", 231.656),
        ("planetary-computer/modis-13Q1-061/MYD*", "aqua", "2025-02-10", "2025-02-25", 231.656),
        ("planetary-computer/modis-09Q1-061/MYD*", "aqua", "2025-02-26", "2025-03-05", 231.656),
        ("planetary-computer/modis-09A1-061/MYD*", "aqua", "2025-02-26", "2025-03-05", 463.313),
        # Its datetime is almost four days late.
        ("planetary-computer/modis-43A4-061/MCD*", "aqua+terra", "2025-03-02", "2025-03-02", 463.313),
    ],
)
def test_recorded_composites(archive, caplog, pattern, platform, start, end, metres):
    (granule,) = search_recorded(archive, pattern, pattern.split("/")[1], FIJI)
    assert (granule.platform, str(granule.start), str(granule.end), granule.tile) == (platform, start, end, "h35v10")
    assert granule.grid.lattice.metres == pytest.approx(metres, abs=1e-3)
    assert not caplog.records


def test_usgs_items_are_read_from_the_bucket_and_not_behind_the_login(archive):
    (granule,) = search_recorded(archive, "usgs*/*/LE07*", "landsat-c2-l2", requester_pays=True)
    assert all(asset.href.startswith("s3://usgs-landsat/") for asset in granule.assets.values())


def test_recorded_planetary_computer_files_get_the_token_of_their_container(archive):
    (granule,) = search_recorded(archive, "planetary-computer/landsat*/LC08*", "landsat-c2-l2")
    assert granule.assets["red"].token_url.endswith("/api/sas/v1/token/landsateuwest/landsat-c2")


def test_earth_searchs_first_sentinel_collection_is_refused(archive):
    with pytest.raises(CatalogError, match=r"declare an offset.*sentinel-2-c1-l2a"):
        search_recorded(archive, "earth-search/sentinel-2-l2a/*20200501_1*", "sentinel-2-l2a")


def test_terra_is_told_by_the_id_and_a_later_copy_replaces_the_first(archive):
    both = [f"planetary-computer/modis-13Q1-061/{prefix}*" for prefix in ("MOD", "MYD")]
    (terra,) = search_recorded(archive, both, "MOD13Q1", FIJI)
    assert terra.id == archive.items[0]["id"]
    archive.items.insert(0, archive.items[0] | {"id": "MOD13Q1.A2025049.h35v10.061.2025300000000"})
    (later,) = find(archive.catalog, "MOD13Q1", FIJI, "2025-01-01", "2025-12-31")
    assert later.id.endswith("2025300000000")
    assert later.version != terra.version


@pytest.mark.parametrize("order", [1, -1])
def test_only_the_latest_processing_of_a_scene_is_kept(archive, order):
    for made in ("20210610", "20230101"):
        archive.landsat(id=f"LC08_L2SP_190028_20210601_{made}_02_T1_SR")
        archive.landsat("2021-07-01", created=f"{made[:4]}-08-01T00:00:00Z")
        archive.sentinel2(id=f"S2B_MSIL2A_20210603T100000_R022_T33TWL_{made}T000000")
    archive.items = archive.items[::order]
    found = find(archive.catalog, ["landsat-c2-l2", "sentinel-2-l2a"])
    folders = [granule.assets[granule.value_keys[0]].href.split("/")[-2] for granule in found]
    assert folders == ["3", "5", "4"]


def test_two_parts_of_a_sentinel_tile_are_both_kept(archive):
    for made, bbox in (("01", [15, 45, 16, 45.2]), ("02", [15, 45.2, 16, 46])):
        archive.sentinel2(id=f"S2B_MSIL2A_20210603T100000_R022_T33TWL_202106{made}T000000")["bbox"] = bbox
    assert len(find(archive.catalog, "sentinel-2-l2a")) == 2


def test_a_version_follows_reprocessing_and_not_a_token(planetary_computer):
    asset = planetary_computer.landsat()["assets"]["red"]
    (first,) = find("planetary-computer")
    asset["href"] += "?se=2021-01-01&sig=SECRET"
    (signed,) = find("planetary-computer")
    assert signed == first
    assert b"SECRET" not in pickle.dumps(signed)
    asset["href"] = asset["href"].replace("_red", "_20240101_red")
    assert find("planetary-computer")[0].version != first.version


def test_granules_pickle_small(archive):
    item = archive.recorded("planetary-computer/landsat*/LC08*")
    for day in range(1, 29):
        archive.items.append(json.loads(json.dumps(item).replace("LC08", "LE07").replace("0327", f"03{day:02}")))
    found = find(archive.catalog, area=shapely.box(-6, 38.8, -5.9, 38.9), start="2022-01-01", end="2022-12-31")
    assert pickle.loads(pickle.dumps(found)) == found
    assert len(found) == 28
    assert len(pickle.dumps(found)) < 28 * 1500


@pytest.mark.parametrize(
    "moment", ["2021-06-01T09:45:00Z", "2021-06-01T09:45:00.123456789Z", "2021-06-01t23:45:00+14:00", "2021-06-01"]
)
def test_times_in_every_spelling(archive, moment):
    archive.landsat(datetime=moment)
    assert find(archive.catalog)[0].day == date(2021, 6, 1)


def test_periods_that_overlap_the_dates_count(archive):
    for start in ("2020-12-02", "2020-12-18", "2021-01-01", "2021-01-17"):
        archive.mod13q1(start)
    found = find(archive.catalog, "MOD13Q1", start="2021-01-02", end="2021-01-16")
    assert [(str(one.start), str(one.end)) for one in found] == [
        ("2020-12-18", "2021-01-02"),
        ("2021-01-01", "2021-01-16"),
    ]


@pytest.mark.parametrize(
    "projection",
    [
        {"proj:epsg": 32633},
        {"proj:code": "EPSG:32633"},
        {"proj:code": "EPSG:None", "proj:wkt2": utm_grid().crs.wkt},
        {"proj:projjson": utm_grid().crs.proj.to_json_dict()},
        {"proj:epsg": 32733},
        {},
    ],
    ids=["epsg", "code", "wkt", "projjson", "wrong hemisphere", "none"],
)
def test_the_grid_is_found_however_the_item_states_it(archive, projection):
    properties = archive.landsat()["properties"]
    del properties["proj:epsg"]
    properties |= projection
    (granule,) = find(archive.catalog)
    assert (granule.grid.lattice.crs, granule.grid.transform) == ("EPSG:32633", utm_grid().transform)


def test_a_scene_whose_footprint_passes_180_degrees_is_found_from_either_side(planetary_computer):
    item = planetary_computer.landsat(grid=utm_grid((180, -17), 32660, size=230))
    item["geometry"] = shapely.box(179.97, -17.03, 180.03, -16.97).__geo_interface__
    for west in (179.98, -179.99):
        assert len(find("planetary-computer", area=shapely.box(west, -17.01, west + 0.01, -17))) == 1


def test_leaving_out_every_item_is_explained(archive, caplog):
    archive.landsat(**{"landsat:collection_category": "T2"})
    assert find(archive.catalog) == []
    assert "landsat:collection_category is T1, which leaves out all 1" in caplog.text


def test_a_declared_scale_that_differs_is_reported(archive, caplog):
    archive.landsat()["assets"]["red"]["raster:bands"][0]["scale"] = 0.0001
    assert find(archive.catalog)[0].recipe.scale == 0.0000275
    assert "declares scale 0.0001 for 'red'" in caplog.text


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda item: item.pop("assets"), "Item LC08.* has no 'assets'"),
        (lambda item: item["properties"].update(datetime=None), "Item LC08.*no datetime"),
        (lambda item: item["properties"].update(datetime="June"), "Item LC08.*not valid STAC"),
        (lambda item: item["assets"].update(nir8=item["assets"].pop("nir08")), "'nir08'.*Did you mean 'nir8'"),
        (lambda item: item.update(collection="mine"), "no collection 'landsat-c2-l2'.*It has: mine"),
    ],
)
def test_an_item_that_does_not_fit_is_named(archive, spoil, message):
    spoil(archive.landsat())
    with pytest.raises(CatalogError, match=message):
        find(archive.catalog)


def test_sentinel_items_without_a_baseline_are_not_guessed_at(archive):
    del archive.sentinel2()["properties"]["s2:processing_baseline"]
    with pytest.raises(CatalogError, match="has no 's2:processing_baseline'"):
        find(archive.catalog, "sentinel-2-l2a")


def holes(archive, product, start, end, **options):
    found = find(archive.catalog, product, start=start, end=end, **options)
    return [str(hole) for hole in find_holes(found, date.fromisoformat(start), date.fromisoformat(end))]


def repeat(archive, item, days):
    """The item again under other days of the year, sharing its files."""
    archive.items.remove(item)
    archive.items += [copy.copy(item) | {"id": item["id"].replace("A2021145", f"A{day}")} for day in days]


def test_missing_composites_are_named_by_their_dates(archive):
    repeat(archive, archive.mod13q1(), [2021017, 2021033, 2021081, 2021097])
    assert holes(archive, "modis-13Q1-061", "2021-01-01", "2021-05-31") == [
        f"modis-13Q1-061 has no items from 2021-{first} to 2021-{last} in tile h19v04"
        for first, last in (("01-01", "01-16"), ("02-18", "03-21"), ("04-23", "05-31"))
    ]


def test_the_turn_of_the_year_is_no_hole(archive):
    repeat(archive, archive.mod13q1(), [2020337, 2020353, 2021001, 2021017])
    assert holes(archive, "modis-13Q1-061", "2020-12-05", "2021-02-05") == []


def test_a_tile_with_no_items_at_all_is_a_hole(archive):
    site = (14.19, 45.2)
    grid = modis_grid(site)
    assert grid.boundingbox.left < MODIS_TILE < grid.boundingbox.right
    archive.mod13q1(grid=grid[:, : round((MODIS_TILE - grid.boundingbox.left) / grid.resolution.x)])
    found = holes(archive, "modis-13Q1-061", "2021-05-26", "2021-06-05", area=shapely.Point(site).buffer(0.01))
    assert found == ["modis-13Q1-061 has no items from 2021-05-26 to 2021-06-05 in tile h19v04"]


def test_a_missed_pass_is_no_hole_but_months_without_scenes_are(archive):
    for day in ("2021-01-05", "2021-02-06", "2021-06-14"):
        archive.landsat(day)
    assert holes(archive, "landsat-c2-l2", "2021-01-01", "2021-06-30") == [
        "landsat-c2-l2 has no items from 2021-02-07 to 2021-06-13"
    ]
