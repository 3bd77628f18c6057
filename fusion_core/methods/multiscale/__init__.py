"""The default estimator. docs/multiscale.md explains the model; ``estimator`` applies it, and ``fitting`` learns it."""

from fusion_core.methods.base import Margin, Method
from fusion_core.methods.multiscale import gaps, kriging, prior, screening
from fusion_core.methods.multiscale.estimator import Options, predict
from fusion_core.methods.multiscale.fitting import fit

# The prior and its contrast each look around a cell, the local weights 2 cells further, and resampling 1.
_COARSE_CELLS = 2 * prior.REACH + 3

MULTISCALE = Method(
    summary="Every clear pixel and the coarse series, weighed scale by scale with noise levels learnt from the run",
    options=Options,
    fit=fit,
    margin=lambda _: Margin(pixels=screening.REACH + gaps.REACH + kriging.REACH, coarse_cells=_COARSE_CELLS),
    predict=predict,
    has_uncertainty=True,
    region_pixels=1024,
    least_side=96,
    seconds_per_megapixel=0.14,
    fine_copies=2.2,
    uses_radar=True,
    radar_gain=lambda statistics: statistics.radar_gain,
)
