"""ESTARFM's work in one window. The similar pixels, weights and gain are found once for all the days of a gap."""

from typing import NamedTuple, cast

import numba
import numpy as np

_FEWEST_SIMILAR = 6
_SMALLEST_CHANGE_SHARE = 0.02
_LARGEST_GAIN = 5.0
_CHANGE_FLOOR = 1e-14
# A plain float would turn the loops to float64.
_ZERO, _ONE, _WEIGHT_FLOOR = cast(list[float], np.array([0, 1, 1e-7], dtype=np.float32))

# Sums may be reordered, which lets them run in vector lanes. NaN keeps its meaning.
_window_loop = numba.njit(nogil=True, cache=True, error_model="numpy", fastmath={"reassoc", "contract"})


class Settings(NamedTuple):
    size: int
    remoteness: np.ndarray
    """float32 ``(size * size,)``: 1 + distance / half-width."""
    significant: np.ndarray
    """By number of similar pixels, the squared correlation that is significant at 5 %."""
    lowest: float
    highest: float


@numba.njit(nogil=True, cache=True, error_model="numpy")
def predict_windows(
    layers: np.ndarray, starts: np.ndarray, tolerances: np.ndarray, settings: Settings, result: np.ndarray
) -> None:
    """Fill ``result`` ``(pixel, day, band)``.

    The layers are 1 - purity, then the bands of: both fine images, both coarse images, and each day's coarse image.
    Those of the days are overwritten. ``tolerances`` has one value for each fine layer.
    """
    (_, days, bands), length, size = result.shape, len(settings.remoteness), settings.size
    weights, targets = np.empty(length, np.float32), layers[1 + 4 * bands :]
    # Plain sums do not depend on the centre, so each row of a window is summed once for all that hold it.
    row_sums = np.empty((len(targets), 3, layers.shape[1] // size), np.float32)
    for k in range(len(targets)):
        _changes(layers[1 + 2 * bands + k % bands], layers[1 + 3 * bands + k % bands], targets[k], row_sums[k])
    for pixel, start in enumerate(starts):
        stop = start + length
        similar, total = _weigh(layers, start, tolerances, settings.remoteness, weights)
        for band in range(bands):
            fine = layers[1 + band, start:stop], layers[1 + bands + band, start:stop]
            coarse = layers[1 + 2 * bands + band, start:stop], layers[1 + 3 * bands + band, start:stop]
            moments, between_pairs = _moments(fine, coarse, weights)
            gain = _gain(moments, similar, settings)
            for day in range(days):
                k = day * bands + band
                valid, plain_1, plain_2 = _window_sums(row_sums[k], start // size, size)
                away_1, away_2 = abs(plain_1) / valid + _CHANGE_FLOOR, abs(plain_2) / valid + _CHANGE_FLOOR
                share = away_2 / (away_1 + away_2)
                value = _blend(share, fine[0][length // 2], fine[1][length // 2])
                if similar < _FEWEST_SIMILAR:
                    value += _blend(share, plain_1, plain_2) / valid
                else:
                    since_first = _dot(targets[k, start:stop], weights)
                    value += gain * _blend(share, since_first, since_first + between_pairs) / total
                    if value <= settings.lowest or value >= settings.highest:
                        value = _blend(share, _weighted_sum(fine[0], weights), _weighted_sum(fine[1], weights)) / total
                result[pixel, day, band] = value


@numba.njit(inline="always")
def _blend(share: float, first: float, second: float) -> float:
    return share * first + (1 - share) * second


@_window_loop
def _weigh(
    layers: np.ndarray, start: int, tolerances: np.ndarray, remoteness: np.ndarray, weights: np.ndarray
) -> tuple[float, ...]:
    """Set ``weights``, 0 for pixels that are not similar. Return the count of similar ones and the total weight."""
    stop, centre = start + len(weights), start + len(weights) // 2
    impurity = layers[0, start:stop]
    similar = total = _ZERO
    for layer in range(0, len(tolerances), 2):
        first, second = layers[1 + layer, start:stop], layers[2 + layer, start:stop]
        first_own, second_own = layers[1 + layer, centre], layers[2 + layer, centre]
        first_limit, second_limit = tolerances[layer], tolerances[layer + 1]
        similar = total = _ZERO
        for j in range(len(weights)):
            weight = weights[j] if layer else _ONE / (impurity[j] * remoteness[j] + _WEIGHT_FLOOR)
            alike = (abs(first[j] - first_own) < first_limit) & (abs(second[j] - second_own) < second_limit)
            weights[j] = weight = weight if alike else _ZERO
            similar += _ONE if weight > 0 else _ZERO
            total += weight
    return similar, total


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _gain(moments: tuple, similar: float, settings: Settings) -> float:
    """The slope of fine on coarse over the similar pixels on both dates, or 1 where it cannot be trusted."""
    x, y, xx, xy, yy, change = moments
    points = 2.0 * similar
    spread_x, spread_y, together = xx - x / points * x, yy - y / points * y, xy - x / points * y
    slope = together / spread_x
    changed = abs(change) / similar >= _SMALLEST_CHANGE_SHARE * settings.highest
    significant = slope * together >= settings.significant[int(similar)] * spread_y
    return slope if changed and significant and 0 < slope <= _LARGEST_GAIN else 1.0


@_window_loop
def _moments(fine: tuple, coarse: tuple, weights: np.ndarray) -> tuple[tuple, float]:
    """Sums over the similar pixels, and the weighted sum of the first coarse image less the second.

    x is coarse and y fine, counted from the centre's values to keep their digits.
    """
    (fine_1, fine_2), (coarse_1, coarse_2) = fine, coarse
    own_x, own_y = coarse_1[len(weights) // 2], fine_1[len(weights) // 2]
    first_x = y = xx = xy = yy = change = weighted = _ZERO
    for j in range(len(weights)):
        x1, x2, y1, y2 = coarse_1[j] - own_x, coarse_2[j] - own_x, fine_1[j] - own_y, fine_2[j] - own_y
        if not weights[j] > 0:
            x1 = x2 = y1 = y2 = _ZERO
        first_x += x1
        y += y1 + y2
        xx += x1 * x1 + x2 * x2
        xy += x1 * y1 + x2 * y2
        yy += y1 * y1 + y2 * y2
        change += x1 - x2
        weighted += weights[j] * (x1 - x2)
    return (first_x + first_x - change, y, xx, xy, yy, change), weighted


@_window_loop
def _changes(coarse_1: np.ndarray, coarse_2: np.ndarray, target: np.ndarray, row_sums: np.ndarray) -> None:
    """Sum each row's valid pixels and change since each pair. ``target`` becomes the first change, or 0 if invalid."""
    size = len(target) // row_sums.shape[1]
    for row in range(row_sums.shape[1]):
        valid = sum_1 = sum_2 = _ZERO
        for place in range(size):
            j = np.uint64(row * size + place)
            one, change_1, change_2 = _ONE, target[j] - coarse_1[j], target[j] - coarse_2[j]
            if np.isnan(change_1):
                one = change_1 = change_2 = _ZERO
            valid, sum_1, sum_2 = valid + one, sum_1 + change_1, sum_2 + change_2
        row_sums[0, row], row_sums[1, row], row_sums[2, row] = valid, sum_1, sum_2
    for at in range(len(target)):
        change = target[at] - coarse_1[at]
        target[at] = _ZERO if np.isnan(change) else change


@_window_loop
def _window_sums(row_sums: np.ndarray, first: int, count: int) -> tuple[float, ...]:
    valid = sum_1 = sum_2 = _ZERO
    for place in range(count):
        row = np.uint64(first + place)
        valid, sum_1, sum_2 = valid + row_sums[0, row], sum_1 + row_sums[1, row], sum_2 + row_sums[2, row]
    return valid, sum_1, sum_2


@_window_loop
def _dot(values: np.ndarray, weights: np.ndarray) -> float:
    total = _ZERO
    for j in range(len(weights)):
        total += weights[j] * values[j]
    return total


@_window_loop
def _weighted_sum(values: np.ndarray, weights: np.ndarray) -> float:
    total = _ZERO
    for j in range(len(weights)):
        term = weights[j] * values[j]
        total += term if weights[j] > 0 else _ZERO
    return total
