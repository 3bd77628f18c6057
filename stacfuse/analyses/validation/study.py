"""Read a sample of the job's area once, and put every method through each protocol."""

import logging
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property

import numpy as np
import pandas as pd
from dask.system import CPU_COUNT

from catalogs.areas import area_mask
from catalogs.errors import CatalogError
from flows.fusing.calibration import calibrated
from flows.fusing.source import CatalogSource
from flows.job.model import Job
from flows.job.request import Request, require_ndvi_for_bands
from flows.pipeline import skipping_unreadable
from flows.planning.plan import Plan, look_back_of
from flows.planning.planner import Planner, begin_plan
from flows.progress import Progress
from flows.workers import LocalWorkers, connect_workers
from fusion_core.methods import BASELINES, DEFAULT_METHOD
from fusion_core.model import Recipe
from fusion_core.scene import to_days
from fusion_core.tiling import Window
from fusion_core.validation import CloudGaps, Comparison, Latest, LeaveOneOut, MonteCarlo, Outage
from fusion_core.validation.comparison import compare
from fusion_core.validation.protocols import NothingHidden, Protocol, trials_of
from fusion_core.validation.sample import Sample
from stacfuse.analyses.validation.candidates import Candidates, changed_options

logger = logging.getLogger(__name__)

_YEAR_DAYS = 366
_MOST_SCORED_PER_DRAW = 3
_MOST_OUTAGES = 4
_MOST_COPIED_BYTES = 500_000_000


@dataclass(frozen=True)
class Effort:
    """The most ``years`` to use, ``images`` to hide in turn and ``pixels`` to score, and the Monte Carlo ``draws``."""

    years: int
    images: int
    pixels: int
    draws: int
    seed: int


@dataclass(frozen=True)
class Study:
    """The comparisons of one validation. ``hidden`` leaves one image out, and decides the ranking."""

    plan: Plan
    candidates: Candidates
    hidden: Comparison
    gaps: Comparison | None
    draws: Comparison | None
    sweep: Comparison | None
    outage: Comparison | None = None
    latest: Comparison | None = None
    without_radar: dict[str, Comparison] = field(default_factory=dict)
    """If the job has radar: the default method without it, under the names of the comparisons above."""

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row per method, the best first."""
        table = self.hidden.scores.copy()
        best, *others = table.index
        table["p_against_best"] = [np.nan, *(self.hidden.paired_test(best, other).p_value for other in others)]
        for measure in ("mae", "rmse", "coverage_90"):
            table[f"gaps_{measure}"] = self.gaps.scores[measure] if self.gaps else np.nan
        table["baseline"] = table.index.isin(BASELINES)
        table["options"] = [" ".join(changed_options(self.candidates.ranked[name])) for name in table.index]
        for name, done in (("outage", self.outage), ("latest", self.latest), ("jumps", self.hidden.at_jumps)):
            for measure in ("mae", "rmse", "bias", "coverage_90"):
                table[f"{name}_{measure}"] = done.scores[measure] if done else np.nan
        for name, done in self.without_radar.items():
            table[f"{'' if name == 'hidden' else f'{name}_'}mae_without_radar"] = done.scores["mae"]
        return table.assign(jumps_pixels=self.hidden.jumps.pixels, jumps_size=self.hidden.jumps.size)


def plan_for(job: Job, candidates: Candidates, years: int) -> Planner:
    """The plan of the job's last ``years`` of images, with inputs that reach as far as any candidate looks."""
    recipe = max(candidates.recipes, key=lambda recipe: recipe.margin.days)
    if job.radar and DEFAULT_METHOD not in candidates.ranked:
        raise CatalogError(f"Only {DEFAULT_METHOD} uses --radar. Add --method {DEFAULT_METHOD}, or leave out --radar.")
    method = DEFAULT_METHOD if job.radar else recipe.name
    request = replace(Request.resolve(job.model_copy(update={"method": method, "options": {}})), recipe=recipe)
    planner = begin_plan(request, None).without({})
    plan = planner.outline
    for candidate in candidates.recipes:
        require_ndvi_for_bands(candidate, plan.variables)
    latest = min(max(granule.day for granule in plan.inputs.fine), plan.dates[-1])
    if (latest - job.start).days <= years * _YEAR_DAYS:
        return planner
    start = latest - timedelta(years * _YEAR_DAYS)
    logger.warning("To save time, validation starts on %s. For more of the period, raise --years.", start)
    found = plan.found.between(start - look_back_of(request), plan.found.last)
    plan = replace(plan, request=replace(request, job=job.model_copy(update={"start": start})), found=found)
    return replace(planner, outline=plan.checked())


