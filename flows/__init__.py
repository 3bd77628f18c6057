"""The job: its settings, its stages, and the Prefect flows over them."""

import sys
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flows.job.file import load_job
    from flows.pipeline import run_job

__all__ = ["load_job", "run_job"]

# Many Prefect projects keep their flows in a folder of this name with no __init__.py, which this package would hide.
__path__[:0] = [
    str(folder.absolute())
    for folder in (Path(entry, __name__) for entry in sys.path)
    if folder.is_dir() and not (folder / "__init__.py").exists()
]
_HOMES = {"load_job": "flows.job.file", "run_job": "flows.pipeline"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
