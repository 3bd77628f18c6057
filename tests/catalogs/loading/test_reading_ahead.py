"""Blocks that are fetched for the tiles to come: fewer opens, the same values, and no block read for nothing."""

import errno
import os
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock

import numpy as np
import pytest

from catalogs.access import rasters
from catalogs.access.blocks import BlockCache
from catalogs.access.lattice import Window
from catalogs.access.opening import Opener
from catalogs.errors import UnreadableInputs
from catalogs.loading import ahead, load_fine, read_ahead
from tests.support.archive import find, read_options, utm_grid

GRID = utm_grid(size=256)
WHOLE = Window.of(str(GRID.crs), GRID.transform, GRID.shape)
TILES = [GRID[y : y + 64, x : x + 64] for y in range(0, 256, 64) for x in range(0, 256, 64)]
FILES = 3 * 5  # Each scene has two bands and three layers of flags.
OPTIONS = read_options()


def load_tile(found, tile, window):
    if window:
        read_ahead(found, window, OPTIONS)
    return load_fine(found, tile, OPTIONS).values


@pytest.fixture
def scenes(archive):
    random = np.random.default_rng(0)
    return [archive.landsat(f"2021-06-0{day}", GRID, random.integers(8000, 12000, GRID.shape)) for day in (1, 2, 3)]


@pytest.fixture
def read_tiles(archive, scenes, monkeypatch):
    """Gives the tiles' values, how often each red file was opened, and how often each block was decoded."""
    use, opened = Opener.use, []
    monkeypatch.setattr(Opener, "use", lambda opener, asset, *rest: opened.append(asset) or use(opener, asset, *rest))

    def read(window, threads=1):
        cache, found = BlockCache(2**30), find(archive.catalog)
        cache.put, reds = Mock(wraps=cache.put), [granule.assets["red"] for granule in found]
        for module in (rasters, ahead):
            monkeypatch.setattr(module, "block_cache", lambda: cache)
        rasters._raster.cache_clear()
        opened.clear()
        with ThreadPoolExecutor(threads) as pool:
            values = list(pool.map(lambda tile: load_tile(found, tile, window), TILES))
        blocks = Counter(call.args[0] for call in cache.put.call_args_list)
        return values, [opened.count(red) for red in reds], list(blocks.values())

    return read


@pytest.mark.parametrize("threads", [1, 3])
def test_each_file_is_opened_once_and_the_values_stay_the_same(read_tiles, threads):
    (expected, opens_without, _), (values, opens, blocks) = read_tiles(None), read_tiles(WHOLE, threads)
    np.testing.assert_array_equal(values, expected)
    assert (opens_without, opens, blocks) == ([16] * 3, [1] * 3, [1] * (FILES * 16))


@pytest.mark.parametrize("fault", ["no file", "full disk"])
def test_nothing_is_read_ahead_into_a_cache_that_cannot_keep_it(read_tiles, monkeypatch, fault):
    expected = read_tiles(None)[0]
    if fault == "no file":
        monkeypatch.setattr("tempfile.TemporaryFile", Mock(side_effect=OSError))
    else:
        monkeypatch.setattr(os, "pwrite", Mock(side_effect=OSError(errno.ENOSPC, "No space left on device")))
    values, _, blocks = read_tiles(WHOLE)
    np.testing.assert_array_equal(values, expected)
    # A full disk shows only while the first tile is read. Without the check each of the 16 would read every block.
    assert max(blocks) <= (1 if fault == "no file" else 3)


def test_a_thread_reads_the_other_files_while_one_is_taken(archive, scenes, monkeypatch):
    found, use, opened = find(archive.catalog), Opener.use, []
    is_stalled, others_are_opened = threading.Event(), threading.Event()

    def stall_the_first(opener, asset, *rest):
        opened.append(asset)
        if len(opened) == 1:
            is_stalled.set()
            assert others_are_opened.wait(60)
        elif len(opened) == FILES:
            others_are_opened.set()
        return use(opener, asset, *rest)

    monkeypatch.setattr(Opener, "use", stall_the_first)
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(read_ahead, found, WHOLE, OPTIONS)
        assert is_stalled.wait(60)
        read_ahead(found, WHOLE, OPTIONS)
        first.result()
    assert len(opened) == FILES


def test_a_file_that_fails_ahead_of_need_is_still_reported(archive, scenes):
    found = find(archive.catalog)
    archive.file(scenes[1], "red").write_bytes(b"not an image")
    with pytest.raises(UnreadableInputs) as caught:
        load_tile(found, TILES[0], WHOLE)
    assert list(caught.value.failures) == [scenes[1]["id"]]
