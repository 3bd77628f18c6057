"""A variable: how it follows from bands, and which values it can take."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fusion_core.variables.formula import (
    UNBOUNDED,
    Span,
    Term,
    evaluate,
    is_linear,
    normalised_difference,
    parse_formula,
    span_of,
)


class Band(NamedTuple):
    """A quantity that a sensor measures, with its lowest and highest possible values."""

    title: str
    span: Span
    unit: str = "1"


REFLECTANCE = (-0.03, 1.0001)
"""The atmospheric correction takes water and deep shade a little below zero. Further below, it has failed."""

BANDS = {
    "blue": Band("Blue reflectance", REFLECTANCE),
    "green": Band("Green reflectance", REFLECTANCE),
    "red": Band("Red reflectance", REFLECTANCE),
    "nir": Band("Near-infrared reflectance", REFLECTANCE),
    "swir1": Band("Shortwave-infrared reflectance, 1.6 µm", REFLECTANCE),
    "swir2": Band("Shortwave-infrared reflectance, 2.2 µm", REFLECTANCE),
}

# In a formula that is not linear, a reflectance counts as at least its own noise, and the denominator of a normalised
# difference as at least a few times that. Otherwise the index of dark water would swing between -1 and 1, and beyond.
_DARKEST_BAND, _LEAST_DENOMINATOR = np.float32(0.005), np.float32(0.03)
# Round figures for a crop, a forest, dry soil, wet soil, stubble and water, in the order of BANDS.
_COVERS = (
    (0.02, 0.06, 0.03, 0.52, 0.19, 0.08),
    (0.02, 0.04, 0.02, 0.28, 0.12, 0.05),
    (0.13, 0.19, 0.26, 0.33, 0.43, 0.38),
    (0.05, 0.07, 0.09, 0.13, 0.17, 0.14),
    (0.08, 0.13, 0.18, 0.3, 0.38, 0.24),
    (0.04, 0.05, 0.04, 0.02, 0.01, 0.01),
)
_SAMPLES = 2000
# A formula with a pole is taken to be near it once its value lies this many usual spans outside the usual span.
_SPANS_TO_A_POLE = 5
# Without a pole it may go this far. If its bounds were wider still, 32 bits could not tell its usual values apart.
_SPANS_STORED = 1e5


@dataclass(frozen=True)
class Variable:
    """``formula`` is arithmetic on the ``inputs``, which are bands by name. A band's formula is its own name."""

    name: str
    title: str
    formula: str
    inputs: tuple[tuple[str, Band], ...]
    subject: str = ""
    """What a published index is used for, such as "vegetation", "water" or "burn"."""
    reference: str = ""
    """The address of the paper that defines a published index."""

    @property
    def bands(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.inputs)

    @property
    def is_band(self) -> bool:
        return self.formula == self.name

    @property
    def is_ndvi(self) -> bool:
        """Whether a product's ready-made NDVI is this very quantity."""
        return normalised_difference(self._term) == ("nir", "red")

    @property
    def unit(self) -> str:
        """That of a band. Nothing is known of a formula's."""
        return self.inputs[0][1].unit if self.is_band else "1"

    @cached_property
    def bounds(self) -> Span:
        """The lowest and highest values that the variable can have. A fused value is held within them."""
        if self._is_normalised:
            return -1.0, 1.0
        if self.is_band:
            return self._span
        (low, high), (least, most) = self.usual, self._span
        reach = (_SPANS_TO_A_POLE if self._span == UNBOUNDED else _SPANS_STORED) * (high - low)
        return max(least, low - reach), min(most, high + reach)

    @cached_property
    def usual(self) -> Span:
        """The values that it mostly has, judged on mixtures of common covers; NaN if it has no value on them."""
        random = np.random.default_rng(0)
        mixtures = random.dirichlet(np.full(len(_COVERS), 0.2), _SAMPLES) @ np.array(_COVERS)
        sample = dict(zip(BANDS, mixtures.T, strict=True))
        sample |= {name: random.uniform(*band.span, _SAMPLES) for name, band in self.inputs if name not in BANDS}
        values = self._evaluate({name: band.astype(np.float32) for name, band in sample.items()})
        values = values[np.isfinite(values)]
        low, high = np.percentile(values, [1, 99]).tolist() if values.size else (np.nan, np.nan)
        return low, high

    @property
    def rises_with_leaves(self) -> bool:
        """Whether a published index is higher for a crop than for wet soil."""
        crop, soil = self._evaluate(dict(zip(BANDS, np.array(_COVERS, np.float32)[[0, 3]].T, strict=True)))
        return bool(crop > soil)

    @property
    def leaf_sign(self) -> int:
        """1 if it is higher for a crop and a forest than for dry soil and stubble, -1 if lower, and 0 if not known."""
        if not set(self.bands) <= BANDS.keys():
            return 0
        covers = dict(zip(BANDS, np.array(_COVERS, np.float32).T, strict=True))
        crop, forest, soil, _, stubble, _ = self._evaluate(covers)
        return int(np.sign(np.nan_to_num(crop + forest - soil - stubble)))

    def __call__(self, bands: Mapping[str, np.ndarray]) -> np.ndarray:
        """The variable from float32 physical values. It is NaN where a band is, and at or near a pole of the formula.

        For a band, the result is the given array itself.
        """
        values = self._evaluate(bands)
        if self.is_band or self._is_normalised:
            return values
        # Rounding may take a value just past an end of the span, where it is still good.
        ends = zip(self.bounds, self._span, UNBOUNDED, strict=True)
        low, high = (infinity if bound == end else bound for bound, end, infinity in ends)
        return np.where((values > low) & (values < high), values, np.float32(np.nan))

    def _evaluate(self, bands: Mapping[str, np.ndarray]) -> np.ndarray:
        bands = {**bands, **{name: np.maximum(bands[name], _DARKEST_BAND) for name in self._floored}}
        if self._is_normalised and (pair := normalised_difference(self._term)):
            first, second = (bands[name] for name in pair)
            return (first - second) / np.maximum(first + second, _LEAST_DENOMINATOR)
        return evaluate(self._term, bands)

    @cached_property
    def _term(self) -> Term:
        return parse_formula(self.formula)

    @cached_property
    def _floored(self) -> tuple[str, ...]:
        return () if is_linear(self._term) else tuple(name for name, band in self.inputs if band.span == REFLECTANCE)

    @cached_property
    def _is_normalised(self) -> bool:
        return normalised_difference(self._term) is not None and len(self._floored) == 2

    @cached_property
    def _span(self) -> Span:
        spans = {name: band.span for name, band in self.inputs}
        return span_of(self._term, spans | dict.fromkeys(self._floored, (float(_DARKEST_BAND), REFLECTANCE[1])))
