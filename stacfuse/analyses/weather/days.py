"""Read a column of a table's cells as dates. A column is read as a whole, in one convention."""

import re
from datetime import date, timedelta

from catalogs.errors import CatalogError
from catalogs.tables.numbers import NUMBER, Column
from flows.job.dates import parse_date

_TIME = re.compile(r"[t\s]+(\d\d?:\d\d.*)$")
_YEAR_LAST = re.compile(r"(\d\d?)[./-] ?(\d\d?)[./-] ?(\d\d|\d{4})\.?")
_SHORT_YEAR = re.compile(r"(\d\d?[ -][a-z]{3,9}[ -])(\d\d)")
_SERIAL = re.compile(r"[2-7]\d{4}([.,]\d+)?")
_SERIAL_ORIGIN = date(1899, 12, 30)
_YEAR_AND_DAY = re.compile(r"a?((?:19|20)\d\d)[-_]?(\d{3})")


def is_date(cell: str, *, is_titled: bool) -> bool:
    """Whether ``cell`` could be a day. A bare number is one only in a column that ``is_titled`` as dates."""
    text = _TIME.sub("", cell.lower())
    if _YEAR_LAST.fullmatch(text):
        return True
    if NUMBER.fullmatch(text.replace(",", ".")) and not (len(text) == 8 or (is_titled and len(text) > 4)):
        return False
    try:
        _day(text, day_first=True)
    except ValueError:
        return False
    return True


def read_dates(column: Column, order: str | None, source: str) -> dict[int, tuple[date, str]]:
    """Each cell's day and time of day. ``order`` is dmy, mdy, or None to tell it from the days past the 12th."""
    texts = {line: _TIME.sub("", cell.lower()) for line, cell in column.items()}
    day_first = order == "dmy" if order else _is_day_first(texts, source)
    moments = {}
    for line, text in texts.items():
        try:
            fraction = re.split("[.,]", text)[1:] if _SERIAL.fullmatch(text) else []
            moments[line] = _day(text, day_first), "".join(fraction) + column[line][len(text) :]
        except ValueError:
            raise CatalogError(
                f"{source}, line {line}: '{column[line][:40]}' is not a date"
                f"{f' in the order {order}' if order else ''}. Write it as in 2021-04-01."
            ) from None
    return moments


def _is_day_first(texts: Column, source: str) -> bool:
    parts = {line: (int(m[1]), int(m[2])) for line, text in texts.items() if (m := _YEAR_LAST.fullmatch(text))}
    if any(first > 12 for first, _ in parts.values()):
        return True
    unsure = [line for line, (first, second) in parts.items() if first != second]
    if unsure and not any(second > 12 for _, second in parts.values()):
        raise CatalogError(
            f"{source}, line {unsure[0]}: '{texts[unsure[0]]}' could have the day or the month first. "
            "Say which with --date-order dmy or --date-order mdy."
        )
    return False


def _day(text: str, day_first: bool) -> date:
    if match := _YEAR_LAST.fullmatch(text):
        day, month = (int(match[1]), int(match[2]))[:: 1 if day_first else -1]
        return date(_full_year(match[3]), month, day)
    if match := _SHORT_YEAR.fullmatch(text):
        return parse_date(f"{match[1]}{_full_year(match[2])}")
    if _SERIAL.fullmatch(text):
        return _SERIAL_ORIGIN + timedelta(int(text[:5]))
    if (match := _YEAR_AND_DAY.fullmatch(text)) and 1 <= int(match[2]) <= 366:
        return date(int(match[1]), 1, 1) + timedelta(int(match[2]) - 1)
    first, last = parse_date(text), parse_date(text, end=True)
    if (last - first).days > 31:
        raise ValueError("a year is not a day")
    return first


def _full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) == 4 else 2000 if int(digits) < 70 else 1900)
