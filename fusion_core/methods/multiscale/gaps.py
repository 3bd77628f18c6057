"""Fill the gaps of each fine image: from the pixel's other dates, then from the clear pixels around it."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fusion_core.lanes import LANES, aligned_zeros, any_lane, load, store
from fusion_core.methods.multiscale.autoregression import Autoregression, from_other_dates
from fusion_core.methods.multiscale.compiled import inner, kernel
from fusion_core.methods.multiscale.filters import blur
from fusion_core.tiling import Window

# Each pass adds four pixels, at this step (down, across) and its quarter turns, with this weight. The steps are
# chosen so that the passes together leave no pixel out; the short ones come last, to smooth the long ones.
_PASSES = ((2, 11, 0.1), (3, 4, 0.2), (2, 1, 0.4), (1, 0, 1.0))
# The pixels that `_correct` looks at, and then the passes.
REACH = 7 + sum(max(down, across) for down, across, _ in _PASSES)
TERMS = 9
# Two pixels are taken to be of one field if they differ by less than this, in standard deviations of the image.
_ALIKE_SDS = 0.7
# The weight of "no miss" beside those of the clear pixels around a gap.
_PRIOR_WEIGHT = np.float32(0.3)
# The share of a miss's variance that such pixels can explain.
_LOCAL_SHARE = np.float32(0.5)
# A larger miss is likely a cloud, and must not spread.
_LARGEST_MISS_SDS = np.float32(5)
# The corrections count for half once this share of an image is clear.
_RIDGE = 0.04
_FEWEST_PIXELS = 30
# The passes follow each other down a strip of columns, so that the few rows which each needs stay in the cache.
# A row holds three layers of this many columns, margins included.
_STRIP = 656
_ROW = 3 * _STRIP
_ZERO, _ONE = np.float32(0), np.float32(1)


class GapModel(NamedTuple):
    """Arrays are float32, with a row for each image."""

    autoregression: Autoregression
    moments: np.ndarray
    """``(time, 2)``: the image's mean and standard deviation."""
    corrections: np.ndarray
    """``(time, TERMS)``: the coefficients of :func:`_correct`."""

    def part(self, images: slice) -> "GapModel":
        mean, precision = self.autoregression
        return GapModel(Autoregression(mean[images], precision[images]), self.moments[images], self.corrections[images])


class Filled(NamedTuple):
    """One image, as float32 ``(y, x)`` arrays without NaN."""

    residual: np.ndarray
    variance: np.ndarray
    """Of the filling, before calibration; 0 at a clear pixel."""
    volatility: np.ndarray
    """The squared misses of the other dates' prediction about this pixel, over their variance: 1 is usual."""


def fill(
    residual: np.ndarray, prior: np.ndarray, model: GapModel, wanted: Sequence[int], window: Window
) -> Iterator[Filled]:
    """The ``window`` of the increasing ``wanted`` images of ``(time, y, x)`` ``residual``, which is NaN in gaps."""
    if not len(wanted):
        return
    # The images next in time show which pixels belong together, even under this image's cloud.
    count = len(residual)
    guides = [(t, t - 1 if t else min(2, count - 1), t + 1 if t < count - 1 else max(count - 3, 0)) for t in wanted]
    dates = range(np.min(guides), np.max(guides) + 1)
    guess, variance = from_other_dates(residual, model.autoregression, dates)
    residual, prior, model = residual[dates.start :], prior[dates.start :], model.part(slice(dates.start, None))
    steps, weights = np.array([step for *step, _ in _PASSES]), np.array([each[2] for each in _PASSES], np.float32)
    for images in np.subtract(guides, dates.start):
        t, scales = images[0], 1 / (np.float32(_ALIKE_SDS) * model.moments[images, 1])
        corrected = _corrected(guess[t] + prior[t], prior[t], model.moments[t], model.corrections[t])
        filled = np.empty((3, *window.shape), np.float32)
        _fill(residual, prior, guess, images, scales, corrected, variance[t], steps, weights, window, filled)
        yield Filled(*filled)


def correction_terms(residual: np.ndarray, prior: np.ndarray, model: GapModel, stride: int) -> np.ndarray:
    """``(time, TERMS + 1, pixel)`` at one pixel in ``stride``: the terms of :func:`_correct`, and then the miss."""
    values = from_other_dates(residual, model.autoregression)[0] + prior
    near = blur(values, 1)
    far = blur(near, 2, 4)
    return _sampled_terms(values, near, far, prior, residual, model.moments, stride)


