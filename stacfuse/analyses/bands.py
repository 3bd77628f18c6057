"""The fused results that maps are made from, one band each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from catalogs.errors import CatalogError
from catalogs.publishing import Layer
from catalogs.publishing.cube import Cube
from catalogs.result import Result
from fusion_core.tiling import Window, tiles

_VALUES = "ndvi"  # A fused result's name for its values, whatever the index.


@dataclass(frozen=True)
class Band:
    """It holds no manifest, so that it is quick to send to a worker."""

    index: str
    suffix: str
    """Ends the names of this band's assets. The first band has none."""
    cube: Cube
    dates: int

    @property
    def layer(self) -> Layer:
        return self.cube.series.arrays[_VALUES]

    @property
    def has_sd(self) -> bool:
        return f"{_VALUES}_sd" in self.cube.series.arrays

    @property
    def has_quality(self) -> bool:
        return "quality" in self.cube.series.arrays

    def read_sd(self, window: Window) -> np.ndarray | None:
        return self.read(window, f"{_VALUES}_sd") if self.has_sd else None

    def read(self, window: Window, name: str = _VALUES) -> np.ndarray:
        """Float32 ``(time, y, x)``, NaN where there is no data and where ``window`` leaves the grid."""
        values = np.full((self.dates, *window.shape), np.nan, np.float32)
        present = window.clip(self.cube.series.shape)
        self._each_date(present, values[:, *present.within(window).slices], lambda stored: stored, name)
        return values

    def read_pixels(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Float32 ``(time, pixel)``. Each chunk that holds any of the pixels is read once."""
        values, series = np.empty((self.dates, len(rows)), np.float32), self.cube.series
        for chunk in tiles(series.shape, series.chunk):
            y, x = rows - chunk.top, columns - chunk.left
            inside = (y >= 0) & (y < series.chunk) & (x >= 0) & (x < series.chunk)
            if inside.any():
                part = np.empty((self.dates, inside.sum()), np.float32)
                self._each_date(chunk, part, itemgetter((y[inside], x[inside])))
                values[:, inside] = part
        return values

    def has_data(self, window: Window) -> bool:
        """The classes tell, where there are any, since a job's max_gap may have left out the first date's values."""
        name = "quality" if self.has_quality else _VALUES
        return bool((self.cube.read(name, 0, *window.slices) != self.cube.series.arrays[name].nodata).any())

    def _each_date(
        self, window: Window, into: np.ndarray, pick: Callable[[np.ndarray], np.ndarray], name: str = _VALUES
    ) -> None:
        layer = self.cube.series.arrays[name]

        def fill(time: int) -> None:
            into[time] = layer.decode(pick(self.cube.read(name, time, *window.slices)))

        self.cube.store.each(fill, range(self.dates))


def bands_of(results: Sequence[Result]) -> list[Band]:
    """Refuses what is not a fused result, and results that do not belong together."""
    first, bands = results[0], dict[str, Band]()
    for result in results:
        place = result.store.location
        if _VALUES not in result.manifest.series.arrays:
            raise CatalogError(f"The result in {place} holds no fused values. Give the --out of 'stacfuse run'.")
        if result.index in bands:
            raise CatalogError(f"{place} is a second result of {result.index}. Give one result for each --index.")
        if result.geobox != first.geobox or result.dates != first.dates:
            what = "grids" if result.dates == first.dates else "dates"
            raise CatalogError(
                f"{place} and {first.store.location} differ in their {what}. "
                "Bands must come from runs with the same area, --start, --end and --step."
            )
        suffix = f"_{result.index}" if bands else ""
        bands[result.index] = Band(result.index, suffix, result.stored, len(result.dates))
    return list(bands.values())


def unmarked_blackouts(result: Result) -> list[str]:
    """A warning for a result that was begun by a release which had no class for a blackout."""
    arrays = result.manifest.series.arrays
    if "gap_days" in arrays or "quality" not in arrays:
        return []
    return [
        "This result was begun before blackouts were marked, so blackout_days may be too low. "
        "stacfuse run with --overwrite marks them."
    ]
