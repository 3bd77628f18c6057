"""The commands that start from a published result."""

import sys
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from catalogs.areas import DEFAULT_MAX_FILE_MB, DEFAULT_MAX_VERTICES
from catalogs.errors import CatalogError, require_whole, suggest
from flows.job.dates import parse_date
from flows.progress import Progress, chosen_progress
from flows.scheduling.api import is_configured

if TYPE_CHECKING:
    from catalogs.result import Result
    from flows.recording.status import Status
    from stacfuse.analyses.animation import Animation
    from stacfuse.analyses.profiles import Profiles

Place = str | Path
Names = str | Sequence[str]
Baseline = str | tuple[int, int] | None

PUBLISHING = {"overwrite": bool, "keep_days": float, "tile_size": int, "workers": int, "scheduler": str}


def open(out: "Place | Result") -> "Result":
    """The result that was published to ``out``, a folder or a URL, as it is now.

    Returns
    -------
    Result
        Its `cube` is the whole series as a lazy Dataset. In a notebook it shows a picture and a summary.
    """
    from catalogs.result import Result, open_result

    return out if isinstance(out, Result) else open_result(out)


def status(out: "Place | Result", *, max_age: float | None = None, variable: str | None = None) -> "Status":
    """How current a result is, and what it lacks. ``stale`` names what is older than ``max_age`` days.

    With ``variable``, only the inputs of that one count.
    """
    from flows.recording.status import status

    if max_age is not None and (isinstance(max_age, str) or not max_age >= 0):
        raise CatalogError(f"Cannot use {max_age!r} for max_age: it must be a number of days, from 0.")
    return status(_place(out), max_age=max_age, variable=variable)


def browse(
    out: "Place | Result", *, port: int | None = None, no_open: bool = False, variable: str | None = None
) -> None:
    """Show a result on a map, first its ``variable``, and serve its catalog to QGIS and STAC Browser, until stopped."""
    import os
    import threading
    import webbrowser

    from catalogs.viewer import serve

    view = "" if variable is None else f"#variable={open(out).chosen(variable)}"

    def announce(address: str) -> None:
        print(f"  Map      {address}/{view}\n  Catalog  {address}/catalog.json  (for QGIS and STAC Browser)")
        print("Press Ctrl+C to stop.")
        # Without a screen, a text browser would take over the terminal.
        has_screen = sys.platform in ("darwin", "win32") or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"}
        if has_screen and sys.stdout.isatty() and not no_open:
            threading.Thread(target=webbrowser.open, args=(f"{address}/{view}",), daemon=True).start()

    serve(_place(out), port, on_ready=announce)


def profile(
    result: "Place | Result",
    *,
    fields: Place,
    out: Place | None = None,
    variable: Names = (),
    overwrite: bool = False,
    layer: str | None = None,
    name_column: str | None = None,
    group_by: str | None = None,
    aoi_crs: str | None = None,
    buffer: float | None = None,
    max_vertices: int = DEFAULT_MAX_VERTICES,
    max_file_mb: float = DEFAULT_MAX_FILE_MB,
    season_threshold: float = 0.5,
    min_amplitude: float = 0.1,
    baseline: Baseline = None,
    year_start: str | None = None,
    weather: Place | Sequence[Place] = (),
    weather_column: Names = (),
    weather_sum: Names = (),
    weather_mean: Names = (),
    date_order: str | None = None,
    max_lag: int = 60,
    progress: bool = True,
) -> "Profiles":
    """Give each of the ``fields`` its curve, its seasons, its standing against its normal, and its lag behind weather.

    The keywords are the flags of ``stacfuse profile``. With ``out``, the tables and a report are also written there;
    an ``out`` that ends in ``.gpkg`` gets the GeoPackage alone.
    ``variable`` names one or several, by default all. Each has its mean in ``profiles``; the rest is of the first.

    Returns
    -------
    Profiles
        The DataFrames ``profiles``, ``fields``, ``seasons``, ``changes``, and where they apply ``lags`` and ``groups``.
    """
    from catalogs.areas import read_fields
    from catalogs.storage import Store
    from fusion_core.growth.years import YearStart
    from stacfuse.analyses.anomalies import parse_baseline
    from stacfuse.analyses.bands import chosen_variables
    from stacfuse.analyses.profiles import GEOPACKAGE, TABLES, Settings, profile_fields
    from stacfuse.analyses.weather import read_weather
    from stacfuse.reports import OutputFile, ReportFolder

    require_whole(0, max_vertices=max_vertices, max_lag=max_lag)
    check_weather_choices(weather, weather_column, weather_sum, weather_mean)
    check_date_order(date_order)
    settings = Settings(
        season_threshold, min_amplitude, max_lag, parse_baseline(baseline), group_by, YearStart.parse(year_start)
    )
    source = open(result)
    destination: OutputFile | ReportFolder | None = None
    variables = chosen_variables(source, variable)
    if str(out).lower().endswith(".gpkg") and not Path(str(out)).is_dir():
        destination = OutputFile.at(str(out), [".gpkg"])
        destination.check(overwrite=overwrite)
    elif out is not None:
        # People's own files have these two names, and the first may be the very file of the fields.
        optional = [name for name in (GEOPACKAGE, "changes.csv") if not overwrite or name == Path(str(fields)).name]
        destination = ReportFolder(Store.at(out), "profile", (*TABLES, GEOPACKAGE), overwrite, optional)
        destination.check()
    limits: dict[str, Any] = {"max_vertices": max_vertices, "max_file_mb": max_file_mb}
    shapes = read_fields(fields, layer=layer, name_column=name_column, crs=aoi_crs, buffer=buffer, **limits)
    columns: dict[str, Any] = {"columns": weather_column, "sums": weather_sum, "means": weather_mean}
    columns = {key: _listed(names) for key, names in columns.items()}
    series = read_weather(
        _listed(weather), **columns, date_order=date_order, max_bytes=int(min(max_file_mb, 1e9) * 1e6)
    )
    return profile_fields(source, variables, shapes, series, settings, destination, chosen_progress(progress))


