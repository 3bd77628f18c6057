"""The vectors of fusion_core.lanes beside numpy."""

import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from fusion_core import lanes
from fusion_core.lanes import (
    aligned_zeros,
    any_lane,
    both_under_two,
    broadcast,
    floor,
    gather,
    lane_bits,
    load,
    prefetch,
    split,
    store,
    total,
    transposed,
    where,
    zeros,
)


@numba.njit
def arithmetic(values, result):
    short, long = load(values, 1, 8), load(values, 9, 16)
    store(result, 0, where((long < short) & (long == long) | (long > 1), abs(long) / 3 - short, 2 * short + 1))
    return total(short), any_lane(short > 1), any_lane(short > 9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_number_stands_for_every_lane_and_a_short_vector_is_repeated(dtype):
    values, result = np.random.default_rng(0).normal(size=25).astype(dtype), np.zeros(17, dtype)
    values[12] = np.nan
    short, long = np.tile(values[1:9], 2), values[9:]
    assert arithmetic(values, result) == (pytest.approx(values[1:9].sum()), True, False)
    expected = np.where((long < short) | (long > 1), abs(long) / 3 - short, 2 * short + 1)
    np.testing.assert_allclose(result, [*expected, 0], atol=1e-6)


def test_lanes_are_moved_as_numpy_moves_them():
    @numba.njit
    def move(values, places, result):
        store(result, (0, 0), transposed(load(values, (0, 0), 64)))
        prefetch(values, (2**40, 0))  # Far beyond the array, which must do no harm.
        store(result, (8, 0), broadcast(values, (2, 3), 2))
        store(result, (10, 0), gather(values, places, 3))
        store(result, (11, 0), floor(load(values, (0, 0), 8) / 2 - 2))

    values, result = np.arange(64, dtype=np.float32).reshape(8, 8), np.zeros((12, 8), np.float32)
    places = np.array([5, -3, 60, 5, 0, 17, 2, 41])
    move(values, places, result)
    np.testing.assert_array_equal(result, [*values.T, [19] * 8, [20] * 8, places + 3, values[0] // 2 - 2])


def test_exponents_tell_which_lanes_are_both_under_two():
    @numba.njit
    def bits(pair):
        first, second = split(zeros(16) + load(pair, (0, 0), 16))
        return lane_bits(both_under_two(first, second))

    values = np.float32([0, -1e-40, 0.7, -1.9999999, 2, -3e38, np.inf, np.nan])
    for shift in range(8):
        pair = np.stack([values, np.roll(values, shift)])
        assert bits(pair) == np.packbits((abs(pair) < 2).all(axis=0), bitorder="little")[0]


def test_aligned_zeros_begin_on_a_line_of_the_cache():
    arrays = [aligned_zeros(size) for size in range(1, 9)]
    assert [(len(each), each.ctypes.data % 64, each.any()) for each in arrays] == [(n, 0, False) for n in range(1, 9)]


def test_an_edit_of_lanes_compiles_its_kernels_again_and_nothing_else_does(tmp_path):
    (package := tmp_path / "fusion_core").mkdir()
    (package / "__init__.py").touch()
    (package / "user.py").write_text("from .lanes import LANES, cached\n@cached()\ndef width(): return LANES")
    script = "from fusion_core.user import width; print(width(), len(width.stats.cache_hits))"

    def width_and_cache_hits(count):
        (package / "lanes.py").write_text(Path(lanes.__file__).read_text().replace("LANES = 8", f"LANES = {count}"))
        return subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, text=True).split()

    assert [width_and_cache_hits(count) for count in (8, 8, 4)] == [["8", "0"], ["8", "1"], ["4", "0"]]


def test_no_module_that_uses_lanes_caches_its_kernels_in_another_way():
    sources = {path: path.read_text() for path in Path(lanes.__file__).parent.rglob("*.py")}
    users = [path for path, text in sources.items() if "fusion_core.lanes import" in text]
    assert len(users) > 10
    assert [path for path in users if "cache=True" in sources[path]] == []
