"""Estimate the covariance of the residual: the mix of kernels that best predicts each image from the others."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from fusion_core.methods.multiscale.covariance import NEAREST, PATTERN_MIX, SCALES, Covariance, Dates

# The prior mix for the area's mean, which is a constant bias that drifts.
_LEVEL_MIX = [15.0, 0.05, 0.05, 0.3, 0.03, 0.6, 0.01, 3.0]
# Noise and misregistration lie in the finest scale, and haze in the mean.
_NUGGETS = [0.25, 0.04, 0.04, 0.04, 0.25]
_PRIOR_MIX = np.column_stack([[*[PATTERN_MIX] * (SCALES - 1), _LEVEL_MIX], _NUGGETS])
# The precision of the log-normal prior on each. A broad scale has few independent samples in an image.
_PRIOR_PRECISION = np.array([0.04, 0.04, 0.08, 0.2, 3.0])
_MOST_TRIALS = 24
# An image is an outlier if it misses by this many times the usual variance, which it takes a few images to know.
_OUTLIER_RATIO, _FEWEST_TO_JUDGE = 1.5, 4
# Without a coarse series, real change misses too, so the ratio rises by this much.
_RATIO_IF_ABSENT = 15
# The extra variance of the mean of an image that is half cloud.
_PARTIAL_VARIANCE = 0.1
# The median size of noise over its 95th percentile: 0.34 if it were normal and even, which it never quite is.
_NOISE_SHAPE = 0.3
# As shares of the values' spread: the least by which an image's mean is taken to wander, and a satellite's offset.
_LEVEL_SD, _OFFSET_SD = 0.05, 0.3


class ScaleSamples(NamedTuple):
    """The residual at some pixels, split into all scales but the area's mean: ``(scale, time, pixel)``."""

    filled: np.ndarray
    """The images after a quarter of each was hidden and filled."""
    hidden: np.ndarray
    """The values that were hidden, and NaN elsewhere."""


def fit_covariance(
    dates: Dates, shares: np.ndarray, levels: np.ndarray, platforms: np.ndarray, samples: ScaleSamples, spread: float
) -> tuple[Covariance, np.ndarray]:
    """The covariance that best predicts hidden pixels from the other dates, and the offset of each platform.

    Each image has its clear share in ``shares`` and its mean residual in ``levels``. ``platforms`` is a
    ``(time, platform)`` indicator.
    """
    count = len(shares)
    sets = dates.nearest(np.arange(count), shares, min(NEAREST, count - 1))
    kernels = dates.kernels(sets[:, :, None], sets[:, None])
    priors = _priors(samples.filled, shares)
    sizes = np.average(np.mean(samples.filled**2, axis=2), axis=1, weights=shares) + (0.003 * spread) ** 2
    # One image cannot show how its mean wanders, so that is first taken to be like its broadest pattern.
    sizes = np.append(sizes / (priors[:-1] @ kernels[:, :, 0, 0].mean(axis=1)), sizes[-1] + (_LEVEL_SD * spread) ** 2)
    weights, ratios = shares**2 * (count > 1), _OUTLIER_RATIO + _RATIO_IF_ABSENT * dates.absent

    def fit_scale(scale: int, filled: np.ndarray, hidden: np.ndarray, known_nuggets: np.ndarray) -> tuple:
        """One scale's mix, and each image's extra nugget."""
        trials = _Trials.of(kernels, filled, sets, hidden, weights)
        trials = trials.with_nuggets((known_nuggets + trials.outlier_variance(priors[scale], ratios))[sets])
        mix = trials.best_mix(priors[scale], _PRIOR_PRECISION[scale])
        # The common factor, with the prior counting as one image.
        evidence = trials.weights @ np.sqrt(trials.misfit(mix)[0]) + np.sqrt(sizes[scale])
        size = (evidence / (trials.weights.sum() + 1)) ** 2
        return size * mix, size * (known_nuggets + trials.outlier_variance(mix, ratios))

    patterns = [fit_scale(scale, *sample, np.zeros(count)) for scale, sample in enumerate(zip(*samples, strict=True))]
    offsets = np.zeros(platforms.shape[1])
    # The covariance of the levels and the platforms' offsets depend on each other, and are estimated in turn.
    for _ in range(3 if len(offsets) > 1 else 1):
        level = levels - platforms @ offsets
        level = (level - np.average(level, weights=shares))[:, None]
        mix, nuggets = fit_scale(SCALES - 1, level, level, _PARTIAL_VARIANCE * (1 / shares - 1))
        if len(offsets) > 1:
            among_sets = np.tensordot(mix, kernels, 1) + nuggets[sets, None] * np.eye(sets.shape[1])
            offsets = _offsets(levels - np.average(levels, weights=shares), platforms, sets, among_sets, spread)
    return Covariance(*map(np.array, zip(*patterns, (mix, nuggets), strict=True))), offsets


def _offsets(
    levels: np.ndarray, platforms: np.ndarray, sets: np.ndarray, covariances: np.ndarray, spread: float
) -> np.ndarray:
    """Regress the ``levels`` on the ``platforms`` by generalised least squares.

    Each image's row of the precision matrix is taken from the covariance among its set of nearest images.
    """
    rows = np.linalg.inv(covariances)[:, 0]
    normal = platforms.T @ np.einsum("tm,tmk->tk", rows, np.column_stack([platforms, levels])[sets])
    return np.linalg.solve(normal[:, :-1] + np.eye(len(normal)) / (_OFFSET_SD * spread) ** 2, normal[:, -1])


