"""Correct the guess at an image, which its other dates give, for what is peculiar to that image.

An image may be sharper or softer than its guess, shifted, stretched or bent in its values, or more like the prior mean.
Each of these is a term, and the image's clear pixels give the terms' coefficients by ridge regression.
"""

import numpy as np

from fusion_core.methods.multiscale.loops.compiled import inner, kernel
from fusion_core.methods.multiscale.loops.filters import blur

REACH = 7
"""The pixels around a pixel that its terms depend on."""
TERMS = 9
# The corrections count for half once this share of an image is clear.
_RIDGE = 0.04
_FEWEST_PIXELS = 30
_ONE = np.float32(1)


@inner
def _terms(
    guess: float, soft: float, softer: float, down: float, across: float, prior: float, mean: float, sd: float
) -> tuple:
    """The terms at one pixel, from its guess, two blurs and two slopes of that, and the image's mean and sd."""
    limit = sd + sd + sd  # A product with 3 would leave float32.
    contrast = min(max(guess - mean, -limit), limit)
    bend = contrast * contrast / sd
    return _ONE, soft - guess, softer - soft, down, across, contrast, bend, abs(contrast), prior - mean


def apply(guess: np.ndarray, prior: np.ndarray, moments: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """The ``(y, x)`` ``guess`` at an image's values, plus each of its terms times that term's coefficient."""
    soft = blur(guess, 1)
    result = blur(soft, 2, 4)
    _add_terms(guess, soft, result, prior, moments, tuple(coefficients))
    return result


def sample_terms(
    guess: np.ndarray, prior: np.ndarray, residual: np.ndarray, moments: np.ndarray, stride: int
) -> np.ndarray:
    """The terms, and then the guess's miss, at one pixel in ``stride`` of ``(time, y, x)`` images.

    The result is ``(time, TERMS + 1, pixel)``. The miss is NaN where the pixel is not clear.
    """
    soft = blur(guess, 1)
    return _sample_terms(guess, soft, blur(soft, 2, 4), prior, residual, moments, stride)


def fit_coefficients(samples: np.ndarray) -> np.ndarray:
    """Regress each image's misses on its terms, from :func:`sample_terms`, reweighting to least absolute error."""
    known = ~np.isnan(samples[:, -1])
    known &= known.sum(axis=1, keepdims=True) >= _FEWEST_PIXELS
    terms, misses = samples[:, :-1], np.where(known, samples[:, -1], 0)
    means = terms.mean(axis=2) * (np.arange(TERMS) > 0).astype(np.float32)
    terms = terms - means[..., None]
    sizes = np.einsum("tkn,tkn->tk", terms, terms) + 0.01 * np.square(misses).sum(axis=1, keepdims=True) + 1e-20
    sizes[:, 0] = 1e-3
    ridge, weights = _RIDGE * sizes[..., None] * np.eye(TERMS), known.astype(np.float32)
    for _ in range(3):
        weighted = terms * weights[:, None]
        normal = weighted @ terms.swapaxes(1, 2) + ridge
        coefficients = np.linalg.solve(normal, weighted @ misses[..., None]).astype(np.float32)
        errors = known * np.abs(misses - (coefficients.swapaxes(1, 2) @ terms)[:, 0])
        usual = (errors.sum(axis=1) / np.maximum(known.sum(axis=1), 1) + 1e-20)[:, None].astype(np.float32)
        weights = known * usual / (errors + usual / 2)
    # The constant only centres the terms: the level is the autoregression's, and that of the pixels near each gap.
    coefficients[:, 0] = -np.einsum("tk,tkn->tn", means, coefficients)
    return coefficients[..., 0]


@kernel
def _sample_terms(
    guess: np.ndarray,
    soft: np.ndarray,
    softer: np.ndarray,
    prior: np.ndarray,
    residual: np.ndarray,
    moments: np.ndarray,
    stride: int,
) -> np.ndarray:
    count, height, width = guess.shape
    result = np.empty((count, TERMS + 1, -(-height * width // stride)), np.float32)
    for t in range(count):
        mean, sd = moments[t, 0], moments[t, 1]
        for n in range(result.shape[2]):
            y, x = divmod(n * stride, width)
            down = guess[t, min(y + 1, height - 1), x] - guess[t, max(y - 1, 0), x]
            across = guess[t, y, min(x + 1, width - 1)] - guess[t, y, max(x - 1, 0)]
            terms = _terms(guess[t, y, x], soft[t, y, x], softer[t, y, x], down, across, prior[t, y, x], mean, sd)
            for k, term in enumerate(terms):
                result[t, k, n] = term
            result[t, TERMS, n] = residual[t, y, x] + prior[t, y, x] - guess[t, y, x]
    return result


@kernel
def _add_terms(
    guess: np.ndarray, soft: np.ndarray, softer: np.ndarray, prior: np.ndarray, moments: np.ndarray, coefficients: tuple
) -> None:
    """Overwrite ``softer`` with the corrected ``guess``."""
    height, width = guess.shape
    padded, result = np.empty(width + 2, np.float32), np.empty(width, np.float32)
    mean, sd = moments[0], moments[1]
    for y in range(height):
        above, here, below = guess[max(y - 1, 0)], guess[y], guess[min(y + 1, height - 1)]
        for x in range(width):
            padded[x + 1] = here[x]
        padded[0], padded[-1] = here[0], here[-1]
        for x in range(width):
            down, across, corrected = below[x] - above[x], padded[x + 2] - padded[x], here[x]
            terms = _terms(here[x], soft[y, x], softer[y, x], down, across, prior[y, x], mean, sd)
            for k in range(TERMS):
                corrected += coefficients[k] * terms[k]
            result[x] = corrected
        for x in range(width):
            softer[y, x] = result[x]
