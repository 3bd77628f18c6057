"""What a run says of itself, before and after."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date

from dask.system import CPU_COUNT

from catalogs.publishing import Manifest
from catalogs.result import Result
from catalogs.search import Granule
from catalogs.storage import Store
from flows.planning.plan import Plan
from flows.planning.state import offsets_of
from flows.progress import counted, labelled, shell_word
from flows.recording import blackouts, late
from flows.recording.advice import advice
from flows.recording.estimate import Estimate, estimate
from flows.recording.provenance import run_record
from fusion_core import Quality

_LINES_SHOWN = 8
_LEAST_GAIN = 0.005
_ALONE = "from the fine series alone"


@dataclass(frozen=True)
class Summary:
    """The outcome of a run. ``str`` gives it in words."""

    catalog: str
    """The path or URL of catalog.json."""
    dates: tuple[date, ...]
    computed: tuple[date, ...]
    """The dates that this run added or revised."""
    thumbnail: str | None
    """The key, under the job's ``out``, of a PNG of the latest of them."""
    text: str
    result: Result | None = field(default=None, compare=False)
    """What is now published; None after a dry run."""

    def __str__(self) -> str:
        return self.text

    @classmethod
    def of_dry_run(cls, plan: Plan) -> "Summary":
        return cls(Store.at(plan.job.out).href("catalog.json"), plan.dates, (), None, _describe_plan(plan))

    @classmethod
    def of(cls, plan: Plan, manifest: Manifest, store: Store, tally: Counter[str] | None) -> "Summary":
        catalog, due = store.href("catalog.json"), set(plan.due)
        new = [item for item in manifest.items if item.date in due]
        rows: dict[str, Sequence[str]] = {}
        if tally:
            size = _size(sum(file.size for item in new for file in item.files.values()))
            layers = ", ".join(layer.name for layer in plan.series.layers)
            if has_several := len(plan.variables) > 1:
                layers = f"{len(plan.series.layers)} layers{' and true colour' * plan.series.has_true_colour}"
            rows["Used"] = input_lines(plan, tally)
            rows["Variables"] = _variable_lines(plan)
            rows["Wrote"] = [_dates_line(plan), _grid_line(plan), f"{layers} as COGs ({size}) and as a Zarr cube"]
            rows["Offsets"] = [
                f"{name} read {offset:+.3f}{f' in {variable}' * has_several} against the others, now taken off"
                for variable, offsets in offsets_of(manifest).items()
                for name, offset in offsets.items()
            ]
            rows["Radar"] = _radar_lines(plan, manifest.provenance, tally) if plan.inputs.radar else []
            rows["Screening"] = _screening_lines(plan, tally)
            rows["Quality"] = _quality_lines(plan, tally)
        if plan.provisional:
            rows["Status"] = [f"provisional from {min(plan.provisional)}: later inputs may still change these dates"]
        rows |= _warnings(plan, manifest.provenance)
        on_blackouts = (
            blackouts.advice(plan.job.history, plan.job.max_gap, bool(plan.job.radar)) if rows["Blackout"] else []
        )
        rows["Advice"] = [*on_blackouts, *advice(plan, manifest.provenance["holes"], tally)]
        rows["Catalog"] = [catalog]
        out = shell_word(store.location)
        rows["Next"] = [f"stacfuse browse {out}", f"stacfuse profile {out} --fields FILE --out DIR"]
        headline = "Done." if plan.due else f"Up to date: {counted(len(plan.dates), 'date')}, and no raster to rewrite."
        thumbnail = (new or manifest.items)[-1].files["thumbnail"].key
        return cls(catalog, plan.dates, plan.due, thumbnail, f"{headline}\n{labelled(rows)}", Result(store, manifest))


def missing_inputs(plan: Plan, record: Mapping) -> list[str]:
    """What the summary would say of holes, of blackouts and of skipped items."""
    warnings = _warnings(plan, record)
    alone = [line for line in _variable_lines(plan) if _ALONE in line and plan.job.coarse_products]
    return alone + warnings["Holes"] + warnings["Blackout"] + [f"Skipped {line}" for line in warnings["Skipped"]]


