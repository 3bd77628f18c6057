"""From users' files to weather series. No value that cannot be real is let through, or dropped in silence."""

import logging
import re
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd

from catalogs.errors import CatalogError, suggest
from catalogs.tables.numbers import NUMBER, Column, is_numeric, read_numbers, uses_decimal_comma
from catalogs.tables.rows import Table
from catalogs.text import read_bytes
from flows.progress import counted
from stacfuse.analyses.weather import variables
from stacfuse.analyses.weather.days import read_dates
from stacfuse.analyses.weather.series import Weather
from stacfuse.analyses.weather.services import in_plain_form, with_dated_rows
from stacfuse.analyses.weather.sheet import Sheet, find_sheet, has_dated_rows

logger = logging.getLogger(__name__)

_MOST_SERIES = 24
_Moments = dict[int, tuple[date, str]]


def read_weather(
    paths: Sequence[str | Path],
    *,
    columns: Sequence[str] = (),
    sums: Sequence[str] = (),
    means: Sequence[str] = (),
    date_order: str | None = None,
    max_bytes: int = 10**8,
) -> list[Weather]:
    """The named ``columns`` of the files, or else all their weather. Those in ``sums`` and ``means`` are taken so."""
    sheets = {str(path): _sheet(path, max_bytes) for path in paths}
    titles = {title.casefold(): title for sheet in sheets.values() for title in sheet.columns}
    flags = {"column": columns, "sum": sums, "mean": means}
    wanted, summed, averaged = (_named(names, flag, titles) for flag, names in flags.items())
    for name in summed & averaged:
        raise CatalogError(f"'{titles[name]}' is given to both --weather-sum and --weather-mean. Choose one.")
    adds_up = dict.fromkeys(summed, True) | dict.fromkeys(averaged, False)
    series: dict[str, Weather] = {}
    for source, sheet in sheets.items():
        for weather in _series_of(sheet, source, wanted, adds_up, date_order):
            if weather.name in series:
                raise CatalogError(f"Two weather files have a column '{weather.name}'. Rename one, or join the files.")
            series[weather.name] = weather
    if len(series) > _MOST_SERIES:
        raise CatalogError(
            f"The weather has {len(series)} columns of numbers, and the most is {_MOST_SERIES}. "
            "Choose among them with --weather-column."
        )
    return list(series.values())


def _named(names: Sequence[str], flag: str, titles: dict[str, str]) -> set[str]:
    folded = {name.strip().casefold() for name in names}
    for name in folded - titles.keys():
        raise CatalogError(f"The weather has no column '{name}' for --weather-{flag}. {suggest(name, titles.values())}")
    return folded


def _sheet(path: str | Path, max_bytes: int) -> Sheet:
    source = str(path)
    table = Table(read_bytes(path, max_bytes=max_bytes, limit_option="--max-file-mb"), source, max_bytes)
    names = [name for name, rows in table.starts() if has_dated_rows(with_dated_rows(rows))]
    if table.is_workbook and len(names) > 1:
        raise CatalogError(
            f"{source} has weather on the sheets {', '.join(names[:10])}. Save each as a file of its own."
        )
    return in_plain_form(find_sheet(with_dated_rows(table.rows(names[0])) if names else [], source), source)


