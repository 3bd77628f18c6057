"""Make one series of several products: learn what each reads above another, and join coarse series of any cell size."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from fusion_core.scene import CoarseSeries

# Over a longer gap, a straight line between two observations misses a green-up by more than any sensor's offset.
_LONGEST_GAP_DAYS = 40
_FEWEST_DATES = 3
_FEWEST_FOR_A_SLOPE = 12
# What little shows through heavy cloud is mostly cloud edge.
_LEAST_SHARE = 0.2
# No single image is surer of its level than this, because of haze and view angle.
_LEAST_DATE_SD = 0.005

Centre = Callable[..., np.ndarray]


class Looks(NamedTuple):
    """One product's ``(time, place)`` values, NaN where missing, and the day on which each was seen."""

    values: np.ndarray
    days: np.ndarray

    def joined(self, other: "Looks", offset: float) -> "Looks":
        return Looks(np.concatenate([self.values, other.values - offset]), np.concatenate([self.days, other.days]))


class _Estimate(NamedTuple):
    value: float
    variance: float


def learn_offsets(products: Sequence[Looks], fine: Looks | None = None, *, centre: Centre) -> list[float | None]:
    """What each product reads above the first, all at the same places. ``centre`` sums up one image's differences.

    Each is compared with those before it where they overlap in time, and through ``fine``, a third series at those
    places. The two estimates are weighted by their precision; with neither, the offset is None.
    """
    known = products[0]
    offsets: list[float | None] = [0.0]
    for product in products[1:]:
        estimates = [_from_overlap(product, known, centre), _through(fine, product, known, centre) if fine else None]
        usable = [estimate for estimate in estimates if estimate]
        weights = [1 / estimate.variance for estimate in usable]
        offsets.append(float(np.average([one.value for one in usable], weights=weights)) if usable else None)
        known = known.joined(product, offsets[-1] or 0.0)
    return offsets


def _from_overlap(product: Looks, reference: Looks, centre: Centre) -> _Estimate | None:
    """Each is interpolated to the other's days. A line cuts every peak, and in the two directions that cancels."""
    above, below = _differences(product, reference, centre)[0], _differences(reference, product, centre)[0]
    if len(above) + len(below) < _FEWEST_DATES:
        return None
    fits = [_robust_fit(np.ones((len(side), 1)), side) for side in (above, -below) if len(side)]
    # Both sides come from the same images, so their mean is no surer than one.
    return _Estimate(*np.mean(fits, axis=0).tolist())


def _through(fine: Looks, product: Looks, reference: Looks, centre: Centre) -> _Estimate | None:
    """Both differ from the fine series by a line in the value itself, since their dates may be of other seasons."""
    (own, own_level), (other, other_level) = (_differences(fine, one, centre) for one in (product, reference))
    if min(len(own), len(other)) < _FEWEST_DATES - 1:
        return None
    is_own, level = np.repeat([1.0, 0.0], [len(own), len(other)]), np.concatenate([own_level, other_level])
    columns = [is_own, np.ones_like(level), *([level - level.mean()] if len(level) >= _FEWEST_FOR_A_SLOPE else [])]
    return _robust_fit(np.column_stack(columns), -np.concatenate([own, other]))


def _differences(series: Looks, other: Looks, centre: Centre) -> tuple[np.ndarray, np.ndarray]:
    """For each image of ``series`` that ``other`` surrounds: its difference from ``other``, and their mean level."""
    expected = np.full(series.values.shape, np.nan)
    for place in np.flatnonzero(np.isfinite(other.values).any(axis=0)):
        seen = np.flatnonzero(np.isfinite(other.values[:, place]))
        seen = seen[np.argsort(other.days[seen, place], kind="stable")]
        days, wanted = other.days[seen, place], series.days[:, place]
        edges = np.concatenate([[-np.inf], days, [np.inf]])
        is_near = edges[days.searchsorted(wanted) + 1] - edges[days.searchsorted(wanted, "right")] <= _LONGEST_GAP_DAYS
        expected[is_near, place] = np.interp(wanted[is_near], days, other.values[seen, place])
    differences = series.values - expected
    counts = np.isfinite(differences).sum(axis=1)
    enough = counts > _LEAST_SHARE * counts.max()
    if not enough.any():
        return np.empty(0), np.empty(0)
    level = series.values - differences / 2
    return centre(differences[enough], axis=1), np.nanmean(level[enough], axis=1)


