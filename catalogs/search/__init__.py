"""From a catalog, an area and dates to the list of input items."""

from catalogs.search.checks import check_login
from catalogs.search.find import Search, absent_tiles, find_granules, too_many_items
from catalogs.search.granule import Granule
from catalogs.search.holes import Hole, find_holes
from catalogs.search.index import GranuleIndex
from catalogs.search.omissions import Omissions

__all__ = [
    "Granule",
    "GranuleIndex",
    "Hole",
    "Omissions",
    "Search",
    "absent_tiles",
    "check_login",
    "find_granules",
    "find_holes",
    "too_many_items",
]
