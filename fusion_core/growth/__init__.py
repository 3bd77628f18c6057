"""From a fused series to a curve per field, and what the curves tell: growth, seasons, and lags behind weather."""

from fusion_core.growth.fields import Footprint, field_profiles
from fusion_core.growth.image_levels import whole_image_sd
from fusion_core.growth.lags import weather_lags
from fusion_core.growth.seasons import find_seasons

__all__ = ["Footprint", "field_profiles", "find_seasons", "weather_lags", "whole_image_sd"]
