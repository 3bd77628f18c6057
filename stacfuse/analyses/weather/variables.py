"""What a column's title says of its variable: whether it adds up, and which values it cannot have."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd


class Kind(NamedTuple):
    """``low`` to ``high`` holds what is possible in every usual unit."""

    is_amount: bool
    low: float = -math.inf
    high: float = math.inf


RAIN, WATER, TOTAL = Kind(True, 0, 2000), Kind(True, -50, 2000), Kind(True, -50)
TEMPERATURE, PERCENT, WIND = Kind(False, -130, 160), Kind(False, 0, 110), Kind(False, 0, 420)
PRESSURE, DEPTH, OTHER = Kind(False, 0.001, 110_000), Kind(False, 0), Kind(False)
RADIATION = Kind(False, -50)  # A sensor reads a little below zero at night.
# Narrower limits, where the title states the unit.
_IN_UNIT = {
    TEMPERATURE: (r"[°º] ?c\b|\(c\)|\bdeg ?c\b|celsius", Kind(False, -95, 90)),
    WIND: (r"m/s", Kind(False, 0, 115)),
}

# The names of NOAA's GSOD and GHCN, the DWD, NASA POWER, ERA5, Meteostat and Daymet.
_SERVICE_NAMES = {
    RAIN: "prcp snow rsk rs r1 rr rr1 nsh_tag prectot prectotcorr prectotcorr_sum tp ppt mdpr",
    WATER: "et et0 eto etp etc pet aet evap evptrns pev",
    TOTAL: "gdd gdu hdd cdd sdk tsun",
    TEMPERATURE: "t temp dewp max min tmax tmin tavg tmean tobs tmk txk tnk tgk t2m t2m_max t2m_min t2mdew t2mwet d2m",
    PERCENT: "upm rh rh2m rhum precipprob precipcover",
    WIND: "wdsp mxspd gust awnd fm fx ws2m ws10m wspd wpgt wdir",
    PRESSURE: "slp stp pm ps pres vpm",
    DEPTH: "sndp snwd shk_tag visib swe wesd",
}
_BY_NAME = {name: kind for kind, names in _SERVICE_NAMES.items() for name in names.split()}
_NUTRIENT_DOSE = (
    r"^(n|p|k|npk|p2o5|k2o|nitrogen|urea|manure|slurry|fertili[sz]er)( rate)? (kg|lbs?|t|l|m3)( n)? (per )?(ha|ac)"
)
# The first that a title matches decides. Each but the German stems must begin a word: grain is not rain.
_BY_WORDS = (
    (TOTAL, _NUTRIENT_DOSE),
    (OTHER, r"\b(rate|intensit|deficit|anomal|departure|of normal|battery|mm (per )?h(r|our)?\b)"),
    (PERCENT, r"%|\b(probab|chance|percent|humid)|wahrscheinl"),
    (OTHER, r"\b(moist|vwc|range|precipitable|water table)|feucht"),
    (TOTAL, r"\b(gd[du]\d*|deg(ree)? days?|heat units?|sunshine|sun hours)\b|gradtag|sonnenschein"),
    (TEMPERATURE, r"\b(temp|dew ?point|tmax|tmin)|temperatur"),
    (PRESSURE, r"\b(press|hg\b|hpa\b|baro)|druck"),
    (WIND, r"\b(wind|gust)"),
    (RADIATION, r"\b(solar|global|shortwave) ?rad|globalstrahl"),
    (
        RAIN,
        r"\b(rain|pr[eé]cip|prec\b|prcp|irrig|neerslag|plui|pluv|lluvia|chuva|pioggia|opad|snowfall|riego|ppt\b|rr\b)",
    ),
    (RAIN, r"nieders|regen\b|\bregen|bewässer|beregn"),
    (TOTAL, r"\b(fertili[sz]|applied|watering|total snow\b(?! depth))|düng"),
    (WATER, r"\b(evap|[ap]?et[0opc]?\b)|verdunst"),
    (OTHER, r"\b(depth|height|level|soil|snow|diameter|storage|equivalent)|höhe|tiefe"),
    (TOTAL, r"\bmm\b|^(amount|quantity|dose|menge)\b(?! of cloud)"),
)
_RUNNING_TOTAL = re.compile(r"\b(cumulative|cum\b|kumul|ytd|to date|running|season total)")
_NOT_WEATHER = re.compile(
    r"(stations?|stn|site|estaci[oó]n|location)( ?(id|no|nr|num|number|nummer|code|name))?"
    r"|.*\b(station|sensor|gauge|logger) (no|nr|num|number)|(weather|met|climate) station"
    r"|.*\b(id|code|flags?|attributes|quality|source)"
    r"||no|nr|index|wban|usaf|wmo.*|num poste|staid|souid"
    r"|(lat|latitude|lon|long|longitude|elev|elevation|alti?|altitude)( deg| m| ft| x| y)?"
    r"|qn( \d+)?|qc|frshtt|rskf|rsf|obs time|wt\d\d|eor|coco|ht[nx]|(period over which|days of accumulation) .*"
)
_NINES = re.compile(r"9{4,}(\.[09]+)?")
_ZERO_CELSIUS = 273.15
# Further than a temperature lies from those around it in either unit, though 99.9 alone could be Fahrenheit.
_GREATEST_SWING = 70


def is_weather(title: str) -> bool:
    """False for station numbers, coordinates and quality flags, and for a title with no words, such as #."""
    return not _NOT_WEATHER.fullmatch(_words(title))


