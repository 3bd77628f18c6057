"""Points and outlines in tables, layers, and shrinking."""

import openpyxl
import pytest
import shapely

from catalogs.areas import read_area, read_fields
from catalogs.errors import CatalogError

SQUARE = "POLYGON ((20.151 45.741, 20.153 45.741, 20.153 45.743, 20.151 45.743, 20.151 45.741))"
POINTS = {
    "plain": "id,lat,lon,crop\nP1,45.741,-20.151,maize\n",
    "semicolons and a title": "Plots 2021;;\n\nid;Latitude;Longitude;crop\nP1;45,741;-20,151;maize\n",
    "quoted commas": 'id,LAT_DD,LONG_DD,crop\nP1,"45,741","−20,151",maize\n',
    "tabs and x, y": "X\tY\tid\tcrop\n-20.151\t45.741\tP1\tmaize\n",
    "minutes and seconds": "id;Latitude (°);Longitude (°);crop\nP1;45°44'27.6\"N;20° 9' 3.6\" W;maize\n",
    "WKT": "id;geometry;crop\nP1;POINT (-20.151 45.741);maize\n",
    "units, totals": "id,field_lat,field_lon,crop\n,deg,deg,\nP1,45.741,-20.151,maize\nTotal,45.741,-20.151\n",
    "length and width": "id;Länge (m);Breite (m);lat;lon;crop\nP1;20;6;45,741;-20,151;maize\n",
    "a name like WKT": "id,place,lat,lon,crop\nP1,Point (north),45.741,-20.151,maize\n",
    "no shape at first": "id,wkt,crop\nP0,,oats\nP1,POINT (-20.151 45.741),maize\n",
    "PostGIS": "id,crop,geom\nP1,maize,SRID=4326;POINT(-20.151 45.741)\n",
    "QGIS": 'WKT,id,crop\n"POINT Z (-20.151 45.741 80)",P1,maize\n',
    "Earth Engine": 'id,crop,.geo\nP1,maize,"{""type"":""Point"",""coordinates"":[-20.151,45.741]}"\n',
    "one column": 'id,"lat, lon",crop\nP1,"45.741, -20.151",maize\n',
    "one column, x first": "id;Lon/Lat;crop\nP1;(-20,151 45,741);maize\n",
    "one column with hemispheres": "id;GPS;crop\nP1;20°9'3.6\"W 45°44'27.6\"N;maize\n",
    "a title like a column": "Location;North farm\nlat;lon;id;crop\n45,741;-20,151;P1;maize\n",
    "a title like JSON": "[2021 survey]\nid,lat,lon,crop\nP1,45.741,-20.151,maize\n",
    "a title like XML": "<Draft>\nid,lat,lon,crop\nP1,45.741,-20.151,maize\n",
    "a title like WKT": "Point (north) samples\nid,wkt,crop\nP1,POINT (-20.151 45.741),maize\n",
}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "plots.csv").write_text(text, encoding="utf-8-sig")
        return tmp_path / "plots.csv"

    return save


def assert_is_the_plot(fields):
    (field,) = fields
    assert (field.name, field.name_column, field.attributes["crop"]) == ("P1", "id", "maize")
    assert field.geometry.centroid.coords[0] == pytest.approx((-20.151, 45.741), abs=1e-7)


@pytest.mark.parametrize("form", POINTS)
def test_a_table_of_points(saved, form):
    assert_is_the_plot(read_fields(saved(POINTS[form])))
    assert read_area(saved(POINTS[form]), buffer=50).contains(shapely.Point(-20.151, 45.7414))


def test_a_number_sign_is_a_name_or_a_stated_comment(saved, caplog):
    fields = read_fields(saved("id,lat,lon\n#1,45,20\n#old,45,21\nB,45,22\n"))
    assert [field.name for field in fields] == ["#1", "B"]
    assert "1, from line 3" in caplog.text


def test_a_workbook_and_its_sheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "plots.xlsx"
    book.active.append(["Notes"])
    for name, latitude in (("trial", 45.741), ("old", 12)):
        sheet = book.create_sheet(name)
        for row in (["Plots"], [], ["id", "lat", "lon", "crop"], ["P1", latitude, -20.151, "maize"]):
            sheet.append(row)
        book.save(path)
        assert_is_the_plot(read_fields(path, layer=None if name == "trial" else "Trial"))
    with pytest.raises(CatalogError, match=r"2 layers: old, trial.*--layer"):
        read_fields(path)


def test_metres_with_decimal_commas(saved):
    (field,) = read_fields(saved("Easting;Northing\n433.950,5;5.065.500,25\n"), crs="EPSG:32634", buffer=10)
    assert field.geometry.centroid.coords[0] == pytest.approx((20.151, 45.740), abs=1e-3)
    assert field.hectares == pytest.approx(0.0314, rel=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,lat,lon\nP1,45,741,20,151\n", "line 2 has 5 cells under 3 titles"),
        ("id,lat,lon\nP1,45.7,\n", "line 2 has only one of lon and lat"),
        ("id,lat,lon\nP1,45.7,east\n", "line 2: 'east' is not a number"),
        (f'id,wkt\nA,"{SQUARE}"\nB,a square\n', "line 3: 'a square' is not WKT"),
        (f"id,wkt\nA,{SQUARE}\n", "Put each in double quotes"),
        (f'id,wkt\nA,"{SQUARE}"\nB,POINT (20)\n', "plots.csv, line 3 as WKT"),
        ("A,POINT (20 45)\nB,POINT (21 45)\n", "titled columns"),
        ('id,lat,lon,note\nA,45,20,"wet\nB,46,20,dry\n', "line 2 opens a quotation mark"),
        ('id,location\nP1,"45.7, 20.1"\n', "line 2: '45.7, 20.1' could be in either order"),
        ("id;lat, lon\nP1;45.7, 20.1\nP2;45.7\n", "line 3: '45.7' is not two coordinates"),
        ("POINT (east)\nPOINT (20 45)\n", "shape 1 of"),
        ("id,crop\nP1,maize\n", "longitude and latitude or WKT"),
    ],
)
def test_a_faulty_table_is_explained(saved, text, message):
    with pytest.raises(CatalogError, match=message):
        read_fields(saved(text))


def test_a_negative_buffer_shrinks_and_keeps_what_would_vanish(saved, caplog):
    narrow = "POLYGON ((20 45, 20.0001 45, 20.0001 45.01, 20 45))"
    path = saved(f'name,wkt\nwide,"{SQUARE}"\nnarrow,"{narrow}"\n')
    whole, shrunk = read_fields(path), read_fields(path, buffer=-30)
    assert whole[0].hectares == pytest.approx(155.6 * 222.3 / 1e4, rel=2e-3)
    assert shrunk[0].hectares == pytest.approx(95.6 * 162.3 / 1e4, rel=2e-3)
    assert shrunk[1].geometry == whole[1].geometry
    assert "kept whole" in caplog.text
    with pytest.raises(CatalogError, match="leaves nothing"):
        read_area(path, buffer=-300)
