"""``stacfuse harmonics``: a result's mean, amplitude and phase through time, its changes, and class separability."""

from stacfuse.analyses.harmonics.classes import Labels
from stacfuse.analyses.harmonics.command import Computing, run_harmonics
from stacfuse.analyses.harmonics.plan import Options
from stacfuse.analyses.harmonics.points import read_points

__all__ = ["Computing", "Labels", "Options", "read_points", "run_harmonics"]
