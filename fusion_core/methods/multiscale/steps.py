"""Find the steps s in each pixel's series: the rare, large changes that the Gaussian residual r cannot hold.

A jump is a change between two successive clear values that is many times the usual one (``changes``). It has up to
three parts in s. One is lasting, as after a cut. One is fading, as after a harvest. One is passing, in a single image,
as in a short flood or under a cloud that screening left. No jump is simply in or out: each counts by a probability
that rises with its size.

s holds only what μ misses of a jump. It is nearly 0 for a cut so large that the coarse series shows all of it.
"""

from typing import NamedTuple

import numpy as np

from fusion_core.methods.multiscale.changes import UsualChange
from fusion_core.methods.multiscale.jumps import (
    AFTER,
    BEFORE,
    EARLIER,
    LATER,
    THIRD_AFTER,
    Jumps,
    JumpSearch,
    find_jumps,
    lesser,
)
from fusion_core.tiling import Window

# Each pair of numbers is where a probability begins to rise from 0, and where it reaches 1.
# The jump is large, by its size over the spread of all values.
_LARGE_SPREADS = 0.6, 0.9
# The jump is a step, and no part of r, by its size in standard deviations of the usual change.
_STEP_SDS = 3.0, 5.0
# The jump was sudden, also by its size in standard deviations of the usual change.
_SUDDEN_SDS = 1.75, 3.0
# The jump was gradual after all, by the share of it that the pixel's pace before or after explains.
_TREND_SHARES = 0.35, 0.75
# The pixel has a new level, by its distance from the earlier residuals in their own standard deviations.
_NEW_LEVEL_SDS = 2.0, 3.5
# The pixel's newest image holds a cloud or a real change, and is not just noisy.
_UNSETTLED_SDS = 1.5, 3.0
# A fall that only the pixel's newest image saw is real, by its size in standard deviations.
_FIRST_LOSS_SDS = 2.5, 4.0
# A fall that a later image bears out is real. It can be smaller.
_CONFIRMED_LOSS_SDS = 1.0, 2.5
# A fall has taken the vegetation, by the share of its value that the pixel has lost.
_LOSS_SHARES = 0.25, 0.6

# So many of a pixel's newest changes are searched for a loss.
_NEWEST_CHANGES = 3
# The fading part of a step falls to 1/e in this many days, and leaves the pixel to r again.
_FADING_DAYS = 40
UNSETTLED_SHARE = 0.45
"""A variance of this share of J² gives a 90 % interval of ±1.1 J, which holds the level before the jump too."""
# A jump is borne out if this share of it is still there one clear image further out, on both sides.
_BORNE_OUT_SHARE = 0.7
# The mean size of a pixel's changes is shrunk towards the usual 0.8 standard deviations, as if by this many more.
_USUAL_CHANGES, _USUAL_SIZE = 3, 0.8


class Steps(NamedTuple):
    """The last axis of each array has an entry for each jump."""

    pixel: np.ndarray
    images: np.ndarray
    values: np.ndarray
    """These three are as in :class:`Jumps`. The images BEFORE and AFTER are the bounds of the step's day."""
    probability: np.ndarray
    """The probability that the jump is a step: that the next image has not taken it back."""
    lasting: np.ndarray
    """What the jump adds to s from image AFTER on."""
    fading: np.ndarray
    """What it adds to s in image AFTER, and less and less in the months that follow."""
    passing: np.ndarray
    """What it adds to s in image AFTER alone."""
    sudden: np.ndarray
    """The probability that the change came on one day, and not little by little."""
    unsettled: np.ndarray
    """If no later image has seen the pixel, the variance that allows for a missed cloud in image AFTER; else 0."""
    loss: np.ndarray
    """The probability that the jump took the pixel's vegetation, and with it its season. Only a forecast uses it."""

    @property
    def size(self) -> np.ndarray:
        """J, the value y after the jump less the one before it."""
        return self.values[AFTER] - self.values[BEFORE]

    @property
    def height(self) -> np.ndarray:
        """The step's height in s. It is less than its ``size`` by what μ shows, and as far as the step is in doubt."""
        return self.lasting + self.fading

    def take(self, index: np.ndarray) -> "Steps":
        return Steps(*(part.take(index, axis=-1) for part in self))

    def within(self, window: Window, shape: tuple[int, int]) -> "Steps":
        """The steps in a ``window`` of images of this ``shape``, with their pixels counted in that window."""
        y, x = np.divmod(self.pixel, shape[1])
        inside = np.flatnonzero((y >= window.top) & (y < window.bottom) & (x >= window.left) & (x < window.right))
        return self._replace(pixel=(y - window.top) * window.shape[1] + x - window.left).take(inside)


