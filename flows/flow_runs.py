"""A job as a Prefect flow run: the pipeline's stages as a few coarse tasks, with retries, time-outs and a summary.

Tiles go to Dask directly, because a Prefect task costs about as much as a small tile.
"""

import base64
import io
import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, TypeVar

from prefect import flow, get_client, get_run_logger, task
from prefect.artifacts import create_markdown_artifact
from prefect.blocks.system import Secret
from prefect.cache_policies import NO_CACHE
from prefect.context import FlowRunContext
from prefect.settings import get_current_settings

from catalogs.errors import CatalogError, ServiceError, redact
from catalogs.storage import Store
from flows.faults import is_users_to_fix
from flows.job.request import Request
from flows.pipeline import StageName, run_request
from flows.progress import Progress
from flows.recording.summary import Summary
from flows.scheduling.events import close_dead_runs, emit_events

T = TypeVar("T")

RUN_FLOW, UPDATE_FLOW = "stacfuse-run", "stacfuse-update"

_HOUR = 3600
# A stage that is tried again keeps its finished tiles and items, so a time-out costs little.
_TIME_OUTS = {"search": _HOUR // 2, "fit": 2 * _HOUR, "fuse": 12 * _HOUR, "publish": 6 * _HOUR}
_RETRY_DELAYS: list[float] = [10, 60]
_PREVIEW_PIXELS = 320


def run_from_terminal(request: Request, progress: Progress) -> Summary:
    """Run a job as a flow run of the configured API, while the terminal shows ``progress``."""
    name = UPDATE_FLOW if request.is_update else RUN_FLOW
    # The job stays out of the parameters, which Prefect stores: its URLs may hold tokens.
    return as_flow_run(name, request.job.without_secrets(), lambda: run_in_flow(request, progress))


def as_flow_run(name: str, settings: dict[str, Any], work: Callable[[], T]) -> T:
    """``work`` as a flow run with ``settings`` as its parameters, and Prefect's log kept off the terminal."""
    if (running := FlowRunContext.get()) and running.flow and running.flow.name == name:
        return work()
    require_api()

    @flow(name=name, persist_result=False, validate_parameters=False)
    def from_terminal(settings: dict[str, Any]) -> Callable[[], T]:
        answer = work()
        return lambda: answer

    run_loggers = [logging.getLogger(f"prefect.{kind}_runs") for kind in ("flow", "task") if not running]
    try:
        for logger in run_loggers:
            logger.propagate = False
        return from_terminal(settings)()
    finally:
        for logger in run_loggers:
            logger.propagate = True


def require_api() -> None:
    url = get_current_settings().api.url
    if not url:
        raise CatalogError("The job's 'secrets' are Prefect blocks, but no Prefect API is set. Set PREFECT_API_URL.")
    with get_client(sync_client=True) as client:
        if client.api_healthcheck() is not None:
            raise CatalogError(
                f"The Prefect API at {redact(url)} does not answer. Start it, or set PREFECT_API_URL to nothing "
                "to run without Prefect."
            )


def run_in_flow(request: Request, progress: Progress | None = None) -> Summary:
    """Run a job within the current flow run, with each stage as a task."""
    job, logger, started = request.job, get_run_logger(), datetime.now(UTC)

    def tell_prefect(summary: Summary) -> None:
        emit_events(job, summary, started)
        close_dead_runs(started)

    with secrets_in_environment(job.secrets):
        summary = run_request(request, progress or Progress(logger.info), _as_task, tell_prefect)
        thumbnail = Store.at(job.out).get(summary.thumbnail) if summary.thumbnail else None
    logger.info("%s", summary)
    create_markdown_artifact(_markdown(summary, thumbnail), key="stacfuse-summary", description="What the run did")
    return summary


def _as_task(name: StageName, work: Callable[[], Any]) -> Any:
    @task(
        name=name,
        retries=len(_RETRY_DELAYS),
        retry_delay_seconds=_RETRY_DELAYS,
        retry_condition_fn=_may_pass,
        timeout_seconds=_TIME_OUTS[name],
        # What is finished is known from receipts in the output, whose names cover every input.
        cache_policy=NO_CACHE,
        persist_result=False,
    )
    def stage() -> Callable[[], Any]:
        answer = work()
        return lambda: answer  # Prefect would otherwise search a plan's thousands of items for futures.

    return stage()()


def _may_pass(_task: Any, _run: Any, state: Any) -> bool:
    return isinstance(state.data, ServiceError | TimeoutError)


@contextmanager
def secrets_in_environment(blocks: Mapping[str, str]) -> Iterator[None]:
    values, before = {variable: _secret(name) for variable, name in blocks.items()}, dict(os.environ)
    os.environ.update(values)
    try:
        yield
    finally:
        for variable in values:
            os.environ.pop(variable, None)  # A cloud's login unsets an empty one.
        os.environ.update({variable: before[variable] for variable in values if variable in before})


def _secret(name: str) -> str:
    try:
        return str(Secret.load(name, _sync=True).get())  # type: ignore[call-arg, union-attr]
    except ValueError:
        # The name is not repeated, in case it is the secret itself.
        raise CatalogError(
            "A name under 'secrets' is not that of a Secret block in Prefect. Create the block, or correct the name."
        ) from None


def _markdown(summary: Summary, thumbnail: bytes | None) -> str:
    from PIL import Image

    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", summary.text))])
    text = f"{fence}text\n{summary.text}\n{fence}\n"
    if thumbnail is None:
        return text
    picture, file = Image.open(io.BytesIO(thumbnail)), io.BytesIO()
    picture.thumbnail((_PREVIEW_PIXELS, _PREVIEW_PIXELS))
    picture.quantize().save(file, "png")
    return f"{text}\n![The latest date](data:image/png;base64,{base64.b64encode(file.getvalue()).decode()})\n"


def _without_needless_traceback(record: logging.LogRecord) -> bool:
    error = record.exc_info[1] if record.exc_info else None
    if error is not None and is_users_to_fix(error):
        record.msg, record.args, record.exc_info = "%s", (redact(str(error)),), None
    return True


for _name in ("prefect.flow_runs", "prefect.task_runs", "prefect.engine", "prefect.flow_engine"):
    logging.getLogger(_name).addFilter(_without_needless_traceback)
