"""Hide fine images of your own area from each method, score its predictions, and say which method to use."""

import argparse

from stacfuse.cli.job_arguments import add_job_arguments, job_from
from stacfuse.cli.number_flags import whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("validation")
    group.add_argument(
        "--method",
        action="append",
        default=[],
        metavar="NAME",
        help="A method to compare with the baselines; repeat it for several. Default: all.",
    )
    group.add_argument(
        "--sweep",
        action="append",
        default=[],
        metavar="METHOD.OPTION=A,B",
        help="Score these values of an option too; repeat it to try every combination.",
    )
    for flag, least, default, purpose in (
        ("--years", 1, 2, "The most years to use, counted back from the last image of the period."),
        ("--images", 1, 10, "The most fine images to hide in turn."),
        ("--sample-pixels", 1, 40_000, "About how many pixels of a larger area to score."),
        ("--draws", 0, 3, "Monte Carlo draws for each number of images shown; 0 for none."),
        ("--seed", 0, 0, "The seed of the sample and of the draws."),
    ):
        group.add_argument(
            flag, type=whole_number(least), default=default, metavar="N", help=f"{purpose} Default: {default:,}."
        )
    add_job_arguments(parser, leave_out=["method"])


def main(arguments: argparse.Namespace) -> None:
    methods = [name.strip().lower() for entry in arguments.method for name in entry.split(",") if name.strip()]
    job = job_from(arguments)
    if methods and job.method not in methods:
        job = job_from(arguments, method=methods[0])  # This drops the options of the job file's own method.

    from flows.progress import terminal_progress
    from stacfuse.analyses.validation import Candidates, Effort, describe_validation, validate_job

    candidates = Candidates.choose(job, methods, arguments.sweep)
    effort = Effort(arguments.years, arguments.images, arguments.sample_pixels, arguments.draws, arguments.seed)
    if job.dry_run:
        print(describe_validation(job, candidates, effort))
    else:
        print(validate_job(job, candidates, effort, terminal_progress()))
