"""The job: its settings, its stages, and the Prefect flows over them."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flows.job.file import load_job
    from stacfuse._jobs import run_job

__all__ = ["load_job", "run_job"]

# Many Prefect projects keep their flows in a folder of this name with no __init__.py, which this package would hide.
__path__[:0] = [
    str(folder.absolute())
    for folder in (Path(entry, __name__) for entry in sys.path)
    if folder.is_dir() and not (folder / "__init__.py").exists()
]


def __getattr__(name: str) -> object:
    if name == "load_job":
        from flows.job.file import load_job

        return load_job
    if name == "run_job":
        from stacfuse._jobs import run_job  # It lives where the analyses are known.

        return run_job
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
