"""How far a fine value leaves the straight line between the pixel's clear images, as radar tells it.

    y(d) − line(d) ≈ fade · Σ_k β_k term_k        fade = support · (1 − e^(−away / 5 days))

``away`` is since · until / (since + until), from the days to the clear images on either side; beyond the last image,
the line is level and ``away`` is the days to that image. y is on a scale that stretches both ends of the values' range:
an index levels off over bare soil and under a closed canopy, where backscatter still changes. The terms are

- the departure of each radar state from its own straight line between the same two images;
- the analogue: the mean of the pixel's clear values on days with like states, less the line. Near the images, what
  the same mean gives for the states' own line is taken off, since it is an error that the line does not make;
- the progress: the change between the two images, times how much more of their change the states have made than the
  days have. It puts a step on the day on which radar saw it;
- ramps: what random, clipped, linear functions gain when the states move off their line. They also take the pixel's
  line, the mean and spread of its values, and its mean backscatter, so a crop, a wood and a town can each have a
  response of their own.

The coefficients β come from a robust ridge regression, in which each of the run's images is hidden in turn.
"""

from typing import NamedTuple

import numpy as np

from fusion_core.methods.multiscale.loops.radar import (
    ANALOGUE,
    AWAY,
    DEPARTURES,
    LEVELS,
    LINE,
    MEAN,
    PLAIN_LINE,
    PROGRESS,
    SPREAD,
    STATES,
    SUPPORT,
    describe,
    sum_of_ramps,
)
from fusion_core.methods.multiscale.radar.backscatter import States

_FADING_DAYS = np.float32(5)
# Images further from a day than this are not looked at, so that the time stays linear in the number of dates.
_MEMORY_DAYS = 400
# An analogue counts for nothing at this squared distance between states, plus so many times the variance of the
# pixel's own states. A wood's backscatter moves far less than a crop's, for the same change in its leaves.
_LEAST_REACH, _REACH_VARIANCES = 3, 2
# The weight of "no analogue" beside them; the days away at which a quarter of the analogue's error on the line lasts;
# and the squared change of the states that is mere noise.
_CONSTANTS = np.array([0.05, 35, 0.4], np.float32)
# The stretched scale has its poles this far beyond the middle of the values, in halves of their usual range.
_USUAL_QUANTILES, _POLES, _LARGEST_SHARE = (0.01, 0.99), 1.2, 0.97
# Of a departure that goes beyond all the pixel's own clear values, this share is believed.
_BEYOND_SHARE = np.float32(0.5)
# The rows that are terms themselves, and their scales, which say how freely the ridge lets each be used.
_PLAIN_TERMS = [*range(DEPARTURES, LEVELS), ANALOGUE, PROGRESS]
_PLAIN_SCALES = np.array([1, 1, 1, 1, 3, 4], np.float32)
_RAMPS = 64
# Each image is hidden together with the others in so many days before it and after it. The last is a forecast.
_HIDDEN_DAYS = (0, 0), (20, 20), (40, 40), (64, 64), (0, np.inf)
_VALUES_FOR_EACH_HIDING, _FEWEST_PIXELS = 3000, 64
# The ridge is this over the number of images, since the pixels of one image share most of their errors.
_RIDGE = 1.5
# Haze and rain move whole images, so this share of each image's mean is taken off before the regression.
_IMAGE_SHARE = np.float32(0.5)


def _random_directions() -> np.ndarray:
    """``(ramp, row)``: each ramp's slope along the rows up to LINE, and then its intercept."""
    scales = np.ones(LINE + 2)
    scales[[LEVELS, LEVELS + 1, MEAN, SPREAD, LINE + 1]] = 0.6, 0.6, 1.5, 3, 2.5
    directions = np.random.default_rng(0).normal(size=(_RAMPS, LINE + 2)) * scales / np.sqrt(LINE + 1) * 0.8
    directions[:, DEPARTURES:LEVELS] += directions[:, :STATES]
    return directions.astype(np.float32)


_DIRECTIONS = _random_directions()


class Stretch(NamedTuple):
    """The scale (artanh((value − middle) / reach) − mean) / sd, on which the sampled values have mean 0 and sd 1."""

    middle: float
    reach: float
    mean: float = 0
    sd: float = 1

    @classmethod
    def of(cls, values: np.ndarray, spread: float) -> "Stretch":
        """``spread`` is the standard deviation of the ``values``, with a floor."""
        low, high = np.nanquantile(values, _USUAL_QUANTILES).tolist()
        plain = cls((low + high) / 2, _POLES * max((high - low) / 2, spread))
        stretched = plain.apply(values)
        return plain._replace(mean=float(np.nanmean(stretched)), sd=max(float(np.nanstd(stretched)), 0.01))

    def apply(self, values: np.ndarray) -> np.ndarray:
        shares = np.clip((values - self.middle) / self.reach, -_LARGEST_SHARE, _LARGEST_SHARE)
        return (np.arctanh(shares) - self.mean) / self.sd

    def undo(self, stretched: np.ndarray) -> np.ndarray:
        return self.middle + self.reach * np.tanh(stretched * self.sd + self.mean)


