"""JSON from files and servers, with bounded back-off and messages that hold no secret."""

import json
import os
import threading
from collections.abc import Mapping
from pathlib import Path
from time import sleep
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import url2pathname

import requests

from catalogs.errors import CatalogError, ServiceError, redact

PAUSES = (0.5, 1.0, 2.0, 4.0, 8.0)
LONGEST_PAUSE = 30.0
NO_ANSWER = 0
_TIMEOUTS = (10.0, 60.0)
_LARGEST_DOCUMENT = 256 * 2**20

Json = dict[str, Any]

_thread = threading.local()


class Refused(CatalogError):
    """A server gave an answer that asking again will not change."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


def is_remote(href: str) -> bool:
    return "://" in href


def is_http(href: str) -> bool:
    return href.lower().startswith(("http://", "https://"))


def is_passing(status: int) -> bool:
    """Whether a failure with this HTTP status may go away by itself."""
    return status in (NO_ANSWER, 408, 429) or (status >= 500 and status != 501)


def absolute(href: str, base: str) -> str:
    """``href`` as a URL or a path, given the address of the document that holds it."""
    if href.startswith("file://"):
        href = url2pathname(urlsplit(href).path)
    if is_remote(href):
        return href
    if is_remote(base):
        # A remote document cannot name a local file. urljoin knows only the web's schemes.
        scheme, rest = base.split("://", 1)
        return scheme + urljoin(f"http://{rest}", href).removeprefix("http")
    path = os.path.normpath(Path(base).parent / href)
    return unquote(path) if "%" in href and not Path(path).exists() else path


def links_to(document: Json, relation: str) -> list[Json]:
    links = document["links"] if isinstance(document.get("links"), list) else []
    return [link for link in links if isinstance(link, dict) and link.get("rel") == relation and link.get("href")]


def read_json(href: str) -> Json:
    """The JSON object at a path, an HTTP URL or an object store's URL."""
    if is_http(href):
        return request_json(href)
    try:
        content = _read_object(href) if is_remote(href) else _read_file(Path(href))
    except OSError as error:
        raise CatalogError(f"Could not read {redact(href)}: {error.strerror or 'no such object'}.") from None
    return _parse(content, href)


def request_json(
    url: str, method: str = "GET", parameters: Json | None = None, headers: Mapping[str, str] | None = None
) -> Json:
    """Ask until the server answers, pausing ever longer after a 408, 429, 5xx or broken connection."""
    payload: Json = {"params" if method == "GET" else "json": parameters}
    for pause in (*PAUSES, None):
        asked_for = ""
        try:
            response = _session().request(method, url, headers=headers, timeout=_TIMEOUTS, **payload)
        except (ValueError, requests.TooManyRedirects, requests.exceptions.SSLError) as error:
            raise Refused(f"Could not ask {redact(url)}: {redact(str(error))}") from None
        except requests.RequestException as error:
            fault = "no answer in time" if isinstance(error, requests.Timeout) else "no connection"
        else:
            if response.ok:
                return _parse(response.content, url)
            status = response.status_code
            fault, asked_for = f"HTTP {status}", response.headers.get("Retry-After", "")
            if not is_passing(status):
                raise Refused(f"{redact(url)} answered {fault}. Check the address and your access to it.", status)
        if pause is not None:
            sleep(min(max(pause, int(asked_for) if asked_for.isdecimal() else 0), LONGEST_PAUSE))
    raise ServiceError(
        f"{redact(url)} failed {len(PAUSES) + 1} times ({fault}). Check the address and the network, or try later."
    )


def range_status(url: str, offset: int) -> int:
    """The HTTP status of a single request for one byte."""
    headers = {"Range": f"bytes={offset}-{offset}"}
    try:
        with _session().get(url, headers=headers, timeout=_TIMEOUTS, stream=True) as response:
            return response.status_code
    except (ValueError, requests.RequestException):
        return NO_ANSWER


def _session() -> requests.Session:
    if not hasattr(_thread, "session"):
        _thread.session = requests.Session()
    return _thread.session


def _read_file(path: Path) -> bytes:
    with path.open("rb") as file:
        content = file.read(min(path.stat().st_size, _LARGEST_DOCUMENT) + 1)
    if len(content) > _LARGEST_DOCUMENT:
        raise CatalogError(f"{path} is over {_LARGEST_DOCUMENT >> 20} MB. Split it into a catalog of item files.")
    return content


def _read_object(url: str) -> bytes:
    from obstore import exceptions

    from catalogs.access import buckets
    from catalogs.storage.clouds import BUCKET_SCHEMES
    from catalogs.storage.connect import connect

    scheme, bucket, key = urlsplit(url)[:3]
    if scheme not in BUCKET_SCHEMES:
        raise CatalogError(f"Could not read {redact(url)}: it is not a path or an http, s3, gs or az URL.")
    try:
        return bytes(connect(f"{scheme}://{bucket}", login=buckets.login(url)).get(unquote(key).lstrip("/")).bytes())
    except (exceptions.PermissionDeniedError, exceptions.UnauthenticatedError):
        raise CatalogError(f"Could not read {redact(url)}: access denied. Check your credentials.") from None
    except (exceptions.BaseError, ValueError) as error:
        kind = ServiceError if isinstance(error, exceptions.GenericError) else CatalogError
        raise kind(f"Could not read {redact(url)}: {redact(str(error).splitlines()[0])}") from None


def _parse(content: bytes, href: str) -> Json:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise CatalogError(f"{redact(href)} is not a STAC document: it does not hold a JSON object.")
    return document
