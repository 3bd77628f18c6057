"""The commands that read a result, on one with several variables."""

import json
from datetime import date

import numpy as np
import pytest

import stacfuse
from catalogs.simulation import simulate, write_catalog
from fusion_core.growth.density import Density
from tests.support import jobs


def test_a_profile_has_every_variable_in_one_table(nine_variables, six_bands, tmp_path):
    (path := tmp_path / "fields.geojson").write_text(json.dumps(six_bands.fields()))
    table = stacfuse.profile(nine_variables, fields=path, progress=False).profiles
    assert {f"{name}_{key}" for name in nine_variables.variables for key in ("mean", "uncertainty")} < set(table)
    alone = stacfuse.profile(
        nine_variables, fields=path, variable="RATIO", out=tmp_path / "out", progress=False
    ).profiles
    np.testing.assert_array_equal(alone["mean"], table["ratio_mean"])
    assert alone["median"].max() > 5
    np.testing.assert_array_equal(table["mean"], table["ndvi_mean"])


@pytest.mark.parametrize("first", [[], [0.5], [2.0]])
def test_the_median_of_a_large_field_is_not_held_to_the_range_of_an_index(first):
    density = Density(1, 20_000)
    density.add(np.float32([first]))
    density.add(np.random.default_rng(0).normal(300, 3, (1, 20_000)).astype(np.float32))
    np.testing.assert_allclose(density.median_and_mode()[:, 0], 300, atol=0.5)


def test_maps_follow_the_chosen_variable(nine_variables, tmp_path):
    maps = stacfuse.seasons(nine_variables, variable="ratio", min_amplitude=2, out=tmp_path, progress=False)
    peaks = maps.cube().peak_value.max("time")
    misses = abs(peaks - nine_variables.cube().ratio.max("time"))
    assert (maps.index, maps.variables) == ("ratio", ())
    assert peaks.max() > 8
    assert np.nanmedian(misses) < 0.5
    assert (
        "another --variable"
        in jobs.stacfuse("seasons", nine_variables.store.location, min_amplitude=2, out=tmp_path).message
    )


def test_a_z_score_does_not_depend_on_the_variables_unit(tmp_path):
    for year in (2019, 2020, 2021):
        farm = simulate(16, date(year, 6, 1), date(year, 7, 15), seed=1)
        catalog = write_catalog(farm, tmp_path / "in", all_bands=False)
    job = {"catalog": catalog, "bbox": farm.bbox, "start": "2019-06-20", "end": "2021-06-30", "step": 365}
    job |= {"variables": {"small": "nir / 100", "large": "nir * 100"}, "coarse": "none", "method": "linear"}
    result = stacfuse.run(**job, out=tmp_path / "out", progress=False)
    small, large = (
        stacfuse.anomalies(result, variable=name, out=tmp_path / name, progress=False).cube().z.values
        for name in result.variables
    )
    assert np.abs(large).mean() > 0.5
    assert np.median(np.abs(small - large)) < 0.05


def test_the_status_of_a_variable_has_only_its_own_inputs(nine_variables):
    assert list(stacfuse.status(nine_variables, variable="ndmi").newest_inputs) == ["landsat-c2-l2", "modis-09A1-061"]
    assert "ndvi, blue, green" in str(stacfuse.status(nine_variables))


def test_each_variable_is_validated(six_band_job, tmp_path):
    effort = {"method": "kalman", "images": 2, "draws": 0, "progress": False}
    scores = stacfuse.validate(**six_band_job, variables=["swir1", "ratio=nir/red"], **effort, out=tmp_path).scores
    assert scores.loc[("swir1", "kalman"), "mae"] < 0.03 < 0.2 < scores.loc[("ratio", "kalman"), "mae"] < 2
    assert "For ratio: Use " in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("command", ["seasons", "anomalies", "harmonics", "status", "browse"])
def test_an_unknown_variable_lists_those_of_the_result(nine_variables, command, tmp_path):
    out = None if command in ("status", "browse") else tmp_path
    message = jobs.stacfuse(command, nine_variables.store.location, variable="nbr", out=out).message
    assert "no variable 'nbr'. Choose from: ndvi, blue" in message
