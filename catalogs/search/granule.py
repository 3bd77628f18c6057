"""The record of one input item, and how a STAC item becomes one."""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, time, timedelta
from functools import cached_property
from urllib.parse import urlsplit
from uuid import uuid4

from catalogs.access.assets import Asset, CutOut, Reduction
from catalogs.access.documents import Json, absolute, is_remote
from catalogs.access.hdf import is_hdf
from catalogs.access.lattice import Window
from catalogs.access.signing import token_url
from catalogs.errors import redact
from catalogs.products import HIGH_AEROSOL, USUAL_BANDS, Product, split_key
from catalogs.search.contents import Contents, contents_of
from catalogs.search.stated_grid import stated_grid, tile_grid
from catalogs.storage.clouds import copernicus

MEMBER, IS_HDF = "stacfuse:member", "stacfuse:is_hdf"
"""Fields of a downloaded file's asset: its place in an archive, and that it is an HDF file whatever its name."""
GUESSED_TRACK, REPEAT_DAYS = "day ", 6
_PLATFORM_BY_ID = {"MOD": "terra", "MYD": "aqua", "MCD": "aqua+terra"}
_PLATFORM_BY_ID |= {"VNP": "suomi-npp", "VJ1": "noaa-20", "VJ2": "noaa-21"}
# A scene has the same version whether or not its aerosol flags are read, so that older results see no change.
_UNSIGNED = {rule["asset"] for rule in HIGH_AEROSOL if rule.get("optional")}
_REVISION_PROPERTIES = ("landsat:product_generated", "s2:generation_time", "updated", "created", "landsat:scene_id")


@dataclass(frozen=True)
class Granule:
    """One input item. ``start`` to ``end`` is inclusive; ``day`` is a scene's local solar day or a period's middle.

    ``version`` changes when the item is reprocessed. ``recipe`` is ``product`` with this item's variants applied.
    ``grid`` is None when neither the item nor its files tell where its pixels lie. ``absent_tiles`` are the MODIS
    tiles under the area in which the search found nothing of the product.
    """

    id: str
    product: Product = field(repr=False)
    platform: str
    start: date
    end: date
    day: date
    href: str | None
    version: str
    tile: str | None
    grid: Window | None = field(repr=False)
    recipe: Product = field(repr=False, hash=False)
    assets: Mapping[str, Asset] = field(repr=False, hash=False)
    absent_tiles: tuple[str, ...] = field(default=(), repr=False, compare=False)
    contents: Contents = field(default_factory=Contents, repr=False)
    track: str = ""
    """For radar: a label that the passes with one viewing geometry share."""

    @property
    def value_keys(self) -> list[str]:
        """The keys of the assets that hold measurements."""
        return [layer.asset for layer in self.recipe.bands.values() if layer.asset in self.assets]


@dataclass(frozen=True)
class Listing:
    """A STAC item as a catalog listed it. Its relative links start from ``base``."""

    item: Json
    base: str
    collection: str | None
    in_own_file: bool = False
    contents: str = ""
    """For files that no item describes: changes when they do."""

    @cached_property
    def facts(self) -> Json:
        """What a product's patterns can test."""
        item_id, properties = self.item["id"], self.item["properties"]
        platform = _platform(item_id, properties)
        return {**properties, "id": item_id, "collection": self.collection, "platform": platform}

    @property
    def states_a_grid(self) -> bool:
        return any("proj:transform" in fields for fields in (self.facts, *self.item["assets"].values()))

    def revision(self, product: Product) -> tuple[str, ...]:
        """Of two copies of one acquisition, the later has the greater revision."""
        stamp = re.search(product.stamp, self.item["id"])
        properties = self.item["properties"]
        dates = [str(properties.get(key) or "") for key in _REVISION_PROPERTIES]
        return (stamp[0] if stamp else "", *dates, *filter(None, [self.contents]))


@dataclass(frozen=True)
class Access:
    """What the job and its catalog say about getting at assets."""

    provider: str | None
    requester_pays: bool
    search: str = field(default_factory=lambda: uuid4().hex)


