"""The radar cube: each pass as linear power on the output's grid, joined from its slices or bursts."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from catalogs.access.lattice import Lattice, Window
from catalogs.errors import UnreadableInputs
from catalogs.loading.decoding import Image, Pixels, Reading, passes
from catalogs.loading.load import Load
from catalogs.loading.resampling import Resampler
from catalogs.products import POLARISATIONS
from catalogs.search import Granule

_LEAST_COVERED_SHARE = 0.5
_ROWS_CHECKED, _FEWEST_CHECKED = 32, 100
# Almost all ground sends back less than it is given, so its decibels are negative. Power never is, but for noise.
_LEAST_POWER, _LEAST_NEGATIVE_DECIBELS = -1, 0.01


class RadarAxis(NamedTuple):
    """The polarisations, and the day and track of each pass in order."""

    channels: tuple[str, ...]
    passes: tuple[tuple[date, str], ...]

    @classmethod
    def of(cls, granules: Sequence[Granule]) -> "RadarAxis":
        present = {name for granule in granules for name in Reading.of_radar(granule).layers}
        return cls(tuple(name for name in POLARISATIONS if name in present), tuple(sorted(set(map(_pass, granules)))))


def load_radar(granules: Sequence[Granule], geobox: GeoBox, axis: RadarAxis, loader: str) -> Image:
    """float32 ``(channel, pass, y, x)`` power, averaged over each pixel. NaN where under half of a pixel was seen.

    Only one item is held at its own resolution at a time. Raises UnreadableInputs naming all that fail.
    """
    target = Window.of(str(geobox.crs), geobox.transform, geobox.shape)
    power = np.full((len(axis.channels), len(axis.passes), *target.shape), np.nan, np.float32)
    times = {one: time for time, one in enumerate(axis.passes)}
    # The share of each pixel that is covered so far, for the images that one item did not fill.
    partial: dict[tuple[int, int], np.ndarray] = {}
    filled: set[tuple[int, int]] = set()
    with Load(loader) as load:
        for granule, name, total, covered in _images(load, granules, target):
            place = axis.channels.index(name), times[_pass(granule)]
            if place in filled:
                power[place] += total
                partial[place] = np.add(partial.get(place, 1), 1 if covered is None else covered)
            else:
                power[place] = total
                partial |= {} if covered is None else {place: covered}
            filled.add(place)
    for place, covered in partial.items():
        power[place] /= np.where(covered >= _LEAST_COVERED_SHARE, covered, np.float32(np.nan))
    return power


def _pass(granule: Granule) -> tuple[date, str]:
    """Two products may be calibrated differently, so their tracks are kept apart too."""
    return granule.day, f"{granule.product.name} {granule.track}"


def _images(
    load: Load, granules: Sequence[Granule], target: Window
) -> Iterator[tuple[Granule, str, Image, Image | None]]:
    """For each item and polarisation: the mean power with gaps as zero, and each pixel's share seen, if not all."""
    groups: dict[Lattice, list[Reading]] = defaultdict(list)
    for granule in granules:
        if granule.grid is None or target.may_touch(granule.grid):
            groups[granule.grid.lattice if granule.grid else target.lattice].append(Reading.of_radar(granule))
    for lattice in sorted(groups):
        resampler = Resampler(lattice, target)
        for reading, pixels in load.read(groups[lattice], resampler.source):
            for name, image in decode_power(reading, pixels).items():
                is_seen = ~np.isnan(image)
                if is_seen.all():
                    yield reading.granule, name, resampler.mean(image), None
                elif is_seen.any():
                    total = resampler.mean(np.where(is_seen, image, np.float32(0)))
                    yield reading.granule, name, total, resampler.mean(is_seen.astype(np.float32))


def decode_power(reading: Reading, pixels: Pixels) -> dict[str, Image]:
    """Linear power by polarisation; NaN where it is missing, masked or not above zero."""
    granule, usable, images = reading.granule, passes(reading.rules, pixels), {}
    for name, layer in reading.layers.items():
        stored = pixels[layer.asset]
        is_valid = usable if layer.nodata is None else usable & (stored != np.float32(layer.nodata))
        if layer.valid:
            is_valid = is_valid & (stored >= layer.valid[0]) & (stored <= layer.valid[1])
        values = stored * np.float32(layer.scale or 1) + np.float32(layer.offset or 0)
        rows = slice(None, None, len(values) // _ROWS_CHECKED + 1)
        _check_unit(granule, values[rows][is_valid[rows]])
        with np.errstate(over="ignore"):
            values = 10 ** (values / 10) if granule.recipe.decibels else values
        images[name] = np.where(is_valid & (values > 0) & (values < np.inf), values, np.float32(np.nan))
    return images


def _check_unit(granule: Granule, values: Image) -> None:
    values = values[np.isfinite(values) & (values != 0)]
    if not values.size:
        return
    usual, product = np.median(values), granule.product.name
    if not granule.recipe.decibels and usual < _LEAST_POWER:
        advice = f"if they are decibels, give {product} 'decibels: true', and if they are fill, give it 'nodata'"
        raise UnreadableInputs({granule.id: f"values around {usual:.0f} cannot be power; {advice}"})
    is_positive = values.size >= _FEWEST_CHECKED and np.mean(values < 0) < _LEAST_NEGATIVE_DECIBELS
    if granule.recipe.decibels and is_positive and usual < 1:
        raise UnreadableInputs({granule.id: f"its values look like power; if so, take 'decibels' out of {product}"})
