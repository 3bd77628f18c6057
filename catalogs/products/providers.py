"""The catalogs known by name, and the choice of a product for one."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

from catalogs.errors import CatalogError, suggest
from catalogs.products.coarse import NASA_NAMES
from catalogs.products.model import Product, Role, built_in
from catalogs.products.radar import POLARISATIONS


class KnownHole(NamedTuple):
    """A period in which a provider is reported to lack items of the collections that begin with ``prefix``."""

    prefix: str
    first: date
    last: date
    advice: str


@dataclass(frozen=True)
class Provider:
    """A STAC API, and those of the built-in products' collections that it serves in a usable form."""

    name: str
    public_url: str
    collections: tuple[str, ...]
    holes: tuple[KnownHole, ...] = ()

    @property
    def url(self) -> str:
        """The API's address: a variable such as STACFUSE_EARTH_SEARCH_URL points the name at a mirror."""
        # Both are parts of NASA's one catalog, and so of its mirror.
        usual = PROVIDERS["earthdata"].url.replace("/LPCLOUD", "/ASF") if self.name == "asf" else self.public_url
        return os.environ.get(f"STACFUSE_{self.name.upper().replace('-', '_')}_URL", usual)

    @property
    def is_at_nasa(self) -> bool:
        return self.name in ("earthdata", "asf")

    def collections_of(self, product: Product) -> tuple[str, ...]:
        return tuple(name for name in product.collection if name in self.collections)


_MODIS = tuple(f"modis-{code}-061" for code in ("13Q1", "13A1", "09Q1", "09A1", "43A4"))
_AT_ASF = built_in()["opera-rtc"].collection
_AT_NASA = tuple(
    sorted({name for product in built_in().values() for name in product.collection if name.isupper()} - set(_AT_ASF))
)
_NO_MODIS = "lacks most MODIS from July to November 2025; --coarse-catalog earthdata has it"
_NO_HLS = "has no HLS before 2020; --catalog earthdata has it from 2013"
_NO_SENTINEL = "lacks most Sentinel-2 of 2017 to 2019 and of 2022; --catalog planetary-computer has it"
_NO_SUOMI = "has nothing from Suomi NPP after 2 November 2026; NOAA-20 goes on, as in --coarse VJ113A1"
PROVIDERS = {
    provider.name: provider
    for provider in (
        Provider(
            "planetary-computer",
            "https://planetarycomputer.microsoft.com/api/stac/v1",
            ("landsat-c2-l2", "hls2-l30", "hls2-s30", "sentinel-2-l2a", "sentinel-1-rtc", *_MODIS),
            (
                KnownHole("modis-", date(2025, 7, 1), date(2025, 11, 30), _NO_MODIS),
                KnownHole("hls2-", date(2013, 4, 11), date(2019, 12, 31), _NO_HLS),
            ),
        ),
        Provider(
            "earth-search",
            "https://earth-search.aws.element84.com/v1",
            ("landsat-c2-l2", "sentinel-2-c1-l2a"),
            (
                KnownHole("sentinel-2-c1", date(2017, 1, 1), date(2019, 12, 31), _NO_SENTINEL),
                KnownHole("sentinel-2-c1", date(2022, 1, 1), date(2022, 12, 31), _NO_SENTINEL),
            ),
        ),
        Provider("cdse", "https://stac.dataspace.copernicus.eu/v1", ("sentinel-2-l2a",)),
        Provider("usgs", "https://landsatlook.usgs.gov/stac-server", ("landsat-c2l2-sr",)),
        Provider(
            "earthdata",
            "https://cmr.earthdata.nasa.gov/stac/LPCLOUD",
            _AT_NASA,
            (KnownHole("VNP", date(2026, 11, 3), date.max, _NO_SUOMI),),
        ),
        Provider("asf", "https://cmr.earthdata.nasa.gov/stac/ASF", _AT_ASF),
    )
}


def find_provider(catalog: str) -> Provider | None:
    """The provider that ``catalog`` names, by its name, by its URL or by that of one of its collections."""
    wanted = re.sub(r"(?<=[^/])/collections/[^/]+$", "", catalog.strip().rstrip("/").lower())
    for provider in PROVIDERS.values():
        if wanted in (provider.name, provider.public_url, provider.url.rstrip("/").lower()):
            return provider
    return None


def known_holes(catalog: str, product: Product, first: date, last: date) -> list[str]:
    """A sentence for each of the provider's known holes in ``product`` from ``first`` to ``last``."""
    if (provider := find_provider(catalog)) is None:
        return []
    holes = [hole for hole in provider.holes if hole.first <= last and hole.last >= first]
    ours = (hole for hole in holes if any(name.startswith(hole.prefix) for name in product.collection))
    return list(dict.fromkeys(f"{provider.name} {hole.advice}" for hole in ours))


def is_of_other_satellite(product: Product, collection: str | None, item_id: str) -> bool:
    """Whether an item of Planetary Computer's 13A1, which holds Terra and Aqua, is of the one that is not wanted."""
    if collection != "modis-13A1-061":
        return False
    listed = {*product.collection, *built_in().get(product.name, product).collection}
    return f"{item_id[:7]}_061" in {"MOD13A1_061", "MYD13A1_061"} - listed and any(map(str.isupper, listed))


class NotServed(CatalogError):
    """A catalog has no collection of a product. Another may."""


def resolve_product(name: str, role: Role, catalog: str, custom: Mapping[str, Product]) -> Product:
    """The product called ``name``, as ``catalog`` serves it. A ``custom`` product hides a built-in of its name."""
    known = {**built_in(), **custom}
    spellings = {
        typed.lower(): key
        for typed, key in (NASA_NAMES | dict.fromkeys(_AT_ASF, "opera-rtc") | {key: key for key in known}).items()
    }
    spelt = name if name in known else spellings.get(name.lower())
    if spelt is None:
        fitting = [key for key, product in known.items() if product.role in (role, None)]
        fitting += NASA_NAMES if role == "coarse" else ()
        raise CatalogError(f"Unknown {role} product '{name}'. {suggest(name, fitting)}")
    product = known[spelt]
    if product.role not in (role, None):
        raise CatalogError(f"'{spelt}' is a {product.role} product: give it to --{product.role}, not --{role}.")
    if (role == "radar") != bool(product.bands.keys() & set(POLARISATIONS)):
        advice = "name the assets of vv and vh, or hh and hv" if role == "radar" else "give it to --radar"
        raise CatalogError(f"'{spelt}' cannot be the {role} series: {advice}.")
    provider = find_provider(catalog)
    if spelt in custom or provider is None:
        return product.model_copy(update={"name": spelt, "role": role})
    if collections := provider.collections_of(product):
        return product.model_copy(update={"collection": collections})
    other = next(other.name for other in PROVIDERS.values() if other.collections_of(product))
    flag = "--catalog" if role == "fine" else f"--{role}-catalog"
    raise NotServed(f"{provider.name} does not serve '{spelt}'. Pass {flag} {other}, or choose another product.")
