"""Fuse one tile: the task that a worker runs."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from itertools import chain, product
from typing import NamedTuple

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from catalogs.areas import area_mask
from catalogs.publishing import Draft, Layer, Series
from flows.fusing.fitting import Fitted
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
    """One variable on one tile."""

    fused: Fused
    gap_days: np.ndarray | None
    """int16 ``(day, y, x)``: the days to the nearest clear fine observation, or NEVER. The first variable has them."""
    counts: Counter[str]
    """Of the tile's pixels in the area: see :meth:`TileWork.write`."""

    def image(self, kind: str, day: int) -> np.ndarray:
        """One day of the layer of that kind, as physical values with NaN for none, or as classes."""
        values, sd, quality = self.fused
        images = {"value": values, "sd": sd, "quality": quality, "gap_days": self.gap_days}[kind]
        assert images is not None
        return np.where(images[day] == NEVER, _NAN, images[day]) if kind == "gap_days" else images[day]


@dataclass(frozen=True)
class TileWork:
    """What all tiles share. ``dates`` holds for each variable, the first first, those of each of a region's models."""

    geobox: GeoBox
    mask: shapely.Geometry | None
    regions: Regions
    dates: dict[str, tuple[tuple[date, ...], ...]]
    max_gap: int | None

    def predict(self, task: TileTask) -> tuple[Window, dict[str, TileValues], np.ndarray]:
        """The tile, each variable's values, and which of its pixels lie in the area."""
        inside = self._inside(task)
        return task.tile, {name: self._fuse(task, name, 0, inside, lambda *_: None) for name in self.dates}, inside

    def write(self, draft: Draft, task: TileTask) -> tuple[Window, dict[str, int]]:
        """Returns the tile and its counts, which are those of the first variable.

        Of the fine images, they are all ``pixels``, the ``clear`` ones, those under ``snow``, and those ``dropped`` by
        the method. Of the results, they are each quality class, those ``masked`` by ``max_gap``, and for each date,
        under its own name, those that neither sensor saw. Each variable also has those ``with coarse`` and
        ``without coarse`` data, before its name. ``with radar`` is 0 if no pass has a value in the tile.
        :func:`radar_gains` reads the rest.
        """
        inside, receipt = self._inside(task), Counter[str]()
        arrays, outside = draft.cube.series.arrays, None if inside.all() else ~inside

        # One variable is stored before the next is fused, so that memory does not grow with their number.
        def images() -> Iterator[Image]:
            for variable in self.dates:
                counts = receipt if self._is_first(variable) else Counter[str]()
                receipt.update(_radar_counts(variable, task.fitted[variable].values()))
                for path, time, stored in self._images(draft, task, variable, inside, counts):
                    if outside is not None:
                        stored[outside] = arrays[path].nodata
                    yield path, time, stored
                receipt[f"with coarse {variable}"] = counts[Quality.FUSED.name] + counts[Quality.COARSE_ONLY.name]
                receipt[f"without coarse {variable}"] = counts[Quality.NO_COARSE_DATA.name]

        draft.write_tile(task.tile.top, task.tile.left, images(), receipt, task.inputs)
        return task.tile, receipt

    def _is_first(self, variable: str) -> bool:
        return variable == next(iter(self.dates))

    def _images(
        self, draft: Draft, task: TileTask, variable: str, inside: np.ndarray, counts: Counter[str]
    ) -> Iterator[Image]:
        """The variable's layers and inputs as they are stored. Its counts are added to ``counts``."""
        parts: dict[Window, _Observed] = {}
        layers = [layer for layer in draft.cube.series.observations if layer.variable == variable]

        def observe(own: Window, scene: Scene, used: Scene) -> None:
            seen = _input_counts(scene, used, inside[own.slices]) if self._is_first(variable) else {}
            parts[own] = _Observed.of(draft, layers, scene, seen)

        for number, dates in enumerate(self.dates[variable]):
            values = self._fuse(task, variable, number, inside, observe)
            counts.update(values.counts)
            yield from _outputs(draft, variable, dates, values)
        for observed in parts.values():
            counts.update(observed.counts)
        yield from _observations(layers, task.tile.shape, parts)

    def _fuse(
        self,
        task: TileTask,
        variable: str,
        number: int,
        inside: np.ndarray,
        observe: Callable[[Window, Scene, Scene], None],
    ) -> TileValues:
        """``observe`` is given each region's part of the tile, a scene with that core, and what was used of it."""
        dates, fitted = self.dates[variable][number], task.fitted[variable]
        days, shape = to_days(dates), (len(dates), *task.tile.shape)
        gap_days, too_far = np.full(shape, NEVER, np.int16) if self._is_first(variable) else None, np.zeros(shape, bool)
        has_pass = np.zeros(shape, bool)

        def predict(region: Window) -> Fused:
            (source, models), part = fitted[region], self.regions.part(region, task.tile)
            scene = models[number].read_tile(source, part)
            fused, used = models[number].predict_and_screen(scene, days)
            if (own := region.overlap(task.tile)).size:
                scene, used = (replace(one, core=own.within(part).placed_in(one.core)) for one in (scene, used))
                own = own.within(task.tile)
                observe(own, scene, used)
                if gap_days is not None:
                    gap_days[:, *own.slices] = fine_gap_days(used, days)
                for day, unseen in () if self.max_gap is None else long_unseen(used, days, self.max_gap):
                    too_far[day, *own.slices] = unseen > self.max_gap
                if self.max_gap is not None and scene.radar:
                    is_seen = ~np.isnan(scene.crop(scene.radar.power)).all(axis=0)
                    for day, is_near in enumerate(np.abs(days[:, None] - scene.radar.days) <= self.max_gap):
                        has_pass[day, *own.slices] = is_seen[is_near].any(axis=0)
            return fused

        # All are predicted first, so that the blend's arrays and a method's are not in memory together.
        fused = self.regions.blend(task.tile, [(region, predict(region)) for region in fitted])
        counts = _quality_counts(fused.quality if inside.all() else fused.quality[:, inside], dates)
        if self.max_gap is not None:
            too_far &= ~(has_pass & (fused.quality == Quality.RADAR))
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
    def of(cls, draft: Draft, layers: Sequence[Layer], scene: Scene, counts: dict[str, int]) -> "_Observed":
        images = {}
        for layer in layers:
            daily = _daily(draft.cube.series, layer.kind, scene)
            times = draft.wanted[f"observations/{layer.name}"] & daily.keys()
            images[layer.name] = {time: layer.encode(daily[time]) for time in times}
        return cls(images, scene.crop(scene.cells.index).astype(np.intp), counts)


