"""Find out what a user's area is, by its content rather than its name, and hand it to that format's reader."""

import io
import os
import re
import zipfile
import zlib
from pathlib import Path, PurePosixPath

from catalogs.areas.features import Feature
from catalogs.areas.geojson import read_geojson
from catalogs.areas.kml import read_kml
from catalogs.areas.limits import Limits, choose_layer
from catalogs.areas.table import read_table
from catalogs.areas.wkt import is_wkt, read_wkt
from catalogs.errors import CatalogError, redact
from catalogs.tables.rows import Table, is_workbook
from catalogs.text import decode_text

_ZIP, _SQLITE, _SHAPEFILE = b"PK", b"SQLite format 3\x00", b"\x00\x00\x27\x0a"
_SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_ARCHIVED = (".shp", ".gpkg", ".kml", ".geojson", ".json", ".wkt", ".csv")  # In order of preference.
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, OSError, ValueError)
# How JSON, XML and WKT begin, and a table's title such as "[Draft]" or "Point (north) samples" does not.
_SURELY_SHAPES = re.compile(
    r"""[\s\[]*\{\s*["']|\s*<(\?|!|kml|Document|Folder|Placemark)|[^\n(]*\([A-Z\s(]*[-+−]?[\d.]+[,\s]+[-+−]?[\d.]"""
)
_UNQUOTED_WKT = re.compile(r",\s?(MULTI)?(POLYGON|LINESTRING)[ ZM]*\(", re.IGNORECASE)
_FORMATS = (
    "Give GeoJSON, a GeoPackage, a shapefile, KML, KMZ, WKT, "
    "or a table with titled columns of longitude and latitude or WKT."
)


def is_inline(area: str | Path) -> bool:
    """Whether ``area`` is itself WKT or GeoJSON, rather than the name of a file."""
    text = str(area)
    return (is_wkt(text) or text.lstrip().startswith("{")) and not os.path.exists(text)  # noqa: PTH110 (long names)


def read_features(area: str | Path, limits: Limits) -> list[Feature]:
    if is_inline(area):
        return _from_text(str(area), limits)
    if re.match(r"[a-z][a-z0-9]+://", str(area), re.IGNORECASE):
        raise CatalogError(f"{redact(str(area))} is a URL. Download it, and give the path of the file.")
    path = Path(area)
    content = limits.read(path)
    if is_workbook(content):
        return _from_table(content, limits)
    if limits.layer and not content.startswith((_ZIP, _SQLITE)):
        raise CatalogError(f"{limits.source} has no layers to choose from. Leave out --layer.")
    if content.startswith(_ZIP):
        return _from_files(_unpack(content, limits), limits)
    path = path.expanduser()
    if content.startswith(_SQLITE):
        log = path.with_name(f"{path.name}-wal")
        return _from_files({".gpkg": content} | ({".gpkg-wal": limits.read(log)} if log.exists() else {}), limits)
    if path.suffix.lower() in _SHAPEFILE_PARTS:
        parts = [part for part in path.parent.iterdir() if _belongs(part.name, path.name)]
        limits.check_bytes(sum(part.stat().st_size for part in parts if part.exists()))
        return _from_files({part.suffix.lower(): limits.read(part) for part in parts}, limits)
    return _from_files({"": content}, limits)


def _belongs(name: str, shapefile: str) -> bool:
    """Whether both names are parts of one shapefile."""
    (stem, suffix), (other_stem, other_suffix) = ((part[:-4], part[-4:].lower()) for part in (name, shapefile))
    return stem == other_stem and suffix in _SHAPEFILE_PARTS and other_suffix in _SHAPEFILE_PARTS


def _from_files(files: dict[str, bytes], limits: Limits) -> list[Feature]:
    """``files`` maps the suffixes of one dataset's files to their content."""
    if files.keys().isdisjoint((".gpkg", *_SHAPEFILE_PARTS)):
        (content,) = files.values()
        try:
            text = decode_text(content, limits.source)
        except CatalogError as error:
            raise CatalogError(f"{error} {_FORMATS}") from None
        return _from_text(text, limits)

    from catalogs.areas import ogr  # A second GDAL, and pandas: only for those who need them.

    for suffix, signature in {".gpkg": _SQLITE, ".shp": _SHAPEFILE, ".shx": _SHAPEFILE}.items():
        if not files.get(suffix, signature).startswith(signature):
            raise CatalogError(f"The {suffix} file of {limits.source} is damaged, or of another format. {_FORMATS}")
    return ogr.read_geopackage(files, limits) if ".gpkg" in files else ogr.read_shapefile(files, limits)


def _from_text(text: str, limits: Limits) -> list[Feature]:
    opening = text.lstrip()[:1]
    could_be_title = (opening in "{[<" or is_wkt(text)) and not _SURELY_SHAPES.match(text)
    if could_be_title and (features := read_table(Table(text, limits.source, limits.max_bytes), limits)):
        return features
    if opening in ("{", "["):
        return read_geojson(text, limits)
    if opening == "<":
        return read_kml(text, limits)
    if is_wkt(text):
        return read_wkt(text, limits)
    return _from_table(text, limits)


def _from_table(content: bytes | str, limits: Limits) -> list[Feature]:
    features = read_table(Table(content, limits.source, limits.max_bytes), limits)
    if features is None and isinstance(content, str) and _UNQUOTED_WKT.search(content):
        raise CatalogError(f"The commas in the WKT of {limits.source} part it into cells. Put each in double quotes.")
    if features is None:
        raise CatalogError(f"{limits.source} is not in a format that can be read. {_FORMATS}")
    return features


def _unpack(content: bytes, limits: Limits) -> dict[str, bytes]:
    """The files of the one dataset in a zip or KMZ, by suffix. Nothing is read past its declared size."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            main = _main_member(archive.namelist(), limits)
            members = [info for info in archive.infolist() if info.filename == main or _belongs(info.filename, main)]
            limits.check_bytes(sum(member.file_size for member in members))
            files = {}
            for member in members:
                if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError("it uses an unusual compression")  # Whose output zipfile does not bound.
                with archive.open(member.filename) as stream:
                    files[PurePosixPath(member.filename).suffix.lower()] = stream.read(member.file_size)
            return files
    except _ZIP_FAULTS as error:
        raise CatalogError(f"Cannot unpack {limits.source}: {error}. Unzip it yourself, or copy it again.") from None


def _main_member(names: list[str], limits: Limits) -> str:
    if "doc.kml" in names:
        return "doc.kml"
    visible = [name for name in names if not PurePosixPath(name).name.startswith(".")]  # macOS adds ._ twins.
    for suffix in _ARCHIVED:
        found = [name for name in visible if name.lower().endswith(suffix)]
        if found:
            # The layer of a lone GeoPackage lies inside it.
            return found[0] if suffix == ".gpkg" and len(found) == 1 else choose_layer(found, limits)
    raise CatalogError(f"{limits.source} is a zip file with no shapes in it. {_FORMATS}")
