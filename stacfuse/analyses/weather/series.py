"""One weather variable, day by day and between a result's dates.

A value at a regular step of several days stands for the days from its date up to the next. A month may also be dated by
its middle or its last day, and a dekad by its last. A value on scattered dates counts for its own day only.
"""

from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd

# A gauge that is read every day writes down its zeros, and misses few days.
_LEAST_SHARE_OF_DAYS = 0.75
_SHORTEST_PERIOD_DAYS = 5
_FIRST_DAYS = ({1, 11, 21}, {1, 16}, {1, 6, 11, 16, 21, 26})


@dataclass(frozen=True)
class Weather:
    """``values`` by day. An ``amount``, such as rain, adds up over time; anything else is averaged.

    ``is_event`` says that an amount falls on its own day even if the days are evenly spaced, as with irrigation.
    ``unknown`` are the days marked as missing, and ``has_zeros`` says that dry days are written down.
    """

    name: str
    values: pd.Series
    is_amount: bool
    is_event: bool = False
    note: str = ""
    unknown: frozenset[date] = frozenset()
    has_zeros: bool = False

    @property
    def column(self) -> str:
        return f"{self.name}_{'sum' if self.is_amount else 'mean'}"

    @cached_property
    def is_log(self) -> bool:
        """Whether only the days on which something fell are listed, so that the others are zero."""
        days = self.values.index
        is_sparse = len(days) < _LEAST_SHARE_OF_DAYS * ((days[-1] - days[0]).days + 1) or self.is_event
        return self.is_amount and not self._has_periods and is_sparse and (self.is_event or not self.has_zeros)

    def __str__(self) -> str:
        how = "summed" if self.is_amount else "averaged"
        if self.is_log:
            how += ", with zero on the days that are not listed"
        elif self.is_amount and self._has_periods:
            how += ", each value shared among the days of its period"
        elif not self.is_amount and self._is_scattered:
            how += ", each value on its own day only"
        elif self.is_amount and (absent := int((self._gaps - 1).sum())):
            how += f", and left empty where a day is missing ({absent:,} in all)"
        return f"{self.name}: {how}{self.note and '; '}{self.note}"

    @cached_property
    def daily(self) -> pd.Series:
        """A value at a regular step holds up to the next, unless some must be missing between."""
        days = self._first_days
        if self.is_log:
            every_day = self.values.asfreq("D", fill_value=0)
            is_unknown = every_day.index.isin(pd.DatetimeIndex(list(self.unknown))) & (not self.is_event)
            return every_day[~is_unknown | (every_day != 0)]
        if not self._has_periods and (self.is_amount or self._is_scattered):
            return self.values
        usual = round(np.median(self._gaps)) if len(self._gaps) else 1
        spans = np.append(np.where(self._gaps <= 1.5 * usual, self._gaps, usual), usual)
        if usual > 27 and days.is_month_start.all():
            spans = days.days_in_month.to_numpy()
        covered = days.repeat(spans) + pd.to_timedelta(np.concatenate([np.arange(span) for span in spans]), "D")
        return pd.Series(np.repeat(self.values.to_numpy() / (spans if self.is_amount else 1), spans), covered)

    def since_previous(self, dates: pd.DatetimeIndex) -> np.ndarray:
        """The sum or the mean after each date's predecessor, up to the date itself. A sum with days missing is NaN."""
        edges = dates.insert(0, dates[0] - (dates[1] - dates[0] if len(dates) > 1 else pd.Timedelta(days=1)))
        periods = self.daily.groupby(pd.cut(self.daily.index, edges.as_unit("ns")), observed=False)
        if not self.is_amount:
            return periods.mean().to_numpy()
        # A log may begin or end within a period.
        first, last = self.daily.index[0] - pd.Timedelta(days=1), self.daily.index[-1]
        within = pd.DatetimeIndex(edges.to_series().clip(first, last)) if self.is_log else edges
        needed = np.maximum((within[1:] - within[:-1]).days, 1)
        return periods.sum().where(periods.count() >= needed).to_numpy()

    @cached_property
    def _first_days(self) -> pd.DatetimeIndex:
        """Months are also dated by their middle or their last day, and dekads by their last."""
        days = self.values.index
        is_monthly = len(days) > 1 and days.is_month_end.all()
        is_monthly |= len(days) > 2 and set(days.day) <= {14, 15, 16} and days.to_period("M").is_unique
        is_by_dekad = len(days) > 2 and set(days.day[~days.is_month_end]) == {10, 20}
        if self.is_event or not (is_monthly or is_by_dekad):
            return days
        first = 1 if is_monthly else np.minimum((days.day - 1) // 10, 2) * 10 + 1
        return days - pd.to_timedelta(days.day - first, "D")

    @property
    def _gaps(self) -> np.ndarray:
        days = self._first_days
        return (days[1:] - days[:-1]).days.to_numpy()

    @property
    def _is_scattered(self) -> bool:
        """Whether the dates keep to no step, so that a value says nothing of the days after it."""
        gaps = self._gaps
        if self._has_periods or not len(gaps) or (usual := np.median(gaps)) == 1:
            return False
        return bool(self.is_event or len(gaps) == 1 or np.mean(abs(gaps - usual) <= usual / 20) < _LEAST_SHARE_OF_DAYS)

    @cached_property
    def _has_periods(self) -> bool:
        """Whether the dates are those of pentads, weeks, composites, dekads or months, with perhaps a few missing."""
        days, gaps = self._first_days, self._gaps
        if self.is_event or len(gaps) < 1 or (usual := np.median(gaps)) < _SHORTEST_PERIOD_DAYS:
            return False
        by_calendar = any(set(days.day) <= first for first in _FIRST_DAYS) or days.day.nunique() == 1 < len(gaps)
        # Composites start again on 1 January.
        steps = gaps[days.day_of_year[1:] != 1]
        is_even = len(gaps) > 1 and (steps % usual == 0).all() and np.mean(steps == usual) >= _LEAST_SHARE_OF_DAYS
        return bool(usual <= 31 and (by_calendar or is_even))
