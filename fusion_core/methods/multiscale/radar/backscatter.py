"""From speckled passes of several tracks to each pixel's smooth radar states on any day.

1. Power is averaged among neighbours whose fine series look alike, which keeps the edges of fields.
2. In decibels, each track is moved onto the commonest one, pixel by pixel, and the pixel's mean is taken off.
3. What a whole pass reads above its neighbours in time, as after rain, is taken off. An odd pass counts for less.
4. The series is smoothed in time at two widths. The states are the sum and the difference of the two polarisations.
"""

from typing import NamedTuple

import numpy as np

from fusion_core.methods.multiscale.loops.filters import weighted_sums
from fusion_core.methods.multiscale.loops.radar import STATES, average_linked, mean_square_differences
from fusion_core.methods.multiscale.steps import rising
from fusion_core.scene import RadarSeries
from fusion_core.tiling import Window

_STEPS = 1, 2, 4
REACH = sum(_STEPS)
"""The pixels around one that its states depend on. The method's margin for gaps is wider, and so covers these."""
_CO_AND_CROSS = ("vv", "hh"), ("vh", "hv")
# Neighbours are alike up to this many times the median of the mean square difference between pixels that are two apart.
_ALIKE_MEDIANS = 1.5
# Passes of two tracks are compared if they are at most this many days apart.
_PAIRING_DAYS = 12
# The standard deviations of the two Gaussian windows, in days, and where they are cut off.
_SHORT_DAYS, _LONG_DAYS, _CUT_OFF_SDS = 5, 14, 3
# Where the short window holds little more than this weight, the long one takes over.
_LEAST_WEIGHT = np.float32(0.02)
# Radar speaks for a day as the weight of the passes in the long window rises between these.
_SUPPORT_WEIGHTS = 0.1, 0.6
# A pass is odd if it stands out from both its neighbours by over this many times the median change between passes.
_ODD_MEDIANS = 1.75
# Passes up to so many days apart may share a frost, so they are not taken as each other's neighbours.
_WEATHER_DAYS = 3
_LEAST_DECIBELS = 0.05
# The unit of each kind of state, in its standard deviations. Wet soil moves the sum of the two polarisations and
# hardly their difference, so the sum counts for less.
_UNIT_SDS = np.array([1.5, 1], np.float32)


