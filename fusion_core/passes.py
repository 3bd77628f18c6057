"""Check a caller's radar passes, and average them onto the fine grid."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from fusion_core.cubes import DIMS, checked_cube
from fusion_core.errors import FusionError, warn
from fusion_core.placement import Placement
from fusion_core.scene import RADAR_CHANNELS, RadarSeries, to_days
from fusion_core.stacks import as_layers
from fusion_core.stored_values import Encoding, finite_sample
from fusion_core.tiling import Window, tiles

_TILE_SIZE = 512
_TRACK_COORDINATES = "orbit", "sat:relative_orbit"
# Taking off thermal noise leaves a few values below 0. Land hardly ever has a median power above 1.
_MOST_NEGATIVE_SHARE, _LARGEST_MEDIAN = 0.5, 10
_MOST_DAYS_FROM_IMAGES, _MOST_TRACKS = 30, 12
# A stored reflectance may have these values, but hardly a power.
_FILLS = 999, 9999


@dataclass(frozen=True)
class Passes:
    """A :class:`RadarSeries` over the whole area, whose ``power`` may be a Dask array."""

    power: Any
    channels: tuple[str, ...]
    days: np.ndarray
    tracks: tuple[str, ...]

    @classmethod
    def on_grid_of(cls, radar: object, fine: xr.Dataset) -> "Passes":
        layers = _checked(radar, to_days(fine["time"].values))
        placement = Placement.of(fine, layers, "radar")
        channels = [_on_fine_grid(layer, f"radar['{name}']", placement) for name, layer in layers.items()]
        tracks = next((layers[name] for name in _TRACK_COORDINATES if name in layers.coords), xr.DataArray(""))
        if set(tracks.dims) - {"time"}:
            raise FusionError(f"radar.{tracks.name} is over {tracks.dims}; it needs one label for each time.")
        labels = np.broadcast_to(tracks.values.astype(str), layers.sizes["time"]).tolist()
        if len(set(labels)) == len(labels) > _MOST_TRACKS:
            raise FusionError(
                f"radar.{tracks.name} differs for each of the {len(labels)} passes, so no two can be compared. Give "
                "the relative orbit, which the passes of one track share, and not the absolute one."
            )
        return cls(np.stack(channels), tuple(map(str, layers)), to_days(layers["time"].values), tuple(labels))

    @property
    def is_lazy(self) -> bool:
        return not isinstance(self.power, np.ndarray)

    def within(self, window: Window) -> "Passes":
        return replace(self, power=self.power[(..., *window.slices)])

    def load(self) -> RadarSeries:
        return RadarSeries(np.asarray(self.power), self.channels, self.days, self.tracks)


def _checked(radar: object, image_days: np.ndarray) -> xr.Dataset:
    """The polarisations under their names in lower case, in order of time."""
    advice = f"Pass a Dataset over {DIMS} with one or more of {', '.join(RADAR_CHANNELS)}."
    if not isinstance(radar, xr.Dataset | xr.DataArray):
        raise FusionError(f"radar is a {type(radar).__name__}. {advice}")
    layers = as_layers(checked_cube(radar, "radar"), "radar")  # type: ignore[type-var]
    names = {name: str(name).lower() for name in layers if str(name).lower() in RADAR_CHANNELS}
    if not names or len(set(names.values())) < len(names):
        raise FusionError(f"radar holds {list(layers)}. {advice}")
    if others := [name for name in layers if name not in names]:
        warn(f"radar holds {others}, which fuse does not use. Apply any mask first, and keep only the polarisations.")
    days = to_days(layers["time"].values)
    if np.abs(days[:, None] - image_days).min() > _MOST_DAYS_FROM_IMAGES:
        raise FusionError(
            f"No radar pass lies within {_MOST_DAYS_FROM_IMAGES} days of a fine image, so nothing can be learnt from "
            "it. Load both for the same period."
        )
    layers = layers[list(names)].rename(names)
    return layers if (np.diff(days) >= 0).all() else layers.sortby("time")


def _on_fine_grid(layer: xr.DataArray, label: str, placement: Placement) -> Any:
    """float32 ``(time, y, x)``, lazy if ``layer`` is. It goes tile by tile, since radar's grid may be finer."""
    encoding = Encoding.of(layer, label)
    margin = math.ceil(np.abs(placement.steps).sum(axis=1).max() / 2)

    def on_tile(tile: Window) -> Any:
        part = placement.within(tile)
        cells = part.cells_under(margin).clip((layer.sizes["y"], layer.sizes["x"]))
        stored = layer.data[(..., *cells.slices)]
        if not cells.size:
            return np.full((len(stored), *tile.shape), np.nan, np.float32)
        if layer.chunks is None:
            return _averaged(stored, encoding, part, cells)
        stored = stored.rechunk(("auto", -1, -1))
        shape = stored.chunks[0], *((side,) for side in tile.shape)
        return stored.map_blocks(_averaged, encoding, part, cells, chunks=shape, meta=np.empty((0, 0, 0), np.float32))

    windows = tiles(placement.shape, _TILE_SIZE)
    strips = [[on_tile(tile) for tile in windows if tile.top == top] for top in sorted({tile.top for tile in windows})]
    return np.concatenate([np.concatenate(strip, axis=2) for strip in strips], axis=1)


def _averaged(stored: np.ndarray, encoding: Encoding, placement: Placement, cells: Window) -> np.ndarray:
    """The mean power at evenly spread points in each fine pixel, about one to a cell. ``stored`` covers ``cells``."""
    power = _as_power(encoding.scaled(stored), encoding.label).reshape(len(stored), -1)
    points = [max(math.ceil(length - 0.01), 1) for length in np.hypot(*placement.steps)]
    centres = np.array(placement.positions())
    total, count = np.zeros((2, len(stored), *placement.shape), np.float32)
    for within_pixel in product(*((np.arange(number) + 0.5) / number - 0.5 for number in points)):
        row, column = np.floor(centres + (placement.steps @ within_pixel)[:, None, None]).astype(np.intp)
        row, column = row - cells.top, column - cells.left
        is_inside = (row >= 0) & (row < cells.shape[0]) & (column >= 0) & (column < cells.shape[1])
        values = power.take(row * cells.shape[1] + column, axis=1, mode="clip")
        is_known = is_inside & (values > 0)
        np.add(total, values, out=total, where=is_known)
        count += is_known
    with np.errstate(invalid="ignore"):
        return total / count


def _as_power(values: np.ndarray, label: str) -> np.ndarray:
    """``values`` without their fill, unless they cannot be linear power."""
    if (is_fill := np.isin(values, _FILLS)).any():
        warn(f"{label} holds {values[is_fill][0]:g}, which is taken for fill. Mask it, or name it in attrs['nodata'].")
        values = np.where(is_fill, np.float32(np.nan), values)
    sample = finite_sample(values)
    sample = sample[sample != 0]
    if len(sample) and np.mean(sample < 0) > _MOST_NEGATIVE_SHARE and np.median(sample) < -1:
        raise FusionError(
            f"{label} holds values around {np.median(sample):.0f}, which must be decibels. Pass linear power, as in "
            "10 ** (radar / 10)."
        )
    if len(sample) and np.median(sample) > _LARGEST_MEDIAN:
        raise FusionError(
            f"{label} holds values around {np.median(sample):.0f}, where gamma0 is mostly under 1. Pass calibrated "
            "backscatter as linear power, or give it attrs['scale_factor']."
        )
    return values
