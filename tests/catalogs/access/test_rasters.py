"""Reading through the block cache, and the map between lattices, each against the plain way of doing it."""

import errno
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Transformer

from catalogs.access import rasters
from catalogs.access.assets import ReadFailure
from catalogs.access.blocks import BlockCache
from catalogs.access.lattice import Window
from catalogs.access.opening import Asset, Opener
from catalogs.access.rasters import Raster
from catalogs.loading import load_fine
from tests.support.archive import find, modis_grid, read_options, utm_grid, write_tiff
from tests.support.file_server import FileServer


def window_of(grid):
    return Window.of(str(grid.crs), grid.transform, grid.shape)


@pytest.mark.parametrize("layout", [{}, {"tiled": False, "blockysize": 3}], ids=["tiles", "strips"])
@pytest.mark.parametrize("capacity", [0, 40_000, 2**30])
def test_any_window_equals_a_slice_whatever_is_cached(tmp_path, monkeypatch, layout, capacity):
    cache = BlockCache(capacity)
    monkeypatch.setattr(rasters, "block_cache", lambda: cache)
    random, grid = np.random.default_rng(0), utm_grid(size=300)[:200]
    stored = random.integers(-5, 100, grid.shape.yx).astype(np.int16)
    stored[:128, :128], stored[128:, 128:] = 7, 9  # Blocks of one value.
    write_tiff(tmp_path / "a.tif", grid, stored, nodata=7, **layout)
    raster, file = Raster(Asset(str(tmp_path / "a.tif"))), window_of(grid)
    padded = {
        "float32": np.pad(np.where(stored == 7, np.nan, stored), 300, constant_values=np.nan),
        "uint16": np.pad(stored, 300, constant_values=-1).astype(np.uint16),
    }
    for dtype in list(padded) * 15:
        top, left, height, width = *random.integers(-100, 290, 2).tolist(), *random.integers(1, 200, 2).tolist()
        window = Window(file.lattice, file.row + top, file.column + left, height, width)
        pixels = raster.fetch(window, dtype, Opener())()
        np.testing.assert_array_equal(pixels, padded[dtype][300 + top :, 300 + left :][:height, :width])


@pytest.fixture
def three_blocks(tmp_path):
    """Their values, and ``read(first, stop, before)`` of some, which calls ``before`` ahead of each of GDAL's reads."""
    grid = utm_grid(size=192)[:64]
    stored = np.random.default_rng(0).random(grid.shape.yx, np.float32)
    write_tiff(tmp_path / "a.tif", grid, stored)
    raster = Raster(Asset(str(tmp_path / "a.tif")))
    raster.header(Opener())

    def read(first, stop, before=lambda: None):
        def use(asset, action, reader):
            def attempt(file):
                return action(SimpleNamespace(read=lambda *band, window: before() or file.read(*band, window=window)))

            try:
                return Opener().use(asset, attempt, reader)
            except TimeoutError:
                return Opener().use(asset, attempt, reader)

        return raster.fetch(window_of(grid[:, 64 * first : 64 * stop]), "float32", SimpleNamespace(use=use))()

    return stored, read


def test_a_read_that_breaks_off_goes_on_with_the_blocks_that_it_lacks(three_blocks):
    stored, read = three_blocks
    read(1, 2)
    before = Mock(side_effect=[None, TimeoutError, None])
    np.testing.assert_array_equal(read(0, 3, before), stored)
    assert before.call_count == 3


def test_a_thread_waits_only_for_its_own_blocks_and_takes_over_those_that_failed(three_blocks):
    stored, read = three_blocks
    started, may_fail = threading.Event(), threading.Event()

    def stall():
        started.set()
        may_fail.wait(60)
        raise ReadFailure("lost")

    with ThreadPoolExecutor(2) as pool:
        stalled = pool.submit(read, 0, 1, stall)
        assert started.wait(60)
        waiting = pool.submit(read, 0, 2)
        np.testing.assert_array_equal(read(2, 3), stored[:, 128:])
        assert not stalled.done()
        assert not waiting.done()
        may_fail.set()
        assert isinstance(stalled.exception(60), ReadFailure)
        np.testing.assert_array_equal(waiting.result(60), stored[:, :128])


