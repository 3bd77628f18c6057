"""What the page needs to know of a result, in the words that it shows."""

import re
from datetime import date, timedelta
from typing import Any

from catalogs.publishing import Layer, Series
from catalogs.publishing.manifest import NO_COARSE_SERIES, TRUE_COLOUR_BANDS
from catalogs.result import Result
from catalogs.viewer.geography import outline
from catalogs.viewer.source import version_of

Json = dict[str, Any]

SENSORS = ("fine", "coarse")
TRUE_COLOUR = "true_colour"
"""The name of a picture that is made of three layers. Its inputs are under "observations/true_colour"."""
_SENSOR_NAMES = {"landsat": "Landsat", "sentinel": "Sentinel-2", "hls": "HLS"}
_SENSOR_NAMES |= {r"modis|\bm[oyc]d\d": "MODIS", r"viirs|\b(vnp|vj\d)\d": "VIIRS"}
_SENSOR_ROLE = re.compile(r"\b(?:the )?(fine|coarse)(?: sensor)?\b", re.IGNORECASE)
_COUNT_OF_DAYS = re.compile(r",? in days (?:after|since) (\d{4}-\d\d-\d\d)$")
_DAY_OF_YEAR = ", as a day of the year"
_LONGEST_LABEL = 16
_LOST_WHEN_CUT_OFF = ("green_up", "senescence", "length_days", "integral")


def describe(result: Result) -> Json:
    series = result.manifest.series
    return {
        "version": version_of(result),
        "title": series.title,
        "description": series.description,
        "outline": outline(result.geobox).tolist(),
        "dates": list(map(str, result.dates)),
        "dateNames": {day: fields["title"] for day, fields in series.item_properties.items()},
        "openAt": _opening_date(result),
        "yearEves": {day: str(eve) for day, eve in year_eves(series).items()},
        "provisional": sorted({str(item.date) for item in result.manifest.items if item.status == "provisional"}),
        "layers": [_layer(layer, series) for layer in series.layers],
        "sensors": _sensors(result, result.index),
        "variables": _variables(result),
    }


def year_eves(series: Series) -> dict[str, date]:
    """For each item that stands for an event of a year, such as a season: day 0 of that year."""
    yearly = ((day, fields) for day, fields in series.item_properties.items() if "stacfuse:year" in fields)
    return {day: date.fromisoformat(fields["start_datetime"][:10]) - timedelta(1) for day, fields in yearly}


def is_day_of_year(layer: Layer) -> bool:
    return layer.title.endswith(_DAY_OF_YEAR)


