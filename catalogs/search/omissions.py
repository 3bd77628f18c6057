"""What a catalog lists and a job does not use, with the reasons."""

from collections import defaultdict
from collections.abc import Iterable, Set
from typing import Any

from catalogs.errors import CatalogError, redact

OUTSIDE_DATES, OUTSIDE_AREA = "outside the dates", "outside the area"
_IDS_KEPT = 100


class Omissions:
    """Filled in by a search. With ``skip_unreadable``, an item whose record cannot be read is noted, not an error."""

    def __init__(self, *, skip_unreadable: bool = False) -> None:
        self.skip_unreadable = skip_unreadable
        self._unused: dict[tuple[str, str], set[str]] = defaultdict(set)
        self._claimed: set[str] = set()
        self.unreadable: dict[str, str] = {}
        self.unsought: dict[tuple[str, str], list[str]] = {}
        """The files of each folder and collection. A search for the collection empties its list."""

    def leave_out(self, product: str, item_id: str, reason: str) -> None:
        """``product`` is empty for a file that belongs to none of the job's products."""
        self._unused[product, reason].add(item_id)

    def take_back(self, names: Iterable[str]) -> None:
        """These files, which were not known by their names, belong to a product after all."""
        self._claimed.update(names)

    def cannot_read(self, item_id: str, reason: str, message: str) -> None:
        """``reason`` is published, and ``message`` is what stops a run that may not skip."""
        if not self.skip_unreadable:
            raise CatalogError(f"{message} Repair it, or pass --skip-unreadable to go on and list it in the catalog.")
        self.unreadable[item_id] = redact(reason)

    def records(self, used: Set[tuple[str, str]] = frozenset()) -> list[dict[str, Any]]:
        """For each product and reason, the count and the first hundred ids.

        ``used`` are the products and ids that were taken. One part of an area may leave out what another takes.
        """
        unused = {key: set(ids) - (set() if key[0] else self._claimed) for key, ids in dict(self._unused).items()}
        for product, name in used:
            unused.get((product, OUTSIDE_AREA), set()).discard(name)
        for (_, collection), names in self.unsought.items():
            key = "", f"of {collection}, which the job does not take from that folder"
            unused[key] = unused.get(key, set()) | set(names) - self._claimed
        return [
            {
                "product": product,
                "reason": reason,
                "count": len(ids),
                "ids": list(map(_as_text, sorted(ids)[:_IDS_KEPT])),
            }
            for (product, reason), ids in sorted(unused.items())
            if ids
        ]


def _as_text(name: str) -> str:
    """A file's name may hold line breaks, or bytes that are no UTF-8 and could not be written as JSON."""
    return "".join(letter if letter.isprintable() else "?" for letter in name)