@given(st.sets(st.tuples(st.integers(0, 4), st.integers(0, 4))))
def test_rectangles_hold_each_missing_block_once(blocks):
    rectangles = rasters._rectangles(sorted(blocks))
    assert sorted((row, column) for rows, columns in rectangles for row in rows for column in columns) == sorted(blocks)


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(1, 200), st.booleans()), max_size=40))
def test_the_ring_gives_back_what_was_put_or_nothing_and_stays_in_bounds(puts):
    cache, stored = BlockCache(1000), {}
    for number, (key, width, varies) in enumerate(puts):
        block = np.full((3, width), number, np.int16)
        block[1, -1] += varies
        cache.put(key, block)
        if block.nbytes <= 1000:
            stored[key] = block
            assert key in cache
        for one, whole in stored.items():
            np.testing.assert_array_equal(cache.get(one, np.s_[1:3]), whole[1:3] if one in cache else None)
    assert os.fstat(cache._file.fileno()).st_size <= 1000


def test_the_cache_works_without_the_calls_that_windows_lacks(monkeypatch):
    monkeypatch.delattr(os, "pread")
    monkeypatch.delattr(os, "pwrite")
    cache = BlockCache(200)
    for number in range(1, 6):
        cache.put(number, np.eye(3) * number)
        np.testing.assert_array_equal(cache.get(number, np.s_[1:2]), [[0, number, 0]])
    assert (cache.get(3, np.s_[0:3]), cache.get(4, np.s_[0:3]).trace()) == (None, 12)


def test_a_full_disk_only_turns_the_cache_off(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    cache = BlockCache(1000)
    with monkeypatch.context() as full:
        full.setattr(os, "pwrite", refuse)
        cache.put("a", np.eye(3))
    assert (cache.get("a", np.s_[0:3]), cache.room) == (None, 0)
    cache.put("a", np.eye(3))
    assert cache.room == 1000


def test_a_disk_that_stays_full_is_not_taken_for_free_when_the_ring_comes_round(monkeypatch):
    cache, write = BlockCache(720), os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda file, content, at: write(file, content, at) if at < 144 else 0)
    rooms = [cache.put(number, np.eye(3)) or cache.room for number in range(25)]
    assert rooms == [720] * 2 + [0] * 23
    monkeypatch.undo()
    cache.put("once there is space", np.eye(4))
    assert cache.room == 720


def test_tiles_with_margins_on_many_threads_fetch_each_block_once(archive):
    grid = utm_grid(size=1024)
    path = archive.file(archive.landsat(grid=grid), "red")
    write_tiff(path, grid, np.random.default_rng(0).integers(8000, 20000, (1024, 1024), np.uint16), blockxsize=256)
    spans = [np.s_[max(first - 64, 0) : min(first + 320, 1024)] for first in range(0, 1024, 256)]
    with FileServer(archive.folder) as server, ThreadPoolExecutor(3) as pool:
        found = find(f"{server.url}/{archive.catalog.name}")
        list(pool.map(lambda tile: load_fine(found, tile, read_options()), [grid[y, x] for y in spans for x in spans]))
    assert sum(request.method == "HEAD" for request in server.requests) == 5
    assert server.bytes_sent < 1.2 * path.stat().st_size


@pytest.mark.parametrize(("site", "epsg"), [((15.3, 45.2), 32633), ((-150, 70), 32605), ((180, -17), 32660)])
def test_the_index_map_is_within_a_centimetre_or_two_of_proj(site, epsg):
    grid, cells = utm_grid(site, epsg, size=101), window_of(modis_grid()).lattice
    x, y = np.meshgrid(*(grid.coordinates[axis].values for axis in "xy"))
    exact = cells.position(*Transformer.from_crs(epsg, cells.crs, always_xy=True).transform(x, y))
    assert np.abs(np.subtract(window_of(grid).centres_on(cells), exact)).max() * cells.metres < 0.02
