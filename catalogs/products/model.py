"""The description of a product. Built-in products and those of a job file share it."""

import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cache, lru_cache
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_serializer, model_validator

from catalogs.errors import CatalogError, suggest
from catalogs.products.coarse import COARSE, NASA_NAMES
from catalogs.products.fine import FINE

Index = Literal["ndvi", "evi2", "red", "nir"]
Role = Literal["fine", "coarse"]

# MODIS's collection, after a tile or an area of AppEEARS, and Sentinel-2's processing baseline.
_EDITION = re.compile(r"(?:(?<=\.h\d\dv\d\d)|(?<=\.aid\d{4}))\.\d{3}$|_N\d{4}(?=_R\d{3}_T)")


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple | dict) else [value]


def _as_texts(value: Any) -> Any:
    return value if isinstance(value, dict) else [str(entry) for entry in _as_list(value)]


def _as_weights(value: Any) -> Any:
    values = _as_list(value)
    return values if isinstance(values, dict) else {str(entry): 1.0 for entry in values}


def _as_span(value: Any) -> Any:
    """Accept 3, [3], [0, 1] and "0-1"."""
    ends = value.split("-") if isinstance(value, str) else _as_list(value)
    return [*ends, *ends] if len(ends) == 1 else ends


def _ordered(span: tuple[Any, Any]) -> tuple[Any, Any]:
    if span[0] > span[1]:
        raise ValueError(f"{span[0]} is above {span[1]}; give the lower end first")
    return span


def _regular_expression(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"not a regular expression: {error}") from None
    return pattern


Bit = Annotated[int, Field(ge=0, le=15)]
Code = Annotated[int, Field(ge=0, lt=0xFFFF)]
Weight = Annotated[float, Field(gt=0, le=1)]
Scale = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Offset = Annotated[float, Field(allow_inf_nan=False)]
Range = Annotated[tuple[float, float], AfterValidator(_ordered)]
Texts = Annotated[tuple[str, ...], BeforeValidator(_as_texts), Field(min_length=1)]


class _Data(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(str(key), cls.model_fields)}")
        return data


class Layer(_Data):
    """An asset that holds a physical quantity. What is left out is taken from the product."""

    asset: str = Field(description="The asset's key in the STAC items.")
    scale: Scale | None = Field(None, description="Physical value = stored × scale + offset.")
    offset: Offset | None = Field(None, description="Added after scaling.")
    nodata: float | None = Field(None, description="The stored value of a missing pixel.")
    valid: Range | None = Field(None, description="The lowest and highest stored values that are data.")


LayerOrKey = Annotated[Layer, BeforeValidator(lambda value: {"asset": value} if isinstance(value, str) else value)]


class QualityRule(_Data):
    """A test of one quality asset. A pixel must pass every rule, and gets the lowest weight that they give."""

    asset: str = Field(description="The quality asset's key in the STAC items.")
    reject_bits: Annotated[tuple[Bit, ...], BeforeValidator(_as_list)] = Field(
        (), description="Drop a pixel if any of these bits is set. Bit 0 is the lowest."
    )
    bits: Annotated[tuple[Bit, Bit], BeforeValidator(_as_span), AfterValidator(_ordered)] | None = Field(
        None, description="The first and last bit of the field that keep and reject test. Default: the whole value."
    )
    keep: Annotated[dict[Code, Weight], BeforeValidator(_as_weights), Field(min_length=1)] | None = Field(
        None, description="The only values to keep: a list, or a mapping from value to weight (1 is good)."
    )
    reject: Annotated[tuple[Code, ...], BeforeValidator(_as_list)] = Field((), description="Values to drop.")
    optional: bool = Field(False, description="Pass over this rule for an item that lacks the asset.")
    collection: str | None = Field(
        None, description="Take the asset from this other collection's item of the same day and tile."
    )

    @model_validator(mode="after")
    def _can_tell_pixels_apart(self) -> Self:
        if not (self.reject_bits or self.keep or self.reject):
            raise ValueError(f"the rule for '{self.asset}' tests nothing; give it keep, reject or reject_bits")
        highest = max([*(self.keep or ()), *self.reject], default=0)
        if self.bits and highest >> (self.bits[1] - self.bits[0] + 1):
            raise ValueError(f"bits {self.bits[0]} to {self.bits[1]} of '{self.asset}' cannot hold the value {highest}")
        return self


class Variant(_Data):
    """Settings that replace the product's own for some of its items."""

    when: dict[str, Texts] = Field(description="The items meant, written like the product's where.")
    red: LayerOrKey | None = Field(None, description="Replaces the product's red.")
    nir: LayerOrKey | None = Field(None, description="Replaces the product's nir.")
    scale: Scale | None = Field(None, description="Replaces the product's scale.")
    offset: Offset | None = Field(None, description="Replaces the product's offset.")
    quality: tuple[QualityRule, ...] | None = Field(None, description="Replaces the product's quality rules.")


