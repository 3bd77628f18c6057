"""What can be fused: a band, a published index, or a user's formula. Importing this needs only numpy."""

from fusion_core.variables.names import parse_variables
from fusion_core.variables.variable import BANDS, REFLECTANCE, Band, Variable

__all__ = ["BANDS", "REFLECTANCE", "Band", "Variable", "parse_variables"]
