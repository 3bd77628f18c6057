"""Draw one layer of one date for the part of the map that is on the screen."""

import io
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox
from PIL import Image

from catalogs.publishing import Layer
from catalogs.publishing.layers import true_colour
from catalogs.result import Result
from catalogs.viewer.geography import Frame, pixels_under
from catalogs.viewer.sampling import read_samples


class _Lookup(NamedTuple):
    """The samples that a frame needs. ``positions`` gives each pixel's among them, from 1; 0 is off the grid."""

    rows: range
    columns: range
    positions: np.ndarray


def draw(result: Result, paths: Sequence[str], time: int, frame: Frame) -> bytes:
    """A PNG of one array in its own colours, or of red, green and blue in true colour. No data is transparent."""
    layers, lookup = [result.manifest.series.arrays[path] for path in paths], _lookup(result.geobox, frame)
    stored = [read_samples(result, path, time, lookup.rows, lookup.columns) for path in paths]
    file = io.BytesIO()
    if len(layers) == 1 and stored[0].itemsize <= 2:
        entries, palette = _palette(layers[0])
        samples = np.append(np.uint8(0), entries.take(stored[0].view(f"u{stored[0].itemsize}")))
        image = Image.fromarray(samples.take(lookup.positions))
        image.putpalette(palette)
        image.save(file, "png", compress_level=1, transparency=0)
    else:
        colours = layers[0].colour(stored[0]) if len(layers) == 1 else true_colour(*map(Layer.decode, layers, stored))
        samples = np.vstack([np.zeros((1, 3), np.uint8), colours.reshape(3, -1).T])
        Image.fromarray(samples[lookup.positions]).save(file, "png", compress_level=1, transparency=(0, 0, 0))
    return file.getvalue()


@lru_cache(maxsize=4)  # Every date and layer of a view has the same one.
def _lookup(geobox: GeoBox, frame: Frame) -> _Lookup:
    rows, columns = pixels_under(geobox, frame)
    inside = (rows >= 0) & (rows < geobox.height) & (columns >= 0) & (columns < geobox.width)
    if not inside.any():
        return _Lookup(range(0), range(0), np.zeros_like(rows))
    spans = [(int(part[inside].min()), int(part[inside].max())) for part in (rows, columns)]
    reduction = max(_reduction(spans[0], frame.height), _reduction(spans[1], frame.width))
    step = 2**reduction
    down, across = (range(first - first % step, last + 1, step) for first, last in spans)
    positions = ((rows - down.start) >> reduction) * len(across) + ((columns - across.start) >> reduction) + 1
    return _Lookup(down, across, positions * inside)


def chunks_under(result: Result, frame: Frame) -> int:
    lookup, size = _lookup(result.geobox, frame), result.manifest.series.chunk
    return math.prod(len({sample // size for sample in samples}) for samples in (lookup.rows, lookup.columns))


def _reduction(span: tuple[int, int], length: int) -> int:
    """How often ``span`` can be halved and still have about a sample for each of ``length`` screen pixels."""
    return max(round(math.log2((span[1] + 1 - span[0]) / length)), 0)


@lru_cache(maxsize=32)
def _palette(layer: Layer) -> tuple[np.ndarray, bytes]:
    """The PNG palette entry for each stored value, taken as unsigned, and the palette. Entry 0 is for nodata."""
    size = np.dtype(layer.dtype).itemsize
    every_value = np.arange(256**size, dtype=f"u{size}").view(layer.dtype)
    colours = layer.colour(every_value[None])[:, 0].T
    codes = colours @ [2**16, 2**8, 1]
    _, firsts, entries = np.unique(codes, return_index=True, return_inverse=True)
    # Black, for nodata, sorts first. A ramp of 256 colours is then one too many, and two like ones share an entry.
    if len(firsts) > 256:
        dropped = 2 + int(np.abs(np.diff(colours[firsts[1:]].astype(int), axis=0)).sum(axis=1).argmin())
        firsts, entries = np.delete(firsts, dropped), entries - (entries >= dropped)
    return entries.astype(np.uint8), colours[firsts].tobytes()
