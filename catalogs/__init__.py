"""All that touches STAC or storage: products, search, loading, publishing and viewing."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from catalogs.errors import CatalogError

if TYPE_CHECKING:
    from catalogs.result import open_result

__all__ = ["CatalogError", "open_result"]

# A project's own folder of this name, with no __init__.py, would otherwise be hidden by this package.
__path__[:0] = [
    str(folder.absolute())
    for folder in (Path(entry, __name__) for entry in sys.path)
    if folder.is_dir() and not (folder / "__init__.py").exists()
]


def __getattr__(name: str) -> object:
    if name != "open_result":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from catalogs.result import open_result  # On first use, so that the command answers --help at once.

    return open_result
