import json
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pyogrio
import pytest
import shapely
from pyproj import Transformer
from shapely.geometry import mapping

from catalogs.areas import project_area, read_area, read_fields
from catalogs.errors import CatalogError

NORTH = shapely.box(20.1, 45.72, 20.12, 45.73).difference(shapely.box(20.105, 45.723, 20.11, 45.726))
SOUTH = shapely.MultiPolygon([shapely.box(20.1, 45.7, 20.11, 45.71), shapely.box(20.12, 45.7, 20.13, 45.71)])
FIELDS = {"Pré du nord": NORTH, "South": SOUTH}
FARM = NORTH | SOUTH


def moved(shape, crs):
    transformer = Transformer.from_crs(4326, crs, always_xy=True)
    return shapely.transform(shape, lambda points: np.column_stack(transformer.transform(*points.T)))


def collection(shapes=(NORTH, SOUTH), properties=None, **members):
    properties = properties or [{"name": name} for name in FIELDS]
    features = [
        {"type": "Feature", "properties": row, "geometry": shape and mapping(shape)}
        for shape, row in zip(shapes, properties, strict=True)
    ]
    return {"type": "FeatureCollection", "features": features, **members}


def export(path, crs="EPSG:4326", shapes=(NORTH, SOUTH), kind="MultiPolygon", **options):
    path.parent.mkdir(exist_ok=True)
    options["driver"] = "KML" if path.suffix == ".kml" else None
    geometry = shapely.to_wkb([moved(shape, crs) for shape in shapes])
    names = [np.array(list(FIELDS), object)]
    pyogrio.raw.write(path, geometry, names, ["Name"], crs=crs, geometry_type=kind, **options)
    return path


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def assert_same(found, expected):
    assert found.is_valid
    assert not found.has_z
    assert found.geom_type in ("Polygon", "MultiPolygon")
    assert found.symmetric_difference(expected).area < 1e-3 * expected.area


def assert_farm(path, **options):
    assert_same(read_area(path, **options), FARM)
    fields = read_fields(path, **options)
    assert [field.name for field in fields] == list(FIELDS)
    for field in fields:
        assert_same(field.geometry, FIELDS[field.name])


@pytest.fixture
def save(tmp_path):
    def save(content, name="ma ferme!.geojson", encoding="utf-8"):
        text = content if isinstance(content, str) else json.dumps(content, ensure_ascii=False, indent=1)
        (tmp_path / name).write_text(text, encoding, newline="\r\n")
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "document",
    [
        mapping(FARM),
        mapping(shapely.force_3d(FARM, 80)),
        mapping(shapely.GeometryCollection([NORTH, SOUTH, NORTH.centroid])),
        {"type": "Feature", "geometry": mapping(FARM), "properties": None},
        collection()["features"],
        "".join(f"\x1e{json.dumps(feature)}\n" for feature in collection()["features"]),
        collection([NORTH, None, SOUTH], [{}, {}, {}]),
        collection(crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}),
        collection(crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::4326"}}),
        mapping(moved(FARM, 3857)) | {"crs": {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}},
        mapping(moved(FARM, 32634)) | {"crs": {"type": "EPSG", "properties": {"code": 32634}}},
        FARM.wkt.lower(),
        shapely.force_3d(FARM).wkt,
        f"{NORTH.wkt}\n\n{SOUTH.wkt}\n",
        f"GEOMETRYCOLLECTION (\n  {NORTH.wkt},\n  {SOUTH.wkt}\n)",
        f"SRID=32634;{moved(FARM, 32634).wkt}",
    ],
    ids=lambda _: "",
)
def test_forms_of_geojson_and_wkt(save, document):
    assert_same(read_area(save(document)), FARM)


@pytest.mark.parametrize("text", [FARM.wkt, json.dumps(mapping(FARM))])
def test_inline_text(text):
    assert_same(read_area(text), FARM)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(save, tmp_path, encoding):
    assert_farm(save(collection(), encoding=encoding))
    assert_farm(save(export(tmp_path / "farm.kml").read_text("utf-8"), "copy.kml", encoding))


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32634", "EPSG:3035", "EPSG:3844"])
def test_what_a_gis_exports(tmp_path, suffix, crs):
    assert_farm(export(tmp_path / "mes données" / f"farm 2.0.{suffix}", crs))


