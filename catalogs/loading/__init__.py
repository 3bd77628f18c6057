"""From granules to masked, scaled arrays, one window at a time. Safe to call from many threads."""

from catalogs.loading.ahead import read_ahead
from catalogs.loading.coarse import CoarseCube, coarse_axis, coarse_lattice, load_coarse
from catalogs.loading.decoding import ReadOptions
from catalogs.loading.fine import FineCube, fine_axis, load_fine
from catalogs.loading.radar import RadarAxis, load_radar

__all__ = [
    "CoarseCube",
    "FineCube",
    "RadarAxis",
    "ReadOptions",
    "coarse_axis",
    "coarse_lattice",
    "fine_axis",
    "load_coarse",
    "load_fine",
    "load_radar",
    "read_ahead",
]
