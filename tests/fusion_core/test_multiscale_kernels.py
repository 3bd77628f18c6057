"""Each of multiscale's kernels beside a slow, obvious version of itself."""

import numpy as np
import pytest
from scipy import linalg, ndimage

from fusion_core.cells import CellMap
from fusion_core.methods.multiscale import autoregression, corrections, gaps, jumps, screening, state_space
from fusion_core.methods.multiscale.changes import UsualChange
from fusion_core.methods.multiscale.cross_validation import _Trials
from fusion_core.methods.multiscale.loops import filters, scans
from fusion_core.tiling import Window


@pytest.fixture
def random():
    return np.random.default_rng(0)


def gappy(random, shape, share=0.4):
    values = random.normal(size=shape).astype(np.float32)
    values[random.random(shape) < share] = np.nan
    return values


@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (37, 5)])
def test_blur_is_a_chain_of_dilated_binomials(random, shape):
    expected = images = random.normal(size=(2, *shape))
    for step in (1, 4):
        taps = np.zeros(2 * step + 1)
        taps[::step] = 0.25, 0.5, 0.25
        for axis in (1, 2):
            expected = ndimage.correlate1d(expected, taps, axis, mode="nearest")
    np.testing.assert_allclose(filters.blur(images, 1, 4), expected, atol=1e-6)


def test_blur_known_looks_past_gaps_and_no_further_than_its_reach():
    image = np.full((1, 9), np.nan)
    image[0, :2] = 0.7
    np.testing.assert_allclose(filters.blur_known(image, 1, 2)[0][0], [0.7] * 5 + [np.nan] * 4, rtol=1e-6)


@pytest.mark.parametrize("count", [1, 19])
def test_upsample_is_a_quadratic_b_spline_on_a_sheared_grid(random, count):
    images = random.normal(size=(count, 12, 20))
    y, x = np.indices((30, 41)) / 7.3
    rows, columns = 102.5 + y, -47.8 + x + 1.3 * y
    expected = [ndimage.map_coordinates(i, [rows - 100.5, columns + 49.5], order=2, prefilter=False) for i in images]
    cells = CellMap(rows, columns, Window(100, -50, 112, -30))
    np.testing.assert_allclose(filters.upsample(images, cells), expected, atol=1e-5)
    times, pixels = random.integers(0, (count, 30 * 41), (50, 2)).T
    singles = filters.upsample_at(images, cells, times, pixels)
    np.testing.assert_allclose(singles, np.reshape(expected, (count, -1))[times, pixels], atol=1e-5)


def test_add_products_is_upsample_times_an_image(random):
    images, factors, total = (random.random(shape, np.float32) for shape in ((11, 5, 30), (2, 9, 150), (3, 9, 150)))
    cells, pairs = CellMap(*np.indices((9, 150)) / 6 + 1.2, Window(0, 0, 5, 30)), random.integers(0, (3, 2), (11, 2))
    expected = total.copy()
    np.add.at(expected, pairs[:, 0], filters.upsample(images, cells) * factors[pairs[:, 1]])
    filters.add_products(total, images, cells, factors, pairs)
    np.testing.assert_allclose(total, expected, atol=1e-5)


def test_add_weighted_is_a_matrix_product_that_never_reads_an_unweighted_image(random):
    images, total = random.normal(size=(7, 40, 30)), random.normal(size=(5, 40, 30)).astype(np.float32)
    weights = random.normal(size=(5, 7)) * (random.random((5, 7)) < 0.7)
    weights[2] = weights[:, 0] = 0
    expected = total + np.tensordot(weights, images, 1)
    images[0] = np.nan
    filters.add_weighted(total, weights, images)
    np.testing.assert_allclose(total, expected, atol=1e-5)


def slow_fill(residual, prior, model, t):
    guess, variance = (part.astype(float) for part in autoregression.from_other_dates(residual, model.autoregression))
    clear, whole = ~np.isnan(residual[t]), np.where(np.isnan(residual), guess, residual)
    whole[t] = guess[t]
    guide = ((whole + prior) / (gaps._ALIKE_SDS * model.moments[:, 1, None, None]))[
        [t - 1, t, t + 1] if t else [0, 0, 0]
    ]
    miss = np.nan_to_num(residual[t] - guess[t]).clip(-5 * np.sqrt(variance[t]), 5 * np.sqrt(variance[t]))
    sums = np.array([clear, miss, miss**2 / variance[t]])
    for down, across, weight in gaps._PASSES:
        before = sums.copy()
        for step in ((down, across), (-across, down), (-down, -across), (across, -down)):
            other, added = (ndimage.shift(layers, (0, *step), order=0) for layers in (guide, before))
            sums += weight * added / (1 + np.sum((guide - other) ** 2, axis=0)) ** 2
    volatility = (sums[2] + 1) / (sums[0] + 1)
    error = variance[t] * volatility * (1 - 0.5 * sums[0] / (sums[0] + 0.3))
    return np.array([np.where(clear, residual[t], guess[t] + sums[1] / (sums[0] + 0.3)), ~clear * error, volatility])


