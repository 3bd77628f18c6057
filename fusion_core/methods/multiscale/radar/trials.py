"""Fit radar's part, and find the weight that it has earned by hiding the run's own images from both estimates.

Each trial hides every fourth image, or every fourth spell of 80 days. Radar's regression is fitted again without those
images, so that radar which only knows them by heart earns nothing. Of two images neither can be spared, so then radar
that beats ``chance`` gets the usual weights, and narrows no interval.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from fusion_core.methods.multiscale import kriging
from fusion_core.methods.multiscale.coarse import smooth_coarse
from fusion_core.methods.multiscale.covariance import Dates
from fusion_core.methods.multiscale.estimator import Statistics
from fusion_core.methods.multiscale.loops.filters import upsample
from fusion_core.methods.multiscale.loops.radar import LINE, MEAN, PLAIN_LINE
from fusion_core.methods.multiscale.prior import PACE_DAYS, CellPrior
from fusion_core.methods.multiscale.radar.backscatter import Backscatter, Piece, fit_backscatter
from fusion_core.methods.multiscale.radar.blending import (
    SITUATIONS,
    RadarModel,
    blindness_of_cells,
    in_situation,
    moves,
    nearness_to_images,
)
from fusion_core.methods.multiscale.radar.chance import beats_chance
from fusion_core.methods.multiscale.radar.departures import (
    Series,
    Stretch,
    departure,
    fade,
    fit_departures,
    huber_weights,
)
from fusion_core.methods.multiscale.samples import FOLDS, Square, choose_squares, filled_images
from fusion_core.methods.multiscale.steps import rising
from fusion_core.scene import CoarseSeries, Scene
from fusion_core.tiling import Window

_SPELL_DAYS = 80
_LEARNT_PIXELS, _SCORED_VALUES, _SCORED_SQUARES = 2048, 12_000, 4
# Images that are closer in time than this show little change but noise, which must not be learnt from.
_LEAST_SPAN_DAYS = 16
# Radar is trusted as the share of the error that it alone takes away rises between these. Shuffled dates reach the
# first two by luck, so radar that does not beat ``chance`` must reach the others.
_TRUSTED_GAINS, _UNAIDED_GAINS = (0.015, 0.03), (0.07, 0.12)
# The regression flattens a whole crop as it does a ripple of noise. As radar's share rises between these gains, there
# is little noise left to fear, and the usual a is raised by up to this share.
_CLEAR_GAINS, _UNFLATTENING = (0.35, 0.5), 0.15
# The most that a, b and c may be.
_LARGEST_WEIGHTS = 1.25, 1, 1
# Trials on few images are noisy, and harsh, since each takes a quarter of them from the regression. So the weights
# are drawn towards usual ones, as if by so many more images. Where an optical sensor sees, those are 0.
_USUAL_WEIGHTS, _USUAL_IMAGES = np.array([[0, 0, 0], [0, 0, 0], [0.95, 0.8, 0.35]]), 60
# Once the images span so many days, each hidden season is still shown in another year, and the trials alone decide.
_REPEATING_DAYS = 450, 700
# A situation that the trials hardly met keeps its usual weights.
_LEAST_PULL = 1e-3


class _Ground(NamedTuple):
    """A square of the sample, with its kriged images alone."""

    coarse: CoarseSeries
    """On the square's own cells."""
    square: Square
    """Nothing is hidden in it."""
    filled: kriging.Batch
    cloud_misses: np.ndarray
    """``(image, pixel)``: the optical estimate less the value, in the quarter that was hidden like a cloud."""
    pixels: np.ndarray
    """The flat indices of the pixels that are scored."""
    series: Series


class _Scores(NamedTuple):
    """The last axis of each array has an entry for each hidden value. The unit is the reach of the stretch."""

    wanted: np.ndarray
    """The value less the optical estimate."""
    situations: np.ndarray
    """``(situation, value)``: the share of each, times the fade."""
    moves: np.ndarray
    """``(3, value)``, as :func:`blending.moves` gives them."""
    from_line: np.ndarray
    """``(3, value)``: how far the value, the pixel's mean, and radar's estimate lie from the line."""


