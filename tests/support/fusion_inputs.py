"""Small inputs for fusion_core. Days are counted from 1 January 2021, which is day 0."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from fusion_core import fuse
from fusion_core.arrays import ArraySource
from fusion_core.cells import CellMap
from fusion_core.scene import Scene
from fusion_core.tiling import Window

DIMS = ("time", "y", "x")


def dates(days):
    return np.datetime64("2021-01-01", "ns") + np.asarray(days) * np.timedelta64(1, "D")


def cube(values, days, pixel=30.0):
    """``(time, y, x)`` values on a north-up grid whose corner is the same for every pixel size."""
    values = np.array(values, dtype=np.float32)
    y, x = ((np.arange(size) + 0.5) * pixel for size in values.shape[1:])
    return xr.DataArray(values, {"time": dates(days), "y": 4_000_000 - y, "x": 500_000 + x}, DIMS)


def flat(levels, days, shape=(4, 4), pixel=30.0):
    """One level for each whole image."""
    return cube(np.multiply.outer(levels, np.ones(shape)), days, pixel)


def composites(coarse, before=7, after=8):
    time = coarse["time"].values
    day = np.timedelta64(1, "D")
    return coarse.assign_coords(start=("time", time - before * day), end=("time", time + after * day))


def with_bands(index, seed=0):
    """Red and near infrared whose NDVI is ``index``."""
    brightness = np.random.default_rng(seed).uniform(0.18, 0.22, index.shape[1:]).astype(np.float32)
    bands = xr.concat([(1 - index) * brightness, (1 + index) * brightness], "band")
    return bands.assign_coords(band=["red", "nir"]).assign_attrs(index.attrs)


def block_means(images, factor):
    """Cells at the far edges may be partly filled."""
    return xr.DataArray(images, dims=DIMS).coarsen(y=factor, x=factor, boundary="pad").mean().values


def slow_bicubic(image, factor):
    """Keys's cubic convolution to ``factor`` times the size, with a pixel's own cell in place of those beyond."""

    def weights(cells):
        d = np.abs((np.arange(cells * factor)[:, None] + 0.5) / factor - 0.5 - np.arange(cells))
        return np.where(d < 1, 1.5 * d**3 - 2.5 * d**2 + 1, (d < 2) * (-0.5 * d**3 + 2.5 * d**2 - 4 * d + 2))

    down, across = map(weights, image.shape)
    beyond = 1 - np.outer(down.sum(axis=1), across.sum(axis=1))
    return down @ image @ across.T + beyond * np.kron(image, np.ones((factor, factor)))


def landscape(shape=(101, 67), factor=8, seed=0, cloud=0.3):
    """Six cloudy fine images, nine gappy composites, and the truth as a function of days, for a patchwork of fields."""
    random = np.random.default_rng(seed)
    rows, columns = np.indices(shape)
    level, amplitude, phase = random.random((3, *shape))[:, rows // 11, columns // 13]

    def truth(days):
        season = np.sin(np.asarray(days)[:, None, None] / 50 - phase)
        return 0.2 + 0.3 * level + (0.1 + 0.2 * amplitude) * season

    fine_days, coarse_days = [12, 28, 60, 76, 108, 124], np.arange(7, 140, 16)
    fine = truth(fine_days) + random.normal(0, 0.01, (6, *shape))
    sky = gaussian_filter(random.normal(size=fine.shape), (0, 5, 5))
    fine[sky < np.quantile(sky, cloud)] = np.nan
    coarse = block_means(truth(coarse_days), factor) + 0.02
    coarse += random.normal(0, 0.005, coarse.shape)
    coarse[random.random(coarse.shape) < cloud / 3] = np.nan
    return cube(fine, fine_days), composites(cube(coarse, coarse_days, 30.0 * factor)), truth


def aligned_pairs(shape=(19, 23), seed=0, bands=None):
    """Cloudy fine images on days 0, 20, 40 and 60, and coarse ones on the fine grid every ten days from -10 to 70."""
    random = np.random.default_rng(seed)
    size = (bands or 1, 1, *shape)
    ground, gain = random.uniform(0.15, 0.5, size), gaussian_filter(random.uniform(-2, 4.5, size), (0, 0, 2, 2))
    season = np.array([0, 0.02, 0.09, 0.16, 0.2, 0.21, 0.2, 0.1, 0.05])[:, None, None]
    coarse = gaussian_filter(ground, (0, 0, 2, 2)) + season + random.normal(0, 0.004, (size[0], 9, *shape))
    fine = ground + gain * season[1::2] + random.normal(0, 0.01, (size[0], 4, *shape))
    fine[:, random.random((4, *shape)) < 0.25] = np.nan

    def series(values, days):
        if bands is None:
            return cube(values[0], days)
        return xr.concat([cube(band, days) for band in values], "band").assign_coords(
            band=["red", "nir", "swir"][:bands]
        )

    return series(fine, range(0, 61, 20)), series(coarse, range(-10, 71, 10))


def fused(fine, coarse, days, method, **options):
    """The values alone, ``(day, y, x)``."""
    return fuse(fine, coarse, dates(days), method, **options)["ndvi"].values


def whole_scene(fine, coarse, cells=1):
    source = ArraySource.checked(fine, coarse)
    return source.read(Window(0, 0, *source.shape), 0, cells)


def clear_sides(series, days, day):
    """The indices of one pixel's last clear value on or before ``day`` and its first on or after, without repeats."""
    clear = [k for k, value in enumerate(series) if not np.isnan(value)]
    return sorted({*[k for k in clear if days[k] <= day][-1:], *[k for k in clear if days[k] >= day][:1]})


@dataclass(frozen=True)
class ShearedSource:
    """A whole scene, read through a coarse grid that leans against the fine one as MODIS's does."""

    scene: Scene
    shear: float

    @property
    def shape(self):
        return self.scene.window.shape

    def read(self, core, pixels, cells):
        window, whole = core.grow(pixels).clip(self.shape), self.scene
        rows = whole.cells.rows[window.slices]
        columns = whole.cells.columns[window.slices] + self.shear * rows
        around = CellMap.window_around(rows, columns, cells)
        down, across = (np.arange(side.start, side.stop) for side in around.slices)
        coarse = whole.coarse.values.take(down, axis=1, mode="wrap").take(across, axis=2, mode="wrap")
        return replace(
            whole,
            fine=replace(whole.fine, values=np.ascontiguousarray(whole.fine.values[(..., *window.slices)])),
            coarse=replace(whole.coarse, values=coarse),
            cells=CellMap(np.ascontiguousarray(rows), columns, around),
            window=window,
            core=core.within(window),
        )
