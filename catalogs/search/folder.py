"""A folder or a bucket's prefix of downloaded files, as a catalog."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import PurePath

from catalogs.access.archives import ARCHIVES
from catalogs.access.assets import ReadFailure
from catalogs.access.documents import Json
from catalogs.errors import redact
from catalogs.products import NotServed, Product
from catalogs.search import clips, downloads
from catalogs.search.clips import Band, Clip
from catalogs.search.downloads import File
from catalogs.search.file_names import BUNDLE, GRANULE, Named, is_from_appeears, recognise, tidied
from catalogs.search.granule import IS_HDF, MEMBER, Listing
from catalogs.search.omissions import OUTSIDE_AREA, OUTSIDE_DATES, Omissions
from catalogs.search.own_files import own_scenes
from catalogs.search.region import Region, middle

logger = logging.getLogger(__name__)

_WHY_PASSED_OVER = (
    (r"L[COTE]0\d_L1", "Landsat Level 1, where Level 2 is needed"),
    (r"S2._MSIL1C|T\w{5}_\d{8}T\d{6}_B\w\w\.jp2", "Sentinel-2 Level 1C, where Level 2A is needed"),
    (r"", "not a granule or a band known by its name"),
)
_SECOND_COPY = "a second copy of another file"
_USUAL_ENDINGS = (".tif", ".tiff", ".tar", ".hdf", ".h5", ".he5")


@dataclass
class _Scene:
    """All the files of one id. ``bundles`` are archives named after it, which are opened only if it is wanted."""

    named: Named
    bands: list[Band] = field(default_factory=list)
    bundles: list[File] = field(default_factory=list)
    faults: dict[str, str] = field(default_factory=dict)
    """Why a file, by its address, could not be read."""

    @property
    def files(self) -> list[File]:
        return [*(file for _, file in self.bands), *self.bundles]


class Folder:
    """Files are known by their names and their content, at any depth and inside archives."""

    def __init__(self, place: str, omissions: Omissions) -> None:
        self._place, self._omissions = place, omissions
        self._scenes: dict[str, dict[str, _Scene]] = defaultdict(dict)
        files = downloads.list_files(place)
        self.is_empty = not files
        self._files = [one for file in files for one in self._unpacked(*downloads.by_content(file))]
        self._add(self._files)
        for collection, scenes in self._scenes.items():
            names = [file.name for scene in scenes.values() for file in scene.files]
            omissions.unsought.setdefault((place, collection), names)

    def collections(self) -> list[str]:
        return sorted(self._scenes)

    def listings(self, product: Product, region: Region, start: date, end: date) -> Iterator[Listing]:
        """An item for each scene or granule of the product, or for each clip of it. A name tells no place."""
        if product.files:
            yield from self._own_listings(product)
            return
        longitude = middle(region.shape)[0]
        for collection in product.collection:
            self._omissions.unsought[self._place, collection] = []
            for item_id, scene in list(self._scenes.get(collection, {}).items()):
                day = date.fromisoformat(scene.named.properties["datetime"][:10])
                # Left out here, so that no archive is opened for nothing.
                if not start - timedelta(product.period_days or 1) <= day <= end + timedelta(1):
                    self._omissions.leave_out(product.name, item_id, OUTSIDE_DATES)
                    continue
                bands = self._bands(scene)
                for number, files in enumerate(self._clips(scene, bands, product, region), 1):
                    item = {
                        "id": f"{item_id}~{number}" if number > 1 else item_id,
                        "properties": scene.named.properties_at(longitude),
                        "assets": {key: _entry(key, file) for key, file in files.items()},
                    }
                    yield Listing(item, self._place + "/", collection, contents=_contents(scene, files.values()))

    def _own_listings(self, product: Product) -> Iterator[Listing]:
        scenes = list(own_scenes(product, self._files))
        if not scenes:
            example = f" such as {min(file.name for file in self._files)!r:.100}" if self._files else ""
            raise NotServed(
                f"No file in {redact(self._place)} fits {' or '.join(product.files.values())}, the 'files' of product "
                f"'{product.name}'. Change the pattern to fit names{example}."
            )
        for name, day, files in scenes:
            self._omissions.take_back(file.name for file in files.values())
            assets = {key: _entry(key, file) for key, file in files.items()}
            item = {"id": name, "properties": {"datetime": f"{day}T00:00:00Z"}, "assets": assets}
            contents = repr(sorted((file.size, file.tag) for file in files.values()))
            yield Listing(item, self._place + "/", product.collection[0], contents=contents)

    def _unpacked(self, file: File, kind: str | None) -> list[File]:
        """The files in an archive whose name does not tell what it holds. Any other file stands for itself."""
        named = recognise(tidied(file.base_name))
        # Archivers name a zip after the first of the files that go into it. Copernicus' own waits until it is wanted.
        is_any_zip = (
            named
            and file.base_name.lower().endswith(".zip")
            and (not named.id.startswith("S2") or downloads.holds_other_products(file, named.id))
        )
        if not is_any_zip and (named or kind not in (*ARCHIVES, ".7z", ".rar")):
            return [file]
        found: list[File] = []
        try:
            found.extend(downloads.inside(file))
        except ReadFailure as failure:
            if named:
                return [file]
            if any(one.member for one in found) or downloads.begins_with_an_input(file):
                self._cannot_read(file.base_name, file.href, str(failure))
            else:
                logger.warning("Nothing is taken from %s: %s.", redact(file.href), failure)
                self._omissions.leave_out("", file.name, "an archive that could not be opened")
            return []
        if not any(one.member for one in found):
            self._pass_over(file)
        return [one for one in found if one.member]

    def _pass_over(self, file: File) -> None:
        reason = next(reason for pattern, reason in _WHY_PASSED_OVER if re.match(pattern, file.base_name))
        self._omissions.leave_out("", file.name, reason)

    def _add(self, files: Sequence[File]) -> None:
        for file, named in downloads.identify(files, self._place):
            if named is None:
                self._pass_over(file)
                continue
            scene = self._scenes[named.collection].setdefault(named.id, _Scene(named))
            if named.fault:
                scene.faults[file.href] = named.fault
            elif named.key == BUNDLE:
                scene.bundles.append(file)
            else:
                scene.named = named
                scene.bands.append((named.key, file))

    def _bands(self, scene: _Scene) -> list[Band]:
        """With those in its bundles. One that is slow to open is not, if the whole scene lies unpacked beside it."""
        bands = list(scene.bands)
        for bundle in scene.bundles:
            if not bundle.name.lower().endswith((".tar", ".zip")) and clips.is_whole(clips.grid_of(scene.bands)):
                continue
            try:
                found = list(downloads.identify([one for one in downloads.inside(bundle) if one.member], self._place))
                ours = [(named, file) for file, named in found if named and named.id == scene.named.id]
                if fault := ours[0][0].fault if ours else "it holds no band of the scene that it is named after":
                    raise ReadFailure(fault)
            except ReadFailure as failure:
                scene.faults[bundle.href] = str(failure)
                continue
            if others := {named.id for _, named in found if named} - {scene.named.id}:
                logger.warning("%s holds other scenes than the one in its name. Rename it to use them.", bundle.name)
                for other in others:
                    self._omissions.leave_out("", other, "in an archive that is named after another scene")
            scene.named = ours[0][0]
            bands += [(named.key, file) for named, file in ours]
        return bands

    def _clips(self, scene: _Scene, bands: list[Band], product: Product, region: Region) -> list[dict[str, File]]:
        """The files, by key, of each clip that is needed. A broken file is no fault if others stand in for it."""
        if odd := next((file.href for _, file in bands if re.search("[\ud800-\udfff]", file.href)), None):
            self._cannot_read(scene.named.id, ascii(odd), "the name of its folder is not UTF-8")
            return []
        if len(dict(bands)) == len(bands) and not scene.faults:
            near, far = [Clip(None, bands)], []
        else:
            found = clips.split(bands, may_be_masked=is_from_appeears(scene.named.id))
            near = [clip for clip in found if clip.grid and region.touches_grid(clip.grid)]
            far = [clip for clip in found if clip.grid and clip not in near]
            broken = {
                file.href: "it is cut short or damaged" for clip in found if not clip.grid for _, file in clip.bands
            }
            if not near and (faults := scene.faults | broken):
                self._cannot_read(scene.named.id, *min(faults.items()))
                return []
            if lost := _without_a_stand_in(scene.faults | broken, near, region):
                href = min(lost)
                self._cannot_read(href.removeprefix(self._place).lstrip("/\\"), href, lost[href])
        chosen = [clip.best() for clip in near]
        used = {file.href for files in chosen for file in files.values()}
        elsewhere = {file.href for clip in far for _, file in clip.bands} - used
        for clip in far:
            self._omissions.leave_out(
                product.name, f"{clip.bands[0][1].folder}/{scene.named.id}".lstrip("/"), OUTSIDE_AREA
            )
        for file in scene.files:
            if file.href not in used | elsewhere:
                self._omissions.leave_out("", file.name, _SECOND_COPY)
        return chosen

    def _cannot_read(self, name: str, href: str, reason: str) -> None:
        self._omissions.cannot_read(name, reason, f"Could not read {redact(href)}: {reason}.")


def _without_a_stand_in(faults: dict[str, str], near: Sequence[Clip], region: Region) -> dict[str, str]:
    """The broken files that may be a clip of other ground in the region. One beside a good file is its copy."""
    grids = [clip.grid for clip in near if clip.grid]
    if not faults or any(clips.is_whole(grid) or region.lies_in(grid) for grid in grids):
        return {}
    folders = {PurePath(file.href).parent for clip in near for _, file in clip.bands}
    return {href: fault for href, fault in faults.items() if PurePath(href).parent not in folders}


def _entry(key: str, file: File) -> Json:
    return {"href": file.href, MEMBER: file.member} | ({IS_HDF: True} if key == GRANULE else {})


def _contents(scene: _Scene, used: Iterable[File]) -> str:
    """What changes with the files. As in stored results, the unused copies count if they have the usual names."""
    names = ((file, re.split(r"[/\\]", file.href)[-1]) for file in scene.files if not file.member)
    usual = [file for file, name in names if recognise(name) and name.lower().endswith(_USUAL_ENDINGS)]
    return repr(sorted({(file.size, file.tag) for file in (*usual, *used)}))
