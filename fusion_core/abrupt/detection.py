"""Tell the abrupt changes among the jumps between a pixel's successive clear values.

The jumps are those of the default method's search. That method only needs to know how to interpolate across each. Here
each must be told from the season, from a missed cloud and from noise. In each clear image t around a jump,

    departure_t = (y_t − y_before) − usual_t

where usual_t is the change of the pixels that looked like this one, as far as a season can be that quick. A jump is a
change if the first two images after it both depart widely and the third has not taken it back. Leaves go in a day and
take weeks to come, so a jump towards more leaves must also be too quick for any growth.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fusion_core.abrupt.look_alikes import LookAlikes
from fusion_core.methods.multiscale.changes import UsualChange
from fusion_core.methods.multiscale.jumps import (
    AFTER,
    BEFORE,
    EARLIER,
    LATER,
    THIRD_AFTER,
    THIRD_BEFORE,
    Jumps,
    JumpSearch,
    find_jumps,
    lesser,
)

# Sizes are shares of the variable's span, and paces are such shares a day.
_LEAST_JUMP, _NOISE = 0.055, 0.024
# A value is a spike if it lies this far beyond both its neighbours, and they are too few days apart for a season.
_LEAST_SPIKE, _SPIKE_DAYS = 0.12, 64
# The least departure as the mean of the first two images, in size and in standard deviations.
_LEAST_DEPARTURE, _LEAST_SDS = 0.125, 2
# The first image shows this share of the second's departure. Otherwise the change came between those two.
_FIRST_SHARE = 0.3
# The quickest season, and the quickest that leaves nothing to do after the next image.
_QUICKEST_PACE, _PACE_WITHOUT_TAIL = 0.0145, 0.0067
# A season's change between two images is at most this many times its change up to the next, beyond that slower pace.
_TAILS = 4
# The look-alikes' standard deviation is held to this pace, since they too may have been cut or flooded.
_QUICKEST_SCATTER = 0.0014
# A change that goes on after its first image at this share of its pace is gradual.
_GRADUAL_SHARE = 0.45
# One that passes must have stopped: it goes on by no more than this share of its size.
_TAIL_SHARE = 0.15
# Of a real change this share is left in later images, falling to 1/e in these days, since a meadow grows back.
_SHARE_LEFT, _REGROWTH_DAYS = 0.6, 30
# What must be left in any case: in the second image, in size and in standard deviations, and in the third.
_LEFT_IN_SECOND, _SDS_IN_SECOND, _LEFT_IN_THIRD = 0.075, 1.5, 0.055
# The images further back show this share of the change too. Otherwise the last image before it was a spike.
_SHARE_FROM_EARLIER = 0.6
# On either side of a jump towards more leaves, the pixel moves by no more than this share of it.
_STEADY_SHARE = 0.25
# A span that is not known is taken as this many standard deviations of the values.
_SPAN_SDS = 5


class Scale(NamedTuple):
    """What a variable's numbers mean."""

    span: float
    """From its value on water or ash to that on dense leaves. It is about 1 for NDVI."""
    leaf_sign: int
    """1 if it rises with leaves, -1 if it falls, and 0 if that is not known."""


NDVI = Scale(1.05, 1)
SAMPLE_PIXELS = 2048


class Changes(NamedTuple):
    """An entry for each change, by pixel and then by time. Days count from 1970."""

    pixel: np.ndarray
    last_before: np.ndarray
    first_after: np.ndarray
    date: np.ndarray
    """The likeliest first day of the new state: after ``last_before``, and no later than ``first_after``."""
    magnitude: np.ndarray
    """The value on ``first_after`` less that on ``last_before``."""
    confirmed: np.ndarray
    """Whether the next clear image shows it too."""

    def take(self, index: np.ndarray) -> "Changes":
        return Changes(*(part[index] for part in self))


