"""Static catalogs on a disk, a web server and S3."""

import json

import numpy as np
import pytest

from catalogs.errors import CatalogError, ServiceError, UnreadableInputs
from catalogs.loading import load_fine
from catalogs.storage.connect import connect
from tests.support.archive import NDVI, Archive, find, read_options, utm_grid
from tests.support.file_server import FileServer
from tests.support.s3 import s3_server


def ndvi(catalog):
    return load_fine(find(catalog), utm_grid(), read_options()).values


@pytest.mark.parametrize("spell", [str, lambda path: path.parent, lambda path: path.as_uri()])
def test_a_path_may_name_the_file_or_its_folder(tmp_path, shared, spell):
    archive = Archive(tmp_path / "données 2021 [a]", shared)
    archive.landsat()
    np.testing.assert_allclose(ndvi(spell(archive.catalog)), NDVI, atol=1e-3)


def test_a_catalog_on_a_web_server(tmp_path, shared):
    archive = Archive(tmp_path / "données 2021", shared)
    archive.landsat()
    name = archive.catalog.name
    with FileServer(tmp_path) as server:
        np.testing.assert_allclose(ndvi(f"{server.url}/données 2021/{name}"), NDVI, atol=1e-3)


def test_a_catalog_on_s3(archive, monkeypatch, short_pauses):
    item = archive.landsat()
    root = archive.catalog.parent
    with s3_server(monkeypatch) as server:
        bucket = server.new_bucket()
        store = connect(bucket)
        for path in (*root.rglob("*.json"), *root.rglob("*.tif")):
            store.put(f"in/{path.relative_to(root)}", path)
        np.testing.assert_allclose(ndvi(f"{bucket}/in"), NDVI, atol=1e-3)

        server.refuse = lambda method, path: path.endswith(".tif")
        with pytest.raises(ServiceError, match=item["id"]):
            ndvi(f"{bucket}/in/catalog.json")
        server.refuse = lambda method, path: False
        store.delete(f"in/{item['assets']['red']['href']}")
        with pytest.raises(UnreadableInputs, match="asset 'red'"):
            ndvi(f"{bucket}/in")
        with pytest.raises(CatalogError, match=f"Could not read {bucket}/elsewhere/catalog.json"):
            find(f"{bucket}/elsewhere")


def test_a_public_bucket_needs_no_credentials(archive, monkeypatch):
    archive.landsat()
    root = archive.catalog.parent
    with FileServer(root.parent) as server:
        monkeypatch.setenv("AWS_ENDPOINT_URL", server.url)
        monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "YES")
        server.fail("*", 403, when=lambda request: "authorization" in request.headers)
        np.testing.assert_allclose(ndvi(f"s3://{root.name}/catalog.json"), NDVI, atol=1e-3)


def test_a_list_of_items_is_a_catalog(archive):
    archive.landsat()
    path = archive.folder / "items.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": archive.items}), encoding="utf-8-sig")
    assert len(find(path)) == 1


def test_links_that_run_in_a_circle_are_followed_once(archive):
    archive.landsat()
    path = archive.catalog
    root = json.loads(path.read_text())
    root["links"] += [{"rel": "child", "href": "catalog.json"}, {"rel": "item", "href": "0.json"}]
    path.write_text(json.dumps(root))
    assert len(find(path)) == 1


@pytest.mark.parametrize(("content", "message"), [(None, "Could not read"), ("<html>", "not a STAC document")])
def test_a_broken_item_file_is_named(archive, content, message):
    archive.landsat()
    catalog, item = archive.catalog, archive.folder / "0.json"
    item.write_text(content) if content else item.unlink()
    with pytest.raises(CatalogError, match=message) as caught:
        find(catalog)
    assert str(item) in str(caught.value)


def test_a_catalog_that_is_not_there(tmp_path):
    with pytest.raises(CatalogError, match="Did you mean 'planetary-computer'"):
        find("planetary computr")
    with pytest.raises(CatalogError, match=r"holds no catalog\.json"):
        find(tmp_path)
