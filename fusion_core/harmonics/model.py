"""The filter's settings, what it learns from a sample of the area, and its run over any pixels."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Literal, NamedTuple, Self

import numpy as np

from fusion_core.errors import FusionError, unknown_name
from fusion_core.harmonics.kernel import FEWEST_VALUES, Prior, run_filter
from fusion_core.lanes import LANES
from fusion_core.tiling import Window

Start = Literal["pixel", "area"]

YEAR_DAYS = 365.25
SHORTEST_DAYS = 270
"""Over less of a year, a mean cannot be told from an amplitude."""
PHASE_NOISE = 0.015
STREAMS = ("mean", "amplitude", "phase")

_NOISE_DAYS = 8
# The process noise as a share of the measurement noise. The filter then remembers about 1 / 0.03 steps: nine months.
_PROCESS_SHARE = 0.03
_PUBLISHED_MEASUREMENT_NOISE = 0.04
# A perfect cosine leaves nothing, and a measurement noise near zero would ruin the covariances in float32.
_LEAST_NOISE_SHARE = 0.02
_SAMPLED_IN_A_PATCH = 1000


@dataclass(frozen=True)
class Settings:
    """The arguments of :func:`fusion_core.harmonics.track_harmonics`, checked."""

    process_noise: float | None = None
    phase_noise: float = PHASE_NOISE
    start: Start = "pixel"

    def __post_init__(self) -> None:
        if self.process_noise is not None:
            check_number("The process noise", self.process_noise, 0, 1e6, "0.005")
        check_number("The phase noise", self.phase_noise, 0, 1, str(PHASE_NOISE))
        if self.start not in ("pixel", "area"):
            raise unknown_name("start", self.start, ("pixel", "area"))


class Fourier(NamedTuple):
    """Each pixel's least-squares ``mean + Re(annual * exp(i * angle))``, and the standard deviation of the rest."""

    mean: np.ndarray
    annual: np.ndarray
    noise: np.ndarray


@dataclass(frozen=True)
class Model:
    """The filter for one band of one area. Noises are standard deviations; the process's are for 8 days."""

    mean: float
    amplitude: float
    phase: float
    spread: float
    """How far a pixel's own terms may lie from those of the area."""
    measurement_noise: float
    process_noise: float
    phase_noise: float
    start: Start

    @classmethod
    def fit(cls, sample: np.ndarray, days: np.ndarray, settings: Settings) -> Self:
        """Learn from ``sample`` ``(time, pixel)``. If it is all gaps, the noise is that published for MODIS NDVI."""
        terms = fourier_terms(sample, days)
        known = np.isfinite(terms.mean)
        mean, amplitude, phase, spread, noise = 0.0, 0.0, 0.0, 1.0, _PUBLISHED_MEASUREMENT_NOISE
        if known.any():
            annual = terms.annual[known]
            mean, amplitude = float(terms.mean[known].mean()), float(abs(annual).mean())
            phase = float(np.angle(np.exp(1j * np.angle(annual)).sum()))
            spread = max(float(sample[np.isfinite(sample)].std(dtype=np.float64)), 1e-3 * abs(mean)) or 1.0
            noise = max(float(terms.noise[known].mean()), _LEAST_NOISE_SHARE * spread)
        process_noise = _PROCESS_SHARE * noise if settings.process_noise is None else settings.process_noise
        return cls(mean, amplitude, phase, spread, noise, process_noise, settings.phase_noise, settings.start)

    def track(self, values: np.ndarray, days: np.ndarray) -> np.ndarray:
        """The :data:`STREAMS` of ``values`` ``(time, ...)`` on ascending ``days``, float32 ``(3, time, ...)``."""
        pixels, count = np.require(values.reshape(len(days), -1), np.float32, ["C", "W"]), values[0].size
        if count < LANES:
            pixels = np.pad(pixels, [(0, 0), (0, LANES - count)])
        angles, measurement = year_angles(days).astype(np.float32), np.float32(self.measurement_noise**2)
        steps = np.diff(days, prepend=days[0]) / _NOISE_DAYS
        drift = np.outer(steps, np.square([self.process_noise, self.process_noise, self.phase_noise]))
        terms = self.mean, self.amplitude * math.cos(self.phase), -self.amplitude * math.sin(self.phase)
        prior = Prior(*map(np.float32, (*terms, (self.measurement_noise / self.spread) ** 2)))
        starting_dates = int(np.searchsorted(days, days[0] + YEAR_DAYS)) if self.start == "pixel" else 0
        streams = np.empty((len(STREAMS), *pixels.shape), np.float32)
        run_filter(pixels, angles, drift.astype(np.float32), measurement, prior, starting_dates, streams)
        return streams[..., :count].reshape(len(STREAMS), *values.shape)


def year_angles(days: np.ndarray) -> np.ndarray:
    """The time of year in radians, from 0 on 1 January, of days since 1970."""
    return 2 * np.pi * (days / YEAR_DAYS % 1)


def fourier_terms(values: np.ndarray, days: np.ndarray) -> Fourier:
    """The mean and annual terms of ``values`` ``(time, pixel)``; NaN for a pixel whose dates cannot give them.

    For even steps over whole years these are the discrete Fourier transform's, with the annual term doubled.
    """
    angles, seen = year_angles(days), np.isfinite(values)
    design, filled = np.stack([np.ones(len(days)), np.cos(angles), np.sin(angles)], 1), np.where(seen, values, 0)
    normal = (seen.T @ (design[:, :, None] * design[:, None]).reshape(-1, 9)).reshape(-1, 3, 3)
    count = seen.sum(axis=0)
    # Dates spread over a whole year give a determinant of count³ / 4; three months of them, 5,000 times less.
    usable = (count >= FEWEST_VALUES) & (np.linalg.det(normal) > 1e-4 * count**3.0)
    terms = np.full((len(count), 3), np.nan)
    terms[usable] = np.linalg.solve(normal[usable], (filled.T @ design)[usable, :, None])[..., 0]
    rest = (filled - design @ terms.T) * seen
    noise = np.sqrt(np.einsum("tp,tp->p", rest, rest) / np.maximum(count - 3, 1))
    return Fourier(terms[:, 0], terms[:, 1] - 1j * terms[:, 2], noise)


def sampled_pixels(patch: Window) -> tuple[np.ndarray, np.ndarray]:
    """Seeded random pixels of ``patch``, as rows and columns within it."""
    count = min(patch.size, _SAMPLED_IN_A_PATCH)
    return np.divmod(np.sort(np.random.default_rng(0).choice(patch.size, count, replace=False)), patch.shape[1])


def check_length(days: np.ndarray, what: str = "The series", advice: str = "Give a longer one.") -> None:
    """Refuse ascending ``days`` that cannot show a yearly cycle."""
    count, span = len(np.unique(days)), days[-1] - days[0] if len(days) else 0
    if count < FEWEST_VALUES or span < SHORTEST_DAYS:
        raise FusionError(
            f"{what} is too short for seasonal harmonics: it has {count} date{'s' * (count != 1)} over {span:.0f} "
            f"days. It needs at least {FEWEST_VALUES} dates over {SHORTEST_DAYS} days (nine months), and a year or "
            f"more is better. {advice}"
        )


def check_number(name: str, value: object, least: float, most: float, example: str) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value) or not least <= float(value) <= most:
        raise FusionError(f"{name} is {value!r}. Give a number from {least:g} to {most:,.0f}, such as {example}.")
