"""A layer of the output: how its values are stored as integers, and how they are coloured."""

from functools import lru_cache
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict

_COLOURS = 256
# Reflectances from 0 to this fill a true-colour picture, with the dark ones brightened.
WHITE, GAMMA = 0.3, 1.6

Kind = Literal["", "value", "sd", "quality", "gap_days", "fine", "coarse", "coarse_lag", "radar"]


class Record(BaseModel):
    """A part of the stored format."""

    model_config = ConfigDict(frozen=True)


class Category(Record):
    value: int
    name: str
    description: str
    colour: str
    """Six hexadecimal digits."""


class Layer(Record):
    """Physical value = stored × ``scale``. ``ramp`` spreads evenly from ``low`` to ``high``, in physical units."""

    name: str
    title: str
    variable: str = ""
    """The fused variable that it tells of, if any."""
    kind: Kind = ""
    """What it tells: the variable's fused values, their uncertainty, its inputs, and so on. Maps leave it empty."""
    formula: str = ""
    """How the variable follows from bands."""
    dtype: Literal["int8", "uint8", "int16", "int32"] = "int16"
    nodata: int = -32768
    scale: float = 1.0
    unit: str = "1"
    low: float = 0.0
    high: float = 1.0
    ramp: tuple[str, ...] = ("010101", "ffffff")
    categories: tuple[Category, ...] = ()
    can_average: bool = True
    """False for an angle or a date, whose overviews must pick a value."""

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Physical values to stored ones. NaN becomes nodata, and what lies out of range the nearest in range."""
        if values.dtype.kind != "f":
            return values.astype(self.dtype, copy=False)
        limits = np.iinfo(self.dtype)
        # float32 cannot hold the ends of a 32-bit range.
        stored = values * (np.float64 if limits.bits > 16 else np.float32)(1 / self.scale)
        np.rint(stored, out=stored)
        np.clip(stored, limits.min + (self.nodata == limits.min), limits.max - (self.nodata == limits.max), out=stored)
        np.copyto(stored, self.nodata, where=np.isnan(stored))
        return stored.astype(self.dtype)

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """Stored values to float32 physical ones, with NaN for nodata."""
        return np.where(stored == self.nodata, np.float32(np.nan), stored.astype(np.float32) * np.float32(self.scale))

    def colour(self, stored: np.ndarray) -> np.ndarray:
        """``(y, x)`` stored values to ``(3, y, x)`` uint8. Nodata is black, and no channel of a colour is 0."""
        if stored.itemsize > 2:
            return np.moveaxis(_colours_of(self, stored), 2, 0)
        return np.moveaxis(_colour_table(self).take(stored.view(f"u{stored.itemsize}"), axis=0), 2, 0)

    def palette(self) -> np.ndarray:
        """The ramp as ``(256, 3)`` uint8."""
        stops, steps = np.linspace(0, 1, len(self.ramp)), np.linspace(0, 1, _COLOURS)
        channels = [np.interp(steps, stops, channel) for channel in zip(*map(_rgb, self.ramp), strict=True)]
        return np.maximum(np.rint(channels).T, 1).astype(np.uint8)

    def cf_attributes(self) -> dict[str, Any]:
        if self.categories:
            meanings = " ".join(category.name for category in self.categories)
            values = [category.value for category in self.categories]
            return {"long_name": self.title, "flag_values": values, "flag_meanings": meanings}
        return {"long_name": self.title, "units": self.unit, "scale_factor": self.scale, "_FillValue": self.nodata}


def true_colour(red: np.ndarray, green: np.ndarray, blue: np.ndarray) -> np.ndarray:
    """``(y, x)`` reflectances to ``(3, y, x)`` uint8. It is black where one is NaN, and no channel of a colour is 0."""
    bands = np.stack([red, green, blue])
    levels = 1 + 254 * np.clip(bands / np.float32(WHITE), 0, 1) ** np.float32(1 / GAMMA)
    return np.where(np.isnan(bands).any(axis=0), 0, np.rint(levels)).astype(np.uint8)


@lru_cache(maxsize=16)
def _colour_table(layer: Layer) -> np.ndarray:
    """``(value, 3)``, for every stored value in the order of its bits."""
    size = np.dtype(layer.dtype).itemsize
    return _colours_of(layer, np.arange(2 ** (8 * size), dtype=f"u{size}").view(layer.dtype))


def _colours_of(layer: Layer, stored: np.ndarray) -> np.ndarray:
    """The three channels of each stored value, on a last axis."""
    if layer.categories:
        colours = np.zeros((*stored.shape, 3), np.uint8)
        for category in layer.categories:
            colours[stored == category.value] = np.maximum(_rgb(category.colour), 1)
    else:
        position = (stored * layer.scale - layer.low) / (layer.high - layer.low) * (_COLOURS - 1)
        colours = layer.palette()[np.clip(np.rint(position), 0, _COLOURS - 1).astype(np.uint8)]
    colours[stored == layer.nodata] = 0
    return colours


def _rgb(colour: str) -> list[int]:
    return list(bytes.fromhex(colour))
