"""MOD13Q1 and MOD09A1 composites of the landscape, on MODIS's sinusoidal lattice."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
from affine import Affine
from odc.geo.geobox import GeoBox
from pyproj import Transformer
from scipy import ndimage

from catalogs.simulation.chance import generator, patchy_noise, white_noise
from catalogs.simulation.growth import Growth, ndvi_of, reflectance
from catalogs.simulation.landscape import MARGIN
from catalogs.simulation.sky import cloud_over, cloudiness, snow_over
from catalogs.simulation.spectra import with_other_bands

SINUSOIDAL = (
    'PROJCS["unnamed",GEOGCS["Unknown datum based upon the custom spheroid",'
    'DATUM["Not specified (based on custom spheroid)",SPHEROID["Custom spheroid",6371007.181,0]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]],PROJECTION["Sinusoidal"],'
    'PARAMETER["longitude_of_center",0],PARAMETER["false_easting",0],PARAMETER["false_northing",0],UNIT["Meter",1]]'
)
TILE_METRES = 1111950.519667
CELL_METRES = TILE_METRES / 4800
SCALE = 0.0001
PERIOD_DAYS = 16
GOOD, MARGINAL, SNOW, CLOUDY, FILL = 0, 1, 2, 3, -1
NDVI_FILL, REFLECTANCE_FILL = -3000, -1000

_MARGIN_CELLS = 16
_DAYS_BETWEEN_LOOKS = 4  # Between passes near nadir, of which each pixel keeps the best.
_OTHER_BAND_NOISE = 0.03  # As a share of the reflectance.
_BLOCK = 4  # Fine pixels averaged before the blur, which is far wider.
_BLUR_METRES = 125
_POINTING_METRES = 35
_GAIN, _BIAS = 0.96, 0.035
_SUCCESSOR_BIAS = 0.03
_NOISE, _LOOK_NOISE = 0.012, 0.008
_THIN_CLOUD = 0.06  # The greatest opacity that passes for marginal.
_MONSOON_CLOUD = 0.85  # The least opacity of a monsoon's sky.
# By reliability, with FILL last: land, then aerosol, usefulness, snow and cloud bits.
_VI_QUALITY = np.array([0x0840, 0x098D, 0x4851, 0x0CF2, 0xFFFF], np.uint16)


@dataclass(frozen=True, eq=False)
class Composite:
    """Stored values on the sinusoidal grid. ``bands`` has red and NIR first; ``day`` counts from the start."""

    ndvi: np.ndarray
    bands: np.ndarray
    reliability: np.ndarray
    day: np.ndarray

    @property
    def vi_quality(self) -> np.ndarray:
        return _VI_QUALITY[self.reliability]

    def day_of_year(self, start: date) -> np.ndarray:
        """The day of the year of each pixel's look, int16, for the composite that begins on ``start``."""
        days = np.array([(start + timedelta(day)).timetuple().tm_yday for day in range(PERIOD_DAYS)], np.int16)
        return np.where(self.reliability == FILL, FILL, days[self.day])


def period_starts(start: date, end: date, period_days: int = PERIOD_DAYS) -> list[date]:
    """The first days of the composites that begin from ``start`` to ``end``. They restart each 1 January."""
    years = range(start.year, end.year + 1)
    days = (date(year, 1, 1) + timedelta(day) for year in years for day in range(0, 365, period_days))
    return [day for day in days if start <= day <= end]


def period_end(start: date, period_days: int = PERIOD_DAYS) -> date:
    """The last day of a composite; the year's last one runs into January."""
    return start + timedelta(period_days - 1)


def cell_centres(source: GeoBox, target: GeoBox) -> np.ndarray:
    """Where the cell centres of ``source`` lie in ``target``: (2, rows, columns), as fractional row and column."""
    rows, columns = np.indices(source.shape) + 0.5
    transformer = Transformer.from_crs(source.crs, target.crs, always_xy=True)
    return np.stack(target.wld2pix(*transformer.transform(*source.pix2wld(columns, rows)))[::-1])


