"""All that decides a result's values, as plain data. Results of different identities are never mixed."""

import json
import logging
from dataclasses import asdict
from datetime import timedelta
from typing import Any, get_args

from catalogs.access.lattice import canonical_crs
from catalogs.products import HIGH_AEROSOL, USUAL_BANDS, Product, Role
from catalogs.publishing import Manifest
from flows.job.model import NO_COARSE, Job
from flows.job.request import Request
from flows.planning.state import State

logger = logging.getLogger(__name__)

Json = dict[str, Any]

ENDED_AFTER = timedelta(32)
"""A product whose newest item is this much older than the newest of any has stopped."""

# Where items are found, and how holes are told, does not change what a pixel means.
_NOT_ABOUT_VALUES = {"name", "role", "collection", "cadence_days", "resolution", "tile_properties", "stamp", "snow"}
_NOT_ABOUT_VALUES |= {"files"}
# An identity leaves these out while they have their defaults, as those of the releases before them do.
_OPTIONAL_KEYS = ("crs", "resolution", "history", "max_gap")
_WORDS = {"area": "area", "products": "product definitions (scaling or mask)", "options": "method options"}
_WORDS |= {"added_coarse": "which coarse products are named"}


def definition(product: Product) -> Json:
    """How a product is scaled, masked and dated."""
    fields = _with_bands_as_keys(product.model_dump(mode="json", exclude_defaults=True, exclude=_NOT_ABOUT_VALUES))
    return fields | ({"variants": list(map(_with_bands_as_keys, fields["variants"]))} if "variants" in fields else {})


def _with_bands_as_keys(fields: Json) -> Json:
    """The usual bands as keys of their own, which is how every stored result has them."""
    bands = fields.pop("bands", {})
    others = {name: layer for name, layer in bands.items() if name not in USUAL_BANDS}
    return fields | {name: bands[name] for name in USUAL_BANDS if name in bands} | ({"bands": others} if others else {})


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
        optional = {key: earlier.get(key, default) for key, default in _defaults().items()} | {"history": job.history}
        optional["radar"] = list(dict.fromkeys([*optional["radar"], *(product.name for product in request.radar)]))
    identity |= {key: value for key, value in optional.items() if value != _defaults()[key]}
    return json.loads(json.dumps(identity))


def on_the_stored_area(request: Request, previous: Manifest | None) -> Request:
    """``request``, with its shapes read in the way that gives the area of the result that it would carry on."""
    if previous is None or request.job.aoi is None or (request.job.overwrite and not request.is_update):
        return request
    stored = previous.series.identity.get("area")
    if identity_of(request)["area"] == stored:
        return request
    earlier = request.with_laps_as_holes()
    if identity_of(earlier)["area"] != stored:
        return request
    logger.warning(
        "The result keeps its area, which leaves out the ground that an outline goes round twice. "
        "stacfuse run with --overwrite fills that in."
    )
    return earlier


def product_names(identity: Json, role: str) -> list[str]:
    names = identity.get(role, [])
    return [names] if isinstance(names, str) else names


def differences(request: Request, previous: Manifest) -> list[str]:
    """In words, how the job of ``previous`` differs from this one.

    An update may add products and years of history. It may leave out a coarse or radar one that has stopped, or
    every coarse one by ``--coarse none``.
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
    same["products"] = all(_is_same_product(stored["products"][name], ours["products"][name]) for name in shared)
    same["history"] |= request.is_update and ours["history"] > stored["history"]
    same["options"] |= not same["method"]
    same["added_coarse"] |= request.is_update
    if not (same["variables"] and same["index"]):
        return [f"variables ({_variables(stored)}, not {_variables(ours)})"]
    for role in get_args(Role):
        before, now = (set(product_names(identity, role)) for identity in (stored, ours))
        spare = set() if role == "fine" else before if role == "coarse" and not now else _stopped(previous)
        same[role] = before - spare <= now if request.is_update else before == now
    return [
        _WORDS.get(key) or f"{key} ({_shown(stored[key])}, not {_shown(ours[key])})" for key in ours if not same[key]
    ]


def _optional(request: Request) -> Json:
    formulas = {
        variable.name: variable.formula.replace(" ", "") for variable in request.variables if request.job.variables
    }
    # NDVI alone is the same result, whichever way it is asked for.
    if formulas.keys() == {"ndvi"} and request.variables[0].is_ndvi:
        formulas = {}
    radar = [product.name for product in request.radar]
    lists = {"variables": formulas, "added_coarse": list(request.added_coarse), "radar": radar}
    return {key: getattr(request.job, key) for key in _OPTIONAL_KEYS} | {"crs": request.crs} | lists


def _defaults() -> Json:
    lists: Json = {"variables": {}, "added_coarse": [], "radar": []}
    return {key: Job.model_fields[key].default for key in _OPTIONAL_KEYS} | lists


def _variables(identity: Json) -> str:
    named = (name if name == formula else f"{name}={formula}" for name, formula in identity["variables"].items())
    return ", ".join(named) or ("ndvi" if identity["index"] == "ndvi" else f"--index {identity['index']}")


def _is_same_product(stored: Json, ours: Json) -> bool:
    """A product with another red or nir than the one that it is like once kept that one's ready-made NDVI."""
    return stored == ours or {key: value for key, value in stored.items() if key != "ndvi"} == ours


def _stopped(previous: Manifest) -> set[str]:
    lately = str(State.of(previous).horizon - ENDED_AFTER)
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
