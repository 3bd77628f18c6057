"""From a catalog as the user named it to something that lists items."""

import re
from contextlib import suppress
from pathlib import Path

from catalogs.access import archives
from catalogs.access.assets import ReadFailure
from catalogs.access.documents import Json, Refused, absolute, is_http, is_remote, links_to, read_json
from catalogs.errors import CatalogError, redact, suggest
from catalogs.products import PROVIDERS
from catalogs.search.api import Api
from catalogs.search.folder import Folder
from catalogs.search.omissions import Omissions
from catalogs.search.static import StaticCatalog

Source = Api | StaticCatalog | Folder


def open_catalog(catalog: str, omissions: Omissions) -> Source:
    """A folder or a prefix is its catalog.json or collection.json, if any. Else, like an archive, it is its files."""
    href = absolute(catalog, "") if catalog.startswith("file://") else catalog.strip()
    if not is_remote(href):
        path = Path(href).expanduser().absolute()
        root_file = next(
            (one for one in (path, path / "catalog.json", path / "collection.json") if one.is_file()), None
        )
        if (root_file is None and path.is_dir()) or (root_file == path and _is_archive(path)):
            return Folder(str(path), omissions)
        if root_file is None:
            advice = suggest(catalog, PROVIDERS) if re.fullmatch(r"[\w -]+", catalog) else "A URL starts with https://."
            raise CatalogError(
                f"The catalog '{redact(catalog)}' is not a provider's name, a URL or an existing file. {advice}"
            )
        return StaticCatalog(str(root_file), read_json(str(root_file)), omissions)
    if not is_http(href):
        return _in_bucket(href.rstrip("/"), omissions)
    root = read_json(href)
    if links_to(root, "items") and not links_to(root, "search"):
        href, root = _above_collection(href, root)
    return Api(href, root) if links_to(root, "search") else StaticCatalog(href, root, omissions)


def _is_archive(path: Path) -> bool:
    with suppress(ReadFailure):
        return archives.kind_of(str(path)) in archives.ARCHIVES
    return False


def _above_collection(href: str, collection: Json) -> tuple[str, Json]:
    """The API that one of its collections stands for, or else the root. CMR's root is a list of many APIs."""
    parents, roots = ([absolute(one["href"], href) for one in links_to(collection, rel)] for rel in ("parent", "root"))
    landing_page, is_below = re.subn(r"/collections/[^/?]+/?(?=\?|$)", "", href)
    for url in dict.fromkeys([*[landing_page] * is_below, *parents, *roots]):
        with suppress(Refused):
            if links_to(document := read_json(url), "search"):
                return url, document
    return (roots[0], read_json(roots[0])) if roots else (href, collection)


def _in_bucket(url: str, omissions: Omissions) -> Source:
    if url.endswith("json"):
        return StaticCatalog(url, read_json(url), omissions)
    for root in (f"{url}/catalog.json", f"{url}/collection.json"):
        with suppress(Refused):
            return StaticCatalog(root, read_json(root), omissions)
    if (folder := Folder(url, omissions)).is_empty:
        raise CatalogError(f"Could not read {redact(url)}/catalog.json, and no other file is there. Check the address.")
    return folder
