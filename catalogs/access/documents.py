"""JSON from files and servers, with bounded back-off and messages that hold no secret."""

import json
import os
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from time import sleep
from typing import Any
from urllib.parse import unquote, urljoin, urlsplit
from urllib.request import url2pathname

import requests

from catalogs.errors import CatalogError, ServiceError, redact

PAUSES: tuple[float, ...] = (0.5, 1.0, 2.0, 4.0, 8.0)
LONGEST_PAUSE = 30.0
NO_ANSWER = 0
TIMEOUTS = (10.0, 60.0)
_LARGEST_DOCUMENT = 256 * 2**20

Json = dict[str, Any]

_thread = threading.local()


class Refused(CatalogError):
    """A server gave an answer that asking again will not change."""

    def __init__(self, message: str, status: int = 0) -> None:
        super().__init__(message)
        self.status = status


class AccessDenied(CatalogError):
    """A bucket did not accept the credentials."""


def is_remote(href: str) -> bool:
    return "://" in href


def is_http(href: str) -> bool:
    return href.lower().startswith(("http://", "https://"))


def without_query(href: str) -> str:
    """In a path or a bucket's key, a question mark is a character like any other."""
    return href.partition("?")[0] if is_http(href) else href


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
        content = b"".join(stream_object(_unquoted(href))) if is_remote(href) else _read_file(Path(href))
    except OSError as error:
        raise CatalogError(f"Could not read {redact(href)}: {error.strerror}.") from None
    return parse_json(content, href)


def request_json(url: str, headers: Mapping[str, str] | None = None, pauses: Sequence[float] | None = None) -> Json:
    """The JSON object that a server answers with. ``pauses`` are as for :func:`with_retries`."""
    return parse_json(request(url, "GET", None, headers, pauses), url)


def request(
    url: str, method: str, parameters: Json | None, headers: Mapping[str, str] | None, pauses: Sequence[float] | None
) -> bytes:
    """The content of a server's answer. Raises Refused or ServiceError unless that is a success."""
    payload: Json = {"params" if method == "GET" else "json": parameters}
    response = with_retries(
        url, lambda: _session().request(method, url, headers=headers, timeout=TIMEOUTS, **payload), pauses
    )
    if not response.ok:
        status = response.status_code
        raise Refused(f"{redact(url)} answered HTTP {status}. Check the address and your access to it.", status)
    return response.content


def get(url: str, headers: Mapping[str, str] | None = None) -> requests.Response:
    """The answer for ``url``, with its content still unread."""
    return with_retries(url, lambda: _session().get(url, headers=headers, timeout=TIMEOUTS, stream=True))


def with_retries(
    url: str, ask: Callable[[], requests.Response], pauses: Sequence[float] | None = None
) -> requests.Response:
    """``ask`` until the server answers, with ``pauses`` (default PAUSES) after a 408, 429, 5xx or broken connection.

    urllib3's own retries would not cover a body that breaks off, and obey any Retry-After, however long.
    """
    pauses = PAUSES if pauses is None else pauses
    for pause in (*pauses, None):
        asked_for = ""
        try:
            response = ask()
        except (ValueError, requests.TooManyRedirects, requests.exceptions.SSLError) as error:
            raise Refused(f"Could not ask {redact(url)}: {redact(str(error))}") from None
        except requests.RequestException as error:
            fault = "no answer in time" if isinstance(error, requests.Timeout) else "no connection"
        else:
            if not is_passing(response.status_code):
                return response
            response.close()
            fault, asked_for = f"HTTP {response.status_code}", response.headers.get("Retry-After", "")
        if pause is not None:
            sleep(min(max(pause, int(asked_for) if asked_for.isdecimal() else 0), LONGEST_PAUSE))
    raise ServiceError(
        f"{redact(url)} failed {len(pauses) + 1} times ({fault}). Check the address and the network, or try later."
    )


