"""Fuse one tile: the task that a worker runs."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from catalogs.areas import area_mask
from catalogs.publishing import Draft, Series
from flows.fusing.waves import TileTask
from fusion_core import Quality
from fusion_core.model import Fused
from fusion_core.regions import Regions
from fusion_core.scene import Scene, to_days
from fusion_core.tiling import Window

Image = tuple[str, int, np.ndarray]


@dataclass(frozen=True)
class TileWork:
    """What all tiles share. ``dates`` are those of each of a region's models."""

    geobox: GeoBox
    mask: shapely.Geometry | None
    regions: Regions
    dates: tuple[tuple[date, ...], ...]

    def predict(self, task: TileTask) -> tuple[Window, Fused, np.ndarray]:
        """The tile, its values, and which of its pixels lie in the area."""
        return task.tile, self._fuse(task, 0)[0], self._inside(task)

    def write(self, draft: Draft, task: TileTask) -> tuple[Window, dict[str, int]]:
        """Returns the tile and its counts of fine ``pixels``, ``clear`` ones, ``snow`` and each quality class."""
        tile, inside = task.tile, self._inside(task)
        outputs, receipt = [], Counter[str]()
        for number, dates in enumerate(self.dates):
            fused, scenes = self._fuse(task, number)
            outputs.append(_outputs(draft, dates, fused))
            classes = fused.quality if inside.all() else fused.quality[:, inside]
            receipt.update({quality.name: int(np.count_nonzero(classes == np.uint8(quality))) for quality in Quality})
        # Each pixel's observations come from the region that it lies in.
        parts = {r.overlap(tile): _on(one, r.overlap(tile), self.regions.part(r, tile)) for r, one in scenes.items()}
        for own, scene in parts.items():
            receipt.update(_fine_counts(scene, inside[own.within(tile).slices]))

        def images() -> Iterator[Image]:
            arrays, outside = draft.cube.series.arrays, None if inside.all() else ~inside
            for part in (*outputs, _observations(draft, tile, parts)):
                for path, time, stored in part:
                    if outside is not None:
                        stored[outside] = arrays[path].nodata
                    yield path, time, stored

        draft.write_tile(tile.top, tile.left, images(), receipt, task.inputs)
        return tile, receipt

    def _fuse(self, task: TileTask, number: int) -> tuple[Fused, dict[Window, Scene]]:
        """The tile's values, and the inputs of each region that it lies in."""
        days, scenes = to_days(self.dates[number]), {}

        def predict(region: Window) -> Fused:
            source, models = task.regions[region]
            scene = models[number].read_tile(source, self.regions.part(region, task.tile))
            if region.overlap(task.tile).size:
                scenes[region] = scene
            return models[number].predict(scene, days)

        # All are predicted first, so that the blend's arrays and a method's are not in memory together.
        return self.regions.blend(task.tile, [(region, predict(region)) for region in task.regions]), scenes

    def _inside(self, task: TileTask) -> np.ndarray:
        if self.mask is None or not task.is_cut:
            return np.ones(task.tile.shape, bool)
        return area_mask(self.mask, self.geobox[task.tile.slices])


def _on(scene: Scene, window: Window, core: Window) -> Scene:
    """``scene``, whose core lies at ``core`` in the area, with the smaller core ``window``."""
    return replace(scene, core=window.within(core).placed_in(scene.core))


def _fine_counts(scene: Scene, inside: np.ndarray) -> dict[str, int]:
    return {
        "clear": sum(int(np.count_nonzero(~np.isnan(image) & inside)) for image in scene.crop(scene.fine.values)),
        "snow": sum(int(np.count_nonzero(scene.crop(snow) & inside)) for snow in scene.fine.snow.values()),
        "pixels": int(inside.sum()) * len(scene.fine.days),
    }


def _outputs(draft: Draft, dates: Sequence[date], fused: Fused) -> Iterator[Image]:
    arrays = draft.cube.series.arrays
    for position, time in enumerate(np.searchsorted(to_days(draft.dates), to_days(dates)).tolist()):
        yield "ndvi", time, arrays["ndvi"].encode(fused.values[position])
        yield "quality", time, fused.quality[position]
        if fused.sd is not None and "ndvi_sd" in arrays:
            # Rounding must not turn a small uncertainty into none.
            yield "ndvi_sd", time, arrays["ndvi_sd"].encode(np.maximum(fused.sd[position], arrays["ndvi_sd"].scale))


def _observations(draft: Draft, tile: Window, parts: dict[Window, Scene]) -> Iterator[Image]:
    """The inputs on the output's grid, for those days that the cube does not hold yet."""
    series = draft.cube.series
    for layer in series.observations:
        path = f"observations/{layer.name}"
        images = {own: _daily(series, layer.name, scene) for own, scene in parts.items()}
        cells = {own: scene.crop(scene.cells.index).astype(np.intp) for own, scene in parts.items()}
        for time in sorted(draft.wanted[path].intersection(time for daily in images.values() for time in daily)):
            stored = np.full(tile.shape, layer.nodata, layer.dtype)
            for own in (own for own, daily in images.items() if time in daily):
                part = layer.encode(images[own][time])
                stored[own.within(tile).slices] = part if layer.name == "fine" else part.take(cells[own], mode="clip")
            yield path, time, stored


def _daily(series: Series, name: str, scene: Scene) -> dict[int, np.ndarray]:
    """The images of an observed layer by their place on its time axis. Coarse ones are on their own cells."""
    coarse = scene.coarse
    days, images = (scene.fine.days, scene.crop(scene.fine.values)) if name == "fine" else (coarse.days, coarse.values)
    if name == "coarse_lag":
        images = np.zeros_like(images) if coarse.observed is None else coarse.observed - coarse.days[:, None, None]
    return dict(zip((days - to_days([series.first_day])[0]).astype(int).tolist(), images, strict=True))
