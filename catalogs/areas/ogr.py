"""Shapefiles and GeoPackages, through GDAL.

GDAL chooses its driver by name and content, and some drivers open whatever a file names. So it is given only private
copies with fixed names, whose first bytes are those of the two formats.
"""

import logging
import sqlite3
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError

from catalogs.areas.features import Feature
from catalogs.areas.limits import Limits, choose_layer
from catalogs.errors import CatalogError

logger = logging.getLogger(__name__)

_SHAPEFILE_LENGTH = slice(24, 28)  # In 16-bit words.
_DBF_CODE_PAGE = slice(29, 30)
_VAGUE_CODE_PAGES = (b"\x00", b"\x57")  # None, and "that of the computer".
_FAULTS = (DataSourceError, DataLayerError, sqlite3.Error, shapely.errors.ShapelyError, ValueError, NotImplementedError)


def read_shapefile(files: Mapping[str, bytes], limits: Limits) -> list[Feature]:
    """``files`` maps each lower-case suffix to its content."""
    missing = [suffix for suffix in (".shp", ".shx") if suffix not in files]
    if missing:
        raise CatalogError(
            f"{limits.source} lacks its {missing[0]} file. Keep a shapefile's .shp, .shx, .dbf and .prj together."
        )
    if len(files[".shp"]) < 2 * int.from_bytes(files[".shp"][_SHAPEFILE_LENGTH]):
        raise CatalogError(f"The .shp file of {limits.source} is cut short. Copy or export it again.")
    with _private_copy(files, limits.source) as folder:
        try:
            # With no .cpg, GDAL assumes Latin-1; but text that decodes as UTF-8 almost surely is UTF-8.
            unstated = ".cpg" not in files and files.get(".dbf", b"")[_DBF_CODE_PAGE] in _VAGUE_CODE_PAGES
            return _read_layer(folder / "area.shp", None, limits, "utf-8" if unstated else None)
        except UnicodeDecodeError:
            logger.warning("The text in %s is not UTF-8, so it was read as Windows-1252.", limits.source)
            return _read_layer(folder / "area.shp", None, limits, "cp1252")


def read_geopackage(files: Mapping[str, bytes], limits: Limits) -> list[Feature]:
    """``files`` has ".gpkg", and ".gpkg-wal" where a program has yet to merge its latest edits."""
    with _private_copy(files, limits.source) as folder:
        path = folder / "area.gpkg"
        layers = [(name, kind) for name, kind in _checked_layers(path, limits.source) if kind]
        areas = [name for name, kind in layers if "Point" not in kind and "Line" not in kind]
        if not layers:
            return []
        name = choose_layer(areas if areas and limits.layer is None else [name for name, _ in layers], limits)
        if len(layers) > 1 and limits.layer is None:
            logger.warning(
                "Using '%s', the only layer of polygons in %s. --layer chooses another.", name, limits.source
            )
        return _read_layer(path, name, limits)


@contextmanager
def _private_copy(files: Mapping[str, bytes], source: str) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Remarks on dropped heights and ring order, naming the copy.
        for suffix, content in files.items():
            Path(folder, f"area{suffix}").write_bytes(content)
        try:
            yield Path(folder)
        except _FAULTS as error:
            reason = str(error).split(";")[0].replace(folder, "").rstrip(".")
            raise CatalogError(f"Cannot read {source}: {reason}. Export it again.") from None


def _checked_layers(path: Path, source: str) -> list[tuple[str, str | None]]:
    """Each layer's name and geometry type. A virtual table can stand for another file, and a view can run for ever."""
    with closing(sqlite3.connect(path)) as database:
        schema = database.execute("SELECT type, name, rootpage, sql FROM sqlite_master").fetchall()
        if not any(name == "gpkg_contents" for _, name, _, _ in schema):
            raise CatalogError(f"{source} is a database, but not a GeoPackage. Export it as one.")
    for kind, name, page, sql in schema:
        index = "".join(str(sql).lower().split()).endswith("usingrtree(id,minx,maxx,miny,maxy)")
        if kind == "view" or (kind == "table" and not page and not index):
            raise CatalogError(f"{source} has a view or virtual table, '{name}'. Export the layer by itself.")
    return [(name, kind) for name, kind in pyogrio.list_layers(path)]


def _read_layer(path: Path, layer: str | None, limits: Limits, encoding: str | None = None) -> list[Feature]:
    about, _, shapes, columns = pyogrio.raw.read(
        path, layer=layer, encoding=encoding, force_2d=True, datetime_as_string=True
    )
    if about["crs"] is None and path.with_suffix(".prj").exists():
        about["crs"] = "a .prj file that cannot be read"
    crs = None if "Undefined" in (about["crs"] or "") else about["crs"]
    features, vertices = [], 0
    for shape, *values in zip(shapes, *(column.tolist() for column in columns), strict=True):
        geometry = shapely.from_wkb(shape)
        vertices += shapely.get_num_coordinates(geometry)
        limits.check_vertices(vertices)
        features.append(Feature(geometry, dict(zip(about["fields"], values, strict=True)), crs))
    return features
