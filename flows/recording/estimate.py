"""What a plan will cost. The rates are those of the benchmarks, scaled by how fast this machine compresses."""

import math
import time
import zlib
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from catalogs.access import cutting
from catalogs.access.assets import Asset
from catalogs.access.documents import is_remote
from catalogs.loading.decoding import Reading, ReadOptions
from catalogs.search import Granule, GranuleIndex
from flows.planning.plan import Plan, ground_of
from fusion_core.tiling import Window

_TILES_COUNTED = 200
_BLOCK_PIXELS = 512**2
_REQUESTS_TO_OPEN = 2
_REQUESTS_PER_ITEM = 11
# Stored bytes for each pixel, measured on real and on simulated imagery.
_BYTES_PER_OUTPUT, _BYTES_PER_SCENE = 8.0, 1.0
# Compressed bytes for each cell of a band and of flags, and for a granule whose server does not tell its size.
_BYTES_PER_CELL, _BYTES_PER_GRANULE = {"float32": 1.5, "uint16": 0.15}, 80_000_000
_JPEG_2000_BLOCK = 1024
_SECONDS = {
    "tiles": 0.03,
    "windows": 0.001,
    "reads": 0.001,
    "writes": 0.001,
    "pixels_read": 1.4e-7,
    "pixels_written": 4e-7,
}
_SECONDS_TO_START = 3.0
_SECONDS_TO_COMPRESS = 0.006


class Estimate(NamedTuple):
    """``shared_seconds`` are spread over the workers, and ``serial_seconds`` are not. Neither is spent waiting."""

    serial_seconds: float
    shared_seconds: float
    reads: int
    """Requests for input files."""
    writes: int
    """Requests to the output's store, which are mostly writes."""
    stored_bytes: float
    downloaded_bytes: float
    """Of the inputs, on one machine."""


