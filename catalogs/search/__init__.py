"""From a catalog, an area and dates to the list of input items."""

from catalogs.search.checks import check_login
from catalogs.search.find import find_granules
from catalogs.search.granule import Granule
from catalogs.search.holes import Hole, find_holes
from catalogs.search.omissions import Omissions

__all__ = ["Granule", "Hole", "Omissions", "check_login", "find_granules", "find_holes"]
