"""The stages that touch pixels: fit, fuse tiles, write items. Workers read and write; only receipts come back."""

import logging
from collections import Counter
from collections.abc import Sequence
from datetime import date
from functools import partial

import numpy as np

from catalogs.errors import CatalogError
from catalogs.publishing import Block, Draft, Item, item_id
from flows.fusing.tile import TileValues, TileWork
from flows.fusing.waves import Waves
from flows.planning.plan import Plan
from flows.planning.planner import Planner
from flows.progress import Progress, counted
from flows.workers import Workers, run_retrying
from fusion_core import Quality
from fusion_core.methods import DEFAULT_METHOD
from fusion_core.tiling import Window

logger = logging.getLogger(__name__)


def fit(planner: Planner, workers: Workers, progress: Progress, *, is_restart: bool = False) -> Waves:
    """Fit the first regions. A restart leaves that until it knows which of them are still needed."""
    plan = planner.outline
    names = [plan.recipe.name] * (plan.due != plan.beyond_the_method) + [DEFAULT_METHOD] * bool(plan.beyond_the_method)
    with progress.stage(f"Fitting {' and '.join(names)} on a sample"):
        waves = Waves(planner, workers)
        if not is_restart:
            waves.fit_first()
    return waves


def fuse_tiles(plan: Plan, waves: Waves, draft: Draft, progress: Progress) -> Counter[str]:
    """Write every tile into the draft's cube. Returns the sums of the tiles' counts."""
    earlier, tally = draft.earlier_work(), Counter[str]()
    with progress.stage(f"Fusing {counted(len(plan.tiles), 'tile')}", len(plan.tiles), len(earlier.tiles)) as advance:

        def is_finished(tile: Window, inputs: str) -> bool:
            receipt = earlier.keep_or_clear(*tile, inputs)
            tally.update(receipt)
            return receipt is not None

        def note(answer: tuple[Window, dict[str, int]]) -> None:
            tile, receipt = answer
            tally.update(receipt)
            if (tile.top, tile.left) not in earlier.tiles:
                advance()

        waves.fuse(partial(tile_work(plan, waves).write, draft), note, is_finished)
    if not any(tally[quality.name] for quality in Quality if quality != Quality.NODATA):
        raise CatalogError(
            "No pixel of the area has a value: the inputs do not cover it, or its shapes hold the centre of no "
            f"{plan.job.resolution:g} m pixel. Check the area, or widen it with --buffer."
        )
    for variable in plan.variables if len(plan.layout.fitted_regions) > 1 else ():
        name = variable.name
        if plan.inputs_of(variable).coarse and tally[f"without coarse {name}"] and not tally[f"with coarse {name}"]:
            logger.warning(
                "No coarse value near these dates was usable in %s. Check that product's masks and valid range.", name
            )
    return tally


def fuse_to_arrays(plan: Plan, waves: Waves, progress: Progress) -> tuple[dict[str, np.ndarray], Counter[str]]:
    """Each layer of the series as float32 ``(time, y, x)``, NaN where there is no value, and the tiles' counts."""
    shape, tally = (len(plan.due), *plan.series.shape), Counter[str]()
    arrays = {layer.name: np.full(shape, np.nan, np.float32) for layer in plan.series.layers}
    with progress.stage(f"Fusing {counted(len(plan.tiles), 'tile')}", len(plan.tiles)) as advance:

        def place(answer: tuple[Window, dict[str, TileValues], np.ndarray]) -> None:
            tile, variables, inside = answer
            for layer in plan.series.layers:
                values = variables[layer.variable]
                for day, quality in enumerate(values.fused.quality):
                    has_value = (quality != Quality.NODATA) & inside
                    np.copyto(arrays[layer.name][day, *tile.slices], values.image(layer.kind, day), where=has_value)
            tally.update(variables[plan.variables[0].name].counts)
            advance()

        waves.fuse(tile_work(plan, waves).predict, place)
    return arrays, tally


def write_items(
    draft: Draft, dates: Sequence[date], blocks: Sequence[Block], workers: Workers, progress: Progress
) -> list[Item]:
    """Cut the COGs of ``dates`` out of the draft's cube."""
    finished = draft.finished_items()
    items, times = list(finished.values()), {day: time for time, day in enumerate(draft.dates)}
    remaining = [(times[day], block) for day in dates for block in blocks if item_id(day, block) not in finished]
    total = len(dates) * len(blocks)
    with progress.stage(f"Writing {counted(total, 'item')}", total, len(finished)) as advance:

        def note(item: Item) -> None:
            items.append(item)
            advance()

        run_retrying(workers, _write_item, draft, remaining, note)
    return items


def tile_work(plan: Plan, waves: Waves) -> TileWork:
    dates = {name: tuple(dates for _, dates in fitting.recipes) for name, fitting in waves.fittings.items()}
    return TileWork(plan.geobox, plan.mask, plan.layout.regions, dates, plan.job.max_gap)


def _write_item(draft: Draft, part: tuple[int, Block]) -> Item:
    return draft.write_item(*part)
