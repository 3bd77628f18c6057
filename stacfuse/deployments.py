"""The Prefect flows, as entry points that work whatever else is called ``flows`` where a worker runs."""

from datetime import date
from enum import StrEnum
from typing import Annotated, Any

from prefect import flow, get_run_logger
from prefect.runtime import deployment
from prefect.states import Cancelled
from pydantic import Field

import stacfuse
from stacfuse._neighbours import claim_names

claim_names()

# ruff: noqa: E402
from catalogs.products import Index
from catalogs.storage import Conflict
from flows.flow_runs import RUN_FLOW, UPDATE_FLOW, run_in_flow
from flows.job.file import load_job
from flows.job.model import Job
from flows.recording.summary import Summary
from fusion_core import METHODS
from stacfuse._requests import resolve

__all__ = ["anomalies_flow", "run_flow", "seasons_flow", "update_flow"]

MethodName = StrEnum("MethodName", {name: name for name in METHODS})  # type: ignore[misc]
_DEFAULTS = {key: field.default for key, field in Job.model_fields.items()}


@flow(name=UPDATE_FLOW, persist_result=False)
def update_flow(job_file: str) -> Summary:
    """Bring the result of a job up to date.

    Args:
        job_file: The path of a YAML job file, as the worker sees it. It is read anew for every run.
    """
    # The lease in the output keeps runs apart. A concurrency limit of Prefect's would stay taken by a killed run.
    try:
        return run_in_flow(resolve(load_job(job_file), update=True))
    except Conflict as error:
        if not deployment.id:
            raise
        get_run_logger().info("%s", error)
        return Cancelled(name="Skipped", message=str(error))  # type: ignore[return-value]


@flow(name=RUN_FLOW, persist_result=False)
def run_flow(
    bbox: Annotated[str, Field(examples=["110.23,31.41,110.39,31.54"])],
    start: date,
    end: date,
    out: Annotated[str, Field(examples=["s3://bucket/folder"])],
    step: Annotated[int, Field(ge=1)] = _DEFAULTS["step"],
    method: MethodName = MethodName(_DEFAULTS["method"]),  # noqa: B008 - a constant.
    index: Index = _DEFAULTS["index"],
    catalog: str = _DEFAULTS["catalog"],
    fine: str = _DEFAULTS["fine"][0],
    coarse: str = _DEFAULTS["coarse"],
    overwrite: bool = False,
    more: dict[str, Any] | None = None,
    variables: list[str] | None = None,
) -> Summary:
    """Fuse an area through a period, and publish it.

    Args:
        bbox: West, south, east and north, in degrees.
        start: The first date.
        end: The last day.
        out: Where to publish: an s3://, gs:// or az:// URL, or a folder on the worker.
        step: Days between output dates.
        method: The fusion method.
        index: What to fuse, if no variables are given.
        catalog: planetary-computer, earthdata, earth-search, usgs, or the URL of a STAC catalog.
        fine: The fine product, or several with commas between.
        coarse: The coarse product, several with commas between, or none.
        overwrite: Replace another job's result.
        more: Any other keys of a job file.
        variables: Bands, published indices, or formulas such as ratio=nir / red.
    """
    settings: dict[str, Any] = {
        "bbox": bbox,
        "start": start,
        "end": end,
        "out": out,
        "step": step,
        "method": str(method),
    }
    settings |= {"index": index, "catalog": catalog, "fine": fine, "variables": variables, "overwrite": overwrite}
    # The form always holds a coarse product, so the default one counts as not named.
    settings |= {} if coarse == _DEFAULTS["coarse"] else {"coarse": coarse}
    return run_in_flow(resolve(load_job(**settings | (more or {}))))


@flow(name="stacfuse-seasons", persist_result=False)
def seasons_flow(result: str, out: str, more: dict[str, Any] | None = None) -> None:
    """Publish the season maps of a result.

    Args:
        result: The folder or URL of a fused result.
        out: Where to publish.
        more: Any other keywords of stacfuse.seasons.
    """
    get_run_logger().info("%s", stacfuse.seasons(result, out=out, **more or {}))


@flow(name="stacfuse-anomalies", persist_result=False)
def anomalies_flow(result: str, out: str, more: dict[str, Any] | None = None) -> None:
    """Publish the anomaly maps of a result.

    Args:
        result: The folder or URL of a fused result.
        out: Where to publish.
        more: Any other keywords of stacfuse.anomalies.
    """
    get_run_logger().info("%s", stacfuse.anomalies(result, out=out, **more or {}))
