"""Catalog items as a source of scenes: the one place where loading meets fusion."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from catalogs.access.lattice import Lattice
from catalogs.errors import UnreadableInputs
from catalogs.loading import (
    CoarseCube,
    RadarAxis,
    ReadOptions,
    coarse_axis,
    coarse_lattice,
    fine_axis,
    load_coarse,
    load_fine,
    load_radar,
    read_ahead,
)
from catalogs.search import Granule, GranuleIndex
from flows.planning.identity import product_names
from flows.planning.inputs import Inputs
from flows.planning.plan import Plan, ground_of
from flows.planning.searching import merged
from flows.workers import release_free_memory
from fusion_core.cells import CellMap
from fusion_core.methods import WITHOUT_COARSE
from fusion_core.scene import CoarseSeries, FineSeries, RadarSeries, Scene, to_days
from fusion_core.sensors import join_coarse, rings_to_join
from fusion_core.tiling import Window
from fusion_core.variables import Variable

# Reading so many files leaves the heap in pieces that are too small for the arrays that follow.
_MANY_DAYS = 100


@dataclass(frozen=True)
class CatalogSource:
    """A :class:`fusion_core.model.Source` that reads from the catalogs' files. It holds no pixels and no tokens.

    ``ground`` holds the pixels that may be read, counted on ``geobox`` and perhaps beyond it.
    ``fine_order`` names the fine products, first the one to which the others are matched, and ``coarse_order`` the
    coarse ones. ``axis`` gives the fine days and their satellites, where there are more than those of ``fine``.
    ``ahead`` are windows that this process will read all of. A read that falls in one fetches the whole of it.
    """

    fine: tuple[Granule, ...]
    coarse: tuple[Granule, ...]
    geobox: GeoBox
    ground: Window
    options: ReadOptions
    fine_order: tuple[str, ...] = ()
    coarse_order: tuple[str, ...] = ()
    needs_coarse: bool = True
    axis: tuple[np.ndarray, tuple[str, ...]] | None = None
    ahead: tuple[Window, ...] = ()
    radar: tuple[Granule, ...] = ()
    radar_axis: RadarAxis | None = None
    """The passes, where there are more than those of ``radar``."""

    @classmethod
    def of(cls, plan: Plan, variable: Variable, inputs: Inputs | None = None) -> "CatalogSource":
        """The variable from the plan's inputs or some of them, before the offsets between their products are known."""
        inputs, options = (
            plan.inputs_of(variable, inputs),
            ReadOptions(variable, plan.job.loader, plan.recipe.needs_bands),
        )
        can_go_on = plan.request.is_update and plan.recipe.name in WITHOUT_COARSE
        goes_on = can_go_on or not plan.inputs_of(variable).coarse
        fine, coarse = (tuple(product_names(plan.series.identity, role)) for role in ("fine", "coarse"))
        granules = inputs.fine, _in_order(inputs.coarse, coarse)
        return cls(*granules, plan.geobox, plan.ground, options, fine, coarse, not goes_on, radar=inputs.radar)

    @property
    def granules(self) -> tuple[Granule, ...]:
        return self.fine + self.coarse + self.radar

    def joined(self, other: "CatalogSource") -> "CatalogSource":
        coarse = _in_order(merged([self.coarse, other.coarse]), self.coarse_order)
        fine, radar = tuple(merged([self.fine, other.fine])), tuple(merged([self.radar, other.radar]))
        return replace(self, fine=fine, coarse=coarse, radar=radar)

    def around(self, window: Window) -> "CatalogSource":
        """With the same days, and only the scenes and passes that lie over ``window``."""
        ground, (scenes, axis), (passes, radar_axis) = (
            ground_of(self.geobox, window),
            self._fine_index,
            self._radar_index,
        )
        return replace(
            self, fine=scenes.touching(ground), axis=axis, radar=passes.touching(ground), radar_axis=radar_axis
        )

    @cached_property
    def _radar_index(self) -> tuple[GranuleIndex, RadarAxis]:
        return GranuleIndex(self.radar), self.radar_axis or RadarAxis.of(self.radar)

    @cached_property
    def _fine_index(self) -> tuple[GranuleIndex, tuple[np.ndarray, tuple[str, ...]]]:
        return GranuleIndex(self.fine), fine_axis(self.fine)

    @property
    def shape(self) -> tuple[int, int]:
        return self.geobox.shape.yx

    @cached_property
    def lattice(self) -> Lattice:
        """That of the coarse product with the smallest cells."""
        return coarse_lattice(self.coarse, self.geobox)

    def geobox_of(self, window: Window) -> GeoBox:
        """``window`` may reach beyond the grid."""
        return self.geobox.translate_pix(window.left, window.top).crop(window.shape)

    def read(self, core: Window, pixels: int, cells: int) -> Scene:
        window = core.grow(pixels).overlap(self.ground)
        geobox, products = self.geobox_of(window), list(by_product(self.coarse).values()) or [[]]
        widths = [self._width(granules) for granules in products]
        rings, (days, platforms) = rings_to_join(widths), self.axis or fine_axis(self.fine)
        if ahead := next((one for one in self.ahead if one.overlap(core).size), None):
            read_ahead(self.fine, ground_of(self.geobox, ahead.grow(pixels).overlap(self.ground)), self.options)
        fine, radar, *cubes = load_all(
            partial(load_fine, self.fine, geobox, self.options, days.tolist()),
            partial(self._read_radar, geobox),
            *(
                partial(load_coarse, granules, geobox, cells + rings, self.options, self.lattice)
                for granules in products
            ),
        )
        if len(days) > _MANY_DAYS:
            release_free_memory()
        top, left = cubes[0].origin
        cell_window = Window(top, left, top + cubes[0].values.shape[1], left + cubes[0].values.shape[2]).grow(-rings)
        if self.coarse:
            coarse = join_coarse(list(map(coarse_series, products, cubes)), widths)
        else:
            coarse = _empty_series(to_days(days[:1]), cell_window.shape, has_bands=self.options.bands)
        return Scene(
            FineSeries(fine.values, to_days(days), platforms, fine.bands, fine.snow),
            coarse,
            CellMap(cubes[0].rows, cubes[0].columns, cell_window),
            window,
            core.within(window),
            cell_pixels=self.lattice.metres / self.geobox.transform.a,
            needs_coarse=self.needs_coarse,
            radar=radar,
        )

    def _read_radar(self, geobox: GeoBox) -> RadarSeries | None:
        axis = self.radar_axis or RadarAxis.of(self.radar)
        if not axis.passes:
            return None
        days, tracks = zip(*axis.passes, strict=True)
        return RadarSeries(
            load_radar(self.radar, geobox, axis, self.options.loader), axis.channels, to_days(days), tracks
        )

    def _width(self, granules: Sequence[Granule]) -> int:
        """A product's cell size, in cells of the lattice."""
        placed = any(granule.grid for granule in granules)
        return round(coarse_lattice(granules, self.geobox).metres / self.lattice.metres) if placed else 1


