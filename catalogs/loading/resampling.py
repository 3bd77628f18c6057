"""Bringing a scene from its own lattice to the output's, the same way in every window."""

import math
from functools import reduce
from itertools import product
from operator import iadd, imul
from typing import Any

import numpy as np
from numpy.typing import NDArray

from catalogs.access.lattice import Floats, Lattice, Window, northing_shift, parse_crs
from catalogs.errors import CatalogError
from catalogs.loading.decoding import Image, Mask

Taps = list[tuple[NDArray[np.intp], Any]]


class Resampler:
    """Maps images on ``source``, a window of ``lattice``, to ``target``.

    A pixel is the area mean of the cells under it, and NaN if any of them is. From another CRS, the pixel is taken
    to be turned to the cells' own axes, which moves no centre.
    """

    def __init__(self, lattice: Lattice, target: Window) -> None:
        rows, columns = target.centres_on(lattice)
        self._separable = northing_shift(lattice.crs, target.lattice.crs) is not None
        is_in_degrees = parse_crs(lattice.crs).is_geographic
        if is_in_degrees and np.ptp(columns) * lattice.cell_width > 180:
            raise CatalogError("Fine scenes in degrees cannot be joined across 180°. Run each side as its own job.")
        height = target.lattice.metres / lattice.metres
        width = target.lattice.cell_width / lattice.cell_width if self._separable else height
        # From another CRS, a pixel that is smaller than a cell would land up to half a cell away.
        least = 0 if self._separable else 1
        row_taps, column_taps = _overlaps(rows, max(height, least)), _overlaps(columns, max(width, least))
        self.source = Window.around(lattice, _extremes(row_taps), _extremes(column_taps))
        self._rows = [(cells - self.source.row, weight) for cells, weight in row_taps]
        self._columns = [(cells - self.source.column, weight) for cells, weight in column_taps]
        pairs = () if self._separable else product(self._rows, self._columns)
        self._cells = [(row * self.source.width + column, down * across) for (row, down), (column, across) in pairs]

    def mean(self, image: Image) -> Image:
        if self._separable:
            narrow = reduce(np.add, (image.take(cells[:, 0], axis=0) * weight for cells, weight in self._rows))
            return reduce(np.add, (narrow.take(cells[0], axis=1) * weight for cells, weight in self._columns))
        # The cells all lie in the image, and "clip" is the mode that checks least.
        return reduce(iadd, (imul(image.take(cells, mode="clip"), weight) for cells, weight in self._cells))

    def all(self, mask: Mask) -> Mask:
        """Where every cell that goes into a pixel is true."""
        if self._separable:
            narrow = np.logical_and.reduce([mask.take(cells[:, 0], axis=0) for cells, _ in self._rows])
            return np.logical_and.reduce([narrow.take(cells[0], axis=1) for cells, _ in self._columns])
        return reduce(np.logical_and, (mask.take(cells) for cells, _ in self._cells))


def _overlaps(centres: Floats, size: float) -> Taps:
    """The cells under pixels ``size`` cells long, with the share of the pixel that each covers."""
    low, high = np.round(centres - size / 2, 6), np.round(centres + size / 2, 6)
    first, taps = np.floor(low), []
    for step in range(math.ceil(size) + 1):
        share = (np.minimum(high, first + step + 1) - np.maximum(low, first + step)).clip(0) / size
        if share.any():
            # A cell with no share must not pass on its NaN.
            taps.append((np.where(share > 0, first + step, first).astype(np.intp), share.astype(np.float32)))
    return taps


def _extremes(taps: Taps) -> NDArray[np.intp]:
    return np.array([(cells.min(), cells.max()) for cells, _ in taps])
