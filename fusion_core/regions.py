"""A large area as regions, each with statistics of its own, and the blend of their predictions along the borders."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

import numpy as np

from fusion_core.model import Fused
from fusion_core.quality import Quality
from fusion_core.tiling import Window, sample_windows

BLEND_PIXELS = 32
"""A region's weight falls from 1 to 0 between this far inside its border and this far outside."""


@dataclass(frozen=True)
class Regions:
    """Equal windows of about ``size`` pixels a side. They depend on the area alone, so tiles cannot show.

    An area under two regions long has smaller ones, down to half that side, since its fits cost little.
    """

    shape: tuple[int, int]
    size: int

    @cached_property
    def _edges(self) -> list[list[int]]:
        size = min(self.size, max(self.size, *self.shape) / 2)
        counts = (max(int(length / size + 0.75), 1) for length in self.shape)
        return [[length * step // n for step in range(n + 1)] for length, n in zip(self.shape, counts, strict=True)]

    @cached_property
    def windows(self) -> list[Window]:
        """Row by row."""
        return self.under(Window(0, 0, *self.shape))

    def under(self, tile: Window) -> list[Window]:
        """The regions that have some weight in ``tile``, row by row."""
        near = tile.grow(BLEND_PIXELS)
        rows, columns = (
            [(start, stop) for start, stop in pairwise(edges) if start < span.stop and stop > span.start]
            for edges, span in zip(self._edges, near.slices, strict=True)
        )
        return [Window(top, left, bottom, right) for (top, bottom), (left, right) in product(rows, columns)]

    def reach(self, region: Window) -> Window:
        """Where ``region`` has some weight."""
        return region.grow(BLEND_PIXELS).clip(self.shape)

    def part(self, region: Window, tile: Window) -> Window:
        """What ``region`` has to predict of ``tile``."""
        return self.reach(region).overlap(tile)

    def patches(self, region: Window, wanted: Callable[[Window], bool] = lambda _: True) -> list[Window]:
        """The windows that the statistics of ``region`` are fitted on."""
        patches = sample_windows(region.shape, lambda patch: wanted(patch.placed_in(region)))
        return [patch.placed_in(region) for patch in patches]

    def blend(self, tile: Window, parts: Iterable[tuple[Window, Fused]]) -> Fused:
        """The weighted mean of each region's prediction for its :meth:`part`. Quality is the weightiest region's.

        Standard deviations are averaged too, because models that see the same images make much the same errors.
        """
        blended: Fused | None = None
        total, greatest = np.zeros((2, *tile.shape), np.float32)
        for region, fused in parts:
            part = self.part(region, tile)
            if blended is None and part == tile:
                blended = fused
            elif blended is None:
                blended = _without_values(fused, tile.shape)
            place = part.within(tile).slices
            weight = self._weights(region, part) * (fused.quality[0] != Quality.NODATA)
            if blended is not fused:
                for mean, more in zip(blended[:2], fused[:2], strict=True):
                    if mean is not None and more is not None:
                        _mix(mean[:, *place], total[place], more, weight)
                np.copyto(blended.quality[:, *place], fused.quality, where=weight > greatest[place])
            total[place] += weight
            np.maximum(greatest[place], weight, out=greatest[place])
        assert blended is not None
        return blended

    def _weights(self, region: Window, part: Window) -> np.ndarray:
        def along(own: slice, wanted: slice, length: int) -> np.ndarray:
            centres = np.arange(wanted.start, wanted.stop) + 0.5
            depth = np.minimum(centres - (own.start or -np.inf), (np.inf if own.stop == length else own.stop) - centres)
            return np.minimum(0.5 + depth / (2 * BLEND_PIXELS), 1).astype(np.float32)

        return np.outer(*map(along, region.slices, part.slices, self.shape))


def _without_values(like: Fused, shape: tuple[int, int]) -> Fused:
    size = len(like.values), *shape
    sd = None if like.sd is None else np.full(size, np.nan, np.float32)
    return Fused(np.full(size, np.nan, np.float32), sd, np.full(size, Quality.NODATA, np.uint8))


def _mix(mean: np.ndarray, total: np.ndarray, more: np.ndarray, weight: np.ndarray) -> None:
    """Add the images ``more`` to a running ``mean`` whose weights sum to ``total``."""
    np.copyto(mean, more, where=(total == 0) & (weight > 0))
    y, x = np.nonzero((total > 0) & (weight > 0))
    mean[:, y, x] += weight[y, x] / (total[y, x] + weight[y, x]) * (more[:, y, x] - mean[:, y, x])
