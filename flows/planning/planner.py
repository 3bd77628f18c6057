"""From a request to its plan. A new result of a large area is begun while most of its search is still ahead."""

import logging
import math
from dataclasses import dataclass, replace
from datetime import timedelta

from catalogs.errors import CatalogError, redact
from catalogs.grid import output_grid
from catalogs.publishing import Manifest, Series, without_local_paths
from flows.job.request import Request, today
from flows.planning.identity import differences, on_the_stored_area, product_names
from flows.planning.inputs import Inputs
from flows.planning.layout import Layout
from flows.planning.plan import (
    TILE_SIZE,
    UPDATE_HISTORY,
    Plan,
    all_dates,
    ground_of,
    look_back_of,
    margin_of,
    open_dates,
    wanted_tile_size,
)
from flows.planning.searching import AreaSearch, merged
from flows.planning.series import continued_series, describe_series, with_credits
from flows.planning.shortage import require_enough
from flows.planning.state import State
from fusion_core.methods import WITHOUT_COARSE
from fusion_core.regions import Regions
from fusion_core.tiling import Window
from fusion_core.variables import Variable

logger = logging.getLogger(__name__)

# Searching this much further shows whether the archive has moved on, and so whether the last dates are final.
_LOOK_AHEAD = timedelta(32)
_LARGEST_NEVER_SCATTERED, _SMALL_TILE, _SCATTERED_SHARE = 2048, 128, 0.25


@dataclass(frozen=True)
class Planner:
    """A search that may still be running, and the plan of the blocks that it began with.

    That ``outline`` has the final grid, tiles and due dates, so work can start from it. Only :meth:`plan` has every
    item, and so only that is recorded.
    """

    outline: Plan
    search: AreaSearch
    has_every_item: bool

    def plan(self) -> Plan:
        """Waits for the rest of the search."""
        if self.has_every_item:
            return self.outline
        return replace(self.outline, found=self.search.inputs(range(len(self.search.blocks))))

    def without(self, failures: dict[str, str]) -> "Planner":
        """The planner that skips the items whose ids are in ``failures``."""
        return Planner(self.plan().without(failures), self.search, has_every_item=True)

    def inputs_under(self, variable: Variable, *windows: Window) -> Inputs:
        """The items that the variable is computed from in ``windows``. Only their own search is waited for."""
        plan = self.outline
        if len(plan.search_blocks) == len(plan.layout.regions.windows) == 1:
            return plan.inputs_of(variable)
        blocks = sorted({block for window in windows for block in plan.search_blocks_under(window)})
        indexes, granules = list(map(self.search.index, blocks)), []
        for role, margin in plan.margins(variable).items():
            grounds = [ground_of(plan.geobox, window.grow(margin)) for window in windows]
            granules += [
                one for one in merged(index.touching(*grounds) for index in indexes) if one.product.role == role
            ]
        skipped = {granule.id: reason for granule, reason in plan.found.skipped.items()}
        inputs = replace(plan.inputs, granules=tuple(granules)).between(plan.inputs.first, plan.inputs.last)
        return plan.inputs_of(variable, inputs.without(skipped))


def make_plan(request: Request, previous: Manifest | None = None) -> Plan:
    """Search the catalogs and lay out the work. ``previous`` is the result that ``job.out`` holds now."""
    return begin_plan(request, previous).plan()


def begin_plan(request: Request, previous: Manifest | None) -> Planner:
    """Search until work can start. An update needs every item first, to tell what is due and by which method."""
    request = on_the_stored_area(request, previous)
    previous, update = continued(request, previous), request.is_update
    if previous:
        request = replace(request, added_coarse=tuple(previous.series.identity.get("added_coarse", ())))
    is_update = update and previous is not None
    dates, margin = all_dates(request, previous), margin_of(request)
    first = dates[0] - look_back_of(request)
    if is_update and previous:
        oldest = min([*open_dates(request, previous), State.of(previous).horizon, dates[-1]])
        first = max(first, oldest - max(look_back_of(request), UPDATE_HISTORY))
    last = dates[-1] + max(margin, timedelta(request.job.revision_days)) + _LOOK_AHEAD
    identity = previous.series.identity if previous and update else {}
    established = product_names(identity, "coarse") + product_names(identity, "radar")
    search = AreaSearch(request, first, min(last, today() + timedelta(1)), established, previous)
    surveyed = search.survey(dates[-1] + margin)
    needs_all = previous or request.job.same_items_as or (update and request.recipe.name not in WITHOUT_COARSE)
    blocks = range(len(search.blocks)) if needs_all else surveyed
    found = search.inputs(blocks)
    search.same_items.check(found)
    if previous:
        series = continued_series(request, previous.series)
    else:
        series = _new_series(request, found.between(first, dates[-1] + margin))
    series, sampled = with_credits(series, request.job), found if blocks == surveyed else search.inputs(surveyed)
    plan = Plan(request, series, found, previous, is_update, search.blocks, surveyed, sampled)
    return Planner(plan.checked(), search, has_every_item=len(blocks) == len(search.blocks))


def _new_series(request: Request, inputs: Inputs) -> Series:
    require_enough(request, inputs)
    geobox = output_grid(request.area, inputs.fine, request.crs, request.job.resolution)
    size = wanted_tile_size(request, inputs, len(request.dates))
    series = describe_series(request, geobox, min(TILE_SIZE, size) if size % TILE_SIZE == 0 else size)
    if request.job.aoi is None or max(series.shape) <= _LARGEST_NEVER_SCATTERED:
        return series
    # A few plots far apart get small tiles and items, so that the empty ground between them costs nothing.
    regions = Regions(series.shape, request.recipe.method.region_pixels)
    small, usual = (Layout(series, request.area, side, regions, ()).tiles for side in (_SMALL_TILE, TILE_SIZE))
    if len(small) * _SMALL_TILE**2 > _SCATTERED_SHARE * min(len(usual) * TILE_SIZE**2, math.prod(series.shape) / 4):
        return series
    chunk = series.chunk if request.job.tile_size else min(series.chunk, _SMALL_TILE)
    return series.model_copy(update={"chunk": chunk, "block_pixels": TILE_SIZE})


def continued(request: Request, previous: Manifest | None) -> Manifest | None:
    """``previous`` if this job carries it on, None if it is to be replaced, and else a refusal."""
    job, update = request.job, request.is_update
    if previous is None or (job.overwrite and not update):
        return None
    changes = differences(on_the_stored_area(request, previous), previous)
    if not changes and not update:
        if request.dates[-1] < previous.dates[-1]:
            changes.append(f"last date ({previous.dates[-1]}, not {request.dates[-1]})")
        if without_local_paths(previous.provenance["catalogs"]) != without_local_paths(request.catalogs):
            changes.append("catalog")
    if changes and not job.overwrite:
        about_products = any(change.startswith(("fine", "coarse", "radar")) for change in changes)
        about_variables = any(change.startswith("variables") for change in changes)
        raise CatalogError(
            f"{redact(job.out)} holds the result of another job. It differs in: {'; '.join(changes)}. "
            + ("Products can be added by update, with the result's own named too. " * about_products)
            + ("A result keeps its variables, so name just its own. " * about_variables)
            + "Choose another --out, or pass --overwrite to replace it."
        )
    if not changes and job.name and job.name != previous.series.title:
        logger.warning("The result keeps its name, '%s'. Only --overwrite changes that.", previous.series.title)
    return None if changes else previous
