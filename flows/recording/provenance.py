"""What a revision records of itself: its name, the content of its cube, and what it was made from."""

import platform
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict
from datetime import date, timedelta
from functools import cache
from importlib import metadata
from itertools import groupby
from operator import itemgetter
from typing import Any

import pyproj
import rasterio
from packaging.requirements import Requirement

from catalogs.products.citations import doi_of
from catalogs.publishing import SOFTWARE_VERSION, Manifest, Slices, signature
from catalogs.search import Granule
from flows.fusing.tile import radar_gains
from flows.job.request import plain_catalog
from flows.planning.identity import definition
from flows.planning.inputs import granule_record, granule_signature
from flows.planning.plan import Plan
from flows.planning.series import OBSERVATION_MARGIN
from flows.planning.state import State
from flows.recording.blackouts import unseen_shares
from flows.recording.late import added_products, late_items
from fusion_core.variables import Variable

Json = dict[str, Any]

# These say where and how fast a job ran, and an address is nobody else's business.
_UNPUBLISHED_KEYS = {"out", "scheduler", "workers", "secrets", "overwrite", "aoi", "analyses", "same_items_as"}


def revision_name(plan: Plan, replaced: Manifest | None) -> str:
    """The same for a run and its restart, and different once anything that decides the files is.

    A new result is named before its search ends, so there each tile's receipt tells whether its items have changed.
    """
    inputs = plan.inputs if plan.previous else plan.survey
    work = plan.dates, plan.due, plan.tile_size, granule_signature(inputs.granules)
    return signature([SOFTWARE_VERSION, plan.series.model_dump(), *work, replaced and replaced.revision])


def possible_slices(plan: Plan, revision: str) -> Slices:
    """:func:`cube_slices`, and for a new result every day on which the rest of the search may find an image."""
    if plan.previous:
        return cube_slices(plan, revision)
    days = (plan.dates[-1] + OBSERVATION_MARGIN - (plan.series.first_day or plan.dates[0])).days + 1
    daily = {f"observations/{layer.name}": dict.fromkeys(range(days), revision) for layer in plan.series.observations}
    return cube_slices(plan, revision) | daily


def cube_slices(plan: Plan, revision: str) -> Slices:
    """All that the new cube holds: the due dates as of ``revision``, and the rest as before."""
    earlier = plan.previous.slices if plan.previous else {}
    if not plan.due:
        return earlier
    due = set(plan.due)
    fresh = {time: revision for time, day in enumerate(plan.dates) if day in due}
    slices = {layer.name: earlier.get(layer.name, {}) | fresh for layer in plan.series.layers}
    first_day = plan.series.first_day or plan.dates[0]
    inputs = {variable.name: plan.inputs_of(variable) for variable in plan.variables}
    for layer in plan.series.observations:
        path = f"observations/{layer.name}"
        granules = inputs[layer.variable].of_role("coarse" if layer.kind == "coarse_lag" else layer.kind)
        before_the_inputs = {
            t: mark for t, mark in earlier.get(path, {}).items() if t < (plan.inputs.first - first_day).days
        }
        slices[path] = before_the_inputs | _daily(granules, first_day, plan.dates[-1] + OBSERVATION_MARGIN)
    return slices


def run_record(plan: Plan) -> Json:
    """The software, the settings and the items that the due dates come from."""
    inputs, request = plan.inputs, plan.request
    first, last = max(plan.dates[0], inputs.first), min(plan.dates[-1], inputs.last)
    # A product that the job did not ask for, and that the catalog does not have, is no hole in it.
    absent = set(request.added_coarse) - {granule.product.name for granule in plan.found.coarse}
    holes = plan.found.holes([one for one in request.products if one.name not in absent], first, last)
    return {
        "software": {"stacfuse": SOFTWARE_VERSION},
        "libraries": library_versions(),
        "dois": _dois(map(granule_record, inputs.granules)),
        "method": plan.recipe.name,
        "options": asdict(plan.recipe.options),
        "variables": {variable.name: _variable_record(plan, variable) for variable in plan.variables},
        "job": _job_record(plan),
        "area": plan.series.identity["area"],
        "catalogs": request.catalogs,
        "products": plan.series.identity["products"] | {one.name: definition(one) for one in request.products},
        "found_in": {name: plain_catalog(source.catalog) for name, source in inputs.sources.items()},
        "inputs": list(map(granule_record, inputs.granules)),
        "skipped": [granule_record(granule) | {"reason": reason} for granule, reason in inputs.skipped.items()]
        + unread_records(plan),
        "unused": _published(inputs.unused),
        **({"default_method_on": list(map(str, plan.beyond_the_method))} if plan.beyond_the_method else {}),
        "holes": [
            {"product": hole.product, "start": str(hole.first), "end": str(hole.last)}
            | ({"tile": hole.tile} if hole.tile else {})
            for hole in holes
        ],
    }


