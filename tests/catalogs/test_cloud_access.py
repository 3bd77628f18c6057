"""Credential chains and slow links. Every service that is asked is a stand-in on loopback."""

import io
import json
import os
import re
import sys
import time
from datetime import UTC, datetime, timedelta

import obstore
import pytest
from azure.storage.blob import ContainerSasPermissions, generate_container_sas
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from google.auth import jwt
from moto.server import create_backend_app

from catalogs.access import documents
from catalogs.access.opening import Asset, Opener
from catalogs.errors import CatalogError, ServiceError, redact
from catalogs.publishing import rasters
from catalogs.storage import Store, clouds, connect, upload
from tests.support import azure, gcs
from tests.support.known_result import NDVI, make_series, stored_values
from tests.support.s3 import put_keys_in_variables, serving

SERIES = make_series()
COG = rasters.data_cog(stored_values(SERIES, "ndvi", 0), NDVI, SERIES.geobox, {})


def round_trip(bucket):
    """Write a new COG with obstore, and read it with GDAL."""
    store, key = Store.at(bucket), f"{time.monotonic_ns()}.tif"
    store.put(key, COG)
    assert (Opener().use(Asset(store.href(key)), lambda file: file.read(1)) == stored_values(SERIES, "ndvi", 0)).all()


@pytest.fixture
def keys_used(s3, monkeypatch, tmp_path):
    """With no keys in the environment: a function that makes a round trip and returns the key ids that signed it."""
    bucket, seen = s3.new_bucket(), set()

    def recording(environ, start_response):
        seen.update(re.findall(r"Credential=(\w+)", environ.get("HTTP_AUTHORIZATION", "")))
        return s3(environ, start_response)

    def use():
        seen.clear()
        round_trip(bucket)
        return seen

    with serving(recording) as url:
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            monkeypatch.delenv(name)
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
        monkeypatch.setenv("AWS_PROFILE", "farm")
        yield use


def test_rotated_keys_are_seen(keys_used, tmp_path):
    for key in ("FIRST", "SECOND"):
        (tmp_path / "config").write_text(f"[profile farm]\naws_access_key_id = {key}\naws_secret_access_key = 100%s\n")
        assert keys_used() == {key}


def test_a_program_is_asked_again_when_its_keys_expire(keys_used, tmp_path):
    program = f"{sys.executable} -S -c \"print(open(r'{tmp_path / 'keys'}').read())\""
    (tmp_path / "config").write_text(f"[profile farm]\ncredential_process = {program}\n")
    for key, minutes, used in (("SOON", 5, "SOON"), ("LATER", 60, "LATER"), ("UNASKED", 60, "LATER")):
        expiry = (datetime.now(UTC) + timedelta(minutes=minutes)).isoformat()
        keys = {"Version": 1, "AccessKeyId": key, "SecretAccessKey": "s", "SessionToken": "t", "Expiration": expiry}
        (tmp_path / "keys").write_text(json.dumps(keys))
        assert keys_used() == {used}


def test_a_profiles_role_is_assumed(keys_used, monkeypatch, tmp_path):
    (tmp_path / "config").write_text(
        "[profile farm]\nrole_arn = arn:aws:iam::123456789012:role/writer\nsource_profile = me\n"
        "[profile me]\naws_access_key_id = MINE\naws_secret_access_key = s\n"
    )
    with serving(create_backend_app("sts")) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL_STS", url)
        [key] = keys_used()
    assert key.startswith("ASIA")


@pytest.mark.parametrize(
    ("profile", "expected"),
    [
        ("[profile fram]", "no AWS profile 'farm'"),
        ("[profile farm]\ncredential_process = /no/such/program", "Cannot get AWS credentials"),
        ("[profile farm", "Cannot get AWS credentials"),
        (
            "[profile farm]\nsso_start_url = http://127.0.0.1/\nsso_region = us-east-1\nsso_account_id = 1\n"
            "sso_role_name = writer",
            "SSO Token.*aws sso login",
        ),
    ],
)
def test_a_profile_that_does_not_work_is_an_error(keys_used, s3, profile, expected, tmp_path):
    (tmp_path / "config").write_text(profile)
    s3.requests.clear()
    with pytest.raises(CatalogError, match=expected):
        keys_used()
    with pytest.raises(CatalogError, match=expected):
        Opener().use(Asset("s3://bucket/a.tif"), print)
    assert s3.requests == []


