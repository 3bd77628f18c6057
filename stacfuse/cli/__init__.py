"""The ``stacfuse`` command. Each subcommand calls the function of its name, and prints what that returns."""

import argparse
import difflib
import logging
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

import stacfuse
from catalogs.errors import CatalogError, redact, suggest
from flows.faults import is_users_to_fix
from stacfuse.cli.flags import COMMANDS, parse_options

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
    add_flags, purpose = COMMANDS[words[0]]
    description = f"{purpose[0].upper()}{purpose[1:]}."
    parser = _Parser(f"stacfuse {words[0]}", description=description, allow_abbrev=False)
    add_flags(parser)
    flags = vars(parser.parse_args(_with_box_joined(words[1:])))
    _set_threads_and_messages()
    try:
        _call(words[0], {name: value for name, value in flags.items() if value is not None})
    except KeyboardInterrupt:
        print("\nStopped. The same command will go on from here.", file=sys.stderr)
        return _INTERRUPTED
    except Exception as error:
        if not is_users_to_fix(error):
            raise
        print(f"Error: {redact(str(error))}", file=sys.stderr)
        return 1
    return 0


def _call(command: str, keywords: dict[str, Any]) -> None:
    if "options" in keywords:
        keywords["options"] = parse_options(keywords["options"])
    as_json, places = keywords.pop("json", False), keywords.pop("places", ())
    outcome = getattr(stacfuse, command)(*places, **keywords)
    if outcome is not None:
        print(outcome.as_json() if as_json else outcome)
    if command == "check" and not outcome.passed:
        raise CatalogError(
            f"The job would fail on: {', '.join(one.subject for one in outcome.findings if not one.worked)}."
        )
    if command == "status" and outcome.stale:
        advice = "Check that updates still run, and that the catalogs still get new items."
        raise CatalogError(f"The result is stale. {' '.join(outcome.stale)} {advice}")


def _without_a_command(words: list[str]) -> int:
    listing = "\n".join(f"  {name:<11}{summary}" for name, (_, summary) in COMMANDS.items())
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
        print(f"stacfuse {stacfuse.__version__}")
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


def _set_threads_and_messages() -> None:
    # Tiles already fill the cores; a BLAS thread pool under each would only spin.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace", line_buffering=True)
    handler = logging.StreamHandler()
    handler.setFormatter(_Redacting())
    for package in ("catalogs", "flows", "fusion_core", "stacfuse"):
        logger = logging.getLogger(package)
        logger.handlers, logger.propagate = [handler], False
