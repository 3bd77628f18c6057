"""Walking a static catalog: a tree of JSON files on a disk, a web server or an object store."""

import re
from collections.abc import Collection, Iterator
from datetime import date

from catalogs.access.documents import Json, absolute, is_remote, links_to, read_json
from catalogs.access.threads import THREADS, network_pool
from catalogs.errors import CatalogError, ServiceError, redact
from catalogs.products import Product
from catalogs.search.counts import matched_count
from catalogs.search.granule import Listing
from catalogs.search.omissions import Omissions
from catalogs.search.region import Region

_DEEPEST = 32
_READ_AT_ONCE = 8 * THREADS


class StaticCatalog:
    """A catalog, a collection, a list of items or a single item, given its root document."""

    def __init__(self, href: str, root: Json, omissions: Omissions) -> None:
        self._href, self._root, self._omissions = href, root, omissions
        self._collections: set[str] = set()

    def collections(self) -> list[str]:
        """The ids of the collections met so far."""
        return sorted(self._collections)

    def listings(self, product: Product, region: Region, start: date, end: date) -> Iterator[Listing]:
        """Every item of the product's collections, wherever and whenever it is: the tree has no index."""
        return self._walk(self._href, self._root, None, product.collection, {self._href}, 0)

    def _walk(
        self, href: str, document: Json, collection: str | None, wanted: Collection[str], seen: set[str], depth: int
    ) -> Iterator[Listing]:
        kind = document.get("type")
        if kind in ("Feature", "FeatureCollection"):
            for item in [document] if kind == "Feature" else _features(href, document):
                listing = Listing(item, href, item.get("collection") or collection, in_own_file=kind == "Feature")
                self._collections.add(listing.collection or "(none)")
                if collection in wanted and listing.collection not in wanted:
                    reason = f"listed in {collection}, but says that it is of {listing.collection}"
                    self._omissions.leave_out("", str(item.get("id")), reason)
                yield listing
            return
        if not isinstance(document.get("links"), list) or depth > _DEEPEST:
            raise CatalogError(f"{redact(href)} is not a STAC catalog, collection or item, or its links never end.")
        if depth and is_remote(href) and "conformsTo" in document and links_to(document, "search"):
            raise CatalogError(
                f"{redact(self._href)} is a list of STAC APIs, too large to be read item by item. Give one of them as "
                f"the catalog, such as {redact(href)}."
            )
        if kind == "Collection" or "extent" in document:
            collection = str(document.get("id"))
            self._collections.add(collection)
        links = _links(href, document, with_items=collection is None or collection in wanted)
        targets = [(target, relation) for target, relation in links.items() if target not in seen]
        seen.update(links)
        for first in range(0, len(targets), _READ_AT_ONCE):
            batch = targets[first : first + _READ_AT_ONCE]
            documents = network_pool().map(_read, batch) if is_remote(batch[0][0]) else map(_read, batch)
            for (target, relation), child in zip(batch, documents, strict=True):
                if isinstance(child, CatalogError):
                    name = re.split(r"[/\\]", target.partition("?")[0])[-1].removesuffix(".json")
                    self._omissions.cannot_read(name, "its JSON is missing or damaged", str(child))
                else:
                    yield from self._walk(target, child, collection, wanted, seen, depth + (relation != "next"))


def _links(href: str, document: Json, *, with_items: bool) -> dict[str, str]:
    """What to read next, with its relation. A list of items that lies elsewhere is a live API's."""
    relations = ["child", "next", *(["item" if links_to(document, "item") else "items"] if with_items else [])]
    links = {absolute(link["href"], href): link["rel"] for link in document["links"] if link.get("rel") in relations}
    if any(rel == "next" and is_remote(target) and not _is_beside(target, href) for target, rel in links.items()):
        raise CatalogError(
            f"{redact(href)} is one page of a catalog, and the next lies elsewhere. Put all the pages together, or "
            "give the API as the catalog. If a part is meant, remove its 'next' link."
        )
    return {target: rel for target, rel in links.items() if rel != "items" or _is_beside(target, href)}


def _is_beside(target: str, href: str) -> bool:
    return target.startswith(re.sub(r"[^/\\]*$", "", href.partition("?")[0]))


def _features(href: str, page: Json) -> Iterator[Json]:
    """The items of a list and of its next pages. A saved search that is not whole is refused."""
    count, matched, pages = 0, matched_count(page), {href}
    while True:
        yield from page.get("features", ())
        count += len(page.get("features", ()))
        onward = links_to(page, "next")
        is_whole = not onward if matched is None else count >= matched
        if is_whole:
            return
        target = absolute(onward[0]["href"], href) if onward and onward[0].get("method", "GET") == "GET" else href
        if target in pages or not _is_beside(target, href):
            raise CatalogError(
                f"{redact(href)} is a part of a search: it holds {count:,} of {matched or 'more'} items. Save all the "
                "pages, or give the API as the catalog. If a part is meant, remove its count and its 'next' link."
            )
        pages.add(target)
        href, page = target, read_json(target)


def _read(link: tuple[str, str]) -> Json | CatalogError:
    """One item that is missing can be skipped. A missing collection would take an unknown number with it."""
    href, relation = link
    try:
        document = read_json(href)
        if relation == "item" and document.get("type") not in ("Feature", "FeatureCollection"):
            raise CatalogError(f"{redact(href)} is not a STAC item.")
    except CatalogError as error:
        if relation != "item" or isinstance(error, ServiceError):
            raise
        return error
    return document