def _describe_plan(plan: Plan) -> str:
    if not plan.due:
        return f"Dry run: all {counted(len(plan.dates), 'date')} are up to date, so no raster would be written."
    cost = estimate(plan)
    size = _size(cost.stored_bytes)
    west, south, east, north = plan.geobox.boundingbox
    options = ", ".join(f"{key}={value}" for key, value in plan.series.identity["options"].items())
    rows = {
        "Grid": [
            _grid_line(plan),
            f"x {west:.0f} to {east:.0f}, y {south:.0f} to {north:.0f}",
            f"{counted(len(plan.tiles), 'tile')} of {plan.tile_size} pixels",
        ],
        "Items": input_lines(plan, None),
        "Variables": _variable_lines(plan),
        "Dates": [_dates_line(plan)],
        "Method": [plan.recipe.name + (f" ({options})" if options else "")],
        **_warnings(plan, record := run_record(plan)),
        "Advice": advice(plan, record["holes"], None),
        "Output": [
            f"{counted(len(plan.due) * len(plan.blocks), 'item')}, about {size}, in {Store.at(plan.job.out).location}"
        ],
        "Time": [_time_line(plan, cost)],
        "Requests": [f"about {_rounded(cost.reads):,} for the inputs, and {_rounded(cost.writes):,} for the output"],
        "Download": [f"about {_size(cost.downloaded_bytes)}"] if cost.downloaded_bytes else [],
    }
    return f"Dry run: nothing is written.\n{labelled(rows)}"


def _time_line(plan: Plan, cost: Estimate) -> str:
    cores = 1 if plan.job.scheduler else min(plan.job.workers or CPU_COUNT, CPU_COUNT, len(plan.tiles))
    seconds = cost.serial_seconds + cost.shared_seconds / cores
    unit, factor = next((u, f) for u, f in (("h", 3600), ("min", 60), ("s", 1)) if seconds >= 2 * f or f == 1)
    where = "of one core like this machine's, shared among the workers" if plan.job.scheduler else ""
    where = where or f"on {counted(cores, 'core')}"
    return f"about {_rounded(seconds / factor):,} {unit} {where}, and longer on a slow network"


def _rounded(number: float) -> int:
    return max(round(float(f"{number:.2g}")), 1)


def input_lines(plan: Plan, tally: Counter[str] | None) -> list[str]:
    def by_product(granules: Sequence[Granule], noun: str) -> list[str]:
        counts = Counter(granule.product.name for granule in granules)
        span = {name: [g for g in granules if g.product.name == name] for name in counts}
        return [
            f"{counted(n, f'{name} {noun}')}, {span[name][0].start} to {span[name][-1].end}"
            for name, n in counts.items()
        ]

    clear, radar = [], by_product(plan.inputs.radar, "item")
    if passes := {(granule.day, granule.track) for granule in plan.inputs.radar}:
        tracks = counted(len({track for _, track in passes}), "track")
        radar.append(f"those make {len(passes):,} radar {'passes' if len(passes) > 1 else 'pass'} on {tracks}")
    if tally:
        snow = f", and {_share(tally['snow'] / tally['pixels'])} snow" if tally["snow"] else ""
        clear = [f"{tally['clear'] / tally['pixels']:.0%} of their pixels in the area were clear{snow}"]
    return [*by_product(plan.inputs.fine, "scene"), *clear, *by_product(plan.inputs.coarse, "composite"), *radar]


def _variable_lines(plan: Plan) -> list[str]:
    """What each variable is fused from, and the formulas of those that are not bands."""
    groups: dict[str, list[str]] = defaultdict(list)
    for variable in plan.variables if plan.job.variables else ():
        used = dict.fromkeys(granule.product.name for granule in plan.inputs_of(variable).coarse)
        how = f"with {' and '.join(used)}" if used else _ALONE
        if not used and (wanted := plan.request.coarse_for(variable)):
            how += f", since the catalog has no {' or '.join(product.name for product in wanted)} for these dates"
        elif not used and plan.job.coarse_products:
            how += f", since {' and '.join(plan.job.coarse_products)} cannot give that"
        groups[how].append(variable.name)
    formulas = [f"{one.name} = {one.formula}" for one in plan.variables if groups and not one.is_band]
    return [f"{', '.join(names)} {how}" for how, names in groups.items()] + formulas


def _radar_lines(plan: Plan, record: Mapping, tally: Counter[str]) -> list[str]:
    if not tally["with radar"]:
        return ["was not used, since no pass has a valid value in the area; check the product's scale and nodata"]
    return [_radar_line(name, record.get("radar_gain", {}).get(name)) for name in plan.series.variables]


