"""The ``stacfuse`` command. Each subcommand is a module, imported only when it is the one asked for."""

import argparse
import difflib
import logging
import os
import re
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from catalogs.errors import redact, suggest
from flows.faults import is_users_to_fix

COMMANDS = {
    "demo": "fuse a simulated season, with no network and no account",
    "check": "try a job's catalogs, login, products and output, in under a minute",
    "run": "fuse an area and publish the result",
    "update": "add new dates to a result, and revise those that new scenes affect",
    "serve": "update results on the schedules in their job files",
    "status": "say how current a result is, and what it lacks",
    "validate": "compare methods on your own area",
    "browse": "look at a result on a map",
    "profile": "growth curves and season dates for each field",
    "harmonics": "seasonal mean, amplitude and phase, and land-cover change",
}
_INTERRUPTED = 130
_NUMBER = re.compile(r"[\[(]?[-+\u2212]?[\d.][-+\u2212\d.,;eE\s]*[\])]?|,")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if unknown := re.match(r"unrecognized arguments: .*?(--[\w-]+)", message):
            flags = [flag for flag in self._option_string_actions if flag.startswith("--")]
            nearest = difflib.get_close_matches(unknown[1].lower(), flags, n=1)
            message = f"Unknown flag {unknown[1]}" + (f". Did you mean {nearest[0]}?" if nearest else ".")
        self.exit(2, f"{self.prog}: {redact(message)}\nSee '{self.prog} --help'.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if not words or words[0] not in COMMANDS:
        return _without_a_command(words)
    command = import_module(f"{__name__}.{words[0]}")
    parser = _Parser(prog=f"stacfuse {words[0]}", description=command.__doc__, allow_abbrev=False)
    command.add_arguments(parser)
    arguments = parser.parse_args(_with_box_joined(words[1:]))
    _prepare_process()
    try:
        command.main(arguments)
    except KeyboardInterrupt:
        print("\nStopped. The same command will go on from here.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if not is_users_to_fix(error):
            raise
        print(f"Error: {redact(str(error))}", file=sys.stderr)
        return 1
    return 0


def _without_a_command(words: list[str]) -> int:
    listing = "\n".join(f"  {name:<11}{summary}" for name, summary in COMMANDS.items())
    parser = _Parser(
        prog="stacfuse",
        usage="stacfuse COMMAND [flags]",
        description=f"Gap-free 30 m NDVI through time, fused from Landsat and MODIS.\n\ncommands:\n{listing}",
        epilog="Start with 'stacfuse demo'. 'stacfuse COMMAND --help' lists a command's flags.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    if words and not words[0].startswith("-") and words[0] != "help":
        parser.error(f"Unknown command '{words[0]}'. {suggest(words[0], COMMANDS)}")
    if words != ["help"] and parser.parse_args(words).version:
        from importlib.metadata import version

        print(f"stacfuse {version('stacfuse')}")
    else:
        parser.print_help()
    return 0


def _with_box_joined(words: list[str]) -> list[str]:
    """Make one word of --bbox and its numbers: argparse would take a negative one for a flag."""
    joined, rest = [], list(words)
    while rest:
        word = rest.pop(0)
        if word == "--bbox" or word.startswith("--bbox="):
            parts = word.split("=", 1)[1:]
            while rest and (_NUMBER.fullmatch(rest[0]) or not (parts or rest[0].startswith("--"))):
                parts.append(rest.pop(0))
            word = f"--bbox={' '.join(parts)}"
        joined.append(word)
    return joined


class _Redacting(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"Note: {redact(record.getMessage())}"


def _prepare_process() -> None:
    # Tiles already fill the cores; a BLAS thread pool under each would only spin.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace", line_buffering=True)
    handler = logging.StreamHandler()
    handler.setFormatter(_Redacting())
    for package in ("catalogs", "flows", "fusion_core"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [handler], False
