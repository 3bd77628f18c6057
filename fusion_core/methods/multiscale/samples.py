"""The two kinds of sample that the fit learns from: scattered pixels, and a few whole squares."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from fusion_core.cells import CellMap
from fusion_core.methods.multiscale import gaps, kriging
from fusion_core.methods.multiscale.changes import UsualChange
from fusion_core.methods.multiscale.loops.filters import upsample
from fusion_core.methods.multiscale.prior import REACH, CellPrior
from fusion_core.methods.multiscale.screening import Screen, drop_spikes
from fusion_core.methods.multiscale.steps import find_steps, remove_steps
from fusion_core.scene import Scene
from fusion_core.tiling import Window

FOLDS = 4
# Samples twice as large change the error by under 1 %.
_SCATTERED_PIXELS, _STRIDE_PIXELS = 2048, 4000
_SQUARE_SIZE, _SQUARE_VALUES, _FEWEST_SQUARES, _MOST_SQUARES = 64, 500_000, 3, 36
# The cells around a square that the local weights and the resampling look at.
_SQUARE_MARGIN_CELLS = 7


class JumpModel(NamedTuple):
    """What it takes to find missed clouds and steps in a sample."""

    usual: UsualChange
    screen: Screen | None

    def smooth_part(self, values: np.ndarray, prior: np.ndarray) -> np.ndarray:
        """The residual r of ``(time, ...)`` values, without missed clouds and without the steps that last or pass.

        The steps that fade are left in it. They are the harvests, which come every year, and a forecast or a long gap
        must allow for those that no image has seen.
        """
        residual, images = values - prior, np.arange(len(values))
        drop_spikes(values, images, residual, self.usual, self.screen)
        steps = find_steps(values, images, residual, self.usual)
        remove_steps(residual, steps._replace(fading=0 * steps.fading), self.usual.days)
        return residual


class Square(NamedTuple):
    """``(time, y, x)`` arrays of a window in which a quarter of each image is hidden for cross-validation."""

    cells: CellMap
    cell_prior: CellPrior
    prior: np.ndarray
    residual: np.ndarray
    """r, as :meth:`JumpModel.smooth_part` gives it. It is NaN in gaps and in the hidden quarter."""
    hidden: np.ndarray
    """The residuals that were hidden, and NaN elsewhere."""

    @classmethod
    def of(cls, patch: Scene, window: Window, cell_prior: CellPrior, used: np.ndarray, jumps: JumpModel) -> "Square":
        rows, columns = patch.cells.rows[window.slices], patch.cells.columns[window.slices]
        cells = CellMap(rows, columns, CellMap.window_around(rows, columns, _SQUARE_MARGIN_CELLS))
        cell_prior = cell_prior.take((..., *cells.window.within(patch.cells.window).slices))
        prior, values = upsample(cell_prior.mean, cells), patch.fine.values[(used, *window.slices)]
        residual = jumps.smooth_part(values, prior)
        # Images that are next in time lose different quarters.
        down, across = np.indices(window.shape) // -(-max(window.shape) // 2)
        hide, nan = np.equal.outer(np.arange(len(used)) % FOLDS, 2 * down + across), np.float32(np.nan)
        return cls(cells, cell_prior, prior, np.where(hide, nan, residual), np.where(hide, residual, nan))

    def take(self, images: np.ndarray) -> "Square":
        return Square(self.cells, self.cell_prior.take(images), *(layer[images] for layer in self[2:]))


def filled_images(square: Square, model: gaps.GapModel, wanted: np.ndarray) -> kriging.Batch:
    """Fill those of the square's images that are true in ``wanted``."""
    whole = Window(0, 0, *square.prior.shape[1:])
    images = gaps.fill(square.residual, square.prior, model, np.flatnonzero(wanted), whole)
    residual, variance, volatility = map(np.array, zip(*images, strict=True))
    return kriging.Batch(np.stack(kriging.blurred(residual), axis=1), np.stack([volatility, variance], axis=1))