def fit_radar(
    patches: Sequence[Scene], squares: list[tuple[int, Window, Square]], statistics: Statistics
) -> tuple[RadarModel | None, float | None]:
    """The model, or None if radar has earned no weight, and its gain, or None if no trial ran.

    Each of the ``squares`` comes with its patch's index and its window.
    """
    is_kriged = statistics.coverage == 1
    if np.ptp(statistics.time.days) < _LEAST_SPAN_DAYS:
        return None, None
    pieces = [
        _piece(patches[index], window, statistics) for index, window in choose_squares(patches, len(is_kriged) / 4)
    ]
    pixels = [_clear_pixels(piece.fine, _LEARNT_PIXELS // len(pieces)) for piece in pieces]
    if (fitted := fit_backscatter(pieces, pixels)) is None:
        return None, None
    backscatter, decibels = fitted
    values = np.hstack([one.fine.reshape(len(one.fine), -1)[:, at] for one, at in zip(pieces, pixels, strict=True)])
    stretch = Stretch.of(values, float(statistics.usual.spread))
    days = patches[0].fine.days[statistics.used]
    learnt = Series(days, values, backscatter.states(decibels, days), stretch)
    is_matched = beats_chance(backscatter, decibels, statistics.time.days, values[is_kriged])
    if is_kriged.sum() == 2:
        if not is_matched:
            return None, None
        weights, narrowing = _USUAL_WEIGHTS.astype(np.float32), np.zeros(SITUATIONS, np.float32)
        return RadarModel(backscatter, stretch, fit_departures(learnt), weights, narrowing, None), None

    squares = squares[:: -(-len(squares) // _SCORED_SQUARES)]
    count = _SCORED_VALUES // (len(squares) * is_kriged.sum()) + 1
    grounds = [
        _ground(patches[index], window, square, statistics, backscatter, stretch, count)
        for index, window, square in squares
    ]
    parts = zip(*_trials(learnt, grounds, statistics), strict=True)
    scores = _Scores(*(np.concatenate(part, axis=-1) for part in parts))
    if (
        earned := _earned_weights(scores, statistics.time.days, _TRUSTED_GAINS if is_matched else _UNAIDED_GAINS)
    ) is None:
        return None, 0.0
    model = RadarModel(backscatter, stretch, fit_departures(learnt), *earned)
    return model, model.gain


def _piece(patch: Scene, window: Window, statistics: Statistics) -> Piece:
    assert patch.radar is not None
    offsets = statistics.offsets.astype(np.float32)[:, None, None]
    return Piece(patch.radar, window, patch.fine.values[(statistics.used, *window.slices)] - offsets)


def _clear_pixels(fine: np.ndarray, count: int) -> np.ndarray:
    seen = np.flatnonzero(~np.isnan(fine).all(axis=0))
    return np.sort(np.random.default_rng(0).choice(seen, min(count, len(seen)), replace=False))


def _ground(
    patch: Scene,
    window: Window,
    square: Square,
    statistics: Statistics,
    backscatter: Backscatter,
    stretch: Stretch,
    count: int,
) -> _Ground:
    is_kriged, piece = statistics.coverage == 1, _piece(patch, window, statistics)
    whole = square._replace(residual=np.where(np.isnan(square.hidden), square.residual, square.hidden))
    fine = np.where(np.isnan(whole.residual), np.float32(np.nan), piece.fine)[is_kriged]
    pixels, days = _clear_pixels(fine, count), statistics.time.days
    states = backscatter.states([own[:, pixels] for own in piece.decibels(backscatter)], days)
    series = Series(days, _at(fine, pixels), states, stretch)
    cloud_misses = _at(
        filled_images(square, statistics.gaps, is_kriged).copies[:, 0] - square.hidden[is_kriged], pixels
    )
    filled = filled_images(whole, statistics.gaps, is_kriged)
    cells = (..., *square.cells.window.within(patch.cells.window).slices)
    layers = {name: getattr(patch.coarse, name) for name in ("values", "observed", "weight")}
    cut: dict = {name: layer[cells] for name, layer in layers.items() if layer is not None}
    return _Ground(
        replace(patch.coarse, bands=None, **cut), whole.take(is_kriged), filled, cloud_misses, pixels, series
    )


def _at(images: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    return images.reshape(len(images), -1)[:, pixels]


def _trials(learnt: Series, grounds: list[_Ground], statistics: Statistics) -> Iterator[_Scores]:
    days, stretch = statistics.time.days, learnt.stretch
    for fold, by_spells in np.ndindex(FOLDS, 2):

        def is_in_spell(some_days: np.ndarray, fold: int = fold) -> np.ndarray:
            return (some_days - days[0]) // _SPELL_DAYS % FOLDS == fold

        hidden = is_in_spell(days) if by_spells else np.arange(len(days)) % FOLDS == fold
        if hidden.all() or not hidden.any():
            continue
        coefficients = fit_departures(learnt.take(~np.isin(learnt.days, days[hidden])))
        nearness = nearness_to_images(days[hidden], days[~hidden])
        for ground in grounds:
            series = ground.series
            shown = series.take(~hidden)
            rows = shown.rows(days[hidden], series.radar.series[hidden])
            trial = rows, stretch, departure(rows, coefficients, shown), series.values[hidden]
            misses, blindness = _optical_misses(ground, hidden, statistics)
            yield _scored(*trial, misses, nearness, blindness)
            if not by_spells:
                yield _scored(*trial, ground.cloud_misses[hidden], np.ones_like(nearness), blindness)
            elif statistics.coarse:
                misses, blindness = _optical_misses(ground, hidden, statistics, is_in_spell)
                yield _scored(*trial, misses, nearness, blindness)


def _optical_misses(
    ground: _Ground,
    hidden: np.ndarray,
    statistics: Statistics,
    is_overcast: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The estimate of the ``hidden`` images less their values, and the coarse sensor's blindness: ``(image, pixel)``.

    ``is_overcast`` picks the days on which the coarse series is hidden too.
    """
    square, coarse, model = ground.square, ground.coarse, statistics.time.without(hidden)
    days, priors, filled = statistics.time.days, square.cell_prior, ground.filled
    if is_overcast and statistics.coarse:
        area = statistics.coarse.area
        area = area._replace(values=np.where(is_overcast(coarse.days), np.nan, area.values))
        coarse = replace(coarse, values=np.where(is_overcast(coarse.days)[:, None, None], np.nan, coarse.values))
        smoothed = smooth_coarse(coarse, np.union1d(days, days - PACE_DAYS), statistics.coarse._replace(area=area))
        blind = CellPrior.of(smoothed, days, statistics.gains)
        priors = priors._replace(mean=blind.mean)
        # The other images keep their values, so their residuals take up what their prior has lost.
        lost = upsample(square.cell_prior.mean - blind.mean, square.cells)
        filled = filled._replace(copies=filled.copies + lost[:, None])
        model = model._replace(coarse=Dates(*(part[~is_overcast(model.coarse.days)] for part in model.coarse)))
    others = kriging.Batch(*(layers[~hidden] for layers in filled))
    values, _ = kriging.estimate(
        [others], square.cells, priors.take(~hidden), priors.take(hidden), model.on(days[hidden])
    )
    offsets = statistics.time.offsets[hidden, None, None].astype(np.float32)
    misses = values - (square.prior[hidden] + square.residual[hidden] - offsets)
    blindness = upsample(blindness_of_cells(coarse, days[hidden]), square.cells)
    return _at(misses, ground.pixels), _at(blindness, ground.pixels)


def _scored(
    rows: np.ndarray,
    stretch: Stretch,
    by_radar: np.ndarray,
    truth: np.ndarray,
    misses: np.ndarray,
    nearness: np.ndarray,
    blindness: np.ndarray,
) -> _Scores:
    fading, by_optics = fade(rows), truth + misses - rows[:, PLAIN_LINE]
    situations = fading * np.array([in_situation(own, nearness, blindness) for own in np.eye(SITUATIONS)])
    from_line = truth - rows[:, PLAIN_LINE], stretch.undo(rows[:, MEAN]) - stretch.undo(rows[:, LINE]), by_radar
    unit = stretch.reach
    parts = -misses / unit, situations, np.divide(moves(by_radar, by_optics), unit), np.divide(from_line, unit)
    return _Scores(*(np.asarray(part)[..., ~np.isnan(by_optics)] for part in parts))


def _earned_weights(
    scores: _Scores, days: np.ndarray, trusted_gains: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """The weights, the narrowing and the gain of :class:`RadarModel`. None if radar did no better than chance."""
    wanted, situations = scores.wanted, scores.situations
    if not (situations.any() and wanted.any()) or (own_gain := _gain_of_radar_alone(scores)) <= trusted_gains[0]:
        return None
    design = (situations[:, None] * scores.moves).reshape(-1, len(wanted))
    largest = np.tile(_LARGEST_WEIGHTS, SITUATIONS)
    usual = _USUAL_WEIGHTS * [1 + _UNFLATTENING * rising(own_gain, _CLEAR_GAINS), 1, 1]
    pull = _USUAL_IMAGES / len(days) * (1 - rising(np.ptp(days), _REPEATING_DAYS))
    weights = _best_weights(design, wanted, largest, usual.ravel(), pull)
    weights = weights.reshape(SITUATIONS, -1) * rising(own_gain, trusted_gains)
    before, after = np.abs(wanted), np.abs(wanted - weights.ravel() @ design)
    narrowing = 1 - ((situations @ after + 1e-9) / (situations @ before + 1e-9)) ** 2
    gain = 1 - after.sum() / before.sum()
    return weights.astype(np.float32), narrowing.clip(0).astype(np.float32), max(float(gain), 0.0)


def _gain_of_radar_alone(scores: _Scores) -> np.ndarray:
    """The share of the error that radar takes from a guess that needs none: from the line towards the pixel's mean."""
    off_line, to_mean, by_radar = scores.from_line
    terms = np.array([to_mean, by_radar]) * scores.situations.sum(axis=0)
    without, with_radar = (
        np.abs(off_line - _best_weights(design, off_line, 2, np.zeros(len(design)), 0) @ design).sum()
        for design in (terms[:1], terms)
    )
    return np.array(1 - (with_radar + 1e-9) / (without + 1e-9))


def _best_weights(
    design: np.ndarray, wanted: np.ndarray, largest: np.ndarray | float, usual: np.ndarray, pull: float
) -> np.ndarray:
    """The weights of the ``(term, value)`` design, from 0 to ``largest``, with about the least absolute error.

    The ``usual`` weights count ``pull`` times as much as the values do.
    """
    weights = np.zeros(len(design))
    for _ in range(3):
        weighted = design * huber_weights(wanted - weights @ design)
        products = weighted @ design.T
        prior = pull * np.diag(products.diagonal()) + (_LEAST_PULL * products.diagonal().mean() + 1e-9) * np.eye(
            len(design)
        )
        root = np.linalg.cholesky(products + prior)
        target = np.linalg.solve(root, weighted @ wanted + prior @ usual)
        weights = lsq_linear(root.T, target, (0, largest), method="bvls").x
    return weights
