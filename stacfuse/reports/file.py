"""One output file, in a folder or a bucket, that replaces nothing but an earlier one of ours."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from catalogs.errors import CatalogError, redact
from catalogs.storage import Store


@dataclass(frozen=True)
class OutputFile:
    store: Store
    name: str

    @classmethod
    def at(cls, out: str | Path, endings: Sequence[str]) -> "OutputFile":
        folder, name = re.fullmatch(r"(.*?)([^/\\]*)", str(out), re.DOTALL).groups()  # type: ignore[union-attr]
        if not name.lower().endswith(tuple(endings)):
            choices = " or ".join(endings)
            raise CatalogError(f"Cannot use {redact(str(out))} for --out. Give a file's name that ends in {choices}.")
        return cls(Store.at(folder or "."), name)

    @property
    def ending(self) -> str:
        return self.name[self.name.rindex(".") :].lower()

    def check(self, is_ours: Callable[[bytes], bool], *, overwrite: bool) -> None:
        if self.store.folder and (self.store.folder / self.name).is_dir():
            raise CatalogError(f"{self} is a folder. Move it away, or choose another --out.")
        if not overwrite and (content := self.store.get(self.name)) is not None and not is_ours(content):
            raise CatalogError(
                f"{self} exists, and is not as stacfuse left it. "
                "Choose another --out, or pass --overwrite to replace it."
            )

    def write(self, content: bytes) -> None:
        self.store.put(self.name, content)

    def __str__(self) -> str:
        return self.store.href(self.name)
