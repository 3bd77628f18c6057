"""What the page needs to know of a result, in the words that it shows."""

import re
from datetime import date, timedelta
from typing import Any

from catalogs.publishing import Layer, Series
from catalogs.result import Result
from catalogs.viewer.geography import outline
from catalogs.viewer.source import version_of

Json = dict[str, Any]

SENSORS = ("fine", "coarse")
_SENSOR_NAMES = {"landsat": "Landsat", "sentinel": "Sentinel-2", "hls": "HLS"}
_SENSOR_NAMES |= {r"modis|\bm[oyc]d\d": "MODIS", r"viirs|\b(vnp|vj\d)\d": "VIIRS"}
_SENSOR_ROLE = re.compile(r"\b(?:the )?(fine|coarse)(?: sensor)?\b", re.IGNORECASE)
_COUNT_OF_DAYS = re.compile(r",? in days (?:after|since) (\d{4}-\d\d-\d\d)$")
_DAY_OF_YEAR = ", as a day of the year"
_LONGEST_LABEL = 16


def describe(result: Result) -> Json:
    series = result.manifest.series
    return {
        "version": version_of(result),
        "title": series.title,
        "description": series.description,
        "outline": outline(result.geobox).tolist(),
        "dates": list(map(str, result.dates)),
        "dateNames": {day: fields["title"] for day, fields in series.item_properties.items()},
        "provisional": sorted({str(item.date) for item in result.manifest.items if item.status == "provisional"}),
        "layers": [_layer(layer, series) for layer in series.layers],
        "sensors": [
            {"name": name, "label": label, "dates": list(map(str, image_times(result, f"observations/{name}")))}
            for name, label in sensor_labels(series).items()
        ],
    }


def image_times(result: Result, path: str) -> dict[date, int]:
    """The days on which the cube's array ``path`` holds an image, in order, and their time indices."""
    series = result.manifest.series
    if series.first_day is None or not path.startswith("observations/"):
        return {day: time for time, day in enumerate(result.dates)}
    return {series.first_day + timedelta(time): time for time in sorted(result.manifest.slices.get(path, ()))}


def sensor_labels(series: Series) -> dict[str, str]:
    """For each input that the result keeps, the name that people know it by, or else its product's."""
    products = {layer.name: layer.title for layer in series.observations if layer.name in SENSORS}
    if series.identity.get("coarse") == []:
        del products["coarse"]
    return {
        name: " and ".join(label for word, label in _SENSOR_NAMES.items() if re.search(word, product.lower()))
        or product
        for name, product in products.items()
    }


def _layer(layer: Layer, series: Series) -> Json:
    names = {other.name for other in series.layers}
    is_spread = layer.name.endswith("_sd") and layer.name.removesuffix("_sd") in names
    # The first layer's name can mislead: it is ndvi whatever the index.
    title = _COUNT_OF_DAYS.sub("", layer.title).removesuffix(_DAY_OF_YEAR)
    label = title if len(title) <= _LONGEST_LABEL or layer.name == "ndvi" else _in_words(layer.name)
    if is_spread:
        label = (
            "Uncertainty" if layer.name == "ndvi_sd" else f"{_layer(series.arrays[layer.name[:-3]], series)['label']} ±"
        )
    empty = "No change" if layer.name.startswith("change_") else "No season" if series.item_properties else "No data"
    sensors, origin = sensor_labels(series), _COUNT_OF_DAYS.search(layer.title)

    def by_name(text: str) -> str:
        """People know the sensors as Landsat and MODIS, not as fine and coarse."""
        return _SENSOR_ROLE.sub(lambda role: sensors.get(role[1].lower(), role[0]), text)

    return layer.model_dump(include={"name", "unit", "scale", "low", "high", "ramp"}) | {
        "title": title,
        "isDayOfYear": layer.title.endswith(_DAY_OF_YEAR),
        "daysSince": origin and origin[1],  # The page shows such a layer's values as dates.
        "emptyMeans": "No data" if layer.categories else empty,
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
