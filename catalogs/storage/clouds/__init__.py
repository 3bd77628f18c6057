"""Credentials and endpoints, found by each cloud's own SDK and put in the words of both obstore and GDAL."""

import os
import re
import threading
import time
from dataclasses import dataclass
from types import ModuleType
from urllib.parse import urlsplit

from catalogs.storage.clouds import aws, azure, google
from catalogs.storage.clouds.login import Login, Source, unset_empty_variables

__all__ = ["BUCKET_SCHEMES", "Login", "gdal_path", "login", "without_account"]

_CLOUDS: dict[str, ModuleType] = {
    **dict.fromkeys(("s3", "s3a"), aws),
    "gs": google,
    **dict.fromkeys(("az", "abfs", "abfss", "azure", "adl"), azure),
}
BUCKET_SCHEMES = tuple(_CLOUDS)
_GDAL_PREFIXES = {aws: "/vsis3/", google: "/vsigs/", azure: "/vsiaz/"}

# An SDK renews what has an expiry by itself. This is for the rest, such as the keys that a program prints.
_SEARCH_AGAIN_SECONDS = 900
_SEARCH_AGAIN_SECONDS_IF_NONE = 60


@dataclass(frozen=True)
class _Found:
    source: Source
    settings: object
    until: float


_found: dict[tuple[ModuleType, str], _Found] = {}
_lock = threading.Lock()


def login(url: str) -> Login:
    """What a request to the bucket of ``url`` needs now. Ask for every request: credentials expire and are rotated."""
    address = urlsplit(url)
    cloud, account_host = _CLOUDS[address.scheme], address.netloc.partition("@")[2]
    settings = os.getpid(), unset_empty_variables(cloud.VARIABLES), list(map(_version, cloud.files()))
    with _lock:
        found = _found.get((cloud, account_host))
        if found and found.settings == settings and time.monotonic() < found.until:
            return found.source()
        source = cloud.find(account_host)
        current = source()
        seconds = _SEARCH_AGAIN_SECONDS_IF_NONE if current.is_anonymous else _SEARCH_AGAIN_SECONDS
        _found[cloud, account_host] = _Found(source, settings, time.monotonic() + seconds)
        return current


def without_account(url: str) -> str:
    """``abfs://container/key`` for ``abfs://container@account.dfs.core.windows.net/key``. Other URLs are unchanged."""
    return re.sub(r"^(\w+://[^/@]*)@[^/]*", r"\1", url) if _CLOUDS.get(url.partition("://")[0]) is azure else url


def gdal_path(url: str) -> str:
    scheme, _, rest = without_account(url).partition("://")
    return _GDAL_PREFIXES[_CLOUDS[scheme]] + rest


def _version(path: str) -> tuple[int, int, int] | None:
    try:
        facts = os.stat(os.path.expanduser(path))  # noqa: PTH111, PTH116 - several times quicker than pathlib.
    except OSError:
        return None
    return facts.st_ino, facts.st_mtime_ns, facts.st_size