@contextmanager
def impatience() -> Iterator[None]:
    """Inside this block the whole process gives up on a server within seconds."""
    global PAUSES, LONGEST_PAUSE, TIMEOUTS
    usual = PAUSES, LONGEST_PAUSE, TIMEOUTS
    PAUSES, LONGEST_PAUSE, TIMEOUTS = PAUSES[:1], min(PAUSES[0], LONGEST_PAUSE), (5.0, 15.0)
    try:
        yield
    finally:
        PAUSES, LONGEST_PAUSE, TIMEOUTS = usual


def range_status(url: str, offset: int) -> int:
    """The HTTP status of a single request for one byte."""
    headers = {"Range": f"bytes={offset}-{offset}"}
    try:
        with _session().get(url, headers=headers, timeout=TIMEOUTS, stream=True) as response:
            return response.status_code
    except (ValueError, requests.RequestException):
        return NO_ANSWER


def _session() -> requests.Session:
    if not hasattr(_thread, "session"):
        _thread.session = requests.Session()
    return _thread.session


def _unquoted(url: str) -> str:
    """STAC's links are URLs, where a bucket's listing and GDAL give and take keys as they are."""
    return unquote(urlsplit(url)._replace(query="", fragment="").geturl())


def _read_file(path: Path) -> bytes:
    with path.open("rb") as file:
        content = file.read(min(path.stat().st_size, _LARGEST_DOCUMENT) + 1)
    if len(content) > _LARGEST_DOCUMENT:
        raise CatalogError(f"{path} is over {_LARGEST_DOCUMENT >> 20} MB. Split it into a catalog of item files.")
    return content


def stream_object(url: str) -> Iterator[bytes]:
    """The content of an object store's file, a piece at a time."""
    with _in_bucket(url) as (bucket, key):
        yield from map(bytes, bucket.get(key).stream())


def read_range(url: str, start: int, length: int) -> bytes:
    with _in_bucket(url) as (bucket, key):
        return bytes(bucket.get_range(key, start=start, length=length))


def object_size(url: str) -> int:
    with _in_bucket(url) as (bucket, key):
        return int(bucket.head(key)["size"])


def list_objects(url: str) -> list[tuple[str, int, str]]:
    """The name below the prefix ``url``, the size and the entity tag of every object there."""
    with _in_bucket(url) as (bucket, prefix):
        found = bucket.list(prefix or None).collect()
    return [(entry["path"].removeprefix(prefix).lstrip("/"), entry["size"], entry["e_tag"] or "") for entry in found]


@contextmanager
def _in_bucket(url: str) -> Iterator[tuple[Any, str]]:
    from obstore import exceptions

    from catalogs.access import buckets
    from catalogs.storage.clouds import BUCKET_SCHEMES
    from catalogs.storage.connect import connect

    (scheme, bucket), key = urlsplit(url)[:2], url.partition("://")[2].partition("/")[2]
    if scheme not in BUCKET_SCHEMES:
        raise CatalogError(f"Could not read {redact(url)}: it is not a path or an http, s3, gs or az URL.")
    try:
        yield connect(f"{scheme}://{bucket}", login=buckets.login(url)), key.lstrip("/")
    except FileNotFoundError:
        raise Refused(f"Could not read {redact(url)}: no such object.", 404) from None
    except (exceptions.PermissionDeniedError, exceptions.UnauthenticatedError):
        raise AccessDenied(f"Could not read {redact(url)}: access denied. Check your credentials.") from None
    except (exceptions.BaseError, ValueError) as error:
        kind = ServiceError if isinstance(error, exceptions.GenericError) else CatalogError
        raise kind(f"Could not read {redact(url)}: {redact(str(error).splitlines()[0])}") from None


def parse_json(content: bytes | str, href: str) -> Json:
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict):
        raise CatalogError(f"{redact(href)} is not a STAC document: it does not hold a JSON object.")
    return document
