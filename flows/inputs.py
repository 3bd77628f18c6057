"""The input items of a job: the search for them, and what is recorded of them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import shapely

from catalogs.errors import CatalogError, redact
from catalogs.products import Product
from catalogs.publishing import signature
from catalogs.search import Granule, Hole, find_granules, find_holes
from flows.request import Request


@dataclass(frozen=True)
class Inputs:
    """The items from ``first`` to ``last``, in order of day. ``skipped`` holds unreadable ones, with the reasons."""

    first: date
    last: date
    fine: tuple[Granule, ...]
    coarse: tuple[Granule, ...]
    skipped: Mapping[Granule, str] = field(default_factory=dict)

    @property
    def granules(self) -> tuple[Granule, ...]:
        return self.fine + self.coarse

    def between(self, first: date, last: date) -> "Inputs":
        def is_inside(granule: Granule) -> bool:
            return granule.start <= last and granule.end >= first

        skipped = {granule: reason for granule, reason in self.skipped.items() if is_inside(granule)}
        return Inputs(first, last, tuple(filter(is_inside, self.fine)), tuple(filter(is_inside, self.coarse)), skipped)

    def without(self, failures: Mapping[str, str]) -> "Inputs":
        """With the items moved to ``skipped`` whose ids are in ``failures``."""
        skipped = {granule: failures[granule.id] for granule in self.granules if granule.id in failures}
        fine, coarse = (tuple(g for g in granules if g not in skipped) for granules in (self.fine, self.coarse))
        return replace(self, fine=fine, coarse=coarse, skipped={**self.skipped, **skipped})

    def lacks(self, records: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
        """Those of ``records`` (see :func:`granule_record`) that this search should have found, in some version."""
        listed = [*self.granules, *self.skipped]
        found = {(granule.product.name, str(granule.start)) for granule in listed}
        return [
            record
            for record in records
            if str(self.first) <= record["start"] <= record["end"] <= str(self.last)
            and (record["product"], record["start"]) not in found
        ]

    def holes(self, products: Sequence[Product], first: date, last: date) -> list[Hole]:
        """The stretches from ``first`` to ``last`` in which the catalog lists nothing of a product."""
        listed = [*self.granules, *self.skipped]
        present = {granule.product.name for granule in listed}
        absent = [Hole(product.name, first, last) for product in products if product.name not in present]
        return absent + find_holes(listed, first, last) if first <= last else []


def granule_signature(granules: Sequence[Granule]) -> str:
    """Changes when an item comes, goes or is reprocessed, and not when its address or token does."""
    return signature(sorted((granule.id, granule.version) for granule in granules))


def granule_record(granule: Granule) -> dict[str, Any]:
    record = {"id": granule.id, "product": granule.product.name, "start": str(granule.start), "end": str(granule.end)}
    record |= {"role": str(granule.product.role), "version": granule.version}
    return record | ({"href": granule.href} if granule.href else {})


def search(request: Request, first: date, last: date) -> Inputs:
    job = request.job
    fine = _find(request, job.catalog, request.fine, request.area, first, last)
    coarse = _find(request, job.coarse_catalog or job.catalog, [request.coarse], request.area, first, last)
    return Inputs(first, last, tuple(fine), tuple(coarse))


def require_both(request: Request, inputs: Inputs) -> None:
    """Refuse inputs that lack the fine or the coarse series, naming the cause where it can be told."""
    job = request.job
    sides = (
        (job.catalog, request.fine, inputs.fine),
        (job.coarse_catalog or job.catalog, [request.coarse], inputs.coarse),
    )
    for catalog, products, granules in sides:
        if granules:
            continue
        names = " or ".join(product.name for product in products)
        if reasons := [f"{g.id}: {reason}" for g, reason in inputs.skipped.items() if g.product in products]:
            raise CatalogError(f"No {names} item can be read, so there is nothing to fuse. The first is {reasons[0]}")
        bounds = ",".join(f"{edge:.6g}" for edge in job.bbox or request.area.bounds)
        advice = "Check the area (longitude comes first) and the dates."
        if _has_items_if_swapped(request, catalog, products, inputs):
            advice = "It has some with latitude and longitude swapped: longitude comes first."
        raise CatalogError(
            f"{redact(catalog)} has no {names} items for the area {bounds} from {inputs.first} to {inputs.last} "
            f"(your dates, and the margin that the method reads). {advice}"
        )


def _has_items_if_swapped(request: Request, catalog: str, products: Sequence[Product], inputs: Inputs) -> bool:
    west, south, east, north = request.area.bounds
    with suppress(CatalogError):
        swapped = shapely.box(south, west, north, east)
        is_possible = max(abs(west), abs(east)) < 90 and not swapped.intersects(request.area)
        return is_possible and bool(_find(request, catalog, products, swapped, inputs.first, inputs.last))
    return False


def _find(
    request: Request, catalog: str, products: Sequence[Product], area: shapely.Geometry, first: date, last: date
) -> list[Granule]:
    job = request.job
    return find_granules(
        catalog, products, area, first, last, requester_pays=job.requester_pays, max_items=job.max_items
    )
