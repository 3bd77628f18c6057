"""The covariance of the residual r between dates, and the kriging weights w that follow from it.

At each of five spatial scales j, r is a Gaussian process in time, with the covariance

    K_j(t, t') = Σ_k mix[j, k] kernel_k(t, t')

The weights of the images for a day d solve K_j(images, images) w_j(d) = K_j(images, d). ``cross_validation`` finds the
mix.
"""

from typing import NamedTuple

import numpy as np

from fusion_core.methods.multiscale.state_space import YEAR_DAYS

SCALES = 5
"""One pixel, a few, a field, a district, and the mean of the whole area."""
FIELD_SCALE = 2
"""The scale that is nearest in size to a coarse cell."""
# The images that a day is predicted from. Nearly twice as many earn under 1 %.
NEAREST = 14
PATTERN_MIX = [0.2, 0.03, 0.02, 0.07, 0.03, 0.3, 0.3, 0.1]
"""The usual variances of :meth:`Dates.kernels` but the nugget. A pattern mostly lasts, or follows the coarse image."""
# This share of every weight goes to linear interpolation, in case the covariance is wrong; and this much more
# where no coarse series says how the land has changed.
_LINEAR_SHARE, _LINEAR_SHARE_IF_ABSENT = 0.1, 0.35
# An image's nugget fades over this share of the time to the next image, but over no fewer and no more days than these.
_NUGGET_SHARE_OF_GAP, _NUGGET_DAYS = 0.2, (1.5, 4)


class Dates(NamedTuple):
    """Days, each with what the coarse series shows on it at a sample of cells."""

    days: np.ndarray
    values: np.ndarray
    contrasts: np.ndarray
    """``(day, cell)``: the signal and its local contrast, scaled so that a dot product of two days is of order one."""
    unknown: np.ndarray
    """``(day,)``: the standard deviation of the coarse signal, from 0 where it was seen to 1 where it never was."""
    absent: np.ndarray
    """``(day,)``: 0 while the coarse series runs, even under a season of cloud, and 1 long after it has stopped."""

    def on(self, days: np.ndarray) -> "Dates":
        """The same on any other days, by linear interpolation."""
        position = np.interp(days, self.days, np.arange(len(self.days)))
        before, after, share = np.floor(position).astype(int), np.ceil(position).astype(int), position % 1
        return Dates(days, *(((1 - share) * part[before].T + share * part[after].T).T for part in self[1:]))

    def kernels(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The covariance functions between the days of two arrays of indices that broadcast, on a new first axis.

        They are a constant; Matérn 3/2 over weeks and over months; a random walk; the same season of other years; the
        likeness of the coarse images, and of their contrasts; what the coarse series cannot know; and a nugget.
        """
        apart = np.abs(self.days[first] - self.days[second])
        # A matrix product would wake the BLAS threads, which then spin for far longer than it takes.
        products, shared = (np.einsum("ac,bc->ab", cells, cells) for cells in (self.values, self.contrasts))
        distance = np.maximum(products[first, first] + products[second, second] - 2 * products[first, second], 0)
        weeks, months = ((1 + apart / days) * np.exp(-apart / days) for days in (15, 45))
        yearly = np.exp(-4 * np.sin(np.pi * apart / YEAR_DAYS) ** 2 - apart / 1500)
        by_date = [np.ones(apart.shape), weeks, months, np.exp(-apart / 100), yearly]
        unknown = self.unknown[first] * self.unknown[second] * (weeks + months + yearly) / 3
        return np.array([*by_date, np.exp(-distance), shared[first, second], unknown, first == second])

    def nearest(self, targets: np.ndarray, shares: np.ndarray, count: int) -> np.ndarray:
        """``(target, 1 + count)`` indices of days: each target, and then the images that are most like it.

        The images are the first days, and ``shares`` says how much of each is clear.
        """
        images = np.arange(len(shares))
        score = np.tensordot(PATTERN_MIX[:6], self.kernels(targets[:, None], images)[:6], 1) * shares**0.05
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
    """``(scale, day, time)``: w, the weight of each image on each day."""
    variance: np.ndarray
    """``(scale, day)``: the variance of the kriging's error."""
    linear: np.ndarray
    """``(day, time)``: the weights of linear interpolation."""


def krige(dates: Dates, shares: np.ndarray, covariance: Covariance) -> Weights:
    """The weights of the images, which are the first ``dates`` and have clear ``shares``, for each of the rest."""
    count = len(shares)
    sets = dates.nearest(np.arange(count, len(dates.days)), shares, min(NEAREST, count))
    kernel = np.tensordot(covariance.mix, dates.kernels(sets[:, :, None], sets[:, None]), 1)
    among = kernel[..., 1:, 1:] + covariance.nuggets[:, sets[:, 1:], None] * np.eye(sets.shape[1] - 1)
    solved = np.linalg.solve(among, kernel[..., 1:, :1])[..., 0]
    weights = np.zeros((SCALES, len(sets), count))
    np.put_along_axis(weights, sets[None, :, 1:], solved, axis=2)
    variance = kernel[..., 0, 0] - (solved * kernel[..., 1:, 0]).sum(axis=-1)

    image_days, days = dates.days[:count], dates.days[count:]
    position = np.interp(days, image_days, np.arange(count))
    linear = np.maximum(1 - np.abs(position[:, None] - np.arange(count)), 0)
    kriged_share = (1 - _LINEAR_SHARE - _LINEAR_SHARE_IF_ABSENT * dates.absent[count:]) * (
        1 - _nearness(days, image_days)
    )
    return Weights(linear + kriged_share[:, None] * (weights - linear), variance * ~np.isin(days, image_days), linear)


def _nearness(days: np.ndarray, image_days: np.ndarray) -> np.ndarray:
    """1 on an image's day, falling to 0 within a few days. It makes the curve pass smoothly through each image."""
    following = np.searchsorted(image_days, days)
    before, after = image_days[np.maximum(following - 1, 0)], image_days[np.minimum(following, len(image_days) - 1)]
    fading_days = np.clip(_NUGGET_SHARE_OF_GAP * (after - before), *_NUGGET_DAYS)
    return np.exp(-((np.minimum(abs(days - before), abs(after - days)) / fading_days) ** 2))
