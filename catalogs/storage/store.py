"""Whole files by key, in a folder or a bucket. A write is atomic, and a failure is one clear message."""

import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit
from urllib.request import url2pathname

import obstore
from obstore import exceptions

from catalogs.errors import CatalogError, ServiceError, redact
from catalogs.storage import clouds
from catalogs.storage.clouds import BUCKET_SCHEMES
from catalogs.storage.connect import connect
from catalogs.storage.upload import upload

T = TypeVar("T")
R = TypeVar("R")

_REQUESTS_AT_ONCE = 16
_CACHE_FOR_GOOD = "max-age=31536000, immutable"
_MEDIA_TYPES = {
    ".csv": "text/csv",
    ".html": "text/html",
    ".json": "application/json",
    ".parquet": "application/vnd.apache.parquet",
    ".png": "image/png",
    ".tif": "image/tiff",
    ".txt": "text/plain; charset=utf-8",
}
_NO_BUCKET = "NoSuchBucket|ContainerNotFound"
_DENIED = "Access is denied. Check the credentials and their rights."
# Windows words its errors in the user's language, so they are known by number, as Python and obstore each write it.
_WINDOWS = r"(?:WinError|os error) (?:{})\b" if sys.platform == "win32" else r"WinError (?:{})\b"
_IN_USE = _WINDOWS.format("5|32|33")  # Replacing a file that is open is refused with "access is denied", which is 5.
_PAUSES_WHILE_IN_USE = (0.05, 0.2, 0.5, 1, 2)
# The first pattern that the library's message matches gives the cause, and whether waiting may help.
_CAUSES = (
    (
        f"No space left|quota exceeded|File too large|{_WINDOWS.format('39|112')}",
        "The disk is full. Free some space and run it again.",
        False,
    ),
    (_IN_USE, "Another program has it open, or permission is denied. Close that program and run this again.", True),
    (_NO_BUCKET, "The bucket does not exist. Create it, or correct its name.", False),
    (r"Permission denied|Read-only file|not permitted", "Permission is denied. Choose another folder.", False),
    (
        f"Not a directory|Is a directory|File exists|{_WINDOWS.format('80|183|267')}",
        "A file is in the way. Choose another folder.",
        False,
    ),
    (f"name too long|{_WINDOWS.format(206)}", "The path is too long. Choose a shorter one.", False),
    (r"redirect without LOCATION|PermanentRedirect", "The bucket is in another region. Set AWS_REGION.", False),
    (r"\b40[13] [A-Z]|privileges|credentials|ExpiredToken", _DENIED, False),
    (r"\b(5\d\d|429) [A-Z][a-z]", "The store keeps answering that it is busy or broken. Try again later.", True),
    (
        r"error sending request|timed out|response body",
        "The store cannot be reached. Check the network and the endpoint.",
        True,
    ),
)


class Conflict(CatalogError):
    """A conditional write lost to another writer."""


