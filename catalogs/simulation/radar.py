"""Sentinel-1 passes over the landscape: terrain-corrected gamma0 in VV and VH, as linear power.

The ground follows the water cloud model (Attema and Ulaby, 1978): leaves scatter, and hide the soil beneath them.

    gamma0 = canopy · (1 − T) + soil · T        T = exp(−opacity · leaves)

Soil is brighter after rain, and nearly black under water. Each parcel has its own canopy and roughness, and looks a
little different from each track, so no one curve turns backscatter into NDVI.
"""

from datetime import date
from typing import NamedTuple

import numpy as np

from catalogs.simulation.chance import generator
from catalogs.simulation.growth import Growth
from catalogs.simulation.landscape import Cover, inner

CHANNELS = "vv", "vh"
SUBPIXELS = 3
"""The 10 m pixels along one side of a Landsat pixel."""


class Track(NamedTuple):
    relative_orbit: int
    state: str
    time_of_day: str
    first_day: date
    gain_db: float  # A steeper look gives a brighter image.


_TRACKS = (
    Track(175, "ascending", "16:33:52", date(2021, 1, 2), 0.6),
    Track(51, "descending", "04:54:18", date(2021, 1, 6), -0.6),
)
_REVISIT_DAYS = 12
_LOOKS = 4.4
# These are in decibels, for VV and then VH. The canopy's are by Cover.
_CANOPY_DB = np.array([[-8.5, -8.5, -10.5, -7.5, -21], [-14, -14, -16, -12.5, -27]], np.float32)
_DRY_SOIL_DB, _WATER_DB, _SOAKED_DB = np.array([[-13, -22], [-21, -27], [4, 2.5]], np.float32)[:, :, None, None]
_PARCEL_DB, _DIRECTION_DB = 0.7, 0.4
_OPACITY = 2.2
_RAINY_SHARE, _DRYING_DAYS, _RAIN_MEMORY_DAYS = 0.2, 3, 10


def passes(start: date, end: date) -> list[tuple[date, Track]]:
    """The days from ``start`` to ``end`` on which the area is imaged, in order, each with its track."""
    days = map(date.fromordinal, range(start.toordinal(), end.toordinal() + 1))
    return [(day, track) for day in days for track in _TRACKS if (day - track.first_day).days % _REVISIT_DAYS == 0]


def acquire(growth: Growth, day: date, track: Track) -> np.ndarray:
    """float32 ``(channel, y, x)`` on 10 m pixels, with speckle."""
    power = backscatter(growth, day, track).repeat(SUBPIXELS, axis=1).repeat(SUBPIXELS, axis=2)
    speckle = generator(growth.seed, "speckle", day.toordinal()).standard_gamma(_LOOKS, power.shape, np.float32)
    return power * speckle / np.float32(_LOOKS)


def backscatter(growth: Growth, day: date, track: Track) -> np.ndarray:
    """float32 ``(channel, y, x)`` on Landsat's pixels, without speckle."""
    land, parcels = growth.landscape, inner(growth.landscape.parcels)

    def by_parcel(purpose: str, when: int) -> np.ndarray:
        draws = generator(growth.seed, purpose, when).standard_normal((len(land.cover), len(CHANNELS)), np.float32)
        return draws.T[:, parcels]

    canopy = _CANOPY_DB[:, land.cover[parcels]] + _PARCEL_DB * by_parcel("canopy", day.year)
    soil = _DRY_SOIL_DB + _PARCEL_DB * by_parcel("roughness", day.year) + _SOAKED_DB * _wetness(growth, day)
    soil = np.where(inner(growth.water(day) | growth.paddies(day)), _WATER_DB, soil)
    bare = np.where(land.cover[parcels] == Cover.WATER, 1, inner(land.bare))
    leaves = np.maximum(inner(growth.ndvi(day)) - bare, 0)
    through = np.exp(-_OPACITY * leaves / (1 - leaves))
    gain = track.gain_db + _DIRECTION_DB * by_parcel("direction", track.relative_orbit)
    return ((_power(canopy) * (1 - through) + _power(soil) * through) * _power(gain)).astype(np.float32)


def _wetness(growth: Growth, day: date) -> float:
    """0 for dry soil and 1 for soaked. It rains on some days, and on every day of a monsoon."""
    wetness = 0.0
    for days_ago in range(_RAIN_MEMORY_DAYS):
        then = day.toordinal() - days_ago
        if (
            growth.events.is_overcast(date.fromordinal(then))
            or generator(growth.seed, "rain", then).random() < _RAINY_SHARE
        ):
            wetness += 0.7 * float(np.exp(-days_ago / _DRYING_DAYS))
    return min(wetness, 1)


def _power(decibels: np.ndarray) -> np.ndarray:
    return 10 ** (decibels / 10)
