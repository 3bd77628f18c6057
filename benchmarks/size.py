"""With TINY_BENCHMARKS set, a benchmark does as little as will run its code, and its figures mean nothing."""

import os
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def sized(full: T, tiny: T) -> T:
    return tiny if os.environ.get("TINY_BENCHMARKS") else full


def each(values: Iterable[T]) -> list[T]:
    """All of ``values``, or at the tiny size only the first."""
    return list(values)[: sized(None, 1)]
