"""What grows on each parcel, and the true NDVI that follows on any day."""

from dataclasses import dataclass, field
from datetime import date, timedelta
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from catalogs.simulation.chance import generator
from catalogs.simulation.events import Events, Period, polar_summer
from catalogs.simulation.landscape import MARGIN, Cover, Landscape


class Season(NamedTuple):
    """One flush of leaves. Days count from 1 January; ``peak`` is NDVI above bare ground."""

    peak: float
    green_up: float
    rise_days: float
    ripening: float
    fall_days: float
    harvest: float


class _Year(NamedTuple):
    """One year's farming. Each array's last axis is the parcels."""

    crops: np.ndarray  # Indices into _CROPS.
    seasons: np.ndarray  # Season's members, for each of the year's two seasons.
    cuts: np.ndarray  # The days of the year on which grass is mown.


_NEVER = 1000.0
_WINTER_COVER = Season(0.24, -45, 10, 150, 9, 165)
_NOTHING = Season(0, 0, 1, 0, 1, 0)
_CROPS = {
    "winter wheat": (_WINTER_COVER, Season(0.68, 82, 14, 176, 9, 182)),
    "maize": (_NOTHING, Season(0.70, 158, 9, 266, 13, 268)),
    "soy": (_NOTHING, Season(0.72, 176, 8, 262, 7, 270)),
    "barley then soy": (Season(0.64, 62, 22, 160, 7, 163), Season(0.62, 208, 7, 290, 8, 294)),
    "fallow": (Season(0.24, 105, 16, 200, 18, 215), Season(0.14, 262, 10, 315, 12, _NEVER)),
    "grass": (_NOTHING, Season(0.34, 85, 13, 318, 14, _NEVER)),
    "wood": (_NOTHING, Season(0.42, 112, 7, 298, 11, _NEVER)),
    "water": (_NOTHING, _NOTHING),
    "rice": (Season(0.7, 75, 8, 140, 8, 148), Season(0.7, 213, 7, 262, 7, 272)),
}
_NAMES = np.array(list(_CROPS))
_SEASONS = np.array(list(_CROPS.values()))
_ROTATIONS = {
    Cover.ARABLE: (
        "maize",
        "soy",
        "winter wheat",
        "maize",
        "barley then soy",
        "maize",
        "winter wheat",
        "soy",
        "fallow",
    ),
    Cover.PIVOT: ("maize", "barley then soy", "maize", "soy"),
    Cover.MEADOW: ("grass",),
    Cover.WOOD: ("wood",),
    Cover.WATER: ("water",),
}
_POLAR_ROTATIONS = {Cover.ARABLE: ("grass",), Cover.PIVOT: ("grass",)}
_RICE_ROTATIONS = {Cover.ARABLE: ("rice",), Cover.PIVOT: ("rice",)}
# A paddy is flooded from this many days before its rice greens up, and drained this many before it ripens.
_FLOODING_DAYS, _DRAINING_DAYS = 30, 10
_PADDY_WATER = 0.14  # The NDVI that standing water takes from bare ground.
_EVERGREEN = np.array([0, 0, 0.24, 0.2, 0])  # By Cover: NDVI above bare ground that lasts the winter.
_TUNDRA = np.array([0.13, 0.13, 0.1, 0.09, 0])  # The same, where winters are polar.
_VARIETY = np.array([1, 0.6, 0.8, 0.25, 0])  # By Cover: how much its parcels differ from each other.
_MOWING_DAYS = (140, 195, 250)
_REGROWTH_DAYS = 14
_DROUGHT_LOSS = 0.3
_DROUGHT_ONSET_DAYS = 10
_SCRUB_YEARS = 6
_SPILL = 0.13


def reflectance(ndvi: np.ndarray, albedo: np.ndarray) -> np.ndarray:
    """Red and near-infrared reflectance, (2, rows, columns), whose index is ``ndvi``."""
    half_sum = albedo * (0.17 + 0.08 * ndvi)
    return np.stack([half_sum * (1 - ndvi), half_sum * (1 + ndvi)])