@pytest.mark.parametrize("window", [Window(0, 0, 45, 701), Window(20, 23, 24, 670), Window(44, 698, 45, 701)])
def test_the_filling_matches_whole_images_shifted_pass_by_pass(random, window):
    residual, prior = 0.3 * gappy(random, (6, 45, 701)), 0.1 * gappy(random, (6, 45, 701), 0)
    residual[3, :, 100:200] = np.nan
    series = autoregression.Autoregression(np.zeros(6, np.float32), banded_precision(covariance_of(random, 6)))
    model = gaps.GapModel(series, 1 + random.random((6, 2), np.float32), np.zeros((6, corrections.TERMS), np.float32))
    (filled,) = gaps.fill(residual, prior, model, [3], window)
    np.testing.assert_allclose(filled, slow_fill(residual, prior, model, 3)[(..., *window.slices)], atol=1e-5)


def test_a_lone_image_is_no_guide_to_its_own_filling(random):
    residual, prior, ones = gappy(random, (1, 30, 30)), gappy(random, (1, 30, 30), 0), np.ones((1, 2), np.float32)
    series = autoregression.Autoregression(np.zeros(1, np.float32), banded_precision(np.eye(1)))
    model = gaps.GapModel(series, ones, np.zeros((1, corrections.TERMS), np.float32))
    (filled,) = gaps.fill(residual, prior, model, [0], Window(0, 0, 30, 30))
    np.testing.assert_allclose(filled, slow_fill(residual, prior, model, 0), atol=1e-4)


def test_the_correction_that_is_applied_is_the_one_that_was_fitted(random):
    values, prior = random.random((2, 1, 9, 21), np.float32)
    moments, coefficients = np.float32([[0.5, 0.1]]), random.normal(size=corrections.TERMS).astype(np.float32)
    terms = corrections.sample_terms(values, prior, values, moments, 1)[0, :-1]
    corrected = corrections.apply(values[0], prior[0], moments[0], coefficients)
    np.testing.assert_allclose((corrected - values).ravel(), coefficients @ terms, atol=1e-5)


@pytest.mark.parametrize(("damping", "seasonal"), [(0.3, False), (1.0, True), (2.5, True)])
def test_the_smoother_matches_a_dense_gaussian_process(random, damping, seasonal):
    values, days = gappy(random, (4, 15)).astype(float), random.integers(0, 500, (4, 15))
    values[0], noise, wanted = np.nan, random.uniform(1, 5, values.shape), np.array([0, 250, 599])
    dynamics = state_space.Dynamics(damping=damping, rough=0.2)
    table = state_space.curves(np.arange(600), np.arange(365.0 * seasonal), random.normal(size=600))
    found = state_space.smooth(state_space.Observations(values, days, noise), table, dynamics, wanted)
    mean, variance = (np.hstack(part) for part in zip(*found, strict=True))

    rate = 2 * np.pi / dynamics.period_days
    drift = np.array([[0, 1], [-(rate**2), -2 * damping * rate]])
    rough, smooth = (linalg.solve_continuous_lyapunov(drift, -np.diag(driven)) for driven in np.eye(2))
    stationary = dynamics.rough * rough / rough[0, 0] + dynamics.smooth * smooth / smooth[0, 0]
    by_gap = np.array([(linalg.expm(drift * gap) @ stationary)[0, 0] for gap in range(600)])
    harmonics = np.tile(dynamics.seasonal / np.arange(1, 7) ** dynamics.decay, 2 * seasonal)
    assert np.isnan(mean[0]).all()
    for k in range(1, 4):
        when, known = np.append(days[k], wanted), np.flatnonzero(~np.isnan(values[k]))
        prior = by_gap[np.abs(when[:, None] - when)] + table[when] * [1e4, 0.05, *harmonics] @ table[when].T
        among = prior[np.ix_(known, known)] + np.diag(dynamics.noise * noise[k, known])
        gain = np.linalg.solve(among, prior[known]).T
        np.testing.assert_allclose(mean[k], gain @ values[k, known], atol=1e-5)
        np.testing.assert_allclose(variance[k], np.diag(prior - gain @ prior[known]), atol=1e-5)