@pytest.mark.parametrize("bucket", ["seaweedfs"], indirect=True)
def test_wrong_keys_and_no_keys_are_told_apart(bucket, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    with pytest.raises(CatalogError, match="Access is denied"):
        round_trip(bucket)
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    with pytest.raises(CatalogError, match="No credentials were found"):
        round_trip(bucket)


@pytest.mark.parametrize(
    ("scheme", "name", "value", "expected"),
    [
        ("s3", "AWS_ACCESS_KEY_ID", "hunter2\n", "access key id holds a line break"),
        ("s3", "AWS_SESSION_TOKEN", "hunter2\n", "token holds a line break"),
        ("s3", "AWS_REGION", "us-east-1 ", "region holds"),
        ("s3", "AWS_ENDPOINT_URL", "127.0.0.1:1", "not a plain URL"),
        ("gs", "GOOGLE_BEARER_TOKEN", "hunter2\n", "token holds a line break"),
        ("gs", "GOOGLE_SERVICE_ACCOUNT", json.dumps({"private_key": "hunter2" * 200}), "names no file"),
        ("gs", "GOOGLE_APPLICATION_CREDENTIALS", json.dumps({"private_key": "hunter2"}), "names no file"),
        ("az", "AZURE_STORAGE_TOKEN", "hunter2\n", "token holds a line break"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistyped_setting_is_one_message_without_its_value(s3, scheme, name, value, expected, monkeypatch):
    settings = {"GOOGLE_BASE_URL": s3.url, "AZURE_STORAGE_ENDPOINT": s3.url, "AZURE_STORAGE_ACCOUNT_NAME": "farm"}
    for setting in (settings | {name: value}).items():
        monkeypatch.setenv(*setting)
    with pytest.raises(CatalogError, match=expected) as caught:
        Store.at(f"{scheme}://bucket").get("key")
    assert "hunter2" not in str(caught.value)


def test_googles_tokens_are_renewed(monkeypatch, tmp_path):
    with gcs.gcs_server(monkeypatch, tmp_path) as server:
        server.token_seconds = 60
        round_trip(f"gs://{gcs.BUCKET}")
        server.tokens, server.token_seconds = [], 3600
        for _ in range(2):
            round_trip(f"gs://{gcs.BUCKET}")
        assert len(server.tokens) == 1
        (tmp_path / "google.json").unlink()
        with pytest.raises(CatalogError, match="Cannot get Google credentials"):
            round_trip(f"gs://{gcs.BUCKET}")


def test_a_google_service_account_signs_its_own_token(monkeypatch, tmp_path):
    key = rsa.generate_private_key(65537, 2048)
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    with gcs.gcs_server(monkeypatch, tmp_path) as server:
        account = {"client_email": "writer@example.org", "private_key": pem.decode(), "gcs_base_url": server.url}
        (tmp_path / "account.json").write_text(json.dumps(account | {"private_key_id": "1"}))
        monkeypatch.setenv("GOOGLE_SERVICE_ACCOUNT", str(tmp_path / "account.json"))
        for name in ("GOOGLE_BASE_URL", "GOOGLE_APPLICATION_CREDENTIALS"):
            monkeypatch.delenv(name)
        server.tokens.append(clouds.login("gs://any").obstore["bearer_token"])
        claims = jwt.decode(server.tokens[0], verify=False)
        assert claims["iss"] == claims["sub"] == "writer@example.org"
        assert (claims["scope"], claims.get("aud")) == ("https://www.googleapis.com/auth/cloud-platform", None)
        round_trip(f"gs://{gcs.BUCKET}")


@pytest.mark.parametrize("bucket", ["azurite"], indirect=True)
def test_azure_takes_a_sas_or_a_connection_string_and_says_when_it_has_neither(bucket, azurite_url, monkeypatch):
    monkeypatch.delenv("AZURE_STORAGE_ACCOUNT_KEY")
    with pytest.raises(CatalogError, match="Cannot get Azure credentials"):
        round_trip(bucket)
    rights, expiry = ContainerSasPermissions(read=True, write=True), datetime.now(UTC) + timedelta(1)
    sas = generate_container_sas(azure.ACCOUNT, bucket[5:], azure.KEY, permission=rights, expiry=expiry)
    monkeypatch.setenv("AZURE_STORAGE_SAS_KEY", sas)
    round_trip(bucket)
    for name in ("ACCOUNT_NAME", "ENDPOINT", "SAS_KEY"):
        monkeypatch.delenv(f"AZURE_STORAGE_{name}")
    with pytest.raises(CatalogError, match="No Azure account"):
        round_trip(bucket)
    text = f"AccountName={azure.ACCOUNT};AccountKey={azure.KEY};BlobEndpoint={azurite_url};"
    monkeypatch.setenv("AZURE_STORAGE_CONNECTION_STRING", text)
    round_trip(bucket)


@pytest.mark.parametrize("bucket", ["azurite"], indirect=True)
@pytest.mark.parametrize(
    "form", ["abfs://{}", "abfs://{}@farm.dfs.core.windows.net", "abfss://{}@farm.blob.core.windows.net"]
)
def test_azures_other_urls_are_written_and_read(bucket, monkeypatch, form):
    url = form.format(bucket[5:])
    if "@" in url:
        monkeypatch.delenv("AZURE_STORAGE_ACCOUNT_NAME")
    round_trip(f"{url}/folder")
    assert len(documents.list_objects(f"{url}/folder")) == 1
    assert redact(url) == url


@pytest.mark.parametrize(
    "name", ["REGION", "DEFAULT_REGION", "ENDPOINT_URL", "PROFILE", "SESSION_TOKEN", "NO_SIGN_REQUEST"]
)
def test_an_empty_variable_is_not_set(s3, monkeypatch, name):
    bucket, signed = s3.new_bucket(), set()

    def recording(environ, start_response):
        region = environ.get("HTTP_AUTHORIZATION", "//").split("/")[2]
        signed.add((region, "HTTP_X_AMZ_SECURITY_TOKEN" in environ))
        return s3(environ, start_response)

    with serving(recording) as url:
        monkeypatch.delenv("AWS_REGION")
        monkeypatch.setenv("AWS_ENDPOINT_URL_S3", url)
        monkeypatch.setenv(f"AWS_{name}", "")
        round_trip(bucket)
    assert signed == {("us-east-1", False)}


def test_an_empty_endpoint_leaves_amazons(monkeypatch):
    put_keys_in_variables(monkeypatch)
    monkeypatch.setenv("AWS_ENDPOINT_URL", "")
    address = obstore.sign(connect.connect("s3://only-signed"), "GET", "key", timedelta(minutes=1))
    assert address.startswith("https://s3.us-east-1.amazonaws.com/only-signed/key")


def test_azures_chain_gives_a_machines_identity_and_renews_it(monkeypatch):
    lives = [100, 7200]

    def identity_service(_, start_response):
        start_response("200 OK", [("Content-Type", "application/json")])
        seconds = lives.pop(0)
        grant = {"access_token": f"for {seconds}", "expires_on": str(int(time.time()) + seconds), "resource": "x"}
        return [json.dumps(grant).encode()]

    with serving(identity_service) as url:
        variables = {"IDENTITY_ENDPOINT": url, "IDENTITY_HEADER": "h", "AZURE_STORAGE_ACCOUNT_NAME": "farm"}
        for name, value in (variables | {"AZURE_TOKEN_CREDENTIALS": "ManagedIdentityCredential"}).items():
            monkeypatch.setenv(name, value)
        logins = [clouds.login("az://fields") for _ in range(3)]
    assert [login.obstore["token"] for login in logins] == ["for 100", "for 7200", "for 7200"]
    assert logins[-1].gdal["AZURE_STORAGE_ACCESS_TOKEN"] == "for 7200"


@pytest.mark.parametrize("bucket", ["moto", "seaweedfs", "azurite", "gcs"], indirect=True)
def test_a_large_file_goes_up_in_parts(bucket):
    content = os.urandom(11 * 2**20)
    Store.at(bucket).put("large.tif", content)
    assert Store.at(bucket).get("large.tif") == content


@pytest.mark.parametrize("write", ["put", "create"])
@pytest.mark.parametrize("link", ["slow", "stalls once", "dead"])
def test_a_slow_upload_ends_and_a_stalled_one_is_tried_again(s3, monkeypatch, link, write):
    store, content, tries = Store.at(s3.new_bucket()), os.urandom(2**17), []
    monkeypatch.setattr(connect, "PATIENCE", (0.8, 30, 60))
    monkeypatch.setattr(upload, "_patience", {})

    def over_the_link(environ, start_response):
        tries.append(environ["REQUEST_METHOD"])
        environ["wsgi.input"] = io.BytesIO(environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0)))
        if link == "dead" or (link == "stalls once" and len(tries) == 1):
            time.sleep(8)
            start_response("500 Too late", [])
            return []
        time.sleep(1.2 * (environ["REQUEST_METHOD"] == "PUT" and link == "slow"))
        return s3(environ, start_response)

    with serving(over_the_link) as url:
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        if link == "dead":
            with pytest.raises(ServiceError, match="cannot be reached"):
                getattr(store, write)("key", content)
            return
        getattr(store, write)("key", content)
        assert (tries.count("PUT") > 1, store.get("key")) == (True, content)
        before = len(tries)
        store.put("next", content)
        assert tries[before:] == ["PUT"] or link != "slow", "the link's slowness was forgotten"
