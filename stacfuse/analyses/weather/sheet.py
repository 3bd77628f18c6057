"""Find the table of dated rows in a file, wherever a spreadsheet or a weather service has put it."""

import logging
import re
from dataclasses import dataclass, field

from catalogs.errors import CatalogError
from catalogs.tables.numbers import Column
from catalogs.tables.rows import Rows, cell, is_comment, require_titles
from stacfuse.analyses.weather.days import is_date
from stacfuse.analyses.weather.variables import Kind

logger = logging.getLogger(__name__)

_DATE_TITLE = re.compile(r"(\b|_)(date|datum|data|dato|fecha|day|tag|jour|d[ií]a|time|zeit|timestamp|datetime)(\b|_)")
_DATE_PARTS = {
    "year": re.compile("year|yr|yyyy|jahr|année|año|ano|anno"),
    "month": re.compile("month|mo|mon|monat|mois|mes|mês|mese"),
    "day": re.compile("day|dy|dd|tag|jour|d[ií]a|giorno"),
    "day of year": re.compile("doy|yday|day[ _]of[ _]year"),
    "hour": re.compile("hour|hr|hh|time|zeit|uhrzeit|heure|hora"),
}
_NUMBER_LIKE = re.compile(r"[-+−.,/:\d ]*\d")
_SUMMARY_LABEL = re.compile(r"\D*(\D\d{4}\D*)?")


@dataclass(frozen=True)
class Sheet:
    dates: Column
    columns: dict[str, Column]
    """The other columns, by their titles."""
    in_tenths: frozenset[str] = frozenset()
    kinds: dict[str, Kind] = field(default_factory=dict)
    """Of the titles to which this service gives a meaning of its own."""


def has_dated_rows(rows: Rows) -> bool:
    return _header(rows) is not None


def find_sheet(rows: Rows, source: str) -> Sheet:
    """Titles, notes and blank lines around the table are passed over, and so is a row of units under its header."""
    header = _header(rows)
    if header is None:
        raise CatalogError(
            f"Cannot find a table in {source}. It needs a row of column titles, "
            "and under it rows that each hold a date and a number, as in 2021-04-01,3.5."
        )
    line, titles, date_columns = header
    body = [(number, row) for number, row in rows if number > line and row != titles]
    dates = {number: _date_cell(row, date_columns) for number, row in body}
    body = [(number, row) for number, row in body if _is_data(number, row, dates[number], source)]
    require_titles(body, titles, source)
    places = {title: place for place, title in enumerate(titles) if title and place not in date_columns.values()}
    columns: dict[str, Column] = {title: {n: cell(row, place) for n, row in body} for title, place in places.items()}
    return Sheet({number: dates[number] for number, _ in body}, columns)


def _header(rows: Rows) -> tuple[int, list[str], dict[str, int]] | None:
    """The line and the titles of the header, and the columns that give the date."""
    for index, (_, row) in enumerate(rows):
        if len(row) < 2 or not any(re.fullmatch(r"\W*\d.{0,24}", text) for text in row):
            continue
        # Of the rows just above the data, the first that names a date is the header; else the last is.
        above = [(line, titles) for line, titles in rows[max(index - 3, 0) : index] if _is_titles(titles)]
        above = [(line, titles) for line, titles in above if len(titles) >= len(above[-1][1])]
        named = [one for one in above if any(_DATE_TITLE.search(title.lower()) for title in one[1])]
        for line, titles in [*named, *reversed(above)]:
            if columns := _date_columns(titles, row):
                return line, titles, columns
    return None


def _is_titles(row: list[str]) -> bool:
    return len(row) > 1 and not any(map(_NUMBER_LIKE.fullmatch, row))


def _date_columns(titles: list[str], row: list[str]) -> dict[str, int]:
    parts = {
        part: place
        for part, pattern in _DATE_PARTS.items()
        for place, title in enumerate(titles)
        if pattern.fullmatch(title.lower())
    }
    titled = [bool(_DATE_TITLE.search(title.lower())) for title in titles]
    for place in sorted(range(len(titles)), key=lambda place: not titled[place]):
        if is_date(cell(row, place), is_titled=titled[place]):
            return parts | {"date": place}
    return parts if "year" in parts and is_date(_date_cell(row, parts), is_titled=True) else {}


def _date_cell(row: list[str], columns: dict[str, int]) -> str:
    """The row's date and time as one cell."""
    cells = {part: cell(row, place) for part, place in columns.items()}
    if "date" in cells:
        text = cells["date"]
    elif "day of year" in cells:
        text = f"{cells['year']}-{cells['day of year']:0>3}" if cells["day of year"] else cells["year"]
    else:
        text = "-".join(cells[part] for part in ("year", "month", "day") if cells.get(part))
    has_hour = text and cells.get("hour") and columns["hour"] != columns.get("date")
    return f"{text} 0:00 {cells['hour']}" if has_hour else text


def _is_data(line: int, row: list[str], date: str, source: str) -> bool:
    """Units, totals and notes are not. A row of numbers alone, with no date, is a mistake."""
    if is_comment(row) or (len(row) == 1 and not date[:1].isdigit()):
        return False
    if not _SUMMARY_LABEL.fullmatch(date) or is_date(date, is_titled=True):
        return True
    if any(map(_NUMBER_LIKE.fullmatch, row)):
        if not any(re.search(r"[^\W\d]", text) for text in row):
            raise CatalogError(f"{source}, line {line} has values but no date. Give it one, or remove it.")
        logger.warning("Passing over line %d of %s, which has no date: %r.", line, source, " ".join(row)[:60])
    return False