class Series(NamedTuple):
    """Both sensors at some pixels, on the days of the fine images."""

    days: np.ndarray
    values: np.ndarray
    """float32 ``(image, pixel)``; NaN where not clear."""
    radar: States
    stretch: Stretch

    def take(self, images: np.ndarray | slice = slice(None), pixels: np.ndarray | slice = slice(None)) -> "Series":
        radar = States(self.radar.series[..., pixels][images], self.radar.levels[:, pixels])
        return Series(self.days[images], self.values[:, pixels][images], radar, self.stretch)

    def rows(self, days: np.ndarray, states: np.ndarray, is_shown: np.ndarray | bool = True) -> np.ndarray:
        """What the terms are made of, ``(day, row, pixel)``, on ``days`` with these ``states``."""
        shown = is_shown & (np.abs(days[:, None] - self.days) <= _MEMORY_DAYS)
        arrays = self.values, self.days, self.radar.series, days, states, self.radar.levels
        values, image_days, on_images, days, on_days, levels = (np.ascontiguousarray(a, np.float32) for a in arrays)
        narrowness = 1 / (_LEAST_REACH + _REACH_VARIANCES * on_images[:, :STATES].var(axis=0).sum(axis=0))
        stretched = self.stretch.apply(values)
        return describe(values, stretched, image_days, on_images, days, on_days, shown, levels, narrowness, _CONSTANTS)


def fade(rows: np.ndarray) -> np.ndarray:
    """``(day, pixel)``: 0 where the pixel is clear or radar is missing, and 1 far from its clear images."""
    return rows[:, SUPPORT] * (1 - np.exp(rows[:, AWAY] / -_FADING_DAYS))


def departure(rows: np.ndarray, coefficients: np.ndarray, series: Series) -> np.ndarray:
    """Σ_k β_k term_k for the ``rows`` of ``series``, taken back to the values' own units: ``(day, pixel)``."""
    total = sum_of_ramps(rows, _DIRECTIONS, coefficients[len(_PLAIN_TERMS) :])
    for row, factor in zip(_PLAIN_TERMS, _PLAIN_SCALES * coefficients[: len(_PLAIN_TERMS)], strict=True):
        total += factor * rows[:, row]
    change = series.stretch.undo(rows[:, LINE] + total) - series.stretch.undo(rows[:, LINE])
    lowest, highest = (extreme.reduce(series.values) - rows[:, PLAIN_LINE] for extreme in (np.fmin, np.fmax))
    within = np.fmin(np.fmax(change, lowest), highest)
    return within + _BEYOND_SHARE * (change - within)


def ramps(rows: np.ndarray) -> np.ndarray:
    """``(value, row)`` to ``(value, ramp)``."""
    moved = rows[:, DEPARTURES:LEVELS] @ _DIRECTIONS[:, DEPARTURES:LEVELS].T
    with_departures = rows[:, : LINE + 1] @ _DIRECTIONS[:, : LINE + 1].T + _DIRECTIONS[:, LINE + 1]
    return with_departures.clip(-1, 1) - (with_departures - moved).clip(-1, 1)


def fit_departures(series: Series) -> np.ndarray:
    """β. It is 0 if no clear value has both radar and another clear value."""
    random, pixels = np.random.default_rng(0), series.values.shape[1]
    count = min(max(_VALUES_FOR_EACH_HIDING // len(series.days), _FEWEST_PIXELS), pixels)
    later, tables = series.days - series.days[:, None], []
    for before, after in _HIDDEN_DAYS:
        some = series.take(pixels=random.choice(pixels, count, replace=False))
        rows = some.rows(some.days, some.radar.series, (later < -before) | (later > after))
        fading = fade(rows)
        usable = (fading > 0) & ~np.isnan(some.values)
        rows = rows.transpose(0, 2, 1)[usable]
        terms = np.hstack([_PLAIN_SCALES * rows[:, _PLAIN_TERMS], ramps(rows)]) * fading[usable][:, None]
        tables.append(np.column_stack([terms, some.stretch.apply(some.values[usable]) - rows[:, LINE]]))
        for of_image in np.split(tables[-1], usable.sum(axis=1).cumsum()):
            of_image -= _IMAGE_SHARE * of_image.sum(axis=0) / max(len(of_image), _FEWEST_PIXELS)
    table = np.concatenate(tables)
    design, target = table[:, :-1], table[:, -1]
    if not design.any():
        return np.zeros(design.shape[1], np.float32)
    ridge = _RIDGE / len(series.days)
    first = _ridge(design, target, np.ones_like(target), ridge)
    return _ridge(design, target, huber_weights(target - design @ first), ridge)


def huber_weights(misses: np.ndarray) -> np.ndarray:
    """Huber's weights, from 0 to 1, with which least squares comes near to the least absolute error."""
    usual = max(float(np.median(np.abs(misses))), 1e-6)
    return usual / np.maximum(np.abs(misses), usual)


def _ridge(design: np.ndarray, target: np.ndarray, weights: np.ndarray, ridge: float) -> np.ndarray:
    weighted = design * weights[:, None]
    products = (weighted.T @ design).astype(np.float64)
    penalty = max(ridge * products.diagonal().mean(), 1e-12) * np.eye(len(products))
    return np.linalg.solve(products + penalty, weighted.T @ target).astype(np.float32)
