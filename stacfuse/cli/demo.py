"""Simulate a farm landscape through a season, fuse it, and score it against the truth. No network, no account."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", default="stacfuse-demo", metavar="DIR", help="Default: %(default)s.")


def main(arguments: argparse.Namespace) -> None:
    from stacfuse.demonstration import run_demo
    from flows.progress import terminal_progress

    print(run_demo(arguments.out, terminal_progress()))
