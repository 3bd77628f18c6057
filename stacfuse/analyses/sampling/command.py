"""From a job and a file of points to one table."""

import io
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from catalogs.areas import Field, read_fields
from catalogs.errors import NoInputs, NoSupportingInputs
from catalogs.grid import zone_of
from catalogs.storage import Store
from flows.job.model import NO_COARSE, Job
from flows.job.request import Request
from flows.pipeline import skipping_unreadable
from flows.planning.plan import Plan
from flows.planning.planner import Planner, begin_plan
from flows.progress import Progress, counted, labelled
from flows.recording.provenance import run_record
from flows.recording.summary import input_lines, missing_inputs
from fusion_core.errors import NoClearPixel
from fusion_core.growth import Footprint
from fusion_core.methods import WITHOUT_COARSE
from stacfuse.analyses.profiles.placing import place_fields
from stacfuse.analyses.sampling.sums import WORK, Sums, field_sums
from stacfuse.reports import OutputFile, to_csv, to_geopackage
from stacfuse.reports.geopackage import check_columns

_TILE_SIZE = 32
_LEAST_SHARE_WITH_VALUES = 0.8
_OK, _NO_DATA, _NO_PLACE, _OFF_THE_GRID = "ok", "no input covers it", "no coordinates", "too far from the other points"
_NEVER_CLEAR = "no fine image is clear there"


@dataclass(frozen=True)
class Samples:
    """The ``table`` that was written, which is empty after a dry run. ``str`` gives the outcome in words."""

    table: pd.DataFrame
    summary: str

    def __str__(self) -> str:
        return self.summary


class _Zone(NamedTuple):
    """The fields that are fused on one grid, by their numbers. ``label`` goes before what is said of them."""

    label: str
    numbers: list[int]
    planner: Planner


def sample_points(job: Job, name_column: str | None, is_long: bool, progress: Progress) -> Samples:
    """The table for the points or fields in ``job.aoi``, written to the file ``job.out``."""
    out = OutputFile.at(job.out, (".csv", ".parquet", ".gpkg"))
    out.check(overwrite=job.overwrite)
    limits = job.model_dump(include={"layer", "buffer", "max_vertices", "max_file_mb"})
    fields = read_fields(str(job.aoi), name_column=name_column, crs=job.aoi_crs, keeps_blanks=True, **limits)
    job = job.model_copy(update={"out": out.notes.location, "tile_size": job.tile_size or _TILE_SIZE})
    request = Request.resolve(job, area=shapely.union_all([field.geometry for field in fields]))
    if out.ending == ".gpkg" and not is_long:
        check_columns(2 * len(request.variables) * len(request.dates) + len(fields[0].attributes) + 2)
    with progress.stage("Searching the catalog"):
        zones, uncovered = _plan_zones(request, fields)
    if job.dry_run:
        tiles = sum(len(zone.planner.outline.tiles) for zone in zones)
        rows = _plan_rows({zone.label: zone.planner.plan() for zone in zones}, fields)
        rows |= {"Missing": uncovered, "Tiles": [f"{tiles:,} small ones"], "Output": [str(out)]}
        return Samples(pd.DataFrame(), f"Dry run: nothing is written.\n{labelled(rows)}")

    totals = np.zeros((len(Sums._fields), len(fields), len(request.variables), len(request.dates)))
    plans, pixels = {}, np.full(len(fields), np.nan)
    is_clouded, faults = np.zeros(len(fields), bool), []
    for label, numbers, planner in zones:
        placed = place_fields([fields[number] for number in numbers], planner.outline.geobox)
        footprints = [one.footprint for one in placed]
        fuse = partial(_fuse, footprints=footprints, notes=out.notes, progress=progress)
        try:
            plans[label], totals[:, numbers] = skipping_unreadable(planner, progress, fuse)
        except NoClearPixel as fault:
            is_clouded[numbers] = True
            faults.append(f"{label}{fault}")
        pixels[numbers] = [footprint.pixels for footprint in footprints]
    if not plans:
        raise NoClearPixel(faults[0])
    table, owners = _table(next(iter(plans.values())), fields, pixels, is_clouded, Sums(*totals), is_long)
    out.write(_encoded(table, [fields[number] for number in owners], out.ending))
    out.notes.clear(WORK)
    missing = [label + line for label, plan in plans.items() for line in missing_inputs(plan, run_record(plan))]
    lacking = Counter(table["status"].groupby(owners).first())
    rows = _plan_rows(plans, fields) | {
        "Missing": missing + uncovered + faults,
        "Empty": [f"{counted(count, 'row')}: {reason}" for reason, count in lacking.items() if reason != _OK],
        "Wrote": [f"{out}: {counted(len(table), 'row')} and {counted(len(table.columns), 'column')}"],
    }
    return Samples(table, f"Done.\n{labelled(rows)}")


