"""The coarse cube, on the product's own lattice, with the exact place on it of every fine pixel."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from catalogs.access.lattice import Floats, Lattice, Window, canonical_crs
from catalogs.access.rasters import fill_value
from catalogs.loading.antimeridian import Wrap
from catalogs.loading.axes import by_day, platform_label
from catalogs.loading.decoding import (
    Image,
    Pixels,
    Reading,
    ReadOptions,
    decode,
    observed_days,
    red_and_nir,
    values_of,
    weights,
)
from catalogs.loading.load import Load
from catalogs.search import Granule

Days = NDArray[np.datetime64]

_STAND_IN_METRES = 240.0


@dataclass(frozen=True)
class CoarseCube:
    """A window of the coarse lattice from cell ``origin`` (row, column) on, with cells ``cell_size`` metres high.

    ``values``, ``weight`` and ``observed`` are (time, rows, columns), and ``bands`` (red and NIR, time, rows, columns).
    A missing cell has NaN, weight 0 and NaT. ``observed`` is None for a product that does not date its pixels.
    ``rows`` and ``columns`` (y, x) place each fine pixel's centre on the whole lattice, where cell i spans [i, i + 1).
    """

    values: Image
    weight: Image
    observed: Days | None
    bands: Image | None
    origin: tuple[int, int]
    cell_size: float
    rows: Floats
    columns: Floats


def coarse_axis(granules: Sequence[Granule]) -> tuple[Days, Days, tuple[str, ...]]:
    """The first day, last day and satellites of each period, in order of their middles."""
    periods = by_day(granules).values()
    start = np.array([min(granule.start for granule in period) for period in periods], "datetime64[D]")
    end = np.array([max(granule.end for granule in period) for period in periods], "datetime64[D]")
    return start, end, tuple(map(platform_label, periods))


def load_coarse(
    granules: Sequence[Granule], geobox: GeoBox, margin_cells: int, options: ReadOptions, lattice: Lattice | None = None
) -> CoarseCube:
    """The cells under ``geobox`` and ``margin_cells`` around, on ``coarse_axis(granules)``.

    They are on ``lattice``, by default the granules' own; on another, each cell takes the nearest.
    Where granules of one period overlap, a cell comes from the one with the highest weight, then the first by id.
    Raises UnreadableInputs naming all that fail.
    """
    target = Window.of(str(geobox.crs), geobox.transform, geobox.shape)
    lattice = lattice or coarse_lattice(granules, geobox)
    wrap = Wrap.between(target.lattice, lattice)
    rows, columns = np.broadcast_arrays(*target.centres_on(lattice))
    rows, columns = np.ascontiguousarray(rows), np.ascontiguousarray(wrap.unwrapped(rows, columns))
    window = Window.around(lattice, rows, columns, margin_cells)
    periods = by_day(granules)
    shape = (len(periods), *window.shape)
    is_dated = any(granule.product.day_of_year for granule in granules)
    cube = CoarseCube(
        values=np.full(shape, np.nan, np.float32),
        weight=np.zeros(shape, np.float32),
        observed=np.full(shape, np.datetime64("NaT", "D")) if is_dated else None,
        bands=np.full((2, *shape), np.nan, np.float32) if options.bands else None,
        origin=(window.row, window.column),
        cell_size=lattice.metres,
        rows=rows,
        columns=columns,
    )
    times = {day: time for time, day in enumerate(periods)}
    readings = [Reading.plan(granule, options, days=True) for period in periods.values() for granule in period]
    with Load(options.loader) as load:
        for reading, pixels in _both_sides(load, readings, window, wrap):
            _merge(cube, times[reading.granule.day], reading, pixels, options)
    _drop_repeats(cube, *coarse_axis(granules))
    return cube


def coarse_lattice(granules: Sequence[Granule], geobox: GeoBox) -> Lattice:
    """The finest of the granules' lattices; almost always they share one. With none, any will do for an empty cube."""
    lattices = {granule.grid.lattice for granule in granules if granule.grid}
    if lattices:
        return min(lattices, key=lambda one: (one.metres, one))
    size = granules[0].product.resolution if granules else _STAND_IN_METRES
    return Lattice.through(canonical_crs(str(geobox.crs)), size, size, 0, 0)


def _both_sides(
    load: Load, readings: Sequence[Reading], window: Window, wrap: Wrap
) -> Iterator[tuple[Reading, Pixels]]:
    """Cells past 180° come first from the other end of their rows: what a tile holds off the globe is not data."""
    if wrap.direction:
        is_past, rows, columns = wrap.far_cells(window)
        if is_past.any():
            far = Window.around(window.lattice, rows, columns)
            for reading, pixels in load.read(readings, far):
                moved = {key: np.full(window.shape, fill_value(dtype)) for key, dtype in reading.dtypes.items()}
                for key, image in moved.items():
                    image[is_past] = pixels[key][rows - far.row, columns - far.column]
                yield reading, moved
    yield from load.read(readings, window)


def _merge(cube: CoarseCube, time: int, reading: Reading, pixels: Pixels, options: ReadOptions) -> None:
    images = decode(reading, pixels)
    values = values_of(reading.granule, images, options)
    usable = ~np.isnan(values)
    days: Days | np.datetime64 = np.datetime64(reading.granule.day)
    if reading.day_of_year:
        days = observed_days(reading.granule, pixels[reading.day_of_year])
        usable &= ~np.isnat(days)
    weight = weights(reading.rules, pixels, usable)
    is_better = weight > cube.weight[time]
    np.copyto(cube.values[time], values, where=is_better)
    np.copyto(cube.weight[time], weight, where=is_better)
    if cube.observed is not None:
        np.copyto(cube.observed[time], days, where=is_better)
    if cube.bands is not None:
        np.copyto(cube.bands[:, time], red_and_nir(reading.granule, images, options), where=is_better)


def _drop_repeats(cube: CoarseCube, start: Days, end: Days, platforms: Sequence[str]) -> None:
    """Periods overlap at the turn of the year, and both may have picked one observation. It counts once."""
    if cube.observed is None:
        return
    for later in range(len(start)):
        for earlier in np.flatnonzero(end[:later] >= start[later]).tolist():
            if platforms[earlier] == platforms[later]:
                same = (cube.observed[earlier] == cube.observed[later]) & (cube.values[earlier] == cube.values[later])
                cube.values[later, same], cube.weight[later, same] = np.nan, 0
                cube.observed[later, same] = np.datetime64("NaT", "D")
                if cube.bands is not None:
                    cube.bands[:, later, same] = np.nan
