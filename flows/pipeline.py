"""The whole job, from search to commit, as plain functions. The Prefect flows only wrap each stage."""

import json
import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import numpy as np
import psutil

from catalogs.errors import CatalogError, UnreadableInputs
from catalogs.publishing import Manifest, Publication, find_previous
from catalogs.storage import Store
from flows.fusing import stages
from flows.job.request import Request
from flows.planning.plan import Plan
from flows.planning.planner import Planner, begin_plan, make_plan
from flows.planning.state import offset_fields
from flows.progress import Progress, counted
from flows.recording import provenance
from flows.recording.blackouts import unseen_shares
from flows.recording.late import late_items
from flows.recording.summary import Summary, missing_inputs
from flows.workers import Workers, connect_workers
from fusion_core.errors import FusionError

if TYPE_CHECKING:
    import xarray as xr

logger = logging.getLogger(__name__)

T = TypeVar("T")
StageName = Literal["search", "fit", "fuse", "publish"]
RunStage = Callable[[StageName, Callable[[], Any]], Any]


def run_request(
    request: Request,
    progress: Progress,
    stage: RunStage = lambda _, work: work(),
    on_fused: Callable[[Summary], None] = lambda _: None,
) -> Summary:
    """Fuse and publish. ``stage`` is handed each stage to run.

    ``on_fused`` is called once the result is current, before the analyses, which may still fail.
    """
    job = request.job
    if job.dry_run:
        return Summary.of_dry_run(preview(request))
    with Publication(Store.at(job.out), overwrite=job.overwrite, keep_days=job.keep_days) as publication:
        with progress.stage("Searching the catalog"):
            planner: Planner = stage("search", lambda: begin_plan(request, publication.previous))
        summary = skipping_unreadable(
            planner, progress, lambda planner: _carry_out(planner, publication, progress, stage)
        )
    on_fused(summary)
    return _with_analyses(request, summary, progress)


def preview(request: Request) -> Plan:
    """The plan that :func:`run_request` would follow. Nothing is written."""
    return make_plan(request, find_previous(Store.at(request.job.out), overwrite=request.job.overwrite)[0])


def fuse_in_memory(request: Request, progress: Progress) -> "xr.Dataset":
    import xarray as xr
    from odc.geo.xr import xr_coords

    def fuse(planner: Planner) -> "xr.Dataset":
        plan = planner.plan()
        with connect_workers(plan.job.scheduler, plan.job.workers) as workers:
            arrays, tally = stages.fuse_to_arrays(plan, stages.fit(planner, workers, progress), progress)
        record = provenance.run_record(plan) | {"unseen": unseen_shares(tally, plan.due)}
        for line in missing_inputs(plan, record):
            logger.warning("%s", line)
        coordinates = {"time": np.array(plan.dates, "datetime64[ns]"), **xr_coords(plan.geobox)}
        layers = {
            name: (("time", "y", "x"), layer, {"long_name": plan.series.arrays[name].title})
            for name, layer in arrays.items()
        }
        return xr.Dataset(layers, coordinates, {"title": plan.series.title, "provenance": json.dumps(record)})

    with progress.stage("Searching the catalog"):
        planner = begin_plan(request, None)
    plan = planner.outline
    size = math.prod(plan.series.shape) * len(plan.dates) * len(plan.series.layers) * 4
    if size > (room := psutil.virtual_memory().available / 2):
        raise CatalogError(
            f"That cube takes {size / 1e9:,.1f} GB, and there is room for {room / 1e9:.1f}. Choose a smaller area or "
            "fewer dates, or publish it with stacfuse.run, whose result opens lazily."
        )
    return skipping_unreadable(planner, progress, fuse)


def skipping_unreadable(planner: Planner, progress: Progress, work: Callable[[Planner], T]) -> T:
    """``work`` on the planner, and if the job allows it, again without each item that proves unreadable."""
    while True:
        try:
            return work(planner)
        except UnreadableInputs as error:
            reduced = planner.without(error.failures) if planner.outline.job.skip_unreadable else planner
            if reduced.outline.found.skipped == planner.outline.found.skipped:
                raise
            # All tiles of a region must see the same inputs, so those that are done are done again.
            progress.say(f"Skipping {counted(len(error.failures), 'unreadable item')}")
            planner = reduced


def _with_analyses(request: Request, summary: Summary, progress: Progress) -> Summary:
    """One analysis that fails does not hold up the others."""
    texts, faults = [summary.text], []
    for name in request.job.analyses:
        try:
            with progress.stage(f"Updating the {name}"):
                texts.append(f"\n{name.capitalize()}: {request.analyses[name](request.job.out)}")
        except (CatalogError, FusionError) as error:
            faults.append(f"The {name} failed: {error}")
    if faults:
        raise CatalogError("\n".join([f"{summary.catalog} is up to date, but not all its analyses are.", *faults]))
    return replace(summary, text="\n".join(texts))


def _carry_out(planner: Planner, publication: Publication, progress: Progress, stage: RunStage) -> Summary:
    plan = planner.outline
    previous = plan.previous
    if previous and not plan.due and _says_the_same(plan, previous):
        publication.tidy()
        return Summary.of(plan, previous, publication.store, None)
    with connect_workers(plan.job.scheduler, plan.job.workers) as workers:
        return _revise(planner, publication, workers, progress, stage)


def _says_the_same(plan: Plan, previous: Manifest) -> bool:
    """Whether the documents need no change either."""
    provisional = {item.date for item in previous.items if item.status == "provisional"}
    late = [[entry["id"] for entry in entries] for entries in (late_items(plan), previous.provenance.get("late", []))]
    series = [(one.credits, one.identity["products"].keys()) for one in (plan.series, previous.series)]
    is_listed = plan.found.unread.keys() <= {entry["id"] for entry in previous.provenance["skipped"]}
    return plan.provisional == provisional and series[0] == series[1] and late[0] == late[1] and is_listed


def _revise(
    planner: Planner, publication: Publication, workers: Workers, progress: Progress, stage: RunStage
) -> Summary:
    plan = planner.outline
    revision = provenance.revision_name(plan, publication.previous)
    is_restart = publication.has_begun(revision)
    waves = stage("fit", lambda: stages.fit(planner, workers, progress, is_restart=is_restart)) if plan.due else None
    slices = provenance.possible_slices(plan, revision)
    draft = publication.begin(plan.series, revision, plan.dates, slices, continues=plan.previous is not None)
    tally = stage("fuse", lambda: stages.fuse_tiles(plan, waves, draft, progress)) if waves else None

    def publish(plan: Plan) -> Summary:
        items = stages.write_items(draft, plan.due, plan.blocks, workers, progress) if plan.due else []
        products = {day: plan.products_on(day) for day in plan.due}
        items = [item.model_copy(update={"products": products[item.date]}) for item in items]
        inputs = provenance.run_record(plan)
        if waves:
            inputs |= offset_fields({name: dict(one.options.offsets) for name, one in waves.fittings.items()})
        record = provenance.result_record(plan, inputs, tally)
        manifest = publication.commit(
            draft,
            items,
            provisional=plan.provisional,
            inputs=inputs,
            provenance=record,
            summary=provenance.collection_fields(record),
            slices=provenance.cube_slices(plan, revision),
        )
        return Summary.of(plan, manifest, publication.store, tally)

    return stage("publish", lambda: publish(planner.plan()))
