"""What all maps of a result share: where they may go, when they are up to date, and the way from tiles to catalog."""

import logging
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from hashlib import sha256
from itertools import product
from typing import Any

import numpy as np

from catalogs.errors import CatalogError, require_whole
from catalogs.publishing import (
    KEEP_DAYS,
    SOFTWARE_VERSION,
    Draft,
    Manifest,
    Publication,
    Series,
    find_previous,
    signature,
)
from catalogs.publishing.cube import place_of
from catalogs.publishing.manifest import BLOCK_PIXELS, FOLDERS
from catalogs.result import Result
from catalogs.storage import Store
from flows.fusing.stages import write_items
from flows.progress import Progress, counted, labelled, shell_word
from flows.workers import Workers, connect_workers
from fusion_core.tiling import Window, tiles

logger = logging.getLogger(__name__)

Json = dict[str, Any]
Images = Iterator[tuple[str, int, np.ndarray]]
"""Each layer's name, a position in time, and physical values."""

_TILE_SIZES = (512, 256, 128, 64)
_TILE_BYTES = 1e9
_MOST_DAYS = 365_000


@dataclass(frozen=True)
class Destination:
    """Where and how the work is done and published. None of it changes a value."""

    out: str
    overwrite: bool = False
    keep_days: float = KEEP_DAYS
    tile_size: int | None = None
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        require_whole(16, tile_size=self.tile_size)
        require_whole(1, workers=self.workers)
        if isinstance(self.keep_days, bool | str) or not 0 <= self.keep_days <= _MOST_DAYS:
            raise CatalogError(f"Cannot use {self.keep_days!r} for keep_days: it must be from 0 to {_MOST_DAYS:,}.")


@dataclass(frozen=True)
class Layout:
    """What is to be published. ``images(tile, counts)`` runs on a worker, and may add to the tile's counts."""

    series: Series
    dates: tuple[date, ...]
    provisional: Collection[date]
    images: Callable[[Window, Counter[str]], Images]
    record: Callable[[Counter[str]], Json] = lambda counts: {"counts": dict(counts)}
    """Extra provenance, from the counts of all the tiles."""
    files: Mapping[str, bytes] = field(default_factory=dict)
    """Files beside the catalog, which each revision replaces."""


