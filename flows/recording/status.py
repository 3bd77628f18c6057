"""How current a published result is, and what it lacks."""

import json
from dataclasses import asdict, dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

from catalogs.result import open_result
from flows.progress import counted, labelled
from flows.recording.blackouts import advice, describe, find_blackouts

_LINES_SHOWN = 8


@dataclass(frozen=True)
class Status:
    """The state of a result. ``str`` gives it in words."""

    out: str
    revision: str
    last_update: datetime
    """When the last revision was committed. An update that finds nothing new commits none."""
    newest_date: date
    newest_inputs: dict[str, date]
    """For each product, the last day that its items cover."""
    provisional: tuple[date, ...]
    holes: tuple[dict[str, Any], ...]
    late: tuple[dict[str, Any], ...]
    """The items that came after their dates were final, and have not been used for them."""
    skipped: tuple[dict[str, Any], ...]
    ages: dict[str, int]
    """The age in days of the newest date, and of the newest fine, coarse and radar input."""
    max_age: float | None
    stale: tuple[str, ...]
    """A sentence for each of ``ages`` that is above ``max_age``."""
    blackouts: tuple[dict[str, Any], ...] = ()
    """Each run of dates on which neither sensor saw much of the area: its ``start``, ``end`` and largest ``share``."""
    history: int = 0
    """The years before the first date that the result also learns from."""
    max_gap: int | None = None
    variables: tuple[str, ...] = ()

    def as_json(self) -> str:
        return json.dumps(asdict(self), indent=1, default=lambda moment: moment.isoformat())

    def __str__(self) -> str:
        def dated(day: date) -> str:
            return f"{day} ({counted(max((_today() - day).days, 0), 'day')} ago)"

        open_dates = self.provisional
        rows = {
            "Updated": [f"{self.last_update:%Y-%m-%d %H:%M} UTC, to revision {self.revision}"],
            "Newest": [dated(self.newest_date)],
            "Variables": [", ".join(self.variables)] if self.variables else [],
            "Inputs": [f"{product} up to {dated(day)}" for product, day in self.newest_inputs.items()],
            "Status": [
                f"{counted(len(open_dates), 'provisional date')}, from {open_dates[0]}"
                if open_dates
                else "every date is final"
            ],
            "Blackout": list(map(describe, self.blackouts)),
            "Holes": [
                f"{hole['product']} has no items from {hole['start']} to {hole['end']}"
                + (f" in tile {hole['tile']}" if "tile" in hole else "")
                for hole in self.holes
            ],
            "Too late": [entry["id"] for entry in self.late],
            "Skipped": [f"{entry['id']}: {entry['reason']}" for entry in self.skipped],
            "Advice": advice(self.history, self.max_gap, "radar input" in self.ages) if self.blackouts else [],
        }
        for label, lines in rows.items():
            if len(lines) > _LINES_SHOWN + 1:
                rows[label] = [f"{len(lines) - _LINES_SHOWN} earlier ones, which --json lists", *lines[-_LINES_SHOWN:]]
        return f"{self.out}\n{labelled(rows)}"


def status(out: str | Path, *, max_age: float | None = None, variable: str | None = None) -> Status:
    """The status of the result in ``out``. It reads the result's own record, and asks no catalog."""
    result = open_result(out)
    manifest, record = result.manifest, result.manifest.provenance
    variables = result.variables if variable is None else (result.chosen(variable),)
    if variable is not None:
        record = _of_variable(record, variables[0])
    newest = {"date": manifest.dates[-1]} | {f"{role} input": day for role, day in newest_by_role(record).items()}
    ages = {what: max((_today() - day).days, 0) for what, day in newest.items()}
    return Status(
        out=result.store.location,
        revision=manifest.revision,
        last_update=manifest.updated,
        newest_date=manifest.dates[-1],
        newest_inputs=_newest_by_product(record),
        provisional=tuple(sorted({item.date for item in manifest.items if item.status == "provisional"})),
        holes=tuple(record.get("holes", ())),
        late=tuple(record.get("late", ())),
        skipped=tuple(record.get("skipped", ())),
        ages=ages,
        max_age=max_age,
        stale=tuple(
            f"The newest {what}, of {newest[what]}, is {counted(age, 'day')} old."
            for what, age in ages.items()
            if max_age is not None and age > max_age
        ),
        blackouts=tuple(find_blackouts(record.get("unseen", {}), manifest.dates)),
        history=manifest.series.identity.get("history", 0),
        max_gap=manifest.series.identity.get("max_gap"),
        variables=variables,
    )


def _of_variable(record: dict[str, Any], variable: str) -> dict[str, Any]:
    """A provenance without the items and holes of the coarse products that the variable was not fused with."""
    coarse = {name: about["coarse"] for name, about in record.get("variables", {}).items()}
    others = {product for products in coarse.values() for product in products} - set(coarse.get(variable, ()))
    lists = (key for key in ("inputs", "holes", "late", "skipped") if key in record)
    return record | {key: [entry for entry in record[key] if entry["product"] not in others] for key in lists}


def newest_by_role(record: dict[str, Any]) -> dict[str, date]:
    """The last day that the inputs of each role in a provenance cover.

    A product that has ended thus counts for nothing once another has taken its place, or the job has dropped it.
    Format 1 recorded no roles, so there each product stands for itself.
    """
    oldest_first = sorted(_newest_by_product(record).items(), key=lambda entry: entry[1])
    roles = record.get("roles") or {product: product for product, _ in oldest_first}
    return {roles[product]: day for product, day in oldest_first if product in roles}


def _newest_by_product(record: dict[str, Any]) -> dict[str, date]:
    oldest_first = sorted(record.get("inputs", ()), key=lambda entry: entry["end"])
    return dict(sorted({entry["product"]: date.fromisoformat(entry["end"]) for entry in oldest_first}.items()))


def _today() -> date:
    return datetime.now(UTC).date()
