"""Give each field its curve through time, its growing seasons, and its lag behind the weather."""

import argparse

from catalogs.areas import DEFAULT_MAX_FILE_MB, DEFAULT_MAX_VERTICES
from stacfuse.cli.number_flags import positive_number, whole_number


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s OUT --fields FILE --out DIR [flags]"
    parser.add_argument("result", metavar="OUT", help="The folder or URL of a result of stacfuse run.")
    parser.add_argument("--out", required=True, metavar="DIR", help="The folder or URL for the tables and report.html.")
    parser.add_argument("--overwrite", action="store_true", help="Replace files of those names from anything else.")

    add = parser.add_argument_group("fields").add_argument
    add("--fields", required=True, metavar="FILE", help="GeoJSON, GeoPackage, shapefile, KML or WKT.")
    add("--name-column", metavar="NAME", help="The column that names the fields. Default: the likeliest.")
    add("--aoi-crs", "--fields-crs", metavar="CRS", help="The CRS of the fields, if they state none or a wrong one.")
    add("--buffer", type=float, metavar="METRES", help="Widen each field. Points and lines need this.")
    add("--max-vertices", type=whole_number(1), default=DEFAULT_MAX_VERTICES, metavar="N", help=_limit("vertices"))
    add("--max-file-mb", type=positive_number, default=DEFAULT_MAX_FILE_MB, metavar="MB", help=_limit("megabytes"))

    add = parser.add_argument_group("seasons").add_argument
    threshold = "The share of the rise and of the fall that marks green-up and senescence. Default: %(default)s."
    add("--season-threshold", type=float, default=0.5, metavar="SHARE", help=threshold)
    add("--min-amplitude", type=float, default=0.1, metavar="NDVI", help="The least rise. Default: %(default)s.")

    add = parser.add_argument_group("weather").add_argument
    add("--weather", action="append", default=[], metavar="CSV", help="Dates with numbers; repeat it for several.")
    add("--weather-column", action="append", default=[], metavar="NAME", help="A column to use. Default: all.")
    add("--date-order", choices=["dmy", "mdy"], type=str.lower, help="How to read 01/02/2021, if the file cannot tell.")
    add("--max-lag", type=whole_number(0), default=60, metavar="DAYS", help="The longest lag. Default: %(default)s.")


def _limit(unit: str) -> str:
    return f"The most {unit} in a file. Default: %(default)d."


def main(arguments: argparse.Namespace) -> None:
    from catalogs.areas import read_fields
    from catalogs.errors import CatalogError
    from catalogs.result import open_result
    from catalogs.storage import Store
    from stacfuse.analyses.profiles import TABLES, Settings, profile_fields, read_weather
    from flows.progress import terminal_progress
    from stacfuse.reports import ReportFolder

    if arguments.weather_column and not arguments.weather:
        raise CatalogError("--weather-column chooses from a weather file. Pass one with --weather CSV.")
    settings = Settings(arguments.season_threshold, arguments.min_amplitude, arguments.max_lag)
    result = open_result(arguments.result)
    folder = ReportFolder(Store.at(arguments.out), "profile", TABLES, arguments.overwrite)
    folder.check()
    fields = read_fields(
        arguments.fields,
        name_column=arguments.name_column,
        crs=arguments.aoi_crs,
        buffer=arguments.buffer,
        max_vertices=arguments.max_vertices,
        max_file_mb=arguments.max_file_mb,
    )
    weather = read_weather(
        arguments.weather,
        columns=arguments.weather_column,
        date_order=arguments.date_order,
        max_bytes=int(min(arguments.max_file_mb, 1e9) * 1e6),
    )
    print(profile_fields(result, fields, weather, settings, folder, terminal_progress()))
