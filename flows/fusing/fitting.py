"""Fit one region: the task that a worker runs, and what it is given."""

import ctypes
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import NamedTuple

from flows.fusing.source import CatalogSource
from fusion_core.model import ENOUGH_PIXELS, Model, Recipe, usable_pixels
from fusion_core.scene import Scene
from fusion_core.tiling import Window


class Sample(NamedTuple):
    source: CatalogSource
    patches: Sequence[Window]


class Fitted(NamedTuple):
    """A model for each of the job's recipes, and the source whose days they go by."""

    source: CatalogSource
    models: tuple[Model, ...]


@dataclass(frozen=True)
class Fitting:
    """Each recipe with the dates that it predicts. A region with too little to learn from takes a ``spare`` too."""

    recipes: tuple[tuple[Recipe, tuple[date, ...]], ...]
    spare: tuple[Sample, ...]

    def fit(self, sample: Sample, threads: int) -> Fitted:
        first, *others = (recipe for recipe, _ in self.recipes)
        scenes = _read(first, sample, threads)
        if self.spare and usable_pixels(scenes) < ENOUGH_PIXELS:
            spare = self._best_spare(first)
            sample = Sample(sample.source.joined(spare.source), [*sample.patches, *spare.patches])
            scenes = _read(first, sample, threads)
        models = [first.fit(scenes)]
        del scenes
        models += [recipe.fit(_read(recipe, sample, threads)) for recipe in others]
        # glibc would keep the fit's memory, up to a gigabyte, where the tiles' threads cannot use it.
        with suppress(OSError, AttributeError):
            ctypes.CDLL("libc.so.6").malloc_trim(0)
        return Fitted(sample.source, tuple(models))

    def _best_spare(self, recipe: Recipe) -> Sample:
        counts: list[int] = []
        for sample in self.spare:
            counts.append(usable_pixels(_read(recipe, sample, 1)))
            if counts[-1] >= ENOUGH_PIXELS:
                break
        return self.spare[counts.index(max(counts))]


def _read(recipe: Recipe, sample: Sample, threads: int) -> list[Scene]:
    with ThreadPoolExecutor(threads) as pool:
        patches = sample.patches if sample.source.fine else ()
        return list(pool.map(partial(recipe.read_patch, sample.source), patches))
