"""A job made ready to run, with the analyses that it names. ``flows`` is given them, since they are built on it."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import fields, replace
from typing import Any

from catalogs.errors import CatalogError, redact
from flows.job.model import Job
from flows.job.request import Request
from fusion_core.errors import FusionError
from stacfuse._results import (
    PUBLISHING,
    Place,
    anomalies,
    changes,
    check_date_order,
    check_keywords,
    check_weather_choices,
    composite,
    harmonics,
    profile,
    seasons,
)

_ANALYSES = {one.__name__: one for one in (seasons, anomalies, profile, harmonics, composite, changes)}


def resolve(job: Job, *, update: bool = False) -> Request:
    """The job with its names looked up, and with the functions that its ``analyses`` name."""
    request = Request.resolve(job, update=update)
    variables = [variable.name for variable in request.variables]
    return replace(request, analyses={name: _bound(name, keys, variables) for name, keys in job.analyses.items()})


def _bound(name: str, keywords: dict[str, Any], variables: Sequence[str]) -> Callable[[Place], object]:
    """An entry under ``analyses`` as a function of the result. Its keys and their values are checked now."""
    function: Any = _ANALYSES[name]
    parameters = inspect.signature(function).parameters
    types = {key: one.annotation for key, one in parameters.items() if one.kind is one.KEYWORD_ONLY}
    del types["progress"]
    types |= PUBLISHING if "publishing" in parameters else {}
    place = f"under 'analyses: {name}'"
    check_keywords(keywords, types, place)
    for key in ("out", *(key for key in ("fields", "period") if key in parameters)):
        if not keywords.get(key):
            raise CatalogError(f"'analyses: {name}' needs '{key}'. Add it to the job file.")
    typed = {key: _as_type(types[key], key, value, place) for key, value in keywords.items() if value is not None}
    try:
        _check_values(name, {key: one.default for key, one in parameters.items()} | typed, variables)
    except (CatalogError, FusionError) as error:
        raise CatalogError(f"Under 'analyses: {name}': {error}") from None
    return lambda result: function(result, **typed, progress=False)


def _check_values(name: str, keys: dict[str, Any], variables: Sequence[str]) -> None:
    """Make those of the analysis's own checks that need no result, so that a mistake does not wait for the fusion."""
    from fusion_core.growth.lags import check_max_lag
    from fusion_core.growth.normals import FEWEST_YEARS
    from fusion_core.growth.seasons import check_season_settings
    from fusion_core.growth.years import YearStart
    from stacfuse.analyses.anomalies import parse_baseline
    from stacfuse.analyses.bands import listed_names
    from stacfuse.analyses.changes.command import check_min_area
    from stacfuse.analyses.composites import parse_choices
    from stacfuse.analyses.harmonics import Options
    from stacfuse.analyses.maps import Destination

    Destination(str(keys["out"]), **{key: keys[key] for key in PUBLISHING if key in keys})
    YearStart.parse(keys.get("year_start"))
    if (years := parse_baseline(keys.get("baseline"))) and years[1] - years[0] + 1 < FEWEST_YEARS:
        raise CatalogError(f"A normal needs at least {FEWEST_YEARS} years. Widen the baseline, {years[0]}:{years[1]}.")
    names = listed_names(keys["variable"])
    if name in ("seasons", "anomalies", "changes") and len(names) > 1:
        raise CatalogError(f"It takes one variable, not {keys['variable']!r:.60}. Choose from: {', '.join(variables)}.")
    for wanted in names:
        if wanted.strip().lower() not in map(str.lower, variables):
            raise CatalogError(f"The job has no variable {wanted!r:.60}. Choose from: {', '.join(variables)}.")
    if name in ("seasons", "profile"):
        check_season_settings(keys["season_threshold"], keys["min_amplitude"])
    if name == "profile":
        check_max_lag(keys["max_lag"])
        check_date_order(keys["date_order"])
        check_weather_choices(keys["weather"], keys["weather_column"], keys["weather_sum"], keys["weather_mean"])
    elif name == "changes":
        check_min_area(keys["min_area"])
    elif name == "composite":
        parse_choices(keys["period"], keys["statistic"])
    elif name == "harmonics":
        Options(**{option.name: keys[option.name] for option in fields(Options) if keys[option.name] is not None})


def _as_type(annotation: Any, key: str, value: Any, place: str) -> Any:
    from pydantic import ConfigDict, TypeAdapter, ValidationError

    try:
        return TypeAdapter(annotation, config=ConfigDict(coerce_numbers_to_str=True)).validate_python(value)
    except ValidationError as error:
        reason = error.errors()[0]["msg"]
        raise CatalogError(f"Cannot use {redact(repr(value))[:80]} for '{key}' {place}. {reason}.") from None
