"""The files of a folder or a bucket's prefix, and what each of them is."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from catalogs.access import archives, hdf
from catalogs.access.assets import Member, ReadFailure
from catalogs.access.documents import is_remote, list_objects
from catalogs.errors import CatalogError
from catalogs.search import sentinel
from catalogs.search.file_names import SENTINEL_PRODUCT, Named, recognise, tidied

# Such files are not worth a look inside, unless they are named after a scene. GDAL's overviews and masks are TIFFs.
_PLAIN = re.compile(
    r"\.(tiff?|jp2|json|xml|xsd|gml|html?|txt|md|csv|pdf|jpe?g|png|met|safe|docx|xlsx|kmz|npz)$", re.IGNORECASE
)
_SIDECAR = re.compile(r"\.(ovr|msk|aux|rrd|xml|met|md5|jpe?g|png)$|(^|/)\._[^/]*$", re.IGNORECASE)
_SCENE_NAME = re.compile(rb"L[COTE]0\d_L2S|S2._MSIL2A_|HLS\.[LS]30\.|(M[OYC]D|VNP|VJ\d)\d\d\w{2,3}\.(A\d{7}|\d{3}_)")


class File(NamedTuple):
    """``name`` is its path in the folder. ``href``, ``size`` and ``tag`` are the archive's if it is a ``member``."""

    name: str
    href: str
    size: int
    tag: str = ""
    """A bucket's mark of the content."""
    member: Member | None = None

    @property
    def folder(self) -> str:
        """Where it lies with the other bands of its scene. Those of Sentinel-2 are spread below GRANULE."""
        return self.name.rpartition("/")[0].partition("GRANULE/")[0].rstrip("/")

    @property
    def base_name(self) -> str:
        return self.name.rpartition("/")[2]


def list_files(place: str) -> list[File]:
    """The files at any depth below a folder or a prefix, or the one file that ``place`` is."""
    if is_remote(place):
        return sorted(File(key, f"{place}/{key}", size, tag) for key, size, tag in list_objects(place))
    path = Path(place)
    return [File(path.name, place, path.stat().st_size)] if path.is_file() else sorted(_on_disk(path))


def _on_disk(folder: Path) -> Iterator[File]:
    def refuse(error: OSError) -> None:
        raise CatalogError(f"Could not list {error.filename}: {error.strerror}. Its scenes would be missed.")

    visited = {folder.resolve()}
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        targets = {Path(parent, name).resolve(): name for name in sorted(folders)}
        folders[:] = [name for target, name in targets.items() if target not in visited and not _is_result(target)]
        visited.update(targets)
        for path in (Path(parent, name) for name in names):
            yield File(path.relative_to(folder).as_posix(), str(path), path.stat().st_size if path.exists() else 0)


def _is_result(folder: Path) -> bool:
    """A result may be kept among its inputs, and its thousands of files are none."""
    return (folder / ".stacfuse").exists() or all((folder / name).exists() for name in ("revisions", "catalog.json"))


def by_content(file: File) -> tuple[File, str | None]:
    """The file under the name that it would have had, if its own says too little, and the kind of its content."""
    name = tidied(file.base_name)
    stems = [name, *(name.rsplit(".", count)[0] for count in (1, 2))]
    is_named = any(_is_input(stem + ending) for stem in stems for ending in (".tif", ".hdf", ".tar"))
    if _is_input(name) or _SIDECAR.search(file.name) or not file.size or (_PLAIN.search(name) and not is_named):
        return file, None
    try:
        kind = archives.kind_of(file.href)
    except ReadFailure:
        return file, None
    names = [stem + kind for stem in stems] if kind else []
    if kind in (".hdf", ".h5") and not is_remote(file.href):
        with suppress(ReadFailure, hdf.NoHdf4Library):
            names.append(hdf.granule_name(Path(file.href)))
    if proper := next(filter(_is_input, names), None):
        return file._replace(name=f"{file.name.removesuffix(file.base_name)}{proper}"), kind
    return file, kind


def inside(archive: File) -> Iterator[File]:
    """The files in an archive. Only those that may be inputs have a ``member``. Raises ReadFailure if it is damaged."""

    def is_wanted(name: str) -> bool:
        return name.endswith(sentinel.METADATA) or _is_input(tidied(name.rpartition("/")[2]))

    for name, member in archives.members(archive.href, is_wanted):
        path = f"{archive.name}/{name}" if name else archive.name
        yield archive._replace(name=re.sub(r"\.(gz|bz2|xz)$", "", path, flags=re.IGNORECASE), member=member)


def holds_other_products(archive: File, product_id: str) -> bool:
    """Whether the names in an archive tell of another Sentinel-2 product than ``product_id``."""
    with suppress(ReadFailure):
        names = (name for name, _ in archives.members(archive.href, lambda _: False))
        return any(found[0] != product_id for name in names for found in re.finditer(SENTINEL_PRODUCT, name))
    return False


def begins_with_an_input(archive: File) -> bool:
    """Whether the start of an archive names a scene. A zip that is cut short has lost its list of names."""
    with suppress(ReadFailure):
        return _SCENE_NAME.search(next(archives.stream(archive.href, None), b"")) is not None
    return False


def identify(files: Sequence[File], place: str) -> Iterator[tuple[File, Named | None]]:
    """Each file with what it is, if that is known. ``place`` holds them, and may itself be named after a scene."""
    metadata = {file.folder: file for file in files if file.base_name == sentinel.METADATA}

    def read_metadata(folder: str) -> str:
        with suppress(KeyError, ReadFailure):
            return next(archives.stream(metadata[folder].href, metadata[folder].member), b"").decode("latin-1")
        return ""

    for file in files:
        name = tidied(file.base_name)
        if sentinel.is_band(name):
            yield file, sentinel.recognise(f"{place}/{file.name}", name, partial(read_metadata, file.folder))
        else:
            yield file, recognise(name)


def _is_input(name: str) -> bool:
    return sentinel.is_band(name) or recognise(name) is not None
