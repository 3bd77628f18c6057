"""All that the viewer may read: the files of one result, and its latest revision."""

import os
import re
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import obstore

from catalogs.errors import CatalogError
from catalogs.publishing import signature
from catalogs.publishing.manifest import COLLECTION, FOLDERS, read_manifest
from catalogs.publishing.stac import CATALOG
from catalogs.result import Result, open_result
from catalogs.storage import Store

# A result may have been written among other files. Those, and hidden ones such as the lease, stay private.
_FILES = "|".join(map(re.escape, (CATALOG, COLLECTION)))
_FOLDERS = "|".join(map(re.escape, FOLDERS))
_PUBLISHED_KEY = re.compile(rf"{_FILES}|({_FOLDERS})(/\w[\w.-]{{0,200}}){{1,8}}", re.ASCII)
_SECONDS_BETWEEN_CHECKS = 1
_PIECE_BYTES = 2**20


class FileFacts(NamedTuple):
    size: int
    tag: str


class PublishedFiles(Store):
    """A store in which nothing can be read but the result's own files, and those only from inside its folder."""

    def get_with_tag(self, key: str) -> tuple[bytes | None, str | None]:
        return super().get_with_tag(self._checked(key))

    def get_range(self, key: str, start: int, stop: int) -> bytes | None:
        return super().get_range(self._checked(key), start, stop)

    def facts(self, key: str) -> FileFacts | None:
        """The size and entity tag of ``key``, or None if it is missing or not ours to show."""
        if not self._is_published(key) or (self.folder and not (self.folder / key).is_file()):
            return None
        with self._explained("read", key):
            try:
                return _facts(obstore.head(self.backend, self.path(key)))
            except FileNotFoundError:
                return None

    def stream(self, key: str, span: tuple[int, int] | None) -> tuple[FileFacts, Iterator[memoryview]]:
        """The content of ``key``, or a half-open ``span`` of it, in pieces, with the facts of that very version."""
        with self._explained("read", key):
            options: Any = {"range": span} if span else {}
            response = obstore.get(self.backend, self.path(self._checked(key)), options=options)
        return _facts(response.meta), map(memoryview, response.stream(_PIECE_BYTES))

    def _checked(self, key: str) -> str:
        if not self._is_published(key):
            raise CatalogError(
                f"{self.href(key)} leads out of the result, so it is not read. Put the file itself there."
            )
        return key

    def _is_published(self, key: str) -> bool:
        if not _PUBLISHED_KEY.fullmatch(key):
            return False
        if "://" in self.location:
            return True
        root = self.location.rstrip(os.sep) + os.sep
        target = os.path.realpath(root + key)
        return target.startswith(root) and bool(_PUBLISHED_KEY.fullmatch(target[len(root) :].replace(os.sep, "/")))


class Source:
    """The result in ``out``, which follows each update that is published there."""

    def __init__(self, out: str | Path) -> None:
        self.files = PublishedFiles(open_result(out).store.location)
        self._lock = threading.Lock()
        self._collection, self._result = self._read()
        self._checked_at = time.monotonic()

    def latest(self) -> Result:
        with self._lock:
            if time.monotonic() - self._checked_at > _SECONDS_BETWEEN_CHECKS:
                if self.files.facts(COLLECTION) != self._collection:
                    self._collection, self._result = self._read()
                self._checked_at = time.monotonic()
            return self._result

    def _read(self) -> tuple[FileFacts | None, Result]:
        collection = self.files.facts(COLLECTION)  # First, so that a commit just after it is seen next time.
        manifest, _ = read_manifest(self.files)
        if manifest is None:
            raise CatalogError(f"The result in {self.files.location} is gone. Put it back, or make it again.")
        return collection, Result(self.files, manifest)


def version_of(result: Result) -> str:
    """Differs whenever the pixels may. The revision alone repeats when a result is deleted and made again."""
    return signature([result.manifest.revision, result.manifest.updated])


def _facts(meta: Any) -> FileFacts:
    return FileFacts(meta["size"], f'"{signature([meta["e_tag"], meta["last_modified"], meta["size"]])}"')
