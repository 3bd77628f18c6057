"""The one definition of a growing season, for a field's curve and for every pixel of a map."""

from typing import NamedTuple

import numba
import numpy as np
from scipy.signal import savgol_coeffs

MEASURES = (
    *("green_up", "peak", "senescence", "peak_value", "amplitude", "integral"),
    *("green_up_sd", "peak_sd", "senescence_sd"),
)
_SMOOTHING = savgol_coeffs(41, 2)
SHORTEST_SEASON_DAYS = 28
# A rise must also be this share of the curve's whole range, or every wobble on a plateau would split a season.
_LEAST_SHARE_OF_RANGE = 0.3
# Over a year or more, an evergreen curve is in the lower half of its range for under this share of the time.
_EVERGREEN_SHARE, _ABOUT_A_YEAR = 0.25, 350
_Z_90 = 1.645


class Seasons(NamedTuple):
    """A row for each season, by curve and then by date."""

    curve: np.ndarray
    measures: np.ndarray
    """``(season, measure)`` in the order of MEASURES. Dates are days since 1970, or NaN if cut off."""

    def __call__(self, name: str) -> np.ndarray:
        return self.measures[:, MEASURES.index(name)]


def measure_seasons(
    values: np.ndarray, sd: np.ndarray | None, days: np.ndarray, threshold: float, min_amplitude: float
) -> Seasons:
    """The seasons of ``(date, curve)`` values with NaN where missing. Without their ``sd``, the dates have none."""
    known = np.isfinite(values)
    groups = [(np.ones(len(days), bool), np.flatnonzero(is_whole := known.all(axis=0)))]
    if len(gappy := np.flatnonzero(~is_whole & (known.sum(axis=0) >= 3))):
        patterns, members = np.unique(known[:, gappy], axis=1, return_inverse=True)
        groups += [(pattern, gappy[members.ravel() == number]) for number, pattern in enumerate(patterns.T)]
    margin = float(np.median(np.diff(days))) if len(days) > 1 else 0.0
    curves, rows = [np.empty(0, np.intp)], [np.empty((0, len(MEASURES)))]
    for dates, columns in groups:
        if dates.sum() >= 3 and len(columns):
            own, first = days[dates] - days[dates][0], days[dates][0]
            own_values, own_sd = (
                _by_curve(one, dates, columns) for one in (values, values[:, :0] if sd is None else sd)
            )
            found, measures = _seasons(
                own_values, own_sd, own, *_smoothing_bands(own), margin, threshold, min_amplitude
            )
            measures[:, :3] += first
            curves.append(columns[found])
            rows.append(measures)
    order = np.argsort(curve := np.concatenate(curves), kind="stable")
    return Seasons(curve[order], np.concatenate(rows)[order])


def _by_curve(layer: np.ndarray, dates: np.ndarray, columns: np.ndarray) -> np.ndarray:
    chosen = layer if dates.all() else layer[dates]
    return np.ascontiguousarray(chosen.T[columns] if len(columns) < layer.shape[1] else chosen.T, np.float64)


