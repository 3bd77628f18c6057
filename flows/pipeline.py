"""The whole job, from search to commit, as plain functions. The Prefect flows only wrap each stage."""

from collections.abc import Callable
from typing import Any, Literal

from catalogs.errors import UnreadableInputs
from catalogs.publishing import Manifest, Publication, find_previous
from catalogs.storage import Store
from flows.recording import provenance
from flows.fusing import stages
from flows.job.model import Job
from flows.recording.late import late_items
from flows.planning.plan import Plan, make_plan
from flows.progress import Progress, counted
from flows.job.request import Request
from flows.recording.summary import Summary
from flows.workers import Workers, connect_workers

StageName = Literal["search", "fit", "fuse", "publish"]
RunStage = Callable[[StageName, Callable[[], Any]], Any]


def preview(job: Job, *, update: bool = False) -> Plan:
    """The plan that :func:`run_job` would follow. Nothing is written."""
    request = Request.resolve(job, update=update)
    previous, _ = find_previous(Store.at(job.out), overwrite=job.overwrite)
    return make_plan(request, previous, update=update)


def run_job(
    job: Job, *, update: bool = False, progress: Progress | None = None, stage: RunStage = lambda _, work: work()
) -> Summary:
    """Fuse and publish ``job``, or with ``update`` only what has changed. ``stage`` is handed each stage to run."""
    if job.dry_run:
        return Summary.of_dry_run(preview(job, update=update))
    progress = progress or Progress()
    request = Request.resolve(job, update=update)
    with Publication(Store.at(job.out), overwrite=job.overwrite, keep_days=job.keep_days) as publication:
        with progress.stage("Searching the catalog"):
            plan: Plan = stage("search", lambda: make_plan(request, publication.previous, update=update))
        while True:
            try:
                return _carry_out(plan, publication, progress, stage)
            except UnreadableInputs as error:
                reduced = plan.without(error.failures) if job.skip_unreadable else plan
                if reduced.found == plan.found:
                    raise
                # Every tile must see the same inputs, so those that are done are done again.
                progress.say(f"Skipping {counted(len(error.failures), 'unreadable item')}")
                plan = reduced


def _carry_out(plan: Plan, publication: Publication, progress: Progress, stage: RunStage) -> Summary:
    previous = plan.previous
    if previous and not plan.due and _says_the_same(plan, previous):
        publication.tidy()
        return Summary.of(plan, previous, publication.store, None)
    with connect_workers(plan.job.scheduler, plan.job.workers) as workers:
        return _revise(plan, publication, workers, progress, stage)


def _says_the_same(plan: Plan, previous: Manifest) -> bool:
    """Whether the documents need no change either."""
    provisional = {item.date for item in previous.items if item.status == "provisional"}
    late = [[entry["id"] for entry in entries] for entries in (late_items(plan), previous.provenance.get("late", []))]
    series = [(one.credits, one.identity["products"].keys()) for one in (plan.series, previous.series)]
    is_listed = plan.found.unread.keys() <= {entry["id"] for entry in previous.provenance["skipped"]}
    return plan.provisional == provisional and series[0] == series[1] and late[0] == late[1] and is_listed


def _revise(plan: Plan, publication: Publication, workers: Workers, progress: Progress, stage: RunStage) -> Summary:
    # The fit reads a part of most inputs, so it finds most faults while nothing has been written.
    fitted = stage("fit", lambda: stages.fit(plan, workers, progress)) if plan.due else None
    revision = provenance.revision_name(plan, publication.previous)
    slices = provenance.cube_slices(plan, revision)
    draft = publication.begin(plan.series, revision, plan.dates, slices, continues=plan.previous is not None)
    tally = stage("fuse", lambda: stages.fuse_tiles(plan, fitted, draft, workers, progress)) if fitted else None

    def publish() -> Summary:
        items = stages.write_items(draft, plan.due, plan.blocks, workers, progress) if plan.due else []
        products = {day: plan.products_on(day) for day in plan.due}
        items = [item.model_copy(update={"products": products[item.date]}) for item in items]
        inputs = provenance.run_record(plan) | ({"offsets": dict(fitted.source.options.offsets)} if fitted else {})
        record = provenance.result_record(plan, inputs)
        manifest = publication.commit(
            draft,
            items,
            provisional=plan.provisional,
            inputs=inputs,
            provenance=record,
            summary=provenance.collection_fields(record),
        )
        return Summary.of(plan, manifest, publication.store, tally)

    return stage("publish", publish)
