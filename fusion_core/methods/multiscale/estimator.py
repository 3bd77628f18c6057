"""One tile, from end to end. A fine image is a prior mean, which the coarse series gives, plus a residual."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fusion_core.cells import CellMap
from fusion_core.methods.base import Estimate, NoOptions
from fusion_core.methods.multiscale import gaps, kriging
from fusion_core.methods.multiscale.autoregression import ORDER
from fusion_core.methods.multiscale.coarse import CoarseModel, smooth_coarse
from fusion_core.methods.multiscale.filters import upsample
from fusion_core.methods.multiscale.prior import PACE_DAYS, Prior
from fusion_core.methods.multiscale.screening import Screen, drop_spikes
from fusion_core.methods.multiscale.thin_images import ThinImages
from fusion_core.quality import Quality, classify
from fusion_core.scene import Scene
from fusion_core.tiling import Window

# The most images that are filled at once, which bounds the memory.
_BATCH = 48


class Statistics(NamedTuple):
    used: np.ndarray
    """The indices of the fine images that may hold a clear pixel. All else counts only these."""
    trust: np.ndarray
    """In each image's filling. It is under 1 for those that are mostly cloud, which ``time`` leaves out."""
    offsets: np.ndarray
    """What each image's satellite reads above the newest one."""
    coarse: CoarseModel | None
    gains: np.ndarray
    screen: Screen
    gaps: gaps.GapModel
    time: kriging.TimeModel


def predict(scene: Scene, days: np.ndarray, statistics: Statistics, options: NoOptions) -> Estimate:
    scene, model = scene.on_true_cells(), statistics.time
    image_days = scene.fine.days[statistics.used]
    every = np.union1d(image_days, days)
    coarse = smooth_coarse(scene.coarse, np.union1d(every, every - PACE_DAYS), statistics.coarse)
    prior = Prior.of(coarse, every, statistics.gains)
    known, wanted = (prior.take(np.searchsorted(every, dates)) for dates in (image_days, days))
    del coarse, prior

    quality = classify(scene, days)
    around = scene.core.grow(kriging.REACH).clip(scene.window.shape)
    filled = _filled(scene, around, known.mean, statistics, dict(zip(days, quality, strict=True)))
    cells = CellMap(scene.crop(scene.cells.rows), scene.crop(scene.cells.columns), scene.cells.window)
    core = scene.core.within(around)
    thin = ThinImages(image_days, statistics.trust, statistics.offsets, model, core)
    known, plan = known.take(statistics.trust == 1), model.plan(days)
    values, variance = kriging.estimate(kriging.batches(thin.set_aside(filled), core, plan), cells, known, wanted, plan)
    thin.blend_into(values, variance, days, wanted.mean, cells)
    return Estimate(values, np.sqrt(variance, out=variance), quality)


def _filled(
    scene: Scene, window: Window, lattice: np.ndarray, statistics: Statistics, quality: dict[float, np.ndarray]
) -> Iterator[gaps.Filled]:
    """The ``window`` of each image without gaps. In ``quality``, a value that was dropped is no longer observed."""
    count = len(statistics.used)
    for batch in np.array_split(np.arange(count), -(-count // _BATCH)):
        # The images on either side only inform these.
        images = slice(max(batch[0] - ORDER, 0), min(batch[-1] + 1 + ORDER, count))
        kept, used = range(batch[0] - images.start, batch[-1] + 1 - images.start), statistics.used[images]
        prior = upsample(lattice[images], scene.cells)
        residual = np.empty_like(prior)
        for index, image in enumerate(used):
            np.subtract(scene.fine.values[image], prior[index], out=residual[index])
        drop_spikes(residual, prior, Screen(*(part[images] for part in statistics.screen)))
        filled = gaps.fill(residual, prior, statistics.gaps.part(images), kept, window)
        for index, image in zip(kept, filled, strict=True):
            if (classes := quality.get(scene.fine.days[used[index]])) is not None:
                classes[(classes == Quality.OBSERVED.value) & np.isnan(scene.crop(residual[index]))] = Quality.FUSED
            yield image
        # Freed now, or two batches would be in memory at once.
        del prior, residual
