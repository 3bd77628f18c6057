"""The grids in NASA's HDF-EOS files: HDF4 for MODIS, HDF5 for VIIRS. Values are given as stored."""

import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catalogs.access.assets import ReadFailure
from catalogs.access.documents import without_query
from catalogs.access.lattice import SINUSOIDAL, Window
from catalogs.errors import CatalogError

_HDF4, _HDF5 = b"\x0e\x03\x13\x01", b"\x89HDF"
_NUMBER_PAIR = r"=\(\s*([-+\d.eE]+)\s*,\s*([-+\d.eE]+)\s*\)"

# The HDF4 library is not thread-safe, even on different files.
_hdf4_lock = threading.RLock()


class NoHdf4Library(CatalogError):
    """pyhdf is missing. No item is to blame, so none is skipped for it."""


class Field(NamedTuple):
    """One layer: the cells that it fills, its fill values, and the function that reads rows and columns of it."""

    window: Window
    fill_values: tuple[float, ...]
    read: Callable[[slice, slice], NDArray[Any]]


def is_hdf(href: str) -> bool:
    return without_query(href).lower().endswith((".hdf", ".h5", ".he5"))


def plain_name(layer: str) -> str:
    """The same for "1 km 16 days NDVI" and "1_km_16_days_NDVI"."""
    return re.sub(r"[\W_]", "", layer).lower()


@contextmanager
def open_fields(path: Path) -> Iterator[dict[str, Field]]:
    """The gridded layers of a file by their :func:`plain_name`. They can be read inside the ``with`` block."""
    with _explained(path) as is_hdf4, (_open_hdf4 if is_hdf4 else _open_hdf5)(path) as fields:
        yield fields


def granule_name(path: Path) -> str:
    """The name that NASA gave a file, as its own metadata has it."""
    with _explained(path) as is_hdf4:
        if is_hdf4:
            with _hdf4_file(path) as file:
                return re.findall(r'(?s)LOCALGRANULEID.*?VALUE\s*=\s*"(.*?)"', _hdf4_text(file, "CoreMetadata.0"))[0]
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            name = np.ravel(file.attrs["LocalGranuleID"])[0]
        return name.decode("latin-1") if isinstance(name, bytes) else str(name)


def hdf4_error() -> type[Exception]:
    """The class of pyhdf's errors. Raises NoHdf4Library where pyhdf is missing."""
    try:
        from pyhdf.error import HDF4Error
        from pyhdf.SD import SD  # noqa: F401  It loads the compiled library, which may be absent by itself.
    except ImportError:
        raise NoHdf4Library(
            "NASA's MODIS files are HDF4, which needs the package pyhdf, and that is not installed. Install it with "
            "'conda install -c conda-forge pyhdf', or with 'pip install pyhdf' once the HDF4 library is there "
            "(libhdf4-dev on Debian). MODIS from planetary-computer or AppEEARS, and VIIRS, need none of this."
        ) from None
    return HDF4Error


@contextmanager
def _explained(path: Path) -> Iterator[bool]:
    """Gives whether the file is HDF4, and turns what its library raises into a ReadFailure."""
    try:
        with path.open("rb") as file:
            signature = file.read(4)
    except OSError as error:
        raise ReadFailure("no such file" if isinstance(error, FileNotFoundError) else "permission denied") from None
    if signature not in (_HDF4, _HDF5):
        raise ReadFailure("not an HDF file; a download without a login leaves a web page under that name")
    own_error = hdf4_error() if signature == _HDF4 else OSError
    try:
        yield signature == _HDF4
    except (own_error, OSError, LookupError, RuntimeError, ValueError):
        raise ReadFailure("the file is cut short or damaged, or holds no HDF-EOS grid") from None


@contextmanager
def _hdf4_file(path: Path) -> Iterator[Any]:
    from pyhdf.SD import SD

    with _hdf4_lock:
        file = SD(str(path))
        try:
            yield file
        finally:
            file.end()


def _hdf4_text(file: Any, name: str) -> str:
    """Asked for by name, because pyhdf turns each attribute into text a character at a time."""
    attribute = file.attr(name)
    attribute.index()
    return str(attribute.get())


@contextmanager
def _open_hdf4(path: Path) -> Iterator[dict[str, Field]]:
    with _hdf4_file(path) as file:
        corners = _corners(_hdf4_text(file, "StructMetadata.0"))
        shapes = {name: shape for name, (_, shape, *_) in file.datasets().items() if len(shape) == 2}
        layers = {name: file.select(name) for name in shapes if plain_name(name) in corners}
        try:
            yield {
                plain_name(name): _field(layer, shapes[name], corners[plain_name(name)], _hdf4_fill(layer))
                for name, layer in layers.items()
            }
        finally:
            for layer in layers.values():
                layer.endaccess()


def _hdf4_fill(layer: Any) -> Any:
    from pyhdf.error import HDF4Error

    try:
        return layer.getfillvalue()
    except HDF4Error:
        return ()


@contextmanager
def _open_hdf5(path: Path) -> Iterator[dict[str, Field]]:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        corners = _corners(bytes(file["HDFEOS INFORMATION/StructMetadata.0"][()]).decode("latin-1"))
        layers = {
            plain_name(n): one for grid in file["HDFEOS/GRIDS"].values() for n, one in grid["Data Fields"].items()
        }
        yield {
            name: _field(layer, layer.shape, corners[name], layer.attrs.get("_FillValue", ()))
            for name, layer in layers.items()
            if layer.ndim == 2 and name in corners
        }


def _corners(structure: str) -> dict[str, tuple[float, ...]]:
    """West, north, east and south of each layer's grid. A grid's name says nothing: subsetting changes it."""
    corners: dict[str, tuple[float, ...]] = {}
    for grid in structure.split("GridName=")[1:]:
        found = [re.search(name + _NUMBER_PAIR, grid) for name in ("UpperLeftPointMtrs", "LowerRightMtrs")]
        if "SNSOID" not in grid or not all(found):
            raise ReadFailure("its grid is not the sinusoidal one; convert it to GeoTIFF")
        edges = tuple(float(number) for pair in found if pair for number in pair.groups())
        corners |= dict.fromkeys(map(plain_name, re.findall(r'DataFieldName="(.*?)"', grid)), edges)
    return corners


def _field(layer: Any, shape: tuple[int, int], corners: tuple[float, ...], fill: Any) -> Field:
    west, north, east, south = corners
    transform = ((east - west) / shape[1], 0, west, 0, (south - north) / shape[0], north)
    fills = np.ravel(fill)
    # VIIRS gives its flags the fill value "N/A".
    numbers = tuple(fills.tolist()) if fills.dtype.kind in "iuf" else ()
    return Field(Window.of(SINUSOIDAL, transform, shape), numbers, lambda rows, columns: layer[rows, columns])
