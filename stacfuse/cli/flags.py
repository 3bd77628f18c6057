"""Each command's flags. They are its function's keywords, and one that is not given is not passed."""

import argparse
from collections.abc import Callable, Collection
from typing import Any, cast

from catalogs.errors import CatalogError
from stacfuse.cli.number_flags import number_of_days, positive_number, whole_number

Parser = argparse.ArgumentParser

_REPEATED = ("fine", "coarse", "coarse_catalog", "radar", "variables", "options")
_A_RESULT = "The folder or URL of a result of stacfuse run."
_BASELINE = "The first and last year of the normal. Default: all."


def _job(parser: Parser, leave_out: Collection[str] = (), end: str = "--end DATE") -> None:
    """An optional job file, and a flag for each key of the job."""
    from flows.job.model import Job, flag_of

    parser.usage = f"%(prog)s [JOB.yaml] (--bbox W,S,E,N | --aoi FILE) --start DATE {end} --out PATH|URL [flags]"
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
        groups[look["group"]].add_argument(flag_of(key), dest=key, help=f"{field.description}{default}", **how)


def _update(parser: Parser) -> None:
    _job(parser, end="[--end DATE]")


def _validate(parser: Parser) -> None:
    add = parser.add_argument_group("validation").add_argument
    methods = "A method to compare with the baselines; repeat it for several. Default: all."
    add("--method", action="append", metavar="NAME", help=methods)
    sweeps = "Score these values of an option too; repeat it to try every combination."
    add("--sweep", action="append", metavar="METHOD.OPTION=A,B", help=sweeps)
    for flag, least, purpose in (
        ("--years", 1, "The most years to use, counted back from the last image of the period. Default: 2."),
        ("--images", 1, "The most fine images to hide in turn. Default: 10."),
        ("--sample-pixels", 1, "About how many pixels of a larger area to score. Default: 40,000."),
        ("--draws", 0, "Monte Carlo draws for each number of images shown; 0 for none. Default: 3."),
        ("--seed", 0, "The seed of the sample and of the draws. Default: 0."),
    ):
        add(flag, type=whole_number(least), metavar="N", help=purpose)
    _job(parser, leave_out=["method"])


def _sample(parser: Parser) -> None:
    add = parser.add_argument_group("points").add_argument
    add("--points", required=True, metavar="FILE", help="Points or fields, in any format that --aoi takes.")
    add("--name-column", metavar="NAME", help="The column that names them. Default: the likeliest.")
    add("--long", action="store_true", help="Give a row for each point and date.")
    add("--out", metavar="TABLE", help="A file that ends in .csv, .parquet or .gpkg.")
    _job(parser, leave_out=["out", "bbox", "aoi"])
    parser.usage = "%(prog)s [JOB.yaml] --points FILE --start DATE --end DATE --out TABLE [flags]"


def _year_start(parser: Parser) -> None:
    parser.add_argument("--year-start", metavar="MM-DD", help="The first day of a year, as in 07-01. Default: 01-01.")


def _variable(parser: Parser, purpose: str = "Which of the result's variables to use. Default: the first.") -> None:
    parser.add_argument("--variable", metavar="NAME", action=_Once, help=purpose)


def _variables(parser: Parser, default: str) -> None:
    purpose = f"A variable of the result; repeat it for several. Default: {default}."
    parser.add_argument("--variable", metavar="NAME", action="append", help=purpose)


class _Once(argparse.Action):
    """Other commands take the flag many times, so here a second one must not silently replace the first."""

    def __call__(self, parser: Parser, namespace: argparse.Namespace, value: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest) not in (None, value):
            parser.error(f"{flag} takes one name here. Run the command once for each, with another --out.")
        setattr(namespace, self.dest, value)


def _demo(parser: Parser) -> None:
    parser.add_argument("--out", metavar="DIR", help="Default: stacfuse-demo.")


def _serve(parser: Parser) -> None:
    parser.add_argument("places", nargs="+", metavar="JOB.yaml", help="Job files, each with a 'schedule'.")
    port = "The port of the Prefect server that is started if none is configured. Default: 4200."
    parser.add_argument("--port", type=int, help=port)


def _status(parser: Parser) -> None:
    add = parser.add_argument
    add("out", metavar="OUT", help="The folder, bucket or web address of a result.")
    add("--json", action="store_true", help="Print one JSON object.")
    too_old = "Exit with 1 if the newest date, fine input or coarse input is older than this."
    add("--max-age", type=number_of_days, metavar="DAYS", help=too_old)
    _variable(parser, "Count only the inputs of this variable.")


