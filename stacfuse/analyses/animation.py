"""A time-lapse of a result: a dated frame for each item, with a legend."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import get_data_path
from matplotlib.ticker import MaxNLocator
from PIL import Image, ImageDraw, ImageFont

from catalogs.errors import CatalogError
from catalogs.publishing import Layer
from catalogs.publishing.layers import true_colour
from catalogs.result import Result
from catalogs.viewer.description import TRUE_COLOUR, paths_shown
from catalogs.viewer.sampling import read_samples
from flows.progress import Progress, counted
from stacfuse.reports import OutputFile

_MARK = b"Made by stacfuse animate"
_MOST_PIXELS = 250_000_000
_NARROWEST, _PAD, _HEAD, _FOOT = 320, 8, 30, 40
_PAPER, _INK, _NO_DATA = "white", "#22272b", (217, 221, 225)
_FONT = Path(get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")


@dataclass(frozen=True)
class Animation:
    """The file that was written. ``str`` says so in words."""

    path: str
    frames: int

    def __str__(self) -> str:
        return f"Wrote {self.path}, with {counted(self.frames, 'frame')}."


def animate(
    result: Result, variable: str | None, path: str, size: int, fps: float, overwrite: bool, progress: Progress
) -> Animation:
    """``size`` is the longer side of the map, in pixels."""
    out = OutputFile.at(path, (".gif", ".webp"), _MARK)
    out.check(overwrite=overwrite)
    series, paths = result.manifest.series, _paths(result, variable)
    layers, zoom = [series.arrays[path] for path in paths], size / max(series.shape)
    height, width = (max(round(side * zoom), 1) for side in series.shape)
    if len(result.dates) * size**2 > _MOST_PIXELS:
        most = math.isqrt(_MOST_PIXELS // len(result.dates))
        raise CatalogError(
            f"{len(result.dates):,} frames of that size do not fit in memory. Pass --size {most} or less, or animate a "
            "composite by month."
        )
    step = 2 ** max(math.floor(-math.log2(zoom)), 0)
    rows, columns = (range(0, side, step) for side in series.shape)
    background, frames = _background(layers, max(width, _NARROWEST), height), []
    with progress.stage(f"Drawing {counted(len(result.dates), 'frame')}", len(result.dates)) as advance:
        for time, day in enumerate(map(str, result.dates)):
            picture = _picture(layers, [read_samples(result, path, time, rows, columns) for path in paths])
            resampling = Image.Resampling.NEAREST if zoom >= 1 else Image.Resampling.BOX
            frame, label = background.copy(), series.item_properties.get(day, {}).get("title", day)
            frame.paste(picture.resize((width, height), resampling), ((frame.width - width) // 2, _HEAD))
            _write(frame, (frame.width - _PAD, _HEAD / 2), label, 15, "rm")
            frames.append(frame)
            advance()
    file, is_gif = io.BytesIO(), out.ending == ".gif"
    options: dict = {"comment": _MARK} if is_gif else {"xmp": _MARK, "quality": 85}
    frames[0].save(
        file, out.ending[1:], save_all=True, append_images=frames[1:], duration=round(1000 / fps), loop=0, **options
    )
    out.write(file.getvalue())
    return Animation(str(out), len(frames))


def _paths(result: Result, variable: str | None) -> list[str]:
    """The arrays to draw: a variable, true colour, or any layer by its name. By default, the result's first."""
    series, name = result.manifest.series, (variable or "").strip().lower().replace("-", "_").replace(" ", "_")
    if name in (TRUE_COLOUR, "true_color", "rgb"):
        if not series.has_true_colour:
            raise CatalogError(
                f"True colour needs red, green and blue, and {result.store.location} does not have them."
            )
        return paths_shown(series, TRUE_COLOUR)
    names = [layer.name for layer in series.layers]
    if variable is None or (name in names and series.arrays[name].kind != "value"):
        return [name or names[0]]
    if not series.variables:
        raise CatalogError(f"{result.store.location} has no layer {variable!r:.60}. Choose from: {', '.join(names)}.")
    return [str(series.path_of(result.chosen(variable), "value"))]


def _picture(layers: Sequence[Layer], stored: Sequence[np.ndarray]) -> Image.Image:
    colours = layers[0].colour(stored[0]) if len(layers) == 1 else true_colour(*map(Layer.decode, layers, stored))
    return Image.fromarray(np.where(colours[0, ..., None], np.moveaxis(colours, 0, 2), np.array(_NO_DATA, np.uint8)))


def _background(layers: Sequence[Layer], width: int, height: int) -> Image.Image:
    """All that is the same in every frame: the title above the map, and the legend below it."""
    layer, top = layers[0], _HEAD + height + _PAD
    categories = [one for one in layer.categories if one.value != layer.nodata]
    foot = _PAD if len(layers) > 1 else _PAD + 16 * len(categories) if categories else _FOOT
    frame = Image.new("RGB", (width, _HEAD + height + foot), _PAPER)
    title = "True colour" if len(layers) > 1 else layer.title + f" ({layer.unit})" * (layer.unit != "1")
    room = (width - 170) // 7
    _write(frame, (_PAD, _HEAD / 2), title if len(title) <= room else f"{title[: room - 1]}…", 13, "lm")
    for row, category in enumerate(categories):
        frame.paste(f"#{category.colour}", (_PAD, top + 16 * row, _PAD + 12, top + 16 * row + 12))
        _write(frame, (_PAD + 18, top + 16 * row + 6), category.name.replace("_", " "), 11, "lm")
    if len(layers) == 1 and not categories:
        left, length = 3 * _PAD, width - 6 * _PAD
        frame.paste(Image.fromarray(layer.palette()[None]).resize((length, 10)), (left, top))
        for value in np.asarray(MaxNLocator(6).tick_values(layer.low, layer.high)).round(9):
            if layer.low <= value <= layer.high:
                x = left + length * (value - layer.low) / (layer.high - layer.low)
                ImageDraw.Draw(frame).line((x, top + 10, x, top + 13), _INK)
                _write(frame, (x, top + 22), f"{value:zg}".replace("-", "−"), 11, "mm")
    return frame


def _write(frame: Image.Image, place: tuple[float, float], text: str, size: int, anchor: str) -> None:
    ImageDraw.Draw(frame).text(place, text, _INK, ImageFont.truetype(_FONT, size), anchor)