def ndvi_of(bands: np.ndarray) -> np.ndarray:
    """The index of red and near-infrared reflectance stacked on the first axis."""
    return (bands[1] - bands[0]) / (bands[1] + bands[0])


@dataclass(frozen=True, eq=False)
class Growth:
    """The landscape through time. ``felling`` holds a date ordinal for each of the landscape's clearings."""

    landscape: Landscape
    seed: int
    felling: np.ndarray
    drought: Period | None
    events: Events = field(default=Events(), kw_only=True)
    rice: bool = field(default=False, kw_only=True)
    _years: dict[int, _Year] = field(default_factory=dict, init=False, repr=False)

    def crops(self, year: int) -> np.ndarray:
        """The name of what each parcel yields in ``year``."""
        return _NAMES[self._year(year).crops]

    def ndvi(self, day: date) -> np.ndarray:
        """The NDVI of the ground, float32, with the landscape's margin."""
        land = self.landscape
        before, green, after = (self._greenness(day + timedelta(days)) for days in (-1, 0, 1))
        # The gentler of the two slopes, so that a harvest is not mistaken for fast growth.
        slope = np.where(abs(after - green) < abs(green - before), after - green, green - before)
        leaves = np.maximum(green.take(land.parcels) + slope.take(land.parcels) * land.lead, 0)
        ndvi = np.minimum(land.bare + land.vigour * leaves, 0.95)
        if self.rice:
            ndvi -= _PADDY_WATER * self.paddies(day) * np.maximum(1 - 3 * leaves, 0)
        for pixels, surface, share in self.events.scars(land, day):
            ndvi[pixels] += share * (surface.ndvi - ndvi[pixels])
        return ndvi

    def albedo(self, day: date) -> np.ndarray:
        """The brightness of the ground relative to average farmland, with the landscape's margin."""
        albedo = self.landscape.albedo.copy()
        for pixels, surface, share in self.events.scars(self.landscape, day):
            albedo[pixels] += share * (surface.albedo - albedo[pixels])
        return albedo

    def dryness(self, day: date) -> np.ndarray:
        """How much drier than usual leaves and soil are, about -0.15 to 0.35, with the landscape's margin."""
        usual, phase = self._draw("dryness", 0, 2)
        by_parcel = 0.04 * usual + 0.05 * np.sin(day.toordinal() / 13.7 + 2 * phase) + 0.7 * (1 - self._weather(day))
        return by_parcel.astype(np.float32).take(self.landscape.parcels)

    def water(self, day: date) -> np.ndarray:
        """True where the ground is under water, with the landscape's margin."""
        water = self.landscape.cover[self.landscape.parcels] == Cover.WATER
        water[self.landscape.floodplain] = self.events.is_flooded(day)
        return water

    def paddies(self, day: date) -> np.ndarray:
        """True where rice stands in water, or is about to be planted in it, with the landscape's margin."""
        _, green_up, _, ripening, _, _ = self._year(day.year).seasons
        age = (day - date(day.year, 1, 1)).days
        is_wet = ((green_up - _FLOODING_DAYS <= age) & (age < ripening - _DRAINING_DAYS)).any(axis=0)
        return (is_wet & (self.crops(day.year) == "rice"))[self.landscape.parcels]

    def landsat_ndvi(self, day: date) -> np.ndarray:
        """The truth: the NDVI of Landsat's pixels, each of which sees a little of its neighbours. No margin."""
        image = self.ndvi(day)[MARGIN - 1 : 1 - MARGIN, MARGIN - 1 : 1 - MARGIN]
        image = (1 - 2 * _SPILL) * image[1:-1] + _SPILL * (image[:-2] + image[2:])
        return (1 - 2 * _SPILL) * image[:, 1:-1] + _SPILL * (image[:, :-2] + image[:, 2:])

    def _draw(self, purpose: str, year: int, count: int) -> np.ndarray:
        """``count`` rows of normal values by parcel. A clearing's are those of an average parcel."""
        parcels = len(self.landscape.cover) - len(self.felling)
        values = generator(self.seed, purpose, year).standard_normal((parcels, count)).clip(-2, 2)
        return np.pad(values.T, ((0, 0), (0, len(self.felling))))

    def _year(self, year: int) -> _Year:
        if year not in self._years:
            crops = self._crop_indices(year)
            sowing, vigour, duration, harvest = self._draw("crop", year, 4) * _VARIETY[self.landscape.cover]
            delay = generator(self.seed, "spring", year).uniform(-6, 6) + 6 * sowing
            seasons = _SEASONS[crops].T
            peak, green_up, _, ripening, _, harvest_day = seasons
            peak *= 0.95 + 0.06 * vigour
            green_up += delay
            ripening += delay + 4 * duration
            harvest_day += delay + 4 * harvest
            cuts = np.array(_MOWING_DAYS)[:, None] + 8 * self._draw("mowing", year, len(_MOWING_DAYS))
            self._years[year] = _Year(crops, seasons, cuts)
        return self._years[year]

    def _crop_indices(self, year: int) -> np.ndarray:
        cover = self.landscape.cover
        turn = generator(self.seed, "rotation").integers(0, 36, len(cover)) + year
        indices = np.zeros(len(cover), int)
        rotations = _ROTATIONS | (
            _POLAR_ROTATIONS if self.events.polar_winter else _RICE_ROTATIONS if self.rice else {}
        )
        for kind, rotation in rotations.items():
            order = np.array([list(_CROPS).index(name) for name in rotation])
            indices[cover == kind] = order[turn[cover == kind] % len(order)]
        return indices

    def _greenness(self, day: date) -> np.ndarray:
        """Each parcel's NDVI above bare ground. Seasons reach into the years before and after."""
        cover = self.landscape.cover
        if self.events.polar_winter:
            peak, *_ = self._year(day.year).seasons
            green = _TUNDRA[cover] + peak.max(axis=0) * polar_summer(day) * self._weather(day)
        else:
            green = _EVERGREEN[cover] + np.max([self._crop(day, day.year + offset) for offset in (-1, 0, 1)], axis=0)
            green *= self._mowing(day) * self._weather(day)
        since_felling = day.toordinal() - self.felling
        scrub = 1 - 0.85 * np.exp(-np.maximum(since_felling, 0) / (365 * _SCRUB_YEARS))
        green[self.landscape.clearings] *= np.where(since_felling >= 0, scrub, 1)
        return green.astype(np.float32)

    def _crop(self, day: date, year: int) -> np.ndarray:
        age = (day - date(year, 1, 1)).days
        peak, green_up, rise_days, ripening, fall_days, harvest_day = self._year(year).seasons
        leaves = expit((age - green_up) / rise_days) * expit((ripening - age) / fall_days)
        return (peak * leaves * (age < harvest_day)).max(axis=0)

    def _mowing(self, day: date) -> np.ndarray:
        """The share of each parcel's leaves left by this year's cuts."""
        since = day.timetuple().tm_yday - self._year(day.year).cuts
        loss = (0.6 * np.exp(-abs(since) / _REGROWTH_DAYS) * (since >= 0)).max(axis=0)
        return 1 - loss * (self.landscape.cover == Cover.MEADOW)

    @cached_property
    def _spell_phases(self) -> tuple[np.ndarray, np.ndarray]:
        return generator(self.seed, "weather").uniform(0, 2 * np.pi, 2), 3 * self._draw("spells", 0, 1)[0]

    def _weather(self, day: date) -> np.ndarray:
        """Spells of better and worse growth, partly shared and partly each parcel's own; and the drought."""
        now = day.toordinal()
        shared, own = self._spell_phases
        spells = 0.015 * np.sin(now / np.array([7.3, 17.9]) + shared).sum()
        factor = 1 + spells + 0.025 * _VARIETY[self.landscape.cover] * np.sin(now / 11.3 + own)
        if self.drought is None:
            return factor
        first, last = (limit.toordinal() for limit in self.drought)
        depth = np.clip(min(now - first + 1, last - now + 1) / _DROUGHT_ONSET_DAYS, 0, 1)
        return factor * (1 - _DROUGHT_LOSS * depth)
