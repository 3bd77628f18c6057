"""Images that are mostly cloud. Kriging would take their filling for an observation, so they are blended in later."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fusion_core.cells import CellMap
from fusion_core.methods.multiscale.gaps import Filled
from fusion_core.methods.multiscale.loops.filters import blur, upsample
from fusion_core.methods.multiscale.time_model import TimeModel
from fusion_core.tiling import Window

# An image counts whole where this share of a pixel's surroundings is clear.
_CLEAR_ENOUGH = 0.25
# Its weight fades to nothing at the next image, or over one revisit of Landsat.
_REVISIT_DAYS = 16


@dataclass
class ThinImages:
    """The three arrays have an entry for every image, as in ``Statistics``. One with a ``coverage`` under 1 is thin."""

    days: np.ndarray
    coverage: np.ndarray
    offsets: np.ndarray
    model: TimeModel
    core: Window
    _kept: dict[int, np.ndarray] = field(default_factory=dict)

    def set_aside(self, filled: Iterator[Filled]) -> Iterator[Filled]:
        """The images that are not thin. The last is held back until every thin one has been kept."""
        held: list[Filled] = []
        for index, image in enumerate(filled):
            if self.coverage[index] == 1:
                yield from held
                held = [image]
            elif (clear := image.variance == 0).any() or self.coverage[index]:
                near = np.maximum(clear, np.minimum(blur(clear, 1, 2, 4) / _CLEAR_ENOUGH, 1))
                variance = np.hypot(self.model.filling_factor * image.variance, self.model.covariance.nugget)
                layers = near, image.residual - self.offsets[index], variance
                self._kept[index] = np.array([layer[self.core.slices] for layer in layers], np.float32)
        yield from held

    def blend_into(
        self, values: np.ndarray, variance: np.ndarray, days: np.ndarray, prior: np.ndarray, cells: CellMap
    ) -> None:
        """Move the kriged ``values`` towards each thin image: near its clear pixels, and on the days around it.

        Elsewhere it counts only on its own day, in proportion to its coverage. ``prior`` is μ on the cells.
        """
        position = np.interp(days, self.days, np.arange(len(self.days)))
        for index, (near, residual, own_variance) in self._kept.items():
            apart = np.abs(days - self.days[index])
            fading = np.maximum(1 - apart / _REVISIT_DAYS, 0) * (1 - np.abs(position - index))
            for day in np.flatnonzero(fading > 0):
                share = np.maximum(float(fading[day]) * near, 0 if apart[day] else float(self.coverage[index]))
                values[day] += share * (upsample(prior[[day]], cells)[0] + residual - values[day])
                variance[day] += share**2 * (own_variance - variance[day])
