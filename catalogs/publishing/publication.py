"""One run's hold on an output: check it, prepare a draft, commit it, clean up.

The collection file is the commit. All that it links to is written first, under keys of the revision's own.
None of that is ever rewritten, so a reader of an earlier revision is safe until its files are deleted.
"""

import hashlib
import json
import logging
import tempfile
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from datetime import UTC, date, datetime, timedelta
from itertools import dropwhile
from pathlib import Path
from typing import Any, Self

from catalogs.errors import CatalogError, ServiceError
from catalogs.publishing import cleaning, copies, stac
from catalogs.publishing.cube import Cube, Snapshot
from catalogs.publishing.draft import WORK, Draft, describe_file
from catalogs.publishing.manifest import (
    COLLECTION,
    COPIES,
    FOLDERS,
    SLICES,
    TERMS,
    DamagedResult,
    Folders,
    Item,
    Manifest,
    Replaced,
    Series,
    Slices,
    Status,
    own_cube,
    read_manifest,
    revision_key,
)
from catalogs.publishing.privacy import without_local_paths
from catalogs.publishing.stac import CATALOG, Json, catalog_document, collection_document, item_document
from catalogs.storage import Conflict, Lease, Store

logger = logging.getLogger(__name__)

KEEP_DAYS = 7
_FIRST_COLLECTION = "collection-first.json"
PATCHES = "patches.gpkg"
"""The polygons beside maps of changes."""
_OUR_NAMES = {CATALOG, COLLECTION, _FIRST_COLLECTION, PATCHES, *FOLDERS}
_IGNORED_NAMES = {".stacfuse", ".DS_Store", ".gitkeep", ".keep", "Thumbs.db", "desktop.ini", "lost+found"}
# One job file serves both validate and run, and so both have the same output.
_IGNORED_NAMES |= {"report.html", "scores.csv", "images.csv", "monte_carlo.csv", "sweep.csv"}


def signature(content: Any) -> str:
    """A short name for anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:10]


def find_previous(store: Store, *, overwrite: bool) -> tuple[Manifest | None, str | None]:
    """The result in ``store``, if any, and its collection's tag. Refuses a place that holds something else."""
    try:
        previous, tag = read_manifest(store)
    except DamagedResult:
        if not overwrite:
            raise
        return None, store.get_with_tag(COLLECTION)[1]
    if previous is None and not overwrite:
        unfinished = _OUR_NAMES if store.keys(WORK) and tag is None else set()
        others = [name for name in store.names() if name.partition("#")[0] not in _IGNORED_NAMES | unfinished]
        if others:
            in_the_way = " and ".join(name for name in others if name in {CATALOG, COLLECTION, PATCHES, *COPIES})
            raise CatalogError(
                f"{store.location} already holds other files ({', '.join(others[:3])}{', …' * (len(others) > 3)}). "
                "Choose an empty --out, or pass --overwrite to write among them"
                + (f" and replace {in_the_way}." if in_the_way else ".")
            )
    return previous, tag


