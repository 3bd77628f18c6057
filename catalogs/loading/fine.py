"""The fine cube: scenes masked on their own lattice, brought to the output's, and merged by day."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from numpy.typing import NDArray
from odc.geo.geobox import GeoBox

from catalogs.access.lattice import Lattice, Window
from catalogs.loading.axes import by_day, platform_label
from catalogs.loading.decoding import Image, Mask, Reading, ReadOptions, decode, red_and_nir, snow_cover, values_of
from catalogs.loading.load import Load
from catalogs.loading.resampling import Resampler
from catalogs.search import Granule


@dataclass(frozen=True)
class FineCube:
    """``values`` (time, y, x) and ``bands`` (red and NIR, time, y, x) are NaN where not clear or not covered.

    ``snow`` holds a (y, x) mask for each position in time at which there was any.
    """

    values: Image
    bands: Image | None
    snow: dict[int, Mask]


def fine_axis(granules: Sequence[Granule]) -> tuple[NDArray[np.datetime64], tuple[str, ...]]:
    """The distinct days in order, and each day's satellites, as "a" or "a+b"."""
    days = by_day(granules)
    return np.array(list(days), "datetime64[D]"), tuple(map(platform_label, days.values()))


def load_fine(
    granules: Sequence[Granule], geobox: GeoBox, options: ReadOptions, days: Sequence[date] | None = None
) -> FineCube:
    """The scenes on ``geobox`` and ``days``, by default their own. Raises UnreadableInputs naming all that fail.

    Where several scenes of a day are clear, one that needs no resampling is taken first, and then the first by id.
    """
    target = Window.of(str(geobox.crs), geobox.transform, geobox.shape)
    times = {day: time for time, day in enumerate(days or by_day(granules))}
    values = np.empty((len(times), *target.shape), np.float32)
    bands = np.full((2, *values.shape), np.nan, np.float32) if options.bands else None
    seen = set()
    snow: dict[int, Any] = {}
    with Load(options.loader) as load:
        for granule, images, snowy in _scenes(load, granules, target, options):
            time = times[granule.day]
            if snowy is not None:
                snow[time] = snow.get(time, False) | snowy
            lacking = np.isnan(values[time]) if time in seen else True
            seen.add(time)
            np.copyto(values[time], values_of(granule, images, options), where=lacking)
            if bands is not None:
                np.copyto(bands[:, time], red_and_nir(granule, images, options), where=lacking)
    values[[time for time in times.values() if time not in seen]] = np.nan
    return FineCube(values, bands, snow)


def _scenes(
    load: Load, granules: Sequence[Granule], target: Window, options: ReadOptions
) -> Iterator[tuple[Granule, dict[str, Image], Mask | None]]:
    """Each scene that touches ``target`` in order of preference: its images, and where it is snowy."""
    groups: dict[Lattice, list[Reading]] = defaultdict(list)
    latest_first = sorted(granules, key=lambda granule: granule.id, reverse=True)
    for granule in sorted(latest_first, key=lambda granule: granule.product.acquisition(granule.id)):
        if granule.grid is None or target.may_touch(granule.grid):
            lattice = granule.grid.lattice if granule.grid else target.lattice
            groups[lattice].append(Reading.plan(granule, options, days=False))
    for reading, pixels in load.read(groups.pop(target.lattice, []), target):
        yield reading.granule, decode(reading, pixels), snow_cover(reading, pixels)
    for lattice in sorted(groups):
        resampler = Resampler(lattice, target)
        for reading, pixels in load.read(groups[lattice], resampler.source):
            # Bands are averaged before the index is taken, as a sensor with larger pixels would see them.
            images = {band: resampler.mean(image) for band, image in decode(reading, pixels).items()}
            snow = snow_cover(reading, pixels)
            yield reading.granule, images, None if snow is None else resampler.all(snow)
