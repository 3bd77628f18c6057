"""Choosing a product, and describing one's own in the job file."""

import re
import subprocess
import sys
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import yaml
from affine import Affine
from odc.geo.geobox import GeoBox
from pydantic import ValidationError

from catalogs.errors import CatalogError
from catalogs.loading import coarse_axis, load_coarse, load_fine
from catalogs.products import BUILT_IN, PROVIDERS, Product, resolve_product
from catalogs.search import find_holes
from tests.support.archive import NDVI, find, modis_grid, read_options, utm_grid

DOCS = (Path(__file__).parents[2] / "docs" / "providers.md").read_text(encoding="utf-8")
GRID = utm_grid(size=8)
VIIRS = "generator-stactools/viirs*/*"


@pytest.fixture(scope="module")
def documented():
    """The products that the docs define."""
    jobs = [yaml.safe_load(block) for block in re.findall(r"```yaml\n(.*?)```", DOCS, re.DOTALL)]
    return {name: Product.model_validate(keys) for job in jobs for name, keys in job.get("products", {}).items()}


@pytest.mark.parametrize(
    ("typed", "name"),
    [("MODIS-13q1-061", "modis-13Q1-061"), ("MYD09Q1", "modis-09Q1-061-aqua"), ("mcd43a4", "modis-43A4-061")],
)
def test_case_and_nasas_names_are_accepted(typed, name):
    assert resolve_product(typed, "coarse", "planetary-computer", {}).name == name


@pytest.mark.parametrize(
    ("name", "role", "catalog", "message"),
    [
        ("landsat-c2", "fine", "usgs", "Did you mean 'landsat-c2-l2'"),
        ("hls", "coarse", "catalog.json", "is a fine product"),
        ("modis-13Q1-061", "coarse", "earth-search", "Pass --coarse-catalog planetary-computer"),
        ("hls", "fine", "https://landsatlook.usgs.gov/stac-server/", "usgs does not serve 'hls'"),
    ],
)
def test_a_wrong_choice_gets_advice(name, role, catalog, message):
    with pytest.raises(CatalogError, match=message):
        resolve_product(name, role, catalog, {})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sacle": 1}, "Did you mean 'scale'"),
        ({"like": "landsat"}, "Did you mean 'landsat-c2-l2'"),
        ({"ndvi": None}, "name the assets to read"),
        ({"red": "image", "nir": "image"}, "an asset of its own"),
        ({"scale": 0}, "greater than 0"),
        ({"valid": [9, 1]}, "lower end first"),
        ({"quality": [{"asset": "qa"}]}, "tests nothing"),
        ({"quality": [{"asset": "qa", "bits": "0-1", "keep": 4}]}, "cannot hold the value 4"),
        ({"stamp": "("}, "not a regular expression"),
    ],
)
def test_a_faulty_definition_is_explained(keys, message):
    with pytest.raises(ValidationError, match=message):
        Product.model_validate({"collection": "mine", "ndvi": "ndvi", "scale": 1} | keys)


def test_products_survive_being_saved_as_json(documented):
    for product in (*BUILT_IN.values(), *documented.values()):
        restored = Product.model_validate(product.model_dump(mode="json", exclude_defaults=True))
        assert restored.model_dump() == product.model_dump()


def test_a_daily_sensor_in_degrees(archive, documented):
    grid = GeoBox((20, 20), Affine(1 / 336, 0, 15.27, 0, -1 / 336, 45.23), 4326)
    for day, flags in ((1, 0), (2, 1), (3, 4), (6, 0)):
        layers = {"red": np.float32(0.05), "nir08": np.float32(0.4), "qa_pixel": np.uint8(flags)}
        item = archive.add(
            "earth-search/landsat*/LC*", f"day-{day}", grid, layers, datetime=f"2021-06-0{day}T09:30:00Z"
        )
        assets = item["assets"]
        item["assets"] = {"b1": assets["red"], "b2": assets["nir08"], "flags": assets["qa_pixel"]}
        item["collection"] = "daily-reflectance"
    found = find(archive.catalog, "daily", custom=documented)
    cube = load_coarse(found, GRID, 1, read_options())
    start, end, _ = coarse_axis(found)
    assert start.tolist() == end.tolist() == [date(2021, 6, day) for day in (1, 2, 3, 6)]
    np.testing.assert_allclose(cube.values[:, 1, 1], [NDVI, np.nan, NDVI, NDVI], atol=5e-4)
    assert cube.weight[:, 1, 1].tolist() == [1, 0, 0.5, 1]
    assert cube.cell_size == pytest.approx(331, abs=1)
    holes = find_holes(found, date(2021, 6, 1), date(2021, 6, 6))
    assert list(map(str, holes)) == ["daily has no items from 2021-06-04 to 2021-06-05"]


def test_viirs_as_the_docs_describe_it(archive, documented):
    for day, rank in ((145, 0), (153, 3), (161, 9)):
        layers = {"NDVI": 6000, "pixel_reliability": rank, "composite_day_of_the_year": day + 4}
        layers = {f"500_m_16_days_{name}": np.int16(value) for name, value in layers.items()}
        archive.add(VIIRS, f"VJ113A1.A2021{day}.h19v04.002.2022113080900", modis_grid(cells_per_tile=2400), layers)
        archive.items[-1]["collection"] = "viirs-13a1"
    found = find(archive.catalog, "viirs", custom=documented)
    cube = load_coarse(found, GRID, 0, read_options())
    np.testing.assert_allclose(cube.values[:, 0, 0], [0.6, 0.6, np.nan], rtol=1e-6)
    assert cube.weight[:, 0, 0].tolist() == [1, 0.5, 0]
    assert cube.observed[:2, 0, 0].astype(str).tolist() == ["2021-05-29", "2021-06-06"]


def test_a_product_like_a_built_in_one_keeps_its_masks(archive, documented):
    archive.landsat(**{"landsat:collection_category": "T2"})
    archive.landsat("2021-06-09", satellite=7, radsat=4)
    found = find(archive.catalog, "landsat-all-tiers", custom=documented)
    np.testing.assert_allclose(load_fine(found, GRID, read_options()).values[:, 0, 0], [NDVI, np.nan], atol=5e-4)


def test_what_is_set_beside_like_holds_for_every_item(archive):
    archive.landsat(satellite=7, qa=22280)
    custom = {"landsat-unmasked": Product.model_validate({"like": "landsat-c2-l2", "quality": []})}
    for loader in ("stackstac", "odc"):
        values = load_fine(find(archive.catalog, "landsat-unmasked", custom=custom), GRID, read_options(loader=loader))
        np.testing.assert_allclose(values.values, NDVI, atol=5e-4)


def test_an_index_that_a_product_cannot_give_is_refused(archive):
    archive.mod13q1()
    custom = {"mine": Product.model_validate({"like": "modis-13Q1-061", "red": None, "nir": None})}
    with pytest.raises(CatalogError, match="needs 'red' and 'nir', for which product 'mine' names no asset"):
        load_coarse(find(archive.catalog, "mine", custom=custom), GRID, 0, read_options("evi2"))


def test_the_docs_name_every_provider_product_and_key():
    products = [name for name in BUILT_IN if not name.endswith(("-terra", "-aqua"))]
    keys = [key for key in Product.model_fields if key not in ("name", "reduce")]
    assert [name for name in (*PROVIDERS, *products, *keys) if f"`{name}`" not in DOCS] == []


def test_products_import_no_heavy_library():
    check = "import sys, catalogs.products; print(*{'numpy', 'rasterio', 'pystac', 'requests'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).split() == []
