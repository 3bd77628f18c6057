from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from catalogs.simulation import simulate
from catalogs.simulation.growth import reflectance
from fusion_core import METHODS, FusionError, fuse
from fusion_core.arrays import ArraySource
from fusion_core.methods import BASELINES
from fusion_core.model import Recipe
from fusion_core.validation import CloudGaps, Latest, LeaveOneOut, MonteCarlo, Outage, measures, sweep, validate
from fusion_core.validation.protocols import Clouds, Trial
from fusion_core.validation.sample import Sample


def series(size, end=date(2021, 8, 31)):
    world = simulate(size, date(2021, 5, 1), end, seed=1)
    return world.fine(), world.coarse()


@pytest.fixture(scope="module")
def small():
    return series(32)


@pytest.fixture(scope="module")
def large():
    return series((200, 300), end=date(2021, 6, 30))


def with_bands(cube):
    return xr.concat(
        [cube.copy(data=band) for band in reflectance(cube.values, 1)], pd.Index(["red", "nir"], name="band")
    )


@pytest.mark.parametrize("method", METHODS)
def test_a_score_is_what_fuse_gives_without_the_image(small, method):
    fine, coarse = small
    comparison = validate(fine, coarse, [method, "delta"], LeaveOneOut(1))
    found = comparison.prediction(method)
    fused = fuse(fine.drop_sel(time=found.dates), coarse, found.dates, method)
    np.testing.assert_allclose(comparison.sample.unflat(found.predicted[0])[0], fused["ndvi"][0], atol=1e-5)
    expected = measures(fused["ndvi"], fine.sel(time=found.dates), fused.get("ndvi_sd"))
    for name in ("mae", "rmse", "coverage_90", "pixels"):
        assert comparison.scores.loc[method, name] == pytest.approx(expected[name], rel=1e-3, nan_ok=True)


@pytest.mark.parametrize("protocol", [LeaveOneOut(1), CloudGaps(1)], ids=["image", "clouds"])
def test_what_is_hidden_reaches_no_method_and_what_is_shown_does(small, protocol):
    fine, coarse = small
    before = validate(fine, coarse, protocol=protocol, seed=2)
    truth = before.prediction("delta")
    hidden = xr.zeros_like(fine, bool)
    hidden.loc[truth.dates[0]] = np.isfinite(before.sample.unflat(truth.observed[0])[0])
    tampered = validate(fine.where(~hidden, 0.9 - fine), coarse, protocol=protocol, seed=2)
    noise = np.random.default_rng(0).normal(0, 0.1, fine.shape)
    control = validate(fine.where(hidden, fine + noise), coarse, protocol=protocol, seed=2)
    assert set(before.scores.index) == set(METHODS)
    assert not np.allclose(tampered.prediction("delta").observed, truth.observed, equal_nan=True)
    for method in METHODS:
        np.testing.assert_equal(tampered.prediction(method)[2:], before.prediction(method)[2:], err_msg=method)
    moved = [not np.allclose(control.prediction(m).predicted, before.prediction(m).predicted) for m in METHODS]
    assert sum(moved) == len(METHODS) - 1  # One baseline uses no fine image.


@pytest.mark.parametrize("method", ["multiscale", "delta"])
def test_the_latest_score_is_what_fuse_gives_from_the_past_alone(small, method):
    fine, coarse = small
    comparison = validate(fine, coarse, method, Latest(2))
    found = comparison.prediction(method)
    assert len(found.dates) == 2
    for day, predicted in zip(found.dates, found.predicted, strict=True):
        fused = fuse(fine[fine.time < day], coarse[coarse.end <= day], [day], method)["ndvi"][0]
        np.testing.assert_allclose(comparison.sample.unflat(predicted)[0], fused, atol=1e-5)


def cut_wood(cut_rows, unit=1):
    """Eight slightly noisy images. The first rows fall by 0.5 after the fourth, and the fifth is half cloudy."""
    values = np.random.default_rng(0).uniform(0.79, 0.81, (8, 40, 40))
    values[4:, :cut_rows] -= 0.5
    values[4, :, :20] = np.nan
    dates = pd.date_range("2021-06-01", periods=8, freq="8D")
    fine = xr.DataArray(unit * values, {"time": dates}, ("time", "y", "x"))
    return fine, fine.coarsen(y=8, x=8).mean()


