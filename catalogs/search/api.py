"""Searching a STAC API, through servers that repeat, stall or ignore what they are asked."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, timedelta

from catalogs.access import documents
from catalogs.access.documents import Json, Refused, absolute, links_to, request_json
from catalogs.errors import CatalogError, ServiceError, redact
from catalogs.products import Product
from catalogs.search.granule import Listing
from catalogs.search.region import Box, Region

_PAGE_SIZE = 100
_MOST_REPEATED_PAGES = 3
_MOST_EMPTY_PAGES = 25
_MOST_PAGES_OF_COLLECTIONS = 25
_MOST_ITEMS_IN_ONE_SEARCH = 1_000_000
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

    def parameters(self, method: str) -> Json:
        period = f"{self.first}T00:00:00Z/{self.last}T23:59:59Z"
        asked = {"collections": [self.collection], "bbox": list(self.box), "datetime": period, "limit": _PAGE_SIZE}
        if method == "GET":
            asked |= {"collections": self.collection, "bbox": ",".join(map(str, self.box))}
        query = json.dumps(self.properties) if method == "GET" else self.properties
        return asked | ({"query": query} if self.properties else {})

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
        self._method = link.get("method", "POST")
        self._has_answered = False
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

    def listings(self, product: Product, region: Region, start: date, end: date) -> Iterator[Listing]:
        """Every item that may be wanted, and perhaps others."""
        # Solar days differ from UTC days, and an item dated by its id may be indexed under a later time.
        slack = timedelta(_LONGEST_LABEL_LAG_DAYS if product.date_from_id or product.period_days else 1)
        for collection in product.collection:
            try:
                yield from self._in_collection(collection, product, region, start - slack, end + slack)
            except Refused as refusal:
                # Some servers refuse a search in a collection that they lack, where others find nothing.
                if refusal.status not in (400, 404) or collection in (self.collections() or [collection]):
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

    def _search(self, query: _Query, pauses: Sequence[float] | None = None) -> Iterator[Listing]:
        """The items of ``query``. A list that is shorter than the server's own count is asked for again."""
        seen: set[str] = set()
        for pause in (*documents.PAUSES[: _TRIES_OF_A_SHORT_LIST - 1], None):
            matched, page, lost = None, {}, 0
            for page in self._pages(query, pauses):
                matched = matched_count(page) if matched is None else matched
                lost += max((_count(page, "Returned") or 0) - len(page["features"]), 0)
                for item in page["features"]:
                    seen.add(_fingerprint(item))
                    yield Listing(item, self._search_url, item.get("collection") or query.collection)
            if matched is None and lost:
                matched = len(seen) + lost
            if matched is None or len(seen) >= matched:
                break
            if pause is None:
                raise ServiceError(
                    f"{redact(self._search_url)} counts {matched:,} items of '{query.collection}', but only "
                    f"{len(seen):,} of {matched:,} came, in {_TRIES_OF_A_SHORT_LIST} tries. Try again later, or use "
                    "another catalog."
                )
            documents.sleep(pause)
        # With no count, a round number of items on the last page may be a server's silent limit.
        last = page["features"]
        if matched is None and last and len(last) % 10 == 0 and all(map(query.spans, last)):
            for half in query.halves():
                yield from self._search(half, pauses)

    def _pages(self, query: _Query, pauses: Sequence[float] | None) -> Iterator[Json]:
        """pystac-client would stop at the first empty page, which a server that filters after paging may send."""
        link: Json = {"href": self._search_url, "method": self._method, "body": query.parameters(self._method)}
        seen: set[str] = set()
        repeated = empty = 0
        while repeated < _MOST_REPEATED_PAGES and empty < _MOST_EMPTY_PAGES and len(seen) < _MOST_ITEMS_IN_ONE_SEARCH:
            try:
                page = self._page(link, pauses)
            except Refused as refusal:
                # POST is optional in the standard, and some servers that lack it do not say so.
                if self._has_answered or self._method != "POST" or refusal.status not in (405, 501):
                    raise
                self._method = "GET"
                yield from self._pages(query, pauses)
                return
            yield page
            known = len(seen)
            seen.update(map(_fingerprint, page["features"]))
            onward, matched = links_to(page, "next"), matched_count(page)
            if not onward or (not page["features"] and matched is not None and len(seen) >= matched):
                return
            if len(seen) > known:
                repeated = empty = 0
            else:
                repeated, empty = repeated + bool(page["features"]), empty + (not page["features"])
            merged = (link.get("body") or {}) if onward[0].get("merge") else {}
            link = onward[0] | {"body": merged | (onward[0].get("body") or {})}
        raise ServiceError(
            f"{redact(self._search_url)} never comes to the end of its pages for '{query.collection}', so the list "
            "of items cannot be trusted. Try again later, or use another catalog."
        )

    def _page(self, link: Json, pauses: Sequence[float] | None) -> Json:
        url, method = absolute(link["href"], self._search_url), str(link.get("method") or "GET").upper()
        page = request_json(url, method, link["body"] or None, link.get("headers"), pauses)
        if not isinstance(page.get("features"), list):
            raise ServiceError(f"{redact(url)} answered a search with something other than items. Try again later.")
        self._has_answered = True
        return page


def matched_count(page: Json) -> int | None:
    """How many items the server says that there are, in any of the standard's spellings."""
    return _count(page, "Matched")


def _count(page: Json, word: str) -> int | None:
    counts = (page.get(f"number{word}"), page.get(f"num{word}"), (page.get("context") or {}).get(word.lower()))
    return next((int(str(count)) for count in counts if str(count).isdecimal()), None)


def _fingerprint(item: Json) -> str:
    """Two processings of a scene may share an id, and a server counts both."""
    files = sorted(str(asset.get("href")).partition("?")[0] for asset in (item.get("assets") or {}).values())
    return f"{item.get('id')} {hash((*files, str((item.get('properties') or {}).get('created'))))}"
