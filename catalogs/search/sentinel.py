"""Sentinel-2 in ESA's own terms, put in those of Planetary Computer, which the built-in product is written in."""

import re
from collections.abc import Callable
from datetime import datetime

from catalogs.access.documents import Json
from catalogs.search.file_names import SENTINEL_PRODUCT, Named, dated

METADATA = "MTD_MSIL2A.xml"
_BAND = re.compile(r"(?:L2A_)?(T\d\d[A-Z]{3})_(\d{8}T\d{6})_(\w{3}_[126]0m)\.(?:jp2|tiff?)")
_STRIP = re.compile(r"GRANULE/L2A_T\w{5}_A\d+_(\d{8}T\d{6})/")
_OWN_PROCESSING = "99.99"
_NO_BASELINE = f"its offset is unknown without its .SAFE folder's name or its {METADATA}; put it back in that folder"
_TEN_METRES, _SIXTY_METRES = ("B02", "B03", "B04", "B08", "AOT", "WVP", "TCI"), ("B01", "B09")
_PROPERTIES = {"processing:version": "s2:processing_baseline", "eopf:datastrip_id": "s2:datastrip_id"}


def band_key(name: str) -> str:
    """The key "B04" for "B04_10m". A copy at another resolution than the band's own, like "B04_20m", keeps its name."""
    band, _, size = name.partition("_")
    own_size = "10m" if band in _TEN_METRES else "60m" if band in _SIXTY_METRES else "20m"
    return band if size == own_size else name


def with_usual_keys(item: Json) -> Json:
    """An item of Copernicus Data Space with the usual keys beside its own. Any other item is returned as it is."""
    assets, properties = item["assets"], item["properties"]
    if "SCL_20m" not in assets and "B04_10m" not in assets:
        return item
    usual = {ours: properties[theirs] for theirs, ours in _PROPERTIES.items() if theirs in properties}
    return item | {
        "assets": {band_key(key): entry for key, entry in assets.items()} | assets,
        "properties": usual | properties,
    }


def is_band(name: str) -> bool:
    """Whether a file is named like a band of a Level 2A product."""
    return _BAND.fullmatch(name) is not None


def recognise(path: str, name: str, read_metadata: Callable[[], str]) -> Named | None:
    """The band file ``name`` of a .SAFE product. ``path`` or the metadata tells the baseline, and so the offset."""
    tile, moment, band = _BAND.findall(name)[0]
    try:
        facts = dated(datetime.fromisoformat(moment))
    except ValueError:
        return None

    def product_in(text: str) -> re.Match[str] | None:
        ours = [one for one in re.finditer(SENTINEL_PRODUCT, text) if (one[5], one[2][:8]) == (tile, moment[:8])]
        return ours[-1] if ours else None

    if (product := product_in(path) or product_in(read_metadata())) is None:
        return Named(f"{tile}_{moment}", "sentinel-2-l2a", band_key(band), facts, _NO_BASELINE)
    baseline, fault = f"{product[3]}.{product[4]}", ""
    if baseline == _OWN_PROCESSING:
        # That is Sen2Cor run by a user, which keeps the offset of its input.
        metadata = read_metadata()
        baseline = "04.00" if re.search(r"<BOA_ADD_OFFSET[^>]*>-1000", metadata) else "02.00"
        fault = "" if metadata else _NO_BASELINE
    facts |= {"platform": f"sentinel-2{product[1].lower()}", "s2:processing_baseline": baseline}
    if strip := _STRIP.search(path):
        facts["s2:datastrip_id"] = f"_S{strip[1]}"
    return Named(product[0], "sentinel-2-l2a", band_key(band), facts, fault)
