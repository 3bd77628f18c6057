"""Items that each stand for the n-th event of a year, such as a season or a change."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta

import numpy as np

from fusion_core.growth.years import YearStart
from fusion_core.scene import to_days

EARLY_TO_LATE = ("2c1a7a", "2f79b0", "3fb39a", "a5d45a", "ecd92f", "f08a3c", "a3233a")


def years_of(dates: Sequence[date], year_start: YearStart) -> range:
    first, last = year_start.year_of(to_days([dates[0], dates[-1]])).tolist()
    return range(first, last + 1)


def yearly_slots(counts: Mapping[int, int], year_start: YearStart) -> dict[date, tuple[int, int]]:
    """The year and number of each item, by its date. Number n is filed under the year's n-th day, so that they sort."""
    slots = ((year, number) for year, count in counts.items() for number in range(1, count + 1))
    return {year_start.first_day(year) + timedelta(number - 1): (year, number) for year, number in slots}


def open_slots(slots: Mapping[date, tuple[int, int]], year_start: YearStart, open_from: date) -> list[date]:
    """The items that values from ``open_from`` on may still alter, as an event may take half a year to settle."""
    return [slot for slot, (year, _) in slots.items() if (open_from - year_start.last_day(year)).days < 182]


def slot_properties(
    slots: Mapping[date, tuple[int, int]], event: str, year_start: YearStart, dates: Sequence[date]
) -> dict[str, dict[str, object]]:
    """The STAC fields of each item. A year is partial if the source's ``dates`` leave out more than a step of it."""
    step = timedelta(float(np.median(np.diff(to_days(dates)))) if len(dates) > 1 else 0)
    properties: dict[str, dict[str, object]] = {}
    for slot, (year, number) in slots.items():
        first, last = year_start.first_day(year), year_start.last_day(year)
        properties[str(slot)] = {
            "title": f"{year}{f'/{(year + 1) % 100:02}' * bool(year_start.option)}, {event} {number}",
            "stacfuse:year": year,
            f"stacfuse:{event}": number,
            "stacfuse:partial": dates[0] - step > first or dates[-1] + step < last,
            "start_datetime": f"{first}T00:00:00Z",
            "end_datetime": f"{last}T23:59:59Z",
        }
    return properties
