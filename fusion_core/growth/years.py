"""Years that begin on any day, such as the southern growing year from 1 July."""

import re
from contextlib import suppress
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fusion_core.errors import FusionError

_NEAR_DAYS, _YEAR_DAYS = 30, 365
# By chance, a sixth of the peaks lie that near to any day.
_CROWDED_SHARE = 0.25


class YearStart(NamedTuple):
    """The month and day on which each year begins. A year is named after the calendar year of its first day."""

    month: int = 1
    day: int = 1

    @classmethod
    def parse(cls, text: str | None) -> "YearStart":
        if text is None:
            return cls()
        with suppress(ValueError):
            if found := re.fullmatch(r"\s*(\d\d?)[-/.](\d\d?)\s*", str(text)):
                first = date(2001, int(found[1]), int(found[2]))
                return cls(first.month, first.day)
        raise FusionError(f"Cannot use {text!r:.40} for --year-start. Give a month and day of every year, as in 07-01.")

    def __str__(self) -> str:
        return f"{self.month:02}-{self.day:02}"

    @property
    def option(self) -> dict[str, str]:
        """Itself among the settings of a result. The calendar year is no setting."""
        return {} if self == YearStart() else {"year_start": str(self)}

    def first_day(self, year: int) -> date:
        return date(year, self.month, self.day)

    def last_day(self, year: int) -> date:
        return self.first_day(year + 1) - timedelta(1)

    def first_days(self, years: ArrayLike) -> np.ndarray:
        """The first day of each year, as days since 1970."""
        months = ((np.asarray(years) - 1970) * 12 + self.month - 1).astype("datetime64[M]")
        return months.astype("datetime64[D]").astype(float) + self.day - 1

    def year_of(self, days: ArrayLike) -> np.ndarray:
        """The year of each day since 1970."""
        years = np.asarray(days).astype("datetime64[D]").astype("datetime64[Y]").astype(int) + 1970
        return years - (np.asarray(days) < self.first_days(years))

    def day_of_year(self, days: ArrayLike, years: ArrayLike | None = None) -> np.ndarray:
        """Days since 1970 counted from 1 on the first day of their own year, or else of ``years``."""
        return np.asarray(days) - self.first_days(self.year_of(days) if years is None else years) + 1

    def crowding(self, peaks: ArrayLike) -> dict[str, int]:
        """Of the days of some seasons' ``peaks``: how many there are, and lie near the year's start and its middle."""
        from_middle = np.abs(self.day_of_year(peaks) - _YEAR_DAYS / 2)
        near = from_middle > _YEAR_DAYS / 2 - _NEAR_DAYS, from_middle < _NEAR_DAYS
        return {"peaks": from_middle.size, "peaks_at_start": int(near[0].sum()), "peaks_at_middle": int(near[1].sum())}

    def advice(self, crowding: dict[str, int]) -> list[str]:
        """A sentence if so many peaks lie near the year's start that another start would count the seasons better."""
        peaks, at_start, at_middle = (crowding.get(key, 0) for key in ("peaks", "peaks_at_start", "peaks_at_middle"))
        if at_start <= max(_CROWDED_SHARE * peaks, 2 * at_middle):
            return []
        better = YearStart((self.month + 5) % 12 + 1, 1)
        return [
            f"{at_start / peaks:.0%} of the seasons peak within a month of the year's start, so a year may count none "
            f"or two of one crop; --year-start {better} avoids that"
        ]


CALENDAR_YEAR = YearStart()


def numbers_in_year(pixel: np.ndarray, year: np.ndarray) -> np.ndarray:
    """Each event's number, from 1, among those of its pixel in its year. They come by pixel and then by time."""
    position = np.arange(len(year))
    is_first = (np.diff(pixel, prepend=-1) != 0) | (np.diff(year, prepend=0) != 0)
    return position - np.maximum.accumulate(position * is_first) + 1