def _radar_line(variable: str, gain: float | None) -> str:
    if gain is None:
        return f"could not be tested for {variable}, since too few images are clear, or they are too close in time"
    effect = (
        f"lowered the error of {variable} by {gain:.0%}" if gain >= _LEAST_GAIN else f"showed no gain for {variable}"
    )
    return f"{effect} on images of this area that were hidden for the test"


def _screening_lines(plan: Plan, tally: Counter[str]) -> list[str]:
    screens = getattr(plan.recipe.options, "screen_clouds", None)
    if not screens:
        return [] if screens is None else ["off: every value that the masks call clear was used"]
    if not tally["dropped"]:
        return ["no clear value was dropped as a missed cloud"]
    dropped = f"{counted(tally['dropped'], 'clear value')} ({_share(tally['dropped'] / tally['clear'])})"
    return [f"{dropped} dropped as missed cloud; --option screen_clouds=false keeps them"]


def _quality_lines(plan: Plan, tally: Counter[str]) -> list[str]:
    total = sum(tally[quality.name] for quality in Quality)
    shares = {quality: tally[quality.name] / total for quality in Quality if tally[quality.name]}
    texts = {quality: _share(share) for quality, share in shares.items()}
    gaps = texts.pop(Quality.NODATA, None)
    line = ", ".join(f"{text} {quality.name.lower().replace('_', ' ')}" for quality, text in texts.items())
    line += f" (in {plan.variables[0].name})" * (len(plan.variables) > 1)
    lines = [line, f"{gaps} of the area has no values: neither sensor's inputs cover it"] if gaps else [line]
    if tally["masked"]:
        lines.append(f"{_share(tally['masked'] / total)} of the values are left out by --max-gap {plan.job.max_gap}")
    return lines


def _share(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "under 1%"


def _dates_line(plan: Plan) -> str:
    line = f"{counted(len(plan.due), 'date')}, {plan.due[0]}"
    if len(plan.due) > 1:
        line += f" to {plan.due[-1]}, every {counted(plan.job.step, 'day')}"
    if plan.previous is None:
        return line
    revised = sum(day <= plan.previous.dates[-1] for day in plan.due)
    return f"{line} ({len(plan.due) - revised} new, {revised} revised, {len(plan.dates)} in all)"


def _grid_line(plan: Plan) -> str:
    (rows, columns), crs = plan.series.shape, plan.series.crs
    return f"{columns} × {rows} pixels of {plan.series.transform[0]:g} m in {crs if len(crs) < 20 else 'a custom CRS'}"


def _warnings(plan: Plan, record: Mapping) -> dict[str, list[str]]:
    holes = [
        f"{hole['product']} has no items from {hole['start']} to {hole['end']}"
        + (f" in tile {hole['tile']}" if "tile" in hole else "")
        for hole in record["holes"]
    ]
    skipped = [f"{entry['id']}: {entry['reason']}" for entry in record["skipped"]]
    gone = [f"{entry['id']} is no longer in the catalog" for entry in plan.vanished]
    unseen = list(map(blackouts.describe, blackouts.find_blackouts(record.get("unseen", {}), plan.dates)))
    lines = {"Blackout": unseen, "Holes": holes, "Skipped": skipped, "Vanished": gone}
    others = {"Not used": list(map(_unused_line, plan.found.unused)), "Too late": _too_late(plan)}
    return {label: _shortened(entries) for label, entries in lines.items()} | others


def _unused_line(entry: Mapping) -> str:
    what = counted(entry["count"], f"{entry['product']} item" if entry["product"] else "file")
    return f"{what}: {entry['reason']} ({'such as ' * (entry['count'] > 1)}{entry['ids'][0]})"


def _too_late(plan: Plan) -> list[str]:
    items = late.late_items(plan)
    return [f"{counted(len(items), 'changed item')} among final dates; {late.advice(items, plan)}"] if items else []


def _shortened(lines: list[str]) -> list[str]:
    extra = len(lines) - _LINES_SHOWN
    return [*lines[:_LINES_SHOWN], f"and {extra} more, all listed in the provenance"] if extra > 1 else lines


def _size(count: float) -> str:
    unit, factor = next((u, f) for u, f in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 0)) if count >= f)
    return f"{count / (factor or 1e3):.3g} {unit}"
