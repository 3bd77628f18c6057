"""Catalog items as a source of scenes: the one place where loading meets fusion."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from catalogs.access.lattice import Lattice
from catalogs.errors import UnreadableInputs
from catalogs.loading import CoarseCube, ReadOptions, coarse_axis, coarse_lattice, fine_axis, load_coarse, load_fine
from catalogs.search import Granule
from flows.planning.identity import product_names
from flows.planning.plan import Plan
from fusion_core.cells import CellMap
from fusion_core.methods import WITHOUT_COARSE
from fusion_core.scene import CoarseSeries, FineSeries, Scene, to_days
from fusion_core.sensors import join_coarse, rings_to_join
from fusion_core.tiling import Window


@dataclass(frozen=True)
class CatalogSource:
    """A :class:`fusion_core.model.Source` that reads from the catalogs' files. It holds no pixels and no tokens.

    ``fine_order`` names the fine products, first the one to which the others are matched.
    """

    fine: tuple[Granule, ...]
    coarse: tuple[Granule, ...]
    geobox: GeoBox
    options: ReadOptions
    fine_order: tuple[str, ...] = ()
    needs_coarse: bool = True

    @classmethod
    def of(cls, plan: Plan) -> "CatalogSource":
        """The plan's inputs, before the offsets between their products are known."""
        inputs, options = plan.inputs, ReadOptions(plan.job.index, plan.job.loader, plan.recipe.needs_bands)
        goes_on = not inputs.coarse or (plan.request.is_update and plan.recipe.name in WITHOUT_COARSE)
        order = tuple(product_names(plan.series.identity, "fine"))
        return cls(inputs.fine, inputs.coarse, plan.geobox, options, order, needs_coarse=not goes_on)

    @property
    def shape(self) -> tuple[int, int]:
        return self.geobox.shape.yx

    @cached_property
    def lattice(self) -> Lattice:
        """That of the coarse product with the smallest cells."""
        return coarse_lattice(self.coarse, self.geobox)

    def read(self, core: Window, pixels: int, cells: int) -> Scene:
        window = core.grow(pixels).clip(self.shape)
        geobox, products = self.geobox[window.slices], list(by_product(self.coarse).values()) or [[]]
        widths = [self._width(granules) for granules in products]
        rings = rings_to_join(widths)
        fine, *cubes = load_all(
            partial(load_fine, self.fine, geobox, self.options),
            *(
                partial(load_coarse, granules, geobox, cells + rings, self.options, self.lattice)
                for granules in products
            ),
        )
        top, left = cubes[0].origin
        cell_window = Window(top, left, top + cubes[0].values.shape[1], left + cubes[0].values.shape[2]).grow(-rings)
        days, platforms = fine_axis(self.fine)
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
