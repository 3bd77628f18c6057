"""Fit one region: the task that a worker runs, and what it is given."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import NamedTuple

from flows.fusing.source import CatalogSource
from fusion_core.methods import WITHOUT_COARSE
from flows.workers import release_free_memory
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
    """Each recipe with the dates that it predicts. ``spare`` is clear ground of the job, once that has been sought."""

    recipes: tuple[tuple[Recipe, tuple[date, ...]], ...]
    has_several_regions: bool
    spare: Sample | None = None

    def fit(self, sample: Sample, threads: int) -> Fitted | None:
        """A region with too little to learn from takes the spare too, and gives None while there is none."""
        first, *others = (recipe for recipe, _ in self.recipes)
        scenes = _read(first, sample, threads)
        if self.has_several_regions and usable_pixels(scenes) < ENOUGH_PIXELS:
            fine_alone = [replace(scene, needs_coarse=False) for scene in scenes]
            if first.name in WITHOUT_COARSE and usable_pixels(fine_alone) >= ENOUGH_PIXELS:
                # Only the coarse series is lacking. That of other land would pull this region to its own level.
                sample = Sample(replace(sample.source, needs_coarse=False), sample.patches)
            elif self.spare is None:
                return None
            else:
                sample = Sample(sample.source.joined(self.spare.source), [*sample.patches, *self.spare.patches])
            del fine_alone
            scenes = _read(first, sample, threads)
        models = [first.fit(scenes)]
        del scenes
        models += [recipe.fit(_read(recipe, sample, threads)) for recipe in others]
        release_free_memory()
        return Fitted(sample.source, tuple(models))

    def count_usable(self, sample: Sample) -> tuple[Window, int]:
        """The one patch of ``sample``, and its usable pixels."""
        return sample.patches[0], usable_pixels(_read(self.recipes[0][0], sample, 1))


def _read(recipe: Recipe, sample: Sample, threads: int) -> list[Scene]:
    with ThreadPoolExecutor(threads) as pool:
        patches = sample.patches if sample.source.fine else ()
        return list(pool.map(partial(recipe.read_patch, sample.source), patches))