@dataclass(frozen=True)
class Maps:
    """The maps called ``kind`` of ``results``. ``options`` are all else that decides their values."""

    kind: str
    results: Sequence[Result]
    options: Json
    destination: Destination
    variables: Sequence[str]
    """The fused variables that are read."""

    def __post_init__(self) -> None:
        # The maps of each result's first variable have no such option, in any release.
        if list(self.variables) != [result.index for result in self.results]:
            self.options["variable"] = list(self.variables)

    @property
    def store(self) -> Store:
        return Store.at(self.destination.out)

    @property
    def sources(self) -> list[Json]:
        """The revisions that are read. Where they lie is nobody else's business."""
        manifests = (result.manifest for result in self.results)
        return [{"id": m.series.id, "revision": m.revision, "updated": m.updated.isoformat()} for m in manifests]

    @property
    def provisional(self) -> set[date]:
        return {item.date for result in self.results for item in result.manifest.items if item.status == "provisional"}

    def chunk(self, bytes_per_value: int, margin: int = 0) -> int:
        """The tile size that was asked for, or else the largest whose whole series fits in memory.

        The tiles of a few scattered plots are as small as those that they were fused in.
        """
        source, dates = self.results[0].manifest.series, len(self.results[0].dates)
        sizes = [size for size in _TILE_SIZES if size <= source.chunk or source.block_pixels == BLOCK_PIXELS]
        fitting = (size for size in sizes if (size + 2 * margin) ** 2 * dates * bytes_per_value <= _TILE_BYTES)
        return self.destination.tile_size or next(fitting, _TILE_SIZES[-1])

    def tiles(self, size: int) -> list[Window]:
        """The tiles that lie over any data of the first result, row by row."""
        cube = self.results[0].stored
        shape, side = cube.series.shape, cube.series.chunk
        if "quality" not in cube.series.arrays:
            return tiles(shape, size)
        # A pixel that has a class has one on every date, and a chunk with none is not stored.
        (keys,) = cube.chunk_keys([("quality", len(self.results[0].dates) - 1)]).values()
        corners: set[tuple[int, ...]] = set()
        for place in (map(int, place_of(key).split("/")) for key in keys):
            spans = (
                range(at * side // size * size, min((at + 1) * side, n), size)
                for at, n in zip(place, shape, strict=True)
            )
            corners.update(product(*spans))
        return [Window(top, left, top + size, left + size).clip(shape) for top, left in sorted(corners)] or tiles(
            shape, size
        )

    def series(self, **about: Any) -> Series:
        """A series on the source's grid and under its licence, with the ``title`` and so on of ``about``."""
        fused = self.results[0].manifest.series
        identity = {f"{self.kind}_of": [r.manifest.series.identity for r in self.results], "options": self.options}
        return Series(
            id=f"stacfuse-{self.kind}-{signature(identity)}",
            identity=identity,
            properties={"stacfuse:index": self.variables[0], "stacfuse:method": self.kind},
            credits=fused.credits.model_copy(update={"description": None}),
            **fused.model_dump(include={"crs", "transform", "shape", "block_pixels"}),
            **about,
        )

    def check(self) -> None:
        """Refuse now what :meth:`publish` would refuse."""
        for result in self.results:
            for outer, inner in ((result.store, self.store), (self.store, result.store)):
                # A folder of its own inside the other is harmless.
                owned = tuple(outer.href(name) + end for name in (".stacfuse", *FOLDERS) for end in "/\\")
                if inner == outer or f"{inner.location}/".startswith(owned):
                    raise self._in_the_way(result)
        self._check_replaceable(find_previous(self.store, overwrite=self.destination.overwrite)[0])

    def publish(
        self,
        lay_out: Callable[[Workers], Layout],
        rows: Callable[[Manifest], dict[str, Sequence[str]]],
        progress: Progress,
        when_current: Callable[[Store, Manifest], None] = lambda *_: None,
    ) -> Result:
        """Publish the maps unless they are up to date. ``rows`` says in words what is there.

        ``when_current`` is called in either case, while nobody else can write there.
        """
        self.check()
        store, to = self.store, self.destination
        with Publication(store, overwrite=to.overwrite, keep_days=to.keep_days) as publication:
            manifest, headline = publication.previous, "Done."
            self._check_replaceable(manifest)
            is_current = manifest and not to.overwrite and self._is_current(manifest)
            if manifest and is_current and to.tile_size in (None, manifest.series.chunk):
                publication.tidy()
                headline = "Up to date: no raster to rewrite."
            else:
                with connect_workers(to.scheduler, to.workers) as workers:
                    manifest = self._revise(lay_out(workers), publication, workers, progress)
            when_current(store, manifest)
            lines = rows(manifest)
        lines |= {"Catalog": [store.href("catalog.json")], "Next": [f"stacfuse browse {shell_word(store.location)}"]}
        return Result(store, manifest, f"{headline}\n{labelled(lines)}")

    def _is_current(self, manifest: Manifest) -> bool:
        files = manifest.provenance.get("files", {})
        is_whole = all(_checksum(self.store.get(name) or b"") == checksum for name, checksum in files.items())
        return is_whole and manifest.provenance["sources"] == self.sources

    def _revise(self, layout: Layout, publication: Publication, workers: Workers, progress: Progress) -> Manifest:
        previous, series, dates = publication.previous, layout.series, layout.dates
        if previous and not self.destination.overwrite:
            series = series.model_copy(update={"id": previous.series.id})
        revision = signature([SOFTWARE_VERSION, series.model_dump(), self.sources, previous and previous.revision])
        slices = {layer.name: dict.fromkeys(range(len(dates)), revision) for layer in series.layers}
        draft = publication.begin(series, revision, dates, slices)
        windows, finished = self.tiles(series.chunk), draft.earlier_work().tiles
        receipts = [record["receipt"] for record in finished.values()]
        with progress.stage(f"Mapping {counted(len(windows), 'tile')}", len(windows), len(finished)) as advance:

            def note(receipt: dict[str, int]) -> None:
                receipts.append(receipt)
                advance()

            remaining = [tile for tile in windows if (tile.top, tile.left) not in finished]
            workers.run(_write_tile, (layout.images, draft), remaining, note)
        items = write_items(
            draft, dates, sorted({item.block for item in self.results[0].manifest.items}), workers, progress
        )
        record: Json = {"software": {"stacfuse": SOFTWARE_VERSION}, "method": self.kind, "sources": self.sources}
        record |= layout.record(sum(map(Counter[str], receipts), Counter[str]()))
        for name, content in layout.files.items():
            self._keep_if_edited(name, previous)
            self.store.put(name, content)
            record.setdefault("files", {})[name] = _checksum(content)
        summary = {"stacfuse:options": self.options}
        return publication.commit(
            draft, items, provisional=layout.provisional, inputs=record, provenance=record, summary=summary
        )

    def _keep_if_edited(self, name: str, previous: Manifest | None) -> None:
        """Copy aside a file that somebody has changed. To refuse it would stop a schedule from keeping the maps."""
        written = previous and previous.provenance.get("files", {}).get(name)
        if written and (content := self.store.get(name)) and _checksum(content) != written:
            copy = f"edited-{_checksum(content)[:8]}-{name}"
            self.store.put(copy, content)
            logger.warning("%s is not as stacfuse left it, so it is kept as %s.", self.store.href(name), copy)

    def _check_replaceable(self, previous: Manifest | None) -> None:
        for result in self.results:
            if previous == result.manifest:  # The same place under another name, such as a bucket's web address.
                raise self._in_the_way(result)
        if previous is None or self.destination.overwrite:
            return
        what, stored = "another job's result", previous.series.identity
        theirs, ours = stored.get(f"{self.kind}_of", []), [result.manifest.series.identity for result in self.results]
        is_same_job = len(theirs) == len(ours) and all(map(_is_same_job, theirs, ours))
        if is_same_job and [s["id"] for s in previous.provenance["sources"]] == [s["id"] for s in self.sources]:
            keys = dict.fromkeys([*self.options, "variable", "year_start"])
            changed = [key for key in keys if stored["options"].get(key) != self.options.get(key)]
            if not changed:
                return
            what = f"{self.kind} with another {' and '.join('--' + key.replace('_', '-') for key in changed)}"
        raise CatalogError(
            f"{self.store.location} holds {what}. Choose another --out, or pass --overwrite to replace it."
        )

    def _in_the_way(self, result: Result) -> CatalogError:
        return CatalogError(
            f"Writing in {self.store.location} would destroy the result that the {self.kind} are made from. "
            f"Choose another --out, such as {result.store.location}-{self.kind}."
        )


def _checksum(content: bytes) -> str:
    return sha256(content).hexdigest()


def _is_same_job(earlier: Mapping[str, Any], now: Mapping[str, Any]) -> bool:
    """Compare two identities. An update may add products, years of history, and options that are new in a release."""
    fixed = (earlier.keys() | now.keys()) - {"fine", "coarse", "radar", "products", "history", "options"}
    keeps_options = earlier.get("options", {}).items() <= now.get("options", {}).items()
    return keeps_options and all(earlier.get(key) == now.get(key) for key in fixed)


def _write_tile(shared: tuple[Callable[[Window, Counter[str]], Images], Draft], tile: Window) -> Counter[str]:
    (images, draft), counts = shared, Counter[str]()
    arrays = draft.cube.series.arrays
    stored = ((name, time, arrays[name].encode(image)) for name, time, image in images(tile, counts) if name in arrays)
    # The receipt is stored after the images, when the counts are complete.
    draft.write_tile(tile.top, tile.left, stored, counts)
    return counts