def _browse(parser: Parser) -> None:
    parser.add_argument("out", metavar="OUT", help="The folder or bucket of a result.")
    parser.add_argument("--port", type=int, metavar="N", help="The port. Default: the first free one from 8765.")
    parser.add_argument("--no-open", action="store_true", help="Do not open a web browser.")
    _variable(parser, "The variable to show first.")


def _profile(parser: Parser) -> None:
    parser.usage = "%(prog)s OUT --fields FILE --out DIR [flags]"
    parser.add_argument("result", metavar="OUT", help=_A_RESULT)
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="A folder or URL for the tables and report.html, or a .gpkg file."
    )
    parser.add_argument("--overwrite", action="store_true", help="Replace files of those names from anything else.")
    parser.add_argument("--baseline", metavar="YEAR:YEAR", help=_BASELINE)
    _variables(parser, "all, with seasons and curves of the first")
    _year_start(parser)

    add = parser.add_argument_group("fields").add_argument
    add("--fields", required=True, metavar="FILE", help="GeoJSON, GeoPackage, shapefile, KML, WKT, CSV or workbook.")
    add("--layer", metavar="NAME", help="The layer or sheet, if the file has several.")
    add("--name-column", metavar="NAME", help="The column that names the fields. Default: the likeliest.")
    add("--group-by", metavar="COLUMN", help="Also give a curve for each value of this column, such as the crop.")
    add("--aoi-crs", "--fields-crs", metavar="CRS", help="The CRS of the fields, if they state none or a wrong one.")
    add("--buffer", type=float, metavar="METRES", help="Widen each field, or below zero shrink it. Lines need this.")
    add("--max-vertices", type=whole_number(1), metavar="N", help="The most vertices in a file. Default: 2000000.")
    add("--max-file-mb", type=positive_number, metavar="MB", help="The most megabytes in a file. Default: 200.")
    _season_settings(parser)

    add = parser.add_argument_group("weather").add_argument
    add(
        "--weather",
        action="append",
        metavar="FILE",
        help="A CSV or workbook of dates and numbers; repeat it for several.",
    )
    add("--weather-column", action="append", metavar="NAME", help="A column to use. Default: all.")
    add("--weather-sum", action="append", metavar="NAME", help="A column to add up between dates, whatever its title.")
    add("--weather-mean", action="append", metavar="NAME", help="A column to average, whatever its title.")
    add("--date-order", choices=["dmy", "mdy"], type=str.lower, help="How to read 01/02/2021, if the file cannot tell.")
    add("--max-lag", type=whole_number(0), metavar="DAYS", help="The longest lag. Default: 60.")


def _season_settings(parser: Parser) -> None:
    add = parser.add_argument_group("seasons").add_argument
    threshold = "The share of the rise and of the fall that marks green-up and senescence. Default: 0.5."
    add("--season-threshold", type=float, metavar="SHARE", help=threshold)
    add("--min-amplitude", type=float, metavar="VALUE", help="The least rise, in the variable's unit. Default: 0.1.")


def _maps(parser: Parser, *, of_several: bool = False) -> None:
    parser.usage = f"%(prog)s OUT{' [OUT ...]' * of_several} --out PATH|URL [flags]"
    add = parser.add_argument
    add("places", nargs="+" if of_several else 1, metavar="OUT", help=_A_RESULT + " One for each band." * of_several)
    add("--out", required=True, metavar="PATH|URL", help="A folder, or an s3://, gs:// or az:// URL.")
    add("--overwrite", action="store_true", help="Replace another job's result, or write among other files.")
    add("--keep-days", type=number_of_days, metavar="DAYS", help="How long replaced files stay. Default: 7.")
    add = parser.add_argument_group("computing").add_argument
    add("--tile-size", type=whole_number(16), metavar="PIXELS", help="Default: 512, or less for a long series.")
    add("--workers", type=whole_number(1), metavar="N", help="Tiles at once here. Default: one for each core.")
    add("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")


def _seasons(parser: Parser) -> None:
    _season_settings(parser)
    _maps(parser)
    _variable(parser)
    _year_start(parser)


def _changes(parser: Parser) -> None:
    _maps(parser)
    _variable(parser)
    _year_start(parser)
    parser.add_argument("--min-area", type=float, metavar="HECTARES", help="The smallest polygon. Default: 0.5.")


