"""How the kernels are compiled. NaN keeps its meaning, and sums keep their order, so that tiles cannot show."""

from collections.abc import Callable
from typing import Any

from numba.extending import register_jitable

from fusion_core.lanes import cached

ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

kernel: Callable[[Callable], Any] = cached(**ARITHMETIC)
"""For a function that Python calls."""
inner: Callable[[Callable], Any] = register_jitable(_nrt=False, **ARITHMETIC)
"""For one that only kernels call, and that makes no array. It compiles in about half the time."""
