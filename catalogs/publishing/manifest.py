"""The record of a published result. Every STAC document is made from it, and an update starts from it."""

import json
from datetime import date, datetime
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal, NamedTuple

from affine import Affine
from odc.geo.geobox import GeoBox
from pydantic import Field, ValidationError, model_validator

from catalogs.errors import CatalogError
from catalogs.publishing.layers import Kind, Layer, Record
from catalogs.storage import Store

FORMAT_VERSION = 3
FORMAT_KEY = "stacfuse:format_version"
COLLECTION = "collection.json"
BLOCK_PIXELS = 4096
CUBES = "cubes"
SLICES = f"{CUBES}/slices"
COPIES = ("cube-a.zarr", "cube-b.zarr", "cube-c.zarr")
FOLDERS = ("items", "revisions", CUBES, *COPIES)
"""Every folder that a result publishes."""
TERMS = "terms.txt"
TRUE_COLOUR_BANDS = ("red", "green", "blue")
NO_COARSE_SERIES = "No coarse series"
"""The title of the coarse inputs of a variable that has none."""

Status = Literal["provisional", "final"]
Slices = dict[str, dict[int, str]]
"""For each array of the cube, by its path: a signature of the content at each index of its time axis.

A slice is one array at one such index.
"""
Folders = dict[str, dict[int, str]]
"""For each slice, by array path and time index: the folder of its chunks."""


class Block(NamedTuple):
    """The part of the grid that one item of a date covers. ``bottom`` and ``right`` are exclusive."""

    name: str
    top: int
    left: int
    bottom: int
    right: int

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)


class Citation(Record):
    citation: str
    doi: str = ""


class Credits(Record):
    """What the publisher says of a result. It decides no value, and may change with any revision."""

    license: str | None = None
    """An SPDX identifier, or the URL of the terms."""
    description: str | None = None
    providers: tuple[dict[str, Any], ...] = ()


class Series(Record):
    """What a result is. Its grid and layers stay the same from one revision to the next."""

    id: str
    title: str
    description: str
    identity: dict[str, Any]
    """The settings that decide the values. A job with others is another job."""
    properties: dict[str, Any] = Field(default_factory=dict)
    """Extra STAC fields, for the collection and for every item."""
    item_properties: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """Extra STAC fields for the items of some dates. A ``title`` is what the viewer shows in place of the date."""
    citations: tuple[Citation, ...] = ()
    credits: Credits = Credits()
    crs: str
    transform: tuple[float, float, float, float, float, float]
    shape: tuple[int, int]
    chunk: int
    """The side of the cube's chunks. A tile owns whole chunks."""
    block_pixels: int = BLOCK_PIXELS
    """The side of the blocks that a large grid's items cover."""
    layers: tuple[Layer, ...]
    """One COG for each date. The first is the one that previews show."""
    observations: tuple[Layer, ...] = ()
    """In the cube alone, on a daily axis from ``first_day``."""
    first_day: date | None = None

    @model_validator(mode="before")
    @classmethod
    def _from_format_2(cls, fields: Any) -> Any:
        """Before format 3, a fused result had one variable, and each of its layers was known by its name."""
        if not isinstance(fields, dict) or not (variable := fields.get("identity", {}).get("index")):
            return fields

        def with_meaning(layer: Any) -> Any:
            if not isinstance(layer, dict) or "kind" in layer:
                return layer
            kind = {"ndvi": "value", "ndvi_sd": "sd"}.get(layer.get("name", ""), layer.get("name"))
            return layer | {"variable": variable, "kind": kind}

        return fields | {
            key: list(map(with_meaning, fields[key])) for key in ("layers", "observations") if key in fields
        }

    @property
    def variables(self) -> tuple[str, ...]:
        """The fused variables; none in a result of maps. ``quality`` and ``gap_days`` are those of the first."""
        return tuple(layer.variable for layer in self.layers if layer.kind == "value")

    @property
    def has_true_colour(self) -> bool:
        return set(TRUE_COLOUR_BANDS) <= set(self.variables)

    def path_of(self, variable: str, kind: Kind) -> str | None:
        """The key in :attr:`arrays` of the variable's layer of that kind, if it has one."""
        return next((path for path, one in self.arrays.items() if (one.variable, one.kind) == (variable, kind)), None)

    @cached_property
    def geobox(self) -> GeoBox:
        return GeoBox(self.shape, Affine(*self.transform), self.crs)

    @property
    def arrays(self) -> dict[str, Layer]:
        """The layers by their paths in the cube."""
        observed = {f"observations/{layer.name}": layer for layer in self.observations}
        return {layer.name: layer for layer in self.layers} | observed

    def blocks(self) -> list[Block]:
        rows, columns = (_spans(length, self.block_pixels) for length in self.shape)
        is_whole = len(rows) == len(columns) == 1
        return [
            Block("" if is_whole else f"r{row:02}c{column:02}", top, left, bottom, right)
            for row, (top, bottom) in enumerate(rows)
            for column, (left, right) in enumerate(columns)
        ]


