"""Radar's inner loops. Pixels lie along the last axis, so that each loop runs in vector lanes."""

import numpy as np

from fusion_core.methods.multiscale.loops.compiled import kernel

STATES = 4
# The rows of what `describe` writes. The first two are each followed by the other states.
LINE_STATES, DEPARTURES, LEVELS, MEAN, SPREAD, LINE, ANALOGUE, PROGRESS, AWAY, SUPPORT = 0, 4, 8, *range(10, 17)
PLAIN_LINE = SUPPORT + 1
ROWS = PLAIN_LINE + 1

_ZERO, _ONE = np.float32(0), np.float32(1)


@kernel
def mean_square_differences(images: np.ndarray, step: int, unknown: np.float32) -> np.ndarray:
    """Between each pixel of ``(time, pixel)`` images and the one ``step`` further on, over the times that have both."""
    count = images.shape[1] - step
    total, times = np.zeros(count, np.float32), np.zeros(count, np.float32)
    for t in range(len(images)):
        here, there = images[t], images[t, step:]
        for p in range(count):
            difference = here[p] - there[p]
            is_known = not np.isnan(difference)
            total[p] += difference * difference if is_known else _ZERO
            times[p] += _ONE if is_known else _ZERO
    for p in range(count):
        total[p] = total[p] / times[p] if times[p] > 0 else unknown
    return total


@kernel
def average_linked(images: np.ndarray, links: np.ndarray, steps: np.ndarray) -> None:
    """Smooth ``(time, pixel)`` images in place, once for each of ``steps``. NaN is left out, and stays NaN.

    ``links[k, p]`` is the weight between the pixels p and p + ``steps[k]``. A pixel's own weight is 1.
    """
    count, pad = images.shape[1], steps.max()
    padded, padded_links = np.full(count + 2 * pad, np.nan, np.float32), np.zeros((len(steps), count + pad), np.float32)
    for k in range(len(steps)):
        for p in range(count):
            padded_links[k, pad + p] = links[k, p]
    for t in range(len(images)):
        image, own = images[t], padded[pad:]
        for k in range(len(steps)):
            for p in range(count):
                own[p] = image[p]
            behind, ahead = padded[pad - steps[k] :], padded[pad + steps[k] :]
            to_behind, to_ahead = padded_links[k, pad - steps[k] :], padded_links[k, pad:]
            for p in range(count):
                first, second, first_link, second_link = behind[p], ahead[p], to_behind[p], to_ahead[p]
                first, first_link = (_ZERO, _ZERO) if np.isnan(first) else (first, first_link)
                second, second_link = (_ZERO, _ZERO) if np.isnan(second) else (second, second_link)
                image[p] = (own[p] + first_link * first + second_link * second) / (_ONE + first_link + second_link)


