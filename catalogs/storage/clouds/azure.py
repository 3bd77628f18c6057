"""Azure Blob Storage, through a connection string, a key, a SAS or azure-identity's default chain."""

import logging
import time
from typing import Any

from catalogs.errors import CatalogError, ServiceError
from catalogs.storage.clouds.login import UNSIGNED, Login, Source, is_on, variable

VARIABLES = ("AZURE_", "AZURITE_")

_SCOPE = "https://storage.azure.com/.default"
_RENEW_SECONDS = 240
# Microsoft documents this account and key as those of every emulator.
_EMULATOR = {
    "accountname": "devstoreaccount1",
    "accountkey": "Eby8vdM02xNOcqFlqUwJPLlmEtlCDXJ1OUzFT50uSRZ6IFsuFq2UVErCz4I6tq/K1SZFPTOtr/KBHBeksoGMGw==",
}

# It logs the failure of each link of its chain, which our one message covers.
logging.getLogger("azure.identity").addHandler(logging.NullHandler())


def files() -> list[str]:
    return []


def find(account_host: str) -> Source:
    """``account_host`` is what follows the @ in a URL such as abfs://container@account.dfs.core.windows.net."""
    given = _connection_string()
    account = (
        account_host.partition(".")[0]
        or given.get("accountname")
        or variable("AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT")
    )
    if not account:
        raise CatalogError("No Azure account is named. Set AZURE_STORAGE_ACCOUNT_NAME, or a connection string.")
    endpoint = given.get("blobendpoint") or variable("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT")
    if not endpoint:
        host = (
            account_host.replace(".dfs.", ".blob.")
            or f"{account}.blob.{given.get('endpointsuffix', 'core.windows.net')}"
        )
        endpoint = f"{given.get('defaultendpointsprotocol', 'https')}://{host}"
    obstore = {"account_name": account, "endpoint": endpoint.rstrip("/")}
    gdal = {"AZURE_STORAGE_ACCOUNT": account, "CPL_AZURE_ENDPOINT": endpoint, "AZURE_STORAGE_CONNECTION_STRING": ""}

    def with_secret(obstore_name: str, gdal_name: str, secret: str) -> Login:
        return Login(obstore | {obstore_name: secret}, gdal | {gdal_name: secret})

    if is_on("AZURE_SKIP_SIGNATURE", "AZURE_NO_SIGN_REQUEST"):
        return lambda: Login(obstore | UNSIGNED, gdal | {"AZURE_NO_SIGN_REQUEST": "YES"})
    if key := given.get("accountkey") or variable(
        "AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_ACCESS_KEY", "AZURE_STORAGE_KEY"
    ):
        return lambda: with_secret("account_key", "AZURE_STORAGE_ACCESS_KEY", key)
    if sas := given.get("sharedaccesssignature") or variable("AZURE_STORAGE_SAS_KEY", "AZURE_STORAGE_SAS_TOKEN"):
        return lambda: with_secret("sas_key", "AZURE_STORAGE_SAS_TOKEN", sas.lstrip("?"))
    tokens = _Tokens()
    return lambda: with_secret("token", "AZURE_STORAGE_ACCESS_TOKEN", tokens.current())


def _connection_string() -> dict[str, str]:
    """Its fields, by their names in lower case."""
    parts = (part.partition("=") for part in variable("AZURE_STORAGE_CONNECTION_STRING").split(";"))
    given = {name.strip().lower(): value.strip() for name, _, value in parts if value}
    if given.get("usedevelopmentstorage") or is_on("AZURE_STORAGE_USE_EMULATOR", "AZURE_USE_EMULATOR"):
        server = variable("AZURITE_BLOB_STORAGE_URL").rstrip("/") or "http://127.0.0.1:10000"
        return _EMULATOR | {"blobendpoint": f"{server}/{_EMULATOR['accountname']}"}
    if endpoint := given.get("blobendpoint"):
        given.setdefault("accountname", endpoint.partition("://")[2].partition(".")[0])
    return given


class _Tokens:
    """Keeps the token, because some links of the chain would start a program for every request."""

    def __init__(self) -> None:
        self._chain: Any = None
        self._token: Any = None

    def current(self) -> str:
        from azure.core.exceptions import AzureError, ServiceRequestError
        from azure.identity import DefaultAzureCredential

        if token := variable("AZURE_STORAGE_TOKEN", "AZURE_STORAGE_ACCESS_TOKEN"):
            return token
        try:
            if self._token is None or self._token.expires_on - time.time() < _RENEW_SECONDS:
                self._chain = self._chain or DefaultAzureCredential()
                self._token = self._chain.get_token(_SCOPE)
        except (AzureError, ValueError) as error:
            raise (ServiceError if isinstance(error, ServiceRequestError) else CatalogError)(
                "Cannot get Azure credentials. Set AZURE_STORAGE_ACCOUNT_KEY, AZURE_STORAGE_SAS_KEY or a service "
                "principal's variables, give the machine an identity, or run 'az login'."
            ) from None
        return self._token.token
