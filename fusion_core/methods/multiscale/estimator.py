"""One tile, from end to end. docs/multiscale.md explains the model, in which a fine value is y = o + μ + s + r.

Symbol  In the code  Meaning                                                     Module
y       values       The fine values
o       offsets      What the image's satellite reads above the newest one       cross_validation
c       signal       The coarse series, smoothed and forecast                    state_space, coarse
μ       prior        What the fine sensor would see if c told all                prior
s       steps        The pixel's rare, large changes                             steps, step_curves, after_steps
J       size         A step's size: y after it less y before it                  steps
φ       happened     The probability that a step has happened by a day           step_curves
r       residual     The rest, which is Gaussian                                 gaps, covariance, kriging
w, v    weights      The images' weights: for the region, and for each cell      covariance, local_weights
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fusion_core.cells import CellMap
from fusion_core.methods.base import Estimate, option
from fusion_core.methods.multiscale import gaps, kriging
from fusion_core.methods.multiscale.after_steps import hold_new_levels, widen_before_first_jumps, widen_beside_steps
from fusion_core.methods.multiscale.changes import UsualChange
from fusion_core.methods.multiscale.coarse import CoarseModel, smooth_coarse
from fusion_core.methods.multiscale.loops.banded import ORDER
from fusion_core.methods.multiscale.loops.filters import upsample
from fusion_core.methods.multiscale.prior import PACE_DAYS, CellPrior
from fusion_core.methods.multiscale.radar.blending import Images, RadarModel, add_radar
from fusion_core.methods.multiscale.screening import Screen, drop_spikes
from fusion_core.methods.multiscale.step_curves import CoarseCourse, StepCurves
from fusion_core.methods.multiscale.steps import find_steps, remove_steps
from fusion_core.methods.multiscale.thin_images import ThinImages
from fusion_core.methods.multiscale.time_model import TimeModel
from fusion_core.methods.multiscale.unseen import Shown, hold_to_shown_range, widen_never_seen
from fusion_core.quality import coarse_gap_days
from fusion_core.scene import FineSeries, Scene
from fusion_core.tiling import Window

# The most images that are filled at once, which bounds the memory.
_BATCH = 48


@dataclass(frozen=True)
class Options:
    screen_clouds: bool = option(True, "Drop single values that look like a cloud or shadow which the mask missed.")


class Statistics(NamedTuple):
    used: np.ndarray
    """The indices of the fine images that may hold a clear pixel. Every other array with a time axis has only these."""
    coverage: np.ndarray
    """1 for an image that is clear enough to be kriged. It falls to 0 with the clear share of ``thin_images``."""
    offsets: np.ndarray
    """o, what each image's satellite reads above the newest satellite."""
    coarse: CoarseModel | None
    gains: np.ndarray
    usual: UsualChange
    screen: Screen | None
    gaps: gaps.GapModel
    time: TimeModel
    radar: RadarModel | None = None
    """None without radar, and where it has earned no weight."""
    radar_gain: float | None = None


class _FromCoarse(NamedTuple):
    """What the coarse series gives on the cells, on the days of the fine images and on the wanted days."""

    known: CellPrior
    wanted: CellPrior
    on_images: CoarseCourse
    on_days: CoarseCourse
    extremes: np.ndarray
    """As in ``Smoothed``."""
    cell_departure: np.ndarray
    """On the wanted days, each cell's signal less that of the whole area."""


