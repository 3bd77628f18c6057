"""The rasters of an item, made in memory: COGs with their overviews, and a thumbnail."""

import io
import math
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox
from PIL import Image
from rasterio.enums import ColorInterp

from catalogs.publishing.cog import block_size, cog
from catalogs.publishing.layers import Layer

_THUMBNAIL_PIXELS = 400


def data_cog(stored: np.ndarray, layer: Layer, geobox: GeoBox, tags: Mapping[str, str]) -> bytes:
    """``(y, x)`` stored values as a COG whose own tags give its scale and nodata."""
    # An average of classes would be no class.
    levels = _levels(stored, layer.nodata, averaged=layer.can_average and not layer.categories)
    images = [image[..., None] for image in levels]
    return cog(images, geobox, layer.nodata, _label_of(layer), tags, is_smooth=not layer.categories)


@lru_cache(maxsize=256)
def _label_of(layer: Layer) -> Callable[[Any], None]:
    def label(dataset: Any) -> None:
        dataset.scales, dataset.descriptions = [layer.scale], [layer.title]
        if layer.categories:
            dataset.write_colormap(1, {entry.value: (*bytes.fromhex(entry.colour), 255) for entry in layer.categories})

    return label


def visual_cog(picture: np.ndarray, geobox: GeoBox) -> bytes:
    """``(3, y, x)`` colours as an RGB COG."""
    return cog(
        _levels(np.moveaxis(picture, 0, 2), 0, averaged=False), geobox, 0, _label_as_colours, {}, is_smooth=False
    )


def _label_as_colours(dataset: Any) -> None:
    dataset.colorinterp = [ColorInterp.red, ColorInterp.green, ColorInterp.blue]


def thumbnail(colours: np.ndarray) -> bytes:
    """``(3, y, x)`` colours as a small PNG that is transparent where they are black."""
    step = math.ceil(max(colours.shape[1:]) / _THUMBNAIL_PIXELS)
    small = colours[:, ::step, ::step]
    picture = Image.fromarray(np.dstack([*small, np.where(small[0], np.uint8(255), np.uint8(0))]))
    file = io.BytesIO()
    picture.save(file, "png", compress_level=1)
    return file.getvalue()


def statistics(stored: np.ndarray, layer: Layer) -> dict[str, float]:
    has_data = stored != layer.nodata
    values = stored if has_data.all() else stored[has_data]
    figures = {"valid_percent": round(100 * values.size / stored.size, 3)}
    if values.size:
        figures |= {"minimum": int(values.min()), "maximum": int(values.max())}
    if values.size and not layer.categories:
        figures["mean"] = round(int(values.sum(dtype=np.int64)) / values.size, 2)
    return figures


def _levels(image: np.ndarray, nodata: int, *, averaged: bool) -> list[np.ndarray]:
    """``image`` and its overviews, each half as wide as the last, down to one block."""
    levels, size = [image], block_size(image.shape[:2])
    while max(image.shape[:2]) > size:
        # An odd side loses its middle line, so that no pixel moves by more than half of one.
        for axis, length in enumerate(image.shape[:2]):
            if length % 2:
                image = np.delete(image, length // 2, axis) if length > 1 else image.repeat(2, axis)
        levels.append(image := _means_of_four(image, nodata) if averaged else image[::2, ::2])
    return levels


def _means_of_four(image: np.ndarray, nodata: int) -> np.ndarray:
    """The rounded mean of the values in each square of 2 × 2 pixels."""

    def sums(values: np.ndarray) -> np.ndarray:
        pairs = np.add(values[::2], values[1::2], dtype=np.int64 if values.itemsize > 2 else np.int32)
        return pairs[:, ::2] + pairs[:, 1::2]

    known = image != nodata
    if known.all():
        return ((sums(image) + 2) >> 2).astype(image.dtype)
    counts = sums(known)
    means = np.floor(sums(image * known) / np.maximum(counts, 1) + 0.5)
    return np.where(counts > 0, means, nodata).astype(image.dtype)
