"""Composites and time-lapses."""

from datetime import date

import numpy as np
import pytest
from PIL import Image, ImageSequence

import stacfuse
from catalogs.viewer.description import describe
from fusion_core.composites import composite
from stacfuse.analyses.composites import period_of
from tests.support import jobs
from tests.support.known_result import DATES, NDVI, make_series, publish, stored_values
from tests.support.schemas import validate_catalog


@pytest.mark.parametrize(
    ("day", "kind", "title", "last"),
    [
        (date(2024, 2, 10), "dekad", "1–10 Feb 2024", date(2024, 2, 10)),
        (date(2024, 2, 21), "dekad", "21–29 Feb 2024", date(2024, 2, 29)),
        (date(2021, 12, 31), "dekad", "21–31 Dec 2021", date(2021, 12, 31)),
        (date(2021, 12, 1), "quarter", "2021 Q4", date(2021, 12, 31)),
        (date(2021, 3, 31), "quarter", "2021 Q1", date(2021, 3, 31)),
    ],
)
def test_periods_follow_the_calendar(day, kind, title, last):
    assert period_of(day, kind)[::2] == (title, last)


@pytest.mark.parametrize("statistic", ["mean", "median", "min", "max"])
def test_a_statistic_is_that_of_the_known_dates(statistic):
    values = np.random.default_rng(0).random((6, 5, 5), np.float32)
    values[:3, 0], values[:4, 1] = np.nan, np.nan
    found, sd = composite(values, values * 0 + 0.05, None, 8.0 * np.arange(6), statistic)
    expected = getattr(np, f"nan{statistic}")(values, axis=0)
    expected[1] = np.nan
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    assert (np.isnan(sd) == np.isnan(expected)).all()
    assert 0.05 / np.sqrt(6) < np.nanmin(sd) <= np.nanmax(sd) < 0.0501


def test_errors_in_one_long_gap_do_not_average_out():
    ones = np.ones((4, 1, 1), np.float32)
    seen, unseen = (composite(ones, ones, gap * ones, 8.0 * np.arange(4), "mean")[1].item() for gap in (0, 60))
    assert seen == pytest.approx(0.5, abs=0.02)
    assert unseen > 0.95


@pytest.mark.parametrize(("period", "rule"), [("month", "MS"), ("quarter", "QS")])
def test_the_interval_holds_nine_in_ten_true_means(farm, farm_year, tmp_path, period, rule):
    found = stacfuse.composite(farm_year, out=tmp_path, period=period).cube().load()
    dated = farm_year.cube().ndvi.load()
    np.testing.assert_allclose(found.ndvi, dated.resample(time=rule).mean(), atol=1e-4)
    truth = farm.truth(dated.time.values).resample(time=rule).mean()
    z = ((found.ndvi - truth) / found.ndvi_sd).values
    assert 0.85 < np.mean(abs(z[np.isfinite(z)]) < 1.645) < 0.95


def test_every_variable_keeps_its_assets_and_a_partial_period_is_marked(nine_variables, tmp_path, shared):
    outcome = jobs.succeed("composite", nine_variables.store.location, out=tmp_path, period="quarter", statistic="max")
    assert "only a part of 2021 Q2 and 2021 Q3" in outcome.out
    validate_catalog(tmp_path, shared)
    found = stacfuse.open(tmp_path)
    assert [one["stacfuse:partial"] for one in found.manifest.series.item_properties.values()] == [True, True]
    expected = nine_variables.cube().ratio.resample(time="QS").max()
    np.testing.assert_allclose(found.cube().ratio, expected, rtol=1e-6)
    assert {"ndmi", "ndmi_sd", "swir2"} <= set(found.cube())
    assert describe(found)["variables"][-1]["label"] == "True colour"
    again = jobs.stacfuse("composite", nine_variables.store.location, out=tmp_path, period="month")
    assert "another --period and --statistic" in again.message
    for command in ("seasons", "harmonics", "changes"):
        assert "holds composites" in jobs.stacfuse(command, tmp_path, out=tmp_path / "more").message


def test_a_time_lapse_has_each_date_in_the_layers_colours(tmp_path):
    publish(tmp_path / "result")
    jobs.succeed("animate", tmp_path / "result", out=tmp_path / "lapse.gif", size=400, fps=5)
    with Image.open(tmp_path / "lapse.gif") as file:
        assert file.info["duration"] == 200
        frames = [np.asarray(frame.convert("RGB"), int) for frame in ImageSequence.Iterator(file)]
    assert len(frames) == len(DATES)
    for time, frame in enumerate(frames):
        colours = np.moveaxis(NDVI.colour(stored_values(make_series(), "ndvi", time)), 0, 2)
        assert abs(frame[30:330:2, ::2] - colours)[16:].mean() < 3
    assert (frames[0][:30] != frames[1][:30]).any()


def test_a_time_lapse_replaces_only_an_earlier_one(nine_variables, tmp_path):
    for variable in ("true_colour", "NDMI"):
        stacfuse.animate(nine_variables, out=tmp_path / "a.webp", variable=variable, size=64)
    with Image.open(tmp_path / "a.webp") as file:
        assert file.n_frames == len(nine_variables.dates)
    (tmp_path / "mine.gif").write_bytes(b"mine")
    for name, message in (("mine.gif", "--overwrite"), ("a.mp4", ".gif or .webp")):
        assert message in jobs.stacfuse("animate", nine_variables.store.location, out=tmp_path / name).message
    assert (tmp_path / "mine.gif").read_bytes() == b"mine"
