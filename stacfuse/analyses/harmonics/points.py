"""Labelled points from a user's file, in any format that areas come in."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np
import shapely
from pyproj import Transformer
from pyproj.exceptions import ProjError

from catalogs.areas import DEFAULT_MAX_FILE_MB, DEFAULT_MAX_VERTICES
from catalogs.areas.features import Feature
from catalogs.areas.formats import read_features
from catalogs.areas.geometry import WGS84
from catalogs.areas.limits import Limits
from catalogs.areas.naming import as_text, find_column
from catalogs.errors import CatalogError

logger = logging.getLogger(__name__)

_MAX_BYTES = int(DEFAULT_MAX_FILE_MB * 1e6)


class Points(NamedTuple):
    """Arrays with one entry for each point. ``source`` names the file."""

    longitude: np.ndarray
    latitude: np.ndarray
    labels: np.ndarray
    source: str


def read_points(path: str | Path, label_column: str = "label", crs: str | None = None) -> Points:
    """The features that have a label. A polygon stands for one point inside it; ``crs`` overrides the file's."""
    source = str(path)
    features = read_features(path, Limits(source, DEFAULT_MAX_VERTICES, _MAX_BYTES))
    column = _find_column(label_column, features, source)
    labelled = [f for f in features if f.geometry and as_text(f.properties.get(column))]
    if unplaced := sum(not f.geometry and bool(as_text(f.properties.get(column))) for f in features):
        logger.warning("%s of the labelled rows of %s had no coordinates, and were left out.", unplaced, source)
    if not labelled:
        raise CatalogError(f"No point in {source} has a value in the column '{column}'. Choose another --label-column.")
    places = shapely.get_coordinates(shapely.point_on_surface([feature.geometry for feature in labelled]))
    systems = np.array([crs or feature.crs or str(WGS84) for feature in labelled])
    for system in np.unique(systems):
        try:
            to_degrees = Transformer.from_crs(str(system), WGS84, always_xy=True)
        except ProjError:
            raise CatalogError(
                f"The CRS of {source}, {system[:80]}, is not a known one. Name it as in --points-crs EPSG:32634."
            ) from None
        places[systems == system] = np.column_stack(to_degrees.transform(*places[systems == system].T))
    return Points(places[:, 0], places[:, 1], np.array([as_text(f.properties[column]) for f in labelled]), source)


def _find_column(wanted: str, features: list[Feature], source: str) -> str:
    if not features:
        raise CatalogError(f"There are no points in {source}. Check that it is the right file.")
    columns = list(dict.fromkeys(title for feature in features for title in feature.properties))
    return find_column(wanted, columns, source, "--label-column")
