"""List the large changes between a pixel's successive clear values. ``screening`` and ``steps`` then judge them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fusion_core.methods.multiscale.changes import UsualChange
from fusion_core.methods.multiscale.loops.scans import list_jumps

THIRD_BEFORE, EARLIER, BEFORE, AFTER, LATER, THIRD_AFTER = range(6)
"""The pixel's six clear images around a jump, which lies between BEFORE and AFTER. They name the rows of arrays.

Where a series ends sooner, its outermost image is repeated. So LATER is AFTER if no later image has seen the pixel.
"""
_VALUES_AT_ONCE = 2_000_000


class JumpSearch(NamedTuple):
    """The changes that are listed. The value and the residual are taken less their images' levels."""

    value_size: float
    residual_size: float = -np.inf
    """The value must change by more than the first, and the residual by more than the second."""
    sds: float = 0
    """One of them must also change by so many standard deviations."""
    newest_sds: float = 0
    newest_changes: float = 0
    """For this many of a pixel's newest changes, ``newest_sds`` is enough."""
    most_sds: float = 0
    """No change counts for more than this in :attr:`Jumps.total_sds`."""


class Jumps(NamedTuple):
    """The last axis of each array has an entry for each jump."""

    pixel: np.ndarray
    """A flat index into the images."""
    images: np.ndarray
    """``(6, jump)``: the images around the jump."""
    values: np.ndarray
    """``(6, jump)``: y in those images."""
    relative: np.ndarray
    """y less each image's level."""
    residual: np.ndarray
    """y − μ in those images, less each image's level."""
    changes: np.ndarray
    total_sds: np.ndarray
    """The number of all the pixel's changes, and the sum of their sizes in the residual, in standard deviations."""
    earlier_mean: np.ndarray
    earlier_sd: np.ndarray
    """The mean and the standard deviation of ``residual`` in all the pixel's images up to BEFORE."""
    later_mean: np.ndarray
    """Its mean in all those from AFTER on."""


def find_jumps(
    values: np.ndarray, images: np.ndarray, residual: np.ndarray, usual: UsualChange, search: JumpSearch
) -> Iterator[Jumps]:
    """The jumps of ``(time, ...)`` series, some pixels at a time. ``residual`` is y − μ for ``values[images]``."""
    values, residual = values.reshape(len(values), -1), residual.reshape(len(residual), -1)
    search, pixels, size = (
        JumpSearch._make(np.array(search, np.float32)),
        residual.shape[1],
        _VALUES_AT_ONCE // len(residual) + 1,
    )
    for first in range(0, pixels, size):
        rows, totals = list_jumps(values, images, residual, usual, search, first, min(first + size, pixels))
        pixel, around = rows[:, 0], np.ascontiguousarray(rows[:, 1:].T)
        own_values, own_residual = values.take(images[around] * pixels + pixel), residual.take(around * pixels + pixel)
        less_levels = own_values - usual.value_level[around], own_residual - usual.residual_level[around]
        (later_count, _, later_sum, later_squares), (changes, total_sds, total, squares) = totals.transpose(1, 2, 0)
        earlier_count = changes + 1 - later_count
        earlier_mean = (total - later_sum) / earlier_count
        earlier_sd = np.sqrt(np.maximum((squares - later_squares) / earlier_count - earlier_mean**2, 0))
        whole_series = changes, total_sds, earlier_mean, earlier_sd, later_sum / later_count
        yield Jumps(pixel, around, own_values, *less_levels, *whole_series)


def lesser(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whichever is nearer to zero, or 0 if their signs differ."""
    return np.minimum(np.maximum(one, np.minimum(other, 0)), np.maximum(other, 0))