def run_study(job: Job, candidates: Candidates, effort: Effort, progress: Progress) -> Study:
    with ExitStack() as stack:
        # A wrong address is reported before the sample is read.
        cluster = stack.enter_context(connect_workers(job.scheduler, None)) if job.scheduler else None
        with progress.stage("Searching the catalog"):
            planner = plan_for(job, candidates, effort.years)
        candidates = candidates.within(planner.outline.variables[0].bounds) if job.variables else candidates
        plan, sample = _read_sample(planner, candidates, effort, progress)
        workers = cluster or LocalWorkers(job.workers or _threads(sample))
        first, last = to_days([plan.job.start, plan.job.end])
        usable = sample.usable((first, last))

        def run(title: str, recipes: dict[str, Recipe], protocol: Protocol, sample: Sample = sample) -> Comparison:
            trials = trials_of(protocol, sample.days, usable, effort.seed)
            with progress.stage(title, len(trials)) as advance:
                return compare(sample, recipes, trials, protocol.keeps_pixels, workers.run, advance)

        hiding, forecasts = LeaveOneOut(effort.images), Latest(effort.images)
        outages = Outage(min(effort.images, _MOST_OUTAGES))
        hidden = run("Hiding one image at a time", candidates.ranked, hiding)
        able = {name: recipe for name, recipe in candidates.ranked.items() if name not in hidden.refused}
        gaps = outage = latest = draws = sweep = None
        # Clouds can miss a very small area, and a short period has no room for the other two.
        with suppress(NothingHidden):
            gaps = run("Hiding cloud-shaped gaps", able, CloudGaps(effort.images))
        with suppress(NothingHidden):
            outage = run("Hiding 90 days at a time", able, outages)
        with suppress(NothingHidden):
            latest = run("Hiding the future", able, forecasts)
        if effort.draws and len(usable) > 1:
            scored = min(max(len(usable) // 4, 1), _MOST_SCORED_PER_DRAW)
            draws = run("Drawing fewer images", able, MonteCarlo(effort.draws, scored=scored))
        if candidates.swept:
            sweep = run("Sweeping options", candidates.swept, LeaveOneOut(effort.images))
        without_radar, optical = {}, replace(sample, scenes=[replace(scene, radar=None) for scene in sample.scenes])
        for name, protocol in (("hidden", hiding), ("outage", outages), ("latest", forecasts)) if job.radar else ():
            with suppress(NothingHidden):
                default = {DEFAULT_METHOD: candidates.ranked[DEFAULT_METHOD]}
                without_radar[name] = run("The same without radar", default, protocol, optical)
    return Study(plan, candidates, hidden, gaps, draws, sweep, outage, latest, without_radar)


def _threads(sample: Sample) -> int:
    """One for each core, or fewer for a long series: each trial works on its own copy of the sample."""
    size = sum(scene.fine.values.nbytes for scene in sample.scenes)
    return min(CPU_COUNT, max(_MOST_COPIED_BYTES // size, 1))


def _read_sample(planner: Planner, candidates: Candidates, effort: Effort, progress: Progress) -> tuple[Plan, Sample]:
    plan = planner.outline

    def inside(window: Window) -> np.ndarray:
        return np.ones(window.shape, bool) if plan.mask is None else area_mask(plan.mask, plan.geobox[window.slices])

    def read(planner: Planner) -> tuple[Plan, Sample]:
        plan = planner.outline
        source, bands = (
            CatalogSource.of(plan, plan.variables[0]),
            any(recipe.needs_bands for recipe in candidates.recipes),
        )
        with progress.stage("Reading a sample"):
            source = calibrated(replace(source, options=replace(source.options, bands=bands)), plan.patches)
            return plan, Sample.take(source, candidates.recipes, effort.pixels, effort.seed, inside)

    return skipping_unreadable(planner, progress, read)