@pytest.mark.parametrize("unit", [1, 0.1, 300])
def test_jumps_are_found_across_clouds_and_in_any_unit(unit):
    comparison = validate(*cut_wood(10, unit), ["linear", "nearest"], LeaveOneOut(None))
    median_change = 0.02 * (1 - 0.5**0.5)
    assert comparison.jumps.size == pytest.approx(4 * 1.4826 * median_change * unit, rel=0.1)
    expected = np.zeros((8, 40, 40), bool)
    expected[3, :10] = expected[4, :10, 20:] = expected[5, :10, :20] = True
    found = comparison.at_jumps.prediction("linear")
    np.testing.assert_array_equal(np.isfinite(found.observed).reshape(8, 40, 40), expected)
    scores = comparison.at_jumps.scores.loc["linear"]
    assert scores["pixels"] == comparison.jumps.pixels == 800
    assert scores["mae"] == pytest.approx((400 * 0.5 / 2 + 400 * 0.5 / 3) / 800 * unit, rel=0.02)
    assert "jumps_mae" in repr(comparison)


@pytest.mark.parametrize(("cut_rows", "words"), [(0, "none lay at one"), (1, "only 80 lay at one")])
def test_too_few_jumps_are_not_scored(cut_rows, words):
    comparison = validate(*cut_wood(cut_rows), "linear", LeaveOneOut(None))
    assert comparison.at_jumps is None
    assert words in repr(comparison)


def test_an_outage_hides_every_image_of_its_days():
    days, usable = np.arange(0.0, 400, 8), np.arange(3, 50, 2)
    trials = Outage(periods=None).trials(days, usable, seed=0)
    assert sorted(np.concatenate([trial.scored for trial in trials])) == list(usable)
    for trial in trials:
        hidden = np.setdiff1d(np.arange(50), trial.shown)
        assert set(trial.scored) <= set(hidden) == set(range(hidden[0], hidden[-1] + 1))
        assert len(hidden) in (11, 12) or hidden[-1] == 49


def test_a_period_that_is_too_short_for_an_outage_gets_a_plain_message(small):
    with pytest.raises(FusionError, match="within 200 days"):
        validate(*small, "delta", Outage(days=200))


def test_clouds_hide_the_same_ground_in_overlapping_windows_and_in_every_band(large):
    fine, coarse = (with_bands(cube.fillna(0.5)) for cube in large)
    sample = Sample.take(ArraySource.checked(fine, coarse), [Recipe.parse("delta", {})])
    shown = sample.as_shown(Trial(np.arange(len(sample.days)), np.array([2]), Clouds(0.4, (0, 0))))
    in_view, hidden = np.zeros((2, 200, 300), int)
    for scene in shown.scenes:
        in_view[scene.window.slices] += np.isfinite(scene.fine.values[2]) | np.isfinite(scene.fine.bands[:, 2]).any(0)
        hidden[scene.window.slices] += np.isnan(scene.fine.values[2])
    assert hidden.max() > 1
    assert not (in_view * hidden).any()
    assert (hidden > 0).sum() / (hidden + in_view > 0).sum() == pytest.approx(0.4, abs=0.1)
    assert np.isfinite(sample.fine()).all()


def test_a_large_area_is_sampled_where_it_has_data(large):
    fine, coarse = large
    fine = fine.where(fine.x > fine.x[199])
    comparison = validate(fine, coarse, "delta", LeaveOneOut(1), pixels=10_000)
    (window,) = comparison.sample.windows
    found = comparison.prediction("delta")
    fused = fuse(fine.drop_sel(time=found.dates), coarse, found.dates, "delta")["ndvi"][0].values
    (image,) = comparison.sample.unflat(found.predicted[0])
    assert window.left == 200
    np.testing.assert_allclose(image, fused[window.slices], atol=1e-6)


def test_a_score_depends_on_neither_company_nor_workers_nor_dask(small):
    fine, coarse = small
    recipes = [Recipe.parse(name, {}) for name in METHODS]
    source = ArraySource.checked(fine, coarse)
    together = Sample.take(source, recipes)
    for recipe in recipes:
        (alone,), (among,) = Sample.take(source, [recipe]).scenes, together.scenes_for(recipe)
        np.testing.assert_equal((among.coarse.values, among.cells.index), (alone.coarse.values, alone.cells.index))
    one, many = validate(fine, coarse, BASELINES), validate(fine.chunk(x=16), coarse, BASELINES, workers=3)
    pd.testing.assert_frame_equal(one.by_image, many.by_image)


