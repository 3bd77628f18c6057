"""The harmonic filter, its start included, beside the same filter in float32 numpy, vectorised across pixels."""

from functools import partial

import numba
import numpy as np

from benchmarks.kernels.inputs import simulated_year
from benchmarks.kernels.vectors import packed_instructions
from benchmarks.table import Row, cpu_seconds_in_turns
from fusion_core.harmonics import kernel, neighbours, track_harmonics
from fusion_core.harmonics.model import Model, Settings, year_angles
from fusion_core.scene import to_days

_TARGET = 12
_NUMBER, _LINE, _IMAGE = numba.float32, numba.float32[::1], numba.float32[:, ::1]
_PRIOR = numba.typeof(kernel.Prior(*np.zeros(4, np.float32)))
_LOOPS = [
    (kernel._start, (_LINE, _PRIOR, _NUMBER)),
    (neighbours._average, (numba.float32[:, :, ::1], _IMAGE, numba.int64[:, ::1], _NUMBER, _NUMBER, _IMAGE, _IMAGE)),
]
_FEWEST_IN_A_LOOP = 6


def measure() -> list[Row]:
    series, _ = simulated_year()
    values, days = series.values.reshape(len(series), -1), to_days(series["time"].values)
    model = Model.fit(values[:, ::20], days, Settings())
    works = [partial(track_harmonics, series), partial(numpy_filter, values, days, model)]
    ours, peer = np.divide(series.size, cpu_seconds_in_turns(works, repeats=4))
    vectorised = sum(packed_instructions(*loop) >= _FEWEST_IN_A_LOOP for loop in _LOOPS)
    return [
        Row("harmonic filter, 512 × 512 × 46", ours / 1e6, peer / 1e6, _TARGET, "M pixel-steps/s", "float32 numpy"),
        Row("harmonic loops in vector instructions", vectorised, len(_LOOPS), 1, "loops", "all that were inspected"),
    ]


def numpy_filter(values: np.ndarray, days: np.ndarray, model: Model) -> np.ndarray:
    """What ``model.track`` returns for ``values`` ``(time, pixel)``, with each entry of the covariance an array."""
    angles, steps = year_angles(days).tolist(), (np.diff(days, prepend=days[0]) / 8).tolist()
    first_year = days < days[0] + 365.25
    mean, amplitude, phase, mm, aa, pp = _numpy_start(values[first_year], year_angles(days[first_year]), model)
    ma, mp, ap = np.zeros((3, len(mean)), np.float32)
    streams = np.empty((3, *values.shape), np.float32)
    for time, value in enumerate(values):
        mm += steps[time] * model.process_noise**2
        aa += steps[time] * model.process_noise**2
        pp += steps[time] * model.phase_noise**2
        angle, seen = angles[time] + phase, np.isfinite(value)
        cosine, slope = np.cos(angle), -amplitude * np.sin(angle)
        m, a, p = mm + ma * cosine + mp * slope, ma + aa * cosine + ap * slope, mp + ap * cosine + pp * slope
        weight = seen / (m + a * cosine + p * slope + model.measurement_noise**2)
        surprise = np.where(seen, value - mean - amplitude * cosine, 0)
        mean_gain, amplitude_gain, phase_gain = m * weight, a * weight, p * weight
        mean += mean_gain * surprise
        amplitude += amplitude_gain * surprise
        phase += phase_gain * surprise
        mm -= mean_gain * m
        ma -= mean_gain * a
        mp -= mean_gain * p
        aa -= amplitude_gain * a
        ap -= amplitude_gain * p
        pp -= phase_gain * p
        turned = phase + np.float32(np.pi) * (amplitude < 0)
        streams[0, time], streams[1, time] = mean, abs(amplitude)
        streams[2, time] = turned - 2 * np.pi * np.floor(turned / (2 * np.pi))
    return streams


def _numpy_start(values: np.ndarray, angles: np.ndarray, model: Model) -> np.ndarray:
    design = np.float32([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    prior = np.float32([model.mean, model.amplitude * np.cos(model.phase), -model.amplitude * np.sin(model.phase)])
    seen, ridge = np.isfinite(values), (model.measurement_noise / model.spread) ** 2
    normal = ((design[:, None] * design).reshape(9, -1) @ seen.astype(np.float32)).reshape(3, 3, -1)
    normal[range(3), range(3)] += ridge
    # Cross products invert so many small matrices far faster than np.linalg does.
    inverse = np.stack([np.cross(normal[(row + 1) % 3], normal[(row + 2) % 3], axis=0) for row in range(3)])
    inverse /= (inverse[0] * normal[0]).sum(axis=0)
    sums = design @ np.where(seen, values - (prior @ design)[:, None], 0)
    mean, cosine, sine = prior[:, None] + (inverse * sums).sum(axis=1)
    amplitude, variances = np.hypot(cosine, sine), inverse[range(3), range(3)] * model.measurement_noise**2
    annual = (variances[1] + variances[2]) / 2
    phase, phase_variance = np.arctan2(-sine, cosine), annual / np.maximum(amplitude**2, annual)
    return np.stack([mean, amplitude, phase, variances[0], annual, phase_variance])
