"""The stages that touch pixels: fit, fuse tiles, write items. Workers read and write; only receipts come back."""

import ctypes
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from functools import partial

import numpy as np
import shapely

from catalogs.areas import area_mask
from catalogs.errors import CatalogError
from catalogs.publishing import Block, Draft, Item, item_id
from flows.fusing.calibration import as_last_calibrated, calibrated
from flows.fusing.source import CatalogSource
from flows.planning.plan import Plan
from flows.progress import Progress, counted
from flows.workers import Workers
from fusion_core import Quality
from fusion_core.methods import DEFAULT_METHOD
from fusion_core.model import Fused, Model, Recipe
from fusion_core.scene import Scene, to_days
from fusion_core.tiling import Window

Image = tuple[str, int, np.ndarray]


@dataclass(frozen=True)
class Fitted:
    """The source with its products' offsets, and each model with the dates that it predicts."""

    source: CatalogSource
    models: tuple[tuple[Model, tuple[date, ...]], ...]


def fit(plan: Plan, workers: Workers, progress: Progress) -> Fitted:
    own = tuple(day for day in plan.due if day not in plan.beyond_the_method)
    recipes = [(plan.recipe, own), (Recipe.parse(DEFAULT_METHOD, {}), plan.beyond_the_method)]
    recipes = [(recipe, dates) for recipe, dates in recipes if dates]
    results: list[Fitted] = []
    with progress.stage(f"Fitting {' and '.join(recipe.name for recipe, _ in recipes)} on a sample"):
        workers.run(_fit, (recipes, as_last_calibrated(plan), workers.spare_threads), [plan.patches], results.append)
    return results[0]


def fuse_tiles(plan: Plan, fitted: Fitted, draft: Draft, workers: Workers, progress: Progress) -> Counter[str]:
    """Write every tile into the draft's cube.

    Returns counts over the area: of fine ``pixels``, ``clear`` ones and ``snow``, and of each quality class.
    """
    finished = draft.finished_tiles()
    tally: Counter[str] = sum(map(Counter, finished.values()), Counter())
    remaining = [tile for tile in plan.tiles if (tile.top, tile.left) not in finished]
    work = _TileWork(fitted, plan.mask, draft)
    with progress.stage(f"Fusing {counted(len(plan.tiles), 'tile')}", len(plan.tiles), len(finished)) as advance:

        def note(receipt: dict[str, int]) -> None:
            tally.update(receipt)
            advance()

        workers.run(_fuse_tile, work, remaining, note)
    if not any(tally[quality.name] for quality in Quality if quality != Quality.NODATA):
        raise CatalogError(
            "No pixel of the area has a value: the inputs do not cover it, or its shapes hold the centre of no "
            "30 m pixel. Check the area, or widen it with --buffer."
        )
    return tally


def fuse_to_arrays(plan: Plan, fitted: Fitted, workers: Workers, progress: Progress) -> dict[str, np.ndarray]:
    """Each layer of the series as float32 ``(time, y, x)``, NaN where there is no value."""
    arrays = {
        layer.name: np.full((len(plan.due), *plan.series.shape), np.nan, np.float32) for layer in plan.series.layers
    }
    ((model, _),) = fitted.models
    with progress.stage(f"Fusing {counted(len(plan.tiles), 'tile')}", len(plan.tiles)) as advance:

        def place(answer: tuple[Window, Fused]) -> None:
            tile, fused = answer
            has_value = (fused.quality != Quality.NODATA) & _inside(plan.mask, fitted.source, tile)
            for name, layer in zip(("ndvi", "ndvi_sd", "quality"), fused, strict=True):
                if layer is not None:
                    np.copyto(arrays[name][:, *tile.slices], layer, where=has_value)
            advance()

        workers.run(_predict, (model, fitted.source, to_days(plan.due)), plan.tiles, place)
    return arrays


def _predict(shared: tuple[Model, CatalogSource, np.ndarray], tile: Window) -> tuple[Window, Fused]:
    model, source, days = shared
    return tile, model.predict(model.read_tile(source, tile), days)


