"""A curve for each field, its seasons, its standing against its normal, and how it follows the weather."""

from stacfuse.analyses.profiles.command import GEOPACKAGE, TABLES, Profiles, Settings, profile_fields

__all__ = ["GEOPACKAGE", "TABLES", "Profiles", "Settings", "profile_fields"]
