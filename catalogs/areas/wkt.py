"""Well-known text, with or without PostGIS's SRID prefix: one geometry, or one after another.

Shapely parses each geometry. This only splits the text, since GEOS knows neither the prefix nor several in a row.
"""

import re

import numpy as np
import shapely

from catalogs.areas.features import Feature
from catalogs.areas.limits import Limits
from catalogs.errors import CatalogError

_TYPES = r"(?:(?:MULTI)?(?:POINT|LINESTRING|POLYGON)|GEOMETRYCOLLECTION)"
_HEAD = rf"[\"']?(?:SRID\s*=\s*(\d+)\s*;\s*)?(?={_TYPES}\s*(?:ZM|Z|M)?\s*(?:\(|EMPTY))"
_START = re.compile(rf"\s*{_HEAD}", re.IGNORECASE)
_LINE_START = re.compile(rf"^[ \t]*{_HEAD}", re.IGNORECASE | re.MULTILINE)
_DEEPEST = 100


def is_wkt(text: str) -> bool:
    return bool(_START.match(text))


def read_wkt(text: str, limits: Limits) -> list[Feature]:
    limits.check_vertices(text.count(","))
    text = text.replace("\u2212", "-").replace("\xa0", " ").strip()
    starts, depth, previous = [], 0, 0
    for start in _LINE_START.finditer(text):
        depth += text.count("(", previous, start.start()) - text.count(")", previous, start.start())
        previous = start.start()
        if depth == 0:  # Otherwise it is a member of a collection.
            starts.append(start)
    ends = [start.start() for start in starts[1:]] + [len(text)]
    features = []
    for number, (start, end) in enumerate(zip(starts, ends, strict=True), 1):
        body = text[start.end() : end].strip("\"';, \t\n")
        crs = f"EPSG:{start[1]}" if start[1] and start[1] != "0" else None
        features.append(Feature(_geometry(body, f"shape {number} of {limits.source}"), crs=crs))
    return features


def _geometry(text: str, where: str) -> shapely.Geometry:
    if text.upper().count("GEOMETRYCOLLECTION") > _DEEPEST:  # GEOS recurses without a limit.
        raise CatalogError(f"Cannot read {where}: it nests too many collections. Save it as a MULTIPOLYGON.")
    try:
        with np.errstate(all="ignore"):  # NaN is refused later.
            return shapely.force_2d(shapely.from_wkt(text))
    except shapely.errors.ShapelyError as error:
        reason = str(error).split(": ", 1)[-1].strip()[:200]
        raise CatalogError(
            f"Cannot read {where} as WKT: {reason}. Write x and y with decimal points and a space between them, "
            "and end each ring on its first point, as in POLYGON ((20 45, 20.1 45, 20.1 45.1, 20 45))."
        ) from None
