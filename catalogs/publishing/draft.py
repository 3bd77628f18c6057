"""A revision in the making, as workers see it. Nothing that it writes is linked from the catalog yet."""

import hashlib
import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from datetime import UTC, date, datetime
from importlib.metadata import version
from typing import Any

import numpy as np

from catalogs.errors import CatalogError
from catalogs.publishing import rasters
from catalogs.publishing.cube import Cube, place_of
from catalogs.publishing.layers import true_colour
from catalogs.publishing.manifest import TRUE_COLOUR_BANDS, Block, File, Item, item_id
from catalogs.storage import Store

WORK = ".stacfuse/work"
SOFTWARE_VERSION = version("stacfuse")
_SLICES_AT_ONCE = 8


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
        self,
        top: int,
        left: int,
        images: Iterator[tuple[str, int, np.ndarray]],
        receipt: Mapping[str, Any],
        inputs: str = "",
    ) -> None:
        """Store a tile's ``(array path, time index, stored values)``, then ``receipt`` for :meth:`earlier_work`.

        ``inputs`` is a signature of whatever decides the tile and is not in the revision's name.
        """
        self._check_shared()
        record = {"chunks": self.cube.write(top, left, images), "receipt": receipt, "inputs": inputs}
        self.store.put(self._work_key(f"tiles/{top}_{left}.json"), json.dumps(record).encode())

    def earlier_work(self) -> "EarlierWork":
        records = {name: json.loads(text) for name, text in self._receipts("tiles").items()}
        slices, chunks = [], Counter[str]()
        for entry, keys in self._chunk_keys():
            slices.append(entry)
            chunks.update(map(place_of, keys))
        whole = {
            (int(name.split("_")[0]), int(name.split("_")[1])): record
            for name, record in records.items()
            if all(chunks[place] >= count for place, count in record["chunks"].items())
        }
        return EarlierWork(self, whole, slices, chunks.keys(), has_items=bool(records))

    def chunk_counts(self) -> dict[tuple[str, int], int]:
        """How many chunks the tiles have supplied so far, by array path and time index."""
        return {entry: len(keys) for entry, keys in self._chunk_keys()}

    def _chunk_keys(self) -> Iterator[tuple[tuple[str, int], list[str]]]:
        """A few slices at a time, since a continent has millions of chunks."""
        slices = sorted(self.cube.present([(path, time) for path, times in self.wanted.items() for time in times]))
        for first in range(0, len(slices), _SLICES_AT_ONCE):
            yield from self.cube.chunk_keys(slices[first : first + _SLICES_AT_ONCE]).items()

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
        shown = {}
        for layer in series.layers:
            stored = self.cube.read(layer.name, time, *block.slices)
            cog = rasters.data_cog(stored, layer, geobox, {"DATE": str(day)})
            files |= put(layer.name, "tif", cog, statistics=rasters.statistics(stored, layer))
            if layer is series.layers[0] or layer.name in TRUE_COLOUR_BANDS:
                shown[layer.name] = stored
        if series.has_true_colour:
            picture = true_colour(*(series.arrays[band].decode(shown[band]) for band in TRUE_COLOUR_BANDS))
        else:
            picture = series.layers[0].colour(shown[series.layers[0].name])
        files |= put("visual", "tif", rasters.visual_cog(picture, geobox))
        files |= put("thumbnail", "png", rasters.thumbnail(picture))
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


@dataclass
class EarlierWork:
    """What a stopped run left of a draft. ``tiles`` are the records of the whole ones, by their top and left."""

    draft: Draft
    tiles: dict[tuple[int, int], dict[str, Any]]
    slices: Sequence[tuple[str, int]]
    places: Set[str]
    has_items: bool

    def keep_or_clear(self, top: int, left: int, bottom: int, right: int, inputs: str = "") -> dict[str, Any] | None:
        """The receipt of a tile that is whole and of the same ``inputs``. Any other is deleted, to be written anew."""
        draft, record = self.draft, self.tiles.get((top, left))
        if record and record["inputs"] == inputs:
            return record["receipt"]
        if self.has_items:
            draft.store.clear(draft._work_key("items"))
            self.has_items = False
        size = draft.cube.series.chunk
        rows, columns = range(top // size, (bottom - 1) // size + 1), range(left // size, (right - 1) // size + 1)
        # A new write would leave in place the chunks that it has no values for.
        if places := {f"{row}/{column}" for row in rows for column in columns} & self.places:
            draft.store.delete([draft._work_key(f"tiles/{top}_{left}.json")])
            draft.store.delete(f"{draft.cube.folder(*entry)}/{place}" for entry in self.slices for place in places)
        return None


def describe_file(key: str, content: bytes, **about: Any) -> File:
    return File(key=key, size=len(content), checksum=f"1220{hashlib.sha256(content).hexdigest()}", **about)
