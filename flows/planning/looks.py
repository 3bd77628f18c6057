"""How a variable is stored as integers, and the colours that suit it."""

import math
import re

from catalogs.publishing import Layer
from fusion_core.variables import Variable

SURE_TO_UNSURE = ("fdf7ec", "f6c07a", "e2704d", "a02f66", "3b1359")

_SCALE = 0.0001
# A little is left over beyond the bounds, for an input that has had an offset taken off.
_LARGEST_INT16, _LARGEST_INT32 = 31_000, 2e9
_FEWEST_STEPS = 200
_GREYS = ("010101", "ffffff")
_RAMPS = {
    "vegetation": ("27496d", "9c7a54", "cdb083", "f1e8ae", "b3d07a", "62a852", "22793a", "0a4022"),
    "moisture": ("7a4a12", "c89b52", "f1e6c4", "a5d6cf", "3a9590", "064a4d"),
    "water": ("8a6b3d", "e8dcc0", "a9cfe6", "3f87c0", "0b2f66"),
    "snow": ("3b3b3b", "7d8c99", "bcd9ee", "ffffff"),
    "soil": ("1f5c3a", "b8cc94", "f3e6c0", "c48a4a", "63330f"),
    "urban": ("1f5c3a", "cfd8c4", "c98a8a", "6b1d3f"),
    "burnt to green": ("2b0a0a", "a32a1e", "f0a35a", "f5efc0", "7fb86a", "145a32"),
    "other": ("35105a", "34568b", "23908c", "6cc660", "f7e83b"),
    "heat": ("1a2a6c", "6a3d9a", "d0456a", "f79a3e", "fff3b0"),
}
_RANGES = {"ndvi": (-0.12, 0.93), "evi2": (-0.1, 0.8), "blue": (0, 0.2), "green": (0, 0.25), "red": (0, 0.3)}
_RANGES |= {"nir": (0, 0.6), "swir1": (0, 0.5), "swir2": (0, 0.4)}


def value_layer(variable: Variable, name: str) -> Layer:
    """The layer called ``name`` that holds the variable. Every value within the variable's bounds fits in it."""
    largest, (low, high) = max(map(abs, variable.bounds)), _shown_range(variable)
    scale = min(_SCALE, 10.0 ** math.floor(math.log10((high - low) / _FEWEST_STEPS)))
    scale = max(scale, 10.0 ** math.ceil(math.log10(largest / _LARGEST_INT32)))
    return Layer(
        name=name,
        title=variable.title,
        variable=variable.name,
        kind="value",
        formula="" if variable.is_band else variable.formula,
        **({} if largest / scale <= _LARGEST_INT16 else {"dtype": "int32", "nodata": -(2**31)}),  # type: ignore[arg-type]
        scale=scale,
        unit=variable.unit,
        low=low,
        high=high,
        ramp=_ramp(variable),
    )


def sd_layer(values: Layer) -> Layer:
    title = f"Standard deviation of the error in {values.title}"
    look = {"low": 0, "high": _rounded((values.high - values.low) / 7), "ramp": SURE_TO_UNSURE}
    return values.model_copy(update={"name": f"{values.name}_sd", "title": title, "kind": "sd", "formula": "", **look})


def _shown_range(variable: Variable) -> tuple[float, float]:
    """Beyond the usual values on both sides, since the rare ones are what a map is looked at for."""
    if variable.name in _RANGES and (variable.is_band or variable.subject):
        return _RANGES[variable.name]
    (low, high), (lowest, highest) = variable.usual, variable.bounds
    extra = 0.3 * (high - low)
    digits = 1 - math.floor(math.log10(high - low))
    return round(max(low - extra, lowest), digits), round(min(high + extra / 2, highest), digits)


def _ramp(variable: Variable) -> tuple[str, ...]:
    if variable.is_band:
        return (
            _RAMPS["heat"]
            if re.fullmatch(r"K|°?C|deg.*", variable.unit)
            else _GREYS
            if variable.unit == "1"
            else _RAMPS["other"]
        )
    if variable.subject == "burn":
        return _RAMPS["burnt to green"][:: 1 if variable.rises_with_leaves else -1]
    is_moisture = variable.subject == "vegetation" and any(band.startswith("swir") for band in variable.bands)
    if variable.subject == "vegetation":
        return _RAMPS["moisture" if is_moisture else "vegetation"][:: 1 if variable.rises_with_leaves else -1]
    return _RAMPS.get(variable.subject, _RAMPS["other"])


def _rounded(number: float) -> float:
    return float(f"{number:.2g}")
