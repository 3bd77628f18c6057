"""The Python call: DataArrays in, a Dataset out, eagerly or on Dask."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fusion_core.arrays import DIMS, ArraySource, Cut
from fusion_core.errors import FusionError
from fusion_core.methods import DEFAULT_METHOD
from fusion_core.model import Fused, Model, Recipe, looks_like_an_index, usable_pixels
from fusion_core.quality import Quality
from fusion_core.regions import Regions
from fusion_core.scene import Scene, to_days
from fusion_core.tiling import Window, sample_windows, tiles

_EAGER_TILE_SIZE = 1024
# Beyond these, nanosecond dates wrap round without a word.
_EARLIEST, _LATEST = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")


def fuse(
    fine: xr.DataArray,
    coarse: xr.DataArray,
    times: ArrayLike | None = None,
    method: str = DEFAULT_METHOD,
    **options: Any,
) -> xr.Dataset:
    """Fuse a rare, fine image series with a frequent, coarse one into a gap-free fine series.

    Parameters
    ----------
    fine, coarse
        Physical values of one index or band over ``(time, y, x)``, NaN where missing, with cell centres in one
        projected CRS. With a ``band`` dimension that holds ``red`` and ``nir``, NDVI is fused. Either may have a
        ``platform`` coordinate on time. ``coarse`` is on its own grid or on the fine one, and may have the coordinates
        ``start`` and ``end`` (a composite's period), ``observed`` (each cell's date) and ``weight`` (0 to 1), and
        ``attrs["native_resolution"]`` (its true cell size).
    times
        The dates to predict. By default, those of ``coarse``.
    method, options
        A name from :data:`METHODS`, and that method's options.

    Returns
    -------
    ``ndvi``, ``ndvi_sd`` (if the method has one) and ``quality`` (:class:`Quality`) on the fine grid.
    The result is lazy if an input is backed by Dask.

    Raises
    ------
    FusionError
        If the arrays or the options cannot be used.
    """
    recipe = Recipe.parse(method, options)
    source = ArraySource.checked(fine, coarse)
    recipe.require_bands("band" in source.fine.dims and "band" in source.coarse.dims)
    dates = _checked_dates(np.unique(source.coarse["time"].values) if times is None else times)
    days, order = np.unique(to_days(dates), return_inverse=True)
    lazy = source.fine.chunks is not None or source.coarse.chunks is not None
    fused = (_fuse_lazily if lazy else _fuse_now)(recipe, source, days)

    layers = {"ndvi": fused.values, "ndvi_sd": fused.sd, "quality": fused.quality}
    grid = {name: values for name, values in source.fine.coords.items() if set(values.dims) <= {"y", "x"}}
    attrs = {"method": method, **{key: str(value) for key, value in asdict(recipe.options).items()}}
    result = xr.Dataset({name: (DIMS, layer) for name, layer in layers.items() if layer is not None}, grid, attrs)
    result["quality"].attrs = {
        "flag_values": [member.value for member in Quality],
        "flag_meanings": " ".join(member.name.lower() for member in Quality),
    }
    if not np.array_equal(order, np.arange(len(days))):
        result = result.isel(time=order)
    return result.assign_coords(time=dates)


def _checked_dates(times: ArrayLike) -> np.ndarray:
    given = np.atleast_1d(np.asarray(times))
    advice = "Give one or more dates, such as ['2021-06-01', '2021-06-09']."
    if given.ndim != 1 or given.size == 0 or given.dtype.kind not in "MOU":
        raise FusionError(f"times holds {given.size} values of type {given.dtype}. {advice}")
    try:
        dates = given if given.dtype.kind == "M" else np.array([_to_date(value) for value in given.tolist()])
    except (TypeError, ValueError) as error:
        raise FusionError(f"times cannot be read as dates ({error}). {advice}") from None
    if np.isnat(dates).any():
        raise FusionError(f"times holds a missing date (NaT). {advice}")
    days = dates.astype("datetime64[D]")
    if (beyond := (days < _EARLIEST) | (days >= _LATEST)).any():
        raise FusionError(f"times holds {given[beyond][0]}, which is not between the years 1678 and 2261. {advice}")
    return dates.astype("datetime64[ns]")


def _to_date(value: Any) -> np.datetime64:
    if isinstance(value, str):
        # numpy alone would take 20210601 for a year.
        with suppress(ValueError):
            value = datetime.fromisoformat(value)
    if isinstance(value, datetime) and value.tzinfo:
        value = value.astimezone(UTC).replace(tzinfo=None)
    return np.datetime64(value)


def _fuse_now(recipe: Recipe, source: ArraySource, days: np.ndarray) -> Fused:
    regions = Regions(source.shape, recipe.method.region_pixels)

    def read(patches: list[Window]) -> list[Scene]:
        return [recipe.read_patch(source, patch) for patch in patches]

    if len(regions.windows) == 1:
        patches = read(sample_windows(source.shape))
        models = {regions.windows[0]: recipe.fit(patches)}
        if patches[0].window.shape == source.shape:
            return models[regions.windows[0]].predict(patches[0], days)
    else:
        spare = read(sample_windows(source.shape))
        models = {region: _fit(recipe, read(regions.patches(region)), spare) for region in regions.windows}

    def predict(tile: Window) -> Fused:
        scenes = [(r, models[r], models[r].read_tile(source, regions.part(r, tile))) for r in regions.under(tile)]
        return _blended(regions, tile, scenes, days)

    parts = {tile: predict(tile) for tile in tiles(source.shape, _EAGER_TILE_SIZE)}
    return _join(recipe, list(parts), lambda window, layer, _: getattr(parts[window], layer), np.block)


def _fuse_lazily(recipe: Recipe, source: ArraySource, days: np.ndarray) -> Fused:
    import dask
    import dask.array

    def scene(core: Window, pixels: int = 0) -> Any:
        # Dask finds the lazy arrays inside the cut, and hands it over with them computed.
        return dask.delayed(Cut.load)(source.cut(core, pixels, recipe.margin.coarse_cells))

    regions = Regions(source.shape, recipe.method.region_pixels)
    spare = list(map(scene, sample_windows(source.shape))) if len(regions.windows) > 1 else []
    models = {r: dask.delayed(_fit)(recipe, list(map(scene, regions.patches(r))), spare) for r in regions.windows}
    margin = recipe.margin_pixels(source.cell_pixels, source.reach)

    def predict(tile: Window) -> Any:
        scenes = [(region, models[region], scene(regions.part(region, tile), margin)) for region in regions.under(tile)]
        return dask.delayed(_blended)(regions, tile, scenes, days)

    size = max(source.fine.chunksizes["x"]) if source.fine.chunks else _EAGER_TILE_SIZE
    parts = {tile: predict(tile) for tile in tiles(source.shape, size)}

    def layer_of(window: Window, layer: str, dtype: type) -> Any:
        return dask.array.from_delayed(getattr(parts[window], layer), (len(days), *window.shape), dtype)

    return _join(recipe, list(parts), layer_of, dask.array.block)


def _fit(recipe: Recipe, patches: list[Scene], spare: list[Scene]) -> Model:
    """``spare`` are patches of the whole area. They tell an index from another quantity that is low in this region."""
    own = recipe.if_enough(patches) if usable_pixels(spare) or usable_pixels(patches) else None
    model = recipe.fit(own or patches + spare)
    return replace(model, bounds=recipe.bounds) if spare and not looks_like_an_index(spare) else model


def _blended(regions: Regions, tile: Window, scenes: list[tuple[Window, Model, Scene]], days: np.ndarray) -> Fused:
    return regions.blend(tile, ((region, model.predict(scene, days)) for region, model, scene in scenes))


def _join(recipe: Recipe, windows: list[Window], part: Callable[[Window, str, type], Any], block: Callable) -> Fused:
    rows = [[window for window in windows if window.top == top] for top in sorted({w.top for w in windows})]

    def whole(layer: str, dtype: type) -> Any:
        return block([[part(window, layer, dtype) for window in row] for row in rows])

    sd = whole("sd", np.float32) if recipe.method.has_uncertainty else None
    return Fused(whole("values", np.float32), sd, whole("quality", np.uint8))