def estimate(plan: Plan) -> Estimate:
    readings = [
        Reading.plan(granule, ReadOptions(variable, bands=plan.recipe.needs_bands), days=True)
        for variable in plan.variables
        for granule in plan.inputs_of(variable).granules
    ]
    # Each variable goes through its own assets, but each asset is fetched once.
    dtypes: dict[Granule, dict[str, str]] = {granule: {} for granule in plan.inputs.granules}
    uses: Counter[int] = Counter()
    for reading in readings:
        dtypes[reading.granule] |= reading.dtypes
        uses[id(reading.granule)] += len(reading.dtypes)
    files = {id(granule): len(assets) for granule, assets in dtypes.items()}
    index, tiles = GranuleIndex(plan.inputs.granules), plan.tiles[:: len(plan.tiles) // _TILES_COUNTED + 1]
    sample: Counter[str] = Counter()
    for tile in tiles:
        sample.update(_counts(plan, tile, index, files, uses))
    counts = {name: count * len(plan.tiles) / len(tiles) for name, count in sample.items()}
    counts["reads"] = max(counts["reads"], sum(files.values())) + _REQUESTS_TO_OPEN * sum(files.values())
    counts["writes"] += (_REQUESTS_PER_ITEM + 2 * (len(plan.variables) - 1)) * len(plan.due) * len(plan.blocks)
    rates = _SECONDS | {"pixels_fused": plan.recipe.method.seconds_per_megapixel / 1e6}
    slowness = _time_to_compress() / _SECONDS_TO_COMPRESS
    return Estimate(
        slowness * _SECONDS_TO_START,
        slowness * sum(rate * counts[name] for name, rate in rates.items()),
        round(counts["reads"]),
        round(counts["writes"]),
        counts["bytes"],
        _whole_files(plan.inputs.granules) + sum(_blocks_fetched(plan, *entry) for entry in dtypes.items()),
    )


def _whole_files(granules: Sequence[Granule]) -> float:
    """The bytes of the HDF files that are not in the cache yet. One file stands for all that are named like it."""
    layers = (asset for one in granules for asset in one.assets.values() if asset.layer and is_remote(asset.href))
    kinds = defaultdict(list)
    for asset in {(asset.href, asset.member): asset for asset in layers}.values():
        if not cutting.is_fetched(asset):
            kinds[asset.href.rpartition("/")[2].partition(".")[0] if not asset.member else asset.href].append(asset)
    return sum(len(assets) * _size_of(assets[len(assets) // 2]) for assets in kinds.values())


def _size_of(asset: Asset) -> int:
    return (asset.member.size if asset.member else cutting.download_bytes(asset)) or _BYTES_PER_GRANULE


def _blocks_fetched(plan: Plan, granule: Granule, dtypes: dict[str, str]) -> float:
    """The bytes of a granule's remote rasters that lie under the job's ground, in whole blocks."""
    if (grid := granule.grid) is None:
        return 0
    west, south, east, north = ground_of(plan.geobox, Window(0, 0, *plan.series.shape)).bounds_in(grid.lattice.crs)
    left, bottom, right, top = grid.bounds
    width = (min(east, right) - max(west, left)) / grid.lattice.cell_width if west < east else grid.width
    height = (min(north, top) - max(south, bottom)) / grid.lattice.cell_height
    total = 0.0
    for key, dtype in dtypes.items():
        asset = granule.assets.get(key)
        if asset is None or asset.layer or not is_remote(asset.href):
            continue
        if asset.member and asset.member.is_compressed:
            total += asset.member.size
            continue
        block = _JPEG_2000_BLOCK if asset.href.endswith(".jp2") else math.isqrt(_BLOCK_PIXELS)
        cells = min(max(width, 0) + block, grid.width) * min(max(height, 0) + block, grid.height)
        # Speckle hardly compresses.
        total += cells * (4 if granule.product.role == "radar" and dtype == "float32" else _BYTES_PER_CELL[dtype])
    return total


def _counts(plan: Plan, tile: Window, index: GranuleIndex, files: dict[int, int], uses: Counter[int]) -> dict[str, int]:
    """``files`` counts each granule's assets, and ``uses`` how often they are read for a tile."""
    variables = len(plan.variables)
    window = tile.grow(plan.recipe.margin.pixels).clip(plan.series.shape)
    granules, dates = index.touching(ground_of(plan.geobox, window)), len(plan.due)
    fine = [one for one in granules if one.product.role == "fine"]
    # The cube of a result that is continued has its earlier inputs already.
    new = {(one.product.role, one.day) for one in granules if not plan.previous or one.day >= plan.due[0]}
    scenes = sum(role == "fine" for role, _ in new)
    passes = sum(role == "radar" for role, _ in new)
    images = variables * (scenes + 2 * (len(new) - scenes - passes)) + passes
    # A pass costs about as much to read and to use as two scenes.
    radar = [one for one in granules if one.product.role == "radar"]
    fine += radar * 2
    chunks = math.prod(math.ceil(side / plan.series.chunk) for side in tile.shape)
    return {
        "tiles": variables,
        "windows": sum(uses[id(one)] for one in granules),
        "reads": sum(files[id(one)] for one in fine) * tile.size // _BLOCK_PIXELS,
        # Each output chunk is read again for its COG, and each tile checks in and leaves a receipt.
        "writes": chunks * (images + 2 * dates * len(plan.series.layers)) + 2,
        "pixels_read": variables * window.size * len(fine),
        "pixels_fused": variables * window.size * dates,
        "pixels_written": variables * tile.size * dates,
        "bytes": round(variables * tile.size * (dates * _BYTES_PER_OUTPUT + scenes * _BYTES_PER_SCENE))
        + tile.size * passes,
    }


def _time_to_compress() -> float:
    content, times = np.random.default_rng(0).integers(0, 500, 100_000, np.int16).tobytes(), []
    for _ in range(5):
        start = time.perf_counter()
        zlib.compress(content, 1)
        times.append(time.perf_counter() - start)
    return min(times)
