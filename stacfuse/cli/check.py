"""Try a job's catalogs, login, one pixel of each product and a write to its output, and say what to change."""

import argparse

from catalogs.errors import CatalogError
from stacfuse.cli import update
from stacfuse.cli.job_arguments import job_from


def add_arguments(parser: argparse.ArgumentParser) -> None:
    update.add_arguments(parser)


def main(arguments: argparse.Namespace) -> None:
    job = job_from(arguments)

    from stacfuse.checking import check_job

    checks = check_job(job)
    print(checks)
    if failed := [finding.subject for finding in checks.findings if not finding.worked]:
        raise CatalogError(f"The job would fail on: {', '.join(failed)}.")
