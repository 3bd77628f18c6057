"""The input items of a job, and what is recorded of them."""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from functools import cached_property
from typing import Any, get_args

from catalogs.products import Product, Role
from catalogs.publishing import signature
from catalogs.search import Granule, Hole, find_holes
from flows.job.request import Source


@dataclass(frozen=True)
class Inputs:
    """The items from ``first`` to ``last``, by role and then by day.

    ``skipped`` holds unreadable ones, with the reasons. Of the whole search: ``unread`` are the items whose own records
    could not be read, ``unused`` counts the others that were listed and left out, and ``sources`` tells where each
    product was found.
    """

    first: date
    last: date
    granules: tuple[Granule, ...]
    skipped: Mapping[Granule, str] = field(default_factory=dict)
    unread: Mapping[str, str] = field(default_factory=dict)
    unused: Sequence[dict[str, Any]] = ()
    sources: Mapping[str, Source] = field(default_factory=dict)

    def of_role(self, role: str) -> tuple[Granule, ...]:
        return tuple(granule for granule in self.granules if granule.product.role == role)

    @cached_property
    def fine(self) -> tuple[Granule, ...]:
        return self.of_role("fine")

    @cached_property
    def coarse(self) -> tuple[Granule, ...]:
        return self.of_role("coarse")

    @cached_property
    def radar(self) -> tuple[Granule, ...]:
        return self.of_role("radar")

    def without_products(self, names: Collection[str]) -> "Inputs":
        return replace(self, granules=tuple(one for one in self.granules if one.product.name not in names))

    def between(self, first: date, last: date) -> "Inputs":
        def is_inside(granule: Granule) -> bool:
            return granule.start <= last and granule.end >= first

        skipped = {granule: reason for granule, reason in self.skipped.items() if is_inside(granule)}
        return replace(self, first=first, last=last, granules=tuple(filter(is_inside, self.granules)), skipped=skipped)

    def without(self, failures: Mapping[str, str]) -> "Inputs":
        """With the items moved to ``skipped`` whose ids are in ``failures``."""
        skipped = {granule: failures[granule.id] for granule in self.granules if granule.id in failures}
        kept = tuple(granule for granule in self.granules if granule.id not in failures)
        return replace(self, granules=kept, skipped={**self.skipped, **skipped})

    def lacks(self, records: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        """Those of ``records`` (see :func:`granule_record`) that this search should have found, in some version."""
        listed = {(g.product.name, str(g.start), g.product.acquisition(g.id)) for g in (*self.granules, *self.skipped)}
        wanted = {
            (r["product"], r["start"], self.sources[r["product"]].product.acquisition(r["id"])): r
            for r in records
            if r["product"] in self.sources and str(self.first) <= r["start"] <= r["end"] <= str(self.last)
        }
        # Counted by day, because another catalog may list the same scenes under other ids.
        short = Counter(key[:2] for key in wanted) - Counter(key[:2] for key in listed)
        return [record for key, record in wanted.items() if key[:2] in short and key not in listed]

    def holes(self, products: Sequence[Product], first: date, last: date) -> list[Hole]:
        """The stretches from ``first`` to ``last`` in which the catalog lists nothing of a product."""
        listed = [*self.granules, *self.skipped]
        present = {granule.product.name for granule in listed}
        absent = [Hole(product.name, first, last) for product in products if product.name not in present]
        return absent + find_holes(listed, first, last) if first <= last else []


def by_role(granules: Iterable[Granule]) -> tuple[Granule, ...]:
    return tuple(sorted(granules, key=lambda granule: get_args(Role).index(granule.product.role)))


def granule_signature(granules: Sequence[Granule]) -> str:
    """Changes when an item comes, goes or is reprocessed, and not when its address or token does."""
    return signature(sorted((granule.id, granule.version) for granule in granules))


def granule_record(granule: Granule) -> dict[str, Any]:
    record = {"id": granule.id, "product": granule.product.name, "start": str(granule.start), "end": str(granule.end)}
    record |= {"version": granule.version, "contents": granule.contents.digest}
    return record | ({"href": granule.href} if granule.href else {})
