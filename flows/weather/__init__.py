"""Weather series from users' files."""

from flows.weather.reading import read_weather
from flows.weather.series import Weather

__all__ = ["Weather", "read_weather"]
