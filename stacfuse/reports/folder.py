"""Write a page and its tables to a folder or a bucket, and replace only what the same command left there."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from hashlib import sha256

from catalogs.errors import CatalogError
from catalogs.storage import Store

PAGE = "report.html"


@dataclass(frozen=True)
class ReportFolder:
    """Where ``command`` writes its page and any of the ``tables``.

    The page ends with the checksum of each table, so that a table which somebody has since edited is told from ours.
    """

    store: Store
    command: str
    tables: Sequence[str]
    overwrite: bool = False

    def check(self) -> None:
        """Refuse now what :meth:`write` would refuse after all the work."""
        if folder := self.store.folder:
            nearest = next(path for path in (folder, *folder.parents) if path.exists())
            if not os.access(nearest, os.W_OK | os.X_OK):
                raise CatalogError(f"Cannot write in {nearest}: permission is denied. Choose another --out.")
        others = [name for name, is_ours in self._present().items() if not is_ours]
        if others and not self.overwrite:
            raise CatalogError(
                f"{self.store.location} already holds {', '.join(others)}, not as stacfuse {self.command} left it. "
                "Choose another --out, or pass --overwrite to replace what is there."
            )

    def write(self, page: bytes, tables: Mapping[str, bytes]) -> list[str]:
        """Write them, remove our earlier tables that this run has none of, and return where the new files are."""
        self.check()
        stale = [name for name, is_ours in self._present().items() if is_ours and name not in (PAGE, *tables)]
        for name, content in tables.items():
            self.store.put(name, content)
        if stale:
            self.store.delete(stale)
        marks = [self._mark(PAGE, b""), *(self._mark(name, content) for name, content in tables.items())]
        self.store.put(PAGE, b"\n".join([page, *marks, b""]))
        return [self.store.href(name) for name in (PAGE, *tables)]

    def _present(self) -> dict[str, bool]:
        """Those of our names that are taken, and whether by a file of ours."""
        page = self.store.get(PAGE)
        found = {} if page is None else {PAGE: self._mark(PAGE, b"") in page}
        for name in self.tables:
            if (content := self.store.get(name)) is not None:
                found[name] = self._mark(name, content) in (page or b"")
        return found

    def _mark(self, name: str, content: bytes) -> bytes:
        checksum = f" {sha256(content).hexdigest()}" if content else ""
        return f"<!-- stacfuse {self.command} wrote {name}{checksum} -->".encode()
