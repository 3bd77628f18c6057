"""The description of a product. Built-in products and those of a job file share it."""

import re
from collections.abc import Collection, Iterable, Mapping
from fnmatch import fnmatchcase
from functools import cache, lru_cache
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_serializer, model_validator

from catalogs.errors import CatalogError, suggest
from catalogs.products.coarse import COARSE, NASA_NAMES
from catalogs.products.fine import FINE
from catalogs.products.patterns import NamePattern
from catalogs.products.radar import POLARISATIONS, RADAR

Index = Literal["ndvi", "evi2", "red", "nir"]
Role = Literal["fine", "coarse", "radar"]
USUAL_BANDS = ("red", "nir", "ndvi", "blue", "green", "swir1", "swir2", *POLARISATIONS)
"""The six reflectances, a ready-made NDVI and radar's polarisations, whose meanings and limits need no telling."""

# Assets of the built-in products that hold none of the usual bands.
_OTHER_QUANTITIES = re.compile(r"rededge|^B(0[15-79]|10)$|coastal|cirrus|nir09|lwir|_EVI|_b05|_Band5|_SWIR1_")
_LARGEST_LIMIT = 1_000_000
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


def _storable(limits: tuple[float, float]) -> tuple[float, float]:
    """Limits set the step in which a band is stored, so wider ones would round its values away."""
    largest = max(map(abs, limits))
    if largest > _LARGEST_LIMIT or limits[1] - limits[0] < max(1 / _LARGEST_LIMIT, largest / 1000):
        raise ValueError(
            f"the limits {limits[0]:g} and {limits[1]:g} must be well apart, and within ±{_LARGEST_LIMIT:,}; give "
            "those that the quantity really has, or change its unit with 'scale' and 'offset'"
        )
    return limits


def _regular_expression(pattern: str) -> str:
    try:
        re.compile(pattern)
    except re.error as error:
        raise ValueError(f"not a regular expression: {error}") from None
    return pattern


def _known_keys(data: Any, known: list[str]) -> Any:
    for key in data if isinstance(data, Mapping) else ():
        if key not in known:
            raise ValueError(f"unknown key '{key}'. {suggest(str(key), known)}")
    return data


def _with_bands_gathered(data: Any) -> Any:
    if not isinstance(data, Mapping) or not isinstance(bands := data.get("bands") or {}, Mapping):
        return data
    others = {key: value for key, value in data.items() if key not in USUAL_BANDS}
    return others | {"bands": {**bands, **{key: data[key] for key in USUAL_BANDS if key in data}}}


def _in_order(bands: Any) -> Any:
    """Without the bands that are null. The first gives an item its grid, so the order must not vary."""
    if not isinstance(bands, Mapping):
        return bands
    return {name: bands[name] for name in dict.fromkeys([*USUAL_BANDS, *bands]) if bands.get(name) is not None}


def _as_layer(value: Any) -> Any:
    """A key stands for its asset, and a number for that band of the asset "image"."""
    if isinstance(value, int) and not isinstance(value, bool):
        return {"asset": f"image#{value}"}
    return {"asset": value} if isinstance(value, str) else value


def _as_files(value: Any) -> Any:
    return {"image": value} if isinstance(value, str) else value


def _file_pattern(pattern: str) -> str:
    NamePattern(pattern)
    return pattern


FilePattern = Annotated[str, Field(max_length=200), AfterValidator(_file_pattern)]
Bit = Annotated[int, Field(ge=0, le=15)]
Code = Annotated[int, Field(ge=0, lt=0xFFFF)]
Weight = Annotated[float, Field(gt=0, le=1)]
Scale = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Offset = Annotated[float, Field(allow_inf_nan=False)]
Range = Annotated[tuple[float, float], AfterValidator(_ordered)]
Limits = Annotated[tuple[Offset, Offset], AfterValidator(_ordered), AfterValidator(_storable)]
BandName = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,39}$")]
Texts = Annotated[tuple[str, ...], BeforeValidator(_as_texts), Field(min_length=1)]


class _Data(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, data: Any) -> Any:
        return _known_keys(data, list(cls.model_fields))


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


class Layer(_Data):
    """An asset that holds a physical quantity. What is left out is taken from the product."""

    asset: str = Field(description="The asset's key in the STAC items.")
    scale: Scale | None = Field(None, description="Physical value = stored × scale + offset.")
    offset: Offset | None = Field(None, description="Added after scaling.")
    nodata: float | None = Field(None, description="The stored value of a missing pixel.")
    valid: Range | None = Field(None, description="The lowest and highest stored values that are data.")
    limits: Limits | None = Field(
        None, description="The lowest and highest physical values. A band that is not one of the six needs them."
    )
    unit: str = Field("1", max_length=20, description="The unit of the physical values, such as K.")
    quality: tuple[QualityRule, ...] = Field((), description="More rules, which apply only where this band is used.")


