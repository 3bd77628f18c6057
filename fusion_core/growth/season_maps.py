"""Every pixel's seasons, as an image of each measure for each year and season."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fusion_core.growth.hidden_ground import HiddenGround, measure_seen_seasons
from fusion_core.growth.season_kernel import MEASURES
from fusion_core.growth.years import CALENDAR_YEAR, YearStart, numbers_in_year
from fusion_core.quality import Quality

DATES = MEASURES[:3]


@dataclass(frozen=True)
class SeasonMaps:
    """Each season's pixel, the ``year`` of its peak, its ``number`` in that year from 1, and its ``measures`` by name.

    Dates are days, with the first day of the peak's year as 1.
    """

    has_data: np.ndarray
    pixel: np.ndarray
    year: np.ndarray
    number: np.ndarray
    measures: dict[str, np.ndarray]
    blackout_days: dict[int, np.ndarray]
    """By year, each pixel's days of blackout, which may have hidden a whole season."""
    long_unseen: int
    """The pixels with a blackout that is long enough for that."""

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        sd: np.ndarray | None,
        days: np.ndarray,
        threshold: float,
        min_amplitude: float,
        quality: np.ndarray | None = None,
        year_start: YearStart = CALENDAR_YEAR,
    ) -> "SeasonMaps":
        """From ``(date, y, x)`` values, NaN where missing, and their ``sd`` and classes if there are any."""
        curves, spreads = values.reshape(len(days), -1), None if sd is None else sd.reshape(len(days), -1)
        hidden = None if quality is None else HiddenGround.of(quality.reshape(len(days), -1), days)
        seasons = measure_seen_seasons(curves, spreads, days, threshold, min_amplitude, hidden)
        year = year_start.year_of(seasons("peak").round())
        eve = year_start.first_days(year) - 1
        measures = {name: seasons(name).round() - eve if name in DATES else seasons(name) for name in MEASURES}
        by_year = {}
        if hidden:
            measures["blackout_days"] = hidden.in_seasons(seasons.curve, seasons("green_up"), seasons("senescence"))
            for each in np.unique(year_start.year_of(days)).tolist():
                first, stop = year_start.first_days([each, each + 1])
                days_unseen = hidden.blackout_days(np.arange(curves.shape[1]), first, stop - 1)
                by_year[each] = days_unseen.astype(np.int16)
        measures = {name: measure.astype(np.float32) for name, measure in measures.items()}
        measures["length_days"] = measures["senescence"] - measures["green_up"]
        number = numbers_in_year(seasons.curve, year)
        has_data = np.isfinite(values).any(axis=0) if quality is None else (quality != Quality.NODATA.value).any(axis=0)
        long_unseen = int(hidden.has_long_blackout().sum()) if hidden else 0
        return cls(has_data, seasons.curve, year, number, measures, by_year, long_unseen)

    def most_in_a_year(self) -> dict[int, int]:
        return {int(year): int(self.number[self.year == year].max()) for year in np.unique(self.year)}

    def images(self, year: int, number: int) -> Iterator[tuple[str, np.ndarray]]:
        """Float32 ``(y, x)`` of each measure, NaN with no such season, and the year's ``count`` of seasons."""
        in_year, shape = self.year == year, self.has_data.shape
        chosen = np.flatnonzero(in_year & (self.number == number))
        for name, measure in self.measures.items():
            image = np.full(shape, np.nan, np.float32)
            image.ravel()[self.pixel[chosen]] = measure[chosen]
            yield name, image
        count = np.bincount(self.pixel[in_year], minlength=self.has_data.size).reshape(shape)
        yield "count", np.where(self.has_data, count, np.nan).astype(np.float32)
        if year in self.blackout_days:
            days = np.where(self.has_data, self.blackout_days[year].reshape(shape), np.nan)
            yield "year_blackout_days", days.astype(np.float32)
