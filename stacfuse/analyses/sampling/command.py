"""From a job and a file of points to one table."""

import io
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from catalogs.areas import Field, read_fields
from flows.job.model import Job
from flows.job.request import Request
from flows.pipeline import skipping_unreadable
from flows.planning.plan import Plan
from flows.planning.planner import Planner, begin_plan
from flows.progress import Progress, counted, labelled
from flows.recording.provenance import run_record
from flows.recording.summary import input_lines, missing_inputs
from stacfuse.analyses.profiles.placing import place_fields
from stacfuse.analyses.sampling.sums import WORK, Sums, field_sums
from stacfuse.reports import OutputFile, to_csv, to_geopackage
from stacfuse.reports.geopackage import check_columns

_TILE_SIZE = 32
_LEAST_SHARE_WITH_VALUES = 0.8
_OK, _NO_DATA, _OFF_THE_GRID = "ok", "no input covers it", "too far from the other points"


@dataclass(frozen=True)
class Samples:
    """The ``table`` that was written, which is empty after a dry run. ``str`` gives the outcome in words."""

    table: pd.DataFrame
    summary: str

    def __str__(self) -> str:
        return self.summary


def sample_points(job: Job, name_column: str | None, is_long: bool, progress: Progress) -> Samples:
    """The table for the points or fields in ``job.aoi``, written to the file ``job.out``."""
    out = OutputFile.at(job.out, (".csv", ".parquet", ".gpkg"))
    out.check(overwrite=job.overwrite)
    limits = job.model_dump(include={"layer", "buffer", "max_vertices", "max_file_mb"})
    fields = read_fields(str(job.aoi), name_column=name_column, crs=job.aoi_crs, **limits)
    job = job.model_copy(update={"out": out.notes.location, "tile_size": job.tile_size or _TILE_SIZE})
    request = Request.resolve(job, area=shapely.union_all([field.geometry for field in fields]))
    if out.ending == ".gpkg" and not is_long:
        check_columns(2 * len(request.variables) * len(request.dates) + len(fields[0].attributes) + 2)
    with progress.stage("Searching the catalog"):
        planner = begin_plan(request, None)
    placed = place_fields(fields, planner.outline.geobox)
    if job.dry_run:
        rows = _plan_rows(planner.plan(), fields) | {"Tiles": [f"{len(planner.outline.tiles):,} small ones"]}
        return Samples(pd.DataFrame(), f"Dry run: nothing is written.\n{labelled(rows | {'Output': [str(out)]})}")

    def fuse(planner: Planner) -> tuple[Plan, Sums]:
        sums = field_sums(planner, [one.footprint for one in placed], out.notes, progress)
        return planner.plan(), sums

    plan, sums = skipping_unreadable(planner, progress, fuse)
    table, owners = _table(plan, fields, np.array([one.footprint.pixels for one in placed]), sums, is_long)
    out.write(_encoded(table, [fields[number] for number in owners], out.ending))
    out.notes.clear(WORK)
    lacking = Counter(table["status"].groupby(owners).first())
    rows = _plan_rows(plan, fields) | {
        "Missing": missing_inputs(plan, run_record(plan)),
        "Empty": [f"{counted(count, 'row')}: {reason}" for reason, count in lacking.items() if reason != _OK],
        "Wrote": [f"{out}: {counted(len(table), 'row')} and {counted(len(table.columns), 'column')}"],
    }
    return Samples(table, f"Done.\n{labelled(rows)}")


def _plan_rows(plan: Plan, fields: Sequence[Field]) -> dict[str, Sequence[str]]:
    dates = f"{counted(len(plan.due), 'date')}, {plan.due[0]} to {plan.due[-1]}"
    what = f"{', '.join(plan.series.variables)} at {counted(len(fields), 'place')} on {dates}"
    return {"Values": [what], "Items": input_lines(plan, None)}


def _table(
    plan: Plan, fields: Sequence[Field], pixels: np.ndarray, sums: Sums, is_long: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and the field of each row. The pixels of a field are taken to err together."""
    is_enough = (sums.weight > 0) & (sums.weight >= _LEAST_SHARE_WITH_VALUES * sums.weight.max(axis=2, keepdims=True))
    means, spreads = (total / np.where(is_enough, sums.weight, np.nan) for total in (sums.value, sums.sd))
    layers = {"": means, "_sd": spreads} if plan.recipe.method.has_uncertainty else {"": means}
    series = {
        name + suffix: layer[:, position].round(6)
        for position, name in enumerate(plan.series.variables)
        for suffix, layer in layers.items()
    }
    no_value = "no value within --max-gap" if plan.job.max_gap is not None else _NO_DATA
    is_whole = (sums.weight >= _LEAST_SHARE_WITH_VALUES * pixels[:, None, None]).all(axis=(1, 2))
    has_any = is_enough.any(axis=(1, 2))
    status = np.select([pixels == 0, is_whole, has_any], [_OFF_THE_GRID, _OK, f"in part, {no_value}"], no_value)
    owners = np.arange(len(fields)).repeat(len(plan.due) if is_long else 1)
    if is_long:
        dates = np.tile(np.array(plan.due, "datetime64[ns]"), len(fields))
        values = {"date": dates} | {name: layer.ravel() for name, layer in series.items()}
    else:
        values = {
            f"{name}_{day}": one for name, layer in series.items() for day, one in zip(plan.due, layer.T, strict=True)
        }
    own = _own_columns(fields, {"name", "status", *values}).iloc[owners].reset_index(drop=True)
    return pd.concat([own.assign(status=status[owners]), pd.DataFrame(values)], axis=1), owners


def _own_columns(fields: Sequence[Field], taken: set[str]) -> pd.DataFrame:
    """The name, and the file's other columns. One whose title is ``taken`` gets "point_" before it."""
    table = pd.DataFrame([field.attributes for field in fields], range(len(fields))).fillna("")
    if fields[0].name_column == "name":
        table = table.drop(columns="name")
    for title in taken.intersection(table):
        free = f"point_{title}"
        while free in taken or free in table:
            free = f"point_{free}"
        table = table.rename(columns={title: free})
    table.insert(0, "name", [field.name for field in fields])
    return table


def _encoded(table: pd.DataFrame, fields: Sequence[Field], ending: str) -> bytes:
    if ending == ".csv":
        return to_csv(table)
    if ending == ".gpkg":
        are_points = not any(field.hectares for field in fields)
        return to_geopackage(
            {"samples": (table, [one.geometry.centroid if are_points else one.geometry for one in fields])}
        )
    file = io.BytesIO()
    table.to_parquet(file, index=False)
    return file.getvalue()
