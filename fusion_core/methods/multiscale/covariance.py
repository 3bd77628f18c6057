"""The covariance of the residual between dates, scale by scale: its estimation, and the kriging weights it gives."""

from typing import NamedTuple

import numpy as np

from fusion_core.methods.multiscale.optimise import minimise
from fusion_core.methods.multiscale.state_space import YEAR_DAYS

SCALES = 5
"""One pixel, a few, a field, a district, and the mean of the whole area."""
# The images that a day is predicted from. Nearly twice as many earn under 1 %.
_NEAREST = 14
# The prior medians of the kernels' variances, in the order of `Dates.kernels`, but for the nugget. A pattern is mostly
# lasting, or follows the coarse image; the area's mean is a constant bias that drifts.
_PATTERN_MIX = [0.2, 0.03, 0.02, 0.07, 0.03, 0.3, 0.3, 0.1]
_LEVEL_MIX = [15.0, 0.05, 0.05, 0.3, 0.03, 0.6, 0.01, 3.0]
# Noise and misregistration lie in the finest scale, and haze in the mean.
_NUGGETS = [0.25, 0.04, 0.04, 0.04, 0.25]
_PRIOR_MIX = np.column_stack([[*[_PATTERN_MIX] * (SCALES - 1), _LEVEL_MIX], _NUGGETS])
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
# This share of every weight goes to linear interpolation, in case the covariance is wrong; and this much more
# where no coarse series says how the land has changed.
_HEDGE, _HEDGE_IF_ABSENT = 0.1, 0.35
# As shares of the values' spread: the least by which an image's mean is taken to wander, and a satellite's offset.
_LEVEL_SD, _OFFSET_SD = 0.05, 0.3


