"""Landsat 7 and 8 scenes of the landscape, as Collection 2 Level-2 stores them."""

from dataclasses import dataclass
from datetime import date

import numpy as np
from scipy import ndimage

from catalogs.simulation.chance import generator, patchy_noise, white_noise
from catalogs.simulation.growth import Growth, ndvi_of, reflectance
from catalogs.simulation.landscape import INNER, inner
from catalogs.simulation.sky import cloud_over, cloudiness, shade, snow_over
from catalogs.simulation.spectra import with_other_bands

SCALE, OFFSET = 2.75e-05, -0.2
_A_LANDSAT_8_PASS = date(2021, 1, 3).toordinal()
_REVISIT_DAYS = 8
_NDVI_OFFSET = {7: -0.02, 8: 0.0}
_NOISE = {7: 0.003, 8: 0.0018}  # In reflectance.
_HAZE = 0.006  # In NDVI.
_STRIPE_PERIOD, _STRIPE_SHARE = 32, 0.22

_FILL, _DILATED, _CLOUD, _SHADOW, _SNOW, _CLEAR, _WATER = (1 << bit for bit in (0, 1, 3, 4, 5, 6, 7))
_HIGH_CLOUD_CONFIDENCE, _HIGH_SHADOW_CONFIDENCE, _HIGH_SNOW_CONFIDENCE = 1 << 9, 1 << 11, 1 << 13
_LOW_CONFIDENCES = {7: 0x1500, 8: 0x5500}  # Landsat 7 has no cirrus band.
_UNUSABLE = 0b111111


@dataclass(frozen=True, eq=False)
class Scene:
    """Stored uint16 values, 0 where there is no data. ``bands`` (band, rows, columns) has red and NIR first."""

    bands: np.ndarray
    qa_pixel: np.ndarray

    def ndvi(self) -> np.ndarray:
        """Float32, NaN where the quality band flags the pixel."""
        values = ndvi_of(self.bands.astype(np.float32) * SCALE + OFFSET)
        return np.where(self.qa_pixel & _UNUSABLE, np.float32("nan"), values)

    def snow(self) -> np.ndarray:
        """True where the quality band shows snow."""
        return self.qa_pixel & _SNOW > 0

    def cloud_cover(self) -> float:
        """The percentage of the imaged pixels that are cloud."""
        imaged = max(int(np.count_nonzero(self.qa_pixel != _FILL)), 1)
        return round(100 * int(np.count_nonzero(self.qa_pixel & _CLOUD)) / imaged, 2)


def passes(start: date, end: date) -> list[date]:
    """The days from ``start`` to ``end`` on which either satellite images the area."""
    first = start.toordinal() + (_A_LANDSAT_8_PASS - start.toordinal()) % _REVISIT_DAYS
    return [date.fromordinal(day) for day in range(first, end.toordinal() + 1, _REVISIT_DAYS)]


def satellite(day: date) -> int:
    """The number of the Landsat that passes on ``day``."""
    return 7 if (day.toordinal() - _A_LANDSAT_8_PASS) % (2 * _REVISIT_DAYS) else 8


def acquire(
    growth: Growth, day: date, missed_cloud: float, number: int | None = None, *, all_bands: bool = False
) -> Scene:
    """The scene of ``day``, with a share ``missed_cloud`` of its clear pixels spoilt but not flagged."""
    rng, number, land = generator(growth.seed, "landsat", day.toordinal()), number or satellite(day), growth.landscape
    opacity, shadow = _clouds(rng, inner(land.parcels).shape, day, growth.events.is_overcast(day))
    haze = _HAZE * (rng.standard_normal() + patchy_noise(rng, opacity.shape, 80, 1.5))
    ndvi = np.minimum(growth.landsat_ndvi(day) + _NDVI_OFFSET[number] + haze, 0.96)
    ground, snowy = reflectance(ndvi, inner(growth.albedo(day))), growth.events.is_snowy(day)
    ground = with_other_bands(ground, growth, day, INNER) if all_bands else ground
    bands = cloud_over(shade(snow_over(ground) if snowy else ground, shadow), opacity)

    quality = _flags(number, opacity > 0, shadow > 0, inner(growth.water(day)), snowy)
    if number == 7:
        quality[_stripes(rng, quality.shape)] = _FILL
    if missed_cloud:
        bands = _spoil(generator(growth.seed, "missed", day.toordinal()), bands, quality & _UNUSABLE == 0, missed_cloud)
    # Drawn last and band by band, so that red and near infrared are the same with or without the others.
    bands = np.maximum(bands + _NOISE[number] * np.sqrt(bands / 0.1) * white_noise(rng, bands.shape), 0.001)
    return Scene(np.rint((bands - OFFSET) / SCALE).astype(np.uint16) * (quality != _FILL), quality)


def _clouds(
    rng: np.random.Generator, shape: tuple[int, ...], day: date, overcast: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The opacity of the clouds and the depth of their shadows, each from 0 to 1."""
    cover = 1 if overcast else cloudiness(rng, day)
    if cover == 0:
        return np.zeros(shape, np.float32), np.zeros(shape, np.float32)
    # The morning sun stands in the south-east, so shadows fall to the north-west, some from clouds out of view.
    down, across = (rng.uniform(8, 22) * np.array([1, 0.6])).astype(int)
    density = patchy_noise(rng, (shape[0] + down, shape[1] + across), rng.uniform(15, 40) + 70 * cover, 1.15)
    excess = density - np.quantile(density[::3, ::3], 1 - cover) + (cover == 1)
    opacity = np.where(excess > 0, np.minimum(0.2 + 1.5 * excess, 1), 0)
    return opacity[:-down, :-across], np.minimum(2 * opacity[down:, across:], 1)


def _flags(number: int, cloud: np.ndarray, shadow: np.ndarray, water: np.ndarray, snowy: bool) -> np.ndarray:
    """The qa_pixel band. As in real scenes, a shadow keeps its "clear" bit."""
    flags = np.full(cloud.shape, _CLEAR, np.uint16)
    if snowy:
        flags |= _SNOW | _HIGH_SNOW_CONFIDENCE
    else:
        flags[water] |= _WATER
    flags[ndimage.maximum_filter(cloud, 7)] = _DILATED
    flags[shadow] |= _SHADOW | _HIGH_SHADOW_CONFIDENCE
    flags[cloud] = _CLOUD | _HIGH_CLOUD_CONFIDENCE
    return flags | _LOW_CONFIDENCES[number]


def _stripes(rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """The slanted gaps left by Landsat 7's failed scan line corrector, which widen towards the swath's edge."""
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    position = (rows - 0.16 * columns + rng.uniform(0, _STRIPE_PERIOD)) % _STRIPE_PERIOD
    return position < _STRIPE_PERIOD * _STRIPE_SHARE * (0.8 + 0.4 * columns / shape[1])


def _spoil(rng: np.random.Generator, bands: np.ndarray, clear: np.ndarray, share: float) -> np.ndarray:
    """Put small clouds and shadows on ``share`` of the clear pixels: the two tails of one patchy image."""
    if not clear.any():
        return bands
    density = patchy_noise(rng, clear.shape, 14, 1.3)
    low, high = np.quantile(density[clear], [share / 3, 1 - 2 * share / 3]).astype(np.float32)
    opacity = np.minimum(0.2 + 1.2 * (density - high), 0.8) * (clear & (density > high))
    shadow = np.minimum(0.7 + low - density, 1) * (clear & (density < low))
    return cloud_over(shade(bands, shadow), opacity)
