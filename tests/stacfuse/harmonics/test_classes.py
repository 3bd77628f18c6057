import json

import numpy as np
import pandas as pd
import pytest

from catalogs.errors import CatalogError
from catalogs.result import open_result
from stacfuse.analyses.harmonics import read_points
from tests.support.jobs import stacfuse, succeed
from tests.support.known_result import degrees_of

MARKUP = "<script>alert(1)</script>"


@pytest.fixture
def points(one_year, tmp_path):
    """Ten pixels each of wood and of meadow, one of them twice, one with two labels, and a point far away."""
    series = open_result(one_year).manifest.series
    pixels = [(row, column, label) for row in range(10, 20) for column, label in ((20, MARKUP), (66, "meadow"))]
    pixels += [pixels[0], (40, 40, "meadow"), (40, 40, "pond")]
    rows = [(*degrees_of(series, row, column), label) for row, column, label in pixels] + [(0, 0, "meadow")]
    pd.DataFrame(rows, columns=["Lat", "Lon", "Cover"]).to_csv(tmp_path / "points.csv", index=False)
    return tmp_path / "points.csv"


def test_the_command_reports_separability(one_year, points, tmp_path):
    out = tmp_path / "out"
    succeed("harmonics", one_year, out=out)
    summary = succeed("harmonics", one_year, out=out, points=points, label_column="cover").out
    for words in ("14 test points", "1 point outside", "1 point that repeat", "2 points in pixels with more than one"):
        assert words in summary

    table = pd.read_csv(out / "separability.csv").set_index(["term", "method"]).sort_index()
    assert (table.loc["mean", "bayes_error"] == 0).all()
    assert (table.loc["amplitude", "bayes_error"] > 0.25).all()
    np.testing.assert_allclose(table.loc["mean", "different_class_median"], 0.25, atol=0.02)
    assert (table["same_class_pairs"] == 42).all()
    assert list(pd.read_csv(out / "tuning.csv")) == ["index", "process_noise", "phase_noise", "bayes_error"]
    page = (out / "report.html").read_text()
    assert MARKUP not in page
    assert "&lt;script&gt;alert(1)" in page


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"label_column": "cove"}, "Did you mean 'Cover'?"),
        ({"points_crs": "EPSG:3857"}, "None of the points"),
        ({"points_crs": "EPSG:0"}, "is not a known one"),
        ({"label_start": "2020-06"}, "labels' period is too short"),
        ({"label_start": "2021", "label_end": "2020"}, "Check --label-start and --label-end"),
        ({"points": "nowhere.gpkg"}, "There is no file nowhere.gpkg"),
    ],
)
def test_faults_in_the_points_stop_the_run_before_it_writes(one_year, points, tmp_path, flags, message):
    flags = {"points": points, "label_column": "Cover"} | flags
    assert message in stacfuse("harmonics", one_year, out=tmp_path / "out", **flags).message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "content",
    [
        "longitude,latitude,label\n-55.5,-12.25,café\n-55,-12,\n".encode(),
        "Survey\r\n\r\n Label ;Lat;Lon\r\ncafé ;-12,25;-55,5\r\n;;\r\n".encode("cp1252"),
        'X\tY\tlabel\n−55.5\t-12.25\t"café"\t\n'.encode("utf-16"),
    ],
)
def test_csv_is_read_as_spreadsheets_save_it(tmp_path, content):
    (tmp_path / "points.CSV").write_bytes(content)
    found = read_points(tmp_path / "points.CSV")
    assert [*zip(*found[:3], strict=True)] == [(-55.5, -12.25, "café")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2", "columns of longitude and latitude"),
        ("lon,lat,label\n", "no points"),
        ("lon,lat,label\n1,2,", "No point .* has a value"),
        ("lon,lat,label\n1,2,a\n1,north,b", "line 3: 'north' is not a number"),
        ("lon,lat,label\n1,5,2,5,a", "line 2 has 5 cells under 3 titles"),
    ],
)
def test_a_faulty_csv_is_explained(tmp_path, text, message):
    (tmp_path / "points.csv").write_text(text)
    with pytest.raises(CatalogError, match=message):
        read_points(tmp_path / "points.csv")


def test_shapes_in_any_crs_stand_for_a_point_inside_them(tmp_path):
    square = [[[499_990, -10], [500_010, -10], [500_010, 10], [499_990, 10], [499_990, -10]]]
    shapes = [{"type": "Polygon", "coordinates": square}, {"type": "Point", "coordinates": [500_000, 0]}, None]
    features = [{"type": "Feature", "geometry": shape, "properties": {"label": 3.0}} for shape in shapes]
    (tmp_path / "plots.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    found = read_points(tmp_path / "plots.geojson", crs="EPSG:32634")
    np.testing.assert_allclose([found.longitude, found.latitude], [[21, 21], [0, 0]], atol=1e-6)
    assert list(found.labels) == ["3", "3"]


def test_a_labelled_row_with_no_coordinates_is_not_dropped_in_silence(tmp_path, caplog):
    (tmp_path / "points.csv").write_text("label,lat,lon\nsoy,-12.25,-55.5\nforest,,\n")
    assert list(read_points(tmp_path / "points.csv").labels) == ["soy"]
    assert "1 of the labelled rows" in caplog.text
