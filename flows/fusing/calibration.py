"""Learn from a job's sample patches what each of its products reads above the first of its kind."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from catalogs.loading import fine_axis, load_coarse, load_fine
from catalogs.search import Granule
from flows.fusing.source import CatalogSource, by_product, coarse_series, load_all
from flows.planning.inputs import Inputs
from flows.planning.plan import Plan
from flows.planning.state import offsets_of
from fusion_core.cells import CellMap
from fusion_core.scene import to_days
from fusion_core.sensors import Looks, learn_offsets
from fusion_core.tiling import Window
from fusion_core.variables import Variable

logger = logging.getLogger(__name__)

_PLACES = 1500
# The mean of fewer of a cell's pixels says too little of what the coarse sensor saw.
_LEAST_CLEAR_SHARE = 0.7


def as_last_calibrated(plan: Plan, variable: Variable, inputs: Inputs) -> CatalogSource:
    """The variable from ``inputs``, less the offsets of the previous revision."""
    source = CatalogSource.of(plan, variable, inputs)
    offsets = offsets_of(plan.previous).get(variable.name, {}) if plan.previous else {}
    return replace(source, options=replace(source.options, offsets=offsets))


def warn_of_unsampled(inputs: Inputs, sample: CatalogSource) -> None:
    """Name each product whose offset cannot be learnt, because it covers none of the sample."""
    known = {*by_product(sample.fine + sample.coarse), *sample.options.offsets}
    for names in map(by_product, (inputs.fine, inputs.coarse)):
        for name in (name for name in names if len(names) > 1 and name not in known):
            logger.warning(f"No item of {name} lies over the sample of the area, so no offset from it is taken off.")


def calibrated(source: CatalogSource, patches: Sequence[Window]) -> CatalogSource:
    """``source`` with the offsets between its fine products, and between its coarse ones, taken off.

    What is learnt corrects the offsets that it has, so they stand when the product they refer to is no longer read.
    """
    products = by_product(source.fine)
    if len(products) > 1:
        names = [name for name in source.fine_order if name in products] or list(products)
        samples = [[_fine_looks(source, products[name], patch, len(patches)) for name in names] for patch in patches]
        # A median, because a mask that misses more cloud is no offset.
        source = _with_offsets(source, names, learn_offsets(_side_by_side(samples), centre=np.nanmedian))
    if len(names := list(by_product(source.coarse))) > 1:
        fine, *coarse = _side_by_side([_cell_looks(source, patch, len(patches)) for patch in patches])
        # A mean, because larger cells blur the land and so move its median.
        source = _with_offsets(source, names, learn_offsets(coarse, fine, centre=np.nanmean))
    return source


def _with_offsets(source: CatalogSource, names: Sequence[str], offsets: Sequence[float | None]) -> CatalogSource:
    learnt = dict(source.options.offsets)
    for name, offset in zip(names[1:], offsets[1:], strict=True):
        if offset is not None:
            learnt[name] = round(learnt.get(name, 0) + offset, 4)
        elif name not in learnt:
            logger.warning(f"Too few clear images to learn what {name} reads above {names[0]}, so it is used as it is.")
    return replace(source, options=replace(source.options, offsets=learnt))


def _fine_looks(source: CatalogSource, granules: Sequence[Granule], patch: Window, patches: int) -> Looks:
    values = load_fine(granules, source.geobox_of(patch), replace(source.options, bands=False)).values
    return _at(_some(np.arange(patch.size), patches), values, to_days(fine_axis(granules)[0])[:, None, None])


def _cell_looks(source: CatalogSource, patch: Window, patches: int) -> list[Looks]:
    """The fine series' means over some cells, then each coarse product in those cells."""
    geobox, options = source.geobox_of(patch), replace(source.options, bands=False)
    products = by_product(source.coarse).values()
    fine, *cubes = load_all(
        partial(load_fine, source.fine, geobox, options),
        *(partial(load_coarse, granules, geobox, 0, options, source.lattice) for granules in products),
    )
    cells = CellMap(cubes[0].rows, cubes[0].columns, CellMap.window_around(cubes[0].rows, cubes[0].columns, 0))
    means, clear = cells.mean(fine.values)
    pixels = np.bincount(cells.index.ravel(), minlength=cells.window.size)
    means[clear < _LEAST_CLEAR_SHARE * pixels.reshape(cells.window.shape)] = np.nan
    places = _some(np.flatnonzero(pixels >= _LEAST_CLEAR_SHARE * pixels.max()), patches)
    looks = [_at(places, means, to_days(fine_axis(source.fine)[0])[:, None, None])]
    for series in map(coarse_series, products, cubes):
        looks.append(
            _at(places, series.values, series.days[:, None, None] if series.observed is None else series.observed)
        )
    return looks


def _some(places: np.ndarray, patches: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(places)[: _PLACES // patches]


def _at(places: np.ndarray, values: np.ndarray, days: np.ndarray) -> Looks:
    layers = (values, np.broadcast_to(days, values.shape))
    return Looks(*(layer.reshape(len(layer), -1)[:, places].astype(float) for layer in layers))


def _side_by_side(samples: Sequence[Sequence[Looks]]) -> list[Looks]:
    """Each product's places in all the patches."""
    return [Looks(*map(np.hstack, zip(*looks, strict=True))) for looks in zip(*samples, strict=True)]
