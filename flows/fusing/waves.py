"""The order of the work. Each wave fits the regions whose search has ended, and fuses the tiles of the wave before."""

import math
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

from catalogs.access.blocks import block_cache
from catalogs.errors import UnreadableInputs
from catalogs.publishing import signature
from flows.fusing.calibration import as_last_calibrated, calibrated, warn_of_unsampled
from flows.fusing.fitting import Fitted, Fitting, Sample
from flows.fusing.source import CatalogSource
from flows.planning.inputs import granule_signature
from flows.planning.plan import Plan
from flows.workers import Workers, run_retrying
from fusion_core.methods import DEFAULT_METHOD
from fusion_core.model import ENOUGH_PIXELS, Recipe
from fusion_core.tiling import Window

# Enough that the wait for a wave's last task costs a few percent.
_REGIONS_PER_THREAD = 4
# Two bands and two layers of flags, of 16 bits each.
_CACHED_BYTES_PER_PIXEL = 8


class TileTask(NamedTuple):
    """A tile, with the models and items of its own ground. ``inputs`` is a signature of those."""

    tile: Window
    is_cut: bool
    inputs: str
    regions: dict[Window, Fitted]


class Waves:
    """Making one learns the offsets between the job's products. A model is kept until its last tile is done."""

    def __init__(self, plan: Plan, workers: Workers) -> None:
        self._plan, self._layout, self._workers = plan, plan.layout, workers
        source = as_last_calibrated(plan, plan.inputs_under(*plan.patches))
        warn_of_unsampled(plan.inputs, source)
        if len({granule.product.name for granule in source.fine + source.coarse}) > 1 + bool(source.coarse):
            answers: list[CatalogSource] = []
            run_retrying(workers, calibrated, source, [plan.patches], answers.append)
            source = answers[0]
        self.options = source.options
        own = tuple(day for day in plan.due if day not in plan.beyond_the_method)
        recipes = [(plan.recipe, own), (Recipe.parse(DEFAULT_METHOD, {}), plan.beyond_the_method)]
        self.fitting = Fitting(tuple(entry for entry in recipes if entry[1]), len(self._layout.fitted_regions) > 1)
        self._common = signature([granule_signature(source.fine + source.coarse), dict(source.options.offsets), own])
        self._signatures: dict[Window, str] = {}
        self._sources: dict[Window, CatalogSource] = {}
        self._fitted: dict[Window, Fitted] = {}
        self._unreadable: dict[str, str] = {}

    def fit_first(self) -> None:
        """The fit reads a part of most inputs, so it finds most faults of a small job before anything is written."""
        regions = dict.fromkeys(
            region for tile in self._layout.tiles[:1] for region in self._layout.regions_under(tile)
        )
        if len(self._layout.search_blocks) == 1:
            regions |= dict.fromkeys(sorted(self._layout.fitted_regions))
        self._run(list(regions)[: self._workers.threads * _REGIONS_PER_THREAD])
        self._raise_unreadable()

    def fuse(
        self,
        task: Callable[[TileTask], Any],
        on_done: Callable[[Any], object],
        is_finished: Callable[[Window, str], bool] = lambda *_: False,
    ) -> None:
        """Have workers call ``task`` for each tile but those that are finished, with inputs of the given signature."""
        layout, search = self._layout, self._plan.search
        needs = {tile: layout.regions_under(tile) for tile in layout.tiles}
        uses = Counter(region for regions in needs.values() for region in regions)
        blocks = {region: self._plan.search_blocks_under(layout.regions.reach(region)) for region in uses}
        waiting, ready = deque(layout.tiles), list[Window]()

        def release(tile: Window) -> None:
            uses.subtract(needs[tile])
            for region in (region for region in needs[tile] if not uses[region]):
                self._fitted.pop(region, None)
                self._sources.pop(region, None)

        with search.in_background(block for under in blocks.values() for block in under):
            while waiting or ready:
                regions, taken = dict[Window, None](), list[Window]()
                most = self._workers.threads * _REGIONS_PER_THREAD
                while waiting and len(regions) < most:
                    is_searched = all(search.is_done(block) for region in needs[waiting[0]] for block in blocks[region])
                    if not is_searched and (ready or taken):
                        break
                    tile = waiting.popleft()
                    if is_finished(tile, self._signature(needs[tile])):
                        release(tile)
                    else:
                        taken.append(tile)
                        regions |= dict.fromkeys(region for region in needs[tile] if region not in self._fitted)
                # A tile lacks a model for good only where an item is unreadable, and then all is planned again.
                possible = [tile for tile in ready + taken if all(region in self._fitted for region in needs[tile])]
                self._run(list(regions), [self._tile_task(tile, needs[tile]) for tile in possible], task, on_done)
                for tile in possible:
                    release(tile)
                done = set(possible)
                ready = [tile for tile in taken if tile not in done]
        self._raise_unreadable()

    def _run(
        self, regions: list[Window], tiles: Sequence[TileTask] = (), task: Any = None, on_done: Any = None
    ) -> None:
        lacking: list[Window] = []

        def note(answer: tuple[Window | None, Any]) -> None:
            region, outcome = answer
            if isinstance(outcome, UnreadableInputs):
                if not self._plan.job.skip_unreadable:
                    raise outcome
                self._unreadable |= outcome.failures
            elif region and outcome is None:
                lacking.append(region)
            elif region:
                self._fitted[region] = outcome
            else:
                on_done(outcome)

        threads = max(self._workers.spare_threads // max(len(regions), 1), 1)
        fits = [(region, Sample(self._region_source(region), self._plan.patches_of(region))) for region in regions]
        shared = partial(self.fitting.fit, threads=threads), task
        run_retrying(self._workers, _fit_or_fuse, shared, [*fits, *((None, tile) for tile in tiles)], note)
        if lacking:
            self.fitting = replace(self.fitting, spare=self._find_spare())
            self._run(lacking)

    def _find_spare(self) -> Sample:
        """The first patch with enough clear pixels, or else the best. The job's sample comes first, and may be sea."""
        regions = sorted(self._layout.fitted_regions)
        patches = chain(self._plan.patches, chain.from_iterable(map(self._plan.patches_of, regions)))
        best, most = self._plan.patches[0], 0
        while most < ENOUGH_PIXELS and (batch := list(islice(patches, self._workers.threads))):
            counts: list[tuple[Window, int]] = []
            samples = [Sample(source, [patch]) for patch in batch if (source := self._source(patch)).fine]
            run_retrying(self._workers, Fitting.count_usable, self.fitting, samples, counts.append)
            counts.sort(key=lambda entry: batch.index(entry[0]))
            best, most = max([(best, most), *counts], key=lambda entry: entry[1])
        return Sample(self._source(best), [best])

    def _tile_task(self, tile: Window, regions: Sequence[Window]) -> TileTask:
        def narrowed(region: Window) -> Fitted:
            source, models = self._fitted[region]
            margin = max(model.margin_pixels for model in models)
            source = source.around(self._layout.regions.part(region, tile).grow(margin))
            return Fitted(replace(source, ahead=ahead), models)

        near = self._layout.neighbourhoods.get(tile)
        # The threads may be spread over several neighbourhoods, each of which shares blocks with the one before.
        ahead = (near,) if near and self._can_cache(near.size * (self._workers.threads + 2)) else ()
        parts = {region: narrowed(region) for region in regions}
        return TileTask(tile, tile in self._layout.cut_tiles, self._signature(regions), parts)

    def _signature(self, regions: Sequence[Window]) -> str:
        for region in regions:
            if region not in self._signatures:
                source = self._region_source(region)
                self._signatures[region] = granule_signature(source.fine + source.coarse)
        return signature([self._common, *(self._signatures[region] for region in regions)])

    def _region_source(self, region: Window) -> CatalogSource:
        if region not in self._sources:
            self._sources[region] = self._source(self._layout.regions.reach(region))
        return self._sources[region]

    def _source(self, window: Window) -> CatalogSource:
        source = CatalogSource.of(self._plan, self._plan.inputs_under(window))
        # What a fit reads ahead is needed much later, and must not have left the cache by then.
        ahead = set(self._layout.neighbourhoods.values()) if self._can_cache(math.prod(source.shape)) else ()
        return replace(source, options=self.options, ahead=tuple(sorted(ahead)))

    def _can_cache(self, pixels: int) -> bool:
        """Whether the scenes over so many pixels fit in a cache that all workers share."""
        size = pixels * self._plan.days_of_one_place * _CACHED_BYTES_PER_PIXEL
        return self._plan.job.scheduler is None and size <= block_cache().room

    def _raise_unreadable(self) -> None:
        if self._unreadable:
            raise UnreadableInputs(self._unreadable)


def _fit_or_fuse(shared: tuple[Callable, Callable], part: tuple[Window | None, Any]) -> tuple[Window | None, Any]:
    (fit, fuse), (region, given) = shared, part
    try:
        return region, fit(given) if region else fuse(given)
    except UnreadableInputs as error:
        return region, error.with_traceback(None)
