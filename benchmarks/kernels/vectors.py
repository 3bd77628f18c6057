"""Check that the inner loops which are left to the compiler become vector instructions."""

import re
from typing import Any

import numba
from numba import boolean, float32, int32, int64
from numba.types import UniTuple

from benchmarks.size import each
from benchmarks.table import Row
from fusion_core.methods import classes, gap_filling, kalman_filter
from fusion_core.methods.multiscale import corrections, gaps
from fusion_core.methods.multiscale.loops import compiled, filters, spreading

_LINE, _IMAGE, _CUBE = float32[::1], float32[:, ::1], float32[:, :, ::1]
_SPREADING = numba.typeof(gaps.Spreading())
_LOOPS = [
    (corrections._add_terms, (*(_IMAGE,) * 4, _LINE, UniTuple(float32, corrections.TERMS))),
    (spreading._misses, (_CUBE, _CUBE, _IMAGE, _IMAGE, _SPREADING, *(int64,) * 4, _LINE, int64)),
    (spreading._guide, (*(_CUBE,) * 3, *(int64,) * 4, float32, boolean, _LINE, int64)),
    (
        spreading._finish,
        (_CUBE, _CUBE, _IMAGE, _IMAGE, _SPREADING, *(int64,) * 4, _LINE, int64, _CUBE, UniTuple(int64, 2)),
    ),
    (filters._blur, (_CUBE, int64, _CUBE)),
    (filters._add_weighted, (_IMAGE,) * 3),
    (kalman_filter._interpolate, (_LINE, numba.float64, _IMAGE, _IMAGE, *(int64,) * 3)),
    (gap_filling._fill, (_IMAGE, int64[::1], float32, _LINE, _LINE)),
    (classes._assign, (float32[:, :, ::1], _IMAGE, int32[:, ::1])),
]
# Arithmetic on several float32 at once, on x86 and on ARM.
_PACKED = re.compile(r"\bv?(?:add|sub|mul|div|sqrt|fn?madd\d+)ps\b|\bf(?:add|sub|mul|div|sqrt|mla)\b.*\.4?s\b")
# A few such instructions also come from pairing scalar ones.
_FEWEST_IN_A_LOOP = 6


def measure() -> list[Row]:
    scalar = [loop for loop, signature in each(_LOOPS) if packed_instructions(loop, signature) < _FEWEST_IN_A_LOOP]
    name = "inner loops in vector instructions" + "".join(f"; not {loop.__name__}" for loop in scalar)
    return [Row(name, len(_LOOPS) - len(scalar), len(_LOOPS), 1, "loops", "all that were inspected")]


def packed_instructions(kernel: Any, signature: tuple) -> int:
    """Compile afresh, since code that came from the cache cannot be inspected."""
    options = getattr(kernel, "targetoptions", compiled.ARITHMETIC)
    fresh = numba.jit(signature, **options)(getattr(kernel, "py_func", kernel))
    return len(_PACKED.findall(fresh.inspect_asm(fresh.signatures[0])))
