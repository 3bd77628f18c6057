"""From a result and its fields to the tables and the page."""

import html
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from catalogs.areas import Field
from catalogs.areas.naming import find_column
from catalogs.errors import CatalogError
from catalogs.result import Result
from flows.progress import Progress, counted
from fusion_core.errors import FusionError
from fusion_core.growth import Footprint, field_profiles, find_seasons, weather_lags, whole_image_sd
from fusion_core.growth.hidden_ground import HiddenGround
from fusion_core.growth.lags import check_max_lag
from fusion_core.growth.normals import Normals
from fusion_core.growth.seasons import check_season_settings
from fusion_core.growth.years import CALENDAR_YEAR, YearStart
from fusion_core.quality import Quality
from fusion_core.scene import from_days, to_days
from stacfuse.analyses.bands import band_of, unmarked_blackouts
from stacfuse.analyses.changes.finding import Finder
from stacfuse.analyses.changes.patches import DATES
from stacfuse.analyses.profiles.comparing import against_the_normal, attributes_of, group_curves, with_attributes
from stacfuse.analyses.profiles.placing import Placed, place_fields
from stacfuse.analyses.profiles.report import Tables, render_report
from stacfuse.analyses.weather import Weather
from stacfuse.reports import OutputFile, ReportFolder, to_csv, to_geopackage

logger = logging.getLogger(__name__)

TABLES = ("profiles.csv", "fields.csv", "seasons.csv", "lags.csv", "groups.csv", "changes.csv")
GEOPACKAGE = "fields.gpkg"
_OUTSIDE, _PARTLY, _SMALL = "outside the result", "partly outside the result", "smaller than a pixel"
_BLACKOUT = "in a blackout"
_CONSEQUENCES = {
    _OUTSIDE: "with empty rows",
    _PARTLY: "profiled on the part inside",
    _SMALL: "profiled on the pixels beneath",
    _BLACKOUT: "unseen by both sensors for long enough to hide a season (a run with --history may fill it)",
}
_NAMES_SHOWN = 5
_MOSTLY_SEEN = 0.8
_MOST_MASKED = 0.2


@dataclass(frozen=True)
class Settings:
    season_threshold: float
    min_amplitude: float
    max_lag: int
    baseline: tuple[int, int] | None = None
    group_by: str | None = None
    year_start: YearStart = CALENDAR_YEAR

    def __post_init__(self) -> None:
        check_season_settings(self.season_threshold, self.min_amplitude)
        check_max_lag(self.max_lag)


@dataclass(frozen=True)
class Profiles:
    """The tables that were written, by the names of their files. ``str`` gives the outcome in words."""

    profiles: pd.DataFrame
    fields: pd.DataFrame
    seasons: pd.DataFrame
    lags: pd.DataFrame | None
    groups: pd.DataFrame | None
    summary: str
    changes: pd.DataFrame | None = None

    def __str__(self) -> str:
        return self.summary

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary)}</pre>{self.fields.to_html(index=False, max_rows=20)}"


def profile_fields(
    result: Result,
    variables: Sequence[str],
    fields: Sequence[Field],
    weather: Sequence[Weather],
    settings: Settings,
    out: ReportFolder | OutputFile | None,
    progress: Progress,
) -> Profiles:
    """The tables of ``fields``, which go to ``out``: with their report into a folder, or into a GeoPackage.

    Seasons, normals and lags are those of the first of the ``variables``. Each has its mean in the table of profiles.
    """
    band = band_of(result, variables[0])
    index = band.layer.title
    check_season_settings(settings.season_threshold, settings.min_amplitude, band.most_amplitude)
    _check_overlap(weather, result)
    attributes, normals = attributes_of(fields), _normals(result, variables[0], settings)
    group = settings.group_by and find_column(settings.group_by, list(attributes), "The fields' file", "--group-by")
    with progress.stage(f"Profiling {counted(len(fields), 'field')}"):
        placed = place_fields(fields, result.geobox)
        footprints = [place.footprint for place in placed]
        profiles, sightings, in_images = _measure(result, variables[0], fields, footprints)
        changes = _changes(Finder.of(result, variables[0]), in_images, fields, footprints)
        for name in variables if len(variables) > 1 else ():
            own = profiles if name == variables[0] else _field_profiles(result, name, footprints)
            profiles = profiles.assign({f"{name}_{key}": own[key].variable for key in ("mean", "uncertainty")})
    with progress.stage("Writing the report"):
        seasons = _seasons(profiles, settings)
        overview = _overview(profiles, fields, placed, seasons)
        if normals:
            profiles, standing = against_the_normal(profiles, normals)
            overview = overview.join(standing).sort_values("behind", kind="stable", ascending=False)
        groups = group_curves(profiles, attributes[group], overview.sort_index()["hectares"]) if group else None
        tables = Tables(profiles, sightings, overview, seasons, _lags(profiles, weather, settings.max_lag), groups)
        notes = [*_notes(overview, profiles), *unmarked_blackouts(result)]
        others = attributes.drop(columns=[fields[0].name_column], errors="ignore")
        by_field = (_long_table(profiles, weather), overview, seasons, tables.lags)
        files: list[Any] = [*(None if one is None else with_attributes(one, others) for one in by_field), groups]
        files.append(with_attributes(changes, others))
        shapes = {field.name: field.geometry for field in fields}
        layers = {"fields": files[1], "seasons": files[2], "changes": files[5]}
        placed_layers = {name: (table, [shapes[field] for field in table["field"]]) for name, table in layers.items()}
        written = []
        if isinstance(out, OutputFile):
            out.write(to_geopackage(placed_layers))
            written = [str(out)]
        elif out:
            contents = {name: to_csv(table) for name, table in zip(TABLES, files, strict=True) if table is not None}
            page = render_report(result, index, tables, weather, settings.season_threshold, notes, others)
            written = out.write(page, contents | {GEOPACKAGE: to_geopackage(placed_layers)})
    for note in notes:
        logger.warning("%s", note)
    column = fields[0].name_column
    lines = [
        f"{counted(len(fields), 'field')}, {counted(len(result.dates), 'date')}, {counted(len(seasons), 'season')}.",
        f"The fields are {'numbered in order' if column is None else f'named by the column {column!r}'}; "
        "--name-column chooses another.",
        f"{counted(len(changes), 'abrupt change')}, such as harvests and mowing.",
        *[f"The curves and seasons are those of {index}. profiles.csv has the mean of each variable."]
        * (len(variables) > 1),
        *(f"{line}." for line in settings.year_start.advice(settings.year_start.crowding(to_days(seasons["peak"])))),
        *tables.normal_sentences(),
        *(f"Weather, {series}" for series in weather),
        *["--weather-sum NAME and --weather-mean NAME change how a column is taken."] * bool(weather),
        *tables.lag_sentences(index),
        *(f"Wrote {path}" for path in written),
    ]
    return Profiles(files[0], files[1], files[2], files[3], groups, "\n".join(lines), files[5])


