"""The job: one validated model behind the flags, the job file and the flows' parameters."""

import json
import re
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator

from catalogs.areas import DEFAULT_MAX_FILE_MB, DEFAULT_MAX_VERTICES, parse_bbox
from catalogs.errors import CatalogError, redact, suggest
from catalogs.products import Index, Product
from flows.job.credits import Licence, ProviderOrName
from flows.job.dates import parse_date
from fusion_core.variable_lists import variable_texts

NO_COARSE = "none"
_OTHER_SPELLINGS = {"cron": "schedule", "licence": "license", "option": "options", "variable": "variables"}
_MOST_VARIABLES = 64
_NAME = r"^\w[^\x00-\x1f]{0,79}$"


def _as_text(value: Any) -> Any:
    if isinstance(value, bool):
        return value
    return str(value) if isinstance(value, Path | int | float) else value


def _as_crs(value: Any) -> Any:
    """Also the CRS objects of pyproj, rasterio and odc-geo."""
    return value.to_wkt() if hasattr(value, "to_wkt") else _as_text(value)


def _as_area(value: Any) -> Any:
    return json.dumps(value) if isinstance(value, Mapping) else _as_text(value)


def _as_names(value: Any) -> Any:
    entries = value if isinstance(value, list | tuple) else [value]
    return list(dict.fromkeys(name.strip() for entry in entries for name in str(entry).split(",") if name.strip()))


def _as_one_or_more(value: Any) -> Any:
    """One entry stays text, as programs that know of only one expect."""
    entries = list(dict.fromkeys(map(_as_text, value))) if isinstance(value, list | tuple) else [_as_text(value)]
    if not entries or not all(isinstance(entry, str) and entry for entry in entries):
        raise ValueError("give one name, or a list of names")
    return entries[0] if len(entries) == 1 else tuple(entries)


def _as_coarse(value: Any) -> Any:
    names = [NO_COARSE if name.lower() == NO_COARSE else name for name in _as_names(_as_one_or_more(value))]
    if NO_COARSE in names and len(names) > 1:
        raise ValueError(f"'{NO_COARSE}' cannot stand beside a product")
    return _as_one_or_more(names)


def _as_radar(value: Any) -> Any:
    return [name for name in _as_names(value) if name.lower() != NO_COARSE]


