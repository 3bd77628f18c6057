"""Clouds, shadows and snow: how often clouds come, and what each does to the first two or all six bands."""

import math
from datetime import date

import numpy as np

_CLOUD_REFLECTANCE = np.array([0.52, 0.56, 0.5, 0.51, 0.42, 0.3], np.float32)[:, None, None]
_SNOW_REFLECTANCE = np.array([0.86, 0.78, 0.9, 0.89, 0.07, 0.06], np.float32)[:, None, None]
_SNOW_COVER = 0.95  # Twigs and stones show through.
# Skylight holds little infrared, so shadows lower NDVI.
_SHADOW_LOSS = np.array([0.4, 0.68, 0.25, 0.35, 0.78, 0.8], np.float32)[:, None, None]


def cloudiness(rng: np.random.Generator, day: date) -> float:
    """The share of the sky under cloud on ``day``: often none or all of it, and more in winter."""
    winter = math.cos(2 * math.pi * (day.timetuple().tm_yday - 5) / 365)
    return float(np.clip(rng.uniform(-0.55, 1.35) + 0.18 * winter, 0, 1) ** 1.5)


def cloud_over(bands: np.ndarray, opacity: np.ndarray) -> np.ndarray:
    """``bands`` (band, rows, columns) seen through cloud of ``opacity`` (rows, columns; 0 to 1)."""
    return bands + opacity * (_CLOUD_REFLECTANCE[: len(bands)] - bands)


def snow_over(bands: np.ndarray) -> np.ndarray:
    """``bands`` (band, rows, columns) of the same ground under snow."""
    return bands + _SNOW_COVER * (_SNOW_REFLECTANCE[: len(bands)] - bands)


def shade(bands: np.ndarray, depth: np.ndarray) -> np.ndarray:
    """``bands`` (band, rows, columns) in shadow of ``depth`` (rows, columns; 0 to 1)."""
    return bands * (1 - depth * _SHADOW_LOSS[: len(bands)])
