"""A reader that keeps reading, from the newest revision and from some that it opened earlier."""

import hashlib
import json
import random
import threading
import time
from collections import Counter
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import rasterio
import xarray as xr
from rasterio.session import DummySession
from zarr.storage import ObjectStore

from catalogs import CatalogError, open_result
from catalogs.publishing.manifest import Item
from catalogs.result import Result
from catalogs.storage import Store

_HELD = 8
_NEWEST_DATES = 14  # Those that updates may still revise.


@dataclass
class _Opened:
    """``truth`` holds, by time index, the values of the COGs that the revision's items link to."""

    result: Result
    cube: xr.Dataset
    truth: dict[int, np.ndarray]
    still_newest_at: datetime


class Reader(threading.Thread):
    """``counts`` has its reads, and ``violations`` the wrong values and the errors that came too soon."""

    def __init__(self, out: str, keep_seconds: float, seed: int) -> None:
        super().__init__(daemon=True)
        self._store, self._keep_seconds, self._chance = Store.at(out), keep_seconds, random.Random(seed)
        self._held: list[_Opened] = []
        self.stop = threading.Event()
        self.counts: Counter[str] = Counter()
        self.violations: list[str] = []

    def run(self) -> None:
        while not self.stop.is_set():
            started = time.monotonic()
            try:
                self._open_newest()
                for opened in (self._held[-1], self._chance.choice(self._held)):
                    self._read(opened)
                self._read_plain_zarr(self._held[-1])
            except Exception as error:
                self.violations.append(f"The reader failed: {error!r}")
            self.stop.wait(3 * (time.monotonic() - started))  # Leave most of a core to the writers.

    def _open_newest(self) -> None:
        now, result = datetime.now(UTC), open_result(self._store.location)
        if self._held and self._held[-1].result.manifest.revision == result.manifest.revision:
            self._held[-1].still_newest_at = now
            return
        items = list(enumerate(result.manifest.items))
        chosen = [*self._chance.choices(items[-_NEWEST_DATES:], k=4), self._chance.choice(items)]
        opened = _Opened(result, result.cube(), {index: self._cog(item) for index, item in chosen}, now)
        self._held = [*self._held[1 - _HELD :], opened]

    def _read(self, opened: _Opened) -> None:
        index, revision = self._chance.choice(list(opened.truth)), opened.result.manifest.revision
        try:
            values = opened.cube["ndvi"][index].values
        except CatalogError as error:
            age = (datetime.now(UTC) - opened.still_newest_at).total_seconds()
            self.counts["reads refused after keep_days"] += 1
            if age < self._keep_seconds or "has been replaced" not in str(error):
                self.violations.append(f"Revision {revision} was unreadable after {age:.0f} s: {error}")
            return
        self.counts["reads of the newest revision" if opened is self._held[-1] else "reads of replaced revisions"] += 1
        if not np.allclose(values, opened.truth[index], rtol=0, atol=1e-6, equal_nan=True):
            self.violations.append(f"Revision {revision} gave wrong values for date {index}.")

    def _read_plain_zarr(self, opened: _Opened) -> None:
        """The ``cube`` asset promises the values of its revision at least while that is the newest."""
        manifest, index = opened.result.manifest, self._chance.choice(list(opened.truth))
        place = ObjectStore(Store(self._store.href(manifest.cube)).backend, read_only=True)
        values = xr.open_zarr(place, chunks=None, zarr_format=3)["ndvi"][index].values
        if json.loads(self._store.get("collection.json") or b"")["stacfuse:revision"] == manifest.revision:
            self.counts["reads of the plain Zarr cube"] += 1
            if not np.allclose(values, opened.truth[index], rtol=0, atol=1e-6, equal_nan=True):
                self.violations.append(f"The cube asset of {manifest.revision} gave wrong values for date {index}.")

    def _cog(self, item: Item) -> np.ndarray:
        file = item.files["ndvi"]
        content = self._store.get(file.key) or b""
        if file.checksum != f"1220{hashlib.sha256(content).hexdigest()}":
            raise ValueError(f"{file.key} is missing or differs from its checksum")
        with rasterio.Env(DummySession()), rasterio.MemoryFile(content) as memory, memory.open() as cog:
            return (cog.read(1, masked=True) * cog.scales[0]).filled(np.nan)