def stride_of(squares: list[Square]) -> int:
    """The step that takes a few thousand pixels from the ``squares``. It is odd, so as not to keep to a few columns."""
    return sum(square.prior[0].size for square in squares) // _STRIDE_PIXELS | 1


def at_stride(images: Sequence[np.ndarray], squares: list[Square]) -> np.ndarray:
    """Join one ``(time, y, x)`` array for each square into ``(time, pixel)``, at the pixels of :func:`stride_of`."""
    return np.concatenate([each.reshape(len(each), -1)[:, :: stride_of(squares)] for each in images], axis=1)


def with_fewer_cells(patch: Scene) -> Scene:
    """The ``patch`` with only the margin of cells that scattered pixels need, unless no value would be left."""
    window = CellMap.window_around(patch.cells.rows, patch.cells.columns, REACH + 1)
    inside = (..., *window.within(patch.cells.window).slices)
    layers = {name: getattr(patch.coarse, name) for name in ("values", "observed", "weight")}
    cut: dict = {name: layer[inside] for name, layer in layers.items() if layer is not None}
    if not (np.isfinite(cut["values"]) & (cut.get("weight", 1) > 0)).any():
        return patch
    return replace(patch, coarse=replace(patch.coarse, bands=None, **cut), cells=replace(patch.cells, window=window))


def scattered_pixels(
    patches: Sequence[Scene], layers: Iterable[np.ndarray], used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Random pixels among those ever seen clear: their ``(time, pixel)`` values, and the ``layers`` at them."""
    seen = [np.flatnonzero(~np.isnan(np.fmax.reduce(patch.fine.values))) for patch in patches]
    total, random = sum(map(len, seen)), np.random.default_rng(0)
    parts = []
    for patch, own_layers, pixels in zip(patches, layers, seen, strict=True):
        chosen = random.choice(pixels, min(len(pixels), -(-_SCATTERED_PIXELS * len(pixels) // total)), replace=False)
        y, x = np.unravel_index(np.sort(chosen), patch.window.shape)
        cells = CellMap(patch.cells.rows[y, x][None], patch.cells.columns[y, x][None], patch.cells.window)
        sampled = np.array([upsample(layer, cells)[:, 0] for layer in own_layers])
        parts.append((patch.fine.values[:, y, x][used], sampled))
    fine, sampled = (np.ascontiguousarray(np.concatenate(part, axis=-1)) for part in zip(*parts, strict=True))
    return fine, sampled


def choose_squares(patches: Sequence[Scene], images: float) -> list[tuple[int, Window]]:
    """Evenly spread windows, each with the index of its patch: the more images there are, the fewer."""
    squares = [
        (index, Window(top, left, bottom, right))
        for index, patch in enumerate(patches)
        for (top, bottom), (left, right) in product(*_spans(patch))
    ]
    clear = np.array([np.isfinite(patches[i].fine.values[(..., *w.slices)][:, ::4, ::4]).sum() for i, w in squares])
    squares = [square for square, count in zip(squares, clear, strict=True) if count >= clear.max() / 4]
    count = min(max(round(_SQUARE_VALUES / images / _SQUARE_SIZE**2), _FEWEST_SQUARES), _MOST_SQUARES, len(squares))
    return [squares[int((k + 0.5) * len(squares) / count)] for k in range(count)]


def _spans(patch: Scene) -> list[list[tuple[int, int]]]:
    """Cut the rows and the columns that hold clear pixels into even lengths, so that no square is mostly empty."""
    is_seen, spans = ~np.isnan(np.fmax.reduce(patch.fine.values)), []
    for lines in (np.flatnonzero(is_seen.any(axis=1)), np.flatnonzero(is_seen.any(axis=0))):
        first, stop = (lines[0], lines[-1] + 1) if len(lines) else (0, 1)
        edges = np.linspace(first, stop, max(round((stop - first) / _SQUARE_SIZE), 1) + 1)
        spans.append(list(pairwise(edges.astype(int).tolist())))
    return spans