def test_the_harmonics_run_straight_through_a_season_that_no_year_has_seen():
    days = np.arange(731.0, 1461)
    whole, summers = (state_space.curves(days, seen) for seen in (np.arange(365.0), np.arange(150.0, 271, 10)))
    is_summer = (days % 365.25 >= 150) & (days % 365.25 <= 270)
    np.testing.assert_allclose(summers[is_summer], whole[is_summer])
    np.testing.assert_allclose(np.diff(summers[280:500], 2, axis=0), 0, atol=1e-9)


def dense(band):
    upper = sum(np.diag(band[: len(band) - lag, lag], lag) for lag in range(min(band.shape)))
    return (upper + np.triu(upper, 1).T).astype(float)


def banded_precision(covariance):
    lags = [np.diag(covariance, lag) for lag in range(autoregression.ORDER + 1)]
    return autoregression._banded_precision(np.array([np.pad(d, (0, len(covariance) - len(d))) for d in lags]).T)


def covariance_of(random, count):
    days, sd = np.sort(random.uniform(0, 300, count)), random.uniform(0.5, 2, count)
    return np.outer(sd, sd) * (0.5 + np.exp(-np.abs(days[:, None] - days) / 50) + 0.1 * np.eye(count))


def test_a_banded_precision_keeps_the_covariance_within_its_band(random):
    covariance = covariance_of(random, 30)
    band = banded_precision(covariance)
    inside = np.abs(np.subtract.outer(range(30), range(30))) < band.shape[1]
    np.testing.assert_allclose(np.linalg.inv(dense(band))[inside], covariance[inside], rtol=1e-3)


@pytest.mark.parametrize("count", [1, 2, 20])
def test_each_date_is_conditioned_on_the_others_alone(random, count):
    model = autoregression.Autoregression(
        random.random(count, np.float32), banded_precision(covariance_of(random, count))
    )
    residual = gappy(random, (count, 300))
    mean, variance = autoregression.from_other_dates(residual, model)
    precision = dense(model.precision)
    for pixel in (0, 1, 2, 255, 256, 299):
        for t in range(count):
            used = ~np.isnan(residual[:, pixel]) & (np.arange(count) != t)
            weights = used * autoregression._OBSERVATION_PRECISION * np.diag(precision)
            posterior = np.linalg.inv(precision + np.diag(weights))
            expected = model.mean + posterior @ (weights * np.nan_to_num(residual[:, pixel] - model.mean))
            assert mean[t, pixel] == pytest.approx(expected[t], abs=2e-3)
            assert variance[t, pixel] == pytest.approx(posterior[t, t], rel=2e-3)


def test_an_autoregression_is_learnt_through_gaps(random):
    covariance = covariance_of(random, 6)
    residual = random.multivariate_normal(np.arange(6), covariance, 4000).T.astype(np.float32, order="C")
    residual[random.random(residual.shape) < 0.3] = np.nan
    learnt = autoregression.fit_autoregression(residual, np.arange(6) * 50.0, np.arange(6) + 0.2, spread=1)
    np.testing.assert_allclose(learnt.mean, np.arange(6), atol=0.1)
    np.testing.assert_allclose(np.linalg.inv(dense(learnt.precision)), covariance, rtol=0.15)


def gappy_series(random, count, shape):
    """Values with one image that is not used, the indices of the others, their residual, and a usual change."""
    values, images = gappy(random, (count + 1, *shape), 0), np.delete(np.arange(count + 1), 1)
    residual = values[images] - 0.5 * gappy(random, (count, *shape), 0.5)
    days, levels, sds = (
        np.cumsum(random.integers(1, 60, count)),
        random.normal(size=(2, count)),
        random.uniform(0.3, 1, (2, count)),
    )
    return values, images, residual, UsualChange(*np.float32([days, *levels, *sds, np.ones(count)]), 1.0)


