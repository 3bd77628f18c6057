"""What a flow run tells Prefect besides its own state: events for automations, and the end of runs that died."""

from datetime import datetime

from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.events import emit_event
from prefect.runtime import deployment, flow_run
from prefect.states import Crashed

from catalogs.publishing import signature
from catalogs.result import open_result
from flows.job.model import Job
from flows.job.request import today
from flows.recording.status import newest_by_role
from flows.recording.summary import Summary

PUBLISHED = "stacfuse.result.published"
INPUTS_STALE = "stacfuse.inputs.stale"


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
