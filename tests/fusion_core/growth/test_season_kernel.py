"""The kernel against the same definition in scipy's own terms, and the maps' laws."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scipy.signal import find_peaks, savgol_coeffs

from fusion_core import FusionError
from fusion_core.growth.analogues import analogue_z
from fusion_core.growth.normals import Normals, pooled_z
from fusion_core.growth.season_kernel import measure_seasons
from fusion_core.growth.season_maps import SeasonMaps
from fusion_core.scene import to_days
from tests.fusion_core.growth.test_curves import hump

SMOOTHING = savgol_coeffs(41, 2)
DATES = pd.date_range("2020-01-01", "2022-12-31", freq="8D")
DAYS = to_days(DATES)


def slow_seasons(values, days, threshold, min_amplitude):
    known = np.isfinite(values)
    if known.sum() < 3:
        return []
    first = days[known][0]
    daily = np.interp(np.arange(first, days[known][-1] + 1), days[known], values[known])
    curve = np.convolve(np.pad(daily, len(SMOOTHING) // 2, "reflect", reflect_type="odd"), SMOOTHING, "valid")
    if (
        len(curve) >= 350
        and curve.min() > curve.max() / 2
        and np.quantile(curve, 0.25) > curve.min() + np.ptp(curve) / 2
    ):
        return []
    least = max(min_amplitude, 0.3 * np.ptp(curve))
    # Low ends make a peak of a season that the series cuts off, so that it is told from its neighbour.
    peaks = find_peaks(np.pad(curve, 1, constant_values=curve.min()), prominence=least)[0] - 1
    troughs = [int(start + curve[start : stop + 1].argmin()) for start, stop in pairwise([0, *peaks, len(curve) - 1])]
    margin = np.median(np.diff(days))
    seasons = (
        _measure(curve, before, peak, after, threshold, least)
        for before, peak, after in zip(troughs, peaks, troughs[1:], strict=False)
        if margin <= peak < len(curve) - margin
    )
    return [np.add(season, [first] * 3 + [0] * 3) for season in seasons if season]


def _measure(curve, before, peak, after, threshold, least):
    """The season between two troughs, in days from the start of ``curve``; None if it is only a spike."""
    rise, fall = curve[peak] - curve[[before, after]]
    # An outermost side that drops much less than the other has not reached its trough.
    enough = max(least, max(rise, fall) / 2)
    has_start = rise >= enough or curve[: before + 1].max() - curve[before] >= least / 2
    has_end = fall >= enough or curve[after:].max() - curve[after] >= least / 2
    rising, falling = curve[before : peak + 1][::-1], curve[peak : after + 1]
    if _days_to_drop(rising, 0.5) + _days_to_drop(falling, 0.5) < 28 or not (has_start or has_end):
        return None
    start = peak - _days_to_drop(rising, threshold) if has_start else np.nan
    end = peak + _days_to_drop(falling, threshold) if has_end else np.nan
    amplitude = np.mean([drop for drop, seen in ((rise, has_start), (fall, has_end)) if seen])
    integral = np.nan
    if has_start and has_end:
        span = np.r_[start, np.arange(np.ceil(start), end), end]
        integral = np.trapezoid(np.interp(span, np.arange(len(curve)), curve) - (curve[peak] - amplitude), span)
    return [start, peak, end, curve[peak], amplitude, integral]


def _days_to_drop(side, share):
    """Along ``side``, from a peak to its trough: where it first comes down to ``share`` of that height."""
    level = side[-1] + share * (side[0] - side[-1])
    day = int(np.argmax(side <= level))
    return day - float((level - side[day]) / (side[day - 1] - side[day])) if day else 0.0


@pytest.mark.parametrize(("step", "threshold"), [(8, 0.5), (16, 0.2), (3, 0.8)])
def test_the_kernel_agrees_with_the_slow_version(step, threshold):
    random, days = np.random.default_rng(step), 18000.0 + np.arange(0, 800, step)
    waves = np.sin(days[:, None, None] / random.uniform(12, 70, (60, 3)) + random.uniform(0, 7, (60, 3)))
    values = 0.5 + (waves * random.uniform(0, 0.15, (60, 3))).sum(axis=2) + random.normal(0, 0.03, (len(days), 60))
    values[:, 40:][random.random((len(days), 20)) < 0.2] = np.nan
    found = measure_seasons(values, None, days, threshold, 0.1)
    slow = [(n, row) for n, curve in enumerate(values.T) for row in slow_seasons(curve, days, threshold, 0.1)]
    assert found.curve.tolist() == [n for n, _ in slow]
    assert len(slow) > 100
    np.testing.assert_allclose(found.measures[:, :6], [row for _, row in slow], atol=1e-6)


def every_year(*peaks, width):
    return 0.2 + sum(hump(p + 365.25 * year, width, days=DAYS - DAYS[0] + 1) for p in peaks for year in range(-1, 4))


def test_one_two_and_three_crops_a_season_across_new_year_and_evergreen_land():
    curves = [every_year(180, width=100), every_year(110, 250, width=60), every_year(60, 180, 300, width=50)]
    curves += [every_year(20, width=100), every_year(350, width=100), np.full(len(DAYS), 0.85), DAYS * np.nan]
    values = np.array(curves, np.float32).T[:, None]
    maps = SeasonMaps.of(values, np.full_like(values, 0.02), DAYS, 0.5, 0.1)
    first, third = ({name: image[0] for name, image in maps.images(2021, number)} for number in (1, 3))
    np.testing.assert_equal(first["count"], [1, 2, 3, 1, 1, 0, np.nan])
    np.testing.assert_allclose(first["green_up"], [130, 80, 35, -30, 300, np.nan, np.nan], atol=2)
    np.testing.assert_allclose(first["senescence"], [230, 140, 85, 70, 400, np.nan, np.nan], atol=2)
    np.testing.assert_allclose(third["peak"], [np.nan, np.nan, 300, *[np.nan] * 4], atol=2)
    assert first["green_up_sd"][0] > first["green_up_sd"][2] > 0
    assert maps.most_in_a_year() == dict.fromkeys((2020, 2021, 2022), 3)


def test_cloud_dips_on_a_rainforest_are_no_seasons_but_a_gentle_yearly_swing_is():
    dips, swing = 0.85 - (every_year(40, 330, width=24) - 0.2) / 2.5, 0.72 + 0.08 * np.sin(DAYS / 58.1)
    assert np.ptp(dips) > 0.2
    assert set(measure_seasons(np.stack([dips, swing], axis=1), None, DAYS, 0.5, 0.1).curve) == {1}


def test_a_dip_that_may_part_two_seasons_widens_the_dates_intervals():
    plain = every_year(180, width=180)
    values = np.stack([plain, plain - (every_year(200, width=30) - 0.2) / 3], axis=1)
    found = measure_seasons(values, values * 0 + 0.05, DAYS, 0.5, 0.1)
    assert found.curve.tolist() == [0, 0, 0, 1, 1, 1]
    assert (found("senescence_sd")[3:] > 2 * found("senescence_sd")[:3]).all()


def test_with_no_uncertainty_the_dates_have_none():
    values = every_year(180, width=100)[:, None]
    found = measure_seasons(values, values * np.nan, DAYS, 0.5, 0.1)
    assert len(found.curve) == 3
    assert np.isnan(found.measures[:, 6:]).all()


def test_the_dates_intervals_hold_errors_that_last_some_weeks():
    random, truth = np.random.default_rng(0), every_year(180, width=100)[:, None]
    knots = np.arange(DAYS[0], DAYS[-1] + 50, 50)
    lines = np.array([np.interp(DAYS, knots, unit) for unit in np.eye(len(knots))]).T
    values = truth + 0.03 * (lines / np.linalg.norm(lines, axis=1, keepdims=True)) @ random.normal(
        size=(len(knots), 300)
    )
    found, true = (
        measure_seasons(values, values * 0 + 0.03, DAYS, 0.5, 0.1),
        measure_seasons(truth, None, DAYS, 0.5, 0.1),
    )
    for name in ("green_up", "senescence"):
        errors = found(name).reshape(300, 3) - true(name)
        assert 0.85 < np.mean(abs(errors) < 1.645 * found(f"{name}_sd").reshape(300, 3)) < 0.96


YEARS = pd.date_range("2016-01-03", "2021-12-31", freq="8D")


def test_an_anomaly_is_measured_against_the_other_years():
    levels = dict(zip(range(2016, 2022), [0.0, 0.02, -0.02, 0.04, -0.04, -0.3], strict=True))
    values = (0.3 + YEARS.day_of_year / 1000 + YEARS.year.map(levels)).to_numpy()[:, None]
    inner = (YEARS.day_of_year > 8) & (YEARS.day_of_year < 357)
    for baseline, year, others in ((None, 2021, range(2016, 2021)), ((2016, 2019), 2017, (2016, 2018, 2019))):
        anomaly = Normals.of(YEARS, baseline).anomalies(values, values * 0 + 0.03)
        normal, own = np.array([levels[other] for other in others]), inner & (YEARS.year == year)
        sd = np.sqrt(normal.var(ddof=1) * (1 + 1 / len(normal)) + 0.03**2)
        np.testing.assert_allclose(anomaly.z[own], (levels[year] - normal.mean()) / sd, atol=1e-4)
        assert pooled_z(anomaly, own) == pytest.approx(anomaly.z[own][0], abs=1e-4)


def test_a_year_reaches_its_own_normal_only_where_it_meets_the_next_or_the_last():
    anomaly = Normals.of(YEARS).anomalies((YEARS.year == 2019).astype(float)[:, None], None)
    assert (anomaly.normal[YEARS.year == 2019][1:-1] == 0).all()


def test_identical_years_have_no_anomaly_though_they_green_up_across_new_year():
    values = 0.5 + 0.3 * np.sin(2 * np.pi * (YEARS.day_of_year.to_numpy()[:, None] - 1) / 365)
    assert np.abs(Normals.of(YEARS).anomalies(values, None).difference).max() < 0.005


@pytest.mark.parametrize(("dates", "baseline"), [(YEARS, (2020, 2024)), (YEARS[20:100], None), (YEARS, (1990, 1999))])
def test_under_three_years_are_refused(dates, baseline):
    with pytest.raises(FusionError, match="at least 3 baseline years"):
        Normals.of(dates, baseline)


def test_a_poor_crop_stands_out_from_its_analogues_though_crops_rotate():
    random, dates = np.random.default_rng(0), YEARS[YEARS < "2021-08-01"]
    peaks = random.choice([130, 200], (40, 6))[:, dates.year - 2016]
    curves = 0.2 + 0.6 * np.exp(-(((dates.day_of_year.to_numpy() - peaks) / 40) ** 2))
    curves[0, dates.year == 2021] *= 0.75
    curves += random.normal(0, 0.02, curves.shape) + random.normal(0, 0.03, (40, 1))
    curves[-1] = np.nan
    z = analogue_z(curves, to_days(dates), tuple(range(2016, 2022)))
    assert z[0] < -3 < z[1:-1].min()
    assert pooled_z(Normals.of(dates).anomalies(curves.T, None), dates > "2021-04-01")[0] > -2
    assert np.isnan([z[-1], *analogue_z(curves[:5], to_days(dates), tuple(range(2016, 2022)))]).all()
    assert np.isnan(analogue_z(curves, to_days(dates), (2016, 2017, 2018))).all()


def test_a_fall_between_two_distant_looks_has_a_wider_interval():
    values, sd = every_year(180, width=100)[:, None].repeat(2, axis=1), np.full((len(DAYS), 2), 0.01)
    sd[:, 1] -= 1e-4 * np.cos(np.arange(len(DAYS)) * np.pi / 2)
    found = measure_seasons(values, sd, DAYS, 0.5, 0.1)
    assert (found("senescence_sd")[3:] > 1.3 * found("senescence_sd")[:3]).all()
    np.testing.assert_allclose(found("green_up_sd")[3:], found("green_up_sd")[:3], rtol=0.02)
