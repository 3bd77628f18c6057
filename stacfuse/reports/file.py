"""One output file, in a folder or a bucket, that replaces nothing but an earlier one of ours."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from hashlib import sha256
from pathlib import Path

from catalogs.errors import CatalogError, redact
from catalogs.storage import Store

_WRITTEN = "written"


@dataclass(frozen=True)
class OutputFile:
    """Ours is known by the ``mark`` in its content, or else by a checksum that is kept beside it."""

    store: Store
    name: str
    mark: bytes | None = None

    @classmethod
    def at(cls, out: str | Path, endings: Sequence[str], mark: bytes | None = None) -> "OutputFile":
        folder, name = re.fullmatch(r"(.*?)([^/\\]*)", str(out), re.DOTALL).groups()  # type: ignore[union-attr]
        if not name.lower().endswith(tuple(endings)):
            choices = " or ".join(endings)
            raise CatalogError(f"Cannot use {redact(str(out))} for --out. Give a file's name that ends in {choices}.")
        return cls(Store.at(folder or "."), name, mark)

    @property
    def ending(self) -> str:
        return self.name[self.name.rindex(".") :].lower()

    @property
    def notes(self) -> Store:
        """A hidden folder beside the file."""
        return Store.at(self.store.href(f".{self.name}.stacfuse"))

    def check(self, *, overwrite: bool) -> None:
        if self.store.folder and (self.store.folder / self.name).is_dir():
            raise CatalogError(f"{self} is a folder. Move it away, or choose another --out.")
        if not overwrite and (content := self.store.get(self.name)) is not None and not self._is_ours(content):
            raise CatalogError(
                f"{self} exists, and is not as stacfuse left it. "
                "Choose another --out, or pass --overwrite to replace it."
            )

    def write(self, content: bytes) -> None:
        if self.mark is None:
            # Both checksums are kept, since a kill may leave either file in place.
            earlier = self.store.get(self.name) or content
            self.notes.put(_WRITTEN, b" ".join(map(_checksum, (earlier, content))))
        self.store.put(self.name, content)

    def _is_ours(self, content: bytes) -> bool:
        return self.mark in content if self.mark else _checksum(content) in (self.notes.get(_WRITTEN) or b"")

    def __str__(self) -> str:
        return self.store.href(self.name)


def _checksum(content: bytes) -> bytes:
    return sha256(content).hexdigest().encode()
