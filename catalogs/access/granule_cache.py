"""The machine's bounded folder of downloaded granules, their cut-out layers and unpacked bands, for all processes."""

import hashlib
import os
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import monotonic, time

import requests
from filelock import FileLock, Timeout

from catalogs.access.blocks import configured_bytes
from catalogs.errors import CatalogError

DOWNLOAD, CUT_OUT = ".download", ".tif"
_DEFAULT_BYTES = 10 * 2**30
_IN_USE_SECONDS = 60
_TESTS_REMEMBERED = 2**16

_tested: set[tuple[Path, str | None]] = set()
last_progress = float("-inf")
"""The monotonic time at which this process last added bytes to a file, as it does throughout a download."""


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


def is_kept(path: Path, search: str | None = None) -> bool:
    """Whether the cache holds ``path`` undamaged, which then counts as just used.

    Its checksum is tested once for each ``search``, or at every call that names none.
    """
    try:
        os.utime(path)
        if search is None or (path, search) not in _tested:
            if not _is_whole(path):
                return False
            if len(_tested) > _TESTS_REMEMBERED:
                _tested.clear()
            _tested.add((path, search))
    except OSError:
        return False
    return True


def _is_whole(path: Path) -> bool:
    with path.open("rb") as file:
        checksum, left = 0, os.fstat(file.fileno()).st_size - len(_seal(0))
        while left > 0 and (chunk := file.read(min(left, 2**20))):
            checksum, left = zlib.crc32(chunk, checksum), left - len(chunk)
        return file.read() == _seal(checksum)


def _seal(checksum: int) -> bytes:
    """What ends each file. GDAL and the HDF libraries do not look beyond a file's proper end."""
    return b"crc" + checksum.to_bytes(4)


def save(chunks: Iterable[bytes], path: Path) -> None:
    """Put a file in the cache, whole or not at all."""
    global last_progress
    partial, checksum = path.with_name(f"{path.name}.partial"), 0
    try:
        with partial.open("wb") as file:
            for chunk in chunks:
                file.write(chunk)
                checksum, last_progress = zlib.crc32(chunk, checksum), monotonic()
            file.write(_seal(checksum))
        partial.replace(path)
    except requests.RequestException:
        raise
    except OSError as error:
        raise CatalogError(
            f"Cannot write in {path.parent}: {error.strerror}. Free some space, or set STACFUSE_CACHE_DIR."
        ) from None
    finally:
        partial.unlink(missing_ok=True)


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
