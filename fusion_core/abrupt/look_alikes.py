"""What the season does to a pixel, judged by a sample of the pixels that have lately looked like it."""

import numpy as np

# A pixel is matched to one of this many exemplars, and each exemplar to this many look-alikes in the sample.
_EXEMPLARS, _LOOK_ALIKES = 128, 64
# An image's weight in the match falls to 1/e in the first of these days, and is dropped after the second.
_MEMORY_DAYS, _LONGEST_MEMORY_DAYS = 120, 380


class LookAlikes:
    """``sample`` is ``(time, pixel)`` on the increasing ``days``, NaN where not clear, with its pixels in random order.

    Every pixel of it must have been seen once.
    """

    def __init__(self, sample: np.ndarray, days: np.ndarray) -> None:
        self.days, self._is_clear = days, ~np.isnan(sample)
        pixels = zip(sample.T, self._is_clear.T, strict=True)
        self._filled = np.column_stack([np.interp(days, days[clear], series[clear]) for series, clear in pixels])
        self._known: dict[tuple[int, int], np.ndarray] = {}

    def usual_changes(self, values: np.ndarray, pixel: np.ndarray, start: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The median and the standard deviation of the look-alikes' changes, as ``(2, end, entry)``.

        Each entry is a ``pixel`` of the ``(time, pixel)`` ``values``, which is matched on the images up to ``start``.
        The changes are from that image to each of the entry's ``(end, entry)`` images ``ends``.
        """
        usual = np.zeros((2, *ends.shape), np.float32)
        for image in np.unique(start):
            entries = np.flatnonzero(start == image)
            series = values[self._recent(image), pixel[entries]].astype(float)
            exemplar = self._distances(series, image, self._filled[:, :_EXEMPLARS]).argmin(axis=1)
            wanted, place = np.unique(ends[:, entries], return_inverse=True)
            table = np.stack([self._of_exemplars(image, end) for end in wanted], axis=1)
            usual[:, :, entries] = table[:, place.reshape(len(ends), -1), exemplar]
        return usual

    def _recent(self, image: int) -> slice:
        return slice(np.searchsorted(self.days, self.days[image] - _LONGEST_MEMORY_DAYS), image + 1)

    def _distances(self, series: np.ndarray, image: int, others: np.ndarray) -> np.ndarray:
        """``(series, other)``: the weighted squared distance over the recent images, less a constant for each row."""
        recent = self._recent(image)
        weights = np.exp((self.days[recent] - self.days[image]) / _MEMORY_DAYS) * ~np.isnan(series.T)
        terms = np.hstack([weights, -2 * weights * np.nan_to_num(series.T)])
        return terms @ np.vstack([others[recent] ** 2, others[recent]])

    def _of_exemplars(self, start: int, end: int) -> np.ndarray:
        """``(2, exemplar)``: the median and the standard deviation of the changes between two images."""
        if (start, end) not in self._known:
            # A filled value says little of a change, so it counts only if too few pixels were clear.
            is_clear = self._is_clear[end]
            others = self._filled[:, is_clear] if is_clear.sum() >= _LOOK_ALIKES // 4 else self._filled
            count = min(_LOOK_ALIKES, -(-others.shape[1] // 2))
            distances = self._distances(self._filled[self._recent(start), :_EXEMPLARS], start, others)
            nearest = np.argpartition(distances, count - 1, axis=1)[:, :count]
            changes = np.sort((others[end] - others[start])[nearest], axis=1)
            low, median, high = changes[:, [count // 6, count // 2, count * 5 // 6]].T
            # The narrower side is taken, since an event among the look-alikes widens only one.
            self._known[start, end] = np.array([median, np.minimum(high - median, median - low)])
        return self._known[start, end]
