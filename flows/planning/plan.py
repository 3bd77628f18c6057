"""The plan: the grid, the tiles, the inputs, and which dates have to be computed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from typing import Any

import shapely
from odc.geo.geobox import GeoBox

from catalogs.access import lattice
from catalogs.grid import is_utm, is_wide
from catalogs.publishing import Block, Manifest, Series, signature
from catalogs.publishing.manifest import BLOCK_PIXELS
from catalogs.search import Granule, GranuleIndex
from catalogs.search.region import COARSE_CELLS_AROUND
from flows.job.model import Job
from flows.job.request import Request, today
from flows.planning.inputs import Inputs, granule_signature
from flows.planning.layout import Layout
from flows.planning.shortage import require_enough
from flows.planning.state import State
from fusion_core.methods import DEFAULT_METHOD, WITHOUT_COARSE
from fusion_core.model import Recipe
from fusion_core.regions import Regions
from fusion_core.tiling import PATCH_SIZE, SAMPLE_PIXELS, Window, sample_windows
from fusion_core.variables import Variable

TILE_SIZE = 512
# The most images, in and out, that a tile of each size can hold with its margin in about 1.2 GB.
_IMAGES_PER_TILE = {TILE_SIZE: 220, 384: 380, 256: 760, 192: 1200, 160: 1500, 128: math.inf}
_IMAGES_PER_PASS = 2.2
_IMAGES_PER_SAMPLE, _FEWEST_PATCHES = 200, 3
# An update looks back over a year, so that a forecast, or a pixel under months of cloud, has last year to go by.
UPDATE_HISTORY = timedelta(365 + 96)
# Items that vanish from a catalog mostly come back. For this long, no date that lacks one becomes final.
_OUTAGE = timedelta(30)
# Further than this from any composite, a method that needs a coarse series has only a stale one.
_COARSE_REACH = timedelta(48)
# No coarse cell is sheared to more than this many times its width.
_MOST_SHEAR = 4
_PLACES_COUNTED, _PLACE_METRES = 20, 15_000


@dataclass(frozen=True)
class Plan:
    """Plain data, from which all that a run does follows. ``previous`` is the result that it continues, if any.

    ``found`` holds the items of the whole area. ``sampled`` holds those of the ``surveyed`` ones among the
    ``search_blocks``, as they were listed.
    """

    request: Request
    series: Series
    found: Inputs
    previous: Manifest | None
    is_update: bool
    search_blocks: Sequence[shapely.Geometry]
    surveyed: Sequence[int]
    sampled: Inputs

    @property
    def job(self) -> Job:
        return self.request.job

    @property
    def recipe(self) -> Recipe:
        return self.request.recipe

    @property
    def geobox(self) -> GeoBox:
        return self.series.geobox

    @cached_property
    def variables(self) -> tuple[Variable, ...]:
        """In the result's order."""
        return tuple(sorted(self.request.variables, key=lambda one: self.series.variables.index(one.name)))

    @cached_property
    def state(self) -> State | None:
        """What the previous revision handed on."""
        return State.of(self.previous) if self.previous else None

    @cached_property
    def dates(self) -> tuple[date, ...]:
        """Every date of the result."""
        return all_dates(self.request, self.previous)

    @cached_property
    def due(self) -> tuple[date, ...]:
        """The dates to compute: the new ones, and those still open whose inputs have changed."""
        if self.previous is None:
            return self.dates
        known = State.of(self.previous).input_signatures
        candidates = open_dates(self.request, self.previous) if self.is_update else self.dates
        changed = tuple(day for day in candidates if known.get(day) != self.input_signature(day))
        return self.dates if changed and not self.is_update else changed

    @cached_property
    def horizon(self) -> date:
        """The last day that any fine or coarse input has reached."""
        ends = [granule.end for granule in self.found.fine + self.found.coarse]
        return max([self.state.horizon, *ends] if self.state else ends, default=self.found.first)

    @cached_property
    def vanished(self) -> list[dict[str, Any]]:
        """The items that an earlier revision used and the catalog no longer lists, each ``since`` some day."""
        if not (self.is_update and self.previous and self.state):
            return []
        used = self.previous.provenance["inputs"] + self.state.vanished
        records = {entry["id"]: {"since": str(today())} | entry for entry in used}
        return self.found.lacks(list(records.values()))

    @cached_property
    def provisional(self) -> frozenset[date]:
        recent = {day for day in self.dates if (self.horizon - day).days < self.job.revision_days}
        awaited = [date.fromisoformat(e["start"]) for e in self.vanished if e["since"] > str(today() - _OUTAGE)]
        still_open = open_dates(self.request, self.previous) if self.previous and awaited else ()
        margin = margin_of(self.request)
        return frozenset(recent | {day for day in still_open if any(abs(day - gone) <= margin for gone in awaited)})

    @cached_property
    def inputs(self) -> Inputs:
        """The items that the due dates are computed from."""
        look_back = look_back_of(self.request)
        first = self.dates[0] - look_back
        if self.is_update and self.due:
            first = max(first, min(self.due[0], self.horizon) - max(look_back, UPDATE_HISTORY))
        return self.found.between(max(first, self.found.first), self.dates[-1] + margin_of(self.request))

    @cached_property
    def survey(self) -> Inputs:
        """The inputs in the surveyed blocks, as listed. Neither the rest of the search nor a skip changes them."""
        return self.sampled.between(self.inputs.first, self.inputs.last)

    @cached_property
    def days_of_one_place(self) -> int:
        return _most_days(self.survey.fine)

    def inputs_of(self, variable: Variable, inputs: Inputs | None = None) -> Inputs:
        """The plan's inputs or some of them, without the coarse products that the variable is not fused with."""
        others = set(self.request.coarse) - set(self.request.coarse_for(variable))
        return (inputs or self.inputs).without_products({product.name for product in others})

    @cached_property
    def beyond_the_method(self) -> tuple[date, ...]:
        """The dates that are :meth:`beyond_the_method_in` any variable."""
        return tuple(sorted({day for variable in self.variables for day in self.beyond_the_method_in(variable)}))

    def beyond_the_method_in(self, variable: Variable) -> tuple[date, ...]:
        """The due dates of an update that have only fine inputs near them, if the job's method cannot do with those."""
        if not self.request.is_update or self.recipe.name in WITHOUT_COARSE:
            return ()

        def distance(day: date, granules: tuple[Granule, ...]) -> timedelta:
            return min((abs(granule.day - day) for granule in granules), default=timedelta.max)

        fine, coarse = self.inputs.fine, self.inputs_of(variable).coarse
        return tuple(day for day in self.due if distance(day, coarse) > max(distance(day, fine), _COARSE_REACH))

    def products_on(self, day: date) -> tuple[str, ...]:
        """The products with items within the method's reach of ``day``; with no fine one there, all that were read."""
        near = self.inputs.between(day - margin_of(self.request), day + margin_of(self.request))
        return tuple(
            sorted({granule.product.name for granule in (near.fine or self.inputs.fine) + near.coarse + near.radar})
        )

    @property
    def mask(self) -> shapely.Geometry | None:
        """The shape outside which pixels are nodata. A box keeps the whole of its scenes' own grid.

        Any other grid may be turned, so that its corners lie far from the ground that is searched.
        """
        is_equal_area = is_wide(self.request.area) and not is_utm(self.series.crs)
        keeps_corners = self.job.bbox and not is_equal_area and "crs" not in self.series.identity
        return None if keeps_corners else self.request.area

    @cached_property
    def tile_size(self) -> int:
        """As asked for, but rounded to whole chunks of a cube that exists already."""
        chunk = self.series.chunk
        is_scattered = self.series.block_pixels < BLOCK_PIXELS
        wanted = self.job.tile_size
        if self.previous and not is_scattered:
            wanted = wanted_tile_size(self.request, self.inputs, len(self.due))
        return max(round((wanted or chunk) / chunk), 1) * chunk

    @cached_property
    def layout(self) -> Layout:
        regions = Regions(self.series.shape, self.recipe.method.region_pixels)
        return Layout(self.series, self.mask, self.tile_size, regions, self.search_blocks)

    @property
    def tiles(self) -> list[Window]:
        return self.layout.tiles

    @property
    def blocks(self) -> list[Block]:
        return self.layout.blocks

    @cached_property
    def ground(self) -> Window:
        """The pixels that are read: the grid, with its surroundings if it is too small for the method to learn from."""
        rows, columns = (max(math.ceil((self.recipe.method.least_side - side) / 2), 0) for side in self.series.shape)
        return Window(-rows, -columns, self.series.shape[0] + rows, self.series.shape[1] + columns)

    @cached_property
    def patches(self) -> list[Window]:
        """A sample of the whole job."""
        return self._with_surroundings(self._thinned(self.layout.sample(self.surveyed)))

    def patches_of(self, region: Window) -> list[Window]:
        return self._with_surroundings(self._thinned(self.layout.patches(region)))

    def search_blocks_under(self, window: Window) -> list[int]:
        return self.layout.search_blocks_under(window.grow(max(self.margins(one)["fine"] for one in self.variables)))

    def input_signature(self, day: date) -> str:
        margin = margin_of(self.request)
        inputs = granule_signature(self.found.between(day - margin, day + margin).granules)
        # Adding history to an archive revises its open dates, as a new scene does.
        return signature([inputs, self.job.history]) if self.job.history else inputs

    def without(self, failures: dict[str, str]) -> "Plan":
        """The plan that skips the items whose ids are in ``failures``."""
        return replace(self, found=self.found.without(failures)).checked()

    def checked(self) -> "Plan":
        if self.due:
            require_enough(self.request, self.inputs)
        return self

    def margins(self, variable: Variable) -> dict[str | None, int]:
        """For each role, the pixels around a window within which its items may matter to the variable there."""
        cell = max((one.resolution for one in self.request.coarse_for(variable)), default=250) / self.job.resolution
        recipes = self.recipe, Recipe.parse(DEFAULT_METHOD, {})
        fine = max(recipe.margin_pixels(cell, _MOST_SHEAR * cell) for recipe in recipes)
        return {"fine": fine, "coarse": fine + math.ceil(COARSE_CELLS_AROUND * cell), "radar": fine}

    def _with_surroundings(self, patches: list[Window]) -> list[Window]:
        """Each patch widened by what :attr:`ground` adds to the grid."""
        rows, columns = -self.ground.top, -self.ground.left
        return [
            Window(top - rows, left - columns, bottom + rows, right + columns) for top, left, bottom, right in patches
        ]

    def _thinned(self, patches: list[Window]) -> list[Window]:
        """A long series has as much to learn from in fewer places, and all of them would not fit in memory."""
        thinning = math.ceil(self.days_of_one_place / _IMAGES_PER_SAMPLE)
        if len(patches) == 1:
            whole, pixels = patches[0], max(SAMPLE_PIXELS // max(thinning, 1), _FEWEST_PATCHES * PATCH_SIZE**2)
            parts = sample_windows(whole.shape, lambda part: self.layout.touches_area(part.placed_in(whole)), pixels)
            return [part.placed_in(whole) for part in parts]
        return patches[:: max(min(thinning, len(patches) // _FEWEST_PATCHES), 1)]


def ground_of(geobox: GeoBox, window: Window) -> lattice.Window:
    """``window`` may reach beyond the grid."""
    whole = lattice.Window.of(str(geobox.crs), geobox.transform, geobox.shape)
    return lattice.Window(whole.lattice, whole.row + window.top, whole.column + window.left, *window.shape)


def all_dates(request: Request, previous: Manifest | None) -> tuple[date, ...]:
    """An update with an early end drops nothing."""
    return max(request.dates, previous.dates if previous else (), key=len)


def open_dates(request: Request, previous: Manifest) -> list[date]:
    """The dates that an update may compute: new, provisional, or inside a revision window that has been widened."""
    horizon = State.of(previous).horizon
    final = {item.date for item in previous.items if item.status == "final"}
    dates = all_dates(request, previous)
    return [day for day in dates if day not in final or (horizon - day).days < request.job.revision_days]


def margin_of(request: Request) -> timedelta:
    return timedelta(request.recipe.margin.days)


def look_back_of(request: Request) -> timedelta:
    """How long before a date its inputs begin."""
    return margin_of(request) + timedelta(round(365.25 * request.job.history))


def wanted_tile_size(request: Request, inputs: Inputs, outputs: int) -> int:
    images = request.recipe.method.fine_copies * _most_days(inputs.fine) + outputs
    images += _IMAGES_PER_PASS * _most_days(inputs.radar)
    return request.job.tile_size or next(size for size, most in _IMAGES_PER_TILE.items() if images <= most)


def _most_days(fine: Sequence[Granule]) -> int:
    """The most days with a scene that one place has, judged at the middles of some of the scenes."""
    index, grids = GranuleIndex(fine), [granule.grid for granule in fine if granule.grid]

    def days_around(grid: lattice.Window) -> int:
        half = round(_PLACE_METRES / grid.lattice.metres)
        row, column = grid.row + grid.height // 2 - half, grid.column + grid.width // 2 - half
        return len({one.day for one in index.touching(lattice.Window(grid.lattice, row, column, 2 * half, 2 * half))})

    return max(map(days_around, grids[:: len(grids) // _PLACES_COUNTED + 1]), default=len(fine))
