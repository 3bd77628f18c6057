"""Each field's statistics on each date, from one pass over a fused cube.

With pixel uncertainties σ and a correlation ρ between any two of a field's n pixels, the error of its mean has

    uncertainty² = ρ · mean(σ)² + (1 − ρ) · mean(σ²) / n

The errors themselves are unknown, so ρ is measured on how far the field's values depart from the line between the dates
on either side. No mean of pixels removes the shift of a whole image, so ``image_levels`` gives a floor.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numba
import numpy as np
import xarray as xr
from scipy.ndimage import find_objects

from fusion_core.arrays import DIMS
from fusion_core.errors import FusionError
from fusion_core.growth.density import Density
from fusion_core.quality import Quality
from fusion_core.scene import to_days
from fusion_core.tiling import Window

# What is read at once, about 110 MB.
_BLOCK_PIXELS = 512
_BLOCK_DATES = 48
_COUNT, _VALUE, _VALUE2, _SD, _SD2, _OBSERVED, _BENDS, _BEND, _BEND2, _CLASSIFIED, _SNOW, _UNSEEN = range(12)
_WEIGHT, _SUMS = 12, 13


@dataclass(frozen=True)
class Footprint:
    """The pixels of one field: a window of the grid, and a bit for each pixel in it. Footprints may overlap."""

    window: Window
    bits: np.ndarray
    """uint8, the rows of a mask after ``np.packbits``."""
    shares: np.ndarray | None = None
    """For a small field: how much of each pixel of the window lies in it. Without these, all count equally."""

    @classmethod
    def of(cls, window: Window, covers: Callable[[Window], np.ndarray]) -> "Footprint":
        """From ``covers``, which gives the mask of a part of ``window``, and is asked for a strip at a time."""
        tops = range(window.top, window.bottom, _BLOCK_PIXELS) if window.size else ()
        strips = (window._replace(top=top, bottom=min(top + _BLOCK_PIXELS, window.bottom)) for top in tops)
        rows = [np.packbits(covers(strip), axis=1) for strip in strips]
        return cls(window, np.concatenate(rows) if rows else np.zeros((0, 0), np.uint8))

    @property
    def pixels(self) -> int:
        return int(np.bitwise_count(self.bits).sum())

    def weights(self, part: Window) -> np.ndarray:
        """The weight in the field's mean of each pixel of the part's mask. Over the whole field their mean is 1."""
        if self.shares is None:
            return np.ones(np.count_nonzero(self.mask(part)))
        return (
            self.shares[part.within(self.window).slices][self.mask(part)] / self.shares[self.mask(self.window)].mean()
        )

    def mask(self, part: Window) -> np.ndarray:
        rows, columns = part.within(self.window).slices
        return np.unpackbits(self.bits[rows], axis=1, count=columns.stop)[:, columns].view(bool)


def field_profiles(
    fused: xr.Dataset,
    fields: np.ndarray | xr.DataArray | Sequence[Footprint],
    *,
    image_sd: float = 0.0,
    most_masked: float = 1.0,
) -> xr.Dataset:
    """Summarise a result of :func:`fusion_core.fuse`, which may be lazy, over ``fields``.

    ``fields`` is a ``(y, x)`` image that numbers them from 1, with 0 for no field, or a footprint for each.
    ``image_sd``, from :func:`whole_image_sd`, is the least uncertainty that a field's mean can have.
    A pixel is masked if it has a class but no value, as ``max_gap`` leaves it. A field has no value on a date when more
    than the share ``most_masked`` of it is masked.

    Returns
    -------
    Over ``(field, time)``, NaN where a field has no value: ``mean``, ``median``, ``mode``, ``spread`` (the standard
    deviation between pixels), ``uncertainty`` (that of the mean's error), ``observed_share``, ``slope`` (per day),
    ``difference`` (between the dates on either side), ``pixels``, ``masked_pixels``, and the shares of both that lie
    under snow (``snow_share``) or were seen by neither sensor (``unseen_share``).
    """
    if "ndvi" not in fused or set(fused["ndvi"].dims) != set(DIMS):
        raise FusionError(f"The cube has {list(fused.data_vars)}; it needs 'ndvi' over {DIMS}, as fuse returns it.")
    cube = fused[[name for name in ("ndvi", "ndvi_sd", "quality") if name in fused]].transpose(*DIMS)
    days = to_days(cube["time"].values)
    if not np.all(np.diff(days) > 0):
        raise FusionError("The cube's dates must be different days, in order. Sort it by time and drop the repeats.")
    shape = cube.sizes["y"], cube.sizes["x"]
    footprints = _numbered(np.asarray(fields), shape) if hasattr(fields, "shape") else list(fields)
    blocks = _blocks(footprints, _block_size(cube))
    stretches = np.array_split(np.arange(len(days)), math.ceil(len(days) / _BLOCK_DATES) or 1)
    parts = [_gather(cube.isel(time=some), days[some], footprints, blocks) for some in stretches]
    layers = _layers(np.concatenate(parts, axis=-1), days, most_masked)
    layers["uncertainty"] = np.maximum(layers["uncertainty"], image_sd)
    if "quality" not in cube:
        layers["observed_share"][:] = np.nan
    coordinates = {"field": np.arange(1, len(footprints) + 1), "time": cube["time"].values}
    return xr.Dataset({name: (("field", "time"), layer) for name, layer in layers.items()}, coordinates)


def _numbered(labels: np.ndarray, shape: tuple[int, int]) -> list[Footprint]:
    if labels.shape != shape or labels.dtype.kind not in "iub":
        raise FusionError(f"fields holds {labels.dtype} of shape {labels.shape}; it needs whole numbers, {shape}.")

    def footprint(number: int, rows: slice, columns: slice) -> Footprint:
        window = Window(rows.start, columns.start, rows.stop, columns.stop)
        return Footprint.of(window, lambda part: labels[part.slices] == number)

    boxes = find_objects(labels.astype(np.int32))
    return [footprint(number, *(box or (slice(0, 0), slice(0, 0)))) for number, box in enumerate(boxes, 1)]


def _block_size(cube: xr.Dataset) -> int:
    """Whole chunks, so that none is read twice, unless one alone is far too large."""
    chunk = max(cube["ndvi"].chunksizes["x"] + cube["ndvi"].chunksizes["y"]) if cube["ndvi"].chunks else 1
    return chunk * max(_BLOCK_PIXELS // chunk, 1) if chunk <= 2 * _BLOCK_PIXELS else _BLOCK_PIXELS


def _blocks(footprints: list[Footprint], size: int) -> list[dict[int, Window]]:
    """For each block that holds a field, row by row, the part of each field's window that lies in it."""
    blocks: dict[tuple[int, int], dict[int, Window]] = defaultdict(dict)
    for field, footprint in enumerate(footprints):
        top, left, bottom, right = footprint.window
        for y, x in product(range(top // size * size, bottom, size), range(left // size * size, right, size)):
            part = Window(max(top, y), max(left, x), min(bottom, y + size), min(right, x + size))
            if part.size and footprint.mask(part).any():
                blocks[y, x][field] = part
    return [blocks[corner] for corner in sorted(blocks)]


def _gather(
    cube: xr.Dataset, days: np.ndarray, footprints: list[Footprint], blocks: list[dict[int, Window]]
) -> np.ndarray:
    """``(field, sum, date)``: the sums, then the median and the mode. A field is let go after its last block."""
    result = np.zeros((len(footprints), _SUMS + 2, len(days)))
    last_block = {field: number for number, block in enumerate(blocks) for field in block}
    densities: dict[int, Density] = {}
    for number, block in enumerate(blocks):
        corners = np.array(list(block.values()))
        window = Window(*corners[:, :2].min(axis=0), *corners[:, 2:].max(axis=0))
        values, sd, quality = _read(cube, window)
        for field, part in block.items():
            rows, columns = np.nonzero(footprints[field].mask(part))
            pixels = (rows + part.top - window.top) * window.shape[1] + columns + part.left - window.left
            _add(values, sd, quality, pixels, footprints[field].weights(part), days, result[field])
            if field not in densities:
                densities[field] = Density(len(days), footprints[field].pixels)
            densities[field].add(values.take(pixels, axis=1))
            if last_block[field] == number:
                result[field, _SUMS:] = densities.pop(field).median_and_mode()
    return result


def _read(cube: xr.Dataset, window: Window) -> list[np.ndarray]:
    """Values, standard deviations and quality, each ``(date, pixel)``; a layer that the cube lacks has no dates."""
    part = cube.isel(dict(zip("yx", window.slices, strict=True)))
    layers = []
    for name, dtype in (("ndvi", np.float32), ("ndvi_sd", np.float32), ("quality", np.uint8)):
        layer = (part[name].fillna(0) if dtype is np.uint8 else part[name]).astype(dtype) if name in part else ()
        layers.append(np.require(layer, dtype, ["C", "W"]).reshape(-1, window.size))
    return layers


@numba.njit(nogil=True, cache=True)
def _add(
    values: np.ndarray,
    sd: np.ndarray,
    quality: np.ndarray,
    pixels: np.ndarray,
    weights: np.ndarray,
    days: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add ``pixels`` to a field's sums. A bend is how far a value lies from the line between the dates around it."""
    for date in range(len(days)):
        total = np.zeros(_SUMS)
        inner = 0 < date < len(days) - 1
        share = (days[date] - days[date - 1]) / (days[date + 1] - days[date - 1]) if inner else 0.0
        for number, pixel in enumerate(pixels):
            weight = weights[number]
            # A value that a job's max_gap left out still has its class.
            kind = quality[date, pixel] if len(quality) else Quality.NODATA.value
            total[_CLASSIFIED] += kind != Quality.NODATA.value
            total[_SNOW] += kind == Quality.SNOW.value
            total[_UNSEEN] += kind == Quality.NEITHER_SENSOR.value
            value = np.float64(values[date, pixel])
            if np.isnan(value):
                continue
            spread = np.float64(sd[date, pixel]) if len(sd) else np.nan
            total[_COUNT] += 1
            total[_WEIGHT] += weight
            total[_VALUE] += weight * value
            total[_VALUE2] += weight * value * value
            total[_SD] += weight * spread
            total[_SD2] += (weight * spread) ** 2
            total[_OBSERVED] += kind == Quality.OBSERVED.value
            bend = value - (1 - share) * values[date - 1, pixel] - share * values[date + 1, pixel] if inner else np.nan
            if not np.isnan(bend):
                total[_BENDS] += 1
                total[_BEND] += bend
                total[_BEND2] += bend * bend
        sums[:_SUMS, date] += total


def _layers(gathered: np.ndarray, days: np.ndarray, most_masked: float) -> dict[str, np.ndarray]:
    sums = gathered.transpose(1, 0, 2)
    masked = np.maximum(sums[_CLASSIFIED] - sums[_COUNT], 0)
    count = np.where((sums[_COUNT] > 0) & (masked <= most_masked * sums[_CLASSIFIED]), sums[_COUNT], np.nan)
    classified = np.where(sums[_CLASSIFIED] > 0, sums[_CLASSIFIED], np.nan)
    weight = np.where(count > 0, sums[_WEIGHT], np.nan)
    mean = sums[_VALUE] / weight
    median, mode = np.where(count > 0, sums[_SUMS:], np.nan)
    correlation = _correlation(sums)[:, None]
    difference, span = np.full(mean.shape, np.nan), np.ones(len(days))
    difference[:, 1:-1], span[1:-1] = mean[:, 2:] - mean[:, :-2], days[2:] - days[:-2]
    return {
        "mean": mean,
        "median": median,
        "mode": mode,
        "spread": np.sqrt(np.maximum(sums[_VALUE2] / weight - mean**2, 0)),
        "uncertainty": np.sqrt(correlation * sums[_SD] ** 2 + (1 - correlation) * sums[_SD2]) / weight,
        "observed_share": sums[_OBSERVED] / count,
        "slope": difference / span,
        "difference": difference,
        "pixels": sums[_COUNT].astype(np.int64),
        "masked_pixels": masked.astype(np.int64),
        "snow_share": sums[_SNOW] / classified,
        "unseen_share": sums[_UNSEEN] / classified,
    }


def _correlation(sums: np.ndarray) -> np.ndarray:
    """How far each field's pixels err together, 0 to 1.

    The errors are unknown. But they are what the dates around could not foretell, and so are the bends in the pixels'
    curves, whose correlation stands in. With no bend to go by, the pixels are taken to err as one.
    """
    between_pixels = (sums[_BEND] ** 2 - sums[_BEND2]).sum(axis=1)
    at_most = ((sums[_BENDS] - 1) * sums[_BEND2]).sum(axis=1)
    return np.divide(between_pixels, at_most, out=np.ones(len(at_most)), where=at_most > 1e-9).clip(0, 1)
