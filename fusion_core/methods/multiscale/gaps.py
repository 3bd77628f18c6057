"""Fill the gaps of each fine image: from the pixel's other dates, then from the clear pixels around it."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numba
import numpy as np

from fusion_core.methods.multiscale.autoregression import Autoregression, from_other_dates
from fusion_core.methods.multiscale.filters import blur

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
_ZERO, _ONE = np.float32(0), np.float32(1)
_kernel = numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract"})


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


def fill(residual: np.ndarray, prior: np.ndarray, model: GapModel, wanted: Iterable[int]) -> Iterator[Filled]:
    """Each ``wanted`` image of ``(time, y, x)`` ``residual``, which is NaN where not clear."""
    guess, variance = from_other_dates(residual, model.autoregression)
    count, height, width = residual.shape
    pad = max(max(down, across) for down, across, _ in _PASSES)
    # Whole vectors only: a scalar remainder would cost more than the rest of the row.
    guide, sums, spare = np.zeros((3, 3, height + 2 * pad, -(-width // 8) * 8 + 2 * pad), np.float32)
    for t in wanted:
        corrected = _corrected(guess[t] + prior[t], prior[t], model.moments[t], model.corrections[t])
        _misses(residual[t], prior[t], corrected, variance[t], sums, pad)
        # The images next in time show which pixels belong together, even under this image's cloud.
        others = (t - 1 if t else min(2, count - 1), t + 1 if t < count - 1 else max(count - 3, 0))
        for layer, other in zip(guide, (t, *others), strict=True):
            scale = np.float32(1 / (_ALIKE_SDS * model.moments[other, 1]))
            _guide(guess[t] if other == t else residual[other], guess[other], prior[other], scale, layer, pad)
        for down, across, weight in _PASSES:
            _spread(sums, guide, down, across, np.float32(weight), pad, spare)
            sums, spare = spare, sums
            # The columns that only fill up a vector must pass nothing on, or the result would depend on the width.
            sums[:, :, pad + width :] = 0
        filled = Filled(*np.empty((3, height, width), np.float32))
        _finish(residual[t], prior[t], corrected, variance[t], sums, pad, *filled)
        yield filled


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


@_kernel
def _terms(
    value: float, near: float, far: float, down: float, across: float, prior: float, mean: float, sd: float
) -> tuple:
    """How an image tends to differ from its prediction.

    It may be sharper or softer at two scales, shifted, stretched or bent in its values, or more like the prior.
    """
    held = min(max(value - mean, -(sd + sd + sd)), sd + sd + sd)
    return _ONE, near - value, far - near, down, across, held, held * held / sd, abs(held), prior - mean


@_kernel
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


@_kernel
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


@_kernel
def _misses(
    residual: np.ndarray, prior: np.ndarray, corrected: np.ndarray, variance: np.ndarray, sums: np.ndarray, pad: int
) -> None:
    """At each clear pixel: a weight of 1, the miss, and its square in standard deviations."""
    for y in range(residual.shape[0]):
        weights, misses, squares = sums[0, y + pad, pad:], sums[1, y + pad, pad:], sums[2, y + pad, pad:]
        for x in range(residual.shape[1]):
            miss, largest = residual[y, x] + prior[y, x] - corrected[y, x], _LARGEST_MISS_SDS * np.sqrt(variance[y, x])
            misses[x] = largest if miss > largest else -largest if miss < -largest else miss
        for x in range(residual.shape[1]):
            miss = misses[x]
            weights[x], misses[x] = _ONE if miss == miss else _ZERO, miss if miss == miss else _ZERO
        for x in range(residual.shape[1]):
            squares[x] = misses[x] * misses[x] / variance[y, x]


@_kernel
def _guide(
    residual: np.ndarray, guess: np.ndarray, prior: np.ndarray, scale: np.float32, guide: np.ndarray, pad: int
) -> None:
    """The image, with its guess in the gaps, in units of the difference that makes two pixels unlike."""
    for y in range(residual.shape[0]):
        row = guide[y + pad, pad:]
        for x in range(residual.shape[1]):
            value, other = residual[y, x], guess[y, x]
            row[x] = scale * (prior[y, x] + (value if value == value else other))


@_kernel
def _likeness(guide: np.ndarray, y: int, x: np.uint64, row: int, column: np.uint64) -> np.float32:
    a = guide[0, y, x] - guide[0, row, column]
    b = guide[1, y, x] - guide[1, row, column]
    c = guide[2, y, x] - guide[2, row, column]
    unlike = _ONE + a * a + b * b + c * c
    return _ONE / (unlike * unlike)


@_kernel
def _spread(
    sums: np.ndarray, guide: np.ndarray, down: int, across: int, weight: np.float32, pad: int, result: np.ndarray
) -> None:
    """One pass of an edge-aware filter: to each pixel's ``sums`` add those of four others, as far as they are alike."""
    _, height, width = sums.shape
    shares = np.empty((4, width), np.float32)
    here, count = np.uint64(pad), np.uint64(width - 2 * pad)
    for y in range(pad, height - pad):
        rows = y + down, y - across, y - down, y + across
        columns = np.uint64(pad + across), np.uint64(pad + down), np.uint64(pad - across), np.uint64(pad - down)
        for k in range(4):
            row, there = rows[k], columns[k]
            for x in range(count):
                shares[k, x] = weight * _likeness(guide, y, here + x, row, there + x)
        for layer in range(3):
            for x in range(count):
                result[layer, y, here + x] = (
                    sums[layer, y, here + x]
                    + shares[0, x] * sums[layer, rows[0], columns[0] + x]
                    + shares[1, x] * sums[layer, rows[1], columns[1] + x]
                    + shares[2, x] * sums[layer, rows[2], columns[2] + x]
                    + shares[3, x] * sums[layer, rows[3], columns[3] + x]
                )


@_kernel
def _finish(
    residual: np.ndarray,
    prior: np.ndarray,
    corrected: np.ndarray,
    variance: np.ndarray,
    sums: np.ndarray,
    pad: int,
    filled: np.ndarray,
    error: np.ndarray,
    volatility: np.ndarray,
) -> None:
    """The last three arguments are those of :class:`Filled`."""
    for y in range(residual.shape[0]):
        weights, misses, squares = sums[0, y + pad, pad:], sums[1, y + pad, pad:], sums[2, y + pad, pad:]
        for x in range(residual.shape[1]):
            volatility[y, x] = (squares[x] + _ONE) / (weights[x] + _ONE)
        for x in range(residual.shape[1]):
            value, estimate = residual[y, x], corrected[y, x] - prior[y, x] + misses[x] / (weights[x] + _PRIOR_WEIGHT)
            filled[y, x] = value if value == value else estimate
        for x in range(residual.shape[1]):
            left = variance[y, x] * volatility[y, x] * (_ONE - _LOCAL_SHARE * weights[x] / (weights[x] + _PRIOR_WEIGHT))
            error[y, x] = _ZERO if residual[y, x] == residual[y, x] else left
