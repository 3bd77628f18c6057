"""The normal for a day of the year, and how far a series lies from it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fusion_core.errors import FusionError
from fusion_core.growth.years import CALENDAR_YEAR, YearStart
from fusion_core.scene import to_days

FEWEST_YEARS = 3
# Two or three years can agree by chance, and no index is steadier than this from one year to the next.
LEAST_SD = 0.01


class Anomaly(NamedTuple):
    """``sd`` is that of ``difference`` in a normal year. All are NaN where fewer than two other years have a value."""

    normal: np.ndarray
    difference: np.ndarray
    sd: np.ndarray

    @property
    def z(self) -> np.ndarray:
        return self.difference / self.sd


class _Place(NamedTuple):
    """A day between two dates of a series."""

    earlier: int
    later: int
    share: float

    def of(self, series: np.ndarray) -> np.ndarray:
        return series[self.earlier] + np.float32(self.share) * (series[self.later] - series[self.earlier])


@dataclass(frozen=True)
class Normals:
    """For each date of a series, where its day of the year lies in each of the other baseline ``years``."""

    years: tuple[int, ...]
    places: tuple[tuple[_Place, ...], ...]
    year_start: YearStart
    least_sd: float = LEAST_SD
    """The spread between years counts as at least this, in the variable's unit."""

    @classmethod
    def of(
        cls,
        dates: pd.DatetimeIndex,
        baseline: tuple[int, int] | None = None,
        year_start: YearStart = CALENDAR_YEAR,
        least_sd: float = LEAST_SD,
    ) -> "Normals":
        """``baseline`` is its first and last year; by default all. Raises FusionError if it gives under three years."""
        days = to_days(dates)
        own_years = year_start.year_of(days)
        first, last = baseline or (own_years[0], own_years[-1])
        years = tuple(int(year) for year in np.unique(own_years) if first <= year <= last)
        step = float(np.median(np.diff(days))) if len(dates) > 1 else 0.0
        eves = year_start.first_days(years) - 1
        found = [
            {year: _place(eve + day, days, step) for year, eve in zip(years, eves, strict=True)}
            for day in year_start.day_of_year(days)
        ]
        most = max(sum(place is not None for place in places.values()) for places in found)
        if most < FEWEST_YEARS:
            within = f" within {first} to {last}" if baseline else ""
            raise FusionError(
                f"A normal needs at least {FEWEST_YEARS} baseline years, and the series, from {dates[0]:%Y-%m-%d} to "
                f"{dates[-1]:%Y-%m-%d}, has {most}{within} for any day of the year. "
                f"Run the job with an earlier --start{', or widen --baseline' if baseline else ''}."
            )
        others = (
            tuple(place for year, place in places.items() if place is not None and year != own)
            for own, places in zip(own_years, found, strict=True)
        )
        return cls(years, tuple(others), year_start, least_sd)

    def anomaly(self, values: np.ndarray, sd: np.ndarray | None, time: int) -> Anomaly:
        """Of ``(date, ...)`` values on one date, given the standard deviations of their errors if there are any.

        With n other years of sample variance s², the variance of the difference is s² (1 + 1/n) + sd².
        """
        count, total, squares = np.zeros((3, *values.shape[1:]), values.dtype)
        for place in self.places[time]:
            # Measured from the date's own value, so that single precision is enough.
            apart = place.of(values) - values[time]
            count += (is_known := np.isfinite(apart))
            apart = np.where(is_known, apart, 0)
            total += apart
            squares += apart * apart
        count = np.where(count < FEWEST_YEARS - 1, np.nan, count)
        variance = np.maximum((squares - total * total / count) / (count - 1), self.least_sd**2) * (1 + 1 / count)
        own = 0 if sd is None else np.nan_to_num(sd[time]) ** 2
        return Anomaly(values[time] + total / count, -total / count, np.sqrt(variance + own))

    def anomalies(self, values: np.ndarray, sd: np.ndarray | None) -> Anomaly:
        """On every date."""
        return Anomaly(
            *map(np.stack, zip(*(self.anomaly(values, sd, time) for time in range(len(values))), strict=True))
        )


def pooled_z(anomaly: Anomaly, dates: slice | np.ndarray) -> np.ndarray:
    """Over some ``dates``: the mean difference, weighted by precision, in units of a typical date's deviation."""
    precision = np.nan_to_num(anomaly.sd[dates] ** -2.0)
    with np.errstate(invalid="ignore", divide="ignore"):
        weighted = np.nansum(anomaly.difference[dates] * precision, axis=0)
        return weighted / np.sqrt(precision.sum(axis=0) * np.count_nonzero(precision, axis=0))


def _place(day: float, days: np.ndarray, step: float) -> _Place | None:
    """Between the dates around ``day``, across the year's end too. The series' end lines go on for one more step."""
    if len(days) < 2 or not days[0] - step <= day <= days[-1] + step:
        return None
    later = int(np.clip(np.searchsorted(days, day), 1, len(days) - 1))
    share = float((day - days[later - 1]) / (days[later] - days[later - 1]))
    # On a date itself, a missing neighbour must not matter.
    return _Place(later - (share != 1), later - (share == 0), share)
