"""Say how current a result is, and what it lacks. It only reads."""

import argparse

from stacfuse.cli.number_flags import number_of_days


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("out", metavar="OUT", help="The folder, bucket or web address of a result.")
    add("--json", action="store_true", help="Print one JSON object.")
    too_old = "Exit with 1 if the newest date, fine input or coarse input is older than this."
    add("--max-age", type=number_of_days, metavar="DAYS", help=too_old)


def main(arguments: argparse.Namespace) -> None:
    from catalogs.errors import CatalogError
    from flows.recording.status import status

    found = status(arguments.out, max_age=arguments.max_age)
    print(found.as_json() if arguments.json else found)
    if found.stale:
        advice = "Check that updates still run, and that the catalogs still get new items."
        raise CatalogError(f"The result is stale. {' '.join(found.stale)} {advice}")
