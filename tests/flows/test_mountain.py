"""The main job on real imagery, read back as users would read it."""

import json

import numpy as np
import odc.stac
import pyarrow.parquet
import pystac
import pytest
import rasterio
import shapely
import stackstac
import xarray as xr
from rio_cogeo.cogeo import cog_validate

from catalogs.result import open_result
from fusion_core import METHODS, Quality
from tests.support.file_server import FileServer
from tests.support.jobs import MOUNTAIN, assert_same_values, stored, succeed
from tests.support.pgstac import stac_api
from tests.support.schemas import validate_catalog


@pytest.fixture(scope="module")
def catalog(shared):
    return shared / "data" / "mountain-catalog" / "catalog.json"


@pytest.fixture(scope="module")
def out(catalog, tmp_path_factory):
    folder = tmp_path_factory.mktemp("mountain")
    succeed("run", catalog=catalog, **MOUNTAIN, tile_size=1024, out=folder)
    return folder


@pytest.fixture(scope="module")
def collection(out):
    return next(pystac.Catalog.from_file(out / "catalog.json").get_children())


@pytest.fixture(scope="module")
def items(collection):
    collection.make_all_asset_hrefs_absolute()
    return list(collection.get_items())


def test_23_dates_without_gaps_on_landsats_lattice(out):
    result = open_result(out)
    cube = result.cube().load()
    assert (len(result.dates), str(result.dates[0]), str(result.dates[-1])) == (23, "2015-01-01", "2015-12-19")
    assert np.isfinite(cube.ndvi).all()
    assert (cube.ndvi_sd > 0).all()
    assert (cube.quality != Quality.NODATA).all()
    assert (result.geobox.affine.c % 30, result.geobox.affine.f % 30, result.geobox.affine.a) == (15, 15, 30)
    assert result.geobox.extent.to_crs(4326).geom.buffer(1e-5).contains(shapely.box(110.23, 31.41, 110.39, 31.54))


def test_no_cloud_shows_through_in_summer(out):
    result = open_result(out)
    summer = result.cube().ndvi.sel(time=slice("2015-06-01", "2015-09-15")).values
    is_forest = np.median(summer, axis=0) > 0.75
    assert is_forest.mean() > 0.5
    assert np.mean(summer[:, is_forest] < 0.5, axis=1).max() < 0.002


def test_the_documents_pass_their_schemas(out, shared):
    documents = validate_catalog(out, shared)
    assert sorted(document["type"] for document in documents.values()) == ["Catalog", "Collection", *["Feature"] * 23]


def test_rio_cogeo_accepts_the_rasters(items):
    assert set(items[0].assets) == {"ndvi", "ndvi_sd", "quality", "gap_days", "visual", "thumbnail"}
    for name in ("ndvi", "ndvi_sd", "quality", "visual"):
        assert cog_validate(items[10].assets[name].href, strict=True, quiet=True) == (True, [], [])


def test_every_reader_gets_the_same_ndvi(collection, items):
    cube = xr.open_zarr(collection.assets["cube"].get_absolute_href()).ndvi.load()
    grid = {"epsg": 32649, "bounds": items[0].properties["proj:bbox"], "resolution": 30}
    stack = stackstac.stack(items, ["ndvi"], **grid, snap_bounds=False, xy_coords="center")
    by_odc = odc.stac.load(items, ["ndvi"]).ndvi
    with rasterio.open(items[5].assets["ndvi"].href) as file:
        by_tags = file.read(1, masked=True) * file.scales[0] + file.offsets[0]
    np.testing.assert_allclose(by_tags, cube[5], atol=1e-6)
    for other in (stack.squeeze("band"), by_odc * 0.0001):
        np.testing.assert_allclose(other, cube, atol=1e-6)
        for axis in ("time", "y", "x"):
            np.testing.assert_array_equal(other[axis], cube[axis])


def test_the_table_and_the_provenance_list_items_and_inputs(collection, items):
    table = pyarrow.parquet.read_table(collection.assets["items"].get_absolute_href())
    assert table["id"].to_pylist() == [item.id for item in items]
    provenance = json.loads(pystac.StacIO.default().read_text(collection.assets["provenance"].get_absolute_href()))
    assert {"software", "method", "options", "skipped", "holes"} < provenance.keys()
    assert [entry["product"] for entry in provenance["inputs"]].count("modis-13Q1-061") == 23


def test_small_tiles_and_the_other_loader_give_the_same_values(catalog, out, tmp_path):
    succeed("run", catalog=catalog, **MOUNTAIN, tile_size=128, loader="odc", out=tmp_path)
    assert_same_values(out, tmp_path, units=1)


def test_from_a_stac_api_over_http_to_s3(catalog, out, s3, shared):
    bucket = f"{s3.new_bucket()}/a folder"
    with FileServer(catalog.parent) as files, stac_api() as api:
        api.load(catalog, files.url)
        succeed("run", catalog=api.url, **MOUNTAIN, out=bucket)
    assert files.bytes_sent > 1e6
    assert len(validate_catalog(bucket, shared)) == 25
    assert_same_values(out, bucket, units=1)
    np.testing.assert_allclose(open_result(bucket).cube().ndvi[3], open_result(out).cube().ndvi[3], atol=1.1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_runs(catalog, method, tmp_path):
    corner = MOUNTAIN | {"bbox": "110.29,31.46,110.32,31.49", "step": 90}
    succeed("run", catalog=catalog, **corner, method=method, out=tmp_path)
    ndvi = stored(tmp_path)["ndvi"]
    assert len(ndvi) == 5
    assert np.abs(ndvi).max() <= 10_000
    assert 6000 < ndvi[2].mean() < 9500
