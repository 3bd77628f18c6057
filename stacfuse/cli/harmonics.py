"""Follow each pixel's yearly mean, amplitude and phase through time, and map land-cover change."""

import argparse
from datetime import date
from functools import partial

from stacfuse.cli.number_flags import number_of_days, positive_number, whole_number
from flows.job.dates import parse_date

_LABEL_FLAGS = ("label_column", "label_start", "label_end", "points_crs")
_OPTION_FLAGS = ("process_noise", "phase_noise", "threshold", "radius")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s OUT [OUT ...] --out PATH|URL [flags]"
    add = parser.add_argument
    add("results", nargs="+", metavar="OUT", help="A result of stacfuse run; for several bands, one for each --index.")
    add("--out", required=True, metavar="PATH|URL", help="A folder, or an s3://, gs:// or az:// URL.")
    add("--overwrite", action="store_true", help="Replace another job's result, or write among other files.")
    add("--keep-days", type=number_of_days, default=7, metavar="DAYS", help="How long replaced files stay. Default: 7.")

    add = parser.add_argument_group("filter").add_argument
    drift = "How far the mean and the amplitude drift in 8 days. Default: 3%% of the measurement noise."
    add("--process-noise", type=float, metavar="SD", help=drift)
    add("--phase-noise", type=float, metavar="RADIANS", help="The same for the phase. Default: 0.015.")

    add = parser.add_argument_group("change").add_argument
    threshold = "How far beyond its neighbours' range a pixel must move. Default: 0.05 for NDVI."
    add("--threshold", type=positive_number, metavar="VALUE", help=threshold)
    add("--radius", type=whole_number(4), metavar="PIXELS", help="How far away neighbours are sought. Default: 48.")

    add = parser.add_argument_group("class separability").add_argument
    add("--points", metavar="FILE", help="Labelled points: a CSV with longitude and latitude, or what --aoi takes.")
    add("--label-column", metavar="NAME", help="The column that holds each point's class. Default: label.")
    add("--label-start", type=_day, metavar="DATE", help="The first day for which the labels hold.")
    add("--label-end", type=partial(_day, end=True), metavar="DATE", help="The last. Default: the whole result.")
    add("--points-crs", metavar="CRS", help="The CRS of the points, if they state none or a wrong one.")

    add = parser.add_argument_group("computing").add_argument
    add("--tile-size", type=whole_number(16), metavar="PIXELS", help="Default: 512, or less for a long series.")
    add("--workers", type=whole_number(1), metavar="N", help="Tiles at once here. Default: one for each core.")
    add("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")


def _day(text: str, *, end: bool = False) -> date:
    try:
        return parse_date(text, end=end)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def main(arguments: argparse.Namespace) -> None:
    from catalogs.errors import CatalogError
    from catalogs.result import open_result
    from stacfuse.analyses.harmonics import Computing, Labels, Options, read_points, run_harmonics
    from flows.progress import terminal_progress

    given = {name: value for name, value in vars(arguments).items() if value is not None}
    options, labels = Options(**{name: given[name] for name in _OPTION_FLAGS if name in given}), None
    if "points" in given:
        points = read_points(arguments.points, given.get("label_column", "label"), arguments.points_crs)
        labels = Labels(points, arguments.label_start, arguments.label_end)
    elif stray := [name for name in _LABEL_FLAGS if name in given]:
        raise CatalogError(f"--{stray[0].replace('_', '-')} describes labelled points. Pass them with --points FILE.")
    summary = run_harmonics(
        [open_result(place) for place in arguments.results],
        arguments.out,
        options,
        labels=labels,
        overwrite=arguments.overwrite,
        keep_days=arguments.keep_days,
        computing=Computing(arguments.tile_size, arguments.workers, arguments.scheduler),
        progress=terminal_progress(),
    )
    print(summary)
