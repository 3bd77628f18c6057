"""Blue, green and shortwave-infrared reflectance, from red and near infrared and from how dry the ground is."""

from datetime import date

import numpy as np

from catalogs.simulation.growth import Growth, ndvi_of

BANDS = ("red", "nir", "blue", "green", "swir1", "swir2")
"""The order of the bands in every simulated image."""

# For each of the last four bands: its share of red, its share of near infrared, and how much dryness brightens it.
_MIXES = np.array([(0.55, 0.02, 0), (0.72, 0.085, 0), (1.45, 0.28, 1), (1.4, 0.06, 1.3)], np.float32)
_OF_WATER = np.array([1.9, 1.6, 0.12, 0.08], np.float32)[:, None, None]
_OF_ASH = np.array([0, 0, 0.03, 0.09], np.float32)[:, None, None]


def with_other_bands(red_and_nir: np.ndarray, growth: Growth, day: date, part: tuple = ()) -> np.ndarray:
    """All the BANDS, (6, rows, columns), of ground that lies on ``part`` of the landscape's images."""
    red_share, nir_share, drying = _MIXES.T[..., None, None]
    ash = np.zeros(growth.landscape.parcels.shape, np.float32)
    for pixels, _, share in growth.events.scars(growth.landscape, day)[: len(growth.events.fire_days)]:
        ash[pixels] = share
    others = (red_share * red_and_nir[0] + nir_share * red_and_nir[1]) * (1 + drying * growth.dryness(day)[part])
    water = np.clip((0.08 - ndvi_of(red_and_nir)) / 0.18, 0, 1)
    return np.concatenate([red_and_nir, others * (1 + water * (_OF_WATER - 1)) + ash[part] * _OF_ASH])
