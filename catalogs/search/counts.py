"""How a page of a search counts its items."""

from catalogs.access.documents import Json


def matched_count(page: Json) -> int | None:
    """How many items the server says that there are, in any of the standard's spellings."""
    return _count(page, "Matched")


def returned_count(page: Json) -> int | None:
    """How many items the server says that this page holds."""
    return _count(page, "Returned")


def _count(page: Json, word: str) -> int | None:
    counts = (page.get(f"number{word}"), page.get(f"num{word}"), (page.get("context") or {}).get(word.lower()))
    return next((int(str(count)) for count in counts if str(count).isdecimal()), None)


def fingerprint(item: Json) -> str:
    """Two processings of a scene may share an id, and a server counts both."""
    files = sorted(str(asset.get("href")).partition("?")[0] for asset in (item.get("assets") or {}).values())
    return f"{item.get('id')} {hash((*files, str((item.get('properties') or {}).get('created'))))}"
