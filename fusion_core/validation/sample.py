"""The part of an area that is scored, held in memory, and what a trial lets a method see of it."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.stats import qmc

from fusion_core.cells import CellMap
from fusion_core.errors import FusionError
from fusion_core.model import Recipe, Source
from fusion_core.scene import CoarseSeries, FineSeries, RadarSeries, Scene
from fusion_core.tiling import Window
from fusion_core.validation.protocols import Trial

DEFAULT_PIXELS = 40_000
_WINDOW_PIXELS = 96
_SURROUNDINGS_PIXELS = 48
# Windows that are mostly water or outside the area are made up for by more of them, up to this many times as many.
_MOST_EXTRA_WINDOWS = 3
_MOST_EMPTY_WINDOWS = 64
# What little shows through heavy cloud is mostly cloud edge, which would be scored as the methods' error.
_LEAST_CLEAR_SHARE = 0.1

Inside = Callable[[Window], np.ndarray]


@dataclass(frozen=True)
class Sample:
    """Scenes whose cores are scored where ``masks`` is true. Each was read with ``coarse_cells`` rings of cells."""

    scenes: list[Scene]
    masks: list[np.ndarray]
    coarse_cells: int

    @classmethod
    def take(
        cls,
        source: Source,
        recipes: Iterable[Recipe],
        pixels: int | None = DEFAULT_PIXELS,
        seed: int = 0,
        inside: Inside = lambda window: np.ones(window.shape, bool),
    ) -> "Sample":
        """An area of up to ``pixels`` whole; of a larger one, about that many in evenly spread windows."""
        if pixels is not None and pixels < 1:
            raise FusionError(f"The sample needs at least one pixel, not {pixels}.")
        whole = Window(0, 0, *source.shape)
        pixels = pixels or whole.size
        cells = max(recipe.margin.coarse_cells for recipe in recipes)
        most = _MOST_EXTRA_WINDOWS * math.ceil(pixels / _WINDOW_PIXELS**2)
        enough = max(pixels - _WINDOW_PIXELS**2 / 2, 1)
        scenes: list[Scene] = []
        masks, found, empty = [], 0, 0
        for window in [whole] if whole.size <= pixels else _spread_windows(source.shape, seed):
            if not (mask := inside(window)).any():
                continue
            scene = source.read(window, _SURROUNDINGS_PIXELS, cells)
            if (mask := mask & np.isfinite(scene.crop(scene.fine.values)).any(axis=0)).any():
                scenes.append(scene)
                masks.append(mask)
            found, empty = found + mask.sum(), empty + (not mask.any())
            if found >= enough or len(scenes) == most or empty == _MOST_EMPTY_WINDOWS:
                break
        if not scenes:
            raise FusionError(
                "The fine images have no clear pixel in this area, so there is nothing to score against. "
                "Choose a longer period or another area."
            )
        return cls(scenes, masks, cells)

    @property
    def days(self) -> np.ndarray:
        return self.scenes[0].fine.days

    @property
    def windows(self) -> list[Window]:
        """Where each scored core lies in the whole area."""
        corners = [(scene.window.top, scene.window.left) * 2 for scene in self.scenes]
        return [Window(*np.add(s.core, corner).tolist()) for s, corner in zip(self.scenes, corners, strict=True)]

    def flat(self, cores: Iterable[np.ndarray]) -> np.ndarray:
        """``(..., y, x)`` arrays of the cores as one ``(..., pixel)`` array of the scored pixels."""
        return np.concatenate([core[..., mask] for core, mask in zip(cores, self.masks, strict=True)], axis=-1)

    def unflat(self, values: np.ndarray) -> list[np.ndarray]:
        """``(pixel,)`` values as an image of each core, NaN where it is not scored."""
        images = [np.full(mask.shape, np.nan, np.float32) for mask in self.masks]
        parts = np.split(values, np.cumsum([mask.sum() for mask in self.masks]))
        for image, mask, part in zip(images, self.masks, parts, strict=False):
            image[mask] = part
        return images

    def fine(self) -> np.ndarray:
        """The fine series of the scored pixels, ``(time, pixel)``."""
        return self.flat(scene.crop(scene.fine.values) for scene in self.scenes)

    def usable(self, period: tuple[float, float] = (-math.inf, math.inf)) -> np.ndarray:
        """The positions of the images, between two days, that are clear enough to be scored."""
        clear = np.isfinite(self.fine()).mean(axis=1)
        usable = np.flatnonzero((clear >= _LEAST_CLEAR_SHARE) & (self.days >= period[0]) & (self.days <= period[1]))
        if not len(usable) or np.count_nonzero(clear) < 2:
            raise FusionError(
                "Validation needs a fine image to hide and another to predict it from. Here "
                f"{np.count_nonzero(clear)} have any clear pixel, and {len(usable)} in the period are at least "
                f"{_LEAST_CLEAR_SHARE:.0%} clear. Choose a longer period."
            )
        return usable

    def as_shown(self, trial: Trial) -> "Sample":
        """A copy without what ``trial`` hides. Methods are given nothing else, so nothing hidden can reach them."""
        until = trial.until
        scenes = [
            replace(s, fine=_shown(s, trial), coarse=_ended_by(s.coarse, until), radar=_passed_by(s.radar, until))
            for s in self.scenes
        ]
        return replace(self, scenes=scenes)

    def has_coarse(self) -> bool:
        return any(np.isfinite(scene.coarse.values).any() for scene in self.scenes)

    def scenes_for(self, recipe: Recipe) -> list[Scene]:
        """The scenes with the coarse cells that ``recipe`` asks for, so that its score is the same in any company."""
        return [_without_rings(scene, self.coarse_cells - recipe.margin.coarse_cells) for scene in self.scenes]


def _shown(scene: Scene, trial: Trial) -> FineSeries:
    fine = scene.fine
    values = fine.values.take(trial.shown, axis=0)
    bands = None if fine.bands is None else fine.bands.take(trial.shown, axis=1)
    if trial.clouds:
        hidden = trial.clouds.over(scene.window)
        for image in np.searchsorted(trial.shown, trial.scored):
            for layer in (values,) if bands is None else (values, *bands):
                layer[image, hidden] = np.nan
    return FineSeries(values, fine.days[trial.shown], tuple(fine.platforms[image] for image in trial.shown), bands)


def _ended_by(coarse: CoarseSeries, day: float | None) -> CoarseSeries:
    """The composites that had ended by ``day``, or else one that is empty."""
    if day is None:
        return coarse
    kept = np.flatnonzero(coarse.end <= day)
    if not len(kept):
        blank = None if coarse.bands is None else np.full_like(coarse.bands[:, :1], np.nan)
        days = np.array([day])
        return CoarseSeries(np.full_like(coarse.values[:1], np.nan), days, days, days, ("",), bands=blank)
    layers = {name: getattr(coarse, name) for name in ("values", "observed", "weight", "bands")}
    cut: dict = {name: layer.take(kept, axis=-3) for name, layer in layers.items() if layer is not None}
    cut |= {name: getattr(coarse, name)[kept] for name in ("days", "start", "end")}
    return replace(coarse, platforms=tuple(coarse.platforms[index] for index in kept), **cut)


def _passed_by(radar: RadarSeries | None, day: float | None) -> RadarSeries | None:
    """The passes up to and on ``day``; None if there are none."""
    if radar is None or day is None:
        return radar
    count = int(np.searchsorted(radar.days, day, "right"))
    return (
        RadarSeries(radar.power[:, :count], radar.channels, radar.days[:count], radar.tracks[:count]) if count else None
    )


def _without_rings(scene: Scene, rings: int) -> Scene:
    if not rings:
        return scene
    window = scene.cells.window.grow(-rings * scene.oversampling)
    kept = (..., *window.within(scene.cells.window).slices)
    layers = {name: getattr(scene.coarse, name) for name in ("values", "observed", "weight", "bands")}
    cut: dict = {name: np.ascontiguousarray(layer[kept]) for name, layer in layers.items() if layer is not None}
    cells = CellMap(scene.cells.rows, scene.cells.columns, window)
    return replace(scene, coarse=replace(scene.coarse, **cut), cells=cells)


def _spread_windows(shape: tuple[int, int], seed: int) -> Iterator[Window]:
    """Windows that tile ``shape``, in an order whose every beginning is spread evenly over it."""
    counts = [max(round(length / _WINDOW_PIXELS), 1) for length in shape]
    rows, columns = (
        list(pairwise(np.linspace(0, length, count + 1).astype(int).tolist()))
        for length, count in zip(shape, counts, strict=True)
    )
    points = qmc.Halton(2, seed=seed).random(4 * counts[0] * counts[1])
    order = [*map(tuple, (points * counts).astype(int).tolist()), *np.ndindex(*counts)]
    for row, column in dict.fromkeys(order):
        yield Window(rows[row][0], columns[column][0], rows[row][1], columns[column][1])
