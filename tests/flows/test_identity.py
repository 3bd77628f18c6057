"""What decides that a job is the same, and an item unchanged. Stored results hold these values: never change them."""

import pytest

from catalogs.publishing import signature
from flows import load_job
from flows.job.request import Request
from flows.planning.identity import identity_of
from tests.support.archive import Archive, find

IDENTITIES = {
    "landsat-c2-l2": "36d4dc5baf",
    "hls": "8c721ea563",
    "hls2-l30": "65b1d6c2bc",
    "hls2-s30": "294cba36a0",
    "sentinel-2-l2a": "6cfe1cbb00",
}
COARSE_IDENTITIES = {
    "modis-09Q1-061": "882c6208e3",
    "modis-09A1-061": "a82827de7b",
    "modis-13Q1-061-terra": "9e1816192a",
    "modis-43A4-061": "478f249fed",
    "MOD13A1": "c4cde5748c",
    "MOD13A2": "1876e2a7e8",
    "MOD09GA": "c13a449c94",
    "MYD09GQ": "55c0d1d4fa",
    "VNP13A1": "b38f9790fe",
    "VJ113A2": "c0353c388e",
    "VJ109GA": "074d800549",
    "VJ243IA4": "5b7137458b",
}
OWN = {
    "a": {"like": "landsat-c2-l2", "quality": []},
    "b": {"like": "hls", "nir": "B08"},
    "c": {
        "collection": "x",
        "red": {"asset": "r", "scale": 2},
        "nir": "n",
        "scale": 1,
        "variants": [{"when": {"id": "a*"}, "nir": "m"}],
    },
    "d": {"like": "sentinel-2-l2a", "offset": 0},
}
OWN_IDENTITIES = {"a": "32151fc97d", "b": "27c6e54f5f", "c": "c47fda1ca7", "d": "c022101e01"}
VERSIONS = {
    "landsat-c2-l2": "e434cf9e53b148cd",
    "hls": "33b8e7f783134fdc",
    "sentinel-2-l2a": "dc1678347ec3544d",
    "modis-13Q1-061": "f31a9a35d6afcc17",
}


def request(**keys):
    return Request.resolve(load_job(bbox="1,1,1.1,1.1", start=2021, end=2021, out="o", catalog="c", **keys))


def identity(**keys):
    return signature(identity_of(request(**keys)))


@pytest.mark.parametrize("variables", [None, "ndvi"])
def test_the_identities_of_the_built_in_products(variables):
    assert {name: identity(fine=name, variables=variables) for name in IDENTITIES} == IDENTITIES
    assert {name: identity(coarse=name, variables=variables) for name in COARSE_IDENTITIES} == COARSE_IDENTITIES


def test_the_identities_of_products_of_ones_own():
    assert {name: identity(fine=name, products=OWN, index="red") for name in OWN} == OWN_IDENTITIES


def test_the_versions_of_items(tmp_path, shared):
    archive = Archive(tmp_path, shared)
    archive.landsat(), archive.hls("S30"), archive.sentinel2(), archive.mod13q1()
    products = request(fine=list(VERSIONS)[:3]).products
    versions = {one.name: find(archive.catalog, one.name, bands=one.bands)[0].version for one in products}
    assert versions == VERSIONS