def to_granule(
    listing: Listing, product: Product, longitude: float, access: Access, wanted: tuple[float, float, float, float]
) -> Granule:
    """``longitude`` sets the solar day: one for the whole area, so that a pass across 180° keeps one date.

    ``wanted`` is the part of an HDF file to keep, in sinusoidal metres.
    """
    item, facts = listing.item, listing.facts
    recipe = product.for_item(facts)
    keys, tile = asset_keys(recipe), re.search(r"\.(h\d\dv\d\d)\b", item["id"])
    entries = {key: entry for key in keys if (entry := item["assets"].get(split_key(key)[0])) is not None}
    assets = {key: _part(_asset(entry, listing.base, facts, access), key, recipe) for key, entry in entries.items()}
    grid = stated_grid({**facts, **next(iter(entries.values()), {})}, item, product)
    files = sorted((entry for entry in item["assets"].values() if _is_hdf(entry)), key=_is_on_s3)
    if files and all(map(_is_hdf, entries.values())):
        file, cut_out = _asset(files[0], listing.base, facts, access), CutOut(tuple(keys), wanted)
        assets = {key: replace(file, layer=key, cut_out=cut_out) for key in keys}
        grid = tile_grid(tile[1], product.resolution) if tile else None
    names = [
        re.split(r"[/\\]", asset.href.partition("?")[0])[-1] for key, asset in assets.items() if key not in _UNSIGNED
    ]
    version = hashlib.sha256(repr((listing.revision(product), sorted(names))).encode()).hexdigest()[:16]
    contents = contents_of((entries.get(key) or files[0], asset.href) for key, asset in assets.items())
    files_version = hashlib.sha256(repr((listing.revision(product), contents.digest)).encode()).hexdigest()[:16]
    start, end = _period(facts, product, longitude)
    return Granule(
        id=item["id"],
        product=product,
        platform=facts["platform"] or product.name,
        start=start,
        end=end,
        day=start + timedelta((end - start).days // 2),
        href=_self_link(listing),
        version=version,
        tile=tile[1] if tile else None,
        grid=grid,
        recipe=recipe,
        assets={key: replace(asset, version=files_version, stated_grid=grid) for key, asset in assets.items()},
        contents=contents,
        track=_track(facts, product, start) if product.role == "radar" else "",
    )


def _track(facts: Json, product: Product, day: date) -> str:
    if product.track and (found := re.search(product.track, facts["id"])):
        return found[found.lastindex or 0].lstrip("0") or "0"
    if facts.get("sat:relative_orbit") is not None:
        return str(facts["sat:relative_orbit"])
    return f"{GUESSED_TRACK}{day.toordinal() % REPEAT_DAYS} {facts.get('sat:orbit_state') or ''}".strip()


def _part(file: Asset, key: str, recipe: Product) -> Asset:
    """The band of ``file`` that ``key`` names, in cells of the size that the product is read in."""
    return replace(file, band=split_key(key)[1], reduction=_reduction(key, recipe) if recipe.reduce > 1 else None)


def _reduction(key: str, recipe: Product) -> Reduction:
    band = next((band for band, layer in recipe.bands.items() if layer.asset == key), "")
    if (layer := recipe.layer(band)) is None:
        return Reduction(recipe.reduce, is_averaged=False)
    # A reflectance of 0 is fill, whether the product says so or not.
    is_reflectance = band in USUAL_BANDS and band != "ndvi"
    return Reduction(recipe.reduce, True, 0 if layer.nodata is None and is_reflectance else layer.nodata)


def _is_hdf(entry: Json) -> bool:
    return is_hdf(entry["href"]) or IS_HDF in entry


def _is_on_s3(entry: Json) -> bool:
    """NASA lists each file twice, and its buckets open only from inside one AWS region."""
    return entry["href"].startswith("s3://")


def asset_keys(recipe: Product) -> list[str]:
    """Every asset that a product may read from its own items, measurements first."""
    keys = [layer.asset for layer in recipe.bands.values()]
    keys += [rule.asset for rule in recipe.rules_for(recipe.bands) if rule.collection is None]
    return list(dict.fromkeys([*keys, recipe.day_of_year] if recipe.day_of_year else keys))


def _platform(item_id: str, properties: Json) -> str:
    """The id comes first where it tells: Planetary Computer has left MODIS's ``platform`` empty."""
    if item_id[:3] in _PLATFORM_BY_ID and item_id[3:5].isdecimal():
        return _PLATFORM_BY_ID[item_id[:3]]
    if landsat := re.match(r"L[COTE]0(\d)_", item_id):
        return f"landsat-{landsat[1]}"
    hls = re.match(r"HLS\.([LS]30)\.", item_id)
    names = str(properties.get("platform") or (f"hls-{hls[1]}" if hls else "")).lower().split(",")
    return "+".join(sorted(re.sub(r"[\s_]+", "-", name.strip()) for name in names))


def _period(facts: Json, product: Product, longitude: float) -> tuple[date, date]:
    first, last, moment = (_instant(facts.get(key)) for key in ("start_datetime", "end_datetime", "datetime"))
    end = None
    if product.date_from_id and (code := re.search(r"\.A(\d{7})(\.|$)", facts["id"])):
        start = datetime.strptime(code[1], "%Y%j").date()
    elif first and last and last - first > timedelta(hours=12):
        # A period that ends at midnight does not include the day that then begins.
        start, end = first.date(), (last - timedelta(microseconds=1)).date()
    elif moment := moment or first:
        # Midnight exactly is a date written as a time, not an overpass.
        is_label = moment.time() == time() or product.period_days
        start = (moment if is_label else moment + timedelta(hours=longitude / 15)).date()
    else:
        raise ValueError("it has no datetime or start_datetime")
    return start, start + timedelta(product.period_days - 1) if product.period_days else end or start


def _instant(text: str | None) -> datetime | None:
    if not text:
        return None
    moment = datetime.fromisoformat(text.upper())
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def _asset(entry: Json, base: str, facts: Json, access: Access) -> Asset:
    on_s3 = (entry.get("alternate") or {}).get("s3") or {}
    # USGS's web addresses lead to a login page; its bucket holds the same files.
    behind_login = access.provider == "usgs" or urlsplit(entry["href"]).hostname == "landsatlook.usgs.gov"
    if on_s3.get("href") and (behind_login or (access.requester_pays and on_s3.get("storage:requester_pays"))):
        entry = on_s3
    href = absolute(entry["href"], base)
    if href.startswith("s3://") and not copernicus.holds(href):
        declared = entry.get("storage:requester_pays", facts.get("storage:requester_pays"))
        pays = access.requester_pays or bool(declared) or href.startswith("s3://usgs-landsat/")
        return Asset(href, requester_pays=pays, search=access.search, member=entry.get(MEMBER))
    tokens = token_url(href, from_planetary_computer=access.provider == "planetary-computer")
    return Asset(href.partition("?")[0] if tokens else href, tokens, search=access.search, member=entry.get(MEMBER))


def _self_link(listing: Listing) -> str | None:
    links = [link["href"] for link in listing.item.get("links") or () if link.get("rel") == "self"]
    if links and is_remote(links[0]):
        return redact(links[0])
    return redact(listing.base) if listing.in_own_file else None
