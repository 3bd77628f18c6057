"""All that decides a result's values, as plain data. Results of different identities are never mixed."""

import json
from dataclasses import asdict
from datetime import date, timedelta
from typing import Any

from catalogs.access.lattice import canonical_crs
from catalogs.products import HIGH_AEROSOL, Product
from catalogs.publishing import Manifest
from flows.job.model import NO_COARSE, Job
from flows.job.request import Request

Json = dict[str, Any]

ENDED_AFTER = timedelta(32)
"""A product whose newest item is this much older than the newest of any has stopped."""

# Where items are found, and how holes are told, does not change what a pixel means.
_NOT_ABOUT_VALUES = {"name", "role", "collection", "cadence_days", "resolution", "tile_properties", "stamp", "snow"}
# An identity leaves these out while they have their defaults, as those of the releases before them do.
_OPTIONAL_KEYS = ("crs", "resolution", "history", "max_gap")
_WORDS = {"area": "area", "products": "product definitions (scaling or mask)", "options": "method options"}


def definition(product: Product) -> Json:
    """How a product is scaled, masked and dated."""
    return product.model_dump(mode="json", exclude_defaults=True, exclude=_NOT_ABOUT_VALUES)


def identity_of(request: Request, earlier: Json | None = None) -> Json:
    """With the products of an ``earlier`` identity first. The other fine products are matched to the first."""
    job, middle, earlier = request.job, request.area.centroid, earlier or {}
    area = {
        "bounds": [round(edge, 6) for edge in request.area.bounds],
        "centroid": [round(middle.x, 6), round(middle.y, 6)],
        "square_degrees": float(f"{request.area.area:.5g}"),
        "is_masked": job.aoi is not None,
    }
    fine, coarse = (
        list(dict.fromkeys([*product_names(earlier, role), *(product.name for product in products)]))
        for role, products in (("fine", request.fine), ("coarse", request.coarse))
    )
    products = earlier.get("products", {}) | {product.name: _comparable(product) for product in request.products}
    identity = {"area": area, "start": str(job.start), "step": job.step, "index": job.index}
    identity |= {"fine": fine, "coarse": coarse[0] if len(coarse) == 1 else coarse, "products": products}
    identity |= {"method": request.recipe.name, "options": asdict(request.recipe.options)}
    optional = _optional(request)
    if earlier:
        optional = (
            _defaults() | {key: earlier[key] for key in _OPTIONAL_KEYS if key in earlier} | {"history": job.history}
        )
    identity |= {key: value for key, value in optional.items() if value != _defaults()[key]}
    return json.loads(json.dumps(identity))


def product_names(identity: Json, role: str) -> list[str]:
    names = identity.get(role, [])
    return [names] if isinstance(names, str) else names


def differences(request: Request, previous: Manifest) -> list[str]:
    """In words, how the job of ``previous`` differs from this one.

    An update may add products and years of history. It may leave out a coarse one that has stopped, or all by
    ``--coarse none``.
    """
    series = previous.series
    # A job that names no CRS goes on with the one that was chosen for the result, and with no other.
    crs = canonical_crs(series.crs) if request.crs else series.identity.get("crs")
    stored: Json = _defaults() | series.identity | {"crs": crs}
    ours = identity_of(request) | _optional(request)
    if stored.keys() != ours.keys():
        return ["kind of result"]
    if stored["method"] == ours["method"]:
        # An option that a later release adds had its default all along.
        stored = stored | {"options": asdict(request.recipe.method.options()) | stored["options"]}
    shared = stored["products"].keys() & ours["products"].keys()
    same = {key: stored[key] == ours[key] for key in ours}
    same["products"] = all(stored["products"][name] == ours["products"][name] for name in shared)
    same["history"] |= request.is_update and ours["history"] > stored["history"]
    same["options"] |= not same["method"]
    for role in ("fine", "coarse"):
        before, now = (set(product_names(identity, role)) for identity in (stored, ours))
        spare = _stopped(previous) if now else before
        same[role] = before - (spare if role == "coarse" else set()) <= now if request.is_update else before == now
    return [
        _WORDS.get(key) or f"{key} ({_shown(stored[key])}, not {_shown(ours[key])})" for key in ours if not same[key]
    ]


def _optional(request: Request) -> Json:
    return {key: getattr(request.job, key) for key in _OPTIONAL_KEYS} | {"crs": request.crs}


def _defaults() -> Json:
    return {key: Job.model_fields[key].default for key in _OPTIONAL_KEYS}


def _stopped(previous: Manifest) -> set[str]:
    lately = str(date.fromisoformat(previous.provenance["horizon"]) - ENDED_AFTER)
    running = {entry["product"] for entry in previous.provenance["inputs"] if entry["end"] >= lately}
    return previous.series.identity["products"].keys() - running


def _comparable(product: Product) -> Json:
    fields = definition(product)
    if "quality" in fields:
        fields["quality"] = [rule for rule in fields["quality"] if rule not in HIGH_AEROSOL]
    return fields


def _shown(value: Any) -> str:
    if isinstance(value, float) or value is None:
        return "the default" if value is None else f"{value:g}"
    return (" and ".join(value) or NO_COARSE) if isinstance(value, list) else str(value)[:60]
