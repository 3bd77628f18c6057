"""What a flow run tells Prefect besides its own state: events for automations, and the end of runs that died."""

import asyncio
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from datetime import datetime
from typing import Any
from uuid import NAMESPACE_URL, uuid5

from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.events import Event, Resource, emit_event
from prefect.events.clients import get_events_client
from prefect.runtime import deployment, flow_run
from prefect.states import Crashed

from catalogs.publishing import Manifest, signature
from catalogs.result import open_result
from catalogs.storage import Store
from flows.job.model import Job
from flows.job.request import today
from flows.progress import counted
from flows.recording.status import newest_by_role
from flows.recording.summary import Summary

PUBLISHED = "stacfuse.result.published"
INPUTS_STALE = "stacfuse.inputs.stale"
CHANGES_CONFIRMED = "stacfuse.changes.confirmed"


def emit_events(job: Job, summary: Summary, started: datetime) -> None:
    """Say whether the run that began at ``started`` has committed a revision, and whether its inputs have stopped."""
    result = open_result(job.out)
    manifest, out = result.manifest, result.store.location
    resource = {"prefect.resource.id": f"stacfuse.result.{signature(out)}", "prefect.resource.name": job.name or out}
    facts = {"catalog": summary.catalog, "revision": manifest.revision, "newest_date": str(manifest.dates[-1])}
    if manifest.updated >= started:
        message = f"Published {summary.catalog}, up to {manifest.dates[-1]}."
        emit_event(PUBLISHED, resource, payload=facts | {"computed": len(summary.computed), "message": message})
    end = min(job.end or today(), today())
    stale = {
        role: day for role, day in newest_by_role(manifest.provenance).items() if (end - day).days > job.stale_days
    }
    if stale:
        message = " ".join(f"The {role} inputs of {summary.catalog} end on {day}." for role, day in stale.items())
        newest = {role: str(day) for role, day in stale.items()}
        emit_event(INPUTS_STALE, resource, payload=facts | {"newest_inputs": newest, "message": message})


def emit_confirmed_patches(store: Store, manifest: Manifest, batches: Sequence[Sequence[dict[str, Any]]]) -> None:
    """Emit an event for each batch of the patches in these maps of changes, and return when Prefect has them all."""
    name, catalog = store.location, store.href("catalog.json")
    resource = {"prefect.resource.id": f"stacfuse.result.{signature(name)}", "prefect.resource.name": name}

    # emit_event would only queue them, and a kill could then lose what has been noted as sent.
    async def send() -> None:
        async with get_events_client(checkpoint_every=1) as client:
            for patches in batches:
                hectares = sum(patch["hectares"] for patch in patches)
                message = f"Newly confirmed in {catalog}: {counted(len(patches), 'change')}, {hectares:,.1f} ha."
                payload = {"catalog": catalog, "revision": manifest.revision, "patches": patches, "message": message}
                # Prefect keeps one event of an id, so the run after a kill does not repeat it.
                key = uuid5(NAMESPACE_URL, f"{catalog} {signature(patches)}")
                await client.emit(Event(event=CHANGES_CONFIRMED, resource=Resource(resource), payload=payload, id=key))

    # In a thread of its own, since a notebook's thread already runs an event loop.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(copy_context().run, asyncio.run, send()).result()


def close_dead_runs(started: datetime) -> None:
    """Mark as crashed the runs of this deployment that began before this one and still count as running.

    This one has had the output to itself, so they were killed. Nothing else would tell Prefect.
    """
    if not deployment.id:
        return
    wanted = {"deployment_id": {"any_": [deployment.id]}, "state": {"type": {"any_": ["RUNNING"]}}}
    earlier = FlowRunFilter.model_validate(wanted | {"start_time": {"before_": started}})
    with get_client(sync_client=True) as client:
        for run in client.read_flow_runs(flow_run_filter=earlier):
            if str(run.id) != flow_run.id and run.parameters == flow_run.parameters:
                client.set_flow_run_state(run.id, Crashed(message="Its process died. A later run has done the work."))