def seasons(
    result: "Place | Result",
    *,
    out: Place,
    variable: str | None = None,
    season_threshold: float = 0.5,
    min_amplitude: float = 0.1,
    year_start: str | None = None,
    progress: bool = True,
    **publishing: Any,
) -> "Result":
    """Publish in ``out`` each pixel's growing seasons: their dates with uncertainties, their size and their number.

    Parameters
    ----------
    variable
        Which of the result's variables to follow. By default, the first.
    season_threshold
        The share of the rise and of the fall that marks green-up and senescence.
    min_amplitude
        The least rise that is a season, in the index's units.
    year_start
        The month and day on which a year begins, as in ``"07-01"``. By default, 1 January.
    **publishing
        ``overwrite``, ``keep_days``, ``tile_size``, ``workers`` and ``scheduler``, as for `run`.
    """
    from fusion_core.growth.years import YearStart
    from stacfuse.analyses.seasons import map_seasons

    arguments = open(result), variable, season_threshold, min_amplitude, YearStart.parse(year_start)
    return _publish("seasons", map_seasons, arguments, out, publishing, progress)


def anomalies(
    result: "Place | Result",
    *,
    out: Place,
    variable: str | None = None,
    baseline: Baseline = None,
    year_start: str | None = None,
    progress: bool = True,
    **publishing: Any,
) -> "Result":
    """Publish in ``out`` each date's ``difference`` from the pixel's normal, and the same in deviations, ``z``.

    Parameters
    ----------
    baseline
        The first and last year of the normal, as in ``"2015:2024"``. By default, all the result's years.
    variable, year_start, **publishing
        As for `seasons`.
    """
    from fusion_core.growth.years import YearStart
    from stacfuse.analyses.anomalies import map_anomalies

    arguments = open(result), variable, baseline, YearStart.parse(year_start)
    return _publish("anomalies", map_anomalies, arguments, out, publishing, progress)


def changes(
    result: "Place | Result",
    *,
    out: Place,
    variable: str | None = None,
    min_area: float = 0.5,
    year_start: str | None = None,
    progress: bool = True,
    **publishing: Any,
) -> "Result":
    """Publish in ``out`` each pixel's abrupt changes, with their dates and sizes, and ``patches.gpkg`` of polygons.

    Parameters
    ----------
    min_area
        The least area of a polygon, in hectares. The maps keep every pixel.
    variable, year_start, **publishing
        As for `seasons`.
    """
    from fusion_core.growth.years import YearStart
    from stacfuse.analyses.changes.command import map_changes

    arguments = open(result), variable, min_area, YearStart.parse(year_start)
    return _publish("changes", map_changes, arguments, out, publishing, progress)


def composite(
    result: "Place | Result",
    *,
    out: Place,
    period: str,
    statistic: str = "mean",
    variable: Names = (),
    progress: bool = True,
    **publishing: Any,
) -> "Result":
    """Publish in ``out`` one image for each period, with the standard deviation of its error.

    Parameters
    ----------
    period
        ``"dekad"``, ``"month"``, ``"quarter"`` or ``"year"``.
    statistic
        The ``"mean"``, ``"median"``, ``"min"`` or ``"max"`` of the period's dates.
    variable
        One or several of the result's variables. By default, all.
    **publishing
        As for `seasons`.
    """
    from stacfuse.analyses.composites import map_composites, parse_choices

    arguments = open(result), variable, *parse_choices(period, statistic)
    return _publish("composite", map_composites, arguments, out, publishing, progress)


