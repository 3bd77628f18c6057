"""Join radar's departure to the optical estimate.

Both say how far the value lies from the straight line between the pixel's clear images: radar by R, and the optical
estimate by B. Where they agree in sign, the lesser of the two is what they share, S. Then

    value = optical estimate + fade · (a (R − S) + b S − c B)

The weights a, b and c depend on how much the optical estimate knows. There are three situations, with smooth passages
between them: a cloud in an image whose clear part shows the day; a day that the coarse sensor saw; and a blind one.
"""

from typing import NamedTuple

import numpy as np

from fusion_core.cells import CellMap
from fusion_core.methods.multiscale.loops.filters import upsample
from fusion_core.methods.multiscale.loops.radar import PLAIN_LINE
from fusion_core.methods.multiscale.radar.backscatter import REACH, Backscatter
from fusion_core.methods.multiscale.radar.departures import Series, Stretch, departure, fade
from fusion_core.methods.multiscale.steps import rising
from fusion_core.quality import coarse_gap_days
from fusion_core.scene import CoarseSeries, Scene
from fusion_core.tiling import Window, tiles

SITUATIONS = 3
# An image shows the days around it, down to 1/e at this many.
_IMAGE_DAYS = 2
# The coarse sensor is blind as the days to its nearest observation rise between these.
_BLIND_DAYS = 6, 20
# The standard deviation is at least this share of how far radar moved the value.
_DOUBTED_SHARE = np.float32(0.4)
# Radar carries a value if at least this share of its departure is taken.
_CARRYING_WEIGHT = 0.25
# These bound the memory, and keep the inner loops in the cache, where rows of a power of two would evict each other.
_BLOCK_SIZE, _PIXELS_AT_ONCE = 128, 688


class RadarModel(NamedTuple):
    backscatter: Backscatter
    stretch: Stretch
    coefficients: np.ndarray
    """β, as in ``departures``."""
    weights: np.ndarray
    """``(situation, 3)``: a, b and c."""
    narrowing: np.ndarray
    """``(situation,)``: the share of the variance that radar took away on hidden images."""
    gain: float | None
    """The share of the absolute error that it took away on them. None if no image could be spared for a trial."""


class Images(NamedTuple):
    """The fine images as the optical estimate used them."""

    used: np.ndarray
    offsets: np.ndarray
    """These two are as in ``Statistics``."""
    residual: np.ndarray
    """``(image, y, x)`` over the whole scene. Only its NaN are read: the gaps, and the clouds that screening found."""
    kriged_days: np.ndarray

    def clear_values(self, scene: Scene, window: Window) -> np.ndarray:
        values = scene.fine.values[(self.used, *window.slices)] - self.offsets.astype(np.float32)[:, None, None]
        return np.where(np.isnan(self.residual[(..., *window.slices)]), np.float32(np.nan), values)


def nearness_to_images(days: np.ndarray, image_days: np.ndarray) -> np.ndarray:
    return np.exp(-((np.abs(days[:, None] - image_days).min(axis=1) / _IMAGE_DAYS) ** 2)).astype(np.float32)


def blindness_of_cells(coarse: CoarseSeries, days: np.ndarray) -> np.ndarray:
    """``(day, rows, columns)`` from 0 to 1. A cell is not blind while one beside it is seen."""
    gap_days = np.pad(coarse_gap_days(coarse, days), ((0, 0), (1, 1), (1, 1)), "edge")
    gap_days = np.minimum.reduce([gap_days[:, :-2], gap_days[:, 1:-1], gap_days[:, 2:]])
    gap_days = np.minimum.reduce([gap_days[..., :-2], gap_days[..., 1:-1], gap_days[..., 2:]])
    return rising(gap_days.astype(np.float32), _BLIND_DAYS)


def in_situation(by_situation: np.ndarray, nearness: np.ndarray, blindness: np.ndarray) -> np.ndarray:
    """Mix a value for each situation. ``nearness`` is ``(day,)``, and ``blindness`` ``(day, pixel)``."""
    in_cloud, seen, blind = by_situation
    near = nearness[:, None]
    return (near * in_cloud + (1 - near) * seen) + (1 - near) * (blind - seen) * blindness


def moves(by_radar: np.ndarray, by_optics: np.ndarray) -> tuple[np.ndarray, ...]:
    """R − S, S and −B."""
    shared = np.minimum(np.maximum(by_radar, np.minimum(by_optics, 0)), np.maximum(by_optics, 0))
    return by_radar - shared, shared, -by_optics


def add_radar(
    values: np.ndarray,
    variance: np.ndarray,
    days: np.ndarray,
    scene: Scene,
    images: Images,
    model: RadarModel,
) -> np.ndarray:
    """Change the core's ``(day, y, x)`` ``values`` and ``variance``. Returns where radar has real weight."""
    assert scene.radar is not None
    carried = np.zeros(values.shape, bool)
    nearness, blind_cells = nearness_to_images(days, images.kriged_days), blindness_of_cells(scene.coarse, days)
    image_days = scene.fine.days[images.used]
    all_days = np.union1d(image_days, days)
    on_images, on_days = np.searchsorted(all_days, image_days), np.searchsorted(all_days, days)
    for block in tiles(scene.core.shape, _BLOCK_SIZE):
        core = block.placed_in(scene.core)
        window = core.grow(REACH).clip(scene.window.shape)
        fine, place = images.clear_values(scene, window), (..., *block.slices)
        decibels = model.backscatter.decibels(scene.radar, fine, window, core.within(window))
        states = model.backscatter.states(decibels, all_days)
        own = fine[(..., *core.within(window).slices)].reshape(len(fine), -1)
        series = Series(image_days, own, states._replace(series=states.series[on_images]), model.stretch)
        cells = CellMap(scene.cells.rows[core.slices], scene.cells.columns[core.slices], scene.cells.window)
        blindness = upsample(blind_cells, cells).reshape(len(days), -1)
        optical = values[place].reshape(len(days), -1)
        change, narrowing, weight = np.empty((3, *optical.shape), np.float32)
        for first in range(0, block.size, _PIXELS_AT_ONCE):
            at = slice(first, first + _PIXELS_AT_ONCE)
            some = series.take(pixels=at)
            rows = some.rows(days, states.series[on_days, :, at])
            fading = fade(rows)
            *weights, narrowing[:, at] = (
                fading * in_situation(part, nearness, blindness[:, at]) for part in (*model.weights.T, model.narrowing)
            )
            own_moves = moves(departure(rows, model.coefficients, some), optical[:, at] - rows[:, PLAIN_LINE])
            change[:, at], weight[:, at] = sum(map(np.multiply, weights, own_moves)), weights[0]
        change, narrowing, weight = (part.reshape(-1, *block.shape) for part in (change, narrowing, weight))
        values[place] += change
        variance[place] = np.maximum(variance[place] * (1 - narrowing), (_DOUBTED_SHARE * change) ** 2)
        carried[place] = weight >= _CARRYING_WEIGHT
    return carried
