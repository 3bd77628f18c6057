"""Tables with shapes as the layers of a GeoPackage."""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import shapely
from pyogrio.raw import write

from catalogs.errors import CatalogError

# SQLite's own limit is 2000.
_MOST_COLUMNS = 1990


def to_geopackage(
    layers: Mapping[str, tuple[pd.DataFrame, Sequence[shapely.Geometry]]], crs: str = "EPSG:4326"
) -> bytes:
    """Each layer is a table and a shape for each of its rows: all points, or all polygons. An empty one is NULL."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "layers.gpkg")
        for name, (table, shapes) in layers.items():
            check_columns(len(table.columns))
            are_points = {shape.geom_type for shape in shapes if not shape.is_empty} == {"Point"}
            columns = [_values(column) for _, column in table.items()]
            write(
                path,
                shapely.to_wkb(np.array([None if shape.is_empty else shape for shape in shapes], object)),
                columns,
                _distinct(table.columns),
                field_mask=[column.isna().to_numpy() for _, column in table.items()],
                layer=name,
                driver="GPKG",
                geometry_type="Point" if are_points else "MultiPolygon",
                promote_to_multi=not are_points,
                crs=crs,
                # Older releases of QGIS warn of the versions after this.
                dataset_options={"VERSION": "1.2"},
            )
        return path.read_bytes()


def check_columns(count: int) -> None:
    if count > _MOST_COLUMNS:
        raise CatalogError(
            f"The table would have {count:,} columns, and a GeoPackage holds {_MOST_COLUMNS:,}. Write a .csv or a "
            ".parquet file, or pass --long."
        )


def _values(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "M":
        return column.to_numpy("datetime64[D]")
    if column.dtype.kind in "iu":
        return column.fillna(0).to_numpy(np.int64)
    return column.to_numpy() if column.dtype.kind in "fb" else column.astype(str).to_numpy(object)


def _distinct(titles: pd.Index) -> list[str]:
    """A GeoPackage ignores case in its columns' names, and has two columns of its own."""
    taken, names = {"fid", "geom", ""}, []
    for name in map(str, titles):
        while name.lower() in taken:
            name += "_"
        taken.add(name.lower())
        names.append(name)
    return names