def test_archives(tmp_path):
    folder = export(tmp_path / "parts" / "farm.shp", "EPSG:32634").parent
    members = {f"export/v1/FARM{part.suffix.upper()}": part.read_bytes() for part in folder.iterdir()}
    assert_farm(zipped(tmp_path / "farm.zip", members | {"__MACOSX/export/._FARM.SHP": "junk", "notes.json": "{}"}))
    assert_farm(zipped(tmp_path / "farm.kmz", {"doc.kml": export(tmp_path / "farm.kml").read_bytes()}))
    with pytest.raises(CatalogError, match=r"2 layers.*--layer"):
        read_area(zipped(tmp_path / "two.zip", members | {"roads.shp": ""}))
    with pytest.raises(CatalogError, match="no shapes in it"):
        read_area(zipped(tmp_path / "none.zip", {"notes.txt": "hello"}))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_shapefile_that_does_not_state_its_encoding(tmp_path, encoding):
    path = export(tmp_path / "farm.shp", encoding=encoding)
    path.with_suffix(".cpg").unlink()
    assert_farm(path)


def test_a_shapefile_with_parts_missing(tmp_path):
    path = export(tmp_path / "farm.shp", "EPSG:32634")
    assert_farm(path.with_suffix(".dbf"))
    path.with_suffix(".prj").unlink()
    with pytest.raises(CatalogError, match=r"metres.*--aoi-crs"):
        read_area(path)
    assert_farm(path, crs="EPSG:32634")
    path.with_suffix(".shx").unlink()
    with pytest.raises(CatalogError, match=r"lacks its \.shx"):
        read_area(path)


