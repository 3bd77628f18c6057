"""One set of variables serves the catalog, the inputs and the output, on every kind of bucket."""

import logging
import re
import shutil

import obstore
import pytest
import requests

from catalogs import open_result
from catalogs.storage import Store
from catalogs.viewer.server import serving
from tests.support.jobs import assert_plain_cube_is_right, assert_same_values, succeed
from tests.support.known_result import degrees_of
from tests.support.s3 import KINDS
from tests.support.schemas import read_catalog


@pytest.fixture(scope="module")
def updated(sparse, sparse_result, tmp_path_factory):
    out = shutil.copytree(sparse_result, tmp_path_factory.mktemp("updated") / "out")
    succeed("update", **sparse | {"end": "2021-03-21"}, out=out)
    return out


@pytest.mark.parametrize("bucket", [*KINDS, "azurite", "gcs"], indirect=True)
def test_run_update_and_browse(bucket, sparse, updated, sparse_catalog, caplog):
    inputs, out, archive = Store.at(f"{bucket}/in"), f"{bucket}/out", sparse_catalog.parent
    files = [path for path in archive.rglob("*") if path.is_file()]
    inputs.each(lambda path: inputs.put(path.relative_to(archive).as_posix(), path.read_bytes()), files)
    job = sparse | {"catalog": inputs.href("catalog.json"), "out": out}
    with caplog.at_level(logging.DEBUG, "rasterio"):
        succeed("run", **job)
    assert not any(secret in caplog.text for secret in ("SECRET1", "test-secret-value", "YSBrZXkgZm9yIHRlc3Rz"))
    succeed("update", **job | {"end": "2021-03-21"}, keep_days=0)
    # The revisions have other names, since the version of a local input follows its file's time.
    ours, local = ([re.sub(r"_\w+\.json", "", key) for key in read_catalog(one)] for one in (out, updated))
    assert ours == local
    assert_same_values(out, updated)
    assert_plain_cube_is_right(out)

    result = open_result(out)
    cog, chunk = result.manifest.items[0].files["ndvi"].key, f"{result.manifest.cube}/ndvi/c/0/0/0"
    assert {*result.store.keys("items"), *result.store.keys("revisions")} == result.manifest.files()
    caching = {
        key: obstore.get(result.store.backend, key).attributes["Cache-Control"]
        for key in ("catalog.json", "collection.json", chunk, cog, result.manifest.items[0].document)
    }
    assert list(caching.values()) == ["no-cache"] * 3 + ["max-age=31536000, immutable"] * 2

    with serving(out, 0) as url:
        point = dict(zip(("latitude", "longitude"), degrees_of(result.manifest.series, 5, 60), strict=True))
        curve = requests.get(f"{url}/viewer/curve", point).json()["values"]["ndvi"]
        assert curve == pytest.approx(open_result(updated).cube().ndvi[:, 5, 60].values)
        assert requests.get(f"{url}/{cog}", headers={"Range": "bytes=4-99"}).content == result.store.get(cog)[4:100]
