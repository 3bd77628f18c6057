"""From a caller's stored numbers to physical values, with an error or a warning for those that cannot be right."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from fusion_core.errors import FusionError, warn
from fusion_core.sampling import sample_pixels
from fusion_core.scene import Scene

_NAN = np.float32(np.nan)
_NODATA_KEYS = "nodata", "_FillValue", "missing_value"
# These are fill whether the array says so or not, as is anything larger than a measurement can be.
_USUAL_FILLS, _LARGEST_VALUE = (-32768, -32767, -28672, -9999, -999, 32767, 65535), 1e9
# Reflectances and indices stay under this, and the whole numbers that store them hardly ever do.
_LARGEST_PHYSICAL_VALUE = 2
_SAMPLE_VALUES = 20_000
# An extreme value is suspect if it lies this many ranges of the other values from them, or less if it is frequent.
_LONE_GAP, _FREQUENT_GAP = 2, 0.08
_FREQUENT_SHARE, _FEWEST_REPEATS, _FEWEST_LEVELS = 0.002, 5, 100
_MOST_IMPOSSIBLE_SHARE = 0.02
# One series is suspect if its values are this many times the other's, and is refused from the second ratio.
_SUSPECT_RATIO, _REFUSED_RATIO = 2, 10
_SCALING_ADVICE = (
    "Scale it, or give it attrs['scale_factor'] and attrs['add_offset']: 0.0000275 and -0.2 for Landsat, 0.0001 and 0 "
    "for MODIS and HLS, 0.0001 and -0.1 for Sentinel-2 from 2022 on."
)


class Encoding(NamedTuple):
    """physical value = stored value × scale + offset"""

    label: str
    """What messages call the array."""
    nodata: tuple[float, ...]
    scale: float
    offset: float
    span: tuple[float, float] | None
    """The physical values that are possible, if the quantity is known."""

    @classmethod
    def of(cls, layer: xr.DataArray, label: str, span: tuple[float, float] | None = None) -> "Encoding":
        """What the attributes of the ``(time, y, x)`` array say."""
        given = {key: value for key, value in layer.attrs.items() if value is not None}
        try:
            nodata = tuple(float(value) for key in _NODATA_KEYS for value in np.ravel(given.get(key, [])))
            scale, offset = float(given.get("scale_factor", 1)), float(given.get("add_offset", 0))
        except (TypeError, ValueError):
            nodata, scale, offset = (), np.nan, np.nan
        if not (scale and np.isfinite(scale + offset)):
            keys = [key for key in (*_NODATA_KEYS, "scale_factor", "add_offset") if key in given]
            found = ", ".join(f"{key}={given[key]!r}" for key in keys)
            raise FusionError(f"{label} has the attributes {found}. Each must be a number, and the scale cannot be 0.")
        if abs(scale) < 1 and layer.dtype.kind == "f" and _is_scaled_already(layer, scale, offset):
            return cls(label, (*nodata, *(value * scale + offset for value in nodata)), 1, 0, span)
        return cls(label, nodata, scale, offset, span)

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """:meth:`scaled`, with NaN for impossible values too, and a warning of those that look like fill."""
        values = self.scaled(stored)
        if values.size and self.span:
            values = self._within(values, *self.span)
        if values.size:
            self._warn_of_stray_extremes(values)
        return values

    def scaled(self, stored: np.ndarray) -> np.ndarray:
        """float32 physical values, NaN for fill. The result may be ``stored`` itself, which is never changed."""
        with np.errstate(over="ignore"):
            values = np.require(stored, np.float32, ["C", "W"])
            if self.nodata:
                values = np.where(np.isin(values, np.array(self.nodata, np.float32)), _NAN, values)
        if not values.size:
            return values
        values = self._without_undeclared_fill(values)
        if (self.scale, self.offset) != (1, 0):
            values = values * np.float32(self.scale) + np.float32(self.offset)
        return values

    def _without_undeclared_fill(self, values: np.ndarray) -> np.ndarray:
        if not max(map(abs, _extremes(values))) >= min(map(abs, _USUAL_FILLS)):
            return values
        is_fill = np.isin(values, _USUAL_FILLS) | (np.abs(values) > _LARGEST_VALUE)
        if len(fills := values[is_fill & np.isfinite(values)]):
            warn(f"{self.label} holds {fills[0]:g}, which is taken for fill. Mask it, or name it in attrs['nodata'].")
        return np.where(is_fill, _NAN, values)

    def _within(self, values: np.ndarray, low: float, high: float) -> np.ndarray:
        sample = finite_sample(values)
        if len(sample) and (usual := np.median(np.abs(sample))) > _LARGEST_PHYSICAL_VALUE * max(-low, high):
            raise FusionError(
                f"{self.label} holds values around {usual:.0f}, where {low:.3g} to {high:.3g} are possible. "
                + _SCALING_ADVICE
            )
        if np.count_nonzero((sample < low) | (sample > high)) > _MOST_IMPOSSIBLE_SHARE * len(sample):
            warn(
                f"Over {_MOST_IMPOSSIBLE_SHARE:.0%} of {self.label} lies outside {low:.3g} to {high:.3g}, and is left "
                "out. Check its scale, its offset and its mask."
            )
        return np.where((values < low) | (values > high), _NAN, values)

    def _warn_of_stray_extremes(self, values: np.ndarray) -> None:
        sample, extremes = finite_sample(values), _extremes(values)
        others = np.unique(sample[~np.isin(sample, extremes)])
        for extreme in extremes if len(others) >= _FEWEST_LEVELS else ():
            gap = np.abs(others - extreme).min() / np.ptp(others)
            is_frequent = np.count_nonzero(sample == extreme) > max(_FREQUENT_SHARE * len(sample), _FEWEST_REPEATS)
            if gap > (_FREQUENT_GAP if is_frequent else _LONE_GAP):
                warn(
                    f"{self.label} holds {extreme:g}, far from its other values, and that is fused as if it were "
                    "measured. If it is fill, mask it, or name it in attrs['nodata']."
                )


def _is_scaled_already(layer: xr.DataArray, scale: float, offset: float) -> bool:
    """Arithmetic keeps an array's attributes, so floats may have been scaled or only masked. One image tells which."""
    for image in layer:
        if len(sample := finite_sample(image.values)) and len(np.unique(sample)) > 1:
            fractions = sample[sample != np.rint(sample)]
            # Resampling leaves fractions too, but of numbers that are larger than 16 bits can be once they are scaled.
            return bool(len(fractions) and np.median(np.abs(fractions)) < 2**16 * abs(scale) + abs(offset))
    return False