@pytest.mark.parametrize("suffix", [".shp", ".shx", ".dbf", ".prj", ".gpkg"])
def test_a_file_cut_short_is_refused_not_half_read(tmp_path, suffix):
    path = export(tmp_path / ("farm.gpkg" if suffix == ".gpkg" else "farm.shp"), "EPSG:32634")
    content = path.with_suffix(suffix).read_bytes()
    path.with_suffix(suffix).write_bytes(content[: len(content) * 9 // 10])
    with pytest.raises(CatalogError, match="farm"):
        read_area(path)


def test_layers_of_a_geopackage(tmp_path):
    path = export(tmp_path / "farm.gpkg", shapes=[NORTH.centroid, SOUTH.centroid], kind="Point", layer="wells")
    assert_farm(export(path, layer="fields"))
    with pytest.raises(CatalogError, match="2 layers: county, fields"):
        read_area(export(path, layer="county"))


@pytest.mark.parametrize("name", ["link.vrt", "link.shp", "link.gpkg", "link.geojson"])
def test_a_file_that_points_at_another_is_not_followed(tmp_path, save, name):
    target = export(tmp_path / "other" / "farm.gpkg")
    export(tmp_path / "link.shp")
    layer = f'<OGRVRTLayer name="farm"><SrcDataSource>{target}</SrcDataSource></OGRVRTLayer>'
    path = save(f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>", name)
    with pytest.raises(CatalogError, match=r"not KML|another format"):
        read_area(path)
    with pytest.raises(CatalogError):
        read_area(zipped(tmp_path / "link.zip", {name: path.read_bytes()}))


def test_virtual_tables_are_refused(tmp_path):
    path = export(tmp_path / "farm.gpkg")
    with closing(sqlite3.connect(path)) as database:
        database.execute("CREATE VIRTUAL TABLE notes USING fts5(body)")
    with pytest.raises(CatalogError, match="virtual table, 'notes'"):
        read_area(path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("POINT (20 45)", "a point.*--buffer"),
        ("LINESTRING (20 45, 21 45)", "a line.*--buffer"),
        (collection([NORTH, SOUTH.centroid]), "Feature 2 .* a point"),
        ("POLYGON ((20 45, 21 45, 22 45, 20 45))", "no area"),
        ("POLYGON EMPTY", "no shapes"),
        ({"type": "FeatureCollection", "features": []}, "no shapes"),
        ("POLYGON ((31 110, 32 110, 32 111, 31 110))", "swapped"),
        ("POLYGON ((0 80, 120 80, -120 80, 0 80))", "pole"),
        ("POLYGON ((20 45, 21 45", "as WKT"),
        ("POLYGON ((20 45, nan 45, 21 46, 20 45))", "not a number"),
        (f"SRID=32634;{NORTH.wkt}", "in degrees"),
        (f"SRID=999999;{NORTH.wkt}", "not a known one.*--aoi-crs"),
        (collection(crs={"type": "link", "properties": {"href": "farm.prj"}}), "--aoi-crs"),
        ('{"type": "Polygon",\n "coordinates": [[[1, 2],]]}', "line 2"),
        ({"type": "Polygon", "coordinates": [[20, 45], [21, 45], [21, 46]]}, "nested"),
        ({"type": "Topology", "arcs": []}, "TopoJSON"),
        ({"features": [{"geometry": {"rings": []}}]}, "Esri JSON"),
        ("[" * 500_000, "too deeply"),
        ("<kml><NetworkLink><Link><href>farm.kml</href></Link></NetworkLink></kml>", "only links"),
        ('<!DOCTYPE kml [<!ENTITY a "b">]><kml/>', "entities"),
        ("<kml><Placemark>", "not valid KML"),
        ("lat,lon\n45,20", "is a point.*--buffer"),
        ("crop,yield\nmaize,9", "not in a format|no column"),
    ],
    ids=lambda _: "",
)
def test_refusals_name_the_cause(save, content, cause):
    with pytest.raises(CatalogError, match=cause):
        read_area(save(content))


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32634"])
def test_crossed_and_overlapping_polygons_keep_all_their_land(crs):
    bow_tie = shapely.Polygon([(20, 45), (20.02, 45.02), (20.02, 45), (20, 45.02)])
    overlapping = shapely.MultiPolygon([shapely.box(20, 45, 20.02, 45.01), shapely.box(20.01, 45, 20.03, 45.01)])
    assert read_area(moved(bow_tie, crs).wkt, crs=crs).area == pytest.approx(0.0002, rel=1e-3)
    assert read_area(moved(overlapping, crs).wkt, crs=crs).area == pytest.approx(0.0003, rel=1e-3)


@pytest.mark.parametrize(("east", "crs"), [(-179.9, "EPSG:4326"), (180.1, "EPSG:4326"), (180.1, "EPSG:32760")])
def test_shapes_across_180(east, crs):
    hole = shapely.box(-179.98, -17.06, -179.97, -17.05)
    shape = shapely.Polygon(shapely.box(179.9, -17.1, east, -17).exterior, [hole.exterior])
    expected = shapely.box(179.9, -17.1, 180, -17) | shapely.box(-180, -17.1, -179.9, -17) - hole
    assert_same(read_area(moved(shape, crs).wkt if crs != "EPSG:4326" else shape.wkt, crs=crs), expected)


@pytest.mark.parametrize(("point", "zone"), [("21 0", 32634), ("21 70", 32634), ("179.999 -17", 32760)])
def test_a_buffer_is_in_metres_anywhere(point, zone):
    disc = project_area(read_area(f"POINT ({point})", buffer=500), zone)
    assert disc.area == pytest.approx(np.pi * 500**2, rel=0.01)
    assert disc.bounds[2] - disc.bounds[0] == pytest.approx(1000, rel=0.01)


@pytest.mark.parametrize("name", ["farm.geojson", "farm.gpkg", "farm.shp", "farm.kml", "farm.wkt"])
def test_limits_name_their_option(tmp_path, save, name):
    path = save(FARM.wkt, name) if name.endswith("wkt") else export(tmp_path / name)
    assert_same(read_area(path, max_vertices=20), FARM)
    with pytest.raises(CatalogError, match="--max-vertices"):
        read_area(path, max_vertices=19)
    with pytest.raises(CatalogError, match="--max-file-mb"):
        read_area(path, max_file_mb=0.0001)


def test_the_size_limit_applies_to_what_a_zip_holds(tmp_path):
    path = zipped(tmp_path / "farm.kmz", {"doc.kml": " " * 2_000_000})
    with pytest.raises(CatalogError, match=r"2 MB.*--max-file-mb"):
        read_area(path, max_file_mb=1)


@pytest.mark.parametrize(
    ("rows", "column", "names"),
    [
        ([{"id": 1, "Field_Name": "a"}, {"id": 2, "Field_Name": "b"}], None, ["a", "b"]),
        ([{"name": None, "ID": 7.0}, {"name": "", "ID": 8}], None, ["7", "8"]),
        ([{"crop_name": "soy", "lpis_id": "x"}, {"crop_name": "soy", "lpis_id": "y"}], None, ["x", "y"]),
        ([{"area": 1.5}, {"area": 2.5}], None, ["Field 1", "Field 2"]),
        ([{"name": "a"}, {"name": " a "}, {"name": "a (2)"}, {}], None, ["a", "a (3)", "a (2)", "Field 4"]),
        ([{"name": "a", "Crop": "=soy"}, {"name": "b", "Crop": "007"}], "crop", ["=soy", "007"]),
    ],
)
def test_field_names(save, rows, column, names):
    fields = read_fields(save(collection([NORTH] * len(rows), rows)), name_column=column)
    assert [field.name for field in fields] == names


def test_a_mistyped_column_gets_the_nearest(save):
    with pytest.raises(CatalogError, match=r"--name-column\. Did you mean 'name'"):
        read_fields(save(collection()), name_column="nmae")