@kernel
def describe(
    plain: np.ndarray,
    values: np.ndarray,
    image_days: np.ndarray,
    on_images: np.ndarray,
    days: np.ndarray,
    on_days: np.ndarray,
    shown: np.ndarray,
    levels: np.ndarray,
    narrowness: np.ndarray,
    constants: np.ndarray,
) -> np.ndarray:
    """The ``(day, row, pixel)`` rows that ``departures`` defines.

    ``plain`` is ``(image, pixel)``, and ``values`` is the same on the stretched scale. ``shown`` is ``(day, image)``.
    ``on_images`` and ``on_days`` are ``(time, layer, pixel)``: the states, and then their support. ``narrowness`` is
    each pixel's 1 over the squared distance between states at which an analogue counts for nothing.
    """
    analogue_prior, lasting_days, progress_noise = constants[0], constants[1], constants[2]
    count = values.shape[1]
    result, sums = np.zeros((len(days), ROWS, count), np.float32), np.empty((9, count), np.float32)
    before, after, seen, total, squares = sums[0], sums[1], sums[2], sums[3], sums[4]
    like_now, like_now_total, like_line, like_line_total = sums[5], sums[6], sums[7], sums[8]
    for d in range(len(days)):
        now, rows = on_days[d], result[d]
        before[:], after[:], like_now[:], like_now_total[:], like_line[:], like_line_total[:] = -1, -1, 0, 0, 0, 0
        if d == 0 or (shown[d] != shown[d - 1]).any():
            seen[:], total[:], squares[:] = 0, 0, 0
            for shown_image in np.flatnonzero(shown[d]):
                _add_moments(values[shown_image], seen, total, squares)
        for image in range(len(values)):
            if shown[d, image] and image_days[image] <= days[d]:
                _mark_clear(values[image], np.float32(image), before)
        for image in range(len(values) - 1, -1, -1):
            if shown[d, image] and image_days[image] >= days[d]:
                _mark_clear(values[image], np.float32(image), after)
        for p in range(count):
            if max(before[p], after[p]) < 0:
                continue
            # Unsigned, to spare every read a check for a negative index.
            first = np.uint32(after[p] if before[p] < 0 else before[p])
            last = np.uint32(before[p] if after[p] < 0 else after[p])
            since, until = days[d] - image_days[first], image_days[last] - days[d]
            share = since / (since + until) if last > first else _ZERO
            along = length = _ZERO
            for state in range(STATES):
                start = on_images[first, state, p]
                change = on_images[last, state, p] - start
                rows[LINE_STATES + state, p] = start + share * change
                rows[DEPARTURES + state, p] = departure = now[state, p] - start - share * change
                along, length = along + departure * change, length + change * change
            jump = values[last, p] - values[first, p]
            rows[LEVELS, p], rows[LEVELS + 1, p] = levels[0, p], levels[1, p]
            rows[MEAN, p] = mean = total[p] / (seen[p] + _ONE)
            rows[SPREAD, p] = np.sqrt((squares[p] + _ONE) / (seen[p] + _ONE) - mean * mean) - _ONE
            rows[LINE, p] = values[first, p] + share * jump
            rows[PLAIN_LINE, p] = plain[first, p] + share * (plain[last, p] - plain[first, p])
            rows[PROGRESS, p] = jump * min(max(along / (length + progress_noise), -share), _ONE - share)
            rows[AWAY, p] = share * until if last > first else abs(since)
            rows[SUPPORT, p] = min(now[STATES, p], on_images[first, STATES, p], on_images[last, STATES, p])
        for image in range(len(values)):
            if shown[d, image]:
                _add_alike(values[image], on_images[image], now, narrowness, like_now, like_now_total)
                _add_alike(values[image], on_images[image], rows, narrowness, like_line, like_line_total)
        for p in range(count):
            line, lasting = rows[LINE, p], lasting_days / (lasting_days + rows[AWAY, p])
            of_now = (like_now_total[p] - like_now[p] * line) / (like_now[p] + analogue_prior)
            of_line = (like_line_total[p] - like_line[p] * line) / (like_line[p] + analogue_prior)
            rows[ANALOGUE, p] = of_now - lasting * lasting * of_line
    return result


@kernel
def _add_moments(values: np.ndarray, seen: np.ndarray, total: np.ndarray, squares: np.ndarray) -> None:
    for p in range(len(values)):
        value, count = (_ZERO, _ZERO) if np.isnan(values[p]) else (values[p], _ONE)
        seen[p] += count
        total[p] += value
        squares[p] += value * value


@kernel
def _add_alike(
    values: np.ndarray, then: np.ndarray, now: np.ndarray, narrowness: np.ndarray, alike: np.ndarray, total: np.ndarray
) -> None:
    for p in range(len(values)):
        distance = _ZERO
        for state in range(STATES):
            difference = then[state, p] - now[state, p]
            distance += difference * difference
        nearness = _ONE - distance * narrowness[p]
        nearness = nearness * nearness if nearness > 0 else _ZERO
        weight = nearness * nearness * then[STATES, p]
        value, weight = (_ZERO, _ZERO) if np.isnan(values[p]) else (values[p], weight)
        alike[p] += weight
        total[p] += weight * value


@kernel
def _mark_clear(values: np.ndarray, image: np.float32, marks: np.ndarray) -> None:
    for p in range(len(values)):
        mark = marks[p]
        marks[p] = mark if np.isnan(values[p]) else image


@kernel
def sum_of_ramps(rows: np.ndarray, directions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """``(day, pixel)``: the :func:`departures.ramps` of ``(day, row, pixel)`` rows, summed with these ``weights``."""
    result = np.zeros((len(rows), rows.shape[2]), np.float32)
    for d in range(len(rows)):
        own, total = rows[d], result[d]
        for unit in range(len(weights)):
            direction, weight = directions[unit], weights[unit]
            for p in range(len(total)):
                on_line, moved = direction[LINE + 1], _ZERO
                for row in range(DEPARTURES):
                    on_line += direction[row] * own[row, p]
                for row in range(DEPARTURES, LEVELS):
                    moved += direction[row] * own[row, p]
                for row in range(LEVELS, LINE + 1):
                    on_line += direction[row] * own[row, p]
                total[p] += weight * (min(max(on_line + moved, -_ONE), _ONE) - min(max(on_line, -_ONE), _ONE))
    return result
