"""The changes as polygons. Each tile outlines its own parts, and those that meet at a tile's edge are then joined."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from fusion_core.abrupt.detection import Changes
from fusion_core.scene import from_days
from fusion_core.tiling import Window

LAYER = "patches"
DATES = ["last_before", "first_after", "date"]
_NEIGHBOURS = ((0, 1), (1, -1), (1, 0), (1, 1))
_BOUNDS, _PLACE = DATES[:2], ["row", "column", "rises"]


class Parts(NamedTuple):
    """The parts of patches in one tile. Both tables name them by their position in ``outlines``."""

    outlines: list[shapely.Geometry]
    """In the columns and rows of the whole grid."""
    sums: pd.DataFrame
    """For each part and pair of images: its pixels, and their sums of date, stored magnitude and confirmed."""
    edge: pd.DataFrame
    """The changes in the tile's outermost pixels."""

    @classmethod
    def of(cls, changes: Changes, tile: Window, stored_magnitude: np.ndarray, least_pixels: float) -> "Parts":
        """A part that is too small for a patch, and cannot go on in another tile, is left out."""
        row, column = np.divmod(changes.pixel, tile.shape[1])
        place = {"row": row + tile.top, "column": column + tile.left, "rises": changes.magnitude > 0}
        # Whole numbers add up to the same in any order, so the tiles cannot show.
        numbers = changes._replace(magnitude=stored_magnitude)._asdict()
        table = pd.DataFrame(numbers).astype(np.int64).assign(**place, pixels=1)
        is_edge = np.isin(row, (0, tile.shape[0] - 1)) | np.isin(column, (0, tile.shape[1] - 1))
        part = _linked(len(table), _neighbouring_pairs(table))
        is_kept = ((np.bincount(part) >= least_pixels) | (np.bincount(part, is_edge) > 0))[part]
        table = table[is_kept].assign(part=np.unique(part[is_kept], return_inverse=True)[1])
        rows, columns = table["row"].to_numpy(), table["column"].to_numpy()
        outlines = [_outline(rows[own], columns[own]) for own in table.groupby("part").indices.values()]
        sums = table.groupby(["part", *_BOUNDS], as_index=False)[["pixels", "date", "magnitude", "confirmed"]].sum()
        return cls(outlines, sums, table.loc[is_edge[is_kept], ["part", *_PLACE, *_BOUNDS]])


def join(tiles: Sequence[Parts], grid: Affine, scale: float, least_pixels: float) -> pd.DataFrame:
    """A row for each patch, in the order of their dates, with its ``outline``. ``scale`` is that of the magnitudes.

    A patch has the two images that most of its pixels share, and their mean date and magnitude. It is confirmed once
    most of its pixels are.
    """
    outlines = [outline for tile in tiles for outline in tile.outlines]
    firsts = np.cumsum([0, *(len(tile.outlines) for tile in tiles)])
    sums, edge = (
        pd.concat([table.assign(part=table["part"] + first) for table, first in zip(tables, firsts, strict=False)])
        for tables in ([tile.sums for tile in tiles], [tile.edge for tile in tiles])
    )
    patch_of = _linked(len(outlines), edge["part"].to_numpy()[_neighbouring_pairs(edge)])
    by_images = sums.assign(patch=patch_of[sums.pop("part")]).groupby(["patch", *_BOUNDS], as_index=False).sum()
    totals = by_images.groupby("patch").sum().query("pixels >= @least_pixels")
    bounds = by_images.sort_values("pixels", kind="stable").groupby("patch").last().loc[totals.index, _BOUNDS]

    members, pixels = pd.Series(patch_of).groupby(patch_of).indices, totals["pixels"]
    joined = [shapely.union_all([outlines[part] for part in members[patch]]) for patch in totals.index]
    # This takes out the vertices that a tile's edge left on a straight side.
    joined = shapely.normalize(shapely.simplify(shapely.normalize(np.array(joined, object)), 0))
    table = bounds.assign(
        date=(totals["date"] // pixels).clip(bounds["last_before"] + 1, bounds["first_after"]),
        magnitude=(totals["magnitude"] / pixels).round() * scale,
        confirmed=2 * totals["confirmed"] > pixels,
        hectares=(pixels * abs(grid.determinant) / 1e4).round(6),
        outline=shapely.transform(joined, lambda corners: corners * (grid.a, grid.e) + (grid.c, grid.f)),
        position=shapely.to_wkb(joined),
    )
    table = table.sort_values(["date", "position"], ignore_index=True).drop(columns="position")
    return table.assign(**{name: from_days(table[name]) for name in DATES})


def _neighbouring_pairs(changes: pd.DataFrame) -> np.ndarray:
    """``(2, pair)`` positions of the changes that touch, go the same way, and can have come on the same day."""
    table, pairs = changes[_PLACE + _BOUNDS].assign(position=np.arange(len(changes))), []
    for down, across in _NEIGHBOURS:
        both = table.merge(table.assign(row=table["row"] + down, column=table["column"] + across), on=_PLACE)
        overlap = (both["last_before_x"] < both["first_after_y"]) & (both["last_before_y"] < both["first_after_x"])
        pairs.append(both.loc[overlap, ["position_x", "position_y"]].to_numpy().T)
    return np.hstack(pairs)


def _linked(count: int, pairs: np.ndarray) -> np.ndarray:
    """A number for each of ``count`` things, which is the same for those that the ``(2, pair)`` positions link."""
    links = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def _outline(rows: np.ndarray, columns: np.ndarray) -> shapely.Geometry:
    """The union of the pixels, which come row by row. rasterio's own tracing warns at random in several threads."""
    is_first = np.r_[True, (np.diff(rows) != 0) | (np.diff(columns) != 1)]
    is_last = np.roll(is_first, -1)
    return shapely.union_all(shapely.box(columns[is_first], rows[is_first], columns[is_last] + 1, rows[is_last] + 1))
