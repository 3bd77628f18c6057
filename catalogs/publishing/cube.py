"""The CF Zarr cube. Chunks are coded here, in the caller's own thread.

zarr would pass every chunk of every tile through its one event loop, which more workers cannot speed up.
"""

import math
import struct
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product

import numpy as np
from numcodecs import blosc

from catalogs.errors import CatalogError
from catalogs.publishing.cube_metadata import BLOSC, metadata_files
from catalogs.publishing.layers import Layer
from catalogs.publishing.manifest import DamagedResult, Folders, Manifest, Series, revision_key
from catalogs.storage import Store

_BLOSC_HEADER = struct.Struct("<4s3I")  # Versions, flags and item size; bytes in all, in a block, and compressed.
_BLOSC_IS_UNCOMPRESSED = 2
_HEAD_BYTES = 4096


@dataclass(frozen=True)
class Cube:
    """The cube of ``series`` under the key ``name``. Each chunk holds one date; one that is all nodata is left out.

    ``folders`` gives the place of each slice that does not lie under ``name``.
    """

    store: Store
    name: str
    series: Series
    folders: Folders = field(default_factory=dict)

    def folder(self, path: str, time: int) -> str:
        return self.folders.get(path, {}).get(time) or f"{self.name}/{path}/c/{time}"

    def write(self, top: int, left: int, images: Iterator[tuple[str, int, np.ndarray]]) -> Counter[str]:
        """Store each ``(array path, time index, stored values)`` with its corner on the corner of a chunk.

        Returns the number of chunks written at each :func:`place_of`.
        """

        def put(chunk: tuple[str, bytes]) -> str:
            self.store.put(*chunk)
            return place_of(chunk[0])

        arrays = self.series.arrays
        chunks = (
            chunk for path, time, image in images for chunk in self._cut(arrays[path], path, time, top, left, image)
        )
        return Counter(self.store.each(put, chunks))

    def read(self, path: str, time: int, rows: slice, columns: slice) -> np.ndarray:
        """The stored values of one date in a window that lies inside the grid."""
        layer, size = self.series.arrays[path], self.series.chunk
        image = np.full((rows.stop - rows.start, columns.stop - columns.start), layer.nodata, layer.dtype)
        if self._is_empty(path, time):
            return image
        places = list(product(*(range(span.start // size, (span.stop - 1) // size + 1) for span in (rows, columns))))
        contents = self.store.each(self.store.get, [self._key(path, time, *place) for place in places])
        if None in contents:
            self._check_absence(path, time)
        for (row, column), content in zip(places, contents, strict=True):
            if content is not None:
                (into_y, from_y), (into_x, from_x) = _overlap(rows, row, size), _overlap(columns, column, size)
                image[into_y, into_x] = self._decode(content, layer)[from_y, from_x]
        return image

    def read_pixel(self, path: str, time: int, row: int, column: int) -> int:
        """One stored value. Of its chunk, only the one compressed block that holds it is fetched and decoded."""
        layer, size = self.series.arrays[path], self.series.chunk
        key, dtype = self._key(path, time, row // size, column // size), np.dtype(layer.dtype).newbyteorder("<")
        if self._is_empty(path, time):
            return layer.nodata
        head = self.store.get_range(key, 0, _HEAD_BYTES)
        if head is None:
            self._check_absence(path, time)
            return layer.nodata
        with suppress(struct.error, RuntimeError, ValueError, LookupError, ZeroDivisionError):
            kind, whole, block_bytes, end = _BLOSC_HEADER.unpack_from(head)
            if not kind[2] & _BLOSC_IS_UNCOMPRESSED and whole % block_bytes == 0:
                block, offset = divmod((row % size * size + column % size) * dtype.itemsize, block_bytes)
                starts = struct.unpack_from(f"<{whole // block_bytes}I", head, _BLOSC_HEADER.size)
                start = starts[block]
                stop = min(later for later in (*starts, end) if later > start)  # Blocks may lie in any order.
                content = head[start:stop] if stop <= len(head) else self.store.get_range(key, start, stop)
                values = blosc.decompress(_lone_block(kind, block_bytes, content or b""))
                return int(np.frombuffer(values, dtype, 1, offset)[0])
        return int(self.read(path, time, slice(row, row + 1), slice(column, column + 1))[0, 0])

    def chunk_keys(self, slices: Collection[tuple[str, int]]) -> dict[tuple[str, int], list[str]]:
        """The keys of the chunks that are there, for each array path and time index."""
        prefixes = [self.folder(path, time) for path, time in slices]
        return dict(zip(slices, self.store.each(self.store.keys, prefixes), strict=True))

    def missing(self, chunks: Mapping[str, Mapping[int, int]]) -> set[tuple[str, int]]:
        """Those slices that should have ``chunks`` and have none. Left alone, they would pass for nodata."""
        slices = [(path, time) for path, counts in chunks.items() for time, count in counts.items() if count]
        return set(slices) - self.present(slices)

    def present(self, slices: Collection[tuple[str, int]]) -> set[tuple[str, int]]:
        """Those of ``slices`` that have a folder."""
        parents = list({self.folder(*entry).rpartition("/")[0] for entry in slices})
        listings = zip(parents, self.store.each(self.store.names, parents), strict=True)
        folders = {f"{parent}/{name}" for parent, names in listings for name in names}
        return {entry for entry in slices if self.folder(*entry) in folders}

    def describe(self, manifest: Manifest) -> None:
        """Write the metadata and the coordinates. The root, which lists all the rest, goes last."""
        files = metadata_files(manifest)
        root = files.pop("zarr.json")
        self.store.each(lambda key: self.store.put(f"{self.name}/{key}", files[key]), files)
        self.store.put(f"{self.name}/zarr.json", root)

    def _cut(
        self, layer: Layer, path: str, time: int, top: int, left: int, image: np.ndarray
    ) -> Iterator[tuple[str, bytes]]:
        size = self.series.chunk
        for y, x in product(*(range(0, length, size) for length in image.shape)):
            part = image[y : y + size, x : x + size]
            if part.flat[0] == layer.nodata and (part == layer.nodata).all():
                continue
            if part.shape != (size, size):
                part = np.pad(part, [(0, size - side) for side in part.shape], constant_values=layer.nodata)
            chunk = np.ascontiguousarray(part, np.dtype(layer.dtype).newbyteorder("<"))
            content = blosc.compress(chunk, BLOSC["cname"].encode(), BLOSC["clevel"], blosc.SHUFFLE)
            yield self._key(path, time, (top + y) // size, (left + x) // size), content

    def _decode(self, content: bytes, layer: Layer) -> np.ndarray:
        try:
            values = np.frombuffer(blosc.decompress(content), np.dtype(layer.dtype).newbyteorder("<"))
            return values.reshape(self.series.chunk, self.series.chunk)
        except (RuntimeError, ValueError):
            raise DamagedResult.of(self.store, f"a chunk of {self.name} cannot be read") from None

    def _key(self, path: str, time: int, row: int, column: int) -> str:
        return f"{self.folder(path, time)}/{row}/{column}"

    def _is_empty(self, path: str, time: int) -> bool:
        """Whether the slice is known to have no chunk."""
        return False

    def _check_absence(self, path: str, time: int) -> None:
        """Raise unless a chunk of the slice that was not found is absent because it is all nodata."""


@dataclass(frozen=True, kw_only=True)
class Snapshot(Cube):
    """The cube of one published revision. It gives that revision's values, or an error once they are deleted."""

    revision: str
    chunks: Mapping[str, Mapping[int, int]]

    @classmethod
    def of(cls, store: Store, manifest: Manifest) -> "Snapshot":
        place = store, manifest.cube, manifest.series, manifest.folders
        return cls(*place, revision=manifest.revision, chunks=manifest.chunks)

    def _is_empty(self, path: str, time: int) -> bool:
        return not self.chunks.get(path, {}).get(time)

    def _check_absence(self, path: str, time: int) -> None:
        # This file is deleted before any of the revision's chunks.
        if self.store.get_range(revision_key(self.revision, "provenance.json"), 0, 1) is None:
            raise CatalogError(
                f"The result in {self.store.location} has been replaced since it was opened, and the old files have "
                "been deleted. Open it again. An update keeps them for --keep-days."
            )
        if self.chunks[path][time] == math.prod(math.ceil(side / self.series.chunk) for side in self.series.shape):
            raise DamagedResult.of(self.store, f"chunks are missing from {self.folder(path, time)}")


def _lone_block(kind: bytes, size: int, content: bytes) -> bytes:
    """One compressed block of a Blosc buffer as a buffer of its own."""
    start = _BLOSC_HEADER.size + 4
    return _BLOSC_HEADER.pack(kind, size, size, start + len(content)) + struct.pack("<I", start) + content


def place_of(chunk_key: str) -> str:
    """A chunk's row and column."""
    return "/".join(chunk_key.split("/")[-2:])


def _overlap(span: slice, index: int, size: int) -> tuple[slice, slice]:
    """What ``span`` and chunk ``index`` share, counted from the start of each."""
    start, stop = max(span.start, index * size), min(span.stop, (index + 1) * size)
    return slice(start - span.start, stop - span.start), slice(start - index * size, stop - index * size)