LayerOrKey = Annotated[Layer, BeforeValidator(_as_layer)]
Bands = Annotated[dict[BandName, LayerOrKey], BeforeValidator(_in_order)]


class _WithBands(_Data):
    """The usual bands may be written as keys of their own, as in ``red: B04``."""

    @model_validator(mode="before")
    @classmethod
    def _name_unknown_keys(cls, data: Any) -> Any:
        return _known_keys(_with_bands_gathered(data), [*cls.model_fields, *USUAL_BANDS])


class Variant(_WithBands):
    """Settings that replace the product's own for some of its items."""

    when: dict[str, Texts] = Field(description="The items meant, written like the product's where.")
    bands: Bands = Field({}, description="Replace the product's bands of the same names.")
    scale: Scale | None = Field(None, description="Replaces the product's scale.")
    offset: Offset | None = Field(None, description="Replaces the product's offset.")
    quality: tuple[QualityRule, ...] | None = Field(None, description="Replaces the product's quality rules.")


class Product(_WithBands):
    """How to find, scale, mask and date the items of one sensor's product."""

    name: str = Field("", description="Set from the product's key in the job file.")
    like: str | None = Field(None, description="A built-in product that supplies the keys left out here.")
    role: Role | None = Field(None, description="Allow the product only as the fine, the coarse or the radar series.")
    collection: Texts = Field(description="The id of the STAC collection, or a list of them.")
    files: Annotated[dict[str, FilePattern], BeforeValidator(_as_files)] = Field(
        {}, description="In place of a collection: for each asset, the pattern of its files' names in a folder."
    )
    where: dict[str, Texts] = Field(
        {},
        description="Keep only items whose id, collection, platform or named property matches one of these "
        "patterns (* ? [abc]; case is ignored). An item that lacks the property is kept.",
    )

    bands: Bands = Field({}, description="The asset of each band. A ready-made ndvi is preferred to red and nir.")
    scale: Scale = Field(description="Physical value = stored × scale + offset. Reflectance runs from 0 to 1.")
    offset: Offset = Field(0.0, description="Added after scaling.")
    nodata: float | None = Field(None, description="The stored value of a missing pixel, besides the file's own.")
    valid: Range | None = Field(None, description="The lowest and highest stored values that are data.")
    quality: tuple[QualityRule, ...] = Field((), description="The rules that mask clouds and weight pixels.")
    snow: tuple[QualityRule, ...] = Field((), description="A masked pixel that passes one of these is shown as snow.")
    variants: tuple[Variant, ...] = Field((), description="Exceptions for some items, applied in order.")
    decibels: bool = Field(False, description="Whether a radar's physical values are decibels, and not power.")
    track: Annotated[str, AfterValidator(_regular_expression)] | None = Field(
        None, description="A regular expression for a radar's track in an id. Default: the item's sat:relative_orbit."
    )

    period_days: int | None = Field(None, ge=1, le=366, description="Days in one item. Default: as the item says.")
    cadence_days: int | None = Field(
        None, ge=1, description="Days from one item to the next, for finding holes. Default: the usual gap."
    )
    date_from_id: bool = Field(False, description="Take the first day from the id's .AYYYYDDD. part.")
    day_of_year: str | None = Field(None, description="The asset that holds the day on which each pixel was seen.")

    resolution: float = Field(
        1000.0, gt=0, le=100_000, description="Rough cell size in metres, to search far enough around the area."
    )
    reduce: int = Field(1, ge=1, description="Set by the job: each square of so many cells a side is read as one.")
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
    def _stands_in_no_collection(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or not data.get("files"):
            return data
        if "resolution" not in data:
            raise ValueError("a product with 'files' needs its 'resolution', the side of a cell in metres")
        return {"collection": "files", **data}

    @model_validator(mode="before")
    @classmethod
    def _inherit(cls, data: Any) -> Any:
        if not isinstance(data, Mapping) or data.get("like") is None:
            return data
        like = str(data["like"])
        if (name := NASA_NAMES.get(like, like)) not in built_in():
            raise ValueError(f"'{like}' is not a built-in product. {suggest(like, [*built_in(), *NASA_NAMES])}")
        if not isinstance((data := _with_bands_gathered(data))["bands"], Mapping):
            return data
        parent, own = built_in()[name], data["bands"]
        # The parent's exceptions must not undo what is set here.
        undone = dict.fromkeys(key for key in data if key in Variant.model_fields)

        def inherited(bands: Mapping[str, Layer]) -> dict[str, Layer]:
            kept = {band: layer for band, layer in bands.items() if band not in own}
            if "quality" in data:
                return {band: layer.model_copy(update={"quality": ()}) for band, layer in kept.items()}
            return kept

        variants = [one.model_copy(update=undone | {"bands": inherited(one.bands)}) for one in parent.variants]
        bands = inherited(parent.bands)
        # The parent's ready-made NDVI is of its own red and nir.
        if any(_asset_of(own.get(band)) not in (None, _asset_of(parent.bands.get(band))) for band in ("red", "nir")):
            bands.pop("ndvi", None)
        return {**dict(parent), "variants": variants, **data, "bands": {**bands, **own}}

    @model_validator(mode="after")
    def _has_values(self) -> Self:
        if not self.bands:
            raise ValueError("name the assets to read: red and nir, or ndvi")
        for band, layer in self.bands.items():
            if band not in USUAL_BANDS and layer.limits is None:
                raise ValueError(f"give the band '{band}' its lowest and highest values, as in 'limits: [200, 350]'")
            if band in USUAL_BANDS and (layer.limits or layer.unit != "1"):
                raise ValueError(f"'{band}' has no other limits or unit than its own; give this band another name")
        keys = [
            *(layer.asset for layer in self.bands.values()),
            *(rule.asset for rule in self.quality),
            self.day_of_year,
        ]
        for key in keys if self.files else ():
            if key and split_key(key)[0] not in self.files:
                raise ValueError(
                    f"'{key}' is none of its files. Write {next(iter(self.files))}#3 for a file's third band"
                )
        if {"red", "nir"} <= self.bands.keys() and self.bands["red"].asset == self.bands["nir"].asset:
            raise ValueError(f"red and nir are both '{self.bands['red'].asset}'; each band needs an asset of its own")
        return self

    @model_serializer(mode="wrap")
    def _spell_out(self, serialize: Any) -> Any:
        """A dump that leaves out defaults would let the parent's values back in, so it names no parent."""
        return {key: value for key, value in serialize(self).items() if key != "like"}

    def layer(self, band: str) -> Layer | None:
        """The layer of ``band`` with the product's settings filled in, if there is one."""
        if (layer := self.bands.get(band)) is None:
            return None
        unset = (key for key in ("scale", "offset", "nodata", "valid") if getattr(layer, key) is None)
        return layer.model_copy(update={key: getattr(self, key) for key in unset})

    def rules_for(self, bands: Iterable[str]) -> tuple[QualityRule, ...]:
        """The rules that a pixel must pass where ``bands`` are used together."""
        return (*self.quality, *(rule for band in bands for rule in self.bands[band].quality))

    def keeping(self, bands: Collection[str]) -> "Product":
        """The product with only these of its bands. Those that a job does not use then decide nothing of it."""

        def narrowed(one: Any) -> Any:
            return one.model_copy(update={"bands": {band: layer for band, layer in one.bands.items() if band in bands}})

        return narrowed(self).model_copy(update={"variants": tuple(map(narrowed, self.variants))})

    @property
    def kin(self) -> list["Product"]:
        """The built-in products of the same items."""
        like = NASA_NAMES.get(self.like or "", self.like)
        return [one for one in built_in().values() if one.name == like or set(one.collection) & set(self.collection)]

    def meaning(self, band: str) -> str:
        """Which band the asset of ``band`` really holds, as far as a built-in product of the same items tells."""
        if band not in USUAL_BANDS:
            return band
        kin = self.kin
        mappings = [one.bands for one in kin] + [variant.bands for one in kin for variant in one.variants]
        held = {name for bands in mappings for name, layer in bands.items() if layer.asset == self.bands[band].asset}
        if held:
            return band if band in held else min(held)
        return self.bands[band].asset if kin and _OTHER_QUANTITIES.search(self.bands[band].asset) else band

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
    tables = ("fine", FINE), ("coarse", COARSE), ("radar", RADAR)
    rows = [(name, role, row) for role, table in tables for name, row in table.items()]
    return {name: Product.model_validate({"name": name, "role": role, **row}) for name, role, row in rows}


@lru_cache(maxsize=256)
def _with_variants(product: Product, numbers: tuple[int, ...]) -> Product:
    """Cached so that items share one copy, which is then pickled once."""
    for variant in (product.variants[number] for number in numbers):
        settings = {key: value for key, value in variant if key != "when" and value is not None}
        product = product.model_copy(update=settings | {"bands": _in_order(product.bands | variant.bands)})
    return product


def split_key(key: str) -> tuple[str, int | None]:
    """An asset's key and the number of a band in it: "image#3" is the third band of "image"."""
    found = re.fullmatch(r"(.+)#([1-9]\d{0,3})", key)
    return (found[1], int(found[2])) if found else (key, None)


def _asset_of(layer: Any) -> Any:
    """The asset's key in a layer, however that is written."""
    return layer.get("asset") if isinstance(layer, Mapping) else getattr(layer, "asset", layer)


def _matches(value: Any, patterns: tuple[str, ...]) -> bool:
    return any(fnmatchcase(str(value).lower(), pattern.lower()) for pattern in patterns)
