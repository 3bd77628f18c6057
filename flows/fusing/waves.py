"""The order of the work. Each wave fits the regions whose search has ended, and fuses the tiles of the wave before."""

import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any, NamedTuple

from catalogs.access.blocks import block_cache
from catalogs.errors import UnreadableInputs
from catalogs.publishing import signature
from flows.fusing.calibration import as_last_calibrated, calibrated, warn_of_unsampled
from flows.fusing.fitting import Fitted, Fitting, Sample
from flows.fusing.source import CatalogSource
from flows.planning.inputs import granule_signature
from flows.planning.planner import Planner
from flows.workers import Workers, run_retrying
from fusion_core.errors import FusionError
from fusion_core.methods import DEFAULT_METHOD
from fusion_core.model import ENOUGH_PIXELS, Recipe
from fusion_core.tiling import Window
from fusion_core.variables import Variable

# Enough that the wait for a wave's last task costs a few percent.
_REGIONS_PER_THREAD = 4
# Each band and each layer of flags has 16 bits, and a scene has about two such layers of flags that are not uniform.
_CACHED_BYTES_PER_FILE, _FILES_OF_FLAGS = 2, 2
_CACHED_BYTES_PER_PASS = 18  # Two polarisations of 32 bits, in 2.25 cells.


class TileTask(NamedTuple):
    """A tile, with the models and items of its own ground. ``inputs`` is a signature of those."""

    tile: Window
    is_cut: bool
    inputs: str
    fitted: dict[str, dict[Window, Fitted]]
    """By variable and region."""


class _Fit(NamedTuple):
    variable: str
    region: Window


