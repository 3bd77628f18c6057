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
from fusion_core.quality import NEVER, fine_gap_days, long_unseen
from fusion_core.regions import Regions
from fusion_core.scene import Scene, to_days
from fusion_core.tiling import Window

Image = tuple[str, int, np.ndarray]

_NAN = np.float32(np.nan)


class TileValues(NamedTuple):
    fused: Fused
    gap_days: np.ndarray
    """int16 ``(day, y, x)``: the days to the nearest clear fine observation, or NEVER."""
    counts: Counter[str]
    """Of the tile's pixels in the area: see :meth:`TileWork.write`."""

    def layers(self, day: int) -> dict[str, np.ndarray]:
        """One day's images by the names of their layers, as physical values with NaN for none, or as classes."""
        (values, sd, quality), gaps = self.fused, self.gap_days[day]
        layers = {"ndvi": values[day], "quality": quality[day], "gap_days": np.where(gaps == NEVER, _NAN, gaps)}
        return layers if sd is None else layers | {"ndvi_sd": sd[day]}


@dataclass(frozen=True)
class TileWork:
    """What all tiles share. ``dates`` are those of each of a region's models."""

    geobox: GeoBox
    mask: shapely.Geometry | None
    regions: Regions
    dates: tuple[tuple[date, ...], ...]
    max_gap: int | None

    def predict(self, task: TileTask) -> tuple[Window, TileValues, np.ndarray]:
        """The tile, its values, and which of its pixels lie in the area."""
        inside = self._inside(task)
        return task.tile, self._fuse(task, 0, inside, lambda *_: None), inside

    def write(self, draft: Draft, task: TileTask) -> tuple[Window, dict[str, int]]:
        """Returns the tile and its counts.

        Of the fine images, they are all ``pixels``, the ``clear`` ones, those under ``snow``, and those ``dropped`` by
        the method. Of the results, they are each quality class, those ``masked`` by ``max_gap``, and for each date,
        under its own name, those that neither sensor saw.
        """
        tile, inside = task.tile, self._inside(task)
        outputs, receipt, parts = [], Counter[str](), dict[Window, _Observed]()

        def observe(own: Window, scene: Scene, used: Scene) -> None:
            parts[own] = _Observed.of(draft, scene, used, inside[own.slices])

        for number, dates in enumerate(self.dates):
            values = self._fuse(task, number, inside, observe)
            outputs.append(_outputs(draft, dates, values))
            receipt.update(values.counts)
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

    def _fuse(
        self, task: TileTask, number: int, inside: np.ndarray, observe: Callable[[Window, Scene, Scene], None]
    ) -> TileValues:
        """``observe`` is given each region's part of the tile, a scene with that core, and what was used of it."""
        days, shape = to_days(self.dates[number]), (len(self.dates[number]), *task.tile.shape)
        gap_days, too_far = np.full(shape, NEVER, np.int16), np.zeros(shape, bool)

        def predict(region: Window) -> Fused:
            (source, models), part = task.regions[region], self.regions.part(region, task.tile)
            scene = models[number].read_tile(source, part)
            fused, used = models[number].predict_and_screen(scene, days)
            if (own := region.overlap(task.tile)).size:
                scene, used = (replace(one, core=own.within(part).placed_in(one.core)) for one in (scene, used))
                own = own.within(task.tile)
                observe(own, scene, used)
                gap_days[:, *own.slices] = fine_gap_days(used, days)
                for day, unseen in () if self.max_gap is None else long_unseen(used, days, self.max_gap):
                    too_far[day, *own.slices] = unseen > self.max_gap
            return fused

        # All are predicted first, so that the blend's arrays and a method's are not in memory together.
        fused = self.regions.blend(task.tile, [(region, predict(region)) for region in task.regions])
        counts = _quality_counts(fused.quality if inside.all() else fused.quality[:, inside], self.dates[number])
        if self.max_gap is not None:
            counts["masked"] = int(np.count_nonzero(too_far & inside & (fused.quality != Quality.NODATA)))
            for layer in (layer for layer in (fused.values, fused.sd) if layer is not None):
                layer[too_far] = np.nan
        return TileValues(fused, gap_days, counts)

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
    def of(cls, draft: Draft, scene: Scene, used: Scene, inside: np.ndarray) -> "_Observed":
        series, images = draft.cube.series, {}
        for layer in series.observations:
            daily = _daily(series, layer.name, scene)
            times = draft.wanted[f"observations/{layer.name}"] & daily.keys()
            images[layer.name] = {time: layer.encode(daily[time]) for time in times}
        return cls(images, scene.crop(scene.cells.index).astype(np.intp), _fine_counts(scene, used, inside))


def _fine_counts(scene: Scene, used: Scene, inside: np.ndarray) -> dict[str, int]:
    def count_clear(one: Scene) -> int:
        return sum(int(np.count_nonzero(~np.isnan(image) & inside)) for image in one.crop(one.fine.values))

    clear = count_clear(scene)
    return {
        "clear": clear,
        "dropped": 0 if used.fine is scene.fine else clear - count_clear(used),
        "snow": sum(int(np.count_nonzero(scene.crop(snow) & inside)) for snow in scene.fine.snow.values()),
        "pixels": int(inside.sum()) * len(scene.fine.days),
    }


def _quality_counts(classes: np.ndarray, dates: Sequence[date]) -> Counter[str]:
    counts = Counter({quality.name: int(np.count_nonzero(classes == np.uint8(quality))) for quality in Quality})
    for day, own in zip(dates, classes, strict=True) if counts[Quality.NEITHER_SENSOR.name] else ():
        counts[str(day)] = int(np.count_nonzero(own == np.uint8(Quality.NEITHER_SENSOR)))
    return counts


def _outputs(draft: Draft, dates: Sequence[date], values: TileValues) -> Iterator[Image]:
    arrays = draft.cube.series.arrays
    for position, time in enumerate(np.searchsorted(to_days(draft.dates), to_days(dates)).tolist()):
        for name, image in values.layers(position).items():
            if name in arrays:
                # Rounding must not turn a small uncertainty into none.
                yield (
                    name,
                    time,
                    arrays[name].encode(np.maximum(image, arrays[name].scale) if name == "ndvi_sd" else image),
                )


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
