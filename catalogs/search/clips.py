"""Files of one name may be copies of each other, or clips of one scene for different places. Their grids tell which."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from uuid import uuid4

import numpy as np

from catalogs.access import cutting, hdf
from catalogs.access.assets import Asset, ReadFailure
from catalogs.access.lattice import Window
from catalogs.access.opening import Opener
from catalogs.access.rasters import Raster
from catalogs.search.downloads import File
from catalogs.search.file_names import GRANULE, tidied

Band = tuple[str, File]
"""An asset's key, and a file for it."""

_WHOLE_SCENE_METRES = 109_000


@dataclass
class Clip:
    """The files of a scene that cover one piece of ground. ``grid`` is None where none of them could be opened."""

    grid: Window | None
    bands: list[Band]

    def best(self) -> dict[str, File]:
        """Of two files for one key the larger is taken, as the other may be a broken download."""

        def rank(band: Band) -> tuple[bool, bool, int, bool]:
            file = band[1]
            member, size = file.member, (file.member and file.member.size) or file.size
            return bool(member and member.is_compressed), bool(member), -size, _is_marked(file)

        return dict(sorted(self.bands, key=rank)[::-1])


def split(bands: Sequence[Band], *, may_be_masked: bool) -> list[Clip]:
    """The clips that ``bands`` make up, the largest first and any that could not be placed last.

    A clip of a scene that is there whole is a mere copy, unless large files too ``may_be_masked`` outside some area.
    """
    # Browsers number each name by itself, so among numbered files a folder says nothing of which belong together.
    numbered = {file.folder for _, file in bands if _is_marked(file)}
    together: dict[str, list[Band]] = defaultdict(list)
    for key, file in bands:
        together[f"{file.href}/{file.name}" if file.folder in numbered else file.folder].append((key, file))
    clips: list[Clip] = []
    for part in sorted((Clip(grid_of(files), files) for files in together.values()), key=_area, reverse=True):
        if same := next((clip for clip in clips if _is_same_ground(clip.grid, part.grid)), None):
            same.bands += part.bands
            continue
        around = [clip for clip in clips if clip.grid and part.grid and _holds(clip.grid, part.grid)]
        whole = next((clip for clip in around if is_whole(clip.grid) and not may_be_masked), None)
        if whole and dict(part.bands).keys() <= dict(whole.bands).keys():
            continue
        own = dict(part.bands)
        part.bands += [band for clip in around for band in clip.bands if band[0] not in own]
        clips.append(part)
    return clips


def grid_of(bands: Sequence[Band]) -> Window | None:
    """That of the first of the files that can be opened."""
    for key, file in bands:
        asset = Asset(file.href, search=uuid4().hex, member=file.member, version=f"{file.size} {file.tag}")
        with suppress(ReadFailure, StopIteration):
            if key != GRANULE:
                return Raster(asset).header(Opener()).window
            with cutting.on_disk(asset) as path, hdf.open_fields(path) as fields:
                return next(iter(fields.values())).window
    return None


def is_whole(grid: Window | None) -> bool:
    return grid is not None and min(grid.shape) * grid.lattice.metres >= _WHOLE_SCENE_METRES


def _is_marked(file: File) -> bool:
    was_renamed = not file.member and not file.href.endswith(file.base_name)
    return was_renamed or tidied(file.base_name) != file.base_name


def _area(clip: Clip) -> float:
    return clip.grid.height * clip.grid.width * clip.grid.lattice.metres**2 if clip.grid else 0


def _overhang(outer: Window, inner: Window) -> np.ndarray:
    """How far ``inner`` reaches beyond each side of ``outer``, in units of what their cell sizes can explain."""
    sizes = outer.lattice.cell_width, inner.lattice.cell_width
    slack = max(sizes) * (0.5 if np.isclose(*sizes, rtol=1e-3, atol=0) else 2)
    return np.subtract(inner.bounds, outer.bounds) * (-1, -1, 1, 1) / slack


def _holds(outer: Window, inner: Window) -> bool:
    return outer.lattice.crs == inner.lattice.crs and bool(_overhang(outer, inner).max() <= 1)


def _is_same_ground(one: Window | None, other: Window | None) -> bool:
    return bool(one and other and _holds(one, other) and _holds(other, one))
