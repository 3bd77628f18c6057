"""Copernicus Data Space: its recorded item behind a STAC API, with JPEG 2000 files on an S3 server."""

import re

import numpy as np
import pytest

from catalogs.errors import CatalogError, UnreadableInputs
from catalogs.loading import load_fine
from catalogs.result import open_result
from catalogs.search import check_login
from tests.support.archive import AREA, NDVI, find, read_options, utm_grid
from tests.support.downloads import SENTINEL_GRID, write_safe
from tests.support.jobs import succeed
from tests.support.s3 import s3_server, serving

GRID = utm_grid(size=16, edge=0)


@pytest.fixture
def cdse(start_provider, s3, monkeypatch):
    """``publish`` adds a scene. ``logins`` are the key ids and session tokens that Copernicus' endpoint was sent."""
    provider = start_provider("cdse")
    provider.logins = set()
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3.url)
    client = s3.client()
    client.create_bucket(Bucket="eodata")

    def endpoint(environ, start_response):
        (key,) = re.findall(r"Credential=([\w-]+)", environ["HTTP_AUTHORIZATION"])
        provider.logins.add((key, environ.get("HTTP_X_AMZ_SECURITY_TOKEN", "")))
        if key == "COPERNICUS":
            return s3(environ, start_response)
        start_response("403 Forbidden", [])
        return [b"<Error><Code>InvalidAccessKeyId</Code></Error>"]

    def publish(day="2021-06-03", baseline="05.00", keep=1.0, **pixels):
        safe = write_safe(provider.folder, day.replace("-", ""), baseline, **pixels)
        times = dict.fromkeys(("datetime", "start_datetime", "end_datetime"), f"{day}T10:00:00Z")
        item = provider.add("cdse/sentinel-2-l2a/*", safe.stem, SENTINEL_GRID, {}, **times)
        item["properties"]["processing:version"] = baseline
        for path in safe.rglob("*.jp2"):
            key, content = f"Sentinel-2/MSI/L2A/{path.relative_to(provider.folder)}", path.read_bytes()
            client.put_object(Bucket="eodata", Key=key, Body=content[: round(keep * len(content))])
            item["assets"][path.stem[-7:]] |= {"href": f"s3://eodata/{key}", "proj:code": "EPSG:32633"}
        return item

    provider.publish = publish
    with serving(endpoint) as url:
        for name, value in {"ENDPOINT": url, "ACCESS_KEY": "COPERNICUS", "SECRET_KEY": "SECRET"}.items():
            monkeypatch.setenv(f"CDSE_S3_{name}", value)
        yield provider


def ndvi():
    return load_fine(find("cdse", "sentinel-2-l2a"), GRID, read_options()).values


def test_a_job_reads_with_copernicus_keys_and_writes_with_its_own(cdse, monkeypatch):
    cdse.publish("2021-06-03", "03.00")
    cdse.publish("2021-06-13", "05.00")
    with s3_server(monkeypatch) as output:
        monkeypatch.setenv("AWS_SESSION_TOKEN", "of-the-output")
        out = f"{output.new_bucket()}/result"
        job = {"catalog": "cdse", "fine": "sentinel-2-l2a", "coarse": "none", "method": "linear", "bbox": AREA.bounds}
        said = succeed("run", **job, start="2021-06-03", end="2021-06-13", step=5, out=out)
        np.testing.assert_allclose(open_result(out).cube().ndvi, NDVI, atol=5e-4)
    assert cdse.logins == {("COPERNICUS", "")}
    assert not any("eodata" in path for _, path in output.requests)
    assert "SECRET" not in said.out + said.err


def test_a_later_baseline_replaces_an_earlier_and_clouds_are_masked(cdse, monkeypatch):
    monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "YES")
    cdse.publish(baseline="03.00", red=3000)
    latest = cdse.publish(baseline="05.00")
    cdse.publish("2021-06-08", scl=9)
    assert find("cdse", "sentinel-2-l2a", requester_pays=True)[0].id == latest["id"]
    clear, cloudy = ndvi()
    np.testing.assert_allclose(clear, NDVI, atol=5e-4)
    assert np.isnan(cloudy).all()


@pytest.mark.parametrize("keep", [0.02, 0.6])
def test_a_file_that_is_cut_short_is_not_read_as_empty_ground(cdse, keep):
    cdse.publish(red=np.random.default_rng(0).integers(400, 600, SENTINEL_GRID.shape.yx), keep=keep)
    with pytest.raises(UnreadableInputs, match="asset 'B04'"):
        ndvi()


@pytest.mark.parametrize(("key", "message"), [("", "none were found"), ("OLD", "refused its keys")])
def test_missing_or_wrong_keys_are_named_before_any_work(cdse, monkeypatch, key, message):
    cdse.publish()
    monkeypatch.setenv("CDSE_S3_ACCESS_KEY", key)
    with pytest.raises(CatalogError, match=f"{message}.*CDSE_S3_ACCESS_KEY"):
        check_login(find("cdse", "sentinel-2-l2a"))
