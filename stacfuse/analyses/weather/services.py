"""Bring the layouts of weather services to one row for each date, in ordinary units."""

import calendar
import re
from collections import defaultdict
from dataclasses import replace

from catalogs.errors import CatalogError
from catalogs.tables.numbers import Column
from catalogs.tables.rows import Rows, cell
from stacfuse.analyses.weather.sheet import Sheet
from stacfuse.analyses.weather.variables import PRESSURE, RAIN, TEMPERATURE, TOTAL, WATER, WIND, Kind

_MONTHS = ["JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"]
_GHCN_TITLES = ["ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME"]
_GHCN_STATION = re.compile(r"[A-Z]{2}[A-Z0-9]{9}")
_GHCN_TENTHS = {"PRCP", "TMAX", "TMIN", "TAVG", "TOBS", "AWND", "EVAP", "WESD", "WESF", "WSF2", "WSF5", "WSFG", "MDPR"}
_HOTTEST_FAHRENHEIT = 135
# What the KNMI and its ECA&D give in tenths. Their RH is rain, and RHX the day's wettest hour.
_KNMI_TENTHS = {
    name: kind
    for kind, names in {
        RAIN: "RH RD RR",
        WATER: "EV24",
        TOTAL: "SQ SS DR",
        TEMPERATURE: "T TD TG TN TX T10N",
        WIND: "FF FG FH FHN FHVEC FHX FX FXX",
        PRESSURE: "P PG PN PP PX",
        Kind(False, 0): "RHX",
    }.items()
    for name in names.split()
}
_TITLED_TENTHS = re.compile(
    r"\btenths? of\b|zehntel|(\(|\[|\bin )(0[.,]1|1/10) ?(mm|°|deg|c\b|h\b|hours?|hpa|m/s)", re.I
)


def with_dated_rows(rows: Rows) -> Rows:
    """NASA POWER's monthly form with a row for each month, and GHCN's bare long form with its header."""
    if rows and _GHCN_STATION.fullmatch(rows[0][1][0]) and re.fullmatch(r"\d{8}", cell(rows[0][1], 1)):
        return [(0, _GHCN_TITLES), *rows]
    for index, (line, titles) in enumerate(rows):
        upper = [title.upper() for title in titles]
        if {"PARAMETER", "YEAR", *_MONTHS} <= set(upper):
            return [(line, ["DATE", "ELEMENT", "DATA_VALUE"]), *_by_month(rows[index + 1 :], upper)]
    return rows


def _by_month(rows: Rows, titles: list[str]) -> Rows:
    """Each month's row takes a number after the line's, since rows are known by number."""
    months = []
    for line, row in rows:
        name, year = (cell(row, titles.index(title)) for title in ("PARAMETER", "YEAR"))
        for month, title in enumerate(_MONTHS if year.isdecimal() else (), 1):
            value = cell(row, titles.index(title))
            if name in ("PRECTOTCORR", "PRECTOT") and re.fullmatch(r"\d+(\.\d+)?", value):  # In mm a day.
                value = f"{float(value) * calendar.monthrange(int(year), month)[1]:.4f}"
            months.append((line * 100 + month, [f"{year}-{month:02}-01", name, value]))
    return months


def in_plain_form(sheet: Sheet, source: str) -> Sheet:
    """A column for each variable, with those in tenths marked."""
    sheet = _from_knmi(sheet) if _is_knmi(sheet) else _from_noaa(sheet, source)
    # Over decimals, "(0.1 mm)" is the gauge's resolution.
    titled = {title for title, column in sheet.columns.items() if _TITLED_TENTHS.search(title) and _is_whole(column)}
    return replace(sheet, in_tenths=sheet.in_tenths | titled)


def _is_whole(column: Column) -> bool:
    return not any(re.search(r"[.,]\d", text) for text in column.values())


def _is_knmi(sheet: Sheet) -> bool:
    """Whole numbers under its titles, beside its station number or with an RH that is no humidity."""
    titles = {title.lstrip("# ") for title in sheet.columns}
    scaled = [column for title, column in sheet.columns.items() if title in _KNMI_TENTHS]
    has_station = titles & {"STN", "STAID", "SOUID"} and all(re.match(r"\d{8}", day) for day in sheet.dates.values())
    has_rain = titles & {"TG", "TN", "TX", "EV24"} and {"0", "-1"} & set(sheet.columns.get("RH", {}).values())
    return bool(scaled and (has_station or has_rain)) and all(map(_is_whole, scaled))


def _from_knmi(sheet: Sheet) -> Sheet:
    """Under half a tenth of rain or sunshine is written as -1."""
    kinds = {title: _KNMI_TENTHS[title] for title in sheet.columns if title in _KNMI_TENTHS}
    traces = {
        title: {line: "0" if text == "-1" else text for line, text in sheet.columns[title].items()}
        for title in kinds.keys() & {"RH", "RHX", "SQ"}
    }
    return Sheet(sheet.dates, sheet.columns | traces, frozenset(kinds), kinds)


def _from_noaa(sheet: Sheet, source: str) -> Sheet:
    """Its long form is made wide, and the values that failed GHCN's checks are dropped."""
    columns = {title.upper(): column for title, column in sheet.columns.items()}
    value = columns.get("DATA_VALUE") or columns.get("VALUE")
    element = columns.get("ELEMENT") or columns.get("DATATYPE")
    stations = set((columns.get("ID") or columns.get("STATION") or {}).values())
    is_ghcn = any(_GHCN_STATION.fullmatch(station.removeprefix("GHCND:")) for station in stations)
    if "STP" in sheet.columns and "STATION" in columns:
        # GSOD writes a station pressure of 1002.4 as 002.4.
        whole = {
            n: re.sub(r"^0?\d?\d(\.\d)?$", lambda m: f"{float(m[0]) + 1000:.1f}", t) for n, t in columns["STP"].items()
        }
        sheet = replace(sheet, columns=sheet.columns | {"STP": whole})
    if element and value:
        if len(stations) > 1:
            raise CatalogError(f"{source} holds {len(stations):,} stations. Keep the rows of one.")
        wide: dict[str, dict[int, str]] = defaultdict(dict)
        for line, name in element.items():
            wide[name][line] = "" if columns.get("Q_FLAG", {}).get(line) else value[line]
        sheet, is_ghcn = Sheet(sheet.dates, dict(wide)), is_ghcn or "DATA_VALUE" in columns
    else:
        # The flags of measurement, quality and source, as in ",,7,0700".
        flags = {title: own for title in sheet.columns if (own := columns.get(f"{title.upper()}_ATTRIBUTES"))}
        failed = {
            (title, line) for title, own in flags.items() for line, text in own.items() if re.match(r"\w?,\w,", text)
        }
        checked = {t: {n: "" if (t, n) in failed else text for n, text in c.items()} for t, c in sheet.columns.items()}
        sheet, is_ghcn = (
            Sheet(sheet.dates, dict(checked)),
            is_ghcn or any("," in t for c in flags.values() for t in c.values()),
        )
    scaled = {title: column for title, column in sheet.columns.items() if title.upper() in _GHCN_TENTHS}
    texts = [text for column in scaled.values() for text in column.values() if text]
    # NOAA's order form gives ordinary units with decimals, but whole degrees Fahrenheit.
    if is_ghcn and texts and all(re.fullmatch(r"-?\d+", text) for text in texts):
        is_hot = any(_HOTTEST_FAHRENHEIT < int(text) < 999 for text in texts)
        if element or is_hot or "PRCP" in map(str.upper, scaled):
            return replace(sheet, in_tenths=frozenset(scaled))
    return sheet
