"""Score methods on fine images that they were not shown."""

from fusion_core.validation.calls import sweep, validate
from fusion_core.validation.comparison import Comparison
from fusion_core.validation.protocols import CloudGaps, Latest, LeaveOneOut, MonteCarlo, Outage
from fusion_core.validation.scoring import PairedTest, measures, paired_test, relative_residual

__all__ = [
    "CloudGaps",
    "Comparison",
    "Latest",
    "LeaveOneOut",
    "MonteCarlo",
    "Outage",
    "PairedTest",
    "measures",
    "paired_test",
    "relative_residual",
    "sweep",
    "validate",
]
