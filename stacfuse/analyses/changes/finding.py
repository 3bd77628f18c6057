"""Find the changes in the input images that a result keeps, for a tile or for fields."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import cached_property, lru_cache

import numpy as np

from catalogs.publishing import Layer
from catalogs.publishing.layers import Kind
from catalogs.result import Result
from fusion_core.abrupt.dating import dated
from fusion_core.abrupt.detection import SAMPLE_PIXELS, Changes, Detector, Scale
from fusion_core.errors import FusionError
from fusion_core.regions import Regions
from fusion_core.scene import to_days
from fusion_core.tiling import Window
from fusion_core.variables import parse_variables
from stacfuse.analyses.bands import Band, band_of

_REGION_PIXELS = 1024


@dataclass(frozen=True, eq=False)
class Finder:
    """``times`` holds the places of each kind of input on the cube's daily axis, which begins on ``first_day``.

    Only the changes that can have come within the ``period`` are kept. The images beyond it serve to judge them.
    """

    band: Band
    times: dict[str, list[int]]
    first_day: int
    period: tuple[int, int]

    @classmethod
    def of(cls, result: Result, variable: str | None) -> "Finder":
        band, series = band_of(result, variable), result.manifest.series
        paths = {kind: series.path_of(band.index, kind) or "" for kind in ("fine", "coarse", "coarse_lag")}
        times = {kind: sorted(result.manifest.slices.get(path, ())) for kind, path in paths.items()}
        end = date.fromisoformat(result.manifest.provenance.get("job", {}).get("end") or str(date.max))
        # An update with an earlier end keeps the result's later dates.
        end = max(end, result.dates[-1])
        first_day, start, last = to_days([series.first_day or result.dates[0], result.dates[0], end]).astype(int)
        return cls(band, times, first_day, (start, last))

    @cached_property
    def days(self) -> np.ndarray:
        """Those of the fine images."""
        return self.first_day + np.array(self.times["fine"], float)

    @cached_property
    def regions(self) -> Regions:
        return Regions(self.band.cube.series.shape, _REGION_PIXELS)

    def images(self, tile: Window) -> np.ndarray:
        """The ``(time, y, x)`` fine values, NaN where not clear."""
        return np.stack([self._read("fine", time, tile) for time in self.times["fine"]])

    def coverage(self, tile: Window, values: np.ndarray) -> Counter[str]:
        """Count the tile's ``pixels`` in the area, and those ``unseen`` in any two images that bear on the period."""
        is_clear, inside = ~np.isnan(values), self._inside(tile)
        is_seen = is_clear[self.days >= self.period[0]].any(axis=0) & is_clear[self.days < self.period[1]].any(axis=0)
        is_seen &= is_clear.sum(axis=0) > 1
        return Counter(pixels=int(inside.sum()), unseen=int((inside & ~is_seen).sum()))

    def in_tile(self, tile: Window, values: np.ndarray) -> Changes:
        """The changes in the tile's :meth:`images`, with their pixels counted row by row in the tile."""
        pixels, parts = np.arange(tile.size).reshape(tile.shape), []
        for region in self.regions.under(tile):
            if (own := region.overlap(tile).within(tile)).size:
                detector = _detector(self, region)
                found = self._in_period(detector.find(values[:, *own.slices]))
                found = found._replace(pixel=pixels[own.slices].ravel()[found.pixel])
                parts.append(dated(found, self._coarse(tile, found.pixel), detector.scale))
        changes = Changes(*map(np.concatenate, zip(*parts, strict=True)))
        return changes.take(np.lexsort((changes.date, changes.pixel)))

    def in_fields(self, means: np.ndarray, windows: Sequence[Window]) -> Changes:
        """The changes in the ``(time, field)`` means of the fields in those windows, with a field for a pixel.

        A missed cloud seldom covers a whole field, so a change that soon passes, as mowing does, is kept.
        """
        if not len(means):
            return Changes._make(np.empty(0, kind) for kind in (int, int, int, int, float, bool))
        corners, parts = np.array([(window.top, window.left) for window in windows]), []
        for region in self.regions.windows:
            fields = np.flatnonzero(((corners >= region[:2]) & (corners < region[2:])).all(axis=1))
            if len(fields):
                found = _detector(self, region).find(means[:, fields].astype(np.float32), keep_passing=True)
                parts.append(self._in_period(found._replace(pixel=fields[found.pixel])))
        changes = Changes(*map(np.concatenate, zip(*parts, strict=True)))
        return changes.take(np.lexsort((changes.date, changes.pixel)))

    def sample(self, region: Window) -> np.ndarray:
        """The ``(time, pixel)`` fine values of random pixels of the region, among those in the result's area."""
        pixels = np.random.default_rng(0).permutation(np.flatnonzero(self._inside(region)))[:SAMPLE_PIXELS]
        return np.stack([self._read("fine", time, region, pixels) for time in self.times["fine"]])

    def _inside(self, window: Window) -> np.ndarray:
        cube, name = self.band.cube, "quality" if self.band.has_quality else self.band.path
        return cube.read(name, self.band.dates - 1, *window.slices) != cube.series.arrays[name].nodata

    def _in_period(self, changes: Changes) -> Changes:
        return changes.take((changes.first_after >= self.period[0]) & (changes.last_before < self.period[1]))

    def _coarse(self, tile: Window, pixels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for time in self.times["coarse"] if len(pixels) else ():
            lags = self._read("coarse_lag", time, tile, pixels) if self.times["coarse_lag"] else np.zeros(len(pixels))
            yield self._read("coarse", time, tile, pixels), self.first_day + time + np.nan_to_num(lags)

    def _read(self, kind: Kind, time: int, window: Window, pixels: np.ndarray | None = None) -> np.ndarray:
        cube = self.band.cube
        path = str(cube.series.path_of(self.band.index, kind))
        stored = cube.read(path, time, *window.slices)
        return cube.series.arrays[path].decode(stored if pixels is None else stored.take(pixels))


@lru_cache(maxsize=8)
def _detector(finder: Finder, region: Window) -> Detector:
    """Each region is judged by a sample of its own, so that tiles do not show."""
    layer = finder.band.cube.series.arrays[finder.band.path]
    return Detector.fit(finder.sample(region), finder.days, _scale_of(layer))


def _scale_of(layer: Layer) -> Scale | None:
    """None for a quantity that is not made of the six bands, such as a temperature."""
    with suppress(FusionError):
        (variable,) = parse_variables([f"index={layer.formula}" if layer.formula else layer.variable])
        return Scale(layer.high - layer.low, variable.leaf_sign)
    return None
