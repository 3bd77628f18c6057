"""The reads of one call: started side by side, and with every failure kept so that one message can name them all."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catalogs.access.assets import ReadFailure
from catalogs.access.documents import is_remote
from catalogs.access.lattice import Window
from catalogs.access.opening import Opener
from catalogs.access.rasters import Raster, fill_value
from catalogs.access.threads import network_pool
from catalogs.errors import ServiceError, UnreadableInputs
from catalogs.loading.decoding import Pixels, Reading, checked_storage
from catalogs.loading.stacks import STACKERS

_BYTES_AT_ONCE = 128 * 2**20
# A guess at what waits in memory for each item: two 16-bit bands, in whole blocks around the window.
_BYTES_PER_CELL = 4
_BLOCK_CELLS = 512


class Load:
    """``loader`` names the library that stacks the assets. Leaving ``with`` raises if a read failed."""

    def __init__(self, loader: str) -> None:
        self._stack = STACKERS[loader]
        self._opener = Opener()
        self._failures: dict[str, str] = {}
        self._started: dict[tuple[int, str], Future[Callable[[], NDArray[Any]]]] = {}

    def __enter__(self) -> "Load":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._opener.stop()
        for future in self._started.values():
            future.cancel()
        if self._failures and kind is None:
            raise UnreadableInputs(self._failures)

    def read(self, readings: Sequence[Reading], window: Window) -> Iterator[tuple[Reading, Pixels]]:
        """In order, each reading that touches ``window`` with its stored values there. Others are not opened."""
        touching = [one for one in readings if one.granule.grid is None or window.may_touch(one.granule.grid)]
        if not touching:
            return
        cells = math.prod(side + _BLOCK_CELLS for side in window.shape)
        at_once = max(1, _BYTES_AT_ONCE // (cells * _BYTES_PER_CELL))
        next_to_start = 0

        def read_asset(number: int, key: str) -> NDArray[Any]:
            nonlocal next_to_start
            while next_to_start < min(number + at_once + 1, len(touching)):
                self._start(next_to_start, touching[next_to_start], window)
                next_to_start += 1
            return self._finish(number, touching[number], key, window)

        for reading, pixels in zip(touching, self._stack(touching, window, read_asset), strict=True):
            if not self._failures:
                yield reading, pixels

    def _start(self, number: int, reading: Reading, window: Window) -> None:
        """Remote files wait on the network side by side. Local or cached ones would gain nothing from that."""
        for key in reading.dtypes:
            asset = reading.granule.assets.get(key)
            if asset and is_remote(asset.href) and not Raster.of(asset).is_cached(window):
                self._started[number, key] = network_pool().submit(self._fetch, reading, key, window)

    def _finish(self, number: int, reading: Reading, key: str, window: Window) -> NDArray[Any]:
        future = self._started.pop((number, key), None)
        try:
            assemble = future.result() if future else self._fetch(reading, key, window)
            return checked_storage(reading, key, assemble())
        except ServiceError as error:
            raise ServiceError(f"Could not read {reading.granule.id}. {error}") from None
        except ReadFailure as failure:
            # The first asset by name, so that the message is the same whichever loader asks.
            reason = f"asset '{key}': {failure}"
            self._failures[reading.granule.id] = min(reason, self._failures.get(reading.granule.id, reason))
            return np.broadcast_to(fill_value(reading.dtypes[key]), window.shape)

    def _fetch(self, reading: Reading, key: str, window: Window) -> Callable[[], NDArray[Any]]:
        granule = reading.granule
        if key not in granule.assets:
            raise ReadFailure("the item has no such asset")
        raster = Raster.of(granule.assets[key])
        found = raster.header(self._opener, granule.assets.values(), window).window
        if granule.grid is None:
            raise ReadFailure("the item states no grid, and its file could not be opened during the search")
        if not granule.grid.may_touch(found):
            raise ReadFailure("the file is not where its item says")
        return raster.fetch(window, reading.dtypes[key], self._opener)