def fit_corrections(terms: np.ndarray) -> np.ndarray:
    """A ridge regression of each image's misses on its :func:`correction_terms`, reweighted to least absolute error."""
    known = ~np.isnan(terms[:, -1])
    known &= known.sum(axis=1, keepdims=True) >= _FEWEST_PIXELS
    x, y = terms[:, :-1], np.where(known, terms[:, -1], 0)
    means = x.mean(axis=2) * (np.arange(TERMS) > 0).astype(np.float32)
    x = x - means[..., None]
    sizes = np.einsum("tkn,tkn->tk", x, x) + 0.01 * np.square(y).sum(axis=1, keepdims=True) + 1e-20
    sizes[:, 0] = 1e-3
    ridge, weights = _RIDGE * sizes[..., None] * np.eye(TERMS), known.astype(np.float32)
    for _ in range(3):
        weighted = x * weights[:, None]
        fitted = np.linalg.solve(weighted @ x.swapaxes(1, 2) + ridge, weighted @ y[..., None]).astype(np.float32)
        left = known * np.abs(y - (fitted.swapaxes(1, 2) @ x)[:, 0])
        usual = (left.sum(axis=1) / np.maximum(known.sum(axis=1), 1) + 1e-20)[:, None].astype(np.float32)
        weights = known * usual / (left + usual / 2)
    # The constant only centres the terms: the level is the autoregression's, and that of the pixels near each gap.
    fitted[:, 0] = -np.einsum("tk,tkn->tn", means, fitted)
    return fitted[..., 0]


