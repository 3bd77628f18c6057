"""The Python call: xarray cubes in, a Dataset out, eagerly or on Dask."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from fusion_core.arrays import ArraySource, Cut
from fusion_core.cubes import DIMS, degree_names
from fusion_core.errors import FusionError
from fusion_core.methods import DEFAULT_METHOD, WITHOUT_COARSE
from fusion_core.model import Fused, Model, Recipe, looks_like_an_index, usable_pixels
from fusion_core.passes import Passes
from fusion_core.quality import Quality
from fusion_core.regions import Regions
from fusion_core.scene import Scene, to_days
from fusion_core.stacks import wanted_variables
from fusion_core.stored_values import check_same_scale
from fusion_core.tiling import Window, sample_windows, tiles

_EAGER_TILE_SIZE = 1024
# Beyond these, nanosecond dates wrap round without a word.
_EARLIEST, _LATEST = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")


def fuse(
    fine: xr.DataArray | xr.Dataset,
    coarse: xr.DataArray | xr.Dataset | None = None,
    times: ArrayLike | None = None,
    method: str = DEFAULT_METHOD,
    *,
    variables: Iterable[str] | str | None = None,
    radar: xr.Dataset | None = None,
    **options: Any,
) -> xr.Dataset:
    """Fuse a rare, fine image series with a frequent, coarse one into a gap-free fine series.

    Parameters
    ----------
    fine, coarse
        Images over ``(time, y, x)`` or ``(time, latitude, longitude)``, with clouds masked and with the centres of
        their cells as coordinates. A DataArray holds one index or band, or has a ``band`` dimension with ``red`` and
        ``nir``, and then NDVI is fused. A Dataset holds bands, and may hold ready-made indices or other quantities.
        The attributes ``nodata``, ``_FillValue``, ``scale_factor`` and ``add_offset`` are applied. Either series may
        have a ``platform`` coordinate on time.

        ``coarse`` is on any grid, in any CRS if both state theirs, or is None. It may have the coordinates ``start``
        and ``end`` (a composite's period), ``observed`` (each cell's date) and ``weight`` (0 to 1), and
        ``attrs["native_resolution"]`` (its true cell size).
    times
        The dates to predict. By default, those of ``coarse``, or without it those of ``fine``.
    method, options
        A name from :data:`METHODS`, and that method's options.
    variables
        Layers of ``fine``, bands, published indices, or formulas such as ``"ratio=nir / red"``. By default, each layer
        of a Dataset. Each is fused by itself.
    radar
        Backscatter as linear power, on any grid: ``vv`` and ``vh``, or ``hh`` and ``hv``, or just one. An ``orbit``
        coordinate on time tells the tracks apart. It has only as much weight as it earns on hidden fine images.

    Returns
    -------
    On the fine grid, ``NAME`` and ``NAME_sd`` (if the method has one) for each variable, and the ``quality``
    (:class:`Quality`) of the first. The one variable of a DataArray is named ``ndvi``.
    The result is lazy if an input is backed by Dask, and then faults in the values are found when it is computed.

    Raises
    ------
    FusionError
        If the arrays or the options cannot be used. Input that is only doubtful gets a ``FusionWarning``.
    """
    recipe = Recipe.parse(method, options)
    wanted = wanted_variables(fine, coarse, variables)
    sources = [ArraySource.of(one.fine, one.coarse) for one in wanted]
    if radar is not None:
        passes = Passes.on_grid_of(radar, wanted[0].fine.layers)
        sources = [replace(source, radar=passes) for source in sources]
    for one, source in zip(wanted, sources, strict=True):
        _check_method(recipe, source, one.name)
    dates = _checked_dates(np.unique((fine if coarse is None else coarse)["time"].values) if times is None else times)
    days, order = np.unique(to_days(dates), return_inverse=True)

    layers: dict[str, Any] = {}
    quality = None
    for one, source in zip(wanted, sources, strict=True):
        fused = (_fuse_lazily if source.is_lazy else _fuse_now)(replace(recipe, bounds=one.bounds), source, days)
        layers |= {one.name: fused.values, f"{one.name}_sd": fused.sd}
        quality = fused.quality if quality is None else quality
    result = _as_dataset(layers | {"quality": quality}, wanted[0].fine.layers, recipe)
    if not np.array_equal(order, np.arange(len(days))):
        result = result.isel(time=order)
    return result.assign_coords(time=dates).rename(degree_names(fine))


def _check_method(recipe: Recipe, source: ArraySource, variable: str) -> None:
    if source.coarse is None and recipe.name not in WITHOUT_COARSE:
        raise FusionError(
            f"{recipe.name} needs a coarse series, and there is none for {variable}. Give one, or choose a method out "
            f"of {', '.join(WITHOUT_COARSE)}."
        )
    if source.radar is not None and not recipe.method.uses_radar:
        raise FusionError(f"{recipe.name} cannot use radar. Leave radar out, or choose the method {DEFAULT_METHOD}.")
    recipe.require_bands(all(stack.has_red_and_nir for stack in source.stacks))


def _as_dataset(layers: dict[str, Any], fine: xr.Dataset, recipe: Recipe) -> xr.Dataset:
    grid = {name: values for name, values in fine.coords.items() if set(values.dims) <= {"y", "x"}}
    attrs = {"method": recipe.name, **{key: str(value) for key, value in asdict(recipe.options).items()}}
    result = xr.Dataset({name: (DIMS, layer) for name, layer in layers.items() if layer is not None}, grid, attrs)
    result["quality"].attrs = {
        "flag_values": [member.value for member in Quality],
        "flag_meanings": " ".join(member.name.lower() for member in Quality),
    }
    return result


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
        check_same_scale(patches)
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

    chunks = next(iter(source.fine.layers.values())).chunks
    size = max(chunks[-1]) if chunks else _EAGER_TILE_SIZE
    parts = {tile: predict(tile) for tile in tiles(source.shape, size)}

    def layer_of(window: Window, layer: str, dtype: type) -> Any:
        return dask.array.from_delayed(getattr(parts[window], layer), (len(days), *window.shape), dtype)

    return _join(recipe, list(parts), layer_of, dask.array.block)


def _fit(recipe: Recipe, patches: list[Scene], spare: list[Scene]) -> Model:
    """``spare`` are patches of the whole area. They tell an index from another quantity that is low in this region."""
    check_same_scale(spare or patches)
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
