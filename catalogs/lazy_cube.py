"""One revision's cube as a lazy xarray Dataset."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

from catalogs.errors import CatalogError
from catalogs.publishing.cube import Snapshot
from catalogs.publishing.cube_metadata import metadata_files
from catalogs.publishing.manifest import Manifest
from catalogs.storage import Store


def open_cube(store: Store, manifest: Manifest, group: str | None, **decoding: Any) -> xr.Dataset:
    """The layers of ``group``, read when they are indexed. ``decoding`` holds keywords of ``xarray.decode_cf``."""
    files: Any = {key: Buffer.from_bytes(content) for key, content in metadata_files(manifest).items()}
    prefix = f"{group.strip('/')}/".lstrip("/") if group else ""
    if f"{prefix}zarr.json" not in files:
        raise CatalogError(f"The result in {store.location} has no group '{group}'.")
    metadata, cube = MemoryStore(files, read_only=True), Snapshot.of(store, manifest)
    stored = xr.open_zarr(metadata, group=group, chunks=None, decode_cf=False, consolidated=True, zarr_format=3)
    for name, variable in stored.variables.items():
        if (path := f"{prefix}{name}") in manifest.series.arrays:
            variable.data = indexing.LazilyIndexedArray(_Array(cube, path, variable.shape))
        else:
            variable.load()
    decoded = xr.decode_cf(stored, **decoding)
    layers = {name: layer.variable for name, layer in decoded.data_vars.items() if layer.ndim == 3}
    return decoded.assign({name: _Layer(v.dims, v, v.attrs, v.encoding) for name, v in layers.items()})


class _Layer(xr.Variable):
    """A variable whose Dask tasks are named after its revision.

    ``open_dataset`` would name them after the address, and Dask would then take one revision for another.
    """

    __slots__ = ()

    def chunk(self, *args: Any, **kwargs: Any) -> Any:
        # Given no name, Dask makes one from the array, which holds the revision.
        kwargs["from_array_kwargs"] = {k: v for k, v in (kwargs.get("from_array_kwargs") or {}).items() if k != "name"}
        return self.to_base_variable().chunk(*args, **kwargs)


class _Array(BackendArray):
    """The stored values of one array over ``(time, y, x)``."""

    def __init__(self, cube: Snapshot, path: str, shape: tuple[int, ...]) -> None:
        self._cube, self._path = cube, path
        self.shape, self.dtype = shape, np.dtype(cube.series.arrays[path].dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        """Only the chunks that hold a wanted pixel are fetched."""
        picked = [np.arange(length)[part] for length, part in zip(self.shape, key, strict=True)]
        times, rows, columns = map(np.atleast_1d, picked)
        values = np.empty((len(times), len(rows), len(columns)), self.dtype)
        downs, acrosses = (_by_chunk(indices, self._cube.series.chunk) for indices in (rows, columns))

        def fill(part: tuple[int, slice, slice]) -> None:
            time, y, x = part[0], rows[part[1]], columns[part[2]]
            window = slice(y.min(), y.max() + 1), slice(x.min(), x.max() + 1)
            image = self._cube.read(self._path, int(times[time]), *window)
            values[part] = image.take(y - y.min(), axis=0).take(x - x.min(), axis=1)

        self._cube.store.each(
            fill, [(t, down, across) for t in range(len(times)) for down in downs for across in acrosses]
        )
        return values.reshape([len(indices) for indices in picked if np.ndim(indices)])


def _by_chunk(indices: np.ndarray, size: int) -> list[slice]:
    """The runs of ``indices`` that each lie in one chunk."""
    starts = np.flatnonzero(np.diff(indices // size, prepend=-1)).tolist()
    return list(map(slice, starts, [*starts[1:], len(indices)]))
