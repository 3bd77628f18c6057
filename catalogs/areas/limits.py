"""How large a user's shape may be, and which part of a file is meant."""

from dataclasses import dataclass
from pathlib import Path

from catalogs.errors import CatalogError, suggest
from catalogs.text import check_size, read_bytes

DEFAULT_MAX_VERTICES = 2_000_000
DEFAULT_MAX_FILE_MB = 200.0
_SIZE_OPTION = "--max-file-mb"


@dataclass(frozen=True)
class Limits:
    """The limits on one input, which messages call ``source``, and the ``layer`` of it that is asked for."""

    source: str
    max_vertices: int
    max_bytes: int
    layer: str | None = None

    def read(self, path: Path) -> bytes:
        return read_bytes(path, max_bytes=self.max_bytes, limit_option=_SIZE_OPTION)

    def check_bytes(self, size: int) -> None:
        """For the sum of an input's parts, or what it unpacks to."""
        check_size(f"{self.source}, in all,", size, self.max_bytes, _SIZE_OPTION)

    def check_vertices(self, count: int) -> None:
        if count > self.max_vertices:
            raise CatalogError(
                f"{self.source} has more than {self.max_vertices:,} vertices. "
                "Simplify the shapes, or raise the limit with --max-vertices."
            )


def choose_layer(names: list[str], limits: Limits) -> str:
    """Of a file's layers, sheets or members, the one that is asked for, or else the only one."""
    if limits.layer is None:
        if len(names) > 1:
            listed = ", ".join(sorted(names)[:10])
            raise CatalogError(f"{limits.source} has {len(names)} layers: {listed}. Choose one with --layer NAME.")
        return names[0]
    wanted = limits.layer.strip().casefold()
    alike = [name for name in names if wanted in (name.casefold(), Path(name).stem.casefold())]
    if not alike:
        raise CatalogError(f"{limits.source} has no layer '{limits.layer}' with shapes. {suggest(wanted, names)}")
    return limits.layer if limits.layer in alike else alike[0]
