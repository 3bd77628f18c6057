"""The simulation as its users see it: the truth, both sensors' series, and the fields."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import shapely
import xarray as xr
from affine import Affine
from numpy.typing import ArrayLike
from odc.geo.geobox import GeoBox
from pyproj import Transformer
from rasterio.features import shapes

from catalogs.errors import CatalogError
from catalogs.simulation import landsat, modis, radar
from catalogs.simulation.chance import generator
from catalogs.simulation.events import Events, Period
from catalogs.simulation.growth import Growth, reflectance
from catalogs.simulation.landscape import INNER, inner, lay_out
from catalogs.simulation.spectra import BANDS, with_other_bands

# On the Pannonian plain, where these crops grow. Landsat's pixel edges lie at 15 m modulo 30.
_CRS = "EPSG:32634"
_TRANSFORM = Affine(30, 0, 430_005, 0, -30, 5_070_015)
_COARSE_FACTOR = 8
_SMALLEST_SIZE = 16
_WEIGHTS = np.array([1, 0.5, 0, 0, 0], np.float32)  # By MODIS reliability, with fill last.


def simulate(
    size: int | tuple[int, int] = 384,
    start: date = date(2021, 1, 1),
    end: date = date(2021, 12, 31),
    seed: int = 0,
    *,
    missed_cloud: float = 0.0,
    clearings: int = 0,
    clearing_period: Period = (date(2021, 5, 1), date(2021, 9, 30)),
    drought: int | Period | None = None,
    fires: int = 0,
    fire_period: Period = (date(2021, 6, 1), date(2021, 8, 31)),
    flood: Period | None = None,
    monsoon: Period | None = None,
    polar_winter: bool = False,
    rice: bool = False,
) -> "Simulation":
    """Simulate farmland of ``size`` 30 m pixels (a side, or rows and columns), imaged from ``start`` to ``end``.

    No image depends on ``start`` or ``end``, so a longer simulation extends a shorter one.

    Parameters
    ----------
    missed_cloud
        The share of clear Landsat pixels that hold cloud or shadow without a flag.
    clearings, clearing_period
        How many patches of wood are felled, and the first and last day on which that may happen.
        The result's ``clearing_dates`` gives each pixel's day.
    drought
        A year, or a first and last day, in which everything is less green.
    fires, fire_period
        How many patches of 3 to 10 hectares burn, and the first and last day on which that may happen. Each falls
        to an NDVI of 0.12 in one day, and grows back within 90 days. Meadows burn, and woods once the meadows have no
        more room. The result's ``fire_dates`` gives each pixel's day.
    flood
        The first and last day on which the land within about 400 m of the river is under water. It then grows back
        from mud within 60 days. The result's ``flooded`` marks that land.
    monsoon
        The first and last day on which both sensors see only cloud. A composite that reaches beyond these days keeps
        the clear looks that it has there.
    polar_winter
        If true, snow lies from October to May of every year, and both sensors flag it. From 15 November to the end of
        January there is no Landsat scene, and MODIS has fill. The true NDVI of land stays near 0.3 under the snow, and
        has one season in summer. Every field grows grass.
    rice
        If true, every arable field grows two crops of rice a year, which peak in mid-April and in late August. A paddy
        is flooded a month before its crop greens up. A ``monsoon`` from 23 July to 30 September hides the second crop.
    """
    shape = (size, size) if isinstance(size, int) else size
    if min(shape) < _SMALLEST_SIZE:
        raise CatalogError(f"A simulation needs at least {_SMALLEST_SIZE} pixels a side, not {min(shape)}.")
    if not 0 <= missed_cloud <= 1:
        raise CatalogError(f"missed_cloud is a share from 0 to 1, not {missed_cloud}.")
    for name, number in {"seed": seed, "clearings": clearings, "fires": fires}.items():
        if not isinstance(number, Integral) or number < 0:
            raise CatalogError(f"{name} must be a whole number of at least 0, not {number!r}.")
    if rice and polar_winter:
        raise CatalogError("Rice does not grow where winters are polar. Choose either rice or polar_winter.")
    if isinstance(drought, int):
        drought = (date(drought, 1, 1), date(drought, 12, 31))
    periods = {"simulation": (start, end), "clearing period": clearing_period, "fire period": fire_period}
    for name, period in (periods | {"drought": drought, "flood": flood, "monsoon": monsoon}).items():
        if period is not None:
            _check_period(name, period)
    felling = _random_days(generator(seed, "felling"), clearing_period, clearings)
    fire_days = _random_days(generator(seed, "fires"), fire_period, fires)
    events = Events(tuple(fire_days.tolist()), flood, monsoon, bool(polar_winter))
    growth = Growth(lay_out(shape, seed, clearings, fires), seed, felling, drought, events=events, rice=bool(rice))
    return Simulation(GeoBox(shape, _TRANSFORM, _CRS), start, end, growth, missed_cloud)


def _check_period(name: str, period: Period) -> None:
    if not (isinstance(period, Sequence) and len(period) == 2 and all(isinstance(day, date) for day in period)):
        raise CatalogError(f"The {name} needs a first and a last day, each a datetime.date, not {period!r}.")
    if period[0].toordinal() > period[1].toordinal():
        raise CatalogError(f"The {name} ends on {period[1]}, before it starts on {period[0]}. Swap the dates.")


def _random_days(rng: np.random.Generator, period: Period, count: int) -> np.ndarray:
    """``count`` days of ``period``, as date ordinals."""
    return rng.integers(period[0].toordinal(), period[1].toordinal() + 1, count)


@dataclass(frozen=True, eq=False)
class Simulation:
    """Made by `simulate`. Images are computed when asked for and not kept; ``geobox`` is Landsat's grid."""

    geobox: GeoBox
    start: date
    end: date
    growth: Growth
    missed_cloud: float

    @cached_property
    def modis(self) -> modis.Modis:
        return modis.Modis(self.growth, self.geobox)

    @cached_property
    def bbox(self) -> tuple[float, float, float, float]:
        """West, south, east and north of a box in degrees that stays inside the raster when projected."""
        left, bottom, right, top = self.geobox.pad(-1).boundingbox
        x, y = np.meshgrid(np.linspace(left, right, 33), np.linspace(bottom, top, 33))
        longitude, latitude = self._to_degrees.transform(x, y)
        edges = longitude[:, 0].max(), latitude[0].max(), longitude[:, -1].min(), latitude[-1].min()
        west, south, east, north = (round(float(edge), 5) for edge in edges)
        return west, south, east, north

    @cached_property
    def field_ids(self) -> np.ndarray:
        """Each pixel's field, (y, x) int32, numbered from 1; 0 for woods, water and slivers."""
        return self.growth.landscape.field_ids()

    @cached_property
    def clearing_dates(self) -> np.ndarray:
        """The first day on which each pixel stands cleared, (y, x) datetime64[D]; NaT where it never is."""
        land = self.growth.landscape
        by_parcel = np.full(len(land.cover), "NaT", "datetime64[D]")
        by_parcel[land.clearings] = [date.fromordinal(day) for day in self.growth.felling]
        return by_parcel[inner(land.parcels)]

    @cached_property
    def fire_dates(self) -> np.ndarray:
        """The day on which each pixel burns, (y, x) datetime64[D]; NaT where it never does."""
        land = self.growth.landscape
        dates = np.full(land.parcels.shape, "NaT", "datetime64[D]")
        for burn, day in zip(land.burns, self.growth.events.fire_days, strict=True):
            dates[burn] = date.fromordinal(day)
        return inner(dates)

    @cached_property
    def flooded(self) -> np.ndarray:
        """True on the land that the flood covers, (y, x) bool. The river itself is left out."""
        land = self.growth.landscape
        flooded = np.zeros(land.parcels.shape, bool)
        flooded[land.floodplain] = self.growth.events.flood is not None
        return inner(flooded)

    def scene_days(self, until: date = date.max) -> list[date]:
        """The days up to ``until`` that have a Landsat scene: every pass, but for those in the polar night."""
        return [day for day in landsat.passes(self.start, min(self.end, until)) if not self.growth.events.is_dark(day)]

    def truth(self, dates: ArrayLike | Sequence[date]) -> xr.DataArray:
        """The true NDVI on any ``dates``, (time, y, x) float32, as a flawless Landsat 8 would measure it.

        Under snow it is the NDVI of the ground beneath.
        """
        times = np.atleast_1d(np.asarray(dates, "datetime64[ns]"))
        return self._series(times, self.growth.landsat_ndvi)

    def true_bands(self, dates: ArrayLike | Sequence[date]) -> xr.Dataset:
        """The true ``blue``, ``green``, ``red``, ``nir``, ``swir1`` and ``swir2``, each as `truth` gives NDVI."""
        times, growth = np.atleast_1d(np.asarray(dates, "datetime64[ns]")), self.growth
        images = [
            with_other_bands(reflectance(growth.landsat_ndvi(day), inner(growth.albedo(day))), growth, day, INNER)
            for day in times.astype("datetime64[D]").tolist()
        ]
        bands = np.stack(images, axis=1, dtype=np.float32)
        return xr.Dataset({name: _cube(band, times, self.geobox) for name, band in zip(BANDS, bands, strict=True)})

    def fine(self) -> xr.DataArray:
        """Landsat NDVI, (time, y, x) float32, NaN where flagged, with each scene's ``platform``."""
        days = self.scene_days()
        series = self._series(_times(days), lambda day: landsat.acquire(self.growth, day, self.missed_cloud).ndvi())
        return series.assign_coords(platform=("time", [f"landsat-{landsat.satellite(day)}" for day in days]))

    def coarse(self) -> xr.DataArray:
        """MODIS NDVI, (time, y, x) float32, NaN where flagged: the nearest cells, on a 240 m grid over the fine one.

        Coordinates give each composite's first and last day (``start``, ``end``), and each pixel's ``observed``
        date and ``weight`` (1 good, 0.5 marginal, 0 for cloud, snow or fill).
        """
        grid = self.geobox.zoom_out(_COARSE_FACTOR)
        nearest = tuple(modis.cell_centres(grid, self.modis.geobox).astype(int))
        starts = modis.period_starts(self.start, self.end)
        ndvi, weight, day = np.empty((3, len(starts), *grid.shape), np.float32)
        for index, composite in enumerate(map(self.modis.composite, starts)):
            ndvi[index] = composite.ndvi[nearest] * modis.SCALE
            weight[index] = _WEIGHTS[composite.reliability[nearest]]
            day[index] = composite.day[nearest]
        start, end = _times(starts), _times([modis.period_end(first) for first in starts])
        middle = (start + (end - start) / 2).astype("datetime64[D]").astype(start.dtype)
        series = _cube(np.where(weight > 0, ndvi, np.nan), middle, grid)
        return series.assign_attrs(native_resolution=modis.CELL_METRES).assign_coords(
            start=("time", start),
            end=("time", end),
            observed=(series.dims, start[:, None, None] + day.astype(int).astype("timedelta64[D]")),
            weight=(series.dims, weight),
        )

    def radar(self) -> xr.Dataset:
        """Sentinel-1's ``vv`` and ``vh``, (time, y, x) float32 gamma0 as linear power, averaged to Landsat's pixels.

        Two tracks pass every 12 days each, and the ``orbit`` coordinate tells them apart.
        """
        passes, (rows, columns) = radar.passes(self.start, self.end), self.geobox.shape
        power = np.empty((len(radar.CHANNELS), len(passes), rows, columns), np.float32)
        for index, (day, track) in enumerate(passes):
            image = radar.acquire(self.growth, day, track)
            power[:, index] = image.reshape(-1, rows, radar.SUBPIXELS, columns, radar.SUBPIXELS).mean(axis=(2, 4))
        times = _times([day for day, _ in passes])
        channels = {name: _cube(one, times, self.geobox) for name, one in zip(radar.CHANNELS, power, strict=True)}
        return xr.Dataset(channels).assign_coords(orbit=("time", [track.relative_orbit for _, track in passes]))

    def fields(self, year: int | None = None) -> dict[str, Any]:
        """The fields as GeoJSON in degrees, in the order of `field_ids`, with the ``crop`` of ``year`` or the first."""
        parts = defaultdict(list)
        for outline, number in shapes(self.field_ids, self.field_ids > 0, transform=_TRANSFORM):
            parts[int(number)].append(shapely.geometry.shape(outline))
        parcel_of = np.zeros(len(parts) + 1, int)
        parcel_of[self.field_ids] = inner(self.growth.landscape.parcels)
        crops = self.growth.crops(year or self.start.year)[parcel_of]
        features = [
            {
                "type": "Feature",
                "id": number,
                "properties": {"name": f"Field {number}", "crop": str(crops[number])},
                "geometry": self._in_degrees(shapely.union_all(polygons)),
            }
            for number, polygons in sorted(parts.items())
        ]
        return {"type": "FeatureCollection", "features": features}

    @cached_property
    def _to_degrees(self) -> Transformer:
        return Transformer.from_crs(_CRS, "EPSG:4326", always_xy=True)

    def _in_degrees(self, outline: shapely.Geometry) -> dict[str, Any]:
        moved = shapely.transform(outline, lambda xy: np.column_stack(self._to_degrees.transform(*xy.T)).round(7))
        return shapely.geometry.mapping(moved)

    def _series(self, times: np.ndarray, image_on: Callable[[date], np.ndarray]) -> xr.DataArray:
        values = np.empty((len(times), *self.geobox.shape), np.float32)
        for index, day in enumerate(times.astype("datetime64[D]").tolist()):
            values[index] = image_on(day)
        return _cube(values, times, self.geobox)


def _times(days: Sequence[date]) -> np.ndarray:
    return np.array(days, "datetime64[ns]")


def _cube(values: np.ndarray, times: np.ndarray, grid: GeoBox) -> xr.DataArray:
    centres = {name: axis.values for name, axis in grid.coordinates.items()}
    return xr.DataArray(values, {"time": times, **centres}, ("time", "y", "x"), name="ndvi")
