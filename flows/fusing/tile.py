"""Fuse one tile: the task that a worker runs."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple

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
        return task.tile, self._fuse(task, 0, lambda *_: None), self._inside(task)

    def write(self, draft: Draft, task: TileTask) -> tuple[Window, dict[str, int]]:
        """Returns the tile and its counts of fine ``pixels``, ``clear`` ones, ``snow`` and each quality class."""
        tile, inside = task.tile, self._inside(task)
        outputs, receipt, parts = [], Counter[str](), dict[Window, _Observed]()

        def observe(own: Window, scene: Scene) -> None:
            parts[own.within(tile)] = _Observed.of(draft, scene, inside[own.within(tile).slices])

        for number, dates in enumerate(self.dates):
            fused = self._fuse(task, number, observe)
            outputs.append(_outputs(draft, dates, fused))
            classes = fused.quality if inside.all() else fused.quality[:, inside]
            receipt.update({quality.name: int(np.count_nonzero(classes == np.uint8(quality))) for quality in Quality})
        for observed in parts.values():
            receipt.update(observed.counts)

        def images() -> Iterator[Image]:
            arrays, outside = draft.cube.series.arrays, None if inside.all() else ~inside
            for part in (*outputs, _observations(draft.cube.series, tile.shape, parts)):
                for path, time, stored in part:
                    if outside is not None:
                        stored[outside] = arrays[path].nodata
                    yield path, time, stored

        draft.write_tile(tile.top, tile.left, images(), receipt, task.inputs)
        return tile, receipt

    def _fuse(self, task: TileTask, number: int, observe: Callable[[Window, Scene], None]) -> Fused:
        """The tile's values. ``observe`` is given the part that lies in each region, and a scene with that core."""

        def predict(region: Window) -> Fused:
            (source, models), part = task.regions[region], self.regions.part(region, task.tile)
            scene = models[number].read_tile(source, part)
            fused = models[number].predict(scene, to_days(self.dates[number]))
            if (own := region.overlap(task.tile)).size:
                observe(own, replace(scene, core=own.within(part).placed_in(scene.core)))
            return fused

        # All are predicted first, so that the blend's arrays and a method's are not in memory together.
        return self.regions.blend(task.tile, [(region, predict(region)) for region in task.regions])

    def _inside(self, task: TileTask) -> np.ndarray:
        if self.mask is None or not task.is_cut:
            return np.ones(task.tile.shape, bool)
        return area_mask(self.mask, self.geobox[task.tile.slices])


class _Observed(NamedTuple):
    """The inputs under a scene's core as they are stored, which takes a quarter of the scene's memory."""

    images: dict[str, dict[int, np.ndarray]]
    """By layer and place in time, for those days that the cube does not hold yet. Coarse ones are on their cells."""
    cells: np.ndarray
    counts: dict[str, int]

    @classmethod
    def of(cls, draft: Draft, scene: Scene, inside: np.ndarray) -> "_Observed":
        series, images = draft.cube.series, {}
        for layer in series.observations:
            daily = _daily(series, layer.name, scene)
            times = draft.wanted[f"observations/{layer.name}"] & daily.keys()
            images[layer.name] = {time: layer.encode(daily[time]) for time in times}
        return cls(images, scene.crop(scene.cells.index).astype(np.intp), _fine_counts(scene, inside))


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


def _observations(series: Series, shape: tuple[int, int], parts: dict[Window, _Observed]) -> Iterator[Image]:
    """The inputs on a tile's pixels. Each pixel's come from the region that it lies in."""
    for layer in series.observations:
        for time in sorted({time for part in parts.values() for time in part.images[layer.name]}):
            stored = np.full(shape, layer.nodata, layer.dtype)
            for own, (images, cells, _) in parts.items():
                if (image := images[layer.name].get(time)) is not None:
                    stored[own.slices] = image if layer.name == "fine" else image.take(cells)
            yield f"observations/{layer.name}", time, stored


def _daily(series: Series, name: str, scene: Scene) -> dict[int, np.ndarray]:
    """The images of an observed layer by their place on its time axis. Coarse ones are on their own cells."""
    coarse = scene.coarse
    days, images = (scene.fine.days, scene.crop(scene.fine.values)) if name == "fine" else (coarse.days, coarse.values)
    if name == "coarse_lag":
        images = np.zeros_like(images) if coarse.observed is None else coarse.observed - coarse.days[:, None, None]
    return dict(zip((days - to_days([series.first_day])[0]).astype(int).tolist(), images, strict=True))