def _extremes(values: np.ndarray) -> tuple[float, float]:
    return float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))


def finite_sample(values: np.ndarray) -> np.ndarray:
    """Some of the finite values. The step is odd, so as not to keep to a few columns."""
    sample = values.ravel()[:: values.size // _SAMPLE_VALUES | 1]
    return sample[np.isfinite(sample)]


def check_same_scale(patches: Sequence[Scene]) -> None:
    """Refuse a fine and a coarse series whose values cannot be in the same units, and warn where that is in doubt."""
    samples = [finite_sample(values) for values in sample_pixels(patches, count=1000)]
    if not all(map(len, samples)):
        return
    fine, coarse = (float(np.quantile(np.abs(sample), 0.9)) for sample in samples)
    if max(fine, coarse) > max(_LARGEST_PHYSICAL_VALUE, _SUSPECT_RATIO * min(fine, coarse)):
        found = f"The fine values reach about {fine:.3g} and the coarse ones {coarse:.3g}, so one seems to be unscaled."
        if max(fine, coarse) > _REFUSED_RATIO * min(fine, coarse):
            raise FusionError(f"{found} {_SCALING_ADVICE}")
        warn(f"{found} {_SCALING_ADVICE}")


def warn_if_not_reflectance(red: np.ndarray, role: str) -> None:
    if len(sample := finite_sample(red)) and np.median(sample) > _LARGEST_PHYSICAL_VALUE:
        warn(f"{role} is not scaled to reflectance, so its NDVI is wrong if it has an offset. {_SCALING_ADVICE}")