@dataclass(frozen=True)
class Store:
    """The files under ``location``. It holds no connection or secret, so it can be sent to a worker."""

    location: str

    @classmethod
    def at(cls, place: str | Path, *, read_only: bool = False) -> "Store":
        """The store at a path or URL as a user wrote it. The web is there only to be read."""
        text = str(place)
        if not re.match(r"[A-Za-z][\w+]+://", text):
            if re.match(rf"({'|'.join(BUCKET_SCHEMES)}|https?):", text, re.IGNORECASE):
                raise CatalogError(f"'{redact(text)}' is not a whole URL. Write it as in s3://bucket/folder.")
            return cls._in_folder(Path(text))
        url = urlsplit(text)
        if url.scheme == "file":
            return cls._in_folder(Path(url2pathname(url.path)))
        if url.scheme not in BUCKET_SCHEMES and not (read_only and url.scheme in ("http", "https")):
            raise CatalogError(f"Cannot use {redact(text)}. Give a folder, or an s3://, gs:// or az:// URL.")
        if url.query or url.password or not url.netloc:
            raise CatalogError(
                f"Cannot use {redact(text)}. Write it as in s3://bucket/folder, with credentials in the environment."
            )
        return cls(f"{url.scheme}://{url.netloc}{re.sub('/+', '/', url.path).rstrip('/')}")

    @classmethod
    def _in_folder(cls, path: Path) -> "Store":
        folder = Path(os.path.expanduser(path)).resolve()  # noqa: PTH111 - pathlib raises for an unknown ~name.
        blocker = next((part for part in (folder, *folder.parents) if part.is_file()), None)
        if blocker:
            raise CatalogError(f"{blocker} is a file, where a folder is needed. Choose another path.")
        return cls(str(folder))

    @cached_property
    def folder(self) -> Path | None:
        return None if "://" in self.location else Path(self.location)

    def href(self, key: str) -> str:
        """The path or URL of ``key``."""
        return str(self.folder / key) if self.folder else f"{self.location}/{key}"

    def get(self, key: str) -> bytes | None:
        """The content of ``key``, or None if there is none."""
        return self.get_with_tag(key)[0]

    def get_with_tag(self, key: str) -> tuple[bytes | None, str | None]:
        """The content, and the tag of this version of it, which :meth:`replace` takes."""
        with self._explained("read", key):
            try:
                response = obstore.get(self.backend, self.path(key))
            except FileNotFoundError as error:
                if re.search(_NO_BUCKET, str(error)):
                    raise
                return None, None
            tag = response.meta["version"] if self._has_generations else response.meta["e_tag"]
            return bytes(response.bytes()), tag

    def get_range(self, key: str, start: int, stop: int) -> bytes | None:
        """The bytes of ``key`` from ``start`` up to ``stop`` or its end, or None if there is no such key."""
        with self._explained("read", key), suppress(FileNotFoundError):
            if self.folder:  # obstore would hand each of a curve's hundreds of small reads to another thread.
                with (self.folder / key).open("rb") as file:
                    file.seek(start)
                    return file.read(stop - start)
            return bytes(obstore.get_range(self.backend, self.path(key), start=start, end=stop))
        return None

    def put(self, key: str, content: bytes, *, immutable: bool = False) -> None:
        """Write ``key``. With ``immutable``, a bucket tells web caches that it will never change.

        Chunks are never marked so, because a copy inside the store takes the headers of its source.
        """
        self._put(key, content, "overwrite", immutable)

    def create(self, key: str, content: bytes) -> None:
        """Write ``key`` only if it does not exist; raise :class:`Conflict` otherwise."""
        self.replace(key, content, None)

    def replace(self, key: str, content: bytes, tag: str | None, *, immutable: bool = False) -> None:
        """Write ``key`` only if it is as it was when read with ``tag``; raise :class:`Conflict` otherwise."""
        mode: Any = "create" if tag is None else {"version" if self._has_generations else "e_tag": tag}
        if tag is not None and self.folder:
            # A folder cannot make this one step. The lease keeps other writers out meanwhile.
            if self.get_with_tag(key)[1] != tag:
                raise self._conflict(key)
            mode = "overwrite"
        self._put(key, content, mode, immutable)

    def copy(self, source: str, key: str) -> None:
        """Copy inside the store, which moves no data through this machine."""
        with self._explained("write", key):
            # Renaming one link of a file over another does nothing, and would leave the library's ``key#0`` behind.
            with suppress(FileNotFoundError):
                if self.folder and (self.folder / key).samefile(self.folder / source):
                    return
            try:
                _patiently(obstore.copy, self.backend, self.path(source), self.path(key))
            except exceptions.BaseError:
                # In a folder a copy is a hard link, which some file systems lack.
                if not self.folder or (content := self.get(source)) is None:
                    raise
                self.put(key, content)

    def keys(self, prefix: str = "") -> list[str]:
        """Every key under the folder ``prefix``."""
        with self._explained("list", prefix):
            found = obstore.list(self.backend, self.path(prefix) or None).collect()
        return sorted(entry["path"].removeprefix(self.path("")).lstrip("/") for entry in found)

    def names(self, prefix: str = "") -> list[str]:
        """The files and folders directly under the folder ``prefix``."""
        with self._explained("list", prefix):
            if self.folder:
                folder = self.folder / prefix
                return sorted(path.name for path in folder.iterdir()) if folder.is_dir() else []
            found = obstore.list_with_delimiter(self.backend, prefix or None)
        paths = [*found["common_prefixes"], *(entry["path"] for entry in found["objects"])]
        return sorted({path.rpartition("/")[2] for path in paths if path != prefix})

    def delete(self, keys: Iterable[str]) -> None:
        """Delete those of ``keys`` that exist, and the folders that this leaves empty."""
        doomed = list(keys)
        with self._explained("delete from", ""):
            if self.location.startswith("s3"):
                with suppress(FileNotFoundError):
                    obstore.delete(self.backend, doomed)
                return
            if not self.folder:  # Given many keys, the other clouds would stop at the first that is missing.
                self.each(self._delete_one, doomed)
                return
            for key in doomed:
                _patiently((self.folder / key).unlink, missing_ok=True)
        for folder in sorted({parent for key in doomed for parent in Path(key).parents[:-1]}, reverse=True):
            with suppress(OSError):
                (self.folder / folder).rmdir()

    def clear(self, prefix: str) -> None:
        """Delete everything under the folder ``prefix``."""
        self.delete([*self.keys(prefix), *self.partial_files(prefix)])

    def partial_files(self, *keys: str) -> list[str]:
        """What killed writers left of those files, or in those folders. A file is named ``key#1`` until it is whole."""
        if not self.folder:
            return []
        found: list[Path] = []
        for path in (self.folder / key for key in keys):
            found += path.rglob("*#[0-9]*") if path.is_dir() else path.parent.glob(f"{path.name}#[0-9]*")
        return [path.relative_to(self.folder).as_posix() for path in found if re.search(r"#\d+$", path.name)]

    def each(self, request: Callable[[T], R], arguments: Iterable[T]) -> list[R]:
        """``request`` on every argument, many at once where each must wait for the network."""
        if self.folder or (isinstance(arguments, Sized) and len(arguments) < 2):
            return list(map(request, arguments))
        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            return list(pool.map(request, arguments))

    @property
    def backend(self) -> Any:
        """The obstore store, in which ``key`` is at ``path(key)``."""
        with self._explained("open", ""):
            return connect(self.location)

    def path(self, key: str) -> str:
        return f"{self._below_drive}/{key}".strip("/") if self.folder else key

    @cached_property
    def _below_drive(self) -> str:
        return "/".join(Path(self.location).parts[1:])

    @property
    def _has_generations(self) -> bool:
        """Google makes a write conditional on an object's generation, and not on its entity tag."""
        return self.location.startswith("gs://")

    def _put(self, key: str, content: bytes, mode: Any, immutable: bool) -> None:
        with self._explained("write", key):
            try:
                if self.folder:
                    _patiently(obstore.put, self.backend, self.path(key), content, mode=mode, use_multipart=False)
                else:
                    media_type = _MEDIA_TYPES.get(Path(key).suffix, "application/octet-stream")
                    cache = _CACHE_FOR_GOOD if immutable else "no-cache"
                    upload(self.location, key, content, mode, {"Content-Type": media_type, "Cache-Control": cache})
            except (exceptions.AlreadyExistsError, exceptions.PreconditionError):
                # A request that is retried after it took effect loses to itself.
                if self.get(key) != content:
                    raise self._conflict(key) from None

    def _delete_one(self, key: str) -> None:
        with suppress(FileNotFoundError):
            obstore.delete(self.backend, key)

    def _conflict(self, key: str) -> Conflict:
        return Conflict(f"Another run wrote {self.href(key)} first. Let it finish, then run this one again.")

    @contextmanager
    def _explained(self, verb: str, key: str) -> Iterator[None]:
        try:
            yield
        except (exceptions.BaseError, OSError, ValueError) as error:
            text = str(error).partition("\n\nDebug source")[0]
            # The path is in the message too, and must not be taken for a cause.
            reason = text.replace(self.path(""), "") if self.folder else text
            known = ((advice, passes) for pattern, advice, passes in _CAUSES if re.search(pattern, reason))
            advice, passes = next(known, (redact(text.splitlines()[0])[:300], False))
            if (
                advice == _DENIED
                and self.location.startswith(BUCKET_SCHEMES)
                and clouds.login(self.location).is_anonymous
            ):
                advice = "No credentials were found. Set them as for that cloud's own tools, as in AWS_ACCESS_KEY_ID."
            raise (ServiceError if passes else CatalogError)(f"Cannot {verb} {self.href(key)}. {advice}") from None


def _patiently(change: Callable[..., object], *arguments: Any, **keywords: Any) -> object:
    """On Windows a file cannot be replaced or deleted while a reader or a virus scanner has it open, which is brief."""
    for pause in _PAUSES_WHILE_IN_USE:
        try:
            return change(*arguments, **keywords)
        except (exceptions.BaseError, OSError) as error:
            if not re.search(_IN_USE, str(error)):
                raise
        time.sleep(pause)
    return change(*arguments, **keywords)
