"""``stacfuse profile``: a curve for each field, its seasons, and how it follows the weather."""

from stacfuse.analyses.profiles.command import TABLES, Settings, profile_fields
from stacfuse.analyses.profiles.weather import read_weather

__all__ = ["TABLES", "Settings", "profile_fields", "read_weather"]
