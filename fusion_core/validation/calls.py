"""The Python calls: the DataArrays of ``fuse`` in, scores out."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import pandas as pd
import xarray as xr

from fusion_core.arrays import ArraySource
from fusion_core.errors import FusionError
from fusion_core.methods import METHODS
from fusion_core.model import Recipe
from fusion_core.stored_values import check_same_scale
from fusion_core.validation.comparison import Comparison, compare, in_threads
from fusion_core.validation.protocols import LeaveOneOut, Protocol, trials_of
from fusion_core.validation.sample import DEFAULT_PIXELS, Sample

Candidate = str | tuple[str, Mapping[str, Any]]


def validate(
    fine: xr.DataArray,
    coarse: xr.DataArray,
    methods: str | Iterable[Candidate] = tuple(METHODS),
    protocol: Protocol | None = None,
    *,
    pixels: int | None = DEFAULT_PIXELS,
    seed: int = 0,
    workers: int = 1,
) -> Comparison:
    """Hide fine images from each method, and score its predictions of them.

    Parameters
    ----------
    fine, coarse
        As for :func:`fusion_core.fuse`.
    methods
        Names, or ``(name, options)`` pairs, which are labelled like ``"kalman mode=forward"``. By default, all.
    protocol
        :class:`LeaveOneOut` (the default), :class:`CloudGaps`, :class:`Outage`, :class:`Latest` or :class:`MonteCarlo`.
    pixels
        About how many pixels of a larger area are scored. None scores them all.
    seed, workers
        The seed of every random choice, and how many trials run at once.

    Returns
    -------
    Comparison
        Its ``scores`` has a row for each method. Its ``at_jumps`` compares the methods at real jumps alone.

    Raises
    ------
    FusionError
        If the arrays or the options cannot be used, or there are too few clear images.
    """
    recipes = labelled_recipes([methods] if isinstance(methods, str) else methods)
    protocol = protocol or LeaveOneOut()
    if not isinstance(protocol, Protocol):
        raise FusionError(
            f"protocol is {protocol!r}; give LeaveOneOut(), CloudGaps(), Outage(), Latest() or MonteCarlo()."
        )
    sample = Sample.take(ArraySource.checked(fine, coarse), recipes.values(), pixels, seed)
    check_same_scale(sample.scenes)
    trials = trials_of(protocol, sample.days, sample.usable(), seed)
    return compare(sample, recipes, trials, protocol.keeps_pixels, partial(in_threads, workers))


def sweep(
    fine: xr.DataArray, coarse: xr.DataArray, method: str, grid: Mapping[str, Sequence[Any]], **settings: Any
) -> pd.DataFrame:
    """Score ``method`` with every combination of the option values in ``grid``, such as ``{"p": [1, 2, 4]}``.

    Returns a row per combination, the best first, with a column for each option and each measure.
    ``settings`` are those of :func:`validate`.
    """
    combinations = {label_of(method, options): options for options in combinations_of(grid)}
    comparison = validate(fine, coarse, [(method, options) for options in combinations.values()], **settings)
    if comparison.refused:
        raise FusionError(next(iter(comparison.refused.values())))
    chosen = pd.DataFrame([combinations[label] for label in comparison.scores.index], comparison.scores.index)
    return chosen.join(comparison.scores, lsuffix="_option")


def combinations_of(grid: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    for name, values in grid.items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise FusionError(f"The sweep of '{name}' needs a list of values to try, not {values!r}.")
    return [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]


def labelled_recipes(methods: Iterable[Candidate]) -> dict[str, Recipe]:
    pairs = [(method, {}) if isinstance(method, str) else method for method in methods]
    if not pairs:
        raise FusionError(f"There is no method to validate. Name one or more of: {', '.join(METHODS)}.")
    return {label_of(name, options): Recipe.parse(name, options) for name, options in pairs}


def label_of(name: str, options: Mapping[str, Any]) -> str:
    return " ".join([name, *(f"{option}={value}" for option, value in options.items())])
