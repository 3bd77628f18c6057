"""Tell a reprocessed copy of an item from another part of the same pass."""

import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import date, datetime

from shapely.geometry.base import BaseGeometry

from catalogs.search.checks import Found
from catalogs.search.clips import is_whole
from catalogs.search.file_names import is_from_appeears
from catalogs.search.granule import Granule, Listing
from catalogs.search.omissions import Omissions
from catalogs.search.placing import shared_ground, true_grid
from catalogs.search.stated_grid import footprints

# Reprocessing may move the start of a data strip by a second or two, and a footprint's edge by a few pixels.
_SAME_STRIP_SECONDS = 10
_SAME_GROUND_SHARE = 0.98


def latest_copies(found: Sequence[Found], area: BaseGeometry, omissions: Omissions) -> list[Found]:
    """Without each item that a later copy of the same day replaces."""
    kept: dict[tuple[str, date], list[Found]] = defaultdict(list)
    for granule, listing in sorted(found, key=_age, reverse=True):
        later = kept[granule.product.acquisition(granule.id), granule.start]
        alike = (one for one, its in later if granule.tile or _replaces(its, listing, area))
        # Downloads have no footprints, and the two may have been clipped for different places.
        if any(not listing.contents or _covers(one, granule) for one in alike):
            omissions.leave_out(granule.product.name, granule.id, "replaced by a later processing")
        else:
            later.append((granule, listing))
    return [entry for copies in kept.values() for entry in copies]


def _age(entry: Found) -> tuple:
    granule, listing = entry
    collection = re.search(r"\.(?:h\d\dv\d\d|aid\d{4})\.(\d{3})", granule.id)
    return collection[1] if collection else "", listing.revision(granule.product), granule.version


def _covers(later: Granule, earlier: Granule) -> bool:
    grid = true_grid(later)
    is_the_scene = grid is None or (is_whole(grid) and not is_from_appeears(later.id))
    return is_the_scene or true_grid(earlier) is None or shared_ground(earlier, later) >= _SAME_GROUND_SHARE


def _replaces(later: Listing, earlier: Listing, area: BaseGeometry) -> bool:
    """Where a data strip ends, Sentinel-2 gives one tile and pass two items, whose ids differ as two copies' do."""
    if _are_other_strips(later.facts, earlier.facts):
        return False
    for new, old in zip(footprints(later.item), footprints(earlier.item), strict=False):
        wanted = part if (part := old.intersection(area)).area else old
        if wanted.intersection(new).area < _SAME_GROUND_SHARE * wanted.area:
            return False
    return True


def _are_other_strips(one: dict, other: dict) -> bool:
    """A strip's id holds the time when sensing began, and also the time of its processing."""
    strips = [str(facts.get("s2:datastrip_id") or "") for facts in (one, other)]
    starts = [datetime.fromisoformat(found[1]) for strip in strips if (found := re.search(r"_S(\d{8}T\d{6})", strip))]
    if len(starts) == 2:
        return abs((starts[0] - starts[1]).total_seconds()) > _SAME_STRIP_SECONDS
    same_baseline = one.get("s2:processing_baseline") == other.get("s2:processing_baseline")
    return all(strips) and strips[0] != strips[1] and same_baseline
