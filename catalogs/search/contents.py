"""What is known of the contents of an item's files, without reading them."""

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from catalogs.access.documents import Json, is_remote

_STATED = ("file:checksum", "checksum:multihash", "file:size", "updated")


class Contents(NamedTuple):
    """``digest`` changes when a file is replaced at its address, and is empty if nothing would tell of that.

    ``updated`` is when the catalog says that one of the files last changed.
    """

    digest: str = ""
    updated: datetime | None = None

    def joined(self, other: "Contents") -> "Contents":
        return Contents(self.digest + other.digest, max(filter(None, (self.updated, other.updated)), default=None))


def stated_contents(entry: Json) -> Json:
    """The fields of a STAC asset that change when its file is replaced."""
    return {key: entry[key] for key in _STATED if entry.get(key)}


def contents_of(files: Iterable[tuple[Json, str]]) -> Contents:
    """``files`` are STAC assets, each with its absolute address."""
    facts, moments = [], []
    for entry, href in files:
        facts += [f"{key}={value}" for key, value in stated_contents(entry).items()]
        with suppress(ValueError):
            moment = datetime.fromisoformat(str(entry.get("updated")).upper())
            moments.append(moment if moment.tzinfo else moment.replace(tzinfo=UTC))
        if not is_remote(href):
            with suppress(OSError, ValueError):  # The read will say what is wrong.
                status = os.stat(href)  # noqa: PTH116
                facts.append(f"{status.st_size} bytes at {status.st_mtime_ns}")
    digest = hashlib.sha256(repr(sorted(facts)).encode()).hexdigest()[:12] if facts else ""
    return Contents(digest, max(moments, default=None))
