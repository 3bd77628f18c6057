"""Stacking the assets of many granules on one window, with stackstac or odc-stac.

Their own readers sign too early, hide failures and warp differently from one window to the next. Each library lets
its reader be replaced, so both get ours, and they return the same pixels. To them an asset's address is
"item number/name": no URL enters their graphs or logs.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from contextvars import ContextVar
from datetime import UTC, datetime, time
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from catalogs.access.lattice import Window
from catalogs.access.rasters import fill_value
from catalogs.loading.decoding import Pixels, Reading

ReadAsset = Callable[[int, str], NDArray[Any]]

_DTYPES = ("float32", "uint16")
_BATCH_BYTES = 16 * 2**20
_PROJECTION = "https://stac-extensions.github.io/projection/v2.0.0/schema.json"
# Enough for the patches of a fit, which one variable reads after another.
_STACKS_KEPT = 96
_read_band: ContextVar[ReadAsset] = ContextVar("read_band")


class _Chunk(NamedTuple):
    graph: dict[Any, Any]
    key: Any


def _with_stackstac(readings: Sequence[Reading], window: Window, read: ReadAsset) -> Iterator[Pixels]:
    import dask

    batches = _batches(readings, window)
    for_dtype = {dtype: [_bands(reading, dtype) for reading in readings] for dtype in _DTYPES}
    # A stack has one type and one fill value, so measurements and flags each get their own.
    stacks = []
    for dtype, bands in for_dtype.items():
        if any(bands):
            items = tuple((one.granule.id, one.granule.day, *own) for one, own in zip(readings, bands, strict=True))
            stacks.append((bands, _stackstac_chunks(items, window, dtype, len(batches[0]))))

    def compute(bands: list[dict[str, str]], chunk: _Chunk) -> NDArray[Any]:
        token = _read_band.set(lambda number, band: read(number, bands[number][band]))
        try:
            # Computed on this thread: tiles are what runs in parallel.
            return dask.get(*chunk)
        finally:
            _read_band.reset(token)

    for place, batch in enumerate(batches):
        blocks = [(bands, compute(bands, chunks[place])) for bands, chunks in stacks]
        for step, number in enumerate(batch):
            yield {key: block[step, k] for bands, block in blocks for k, key in enumerate(bands[number].values())}


@lru_cache(maxsize=_STACKS_KEPT)
def _stackstac_chunks(items: tuple[tuple, ...], window: Window, dtype: str, batch_size: int) -> list[_Chunk]:
    """The chunks of an (item, band, y, x) stack. Each of ``items`` is an id, a day, and the names of its bands.

    They name no asset, so one stack serves every variable that reads as many bands of the same items.
    """
    import dask
    import stackstac
    from dask.core import flatten, get_dependencies

    code = window.lattice.crs.removeprefix("EPSG:")
    epsg = int(code) if code.isdecimal() else 0  # Only a label: nothing is warped.
    documents = [
        {
            "id": name,
            "properties": {"datetime": str(day), "proj:epsg": epsg, "proj:bbox": window.bounds},
            "assets": {band: {"href": f"{number}/{band}"} for band in own},
        }
        for number, (name, day, *own) in enumerate(items)
    ]
    bands = list(max(items, key=len)[2:])
    cube = stackstac.stack(
        documents,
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
        reader=_StackstacReader,
    ).data
    graph = dict(cube.dask)
    # A chunk depends only on its table of readers, which reads no pixel and so can be made now.
    needs = {key: get_dependencies(graph, key) for key in flatten(cube.__dask_keys__())}
    names = [name for own in needs.values() for name in own]
    reads = {key: graph.pop(key) for key in needs}  # Older versions of Dask run every task that they are given.
    tables = dict(zip(names, dask.get(graph, names), strict=True))
    return [_Chunk({key: reads[key]} | {name: tables[name] for name in own}, key) for key, own in needs.items()]


class _StackstacReader:
    """Takes the place of stackstac's own. It reads through the load that is computing a chunk on this thread."""

    __slots__ = ("_url",)

    def __init__(self, *, url: str, **_: object) -> None:
        self._url = url

    def read(self, _window: object) -> NDArray[Any]:
        return _read_band.get()(*_parse(self._url))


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