def _opening_date(result: Result) -> str:
    """The middle date, or in maps by year the first item of the last whole year."""
    items, eves = result.manifest.series.item_properties, year_eves(result.manifest.series)
    firsts = [day for day, eve in eves.items() if day == str(eve + timedelta(1))]
    if not firsts:
        return str(result.dates[len(result.dates) // 2])
    # Older maps do not say which years are whole. Their last one seldom is.
    whole = [day for day in firsts if not items[day].get("stacfuse:partial", day == firsts[-1])]
    return (whole or firsts)[-1]


def _empty_means(layer: Layer, series: Series) -> str:
    events = {key.removeprefix("stacfuse:") for fields in series.item_properties.values() for key in fields}
    if layer.categories and layer.name != "confirmed":
        return "No data"
    if layer.name.startswith("change_") or "change" in events:
        return "No change"
    if "season" not in events or layer.name == "year_blackout_days":
        return "No data"
    return "No season, or a cut-off one" if layer.name.removesuffix("_sd") in _LOST_WHEN_CUT_OFF else "No season"


def _variables(result: Result) -> list[Json]:
    """What the page can choose between, each with its own layers and inputs. One variable alone is no choice."""
    series = result.manifest.series
    shared = [layer.name for layer in series.layers if layer.kind in ("quality", "gap_days")]
    choices = []
    for values in (layer for layer in series.layers if layer.kind == "value" and len(series.variables) > 1):
        own = [layer.name for layer in series.layers if layer.variable == values.variable and layer.name not in shared]
        about = {"name": values.variable, "label": _label(values), "layers": own + shared}
        choices.append(about | {"sensors": _sensors(result, values.variable)})
    if series.has_true_colour:
        # The coarse bands may come from products of different days, so only the fine ones make a picture.
        fine = [sensor | {"path": f"observations/{TRUE_COLOUR}"} for sensor in _sensors(result, "red")[:1]]
        choices.append({"name": TRUE_COLOUR, "label": "True colour", "layers": shared, "sensors": fine})
    return choices


def _sensors(result: Result, variable: str) -> list[Json]:
    return [
        {"name": role, "label": label, "path": path, "dates": list(map(str, image_times(result, path)))}
        for role, (path, label) in sensors_of(result.manifest.series, variable).items()
    ]


def paths_shown(series: Series, name: str) -> list[str]:
    """The arrays that the picture called ``name`` is drawn from: one, the three of true colour, or none."""
    if series.has_true_colour and name in (TRUE_COLOUR, f"observations/{TRUE_COLOUR}"):
        return [str(series.path_of(band, "value" if name == TRUE_COLOUR else "fine")) for band in TRUE_COLOUR_BANDS]
    return [name] if name in series.arrays else []


def image_times(result: Result, path: str) -> dict[date, int]:
    """The days on which the cube's array ``path`` holds an image, in order, and their time indices."""
    series = result.manifest.series
    if series.first_day is None or not path.startswith("observations/"):
        return {day: time for time, day in enumerate(result.dates)}
    return {series.first_day + timedelta(time): time for time in sorted(result.manifest.slices.get(path, ()))}


def sensors_of(series: Series, variable: str) -> dict[str, tuple[str, str]]:
    """For each input of the variable, by role: its array, and the name that people know it by or else its product's."""
    sensors = {}
    for layer in series.observations:
        if layer.variable == variable and layer.kind in SENSORS and layer.title != NO_COARSE_SERIES:
            known = (label for word, label in _SENSOR_NAMES.items() if re.search(word, layer.title.lower()))
            sensors[str(layer.kind)] = f"observations/{layer.name}", " and ".join(known) or layer.title
    return sensors


def _label(layer: Layer) -> str:
    """A fused variable's short name, such as NDMI, Red or SWIR1."""
    if layer.formula or (len(layer.title) <= _LONGEST_LABEL and "reflectance" not in layer.title):
        return layer.title
    return layer.variable.upper() if layer.variable.startswith(("nir", "swir")) else _in_words(layer.variable)


def _layer(layer: Layer, series: Series) -> Json:
    names = {other.name for other in series.layers}
    is_spread = layer.name.endswith("_sd") and layer.name.removesuffix("_sd") in names
    title = _COUNT_OF_DAYS.sub("", layer.title).removesuffix(_DAY_OF_YEAR)
    label = title if len(title) <= _LONGEST_LABEL else _in_words(layer.name)
    label = "Z-score" if layer.name == "z" else label
    if layer.kind in ("value", "sd"):
        label = _label(layer) if layer.kind == "value" else "Uncertainty"
    elif is_spread:
        label = f"{_layer(series.arrays[layer.name.removesuffix('_sd')], series)['label']} ±"
    sensors, origin = sensors_of(series, layer.variable), _COUNT_OF_DAYS.search(layer.title)

    def by_name(text: str) -> str:
        """People know the sensors as Landsat and MODIS, not as fine and coarse."""
        return _SENSOR_ROLE.sub(
            lambda role: sensors[role[1].lower()][1] if role[1].lower() in sensors else role[0], text
        )

    return layer.model_dump(include={"name", "unit", "scale", "low", "high", "ramp"}) | {
        "title": title,
        "isDayOfYear": is_day_of_year(layer),
        "daysSince": origin and origin[1],  # The page shows such a layer's values as dates.
        "emptyMeans": _empty_means(layer, series),
        "label": label,
        "spread": f"{layer.name}_sd" if f"{layer.name}_sd" in names else None,
        "hasCurve": not (is_spread or origin or layer.categories),
        "categories": [
            category.model_dump()
            | {"label": by_name(_in_words(category.name)), "description": by_name(category.description)}
            for category in layer.categories
            if category.value != layer.nodata
        ],
    }


def _in_words(name: str) -> str:
    return name.replace("_", " ").capitalize()