def predict(scene: Scene, days: np.ndarray, statistics: Statistics, options: Options) -> Estimate:
    scene, used, usual, offsets = scene.on_true_cells(), statistics.used, statistics.usual, statistics.offsets
    image_days, coarse = scene.fine.days[used], _from_coarse(scene, days, statistics)
    rows, columns = (np.ascontiguousarray(scene.crop(axis)) for axis in (scene.cells.rows, scene.cells.columns))
    cells = CellMap(rows, columns, scene.cells.window)

    # From y to r: take off μ, the missed clouds, and s.
    residual = upsample(coarse.known.mean, scene.cells)
    for t, image in enumerate(used):
        np.subtract(scene.fine.values[image], residual[t], out=residual[t])
    drop_spikes(scene.fine.values, used, residual, usual, statistics.screen)
    shown = Shown.of(scene, used, residual, offsets, upsample(coarse.extremes, cells))
    steps = find_steps(scene.fine.values, used, residual, usual)
    remove_steps(residual, steps, image_days)

    # μ + r on the wanted days.
    around = scene.core.grow(kriging.REACH).clip(scene.window.shape)
    curves = StepCurves(steps, scene.cells, usual, coarse.on_images)
    filled = _filled(residual, coarse.known.mean, curves, around, statistics.gaps)
    values, variance = _kriged(filled, scene.core.within(around), cells, coarse, statistics)

    # Add s.
    curves = replace(curves, steps=steps.within(scene.core, scene.window.shape), cells=cells)
    curves.add_to(values, coarse.on_days, variance)
    curves.follow_own_values(values, days, offsets)
    hold_new_levels(values, variance, coarse.on_days, curves, offsets, shown.last_image)
    widen_before_first_jumps(variance, days, curves.steps, image_days)
    widen_beside_steps(variance, days, steps, image_days, shown.last_image, scene.core, scene.window.shape)

    # Where no sensor looked. The residual stands in for the screened series, since it has the same gaps.
    screened, mean = FineSeries(residual, image_days, ()), float(statistics.gaps.moments[:, 0].mean())
    hold_to_shown_range(values, variance, replace(scene, fine=screened), days, shown, statistics.time.seen_days)
    widen_never_seen(variance, shown, cells, coarse.cell_departure, usual.spread, mean)

    by_radar = None
    if statistics.radar and scene.radar:
        images = Images(used, offsets, residual, statistics.time.days)
        by_radar = add_radar(values, variance, days, scene, images, statistics.radar)
    return Estimate(values, np.sqrt(variance, out=variance), screened, by_radar)


def _from_coarse(scene: Scene, days: np.ndarray, statistics: Statistics) -> _FromCoarse:
    image_days = scene.fine.days[statistics.used]
    all_days = np.union1d(image_days, days)
    smoothed = smooth_coarse(scene.coarse, np.union1d(all_days, all_days - PACE_DAYS), statistics.coarse)
    prior = CellPrior.of(smoothed, all_days, statistics.gains)
    rows = np.searchsorted(smoothed.days, all_days)
    area = smoothed.area_signal[rows, None, None]
    last_day, last_signal = smoothed.latest
    seen_signal = np.where(all_days[:, None, None] < last_day, smoothed.signal[rows], last_signal)
    area_last_seen = np.interp(last_day, smoothed.days, smoothed.area_signal).astype(np.float32)
    seen_area = np.where(all_days[:, None, None] < last_day, area, area_last_seen)
    gap_days = coarse_gap_days(scene.coarse, all_days)
    course = CoarseCourse(all_days, prior.mean - area, seen_area, seen_signal - seen_area, gap_days)
    known, wanted = np.searchsorted(all_days, image_days), np.searchsorted(all_days, days)
    cell_departure = np.nan_to_num(smoothed.signal[rows[wanted]] - area[wanted], copy=False)
    priors, courses = (prior.take(known), prior.take(wanted)), (course.take(known), course.take(wanted))
    return _FromCoarse(*priors, *courses, smoothed.extremes, cell_departure)


def _filled(
    residual: np.ndarray, cell_prior: np.ndarray, curves: StepCurves, window: Window, model: gaps.GapModel
) -> Iterator[gaps.Filled]:
    """The ``window`` of each image of the ``residual``, without gaps."""
    count, surprises = len(residual), curves.surprises()
    for batch in np.array_split(np.arange(count), -(-count // _BATCH)):
        # The images on either side only inform those of the batch.
        images = slice(max(batch[0] - ORDER, 0), min(batch[-1] + 1 + ORDER, count))
        prior = upsample(cell_prior[images], curves.cells)
        curves.add_to(prior, curves.on_images.take(images))
        own_surprises = surprises._replace(image=surprises.image - images.start)
        yield from gaps.fill(residual[images], prior, model.take(images), batch - images.start, window, own_surprises)
        # Freed now, or two batches would be in memory at once.
        del prior


def _kriged(
    filled: Iterator[gaps.Filled], core: Window, cells: CellMap, coarse: _FromCoarse, statistics: Statistics
) -> tuple[np.ndarray, np.ndarray]:
    """μ + r and its variance on the wanted days, in the ``core`` of the ``filled`` images."""
    thin = ThinImages(coarse.on_images.days, statistics.coverage, statistics.offsets, statistics.time, core)
    known, plan = coarse.known.take(statistics.coverage == 1), statistics.time.on(coarse.on_days.days)
    batches = kriging.batches(thin.set_aside(filled), core, plan)
    values, variance = kriging.estimate(batches, cells, known, coarse.wanted, plan)
    thin.blend_into(values, variance, plan.days, coarse.wanted.mean, cells)
    return values, variance