def test_the_temporal_residual_is_that_of_the_nearest_image(small):
    scores = validate(*small, BASELINES).scores
    np.testing.assert_allclose(scores["temporal_residual"], scores.loc["nearest", "normalised_residual"])
    assert scores["mae"].is_monotonic_increasing


def test_the_paired_test_counts_images_and_agrees_with_the_ranking(small):
    comparison = validate(*small, ["coarse", "delta"])
    test, scores = comparison.paired_test("delta", "coarse"), comparison.scores
    assert test.pairs == scores.loc["delta", "images"]
    assert test.difference == pytest.approx(scores.loc["delta", "mae"] - scores.loc["coarse", "mae"])
    with pytest.raises(FusionError, match="Did you mean 'delta'"):
        comparison.paired_test("delat", "coarse")


@pytest.mark.parametrize("scored", [None, 2])
def test_monte_carlo_never_scores_what_it_shows(scored):
    usable = np.arange(3, 15)
    trials = MonteCarlo(20, (1, 4, 9), scored).trials(20, usable, seed=0)
    assert [len(trial.shown) for trial in trials] == [1, 4, 9] * 20
    assert len({tuple(trial.shown) for trial in trials}) > 40
    for shown, hidden, *_ in trials:
        assert set(shown).isdisjoint(hidden)
        assert {*shown, *hidden} <= set(usable)
        assert len(hidden) == (scored or 12 - len(shown))


def test_monte_carlo_reports_by_count_and_by_mode(small):
    methods = ["linear", ("kalman", {"mode": "forward"})]
    comparison = validate(*small, methods, MonteCarlo(12, (1, 6)))
    table = comparison.by_count
    assert list(table.index) == [(label, count) for label in ("kalman mode=forward", "linear") for count in (1, 6)]
    assert (table["draws"] == 12).all()
    assert (table["mae_max"] > table["mae_mean"]).all()
    assert table.loc[("linear", 6), "mae_mean"] < table.loc[("linear", 1), "mae_mean"]
    with pytest.raises(FusionError, match="keep no pixels"):
        comparison.prediction("linear")


def test_a_sweep_scores_each_combination(small):
    table = sweep(*small, "kalman", {"mode": ["forward", "combined"]}, protocol=LeaveOneOut(3))
    alone = validate(*small, [("kalman", {"mode": "forward"})], LeaveOneOut(3)).scores
    assert table.set_index("mode").loc["forward", "mae"] == alone["mae"].item()
    assert table["mae"].iloc[0] < table["mae"].iloc[1]


def test_a_method_that_refuses_the_inputs_is_named_and_the_rest_go_on(small, monkeypatch):
    from fusion_core.methods import baselines

    monkeypatch.setattr(baselines, "LINEAR", replace(baselines.LINEAR, needs_bands=lambda _: True))
    comparison = validate(*small, ["linear", "delta"], LeaveOneOut(2))
    assert list(comparison.scores.index) == ["delta"]
    assert "red and near infrared" in comparison.refused["linear"]
    with pytest.raises(FusionError, match="red and near infrared"):
        validate(*small, "linear")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fine, coarse: validate(fine[:1].fillna(0.5), coarse, "delta"), "another to predict it from"),
        (lambda fine, coarse: validate(fine * np.nan, coarse, "delta"), "no clear pixel"),
        (lambda fine, coarse: validate(fine, coarse, "delat"), "Did you mean 'delta'"),
        (lambda fine, coarse: validate(fine, coarse, []), "no method"),
        (lambda fine, coarse: validate(fine, coarse, "delta", "gaps"), "give LeaveOneOut"),
        (lambda fine, coarse: validate(fine, coarse, "delta", MonteCarlo(1, (99,))), "too few to show 99"),
        (lambda fine, coarse: validate(fine, coarse, "delta", pixels=0), "at least one pixel"),
        (lambda fine, coarse: sweep(fine, coarse, "kalman", {"mode": "forward"}), "list of values"),
        (lambda fine, coarse: LeaveOneOut(0), "at least 1"),
        (lambda fine, coarse: CloudGaps(share=40), "between 0 and 1"),
    ],
)
def test_unusable_requests_get_a_message(small, call, message):
    with pytest.raises(FusionError, match=message):
        call(*small)