class Modis:
    """The sensor over a fine grid. ``geobox`` is the part of the sinusoidal lattice that it covers.

    A ``successor`` has cells twice as wide, reads 0.03 higher, and has clouds and noise of its own. The composites of
    ``eight_days`` have such cells too.
    """

    def __init__(self, growth: Growth, fine: GeoBox, *, successor: bool = False, eight_days: bool = False) -> None:
        self._growth, self._name, width = growth, "successor " * successor, 1 + (successor or eight_days)
        self._blur, self._bias = _BLUR_METRES * width, _BIAS + _SUCCESSOR_BIAS * successor
        self.period_days, cell = 8 if eight_days else PERIOD_DAYS, CELL_METRES * width
        bounds = np.array(fine.extent.to_crs(SINUSOIDAL, resolution=1000).boundingbox.bbox) / cell
        left, bottom = np.floor(bounds[:2]).astype(int) - _MARGIN_CELLS
        right, top = np.ceil(bounds[2:]).astype(int) + _MARGIN_CELLS
        transform = Affine(cell, 0, left * cell, 0, -cell, top * cell)
        self.geobox = GeoBox((int(top - bottom), int(right - left)), transform, SINUSOIDAL)
        self._block_metres = _BLOCK * fine.resolution.x
        self._centres = (cell_centres(self.geobox, fine) + MARGIN) / _BLOCK - 0.5

    def composite(self, start: date, *, all_bands: bool = False) -> Composite:
        """Each pixel's greenest look of the period, taken from a clear day if it had one."""
        rng = generator(self._growth.seed, f"{self._name}modis", start.toordinal())
        days = np.arange(0, self.period_days, _DAYS_BETWEEN_LOOKS)
        days = days + rng.integers(0, _DAYS_BETWEEN_LOOKS, len(days))
        lasting_cloud = 0.8 * cloudiness(rng, start) ** 2
        looks = [self._look(start + timedelta(int(day)), lasting_cloud, all_bands) for day in days]
        bands, reliability = (np.stack(layer, axis=-3) for layer in zip(*looks, strict=True))
        best = np.argmax(np.where(reliability == FILL, -np.inf, ndvi_of(bands) - 2 * reliability), axis=0)
        rows, columns = np.indices(best.shape)
        chosen, reliability = bands[:, best, rows, columns], reliability[best, rows, columns]
        ndvi, stored = (np.rint(layer / SCALE).astype(np.int16) for layer in (ndvi_of(chosen), chosen))
        ndvi[reliability == FILL], stored[:, reliability == FILL] = NDVI_FILL, REFLECTANCE_FILL
        return Composite(ndvi, stored, reliability, days[best])

    def _look(self, day: date, lasting_cloud: float, all_bands: bool) -> tuple[np.ndarray, np.ndarray]:
        """One day's reflectance and reliability, with a share ``lasting_cloud`` lost to the period's weather."""
        rng = generator(self._growth.seed, f"{self._name}look", day.toordinal())
        ground = self._blurred(day, rng.normal(0, _POINTING_METRES / self._block_metres, (2, 1, 1)), all_bands)
        shape = ground.shape[1:]
        density = patchy_noise(rng, shape, 18)
        excess = density - np.quantile(density, 0.92 * (1 - lasting_cloud) * (1 - cloudiness(rng, day)) ** 2)
        opacity = np.where(excess > 0.6, np.minimum(0.5 * excess, 1), _THIN_CLOUD * np.maximum(excess, 0) / 0.6)
        events = self._growth.events
        if events.is_overcast(day):
            opacity = np.maximum(opacity, _MONSOON_CLOUD)
        reliability = np.select([opacity > _THIN_CLOUD, opacity > 0], [CLOUDY, MARGINAL], GOOD).astype(np.int8)
        if events.is_snowy(day):
            ground, reliability = snow_over(ground), np.maximum(reliability, SNOW)
        if events.is_dark(day):
            reliability[:] = FILL

        error = _LOOK_NOISE * rng.standard_normal() + _NOISE * (1 + (reliability > GOOD)) * white_noise(rng, shape)
        ndvi = np.clip(_GAIN * ndvi_of(ground) + self._bias + error, -0.2, 0.98)
        others = ground[2:] * (1 + _OTHER_BAND_NOISE * white_noise(rng, ground[2:].shape))
        seen = np.concatenate([ground[:2].mean(axis=0) * np.stack([1 - ndvi, 1 + ndvi]), others])
        return cloud_over(seen, opacity), reliability

    def _blurred(self, day: date, pointing_error: np.ndarray, all_bands: bool) -> np.ndarray:
        """Reflectance under the point-spread function. Far outside the fine grid, the landscape is mirrored."""
        bands = reflectance(self._growth.ndvi(day), self._growth.albedo(day))
        bands = with_other_bands(bands, self._growth, day) if all_bands else bands
        rows, columns = (length // _BLOCK * _BLOCK for length in bands.shape[1:])
        bands = np.add.reduce([bands[:, offset:rows:_BLOCK] for offset in range(_BLOCK)])
        blocks = np.add.reduce([bands[:, :, offset:columns:_BLOCK] for offset in range(_BLOCK)]) / _BLOCK**2
        blocks = ndimage.gaussian_filter(blocks, self._blur / self._block_metres, axes=(1, 2))
        centres = self._centres + pointing_error
        return np.stack([ndimage.map_coordinates(band, centres, order=1, mode="reflect") for band in blocks])