@pytest.mark.parametrize("count", [1, 2, 9])
def test_the_jumps_are_those_of_a_loop_over_pixels(random, monkeypatch, count):
    monkeypatch.setattr(jumps, "_VALUES_AT_ONCE", 600 * count)
    values, images, residual, usual = gappy_series(random, count, (1301,))
    search = jumps.JumpSearch(0.7, 0.3, sds=2, newest_sds=1, newest_changes=2, most_sds=3)
    found = jumps.Jumps(
        *(np.hstack(part) for part in zip(*jumps.find_jumps(values, images, residual, usual, search), strict=True))
    )
    expected = {}
    for pixel in range(1301):
        clear = np.flatnonzero(~np.isnan(residual[:, pixel]))
        in_residual = abs(np.diff(residual[clear, pixel] - usual.residual_level[clear]))
        in_value = abs(np.diff(values[images[clear], pixel] - usual.value_level[clear]))
        residual_sd, value_sd = usual.between(clear[:-1], clear[1:])
        least = np.where(np.arange(len(in_value)) >= len(in_value) - 2, 1, 2)
        is_jump = (
            (np.maximum(in_residual / residual_sd, in_value / value_sd) > least)
            & (in_value > 0.7)
            & (in_residual > 0.3)
        )
        for k in np.flatnonzero(is_jump):
            around = clear[np.arange(k - 2, k + 4).clip(0, len(clear) - 1)]
            earlier, later = np.split(residual[clear, pixel] - usual.residual_level[clear], [k + 1])
            total_sds = np.minimum(in_residual / residual_sd, 3).sum()
            expected[pixel, *around] = len(in_value), total_sds, earlier.mean(), earlier.std(), later.mean()
    keys = list(zip(found.pixel, *found.images, strict=True))
    assert sorted(keys) == sorted(expected)
    assert bool(keys) == (count > 1)
    np.testing.assert_allclose(
        np.transpose(found[-5:]), np.reshape([expected[key] for key in keys], (-1, 5)), atol=3e-3
    )
    np.testing.assert_array_equal(found.values, values[images[found.images], found.pixel])


def test_the_extremes_are_those_of_the_clear_values(random):
    values, images, residual, _ = gappy_series(random, 4, (9, 30))
    offsets, window = random.random(4, np.float32), Window(2, 3, 8, 30)
    found = scans.clear_extremes(values, images, residual, offsets, window)
    clear, own, residual = (
        ~np.isnan(residual[:, *window.slices]),
        values[images][:, *window.slices],
        residual[:, *window.slices],
    )
    series = np.where(clear, own - offsets[:, None, None], np.nan), own - residual
    expected = np.array([extreme.reduce(one) for one in series for extreme in (np.fmin, np.fmax)])
    np.testing.assert_allclose(found[:4, clear.any(axis=0)], expected[:, clear.any(axis=0)])
    np.testing.assert_array_equal(found[4], np.where(clear, np.arange(4)[:, None, None], -1).max(axis=0))


def spike_of(there, back):
    return min(there, back, key=abs) if 0.33 < there / back < 1 / 0.33 else 0


def test_spikes_match_a_loop_over_pixels(random):
    values, images, residual, usual = gappy_series(random, 7, (700,))
    spikes, limit = np.zeros(residual.shape), np.full(7, 0.2, np.float32)
    found = screening.find_spikes(values, images, residual, usual, screening.Screen(-limit, 2 * limit, limit, 0.1))
    np.add.at(spikes, (found.image, found.pixel), found.size)
    assert len(found.size) > 50
    for pixel in range(700):
        own, whole = residual[:, pixel] - usual.residual_level, values[images, pixel] - usual.value_level
        clear, expected = np.flatnonzero(~np.isnan(own)), np.zeros(7)
        for before, t, after in zip(clear, clear[1:], clear[2:], strict=False):
            alone, together = (spike_of(*(series[t] - series[[before, after]])) for series in (own, whole))
            spike, prior = min(alone, together, key=abs) * (alone * together > 0), whole - own
            is_confirmed = np.sign(spike) * (prior[t] - prior[[before, after]].mean()) >= min(0.3 * abs(spike), 0.5)
            has_scar = np.sign(spike) * (whole[after] - whole[before]) > max(0.2 * abs(spike), 0.6)
            expected[t] = 0 if is_confirmed or has_scar or -0.2 <= spike <= 0.4 else spike
        np.testing.assert_allclose(spikes[:, pixel], expected, atol=1e-5)


def test_the_fringe_of_dropped_pixels_is_that_of_the_whole_image(random):
    dropped = random.random((60, 30)) < 0.3 * np.isin(np.arange(60), [0, 1, 9, 10, 17, 40, 41, 58])[:, None]
    image = np.zeros(dropped.shape, np.float32)
    screening._drop_fringe(image, *np.nonzero(dropped))
    assert np.isnan(image).any()
    np.testing.assert_array_equal(np.isnan(image), filters.blur(dropped, 1, 2) > screening._FRINGE)


def test_the_gradient_of_cross_validation_matches_finite_differences(random):
    roots = random.normal(size=(3, 5, 4, 4))
    sample, nearest = random.normal(size=(5, 50)), (np.arange(5)[:, None] + [0, 1, 2, 3]) % 5
    trial = _Trials.of(roots @ roots.swapaxes(2, 3), sample, nearest, gappy(random, (5, 50)), np.ones(5))
    trial, mix = trial.with_nuggets(random.random((5, 4))), np.array([0.5, 1.0, 2.0])
    numeric = [(trial._cost(mix + nudge)[0] - trial._cost(mix - nudge)[0]) / 2e-3 for nudge in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(trial._cost(mix)[1], numeric, rtol=0.02, atol=2e-3)
