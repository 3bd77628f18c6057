"""A revision in the making, as workers see it. Nothing that it writes is linked from the catalog yet."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime
from importlib.metadata import version
from typing import Any

import numpy as np

from catalogs.errors import CatalogError
from catalogs.publishing import rasters
from catalogs.publishing.cube import Cube, place_of
from catalogs.publishing.manifest import Block, File, Item, item_id
from catalogs.storage import Store

WORK = ".stacfuse/work"
SOFTWARE_VERSION = version("stacfuse")


@dataclass(frozen=True)
class Draft:
    """Each step may be run twice, or killed, at no harm: it leaves a receipt only once all its files are whole."""

    revision: str
    cube: Cube
    dates: tuple[date, ...]
    wanted: Mapping[str, frozenset[int]]
    """For each array of the cube, the time indices that the tiles must supply."""

    @property
    def store(self) -> Store:
        return self.cube.store

    def write_tile(
        self, top: int, left: int, images: Iterator[tuple[str, int, np.ndarray]], receipt: Mapping[str, Any]
    ) -> None:
        """Store a tile's ``(array path, time index, stored values)``, then ``receipt`` for :meth:`finished_tiles`."""
        self._check_shared()
        record = {"chunks": self.cube.write(top, left, images), "receipt": receipt}
        self.store.put(self._work_key(f"tiles/{top}_{left}.json"), json.dumps(record).encode())

    def finished_tiles(self) -> dict[tuple[int, int], dict[str, Any]]:
        """The receipts of the tiles that are done and whose chunks are all still there, by their top and left."""
        records = {name: json.loads(text) for name, text in self._receipts("tiles").items()}
        present = (
            Counter(place_of(key) for keys in self.chunk_keys().values() for key in keys) if records else Counter()
        )
        whole = {name: record["receipt"] for name, record in records.items() if Counter(record["chunks"]) <= present}
        return {(int(name.split("_")[0]), int(name.split("_")[1])): receipt for name, receipt in whole.items()}

    def chunk_keys(self) -> dict[tuple[str, int], list[str]]:
        """What the tiles have supplied so far, by array path and time index."""
        return self.cube.chunk_keys([(path, time) for path, times in self.wanted.items() for time in times])

    def write_item(self, time: int, block: Block) -> Item:
        """Cut one date of one block out of the finished cube, as COGs and a thumbnail."""
        self._check_shared()
        series, day = self.cube.series, self.dates[time]
        geobox, name = series.geobox[block.slices], item_id(day, block)

        def put(asset: str, extension: str, content: bytes, **about: Any) -> dict[str, File]:
            key = f"items/{name}/{asset}_{name}_{self.revision}.{extension}"
            self.store.put(key, content, immutable=True)
            return {asset: describe_file(key, content, **about)}

        files: dict[str, File] = {}
        for layer in series.layers:
            stored = self.cube.read(layer.name, time, *block.slices)
            cog = rasters.data_cog(stored, layer, geobox, {"DATE": str(day)})
            files |= put(layer.name, "tif", cog, statistics=rasters.statistics(stored, layer))
            if layer is series.layers[0]:
                colours = layer.colour(stored)
                files |= put("visual", "tif", rasters.visual_cog(colours, geobox))
                files |= put("thumbnail", "png", rasters.thumbnail(colours))
        times = dict.fromkeys(("created", "revised", "updated"), datetime.now(UTC))
        about: dict[str, Any] = {"revision": self.revision, "software": SOFTWARE_VERSION, **times}
        item = Item(date=day, block=block, files=files, **about)
        self.store.put(self._work_key(f"items/{name}.json"), item.model_dump_json().encode())
        return item

    def finished_items(self) -> dict[str, Item]:
        """The items that are done and whose files are all still there, by id."""
        items = [Item.model_validate_json(text) for text in self._receipts("items").values()]
        present = set(self.store.keys("items") if items else ())
        return {item.id: item for item in items if all(file.key in present for file in item.files.values())}

    def _receipts(self, kind: str) -> dict[str, bytes]:
        keys = self.store.keys(self._work_key(kind))
        contents = zip(keys, self.store.each(self.store.get, keys), strict=True)
        return {key.rpartition("/")[2].removesuffix(".json"): content for key, content in contents if content}

    def _check_shared(self) -> None:
        """A worker on another machine would otherwise fill a folder of its own, and a late one another run's cube."""
        if self.store.get(self._work_key("begun")) is None:
            raise CatalogError(
                f"A worker does not find this run in {self.store.location}. Either another run took over, or the "
                "workers do not share that place: on a cluster, give --out as a bucket that all can reach."
            )

    def _work_key(self, name: str) -> str:
        return f"{WORK}/{self.revision}/{name}"


def describe_file(key: str, content: bytes, **about: Any) -> File:
    return File(key=key, size=len(content), checksum=f"1220{hashlib.sha256(content).hexdigest()}", **about)
