"""The pages of one search through pystac-client, with the checks that it leaves out."""

from collections.abc import Iterator, Sequence
from typing import Any

from pystac import Link
from pystac_client import ItemSearch
from pystac_client.stac_api_io import StacApiIO

from catalogs.access import documents
from catalogs.access.documents import Json, absolute, links_to
from catalogs.errors import CatalogError, ServiceError, redact
from catalogs.search.counts import fingerprint, matched_count, returned_count

_MOST_REPEATED_PAGES = 3
_MOST_EMPTY_PAGES = 25
_MOST_ITEMS = 1_000_000


class Pages(StacApiIO):
    """Makes pystac-client's requests for one search, with our own retries, and sees each page before it does.

    After :meth:`items`, ``matched`` is the server's count if it gave one, ``lost`` is how many items the pages claim
    and do not hold, and ``last`` holds the last page's items. ``is_broken_off`` is set if a later page kept failing.
    """

    def __init__(self, url: str, pauses: Sequence[float] | None) -> None:
        super().__init__(max_retries=None)
        self._search_url = self._url = url
        self._pauses = pauses
        self._seen: set[str] = set()
        self._repeated = self._empty = self._highest_count = self._limit = 0
        self.has_answered = self.is_broken_off = False
        self.matched: int | None = None
        self.lost = 0
        self.last: list[Json] = []

    def items(self, method: str, limit: int, **filters: Any) -> Iterator[Json]:
        self._limit = limit
        return ItemSearch(self._search_url, method=method, stac_io=self, limit=limit, **filters).items_as_dicts()

    def request(
        self,
        href: str,
        method: str | None = None,
        headers: dict[str, str] | None = None,
        parameters: Json | None = None,
    ) -> str:
        self._url, pauses = href, () if self._is_at_the_count else self._pauses
        try:
            content = documents.request(href, method or "GET", parameters or None, headers, pauses)
        except ServiceError:
            self.is_broken_off = self.has_answered and not self._is_at_the_count
            raise
        return content.decode("utf-8-sig", errors="replace")

    def json_loads(self, txt: str, *_: Any, **__: Any) -> Json:
        return documents.parse_json(txt, self._url)

    def read_json(self, source: Any, *args: Any, **kwargs: Any) -> Json:
        """The next page that holds items. A server that filters after paging may send empty ones before it."""
        while True:
            try:
                page = super().read_json(source, *args, **kwargs)
            except CatalogError:
                if self._is_at_the_count:
                    return {}
                raise
            onward = self._onward(page)
            if page["features"] or not onward:
                return page | {"links": [onward] if onward else []}
            source = Link.from_dict(onward)

    def _onward(self, page: Json) -> Json | None:
        """Take note of a page, and give the link to the next one if that is needed."""
        if not isinstance(features := page.get("features"), list):
            raise ServiceError(
                f"{redact(self._url)} answered a search with something other than items. Try again later."
            )
        known, count = len(self._seen), matched_count(page)
        self._seen.update(map(fingerprint, features))
        self.has_answered, self.last = True, features
        self.matched = count if self.matched is None else self.matched
        self._highest_count = max(self._highest_count, count or 0)
        self.lost += max((returned_count(page) or 0) - len(features), 0)
        if not (links := links_to(page, "next")) or self._has_all(features):
            return None
        if len(self._seen) > known:
            self._repeated = self._empty = 0
        else:
            self._repeated, self._empty = self._repeated + bool(features), self._empty + (not features)
        if self._repeated >= _MOST_REPEATED_PAGES or self._empty >= _MOST_EMPTY_PAGES or len(self._seen) >= _MOST_ITEMS:
            raise ServiceError(
                f"{redact(self._search_url)} never comes to the end of its pages, so the list of items cannot be "
                "trusted. Try again later, or use another catalog."
            )
        link = links[0]
        method, href = str(link.get("method") or "GET").upper(), absolute(link["href"], self._search_url)
        asked = {key: link[key] for key in ("body", "headers", "merge") if link.get(key)}
        return {"rel": "next", "href": href, "method": method, **asked}

    @property
    def _is_at_the_count(self) -> bool:
        """A page that is asked for now only tests the count, so it is tried once and its failure does no harm."""
        return 0 < len(self._seen) == self._highest_count

    def _has_all(self, features: list[Json]) -> bool:
        """A count that has been passed is wrong. One that ends with a full page may be capped, or the page's own."""
        if self.matched is None or len(self._seen) < self._highest_count:
            return False
        may_be_full = len(features) >= self._limit or len(features) % 10 == 0
        return not features or (self._is_at_the_count and not may_be_full)
