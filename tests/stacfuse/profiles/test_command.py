import json

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from pyproj import Transformer

from catalogs.storage import Store
from tests.support.browser import chromium
from tests.support.jobs import stacfuse, succeed
from tests.support.known_result import DATES, FINE_TIMES, NDVI, QUALITY, SEASONAL, make_series, publish, stored_values
from tests.support.s3 import s3_server

SERIES = make_series()
MARKUP = "</script><img src=x onerror=alert(1)> Müller"
# Each name with its top, left, bottom and right, in pixels. The first 16 rows and columns hold no data.
FIELDS = [
    ("007", (100, 100, 140, 150)),
    ("=1+1", (120, 120, 135, 135)),
    ("007", (50.1, 60.1, 50.3, 60.3)),
    (MARKUP, (140, 190, 160, 210)),
    ("beyond", (-30, 0, -10, 20)),
    ("masked", (2, 2, 10, 10)),
    ("half masked", (0, 8, 16, 24)),
]


def write_fields(path, fields):
    def feature(name, box):
        top, left, bottom, right = box
        _, _, west, _, _, north = SERIES.transform
        outline = shapely.box(west + 30 * left, north - 30 * bottom, west + 30 * right, north - 30 * top)
        return {"type": "Feature", "properties": {"plot": name}, "geometry": shapely.geometry.mapping(outline)}

    path.write_text(json.dumps({"type": "FeatureCollection", "features": [feature(*field) for field in fields]}))
    return {"fields": path, "aoi_crs": SERIES.crs}


def table(path):
    return pd.read_csv(path, dtype={"field": str})


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("result")
    publish(folder)
    return folder


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    return write_fields(tmp_path_factory.mktemp("fields") / "fields.geojson", FIELDS)


@pytest.fixture(scope="module")
def done(result, fields, tmp_path_factory):
    out = tmp_path_factory.mktemp("profiles")
    return out, succeed("profile", result, out=out, **fields)


def test_each_field_has_the_values_of_its_own_pixels(done):
    rows = table(done[0] / "profiles.csv")
    assert list(rows["date"]) == [str(day) for day in DATES] * len(FIELDS)
    images = np.stack([stored_values(SERIES, "ndvi", time) for time in range(len(DATES))]) / 1e4
    boxes = {
        "007": np.s_[:, 100:140, 100:150],
        "'=1+1": np.s_[:, 120:135, 120:135],
        "007 (2)": np.s_[:, 50:51, 60:61],
        MARKUP: np.s_[:, 140:, 190:],
        "half masked": np.s_[:, :16, 16:24],
    }
    for name, box in boxes.items():
        own = rows[rows["field"] == name]
        np.testing.assert_allclose(own["mean"], images[box].mean(axis=(1, 2)), atol=1e-6)
        np.testing.assert_allclose(own["median"], np.median(images[box], axis=(1, 2)), atol=1e-6)
    assert rows[rows["field"].isin(["beyond", "masked"])][["mean", "mode", "observed_share"]].isna().all(axis=None)


def test_a_fine_image_counts_for_the_date_nearest_to_it(tmp_path, fields):
    publish(tmp_path / "result", make_series(layers=(NDVI, QUALITY)))
    outcome = succeed("profile", tmp_path / "result", out=tmp_path / "out", **fields)
    rows = table(tmp_path / "out" / "profiles.csv")
    assert FINE_TIMES == (31, 50, 120)  # The dates are 31, 71, 111 and 151, and the second image is overcast.
    on_the_day = [np.mean(stored_values(SERIES, "quality", time)[100:140, 100:150] == 1) for time in range(4)]
    np.testing.assert_allclose(rows["observed_share"][:4], [1, on_the_day[1], 1, on_the_day[3]])
    assert rows["uncertainty"].isna().all()
    assert "gives no uncertainty" in outcome.err


def test_fields_that_need_care_are_named(done):
    out, outcome = done
    partly, outside = "partly outside the result", "outside the result"
    expected = ["ok", "ok", "smaller than a pixel", partly, outside, outside, partly]
    assert list(table(out / "fields.csv")["status"]) == expected
    assert "2 fields outside the result, with empty rows: 'beyond', 'masked'." in outcome.err


