"""Fill the block cache for the tiles to come, so that a file is opened once for all of them."""

from collections.abc import Sequence
from concurrent.futures import wait
from contextlib import suppress

from catalogs.access.assets import ReadFailure
from catalogs.access.blocks import block_cache
from catalogs.access.documents import is_remote
from catalogs.access.lattice import Window
from catalogs.access.opening import Opener
from catalogs.access.rasters import Raster
from catalogs.access.threads import network_pool
from catalogs.errors import ServiceError
from catalogs.loading.decoding import Reading, ReadOptions
from catalogs.search import Granule


def read_ahead(granules: Sequence[Granule], window: Window, options: ReadOptions) -> None:
    """Cache the blocks under ``window`` of the scenes that lie on its lattice. Failures are left to the reads."""
    opener = Opener()
    remote, local = list[tuple[Raster, Granule]](), list[tuple[Raster, Granule]]()
    # Nothing is tried twice here, since the read that needs a file has its own patience.
    opener.stop()

    def cache(raster: Raster, granule: Granule) -> None:
        # Threads that want the same files each take those that no other is reading.
        if block_cache().room and not raster.is_being_read:
            with suppress(ReadFailure, ServiceError):
                raster.cache(window, opener, granule.assets.values())

    for granule in granules:
        if granule.grid and granule.grid.lattice == window.lattice and window.may_touch(granule.grid):
            keys = Reading.plan(granule, options, days=False).dtypes
            assets = [granule.assets[key] for key in keys if key in granule.assets]
            for asset in assets:
                if not (raster := Raster.of(asset)).is_cached(window):
                    (remote if is_remote(asset.href) else local).append((raster, granule))
    started = [network_pool().submit(cache, *files) for files in remote]
    for files in local:
        cache(*files)
    wait(started)
