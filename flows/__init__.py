"""The job: its configuration, its stages, the Prefect flows over them, and the command line."""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from flows.job.file import load_job
    from flows.pipeline import run_job

__all__ = ["load_job", "run_job"]

# Loaded on first use, so that the command answers --help at once.
_HOMES = {"load_job": "job_file", "run_job": "pipeline"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