def test_odd_shapes_have_the_pixels_that_a_person_would_shade(result, tmp_path):
    _, _, west, _, _, north = SERIES.transform
    lapping = [(20, 20), (40, 20), (40, 35), (25, 35), (25, 15), (35, 15), (35, 30), (20, 30)]
    strip = [(39.75, 40), (40.5, 40), (40.5, 42), (39.75, 42)]
    rings = [[(west + 30 * x, north - 30 * y) for x, y in [*ring, ring[0]]] for ring in (lapping, strip)]
    features = [{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}} for ring in rings]
    (tmp_path / "f.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    succeed("profile", result, fields=tmp_path / "f.geojson", aoi_crs=SERIES.crs, out=tmp_path / "out")
    image, shaded = stored_values(SERIES, "ndvi", 0) / 1e4, np.zeros(SERIES.shape, bool)
    shaded[20:30, 20:40] = shaded[15:35, 25:35] = shaded[30:35, 35:40] = True
    means = table(tmp_path / "out" / "profiles.csv").groupby("field", sort=False)["mean"].first()
    np.testing.assert_allclose(means, [image[shaded].mean(), (image[40, 39] + 2 * image[40, 40]) / 3], atol=1e-4)


def test_the_geopackage_has_each_fields_shape_and_row(result, fields, done, tmp_path):
    for _ in range(2):
        succeed("profile", result, out=tmp_path / "results.gpkg", **fields)
    for path in (done[0] / "fields.gpkg", tmp_path / "results.gpkg"):
        assert {"fields", "seasons"} <= set(pyogrio.list_layers(path)[:, 0])
        about, _, outlines, columns = pyogrio.raw.read(path, layer="fields")
        assert list(columns[0][:3]) == ["007", "=1+1", "007 (2)"]
        to_grid = Transformer.from_crs(about["crs"], SERIES.crs, always_xy=True).transform
        first = shapely.transform(shapely.from_wkb(outlines[0]), to_grid, interleaved=False)
        assert first.area == pytest.approx(40 * 50 * 30**2, rel=1e-4)
    (tmp_path / "mine.gpkg").write_bytes(b"mine")
    assert "--overwrite" in stacfuse("profile", result, out=tmp_path / "mine.gpkg", **fields).message


def test_the_page_draws_curves_and_keeps_names_as_text(done):
    with chromium() as browser:
        page, faults = browser.new_page(viewport={"width": 390, "height": 800}), []
        page.on("pageerror", faults.append)
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or faults.append(request.url))
        page.goto((done[0] / "report.html").as_uri())
        assert page.locator("article h3").all_text_contents()[:4] == ["007", "=1+1", "007 (2)", MARKUP]
        assert page.locator("polyline.curve").count() == 5
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        page.fill("#search", "muller")
        page.locator("article svg").hover(position={"x": 25, "y": 40})
        first = table(done[0] / "profiles.csv").set_index("field").loc[MARKUP, "mean"].iloc[0]
        assert f"{DATES[0]}: {first:.3f} ± " in page.locator("article").text_content()
    assert not faults


def test_weather_is_joined_and_its_lag_reported(tmp_path):
    dates = pd.date_range(DATES[0], periods=16, freq="8D")
    publish(tmp_path / "result", make_series(shape=(32, 32)), tuple(dates.date))
    curve = [stored_values(make_series(shape=(32, 32)), "ndvi", time)[20, 20] for time in range(len(dates))]
    rain = pd.Series(curve, dates - pd.Timedelta(days=12)).resample("D").interpolate() / 1000
    rain.rename("=Regen").rename_axis("Datum").to_csv(tmp_path / "w.csv", sep=";", decimal=",", date_format="%d.%m.%Y")
    fields = write_fields(tmp_path / "f.geojson", [("one", (17, 17, 23, 23))])
    outcome = succeed("profile", tmp_path / "result", out=tmp_path / "out", weather=tmp_path / "w.csv", **fields)
    assert "NDVI follows =Regen after 12 days" in outcome.out
    assert table(tmp_path / "out" / "lags.csv")["lag_days"].item() == 12
    joined = table(tmp_path / "out" / "profiles.csv")["'=Regen_sum"]
    assert joined[1] == pytest.approx(rain["2021-01-02":"2021-01-09"].sum())


