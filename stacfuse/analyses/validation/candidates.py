"""Which methods a validation compares, with which options."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from catalogs.errors import CatalogError, suggest
from flows.job.file import parse_scalar
from flows.job.model import Job
from flows.job.request import Request
from fusion_core.methods import BASELINES, DEFAULT_METHOD, METHODS, WITHOUT_COARSE, find_method
from fusion_core.model import Recipe
from fusion_core.validation.calls import combinations_of, label_of

_MOST_COMBINATIONS = 500


@dataclass(frozen=True)
class Candidates:
    """``ranked`` is keyed by method name and holds the baselines too; ``swept`` is keyed by name and options."""

    ranked: dict[str, Recipe]
    swept: dict[str, Recipe]

    @classmethod
    def choose(cls, job: Job, methods: Sequence[str] = (), sweeps: Sequence[str] = ()) -> "Candidates":
        """``methods``, or else all. The job's options go to each that has them of the methods that were named.

        Each of ``sweeps`` is like ``wp.p=1,2,4``; those of one method are tried in every combination.
        """
        grids = _grids(sweeps)
        request = Request.resolve(job.model_copy(update={"method": DEFAULT_METHOD, "options": {}}))
        able = list(METHODS if request.coarse else WITHOUT_COARSE)
        names = list(dict.fromkeys([*(methods or able), *grids, *(name for name in BASELINES if name in able)]))
        named = methods or ([job.method] if "method" in job.model_fields_set else names)
        known = {name: {field.name for field in fields(find_method(name).options)} for name in [*named, *names]}
        for name in [name for name in known if name not in able]:
            raise CatalogError(
                f"The method {name} needs a coarse series. With --coarse none, or none that gives the variable, choose "
                f"from: {', '.join(able)}."
            )
        offered = set().union(*(known[name] for name in named))
        for option in job.options.keys() - offered:
            advice = suggest(option, offered) if offered else "They take none."
            raise CatalogError(f"'{option}' is not an option of {', '.join(named)}. {advice}")
        options = {name: {k: v for k, v in job.options.items() if name in named and k in known[name]} for name in names}
        swept = {
            label_of(name, values): Recipe.parse(name, options[name] | values)
            for name, grid in grids.items()
            for values in combinations_of(grid)
        }
        return cls({name: Recipe.parse(name, options[name]) for name in names}, swept)

    def within(self, bounds: tuple[float, float]) -> "Candidates":
        """The candidates with their values held to a variable's ``bounds``."""
        groups = self.ranked, self.swept
        return Candidates(*({name: replace(recipe, bounds=bounds) for name, recipe in one.items()} for one in groups))

    @property
    def recipes(self) -> list[Recipe]:
        return [*self.ranked.values(), *self.swept.values()]


def changed_options(recipe: Recipe) -> list[str]:
    """The options that are not at their defaults, each as ``--option`` takes it."""
    values = ((field, getattr(recipe.options, field.name)) for field in fields(recipe.options))
    return [f"{field.name}={_spelt(value)}" for field, value in values if value != field.default]


def _spelt(value: object) -> str:
    return "null" if value is None else str(value).lower().removesuffix(".0")


def _grids(sweeps: Sequence[str]) -> dict[str, dict[str, list[Any]]]:
    grids: dict[str, dict[str, list[Any]]] = defaultdict(dict)
    for text in sweeps:
        target, _, listed = text.partition("=")
        method, _, option = target.strip().lower().partition(".")
        values = [parse_scalar(value.strip()) for value in listed.split(",") if value.strip()]
        if not (method and option and values):
            raise CatalogError(f"Cannot use --sweep '{text}'. Write it as METHOD.OPTION=VALUE,VALUE,...")
        grids[method].setdefault(option.replace("-", "_"), []).extend(values)
    count = sum(math.prod(map(len, grid.values())) for grid in grids.values())
    if count > _MOST_COMBINATIONS:
        raise CatalogError(
            f"The sweeps make {count:,} combinations; the most is {_MOST_COMBINATIONS}. List fewer values."
        )
    return grids
