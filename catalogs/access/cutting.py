"""What GDAL can open in place of a layer of an HDF granule, a compressed file, or a GeoTIFF behind NASA's login.

A granule is fetched and unpacked once, not for each tile: the job's part of each layer becomes a small local GeoTIFF.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
import requests
from numpy.typing import NDArray
from rasterio.env import Env
from rasterio.io import MemoryFile
from rasterio.session import DummySession

from catalogs.access import archives, documents, earthdata, granule_cache, hdf
from catalogs.access.assets import Asset, CutOut, ReadFailure
from catalogs.access.documents import is_http, is_remote, without_query
from catalogs.access.lattice import Window
from catalogs.errors import CatalogError

_CHUNK_BYTES = 2**16
_ADDRESSES_KEPT = 2**14

_signed_addresses: dict[tuple[str, str], str] = {}
# Each may be 200 MB, and lies on the disk beyond the cache's bound until it has been cut.
_downloads_at_once = threading.Semaphore(4)


def is_copied(asset: Asset) -> bool:
    """Whether GDAL is given a file of the granule cache in place of ``asset``."""
    return bool(asset.layer or (asset.member and asset.member.is_compressed))


def local_copy(asset: Asset, token: str | None, *, distrust: bool = False) -> Path:
    """The GeoTIFF of ``asset.layer``, or else the whole file, unpacked. A damaged copy is made again.

    ``token`` is the query string that its address needs, if any. With ``distrust``, a copy that has passed its test
    is tested again.
    """
    granule, search = _name(asset), None if distrust else asset.search
    path = (
        _layer_path(asset, asset.layer) if asset.layer else granule_cache.folder() / f"{granule}{granule_cache.CUT_OUT}"
    )
    if not granule_cache.is_kept(path, search):
        with _downloads_at_once, granule_cache.writing(granule):
            if not granule_cache.is_kept(path):
                if asset.layer:
                    _cut(asset, token)
                else:
                    _fetch(asset, token, path)
    return path


def _cut(asset: Asset, token: str | None) -> None:
    assert asset.cut_out is not None
    with _on_disk(asset, token) as source:
        images = _read(source, asset.cut_out)
    for layer, image in images.items():
        path = _layer_path(asset, layer)
        if not granule_cache.is_kept(path):
            granule_cache.save([_geotiff(*image)], path)
    if asset.layer not in images:
        raise ReadFailure("the file has no such layer")


def outside_the_login(asset: Asset, *, renew: bool = False) -> str:
    """The signed address to which NASA redirects, or else the path of a copy. GDAL is never given the login."""
    key = asset.href, asset.search
    if renew or key not in _signed_addresses:
        with earthdata.get(asset.href, {"Range": "bytes=0-0"}) as response:
            if not response.ok:
                raise ReadFailure(f"HTTP {response.status_code}")
            if len(_signed_addresses) > _ADDRESSES_KEPT:
                _signed_addresses.clear()
            _signed_addresses[key] = response.url
    if not earthdata.needs_login(address := _signed_addresses.get(key, asset.href)):
        return address
    if renew:
        # The copy could not be read, and the provider may have repaired its own since.
        with granule_cache.writing(_name(asset)):
            _fetch(asset, None, granule_cache.folder() / f"{_name(asset)}{granule_cache.CUT_OUT}")
    return str(local_copy(asset, None))


def is_fetched(asset: Asset) -> bool:
    """Whether the cache has the layer ``asset`` or its granule, so that reading it would download nothing."""
    return _layer_path(asset, asset.layer).exists() or _download_path(asset).exists()


def download_bytes(asset: Asset) -> int | None:
    """The size of a remote file, if its server tells that when asked for one byte."""
    with suppress(CatalogError, ValueError):
        if not is_http(asset.href):
            return documents.object_size(asset.href)
        ask = earthdata.get if earthdata.needs_login(asset.href) else documents.get
        with ask(asset.href, {"Range": "bytes=0-0"}) as response:
            whole = response.headers.get("Content-Range", "").rpartition("/")[2]
            return int(whole or response.headers.get("Content-Length", "")) if response.ok else None
    return None


def _name(asset: Asset) -> str:
    is_file = not is_remote(asset.href) and Path(asset.href).is_file()
    changed = ((status := Path(asset.href).stat()).st_size, status.st_mtime_ns) if is_file else None
    return granule_cache.name_for(without_query(asset.href), asset.version, changed, asset.member)


def _layer_path(asset: Asset, layer: str | None) -> Path:
    part = granule_cache.name_for(layer, asset.cut_out and asset.cut_out.bounds)
    return granule_cache.folder() / f"{_name(asset)}-{part}{granule_cache.CUT_OUT}"


def _download_path(asset: Asset) -> Path:
    return granule_cache.folder() / f"{_name(asset)}{granule_cache.DOWNLOAD}"


@contextmanager
def on_disk(asset: Asset) -> Iterator[Path]:
    """The HDF file of ``asset``, downloaded or unpacked if need be. It can be read inside the ``with`` block."""
    is_plain = not is_remote(asset.href) and not asset.member
    with nullcontext() if is_plain else granule_cache.writing(_name(asset)), _on_disk(asset, None) as path:
        yield path


@contextmanager
def _on_disk(asset: Asset, token: str | None) -> Iterator[Path]:
    if not is_remote(asset.href) and not asset.member:
        yield Path(asset.href)
        return
    if not granule_cache.is_kept(download := _download_path(asset)):
        _fetch(asset, token, download)
    try:
        yield download
    except ReadFailure:
        # The provider may repair it.
        download.unlink(missing_ok=True)
        raise


def _fetch(asset: Asset, token: str | None, path: Path) -> None:
    """Download the whole of ``asset``, starting again if the connection breaks."""
    if asset.member:
        granule_cache.save(archives.stream(asset.href, asset.member), path)
        return
    if not is_http(asset.href):
        try:
            granule_cache.save(documents.stream_object(asset.href), path)
        except documents.Refused:
            raise ReadFailure("no such file") from None
        return
    url = asset.href + (f"?{token}" if token else "")
    ask: Callable[[str], requests.Response] = earthdata.get if earthdata.needs_login(url) else documents.get

    def download() -> requests.Response:
        with ask(url) as response:
            if not response.ok:
                raise ReadFailure(f"HTTP {response.status_code}")
            granule_cache.save(response.iter_content(_CHUNK_BYTES), path)
        return response

    documents.with_retries(url, download)


def _read(path: Path, wanted: CutOut) -> dict[str, tuple[Window, NDArray[Any], float | None]]:
    """Each of the wanted layers that the file has: the cells, their values, and the one fill value left in them."""
    images = {}
    with hdf.open_fields(path) as fields:
        for layer in wanted.layers:
            if field := fields.get(hdf.plain_name(layer)):
                whole, (west, south, east, north) = field.window, wanted.bounds
                rows, columns = whole.lattice.position(np.array([west, east]), np.array([north, south]))
                down, across = _span(rows - whole.row, whole.height), _span(columns - whole.column, whole.width)
                pixels = np.array(field.read(down, across), ndmin=2)
                fills = field.fill_values
                if len(fills) > 1:
                    pixels[np.isin(pixels, fills)] = fills[0]
                window = Window(whole.lattice, whole.row + down.start, whole.column + across.start, *pixels.shape)
                images[layer] = window, pixels, next(iter(fills), None)
    return images


def _span(ends: NDArray[Any], length: int) -> slice:
    """The cells between two positions, and at least one."""
    first = int(np.clip(np.floor(ends[0]), 0, length - 1))
    return slice(first, int(np.clip(np.ceil(ends[1]), first + 1, length)))


def _geotiff(window: Window, pixels: NDArray[Any], fill: float | None) -> bytes:
    grid = {"height": window.height, "width": window.width, "crs": window.lattice.crs, "transform": window.transform}
    # Only a measurement's fill value is looked at, and flags may have one that their type cannot hold.
    nodata = fill if fill is not None and np.array(fill).astype(pixels.dtype) == fill else None
    with Env(DummySession()), MemoryFile() as memory:
        layout = {"tiled": True, "compress": "deflate", "zlevel": 1}
        with memory.open("GTiff", count=1, dtype=pixels.dtype, nodata=nodata, **grid, **layout) as file:
            file.write(pixels, 1)
        return bytes(memory.read())
