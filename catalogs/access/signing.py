"""Planetary Computer's tokens, fetched at the moment of reading and renewed with time in hand."""

import os
import sys
import threading
from dataclasses import dataclass
from datetime import UTC, datetime
from time import time
from urllib.parse import parse_qs, urlsplit

from catalogs.access import documents
from catalogs.errors import CatalogError, ServiceError, redact

_TOKEN_URL = "https://planetarycomputer.microsoft.com/api/sas/v1/token"
_BLOB_HOSTS = ".blob.core.windows.net"
_ACCOUNTS = ("landsateuwest", "modiseuwest", "hls2euwest", "sentinel2l2a01", "sentinel1euwestrtc")
_RENEW_SECONDS_EARLY = 300.0
_REMEMBER_FAULT_SECONDS = 5.0
# Bursts of 429 are common. With these, a request waits about seven minutes, as Microsoft's own client does.
_MORE_TRIES, _LONGER = 14, 4


def token_url(href: str, *, from_planetary_computer: bool) -> str | None:
    """Where to get the token that ``href`` needs, if it needs one."""
    service = os.environ.get("PC_SDK_SAS_URL", _TOKEN_URL).rstrip("/")
    address = urlsplit(href)
    folders = address.path.split("/")[1:-1]
    if address.netloc.endswith(_BLOB_HOSTS):
        folders.insert(0, address.netloc.removesuffix(_BLOB_HOSTS))
    elif address.netloc != urlsplit(service).netloc:
        return None
    # A stand-in for the service keeps its blobs on its own host, under /account/container/.
    if len(folders) >= 2 and (from_planetary_computer or folders[0] in _ACCOUNTS):
        return sys.intern(f"{service}/{folders[0]}/{folders[1]}")  # Shared, so pickled once.
    return None


@dataclass(frozen=True)
class _Answer:
    keep_until: float
    token: str = ""
    fault: str = ""


class Tokens:
    """One process's tokens. Threads that need the same one wait for a single request."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._answers: dict[str, _Answer] = {}

    def get(self, url: str, refused: str | None = None) -> str:
        """A token from ``url`` with time in hand, and a new one if ours is the one that was just ``refused``."""
        with self._lock:
            answer = self._answers.get(url)
            if answer is None or time() >= answer.keep_until or answer.token == refused:
                answer = self._answers[url] = _ask(url)
        if answer.fault:
            raise ServiceError(f"Could not get a Planetary Computer token. {answer.fault}")
        return answer.token


def _ask(url: str) -> _Answer:
    key = os.environ.get("PC_SDK_SUBSCRIPTION_KEY")
    pauses = (*documents.PAUSES, *[documents.PAUSES[-1] * _LONGER] * _MORE_TRIES)
    try:
        reply = documents.request_json(url, headers={"Ocp-Apim-Subscription-Key": key} if key else None, pauses=pauses)
        token = reply["token"]
        expiry = datetime.fromisoformat(reply.get("msft:expiry") or parse_qs(token)["se"][0])
    except (CatalogError, KeyError, TypeError, ValueError) as error:
        # Remembered, so that the threads in the queue do not each sit through the back-off.
        fault = str(error) if isinstance(error, CatalogError) else f"{redact(url)} sent no token with an expiry."
        return _Answer(time() + _REMEMBER_FAULT_SECONDS, fault=fault)
    end = expiry.replace(tzinfo=expiry.tzinfo or UTC).timestamp()
    return _Answer(end - min(_RENEW_SECONDS_EARLY, (end - time()) / 2), token)
