"""Sentinel-2 in ESA's own terms, put in those of Planetary Computer, which the built-in product is written in."""

from catalogs.access.documents import Json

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