def _smoothing_bands(days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Daily interpolation and smoothing as one linear map: each date's first day, number of days, and weights."""
    every_day, reach = np.arange(days[-1] + 1), len(_SMOOTHING) // 2
    lines = [np.interp(every_day, days, unit) for unit in np.eye(len(days))]
    columns = [np.convolve(np.pad(line, reach, "reflect", reflect_type="odd"), _SMOOTHING, "valid") for line in lines]
    starts, ends = np.array([np.flatnonzero(column)[[0, -1]] for column in columns]).T
    weights = np.zeros((len(days), (ends - starts).max() + 1))
    for row, column, start, end in zip(weights, columns, starts, ends, strict=True):
        row[: end - start + 1] = column[start : end + 1]
    return starts.copy(), ends - starts + 1, weights


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _seasons(
    values: np.ndarray,
    sd: np.ndarray,
    days: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    weights: np.ndarray,
    margin: float,
    threshold: float,
    min_amplitude: float,
) -> tuple[np.ndarray, np.ndarray]:
    curve, room = np.empty(int(days[-1]) + 1), np.empty(int(days[-1]) + 1, np.int64)
    turns, most = np.empty(len(curve) + 2, np.int64), len(curve) // SHORTEST_SEASON_DAYS + 1
    owners, rows, count = np.empty(len(values) + most, np.int64), np.empty((len(values) + most, 9)), 0
    for number in range(len(values)):
        if count + most > len(rows):
            owners, rows = np.concatenate((owners, owners)), np.concatenate((rows, rows))
        curve[:] = 0
        for date in range(len(days)):
            part, value, weight = (
                curve[starts[date] : starts[date] + lengths[date]],
                values[number, date],
                weights[date],
            )
            for day in range(len(part)):
                part[day] += value * weight[day]
        reversals = _find_reversals(curve, room)
        low = high = curve[0]
        for day in reversals:
            low, high = min(low, curve[day]), max(high, curve[day])
        least = max(min_amplitude, _LEAST_SHARE_OF_RANGE * (high - low))
        if high - low < least or _is_evergreen(curve, low, high):
            continue
        for turn in range(1, _find_turns(curve, reversals, low, least, turns), 2):
            before, peak, after = turns[turn - 1], turns[turn], turns[turn + 1]
            if margin <= peak < len(curve) - margin and _measure(
                curve, before, peak, after, threshold, least, rows[count]
            ):
                rows[count, 6:] = np.nan
                if len(sd) and not np.isnan(_on_day(sd[number], days, peak)):
                    _date_spreads(curve, before, peak, after, threshold, least, sd[number], days, rows[count])
                owners[count] = number
                count += 1
    return owners[:count], rows[:count]


@numba.njit(nogil=True, cache=True)
def _find_reversals(curve: np.ndarray, room: np.ndarray) -> np.ndarray:
    """In ``room``, the first day, the last, and those on which the curve stops rising or falling.

    Only these few can be a peak or a trough. The loop has no branch, since it is where most of the time goes.
    """
    room[0], count, was_rising = 0, np.uint64(1), curve[1] > curve[0]
    for day in range(1, len(curve) - 1):
        is_rising = curve[day + 1] > curve[day]
        room[count] = day
        count, was_rising = count + np.uint64(is_rising != was_rising), is_rising
    room[count] = len(curve) - 1
    return room[: int(count) + 1]


@numba.njit(nogil=True, cache=True, fastmath=True)
def _total(curve: np.ndarray) -> float:
    total = 0.0
    for day in range(len(curve)):
        total += curve[day]
    return total


@numba.njit(nogil=True, cache=True)
def _is_evergreen(curve: np.ndarray, low: float, high: float) -> bool:
    """Whether it has only short, shallow dips, as cloud leaves on a rainforest. The spans between are no seasons."""
    if len(curve) < _ABOUT_A_YEAR or low <= high / 2:
        return False
    below = 0
    for day in range(len(curve)):
        below += curve[day] < (low + high) / 2
    return bool(below < _EVERGREEN_SHARE * len(curve))


@numba.njit(nogil=True, cache=True)
def _find_turns(curve: np.ndarray, reversals: np.ndarray, low: float, least: float, turns: np.ndarray) -> int:
    """Fill ``turns`` with the days of trough, peak, trough, … for peaks of prominence ``least``; return their number.

    The curve counts as ``low`` beyond both ends, so that a season that the series cuts off is told from its neighbour.
    """
    count, sign, extreme, at = 0, -1.0, -low, 0
    for day in reversals:
        signed = sign * curve[day]  # So that a trough is sought as a peak is.
        if signed > extreme:
            extreme, at = signed, day
        elif extreme - signed >= least:
            turns[count] = at
            count, sign, extreme, at = count + 1, -sign, -signed, day
    if sign > 0 and extreme - low >= least:
        turns[count] = at
        count += 1
    if count < 2:
        return 0
    count += 1 - count % 2
    first, last = turns[1], turns[count - 2]
    turns[0], turns[count - 1] = 0, last
    for day in reversals:
        if day <= first and curve[day] < curve[turns[0]]:
            turns[0] = day
        if day >= last and curve[day] < curve[turns[count - 1]]:
            turns[count - 1] = day
    return count


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _measure(
    curve: np.ndarray, before: int, peak: int, after: int, threshold: float, least: float, row: np.ndarray
) -> bool:
    """Put the first six measures of the season between two troughs in ``row``; False if it is only a spike."""
    top, rise, fall = curve[peak], curve[peak] - curve[before], curve[peak] - curve[after]
    # An outermost side that drops much less than the other has not reached its trough.
    enough = max(least, max(rise, fall) / 2)
    has_start = rise >= enough or curve[: before + 1].max() - curve[before] >= least / 2
    has_end = fall >= enough or curve[after:].max() - curve[after] >= least / 2
    start, end = _crossing(curve, peak, before, top - rise / 2), _crossing(curve, peak, after, top - fall / 2)
    if end - start < SHORTEST_SEASON_DAYS or not (has_start or has_end):
        return False
    if threshold != 0.5:
        start = _crossing(curve, peak, before, top - rise * (1 - threshold))
        end = _crossing(curve, peak, after, top - fall * (1 - threshold))
    amplitude = (rise * has_start + fall * has_end) / (has_start + has_end)
    row[0], row[1], row[2] = start if has_start else np.nan, peak, end if has_end else np.nan
    row[3], row[4], row[5] = top, amplitude, np.nan
    if has_start and has_end:
        first, last = int(np.ceil(start)), int(end)
        area = _total(curve[first : last + 1]) - (curve[first] + curve[last]) / 2
        area += (first - start) * (curve[first] + top - rise * (1 - threshold)) / 2
        area += (end - last) * (curve[last] + top - fall * (1 - threshold)) / 2
        row[5] = area - (top - amplitude) * (end - start)
    return True


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _crossing(curve: np.ndarray, peak: int, trough: int, level: float) -> float:
    """The day, on the way from ``peak`` to ``trough``, at which the curve first comes down to ``level``."""
    step, day = 1 if trough > peak else -1, peak
    while day != trough and curve[day] > level:
        day += step
    if day == peak or curve[day] > level:
        return day
    return day - step * (level - curve[day]) / (curve[day - step] - curve[day])


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _date_spreads(
    curve: np.ndarray,
    before: int,
    peak: int,
    after: int,
    threshold: float,
    least: float,
    sd: np.ndarray,
    days: np.ndarray,
    row: np.ndarray,
) -> None:
    """Put the dates' standard deviations in ``row``: how far each moves when the curve moves through its 90 % interval.

    The level of a crossing is itself unsure, through the peak and the trough. Each date is rounded to a day.
    Where a dip may really part two seasons, as after a cut of hay that no image saw, the intervals reach to where
    the season would then begin or end.
    """
    top, at_peak, other_peak = curve[peak], _on_day(sd, days, peak), 0.0
    for side, trough in ((0, before), (2, after)):
        if not np.isnan(row[side]):
            level, at_trough = curve[trough] + threshold * (top - curve[trough]), _on_day(sd, days, trough)
            variance = (
                _on_day(sd, days, row[side]) ** 2 + (threshold * at_peak) ** 2 + ((1 - threshold) * at_trough) ** 2
            )
            reach = _Z_90 * np.sqrt(variance)
            width = _crossing(curve, peak, trough, level - reach) - _crossing(curve, peak, trough, level + reach)
            dip = _doubtful_dip(curve, peak, int(row[side]), least, sd, days)
            if_parted = row[side]
            if dip != int(row[side]):
                if_parted = _crossing(curve, peak, dip, curve[dip] + threshold * (top - curve[dip]))
                other_peak = max(other_peak, abs((row[side] + dip) / 2 - peak))
            # A crop is cut in a day, but does not grow in one.
            unseen = _unseen_days(sd, days, row[side]) if side else (days[-1] - days[0]) / (len(days) - 1)
            # The curve's own interval and a sudden change are two accounts of one doubt, so they do not add up.
            sudden = _abrupt_days(curve, row[side], top - curve[trough], unseen)
            timing = max(abs(width) / (2 * _Z_90), sudden / np.sqrt(12))
            row[6 + side] = np.sqrt(timing**2 + ((row[side] - if_parted) / _Z_90) ** 2 + 1 / 12)
    # The true peak may lie wherever the curve comes within the error of its top.
    early, late = (
        _crossing(curve, peak, before, top - at_peak) - peak,
        _crossing(curve, peak, after, top - at_peak) - peak,
    )
    row[7] = np.sqrt((early**2 + early * late + late**2) / 3 + (other_peak / _Z_90) ** 2 + 1 / 12)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _unseen_days(sd: np.ndarray, days: np.ndarray, day: float) -> float:
    """The time between the best known dates on either side of ``day``, where ``sd`` is locally least."""
    later = _next_date(days, day)
    earlier = later - 1
    while earlier > 0 and min(sd[earlier - 1], sd[earlier + 1]) < sd[earlier]:
        earlier -= 1
    while later < len(days) - 1 and min(sd[later - 1], sd[later + 1]) < sd[later]:
        later += 1
    return days[later] - days[earlier]


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _abrupt_days(curve: np.ndarray, day: float, height: float, unseen: float) -> float:
    """The days in which a sudden change may lie: all the ``unseen`` ones if half of it comes in them, as at harvest.

    They are never more than the curve takes for that half.
    """
    before = min(int(day), len(curve) - 2)
    half_days = height / (2 * abs(curve[before + 1] - curve[before]))
    return min(unseen * min(1.0, unseen / half_days), half_days)


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _doubtful_dip(curve: np.ndarray, peak: int, end: int, least: float, sd: np.ndarray, days: np.ndarray) -> int:
    """The first trough from ``peak`` to ``end`` whose depth could be ``least``, at 90 %. With none, ``end``."""
    step, lowest = 1 if end > peak else -1, peak
    for day in range(peak, end, step):
        if curve[day] <= curve[lowest]:
            lowest = day
        elif curve[day + step] < curve[day]:
            reach = _Z_90 * np.sqrt(_on_day(sd, days, lowest) ** 2 + _on_day(sd, days, day) ** 2)
            if curve[day] - curve[lowest] + reach >= least:
                return lowest
    return end


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _on_day(series: np.ndarray, days: np.ndarray, day: float) -> float:
    later = _next_date(days, day)
    share = (day - days[later - 1]) / (days[later] - days[later - 1])
    return series[later - 1] + share * (series[later] - series[later - 1])


@numba.njit(nogil=True, cache=True, error_model="numpy")
def _next_date(days: np.ndarray, day: float) -> int:
    """The first date, from the second on, that is not before ``day``. Even steps need no search."""
    later = min(int(day * (len(days) - 1) / days[-1]) + 1, len(days) - 1)
    while later > 1 and days[later - 1] >= day:
        later -= 1
    while later < len(days) - 1 and days[later] < day:
        later += 1
    return later