def _normals(result: Result, variable: str, settings: Settings) -> Normals | None:
    """None if the result is too short for a normal and none was asked for."""
    least_sd = band_of(result, variable).least_sd
    try:
        return Normals.of(pd.DatetimeIndex(result.dates), settings.baseline, settings.year_start, least_sd)
    except FusionError:
        if settings.baseline:
            raise
        return None


def _field_profiles(result: Result, variable: str, footprints: list[Footprint]) -> xr.Dataset:
    cube, path = result.cube(), band_of(result, variable).path
    names = {path: "ndvi", f"{path}_sd": "ndvi_sd", "quality": "quality"}
    own = xr.Dataset({usual: cube[name] for name, usual in names.items() if name in cube})
    return field_profiles(own, footprints, image_sd=_image_sd(result, variable, footprints), most_masked=_MOST_MASKED)


def _measure(
    result: Result, variable: str, fields: Sequence[Field], footprints: list[Footprint]
) -> tuple[xr.Dataset, xr.DataArray, xr.DataArray]:
    """The fields' profiles, and their means in the fine images that saw most of them: those near a date, and all."""
    profiles = _field_profiles(result, variable, footprints)
    if not _pixels_inside(profiles).any():
        raise CatalogError(_why_outside(result, fields[0]))
    # The fine sensor rarely passes on an output date itself, so each image counts for the date nearest to it.
    days, images = to_days(result.dates), result.observations("fine", variable)
    distances = np.abs(to_days(images["time"])[:, None] - days)
    close = distances.min(axis=1) <= (days[1] - days[0] if len(days) > 1 else 0) / 2
    seen = field_profiles(images.to_dataset(name="ndvi"), footprints)
    shares = seen["pixels"] / _pixels_inside(profiles)
    np.fmax.at(profiles["observed_share"].values.T, distances[close].argmin(axis=1), shares.values.T[close])
    names = np.array([field.name for field in fields], object)
    means = seen["mean"].where(shares >= _MOSTLY_SEEN)
    return profiles.assign_coords(field=names), means.isel(time=close), means


def _changes(finder: Finder, means: xr.DataArray, fields: Sequence[Field], footprints: list[Footprint]) -> pd.DataFrame:
    """A row for each abrupt change in a field's ``(field, time)`` means in the fine images."""
    table = pd.DataFrame(finder.in_fields(means.values.T, [footprint.window for footprint in footprints])._asdict())
    table.insert(0, "field", np.array([field.name for field in fields], object)[table.pop("pixel")])
    return table.assign(**{name: from_days(table[name]) for name in DATES})


def _pixels_inside(profiles: xr.Dataset) -> xr.DataArray:
    return (profiles["pixels"] + profiles["masked_pixels"]).max("time")


def _why_outside(result: Result, field: Field) -> str:
    west, south, east, north = box = result.geobox.geographic_extent.boundingbox
    middle = field.geometry.centroid
    advice = "Check that the two belong together, and the fields' CRS (--aoi-crs)."
    if west <= middle.y <= east and south <= middle.x <= north:
        advice = "Its longitude and latitude seem swapped: exchange them, or the titles of their columns."
    return (
        f"No field lies in the result, which covers {','.join(f'{edge:.4f}' for edge in box)} (W,S,E,N). "
        f"The first field is near {middle.x:.4f},{middle.y:.4f}. {advice}"
    )


