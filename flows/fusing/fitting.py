"""Fit one region: the task that a worker runs, and what it is given."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import NamedTuple

from catalogs.loading import ReadOptions
from flows.fusing.source import CatalogSource
from flows.workers import release_free_memory
from fusion_core.model import Model, Recipe, usable_pixels
from fusion_core.scene import Scene
from fusion_core.tiling import Window
from fusion_core.variables import Variable


class Sample(NamedTuple):
    source: CatalogSource
    patches: Sequence[Window]


class Fitted(NamedTuple):
    """A model for each of the job's recipes, and the source whose days they go by."""

    source: CatalogSource
    models: tuple[Model, ...]


@dataclass(frozen=True)
class Fitting:
    """How one variable is fitted: each recipe with the dates that it predicts, and how its inputs are read.

    ``spare`` is clear ground of the job, once that has been sought.
    """

    variable: Variable
    options: ReadOptions
    recipes: tuple[tuple[Recipe, tuple[date, ...]], ...]
    has_several_regions: bool
    spare: Sample | None = None

    def fit(self, sample: Sample, threads: int) -> Fitted | None:
        """A region with too little to learn from takes the spare too, and gives None while there is none."""
        first, *others = (recipe for recipe, _ in self.recipes)
        scenes = _read(first, sample, threads)
        own = first.if_enough(scenes) if self.has_several_regions else scenes
        if own is None:
            if self.spare is None:
                return None
            sample = Sample(sample.source.joined(self.spare.source), [*sample.patches, *self.spare.patches])
            own = _read(first, sample, threads)
        models = [first.fit(own)]
        del scenes, own
        models += [recipe.fit(_read(recipe, sample, threads)) for recipe in others]
        release_free_memory()
        return Fitted(sample.source, tuple(models))

    def count_usable(self, sample: Sample) -> tuple[Window, int]:
        """The one patch of ``sample``, and its usable pixels."""
        return sample.patches[0], usable_pixels(_read(self.recipes[0][0], sample, 1))


def _read(recipe: Recipe, sample: Sample, threads: int) -> list[Scene]:
    read, patches = partial(recipe.read_patch, sample.source), sample.patches if sample.source.fine else ()
    if threads == 1:
        # A new thread would have PROJ look up each transformation again.
        return list(map(read, patches))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(read, patches))
