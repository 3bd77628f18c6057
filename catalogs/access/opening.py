"""Opening one raster file: signed at the last moment, tried again when that can help, and never quietly empty."""

import logging
import os
import random
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import rasterio
from rasterio.errors import CRSError, RasterioError
from rasterio.io import DatasetReader

from catalogs.access import documents, earthdata
from catalogs.access.assets import Asset, ReadFailure
from catalogs.access.buckets import GdalSession
from catalogs.access.cutting import is_copied, local_copy, outside_the_login
from catalogs.access.documents import NO_ANSWER, is_http, is_passing, is_remote, range_status
from catalogs.access.signing import Tokens
from catalogs.errors import ServiceError, redact
from catalogs.storage import clouds

_LOST_IN_A_ROW = 8
_RENEWALS = 2
_TRIES_OF_A_DAMAGED_FILE = 4
_HEADER_BYTES = 2**14
_DRIVERS = ["GTiff", "JP2OpenJPEG"]
# JPEG 2000's own threads would open the file again, without the credentials that were set for this one.
_ONE_THREAD = {"GDAL_NUM_THREADS": "1"}
_LOCAL_SETTINGS = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", **_ONE_THREAD}
_REMOTE_SETTINGS = {
    **_LOCAL_SETTINGS,
    # Room for the headers of thousands of files, so that opening one again asks the server nothing.
    "CPL_VSIL_CURL_CACHE_SIZE": str(64 * 2**20),
    "GDAL_HTTP_MAX_RETRY": "0",
    "GDAL_HTTP_CONNECTTIMEOUT": "10",
    "GDAL_HTTP_LOW_SPEED_TIME": "30",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
}
_GDAL_ERRORS = (RasterioError, CRSError)
# What GDAL says, what it means, and the HTTP status that goes with it where that is known.
_EXPLANATIONS = (
    ("CURL error", "no connection", NO_ANSWER),
    ("No such file|does not exist", "no such file", 404),
    ("Permission denied", "permission denied", 403),
    ("Access ?Denied|Access Key Id|signature we calculated", "access denied; check your credentials", 403),
    ("reduce your request rate|SlowDown|internal error", "the store is overloaded", 503),
    ("not recognized as", "not a GeoTIFF", None),
    ("TIFF[A-Z]|IReadBlock|opj_|code-stream|JP2", "the file is cut short or damaged", None),
)

T = TypeVar("T")

_tokens = Tokens()
_last_search: dict[str, str] = {}


class Opener:
    """Opens the files of one load. Once many in a row are lost, it gives each of the rest a single try."""

    def __init__(self) -> None:
        self._lost = 0
        self._stopped = threading.Event()

    def stop(self) -> None:
        """Make threads that are pausing between tries give up."""
        self._stopped.set()

    def use(self, asset: Asset, action: Callable[[DatasetReader], T], reader: type = DatasetReader) -> T:
        """The result of ``action`` on the opened file: ReadFailure if the file is at fault, else ServiceError."""
        if is_copied(asset):
            token = _tokens.get(asset.token_url) if asset.token_url else None
            copy = local_copy(asset, token)
            with suppress(ReadFailure):
                return self._use(Asset(str(copy)), action, reader)
            # The copy may have been damaged or deleted since it was tested, for which the input is not to blame.
            return self._use(Asset(str(local_copy(asset, token, distrust=True))), action, reader)
        if not earthdata.needs_login(asset.href):
            return self._use(asset, action, reader)
        try:
            return self._use(replace(asset, href=outside_the_login(asset)), action, reader)
        except ReadFailure:
            # The signed address may have run out.
            return self._use(replace(asset, href=outside_the_login(asset, renew=True)), action, reader)

    def _use(self, asset: Asset, action: Callable[[DatasetReader], T], reader: type) -> T:
        pauses = list(documents.PAUSES) if is_remote(asset.href) else []
        refused, tries = None, 0
        while True:
            token = _tokens.get(asset.token_url, refused) if asset.token_url else None
            try:
                result = _attempt(asset, token, action, reader)
            except _GDAL_ERRORS as error:
                reason, status = _explain(error)
            else:
                self._lost = 0
                return result
            tries += 1
            is_worth_it = self._lost < _LOST_IN_A_ROW
            # GDAL hides the status of a failed block, so that too may be an expired token.
            if token and is_worth_it and tries <= _RENEWALS and status in (None, 401, 403):
                refused = token
                continue
            if status is None and is_http(asset.href):
                reason, status = _ask_why(_signed(asset, token), reason)
            may_pass = is_worth_it and tries < _TRIES_OF_A_DAMAGED_FILE if status is None else is_passing(status)
            if not (may_pass and pauses) or self._stopped.wait(pauses.pop(0) * random.uniform(0.75, 1.25)):
                break
        self._lost += 1
        if status is not None and is_passing(status):
            raise ServiceError(
                f"{redact(asset.href)} failed {tries} times ({reason}). Check the network, or try later."
            )
        raise ReadFailure(reason.replace("GeoTIFF", "JPEG 2000 file") if asset.href.endswith(".jp2") else reason)


