"""Fires, a flood, a monsoon and polar winters: where and when they strike, and what they do to the ground."""

from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np

from catalogs.simulation.landscape import Landscape, Pixels

Period = tuple[date, date]


class Surface(NamedTuple):
    ndvi: float
    albedo: float  # Brightness relative to average farmland.


class Scar(NamedTuple):
    """The ``pixels`` of which a ``share``, from 0 to 1, is covered by another ``surface``."""

    pixels: Pixels
    surface: Surface
    share: float


_ASH, _FLOODWATER, _MUD = Surface(0.12, 0.5), Surface(-0.1, 0.3), Surface(0.14, 0.7)
_DAYS_TO_REGROW_FROM_ASH, _DAYS_TO_REGROW_FROM_MUD = 90, 60
# Each of these is a month and a day.
_THAW, _FIRST_SNOW = (6, 1), (10, 1)
_SUN_RETURNS, _SUN_LEAVES = (2, 1), (11, 15)


@dataclass(frozen=True)
class Events:
    """When each event takes place. ``fire_days`` holds a date ordinal for each of the landscape's burns."""

    fire_days: tuple[int, ...] = ()
    flood: Period | None = None
    monsoon: Period | None = None
    polar_winter: bool = False

    def is_flooded(self, day: date) -> bool:
        return _within(self.flood, day)

    def is_overcast(self, day: date) -> bool:
        return _within(self.monsoon, day)

    def is_snowy(self, day: date) -> bool:
        return self.polar_winter and not _THAW <= (day.month, day.day) < _FIRST_SNOW

    def is_dark(self, day: date) -> bool:
        """Whether the sun is too low for any sensor to take an image."""
        return self.polar_winter and not _SUN_RETURNS <= (day.month, day.day) < _SUN_LEAVES

    def scars(self, land: Landscape, day: date) -> list[Scar]:
        """The marks of fire and flood that the land bears on ``day``."""
        now = day.toordinal()
        scars = [
            Scar(burn, _ASH, _unhealed(now - fire_day, _DAYS_TO_REGROW_FROM_ASH))
            for burn, fire_day in zip(land.burns, self.fire_days, strict=True)
        ]
        if self.is_flooded(day):
            scars.append(Scar(land.floodplain, _FLOODWATER, 1))
        elif self.flood:
            days_dry = now - self.flood[1].toordinal()
            scars.append(Scar(land.floodplain, _MUD, _unhealed(days_dry, _DAYS_TO_REGROW_FROM_MUD)))
        return scars


def polar_summer(day: date) -> float:
    """The share of a polar summer's leaves that are out on ``day``: none under the snow, and all in midsummer."""
    thaw, snow = (date(day.year, *limit).toordinal() for limit in (_THAW, _FIRST_SNOW))
    return float(np.sin(np.pi * (day.toordinal() - thaw) / (snow - thaw)) ** 2) * (thaw < day.toordinal() < snow)


def _within(period: Period | None, day: date) -> bool:
    return period is not None and period[0].toordinal() <= day.toordinal() <= period[1].toordinal()


def _unhealed(days_since: int, days_to_regrow: int) -> float:
    """The share of a scar that is left. It fades fast at first, and is wholly gone after ``days_to_regrow``."""
    return (1 - days_since / days_to_regrow) ** 2 if 0 <= days_since < days_to_regrow else 0
