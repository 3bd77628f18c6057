"""The machine's bounded folder of downloaded granules and of the layers cut out of them. All processes share it."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import time

from filelock import FileLock, Timeout

from catalogs.access.blocks import configured_bytes
from catalogs.errors import CatalogError

DOWNLOAD, CUT_OUT = ".download", ".tif"
_DEFAULT_BYTES = 10 * 2**30
_IN_USE_SECONDS = 60


def name_for(*identity: object) -> str:
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:24]


def folder() -> Path:
    """STACFUSE_CACHE_DIR, or else the user's cache folder, or where that cannot be written a temporary one."""
    chosen = os.environ.get("STACFUSE_CACHE_DIR")
    usual = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "stacfuse")  # noqa: PTH111
    spare = Path(tempfile.gettempdir(), f"stacfuse-{getattr(os, 'getuid', str)()}")
    for root in [Path(chosen)] if chosen else [usual, spare]:
        with suppress(OSError):
            (root / "granules" / "locks").mkdir(parents=True, exist_ok=True)
            if os.access(root / "granules", os.W_OK):
                return root / "granules"
    raise CatalogError(f"Cannot write in {chosen or usual}. Set STACFUSE_CACHE_DIR to a folder for NASA's granules.")


def is_kept(path: Path) -> bool:
    """Whether the cache holds ``path``, which then counts as just used."""
    try:
        os.utime(path)
    except FileNotFoundError:
        return False
    return True


@contextmanager
def writing(granule: str) -> Iterator[None]:
    """Be the only one on this machine to write the files whose names begin with ``granule``, then make room."""
    try:
        with _lock(granule):
            yield
    finally:
        _make_room()


def _lock(name: str, timeout: float = -1) -> FileLock:
    # Granules share 256 locks, because a lock's file can never be deleted safely.
    return FileLock(folder() / "locks" / name[:2], timeout)


def _make_room() -> None:
    """Downloads go first, oldest first: a job needs only its small cut-outs, however many granules it reads."""
    files = []
    for entry in os.scandir(folder()):
        with suppress(FileNotFoundError):
            if entry.is_file():
                files.append((entry.name.endswith(CUT_OUT), entry.stat().st_mtime, entry.stat().st_size, entry.path))
    limit = configured_bytes("STACFUSE_GRANULE_CACHE_MB")
    excess = sum(size for _, _, size, _ in files) - (_DEFAULT_BYTES if limit is None else limit)
    for is_cut_out, used, size, path in sorted(files):
        if excess <= 0 or (is_cut_out and time() - used < _IN_USE_SECONDS):
            return
        with suppress(Timeout, OSError), _lock(Path(path).name, timeout=0):
            Path(path).unlink()
            excess -= size
