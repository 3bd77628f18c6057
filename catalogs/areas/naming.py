"""Give each field a name of its own."""

import math
import re
import unicodedata
from collections import Counter
from typing import Any

from catalogs.areas.features import Feature
from catalogs.errors import CatalogError, suggest

# Compared without case, spaces or punctuation; the likeliest first.
_NAME_COLUMNS = (
    "name", "fieldname", "field", "parcelname", "plotname", "label", "title", "nom", "nombre", "nome", "naam",
    "fieldid", "parcelid", "plotid", "parcel", "plot", "paddock", "id", "fid", "objectid",
)  # fmt: skip


def name_features(features: dict[int, Feature], column: str | None, source: str) -> tuple[str | None, list[str]]:
    """The column of names, and unique names. ``features`` is keyed by position, which names those with no value."""
    columns = list(dict.fromkeys(key for feature in features.values() for key in feature.properties))
    rows = [feature.properties for feature in features.values()]
    column = _guess(columns, rows) if column is None else find_column(column, columns, source, "--name-column")
    values = [as_text(row.get(column)) if column is not None else "" for row in rows]
    return column, _made_unique([value or f"Field {number}" for number, value in zip(features, values, strict=True)])


def find_column(wanted: str, columns: list[str], source: str, flag: str) -> str:
    if wanted in columns:
        return wanted
    for column in columns:
        if _plain(column) == _plain(wanted):
            return column
    advice = suggest(wanted, columns) if columns else "It has no columns at all, so leave the option out."
    raise CatalogError(f"{source} has no column '{wanted}' for {flag}. {advice}")


def _guess(columns: list[str], rows: list[dict[str, Any]]) -> str | None:
    """The likeliest column by its title; failing that, one whose title holds "name" or "id" and whose values differ."""
    for title in _NAME_COLUMNS:
        for column in columns:
            if _plain(column) == title and any(as_text(row.get(column)) for row in rows):
                return column
    for pattern in ("name", r"(^|[\W_])(id|code)($|[\W_])"):
        for column in columns:
            if re.search(pattern, column, re.IGNORECASE):
                values = {as_text(row.get(column)) for row in rows} - {""}
                if len(values) == len(rows):
                    return column
    return None


def _plain(title: str) -> str:
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFC", title).casefold())


def as_text(value: Any) -> str:
    if isinstance(value, float):  # A column of whole numbers with a gap in it arrives as floats.
        value = None if math.isnan(value) else int(value) if value.is_integer() else value
    if value is None:
        return ""
    return " ".join(unicodedata.normalize("NFC", str(value)).encode(errors="replace").decode().split())


def _made_unique(names: list[str]) -> list[str]:
    """The first of a name keeps it; the next become "name (2)" and so on, avoiding names that the file has."""
    taken, seen, unique = set(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        while seen[name] > 1 and f"{name} ({seen[name]})" in taken:
            seen[name] += 1
        unique.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return unique