def find_steps(values: np.ndarray, images: np.ndarray, residual: np.ndarray, usual: UsualChange) -> Steps:
    """The jumps of ``(time, ...)`` series. ``residual`` is ``values[images]`` less the prior mean, NaN if not clear."""
    search = JumpSearch(
        value_size=_LARGE_SPREADS[0] * usual.spread,
        sds=_SUDDEN_SDS[0],
        newest_sds=_CONFIRMED_LOSS_SDS[0],
        newest_changes=_NEWEST_CHANGES,
        most_sds=_STEP_SDS[1],
    )
    parts = [_judge(jumps, usual) for jumps in find_jumps(values, images, residual, usual, search)]
    return Steps(*(np.concatenate(part, axis=-1) for part in zip(*parts, strict=True)))


def remove_steps(residual: np.ndarray, steps: Steps, image_days: np.ndarray) -> None:
    """Take s off the clear values of the contiguous ``(time, ...)`` ``residual``, which leaves r."""
    flat = residual.reshape(len(residual), -1)
    add_after_steps(flat, image_days, steps._replace(lasting=-steps.lasting, fading=-steps.fading), image_days)
    flat[steps.images[AFTER], steps.pixel] -= steps.passing


def add_after_steps(series: np.ndarray, days: np.ndarray, steps: Steps, image_days: np.ndarray) -> None:
    """Add the lasting and the fading part of each step to ``(day, pixel)`` ``series``, from its image AFTER on."""
    chosen = np.flatnonzero(abs(steps.lasting) + abs(steps.fading))
    pixels, entry = np.unique(steps.pixel[chosen], return_inverse=True)
    step_days = image_days[steps.images[AFTER, chosen]]
    first, (lasting, fading) = np.searchsorted(days, step_days), np.zeros((2, len(pixels)), np.float32)
    by_day = np.split(np.argsort(first, kind="stable"), np.bincount(first, minlength=len(days)).cumsum())
    for t in range(first.min(initial=len(days)), len(days)):
        new = by_day[t]
        fading *= np.float32(np.exp((days[max(t - 1, 0)] - days[t]) / _FADING_DAYS))
        np.add.at(lasting, entry[new], steps.lasting[chosen[new]])
        share_left = np.exp((step_days[new] - days[t]) / _FADING_DAYS, dtype=np.float32)
        np.add.at(fading, entry[new], share_left * steps.fading[chosen[new]])
        series[t, pixels] += lasting + fading