class Looks(NamedTuple):
    """The images of one polarisation, co or cross. Each array has an entry for each image."""

    channel: np.ndarray
    time: np.ndarray
    """Where the image lies in ``RadarSeries.power``."""
    days: np.ndarray
    track: np.ndarray
    """Track 0 is the commonest. The same track in another channel, as HH beside VV, counts as another."""
    offsets: np.ndarray
    """The decibels that the image's track usually reads above track 0."""
    shifts: np.ndarray
    """The decibels that this whole image reads above its neighbours in time."""
    weights: np.ndarray

    def aligned(self, decibels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``(image, pixel)`` decibels as track 0 would read them, less each pixel's mean; and that mean."""
        decibels = decibels - (self.offsets + self.shifts)[:, None]
        for track in range(1, self.track.max() + 1):
            # A pixel with no pair keeps the track's usual offset.
            decibels[self.track == track] -= _mean_of_known(self.differences(decibels, track), prior=1)
        mean = _mean_of_known(decibels, prior=0)
        return decibels - mean, mean

    def differences(self, decibels: np.ndarray, track: int) -> np.ndarray:
        """Each image of ``track`` less the nearest of track 0. That is fair to a track that misses a season."""
        own, first = np.flatnonzero(self.track == track), np.flatnonzero(self.track == 0)
        apart = np.abs(self.days[own, None] - self.days[first])
        return (decibels[own] - decibels[first[apart.argmin(axis=1)]])[apart.min(axis=1) <= _PAIRING_DAYS]

    def smoothed(self, series: np.ndarray, days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ``(day, pixel)`` means of ``series`` in the short window and the long, and the weight in the long."""
        is_known = ~np.isnan(series)
        # Mostly an image has all of these pixels or none, and then one pixel gives the weights of all.
        known = is_known[:, :1] if (is_known == is_known[:, :1]).all() else is_known
        series = np.where(is_known, series, np.float32(0))
        short, long = (self._window(days, width) for width in (_SHORT_DAYS, _LONG_DAYS))
        long_weight = weighted_sums(long, known)
        long_mean = weighted_sums(long, series) / np.maximum(long_weight, np.float32(1e-6))
        short_weight = weighted_sums(short, known) + _LEAST_WEIGHT
        return (weighted_sums(short, series) + _LEAST_WEIGHT * long_mean) / short_weight, long_mean, long_weight

    def _window(self, days: np.ndarray, width: float) -> np.ndarray:
        gaussian = np.exp(-0.5 * ((days[:, None] - self.days) / width) ** 2)
        return self.weights * np.maximum(gaussian - np.exp(-0.5 * _CUT_OFF_SDS**2), 0)


class States(NamedTuple):
    """Radar at some pixels, in units of its own spread."""

    series: np.ndarray
    """float32 ``(day, layer, pixel)``: the four states, and then their support, from 0 to 1."""
    levels: np.ndarray
    """float32 ``(2, pixel)``: the sum and the difference of the pixel's mean backscatter in the two polarisations."""


class Backscatter(NamedTuple):
    """What the fit has learnt about the passes."""

    alike: float
    """Two neighbours count for 1/e in each other's average if their fine series have this mean square difference."""
    looks: tuple[Looks, ...]
    centres: np.ndarray
    units: np.ndarray
    """The two levels are ``(decibels - centres) / units``, and the two kinds of state are divided by the same units."""

    def decibels(self, radar: RadarSeries, fine: np.ndarray, window: Window, core: Window) -> list[np.ndarray]:
        """For each polarisation, ``(image, pixel)`` without speckle. ``fine`` and ``core`` are within ``window``."""
        links, steps = _links(fine, self.alike)
        result = []
        for looks in self.looks:
            power = np.ascontiguousarray(radar.power[(..., *window.slices)][looks.channel, looks.time])
            np.copyto(power, np.nan, where=(power <= 0) | (power == np.inf))
            average_linked(power.reshape(len(power), -1), links, steps)
            result.append(10 * np.log10(power[(..., *core.slices)]).reshape(len(power), -1))
        return result

    def states(self, decibels: list[np.ndarray], days: np.ndarray) -> States:
        parts = []
        for looks, own in zip(self.looks, decibels, strict=True):
            aligned, mean = looks.aligned(own)
            parts.append((mean, *looks.smoothed(aligned, days)))
        # With one polarisation, the differences are 0.
        (co_mean, *co, co_weight), (cross_mean, *cross, cross_weight) = parts[0], parts[-1]
        series = np.empty((len(days), STATES + 1, len(co_mean)), np.float32)
        for width, (first, second) in enumerate(zip(co, cross, strict=True)):
            np.divide(second + first, self.units[0], out=series[:, 2 * width])
            np.divide(second - first, self.units[1], out=series[:, 2 * width + 1])
        series[:, STATES] = rising(np.minimum(co_weight, cross_weight), _SUPPORT_WEIGHTS)
        levels = (np.array([cross_mean + co_mean, cross_mean - co_mean]) - self.centres[:, None]) / self.units[:, None]
        return States(series, np.nan_to_num(levels))


class Piece(NamedTuple):
    """A window of a scene's radar, with the ``(image, y, x)`` fine values in it."""

    radar: RadarSeries
    window: Window
    fine: np.ndarray

    def decibels(self, model: Backscatter) -> list[np.ndarray]:
        return model.decibels(self.radar, self.fine, self.window, self.window.within(self.window))


def fit_backscatter(pieces: list[Piece], pixels: list[np.ndarray]) -> tuple[Backscatter, list[np.ndarray]] | None:
    """The model, and the decibels at the chosen ``pixels`` of each piece. None if these have no radar."""
    counts = sum((piece.radar.power[(..., *piece.window.slices)] > 0).sum(axis=(2, 3)) for piece in pieces)
    candidates = [_all_looks(pieces[0].radar, channels, np.asarray(counts)) for channels in _CO_AND_CROSS]
    most = max(count for _, count in candidates)
    if not most:
        return None
    # A polarisation that few passes have would silence the other on all other days.
    looks = tuple(own for own, count in candidates if count > most / 2)
    model = Backscatter(_alike(pieces), looks, np.zeros(2, np.float32), np.ones(2, np.float32))
    sampled = [[own[:, chosen] for own in piece.decibels(model)] for piece, chosen in zip(pieces, pixels, strict=True)]
    decibels = [np.concatenate(own, axis=1) for own in zip(*sampled, strict=True)]
    model = model._replace(looks=tuple(map(_fit_passes, looks, decibels)))

    series, levels = model.states(decibels, np.unique(looks[0].days))
    is_seen = series[:, STATES] > 0
    if not is_seen.any():
        return None
    sds = np.array([max(series[:, state][is_seen].std(), _LEAST_DECIBELS) for state in range(2)], np.float32)
    centres = np.median(levels[:, is_seen.any(axis=0)], axis=1)
    return model._replace(centres=centres, units=sds * (_UNIT_SDS if len(looks) > 1 else 1)), decibels


def _all_looks(radar: RadarSeries, channels: tuple[str, ...], counts: np.ndarray) -> tuple[Looks, int]:
    """The images in these channels, and their number of values. ``counts`` is that number by channel and time."""
    channel, time = np.nonzero(np.isin(radar.channels, channels)[:, None] & np.ones(len(radar.days), bool))
    names = [f"{radar.channels[c]} {radar.tracks[t]}" for c, t in zip(channel, time, strict=True)]
    track = np.unique(names, return_inverse=True)[1]
    rank = np.argsort(np.argsort(-np.bincount(track, counts[channel, time]), kind="stable"))
    zeros = np.zeros(len(time), np.float32)
    return Looks(channel, time, radar.days[time], rank[track], zeros, zeros, zeros + 1), counts[channel, time].sum()


def _fit_passes(looks: Looks, decibels: np.ndarray) -> Looks:
    offsets = np.zeros_like(looks.offsets)
    for track in range(1, looks.track.max() + 1):
        offset = _median_of_known(looks.differences(decibels, track))
        if np.isnan(offset):
            offset = _median_of_known(decibels[looks.track == track]) - _median_of_known(decibels[looks.track == 0])
        offsets[looks.track == track] = np.nan_to_num(offset)
    looks = looks._replace(offsets=offsets)
    aligned = looks.aligned(decibels)[0]
    return looks._replace(
        shifts=_shifts_of_passes(aligned, looks.days), weights=_weights_of_passes(aligned, looks.days)
    )


def _shifts_of_passes(aligned: np.ndarray, days: np.ndarray) -> np.ndarray:
    """The median, over the passes around each, of what it reads above them in the pixels that both have.

    A median leaves a change that lasts alone. Otherwise the flooding of paddies would be taken off the woods as well.
    """
    known, values = (~np.isnan(aligned)).astype(np.float32), np.nan_to_num(aligned)
    totals, counts = values @ known.T, known @ known.T
    is_near = (np.abs(days[:, None] - days) <= _LONG_DAYS) & (counts > 0)
    above = np.where(is_near, (totals - totals.T) / np.maximum(counts, 1), np.nan)
    return np.nan_to_num(np.array([_median_of_known(row) for row in above], np.float32))


def _weights_of_passes(aligned: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Near 0 for a pass that lies far outside the range of the passes on either side, and else 1.

    A change that lasts, such as the flooding of paddies, stays inside that range however large it is.
    """
    later = np.where(np.isnan(aligned).all(axis=1), np.nan, days - days[:, None])
    # The first pass has the same neighbour on both sides, and so has the last.
    apart = np.where(np.abs(later) > _WEATHER_DAYS, np.abs(later), np.inf)
    before, after = (aligned[(apart + 1e6 * is_wrong_side).argmin(axis=1)] for is_wrong_side in (later > 0, later < 0))
    outside = aligned - np.clip(aligned, np.fmin(before, after), np.fmax(before, after))
    sizes, changes = (np.sqrt(_mean_of_known(part.T**2, prior=0)) for part in (outside, aligned - before))
    usual = _ODD_MEDIANS * np.fmax(_median_of_known(changes), _LEAST_DECIBELS)
    return np.fmin(usual / np.maximum(sizes, usual), 1).astype(np.float32) ** 4


def _alike(pieces: list[Piece]) -> float:
    distances = np.concatenate([_distances(piece.fine, 2, np.nan) for piece in pieces])
    return _ALIKE_MEDIANS * float(np.fmax(_median_of_known(distances[distances > 0]), 1e-12))


def _distances(fine: np.ndarray, step: int, unknown: float) -> np.ndarray:
    flat = np.ascontiguousarray(fine).reshape(len(fine), -1)
    return mean_square_differences(flat, min(step, flat.shape[1]), np.float32(unknown))


def _links(fine: np.ndarray, alike: float) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the steps for ``average_linked``: along the rows and down the columns, at each of the steps."""
    height, width = fine.shape[1:]
    steps = np.array([step * stride for step in _STEPS for stride in (1, width)])
    links = np.zeros((len(steps), height * width), np.float32)
    for link, step in zip(links, steps.tolist(), strict=True):
        distances = _distances(fine, step, alike)
        link[: len(distances)] = np.exp(-np.minimum(distances / np.float32(alike), 30))
    for link, step in zip(links[::2], _STEPS, strict=True):
        link.reshape(height, width)[:, -step:] = 0
    return links, steps


def _mean_of_known(values: np.ndarray, prior: float) -> np.ndarray:
    """Along the first axis, as if there were ``prior`` more zeros. NaN where there is nothing to average."""
    is_known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(is_known, values, 0).sum(axis=0) / (is_known.sum(axis=0, dtype=np.float32) + np.float32(prior))


def _median_of_known(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan
