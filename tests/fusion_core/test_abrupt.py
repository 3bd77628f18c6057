"""Abrupt changes in arrays: what counts as one, and its dates."""

import numpy as np
import pytest

from benchmarks.accuracy.cases import real
from benchmarks.changes import changes_in, forest, ours, trials
from fusion_core.abrupt.dating import dated
from fusion_core.abrupt.detection import NDVI, Changes, Detector, Scale
from fusion_core.scene import to_days
from fusion_core.variables import parse_variables

DAYS = np.arange(1000.0, 1200, 16)


def wood(first_pixel, others=0.8):
    values = np.random.default_rng(0).normal(others, 0.01, (len(DAYS), 200)).astype(np.float32)
    values[:, 0] = np.r_[[first_pixel[0]] * (len(DAYS) - len(first_pixel)), first_pixel]
    return values


def found_in(values, scale=NDVI, days=DAYS, **options):
    return Detector.fit(values, days, scale).find(values, **options)


@pytest.mark.parametrize(
    ("series", "expected"),
    [
        ([0.8, 0.3], [(1176, 1192, -0.5, False)]),
        ([0.8, 0.3, 0.3], [(1160, 1176, -0.5, True)]),
        ([0.8, np.nan, np.nan, 0.3, np.nan, 0.32], [(1112, 1160, -0.5, True)]),
        ([0.8, 0.1, 0.8, 0.3, 0.3, 0.3], [(1144, 1160, -0.5, True)]),
        ([0.8, 0.3, 0.05, 0.3, 0.3], [(1128, 1144, -0.5, True)]),
        ([0.8, 0.05, 0.3, 0.3, 0.3], [(1128, 1160, -0.5, True)]),
        ([0.2, 0.8, 0.8, 0.8], [(1144, 1160, 0.6, True)]),
        ([0.8, 0.3, 0.8], []),
        ([0.8, 0.3, 0.3, 0.8, 0.8], []),
        ([0.2, 0.3, 0.5, 0.7, 0.8, 0.8], []),
        ([0.2, np.nan, np.nan, 0.8, 0.8], []),
    ],
    ids=[
        *("a first image", "a second", "gaps", "a cloud before", "a cloud after", "a cloud between", "a sudden rise"),
        *("one cloud", "two clouds", "a green-up", "a green-up under cloud"),
    ],
)
def test_what_counts_as_a_change(series, expected):
    found = found_in(wood(series))
    assert not found.pixel.any()
    sizes = found.magnitude.astype(float).round(2)
    assert list(zip(found.last_before, found.first_after, sizes, found.confirmed, strict=True)) == expected


def test_a_cut_of_the_whole_area_is_found_and_its_autumn_is_not():
    values = wood([0.8])
    cut, autumn = (
        0.55 * share[:, None].astype(np.float32) for share in (DAYS > 1100, 1 / (1 + np.exp((1100 - DAYS) / 11)))
    )
    assert found_in(values - cut).first_after.tolist() == [1112] * 200
    assert not len(found_in(values - autumn).pixel)
    assert not len(found_in(np.where(abs(DAYS - 1100)[:, None] < 20, np.nan, values - autumn)).pixel)


def test_mowing_is_kept_only_if_asked_for():
    values = wood([0.8, 0.45, 0.78, 0.8])
    assert not len(found_in(values).pixel)
    found = found_in(values, keep_passing=True)
    assert (found.first_after.tolist(), found.confirmed.tolist()) == ([1160], [False])


def test_neither_the_units_nor_the_other_pixels_asked_for_matter():
    fine, _ = forest(0, 0.02, 1)
    values, days = fine.values[:, :40].reshape(len(fine), -1), to_days(fine["time"])
    detector = Detector.fit(values[:, ::5], days)
    whole, part = detector.find(values), detector.find(values[:, :777])
    assert len(part.pixel) > 50
    np.testing.assert_array_equal(part, whole.take(whole.pixel < 777))
    mirrored = Detector.fit(-4 * values[:, ::5], days, Scale(4 * NDVI.span, -1)).find(-4 * values)
    ours, theirs = ({*zip(one.pixel, one.date, strict=True)} for one in (whole, mirrored))
    assert len(ours ^ theirs) < 0.05 * len(ours)


def test_each_variable_knows_which_way_leaves_move_it():
    signs = {one.name: one.leaf_sign for one in parse_variables(["ndvi", "nbr", "nir", "red", "swir1", "ndwi"])}
    assert signs == {"ndvi": 1, "nbr": 1, "nir": 1, "red": -1, "swir1": -1, "ndwi": -1}


def test_the_coarse_series_dates_a_change_that_it_shows():
    change = Changes(*np.array([[0, 100, 148, 125]] * 3).T, np.full(3, -0.5), np.ones(3, bool))
    coarse = [(np.array([0.8 - 0.4 * (day >= 110), 0.8, np.nan]), np.full(3, day)) for day in range(80, 170, 4)]
    assert dated(change, coarse, NDVI).date.tolist() == [111, 125, 125]
    assert dated(change, [], NDVI).date.tolist() == [125] * 3


def test_cuts_in_real_series_are_found_by_the_second_image(shared):
    found, cut, _, _ = sum(map(ours, trials(real(shared / "data", "soy").fine, seed=5)))
    assert found >= 0.9 * cut > 200


def test_intact_forest_under_missed_clouds_seldom_changes():
    fine, is_wood = forest(5, 0.02, 1)
    assert is_wood.ravel()[changes_in(fine.values, to_days(fine["time"])).pixel].sum() < 0.005 * is_wood.sum()