def animate(
    result: "Place | Result",
    *,
    out: Place,
    variable: str | None = None,
    size: int = 512,
    fps: float = 4,
    overwrite: bool = False,
    progress: bool = True,
) -> "Animation":
    """Draw a dated time-lapse with a legend in the file ``out``, which ends in ``.gif`` or ``.webp``.

    Parameters
    ----------
    variable
        A variable, ``"true_colour"``, or any layer's name. By default, the first variable.
    size, fps
        The longer side of the map in pixels, and the frames in a second.
    """
    from stacfuse.analyses import animation

    require_whole(16, size=size)
    if isinstance(fps, str) or not 0.1 <= fps <= 50:
        raise CatalogError(f"Cannot use {fps!r} for --fps: it must be from 0.1 to 50.")
    return animation.animate(open(result), variable, str(out), size, fps, overwrite, chosen_progress(progress))


def harmonics(
    *results: "Place | Result",
    out: Place,
    variable: Names = (),
    process_noise: float | None = None,
    phase_noise: float | None = None,
    threshold: float | None = None,
    radius: int | None = None,
    points: Place | None = None,
    label_column: str | None = None,
    label_start: str | date | None = None,
    label_end: str | date | None = None,
    points_crs: str | None = None,
    progress: bool = True,
    **publishing: Any,
) -> "Result":
    """Publish in ``out`` each pixel's yearly mean, amplitude and phase through time, and maps of land-cover change.

    It follows the first variable of each of the ``results``, or those of one result that ``variable`` names. The
    keywords are the flags of ``stacfuse harmonics``; ``publishing`` is as for `seasons`.
    """
    from stacfuse.analyses.harmonics import Labels, Options, map_harmonics, read_points

    given: dict[str, Any] = {
        "process_noise": process_noise,
        "phase_noise": phase_noise,
        "threshold": threshold,
        "radius": radius,
    }
    options, labels = Options(**{name: value for name, value in given.items() if value is not None}), None
    about = {"label-column": label_column, "label-start": label_start, "label-end": label_end, "points-crs": points_crs}
    period = _day(label_start, end=False), _day(label_end, end=True)
    if points is not None:
        labels = Labels(read_points(points, label_column or "label", points_crs), *period)
    elif stray := [flag for flag, value in about.items() if value is not None]:
        raise CatalogError(f"--{stray[0]} describes labelled points. Pass them with --points FILE.")
    if not results:
        raise CatalogError("Give the result whose harmonics are wanted: the --out of 'stacfuse run'.")
    arguments = list(map(open, results)), variable, options, labels
    return _publish("harmonics", map_harmonics, arguments, out, publishing, progress)


def check_date_order(date_order: str | None) -> None:
    if date_order not in (None, "dmy", "mdy"):
        raise CatalogError(f"Cannot use {date_order!r} for --date-order. Choose from: dmy, mdy.")


def check_weather_choices(weather: Place | Sequence[Place], *choices: Names) -> None:
    if any(choices) and not weather:
        raise CatalogError("--weather-column and its kin choose from a weather file. Pass one with --weather CSV.")


def check_keywords(given: dict[str, Any], known: Iterable[str], place: str) -> None:
    for key in given.keys() - set(known):
        raise CatalogError(f"Unknown key '{key}' {place}. {suggest(key, known)}")


def _publish(
    kind: str, make: Callable[..., "Result"], arguments: tuple, out: Place, publishing: dict[str, Any], shown: bool
) -> "Result":
    """As a Prefect flow run, if an API is configured."""
    from stacfuse.analyses.maps import Destination

    def work(progress: Progress) -> "Result":
        return make(*arguments, Destination(str(out), **publishing), progress)

    check_keywords(publishing, PUBLISHING, f"for {kind}")
    if not is_configured():
        return work(chosen_progress(shown))
    from flows.flow_runs import as_flow_run

    return as_flow_run(f"stacfuse-{kind}", {}, lambda: work(chosen_progress(shown)))


def _place(out: "Place | Result") -> Place:
    from catalogs.result import Result

    return out.store.location if isinstance(out, Result) else out


def _listed(value: Any) -> list:
    return [value] if isinstance(value, str | Path) else list(value or ())


def _day(value: str | date | None, *, end: bool) -> date | None:
    try:
        return None if value is None else parse_date(value, end=end)
    except ValueError as error:
        raise CatalogError(f"Cannot use --label-{'end' if end else 'start'}: {str(error).rstrip('.')}.") from None
