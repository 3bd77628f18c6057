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
PRESSURE, DEPTH, OTHER = Kind(False, 0, 110_000), Kind(False, 0), Kind(False)

# The names of NOAA's GSOD and GHCN, the DWD, NASA POWER, ERA5, Meteostat and Daymet.
_SERVICE_NAMES = {
    RAIN: "prcp snow rsk rs r1 rr nsh_tag prectot prectotcorr prectotcorr_sum tp ppt mdpr",
    WATER: "et et0 eto etp etc pet aet evap evptrns pev",
    TOTAL: "gdd gdu hdd cdd sdk tsun",
    TEMPERATURE: "t temp dewp max min tmax tmin tavg tmean tobs tmk txk tnk tgk t2m t2m_max t2m_min t2mdew t2mwet d2m",
    PERCENT: "upm rh2m rhum",
    WIND: "wdsp mxspd gust awnd fm fx ws2m ws10m wspd wpgt wdir",
    PRESSURE: "slp stp pm ps pres vpm",
    DEPTH: "sndp snwd shk_tag visib swe wesd",
}
_BY_NAME = {name: kind for kind, names in _SERVICE_NAMES.items() for name in names.split()}
# The first that a title matches decides. Each but the German stems must begin a word: grain is not rain.
_BY_WORDS = (
    (OTHER, r"\b(cumulative|kumul|ytd|to date|rate|intensit|deficit|anomal|departure|mm (per )?h(r|our)?\b)"),
    (PERCENT, r"%|\b(probab|chance|percent|relative humid)|wahrscheinl"),
    (OTHER, r"\b(moist|humid|range|precipitable)|feucht"),
    (TOTAL, r"\b(gd[du]|degree days?|heat units?|sunshine|sun hours)\b|gradtag|sonnenschein"),
    (TEMPERATURE, r"\b(temp|dew ?point|tmax|tmin)|temperatur"),
    (PRESSURE, r"\b(press|hg\b|hpa\b|baro)|druck"),
    (WIND, r"\b(wind|gust)"),
    (RAIN, r"\b(rain|precip|prec\b|prcp|irrig|neerslag|plui|pluv|lluvia|chuva|pioggia|opad|snowfall|riego|ppt\b|rr\b)"),
    (RAIN, r"nieders|regen\b|\bregen|bewässer|beregn"),
    (WATER, r"\b(evap|[ap]?et[0opc]?\b)|verdunst"),
    (OTHER, r"\b(depth|height|level|soil|snow|diameter|storage|equivalent)|höhe|tiefe"),
    (TOTAL, r"\bmm\b"),
)
_NOT_WEATHER = re.compile(
    r"(stations?|stn|site|estaci[oó]n|location)( ?(id|no|nr|num|number|nummer|code|name))?"
    r"|.*\b(id|code|flags?|attributes|quality)"
    r"|no|nr|index|wban|usaf|wmo.*|num poste"
    r"|(lat|latitude|lon|long|longitude|elev|elevation|alt|altitude)( deg| m| ft)?"
    r"|qn( \d+)?|qc|frshtt|rskf|rsf|obs time|wt\d\d|eor|coco"
)
_NINES = re.compile(r"9{4,}(\.[09]+)?")
_ZERO_CELSIUS = 273.15


def is_weather(title: str) -> bool:
    """False for station numbers, coordinates and quality flags."""
    return not _NOT_WEATHER.fullmatch(_words(title))


def is_event(title: str) -> bool:
    return bool(re.search(r"\b(irrig|riego)|bewässer|beregn", _words(title)))


def kind_of(title: str, values: pd.Series) -> Kind:
    words = _words(title)
    # An "accumulation" may be of one day or of the season so far. Only its values tell.
    if (
        re.search(r"\b(accum|cumul)", words)
        and len(values) > 2
        and np.mean(np.diff(values) >= 0) > 0.9 < values.nunique() - 1
    ):
        return OTHER
    named = _BY_NAME.get(title.lower().partition("(")[0].strip())
    return named or next((kind for kind, pattern in _BY_WORDS if re.search(pattern, words)), OTHER)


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
    if kind is TEMPERATURE and 230 < values.median() < 320 and values.quantile(0.1) > 200:
        values = values - _ZERO_CELSIUS
    return values.between(kind.low, kind.high * (days_in_one if kind.is_amount else 1))


def _words(title: str) -> str:
    return " ".join(re.findall(r"[^\W_]+|%", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", title).lower()))