class Waves:
    """Making one learns the offsets between the job's products. A model is kept until its last tile is done."""

    def __init__(self, planner: Planner, workers: Workers) -> None:
        self._planner, self._workers = planner, workers
        self._plan, self._layout = planner.outline, planner.outline.layout
        self._common: list[str] = []
        self.fittings = {variable.name: self._fitting_of(variable) for variable in self._plan.variables}
        self._signatures: dict[Window, str] = {}
        self._sources: dict[_Fit, CatalogSource] = {}
        self._fitted: dict[_Fit, Fitted] = {}
        self._unreadable: dict[str, str] = {}

    def _fitting_of(self, variable: Variable) -> Fitting:
        plan = self._plan
        source = as_last_calibrated(plan, variable, self._planner.inputs_under(variable, *plan.patches))
        warn_of_unsampled(plan.inputs_of(variable), source)
        if len({granule.product.name for granule in source.fine + source.coarse}) > 1 + bool(source.coarse):
            answers: list[CatalogSource] = []
            run_retrying(self._workers, calibrated, source, [plan.patches], answers.append)
            source = answers[0]
        beyond, bounds = plan.beyond_the_method_in(variable), variable.bounds if plan.job.variables else None
        own = tuple(day for day in plan.due if day not in beyond)
        self._common.append(signature([granule_signature(source.granules), source.options.offsets, own]))
        recipes = [(plan.recipe, own), (Recipe.parse(DEFAULT_METHOD, {}), beyond)]
        used = tuple((replace(recipe, bounds=bounds), dates) for recipe, dates in recipes if dates)
        return Fitting(variable, source.options, used, len(self._layout.fitted_regions) > 1)

    def fit_first(self) -> None:
        """The fit reads a part of most inputs, so it finds most faults of a small job before anything is written."""
        regions = dict.fromkeys(
            region for tile in self._layout.tiles[:1] for region in self._layout.regions_under(tile)
        )
        if len(self._layout.search_blocks) == 1:
            regions |= dict.fromkeys(sorted(self._layout.fitted_regions))
        self._run(self._fits_of(list(regions)[: self._regions_at_once]))
        self._raise_unreadable()

    def fuse(
        self,
        task: Callable[[TileTask], Any],
        on_done: Callable[[Any], object],
        is_finished: Callable[[Window, str], bool] = lambda *_: False,
    ) -> None:
        """Have workers call ``task`` for each tile but those that are finished, with inputs of the given signature."""
        layout, search = self._layout, self._planner.search
        needs = {tile: layout.regions_under(tile) for tile in layout.tiles}
        uses = Counter(region for regions in needs.values() for region in regions)
        blocks = {region: self._plan.search_blocks_under(layout.regions.reach(region)) for region in uses}
        waiting, ready = deque(layout.tiles), list[Window]()

        def release(tile: Window) -> None:
            uses.subtract(needs[tile])
            for fit in self._fits_of(region for region in needs[tile] if not uses[region]):
                self._fitted.pop(fit, None)
                self._sources.pop(fit, None)

        with search.in_background(block for under in blocks.values() for block in under):
            while waiting or ready:
                regions, taken = dict[Window, None](), list[Window]()
                while waiting and len(regions) < self._regions_at_once:
                    is_searched = all(search.is_done(block) for region in needs[waiting[0]] for block in blocks[region])
                    if not is_searched and (ready or taken):
                        break
                    tile = waiting.popleft()
                    if is_finished(tile, self._signature(needs[tile])):
                        release(tile)
                    else:
                        taken.append(tile)
                        regions |= dict.fromkeys(region for region in needs[tile] if not self._is_fitted(region))
                # A tile lacks a model for good only where an item is unreadable, and then all is planned again.
                possible = [tile for tile in ready + taken if all(map(self._is_fitted, needs[tile]))]
                tasks = [self._tile_task(tile, needs[tile]) for tile in possible]
                self._run(self._fits_of(regions), tasks, task, on_done)
                for tile in possible:
                    release(tile)
                done = set(possible)
                ready = [tile for tile in taken if tile not in done]
        self._raise_unreadable()

    @property
    def _regions_at_once(self) -> int:
        return math.ceil(self._workers.threads * _REGIONS_PER_THREAD / len(self.fittings))

    def _fits_of(self, regions: Iterable[Window]) -> list[_Fit]:
        return [_Fit(name, region) for region in regions for name in self.fittings]

    def _is_fitted(self, region: Window) -> bool:
        return all(fit in self._fitted for fit in self._fits_of([region]))

    def _run(self, fits: list[_Fit], tiles: Sequence[TileTask] = (), task: Any = None, on_done: Any = None) -> None:
        lacking: list[_Fit] = []

        def note(answer: tuple[_Fit | None, Any]) -> None:
            fit, outcome = answer
            if isinstance(outcome, UnreadableInputs):
                if not self._plan.job.skip_unreadable:
                    raise outcome
                self._unreadable |= outcome.failures
            elif fit and outcome is None:
                lacking.append(fit)
            elif fit:
                self._fitted[fit] = outcome
            else:
                on_done(outcome)

        threads = max(self._workers.spare_threads // max(len(fits), 1), 1)
        samples = [(fit, Sample(self._region_source(fit), self._plan.patches_of(fit.region))) for fit in fits]
        shared = dict(self.fittings), threads, task
        run_retrying(self._workers, _fit_or_fuse, shared, [*samples, *((None, tile) for tile in tiles)], note)
        for name in dict.fromkeys(fit.variable for fit in lacking):
            self.fittings[name] = replace(self.fittings[name], spare=self._find_spare(name))
        if lacking:
            self._run(lacking)

    def _find_spare(self, variable: str) -> Sample:
        """The first patch with enough clear pixels, or else the best. The job's sample comes first, and may be sea."""
        regions = sorted(self._layout.fitted_regions)
        patches = chain(self._plan.patches, chain.from_iterable(map(self._plan.patches_of, regions)))
        best, most = self._plan.patches[0], 0
        while most < ENOUGH_PIXELS and (batch := list(islice(patches, self._workers.threads))):
            counts: list[tuple[Window, int]] = []
            samples = [Sample(source, [patch]) for patch in batch if (source := self._source(variable, patch)).fine]
            run_retrying(self._workers, Fitting.count_usable, self.fittings[variable], samples, counts.append)
            counts.sort(key=lambda entry: batch.index(entry[0]))
            best, most = max([(best, most), *counts], key=lambda entry: entry[1])
        return Sample(self._source(variable, best), [best])

    def _tile_task(self, tile: Window, regions: Sequence[Window]) -> TileTask:
        def narrowed(variable: str, region: Window) -> Fitted:
            source, models = self._fitted[_Fit(variable, region)]
            margin = max(model.margin_pixels for model in models)
            source = source.around(self._layout.regions.part(region, tile).grow(margin))
            return Fitted(replace(source, ahead=ahead), models)

        near = self._layout.neighbourhoods.get(tile)
        # The threads may be spread over several neighbourhoods, each of which shares blocks with the one before.
        ahead = (near,) if near and self._can_cache(near.size * (self._workers.threads + 2)) else ()
        parts = {name: {region: narrowed(name, region) for region in regions} for name in self.fittings}
        return TileTask(tile, tile in self._layout.cut_tiles, self._signature(regions), parts)

    def _signature(self, regions: Sequence[Window]) -> str:
        for region in regions:
            if region not in self._signatures:
                sources = map(self._region_source, self._fits_of([region]))
                self._signatures[region] = signature([granule_signature(one.granules) for one in sources])
        return signature([*self._common, *(self._signatures[region] for region in regions)])

    def _region_source(self, fit: _Fit) -> CatalogSource:
        if fit not in self._sources:
            self._sources[fit] = self._source(fit.variable, self._layout.regions.reach(fit.region))
        return self._sources[fit]

    def _source(self, variable: str, window: Window) -> CatalogSource:
        fitting = self.fittings[variable]
        source = CatalogSource.of(self._plan, fitting.variable, self._planner.inputs_under(fitting.variable, window))
        # What a fit reads ahead is needed much later, and must not have left the cache by then.
        ahead = set(self._layout.neighbourhoods.values()) if self._can_cache(math.prod(source.shape)) else ()
        return replace(source, options=fitting.options, ahead=tuple(sorted(ahead)))

    def _can_cache(self, pixels: int) -> bool:
        """Whether the scenes over so many pixels fit in a cache that all workers share."""
        files = len({band for variable in self._plan.variables for band in variable.bands}) + _FILES_OF_FLAGS
        size = pixels * self._plan.days_of_one_place * files * _CACHED_BYTES_PER_FILE
        # Radar is not read ahead, but its blocks pass through the same cache.
        size += pixels * len({one.day for one in self._plan.survey.radar}) * _CACHED_BYTES_PER_PASS
        return self._plan.job.scheduler is None and size <= block_cache().room

    def _raise_unreadable(self) -> None:
        if self._unreadable:
            raise UnreadableInputs(self._unreadable)


def _fit_or_fuse(shared: tuple[dict[str, Fitting], int, Callable], part: tuple[_Fit | None, Any]) -> tuple[Any, Any]:
    (fittings, threads, fuse), (fit, given) = shared, part
    try:
        return fit, fittings[fit.variable].fit(given, threads=threads) if fit else fuse(given)
    except UnreadableInputs as error:
        return fit, error.with_traceback(None)
    except FusionError as error:
        raise type(error)(f"In {fit.variable}: {error}") if fit and len(fittings) > 1 else error from None