@cache
def library_versions() -> dict[str, str]:
    """Those of Python, GDAL and PROJ, and of each package that stacfuse itself requires and that is installed."""
    versions = {"python": platform.python_version(), "gdal": rasterio.__gdal_version__, "proj": pyproj.proj_version_str}
    for requirement in map(Requirement, metadata.requires("stacfuse") or ()):
        with suppress(metadata.PackageNotFoundError):
            if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
                versions[requirement.name] = metadata.version(requirement.name)
    return versions


def _dois(records: Iterable[Json]) -> dict[str, list[str]]:
    """By product, the DOIs of the data sets that the items belong to."""
    pairs = sorted({(record["product"], doi) for record in records if (doi := doi_of(record["id"]))})
    return {product: [doi for _, doi in own] for product, own in groupby(pairs, itemgetter(0))}


def _job_record(plan: Plan) -> Json:
    settings = {key: value for key, value in plan.job.without_secrets().items() if key not in _UNPUBLISHED_KEYS}
    # With spaces, a formula that divides twice would be taken for a path.
    formulas = {"variables": [text.replace(" ", "") for text in plan.job.variables]} if plan.job.variables else {}
    return settings | formulas


def _variable_record(plan: Plan, variable: Variable) -> Json:
    """Its formula, the coarse products that had items for it, and the paper that defines it, if any."""
    coarse = sorted({granule.product.name for granule in plan.inputs_of(variable).coarse})
    return {"formula": variable.formula.replace(" ", ""), "coarse": coarse} | (
        {"reference": variable.reference} if variable.reference else {}
    )


def unread_records(plan: Plan) -> list[Json]:
    """The items whose own records could not be read. They may be of any day that was searched."""
    unknown = {"product": "", "start": str(plan.found.first), "end": str(plan.found.last), "version": ""}
    return [{"id": name, **unknown, "reason": reason} for name, reason in sorted(plan.found.unread.items())]


def result_record(plan: Plan, run: Json, tally: Counter[str] | None) -> Json:
    """The :func:`run_record` ``run``, extended to every date of the result, with what the next update needs.

    ``tally`` holds the counts of the tiles, if any date was due.
    """
    earlier = plan.previous.provenance if plan.previous else {}
    record = dict(run if plan.due else earlier)
    if earlier and plan.due and plan.due != plan.dates:
        # The dates that stay as they are still rest on what was there, and lack what was not.
        eve = str(plan.due[0] - timedelta(1))
        for key in ("inputs", "skipped"):
            entries = [entry for entry in earlier[key] if entry["start"] <= eve] + record[key]
            record[key] = list({(entry["id"], entry["version"]): entry for entry in entries}.values())
        record["dois"] = _dois(record["inputs"])
        older = [hole | {"end": min(hole["end"], eve)} for hole in earlier["holes"] if hole["start"] <= eve]
        record["holes"] = _joined(older + record["holes"])
    record |= {"late": late_items(plan), "added": added_products(plan), "unused": _published(plan.found.unused)}
    record["roles"] = {one.name: one.role for one in plan.request.products}
    if tally:
        kept = {
            day: share for day, share in earlier.get("unseen", {}).items() if date.fromisoformat(day) not in plan.due
        }
        record["unseen"] = kept | unseen_shares(tally, plan.due)
        record |= {"radar_gain": radar_gains(tally, plan.series.variables)} if plan.request.radar else {}
    if not plan.due:
        record["skipped"] = list({entry["id"]: entry for entry in record["skipped"] + unread_records(plan)}.values())
    signatures = plan.state.input_signatures if plan.state else {}
    signatures = signatures | {day: plan.input_signature(day) for day in plan.due}
    state = State(horizon=plan.horizon, input_signatures=signatures, vanished=plan.vanished)
    return record | state.model_dump(mode="json", exclude_unset=True)


def collection_fields(record: Json) -> Json:
    """What is missing from the inputs belongs where a reader of the catalog will see it."""
    skipped = [{"id": entry["id"], "reason": entry["reason"]} for entry in record["skipped"]]
    return {"stacfuse:options": record["options"], "stacfuse:holes": record["holes"], "stacfuse:skipped": skipped}


def _published(unused: Sequence[Json]) -> list[Json]:
    """What belongs to none of the job's products is only counted: a folder of downloads may hold private files."""
    return [entry if entry["product"] else entry | {"ids": []} for entry in unused]


def _joined(holes: list[Json]) -> list[Json]:
    """Holes of one product and tile that overlap or touch, as one."""
    latest: dict[tuple, Json] = {}
    joined = []
    for hole in sorted(holes, key=lambda hole: hole["start"]):
        series, eve = (hole["product"], hole.get("tile")), str(date.fromisoformat(hole["start"]) - timedelta(1))
        if series in latest and eve <= latest[series]["end"]:
            latest[series]["end"] = max(latest[series]["end"], hole["end"])
        else:
            latest[series] = dict(hole)
            joined.append(latest[series])
    return joined


def _daily(granules: Sequence[Granule], first: date, last: date) -> dict[int, str]:
    days = defaultdict(list)
    for granule in granules:
        if first <= granule.day <= last:
            days[(granule.day - first).days].append(granule)
    return {time: granule_signature(members) for time, members in days.items()}
