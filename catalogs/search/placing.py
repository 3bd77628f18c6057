"""Where an item lies, according to its files. Loading names the items whose files cannot be opened."""

from contextlib import suppress
from dataclasses import replace

import shapely

from catalogs.access import cutting, hdf
from catalogs.access.assets import ReadFailure
from catalogs.access.documents import is_remote
from catalogs.access.lattice import Window
from catalogs.access.opening import Opener
from catalogs.access.rasters import Raster
from catalogs.search.granule import Granule


def with_layers(granule: Granule) -> Granule:
    """A local HDF file may be a subset, of the tile and of the layers."""
    file = next((asset for asset in granule.assets.values() if asset.layer and not is_remote(asset.href)), None)
    if file is None:
        return granule
    with suppress(ReadFailure), cutting.on_disk(file) as path, hdf.open_fields(path) as fields:
        present = {key: asset for key, asset in granule.assets.items() if hdf.plain_name(key) in fields}
        if present:
            return replace(granule, assets=present, grid=fields[hdf.plain_name(next(iter(present)))].window)
    return granule


def with_grid(granule: Granule, opener: Opener) -> Granule:
    """Take from a file the grid that its item does not state."""
    with suppress(ReadFailure):
        if granule.grid is None and (keys := granule.value_keys or list(granule.assets)):
            return replace(granule, grid=Raster.of(granule.assets[keys[0]]).header(opener).window)
    return granule


def true_grid(granule: Granule) -> Window | None:
    return with_grid(with_layers(granule), Opener()).grid


def shared_ground(one: Granule, other: Granule) -> float:
    """The part of the first item's grid that the second's covers, from 0 to 1. It is 0 if either is unknown."""
    if (ours := true_grid(one)) is None or (theirs := true_grid(other)) is None:
        return 0.0
    box = shapely.box(*ours.bounds)
    return box.intersection(shapely.box(*theirs.bounds_in(ours.lattice.crs))).area / box.area
