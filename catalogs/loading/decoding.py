"""From stored numbers to physical values: which assets to read, then scaling, masks, indices and days."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from catalogs.access.lattice import Window
from catalogs.access.rasters import NO_FLAGS
from catalogs.errors import CatalogError
from catalogs.products import Index, Layer, QualityRule
from catalogs.search import Granule

Image = NDArray[np.float32]
Mask = NDArray[np.bool_]
Pixels = Mapping[str, NDArray[Any]]

# Reflectance at or below zero is a failed atmospheric correction, and would put NDVI at or beyond ±1.
_REFLECTANCE = (1e-6, 1.0001)
_NDVI = (-1.0001, 1.0001)


@dataclass(frozen=True)
class ReadOptions:
    """What to load, with which library for the fine scenes, and whether red and NIR are wanted as well."""

    index: Index = "ndvi"
    loader: Literal["stackstac", "odc"] | None = "stackstac"
    bands: bool = False
    offsets: Mapping[str, float] = field(default_factory=dict)
    """What each product, by name, reads too high in the index. It is taken off."""


@dataclass(frozen=True)
class Reading:
    """The assets of one granule that a load needs."""

    granule: Granule
    layers: Mapping[str, Layer]
    rules: tuple[QualityRule, ...]
    day_of_year: str | None

    @classmethod
    def plan(cls, granule: Granule, options: ReadOptions, *, days: bool) -> "Reading":
        recipe = granule.recipe
        bands = [options.index] if options.index in ("red", "nir") and not options.bands else ["red", "nir"]
        if options.index == "ndvi" and recipe.ndvi and (recipe.ndvi.asset in granule.assets or not recipe.red):
            bands = ["ndvi", "red", "nir"] if options.bands else ["ndvi"]
        layers = {band: layer for band in bands if (layer := recipe.layer(band))}
        if lacking := [f"'{band}'" for band in bands if band not in layers]:
            raise CatalogError(
                f"This index or method needs {' and '.join(lacking)}, for which product '{recipe.name}' names no "
                "asset. Add that under 'products' in the job file, or choose another --index."
            )
        rules = tuple(rule for rule in recipe.quality if rule.asset in granule.assets or not rule.optional)
        return cls(
            granule, layers, rules, recipe.day_of_year if days and recipe.day_of_year in granule.assets else None
        )

    @cached_property
    def dtypes(self) -> dict[str, str]:
        """Each asset's key, and the type in which it is read."""
        flags = [rule.asset for rule in self.rules] + ([self.day_of_year] if self.day_of_year else [])
        return {layer.asset: "float32" for layer in self.layers.values()} | dict.fromkeys(flags, "uint16")

    def size(self, window: Window) -> int:
        """The bytes that the assets take on ``window``."""
        return window.height * window.width * sum(np.dtype(name).itemsize for name in self.dtypes.values())


def decode(reading: Reading, pixels: Pixels) -> tuple[dict[str, Image], Mask]:
    """Physical values by band, and where they are all usable."""
    images = {}
    usable = _passes(reading.rules, pixels)
    for band, layer in reading.layers.items():
        stored = pixels[layer.asset]
        image = images[band] = stored * np.float32(layer.scale or 1)
        if layer.offset:
            image += np.float32(layer.offset)
        low, high = _NDVI if band == "ndvi" else _REFLECTANCE
        usable &= (image >= low) & (image <= high)
        if layer.nodata is not None and low <= layer.nodata * (layer.scale or 1) + (layer.offset or 0) <= high:
            usable &= stored != layer.nodata
        if layer.valid:
            usable &= (stored >= layer.valid[0]) & (stored <= layer.valid[1])
    return images, usable


def snow_cover(reading: Reading, pixels: Pixels) -> Mask | None:
    """Where the flags say snow under a clear sky; None if nowhere."""
    masks = [_passes([rule], pixels) for rule in reading.granule.recipe.snow if rule.asset in pixels]
    snow = np.logical_or.reduce(masks) if masks else None
    return snow if snow is not None and snow.any() else None


def shifted(images: dict[str, Image], index: Index, offset: float) -> dict[str, Image]:
    """The images of a sensor that reads ``offset`` too high in ``index``, without that. Red plus NIR stays the same."""
    if not offset:
        return images
    result = images | {index: compute_index(index, images) - np.float32(offset)}
    if index == "ndvi" and "red" in images:
        moved = (images["red"] + images["nir"]) * np.float32(offset / 2)
        result |= {"red": images["red"] + moved, "nir": images["nir"] - moved}
    return result


def _passes(rules: Iterable[QualityRule], pixels: Pixels) -> Mask:
    passes = np.ones(next(iter(pixels.values())).shape, bool)
    for rule in rules:
        flags = pixels[rule.asset]
        if rule.reject_bits:
            passes &= (flags & sum(1 << bit for bit in set(rule.reject_bits))) == 0
        else:
            passes &= flags != NO_FLAGS
        codes = _field(rule, flags)
        for code in rule.reject:
            passes &= codes != code
        if rule.keep:
            passes &= np.logical_or.reduce([codes == code for code in rule.keep])
    return passes


def _field(rule: QualityRule, flags: NDArray[np.uint16]) -> NDArray[Any]:
    if rule.bits is None:
        return flags
    first, last = rule.bits
    return (flags >> first) & ((1 << (last - first + 1)) - 1)


def weights(rules: Iterable[QualityRule], pixels: Pixels, usable: Mask) -> Image:
    """0 where not ``usable``, elsewhere the lowest weight that a rule gives."""
    weight = usable.astype(np.float32)
    for rule in rules:
        for code, lower in (rule.keep or {}).items():
            if lower < 1:
                np.minimum(weight, np.float32(lower), out=weight, where=_field(rule, pixels[rule.asset]) == code)
    return weight


def compute_index(index: Index, images: Mapping[str, Image]) -> Image:
    """The index, which means nothing where the images are not usable. It may be one of ``images`` itself."""
    if index in images:
        return images[index]
    red, nir = images["red"], images["nir"]
    with np.errstate(divide="ignore", invalid="ignore"):
        if index == "evi2":
            ratio: Any = np.float32(2.5) * (nir - red) / (nir + np.float32(2.4) * red + np.float32(1))
        else:
            ratio = nir - red
            ratio /= nir + red
    return ratio


def observed_days(granule: Granule, day_of_year: NDArray[np.uint16]) -> NDArray[np.datetime64]:
    """Each pixel's date; NaT for a day outside the granule's period, which may run into the next year."""
    days = np.arange(np.datetime64(granule.start), np.datetime64(granule.end) + np.timedelta64(1, "D"))
    by_number = np.full(368, np.datetime64("NaT", "D"))
    by_number[(days - days.astype("datetime64[Y]")).astype(int) + 1] = days
    return by_number.take(day_of_year, mode="clip")
