"""The commands that start from a job. Each imports what it needs only once the job has been accepted."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from catalogs.errors import CatalogError, require_whole
from flows.job.file import load_job
from flows.job.model import Job
from flows.job.repeating import is_a_record
from flows.job.request import Request
from flows.progress import Progress, chosen_progress
from flows.scheduling.api import is_configured
from stacfuse._requests import resolve

if TYPE_CHECKING:
    import xarray as xr

    from catalogs.result import Result
    from flows.pipeline import RunStage
    from flows.recording.summary import Summary
    from stacfuse.analyses.sampling import Samples
    from stacfuse.analyses.validation import Validation
    from stacfuse.checking import Checks

JobFile = str | Path | None


def run(job_file: JobFile = None, *, progress: bool = True, **keys: Any) -> "Result | Summary":
    """Fuse an area through a period, and publish it as COGs, a Zarr cube and a STAC catalog.

    Parameters
    ----------
    job_file
        A YAML file of keys, over which ``keys`` are laid. A result or its provenance runs its job again.
    progress
        Whether to tell on standard error how far it has come.
    **keys
        The keys of a job, which are the command's flags: at least ``bbox`` or ``aoi``, ``start``, ``end`` and ``out``.

    Returns
    -------
    Result
        What `open` gives, with this run's ``summary``. With ``dry_run``, the plan's summary in its place.

    Raises
    ------
    CatalogError, FusionError
        If the job or its inputs cannot be used. The message says what to change.
    """
    return _run(load_job(job_file, **keys), progress, update=False)


def update(job_file: JobFile = None, *, progress: bool = True, **keys: Any) -> "Result | Summary":
    """Add new dates to a result, and revise those that new scenes affect. As `run`, but ``end`` defaults to today."""
    return _run(load_job(job_file, **keys), progress, update=True)


def _run(job: Job, progress: bool, *, update: bool) -> "Result | Summary":
    request = resolve(job, update=update)
    if job.secrets or (is_configured() and not job.dry_run):
        from flows.flow_runs import run_from_terminal as carry_out
    else:
        from flows.pipeline import run_request as carry_out

    summary = carry_out(request, chosen_progress(progress))
    return replace(summary.result, summary=summary.text) if summary.result else summary


def run_job(
    job: Job, *, update: bool = False, progress: Progress | None = None, stage: "RunStage" = lambda _, work: work()
) -> "Summary":
    """Fuse and publish ``job``, or with ``update`` only what has changed. ``stage`` is handed each stage to run."""
    from flows.pipeline import run_request

    return run_request(resolve(job, update=update), progress or Progress(), stage)


def load(job_file: JobFile = None, *, progress: bool = True, **keys: Any) -> "xr.Dataset":
    """The fused cube of a small area, in memory. Nothing is published, so it takes the keys of `run` but ``out``.

    Returns
    -------
    xarray.Dataset
        ``ndvi``, ``ndvi_sd``, ``quality`` and ``gap_days`` over ``(time, y, x)``, as `Result.cube` gives them. Its
        attribute ``provenance`` lists the inputs, and any that were skipped or left out, as JSON.
    """
    for key in ("out", "dry_run", "analyses"):
        if keys.get(key):
            raise CatalogError(f"stacfuse.load publishes nothing, so it takes no '{key}'. Use stacfuse.run for that.")
    request = Request.resolve(load_job(job_file, **keys | {"out": "unpublished", "analyses": {}}))

    from flows.pipeline import fuse_in_memory

    return fuse_in_memory(request, chosen_progress(progress))


def sample(
    job_file: JobFile = None,
    *,
    points: str | Path,
    name_column: str | None = None,
    long: bool = False,
    progress: bool = True,
    **keys: Any,
) -> "Samples":
    """Fuse only the ground around some points or fields, and write their values to the table ``out``.

    Parameters
    ----------
    points
        A file of any kind that ``aoi`` takes. A polygon gets its mean.
    name_column
        The column that names the points. By default, the likeliest.
    long
        Whether to give a row for each point and date, in place of a row for each point.
    **keys
        The keys of `run`, but for the area. ``out`` ends in ``.csv``, ``.parquet`` or ``.gpkg``.

    Returns
    -------
    Samples
        Its ``table`` is a DataFrame.
    """
    for key in ("bbox", "aoi"):
        if keys.get(key):
            raise CatalogError(f"The points are the area that is sampled, so leave out --{key}.")
    if job_file is None and not keys.get("out"):
        raise CatalogError("--out is missing. Give a file's name that ends in .csv, .parquet or .gpkg.")
    if job_file is not None and is_a_record(str(job_file)):
        raise CatalogError(
            "sample fuses afresh, so it takes a job file or flags, and no result. To read a result at some points, "
            "use 'stacfuse profile OUT --fields FILE --out DIR'."
        )
    job = load_job(job_file, **keys | {"aoi": points, "analyses": {}})

    from stacfuse.analyses.sampling import sample_points

    return sample_points(job, name_column, long, chosen_progress(progress))


def check(job_file: JobFile = None, **keys: Any) -> "Checks":
    """Try a job's catalogs, login, one pixel of each product and a write to ``out``.

    Returns
    -------
    Checks
        ``passed``, and the ``findings``, each with its ``subject``, whether it ``worked``, and the ``detail``.
    """
    job = load_job(job_file, **keys)

    from stacfuse.checking import check_job

    return check_job(job)


def validate(
    job_file: JobFile = None,
    *,
    method: str | Sequence[str] = (),
    sweep: str | Sequence[str] = (),
    years: int = 2,
    images: int = 10,
    sample_pixels: int = 40_000,
    draws: int = 3,
    seed: int = 0,
    progress: bool = True,
    **keys: Any,
) -> "Validation":
    """Hide fine images of a job's area from each method, score its predictions, and write a report to ``out``.

    Parameters
    ----------
    method
        The methods to compare with the baselines. By default, all.
    sweep
        Values of an option to score too, as in ``"kalman.mode=forward,backward"``.
    years, images, sample_pixels
        The most years to use, the most images to hide in turn, and about how many pixels to score.
    draws, seed
        Monte Carlo draws for each number of images shown, and the seed of those and of the sample.

    Returns
    -------
    Validation
        ``scores``, a DataFrame with a row for each method and the best first, and all the ``tables`` by file name.
    """
    require_whole(1, years=years, images=images, sample_pixels=sample_pixels)
    require_whole(0, draws=draws, seed=seed)
    entries, sweeps = ([one] if isinstance(one, str) else list(one or ()) for one in (method, sweep))
    methods = [name.strip().lower() for entry in entries for name in entry.split(",") if name.strip()]
    job = load_job(job_file, **keys)
    if methods and job.method not in methods:
        job = load_job(job_file, **keys, method=methods[0])  # This drops the options of the job file's own method.

    from stacfuse.analyses.validation import Candidates, Effort, validate_job

    effort = Effort(years, images, sample_pixels, draws, seed)
    return validate_job(job, lambda job: Candidates.choose(job, methods, sweeps), effort, chosen_progress(progress))


def serve(*job_files: str | Path, port: int | None = None) -> None:
    """Update each job file's result on its ``schedule``, until stopped. ``port`` is for a Prefect server of its own."""
    from stacfuse import serving

    serving.serve(list(map(str, job_files)), port)


def demo(out: str | Path = "stacfuse-demo", *, progress: bool = True) -> "Result":
    """Simulate farmland through a season in the folder ``out``, fuse it, and score it against the truth."""
    from stacfuse.demonstration import run_demo

    return run_demo(str(out), chosen_progress(progress))