class File(Record):
    key: str
    size: int
    checksum: str
    statistics: dict[str, float] = Field(default_factory=dict)
    """In stored units, which is how viewers apply them."""


class Item(Record):
    """One date of one block. ``revision`` made its rasters; ``document`` is the key of its STAC item."""

    date: date
    block: Block
    revision: str
    software: str
    files: dict[str, File]
    products: tuple[str, ...] = ()
    """The input products that its values rest on."""
    document: str = ""
    status: Status = "final"
    created: datetime
    revised: datetime
    updated: datetime

    @property
    def id(self) -> str:
        return item_id(self.date, self.block)


class Replaced(Record):
    """An earlier revision, and when the next one took its place."""

    revision: str
    at: datetime


class Manifest(Record):
    format_version: int = FORMAT_VERSION
    revision: str
    created: datetime
    updated: datetime
    series: Series
    dates: tuple[date, ...]
    items: tuple[Item, ...]
    cube: str
    """The plain Zarr cube that the collection links to: a revision's own, or one of ``copies``."""
    copies: tuple[str, ...] = COPIES[:2]
    slices: Slices
    folders: Folders
    """Such a folder is written once, so revisions share those of the slices that they have in common."""
    chunks: dict[str, dict[int, int]]
    """How many chunks each slice has. A missing chunk reads as nodata, so only this tells that one is lost."""
    provenance: dict[str, Any]
    """What all the dates together were made from."""
    replaced: tuple[Replaced, ...] = ()
    """The earlier revisions that were still stored when this one was committed, oldest first."""
    retired: tuple[str, ...] = ()
    """In format 1, the keys that only the revision before this one needs."""

    @model_validator(mode="before")
    @classmethod
    def _from_format_1(cls, fields: Any) -> Any:
        """Format 1 wrote to two cubes in turn. The linked one is now left as it is, and a third takes its turn."""
        if not isinstance(fields, dict) or fields.get("format_version") != 1 or not {"cube", "slices"} <= fields.keys():
            return fields
        cube, slices = fields["cube"], fields["slices"]
        folders = {path: {time: f"{cube}/{path}/c/{time}" for time in times} for path, times in slices.items()}
        # In format 1 every date rested on the same products.
        products = sorted(fields.get("series", {}).get("identity", {}).get("products", ()))
        fields = fields | {"items": [item | {"products": products} for item in fields.get("items", ())]}
        return fields | {"folders": folders, "copies": [name for name in COPIES if name != cube]}

    def slice_folders(self) -> set[str]:
        return {folder for times in self.folders.values() for folder in times.values()}

    def files(self) -> set[str]:
        """The key of every file that this revision links to, the cube apart."""
        keys = {revision_key(self.revision, name) for name in ("manifest.json", "provenance.json", "items.parquet")}
        if self.format_version > 1 and self.series.credits.license is None:
            keys.add(revision_key(self.revision, TERMS))
        for item in self.items:
            keys |= {item.document, revision_key(item.revision, "inputs.json")}
            keys |= {file.key for file in item.files.values()}
        return keys


def item_id(day: date, block: Block) -> str:
    return f"{day}_{block.name}" if block.name else str(day)


def revision_key(revision: str, name: str) -> str:
    return f"revisions/{revision}/{name}"


def own_cube(revision: str) -> str:
    """Where a revision that shares no slice with the one before it keeps its cube."""
    return f"{CUBES}/{revision}.zarr"


def read_revision(store: Store, revision: str) -> Manifest | None:
    """The manifest of ``revision``, or None if it is gone or cannot be read."""
    try:
        return Manifest.model_validate_json(store.get(revision_key(revision, "manifest.json")) or b"")
    except ValidationError:
        return None


def read_manifest(store: Store) -> tuple[Manifest | None, str | None]:
    """The manifest of the result in ``store``, if there is one, and the entity tag of its collection file."""
    content, tag = store.get_with_tag(COLLECTION)
    try:
        collection = json.loads(content or b"{}")
        version = collection[FORMAT_KEY]
    except (ValueError, LookupError, TypeError):
        return None, tag
    if version not in range(1, FORMAT_VERSION + 1):
        raise CatalogError(
            f"The result in {store.location} has format version {version}, and this stacfuse reads up to "
            f"{FORMAT_VERSION}. Upgrade stacfuse."
        )
    if manifest := read_revision(store, collection.get("stacfuse:revision", "")):
        return manifest, tag
    if store.get(COLLECTION) != content:  # An update replaced that revision just now, and kept nothing.
        return read_manifest(store)
    raise DamagedResult.of(store, "its manifest is missing or cannot be read")


class DamagedResult(CatalogError):
    """The collection is ours, but some of what it points to is gone."""

    @classmethod
    def of(cls, store: Store, fault: str) -> "DamagedResult":
        advice = "Restore it from a copy, or make it again with --overwrite."
        return cls(f"The result in {store.location} is damaged: {fault}. {advice}")


def _spans(length: int, size: int) -> list[tuple[int, int]]:
    """A last sliver of up to an eighth of a block joins the block before it."""
    starts = range(0, max(length - size // 8, 1), size)
    return list(pairwise([*starts, length]))
