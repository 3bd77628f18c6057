"""The flags that a job's keys give rise to."""

import argparse
from collections.abc import Collection
from typing import Any, cast

from catalogs.errors import CatalogError
from flows.job.model import Job, flag_of
from flows.job.file import load_job, parse_scalar

_REPEATED = ("fine", "coarse", "coarse_catalog", "options")
_PREFIX = "job."


def add_job_arguments(parser: argparse.ArgumentParser, leave_out: Collection[str] = ()) -> None:
    """Add an optional job file, and a flag for each key of the job but those in ``leave_out``."""
    parser.usage = "%(prog)s [JOB.yaml] (--bbox W,S,E,N | --aoi FILE) --start DATE --end DATE --out PATH|URL [flags]"
    parser.add_argument("job_file", nargs="?", metavar="JOB.yaml", help="A file with the same keys; flags win.")
    groups: dict[str, Any] = {}
    for key, field in Job.model_fields.items():
        look = cast(dict[str, str], field.json_schema_extra)
        if key in leave_out or not look["group"]:
            continue
        if look["group"] not in groups:
            groups[look["group"]] = parser.add_argument_group(look["group"])
        how: dict[str, Any] = {"metavar": look["metavar"], "action": "append" if key in _REPEATED else "store"}
        if field.annotation is bool:
            how = {"action": argparse.BooleanOptionalAction}
        default = "" if field.is_required() or not field.default else f" Default: {_shown(field.default)}."
        groups[look["group"]].add_argument(
            flag_of(key), dest=_PREFIX + key, help=f"{field.description}{default}", **how
        )


def job_from(arguments: argparse.Namespace, **overrides: Any) -> Job:
    """The job that the file, the flags and then ``overrides`` describe."""
    flags = {name.removeprefix(_PREFIX): value for name, value in vars(arguments).items() if name.startswith(_PREFIX)}
    if flags.get("options"):
        flags["options"] = dict(map(_option, flags["options"]))
    return load_job(arguments.job_file, **(flags | overrides))


def _option(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals:
        raise CatalogError(f"Cannot use --option '{text}'. Write it as KEY=VALUE, as in --option mode=forward.")
    return key.strip().replace("-", "_"), parse_scalar(value.strip())


def _shown(default: Any) -> str:
    if isinstance(default, int | float):
        return f"{default:,.0f}"
    return ", ".join(default) if isinstance(default, tuple) else str(default)