class Product(_Data):
    """How to find, scale, mask and date the items of one sensor's product."""

    name: str = Field("", description="Set from the product's key in the job file.")
    like: str | None = Field(None, description="A built-in product that supplies the keys left out here.")
    role: Role | None = Field(None, description="Allow the product only as the fine or only as the coarse series.")
    collection: Texts = Field(description="The id of the STAC collection, or a list of them.")
    where: dict[str, Texts] = Field(
        {},
        description="Keep only items whose id, collection, platform or named property matches one of these "
        "patterns (* ? [abc]; case is ignored). An item that lacks the property is kept.",
    )

    red: LayerOrKey | None = Field(None, description="The asset of red reflectance.")
    nir: LayerOrKey | None = Field(None, description="The asset of near-infrared reflectance.")
    ndvi: LayerOrKey | None = Field(None, description="The asset of ready-made NDVI, preferred to red and nir.")
    scale: Scale = Field(description="Physical value = stored × scale + offset. Reflectance runs from 0 to 1.")
    offset: Offset = Field(0.0, description="Added after scaling.")
    nodata: float | None = Field(None, description="The stored value of a missing pixel, besides the file's own.")
    valid: Range | None = Field(None, description="The lowest and highest stored values that are data.")
    quality: tuple[QualityRule, ...] = Field((), description="The rules that mask clouds and weight pixels.")
    snow: tuple[QualityRule, ...] = Field((), description="A masked pixel that passes one of these is shown as snow.")
    variants: tuple[Variant, ...] = Field((), description="Exceptions for some items, applied in order.")

    period_days: int | None = Field(None, ge=1, le=366, description="Days in one item. Default: as the item says.")
    cadence_days: int | None = Field(
        None, ge=1, description="Days from one item to the next, for finding holes. Default: the usual gap."
    )
    date_from_id: bool = Field(False, description="Take the first day from the id's .AYYYYDDD. part.")
    day_of_year: str | None = Field(None, description="The asset that holds the day on which each pixel was seen.")

    resolution: float = Field(
        1000.0, gt=0, le=100_000, description="Rough cell size in metres, to search far enough around the area."
    )
    tile_properties: tuple[str, str] | None = Field(
        None, description="The properties that hold an item's column and row in the MODIS sinusoidal tile grid."
    )
    stamp: Annotated[str, AfterValidator(_regular_expression)] = Field(
        r"\.\d{13}$", description="A regular expression for the part of an id that grows when an item is reprocessed."
    )

    def __hash__(self) -> int:
        return hash((self.name, self.collection))

    @model_validator(mode="before")
    @classmethod
    def _inherit(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or data.get("like") is None:
            return data
        like = str(data["like"])
        if (name := NASA_NAMES.get(like, like)) not in built_in():
            raise ValueError(f"'{like}' is not a built-in product. {suggest(like, [*built_in(), *NASA_NAMES])}")
        parent = dict(built_in()[name])
        # The parent's exceptions must not undo what is set here.
        undone = dict.fromkeys(key for key in data if key in Variant.model_fields)
        return {**parent, "variants": [one.model_copy(update=undone) for one in parent["variants"]], **data}

    @model_validator(mode="after")
    def _has_values(self) -> Self:
        if not (self.ndvi or self.red or self.nir):
            raise ValueError("name the assets to read: red and nir, or ndvi")
        if self.red and self.nir and self.red.asset == self.nir.asset:
            raise ValueError(f"red and nir are both '{self.red.asset}'; each band needs an asset of its own")
        return self

    @model_serializer(mode="wrap")
    def _spell_out(self, serialize: Any) -> Any:
        """A dump that leaves out defaults would let the parent's values back in, so it names no parent."""
        return {key: value for key, value in serialize(self).items() if key != "like"}

    def layer(self, band: str) -> Layer | None:
        """The layer "red", "nir" or "ndvi" with the product's settings filled in, if there is one."""
        layer: Layer | None = getattr(self, band)
        if layer is None:
            return None
        return layer.model_copy(update={key: getattr(self, key) for key, value in layer if value is None})

    def acquisition(self, item_id: str) -> str:
        """The part of an id that stays the same when the item is reprocessed, also into a new edition."""
        return _EDITION.sub("", re.sub(self.stamp, "", item_id))

    def accepts(self, facts: Mapping[str, Any]) -> bool:
        """Whether an item passes ``where``. ``facts`` are its properties, id, collection and platform."""
        return all(facts.get(key) is None or _matches(facts[key], patterns) for key, patterns in self.where.items())

    def for_item(self, facts: Mapping[str, Any]) -> "Product":
        """The product with the variants applied that an item matches."""
        matches = tuple(number for number, variant in enumerate(self.variants) if self._applies(variant, facts))
        return _with_variants(self, matches) if matches else self

    def _applies(self, variant: Variant, facts: Mapping[str, Any]) -> bool:
        for key, patterns in variant.when.items():
            if facts.get(key) is None:
                raise CatalogError(
                    f"Item {facts['id']} has no '{key}', which decides how product '{self.name}' is read. "
                    "Add it to the items, or describe them under 'products' in the job file."
                )
            if not _matches(facts[key], patterns):
                return False
        return True


@cache
def built_in() -> dict[str, Product]:
    """The products that need no definition, by name."""
    rows = [(name, role, row) for role, table in (("fine", FINE), ("coarse", COARSE)) for name, row in table.items()]
    return {name: Product.model_validate({"name": name, "role": role, **row}) for name, role, row in rows}


@lru_cache(maxsize=256)
def _with_variants(product: Product, numbers: tuple[int, ...]) -> Product:
    """Cached so that items share one copy, which is then pickled once."""
    settings = (setting for number in numbers for setting in product.variants[number])
    return product.model_copy(update={key: value for key, value in settings if key != "when" and value is not None})


def _matches(value: Any, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(str(value).lower(), pattern.lower()) for pattern in patterns)
