"""Each of multiscale's kernels beside a slow, obvious version of itself."""

import numpy as np
import pytest
from scipy import linalg, ndimage, optimize

from fusion_core.cells import CellMap
from fusion_core.methods.multiscale import autoregression, filters, gaps, optimise, screening, state_space
from fusion_core.methods.multiscale.covariance import _Trials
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
    model = gaps.GapModel(series, 1 + random.random((6, 2), np.float32), np.zeros((6, gaps.TERMS), np.float32))
    (filled,) = gaps.fill(residual, prior, model, [3], window)
    np.testing.assert_allclose(filled, slow_fill(residual, prior, model, 3)[(..., *window.slices)], atol=1e-5)


def test_a_lone_image_is_no_guide_to_its_own_filling(random):
    residual, prior, ones = gappy(random, (1, 30, 30)), gappy(random, (1, 30, 30), 0), np.ones((1, 2), np.float32)
    series = autoregression.Autoregression(np.zeros(1, np.float32), banded_precision(np.eye(1)))
    model = gaps.GapModel(series, ones, np.zeros((1, gaps.TERMS), np.float32))
    (filled,) = gaps.fill(residual, prior, model, [0], Window(0, 0, 30, 30))
    np.testing.assert_allclose(filled, slow_fill(residual, prior, model, 0), atol=1e-4)


def test_the_correction_that_is_applied_is_the_one_that_was_fitted(random):
    values, prior = random.random((2, 1, 9, 21), np.float32)
    moments, coefficients = np.float32([[0.5, 0.1]]), random.normal(size=gaps.TERMS).astype(np.float32)
    near = filters.blur(values, 1)
    terms = gaps._sampled_terms(values, near, filters.blur(near, 2, 4), prior, values, moments, 1)[0, :-1]
    corrected = gaps._corrected(values[0], prior[0], moments[0], coefficients)
    np.testing.assert_allclose((corrected - values).ravel(), coefficients @ terms, atol=1e-5)


@pytest.mark.parametrize(("damping", "seasonal"), [(0.3, False), (1.0, True), (2.5, True)])
def test_the_smoother_matches_a_dense_gaussian_process(random, damping, seasonal):
    values, days = gappy(random, (4, 15)).astype(float), random.integers(0, 500, (4, 15))
    values[0], noise, wanted = np.nan, random.uniform(1, 5, values.shape), np.array([0, 250, 599])
    dynamics = state_space.Dynamics(damping=damping, rough=0.2)
    table = state_space.curves(np.arange(600), seasonal, random.normal(size=600))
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
            weights = used * autoregression._SHARPNESS * np.diag(precision)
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


def spike_of(there, back):
    return min(there, back, key=abs) if 0.33 < there / back < 1 / 0.33 else 0


def test_spikes_match_a_loop_over_pixels(random):
    residual, prior = gappy(random, (7, 2100), 0.5), gappy(random, (7, 2100), 0)
    levels = random.normal(size=7).astype(np.float32)
    spikes, limit = np.zeros(residual.shape), np.full(7, 0.2, np.float32)
    dates, pixels, sizes = screening.spikes(residual, prior, screening.Screen(levels, -limit, 2 * limit))
    np.add.at(spikes, (dates, pixels), sizes)
    for pixel in range(1950, 2100):
        own, behind = residual[:, pixel] - levels, prior[:, pixel]
        clear = np.flatnonzero(~np.isnan(own))
        for t in range(7):
            sides = [*clear[clear < t][-1:], *clear[clear > t][:1]]
            spike = 0
            if len(sides) == 2 and t in clear:
                spike, whole, seen = (spike_of(*(s[t] - s[sides])) for s in (own, own + behind, behind))
                spike = min(spike, whole, key=abs) * (spike * whole > 0)
                spike *= abs(seen) < 0.3 * abs(spike) and not -0.2 <= spike <= 0.4
            assert spikes[t, pixel] == pytest.approx(spike, abs=1e-5)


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


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("limit", [0.3, 8])
def test_the_minimum_within_bounds_is_scipys(seed, limit):
    random = np.random.default_rng(seed)
    design, bounds = random.normal(size=(20, 7)), np.tile([-limit, limit], (7, 1))
    counts = np.exp(design @ random.normal(0, 0.5, 7))

    def cost(x):
        return (np.exp(design @ x) - counts * (design @ x)).sum(), design.T @ (np.exp(design @ x) - counts)

    expected = optimize.minimize(cost, np.zeros(7), jac=True, bounds=bounds, tol=1e-12).x
    np.testing.assert_allclose(optimise.minimise(cost, bounds, 200, 1e-12), expected, atol=2e-3)


def test_non_negative_least_squares_are_scipys(random):
    for system, target in zip(random.normal(size=(30, 9, 4)), random.normal(size=(30, 9)), strict=True):
        found = optimise.non_negative_least_squares(system, target)
        np.testing.assert_allclose(found, optimize.nnls(system, target)[0], atol=1e-9)
