"""The fused variables that maps and tables are made from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np

from catalogs.errors import CatalogError
from catalogs.publishing import Layer
from catalogs.publishing.cube import Cube
from catalogs.result import Result
from fusion_core.growth.normals import LEAST_SD
from fusion_core.tiling import Window, tiles
from fusion_core.variables import BANDS

Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Band:
    """The variable called ``index`` of a result. It holds no manifest, so that it is quick to send to a worker."""

    index: str
    suffix: str
    """Ends the names of this band's assets. The first band has none."""
    cube: Cube
    dates: int

    @property
    def path(self) -> str:
        """The key of its values among the cube's arrays."""
        return str(self.cube.series.path_of(self.index, "value"))

    @property
    def layer(self) -> Layer:
        """How its values are stored and coloured, as a pattern for a layer of maps."""
        return self.cube.series.arrays[self.path].model_copy(update={"variable": "", "kind": "", "formula": ""})

    @property
    def encoding(self) -> dict[str, Any]:
        """The fields of a layer that holds amounts in the same unit, such as differences."""
        return self.layer.model_dump(include={"dtype", "nodata", "scale", "unit"})

    @property
    def most_amplitude(self) -> float:
        """No season's rise is larger. That of an index is 2."""
        return max(2.0, self.layer.high - self.layer.low)

    @property
    def least_sd(self) -> float:
        """The least spread between years. For a variable in a unit of its own, it follows the usual range."""
        return LEAST_SD * (1 if self.index in (*BANDS, "ndvi", "evi2") else self.layer.high - self.layer.low)

    @property
    def has_sd(self) -> bool:
        return self.cube.series.path_of(self.index, "sd") is not None

    @property
    def has_quality(self) -> bool:
        return "quality" in self.cube.series.arrays

    def read_sd(self, window: Window) -> np.ndarray | None:
        return self.read(window, f"{self.path}_sd") if self.has_sd else None

    def read(self, window: Window, name: str | None = None) -> np.ndarray:
        """Float32 ``(time, y, x)``, NaN where there is no data and where ``window`` leaves the grid."""
        values = np.full((self.dates, *window.shape), np.nan, np.float32)
        present = window.clip(self.cube.series.shape)
        self._each_date(present, values[:, *present.within(window).slices], lambda stored: stored, name or self.path)
        return values

    def read_pixels(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Float32 ``(time, pixel)``. Each chunk that holds any of the pixels is read once."""
        values, series = np.empty((self.dates, len(rows)), np.float32), self.cube.series
        for chunk in tiles(series.shape, series.chunk):
            y, x = rows - chunk.top, columns - chunk.left
            inside = (y >= 0) & (y < series.chunk) & (x >= 0) & (x < series.chunk)
            if inside.any():
                part = np.empty((self.dates, inside.sum()), np.float32)
                self._each_date(chunk, part, itemgetter((y[inside], x[inside])), self.path)
                values[:, inside] = part
        return values

    def has_data(self, window: Window) -> bool:
        """The classes tell, where there are any, since a job's max_gap may have left out the first date's values."""
        name = "quality" if self.has_quality else self.path
        return bool((self.cube.read(name, 0, *window.slices) != self.cube.series.arrays[name].nodata).any())

    def _each_date(self, window: Window, into: np.ndarray, pick: Callable[[np.ndarray], np.ndarray], name: str) -> None:
        layer = self.cube.series.arrays[name]

        def fill(time: int) -> None:
            into[time] = layer.decode(pick(self.cube.read(name, time, *window.slices)))

        self.cube.store.each(fill, range(self.dates))


def listed_names(names: Names) -> list[str]:
    """Each of the names, which may be given singly or with commas between."""
    entries = [names] if isinstance(names, str) else names or ()
    return [name for entry in entries for name in str(entry).split(",")]


def chosen_variables(result: Result, names: Names) -> list[str]:
    """The result's variables that ``names`` gives. By default, all."""
    return list(dict.fromkeys(map(result.chosen, listed_names(names) or result.variables))) or [result.chosen(None)]


def band_of(result: Result, variable: str | None) -> Band:
    """By default, the result's first variable."""
    # A composite is filed under its period's first day, and may be partial, so it cannot stand for a date.
    if "composites_of" in result.manifest.series.identity:
        raise CatalogError(
            f"{result.store.location} holds composites, which stand for periods and not for dates. "
            "Give the result that they were made from."
        )
    return Band(result.chosen(variable), "", result.stored, len(result.dates))


def bands_of(results: Sequence[Result], names: Names = None) -> list[Band]:
    """The named variables of one result, or the first of each of several. Those must belong together."""
    first, bands = results[0], dict[str, Band]()
    if names and len(results) > 1:
        raise CatalogError("--variable chooses among the variables of one result. Give one result, or leave it out.")
    for result in results:
        place = result.store.location
        if result.geobox != first.geobox or result.dates != first.dates:
            what = "grids" if result.dates == first.dates else "dates"
            raise CatalogError(
                f"{place} and {first.store.location} differ in their {what}. "
                "Bands must come from runs with the same area, --start, --end and --step."
            )
        for name in chosen_variables(result, names or result.chosen(None)):
            if name in bands:
                raise CatalogError(f"{place} is a second result of {name}. Give one result for each variable.")
            bands[name] = replace(band_of(result, name), suffix=f"_{name}" if bands else "")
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
