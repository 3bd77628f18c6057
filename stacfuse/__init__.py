"""Gap-free 30 m NDVI through time, with an uncertainty. Each command is a function of the same name here."""

from importlib import import_module
from typing import TYPE_CHECKING

from stacfuse import _neighbours

if TYPE_CHECKING:
    from catalogs.errors import CatalogError
    from catalogs.result import Result
    from fusion_core.errors import FusionError, FusionWarning
    from fusion_core.fusion import fuse
    from fusion_core.quality import Quality
    from stacfuse._jobs import check, demo, load, run, sample, serve, update, validate
    from stacfuse._results import (
        animate,
        anomalies,
        browse,
        changes,
        composite,
        harmonics,
        open,
        profile,
        seasons,
        status,
    )

__all__ = [
    "CatalogError", "FusionError", "FusionWarning", "Quality", "Result",
    "animate", "anomalies", "browse", "changes", "check", "composite", "demo", "fuse", "harmonics", "load", "open",
    "profile", "run", "sample", "seasons", "serve", "status", "update", "validate",
]  # fmt: skip

# Each is loaded on first use, so that importing this takes no time.
_HOMES = {"CatalogError": "catalogs.errors", "Result": "catalogs.result"}
_HOMES |= dict.fromkeys(("FusionError", "FusionWarning", "Quality", "fuse"), "fusion_core")
_HOMES |= dict.fromkeys(("check", "demo", "load", "run", "sample", "serve", "update", "validate"), "stacfuse._jobs")


def __getattr__(name: str) -> object:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    _neighbours.share_names()
    return getattr(import_module(_HOMES.get(name, "stacfuse._results")), name)


def __dir__() -> list[str]:
    return __all__
