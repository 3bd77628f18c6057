"""A table of fused values for scattered points or fields, with no raster published."""

from stacfuse.analyses.sampling.command import Samples, sample_points

__all__ = ["Samples", "sample_points"]
