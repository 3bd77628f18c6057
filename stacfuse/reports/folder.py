"""Write a page and its tables to a folder or a bucket, and replace only what the same command left there."""

import logging
import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256

from catalogs.errors import CatalogError
from catalogs.storage import Lease, Store

logger = logging.getLogger(__name__)

PAGE = "report.html"
_WORK = ".stacfuse/report"
_UNFINISHED = f"{_WORK}/unfinished.txt"


@dataclass(frozen=True)
class ReportFolder:
    """Where ``command`` writes its page and any of the ``tables``.

    The page ends with the checksum of each table, so that a table which somebody has since edited is told from ours.
    Until the page is written a note holds those checksums, so that the tables of a killed run are still known as ours.
    """

    store: Store
    command: str
    tables: Sequence[str]
    overwrite: bool = False
    optional: Collection[str] = ()
    """These tables are left out where somebody else's file has their name, even with ``overwrite``."""

    def check(self) -> None:
        """Refuse now what :meth:`write` would refuse after all the work."""
        if folder := self.store.folder:
            nearest = next(path for path in (folder, *folder.parents) if path.exists())
            if not os.access(nearest, os.W_OK | os.X_OK):
                raise CatalogError(f"Cannot write in {nearest}: permission is denied. Choose another --out.")
        self._own_files()

    def write(self, page: bytes, tables: Mapping[str, bytes]) -> list[str]:
        """Write them, remove our earlier tables that this run has none of, and return where the new files are."""
        self.check()
        store, own = self.store, self._own_files()
        taken = [name for name in self.optional if name not in own and store.get(name) is not None]
        for name in taken:
            logger.warning(
                f"{store.href(name)} is not as stacfuse {self.command} left it, so it stays as it is. "
                "Move it away to get a new one."
            )
        tables = {name: content for name, content in tables.items() if name not in taken}
        marks = [self._mark(PAGE, b""), *(self._mark(name, content) for name, content in tables.items())]
        # A lease of its own, since a validation may share its folder with a job that is running.
        with Lease(store, folder=f"{_WORK}/leases") as lease:
            earlier = self._own_files()
            store.put(_UNFINISHED, b"\n".join([*earlier.values(), *marks]))
            store.delete([*(earlier.keys() - {PAGE, *tables}), *store.partial_files(PAGE, *self.tables, _UNFINISHED)])
            for name, content in {**tables, PAGE: b"\n".join([page, *marks, b""])}.items():
                lease.confirm()
                store.put(name, content)
            lease.confirm()
            store.delete([_UNFINISHED])
        return [store.href(name) for name in (PAGE, *tables)]

    def _own_files(self) -> dict[str, bytes]:
        """The mark of each file that this command wrote. Raises if somebody else's file has one of our names."""
        page, unfinished = self.store.get(PAGE), self.store.get(_UNFINISHED) or b""
        own, others = {}, []
        if page is not None and self._mark(PAGE, b"") not in page:
            others.append(PAGE)
        for name in self.tables:
            if (content := self.store.get(name)) is None:
                continue
            mark = self._mark(name, content)
            if mark in (page or b"") or mark in unfinished or self._was_just_written(mark):
                own[name] = mark
            elif name not in self.optional:
                others.append(name)
        if others and not self.overwrite:
            raise CatalogError(
                f"{self.store.location} already holds {', '.join(others)}, not as stacfuse {self.command} left it. "
                "Choose another --out, or pass --overwrite to replace what is there."
            )
        return own

    def _was_just_written(self, mark: bytes) -> bool:
        """Whether another run of the command has written that table since the page and the note were read."""
        return any(mark in (self.store.get(key) or b"") for key in (_UNFINISHED, PAGE))

    def _mark(self, name: str, content: bytes) -> bytes:
        checksum = f" {sha256(content).hexdigest()}" if content else ""
        return f"<!-- stacfuse {self.command} wrote {name}{checksum} -->".encode()