@dataclass(frozen=True)
class Detector:
    """Finds the changes in the pixels of one region. Its sample decides them, and not which pixels are asked for."""

    look_alikes: LookAlikes
    scale: Scale

    @classmethod
    def fit(cls, sample: np.ndarray, days: np.ndarray, scale: Scale | None = NDVI) -> "Detector":
        """``sample`` holds the float32 ``(time, pixel)`` values of random pixels, NaN where not clear.

        With no ``scale``, the span is judged from the sample.
        """
        seen = np.ascontiguousarray(sample[:, ~np.isnan(sample).all(axis=0)])
        seen = seen if seen.size else np.zeros((len(days), 1), np.float32)
        scale = scale or Scale(max(_SPAN_SDS * float(np.nanstd(seen)), 1e-6), 0)
        return cls(LookAlikes(_without_spikes(seen, days, scale), days), scale)

    def find(self, values: np.ndarray, *, keep_passing: bool = False) -> Changes:
        """The changes in float32 ``(time, ...)`` series on the sample's days, each dated halfway between its images.

        A loss of leaves that soon stands out no more may be a missed cloud, and is left out unless ``keep_passing``.
        """
        values, days, span = values.reshape(len(values), -1), self.look_alikes.days, self.scale.span
        values, parts = np.ascontiguousarray(values), []
        matched = _without_spikes(values, days, self.scale)
        for every in _jumps(values, days, _LEAST_JUMP * span):
            possible = np.flatnonzero(_is_possible(every, days, self.scale))
            jumps = Jumps(*(part[..., possible] for part in every))
            usual, usual_sd = self.look_alikes.usual_changes(matched, jumps.pixel, jumps.images[BEFORE], jumps.images)
            is_lasting, is_brief, is_confirmed = _judge(jumps, days, usual / span, usual_sd / span, span)
            is_hidden = _is_first_image_cloud(jumps, days, span)
            before = days[jumps.images[BEFORE]].astype(np.int32)
            after = days[np.where(is_hidden, *jumps.images[[LATER, AFTER]])].astype(np.int32)
            size = np.where(is_hidden, *jumps.values[[LATER, AFTER]]) - jumps.values[BEFORE]
            changes = Changes(jumps.pixel, before, after, (before + after) // 2 + 1, size, is_confirmed)
            parts.append(changes.take(is_lasting | (keep_passing & is_brief & (size * self.scale.leaf_sign < 0))))
        changes = Changes(*map(np.concatenate, zip(*parts, strict=True)))
        return changes.take(np.lexsort((changes.date, changes.pixel)))


def _without_spikes(values: np.ndarray, days: np.ndarray, scale: Scale) -> np.ndarray:
    """The ``(time, pixel)`` values with NaN at the spikes, so that a missed cloud does not spoil a match."""
    kept, least = values.copy(), _LEAST_SPIKE * scale.span
    for jumps in _jumps(values, days, least):
        is_spike = abs(lesser(*(jumps.values[AFTER] - jumps.values[[BEFORE, LATER]]))) > least
        is_spike &= days[jumps.images[LATER]] - days[jumps.images[BEFORE]] <= _SPIKE_DAYS
        kept[jumps.images[AFTER, is_spike], jumps.pixel[is_spike]] = np.nan
    return kept


def _jumps(values: np.ndarray, days: np.ndarray, least_size: float) -> Iterator[Jumps]:
    # No level is taken off the images, since a fire may cover the whole of a small area.
    zeros, ones = np.zeros(len(days), np.float32), np.ones(len(days), np.float32)
    unscaled = UsualChange(days.astype(np.float32), zeros, zeros, ones, ones, ones, 1.0)
    return find_jumps(values, np.arange(len(days)), values, unscaled, JumpSearch(least_size))


def _course(jumps: Jumps, days: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each jump's sign, and ``(6, jump)``: how far the pixel has moved that way since BEFORE, and in how many days."""
    sign, around = np.sign(jumps.values[AFTER] - jumps.values[BEFORE]), days.astype(np.float32)[jumps.images]
    return sign, sign * (jumps.values - jumps.values[BEFORE]) / np.float32(span), abs(around - around[BEFORE])


def _is_possible(jumps: Jumps, days: np.ndarray, scale: Scale) -> np.ndarray:
    """Whether each jump takes leaves away, or else is a clean step that is too quick for growth."""
    sign, moved, elapsed = _course(jumps, days, scale.span)
    is_quick = moved[AFTER] > _QUICKEST_PACE * elapsed[AFTER] + _LEAST_DEPARTURE
    is_steady = np.maximum(abs(moved[EARLIER]), abs(moved[LATER] - moved[AFTER])) < _STEADY_SHARE * moved[AFTER]
    # Otherwise it may be the end of one missed cloud, or of two.
    is_new = (elapsed[EARLIER] > 0) & (moved[THIRD_BEFORE] < (1 - _SHARE_FROM_EARLIER) * moved[AFTER])
    return (sign == -scale.leaf_sign) | (is_quick & is_steady & is_new)


def _is_first_image_cloud(jumps: Jumps, days: np.ndarray, span: float) -> np.ndarray:
    """Whether the first image overshoots the level that the next two agree on, so that the change may follow it."""
    _, moved, elapsed = _course(jumps, days, span)
    overshoot, level = moved[AFTER] - moved[LATER], moved[LATER]
    has_settled = (elapsed[THIRD_AFTER] > elapsed[LATER]) & (
        abs(moved[THIRD_AFTER] - level) < _STEADY_SHARE * overshoot
    )
    return (overshoot > _LEAST_SPIKE) & (level > 2 * _LEAST_SPIKE) & has_settled & (elapsed[LATER] <= _SPIKE_DAYS)


def _judge(
    jumps: Jumps, days: np.ndarray, usual: np.ndarray, usual_sd: np.ndarray, span: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Whether each jump is a change that lasts, whether it is one that passes, and whether a second image shows it."""
    sign, moved, elapsed = _course(jumps, days, span)
    has_second, has_third = elapsed[LATER] > elapsed[AFTER], elapsed[THIRD_AFTER] > elapsed[LATER]
    departure = moved - _seasonal(sign * usual, moved, elapsed)
    sds = departure / np.hypot(np.minimum(usual_sd, _QUICKEST_SCATTER * elapsed), _NOISE)
    first, second, third = departure[AFTER:]

    least_left = _SHARE_LEFT * np.exp((elapsed[AFTER] - elapsed) / _REGROWTH_DAYS) * first
    is_in_second = (second > np.maximum(least_left[LATER], _LEFT_IN_SECOND)) & (sds[LATER] > _SDS_IN_SECOND)
    is_in_third = third > np.maximum(least_left[THIRD_AFTER], _LEFT_IN_THIRD)
    is_passing = (has_second & ~is_in_second) | (has_third & ~is_in_third)

    # A change that has passed is judged by its first image alone.
    size = np.where(is_passing, first, (first + second) / 2)
    size_sds = np.where(is_passing, sds[AFTER], (sds[AFTER] + sds[LATER]) / 2)
    is_large = (size > _LEAST_DEPARTURE) & (size_sds > _LEAST_SDS) & (first > _FIRST_SHARE * second)
    is_from_spike = departure[:BEFORE].min(axis=0) > (1 - _SHARE_FROM_EARLIER) * first
    at_that_pace = _GRADUAL_SHARE * (elapsed[LATER] - elapsed[AFTER]) / elapsed[AFTER]
    # The lesser of two images counts, since a missed cloud in one would also look like more of the change.
    goes_on = [series[LATER:].min(axis=0) > (1 + at_that_pace) * series[AFTER] for series in (moved, departure)]
    is_gradual = has_second & goes_on[0] & goes_on[1]
    is_change = is_large & ~is_from_spike & ~is_gradual
    # A harvest passes too, when the look-alikes are harvested in turn. So does an early autumn, but that has a tail.
    has_stopped = moved[LATER] < (1 + _TAIL_SHARE) * moved[AFTER]
    is_confirmed = has_second & (is_in_second | (moved[LATER] > _SHARE_LEFT * moved[AFTER]))
    return is_change & ~is_passing, is_change & is_passing & has_stopped, is_confirmed


def _seasonal(usual: np.ndarray, moved: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """The part of the look-alikes' ``(6, jump)`` changes that a season can make. The rest is an event that hit them."""
    quickest, tail = _QUICKEST_PACE * elapsed, np.maximum(moved[LATER] - moved[AFTER], 0)
    with_tail = np.minimum(quickest, _PACE_WITHOUT_TAIL * elapsed + _TAILS * tail)
    seasonal = usual.clip(-quickest, np.where(elapsed[LATER] > elapsed[AFTER], with_tail, quickest))
    # What was too quick for the first image does not become seasonal by lasting.
    since_first = np.maximum(usual[LATER:] - usual[AFTER], 0)
    is_event = usual[AFTER] > seasonal[AFTER]
    np.minimum(seasonal[LATER:], seasonal[AFTER] + since_first, out=seasonal[LATER:], where=is_event)
    return seasonal
