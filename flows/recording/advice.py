"""What a user could add to a job, where its inputs fall short."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date

from catalogs.products import PROVIDERS, known_holes
from flows.job.request import plain_catalog
from flows.planning.identity import ENDED_AFTER
from flows.planning.plan import Plan
from flows.progress import counted, shell_word
from fusion_core import Quality
from fusion_core.methods import DEFAULT_METHOD

_SUCCESSORS = ("VJ113A1", "VJ213A1")
_FIRST_SENTINEL_DAY = date(2015, 12, 1)
# Two Landsats under a half-clear sky do a little better than this.
_FEW_CLEAR_DAYS = 20


def advice(plan: Plan, holes: Sequence[Mapping], tally: Counter[str] | None) -> list[str]:
    on_scenes = _on_few_scenes(plan, tally) if tally else []
    return [*_on_additions(plan), *_on_no_coarse(plan), *_on_holes(plan, holes), *on_scenes]


def _on_additions(plan: Plan) -> list[str]:
    """The history and the radar that an update adds, and that come too late for its final dates."""
    kept = len(plan.dates) - len(plan.due)
    if not (kept and plan.previous):
        return []
    earlier = plan.previous.series.identity
    flags = [f"--history {plan.job.history}"] if plan.job.history > earlier.get("history", 0) else []
    flags += ["--radar"] if plan.request.radar and not earlier.get("radar") else []
    return [
        f"{flag} does not reach {counted(kept, 'final date')}; stacfuse run with --overwrite makes them again"
        for flag in flags
    ]


def _on_no_coarse(plan: Plan) -> list[str]:
    found = {granule.product.name for granule in plan.found.coarse}
    names = [one.name for one in plan.request.coarse if one.name in found or one.name not in plan.request.added_coarse]
    lines = []
    earlier = plan.previous.provenance["inputs"] if plan.previous else []
    ends = [str(granule.end) for granule in plan.found.coarse] + [e["end"] for e in earlier if e["product"] in names]
    if names and max(ends, default="") < str(min(plan.dates[-1], plan.horizon) - ENDED_AFTER):
        lines.append(f"no coarse data{f' since {max(ends)}' if ends else ''}, so the fine series goes on alone")
        if successor := next((name for name in _SUCCESSORS if name not in names), None):
            catalogs = [*(plain_catalog(plan.found.sources[name].catalog) for name in names), "earthdata"]
            flags = [f"--coarse {shell_word(name)}" for name in (*names, successor)]
            flags += [f"--coarse-catalog {shell_word(catalog)}" for catalog in dict.fromkeys(catalogs)]
            lines.append(f"to add VIIRS, update with {' '.join(flags)}")
    if days := plan.beyond_the_method:
        lines.append(f"{plan.recipe.name} needs coarse data, so {DEFAULT_METHOD} made {days[0]} to {days[-1]}")
    return lines


def _on_holes(plan: Plan, holes: Sequence[Mapping]) -> list[str]:
    hints = (
        hint
        for hole in holes
        if (source := plan.found.sources.get(hole["product"]))
        for hint in known_holes(*source, date.fromisoformat(hole["start"]), date.fromisoformat(hole["end"]))
    )
    return list(dict.fromkeys(hints))


def _on_few_scenes(plan: Plan, tally: Counter[str]) -> list[str]:
    days = sorted({granule.day for granule in plan.inputs.fine})
    has_sentinel = any("sentinel" in g.platform or "s30" in g.platform for g in plan.inputs.fine)
    span = (max(days[-1], plan.due[-1]) - min(days[0], plan.due[0])).days + 1
    area_pixels = sum(tally[quality.name] for quality in Quality) / len(plan.due)
    interval = span / max(tally["clear"] / area_pixels, 1)
    if has_sentinel or plan.due[-1] < _FIRST_SENTINEL_DAY or interval <= _FEW_CLEAR_DAYS:
        return []
    sentinel = "--fine sentinel-2-l2a"
    if plain_catalog(plan.job.catalog) in PROVIDERS.keys() - {"planetary-computer", "earth-search"}:
        sentinel += " --catalog planetary-computer"
    own = " ".join(f"--fine {shell_word(product.name)}" for product in plan.request.fine)
    return [
        f"a pixel was clear only every {interval:.0f} days, and more scenes are the surest gain in accuracy",
        f"to add Sentinel-2, give {own} {sentinel}, or make a new result with --fine hls",
    ]
