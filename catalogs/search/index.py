"""Which of many items lie over a window."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from catalogs.access.lattice import Window
from catalogs.search.granule import Granule


class GranuleIndex:
    def __init__(self, granules: Sequence[Granule]) -> None:
        self.granules = granules
        self._anywhere = np.array([granule.grid is None for granule in granules], bool)
        by_crs = defaultdict(list)
        for position, grid in enumerate(granule.grid for granule in granules):
            if grid:
                by_crs[grid.lattice.crs].append((position, *grid.bounds))
        self._bounds = {crs: np.array(rows).T for crs, rows in by_crs.items()}

    def touching(self, *windows: Window) -> tuple[Granule, ...]:
        """In their own order, those that may have ground in common with a window, and those that state no grid."""
        chosen = self._anywhere.copy()
        for crs, (positions, left, bottom, right, top) in self._bounds.items():
            for west, south, east, north in (window.bounds_in(crs) for window in windows):
                is_apart = (west <= east) & ((west > right) | (east < left)) | (south > top) | (north < bottom)
                chosen[positions[~is_apart].astype(int)] = True
        return tuple(self.granules[position] for position in np.flatnonzero(chosen).tolist())
