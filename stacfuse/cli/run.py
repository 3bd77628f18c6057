"""Fuse an area through a period, and publish it as COGs, a Zarr cube and a STAC catalog."""

import argparse

from stacfuse.cli.job_arguments import add_job_arguments, job_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job_arguments(parser)


def main(arguments: argparse.Namespace, *, update: bool = False) -> None:
    job = job_from(arguments)

    from flows.scheduling.api import is_configured
    from flows.progress import terminal_progress

    if job.secrets or (is_configured() and not job.dry_run):
        from flows.prefect_flows import run_from_terminal as run
    else:
        from flows.pipeline import run_job as run

    print(run(job, update=update, progress=terminal_progress()))
