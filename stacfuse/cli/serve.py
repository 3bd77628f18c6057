"""Update the result of each job file on its cron schedule, until stopped."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job_files", nargs="+", metavar="JOB.yaml", help="Job files, each with a 'schedule'.")
    parser.add_argument(
        "--port", type=int, help="The port of the Prefect server that is started if none is configured. Default: 4200."
    )


def main(arguments: argparse.Namespace) -> None:
    from flows.scheduling.serving import serve

    serve(arguments.job_files, arguments.port)
