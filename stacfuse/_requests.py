"""A job made ready to run, with the analyses that it names. ``flows`` is given them, since they are built on it."""

import inspect
from collections.abc import Callable
from typing import Any

from catalogs.errors import CatalogError, redact
from flows.job.model import Job
from flows.job.request import Analyses, Request
from stacfuse._results import (
    PUBLISHING,
    Place,
    anomalies,
    changes,
    check_keywords,
    composite,
    harmonics,
    profile,
    seasons,
)

_ANALYSES = {one.__name__: one for one in (seasons, anomalies, profile, harmonics, composite, changes)}


def resolve(job: Job, *, update: bool = False) -> Request:
    """The job with its names looked up, and with the functions that its ``analyses`` name."""
    return Request.resolve(job, update=update, analyses=analyses_of(job))


def analyses_of(job: Job) -> Analyses:
    """Each entry under ``analyses`` as a function of the result. Their keys and types are checked now."""
    return {name: _bound(name, keys) for name, keys in job.analyses.items()}


def _bound(name: str, keywords: dict[str, Any]) -> Callable[[Place], object]:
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
    return lambda result: function(result, **typed, progress=False)


def _as_type(annotation: Any, key: str, value: Any, place: str) -> Any:
    from pydantic import ConfigDict, TypeAdapter, ValidationError

    try:
        return TypeAdapter(annotation, config=ConfigDict(coerce_numbers_to_str=True)).validate_python(value)
    except ValidationError as error:
        reason = error.errors()[0]["msg"]
        raise CatalogError(f"Cannot use {redact(repr(value))[:80]} for '{key}' {place}. {reason}.") from None
