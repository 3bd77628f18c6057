"""Read a result's provenance as a job, so that it can be run again on the same items."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from catalogs.errors import CatalogError, redact

Json = dict[str, Any]

_LOCAL = "local:"
_ITEM_KEYS = ("id", "version", "start", "end")


def is_a_record(place: str) -> bool:
    """Whether ``place`` is a result or its provenance, and not a job file."""
    return (
        "://" in place
        or Path(place).expanduser().is_dir()
        or bool(re.search(r"(provenance[^/\\]*|(^|[/\\])(catalog|collection))\.json$", place))
    )


def read_provenance(place: str) -> Json:
    from catalogs.access.documents import read_json
    from catalogs.result import open_result

    record = read_json(place) if re.search(r"provenance[^/]*\.json$", place) else open_result(place).manifest.provenance
    items = record.get("inputs")
    if not (isinstance(record.get("job"), dict) and isinstance(items, list) and all(map(_is_an_item, items))):
        raise CatalogError(
            f"{redact(place)} is not the provenance of a fused result. Give the --out of 'stacfuse run'."
        )
    return record


def _is_an_item(entry: object) -> bool:
    return isinstance(entry, dict) and all(isinstance(entry.get(key), str) for key in _ITEM_KEYS)


def repeated_settings(place: str, given: Mapping[str, Any]) -> Json:
    """The keys of the job that made the result. What was kept private must be among the ``given`` ones."""
    record = read_provenance(place)
    # An update may have no end, or one before the result's last date.
    end = max([str(record["job"].get("end", "")), *record.get("input_signatures", ())]) or None
    settings = record["job"] | {"end": end, "same_items_as": place}
    private = [key for key, value in settings.items() if key.endswith("catalog") and _LOCAL in json.dumps(value)]
    private += ["aoi"] * ("bbox" not in settings and "bbox" not in given)
    if lacking := [f"--{key.replace('_', '-')}" for key in private if key not in given]:
        raise CatalogError(
            f"A provenance holds no local paths and no shapes. To run {redact(place)} again, also pass "
            f"{' and '.join(lacking)}."
        )
    return settings
