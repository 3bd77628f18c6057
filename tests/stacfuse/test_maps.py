"""Season and anomaly maps, and fields against their normals, on four simulated years."""

import json
from datetime import date

import numpy as np
import pandas as pd
import pytest
import rasterio

import stacfuse
from catalogs.simulation import simulate, write_catalog
from catalogs.viewer.server import serving
from flows import load_job
from flows.pipeline import run_request
from flows.progress import Progress
from fusion_core.growth import find_seasons
from stacfuse._requests import resolve
from tests.support import jobs
from tests.support.browser import chromium
from tests.support.fused_wood import publish_values
from tests.support.schemas import key_of, read_catalog, validate_catalog
from tests.support.seasons import every

YEARS = simulate(size=40, start=date(2018, 1, 1), end=date(2021, 12, 31), drought=(date(2021, 3, 1), date(2022, 1, 9)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """As a scheduled job leaves it, with its analyses kept current."""
    folder = tmp_path_factory.mktemp("maps")
    (folder / "fields.geojson").write_text(json.dumps(YEARS.fields()))
    profile = {"fields": "fields.geojson", "out": "profiles", "group-by": "crop"}
    job = {"catalog": "in", "bbox": YEARS.bbox, "start": 2018, "step": 16, "method": "kalman", "out": "fused"}
    job["analyses"] = {"seasons": "seasons", "anomalies": {"out": "anomalies"}, "profile": profile}
    (folder / "job.yaml").write_text(json.dumps(job))
    write_catalog(YEARS, folder / "in", all_bands=False)
    assert "at least 3 baseline years" in jobs.stacfuse("update", folder / "job.yaml", end=2019).message
    assert stacfuse.open(folder / "seasons").dates[-1].year == 2019
    jobs.succeed("update", folder / "job.yaml", end=2021)
    return folder


def test_an_item_for_each_year_and_season_holds_what_profile_would_find(folder, shared):
    validate_catalog(folder / "seasons", shared)
    items = {key: item for key, item in read_catalog(folder / "seasons").items() if item["type"] == "Feature"}
    slots = [(item["properties"]["stacfuse:year"], item["properties"]["stacfuse:season"]) for item in items.values()]
    cube = stacfuse.open(folder / "fused").cube().load()
    curves, spreads, classes = (
        cube[name].values.reshape(len(cube.time), -1).T for name in ("ndvi", "ndvi_sd", "quality")
    )
    table = find_seasons(curves, cube.time, sd=spreads, quality=classes)
    assert slots == sorted(set(zip(table["year"], table["season"], strict=True)))
    key, item = list(items.items())[slots.index((2019, 1))]
    own = table.query("year == 2019 and season == 1").set_index("curve").reindex(range(len(curves)))
    for name in ("green_up", "peak", "senescence"):
        own[name] = (own[name] - pd.Timestamp("2018-12-31")).dt.days
    own["count"] = np.bincount(table.query("year == 2019")["curve"], minlength=len(curves))
    step = (cube.time[1] - cube.time[0]).dt.days.item()
    own["year_blackout_days"] = step * (classes[:, cube.time.dt.year == 2019] == stacfuse.Quality.NEITHER_SENSOR).sum(
        axis=1
    )
    for name in item["assets"].keys() - {"visual", "thumbnail"}:
        with rasterio.open(folder / "seasons" / key_of(item["assets"][name], key)) as file:
            image = (file.read(1, masked=True) * file.scales[0]).astype(float).filled(np.nan)
            np.testing.assert_allclose(image.ravel(), own[name].astype(float), atol=0.51 * file.scales[0], err_msg=name)
    assert len(item["assets"]) == 15


def test_tiles_do_not_show_and_a_second_run_does_nothing(folder, tmp_path, monkeypatch):
    monkeypatch.setattr("stacfuse.analyses.seasons._KEPT_PIXEL_YEARS", 5 * 24**2)  # The other tiles are found twice.
    for command in ("seasons", "anomalies"):
        jobs.succeed(command, folder / "fused", out=tmp_path / command, tile_size=24)
        jobs.assert_same_values(folder / command, tmp_path / command)
        assert "Up to date" in jobs.succeed(command, folder / "fused", out=tmp_path / command).out


def test_a_drought_shows_in_the_anomalies(folder, shared):
    validate_catalog(folder / "anomalies", shared)
    cube = stacfuse.open(folder / "anomalies").cube().load()
    summers = cube.difference.sel(time=cube.time.dt.month.isin([6, 7, 8])).groupby("time.year").mean(...)
    assert summers.idxmin() == 2021
    assert (np.sign(cube.z) * np.sign(cube.difference) >= 0).all()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("anomalies", "--baseline", "2020:2024"), "at least 3 baseline years"),
        (("anomalies", "--baseline", "2024:2015"), "as in 2015:2024"),
        (("anomalies", "--baseline", "2018:2020"), "anomalies with another --baseline"),
        (("seasons",), "another job's result"),
        (("seasons", "--season-threshold", "50"), "between 0 and 1"),
    ],
)
def test_mistakes_get_a_message(folder, words, message):
    assert message in jobs.stacfuse(*words, folder / "fused", out=folder / "anomalies").message


