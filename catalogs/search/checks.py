"""What a product's items are checked for before any pixel is read."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from itertools import islice

from catalogs.access import buckets, documents, earthdata
from catalogs.errors import CatalogError, suggest
from catalogs.search.granule import GUESSED_TRACK, REPEAT_DAYS, Granule, Listing, asset_keys
from catalogs.search.omissions import Omissions
from catalogs.storage.clouds import copernicus

Found = tuple[Granule, Listing]


def without_unsure_offsets(found: Sequence[Found], omissions: Omissions) -> list[Found]:
    """Leave out Earth Search's first Sentinel-2 collection, unless the user has described it for themselves."""
    kept = []
    for granule, listing in found:
        flagged = "earthsearch:boa_offset_applied" in listing.item["properties"]
        if flagged and listing.collection == "sentinel-2-l2a" and not granule.value_keys:
            omissions.leave_out(granule.product.name, granule.id, "from a collection whose offset is unsure")
        else:
            kept.append((granule, listing))
    if found and not kept:
        raise CatalogError(
            f"{found[0][0].id} is from Earth Search's collection 'sentinel-2-l2a', whose items declare an offset that "
            "their pixels may already have had removed. Use its 'sentinel-2-c1-l2a' (--catalog earth-search does), "
            "or --catalog planetary-computer."
        )
    return kept


def check_assets(found: Sequence[Found]) -> None:
    """Refuse a product that fits none of its items. An odd item out is named later, as unreadable."""
    lacking = [_lacks(granule) for granule, _ in found]
    if found and all(lacking):
        (granule, listing), key = found[0], lacking[0][0]
        if listing.contents or any(asset.layer for asset in granule.assets.values()):
            raise CatalogError(
                f"Product '{granule.product.name}' reads the layer '{key}', which files such as {granule.id} do not "
                "have. Download them with all their layers, or set the keys under 'products' in the job file."
            )
        raise CatalogError(
            f"Product '{granule.product.name}' reads the asset '{key}', which items such as {granule.id} do not have. "
            f"{suggest(key, listing.item['assets'])} Asset keys are set under 'products' in the job file."
        )


def _lacks(granule: Granule) -> list[str]:
    recipe = granule.recipe
    needless = {rule.asset for rule in recipe.rules_for(recipe.bands) if rule.optional} | {recipe.day_of_year}
    ready_made, parts = recipe.bands.get("ndvi"), [recipe.bands[band] for band in {"red", "nir"} & recipe.bands.keys()]
    if ready_made and ready_made.asset in granule.assets:
        needless |= {layer.asset for layer in parts}
    elif ready_made and len(parts) == 2:
        needless.add(ready_made.asset)
    if recipe.role == "radar" and granule.value_keys:
        needless |= {layer.asset for layer in recipe.bands.values()}  # A pass has one or two of the polarisations.
    return [key for key in asset_keys(recipe) if key not in granule.assets and key not in needless]


def check_payment(found: Sequence[Found], requester_pays: bool) -> None:
    paid = ((granule, asset) for granule, _ in found for asset in granule.assets.values() if asset.requester_pays)
    for granule, asset in islice(paid, 1):
        where = f"The files of '{granule.product.name}' are in s3://{asset.href.split('/')[2]}"
        if not requester_pays:
            raise CatalogError(
                f"{where}, a requester-pays bucket: AWS bills your account for reading them. Pass --requester-pays, "
                "with AWS credentials set, to accept that, or use --catalog planetary-computer, which is free."
            )
        if buckets.login(asset.href).is_anonymous:
            raise CatalogError(
                f"{where}, and --requester-pays needs an account to bill. Set AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, and leave AWS_NO_SIGN_REQUEST unset."
            )


def check_login(granules: Sequence[Granule]) -> None:
    """Ask for one byte of one file behind NASA's or Copernicus' login, so that a refusal comes before any work."""
    hrefs = [asset.href for granule in reversed(granules) for asset in granule.assets.values()]
    for href in islice(filter(earthdata.needs_login, hrefs), 1):
        earthdata.get(href, {"Range": "bytes=0-0"}).close()
    for href in islice(filter(copernicus.holds, hrefs), 1):
        try:
            # A file that is missing is named when it is read.
            with suppress(documents.Refused):
                documents.read_range(href, 0, 1)
        except documents.AccessDenied:
            raise CatalogError(
                f"Copernicus Data Space refused its keys, which may have expired. {copernicus.HOW}"
            ) from None


def other_dates(listings: Sequence[Found]) -> str | None:
    """A warning if the ids of scenes hold other days than their ``datetime``, which is the one used."""
    odd = [granule for granule, _ in listings if abs(((_day_in(granule.id) or granule.day) - granule.day).days) > 1]
    if not odd:
        return None
    return (
        f"{len(odd)} items are dated otherwise than their ids say, such as {odd[0].id} on {odd[0].day}. They are "
        "taken by their datetime; repair the catalog if that is wrong."
    )


def _day_in(item_id: str) -> date | None:
    with suppress(ValueError):
        if found := re.match(r"(?:L[COTE]0\d_L2S._\d{6}|S2._MSIL2A)_(\d{8})", item_id):
            return date.fromisoformat(found[1])
    return None


def undated_pixels(found: Sequence[Found]) -> str | None:
    """A warning if items lack the asset that dates their pixels."""
    undated = [one for one, _ in found if one.recipe.day_of_year and one.recipe.day_of_year not in one.assets]
    if not undated:
        return None
    return (
        f"{len(undated)} of {len(found)} items, such as {undated[0].id}, have no asset "
        f"'{undated[0].recipe.day_of_year}'. Their pixels are dated by the middle of their period."
    )


def unknown_tracks(found: Sequence[Found]) -> str | None:
    """A warning if radar items do not tell their track."""
    unknown = [granule for granule, _ in found if granule.track.startswith(GUESSED_TRACK)]
    if not unknown:
        return None
    return (
        f"{len(unknown)} radar items, such as {unknown[0].id}, tell no track. Passes a multiple of {REPEAT_DAYS} days "
        "apart, as Sentinel-1's are, are taken for one. 'track' under 'products' in the job file finds it in an id."
    )


def other_scaling(found: Sequence[Found]) -> str | None:
    """A warning if items declare a scale or offset other than the product's, which is the one applied."""
    for granule, listing in found:
        for layer in filter(None, map(granule.recipe.layer, granule.recipe.bands)):
            entry = listing.item["assets"].get(layer.asset, {})
            band = {**entry, **(entry.get("raster:bands") or entry.get("bands") or [{}])[0]}
            for name in ("scale", "offset"):
                declared, ours = band.get(name, band.get(f"raster:{name}")), getattr(layer, name)
                if isinstance(declared, int | float) and not math.isclose(declared, ours, rel_tol=1e-4):
                    return (
                        f"{granule.id} declares {name} {declared:g} for '{layer.asset}', but product "
                        f"'{granule.product.name}' has {ours:g}, which is used. If the item is right, describe the "
                        "product under 'products' in the job file."
                    )
    return None