def _corrected(values: np.ndarray, prior: np.ndarray, moments: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    near = blur(values, 1)
    result = blur(near, 2, 4)
    _correct(values, near, result, prior, moments, coefficients)
    return result


@inner
def _terms(
    value: float, near: float, far: float, down: float, across: float, prior: float, mean: float, sd: float
) -> tuple:
    """How an image tends to differ from its prediction.

    It may be sharper or softer at two scales, shifted, stretched or bent in its values, or more like the prior.
    """
    held = min(max(value - mean, -(sd + sd + sd)), sd + sd + sd)
    return _ONE, near - value, far - near, down, across, held, held * held / sd, abs(held), prior - mean


@kernel
def _sampled_terms(
    values: np.ndarray,
    near: np.ndarray,
    far: np.ndarray,
    prior: np.ndarray,
    residual: np.ndarray,
    moments: np.ndarray,
    stride: int,
) -> np.ndarray:
    count, height, width = values.shape
    result = np.empty((count, TERMS + 1, -(-height * width // stride)), np.float32)
    for t in range(count):
        for n in range(result.shape[2]):
            y, x = divmod(n * stride, width)
            down = values[t, min(y + 1, height - 1), x] - values[t, max(y - 1, 0), x]
            across = values[t, y, min(x + 1, width - 1)] - values[t, y, max(x - 1, 0)]
            value, under = values[t, y, x], prior[t, y, x]
            for k, term in enumerate(
                _terms(value, near[t, y, x], far[t, y, x], down, across, under, moments[t, 0], moments[t, 1])
            ):
                result[t, k, n] = term
            result[t, TERMS, n] = residual[t, y, x] + under - value
    return result


@kernel
def _correct(
    values: np.ndarray, near: np.ndarray, far: np.ndarray, prior: np.ndarray, moments: np.ndarray, c: np.ndarray
) -> None:
    """Overwrite ``far`` with ``values`` plus the sum of their terms, whose coefficients are ``c``."""
    height, width = values.shape
    line, result = np.empty(width + 2, np.float32), np.empty(width, np.float32)
    mean, sd = moments[0], moments[1]
    c0, c1, c2, c3, c4, c5, c6, c7, c8 = c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8]
    for y in range(height):
        above, here, below = values[max(y - 1, 0)], values[y], values[min(y + 1, height - 1)]
        for x in range(width):
            line[x + 1] = here[x]
        line[0], line[-1] = here[0], here[-1]
        for x in range(width):
            _, a, b, d, e, f, g, h, i = _terms(
                here[x], near[y, x], far[y, x], below[x] - above[x], line[x + 2] - line[x], prior[y, x], mean, sd
            )
            result[x] = here[x] + c0 + c1 * a + c2 * b + c3 * d + c4 * e + c5 * f + c6 * g + c7 * h + c8 * i
        for x in range(width):
            far[y, x] = result[x]


@kernel
def _fill(
    residual: np.ndarray,
    prior: np.ndarray,
    guess: np.ndarray,
    images: np.ndarray,
    scales: np.ndarray,
    corrected: np.ndarray,
    variance: np.ndarray,
    steps: np.ndarray,
    weights: np.ndarray,
    window: Window,
    filled: np.ndarray,
) -> None:
    """Write the layers of :class:`Filled` for the first of three ``images``, by spreading its misses into its gaps.

    ``work`` holds rings of rows: the sums before each pass, those after the last, and the guide.
    """
    (top, left, bottom, right), (height, width), t, last = window, variance.shape, images[0], len(steps)
    reach, rings = 0, np.zeros((last + 2, 2), np.int64)
    for k in range(last):
        rings[k, 1] = 2 * max(steps[k, 0], steps[k, 1]) + 1
        reach += rings[k, 1] // 2
    rings[last, 1], rings[last + 1, 1] = 1, 2 * reach + 1
    for k in range(last + 1):
        rings[k + 1, 0] = rings[k, 0] + rings[k, 1]
    work, across = aligned_zeros((rings[-1, 0] + rings[-1, 1]) * _ROW), _STRIP - 2 * reach - 2 * LANES
    for first in range(left, right, across):
        stop, origin = min(first + across, right), first - reach
        _clear(work, 0, len(work) * (first > left))
        for y in range(max(top - reach, 0), bottom + reach):
            margin, row = reach, y
            for stage in range(last + 1):
                if stage:
                    margin, row = margin - rings[stage - 1, 1] // 2, row - rings[stage - 1, 1] // 2
                begin, end = max(first - margin, 0), min(stop + margin, width)
                at = _at(rings, stage, row) + begin - origin
                if row >= height:
                    _clear(work, _at(rings, stage, row), _ROW)
                elif row < max(top - margin, 0):
                    break
                elif stage:
                    step = steps[stage - 1, 0], steps[stage - 1, 1]
                    _spread(work, rings, stage, row, begin - origin, end - begin, step, weights[stage - 1])
                else:
                    _misses(residual, prior, corrected, variance, t, row, begin, end - begin, work, at)
                    for k in range(3):
                        at = _at(rings, last + 1, row) + k * _STRIP + begin - origin
                        other, count = images[k], end - begin
                        _guide(residual, prior, guess, other, row, begin, count, scales[k], other != t, work, at)
            else:
                place = row - top, first - left
                _finish(residual, prior, corrected, variance, t, row, first, stop - first, work, at, filled, place)


@inner
def _at(rings: np.ndarray, ring: int, y: int) -> int:
    return (rings[ring, 0] + y % rings[ring, 1]) * _ROW


@inner
def _clear(work: np.ndarray, at: int, count: int) -> None:
    for i in range(count):
        work[np.uint64(at + i)] = 0


@inner
def _misses(
    residual: np.ndarray,
    prior: np.ndarray,
    corrected: np.ndarray,
    variance: np.ndarray,
    t: int,
    y: int,
    first: int,
    count: int,
    work: np.ndarray,
    at: int,
) -> None:
    """At each clear pixel: a weight of 1, the miss, and its square in standard deviations."""
    for i in range(count):
        x = np.uint64(first + i)
        miss, largest = (
            residual[t, y, x] + prior[t, y, x] - corrected[y, x],
            _LARGEST_MISS_SDS * np.sqrt(variance[y, x]),
        )
        held = largest if miss > largest else -largest if miss < -largest else miss if miss == miss else _ZERO
        square = held * held / variance[y, x]
        work[np.uint64(at + i)] = _ONE if miss == miss else _ZERO
        work[np.uint64(at + i + _STRIP)] = held
        work[np.uint64(at + i + 2 * _STRIP)] = square


@inner
def _guide(
    residual: np.ndarray,
    prior: np.ndarray,
    guess: np.ndarray,
    t: int,
    y: int,
    first: int,
    count: int,
    scale: np.float32,
    as_seen: bool,
    work: np.ndarray,
    at: int,
) -> None:
    """The guess, or ``as_seen`` the image with that in its gaps, in units of what makes two pixels unlike."""
    for i in range(count):
        x = np.uint64(first + i)
        value, other = residual[t, y, x], guess[t, y, x]
        work[np.uint64(at + i)] = scale * (prior[t, y, x] + (value if as_seen & (value == value) else other))


@inner
def _layers(work: np.ndarray, at: int) -> tuple[Any, Any, Any]:
    return load(work, at, LANES), load(work, at + _STRIP, LANES), load(work, at + 2 * _STRIP, LANES)


@inner
def _spread(
    work: np.ndarray,
    rings: np.ndarray,
    stage: int,
    y: int,
    first: int,
    count: int,
    step: tuple[int, int],
    weight: np.float32,
) -> None:
    """A row of an edge-aware filter: to each pixel's sums add those of four others, as far as they are alike."""
    (down, across), guide = step, len(rings) - 1
    rows, columns = (y + down, y - across, y - down, y + across), (across, down, -across, -down)
    sums, guides = _four(rings, stage - 1, rows, columns), _four(rings, guide, rows, columns)
    own_sums, own_guide, result = _at(rings, stage - 1, y), _at(rings, guide, y), _at(rings, stage, y)
    for x in range(first, first + count, LANES):
        weights, misses, squares = _layers(work, own_sums + x)
        around = load(work, sums[0] + x, LANES) + load(work, sums[1] + x, LANES)
        # Deep in a cloud there is nothing to add.
        if any_lane(around + load(work, sums[2] + x, LANES) + load(work, sums[3] + x, LANES) > 0):
            own = _layers(work, own_guide + x)
            for k in range(4):
                other, added = _layers(work, guides[k] + x), _layers(work, sums[k] + x)
                a, b, c = own[0] - other[0], own[1] - other[1], own[2] - other[2]
                unlike = 1 + a * a + b * b + c * c
                share = weight / (unlike * unlike)
                weights, misses, squares = (
                    weights + share * added[0],
                    misses + share * added[1],
                    squares + share * added[2],
                )
        store(work, result + x, weights)
        store(work, result + x + _STRIP, misses)
        store(work, result + x + 2 * _STRIP, squares)
    # The columns that only fill up a vector must pass nothing on, or the result would depend on the width.
    for layer in range(3):
        _clear(work, result + layer * _STRIP + first + count, LANES)


@inner
def _four(rings: np.ndarray, ring: int, rows: tuple, columns: tuple) -> tuple[int, int, int, int]:
    a, b = _at(rings, ring, rows[0]) + columns[0], _at(rings, ring, rows[1]) + columns[1]
    return a, b, _at(rings, ring, rows[2]) + columns[2], _at(rings, ring, rows[3]) + columns[3]


@inner
def _finish(
    residual: np.ndarray,
    prior: np.ndarray,
    corrected: np.ndarray,
    variance: np.ndarray,
    t: int,
    y: int,
    first: int,
    count: int,
    work: np.ndarray,
    at: int,
    filled: np.ndarray,
    place: tuple[int, int],
) -> None:
    """From the sums ``at`` a row of ``work``, write the layers of ``filled`` from ``place`` on."""
    row, column = place
    for i in range(count):
        x, weight = np.uint64(first + i), work[np.uint64(at + i)]
        value, miss = residual[t, y, x], work[np.uint64(at + i + _STRIP)] / (weight + _PRIOR_WEIGHT)
        estimate = corrected[y, x] - prior[t, y, x] + miss
        filled[0, row, np.uint64(column + i)] = value if value == value else estimate
    for i in range(count):
        x, weight = np.uint64(first + i), work[np.uint64(at + i)]
        volatility = (work[np.uint64(at + i + 2 * _STRIP)] + _ONE) / (weight + _ONE)
        left = variance[y, x] * volatility * (_ONE - _LOCAL_SHARE * weight / (weight + _PRIOR_WEIGHT))
        filled[1, row, np.uint64(column + i)] = _ZERO if residual[t, y, x] == residual[t, y, x] else left
        filled[2, row, np.uint64(column + i)] = volatility