def by_product(granules: Iterable[Granule]) -> dict[str, list[Granule]]:
    """In the order in which the products first appear."""
    products = defaultdict(list)
    for granule in granules:
        products[granule.product.name].append(granule)
    return dict(products)


def _in_order(granules: Iterable[Granule], products: Sequence[str]) -> tuple[Granule, ...]:
    return tuple(one for members in (dict.fromkeys(products, ()) | by_product(granules)).values() for one in members)


def load_all(*loads: Callable[[], Any]) -> list[Any]:
    """Every load is tried, so that one message names every unreadable item."""
    cubes = []
    failures: dict[str, str] = {}
    for load in loads:
        try:
            cubes.append(load())
        except UnreadableInputs as error:
            failures |= error.failures
    if failures:
        raise UnreadableInputs(failures)
    return cubes


def coarse_series(granules: Sequence[Granule], cube: CoarseCube) -> CoarseSeries:
    start, end, platforms = coarse_axis(granules)
    middles = to_days(sorted({granule.day for granule in granules}))
    observed = None if cube.observed is None else to_days(cube.observed).astype(np.float32)
    return CoarseSeries(
        cube.values, middles, to_days(start), to_days(end), platforms, observed, cube.weight, cube.bands
    )


def _empty_series(day: np.ndarray, shape: tuple[int, int], *, has_bands: bool) -> CoarseSeries:
    """One composite with no values, so that a method need not know that there is no coarse series."""
    values = np.full((1, *shape), np.nan, np.float32)
    return CoarseSeries(values, day, day, day, ("",), bands=np.stack([values, values]) if has_bands else None)