def is_event(title: str) -> bool:
    pattern = rf"\b(irrig|riego|fertili[sz]|applied|watering|dose\b)|bewässer|beregn|düng|{_NUTRIENT_DOSE}"
    return bool(re.search(pattern, _words(title)))


def kind_of(title: str, values: pd.Series) -> Kind:
    words = _words(title)
    # Meteostat's snow is the depth on the ground, and GHCN's SNOW is the day's fall.
    named = DEPTH if title == "snow" else _BY_NAME.get(title.lower().partition("(")[0].strip())
    kind = named or next((kind for kind, pattern in _BY_WORDS if re.search(pattern, words)), OTHER)
    # An "accumulation" may be of one day or of the season so far. Only its values tell.
    changes = np.sign(np.diff(values))
    is_one_way = len(values) > 2 and abs(changes.sum()) > abs(changes).sum() / 2
    if _RUNNING_TOTAL.search(words) or (is_one_way and re.search(r"\b(acc(um|\b)|cumul)", words)):
        return DEPTH if kind is RAIN else OTHER
    if kind in _IN_UNIT and re.search(_IN_UNIT[kind][0], title.lower()) and "direction" not in words:
        return _IN_UNIT[kind][1]
    return kind


def is_missing_code(title: str, kind: Kind, value: float) -> bool:
    """Services mark a missing value with nines. A pressure of 999.9 hPa is real, and so is a humidity of 99.9 %."""
    if kind is PRESSURE:
        return value == 9999.9 or (value == 999.9 and title.lower() == "stp")
    return (
        bool(_NINES.fullmatch(f"{abs(value):.7g}"))
        or value == 999.9
        or (kind.is_amount and value in (99.99, 999, 999.99))
    )


def is_possible(kind: Kind, values: pd.Series, days_in_one: float) -> pd.Series:
    """Which of ``values``, in order of date, could be real."""
    if kind is TEMPERATURE:
        if 230 < values.median() < 320 and values.quantile(0.1) > 200:
            values = values - _ZERO_CELSIUS
        around = values.where(values.between(kind.low, kind.high)).rolling(7, min_periods=3, center=True).median()
        values = values.mask((values - around).abs() > _GREATEST_SWING)
    return values.between(kind.low, kind.high * (days_in_one if kind.is_amount else 1))


def _words(title: str) -> str:
    return " ".join(re.findall(r"[^\W_]+|%", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", title).lower()))
