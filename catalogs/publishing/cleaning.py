"""Delete what no reader needs: revisions that were replaced long ago, and the work of runs that never committed."""

import re
from collections.abc import Callable
from datetime import datetime

from catalogs.publishing.cube_metadata import metadata_files
from catalogs.publishing.draft import WORK
from catalogs.publishing.manifest import CUBES, SLICES, Manifest, own_cube, read_revision, revision_key
from catalogs.storage import Store

_OUR_CUBE_KEY = re.compile(rf"{SLICES}/|{CUBES}/[0-9a-f]{{10}}\.zarr/")


def delete_replaced(store: Store, live: Manifest, before: datetime) -> None:
    """Delete the revisions that were replaced up to the moment ``before``, oldest first."""
    names = [*(entry.revision for entry in live.replaced), live.revision]
    for entry, successor in zip(live.replaced, names[1:], strict=True):
        if entry.at > before:
            return
        if old := read_revision(store, entry.revision):
            _delete_revision(store, old, [live, read_revision(store, successor) or live])


def _delete_revision(store: Store, old: Manifest, newer: list[Manifest]) -> None:
    # Readers take the provenance for the sign that their revision is whole. The manifest goes last, for a restart.
    first, last = (revision_key(old.revision, name) for name in ("provenance.json", "manifest.json"))
    store.delete([first])
    if not any(old.cube in (manifest.cube, *manifest.copies) for manifest in newer):
        store.delete([f"{old.cube}/zarr.json"])
        store.delete([*(f"{old.cube}/{key}" for key in metadata_files(old)), f".stacfuse/{old.cube}.json"])
    store.delete((old.files() | set(old.retired)).difference([last], *(manifest.files() for manifest in newer)))
    store.each(store.clear, old.slice_folders().difference(*(manifest.slice_folders() for manifest in newer)))
    store.delete([last])


def delete_other_cubes(store: Store, live: Manifest) -> None:
    """Delete the chunks of a result that was overwritten when its manifest was lost."""
    store.delete(k for k in store.keys(CUBES) if _OUR_CUBE_KEY.match(k) and not k.startswith(f"{live.cube}/"))


def delete_unfinished(store: Store, live: Manifest | None, confirm: Callable[[], None], but: str = "") -> None:
    """Delete the receipts of every run but that of the revision ``but``, and the files of those never committed."""
    committed = {live.revision, *(entry.revision for entry in live.replaced)} if live else set()
    # By their files, because some stores go on listing a folder that has been emptied.
    for revision in {key.split("/")[2] for key in store.keys(WORK)} - {but}:
        confirm()
        store.delete([f"{WORK}/{revision}/begun"])
        if revision not in committed:
            files, folders = (live.files(), live.slice_folders()) if live else (set(), set())
            doomed = [k for k in _files_of(store, revision) if k not in files and k.rsplit("/", 2)[0] not in folders]
            confirm()
            store.delete(doomed)
        store.clear(f"{WORK}/{revision}")


def _files_of(store: Store, revision: str) -> list[str]:
    """The keys of all that ``revision`` has written outside its work folder, whole or not."""

    def under(*folders: str) -> list[str]:
        return [key for folder in folders for key in store.keys(folder) + store.partial_files(folder)]

    named = [key for key in under("items", SLICES) if f"_{revision}." in key or f"_{revision}/" in key]
    return named + under(f"revisions/{revision}", own_cube(revision))
