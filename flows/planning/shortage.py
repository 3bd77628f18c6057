"""Refuse a job that has nothing to fuse, and name the cause where it can be told."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import shapely

from catalogs.errors import CatalogError, NoInputs, NoSupportingInputs, redact
from catalogs.products import Product, known_holes
from flows.job.request import Request
from flows.planning.inputs import Inputs
from flows.planning.searching import AreaSearch
from fusion_core.methods import WITHOUT_COARSE


def require_enough(request: Request, inputs: Inputs) -> None:
    """Refuse inputs with no fine items, or with no coarse ones outside an update, naming the cause where it can."""
    if not inputs.fine:
        raise _refusal(request, inputs, request.fine)
    if request.radar and not inputs.radar and not request.is_update:
        raise _refusal(request, inputs, request.radar, " Choose another --radar, or leave it out.")
    for variable in () if request.is_update else request.variables:
        products = request.coarse_for(variable)
        can_do_without = request.recipe.name in WITHOUT_COARSE and all(p.name in request.added_coarse for p in products)
        if (
            products
            and not can_do_without
            and not {one.product.name for one in inputs.coarse} & {one.name for one in products}
        ):
            advice = " Choose another --coarse, or --coarse none to use the fine series alone."
            raise _refusal(request, inputs, products, advice)


def _refusal(request: Request, inputs: Inputs, products: Sequence[Product], remedy: str = "") -> CatalogError:
    names = [product.name for product in products]
    if reasons := [f"{g.id}: {reason}" for g, reason in inputs.skipped.items() if g.product.name in names]:
        outcome = "" if products[0] in request.radar else ", so there is nothing to fuse"
        return CatalogError(f"No {' or '.join(names)} item can be read{outcome}. The first is {reasons[0]}.{remedy}")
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
    fault = (
        f"{catalogs} has no {' or '.join(names)} items for the area {bounds} from {inputs.first} to {inputs.last} "
        f"(your dates, and the margin that the method reads). {' '.join(advice)}"
    )
    return NoSupportingInputs(fault.strip() + remedy, names) if inputs.fine else NoInputs(fault.strip() + remedy)


def _has_items_if_swapped(request: Request, inputs: Inputs) -> bool:
    west, south, east, north = request.area.bounds
    with suppress(CatalogError):
        swapped = replace(request, area=shapely.box(south, west, north, east))
        if max(abs(west), abs(east)) < 90 and not swapped.area.intersects(request.area):
            return bool(AreaSearch(swapped, inputs.first, inputs.last).find(request.job.catalog, request.fine))
    return False