def _series_of(
    sheet: Sheet, source: str, wanted: set[str], adds_up: dict[str, bool], date_order: str | None
) -> list[Weather]:
    def is_chosen(title: str, column: Column) -> bool:
        if wanted or title.casefold() in adds_up:
            return title.casefold() in wanted | adds_up.keys()
        # A long whole number that never changes is the station's, whatever its title.
        is_label = len(texts := set(column.values())) == 1 and len(min(texts)) > 4 and min(texts).isdecimal()
        # A column of rain that is mostly words is refused for them, not passed over.
        is_known = variables.kind_of(title, pd.Series()) is not variables.OTHER
        has_numbers = is_numeric(column) or (is_known and any(map(NUMBER.fullmatch, texts)))
        # A digit under Q_RR or QRR is the quality of RR.
        is_flag = title.startswith(("Q", "q")) and title[1:].lstrip("_") in sheet.columns and max(map(len, texts)) == 1
        return has_numbers and variables.is_weather(title) and not (is_label or is_flag)

    chosen = {title: column for title, column in sheet.columns.items() if is_chosen(title, column)}
    if not chosen and not wanted:
        raise CatalogError(
            f"{source} has no column of numbers beside its dates. Add rainfall, temperature or the like."
        )
    moments, decimal_comma = read_dates(sheet.dates, date_order, source), uses_decimal_comma(list(chosen.values()))
    series = []
    for title, column in chosen.items():
        place, in_tenths = f"{source}, column '{title}'", title in sheet.in_tenths
        numbers = pd.Series(read_numbers(_without_bounds(column, title, place), decimal_comma, place), dtype=float)
        kind = sheet.kinds.get(title) or variables.kind_of(title, numbers)
        numbers = _real(numbers, title, kind, 10 if in_tenths else 1, moments, place)
        if numbers.empty and title.casefold() in wanted:
            raise CatalogError(f"{source} has no number in the column '{title}'. Choose another --weather-column.")
        if not numbers.empty:
            each, is_event = _once_each(numbers.to_dict(), moments, source), variables.is_event(title)
            if is_event and len(each) < len(numbers):
                logger.warning(f"{place}: a date and amount that stand twice count once. If both count, add them up.")
            is_amount = adds_up.get(title.casefold(), kind.is_amount)
            note = "given in tenths, so divided by 10" * in_tenths
            values = each.groupby(level=0).agg("sum" if is_amount else "mean")
            # In a rain book a blank or a dash is a dry day, and a trace is a wet one.
            unknown = {moments[n][0] for n, text in column.items() if n not in numbers and re.search(r"[\w?]", text)}
            has_zeros = any(re.match("[^<]*0", column[line]) for line in numbers.index[numbers == 0])
            series.append(Weather(title, values, is_amount, is_event, note, frozenset(unknown), has_zeros))
    if not series and not wanted:
        raise CatalogError(f"Every value in {source} is missing. Check that it is the right file.")
    return series


def _without_bounds(column: Column, title: str, place: str) -> Column:
    """A cell such as "<0.1" is below what the instrument can tell: zero for an amount, and otherwise unknown."""
    lines = [line for line, text in column.items() if re.fullmatch(r"< ?[\d.,]+", text)]
    if not lines:
        return column
    is_amount = variables.kind_of(title, pd.Series()).is_amount
    logger.warning(
        f"{place}: taking {counted(len(lines), 'value')}, such as '{column[lines[0]]}' on line {lines[0]}, "
        f"as {'zero' if is_amount else 'missing'}."
    )
    return {**column, **dict.fromkeys(lines, "0" if is_amount else "")}


def _real(
    numbers: pd.Series, title: str, kind: variables.Kind, divisor: int, moments: _Moments, place: str
) -> pd.Series:
    """``numbers``, by line and over ``divisor``, without the codes for missing values and what cannot be."""
    if numbers.empty:
        return numbers
    is_code = numbers.map(lambda value: variables.is_missing_code(title, kind, value))
    days = np.unique([moments[line][0].toordinal() for line in numbers.index])
    step = float(np.median(np.diff(days))) if len(days) > 1 else 1
    by_date = numbers[sorted(numbers.index[~is_code], key=moments.__getitem__)]
    is_real = variables.is_possible(kind, by_date / divisor, step).reindex(numbers.index, fill_value=False)
    for dropped, what in ((is_code, "a code for a missing value"), (~is_real & ~is_code, "not physically possible")):
        if dropped.any():
            line = dropped.idxmax()
            logger.warning(
                f"{place}: leaving out {counted(int(dropped.sum()), 'value')}, such as {numbers[line]:g} on "
                f"{moments[line][0]}, which is {what}."
            )
    return numbers[is_real] / divisor


def _once_each(numbers: dict[int, float], moments: _Moments, source: str) -> pd.Series:
    """The values, indexed by day. A repeated row counts once; two values for one moment cannot both be right."""
    first_lines: dict[tuple[date, str], int] = {}
    for line, value in numbers.items():
        first = first_lines.setdefault(moments[line], line)
        if numbers[first] != value:
            raise CatalogError(
                f"{source}, lines {first} and {line} give different values for {moments[line][0]}. "
                "Keep one station, and one row for each date or time."
            )
    days = pd.DatetimeIndex([day for day, _ in first_lines]).as_unit("ns")
    return pd.Series([numbers[line] for line in first_lines.values()], days)