def _anomalies(parser: Parser) -> None:
    _maps(parser)
    _variable(parser)
    _year_start(parser)
    parser.add_argument("--baseline", metavar="YEAR:YEAR", help=_BASELINE)


def _composite(parser: Parser) -> None:
    _maps(parser)
    parser.add_argument("--period", required=True, metavar="NAME", help="dekad, month, quarter or year.")
    parser.add_argument("--statistic", metavar="NAME", help="mean, median, min or max. Default: mean.")
    _variables(parser, "all")


def _animate(parser: Parser) -> None:
    add = parser.add_argument
    add("result", metavar="OUT", help="The folder or URL of a result, or of composites or other maps.")
    add("--out", required=True, metavar="FILE", help="A file that ends in .gif or .webp.")
    _variable(parser, "A variable, true_colour, or any layer's name. Default: the first variable.")
    add("--size", type=whole_number(16), metavar="PIXELS", help="The longer side of the map. Default: 512.")
    add("--fps", type=positive_number, metavar="N", help="Frames in a second. Default: 4.")
    add("--overwrite", action="store_true", help="Replace a file that stacfuse did not make.")


def _harmonics(parser: Parser) -> None:
    add = parser.add_argument_group("filter").add_argument
    drift = "How far the mean and the amplitude drift in 8 days. Default: 3%% of the measurement noise."
    add("--process-noise", type=float, metavar="SD", help=drift)
    add("--phase-noise", type=float, metavar="RADIANS", help="The same for the phase. Default: 0.015.")

    add = parser.add_argument_group("change").add_argument
    threshold = "How far beyond its neighbours' range a pixel must move. Default: 0.05 for NDVI."
    add("--threshold", type=positive_number, metavar="VALUE", help=threshold)
    add("--radius", type=whole_number(4), metavar="PIXELS", help="How far away neighbours are sought. Default: 48.")

    add = parser.add_argument_group("class separability").add_argument
    add("--points", metavar="FILE", help="Labelled points, in any format that --aoi takes.")
    add("--label-column", metavar="NAME", help="The column that holds each point's class. Default: label.")
    add("--label-start", metavar="DATE", help="The first day for which the labels hold.")
    add("--label-end", metavar="DATE", help="The last. Default: the whole result.")
    add("--points-crs", metavar="CRS", help="The CRS of the points, if they state none or a wrong one.")
    _maps(parser, of_several=True)
    _variables(parser, "the first")


COMMANDS: dict[str, tuple[Callable[[Parser], None], str]] = {
    "demo": (_demo, "fuse a simulated season, with no network and no account"),
    "check": (_update, "try a job's catalogs, login, products and output"),
    "run": (_job, "fuse an area, and publish it as COGs, a Zarr cube and a STAC catalog"),
    "update": (_update, "add new dates to a result, and revise those that new scenes affect"),
    "serve": (_serve, "update results on the schedules in their job files"),
    "status": (_status, "say how current a result is, and what it lacks"),
    "sample": (_sample, "fuse only around scattered points, and write one table"),
    "validate": (_validate, "compare methods on your own area"),
    "browse": (_browse, "look at a result on a map, and serve its catalog"),
    "profile": (_profile, "give each field its curve, its seasons and its standing against its normal"),
    "seasons": (_seasons, "map green-up, peak, senescence and the number of seasons"),
    "anomalies": (_anomalies, "map how far each date lies from the normal"),
    "changes": (_changes, "map what changed abruptly and when, such as cuts, fires and floods"),
    "composite": (_composite, "make one image for each dekad, month, quarter or year"),
    "animate": (_animate, "draw a time-lapse as a GIF or WebP file"),
    "harmonics": (_harmonics, "map the seasonal mean, amplitude and phase, and land-cover change"),
}


def parse_options(texts: list[str]) -> dict[str, Any]:
    """The values of ``--option KEY=VALUE``."""
    from flows.job.file import parse_scalar

    for text in (text for text in texts if "=" not in text):
        raise CatalogError(f"Cannot use --option '{text}'. Write it as KEY=VALUE, as in --option mode=forward.")
    pairs = (text.split("=", 1) for text in texts)
    return {key.strip().replace("-", "_"): parse_scalar(value.strip()) for key, value in pairs}


def _shown(default: Any) -> str:
    if isinstance(default, int | float):
        return f"{default:,.0f}"
    return ", ".join(default) if isinstance(default, tuple) else str(default)
