"""What GDAL can open in place of a layer of an HDF granule, or of a GeoTIFF behind NASA's login.

A granule is fetched and unpacked once, not for each tile: the job's part of each layer becomes a small local GeoTIFF.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import requests
from numpy.typing import NDArray
from rasterio.env import Env
from rasterio.io import MemoryFile
from rasterio.session import DummySession

from catalogs.access import documents, earthdata, granule_cache, hdf
from catalogs.access.assets import Asset, CutOut, ReadFailure
from catalogs.access.documents import is_http, is_remote, without_query
from catalogs.access.lattice import Window
from catalogs.errors import CatalogError

_CHUNK_BYTES = 2**20
_ADDRESSES_KEPT = 2**14

_signed_addresses: dict[tuple[str, str], str] = {}
# Each may be 200 MB, and lies on the disk beyond the cache's bound until it has been cut.
_downloads_at_once = threading.Semaphore(4)


def cut_out_layer(asset: Asset, token: str | None) -> Path:
    """The GeoTIFF of ``asset.layer``. ``token`` is the query string that its address needs, if any."""
    assert asset.layer is not None
    assert asset.cut_out is not None
    granule = granule_cache.name_for(without_query(asset.href), asset.version, _changed(asset.href))
    folder, wanted = granule_cache.folder(), asset.cut_out
    paths = {
        layer: folder / f"{granule}-{granule_cache.name_for(layer, wanted.bounds)}{granule_cache.CUT_OUT}"
        for layer in wanted.layers
    }
    if granule_cache.is_kept(paths[asset.layer]):
        return paths[asset.layer]
    with _downloads_at_once, granule_cache.writing(granule):
        if not granule_cache.is_kept(paths[asset.layer]):
            with _on_disk(asset, token, folder / f"{granule}{granule_cache.DOWNLOAD}") as source:
                images = _read(source, wanted)
            for layer, image in images.items():
                _save([_geotiff(*image)], paths[layer])
            if asset.layer not in images:
                raise ReadFailure("the file has no such layer")
    return paths[asset.layer]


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
    granule = granule_cache.name_for(asset.href, asset.version)
    path = granule_cache.folder() / f"{granule}{granule_cache.CUT_OUT}"
    if not granule_cache.is_kept(path):
        with granule_cache.writing(granule):
            if not path.exists():
                _fetch(asset, None, path)
    return str(path)


def _changed(href: str) -> tuple[int, int] | None:
    if is_remote(href) or not Path(href).is_file():
        return None
    status = Path(href).stat()
    return status.st_size, status.st_mtime_ns


@contextmanager
def _on_disk(asset: Asset, token: str | None, download: Path) -> Iterator[Path]:
    if not is_remote(asset.href):
        yield Path(asset.href)
        return
    if not granule_cache.is_kept(download):
        _fetch(asset, token, download)
    try:
        yield download
    except ReadFailure:
        # The provider may repair it.
        download.unlink(missing_ok=True)
        raise


def _fetch(asset: Asset, token: str | None, path: Path) -> None:
    """Download the whole of ``asset``, starting again if the connection breaks."""
    if not is_http(asset.href):
        try:
            _save(documents.stream_object(asset.href), path)
        except documents.Refused:
            raise ReadFailure("no such file") from None
        return
    url = asset.href + (f"?{token}" if token else "")
    ask: Callable[[str], requests.Response] = earthdata.get if earthdata.needs_login(url) else documents.get

    def download() -> requests.Response:
        with ask(url) as response:
            if not response.ok:
                raise ReadFailure(f"HTTP {response.status_code}")
            _save(response.iter_content(_CHUNK_BYTES), path)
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


def _save(chunks: Iterable[bytes], path: Path) -> None:
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.writelines(chunks)
        partial.replace(path)
    except requests.RequestException:
        raise
    except OSError as error:
        raise CatalogError(
            f"Cannot write in {path.parent}: {error.strerror}. Free some space, or set STACFUSE_CACHE_DIR."
        ) from None
    finally:
        partial.unlink(missing_ok=True)
