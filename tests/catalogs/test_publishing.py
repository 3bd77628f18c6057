import json
from datetime import date

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from rio_cogeo.cogeo import cog_validate

from catalogs.errors import CatalogError
from catalogs.publishing import Category, Layer, Publication, Series, manifest
from catalogs.result import open_result
from catalogs.storage import Store
from tests.support.file_server import FileServer
from tests.support.schemas import key_of, read_catalog, validate_catalog

VALUES = Layer(name="ndvi", title="NDVI", scale=0.0001, low=-0.2, high=0.8, ramp=("884400", "00ff00"))
CLASSES = tuple(Category(value=value, name=f"c{value}", description="", colour="10a0f0") for value in (0, 1, 5))
KINDS = Layer(name="quality", title="Kinds", dtype="uint8", nodata=0, categories=CLASSES)


def series_of(shape, crs="EPSG:32634", corner=(149_985, -2_123_385)):
    grid = {"crs": crs, "transform": (30, 0, corner[0], 0, -30, corner[1]), "shape": shape, "chunk": 256}
    return Series(id="test", title="Test", description="A test.", identity={}, layers=(VALUES, KINDS), **grid)


def publish(folder, values, **grid):
    """One date of ``values``; returns each item and the paths of its assets."""
    series, kinds = series_of(values.shape, **grid), np.where(np.isnan(values), 0, np.where(values > 0, 5, 1))
    with Publication(Store.at(folder), overwrite=False) as publication:
        draft = publication.begin(series, "first", [date(2021, 6, 1)], {"ndvi": {0: "a"}, "quality": {0: "a"}})
        draft.write_tile(0, 0, iter([("ndvi", 0, VALUES.encode(values)), ("quality", 0, KINDS.encode(kinds))]), {})
        publication.commit(draft, [draft.write_item(0, block) for block in series.blocks()], inputs={}, provenance={})
    items = {key: document for key, document in read_catalog(folder).items() if document["type"] == "Feature"}
    return [(item, {n: folder / key_of(a, key) for n, a in item["assets"].items()}) for key, item in items.items()]


def test_values_come_back_by_tags_alone_by_stac_alone_and_from_the_cube(tmp_path):
    values = np.float32([[-0.2, 0], [0.8, np.nan]])
    [(item, paths)] = publish(tmp_path, values)
    [band] = item["assets"]["ndvi"]["raster:bands"]
    with rasterio.open(paths["ndvi"]) as file:
        by_tags = (file.read(1, masked=True) * file.scales[0] + file.offsets[0]).filled(np.nan)
        by_stac = np.where(file.read(1) == band["nodata"], np.nan, file.read(1) * band["scale"] + band["offset"])
        assert file.xy(0, 0) == (150_000, -2_123_400)
    cube = xr.open_zarr(tmp_path / open_result(tmp_path).manifest.cube, decode_coords="all")
    for read in (by_tags, by_stac, cube.ndvi[0]):
        np.testing.assert_allclose(read, values, atol=1e-7)
    assert (cube.x[0], cube.y[0], pyproj.CRS.from_cf(cube.spatial_ref.attrs).to_epsg()) == (150_000, -2_123_400, 32634)
    assert band["statistics"] == {"minimum": -2000, "maximum": 8000, "mean": 2000, "valid_percent": 75}
    colours = np.array(Image.open(paths["thumbnail"]))
    assert colours[:, :, 3].tolist() == [[255, 255], [255, 0]]
    assert (colours[0, 0, :3].tolist(), colours[1, 0, :3].tolist()) == ([0x88, 0x44, 1], [1, 255, 1])


def test_overviews_mix_in_no_nodata_and_invent_no_class(tmp_path):
    values = np.random.default_rng(0).choice(np.float32([-0.2, 0.8, np.nan]), (600, 1100))
    [(_, paths)] = publish(tmp_path, values)
    for name in ("ndvi", "quality", "visual"):
        assert cog_validate(paths[name], strict=True, quiet=True) == (True, [], [])
    with rasterio.open(paths["ndvi"], overview_level=1) as file:
        smallest = file.read(1, masked=True)
    assert -2000 <= smallest.min() <= smallest.max() <= 8000
    with rasterio.open(paths["quality"], overview_level=1) as file:
        assert set(np.unique(file.read(1))) == {0, 1, 5}


def test_a_wide_area_is_cut_into_blocks_that_join_up(tmp_path, shared):
    values = np.random.default_rng(0).uniform(-1, 1, (3, 9000)).astype(np.float32)
    items = publish(tmp_path, values)
    validate_catalog(tmp_path, shared)
    assert [item["id"] for item, _ in items] == [f"2021-06-01_r00c0{column}" for column in range(3)]
    for index, (item, paths) in enumerate(items):
        with rasterio.open(paths["ndvi"]) as file:
            assert file.bounds.left == item["properties"]["proj:transform"][2] == 149_985 + index * 4096 * 30
            np.testing.assert_allclose(file.read(1) * 1e-4, values[:, index * 4096 :][:, :4096], atol=5.1e-5)
    assert len(series_of((4096, 4200)).blocks()) == 1


def test_a_footprint_across_180_degrees_is_split(tmp_path, shared):
    [(item, _)] = publish(tmp_path, np.zeros((10, 700), np.float32), crs="EPSG:32760", corner=(810_000, 8_110_000))
    validate_catalog(tmp_path, shared)
    west, _, east, _ = item["bbox"]
    assert (179.8 < west < 180, -180 < east < -179.8, item["geometry"]["type"]) == (True, True, "MultiPolygon")


@given(st.lists(st.floats(width=32), min_size=1))
def test_storing_rounds_to_the_nearest_unit_and_never_wraps(numbers):
    values = np.float32(numbers)
    with np.errstate(over="ignore"):
        restored = VALUES.decode(VALUES.encode(values))
    np.testing.assert_allclose(restored, values.clip(-3.2767, 3.2767), atol=5.1e-5)


def test_a_result_opens_from_the_web(tmp_path):
    publish(tmp_path, np.float32([[0.25, 0.5]]))
    with FileServer(tmp_path) as server:
        np.testing.assert_allclose(open_result(f"{server.url}/catalog.json").cube().ndvi, [[[0.25, 0.5]]])


def test_what_cannot_be_opened_says_why(tmp_path):
    with pytest.raises(CatalogError, match="no stacfuse result"):
        open_result(tmp_path)
    publish(tmp_path, np.float32([[0.5]]))
    (tmp_path / "revisions" / "first" / "manifest.json").write_text("{")
    with pytest.raises(CatalogError, match="damaged"):
        open_result(tmp_path)
    (tmp_path / "collection.json").write_text(json.dumps({manifest.FORMAT_KEY: manifest.FORMAT_VERSION + 1}))
    with pytest.raises(CatalogError, match="Upgrade stacfuse"):
        open_result(tmp_path)