def _inside(mask: shapely.Geometry | None, source: CatalogSource, tile: Window) -> np.ndarray:
    return np.ones(tile.shape, bool) if mask is None else area_mask(mask, source.geobox[tile.slices])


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

        workers.run(_write_item, draft, remaining, note)
    return items


def _fit(shared: tuple[list[tuple[Recipe, tuple[date, ...]]], CatalogSource, int], patches: list[Window]) -> Fitted:
    recipes, source, threads = shared
    source = calibrated(source, patches)
    with ThreadPoolExecutor(threads) as pool:
        models = tuple(
            (recipe.fit(list(pool.map(partial(recipe.read_patch, source), patches))), dates)
            for recipe, dates in recipes
        )
    # glibc would keep the fit's memory, up to a gigabyte, where the tiles' threads cannot use it.
    with suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
    return Fitted(source, models)


def _write_item(draft: Draft, part: tuple[int, Block]) -> Item:
    return draft.write_item(*part)


@dataclass(frozen=True)
class _TileWork:
    fitted: Fitted
    mask: shapely.Geometry | None
    draft: Draft


def _fuse_tile(work: _TileWork, tile: Window) -> dict[str, int]:
    source = work.fitted.source
    inside = _inside(work.mask, source, tile)
    outputs, receipt = [], Counter[str]()
    for model, dates in work.fitted.models:
        scene = model.read_tile(source, tile)
        fused = model.predict(scene, to_days(dates))
        outputs.append(_outputs(work.draft, dates, fused))
        classes = fused.quality if inside.all() else fused.quality[:, inside]
        receipt.update({quality.name: int(np.count_nonzero(classes == np.uint8(quality))) for quality in Quality})
    receipt["clear"] = sum(int(np.count_nonzero(~np.isnan(image) & inside)) for image in scene.crop(scene.fine.values))
    receipt["snow"] = sum(int(np.count_nonzero(scene.crop(snow) & inside)) for snow in scene.fine.snow.values())
    receipt["pixels"] = int(inside.sum()) * len(scene.fine.days)

    def images() -> Iterator[Image]:
        arrays, outside = work.draft.cube.series.arrays, None if inside.all() else ~inside
        for part in (*outputs, _observations(work.draft, scene)):
            for path, time, stored in part:
                if outside is not None:
                    stored[outside] = arrays[path].nodata
                yield path, time, stored

    work.draft.write_tile(tile.top, tile.left, images(), receipt)
    return receipt


def _outputs(draft: Draft, dates: Sequence[date], fused: Fused) -> Iterator[Image]:
    arrays = draft.cube.series.arrays
    for position, time in enumerate(np.searchsorted(to_days(draft.dates), to_days(dates)).tolist()):
        yield "ndvi", time, arrays["ndvi"].encode(fused.values[position])
        yield "quality", time, fused.quality[position]
        if fused.sd is not None and "ndvi_sd" in arrays:
            # Rounding must not turn a small uncertainty into none.
            yield "ndvi_sd", time, arrays["ndvi_sd"].encode(np.maximum(fused.sd[position], arrays["ndvi_sd"].scale))


def _observations(draft: Draft, scene: Scene) -> Iterator[Image]:
    """The inputs on the output's grid, for those days that the cube does not hold yet."""
    series, coarse = draft.cube.series, scene.coarse
    first_day, cells = to_days([series.first_day])[0], np.ascontiguousarray(scene.crop(scene.cells.index))
    lag = np.zeros_like(coarse.values) if coarse.observed is None else coarse.observed - coarse.days[:, None, None]
    sides = {"fine": (scene.fine.days, scene.crop(scene.fine.values)), "coarse": (coarse.days, coarse.values)}
    for name, (days, images) in (sides | {"coarse_lag": (coarse.days, lag)}).items():
        path = f"observations/{name}"
        for time, image in zip((days - first_day).astype(int).tolist(), images, strict=True):
            if time in draft.wanted[path]:
                stored = series.arrays[path].encode(image)
                yield path, time, stored if name == "fine" else stored.take(cells)
