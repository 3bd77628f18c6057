"""Google Cloud Storage, through a service account's key or google-auth's application default credentials."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from catalogs.errors import CatalogError, ServiceError, redact
from catalogs.storage.clouds.login import UNSIGNED, Login, Source, is_on, variable

VARIABLES = ("GOOGLE_", "GS_", "GCE_", "CLOUDSDK_", "STORAGE_EMULATOR_HOST")

_SCOPES = ["https://www.googleapis.com/auth/cloud-platform"]
_KEY_FILE = ("GOOGLE_SERVICE_ACCOUNT", "GOOGLE_SERVICE_ACCOUNT_PATH")


def files() -> list[str]:
    gcloud = variable("CLOUDSDK_CONFIG") or "~/.config/gcloud"
    return [variable(*_KEY_FILE, "GOOGLE_APPLICATION_CREDENTIALS") or f"{gcloud}/application_default_credentials.json"]


def find(_account_host: str) -> Source:
    with _explained():
        path = _key_file(*_KEY_FILE)
        key = json.loads(Path(path).read_bytes() if path else variable("GOOGLE_SERVICE_ACCOUNT_KEY") or "{}")
        is_public = key.get("disable_oauth") or is_on("GOOGLE_SKIP_SIGNATURE", "GS_NO_SIGN_REQUEST")
        credentials = None if is_public else _credentials(key)
    endpoint = (variable("GOOGLE_BASE_URL", "STORAGE_EMULATOR_HOST") or key.get("gcs_base_url", "")).rstrip("/")
    if endpoint and "://" not in endpoint:
        endpoint = f"http://{endpoint}"
    obstore, gdal = ({"base_url": endpoint}, {"CPL_GS_ENDPOINT": f"{endpoint}/"}) if endpoint else ({}, {})

    def current() -> Login:
        from google.auth.transport.requests import Request

        if credentials is None:
            has_gdal_keys = variable("GS_SECRET_ACCESS_KEY", "GS_OAUTH2_REFRESH_TOKEN")
            return Login(obstore | UNSIGNED, gdal | ({} if has_gdal_keys else {"GS_NO_SIGN_REQUEST": "YES"}))
        if not credentials.valid:
            with _explained():
                credentials.refresh(Request())
        token = credentials.token.decode() if isinstance(credentials.token, bytes) else credentials.token
        return Login(obstore | {"bearer_token": token}, gdal | {"GDAL_HTTP_HEADERS": f"Authorization: Bearer {token}"})

    return current


def _key_file(*names: str) -> str:
    """The path in the first of these variables that is set. A wrong one is not repeated: it may be the key itself."""
    path = variable(*names)
    if path and not os.path.exists(path):  # noqa: PTH110 - pathlib raises for a long name.
        raise CatalogError(
            f"Cannot get Google credentials: {next(filter(variable, names))} names no file. Set it to the path of a "
            "key file, or put the key's JSON in GOOGLE_SERVICE_ACCOUNT_KEY."
        )
    return path


def _credentials(key: dict[str, Any]) -> Any:
    import google.auth
    from google.auth import jwt
    from google.oauth2 import credentials

    if token := variable("GOOGLE_BEARER_TOKEN"):
        return credentials.Credentials(token)
    if key:
        # The account signs its own tokens. They name a scope, and so must name no audience.
        claims = {"scope": " ".join(_SCOPES)}
        return jwt.Credentials.from_service_account_info(key, audience=None, additional_claims=claims)
    named = _key_file("GOOGLE_APPLICATION_CREDENTIALS")
    with suppress(*(() if named else (google.auth.exceptions.DefaultCredentialsError,))):
        return google.auth.default(_SCOPES)[0]
    return None


@contextmanager
def _explained() -> Iterator[None]:
    from google.auth import exceptions

    try:
        yield
    except (exceptions.GoogleAuthError, OSError, ValueError, AttributeError) as error:
        may_pass = isinstance(error, exceptions.TransportError) or getattr(error, "retryable", False)
        raise (ServiceError if may_pass else CatalogError)(
            f"Cannot get Google credentials: {redact(str(error))[:300].rstrip('.')}. "
            "Check GOOGLE_APPLICATION_CREDENTIALS, or run 'gcloud auth application-default login'."
        ) from None
