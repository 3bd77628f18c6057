"""Update jobs on their schedules, from this one process."""

import os
import re
import signal
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from cronsim import CronSim, CronSimError

from catalogs.errors import CatalogError, ServiceError
from catalogs.publishing import find_previous
from catalogs.storage import Store
from flows.job.file import load_job
from flows.job.model import Job
from flows.planning.planner import continued
from flows.scheduling.api import NO_TELEMETRY, is_configured, local_server, use_api
from stacfuse._requests import resolve

_EXAMPLE = 'Write five fields, as in schedule: "0 5 * * *" for every day at 05:00.'


def serve(job_files: Sequence[str], port: int | None) -> None:
    """Serve the update flow until stopped.

    With no Prefect API configured, a server runs on loopback for as long.
    """
    jobs = _checked({Path(name).expanduser().absolute(): load_job(name) for name in job_files})
    os.environ.update(NO_TELEMETRY | os.environ)
    _check_schedules(jobs)
    # Stopping by signal must also stop the server.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with ExitStack() as stack:
        if not is_configured():
            # The scheduler's usual minute between rounds would miss a first run that is due sooner.
            server = stack.enter_context(local_server(port, {"PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "20"}))
            print("Starting a Prefect server")
            server.wait()
            stack.enter_context(use_api(server.api_url))
            print(f"Runs, logs and summaries are at {server.address}")
        _serve(jobs)


def _checked(jobs: dict[Path, Job]) -> dict[Path, Job]:
    """Find now what would otherwise fail in the night."""
    taken: dict[tuple[str, str], Path] = {}
    for path, job in jobs.items():
        if job.schedule is None:
            raise CatalogError(f"{path} has no 'schedule'. {_EXAMPLE}")
        if job.dry_run:
            raise CatalogError(f"{path} sets 'dry_run', so it would never publish. Remove that key.")
        try:
            request = resolve(job, update=True)
            with suppress(ServiceError):  # The store may be back by then.
                continued(request, find_previous(Store.at(job.out), overwrite=job.overwrite)[0])
        except (CatalogError, ValueError) as error:
            raise CatalogError(f"In {path}: {error}") from None
        for key, value in (("name", _name(path, job)), ("out", Store.at(job.out).location)):
            if taken.setdefault((key, value), path) != path:
                raise CatalogError(f"{taken[key, value]} and {path} have the same '{key}', {value}. Change one.")
    return jobs


def _check_schedules(jobs: dict[Path, Job]) -> None:
    from prefect.client.schemas.schedules import CronSchedule

    for path, job in jobs.items():
        try:
            ZoneInfo(job.timezone)
        except (LookupError, ValueError, OSError):
            raise CatalogError(f"Unknown timezone '{job.timezone}' in {path}. Write it as in Europe/Paris.") from None
        try:
            CronSchedule(cron=str(job.schedule))
        except ValueError:
            raise CatalogError(f"The schedule '{job.schedule}' in {path} is no cron expression. {_EXAMPLE}") from None
        if not _ever_comes(str(job.schedule)):
            raise CatalogError(f"The schedule '{job.schedule}' in {path} names a day that never comes. {_EXAMPLE}")


def _ever_comes(cron: str) -> bool:
    """Prefect accepts 30 February, and would then wait for ever."""
    # cronsim does not know all that Prefect does, such as @daily, so it is shown only the day and the month.
    match cron.split():
        case [_, _, day, month, "*" | "?", *_] if re.fullmatch(r"\d+([-,]\d+)*", day):
            try:
                CronSim(f"0 0 {day} {month} *", datetime.now())
            except CronSimError as error:
                return "day-of-month" not in str(error)
    return True


def _serve(jobs: dict[Path, Job]) -> None:
    import prefect
    from prefect.schedules import Cron
    from prefect.types.entrypoint import EntrypointType

    from flows.flow_runs import require_api
    from stacfuse.deployments import update_flow

    require_api()
    deployments: list = [
        update_flow.to_deployment(
            _name(path, job),
            schedule=Cron(str(job.schedule), timezone=job.timezone),
            parameters={"job_file": str(path)},
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
        for path, job in jobs.items()
    ]
    for path, job in jobs.items():
        print(f"{_name(path, job)}: updates {Store.at(job.out).location} at '{job.schedule}' ({job.timezone})")
    print("Serving. Press Ctrl-C to stop.")
    # One job at a time, since each uses every core.
    prefect.serve(*deployments, limit=1, print_starting_message=False)


def _name(path: Path, job: Job) -> str:
    """Prefect refuses some characters, and cuts a name at its last dot."""
    return "".join(letter if letter.isalnum() or letter in " _-" else "-" for letter in job.name or path.stem)
