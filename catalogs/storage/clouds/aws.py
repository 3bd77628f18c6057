"""S3, through botocore's chain: variables, profiles with keys, roles, SSO or a program, and the machine's own role."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from catalogs.errors import CatalogError, ServiceError, redact
from catalogs.storage.clouds.login import UNSIGNED, Login, Source, is_on, unset_empty_variables, variable

VARIABLES = ("AWS_",)


def files() -> list[str]:
    return [
        variable("AWS_SHARED_CREDENTIALS_FILE") or "~/.aws/credentials",
        variable("AWS_CONFIG_FILE") or "~/.aws/config",
    ]


def find(_account_host: str) -> Source:
    from botocore.configprovider import ConfiguredEndpointProvider
    from botocore.session import Session

    with _explained():
        session = Session()
        profile = session.get_scoped_config()
        region = variable("AWS_REGION") or session.get_config_variable("region")
        if region:
            session.set_config_variable("region", region)
        endpoint = ConfiguredEndpointProvider(session.full_config, profile, "s3").provide() or variable("AWS_ENDPOINT")
        credentials = session.get_credentials()
    place = place_of(endpoint.rstrip("/"), region)

    def current() -> Login:
        if credentials is None:
            return unsigned(place)
        with _explained():
            key, secret, token, *_ = credentials.get_frozen_credentials()
        return Login(
            place.obstore | {"access_key_id": key, "secret_access_key": secret} | ({"token": token} if token else {}),
            place.gdal | {"AWS_ACCESS_KEY_ID": key, "AWS_SECRET_ACCESS_KEY": secret, "AWS_SESSION_TOKEN": token or ""},
        )

    return current


def public_login() -> Login | None:
    """The login for reading inputs, if AWS_NO_SIGN_REQUEST says that they are public."""
    if not is_on("AWS_NO_SIGN_REQUEST"):
        return None
    unset_empty_variables(VARIABLES)
    endpoint = variable("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT").rstrip("/")
    return unsigned(place_of(endpoint, variable("AWS_REGION", "AWS_DEFAULT_REGION")))


def unsigned(place: Login) -> Login:
    return Login(place.obstore | UNSIGNED, place.gdal | {"AWS_NO_SIGN_REQUEST": "YES"})


def place_of(endpoint: str, region: str | None) -> Login:
    obstore, gdal = ({"region": region}, {"AWS_REGION": region}) if region else ({}, {})
    if endpoint:
        scheme, _, host = endpoint.rpartition("://")
        obstore["endpoint"] = endpoint
        gdal |= {"AWS_S3_ENDPOINT": host, "AWS_HTTPS": "NO" if scheme == "http" else "YES"}
        gdal["AWS_VIRTUAL_HOSTING"] = "FALSE"
    return Login(obstore, gdal)


@contextmanager
def _explained() -> Iterator[None]:
    from botocore import exceptions

    try:
        yield
    except exceptions.ProfileNotFound as error:
        raise CatalogError(
            f"There is no AWS profile '{error.kwargs['profile']}' in {' or '.join(files())}. "
            "Correct AWS_PROFILE, or unset it."
        ) from None
    except (exceptions.BotoCoreError, exceptions.ClientError, OSError, ValueError, RuntimeError) as error:
        may_pass = isinstance(error, exceptions.ConnectionError | exceptions.HTTPClientError)
        may_pass |= isinstance(error, exceptions.ClientError) and bool(re.search("Throttl|Unavailable", str(error)))
        raise (ServiceError if may_pass else CatalogError)(
            f"Cannot get AWS credentials: {redact(str(error)).strip()[:300].rstrip('.')}. "
            "Check the AWS variables and the profile; for SSO, run 'aws sso login'."
        ) from None
