"""The median and the mode of a field's values on each date, in memory that does not grow with the field."""

import numba
import numpy as np

_MOST_PIXELS_KEPT = 10_000
# Larger fields are counted in so many bins, and read back as evenly spaced quantiles, of which one is the median.
_BINS = 2000
_QUANTILES = (np.arange(4001) + 0.5) / 4001
_NARROWEST_KERNEL = 0.003
_BINS_PER_BANDWIDTH = 4
_MOST_BINS = 4096


class Density:
    """The values of one field, gathered a block at a time."""

    def __init__(self, dates: int, pixels: int) -> None:
        self._parts: list[np.ndarray] = []
        self._counts = np.zeros((dates, _BINS), np.int64) if pixels > _MOST_PIXELS_KEPT else None
        self._limits = (-1.0, 1.0)

    def add(self, values: np.ndarray) -> None:
        """``(date, pixel)`` values, NaN where missing."""
        if self._counts is None:
            self._parts.append(values)
            return
        if ((values < self._limits[0]) | (values > self._limits[1])).any():
            self._widen(self._counts, values)
        for counts, row in zip(self._counts, values, strict=True):
            counts += np.histogram(row.clip(*self._limits), _BINS, self._limits)[0]

    def _widen(self, counts: np.ndarray, values: np.ndarray) -> None:
        """The bins are those of an index until ``values`` show another quantity. Then they reach well beyond."""
        low, high = np.nanquantile(values, [0.001, 0.999]).tolist()
        if self._limits[0] <= low and high <= self._limits[1]:
            return
        edges = np.linspace(*self._limits, _BINS + 1)
        centres = (edges[:-1] + edges[1:]) / 2
        taken = centres[counts.any(axis=0)]
        low, high = taken.min(initial=low), taken.max(initial=high)
        self._limits = low - (high - low) - 1, high + (high - low) + 1
        counts[:] = [np.histogram(centres, _BINS, self._limits, weights=row)[0] for row in counts]

    def median_and_mode(self) -> np.ndarray:
        """``(2, date)``; NaN on a date with no value."""
        if self._counts is None:
            ordered = np.sort(np.concatenate(self._parts, axis=1), axis=1)
        else:
            ordered = np.array(
                [_quantiles(counts, np.linspace(*self._limits, _BINS + 1)) for counts in self._counts], np.float32
            )
        result = np.full((2, len(ordered)), np.nan)
        _median_and_mode(ordered, np.isfinite(ordered).sum(axis=1), result)
        return result


def _quantiles(counts: np.ndarray, edges: np.ndarray) -> np.ndarray:
    if not counts.any():
        return np.full(len(_QUANTILES), np.nan)
    ranks, below = _QUANTILES * counts.sum(), np.cumsum(counts) - counts
    bins = np.searchsorted(below, ranks) - 1
    return edges[bins] + (ranks - below[bins]) / counts[bins] * (edges[1] - edges[0])


@numba.njit(nogil=True, cache=True)
def _median_and_mode(ordered: np.ndarray, counts: np.ndarray, result: np.ndarray) -> None:
    for date, count in enumerate(counts):
        if count:
            values = ordered[date, :count]
            result[0, date] = (values[(count - 1) // 2] + values[count // 2]) / 2
            result[1, date] = _mode(values)


@numba.njit(nogil=True, cache=True)
def _mode(values: np.ndarray) -> float:
    """The top of a Gaussian kernel density of sorted ``values``, with Silverman's bandwidth."""
    count, low, high = len(values), values[0], values[-1]
    scale = min(values.std(), (values[3 * count // 4] - values[count // 4]) / 1.34)
    bandwidth = max(0.9 * scale * count**-0.2, _NARROWEST_KERNEL)
    width = max(bandwidth / _BINS_PER_BANDWIDTH, (high - low) / _MOST_BINS)
    reach = 4 * _BINS_PER_BANDWIDTH
    binned = np.zeros(int((high - low) / width) + 2 * reach + 4)
    for value in values:
        position = (value - low) / width + reach + 1
        binned[int(position)] += 1 - position % 1
        binned[int(position) + 1] += position % 1
    density = np.zeros(len(binned) - 2 * reach)
    for offset in range(2 * reach + 1):
        weight = np.exp(-0.5 * ((offset - reach) / _BINS_PER_BANDWIDTH) ** 2)
        for place in range(len(density)):
            density[place] += weight * binned[place + offset]
    top = np.argmax(density[1:-1]) + 1
    before, here, after = density[top - 1], density[top], density[top + 1]
    shift = (after - before) / max(2 * (2 * here - before - after), 1e-12)
    return min(max(low + (top - 1 + shift) * width, low), high)
