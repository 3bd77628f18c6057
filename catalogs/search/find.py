"""The search itself: list, filter, drop superseded copies, check. Whatever is listed and not used is counted."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from typing import Any

from shapely.geometry.base import BaseGeometry

from catalogs.access import earthdata, hdf
from catalogs.access.lattice import SINUSOIDAL
from catalogs.access.opening import Opener
from catalogs.access.threads import network_pool
from catalogs.errors import CatalogError, redact, suggest
from catalogs.products import NotServed, Product, QualityRule, find_provider
from catalogs.products.providers import is_of_other_satellite
from catalogs.search import checks
from catalogs.search.api import Api
from catalogs.search.checks import Found
from catalogs.search.copies import latest_copies
from catalogs.search.file_names import is_from_appeears, with_named_assets
from catalogs.search.folder import Folder
from catalogs.search.granule import Access, Granule, Listing, to_granule
from catalogs.search.omissions import OUTSIDE_AREA, OUTSIDE_DATES, Omissions
from catalogs.search.placing import shared_ground, with_grid, with_layers
from catalogs.search.region import Region, middle
from catalogs.search.sentinel import with_usual_keys
from catalogs.search.sources import Source, open_catalog
from catalogs.search.stated_grid import footprints

logger = logging.getLogger(__name__)

_MALFORMED = (AttributeError, LookupError, TypeError, ValueError)
# The two lowest bits tell good cells from marginal ones. The others mark mixed cloud, snow and shadow.
_VI_QUALITY = {"bits": (0, 1), "keep": {0: 1, 1: 0.5}, "reject_bits": (10, 14, 15)}
_CMR = "https://cmr.earthdata.nasa.gov/"


class Search:
    """One catalog's items that touch ``area`` (WGS84) from ``start`` to ``end``. Threads may share it.

    ``catalog`` is a provider's name, the URL of a STAC API, or the path or URL of a static catalog or of a folder of
    files.
    """

    def __init__(
        self,
        catalog: str,
        area: BaseGeometry,
        start: date,
        end: date,
        *,
        requester_pays: bool = False,
        max_items: int,
        omissions: Omissions | None = None,
    ) -> None:
        omissions, provider = omissions or Omissions(), find_provider(catalog)
        if provider and provider.is_at_nasa:
            earthdata.check_login()
        source = open_catalog(provider.url if provider else catalog, omissions)
        access = Access(provider.name if provider else None, requester_pays)
        self._whole = _Search(catalog, source, area, area, start, end, access, max_items, omissions)

    @property
    def has_index(self) -> bool:
        """Whether a part of the area costs less to search than all of it."""
        return isinstance(self._whole.source, Api)

    def granules(self, products: Sequence[Product], part: BaseGeometry | None = None) -> list[Granule]:
        """The items of ``products`` in order of day and id, in the whole area or in a ``part`` of it.

        Coarse products are searched some way around. Of an item that was reprocessed, only the latest copy is
        returned. Raises NotServed if the catalog has no collection of one of the products.
        """
        search = self._whole if part is None else replace(self._whole, area=part)
        granules: dict[tuple, Granule] = {}
        for product in products:
            for granule, listing in search.of(product, len(granules)):
                granules.setdefault((listing.collection, *_identity(granule)), granule)
        return sorted(granules.values(), key=lambda granule: (granule.day, granule.id))


def find_granules(
    catalog: str, products: Sequence[Product], area: BaseGeometry, start: date, end: date, **options: Any
) -> list[Granule]:
    """All of a :class:`Search` at once."""
    return Search(catalog, area, start, end, **options).granules(products)


def too_many_items(limit: int) -> CatalogError:
    return CatalogError(
        f"The search finds more than {limit:,} items. Choose a smaller area or fewer dates, or raise --max-items."
    )


@dataclass(frozen=True)
class _Search:
    """``area`` is what is searched. Whatever goes into a granule comes from ``whole_area``, so that parts agree."""

    catalog: str
    source: Source
    whole_area: BaseGeometry
    area: BaseGeometry
    start: date
    end: date
    access: Access
    max_items: int
    omissions: Omissions
    warned: set[tuple[str, object]] = field(default_factory=set)

    def of(self, product: Product, found_before: int) -> list[Found]:
        if product.files and not isinstance(self.source, Folder):
            raise NotServed(
                f"Product '{product.name}' is a folder of 'files', and {redact(self.catalog)} is a STAC catalog. Give "
                f"that folder as --{'catalog' if product.role == 'fine' else f'{product.role}-catalog'}."
            )
        found = checks.without_unsure_offsets(self._copies(product, found_before), self.omissions)
        found = [(with_layers(one), listing) for one, listing in latest_copies(found, self.area, self.omissions)]
        # One part of the area may hold nothing but the odd items.
        if self.area is self.whole_area or not self.omissions.skip_unreadable:
            checks.check_assets(found)
        if any(asset.href.lower().endswith(".hdf") for one, _ in found for asset in one.assets.values()):
            hdf.hdf4_error()  # Says what to install, before anything is downloaded.
        checks.check_payment(found, self.access.requester_pays)
        for check in (checks.other_scaling, checks.other_dates, checks.undated_pixels, checks.unknown_tracks):
            self._warn_once(product, check, check(found))
        for collection in dict.fromkeys(rule.collection for rule in product.quality if rule.collection):
            found = self._with_flags_from(collection, product, found)
        return self._placed(found, product)

    def _copies(self, product: Product, found_before: int) -> list[Found]:
        """Each version of each item once. Every filter is applied here, whatever the server claims to have done."""
        copies: dict[tuple, Found] = {}
        unwanted = set()
        rules = " and ".join(f"{key} is {' or '.join(patterns)}" for key, patterns in product.where.items())
        for granule, listing in self._in_place_and_time(product):
            if not product.accepts(listing.facts):
                unwanted.add(granule.id)
                self.omissions.leave_out(product.name, granule.id, f"the product takes only those whose {rules}")
                continue
            if is_of_other_satellite(product, listing.collection, granule.id):
                self.omissions.leave_out(product.name, granule.id, "of the other satellite")
                continue
            copies[*_identity(granule), granule.version] = granule, listing
            if found_before + len(copies) > self.max_items:
                raise too_many_items(self.max_items)
        if not copies and unwanted:
            self._warn_once(
                product,
                "where",
                f"Product '{product.name}' takes only items whose {rules}, which leaves out all {len(unwanted)} that "
                f"were found, such as {min(unwanted)}. 'where' under 'products' in the job file changes that.",
            )
        elif not copies and not product.files:
            self._check_collection(product)
        return list(copies.values())

    def _warn_once(self, product: Product, kind: object, message: str | None) -> None:
        if message and (product.name, kind) not in self.warned:
            self.warned.add((product.name, kind))
            logger.warning("%s", message)

    def _in_place_and_time(self, product: Product) -> Iterator[Found]:
        region, longitude = Region.around(self.area, product), middle(self.whole_area)[0]
        wanted = Region.around(self.whole_area, product).sinusoidal_bounds()
        for listing in self._listings(product, region):
            name = str(listing.item.get("id"))
            try:
                if listing.collection not in product.collection:
                    if listing.collection is None:
                        self.omissions.leave_out("", name, "of no collection")
                    continue
                is_cmr = self.access.provider == "earthdata" or listing.base.startswith(_CMR) or "OPERA_L2" in name
                listing = replace(listing, item=(with_named_assets if is_cmr else with_usual_keys)(listing.item))
                granule = to_granule(listing, _with_the_flags_at_hand(product, listing), longitude, self.access, wanted)
                granule = replace(granule, product=product)
            except _MALFORMED as error:
                fault = _fault(error)
                self.omissions.cannot_read(name, fault, f"Item {name} of {redact(listing.base)} is {fault}.")
                continue
            if granule.start > self.end or granule.end < self.start:
                # A server is asked for more days than are wanted.
                if not isinstance(self.source, Api):
                    self.omissions.leave_out(product.name, granule.id, OUTSIDE_DATES)
            elif _is_near(granule, listing, region):
                yield granule, listing
            else:
                self.omissions.leave_out(product.name, granule.id, OUTSIDE_AREA)

    def _listings(self, product: Product, region: Region) -> Iterator[Listing]:
        try:
            yield from self.source.listings(product, region, self.start, self.end)
        except _MALFORMED as error:
            raise CatalogError(f"The catalog is {_fault(error)}. Repair it, or use another catalog.") from None

    def _check_collection(self, product: Product) -> None:
        served = self.source.collections()
        if isinstance(self.source, Folder) and not set(served or ()) & set(product.collection):
            holds = f"It has files of: {', '.join(served)}." if served else "No file in it is known by its name."
            raise NotServed(
                f"{redact(self.catalog)} holds no catalog.json, and no file of '{product.name}'. {holds} Choose "
                "another product or catalog; downloaded files must keep their names."
            )
        if not served and isinstance(self.source, Api) and not self.source.serves(product.collection):
            raise NotServed(
                f"{redact(self.catalog)} lists no collections, and a search of it for any item of "
                f"'{product.collection[0]}', for product '{product.name}', gives none. Choose another product or "
                "catalog."
            )
        if served and not set(served) & set(product.collection):
            other_catalog = "" if product.role == "fine" else f" or pass --{product.role}-catalog"
            listed = (
                f"It has: {', '.join(served)}." if len(served) <= 8 else suggest(product.collection[0], served)[:200]
            )
            raise NotServed(
                f"{redact(self.catalog)} has no collection '{product.collection[0]}' for product '{product.name}'. "
                f"{listed} Choose another product{other_catalog}; collections are set under 'products' in the "
                "job file."
            )

    def _with_flags_from(self, collection: str, product: Product, found: list[Found]) -> list[Found]:
        """Each item with the quality assets of ``collection``'s item of the same day and tile."""
        rules = [
            rule.model_copy(update={"collection": None}) for rule in product.quality if rule.collection == collection
        ]
        only_flags: dict = {"bands": {}, "day_of_year": None, "quality": rules, "variants": ()}
        companion = product.model_copy(update={"name": collection, "collection": (collection,), **only_flags})
        listed = []
        with suppress(NotServed):
            listed = latest_copies(self._copies(companion, 0), self.area, self.omissions) if found else []
        flags = defaultdict(list)
        for granule, _ in listed:
            flags[granule.start, granule.tile].append(granule)
        if found and not flags:
            raise CatalogError(
                f"The cloud flags of '{product.name}' are in {collection}, of which {redact(self.catalog)} has nothing "
                "for these days. Put those files beside the others."
            )
        paired = []
        for granule, listing in found:
            if others := flags.get((granule.start, granule.tile)):
                # There are several where a granule was clipped for several places.
                other = max(others, key=partial(shared_ground, granule)) if others[1:] else others[0]
                both: dict = {"assets": {**granule.assets, **other.assets}, "version": granule.version + other.version}
                both["contents"] = granule.contents.joined(other.contents)
                paired.append((replace(granule, **both), listing))
            else:
                self.omissions.leave_out(product.name, granule.id, f"its cloud flags, in {collection}, are not listed")
        return paired

    def _placed(self, found: Sequence[Found], product: Product) -> list[Found]:
        """The items whose grids touch the ground that is needed, each with a note of the tiles that have no item."""
        region, opener = Region.around(self.area, product), Opener()
        granules = [granule for granule, _ in found]
        if not all(granule.grid for granule in granules):
            granules = list(network_pool().map(lambda granule: with_grid(granule, opener), granules))
        absent = absent_tiles(granules, self.area)
        placed = []
        for granule, (_, listing) in zip(granules, found, strict=True):
            if granule.grid is None or region.touches_grid(granule.grid):
                placed.append((replace(granule, absent_tiles=absent), listing))
            else:
                self.omissions.leave_out(product.name, granule.id, OUTSIDE_AREA)
        return placed