def _as_word(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _not_a_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


def _as_metres(value: Any) -> Any:
    return re.sub(r"(?<=\d) *m$", "", value.strip()) if isinstance(value, str) else _not_a_flag(value)


Text = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
Count = Annotated[int, BeforeValidator(_not_a_flag)]
Amount = Annotated[float, BeforeValidator(_not_a_flag), Field(gt=0, allow_inf_nan=False)]
Box = Annotated[tuple[float, float, float, float], BeforeValidator(parse_bbox)]


def _key(default: Any, group: str, metavar: str, description: str, **limits: Any) -> Any:
    """A key of the job. One with no ``group`` belongs in the job file and has no flag."""
    return Field(default, description=description, json_schema_extra={"group": group, "metavar": metavar}, **limits)


class Job(BaseModel):
    """What to fuse, and where to publish it. Each key is also a flag: ``tile_size`` is ``--tile-size``."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    bbox: Box | None = _key(None, "area and dates", "W,S,E,N", "The area, as a box in degrees.")
    aoi: Annotated[str, BeforeValidator(_as_area), Field(min_length=1)] | None = _key(
        None, "area and dates", "FILE", "The area, as GeoJSON, GeoPackage, shapefile, KML, WKT or a table of points."
    )
    aoi_crs: Text | None = _key(None, "area and dates", "CRS", "The CRS of the aoi, if it states none or a wrong one.")
    layer: Text | None = _key(None, "area and dates", "NAME", "The layer or sheet of the aoi, if it has several.")
    buffer: Annotated[float, BeforeValidator(_not_a_flag), Field(allow_inf_nan=False)] | None = _key(
        None, "area and dates", "METRES", "Widen the aoi, or below zero shrink it. Points and lines need this."
    )
    start: date = _key(..., "area and dates", "DATE", "The first date: 2021-04-01, 2021-04 or 2021.")
    end: date | None = _key(None, "area and dates", "DATE", "The last day. For update it defaults to today.")
    step: Count = _key(8, "area and dates", "DAYS", "Days between output dates.", ge=1, le=3660)
    history: Count = _key(
        0,
        "area and dates",
        "YEARS",
        "Also learn from so many years before the start, without publishing them.",
        ge=0,
        le=50,
    )

    out: Text = _key(..., "output", "PATH|URL", "A folder, or an s3://, gs:// or az:// URL.")
    crs: Annotated[Text, BeforeValidator(_as_crs)] | None = _key(
        None, "output", "CRS", "The grid's CRS: the UTM zone, or for a wide area an equal-area one."
    )
    resolution: Annotated[float, BeforeValidator(_as_metres)] = _key(
        30, "output", "METRES", "The side of a pixel, such as 10 with Sentinel-2.", ge=1, le=1000
    )
    name: Annotated[Text, Field(pattern=_NAME)] | None = _key(
        None, "output", "NAME", "The name of the collection and of the deployment."
    )
    overwrite: bool = _key(False, "output", "", "Replace another job's result, or write among other files.")
    dry_run: bool = _key(False, "output", "", "Show the grid, the items, the dates and the size, and write nothing.")
    max_gap: Count | None = _key(
        None, "output", "DAYS", "Give no value where no sensor saw the ground within so many days.", ge=0, le=3660
    )
    revision_days: Count = _key(
        96, "output", "DAYS", "A date stays provisional until inputs reach this far past it.", ge=0, le=36_600
    )
    keep_days: Annotated[float, BeforeValidator(_not_a_flag)] = _key(
        7, "output", "DAYS", "How long what an update replaces stays readable.", ge=0, le=36_600
    )
    license: Licence | None = _key(None, "output", "SPDX|URL", "The result's licence, as in CC-BY-4.0.")
    description: Text | None = _key(None, "output", "TEXT", "The collection's description.")
    providers: tuple[ProviderOrName, ...] = _key((), "", "", "Who made, licenses and hosts the result.")

    catalog: Text = _key(
        "planetary-computer",
        "inputs",
        "NAME|URL|PATH",
        "planetary-computer, earthdata, earth-search, cdse, usgs, any STAC catalog, or a folder of downloaded files.",
    )
    coarse_catalog: Annotated[str | tuple[str, ...], BeforeValidator(_as_one_or_more)] | None = _key(
        None, "inputs", "NAME|URL|PATH", "Look here first for the coarse products; repeat it for several."
    )
    fine: Annotated[tuple[str, ...], BeforeValidator(_as_names)] = _key(
        ("landsat-c2-l2",), "inputs", "PRODUCT", "The fine product; repeat it for several.", min_length=1
    )
    coarse: Annotated[str | tuple[str, ...], BeforeValidator(_as_coarse)] = _key(
        "modis-13Q1-061", "inputs", "PRODUCT", "The coarse product, or none; repeat it for several."
    )
    radar: Annotated[tuple[str, ...], BeforeValidator(_as_radar)] = _key(
        (),
        "inputs",
        "PRODUCT",
        "Also see through cloud with radar: sentinel-1-rtc or opera-rtc. Repeat it for several.",
    )
    radar_catalog: Text | None = _key(
        None, "inputs", "NAME|URL|PATH", "Where the radar products are, if not in --catalog."
    )
    variables: Annotated[tuple[Text, ...], BeforeValidator(variable_texts)] = _key(
        (),
        "inputs",
        "NAME|NAME=FORMULA",
        "What to fuse: a band (blue, green, red, nir, swir1, swir2), a published index such as ndmi, or a formula "
        "such as 'ratio=nir / red'. Repeat it for several. Default: ndvi.",
        max_length=_MOST_VARIABLES,
    )
    index: Annotated[Index, BeforeValidator(_as_word)] = _key(
        "ndvi", "inputs", "NAME", "In place of --variable: ndvi, evi2, red or nir, stored under the name ndvi."
    )
    products: dict[str, Product] = _key({}, "", "", "Products of your own, by name.")
    same_items_as: Text | None = _key(
        None, "inputs", "RESULT", "Use just the input items of this result or provenance."
    )
    requester_pays: bool = _key(False, "inputs", "", "Accept the charges of a requester-pays bucket.")
    skip_unreadable: bool = _key(False, "inputs", "", "Go on without unreadable items, and list them in the catalog.")

    method: Annotated[Text, BeforeValidator(_as_word)] = _key("multiscale", "method", "NAME", "The fusion method.")
    options: dict[str, Any] = _key({}, "method", "KEY=VALUE", "An option of the method; repeat it for several.")

    loader: Annotated[Literal["stackstac", "odc"], BeforeValidator(_as_word)] = _key(
        "stackstac", "computing", "stackstac|odc", "The library that assembles the fine cube."
    )
    tile_size: Count | None = _key(
        None, "computing", "PIXELS", "The side of a tile: 512, or less for a very long series.", ge=16, le=8192
    )
    workers: Count | None = _key(None, "computing", "N", "Tiles at once here: one for each core.", ge=1, le=1024)
    scheduler: Text | None = _key(None, "computing", "ADDRESS", "Run on the Dask cluster with this scheduler.")

    schedule: Text | None = _key(None, "", "", "When serve updates the result, as a cron expression.")
    timezone: Text = _key("UTC", "", "", "The time zone of the schedule.")
    stale_days: Amount = _key(48, "", "", "A flow emits an event when an input series is older than this.")
    analyses: dict[Literal["seasons", "anomalies", "profile", "harmonics", "composite", "changes"], dict[str, Any]] = (
        _key({}, "", "", "What to make of the result after each run, each with its command's keys.")
    )
    secrets: dict[str, str] = _key({}, "", "", "Environment variables to set from Prefect Secret blocks, by name.")

    max_area_km2: Amount = _key(3e6, "limits", "KM2", "The largest box around the area.")
    max_pixels: Amount = _key(5e10, "limits", "N", "The most pixels in the box around the area.")
    max_dates: Count = _key(5000, "limits", "N", "The most output dates.", ge=1)
    max_items: Count = _key(50_000, "limits", "N", "The most items that a search may find.", ge=1)
    max_vertices: Count = _key(DEFAULT_MAX_VERTICES, "limits", "N", "The most vertices in the aoi.", ge=1)
    max_file_mb: Amount = _key(DEFAULT_MAX_FILE_MB, "limits", "MB", "The largest aoi file.")

    @field_validator("start", "end", mode="before")
    @classmethod
    def _read_date(cls, value: Any, info: Any) -> date | None:
        return None if value is None else parse_date(value, end=info.field_name == "end")

    @field_validator("analyses", mode="before")
    @classmethod
    def _read_analyses(cls, value: Any) -> Any:
        return {name: analysis_keys(keys) for name, keys in value.items()} if isinstance(value, Mapping) else value

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.bbox is None) == (self.aoi is None):
            found = "No area is given" if self.bbox is None else "The area is given twice"
            raise CatalogError(f"{found}. Pass either --bbox W,S,E,N or --aoi FILE.")
        if self.bbox and (self.buffer or self.aoi_crs or self.layer):
            raise CatalogError("--buffer and --aoi-crs apply to --aoi, as does --layer. A --bbox is taken as it is.")
        if self.radar_catalog and not self.radar:
            raise CatalogError("--radar-catalog is given, but no product. Add --radar sentinel-1-rtc, or another.")
        if self.variables and self.index != "ndvi":
            raise CatalogError(f"Both --index and --variable are given. Write --variable {self.index} for the first.")
        if self.end and self.end < self.start:
            raise CatalogError(f"The end, {self.end}, is before the start, {self.start}. Swap --start and --end.")
        return self

    @classmethod
    def parse(cls, settings: Mapping[str, Any], places: Mapping[str, str] | None = None) -> Self:
        """A job, or a CatalogError that names every fault. ``places`` tells the file that a key came from."""
        try:
            return cls.model_validate(settings)
        except ValidationError as error:
            faults = dict.fromkeys(_describe(fault, places or {}) for fault in error.errors())
            raise CatalogError(redact("\n".join(faults))) from None

    @property
    def coarse_products(self) -> tuple[str, ...]:
        return () if self.coarse == NO_COARSE else _listed(self.coarse)

    @property
    def names_coarse(self) -> bool:
        """Whether ``coarse`` was given. If not, a product is added for the variables that the default cannot give."""
        return "coarse" in self.model_fields_set

    @property
    def coarse_catalogs(self) -> tuple[str, ...]:
        """Where to look for each coarse product, in order."""
        return tuple(dict.fromkeys([*_listed(self.coarse_catalog), self.catalog]))

    def without_secrets(self) -> dict[str, Any]:
        """The keys that differ from their defaults, fit to be logged or published."""
        settings = self.model_dump(mode="json", exclude_defaults=True)
        if self.variables and self.names_coarse:
            settings |= self.model_dump(mode="json", include={"coarse"})
        return {key: _redacted(value) for key, value in settings.items()}


def analysis_keys(entry: Any) -> dict[str, Any]:
    """An entry under ``analyses`` as keywords. A lone value is its ``out``."""
    keys = entry if isinstance(entry, Mapping) else {"out": entry}
    return {str(key).replace("-", "_"): value for key, value in keys.items()}


def _listed(names: str | tuple[str, ...] | None) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else names or ()


def _redacted(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_redacted, value))
    if isinstance(value, dict):
        return {key: _redacted(entry) for key, entry in value.items()}
    return redact(value)[:500] if isinstance(value, str) else value


def known_key(key: object, place: str) -> str:
    """The name in :class:`Job` of a key as somebody spelt it."""
    spelt = str(key).strip().lower().lstrip("-").replace("-", "_").replace(" ", "_")
    name = _OTHER_SPELLINGS.get(spelt, spelt)
    if name not in Job.model_fields:
        raise CatalogError(f"Unknown key '{redact(str(key))[:60]}' in {place}. {suggest(name, Job.model_fields)}")
    return name


def flag_of(key: str) -> str:
    return f"--{key.removesuffix('s') if key in ('options', 'variables') else key.replace('_', '-')}"


def _describe(fault: Any, places: Mapping[str, str]) -> str:
    key, path = str(fault["loc"][0]), ".".join(map(str, fault["loc"]))
    label = f"'{path}' in {places[key]}" if key in places else flag_of(key)
    if fault["type"] == "missing":
        if path != key:
            return f"{label} is missing."
        return f"{label} is missing. Pass it, or set '{key}' in a job file. {Job.model_fields[key].description}"
    if fault["type"] == "extra_forbidden":
        return f"Unknown key '{path}'. {suggest(key, Job.model_fields)}"
    if fault["type"] == "value_error":
        return f"Cannot use {label}: {str(fault['ctx']['error']).rstrip('.')}."
    found = f"{fault['input']!r:.60}" if isinstance(fault["input"], str | int | float) else "the value"
    if fault["type"] == "literal_error":
        choices = fault["ctx"]["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"Cannot use {found} for {label}. {suggest(str(fault['input']), choices)}"
    if fault["type"] in ("too_short", "string_too_short") and not fault["input"]:
        return f"{label} is empty. Give it a value, or leave it out."
    if fault["type"] == "string_pattern_mismatch":
        return f"Cannot use {found} for {label}: use one line of at most 80 characters, a letter first."
    return f"Cannot use {found} for {label}: {fault['msg'].replace('Input should', 'it should')}."
