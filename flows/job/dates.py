"""Dates as people type them."""

import calendar
import re
import unicodedata
from datetime import UTC, date, datetime

_MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
_YEARS = range(1900, 2200)
_ADVICE = "Write it year first, as in 2021-04-01, 2021-04 or 2021."
_DASHES = re.compile("[\u2010-\u2015\u2212]")
_TIME_OF_DAY = re.compile(
    r"(?<=\d)(t|\s+)(\d\d?:\d\d(:\d\d([.,]\d+)?)?|\d{6})\s*([ap]m)?\s*(z|utc|[+-]\d\d(:?\d\d)?)?$"
)
_ORDINAL_ENDING = re.compile(r"(?<=\d)(st|nd|rd|th)\b")


def parse_date(value: str | int | date | datetime, *, end: bool = False) -> date:
    """The day that ``value`` names. A month or a year gives its first day, or its last if ``end``.

    A time of day is dropped, whatever its zone. "today" is the date in UTC, the clock that catalogs use.
    Raises ValueError for anything ambiguous or impossible.
    """
    if isinstance(value, date):
        return date(value.year, value.month, value.day)
    text = _DASHES.sub("-", unicodedata.normalize("NFKC", str(value))).strip().strip("'\"").lower()
    if text == "today":
        return datetime.now(UTC).date()
    text = _ORDINAL_ENDING.sub("", _TIME_OF_DAY.sub("", text))
    try:
        # A float is refused because YAML reads October, 2021.10, as 2021.1.
        if not isinstance(value, str | int) or not re.fullmatch(r"[0-9a-z][0-9a-z\s,./-]{0,40}", text):
            raise ValueError(_ADVICE)
        words, numbers = re.findall("[a-z]+", text), re.findall("[0-9]+", text)
        return _day_of(*(_named_parts(words, numbers) if words else _numeric_parts(numbers)), end=end)
    except ValueError as error:
        raise ValueError(f"Cannot read '{value}' as a date. {error}") from None


def _numeric_parts(numbers: list[str]) -> list[int]:
    """The year, then the month and the day where given."""
    lengths = [len(number) for number in numbers]
    parts = [int(number) for number in numbers]
    if lengths == [8]:
        return [parts[0] // 10_000, parts[0] // 100 % 100, parts[0] % 100]
    if lengths[0] == 4 and len(parts) <= 3 and max(lengths[1:], default=0) <= 2:
        return parts
    if lengths[-1] != 4 or len(parts) > 3 or max(lengths[:-1]) > 2:
        raise ValueError(_ADVICE)
    if len(parts) == 2:
        return parts[::-1]
    first, second, year = parts
    if first != second and 1 <= first <= 12 and 1 <= second <= 12:
        raise ValueError(
            f"It is ambiguous: {first} {_MONTHS[second - 1].title()} with the day first, "
            f"{second} {_MONTHS[first - 1].title()} with the month first. "
            f"Write {year}-{second:02}-{first:02} or {year}-{first:02}-{second:02}."
        )
    return [year, min(first, second), max(first, second)]


def _named_parts(words: list[str], numbers: list[str]) -> list[int]:
    months = [number for number, name in enumerate(_MONTHS, 1) if len(words[0]) >= 3 and name.startswith(words[0])]
    years = [int(number) for number in numbers if len(number) == 4]
    days = [int(number) for number in numbers if len(number) != 4]
    if len(words) > 1 or not months or len(years) != 1 or len(days) > 1:
        raise ValueError(_ADVICE)
    return years + months + days


def _day_of(year: int, month: int | None = None, day: int | None = None, *, end: bool) -> date:
    if year not in _YEARS:
        raise ValueError(f"The year would be {year}. {_ADVICE}")
    if month is None:
        month = 12 if end else 1
    if not 1 <= month <= 12:
        raise ValueError(f"There is no month {month}. {_ADVICE}")
    length = calendar.monthrange(year, month)[1]
    if day is None:
        day = length if end else 1
    if not 1 <= day <= length:
        raise ValueError(f"{_MONTHS[month - 1].title()} {year} has days 1 to {length}.")
    return date(year, month, day)