def test_a_failed_analysis_does_not_hide_that_the_result_was_published(spring, tmp_path):
    job, told = load_job(**spring, out=tmp_path / "out", analyses={"anomalies": tmp_path / "x"}), []
    with pytest.raises(stacfuse.CatalogError, match="not all its analyses"):
        run_request(resolve(job), Progress(), on_fused=told.append)
    assert [summary.dates for summary in told] == [stacfuse.open(tmp_path / "out").dates]


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("anomalies", {"base": "2015:2024"}, "Did you mean 'baseline'"),
        ("anomalies", {"baseline": "recent"}, "'analyses: anomalies'.* as in 2015:2024"),
        ("anomalies", {"baseline": "2020:2021"}, "at least 3 years"),
        ("changes", {"variable": "ndvi,ndvi"}, "takes one variable"),
        ("profile", {"fields": "farm.gpkg", "weather_column": "rain"}, "choose from a weather file"),
        ("composite", {"period": "week"}, "'week' for --period"),
        ("changes", {"min_area": -1}, "number of hectares"),
        ("changes", {"variable": "nbr"}, "no variable 'nbr'. Choose from: ndvi"),
        ("seasons", {"year_start": "13-01"}, "as in 07-01"),
        ("seasons", {"tile_size": 1}, "tile.size"),
        ("profile", {"fields": "farm.gpkg", "season_threshold": 50}, "between 0 and 1"),
        ("harmonics", {"radius": -1}, "radius"),
    ],
)
def test_a_mistake_under_analyses_is_named_before_any_work(spring, tmp_path, name, keys, message):
    for command in (stacfuse.run, stacfuse.check):
        with pytest.raises(stacfuse.CatalogError, match=message):
            command(**spring, out=tmp_path / "out", analyses={name: {"out": tmp_path / "x", **keys}})
    assert not list(tmp_path.iterdir())


def test_fields_come_furthest_behind_first_with_their_attributes(folder):
    tables = {name: pd.read_csv(folder / "profiles" / f"{name}.csv") for name in ("fields", "profiles", "groups")}
    assert tables["fields"]["behind"].is_monotonic_decreasing
    crops = {one["properties"]["name"]: one["properties"]["crop"] for one in YEARS.fields()["features"]}
    rows = tables["profiles"].merge(tables["fields"][["field", "hectares"]]).query("date == '2018-07-12'")
    assert rows["crop"].tolist() == rows["field"].map(crops).tolist()
    for crop, own in rows.dropna(subset="mean").groupby("crop"):
        found = tables["groups"].query("group == @crop and date == '2018-07-12'")["mean"].item()
        assert found == pytest.approx(np.average(own["mean"], weights=own["hectares"]), abs=1e-5), crop


def test_the_pages_show_normal_bands_and_seasons_in_dates(folder):
    with chromium() as browser, serving(folder / "seasons", 0) as address:
        page, faults = browser.new_page(), []
        page.on("pageerror", faults.append)
        page.goto((folder / "profiles" / "report.html").as_uri())
        assert page.locator("article h3").first.text_content() == pd.read_csv(folder / "profiles/fields.csv").field[0]
        assert len(page.locator("polygon.normal").first.get_attribute("points").split()) > 100
        fields = pd.read_csv(folder / "profiles/fields.csv")
        page.fill("#search", fields.crop[0])
        assert page.locator("article h3").all_text_contents() == list(fields.field[fields.crop == fields.crop[0]])
        page.fill("#search", shortest := min(fields.field, key=len))
        assert page.locator("article h3").first.text_content() == shortest

        page.goto(address)
        page.wait_for_selector("body[data-state=ready]")
        assert page.text_content("#date") == "2021, season 1"
        page.goto(f"{address}/#date=2019-01-01")
        page.reload()
        page.wait_for_selector("body[data-state=ready]")
        assert page.text_content("#date") == "2019, season 1"
        assert {"Mar", "May", "Jul"} <= set(page.locator(".ramp span").all_text_contents())

        page.get_by_text("Peak", exact=True).first.click()
        page.locator(".leaflet-container").first.click()
        dots = page.locator("#chart .estimate").get_attribute("d")
        places = [float(dot.split(",")[0]) for dot in dots.split("M")[1:]]
        assert "L" not in dots
        assert np.diff(places).min() > 10
        assert page.get_attribute("#chart", "aria-label").startswith("Peak from")
        with page.expect_download() as download:
            page.get_by_text("CSV").click()
        rows = pd.read_csv(download.value.path(), parse_dates=["peak"]).dropna(subset="peak")
        assert list(rows)[:2] == ["year", "season"]
        assert list(rows["peak"].dt.year) == list(rows["year"])
    assert not faults


def test_a_southern_crop_is_one_season_a_year_from_july(tmp_path):
    dates = every(8, 5, "2016-07-01")
    peaks = np.array(["2016-12-27", "2018-01-05", "2018-12-27", "2020-01-05", "2020-12-27"], "datetime64[D]")
    curve = 0.2 + 0.6 * np.exp(-(((dates[:, None] - peaks).astype(float) / 40) ** 2)).sum(axis=1)
    publish_values(tmp_path / "fused", dates.tolist(), curve[:, None, None] * np.ones((4, 4)))
    assert "--year-start 07-01" in jobs.succeed("seasons", tmp_path / "fused", out=tmp_path / "calendar").out
    assert "--year-start" not in jobs.succeed("seasons", tmp_path / "fused", out=tmp_path / "s", year_start="07-01").out
    found = stacfuse.open(tmp_path / "s")
    assert found.dates == tuple(date(year, 7, 1) for year in range(2016, 2021))
    assert (found.cube()["count"] == 1).all()
    days = found.cube()["peak"].values[:, 0, 0] - 1
    np.testing.assert_allclose(days, (peaks - np.array(found.dates, "datetime64[D]")).astype(float), atol=2)
    assert "as in 07-01" in jobs.stacfuse("seasons", tmp_path / "fused", out=tmp_path / "x", year_start="02-29").message
