"""What a method is: typed options, scene statistics, a margin, and a prediction for one tile."""

import dataclasses
import math
import sys
import types
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Generic, Literal, NamedTuple, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np

from fusion_core.errors import FusionError, unknown_name
from fusion_core.scene import FineSeries, Scene

OptionsT = TypeVar("OptionsT")
StatisticsT = TypeVar("StatisticsT")


class Margin(NamedTuple):
    """How far around a pixel its prediction looks. The three reaches into the fine images add up."""

    pixels: int = 0
    """Fine pixels."""
    cell_widths: float = 0
    """Fine pixels again, as a distance in widths of a true coarse cell."""
    whole_cells: int = 0
    """Every fine pixel of this many rings of true coarse cells, the pixel's own cell being the first."""
    coarse_cells: int = 1
    """Rings of true coarse cells whose values are read around all of those pixels."""
    days: int = 96
    """How long before the first wanted date, and after the last, inputs still matter."""


class Estimate(NamedTuple):
    """A method's answer for a scene's core. The first two are ``(day, y, x)``, and the caller may change them."""

    values: np.ndarray
    """float32, finite wherever either sensor ever saw the pixel."""
    sd: np.ndarray | None = None
    """float32 standard deviation of the error, for a method that has one."""
    screened: FineSeries | None = None
    """The fine series of the whole scene with NaN wherever the method did not use it, if that is more than its gaps.

    Only its days and its NaN are read.
    """
    by_radar: np.ndarray | None = None
    """bool ``(day, y, x)``: where radar has real weight in the value."""


@dataclass(frozen=True)
class NoOptions:
    pass


@dataclass(frozen=True)
class Method(Generic[OptionsT, StatisticsT]):
    summary: str
    options: type[OptionsT]
    """A frozen dataclass whose fields are made by :func:`option`."""
    fit: Callable[[Sequence[Scene], OptionsT], StatisticsT]
    """Scene statistics from the sample patches: small, picklable, and the same for the same patches."""
    margin: Callable[[OptionsT], Margin]
    predict: Callable[[Scene, np.ndarray, StatisticsT, OptionsT], Estimate]
    """The scene's core on strictly increasing days, which may lie anywhere in or beyond the inputs' span."""
    has_uncertainty: bool = False
    needs_bands: Callable[[OptionsT], bool] = lambda _: False
    region_pixels: int = 4096
    """The side of the regions of a large area, each of which is fitted by itself."""
    least_side: int = 0
    """A job whose grid has fewer pixels a side is fitted and predicted together with the ground around it."""
    seconds_per_megapixel: float = 0.02
    """About what one core takes to predict a million pixels on one date, with the default options."""
    citation: str = ""
    doi: str = ""
    fine_copies: float = 1
    """The memory that a prediction needs for each fine image, in units of what it needs for each wanted date."""
    uses_radar: bool = False
    radar_gain: Callable[[StatisticsT], float | None] = lambda _: None
    """The share by which radar lowered the error on the run's own hidden images; None without radar."""


def option(default: Any, description: str, *, minimum: float = -math.inf, maximum: float = math.inf) -> Any:
    """A field of an options dataclass: a bool, int, float or Literal, any of which may allow None."""
    return dataclasses.field(default=default, metadata={"description": description, "range": (minimum, maximum)})


def require_odd(name: str, width: int) -> None:
    """Refuse a window with no centre. For the ``__post_init__`` of an options dataclass."""
    if width % 2 == 0:
        raise FusionError(f"The option '{name}' must be odd, to have a centre; use {width - 1} or {width + 1}.")


def parse_options(method_name: str, kind: type[OptionsT], given: Mapping[str, object]) -> OptionsT:
    """Check ``given`` against the fields of ``kind``."""
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    hints = get_type_hints(kind)
    checked = {}
    for name, value in given.items():
        if name not in fields:
            raise unknown_name(f"{method_name} option", name, fields)
        checked[name] = _check(f"{method_name} option '{name}'", value, hints[name], *fields[name].metadata["range"])
    return kind(**checked)


def _check(label: str, value: object, hint: Any, minimum: float, maximum: float) -> object:
    if get_origin(hint) in (Union, types.UnionType):
        if value is None:
            return None
        hint = next(choice for choice in get_args(hint) if choice is not type(None))
    if get_origin(hint) is Literal:
        if value not in get_args(hint):
            raise unknown_name(f"value of {label}:", value, get_args(hint))
        return value
    if hint is bool:
        if not isinstance(value, bool | np.bool_):
            raise FusionError(f"The {label} must be true or false, not {value!r}.")
        return bool(value)
    if isinstance(value, bool) or not isinstance(value, Integral if hint is int else Real):
        raise FusionError(f"The {label} must be {'a whole number' if hint is int else 'a number'}, not {value!r}.")
    if not max(minimum, -sys.float_info.max) <= cast(float, value) <= min(maximum, sys.float_info.max):
        allowed = f"at least {minimum:g}" if maximum == math.inf else f"from {minimum:g} to {maximum:g}"
        raise FusionError(f"The {label} must be {allowed}, not {value}.")
    return hint(value)
