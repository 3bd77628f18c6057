"""One pixel of one item, read on the calling thread."""

import numpy as np
from shapely.geometry.base import BaseGeometry

from catalogs.access.assets import ReadFailure
from catalogs.access.lattice import WGS84, Window, transformer
from catalogs.access.opening import Opener
from catalogs.access.rasters import Raster
from catalogs.errors import UnreadableInputs
from catalogs.loading.decoding import Reading, ReadOptions, checked_storage, decode, values_of
from catalogs.loading.radar import decode_power
from catalogs.search import Granule


def read_pixel(granule: Granule, area: BaseGeometry, options: ReadOptions) -> float:
    """The variable in the item's pixel that is nearest to a point of ``area``; NaN where it is masked.

    Of radar it is the power in the first polarisation.
    """
    reading, opener, point = Reading.plan(granule, options, days=True), Opener(), area.representative_point()
    window, pixels = None, {}
    for key, dtype in reading.dtypes.items():
        try:
            if key not in granule.assets:
                raise ReadFailure("the item has no such asset")
            raster = Raster.of(granule.assets[key])
            if window is None:
                grid = raster.header(opener).window
                row, column = grid.lattice.position(*transformer(WGS84, grid.lattice.crs).transform(point.x, point.y))
                row = np.clip(row, grid.row, grid.row + grid.height - 1)
                column = np.clip(column, grid.column, grid.column + grid.width - 1)
                window = Window(grid.lattice, int(row), int(column), 1, 1)
            pixels[key] = checked_storage(reading, key, raster.fetch(window, dtype, opener)())
        except ReadFailure as failure:
            raise UnreadableInputs({granule.id: f"asset '{key}': {failure}"}) from None
    if granule.product.role == "radar":
        return next(iter(decode_power(reading, pixels).values())).item()
    return values_of(granule, decode(reading, pixels), options).item()