def rising(value: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """0 up to the first of the ``limits``, 1 from the second, and a smooth curve between."""
    share = ((value - limits[0]) / (limits[1] - limits[0])).clip(0, 1)
    return share * share * (3 - 2 * share)


def _judge(jumps: Jumps, usual: UsualChange) -> Steps:
    """Weigh each jump, and keep those that count for anything."""
    residual_sd, value_sd = usual.between(jumps.images[BEFORE], jumps.images[AFTER])
    in_residual, in_relative, in_value = map(_jump, (jumps.residual, jumps.relative, jumps.values))
    is_large = rising(abs(in_relative) / usual.spread, _LARGE_SPREADS)
    is_newest = jumps.images[LATER] == jumps.images[AFTER]

    def in_sds(of_residual: np.ndarray, of_value: np.ndarray) -> np.ndarray:
        """A jump of the residual counts only as far as the value jumped too. Else it is the coarse series that did."""
        return np.maximum(abs(lesser(of_residual, of_value)) / residual_sd, abs(of_value) / value_sd)

    # A jump is less rare in a field that changes all the time, or in an image where most pixels do.
    own_scale = np.maximum(_scale_of_other_changes(jumps, residual_sd), usual.disorder[jumps.images[AFTER]])
    borne_out_sds = in_sds(_borne_out(jumps.residual), _borne_out(jumps.relative))
    probability = is_large * rising(borne_out_sds / own_scale, _STEP_SDS)
    lasting, fading = _lasting_and_fading(jumps, probability, residual_sd)
    spike = lesser(in_residual - lasting - fading, jumps.residual[AFTER] - jumps.residual[LATER])
    passing = spike * is_large * rising(abs(spike) / residual_sd / own_scale, _STEP_SDS)

    sudden = is_large * rising(in_sds(lesser(in_residual, in_value), lesser(in_relative, in_value)), _SUDDEN_SDS)
    sudden *= 1 - rising(_share_in_trend(jumps, usual.days), _TREND_SHARES)
    may_be_cloud = is_newest * is_large * rising(in_sds(in_residual, in_relative), _UNSETTLED_SDS)
    unsettled = may_be_cloud * UNSETTLED_SHARE * np.maximum(abs(in_value), abs(in_relative)) ** 2
    is_real = np.where(is_newest, rising(borne_out_sds, _FIRST_LOSS_SDS), rising(borne_out_sds, _CONFIRMED_LOSS_SDS))
    loss = is_large * is_real * rising(_share_lost(jumps), _LOSS_SHARES)

    place = jumps.pixel.astype(np.int32), jumps.images.astype(np.int16), jumps.values
    steps = Steps(*place, probability, lasting, fading, passing, sudden, unsettled, loss)
    return steps.take(np.flatnonzero(probability + abs(passing) + sudden + unsettled + loss))


def _jump(series: np.ndarray) -> np.ndarray:
    return series[AFTER] - series[BEFORE]


def _median(first: np.ndarray, second: np.ndarray, third: np.ndarray) -> np.ndarray:
    return second + lesser(first - second, third - second)


def _borne_out(series: np.ndarray) -> np.ndarray:
    """The jump in ``(6, jump)`` series, reduced if the next values further out do not bear it out."""
    further = lesser(series[LATER] - series[BEFORE], series[AFTER] - series[EARLIER])
    return lesser(_jump(series), lesser(further, series[LATER] - series[EARLIER]) / _BORNE_OUT_SHARE)


def _scale_of_other_changes(jumps: Jumps, residual_sd: np.ndarray) -> np.ndarray:
    """The mean size of the pixel's other changes, as a multiple of the usual size."""
    other_sds = jumps.total_sds - np.minimum(abs(_jump(jumps.residual)) / residual_sd, _STEP_SDS[1])
    return (other_sds / _USUAL_SIZE + _USUAL_CHANGES) / (jumps.changes - 1 + _USUAL_CHANGES)


def _lasting_and_fading(
    jumps: Jumps, probability: np.ndarray, residual_sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Split what each jump adds to s. It lasts as far as the pixel stays at a level that it never had before."""
    before, after = _median(*jumps.residual[:AFTER]), _median(*jumps.residual[AFTER:])
    # The coarse series takes weeks to catch up with a step. What μ then takes over must not be in s as well.
    step = probability * lesser(_jump(jumps.residual), after - before)
    shift = lesser(after - jumps.earlier_mean, jumps.later_mean - jumps.earlier_mean)
    is_new_level = rising(abs(shift) / np.hypot(jumps.earlier_sd, residual_sd / 2), _NEW_LEVEL_SDS)
    lasting = is_new_level * lesser(step, shift)
    return lasting, step - lasting


def _share_in_trend(jumps: Jumps, image_days: np.ndarray) -> np.ndarray:
    """How much of each jump the pixel would have made at its pace in the quicker of the two intervals beside it."""
    days, changes = (
        np.diff(image_days[jumps.images[EARLIER:THIRD_AFTER]], axis=0),
        np.diff(jumps.values[EARLIER:THIRD_AFTER], axis=0),
    )
    before, own, after = changes / np.maximum(days, 1)
    return np.maximum(before * own, after * own) / np.maximum(own * own, 1e-30)


def _share_lost(jumps: Jumps) -> np.ndarray:
    """How much a pixel that fell still lacks up to two images later, as a share of what it had or would have had."""
    lacking = jumps.relative[BEFORE] - jumps.relative[THIRD_AFTER]
    whole = np.maximum(jumps.values[THIRD_AFTER] + lacking, jumps.values[BEFORE])
    has_fallen = (jumps.relative[AFTER] < jumps.relative[BEFORE]) & (lacking > 0) & (whole > 0)
    return has_fallen * (1 - jumps.values[THIRD_AFTER] / np.where(has_fallen, whole, 1))
