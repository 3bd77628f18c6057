"""Where the work lies on the grid: tiles, regions and sample patches, and the search blocks under them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, product
from typing import TypeVar

import numpy as np
import shapely

from catalogs.areas import project_area
from catalogs.publishing import Block, Series
from catalogs.search.region import project
from fusion_core.regions import Regions
from fusion_core.tiling import Window, tiles, z_order

Rectangle = TypeVar("Rectangle", Window, Block)

_SAMPLE_PATCHES = 10
_NEIGHBOURHOOD_PIXELS = 1024


@dataclass(frozen=True)
class Layout:
    """Pixels outside ``mask`` are nodata. ``search_blocks`` are shapes in degrees, as it is."""

    series: Series
    mask: shapely.Geometry | None
    tile_size: int
    regions: Regions
    search_blocks: Sequence[shapely.Geometry]

    @cached_property
    def tiles(self) -> list[Window]:
        """Those in the area. Neighbours are close in this order, since they share regions and cached input."""
        windows = self._in_area(self._tiles_near_the_area())
        return sorted(windows, key=lambda tile: z_order(self._neighbourhood_of(tile)))

    @cached_property
    def neighbourhoods(self) -> dict[Window, Window]:
        """For each tile, the rectangle of tiles that are fused just before and after it, if they fill one."""
        rectangles: dict[Window, Window] = {}
        for _, group in groupby(self.tiles, self._neighbourhood_of):
            members = list(group)
            whole = Window(members[0].top, members[0].left, members[-1].bottom, members[-1].right)
            if all(tile.overlap(whole) == tile for tile in members) and whole.size == sum(t.size for t in members):
                rectangles |= dict.fromkeys(members, whole)
        return rectangles

    @cached_property
    def blocks(self) -> list[Block]:
        return self._in_area(self.series.blocks())

    @cached_property
    def cut_tiles(self) -> frozenset[Window]:
        """The tiles that lie partly outside the area."""
        if self.mask is None:
            return frozenset()
        is_inside = shapely.contains_properly(self._outline, self._boxes(self.tiles))
        return frozenset(tile for tile, inside in zip(self.tiles, is_inside, strict=True) if not inside)

    @cached_property
    def fitted_regions(self) -> frozenset[Window]:
        """The regions that have some weight in the area."""
        windows = self.regions.windows
        reaches = dict(zip(map(self.regions.reach, windows), windows, strict=True))
        return frozenset(reaches[reach] for reach in self._in_area(list(reaches)))

    def regions_under(self, tile: Window) -> list[Window]:
        return [region for region in self.regions.under(tile) if region in self.fitted_regions]

    def patches(self, region: Window) -> list[Window]:
        return self.regions.patches(region, self.touches_area)

    def touches_area(self, window: Window) -> bool:
        return bool(self._in_area([window]))

    def sample(self, search_blocks: Sequence[int]) -> list[Window]:
        """Patches that are spread over the regions in those blocks."""
        regions = sorted(self.fitted_regions, key=lambda region: z_order((region.top, region.left)))
        if len(regions) > 1 and len(self.search_blocks) > 1:
            found, blocks = self._block_tree.query(self._boxes(regions), "intersects")
            regions = [regions[index] for index in np.unique(found[np.isin(blocks, search_blocks)])] or regions
        if len(regions) == 1:
            return self.patches(regions[0])
        regions = regions[:: math.ceil(len(regions) / _SAMPLE_PATCHES)]
        count = round(_SAMPLE_PATCHES / len(regions))
        spreads = map(self.patches, regions)
        return [patch for patches in spreads for patch in patches[:: math.ceil(len(patches) / count)]]

    def search_blocks_under(self, window: Window) -> list[int]:
        """A corner of the grid that lies beyond every block takes the nearest."""
        if len(self.search_blocks) == 1:
            return [0]
        (box,) = self._boxes([window])
        return sorted(self._block_tree.query(box, "intersects").tolist()) or [int(self._block_tree.nearest(box))]

    def _tiles_near_the_area(self) -> list[Window]:
        """Row by row, the tiles under the box of each of the area's parts. A few plots need no list of all tiles."""
        size, shape = self.tile_size, self.series.shape
        if self.mask is None:
            return tiles(shape, size)
        width, _, west, _, height, north = self.series.transform
        corners: set[tuple[int, int]] = set()
        for left, bottom, right, top in shapely.bounds(shapely.get_parts(self._outline)).tolist():
            rows, columns = (
                range(max(math.ceil(first / size) - 1, 0) * size, min(int(last) + 1, length), size)
                for first, last, length in (
                    ((top - north) / height, (bottom - north) / height, shape[0]),
                    ((left - west) / width, (right - west) / width, shape[1]),
                )
            )
            corners.update(product(rows, columns))
        return [Window(top, left, top + size, left + size).clip(shape) for top, left in sorted(corners)]

    def _neighbourhood_of(self, tile: Window) -> tuple[int, int]:
        side = max(_NEIGHBOURHOOD_PIXELS, self.tile_size)
        return tile.top // side, tile.left // side

    @cached_property
    def _outline(self) -> shapely.Geometry:
        outline = project_area(self.mask, self.series.crs)
        shapely.prepare(outline)
        return outline

    @cached_property
    def _block_tree(self) -> shapely.STRtree:
        return shapely.STRtree([project(block.envelope, self.series.crs) for block in self.search_blocks])

    def _boxes(self, windows: Sequence[Rectangle]) -> np.ndarray:
        top, left, bottom, right = np.array([(w.top, w.left, w.bottom, w.right) for w in windows]).T
        width, _, west, _, height, north = self.series.transform
        return shapely.box(west + left * width, north + bottom * height, west + right * width, north + top * height)

    def _in_area(self, windows: list[Rectangle]) -> list[Rectangle]:
        if self.mask is None:
            return windows
        touching = shapely.intersects(self._outline, self._boxes(windows))
        return [window for window, touches in zip(windows, touching, strict=True) if touches]
