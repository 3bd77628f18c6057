"""Weather series from users' files."""

from stacfuse.analyses.weather.reading import read_weather
from stacfuse.analyses.weather.series import Weather

__all__ = ["Weather", "read_weather"]