def _priors(scales: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The prior median of the ``(scale, kernel)`` mix.

    Noise is spread over all pixels, while edges lie in a few. So the more the finest scale is confined to a few pixels,
    the smaller is its prior nugget.
    """
    usual, large = np.quantile(np.abs(scales[0, shares >= shares.max() / 2]), [0.5, 0.95])
    priors = _PRIOR_MIX.copy()
    priors[:2, -1] *= np.clip((usual / (_NOISE_SHAPE * large + 1e-30)) ** 2, 0.05, 1)
    return priors


class _Trials(NamedTuple):
    """Leave-one-out cross-validation of one scale: each image is predicted from its nearest others."""

    kernels: np.ndarray
    """``(kernel, image, member, member)``, the image itself being the first member."""
    samples: np.ndarray
    """``(image, member, pixel)``, weighted so that a sum over pixels is a mean over the hidden ones."""
    weights: np.ndarray
    nuggets: np.ndarray
    """``(image, member, member)`` covariance that is there whatever the mix."""

    @classmethod
    def of(
        cls, kernels: np.ndarray, sample: np.ndarray, sets: np.ndarray, hidden: np.ndarray, weights: np.ndarray
    ) -> "_Trials":
        known = ~np.isnan(hidden)
        counts = known.sum(axis=1)
        samples = np.zeros((*sets.shape, counts.max()), np.float32)
        for own, members, truth, mask, count in zip(samples, sets, hidden, known, counts, strict=True):
            own[0, :count], own[1:, :count] = truth[mask], sample[members[1:]].compress(mask, axis=1)
        samples /= np.maximum(counts, 1).astype(np.float32)[:, None, None]
        return cls(kernels, samples, weights * (counts > 0), np.zeros(kernels.shape[1:]))

    def with_nuggets(self, variances: np.ndarray) -> "_Trials":
        """The same trials, with ``(image, member)`` extra variances for the members that predict."""
        return self._replace(nuggets=variances[..., None] * np.diag(np.arange(variances.shape[1]) > 0))

    def misfit(self, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each image's variance of misses over the one that ``mix`` expects, and that expected variance."""
        _, variance, _, misses = self._solve(mix)
        return np.pi / 2 * np.abs(misses).sum(axis=(1, 2), dtype=float) ** 2 / variance, variance

    def outlier_variance(self, mix: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        """The variance to add to each image for it to miss by no more than ``ratios`` times the usual."""
        if np.count_nonzero(self.weights) < _FEWEST_TO_JUDGE:
            return np.zeros(len(self.weights))
        misfit, variance = self.misfit(mix)
        usual = ratios * np.median(misfit[self.weights > 0]) + 1e-30
        return variance * (misfit / usual - 1).clip(0, 1e4)

    def best_mix(self, prior: np.ndarray, prior_precision: float) -> np.ndarray:
        """The most probable mix, up to a factor, taking the misses to follow Laplace's law."""
        chosen = np.flatnonzero(self.weights)
        if not len(chosen):
            return prior
        chosen = np.sort(np.random.default_rng(0).permutation(chosen)[:_MOST_TRIALS])
        part = _Trials(self.kernels.take(chosen, axis=1), *(field[chosen] for field in self[1:]))

        def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
            mix = prior * np.exp(logs)
            value, gradient = part._cost(mix)
            return value + prior_precision * logs @ logs / 2, gradient * mix + prior_precision * logs

        bounds, options = [(-8, 8)] * len(prior), {"maxiter": 15, "ftol": 1e-3}
        return prior * np.exp(minimize(cost, 0 * prior, method="SLSQP", jac=True, bounds=bounds, options=options).x)

    def _solve(self, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The weights that give each image's misses, their variance, the members' precision, and the misses."""
        precision = np.linalg.inv((mix @ self.kernels.reshape(len(mix), -1)).reshape(self.nuggets.shape) + self.nuggets)
        variance = 1 / precision[:, 0, 0]
        contrast = precision[:, 0] * variance[:, None]
        return contrast, variance, precision, contrast[:, None].astype(np.float32) @ self.samples

    def _cost(self, mix: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log-likelihood with the common factor profiled out, and its gradient."""
        contrast, variance, precision, misses = self._solve(mix)
        size = np.abs(misses).sum(axis=(1, 2), dtype=float) + 1e-30
        slope = self.samples @ np.sign(misses).swapaxes(1, 2)
        direction = (precision @ slope)[..., 0] - contrast * (size / variance)[:, None]
        total, relative = self.weights.sum(), self.weights * size / np.sqrt(variance)
        share = total * relative / relative.sum()
        left = contrast * ((self.weights - share) / (2 * variance))[:, None] - direction * (share / size)[:, None]
        value = total * np.log(relative.sum()) + self.weights @ np.log(variance) / 2
        return value, self.kernels.reshape(len(mix), -1) @ (left[:, :, None] * contrast[:, None]).ravel()