def _input_counts(scene: Scene, used: Scene, inside: np.ndarray) -> dict[str, int]:
    def count_clear(one: Scene) -> int:
        return sum(int(np.count_nonzero(~np.isnan(image) & inside)) for image in one.crop(one.fine.values))

    clear, powers = count_clear(scene), scene.radar.power if scene.radar else ()
    return {
        "clear": clear,
        "dropped": 0 if used.fine is scene.fine else clear - count_clear(used),
        "snow": sum(int(np.count_nonzero(scene.crop(snow) & inside)) for snow in scene.fine.snow.values()),
        "pixels": int(inside.sum()) * len(scene.fine.days),
        "with radar": int(any((~np.isnan(scene.crop(image)) & inside).any() for image in chain(*powers))),
    }


def _radar_counts(variable: str, regions: Iterable[Fitted]) -> Counter[str]:
    """The tile's models that have radar, and the sum of their gains in thousandths."""
    gains = [gain for _, models in regions for model in models if (gain := model.radar_gain) is not None]
    return Counter({f"radar models {variable}": len(gains), f"radar gain {variable}": round(1000 * sum(gains))})


def radar_gains(tally: Counter[str], variables: Iterable[str]) -> dict[str, float]:
    """The mean share by which radar lowered each variable's error on hidden images, from all the tiles' counts."""
    models = {name: tally[f"radar models {name}"] for name in variables}
    return {name: round(tally[f"radar gain {name}"] / count / 1000, 3) for name, count in models.items() if count}


def _quality_counts(classes: np.ndarray, dates: Sequence[date]) -> Counter[str]:
    counts = Counter({quality.name: int(np.count_nonzero(classes == np.uint8(quality))) for quality in Quality})
    for day, own in zip(dates, classes, strict=True) if counts[Quality.NEITHER_SENSOR.name] else ():
        counts[str(day)] = int(np.count_nonzero(own == np.uint8(Quality.NEITHER_SENSOR)))
    return counts


def _outputs(draft: Draft, variable: str, dates: Sequence[date], values: TileValues) -> Iterator[Image]:
    layers = [layer for layer in draft.cube.series.layers if layer.variable == variable]
    for position, time in enumerate(np.searchsorted(to_days(draft.dates), to_days(dates)).tolist()):
        for layer in layers:
            image = values.image(layer.kind, position)
            # Rounding must not turn a small uncertainty into none.
            yield layer.name, time, layer.encode(np.maximum(image, layer.scale) if layer.kind == "sd" else image)


def _observations(layers: Sequence[Layer], shape: tuple[int, int], parts: dict[Window, _Observed]) -> Iterator[Image]:
    """The inputs on a tile's pixels. Each pixel's come from the region that it lies in."""
    for layer in layers:
        for time in sorted({time for part in parts.values() for time in part.images[layer.name]}):
            stored = np.full(shape, layer.nodata, layer.dtype)
            for own, (images, cells, _) in parts.items():
                if (image := images[layer.name].get(time)) is not None:
                    stored[own.slices] = image if layer.kind in ("fine", "radar") else image.take(cells)
            yield f"observations/{layer.name}", time, stored


def _daily(series: Series, kind: str, scene: Scene) -> dict[int, np.ndarray]:
    """The images of an observed layer by their place on its time axis. Coarse ones are on their own cells."""
    coarse, first_day = scene.coarse, to_days([series.first_day])[0]
    if kind == "radar":
        return {int(day - first_day): image for day, image in _backscatter(scene)}
    days, images = (scene.fine.days, scene.crop(scene.fine.values)) if kind == "fine" else (coarse.days, coarse.values)
    if kind == "coarse_lag":
        images = np.zeros_like(images) if coarse.observed is None else coarse.observed - coarse.days[:, None, None]
    return dict(zip((days - first_day).astype(int).tolist(), images, strict=True))


def _backscatter(scene: Scene) -> Iterator[tuple[float, np.ndarray]]:
    """For each day with a pass, the core in decibels. A pixel is cross-polarised if it can be, and of one track."""
    if (radar := scene.radar) is None:
        return
    channels = sorted(range(len(radar.channels)), key=lambda number: len(set(radar.channels[number])) == 1)
    for day in np.unique(radar.days):
        power = np.full(scene.core.shape, _NAN)
        for channel, time in product(channels, np.flatnonzero(radar.days == day)):
            np.copyto(power, scene.crop(radar.power[channel, time]), where=np.isnan(power))
        yield day, 10 * np.log10(power)