def test_a_bucket_is_read_once_and_written_to(fields, done, monkeypatch):
    with s3_server(monkeypatch) as server:
        bucket = server.new_bucket()
        publish(f"{bucket}/result")
        server.requests.clear()
        succeed("profile", f"{bucket}/result", out=f"{bucket}/out", **fields)
        assert Store.at(f"{bucket}/out").get("profiles.csv") == (done[0] / "profiles.csv").read_bytes()
    chunks = [path for _, path in server.requests if "/ndvi/c/" in path]
    assert len(chunks) == len(set(chunks)) == 4 * len(DATES)


def test_a_single_date_has_a_profile(tmp_path, fields):
    publish(tmp_path / "result", dates=(DATES[1],))
    (tmp_path / "w.csv").write_text(f"date,rain\n{DATES[1]},2\n")
    succeed("profile", tmp_path / "result", out=tmp_path / "out", weather=tmp_path / "w.csv", **fields)
    first = table(tmp_path / "out" / "profiles.csv").iloc[0]
    assert (first["pixels"], first["rain_sum"], np.isnan(first["slope"])) == (2000, 2, True)


def test_points_have_no_area_and_count_equally_in_their_group(result, tmp_path):
    _, _, west, _, _, north = SERIES.transform
    places = [(west + 30 * pixel + 5, north - 30 * pixel - 5) for pixel in (50, 120)]
    (tmp_path / "points.csv").write_text("x,y,crop\n" + "".join(f"{x},{y},oats\n" for x, y in places))
    succeed(
        "profile", result, out=tmp_path / "out", fields=tmp_path / "points.csv", aoi_crs=SERIES.crs, group_by="crop"
    )
    fields, rows, groups = (table(tmp_path / "out" / f"{name}.csv") for name in ("fields", "profiles", "groups"))
    assert {*fields["hectares"], *groups["hectares"]} == {0}
    np.testing.assert_allclose(groups["mean"], rows.groupby("date")["mean"].mean(), atol=1e-5)

    longitude, latitude = Transformer.from_crs(SERIES.crs, 4326, always_xy=True).transform(*places[0])
    (tmp_path / "points.csv").write_text(f"lat,lon\n{longitude},{latitude}\n")
    assert "seem swapped" in stacfuse("profile", result, out=tmp_path / "no", fields=tmp_path / "points.csv").message


def test_mistakes_get_a_message_and_write_nothing(result, fields, tmp_path):
    def message(place=result, **changes):
        return stacfuse("profile", place, **{"out": tmp_path / "out", **fields, **changes}).message

    (tmp_path / "old.csv").write_text("date,rain\n1999-01-01,1\n")
    (tmp_path / "profiles.csv").write_text("mine")
    publish(tmp_path / "harmonics", make_series(**SEASONAL))
    assert "No field lies in the result" in message(aoi_crs="EPSG:32704")
    assert "Did you mean 'plot'" in message(name_column="plott")
    assert "--max-vertices" in message(max_vertices=5)
    assert "The weather runs from 1999-01-01" in message(weather=tmp_path / "old.csv")
    assert "no stacfuse result" in message(tmp_path)
    assert "no fused values" in message(tmp_path / "harmonics")
    assert "--overwrite" in message(out=tmp_path)
    assert not (tmp_path / "out").exists()
    assert (tmp_path / "profiles.csv").read_text() == "mine"


def test_a_users_own_geopackage_of_fields_may_lie_in_the_folder(result, done, tmp_path):
    own = tmp_path / "fields.gpkg"
    own.write_bytes(content := (done[0] / "fields.gpkg").read_bytes())
    for overwrite in (None, True):
        outcome = succeed("profile", result, fields=own, layer="fields", out=tmp_path, overwrite=overwrite)
        assert "fields.gpkg is not as stacfuse profile left it" in outcome.err
        assert own.read_bytes() == content
    assert (tmp_path / "changes.csv").exists()
