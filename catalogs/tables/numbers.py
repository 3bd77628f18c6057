"""Read a column of a table's cells as numbers. A column is read as a whole, in one convention."""

import re
import unicodedata
from collections.abc import Mapping

from catalogs.errors import CatalogError

Column = Mapping[int, str]
"""Cells by their line numbers."""

_MISSING = re.compile(r"|-+|[.?*m]|na|nan|n/a|#n/a|#nv|null|none|nd|n\.d\.|missing|-9{2,}([.,][09]+)?")
_TRACE = re.compile(r"t|tr|trace")
_UNIT = re.compile(r"(?<=\d)\s*(mm|cm|in|[°o]\s?[cf]?|%|h?pa|[mk]/[sh]|km/h)$")
_GROUPING = re.compile(r"(?<=\d)[ '’](?=\d{3}\b)")
_ACCOUNTING_NEGATIVE = re.compile(r"\(([\d.,]+)\)$|^([\d.,]*\d)-$")
NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d\d?)?")
_COULD_BE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def is_numeric(column: Column) -> bool:
    """Whether most of the cells that are filled look like numbers, though some may still prove unreadable."""
    filled = [text for text in map(_plain, column.values()) if not _MISSING.fullmatch(text)]
    return 2 * sum(bool(re.fullmatch(r"\W?[\d.,]*\d(e[-+]?\d+)?\D{0,8}", text)) for text in filled) > len(filled)


def read_numbers(column: Column, comma_is_decimal: bool | None, place: str) -> dict[int, float]:
    """The cells that are not missing. ``comma_is_decimal`` is what the rest of the file shows, if anything."""
    texts = {line: text for line, cell in column.items() if not _MISSING.fullmatch(text := _plain(cell))}
    numbers = {}
    for line, text in texts.items():
        is_decimal = comma_is_decimal if (own := _shows_decimal_comma(text)) is None else own
        if is_decimal is None and "," in text:
            raise CatalogError(
                f"{place}, line {line}: '{column[line]}' could have a decimal comma or a thousands comma. "
                "Save the numbers with a decimal point and no thousands separator."
            )
        text = text.replace(".", "").replace(",", ".") if is_decimal else text.replace(",", "")
        if not NUMBER.fullmatch(text):
            raise CatalogError(
                f"{place}, line {line}: '{column[line][:40]}' is not a number. Correct it, or leave it empty."
            )
        numbers[line] = float(text)
    return numbers


def uses_decimal_comma(columns: list[Column]) -> bool | None:
    """What the numbers that can be read only one way show of the others; None if nothing, or both."""
    shown = {_shows_decimal_comma(_plain(cell)) for column in columns for cell in column.values()} - {None}
    return shown.pop() if len(shown) == 1 else None


def _shows_decimal_comma(text: str) -> bool | None:
    marks = re.findall("[.,]", text)
    if not marks or _COULD_BE_THOUSANDS.fullmatch(text) or _MISSING.fullmatch(text):
        return None
    if marks.count(marks[-1]) > 1:  # Only thousands are marked twice.
        return marks[-1] == "." if re.fullmatch(r"[-+]?\d{1,3}([.,]\d{3})+", text) else marks[-1] == ","
    return marks[-1] == ","


def _plain(cell: str) -> str:
    text = unicodedata.normalize("NFKC", cell).lower().replace("−", "-").replace("–", "-")
    text = _ACCOUNTING_NEGATIVE.sub(r"-\1\2", _GROUPING.sub("", _UNIT.sub("", text)))
    return "0" if _TRACE.fullmatch(text) else text
