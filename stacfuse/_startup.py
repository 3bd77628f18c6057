"""Settings for a process of our own, such as the command's. A program that imports stacfuse keeps its own."""

import ctypes
import gc
import os
import sys
from contextlib import suppress
from traceback import walk_stack

# These modules import a package if it is installed, for features that we do not use. That is a tenth of a small job.
_OFFERED_BY = {
    "boto3": "rasterio.session",
    "jinja2": "dask.widgets",
    "scipy.fftpack": "dask.array.fft",
    "scipy.linalg": "numba.np.arraymath",
    "scipy.sparse": "dask.array.chunk_types",
    "cffi": "numba.core.typing.cffi_utils",
}
# glibc's M_TRIM_THRESHOLD, M_MMAP_MAX and M_ARENA_MAX.
_ONE_HEAP_THAT_IS_KEPT = {-1: 2**30, -4: 0, -8: 1}
_MOST_CORES_ON_ONE_HEAP = 4  # It has one lock.


class _WithoutOptionalImports:
    """Refuses each of those packages while its module is being imported. Anything else that asks for it gets it."""

    @staticmethod
    def find_spec(name: str, *_: object) -> None:
        if name in _OFFERED_BY:
            importing = (frame for frame, _ in walk_stack(None) if frame.f_code.co_name == "<module>")
            if any(frame.f_globals.get("__name__") == _OFFERED_BY[name] for frame in importing):
                raise ModuleNotFoundError(f"No module named '{name}'", name=name)


def prepare_process() -> None:
    # Imports make half a million lasting objects. Going over them again and again would be a fifth of a small job.
    gc.set_threshold(50_000)
    if _WithoutOptionalImports not in sys.meta_path:
        sys.meta_path.insert(0, _WithoutOptionalImports)
    # Each tile then takes the memory of the one before, where the system would clear new pages for every large array.
    if (os.cpu_count() or 1) <= _MOST_CORES_ON_ONE_HEAP and not any(name.startswith("MALLOC_") for name in os.environ):
        with suppress(OSError, AttributeError):
            for setting in _ONE_HEAP_THAT_IS_KEPT.items():
                ctypes.CDLL("libc.so.6").mallopt(*setting)
