"""A folder or a bucket's prefix of downloaded files, as a catalog."""

import io
import os
import re
import tarfile
from collections import defaultdict
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path
from typing import Any, NamedTuple

from catalogs.access.documents import Json, list_objects, read_range
from catalogs.errors import CatalogError, redact
from catalogs.products import Product
from catalogs.search.file_names import BUNDLE, Named, recognise
from catalogs.search.granule import MEMBER, Listing
from catalogs.search.omissions import OUTSIDE_DATES, Omissions
from catalogs.search.region import Region, middle

_WHY_PASSED_OVER = (
    (r"L[COTE]0\d_L1", "Landsat Level 1, where Level 2 is needed"),
    (r"L[COTE]0\d_L2.*\.(tar\.gz|tgz|zip)$", "compressed Landsat scenes, which must be unpacked first"),
    (r"", "not a granule or a band known by its name"),
)


class _File(NamedTuple):
    name: str
    """Its path inside the folder."""
    href: str
    size: int
    tag: str = ""
    """A bucket's mark of the content."""


class Folder:
    """Files are known by their names, at any depth."""

    def __init__(self, place: str, omissions: Omissions) -> None:
        self._place, self._omissions = place, omissions
        self._files: dict[str, list[_File]] = defaultdict(list)
        self.is_empty = True
        for file in sorted(_in_bucket(place) if "://" in place else _on_disk(Path(place))):
            self.is_empty = False
            name = file.name.rpartition("/")[2]
            if named := recognise(name):
                self._files[named.collection].append(file)
            else:
                reason = next(reason for pattern, reason in _WHY_PASSED_OVER if re.match(pattern, name))
                omissions.leave_out("", file.name, reason)
        for collection, files in self._files.items():
            omissions.unsought.setdefault((place, collection), [file.name for file in files])

    def collections(self) -> list[str]:
        return sorted(self._files)

    def listings(self, product: Product, region: Region, start: date, end: date) -> Iterator[Listing]:
        """An item for each scene or granule of the product. A name does not tell where a scene lies."""
        longitude = middle(region.shape)[0]
        for collection in product.collection:
            self._omissions.unsought[self._place, collection] = []
            scenes: dict[str, list[tuple[_File, Named]]] = defaultdict(list)
            for file in self._files.get(collection, ()):
                if named := recognise(file.name.rpartition("/")[2], longitude):
                    scenes[named.id].append((file, named))
            for item_id, files in scenes.items():
                properties = files[0][1].properties
                day = date.fromisoformat(properties["datetime"][:10])
                # Left out here, so that no tar file is opened for nothing.
                if not start - timedelta(product.period_days or 1) <= day <= end + timedelta(1):
                    self._omissions.leave_out(product.name, item_id, OUTSIDE_DATES)
                elif assets := self._assets(item_id, files):
                    item = {"id": item_id, "properties": properties, "assets": assets}
                    contents = sorted(
                        {(file.size, file.tag) for file, named in files if named.key in {*assets, BUNDLE}}
                    )
                    yield Listing(item, self._place + "/", collection, contents=repr(contents))

    def _assets(self, item_id: str, files: list[tuple[_File, Named]]) -> Json:
        """Of two files of one name the larger is taken, as the other may be a broken download or a subset."""
        if odd := next((file.href for file, _ in files if re.search("[\ud800-\udfff]", file.href)), None):
            reason = "the name of its folder is not UTF-8"
            self._omissions.cannot_read(item_id, reason, f"Could not read {odd!a}: {reason}.")
            return {}
        largest: dict[str, _File] = {}
        for file, named in sorted(files, key=lambda entry: -entry[0].size):
            if largest.setdefault(named.key, file) is not file:
                self._omissions.leave_out("", file.name, "a second copy of another file")
        assets = {key: {"href": file.href} for key, file in largest.items() if key != BUNDLE}
        if bundle := largest.get(BUNDLE):
            try:
                assets = _in_tar(bundle, item_id) | assets
            except (tarfile.TarError, OSError):
                reason = "its tar file is cut short or damaged"
                self._omissions.cannot_read(item_id, reason, f"Could not read {redact(bundle.href)}: {reason}.")
                return {}
        return assets


def _on_disk(folder: Path) -> Iterator[_File]:
    def refuse(error: OSError) -> None:
        raise CatalogError(f"Could not list {error.filename}: {error.strerror}. Its scenes would be missed.")

    visited = {folder.resolve()}
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        targets = {Path(parent, name).resolve(): name for name in sorted(folders)}
        folders[:] = [name for target, name in targets.items() if target not in visited and not _is_result(target)]
        visited.update(targets)
        for path in (Path(parent, name) for name in names):
            yield _File(path.relative_to(folder).as_posix(), str(path), path.stat().st_size if path.exists() else 0)


def _is_result(folder: Path) -> bool:
    """A result may be kept among its inputs, and its thousands of files are none."""
    return (folder / ".stacfuse").exists() or all((folder / name).exists() for name in ("revisions", "catalog.json"))


def _in_bucket(prefix: str) -> Iterator[_File]:
    return (_File(key, f"{prefix}/{key}", size, tag) for key, size, tag in list_objects(prefix))


def _in_tar(bundle: _File, item_id: str) -> Json:
    """The scene's files, which GDAL reads where they lie."""
    with tarfile.open(bundle.href, "r:", _RangeReader(bundle) if "://" in bundle.href else None) as archive:
        members, end = archive.getmembers(), archive.offset
    assets: dict[str, Any] = {}
    for member in members:
        if member.isfile() and (named := recognise(member.name.rpartition("/")[2])) and named.id == item_id:
            assets[named.key] = {"href": bundle.href, MEMBER: (member.offset_data, member.size)}
    # tarfile takes half a header for the end, which a whole file marks with an empty block.
    if not assets or end + tarfile.BLOCKSIZE > bundle.size:
        raise tarfile.ReadError
    return assets


class _RangeReader(io.RawIOBase):
    """An object in a bucket, of which tarfile reads only the headers."""

    def __init__(self, file: _File) -> None:
        self._file, self._position = file, 0

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + self._position * (whence == io.SEEK_CUR)
        return self._position

    def read(self, size: int = -1) -> bytes:
        size = min(size, self._file.size - self._position)
        content = read_range(self._file.href, self._position, size) if size > 0 else b""
        self._position += len(content)
        return content
