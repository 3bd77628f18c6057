"""Bring a result up to date: add new dates, and revise the provisional ones that new scenes affect."""

import argparse

from stacfuse.cli import run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    run.add_arguments(parser)
    parser.usage = str(parser.usage).replace("--end DATE", "[--end DATE]")


def main(arguments: argparse.Namespace) -> None:
    run.main(arguments, update=True)