def _plan_zones(request: Request, fields: Sequence[Field]) -> tuple[list[_Zone], list[str]]:
    """A plan for each UTM zone that has inputs, and sentences on what zones lack. With a ``crs``, there is one plan.

    One grid over several zones would resample the scenes, and so mix each point's pixel with its neighbours.
    """
    members = defaultdict(list)
    for number, field in enumerate(fields):
        if not field.geometry.is_empty:
            members[0 if request.crs else zone_of(field.geometry)].append(number)
    zones, faults, shortages = [], [], defaultdict(list)
    for zone, numbers in sorted(members.items()):
        label = f"Zone {zone}: " * (len(members) > 1)
        area = shapely.union_all([fields[number].geometry for number in numbers])
        try:
            planner, lacking = _plan_with_what_there_is(replace(request, area=area))
        except NoSupportingInputs as fault:
            raise NoInputs(f"{label}{fault}") from None
        except NoInputs as fault:
            faults.append(f"{label}{fault}")
            continue
        zones.append(_Zone(label, numbers, planner))
        for shortage in lacking:
            shortages[shortage.products].append(f"{label}{shortage}")
            faults.append(f"{label}fused without {' and '.join(shortage.products)}, for lack of items there")
    if not zones:
        raise NoInputs(faults[0])
    for messages in shortages.values():
        if len(messages) == len(zones):
            raise NoInputs(messages[0])
    return zones, faults


def _plan_with_what_there_is(request: Request) -> tuple[Planner, list[NoSupportingInputs]]:
    """A plan without the radar that has no items, and likewise without coarse products if the method allows it."""
    lacking: list[NoSupportingInputs] = []
    while True:
        try:
            return begin_plan(request, None), lacking
        except NoSupportingInputs as shortage:
            lacking.append(shortage)
            if shortage.products == tuple(product.name for product in request.radar):
                request = replace(request, radar_sources=())
            elif request.recipe.name in WITHOUT_COARSE:
                kept = tuple(one for one in request.coarse_sources if one[0].product.name not in shortage.products)
                job = request.job.model_copy(update={"coarse": tuple(one[0].product.name for one in kept) or NO_COARSE})
                request = replace(request, job=job, coarse_sources=kept)
            else:
                raise


def _fuse(planner: Planner, footprints: Sequence[Footprint], notes: Store, progress: Progress) -> tuple[Plan, Sums]:
    sums = field_sums(planner, footprints, notes, progress)
    return planner.plan(), sums


def _plan_rows(plans: Mapping[str, Plan], fields: Sequence[Field]) -> dict[str, Sequence[str]]:
    """``plans`` are keyed by their zones' labels, and all have the same variables and dates."""
    first = next(iter(plans.values()))
    dates = f"{counted(len(first.due), 'date')}, {first.due[0]} to {first.due[-1]}"
    return {
        "Values": [f"{', '.join(first.series.variables)} at {counted(len(fields), 'place')} on {dates}"],
        "Items": [label + line for label, plan in plans.items() for line in input_lines(plan, None)],
    }


def _table(
    plan: Plan, fields: Sequence[Field], pixels: np.ndarray, is_clouded: np.ndarray, sums: Sums, is_long: bool
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and the field of each row. The pixels of a field are taken to err together.

    ``pixels`` counts those of each field, and is NaN for one in a zone with no fine items. ``is_clouded`` marks
    those in a zone with no clear pixel.
    """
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
    cases = {
        _NO_PLACE: shapely.is_empty([field.geometry for field in fields]),
        _OFF_THE_GRID: pixels == 0,
        _NO_DATA: np.isnan(pixels),
        _NEVER_CLEAR + " in one or more of the variables" * (len(plan.variables) > 1): is_clouded,
        _OK: is_whole,
        f"in part, {no_value}": has_any,
    }
    status = np.select(list(cases.values()), list(cases), no_value)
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
        are_points = not any(field.hectares for field in fields if not field.geometry.is_empty)
        return to_geopackage(
            {"samples": (table, [one.geometry.centroid if are_points else one.geometry for one in fields])}
        )
    file = io.BytesIO()
    table.to_parquet(file, index=False)
    return file.getvalue()
