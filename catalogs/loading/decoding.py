"""From stored numbers to physical values: which assets to read, then scaling, masks and days."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import iand, ior
from pathlib import PurePath
from typing import Any, Literal, Protocol

import numba
import numpy as np
from numpy.typing import NDArray

from catalogs.access.assets import ReadFailure
from catalogs.access.lattice import Window
from catalogs.access.rasters import NO_FLAGS
from catalogs.errors import CatalogError, redact
from catalogs.products import Layer, QualityRule
from catalogs.search import Granule

Image = NDArray[np.float32]
Mask = NDArray[np.bool_]
Pixels = Mapping[str, NDArray[Any]]

# The atmospheric correction takes water and deep shade a little below zero. Further below, it has failed.
_REFLECTANCE = (-0.03, 1.0001)
_NDVI = (-1.0001, 1.0001)
_LARGEST_INTEGER_SCALE, _LARGEST_PHYSICAL_VALUE, _ROWS_CHECKED = 0.001, 2, 32
_NAN = np.float32(np.nan)


class Variable(Protocol):
    """A quantity that follows from some bands."""

    @property
    def name(self) -> str: ...

    @property
    def bands(self) -> tuple[str, ...]: ...

    @property
    def is_ndvi(self) -> bool: ...

    def __call__(self, bands: Mapping[str, Image]) -> Image: ...


@dataclass(frozen=True)
class ReadOptions:
    """What to load, with which library, and whether red and NIR are wanted as well."""

    variable: Variable
    loader: Literal["stackstac", "odc"] = "stackstac"
    bands: bool = False
    offsets: Mapping[str, float] = field(default_factory=dict)
    """What each product, by name, reads too high in the variable. It is taken off."""


@dataclass(frozen=True)
class Reading:
    """The assets of one granule that a load needs."""

    granule: Granule
    layers: Mapping[str, Layer]
    rules: tuple[QualityRule, ...]
    day_of_year: str | None

    @classmethod
    def plan(cls, granule: Granule, options: ReadOptions, *, days: bool) -> "Reading":
        recipe, variable = granule.recipe, options.variable
        if recipe.role == "radar":
            return cls.of_radar(granule)
        bands, ready_made = list(variable.bands), recipe.bands.get("ndvi")
        if variable.is_ndvi and ready_made and (ready_made.asset in granule.assets or "red" not in recipe.bands):
            bands = ["ndvi"]
        bands += ["red", "nir"] * options.bands
        layers = {band: layer for band in bands if (layer := recipe.layer(band))}
        if lacking := [f"'{band}'" for band in dict.fromkeys(bands) if band not in layers]:
            raise CatalogError(
                f"{variable.name}, with this method, needs {' and '.join(lacking)}, for which product '{recipe.name}' "
                "names no asset. Add that under 'products' in the job file, or choose another product."
            )
        rules = tuple(rule for rule in recipe.rules_for(layers) if rule.asset in granule.assets or not rule.optional)
        return cls(
            granule, layers, rules, recipe.day_of_year if days and recipe.day_of_year in granule.assets else None
        )

    @classmethod
    def of_radar(cls, granule: Granule) -> "Reading":
        """The polarisations that the item has. With none, its read fails on the product's first."""
        recipe = granule.recipe
        names = [name for name, layer in recipe.bands.items() if layer.asset in granule.assets] or [*recipe.bands][:1]
        layers = {name: layer for name in names if (layer := recipe.layer(name))}
        rules = tuple(rule for rule in recipe.rules_for(layers) if rule.asset in granule.assets or not rule.optional)
        return cls(granule, layers, rules, None)

    @cached_property
    def dtypes(self) -> dict[str, str]:
        """Each asset's key, and the type in which it is read. A band that a rule tests is still a measurement."""
        flags = [rule.asset for rule in self.rules] + ([self.day_of_year] if self.day_of_year else [])
        bands = {layer.asset: "float32" for layer in self.layers.values()}
        return bands | {key: "uint16" for key in flags if key not in bands}

    @cached_property
    def scaling(self) -> NDArray[np.float32]:
        """For each band: its scale, offset and range of physical values, and its nodata and range of stored ones."""

        def row(band: str, layer: Layer) -> tuple[float, ...]:
            physical = (
                layer.scale or 1,
                layer.offset or 0,
                *(layer.limits or (_NDVI if band == "ndvi" else _REFLECTANCE)),
            )
            return *physical, np.nan if layer.nodata is None else layer.nodata, *(layer.valid or (-np.inf, np.inf))

        return np.array([row(*entry) for entry in self.layers.items()], np.float32)

    def size(self, window: Window) -> int:
        """The bytes that the assets take on ``window``."""
        return window.height * window.width * sum(np.dtype(name).itemsize for name in self.dtypes.values())


