"""Date each change between its two fine images, by what the coarse sensor saw in between.

Each coarse value between the images gives φ, the share of the cell's whole change that it shows. The clearer that
change is against the coarse sensor's noise, the more φ counts; the rest is the share of the time that has passed. With
φ running straight from value to value, the expected day of the change is last_before + ∫ (1 − φ) dt.
"""

from collections.abc import Iterable

import numpy as np

from fusion_core.abrupt.detection import Changes, Scale

# The cell's levels before and after are its means over this many days beyond the two images.
_LEVEL_DAYS = 24
# The noise of a coarse value, as a share of the variable's span.
_NOISE = 0.06


def dated(changes: Changes, coarse: Iterable[tuple[np.ndarray, np.ndarray]], scale: Scale) -> Changes:
    """``coarse`` yields for each image the value over each change's pixel, or NaN, and the day on which it was seen."""
    before, after, count = changes.last_before, changes.first_after, len(changes.pixel)
    parts = [(np.empty(0, int), np.empty(0), np.empty(0))]
    for values, days in coarse:
        near = np.flatnonzero(~np.isnan(values) & (days > before - _LEVEL_DAYS) & (days < after + _LEVEL_DAYS))
        parts.append((near, values[near], days[near]))
    change, value, day = map(np.concatenate, zip(*parts, strict=True))

    def level(chosen: np.ndarray) -> np.ndarray:
        counts = np.bincount(change[chosen], minlength=count)
        return np.bincount(change[chosen], value[chosen], count) / np.where(counts, counts, np.nan)

    old, new = level(day <= before[change]), level(day >= after[change])
    is_between = (day > before[change]) & (day < after[change]) & ((new - old) * changes.magnitude > 0)[change]
    chosen = np.flatnonzero(is_between)[np.lexsort((day[is_between], change[is_between]))]
    change, value, day = change[chosen], value[chosen], day[chosen]

    whole, start, end = (new - old)[change], before[change], after[change]
    clarity = whole**2 / (whole**2 + (_NOISE * scale.span) ** 2)
    ahead = clarity * (((value - old[change]) / whole).clip(0, 1) - (day - start) / (end - start))
    # A value that is ahead of the time moves the date by a triangle, whose base runs between its two neighbours.
    previous = np.where(np.diff(change, prepend=-1) == 0, np.roll(day, 1), start)
    following = np.where(np.diff(change, append=-1) == 0, np.roll(day, -1), end)
    expected = (before + after) / 2 - np.bincount(change, ahead * (following - previous) / 2, count)
    return changes._replace(date=(np.floor(expected) + 1).clip(before + 1, after).astype(np.int32))
