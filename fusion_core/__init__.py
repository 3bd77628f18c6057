"""Arrays in, arrays out: fusion methods, validation and time-series analysis."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fusion_core.errors import FusionError, FusionWarning
    from fusion_core.fusion import fuse
    from fusion_core.methods import METHODS
    from fusion_core.quality import Quality

__all__ = ["METHODS", "FusionError", "FusionWarning", "Quality", "fuse"]

# Loaded on first use, so that a job can be refused without importing numba and xarray.
_HOMES = {
    "METHODS": "methods",
    "FusionError": "errors",
    "FusionWarning": "errors",
    "Quality": "quality",
    "fuse": "fusion",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