def checked_storage(reading: Reading, key: str, stored: NDArray[Any]) -> NDArray[Any]:
    """``stored``, unless it holds physical values where the product has whole numbers that are still to be scaled."""
    scale = next((layer.scale or 1 for layer in reading.layers.values() if layer.asset == key), 1)
    if scale > _LARGEST_INTEGER_SCALE or reading.granule.product.role == "radar":
        return stored
    sample = stored[:: len(stored) // _ROWS_CHECKED + 1]
    if not (sample > 0).any():
        sample = stored  # A small clip may lie between those rows.
    fractions = sample[np.abs(sample - np.rint(sample)) > 0]
    # Resampling leaves fractions too, but of the product's own large numbers.
    if fractions.size and np.median(np.abs(fractions)) < _LARGEST_PHYSICAL_VALUE:
        name = PurePath(redact(reading.granule.assets[key].href)).name
        raise ReadFailure(
            f"{name} holds values that are scaled already, where {reading.granule.product.name} has whole numbers to "
            f"be multiplied by {scale:g}; use the original, or give such files a product with 'scale: 1'"
        )
    return stored


def decode(reading: Reading, pixels: Pixels) -> dict[str, Image]:
    """Physical values by band. All are NaN where any is not usable."""
    stored = tuple(np.require(pixels[layer.asset], requirements=["C", "W"]) for layer in reading.layers.values())
    images = np.empty((len(stored), *stored[0].shape), np.float32)
    usable = passes(reading.rules, pixels)
    if "ndvi" not in reading.layers and all(
        layer.nodata != 0 and not layer.limits for layer in reading.layers.values()
    ):
        # No ground is stored as 0 in every band. That is fill, whether the product says so or not.
        usable &= reduce(ior, (band != 0 for band in stored))
    _scale_and_mask(stored, reading.scaling, usable, images)
    return dict(zip(reading.layers, images, strict=True))


@numba.njit(nogil=True, cache=True)
def _scale_and_mask(stored: tuple[Image, ...], scaling: np.ndarray, usable: Mask, images: Image) -> None:
    """Row by row, so that each image goes through memory once. ``usable`` is narrowed by the values."""
    for y, is_usable in enumerate(usable):
        for band in range(len(stored)):
            (scale, offset, low, high, nodata, least, most), row = scaling[band], stored[band][y]
            for x in range(len(row)):
                value, is_valid = row[x] * scale + offset, (row[x] != nodata) & (row[x] >= least) & (row[x] <= most)
                is_usable[x] &= is_valid & (value >= low) & (value <= high)
        for band in range(len(stored)):
            scale, offset, row, image = scaling[band, 0], scaling[band, 1], stored[band][y], images[band, y]
            for x in range(len(row)):
                value = row[x] * scale + offset
                image[x] = value if is_usable[x] else _NAN


def snow_cover(reading: Reading, pixels: Pixels) -> Mask | None:
    """Where the flags say snow under a clear sky; None if nowhere."""
    masks = [passes([rule], pixels) for rule in reading.granule.recipe.snow if rule.asset in pixels]
    snow = reduce(ior, masks) if masks else None
    return snow if snow is not None and snow.any() else None


def values_of(granule: Granule, images: Mapping[str, Image], options: ReadOptions) -> Image:
    """The variable from the decoded ``images``, less the offset of the granule's product."""
    values = images["ndvi"] if "ndvi" in images else options.variable(images)
    offset = options.offsets.get(granule.product.name, 0)
    return values - np.float32(offset) if offset else values


def red_and_nir(granule: Granule, images: Mapping[str, Image], options: ReadOptions) -> tuple[Image, Image]:
    """The two bands, moved so that their NDVI is without its product's offset. Their sum stays the same."""
    red, nir = images["red"], images["nir"]
    offset = options.offsets.get(granule.product.name, 0)
    if not (offset and options.variable.is_ndvi):
        return red, nir
    moved = (red + nir) * np.float32(offset / 2)
    return red + moved, nir - moved


def passes(rules: Iterable[QualityRule], pixels: Pixels) -> Mask:
    """Where a pixel passes all the ``rules``."""
    masks = [mask for rule in rules for mask in _conditions(rule, pixels[rule.asset])]
    return reduce(iand, masks) if masks else np.ones(next(iter(pixels.values())).shape, bool)


def _as_flags(stored: NDArray[Any]) -> NDArray[np.uint16]:
    """A band's stored numbers as they would be read from a file of flags."""
    if stored.dtype == np.uint16:
        return stored
    return np.where(np.isfinite(stored), stored, NO_FLAGS).astype(np.int64).astype(np.uint16)


def _conditions(rule: QualityRule, stored: NDArray[Any]) -> Iterator[Mask]:
    """``stored`` holds flags, or the float32 of a band that the rule tests."""
    if rule.reject_bits:
        yield (_as_flags(stored) & sum(1 << bit for bit in set(rule.reject_bits))) == 0
    else:
        yield stored != NO_FLAGS if stored.dtype == np.uint16 else ~np.isnan(stored)
    codes = _field(rule, stored)
    yield from (codes != code for code in rule.reject)
    if rule.keep:
        yield reduce(ior, (codes == code for code in rule.keep))


def _field(rule: QualityRule, stored: NDArray[Any]) -> NDArray[Any]:
    if rule.bits is None:
        # A code names a negative number as it does in a file of flags: 65535 is -1.
        return stored if stored.dtype == np.uint16 else np.where(stored <= -1, stored + np.float64(2**16), stored)
    (first, last), flags = rule.bits, _as_flags(stored)
    return (flags >> first if first else flags) & ((1 << (last - first + 1)) - 1)


def weights(rules: Iterable[QualityRule], pixels: Pixels, usable: Mask) -> Image:
    """0 where not ``usable``, elsewhere the lowest weight that a rule gives."""
    weight = usable.astype(np.float32)
    for rule in rules:
        for code, lower in (rule.keep or {}).items():
            if lower < 1:
                np.minimum(weight, np.float32(lower), out=weight, where=_field(rule, pixels[rule.asset]) == code)
    return weight


def observed_days(granule: Granule, day_of_year: NDArray[np.uint16]) -> NDArray[np.datetime64]:
    """Each pixel's date; NaT for a day outside the granule's period, which may run into the next year."""
    days = np.arange(np.datetime64(granule.start), np.datetime64(granule.end) + np.timedelta64(1, "D"))
    by_number = np.full(368, np.datetime64("NaT", "D"))
    by_number[(days - days.astype("datetime64[Y]")).astype(int) + 1] = days
    return by_number.take(_as_flags(day_of_year), mode="clip")