class Dates(NamedTuple):
    """Days, each with what the coarse series shows on it at a sample of cells."""

    days: np.ndarray
    values: np.ndarray
    contrasts: np.ndarray
    """``(day, cell)``, scaled so that a dot product is of order one."""
    unknown: np.ndarray
    """``(day,)``: the standard deviation of the coarse signal, from 0 where it was seen to 1 where it never was."""
    absent: np.ndarray
    """``(day,)``: 0 while the coarse series runs, even under a season of cloud, and 1 long after it has stopped."""

    def on(self, days: np.ndarray) -> "Dates":
        """Any other days, by linear interpolation."""
        position = np.interp(days, self.days, np.arange(len(self.days)))
        before, after, share = np.floor(position).astype(int), np.ceil(position).astype(int), position % 1
        return Dates(days, *(((1 - share) * part[before].T + share * part[after].T).T for part in self[1:]))

    def kernels(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance functions between the days of two arrays of indices that broadcast, on a new first axis.

        They are a constant; Matérn 3/2 over weeks and over months; a random walk; the same season of other years; the
        likeness of the coarse images, and of their contrasts; what the coarse series cannot know; and a nugget.
        """
        apart = np.abs(self.days[first] - self.days[second])
        products, shared = self.values @ self.values.T, (self.contrasts @ self.contrasts.T)[first, second]
        distance = np.maximum(products[first, first] + products[second, second] - 2 * products[first, second], 0)
        weeks, months = ((1 + apart / days) * np.exp(-apart / days) for days in (15, 45))
        yearly = np.exp(-4 * np.sin(np.pi * apart / YEAR_DAYS) ** 2 - apart / 1500)
        by_date = [np.ones(apart.shape), weeks, months, np.exp(-apart / 100), yearly]
        unknown = self.unknown[first] * self.unknown[second] * (weeks + months + yearly) / 3
        return np.array([*by_date, np.exp(-distance), shared, unknown, first == second])

    def nearest(self, targets: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
        """``(target, 1 + count)``: each target, then the images most like it. The images are the first days."""
        images = np.arange(len(shares))
        score = np.tensordot(_PATTERN_MIX[:6], self.kernels(targets[:, None], images)[:6], 1) * shares**0.05
        score[targets[:, None] == images] = -1
        return np.column_stack([targets, np.argsort(-score, axis=1, kind="stable")[:, :count]])


class Covariance(NamedTuple):
    mix: np.ndarray
    """``(scale, kernel)`` variances. The last kernel is the nugget: what is new in every image."""
    nuggets: np.ndarray
    """``(scale, time)``: the extra variance of an image that agrees badly with the others."""

    @property
    def nugget(self) -> np.float32:
        """The variance of a clear pixel."""
        return np.float32(self.mix[:, -1].sum() + 1e-6 * self.mix.sum())


class Weights(NamedTuple):
    images: np.ndarray
    """``(scale, day, time)``."""
    variance: np.ndarray
    """``(scale, day)`` of the error."""
    linear: np.ndarray
    """``(day, time)``: the weights of linear interpolation."""


def krige(dates: Dates, shares: np.ndarray, covariance: Covariance) -> Weights:
    """The weights of the images, which are the first ``dates`` and have clear ``shares``, for each of the rest."""
    count = len(shares)
    sets = dates.nearest(np.arange(count, len(dates.days)), shares, min(_NEAREST, count))
    kernel = np.tensordot(covariance.mix, dates.kernels(sets[:, :, None], sets[:, None]), 1)
    among = kernel[..., 1:, 1:] + covariance.nuggets[:, sets[:, 1:], None] * np.eye(sets.shape[1] - 1)
    solved = np.linalg.solve(among, kernel[..., 1:, :1])[..., 0]
    weights = np.zeros((SCALES, len(sets), count))
    np.put_along_axis(weights, sets[None, :, 1:], solved, axis=2)
    position = np.interp(dates.days[count:], dates.days[:count], np.arange(count))
    linear = np.maximum(1 - np.abs(position[:, None] - np.arange(count)), 0)
    variance = kernel[..., 0, 0] - (solved * kernel[..., 1:, 0]).sum(axis=-1)
    return Weights(
        weights + (_HEDGE + _HEDGE_IF_ABSENT * dates.absent[count:, None]) * (linear - weights), variance, linear
    )


def fit_covariance(
    dates: Dates,
    shares: np.ndarray,
    levels: np.ndarray,
    platforms: np.ndarray,
    scales: np.ndarray,
    truth: np.ndarray,
    spread: float,
) -> tuple[Covariance, np.ndarray]:
    """The covariance that best predicts hidden pixels from the other dates, and the offset of each platform.

    ``scales`` holds ``(scale, time, pixel)`` samples of the filled images, whose means are ``levels``. ``truth`` holds
    the same of the values that were hidden from the filling, and is NaN elsewhere. ``platforms`` is a
    ``(time, platform)`` indicator.
    """
    count = len(shares)
    sets = dates.nearest(np.arange(count), shares, min(_NEAREST, count - 1))
    kernels = dates.kernels(sets[:, :, None], sets[:, None])
    priors = _priors(scales, shares)
    sizes = np.average(np.mean(scales**2, axis=2), axis=1, weights=shares) + (0.003 * spread) ** 2
    # One image cannot show how its mean wanders, so that is first taken to be like its broadest pattern.
    sizes = np.append(sizes / (priors[:-1] @ kernels[:, :, 0, 0].mean(axis=1)), sizes[-1] + (_LEVEL_SD * spread) ** 2)
    weights, ratios = shares**2 * (count > 1), _OUTLIER_RATIO + _RATIO_IF_ABSENT * dates.absent

    def fit_scale(scale: int, sample: np.ndarray, hidden: np.ndarray, partial: np.ndarray) -> tuple:
        trials = _Trials.of(kernels, sample, sets, hidden, weights)
        trials = trials.with_nuggets((partial + trials.outlier_variance(priors[scale], ratios))[sets])
        mix = trials.best_mix(priors[scale], _PRIOR_PRECISION[scale])
        # The common factor, with the prior counting as one image.
        evidence = trials.weights @ np.sqrt(trials.misfit(mix)[0]) + np.sqrt(sizes[scale])
        size = (evidence / (trials.weights.sum() + 1)) ** 2
        return size * mix, size * (partial + trials.outlier_variance(mix, ratios))

    fitted = [fit_scale(scale, scales[scale], truth[scale], np.zeros(count)) for scale in range(SCALES - 1)]
    offsets = np.zeros(platforms.shape[1])
    for _ in range(3 if len(offsets) > 1 else 1):
        level = levels - platforms @ offsets
        level = (level - np.average(level, weights=shares))[:, None]
        mix, nuggets = fit_scale(SCALES - 1, level, level, _PARTIAL_VARIANCE * (1 / shares - 1))
        if len(offsets) > 1:
            # Generalised least squares, with each image's row of the precision matrix taken among its nearest.
            rows = np.linalg.inv(np.tensordot(mix, kernels, 1) + nuggets[sets, None] * np.eye(sets.shape[1]))[:, 0]
            columns = np.column_stack([platforms, levels - np.average(levels, weights=shares)])
            normal = platforms.T @ np.einsum("tm,tmk->tk", rows, columns[sets])
            offsets = np.linalg.solve(normal[:, :-1] + np.eye(len(offsets)) / (_OFFSET_SD * spread) ** 2, normal[:, -1])
    return Covariance(*map(np.array, zip(*fitted, (mix, nuggets), strict=True))), offsets


def _priors(scales: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Edges are rare and noise is not: the more of the finest scale lies in a few pixels, the less is noise."""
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
        """With ``(image, member)`` extra variances for the members that predict."""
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

        return prior * np.exp(minimise(cost, np.tile([-8, 8], (len(prior), 1)), steps=15, tolerance=1e-5))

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