def _attempt(asset: Asset, token: str | None, action: Callable[[DatasetReader], T], reader: type) -> T:
    path, settings = _gdal_path(asset, token), _LOCAL_SETTINGS
    session = GdalSession(asset.href, requester_pays=asset.requester_pays)
    if asset.member:
        path = f"/vsisubfile/{asset.member.offset}_{asset.member.size},{path}"
    if remote := is_remote(asset.href):
        settings = {name: os.environ.get(name, value) for name, value in _REMOTE_SETTINGS.items()} | _ONE_THREAD
        if is_http(asset.href) and "signature=" in asset.href.lower():
            settings["CPL_VSIL_CURL_USE_HEAD"] = "NO"  # A signature holds for GET alone.
        if _last_search.get(asset.href, asset.search) != asset.search:
            _forget(path, session, settings)
        _last_search[asset.href] = asset.search
    try:
        with rasterio.Env(session, **settings), reader(path, driver=_DRIVERS) as dataset:
            return action(dataset)
    except _GDAL_ERRORS:
        if remote:
            _forget(path, session, settings)
        raise


def _forget(path: str, session: GdalSession, settings: dict[str, str]) -> None:
    """GDAL remembers a URL's bytes, and its failures, until the URL is opened and closed with caching off."""
    with suppress(*_GDAL_ERRORS), rasterio.Env(session, CPL_VSIL_CURL_NON_CACHED="/vsi", **settings):
        DatasetReader(path, driver=_DRIVERS).close()


def _signed(asset: Asset, token: str | None) -> str:
    return asset.href.replace(" ", "%20") + (f"?{token}" if token else "")


def _gdal_path(asset: Asset, token: str | None) -> str:
    if is_http(asset.href):
        return f"/vsicurl/{_signed(asset, token)}"
    scheme, _, rest = asset.href.partition("://")
    if rest and scheme in clouds.BUCKET_SCHEMES:
        return clouds.gdal_path(asset.href)
    if rest or asset.href.startswith("/vsi"):
        raise ReadFailure(f"{redact(asset.href)} is not a path or an http, s3, gs or az URL")
    return asset.href


def _explain(error: BaseException) -> tuple[str, int | None]:
    """A short reason, and the HTTP status where GDAL lets it be known."""
    text = str(error)
    while error.__cause__ is not None:
        error = error.__cause__
        text += f" {error}"
    if found := re.search(r"HTTP (?:response|error) code[^:]*: ([45]\d\d)", text):
        return f"HTTP {found[1]}", int(found[1])
    known = ((reason, status) for pattern, reason, status in _EXPLANATIONS if re.search(pattern, text))
    return next(known, (redact(str(error))[:200], None))


def _ask_why(url: str, reason: str) -> tuple[str, int | None]:
    """To GDAL, a server that fails part-way looks like a damaged file. Asking for one byte tells them apart."""
    status = range_status(url, _HEADER_BYTES)
    if status == 200:
        return f"{reason}, or its server ignores range requests", None
    if status in (206, 416):
        return reason, None
    return "no connection" if status == NO_ANSWER else f"HTTP {status}", status


def _redact_record(record: logging.LogRecord) -> bool:
    # urllib3 gives a request's path apart from its host, and that alone is no URL.
    record.msg, record.args = re.sub(r"(?<= )(/[^\s?]*)\?\S*", r"\1", redact(record.getMessage())), None
    # A failed range is tried again, and reported once if it never comes.
    return "failed with response_code" not in record.msg


# These log whole URLs, tokens included. A filter on their public parents would not see their records.
URL_LOGGERS = ("rasterio._env", "rasterio._err", "rasterio._base", "rasterio._io", "urllib3.connectionpool")
for _name in URL_LOGGERS:
    logging.getLogger(_name).addFilter(_redact_record)
