"""A folder or a prefix of downloaded files as a catalog."""

import os
import shutil
from datetime import date

import numpy as np
import pytest
import rasterio
import shapely
from rasterio.warp import transform_bounds

from catalogs.errors import CatalogError
from catalogs.grid import output_grid
from catalogs.loading import load_coarse, load_fine
from catalogs.search import Omissions
from catalogs.storage.connect import connect
from tests.support.archive import NDVI, find, read_options, utm_grid
from tests.support.downloads import write_granule, write_hls, write_landsat
from tests.support.s3 import s3_server

GRID = utm_grid(size=16)
MODIS = {"250m 16 days NDVI": (4800, np.int16(7778)), "250m 16 days pixel reliability": (4800, np.int8(0))}
MODIS["250m 16 days composite day of the year"] = (4800, np.int16(150))
MODIS["250m 16 days VI Quality"] = (4800, np.uint16(2112))


@pytest.fixture
def folder(tmp_path):
    write_landsat(tmp_path / "2021" / "june")
    write_landsat(tmp_path, "20210609", "LE07", as_tar=True)
    write_hls(tmp_path / "hls")
    write_granule(tmp_path, "MOD13Q1", MODIS)
    return tmp_path


def assert_all_is_read(catalog):
    fine = load_fine(find(catalog, ["landsat-c2-l2", "hls"]), GRID, read_options()).values
    coarse = load_coarse(find(catalog, "modis-13Q1-061"), GRID, 0, read_options()).values
    assert (len(fine), len(coarse)) == (3, 1)
    np.testing.assert_allclose([*fine.ravel(), *coarse.ravel()], NDVI, atol=5e-4)


PLACES = ["in", "in/plot #1? 50%20 é"]


@pytest.mark.parametrize("place", PLACES)
def test_on_a_disk(folder, tmp_path_factory, place):
    assert_all_is_read(shutil.copytree(folder, tmp_path_factory.mktemp("copy") / place))


@pytest.mark.parametrize("place", PLACES)
def test_in_a_bucket(folder, monkeypatch, place):
    with s3_server(monkeypatch) as server:
        bucket = server.new_bucket()
        for path in filter(lambda path: path.is_file(), folder.rglob("*")):
            connect(bucket).put(f"{place}/{path.relative_to(folder)}", path)
        for prefix in {"in/", place}:
            assert_all_is_read(f"{bucket}/{prefix}")


def test_a_name_that_is_not_text_is_counted_as_text(folder):
    (folder / os.fsdecode(b"donn\xe9es\n.txt")).touch()
    find(folder, omissions=(omissions := Omissions()))
    assert ["donn?es?.txt"] in [record["ids"] for record in omissions.records()]


def test_a_folder_whose_name_gdal_cannot_take_is_named(folder):
    (folder / "2021").rename(folder / os.fsdecode(b"\xe9t\xe9"))
    with pytest.raises(CatalogError, match="the name of its folder is not UTF-8"):
        find(folder)


def test_all_that_is_not_used_is_counted(folder):
    write_landsat(folder, "20190601")
    write_landsat(folder, "20210617", tier="T2")
    write_landsat(folder, "20210703", grid=utm_grid((16, 46)))
    shutil.copy(next(folder.glob("*.tar")), folder / "hls")
    for name in ("notes.txt", "LC08_L1TP_190028_20210601_20220101_02_T1_B4.TIF", "MOD13Q1.A2021999.h19v04.061.1.hdf"):
        (folder / name).touch()
    omissions = Omissions()
    assert [len(find(folder, product, omissions=omissions)) for product in ("landsat-c2-l2", "MOD13Q1")] == [2, 1]
    assert {record["reason"]: record["count"] for record in omissions.records()} == {
        "Landsat Level 1, where Level 2 is needed": 1,
        "a second copy of another file": 1,
        "not a granule or a band known by its name": 2,
        "of HLSS30_2.0, which the job does not take from that folder": 4,
        "outside the area": 1,
        "outside the dates": 1,
        "the product takes only those whose landsat:collection_category is T1": 1,
    }


def test_a_tar_file_that_is_cut_short_stops_the_search_or_is_listed(folder):
    path = next(folder.glob("*.tar"))
    path.write_bytes(path.read_bytes()[:2100])
    with pytest.raises(CatalogError, match=r"cut short.*--skip-unreadable"):
        find(folder)
    assert len(find(folder, omissions=(omissions := Omissions(skip_unreadable=True)))) == 1
    assert list(omissions.unreadable) == [path.stem]


def test_a_product_that_the_folder_lacks(folder):
    with pytest.raises(CatalogError, match=r"no file of 'VJ113A1'.*MOD13Q1_061"):
        find(folder, "VJ113A1")


def test_east_of_the_date_lines_reach_a_scene_is_of_the_next_day(tmp_path):
    site = (175.3, -37.8)
    write_landsat(tmp_path, grid=utm_grid(site, 32660))
    assert find(tmp_path, area=shapely.Point(site).buffer(0.001))[0].day == date(2021, 6, 2)


def test_a_real_landsat_scene(shared):
    folder = shared / "data" / "product-files"
    with rasterio.open(next(folder.glob("LC08*B4.TIF"))) as file:
        area = shapely.box(*transform_bounds(file.crs, 4326, *file.bounds)).centroid.buffer(0.1)
    found = find(folder, area=area, start="2019-01-01")
    assert np.nanmedian(load_fine(found, output_grid(area, found), read_options()).values) == pytest.approx(
        0.78, abs=0.05
    )
