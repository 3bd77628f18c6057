"""Searching a STAC API, through servers that repeat, stall or ignore what they are asked."""

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta
from typing import TYPE_CHECKING

from catalogs.access import documents
from catalogs.access.documents import Json, Refused, absolute, links_to, request_json
from catalogs.errors import CatalogError, ServiceError, redact
from catalogs.products import Product
from catalogs.search.counts import fingerprint, matched_count
from catalogs.search.granule import Listing
from catalogs.search.region import Box, Region

if TYPE_CHECKING:
    from catalogs.search.paging import Pages

_PAGE_SIZE = 100
_MOST_PAGES_OF_COLLECTIONS = 25
_ALL_THE_WORLD, _FIRST_DAY = (-180, -90, 180, 90), date(1972, 1, 1)
_TRIES_OF_A_SHORT_LIST = 3
_LONGEST_LABEL_LAG_DAYS = 16
# CMR says that it takes queries, but knows only cloud cover.
_NASA_COLLECTION = re.compile(r"\w+_\d{3}")


@dataclass(frozen=True)
class _Query:
    collection: str
    box: Box
    first: date
    last: date
    properties: Json | None = None

    @property
    def filters(self) -> Json:
        """The keywords of pystac-client's search."""
        period = f"{self.first}T00:00:00Z/{self.last}T23:59:59Z"
        return {"collections": [self.collection], "bbox": self.box, "datetime": period, "query": self.properties}

    def spans(self, item: Json) -> bool:
        """Whether the item is of the period, as it would not be from a server that ignores dates."""
        times = [
            item["properties"].get(f"{end}_datetime") or item["properties"].get("datetime") for end in ("start", "end")
        ]
        return str(times[0])[:10] <= str(self.last) and str(times[1])[:10] >= str(self.first)

    def halves(self) -> list["_Query"]:
        middle = self.first + (self.last - self.first) // 2
        return [replace(self, last=middle), replace(self, first=middle + timedelta(1))] if middle < self.last else []


class Api:
    """A STAC API, given its landing page."""

    def __init__(self, url: str, landing: Json) -> None:
        self._url = url
        links = links_to(landing, "search")
        link = next((link for link in links if link.get("method") == "POST"), links[0])
        self._search_url = absolute(link["href"], url.rstrip("/") + "/")
        self._method = "GET" if str(link.get("method")).upper() == "GET" else "POST"
        self._can_query = any(name.endswith("item-search#query") for name in map(str, landing.get("conformsTo") or ()))

    def collections(self) -> list[str] | None:
        """The ids of all collections, or None where the server does not list them all."""
        url, ids = f"{self._url.partition('?')[0].rstrip('/')}/collections?limit=1000", []
        with suppress(CatalogError, KeyError, TypeError):
            for _ in range(_MOST_PAGES_OF_COLLECTIONS):
                page = request_json(url)
                ids += [collection["id"] for collection in page["collections"]]
                if not (onward := links_to(page, "next")):
                    return ids if len(ids) >= (matched_count(page) or 0) else None
                url = absolute(onward[0]["href"], url)
        return None

    def serves(self, collections: Sequence[str]) -> bool:
        """Whether it has any of ``collections``. One that does not list them is searched for a single item of each."""
        if listed := self.collections():
            return not set(listed).isdisjoint(collections)
        for collection in collections:
            anything = _Query(collection, _ALL_THE_WORLD, _FIRST_DAY, datetime.now(UTC).date())
            try:
                if next(self._items(self._pages(None), anything, limit=1), None):
                    return True
            except Refused as refusal:
                if refusal.status not in (400, 404):
                    raise
        return False

    def listings(self, product: Product, region: Region, start: date, end: date) -> Iterator[Listing]:
        """Every item that may be wanted, and perhaps others."""
        # Solar days differ from UTC days, and an item dated by its id may be indexed under a later time.
        slack = timedelta(_LONGEST_LABEL_LAG_DAYS if product.date_from_id or product.period_days else 1)
        for collection in product.collection:
            try:
                yield from self._in_collection(collection, product, region, start - slack, end + slack)
            except Refused as refusal:
                # Some servers refuse a search in a collection that they lack, where others find nothing.
                if refusal.status not in (400, 404) or self.serves([collection]):
                    raise

    def _in_collection(
        self, collection: str, product: Product, region: Region, first: date, last: date
    ) -> Iterator[Listing]:
        if product.tile_properties is None:
            for box in region.search_boxes():
                yield from self._search(_Query(collection, box, first, last))
            return
        for tile, box in region.tiles().items():
            found: list[Listing] = []
            if self._can_query and not _NASA_COLLECTION.fullmatch(collection):
                tests = {key: {"eq": number} for key, number in zip(product.tile_properties, tile, strict=True)}
                try:
                    world_wide = _Query(collection, (-180, box[1], 180, box[3]), first, last, tests)
                    found = list(self._search(world_wide, documents.PAUSES[:1]))
                except (Refused, ServiceError):
                    self._can_query = False
            # A server may claim to take queries, and then refuse them, time out or match nothing.
            yield from found or self._search(_Query(collection, box, first, last))

    def _search(self, query: _Query, pauses: Sequence[float] | None = None) -> Generator[Listing, None, set[str]]:
        """Yield the items of ``query``, and return their fingerprints.

        A list that is shorter than the server's own count is asked for again.
        """
        seen: set[str] = set()
        for pause in (*documents.PAUSES[: _TRIES_OF_A_SHORT_LIST - 1], None):
            pages = self._pages(pauses)
            try:
                for item in self._items(pages, query, _PAGE_SIZE):
                    seen.add(fingerprint(item))
                    yield Listing(item, self._search_url, item.get("collection") or query.collection)
            except ServiceError:
                if not (pages.is_broken_off and query.halves()):
                    raise
            matched = len(seen) + pages.lost if pages.matched is None and pages.lost else pages.matched
            # With no count, a round number of items on the last page may be a server's silent limit.
            is_round = matched is None and pages.last and len(pages.last) % 10 == 0
            if pages.is_broken_off or (is_round and all(map(query.spans, pages.last))):
                for half in query.halves():
                    seen |= yield from self._search(half, pauses)
            if matched is None or len(seen) >= matched:
                return seen
            if pause is not None:
                documents.sleep(pause)
        raise ServiceError(
            f"{redact(self._search_url)} counts {matched:,} items of '{query.collection}', but only {len(seen):,} of "
            f"{matched:,} came, in {_TRIES_OF_A_SHORT_LIST} tries. Try again later, or use another catalog."
        )

    def _pages(self, pauses: Sequence[float] | None) -> "Pages":
        # Imported late, because workers and jobs on a folder never search an API.
        from catalogs.search.paging import Pages

        return Pages(self._search_url, pauses)

    def _items(self, pages: "Pages", query: _Query, limit: int) -> Iterator[Json]:
        method = self._method
        try:
            yield from pages.items(method, limit, **query.filters)
        except Refused as refusal:
            # POST is optional in the standard, and some servers that lack it do not say so.
            if pages.has_answered or method != "POST" or refusal.status not in (405, 501):
                raise
            self._method = "GET"
            yield from pages.items("GET", limit, **query.filters)
