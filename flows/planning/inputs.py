"""The input items of a job: the search for them, and what is recorded of them."""

import logging
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import shapely

from catalogs.errors import CatalogError, redact
from catalogs.products import NotServed, Product, known_holes
from catalogs.publishing import signature
from catalogs.search import Granule, Hole, Omissions, check_login, find_granules, find_holes
from flows.job.request import Request, Source

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inputs:
    """The items from ``first`` to ``last``, in order of day. ``skipped`` holds unreadable ones, with the reasons.

    Of the whole search: ``unread`` are the items whose own records could not be read, ``unused`` counts the others
    that were listed and left out, and ``sources`` tells where each product was found.
    """

    first: date
    last: date
    fine: tuple[Granule, ...]
    coarse: tuple[Granule, ...]
    skipped: Mapping[Granule, str] = field(default_factory=dict)
    unread: Mapping[str, str] = field(default_factory=dict)
    unused: Sequence[dict[str, Any]] = ()
    sources: Mapping[str, Source] = field(default_factory=dict)

    @property
    def granules(self) -> tuple[Granule, ...]:
        return self.fine + self.coarse

    def between(self, first: date, last: date) -> "Inputs":
        def is_inside(granule: Granule) -> bool:
            return granule.start <= last and granule.end >= first

        skipped = {granule: reason for granule, reason in self.skipped.items() if is_inside(granule)}
        fine, coarse = (tuple(filter(is_inside, granules)) for granules in (self.fine, self.coarse))
        return replace(self, first=first, last=last, fine=fine, coarse=coarse, skipped=skipped)

    def without(self, failures: Mapping[str, str]) -> "Inputs":
        """With the items moved to ``skipped`` whose ids are in ``failures``."""
        skipped = {granule: failures[granule.id] for granule in self.granules if granule.id in failures}
        fine, coarse = (tuple(g for g in granules if g not in skipped) for granules in (self.fine, self.coarse))
        return replace(self, fine=fine, coarse=coarse, skipped={**self.skipped, **skipped})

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


def granule_signature(granules: Sequence[Granule]) -> str:
    """Changes when an item comes, goes or is reprocessed, and not when its address or token does."""
    return signature(sorted((granule.id, granule.version) for granule in granules))


def granule_record(granule: Granule) -> dict[str, Any]:
    record = {"id": granule.id, "product": granule.product.name, "start": str(granule.start), "end": str(granule.end)}
    return record | {"version": granule.version} | ({"href": granule.href} if granule.href else {})


def search(request: Request, first: date, last: date, established: Collection[str] = ()) -> Inputs:
    """``established`` are the products that a result already has. A catalog may since have dropped a coarse one."""
    job, omissions = request.job, Omissions(skip_unreadable=request.job.skip_unreadable)
    fine = find(request, job.catalog, request.fine, first, last, omissions)
    sources = {product.name: Source(job.catalog, product) for product in request.fine}
    coarse: dict[tuple, Granule] = {}
    for candidates in request.coarse_sources:
        name = candidates[0].product.name
        try:
            sources[name], granules = find_in_first(request, candidates, first, last, omissions)
        except NotServed as refusal:
            if name not in established:
                raise
            logger.warning("%s", refusal)
            sources[name], granules = candidates[0], []
        for granule in granules:
            if (taken := coarse.setdefault(_observation(granule), granule)) is not granule:
                omissions.leave_out(name, granule.id, f"already taken as {taken.product.name}")
    in_order = tuple(sorted(coarse.values(), key=lambda granule: (granule.day, granule.id)))
    return Inputs(first, last, tuple(fine), in_order, {}, omissions.unreadable, omissions.records(), sources)


def _observation(granule: Granule) -> tuple:
    """NASA's ids name one granule in every catalog. Others may be shared by unrelated products."""
    files = () if granule.tile else sorted(asset.href for asset in granule.assets.values())
    return granule.id, *files


def find_in_first(
    request: Request, candidates: Sequence[Source], first: date, last: date, omissions: Omissions
) -> tuple[Source, list[Granule]]:
    """The items in the first of the catalogs that has the product."""
    refusals = []
    for source in candidates:
        try:
            return source, find(request, source.catalog, [source.product], first, last, omissions)
        except NotServed as refusal:
            refusals.append(refusal)
    raise refusals[0]


def find(
    request: Request, catalog: str, products: Sequence[Product], first: date, last: date, omissions: Omissions
) -> list[Granule]:
    limits: dict[str, Any] = {"requester_pays": request.job.requester_pays, "max_items": request.job.max_items}
    granules = find_granules(catalog, products, request.area, first, last, omissions=omissions, **limits)
    if not request.job.dry_run:
        check_login(granules)
    return granules


def require_enough(request: Request, inputs: Inputs) -> None:
    """Refuse inputs with no fine items, or with no coarse ones outside an update, naming the cause where it can."""
    if not inputs.fine:
        raise CatalogError(_why_none(request, inputs, request.fine))
    if request.coarse and not inputs.coarse and not request.is_update:
        advice = " Choose another --coarse, or --coarse none to use the fine series alone."
        raise CatalogError(_why_none(request, inputs, request.coarse) + advice)


def _why_none(request: Request, inputs: Inputs, products: Sequence[Product]) -> str:
    names = [product.name for product in products]
    if reasons := [f"{g.id}: {reason}" for g, reason in inputs.skipped.items() if g.product.name in names]:
        return f"No {' or '.join(names)} item can be read, so there is nothing to fuse. The first is {reasons[0]}."
    sources = [inputs.sources[name] for name in names]
    catalogs = " and ".join(dict.fromkeys(redact(source.catalog) for source in sources))
    bounds = ",".join(f"{edge:.6g}" for edge in request.job.bbox or request.area.bounds)
    advice = [f"{hint}." for source in sources for hint in known_holes(*source, inputs.first, inputs.last)]
    advice += [
        f"{entry['count']:,} left out: {entry['reason']}." for entry in inputs.unused if entry["product"] in names
    ]
    if not inputs.fine and _has_items_if_swapped(request, inputs):
        advice.append("It has some with latitude and longitude swapped: longitude comes first.")
    elif not inputs.fine:
        advice.append("Check the area (longitude comes first) and the dates.")
    return (
        f"{catalogs} has no {' or '.join(names)} items for the area {bounds} from {inputs.first} to {inputs.last} "
        f"(your dates, and the margin that the method reads). {' '.join(advice)}"
    ).strip()


def _has_items_if_swapped(request: Request, inputs: Inputs) -> bool:
    west, south, east, north = request.area.bounds
    with suppress(CatalogError):
        swapped = replace(request, area=shapely.box(south, west, north, east))
        if max(abs(west), abs(east)) < 90 and not swapped.area.intersects(request.area):
            return bool(find(swapped, request.job.catalog, request.fine, inputs.first, inputs.last, Omissions()))
    return False
