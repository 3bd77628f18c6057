"""A result's mean, amplitude and phase through time, its changes, and class separability."""

from stacfuse.analyses.harmonics.classes import Labels
from stacfuse.analyses.harmonics.command import Options, map_harmonics
from stacfuse.analyses.harmonics.points import read_points

__all__ = ["Labels", "Options", "map_harmonics", "read_points"]
