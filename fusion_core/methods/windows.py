"""Lay out the square window around each chosen pixel as one run of memory.

A kernel then visits a window in a single long vector loop, with no edge cases, and does no work for pixels that were
not chosen. Each window is summed in the same order wherever its tile begins, so tiles cannot show.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fusion_core.lanes import LANES, cached, load, store

# About what fits in a core's own cache.
_BATCH_VALUES = 200_000
_FEWEST_WINDOWS_PER_BATCH = 4


class Batch(NamedTuple):
    pixels: slice
    """Which of the chosen pixels it holds."""
    values: np.ndarray
    """float32 ``(layer, n)``, NaN beyond the image."""
    starts: np.ndarray
    """``(pixel,)``: a pixel's window is ``values[:, start : start + size * size]``, row by row."""


def distances(size: int) -> np.ndarray:
    """``(size * size,)``: how many pixels each place in a window lies from its centre."""
    offsets = np.arange(size) - size // 2
    return np.hypot(offsets[:, None], offsets).ravel()


def windows(layers: Sequence[np.ndarray], rows: np.ndarray, columns: np.ndarray, size: int) -> Iterator[Batch]:
    """The windows of float32 ``(y, x)`` layers around pixels that are listed column by column."""
    # A window shares all its rows but the last with that of the pixel above it.
    new_rows = np.minimum(np.diff(rows, prepend=0), size)
    new_rows[np.diff(columns, prepend=-1) != 0] = size
    rows_per_batch = max(_BATCH_VALUES // (len(layers) * size), _FEWEST_WINDOWS_PER_BATCH * size)
    firsts = np.flatnonzero(np.diff(np.cumsum(new_rows) // rows_per_batch, prepend=-1))
    new_rows[firsts] = size
    layers = [np.ascontiguousarray(layer) for layer in layers]
    for first, stop in pairwise([*firsts, len(rows)]):
        pixels = slice(first, stop)
        ends = np.cumsum(new_rows[pixels])
        values = np.empty((len(layers), ends[-1], size), dtype=np.float32)
        for layer, strip in zip(layers, values, strict=True):
            _copy_rows(layer, rows[pixels], columns[pixels], ends, strip)
        yield Batch(pixels, values.reshape(len(layers), -1), (ends - size) * size)


@cached()
def _copy_rows(image: np.ndarray, rows: np.ndarray, columns: np.ndarray, ends: np.ndarray, strip: np.ndarray) -> None:
    (height, width), size = image.shape, strip.shape[1]
    for pixel in range(len(rows)):
        left = columns[pixel] - size // 2
        first, stop = max(-left, 0), min(width - left, size)
        for line in range(ends[pixel - 1] if pixel else 0, ends[pixel]):
            y = rows[pixel] + size // 2 + 1 + line - ends[pixel]
            inside = 0 <= y < height
            if not inside or stop - first < size:
                strip[line] = np.nan
            if inside and stop - first >= LANES:
                for start in range(first, stop, LANES):
                    # The last vector overlaps the one before.
                    i = min(start, stop - LANES)
                    store(strip, (line, i), load(image, (y, left + i), LANES))
            elif inside:
                for i in range(first, stop):
                    strip[line, i] = image[y, left + i]
