"""Shapes from a CSV or a workbook: points under the usual titles, in two columns or one, or WKT or GeoJSON."""

import logging
import re
import unicodedata
from dataclasses import replace

import shapely

from catalogs.areas.features import Feature
from catalogs.areas.geojson import read_geojson
from catalogs.areas.limits import Limits, choose_layer
from catalogs.areas.wkt import is_wkt, read_wkt
from catalogs.errors import CatalogError
from catalogs.tables.numbers import NUMBER, Column, read_numbers, uses_decimal_comma
from catalogs.tables.rows import Rows, Table, cell, is_comment, require_titles

logger = logging.getLogger(__name__)

_BEFORE = "(?:gps|point|pt|plot|site|field|parcel|sample|station|location|center|centre|decimal|dec|centroid|utm|geo)?"
_AFTER = "(?:dd|deg|degrees|decimal|coord|coordinate|m|e|n|wgs84)*"
# Compared without case, accents, spaces or punctuation. Degrees come first.
# The German words come last, since they also mean a plot's length and width.
_AXES = (
    ("longitude|longitud|longitudine|long|lon|lng|langengrad", "latitude|latitud|latitudine|lat|breitengrad"),
    ("x|easting|east|rechtswert", "y|northing|north|hochwert"),
    ("lange", "breite"),
)
# Titles of a column with both coordinates that do not say which comes first.
_PLACE = re.compile(rf"{_BEFORE}(?:coordinates?|coords?|koordinaten|coordenadas|coordonnees|position|location|gps)")
# What may part two coordinates in one cell. The likelier to be part of a number, the later.
_BETWEEN = (r" ?[;/|] ?", r", ", r"(?<=[NSEWnsew]),? ?(?=[-+\d])", r",? (?=[NSEWnsew] ?\d)", r" ?,", r" ")
_UNIT = re.compile(r"\W*(°\s?[ne]?|dd|deg\w*|dec\w*\W+deg\w*|grad|m|met(er|re)s|wgs ?84)\W*", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_GEOJSON = re.compile(r'\{.*"coordinates"', re.DOTALL)
_MINUTES = r"(?: ?(?<!\d)(\d\d?(?:\.\d+)?) ?['′’]?(?: ?(?<!\d)(\d\d?(?:\.\d+)?) ?[\"″”'′]*)?)?"
_DEGREES = re.compile(rf"([nsew]?) ?([-+]?)(\d{{1,3}}(?:\.\d+)?) ?[°º]?{_MINUTES} ?([nsew]?)")


def read_table(table: Table, limits: Limits) -> list[Feature] | None:
    """Each row as a feature, with the other columns as its properties; None if no columns hold shapes."""
    headers = {name: header for name, rows in table.starts() if (header := _header(rows))}
    if not headers:
        return None
    # Under the wrong delimiter, "lat,lon" is one column.
    split_first = sorted(headers, key=lambda name: len(headers[name][1]) == 1)
    name = choose_layer(list(headers), limits) if table.is_workbook else split_first[0]
    line, titles, places = headers[name]
    body = [(n, row) for n, row in table.rows(name) if n > line and row != titles]
    if body and all(_UNIT.fullmatch(cell(body[0][1], place)) for place in places):
        del body[0]
    if len(body) > 1 and _TOTAL.fullmatch(body[-1][1][0]):
        logger.warning("Passing over line %d of %s, which is a row of totals.", body.pop()[0], limits.source)
    if hidden := [number for number, row in body if is_comment(row) and len(row) > max(*places, 1)]:
        logger.warning(
            "Skipping rows that begin with # in %s: %d, from line %d.", limits.source, len(hidden), hidden[0]
        )
    body = [(number, row) for number, row in body if not is_comment(row)]
    require_titles(body, titles, limits.source)
    columns: list[Column] = [{number: cell(row, place) for number, row in body} for place in places]
    if len(places) == 2:
        shapes = _points(columns, [titles[place] for place in places], limits)
    elif any(map(_is_shape, columns[0].values())):
        shapes = _shapes(columns[0], limits)
    else:
        shapes = _points(_parted(columns[0], titles[places[0]], limits), [titles[places[0]]] * 2, limits)
    features = []
    for number, row in body:
        properties = {title: cell(row, place) for place, title in enumerate(titles) if title and place not in places}
        shape = shapes.get(number, Feature(None))
        features.append(Feature(shape.geometry, properties, shape.crs))
    return features


def _header(rows: Rows) -> tuple[int, list[str], tuple[int, ...]] | None:
    """The line and the titles of the header, and the one or two columns of the shapes."""
    for index, (line, titles) in enumerate(rows):
        below = rows[index + 1][1] if index + 1 < len(rows) else []
        for place in (place for place, text in enumerate(below) if _is_shape(text)):
            # The first rows may lack a shape. With the wrong delimiter, an outline falls apart or has no title.
            above = [one for one in rows[: index + 1] if cell(one[1], place)]
            is_titled = above and not (is_wkt if len(above[-1][1]) == 1 else _is_shape)(above[-1][1][place])
            return (*above[-1], (place,)) if is_titled and below[place].upper().endswith((")", "}", "EMPTY")) else None
        plain = list(map(_plain, titles))
        for axes in _AXES:
            x, y = ([p for p, t in enumerate(plain) if re.fullmatch(f"{_BEFORE}(?:{one}){_AFTER}", t)] for one in axes)
            if x and y:
                return line, titles, (x[0], y[0])
    # Only now, since "Location" may be a title row, and 45,741 under it one number.
    for index, (line, titles) in enumerate(rows):
        for place, title in enumerate(titles):
            names_a_place = _y_is_first(title) is not None or _PLACE.fullmatch(_plain(title))
            if names_a_place and any(_pair(cell(row, place)) for _, row in rows[index + 1 :]):
                return line, titles, (place,)
    return None


def _plain(title: str) -> str:
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFD", title.lower()))


def _y_is_first(title: str) -> bool | None:
    """True for a title such as "lat, lon", False for "lon, lat", and None if it does not name both."""
    for x, y in _AXES:
        for first, second in ((y, x), (x, y)):
            if re.fullmatch(f"(?:{_PLACE.pattern}|{_BEFORE})(?:{first})(?:{second}){_AFTER}", _plain(title)):
                return first == y
    return None


def _pair(text: str) -> list[str] | None:
    """The two coordinates in a cell."""
    for between in _BETWEEN:
        parts = re.split(between, text.strip("()[] "))
        if len(parts) == 2 and all(_angle(one) is not None or NUMBER.fullmatch(one.replace(",", ".")) for one in parts):
            return parts
    return None


def _parted(column: Column, title: str, limits: Limits) -> list[Column]:
    """x and y from cells that hold both, in the order that their hemispheres show, or else the title."""
    x, y, by_title = {}, {}, _y_is_first(title)
    for line, text in column.items():
        if not text:
            continue
        where = f"{limits.source}, line {line}: '{text[:40]}'"
        if not (pair := _pair(text)):
            raise CatalogError(f"{where} is not two coordinates, such as 45.741, 20.151. Correct it, or empty it.")
        hemisphere = re.search(r"^[NSEW]|[NSEW]$", pair[0].upper())
        y_is_first = hemisphere[0] in "NS" if hemisphere else by_title
        if y_is_first is None:
            raise CatalogError(f"{where} could be in either order. Title the column 'lat, lon' or 'lon, lat'.")
        x[line], y[line] = pair[::-1] if y_is_first else pair
    return [x, y]


def _is_shape(text: str) -> bool:
    """WKT, or GeoJSON as Earth Engine exports it. Not a name such as "Point (north)"."""
    return bool(_GEOJSON.match(text) or (is_wkt(text) and re.search(r"\d\s+[-+−]?\.?\d|EMPTY$", text.upper())))


def _shapes(column: Column, limits: Limits) -> dict[int, Feature]:
    shapes = {}
    for line, text in column.items():
        if not text:
            continue
        where = f"{limits.source}, line {line}"
        read = read_wkt if is_wkt(text) else read_geojson if text.startswith("{") else None
        found = read(text, replace(limits, source=where)) if read else []
        if len(found) != 1:
            raise CatalogError(
                f"{where}: '{text[:40]}' is not WKT or GeoJSON of one shape. Correct it, or delete the row."
            )
        shapes[line] = found[0]
    return shapes


def _points(columns: list[Column], titles: list[str], limits: Limits) -> dict[int, Feature]:
    x, y = (
        _coordinates(one, columns, f"{limits.source}, column '{title}'")
        for one, title in zip(columns, titles, strict=True)
    )
    for line in sorted(x.keys() ^ y.keys()):
        raise CatalogError(
            f"{limits.source}, line {line} has only one of {' and '.join(titles)}. Complete or delete it."
        )
    return {line: Feature(shapely.Point(x[line], y[line])) for line in x}


def _coordinates(column: Column, both: list[Column], place: str) -> dict[int, float]:
    """No angle has thousands, so in a column of angles 45,741 and 45.741 are the same."""
    angles = {line: _angle(text) for line, text in column.items()}
    if any(angle is not None and abs(angle) > 360 for angle in angles.values()):
        angles = dict.fromkeys(column)
    others = {line: column[line] for line, angle in angles.items() if angle is None}
    known = {line: angle for line, angle in angles.items() if angle is not None}
    return known | read_numbers(others, uses_decimal_comma(both), place)


def _angle(text: str) -> float | None:
    """Decimal degrees, or degrees, minutes and seconds, with a sign or a hemisphere."""
    found = _DEGREES.fullmatch(text.lower().replace(",", ".").replace("−", "-").replace("–", "-"))
    if not found or max(float(found[4] or 0), float(found[5] or 0)) >= 60:
        return None
    size = float(found[3]) + float(found[4] or 0) / 60 + float(found[5] or 0) / 3600
    return -size if found[2] == "-" or (found[1] or found[6]) in ("s", "w") else size