def absent_tiles(granules: Sequence[Granule], area: BaseGeometry) -> tuple[str, ...]:
    """The MODIS tiles under ``area`` that have none of the ``granules``, if those come in such tiles."""
    grids = [granule.grid for granule in granules if granule.grid and granule.grid.lattice.crs == SINUSOIDAL]
    return Region(area, []).tiles_without(grids) if grids else ()


def _identity(granule: Granule) -> tuple:
    """A home-made catalog may give one id to the items of several days or tiles."""
    return granule.id, granule.start, granule.grid


def _fault(error: Exception) -> str:
    return f"not valid STAC: {f'it has no {error}' if isinstance(error, KeyError) else redact(str(error))}"


def _is_near(granule: Granule, listing: Listing, region: Region) -> bool:
    touching = list(map(region.touches_footprint, footprints(listing.item)))
    if granule.grid is None:
        # One of the item's statements may be wrong, so its file decides if any of them comes near.
        return bool(granule.product.tile_properties) or listing.states_a_grid or any(touching) or not touching
    # The footprints of sinusoidal tiles are too rough to judge by.
    return region.touches_grid(granule.grid) and (granule.grid.lattice.crs == SINUSOIDAL or all(touching[:1]))


def _with_the_flags_at_hand(product: Product, listing: Listing) -> Product:
    """AppEEARS sends VI_Quality with every vegetation index, and the pixel reliability only to those who ask."""
    assets = listing.item["assets"]
    for rule in product.quality if is_from_appeears(listing.item["id"]) else ():
        flags = rule.asset.replace("pixel_reliability", "VI_Quality")
        if rule.asset not in assets and flags in assets:
            instead = QualityRule.model_validate({"asset": flags, **_VI_QUALITY})
            rules = tuple(instead if one is rule else one for one in product.quality)
            return product.model_copy(update={"quality": rules})
    return product
