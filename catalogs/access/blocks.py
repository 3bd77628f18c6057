"""The process's store of decoded blocks. Neighbouring tiles and their margins share blocks, which are fetched once.

Ten years of the blocks under one tile take a gigabyte, so they are kept in a temporary file. The system holds as much
of it in memory as it can spare.
"""

import os
import shutil
import tempfile
import threading
from collections import OrderedDict
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catalogs.errors import CatalogError

_DEFAULT_BYTES = 4 * 2**30
_MOST_BLOCKS = 2**17

_creating = threading.Lock()


class _Entry(NamedTuple):
    """``like`` has the block's shape and type, and its first value throughout. A uniform block is not in the file."""

    start: int
    like: NDArray[Any]
    is_uniform: bool


class BlockCache:
    """A ring of ``capacity`` bytes in which new blocks overwrite the oldest. If the disk fails, blocks are not kept.

    Positions count all bytes ever written, so a block is whole for as long as it starts within one turn of the end.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity, self._end = capacity, 0
        self._failed_at: int | None = None
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        if capacity:
            with suppress(OSError):
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115  It lasts as long as the cache.

    @property
    def room(self) -> int:
        """How many bytes of new blocks it can be counted on to keep: none while its writes fail."""
        return self.capacity if self._file and self._failed_at is None else 0

    def __contains__(self, key: Hashable) -> bool:
        entry = self._entries.get(key)
        return entry is not None and self._is_whole(entry)

    def get(self, key: Hashable, rows: slice) -> NDArray[Any] | None:
        """Some rows of a block, which cannot be changed."""
        entry = self._entries.get(key)
        if entry is None or self._file is None:
            return None
        like = entry.like[rows]
        if entry.is_uniform:
            return like
        with suppress(OSError):
            skipped = rows.start * like.shape[1] * like.itemsize
            content = self._read(self._file, like.nbytes, entry.start % self.capacity + skipped)
            # Checked afterwards, because another thread may have come round while this one read.
            if len(content) == like.nbytes and self._is_whole(entry):
                return np.ndarray(like.shape, like.dtype, content)
        return None

    def put(self, key: Hashable, block: NDArray[Any]) -> None:
        if self._file is None or block.nbytes > self.capacity:
            return
        first = block[0, 0]
        is_uniform = bool(block[-1, -1] == first and (block == first).all())
        like = np.ndarray(block.shape, block.dtype, first.tobytes(), strides=(0, 0))
        # Copied by numpy, which lets other threads run meanwhile.
        content = b"" if is_uniform else np.ascontiguousarray(block).data.cast("B")
        # Written under the lock: a slow write must not land on the blocks of the next turn.
        with self._lock:
            left = self.capacity - self._end % self.capacity
            start = self._end + (left if len(content) > left else 0)
            self._end = start + len(content)
            self._entries.pop(key, None)
            with suppress(OSError):
                if is_uniform or _write(self._file, content, start % self.capacity) == len(content):
                    self._entries[key] = _Entry(start, like, is_uniform)
            offset = start % self.capacity
            if key not in self._entries:
                self._failed_at = offset if self._failed_at is None else min(offset, self._failed_at)
            # The part of the file that is there already can be written on a full disk too.
            elif self._failed_at is not None and content and offset + len(content) > self._failed_at:
                self._failed_at = None
            if len(self._entries) > _MOST_BLOCKS:
                self._entries.popitem(last=False)

    def _read(self, file: IO[bytes], size: int, offset: int) -> bytes:
        if hasattr(os, "pread"):
            return os.pread(file.fileno(), size, offset)
        with self._lock:  # On Windows all threads share the file's one position.
            file.seek(offset)
            return file.read(size)

    def _is_whole(self, entry: _Entry) -> bool:
        return entry.is_uniform or entry.start >= self._end - self.capacity


def _write(file: IO[bytes], content: Any, offset: int) -> int:
    if hasattr(os, "pwrite"):
        return os.pwrite(file.fileno(), content, offset)
    file.seek(offset)
    return file.write(content)


def block_cache() -> BlockCache:
    with _creating:
        return _cache_of(os.getpid())


@cache
def _cache_of(_process: int) -> BlockCache:
    """A forked process must not write in its parent's file."""
    if (capacity := configured_bytes("STACFUSE_CACHE_MB")) is not None:
        return BlockCache(capacity)
    try:
        return BlockCache(min(_DEFAULT_BYTES, shutil.disk_usage(tempfile.gettempdir()).free // 4))
    except OSError:
        return BlockCache(0)


def configured_bytes(variable: str) -> int | None:
    """The size that an environment variable gives in megabytes, if it is set."""
    megabytes = os.environ.get(variable, "").strip()
    if megabytes and not megabytes.isdecimal():
        raise CatalogError(f"{variable} is '{megabytes}'. Give a whole number of megabytes, such as 4096.")
    return int(megabytes) * 2**20 if megabytes else None
