"""Cut an area into tiles, and choose the patches that scene statistics are fitted on."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

SAMPLE_PIXELS = 360_000
PATCH_SIZE = 192


class Window(NamedTuple):
    """A rectangle of pixels or cells. ``bottom`` and ``right`` are exclusive."""

    top: int
    left: int
    bottom: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.bottom - self.top, self.right - self.left

    @property
    def size(self) -> int:
        return (self.bottom - self.top) * (self.right - self.left)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def grow(self, margin: int) -> "Window":
        return Window(self.top - margin, self.left - margin, self.bottom + margin, self.right + margin)

    def clip(self, shape: tuple[int, int]) -> "Window":
        """The part inside an area of ``shape``; empty if there is none."""
        top, left = max(self.top, 0), max(self.left, 0)
        return Window(top, left, max(min(self.bottom, shape[0]), top), max(min(self.right, shape[1]), left))

    def within(self, outer: "Window") -> "Window":
        """The same rectangle, counted from the corner of ``outer``."""
        return Window(self.top - outer.top, self.left - outer.left, self.bottom - outer.top, self.right - outer.left)

    def placed_in(self, outer: "Window") -> "Window":
        """The reverse of :meth:`within`."""
        return Window(self.top + outer.top, self.left + outer.left, self.bottom + outer.top, self.right + outer.left)

    def overlap(self, other: "Window") -> "Window":
        """The part inside ``other``; empty if there is none."""
        return self.within(other).clip(other.shape).placed_in(other)


def tiles(shape: tuple[int, int], size: int) -> list[Window]:
    """Square windows that cover ``shape`` row by row; those at the far edges are cut short."""
    return [
        Window(top, left, top + size, left + size).clip(shape)
        for top in range(0, shape[0], size)
        for left in range(0, shape[1], size)
    ]


def sample_windows(
    shape: tuple[int, int], wanted: Callable[[Window], bool] = lambda _: True, pixels: int = SAMPLE_PIXELS
) -> list[Window]:
    """The patches to fit on: a small area whole, or else a seeded, evenly spread choice of the ``wanted`` ones.

    The choice depends on the area alone, never on the tile size, so that tiles cannot show in the result.
    """
    if shape[0] * shape[1] <= pixels:
        return [Window(0, 0, *shape)]
    rows, columns = (_even_spans(length) for length in shape)
    along_curve = sorted(np.ndindex(len(rows), len(columns)), key=z_order)
    patches = [Window(rows[i][0], columns[j][0], rows[i][1], columns[j][1]) for i, j in along_curve]
    patches = [patch for patch in patches if wanted(patch)] or patches
    count = min(len(patches), round(pixels / patches[0].size))
    random = np.random.default_rng(0)
    return [patches[random.choice(stratum)] for stratum in np.array_split(np.arange(len(patches)), count)]


def _even_spans(length: int) -> list[tuple[int, int]]:
    edges = np.linspace(0, length, max(round(length / PATCH_SIZE), 1) + 1).round().astype(int)
    return list(pairwise(edges.tolist()))


def z_order(position: tuple[int, ...]) -> int:
    """Interleave the bits of a row and a column, so that runs in this order are compact on the ground."""
    row, column = (int(f"{index:b}", base=4) for index in position)
    return 2 * row + column
