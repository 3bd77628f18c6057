"""Try all that a job needs from outside, in under a minute unless a download is still making progress."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from typing import NamedTuple
from uuid import uuid4

import numpy as np

from catalogs.access import documents, earthdata, granule_cache
from catalogs.errors import CatalogError, redact
from catalogs.loading import ReadOptions
from catalogs.loading.pixel import read_pixel
from catalogs.products import NotServed, known_holes
from catalogs.publishing import find_previous
from catalogs.storage import Store
from flows.faults import is_users_to_fix
from flows.job.model import Job
from flows.job.request import Request, Source, today
from flows.planning.planner import continued
from flows.planning.searching import AreaSearch
from flows.progress import counted
from fusion_core.methods import WITHOUT_COARSE
from stacfuse._requests import resolve

logger = logging.getLogger(__name__)

SECONDS = 50.0
_RECENT = timedelta(48)


class Finding(NamedTuple):
    subject: str
    worked: bool
    detail: str


@dataclass(frozen=True)
class Checks:
    """What :func:`check_job` found. ``str`` gives it in words."""

    findings: tuple[Finding, ...]

    @property
    def passed(self) -> bool:
        return all(finding.worked for finding in self.findings)

    def __str__(self) -> str:
        return "\n".join(f"{'ok' if one.worked else 'FAILED':<8}{one.subject}: {one.detail}" for one in self.findings)


def check_job(job: Job) -> Checks:
    """Search for each product, read one pixel of it, and write a file to ``out``, which is deleted again."""
    if job.secrets:
        from flows.flow_runs import require_api, secrets_in_environment

        require_api()
        with secrets_in_environment(job.secrets):
            return check_job(job.model_copy(update={"secrets": {}}))
    request = resolve(job.model_copy(update={"dry_run": False}), update=True)
    sources = [(Source(job.catalog, product),) for product in request.fine] + list(request.coarse_sources)
    sources += [(source,) for source in request.radar_sources]
    trials = [
        _Trial(candidates[0].product.name, partial(_try_if_served, request, candidates)) for candidates in sources
    ]
    trials.append(_Trial("out", partial(_try_output, request)))
    # Daemon threads, so that a server that never answers cannot keep the process alive.
    threads = [threading.Thread(target=trial.run, daemon=True) for trial in trials]
    began = time.monotonic()

    def seconds_left() -> float:
        """A whole granule may take minutes on a link that is slow but good, so the time runs from its latest bytes."""
        return max(began, granule_cache.last_progress) + SECONDS - time.monotonic()

    with documents.impatience():
        for thread in threads:
            thread.start()
        for thread in threads:
            while thread.is_alive() and (seconds := seconds_left()) > 0:
                thread.join(seconds)
    return Checks(tuple(finding for trial in trials for finding in trial.outcome()))


@dataclass
class _Trial:
    """``steps`` yields a sentence for each step that works."""

    subject: str
    steps: Callable[[], Iterator[str]]
    findings: list[Finding] = field(default_factory=list)
    is_over: bool = False

    def run(self) -> None:
        try:
            for detail in self.steps():
                self.findings.append(Finding(self.subject, True, detail))
        except Exception as error:
            message = str(error) if is_users_to_fix(error) else f"{type(error).__name__}: {error}"
            self.findings.append(Finding(self.subject, False, redact(message)))
        self.is_over = True

    def outcome(self) -> list[Finding]:
        slow = f"the next step did not end within {SECONDS:.0f} seconds. Check the network, or try again later."
        return self.findings + ([] if self.is_over else [Finding(self.subject, False, slow)])


def _try_if_served(request: Request, candidates: Sequence[Source]) -> Iterator[str]:
    try:
        yield from _try_product(request, candidates)
    except NotServed:
        if candidates[0].product.name not in request.added_coarse or request.recipe.name not in WITHOUT_COARSE:
            raise
        yield "the catalog does not have it, so the variables that need it would come from the fine series alone"


def _try_product(request: Request, candidates: Sequence[Source]) -> Iterator[str]:
    job, last = request.job, min(request.job.end or today(), today())
    margin = timedelta(request.recipe.margin.days)
    # A product may have stopped, or not begun, inside the job's dates.
    periods = [(last - _RECENT, last), (job.start, job.start + _RECENT), (job.start - margin, last + margin)]
    for first, last in periods:
        source, granules = AreaSearch(request, first, last).find_in_first(candidates)
        if granules:
            break
    else:
        hints = "".join(f"{hint}. " for hint in known_holes(*source, first, last))
        raise CatalogError(
            f"{redact(source.catalog)} has no items from {first} to {last}. {hints}Check the area (longitude comes "
            "first), the dates and the product."
        )
    older = "" if (first, last) == periods[0] else f", but none from {periods[0][0]} to {periods[0][1]}"
    yield f"{redact(source.catalog)} lists {counted(len(granules), 'item')} from {first} to {last}{older}"
    granule = granules[-1]
    if any(earthdata.needs_login(asset.href) for asset in granule.assets.values()):
        yield "NASA accepts the Earthdata login"
    if any(asset.layer and documents.is_remote(asset.href) for asset in granule.assets.values()):
        logger.info("Reading a pixel of %s takes its whole file, which may be minutes on a slow link.", granule.id)
    if source.product.role == "radar":
        power = read_pixel(granule, request.area, ReadOptions(request.variables[0]))
        seen = "masked or missing" if np.isnan(power) else f"{10 * np.log10(power):.1f} dB"
        yield f"read a pixel of {granule.id}, on track {granule.track}: {seen}"
        return
    values = {
        variable.name: read_pixel(granule, request.area, ReadOptions(variable, bands=request.recipe.needs_bands))
        for variable in request.variables
        if source.product.name in {one.name for one in request.fine + request.coarse_for(variable)}
    }
    seen = ", ".join(f"{name} {value:.3f}" for name, value in values.items() if not np.isnan(value))
    yield f"read a pixel of {granule.id}: {seen or 'masked or missing'}"


def _try_output(request: Request) -> Iterator[str]:
    store, key = Store.at(request.job.out), f".stacfuse/check-{uuid4().hex}"
    absent = [one for one in (store.folder, *store.folder.parents) if not one.exists()] if store.folder else []
    previous, _ = find_previous(store, overwrite=request.job.overwrite)
    if previous and continued(request, previous):
        yield f"holds this job's result, with {counted(len(previous.dates), 'date')}"
    try:
        store.create(key, b"check")
        if store.get(key) != b"check":
            raise CatalogError(f"{store.location} does not give back what was written. Choose another --out.")
        store.delete([key])
    finally:
        for folder in absent:
            if folder.is_dir() and not any(folder.iterdir()):
                folder.rmdir()
    yield f"wrote, read and deleted a file in {store.location}"