def _image_sd(result: Result, variable: str, footprints: list[Footprint]) -> float:
    """Measured in the one chunk that holds the most of the fields, so that little is read."""
    size, pixels = result.manifest.series.chunk, Counter[tuple[int, int]]()
    for footprint in footprints:
        top, left, bottom, right = footprint.window
        pixels[(top + bottom) // 2 // size, (left + right) // 2 // size] += footprint.pixels
    row, column = max(pixels, key=pixels.__getitem__)
    chunk = {"y": slice(row * size, (row + 1) * size), "x": slice(column * size, (column + 1) * size)}
    return whole_image_sd(*(result.observations(role, variable).isel(chunk) for role in ("fine", "coarse")))


def _check_overlap(weather: Sequence[Weather], result: Result) -> None:
    first, last = result.dates[0], result.dates[-1]
    spans = [(series.daily.index[0].date(), series.daily.index[-1].date()) for series in weather]
    if spans and not any(start <= last and end >= first for start, end in spans):
        raise CatalogError(
            f"The weather runs from {spans[0][0]} to {spans[0][1]}, and the result from {first} to {last}. "
            "Give weather for the result's dates."
        )


def _long_table(profiles: xr.Dataset, weather: Sequence[Weather]) -> pd.DataFrame:
    joined = {series.column: ("time", series.since_previous(profiles.indexes["time"])) for series in weather}
    return profiles.assign(joined).rename(time="date").to_dataframe(["field", "date"]).reset_index()


def _seasons(profiles: xr.Dataset, settings: Settings) -> pd.DataFrame:
    options = settings.season_threshold, settings.min_amplitude
    table = find_seasons(
        profiles["mean"],
        profiles["time"],
        *options,
        sd=profiles["uncertainty"],
        quality=_classes(profiles),
        year_start=str(settings.year_start),
    )
    table.insert(0, "field", profiles["field"].values[table.pop("curve")])
    return table


def _classes(profiles: xr.Dataset) -> np.ndarray:
    """``(field, time)``: snow or neither sensor, where those make up most of a field or masking has left it no mean."""
    snow, unseen = profiles["snow_share"].values, profiles["unseen_share"].values
    is_masked = (profiles["mean"].isnull() & (profiles["masked_pixels"] > 0)).values
    kind = np.where(snow >= np.maximum(unseen, _MOST_MASKED), Quality.SNOW, Quality.NEITHER_SENSOR)
    return np.where((snow + unseen > 0.5) | is_masked, kind, Quality.FUSED)


def _overview(
    profiles: xr.Dataset, fields: Sequence[Field], placed: list[Placed], seasons: pd.DataFrame
) -> pd.DataFrame:
    """A row per field. A result that was cut to a shape has pixels in its grid that hold nothing."""
    names, pixels = profiles["field"].values, _pixels_inside(profiles).values
    hidden = HiddenGround.of(_classes(profiles).T, to_days(profiles["time"]))
    blackout_days = hidden.blackout_days(np.arange(len(names)), -np.inf, np.inf).astype(int)
    status = list(map(_status, placed, pixels, hidden.has_long_blackout()))
    counts = seasons["field"].value_counts().reindex(names, fill_value=0).to_numpy()
    hectares = [field.hectares for field in fields]
    columns = {
        "status": status,
        "pixels": pixels,
        "hectares": hectares,
        "seasons": counts,
        "blackout_days": blackout_days,
    }
    return pd.DataFrame({"field": names, **columns})


def _status(placed: Placed, pixels_inside: int, has_long_blackout: bool) -> str:
    footprint, is_small, is_cut = placed
    if not pixels_inside:
        return _OUTSIDE
    if is_small:
        return _SMALL
    if is_cut or pixels_inside < footprint.pixels:
        return _PARTLY
    return _BLACKOUT if has_long_blackout else "ok"


def _lags(profiles: xr.Dataset, weather: Sequence[Weather], max_lag: int) -> pd.DataFrame | None:
    tables = []
    for series in weather:
        table = weather_lags(profiles["mean"], profiles["time"], series.daily, series.daily.index, max_lag)
        tables.append(pd.DataFrame({"field": profiles["field"].values, "variable": series.name}).join(table))
    return pd.concat(tables).sort_index(kind="stable") if tables else None


def _notes(overview: pd.DataFrame, profiles: xr.Dataset) -> list[str]:
    notes = []
    for status, consequence in _CONSEQUENCES.items():
        if names := list(overview["field"][overview["status"] == status]):
            more = f", and {len(names) - _NAMES_SHOWN:,} more in fields.csv" if len(names) > _NAMES_SHOWN else ""
            shown = ", ".join(repr(name[:60]) for name in names[:_NAMES_SHOWN])
            notes.append(f"{counted(len(names), 'field')} {status}, {consequence}: {shown}{more}.")
    if profiles["mean"].isnull().all():
        notes.append("The result's --max-gap left these fields no value on any date.")
    elif profiles["uncertainty"].isnull().all():
        notes.append("This result's method gives no uncertainty, so that column is empty.")
    return notes