class Publication:
    """Inside its ``with`` block this is the only writer of ``store``, and ``previous`` is what is published there.

    A revision that is replaced stays whole for ``keep_days``.
    """

    def __init__(self, store: Store, *, overwrite: bool, keep_days: float = KEEP_DAYS) -> None:
        self.store, self._overwrite, self._keep = store, overwrite, timedelta(keep_days)
        self.previous: Manifest | None = None
        self._tag: str | None = None
        self._lease = Lease(store)
        self._slices: Slices = {}
        self._shared: Folders = {}
        self._continues = False

    def __enter__(self) -> Self:
        find_previous(self.store, overwrite=self._overwrite)  # So that not even a lease lands among others' files.
        with ExitStack() as undo:
            undo.enter_context(self._lease)
            if self._lease.took_over or self.store.names(WORK):
                self.store.delete(self.store.partial_files(*_OUR_NAMES, ".stacfuse"))
            self.previous, self._tag = find_previous(self.store, overwrite=self._overwrite)
            self._check_previous()
            undo.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        try:
            # A run that takes over deletes the files that this one was in the middle of writing.
            if "Unable to rename file" in str(error[1]):
                self._lease.check()
        finally:
            self._lease.__exit__(*error)

    def has_begun(self, revision: str) -> bool:
        return self.store.get(f"{WORK}/{revision}/begun") is not None

    def begin(
        self, series: Series, revision: str, dates: Sequence[date], slices: Slices, *, continues: bool = False
    ) -> Draft:
        """Start ``revision``, or take it up where it stopped. ``slices`` is all that its cube is to hold.

        ``revision`` must be a signature of everything that decides the files, the previous revision included, but for
        what each tile's own signature covers.
        With ``continues``, what the previous revision holds is kept unless it is made again.
        """
        self._lease.check()
        store, live = self.store, self.previous if continues else None
        self._slices, self._continues = slices, continues
        self._shared = {
            path: {t: live.folders[path][t] for t, mark in marks.items() if live.slices.get(path, {}).get(t) == mark}
            for path, marks in slices.items()
            if live
        }
        wanted = {path: frozenset(slices.get(path, {}).keys() - self._shared.get(path, {})) for path in series.arrays}
        cube = Cube(store, own_cube(revision), series)
        if any(self._shared.values()):
            folders = {path: {t: f"{SLICES}/{path}/{t}_{revision}" for t in times} for path, times in wanted.items()}
            cube = Cube(store, SLICES, series, folders)
        if self._tag is None and store.get(_FIRST_COLLECTION) is not None:
            store.delete([CATALOG])  # It leads to files that this run may replace.
            store.delete([_FIRST_COLLECTION])
        cleaning.delete_unfinished(store, self.previous, self._lease.confirm, but=revision)
        store.put(f"{WORK}/{revision}/claimed", b"1")
        store.put(f"{WORK}/{revision}/begun", b"1")
        return Draft(revision, cube, tuple(dates), wanted)

    def commit(
        self,
        draft: Draft,
        items: Sequence[Item],
        *,
        provisional: Collection[date] = (),
        inputs: Json,
        provenance: Json,
        summary: Json | None = None,
        slices: Slices | None = None,
    ) -> Manifest:
        """Publish ``items``, together with the other dates of a previous revision that is continued.

        ``inputs`` says what ``items`` were made from, ``provenance`` the same for the whole result, and ``summary``
        holds extra fields for the collection. ``slices`` may be fewer than it was begun with.
        """
        self._slices = slices or self._slices
        content, tag = self.store.get_with_tag(COLLECTION)
        if tag != self._tag and f'"stacfuse:revision": "{draft.revision}"'.encode() in (content or b""):
            manifest = read_manifest(self.store)[0]  # An earlier try did commit, and lost the answer.
            assert manifest is not None
        else:
            manifest = self._manifest(draft, items, provisional, without_local_paths(provenance))
            self._lease.check()
            self._complete_cube(draft, manifest)
            if items:
                document = stac.inputs_document(manifest, without_local_paths(inputs))
                self._write(revision_key(draft.revision, "inputs.json"), _json(document, indent=1))
            manifest, collection = self._write_documents(manifest, without_local_paths(summary or {}))
            self._lease.check()
            if self._tag is None:
                self._write_first_catalog(manifest, collection)
            self.store.replace(COLLECTION, _json(collection), self._tag)
        self.previous = manifest
        self._finish(manifest, keeps_nothing=self._overwrite and not self._continues and self._tag is not None)
        return manifest

    def tidy(self) -> None:
        """For a run with nothing to commit: finish what a killed one left undone, and delete what has expired."""
        if manifest := self.previous:
            if manifest.cube in manifest.copies:
                copies.refresh_copy(self.store, manifest.cube, manifest, self._lease.confirm)
            self._finish(manifest, keeps_nothing=False)

    def _write_first_catalog(self, manifest: Manifest, collection: Json) -> None:
        """The catalog and the collection link to each other, and cannot be written in one step.

        So the catalog first leads to a copy of the collection, and is whole wherever a first run is killed.
        """
        tag = self.store.get_with_tag(CATALOG)[1]
        self._write(_FIRST_COLLECTION, _json(collection))
        self.store.replace(CATALOG, _json(catalog_document(manifest, _FIRST_COLLECTION), indent=1), tag)

    def _finish(self, manifest: Manifest, *, keeps_nothing: bool) -> None:
        store, catalog = self.store, _json(catalog_document(manifest), indent=1)
        if store.get(CATALOG) != catalog:
            store.put(CATALOG, catalog)
        expiry = datetime.max.replace(tzinfo=UTC) if keeps_nothing else datetime.now(UTC) - self._keep
        try:
            store.delete([_FIRST_COLLECTION])
            cleaning.delete_replaced(store, manifest, expiry)
            if manifest.updated <= expiry:
                store.delete(manifest.retired)
                for name in () if manifest.cube in manifest.copies else manifest.copies:
                    self._lease.confirm()
                    copies.delete_copy(store, name)
            if keeps_nothing:
                self._lease.check()
                cleaning.delete_other_cubes(store, manifest)
            cleaning.delete_unfinished(store, manifest, self._lease.confirm)
        except (ServiceError, Conflict) as error:
            logger.warning("The result is published, but old files are left for the next run to delete. %s", error)

    def _manifest(
        self, draft: Draft, items: Sequence[Item], provisional: Collection[date], provenance: Json
    ) -> Manifest:
        previous, now = self.previous, datetime.now(UTC)
        folders = {
            path: {time: self._shared.get(path, {}).get(time) or draft.cube.folder(path, time) for time in times}
            for path, times in self._slices.items()
        }
        cube, names = draft.cube.name, previous.copies if previous else COPIES[:2]
        if previous and cube == SLICES:
            cube = previous.cube if folders == previous.folders else next(n for n in names if n != previous.cube)
        return Manifest(
            revision=draft.revision,
            created=previous.created if previous and self._continues else now,
            updated=now,
            series=draft.cube.series,
            dates=draft.dates,
            items=self._merged(draft, items, provisional, now),
            cube=cube,
            copies=names,
            slices=self._slices,
            folders=folders,
            chunks=self._chunk_counts(draft),
            provenance=provenance,
        )

    def _complete_cube(self, draft: Draft, manifest: Manifest) -> None:
        if manifest.cube == draft.cube.name:
            draft.cube.describe(manifest)
        elif manifest.cube in manifest.copies:
            # Both copies are made at once, so that only a result's first update has a cost that follows its size.
            for name in manifest.copies:
                if name == manifest.cube or not copies.has_copy(self.store, name):
                    copies.refresh_copy(self.store, name, manifest, self._lease.confirm)

    def _check_previous(self) -> None:
        """Never build on, or call up to date, a result from which somebody has deleted files."""
        store, previous = self.store, self.previous
        if previous is None:
            return
        lost = sorted(previous.files() - {*store.keys("items"), *store.keys("revisions")})
        if previous.cube not in previous.copies and store.get(f"{previous.cube}/zarr.json") is None:
            lost.append(previous.cube)
        cube = Snapshot.of(store, previous)
        lost += [cube.folder(*entry) for entry in cube.missing(previous.chunks)]
        if lost and not self._overwrite:
            raise DamagedResult.of(store, f"{lost[0]} is missing")
        if lost:
            # With no identity, no job takes it for its own, and each replaces it.
            self.previous = previous.model_copy(update={"series": previous.series.model_copy(update={"identity": {}})})

    def _chunk_counts(self, draft: Draft) -> dict[str, dict[int, int]]:
        earlier, new = self.previous.chunks if self.previous else {}, draft.chunk_counts()
        return {
            path: {t: new.get((path, t), 0) if t in draft.wanted[path] else earlier[path][t] for t in times}
            for path, times in self._slices.items()
        }

    def _merged(
        self, draft: Draft, items: Sequence[Item], provisional: Collection[date], now: datetime
    ) -> tuple[Item, ...]:
        earlier = {item.id: item for item in self.previous.items} if self.previous and self._continues else {}
        dates, merged = set(draft.dates), []
        for item in (earlier | {item.id: item for item in items}).values():
            status: Status = "provisional" if item.date in provisional else "final"
            changes: dict[str, Any] = {"status": status, "updated": now}
            changes["document"] = f"items/{item.id}/{item.id}_{draft.revision}.json"
            changes["created"] = earlier.get(item.id, item).created
            if item.date in dates:
                is_unchanged = item is earlier.get(item.id) and item.status == status
                merged.append(item if is_unchanged else item.model_copy(update=changes))
        return tuple(sorted(merged, key=lambda item: item.id))

    def _write_documents(self, manifest: Manifest, summary: Mapping[str, Any]) -> tuple[Manifest, Json]:
        """Write all that the collection links to. Returns the manifest as stored, and the collection."""
        series, revision = manifest.series, manifest.revision
        changed = [item for item in manifest.items if item.updated == manifest.updated]
        self.store.each(lambda i: self._write(i.document, _json(item_document(series, i, i.document))), changed)
        table, terms = revision_key(revision, "items.parquet"), revision_key(revision, TERMS)
        contents = {
            "items": (table, _geoparquet([item_document(series, item, table) for item in manifest.items])),
            "provenance": (revision_key(revision, "provenance.json"), _json(manifest.provenance, indent=1)),
        }
        for key, content in contents.values():
            self._write(key, content)
        if terms in manifest.files():
            self._write(terms, stac.default_terms(series).encode())
        stored = manifest.model_copy(update={"replaced": self._replaced()})
        self._write(revision_key(revision, "manifest.json"), stored.model_dump_json().encode())
        files = {name: describe_file(*entry) for name, entry in contents.items()}
        return stored, collection_document(stored, files, dict(summary))

    def _replaced(self) -> tuple[Replaced, ...]:
        """The previous revision, as of now, after those before it that have not been deleted."""
        if self.previous is None:
            return ()

        def is_deleted(entry: Replaced) -> bool:
            return self.store.get_range(revision_key(entry.revision, "manifest.json"), 0, 1) is None

        newest = Replaced(revision=self.previous.revision, at=datetime.now(UTC))
        return (*dropwhile(is_deleted, self.previous.replaced), newest)

    def _write(self, key: str, content: bytes) -> None:
        """A run that takes over writes the same keys. Should this one wake up after that, its write must fail."""
        tag = self.store.get_with_tag(key)[1]
        self._lease.confirm()
        self.store.replace(key, content, tag, immutable=True)


def _json(document: Json, indent: int | None = None) -> bytes:
    return json.dumps(document, indent=indent, default=str, allow_nan=False).encode()


def _geoparquet(items: list[Json]) -> bytes:
    import rustac

    for item in items:
        # A column for each of 256 colours would be most of the table; the collection has them.
        del item["properties"]["renders"]
        item["stac_extensions"] = [url for url in item["stac_extensions"] if "/render/" not in url]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "items.parquet")
        rustac.write_sync(str(path), json.loads(_json({"type": "FeatureCollection", "features": items})))
        return path.read_bytes()
