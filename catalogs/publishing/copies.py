"""The plain Zarr copies of an updated result's cube.

An update stores only the slices that changed, and Zarr cannot point from one store into another. So the ``cube`` asset
is one of two copies, which take turns: the one that is not linked is brought up to date, and then linked.
"""

import json
from collections.abc import Callable
from contextlib import suppress

from catalogs.publishing.cube import Cube, Snapshot, place_of
from catalogs.publishing.manifest import DamagedResult, Manifest
from catalogs.storage import Store


def refresh_copy(store: Store, name: str, manifest: Manifest, confirm: Callable[[], None]) -> None:
    """Make the cube ``name`` equal to that of ``manifest``. Only slices that differ are copied, inside the store.

    ``confirm`` is called before each write, and raises if this run has lost the right to write.
    """
    source, copy = Snapshot.of(store, manifest), Cube(store, name, manifest.series)
    wanted = {
        copy.folder(path, time): folder for path, times in manifest.folders.items() for time, folder in times.items()
    }
    held = _read_record(store, name)
    if held is None:
        confirm()
        store.clear(name)
        held = {}
    held |= {copy.folder(*lost): "" for lost in copy.missing(manifest.chunks)}
    stale = {folder for folder in held | wanted if held.get(folder) != wanted.get(folder)}
    if not stale and store.get(f"{name}/zarr.json") is not None:
        return

    # A blank source marks a slice that may be half written, should this run be killed.
    confirm()
    _write_record(store, name, held | dict.fromkeys(stale, ""))
    slices = [(path, time) for path, times in manifest.folders.items() for time in times]
    sources: dict[str, str] = {}
    for (path, time), keys in source.chunk_keys([s for s in slices if copy.folder(*s) in stale]).items():
        if len(keys) < manifest.chunks[path][time]:
            raise DamagedResult.of(store, f"chunks are missing from {source.folder(path, time)}")
        sources |= {f"{copy.folder(path, time)}/{place_of(key)}": key for key in keys}
    present = store.each(lambda folder: store.keys(folder) + store.partial_files(folder), stale)
    confirm()
    store.delete({key for keys in present for key in keys} - sources.keys())

    def copy_chunk(key: str) -> None:
        confirm()
        store.copy(sources[key], key)

    store.each(copy_chunk, sources)
    confirm()
    copy.describe(manifest)
    confirm()
    _write_record(store, name, wanted)


def has_copy(store: Store, name: str) -> bool:
    return store.get(_record_key(name)) is not None


def delete_copy(store: Store, name: str) -> None:
    if has_copy(store, name):
        store.put(_record_key(name), b"{}")
        store.clear(name)
        store.delete([_record_key(name)])


def _read_record(store: Store, name: str) -> dict[str, str] | None:
    """For the folder of each slice in the copy, the folder that it was copied from. None if that is not known."""
    with suppress(ValueError, KeyError):
        return json.loads(store.get(_record_key(name)) or b"")["sources"]
    return None


def _write_record(store: Store, name: str, sources: dict[str, str]) -> None:
    store.put(_record_key(name), json.dumps({"sources": sources}).encode())


def _record_key(name: str) -> str:
    return f".stacfuse/{name}.json"