def _robust_fit(design: np.ndarray, observed: np.ndarray) -> _Estimate:
    """The first coefficient of a regression with Huber's weights, and its variance."""
    weights = np.ones(len(observed))
    for _ in range(10):
        covariance = np.linalg.pinv(design.T * weights @ design)
        coefficients = covariance @ (design.T * weights) @ observed
        residuals = np.abs(observed - design @ coefficients)
        sd = max(1.48 * float(np.median(residuals)), _LEAST_DATE_SD)
        weights = 1.345 * sd / np.maximum(residuals, 1.345 * sd)
    return _Estimate(float(coefficients[0]), float(covariance[0, 0]) * sd**2)


def rings_to_join(widths: Sequence[int]) -> int:
    """The rings of cells at the edge that :func:`join_coarse` uses up."""
    return 2 * (max(widths) // 2)


def join_coarse(products: Sequence[CoarseSeries], widths: Sequence[int]) -> CoarseSeries:
    """One series from several on one lattice, without :func:`rings_to_join` rings of cells.

    ``widths`` are the products' true cell sizes in cells of the lattice. A product with larger cells is given the
    detail that it lacks from those with the smallest, as they saw it at the time or last saw it. Composites with the
    same middle day are averaged.
    """
    sharp = _stacked([product for product, width in zip(products, widths, strict=True) if width == 1])
    blurred = [_sharpened(one, sharp, width) for one, width in zip(products, widths, strict=True) if width > 1]
    joined, rings = _stacked([sharp, *blurred]), rings_to_join(widths)
    inner = (..., *(slice(rings, length - rings) for length in joined.values.shape[1:]))
    layers = {name: getattr(joined, name) for name in ("values", "observed", "weight", "bands")}
    cut: dict = {name: np.ascontiguousarray(layer[inner]) for name, layer in layers.items() if layer is not None}
    return replace(joined, **cut)


def _sharpened(product: CoarseSeries, sharp: CoarseSeries, width: int) -> CoarseSeries:
    def sharpen(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
        detail = _on_days(reference - _box_mean(_box_mean(reference, width), width), sharp.days, product.days)
        return _box_mean(values, width) + detail

    bands = product.bands
    if bands is not None and sharp.bands is not None:
        bands = np.stack([sharpen(*pair) for pair in zip(bands, sharp.bands, strict=True)])
    values = sharpen(product.values, sharp.values)
    return replace(product, values=values, bands=bands)


def _box_mean(images: np.ndarray, width: int) -> np.ndarray:
    """The mean of the known cells in a square ``width`` cells wide around each known cell."""
    taps = np.ones(width // 2 * 2 + 1, np.float32)
    taps[[0, -1]] = 1 if width % 2 else 0.5
    known = np.isfinite(images)
    sums = np.stack([np.where(known, images, 0), known]).astype(np.float32)
    for axis in (-1, -2):
        sums = scipy.ndimage.correlate1d(sums, taps, axis=axis, mode="constant")
    return np.where(known, sums[0] / np.maximum(sums[1], 1e-6), np.float32(np.nan))


def _on_days(images: np.ndarray, days: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Each cell's values on a line through time, level beyond its ends; 0 for a cell that has none."""
    result = np.zeros((len(wanted), *images.shape[1:]), np.float32)
    for cell in np.ndindex(images.shape[1:]):
        if (seen := np.isfinite(series := images[:, *cell])).any():
            result[:, *cell] = np.interp(wanted, days[seen], series[seen])
    return result


def _stacked(products: Sequence[CoarseSeries]) -> CoarseSeries:
    if len(products) == 1:
        return products[0]
    days = np.unique(np.concatenate([product.days for product in products]))
    shape = (len(days), *products[0].values.shape[1:])
    total, best, values, lag = np.zeros((4, *shape), np.float32)
    bands = None if products[0].bands is None else np.zeros((len(products[0].bands), *shape), np.float32)
    start, end, platforms = days.copy(), days.copy(), [set[str]() for _ in days]
    for product in products:
        times = np.searchsorted(days, product.days)
        weight = np.isfinite(product.values) * (np.float32(1) if product.weight is None else product.weight)
        # A marginal value has four times a good one's variance.
        share = weight**2
        total[times] += share
        best[times] = np.maximum(best[times], weight)
        values[times] += share * np.nan_to_num(product.values)
        if product.observed is not None:
            lag[times] += share * np.nan_to_num(product.observed - product.days[:, None, None])
        if bands is not None and product.bands is not None:
            bands[:, times] += share * np.nan_to_num(product.bands)
        start[times], end[times] = np.minimum(start[times], product.start), np.maximum(end[times], product.end)
        for time, label in zip(times, product.platforms, strict=True):
            platforms[time].update(label.split("+"))
    total[total == 0] = np.nan
    observed = (days[:, None, None] + np.rint(lag / total)).astype(np.float32)
    labels = tuple("+".join(sorted(names)) for names in platforms)
    bands = None if bands is None else bands / total
    return CoarseSeries(values / total, days, start, end, labels, observed, best, bands)
