"""Catalogs of Landsat and MODIS for any made-up truth. Days are counted from 1 January 2021, which is day 0."""

from datetime import date, timedelta

import numpy as np
from scipy import ndimage

from catalogs.result import open_result
from catalogs.simulation.modis import cell_centres, period_starts
from tests.support.archive import CLEAR, CLOUD, Archive, modis_grid, utm_grid
from tests.support.jobs import succeed

SIZE = 64
GRID, CELLS = utm_grid(size=SIZE), modis_grid()
SNOW = 30048
TEXTURE = 0.1 * ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(SIZE, SIZE)), 2)


def day(number):
    return date(2021, 1, 1) + timedelta(int(number))


def square(side, middle=SIZE // 2):
    mask = np.zeros((SIZE, SIZE), bool)
    mask[middle - side // 2 :, middle - side // 2 :][:side, :side] = True
    return mask


def box(rows=slice(1, SIZE - 1), columns=slice(1, SIZE - 1)):
    """A box in degrees whose job has just these pixels, if they are few."""
    return tuple(GRID[rows, columns].extent.buffer(-10).to_crs(4326).boundingbox)


def write_made_up(folder, shared, truth, first=0, last=364, landsat=lambda _: CLEAR, modis=lambda _: 0, dark=None):
    """``truth(day)`` is an NDVI image. Landsat passes on day 6 and every 16 days from it.

    ``landsat(day)`` gives a scene's flags, or None for no scene, and ``modis(day)`` a look's reliability. Cloud and
    snow hide the truth. ``dark(red, nir)`` may change the two bands.
    """
    archive, random = Archive(folder, shared), np.random.default_rng(1)
    for number in range(first + (6 - first) % 16, last + 1, 16):
        if (flags := landsat(number)) is not None:
            ndvi = truth(number) + random.normal(0, 0.004) + random.normal(0, 0.008, (SIZE, SIZE))
            ndvi = np.where(np.isin(flags, [CLOUD, SNOW]), 0, ndvi)
            bands = 0.2 * (1 - ndvi), 0.2 * (1 + ndvi)
            bands = dark(*bands) if dark else bands
            archive.landsat(str(day(number)), GRID, *(np.rint((band + 0.2) / 2.75e-5) for band in bands), qa=flags)
    centres = cell_centres(CELLS, GRID) - 0.5
    for start in period_starts(day(first), day(last - 15)):
        looks = (start - day(0)).days + random.permutation(16)
        seen = min(looks, key=modis)
        ndvi = ndimage.map_coordinates(ndimage.gaussian_filter(truth(seen), 3.5), centres, order=1, mode="mirror")
        ndvi = (ndvi + 0.02 + random.normal(0, 0.008, ndvi.shape)) * (modis(seen) == 0)
        archive.mod13q1(str(start), np.rint(ndvi * 1e4), modis(seen), day(seen).timetuple().tm_yday, grid=CELLS)
    return archive.catalog


def run(catalog, out, first, last, step=2, **keys):
    """What the command said, and its cube on the made-up grid, with days as its ``time``."""
    said = succeed(
        "run", **{"bbox": box()} | keys, catalog=catalog, out=out, start=day(first), end=day(last), step=step
    ).out
    cube = open_result(out).cube().load()
    cube = cube.assign_coords(time=(cube.time.values - np.datetime64(day(0))) // np.timedelta64(1, "D"))
    return said, cube.reindex({axis: GRID.coordinates[axis].values for axis in "yx"})
