"""Input items that were listed only after the dates nearest to them had become final."""

from datetime import date, timedelta
from typing import Any

from flows.planning.inputs import granule_record
from flows.planning.plan import Plan
from flows.planning.state import State


def late_items(plan: Plan) -> list[dict[str, Any]]:
    """The records of new or reprocessed items that final dates lack. Each stays until those are computed again."""
    if not (plan.is_update and plan.previous):
        return []
    earlier = plan.previous.provenance
    # Only a run that reads can tell that a skipped item has been repaired.
    known = set(map(_name, earlier["inputs"] + ([] if plan.due else earlier["skipped"])))
    listed = {_name(entry): entry for entry in earlier.get("late", [])}
    added = added_products(plan)
    horizon, late = State.of(plan.previous).horizon, []
    for granule in plan.found.between(plan.dates[0], plan.previous.dates[-1]).granules:
        record = granule_record(granule) | {"day": str(granule.day)}
        is_new = _name(record) not in known and (horizon - granule.day).days >= plan.job.revision_days
        # Nobody was waiting for the past of a product that was added later.
        is_new &= record["day"] > added.get(granule.product.name, "")
        if (is_new or _name(record) in listed) and _nearest(plan.dates, granule.day) not in plan.due:
            late.append(record)
    beyond_the_search = [entry for entry in listed.values() if entry["end"] < str(plan.found.first)]
    return beyond_the_search + late


def added_products(plan: Plan) -> dict[str, str]:
    """For each product that an update added to the result, the last day that was then too old to be revised."""
    if not plan.previous:
        return {}
    earlier = plan.previous.provenance
    settled = str(State.of(plan.previous).horizon - timedelta(plan.job.revision_days))
    new = plan.series.identity["products"].keys() - plan.previous.series.identity["products"].keys()
    return earlier.get("added", {}) | dict.fromkeys(sorted(new), settled)


def advice(late: list[dict[str, Any]], plan: Plan) -> str:
    """How to let ``late`` in."""
    oldest = min(date.fromisoformat(entry["day"]) for entry in late)
    return f"--revision-days {(plan.horizon - oldest).days + plan.recipe.margin.days} would revise those too"


def _nearest(dates: tuple[date, ...], day: date) -> date:
    return min(dates, key=lambda other: abs(other - day))


def _name(record: dict[str, Any]) -> tuple[str, str]:
    return record["id"], record["version"]
