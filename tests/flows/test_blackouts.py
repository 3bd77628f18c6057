"""A monsoon and a polar winter, through the commands, on made-up imagery."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import shapely

import stacfuse as api
from catalogs.result import open_result
from fusion_core import Quality
from tests.support.archive import CLEAR, CLOUD
from tests.support.jobs import stacfuse, succeed
from tests.support.made_up import SIZE, SNOW, TEXTURE, box, day, run, write_made_up

SHIFTS = np.random.default_rng(3).normal(0, 4, (8, 8)).repeat(8, 0).repeat(8, 1)
INSIDE = np.s_[..., 2 : SIZE - 2, 2 : SIZE - 2]
PEAK = 236


def flush(number, peak):
    return np.exp(-(((number % 365.25 + SHIFTS - peak) / 28) ** 2))


def rice(number):
    return 0.2 + 0.3 * TEXTURE + 0.55 * flush(number, 100) + 0.58 * flush(number, PEAK)


def is_monsoon(number):
    return abs(number - PEAK) <= 35


@pytest.fixture(scope="module")
def paddies(shared, tmp_path_factory):
    skies = {"landsat": lambda number: CLOUD if is_monsoon(number) else CLEAR, "modis": lambda n: 3 * is_monsoon(n)}
    return write_made_up(tmp_path_factory.mktemp("paddies"), shared, rice, first=-730, **skies)


@pytest.fixture(scope="module")
def monsoon(paddies, tmp_path_factory):
    out = tmp_path_factory.mktemp("monsoon")
    return out, *run(paddies, out, 4, 364, step=8)


def profile(result, folder):
    fields = [shapely.box(*box(np.s_[at + 1 : at + 7], np.s_[at + 1 : at + 7])) for at in (8, 24, 40)]
    features = [{"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(one)} for one in fields]
    (folder / "fields.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    said = succeed("profile", result, fields=folder / "fields.geojson", out=folder / "profile")
    return said.err, *(pd.read_csv(folder / "profile" / f"{name}.csv") for name in ("fields", "seasons"))


def test_a_peak_that_neither_sensor_saw_lies_in_the_interval_and_is_marked(monsoon):
    _, _, cube = monsoon
    peak = cube.sel(time=PEAK)
    assert (abs(peak.ndvi - rice(PEAK)) <= 1.645 * peak.ndvi_sd)[INSIDE].mean() > 0.9
    assert (peak.quality[INSIDE] == Quality.NEITHER_SENSOR).all()
    assert (peak.gap_days[INSIDE] == PEAK - 198).all()
    assert cube.ndvi_sd.sel(time=100).median() < 0.06


def test_the_summary_the_status_and_load_name_the_blackout(monsoon, paddies, caplog):
    out, said, _ = monsoon
    (blackout,) = api.status(out).blackouts
    assert blackout["start"] < str(day(PEAK)) < blackout["end"]
    line = f"{blackout['start']} to {blackout['end']}: up to 100% of the area was seen by neither sensor"
    for text in (said, succeed("status", out).out):
        assert line in text
        assert "--history 2" in text
    cube = api.load(catalog=paddies, bbox=box(), start=day(PEAK), end=day(PEAK))
    assert "100% of the area was seen by neither sensor" in caplog.text
    assert (cube.gap_days == PEAK - 198).all()


def test_profile_and_seasons_mark_what_rests_on_the_blackout(monsoon, tmp_path):
    warnings, fields, seasons = profile(monsoon[0], tmp_path)
    assert set(fields["status"]) == {"in a blackout"}
    assert "--history" in warnings
    assert (fields["blackout_days"] >= 32).all()
    assert ((seasons["blackout_days"] > 0) == (seasons["season"] > 1)).all()
    assert "100.0% of the area" in succeed("seasons", monsoon[0], out=tmp_path / "maps").out.partition("Blackout")[2]
    maps = open_result(tmp_path / "maps").cube()
    assert (maps.year_blackout_days >= 32).all()
    assert (maps.blackout_days[0] == 0).all()


def test_two_years_of_history_bring_the_peak_back_and_are_not_published(paddies, tmp_path):
    said, cube = run(paddies, tmp_path, 4, 364, step=8, history=2)
    assert abs(cube.ndvi.sel(time=PEAK) - rice(PEAK)).mean() < 0.05
    assert cube.time[0] == 4
    assert open_result(tmp_path).observations("fine").time[0] >= np.datetime64(day(4 - 32))
    assert "2019-01" in said


def test_an_update_may_add_history_but_a_run_or_dropping_it_is_refused(paddies, tmp_path):
    job = {
        "catalog": paddies,
        "bbox": box(),
        "start": day(PEAK),
        "end": day(PEAK),
        "out": tmp_path,
        "revision_days": 200,
    }
    succeed("run", **job)
    assert "history (0, not 2)" in stacfuse("run", **job, history=2).message
    assert "1 revised" in succeed("update", **job, history=2).out
    assert open_result(tmp_path).cube().ndvi.mean() > 0.7
    assert "history (2, not 0)" in stacfuse("update", **job).message
    assert "max_gap" in stacfuse("update", **job, history=2, max_gap=9).message


def test_max_gap_leaves_out_just_the_values_that_are_too_far_from_both_sensors(monsoon, paddies, tmp_path):
    whole, (said, cube) = monsoon[2], run(paddies, tmp_path / "out", 4, 364, step=8, max_gap=16)
    is_unseen = whole.quality == Quality.NEITHER_SENSOR
    for name in ("ndvi", "ndvi_sd"):
        assert cube[name].equals(whole[name].where(~is_unseen))
    assert cube[["quality", "gap_days"]].equals(whole[["quality", "gap_days"]])
    assert re.search(r"\d+% of the values are left out by --max-gap 16", said)
    assert set(profile(tmp_path / "out", tmp_path)[1]["status"]) == {"in a blackout"}
    said = succeed("seasons", tmp_path / "out", out=tmp_path / "seasons").out
    assert "100.0% of the area" in said.partition("Blackout")[2]


def test_a_result_that_max_gap_left_empty_is_in_a_blackout_and_not_outside(paddies, tmp_path):
    said, cube = run(paddies, tmp_path / "out", PEAK - 16, PEAK + 16, step=8, max_gap=8)
    assert cube.ndvi.isnull().all()
    assert "--max-gap DAYS" not in said
    _, fields, _ = profile(tmp_path / "out", tmp_path)
    assert set(fields["status"]) == {"in a blackout"}
    assert (fields["pixels"] > 30).all()


def test_an_update_says_that_added_history_does_not_reach_final_dates(paddies, tmp_path):
    job = {"catalog": paddies, "bbox": box(), "start": day(PEAK), "end": day(PEAK), "out": tmp_path, "revision_days": 0}
    succeed("run", **job)
    assert "--history 1 does not reach 1 final date" in succeed("update", **job, history=1).out


def test_with_no_coarse_series_extrapolation_and_a_blackout_both_show(paddies, tmp_path):
    _, cube = run(paddies, tmp_path, 198, 420, coarse="none")
    classes = cube.quality.sel(time=[198, 200, PEAK, 362, 420]).values[:, 30, 30]
    names = "OBSERVED", "NO_COARSE_DATA", "NEITHER_SENSOR", "EXTRAPOLATED", "EXTRAPOLATED"
    assert list(classes) == [Quality[name] for name in names]


@pytest.mark.parametrize(("flag", "value"), [("history", -1), ("history", "two"), ("history", 1.5), ("max_gap", -3)])
def test_a_wrong_number_is_refused(paddies, tmp_path, flag, value):
    job = {"catalog": paddies, "bbox": box(), "start": "2021", "end": "2021", "out": tmp_path}
    assert f"--{flag.replace('_', '-')}" in stacfuse("run", **job, **{flag: value}).message


def test_a_polar_winter_stays_at_the_level_of_the_ground_and_has_no_season(shared, tmp_path):
    def tundra(number):
        return 0.3 + 0.5 * TEXTURE + 0.42 * flush(number, 208)

    def landsat(number):
        return CLEAR if 151 <= number % 365 < 273 else SNOW if 45 < number % 365 < 315 else None

    skies = {"landsat": landsat, "modis": lambda number: 2 * (landsat(number) != CLEAR)}
    catalog = write_made_up(tmp_path / "in", shared, tundra, last=1094, **skies)
    _, cube = run(catalog, tmp_path / "out", 0, 1094, step=8)
    winter = cube.sel(time=(cube.time % 365 < 135) | (cube.time % 365 > 290))
    assert set(np.unique(winter.quality[INSIDE])) == {Quality.SNOW, Quality.NEITHER_SENSOR}
    assert abs(winter.ndvi - tundra(0)).max() < 0.1
    assert (1.645 * winter.ndvi_sd.sel(time=368)[INSIDE] > 0.35).all()

    _, fields, seasons = profile(tmp_path / "out", tmp_path)
    assert set(fields["status"]) == {"ok"}
    assert list(pd.to_datetime(seasons["peak"]).dt.month.isin([7, 8])) == [True] * 9
    succeed("seasons", tmp_path / "out", out=tmp_path / "seasons")
    counts = open_result(tmp_path / "seasons").cube()["count"]
    assert len(counts) == 3
    assert (counts == 1).all()
