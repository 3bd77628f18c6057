"""Fill the gaps in the residual r of each fine image.

    guess(p)  = the mean of r(p) given the pixel's other dates (``autoregression``), plus the image's ``corrections``
    miss(q)   = r(q) − guess(q), at each clear pixel q
    filled(p) = guess(p) + Σ k(p, q) miss(q) / (Σ k(p, q) + prior_weight)

The weight k falls with the distance between p and q, and with how much they differ in three guide images: this one as
its other dates predict it, and the images before and after it. So a miss spreads within a field, and not beyond it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fusion_core.methods.multiscale import corrections
from fusion_core.methods.multiscale.autoregression import Autoregression, from_other_dates
from fusion_core.methods.multiscale.loops.spreading import spread_misses
from fusion_core.tiling import Window

# The weights k are built up in passes. Each adds four pixels, at this step (down, across) and its quarter turns, with
# this weight. Together the passes leave no pixel out; the short ones come last, to smooth the long ones.
_PASSES = ((2, 11, 0.1), (3, 4, 0.2), (2, 1, 0.4), (1, 0, 1.0))
REACH = corrections.REACH + sum(max(down, across) for down, across, _ in _PASSES)
"""The pixels around a gap that its filling depends on."""
# Two pixels are taken to be of one field if they differ by less than this, in standard deviations of the image.
_ALIKE_SDS = 0.7


class Spreading(NamedTuple):
    prior_weight: np.float32 = np.float32(0.3)
    """The weight of "no miss" beside the weights of the clear pixels around a gap."""
    local_share: np.float32 = np.float32(0.5)
    """The share of a miss's variance that those pixels can explain."""
    largest_miss_sds: np.float32 = np.float32(5)
    """A miss is cut to this many standard deviations, since a larger one is likely a cloud."""


class GapModel(NamedTuple):
    """Arrays are float32, with a row for each image."""

    autoregression: Autoregression
    moments: np.ndarray
    """``(time, 2)``: the mean and the standard deviation of the image's values."""
    coefficients: np.ndarray
    """``(time, term)``: the coefficients of the image's ``corrections``."""

    def take(self, images: slice) -> "GapModel":
        mean, precision = self.autoregression
        return GapModel(
            Autoregression(mean[images], precision[images]), self.moments[images], self.coefficients[images]
        )


class Filled(NamedTuple):
    """One image, as float32 ``(y, x)`` arrays without NaN."""

    residual: np.ndarray
    variance: np.ndarray
    """The variance of the filling's error, before calibration. It is 0 at a clear pixel."""
    volatility: np.ndarray
    """How hard this ground is to predict: the mean squared miss around the pixel, over its expected value."""


class Surprises(NamedTuple):
    """What a step added to a clear value that the pixel's other dates could not foretell. An entry may be repeated."""

    image: np.ndarray
    pixel: np.ndarray
    """A flat index into the image."""
    size: np.ndarray


def fill(
    residual: np.ndarray,
    prior: np.ndarray,
    model: GapModel,
    wanted: np.ndarray,
    window: Window,
    surprises: Surprises | None = None,
) -> Iterator[Filled]:
    """Fill the ``window`` of each ``wanted`` image, in order. ``residual`` is ``(time, y, x)``, with NaN in gaps.

    ``prior`` is all else that makes up the values. The ``surprises`` in it count as misses, so that a cut which is seen
    beside a cloud goes on under it.
    """
    if not len(wanted):
        return
    # The first image and the last have a neighbour on one side only, and take the next but one in place of the other.
    count = len(residual)
    guides = [(t, t - 1 if t else min(2, count - 1), t + 1 if t < count - 1 else max(count - 3, 0)) for t in wanted]
    dates = range(np.min(guides), np.max(guides) + 1)
    guess, variance = from_other_dates(residual, model.autoregression, dates)
    if surprises:
        image, pixel, size = (
            part[(surprises.image >= dates.start) & (surprises.image < dates.stop)] for part in surprises
        )
        places = (image - dates.start) * guess[0].size + pixel
        np.subtract.at(guess.reshape(-1), places, size)
        np.add.at(variance.reshape(-1), places, size**2)
    residual, prior, model = residual[dates.start :], prior[dates.start :], model.take(slice(dates.start, None))
    offsets, weights = np.array([each[:2] for each in _PASSES]), np.array([each[2] for each in _PASSES], np.float32)
    for images in np.subtract(guides, dates.start):
        t, scales = images[0], 1 / (np.float32(_ALIKE_SDS) * model.moments[images, 1])
        corrected = corrections.apply(guess[t] + prior[t], prior[t], model.moments[t], model.coefficients[t])
        filled = np.empty((3, *window.shape), np.float32)
        spread_misses(
            residual,
            prior,
            guess,
            images,
            scales,
            corrected,
            variance[t],
            offsets,
            weights,
            Spreading(),
            window,
            filled,
        )
        yield Filled(*filled)
