"""Stacking the assets of many granules on one window, with stackstac or odc-stac.

Their own readers sign too early, hide failures and warp differently from one window to the next. Each library lets
its reader be replaced, so both get ours, and they return the same pixels. To them an asset's address is
"item number/key": no URL enters their graphs or logs.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from datetime import UTC, datetime, time
from types import SimpleNamespace
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from catalogs.access.lattice import Window
from catalogs.access.rasters import fill_value
from catalogs.loading.decoding import Pixels, Reading

ReadAsset = Callable[[int, str], NDArray[Any]]

_DTYPES = ("float32", "uint16")
_BATCH_BYTES = 16 * 2**20
_PROJECTION = "https://stac-extensions.github.io/projection/v2.0.0/schema.json"


def _with_stackstac(readings: Sequence[Reading], window: Window, read: ReadAsset) -> Iterator[Pixels]:
    import dask
    from dask.optimization import cull

    batches = _batches(readings, window)
    # A stack has one type and one fill value, so measurements and flags each get their own.
    dtypes = [dtype for dtype in _DTYPES if any(_bands(reading, dtype) for reading in readings)]
    cubes = [_stackstac_cube(readings, window, dtype, len(batches[0]), read) for dtype in dtypes]
    graph = {key: task for cube in cubes for key, task in cube.dask.items()}
    for chunk, batch in enumerate(batches):
        keys = [(cube.name, chunk, 0, 0, 0) for cube in cubes]
        # Computed on this thread: tiles are what runs in parallel.
        blocks = dask.get(cull(graph, keys)[0], keys)
        for step, number in enumerate(batch):
            yield {
                key: block[step, band]
                for dtype, block in zip(dtypes, blocks, strict=True)
                for band, key in enumerate(_bands(readings[number], dtype).values())
            }


def _stackstac_cube(readings: Sequence[Reading], window: Window, dtype: str, batch_size: int, read: ReadAsset) -> Any:
    """A lazy (item, band, y, x) array of the assets that are read as ``dtype``."""
    import stackstac

    code = window.lattice.crs.removeprefix("EPSG:")
    epsg = int(code) if code.isdecimal() else 0  # Only a label: nothing is warped.
    items = [
        {
            "id": reading.granule.id,
            "properties": {"datetime": str(reading.granule.day), "proj:epsg": epsg, "proj:bbox": window.bounds},
            "assets": {band: {"href": f"{number}/{key}"} for band, key in _bands(reading, dtype).items()},
        }
        for number, reading in enumerate(readings)
    ]
    bands = sorted(
        {band for reading in readings for band in _bands(reading, dtype)}, key=lambda band: (len(band), band)
    )
    return stackstac.stack(
        items,
        assets=bands,
        epsg=epsg,
        resolution=(window.lattice.cell_width, window.lattice.cell_height),
        bounds=window.bounds,
        snap_bounds=False,
        chunksize=(batch_size, len(bands), *window.shape),
        dtype=np.dtype(dtype),
        fill_value=fill_value(dtype),
        rescale=False,
        sortby_date=False,
        xy_coords=False,
        properties=False,
        band_coords=False,
        errors_as_nodata=(),
        reader=_StackstacReaders(read),
    ).data


class _StackstacReaders:
    """Stands in for stackstac's reader class."""

    def __init__(self, read: ReadAsset) -> None:
        self._read, self._name = read, uuid4().hex

    def __call__(self, *, url: str, **_: object) -> Any:
        return SimpleNamespace(read=lambda _window: self._read(*_parse(url)))

    def __dask_tokenize__(self) -> str:
        return self._name


def _with_odc(readings: Sequence[Reading], window: Window, read: ReadAsset) -> Iterator[Pixels]:
    import odc.stac
    from odc.geo.geobox import GeoBox

    geobox, driver = GeoBox(window.shape, window.transform, window.lattice.crs), _odc_driver(read)
    for batch in _batches(readings, window):
        dtypes = {band: dtype for number in batch for dtype in _DTYPES for band in _bands(readings[number], dtype)}
        items = [_odc_item(number, readings[number], window) for number in batch]
        cube = odc.stac.load(items, list(dtypes), groupby="id", geobox=geobox, dtype=dtypes, driver=driver)
        arrays = {band: cube[band].data for band in dtypes}
        for step, number in enumerate(batch):
            bands = (pair for dtype in _DTYPES for pair in _bands(readings[number], dtype).items())
            yield {key: arrays[band][step] for band, key in bands}


def _odc_item(number: int, reading: Reading, window: Window) -> Any:
    import pystac

    grid = {"proj:wkt2": window.lattice.crs, "proj:shape": window.shape, "proj:transform": window.transform[:6]}
    moment = datetime.combine(reading.granule.day, time(), UTC)
    # odc-stac orders by id, and must keep our order.
    item = pystac.Item(f"{number:09}", None, None, moment, grid, stac_extensions=[_PROJECTION])
    for dtype in _DTYPES:
        for band, key in _bands(reading, dtype).items():
            item.add_asset(
                band, pystac.Asset(f"item://{number}/{key}", media_type=pystac.MediaType.COG, roles=["data"])
            )
    return item


def _odc_driver(read: ReadAsset) -> Any:
    from odc.loader import RioDriver

    class Driver(RioDriver):
        def capture_env(self) -> dict[str, Any]:
            return {}

        def restore_env(self, env: Any, load_state: Any) -> Any:
            return nullcontext()

        def open(self, src: Any, ctx: Any) -> Any:
            address = _parse(src.uri.removeprefix("item://"))
            return SimpleNamespace(read=lambda *_, **__: (np.s_[:, :], read(*address)))

    return Driver()


def _bands(reading: Reading, dtype: str) -> dict[str, str]:
    """The keys of the assets read as ``dtype``, under names that all products share, such as "float32-0"."""
    keys = (key for key, its_dtype in reading.dtypes.items() if its_dtype == dtype)
    return {f"{dtype}-{position}": key for position, key in enumerate(keys)}


def _parse(address: str) -> tuple[int, str]:
    number, _, key = address.partition("/")
    return int(number), key


def _batches(readings: Sequence[Reading], window: Window) -> list[range]:
    """A few items at a time, so that memory does not grow with their number."""
    size = max(1, _BATCH_BYTES // readings[0].size(window))
    return [range(first, min(first + size, len(readings))) for first in range(0, len(readings), size)]


STACKERS = {"stackstac": _with_stackstac, "odc": _with_odc}
