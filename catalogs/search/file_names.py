"""What the name of a downloaded file says: NASA's granules, their GeoTIFFs from AppEEARS, Landsat, HLS and OPERA."""

import re
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from catalogs.access.documents import Json
from catalogs.search.contents import stated_contents

BUNDLE, GRANULE = "bundle", "granule"
SENTINEL_PRODUCT = r"S2([A-Z])_MSIL2A_(\d{8}T\d{6})_N(\d\d)(\d\d)_R\d{3}_(T\d\d[A-Z]{3})_\d{8}T\d{6}"
_PACKED = r"(?:\.(?:tar|zip|tgz|gz|bz2|xz|7z|rar))+"
_COARSE = r"(?:M[OYC]D|VNP|VJ\d)\w+"
_NASA = re.compile(rf"(({_COARSE})\.A(\d{{7}})\.h\d\dv\d\d\.\d{{3}}\.\d{{13}})\.(?:hdf|h5|he5)", re.IGNORECASE)
# AppEEARS has written the day as doy2021145, as doy2021145000000 and as 20210525T000000.
_APPEEARS = re.compile(
    rf"({_COARSE})\.(\d{{3}})_+(\w+)_(?:doy(\d{{7}})(?:\d{{6}})?|(\d{{8}})T\d{{6}})[_.](aid\d{{4}})\.tiff?",
    re.IGNORECASE,
)
_HLS = re.compile(r"(HLS\.([LS]30)\.T\w{5}\.(\d{7}T\d{6})\.v2\.0)\.(\w+)\.tiff?", re.IGNORECASE)
_LANDSAT = re.compile(
    rf"(L[COTE]0(\d)_L2S[PR]_\d{{6}}_(\d{{8}})_\d{{8}}_02_(\w\w))(?:_(\w+)\.tiff?|{_PACKED})", re.IGNORECASE
)
_OPERA = re.compile(
    r"(OPERA_L2_RTC-S1_T\d{3}-\d{6}-IW\d_(\d{8}T\d{6})Z_\d{8}T\d{6}Z_S1\w_30_v[\d.]+)_([VH]{2}|mask)\.tiff?",
    re.IGNORECASE,
)
_SENTINEL_BUNDLE = re.compile(rf"({SENTINEL_PRODUCT})(?:\.SAFE)?{_PACKED}")
_LANDSAT_FLAGS = {"QA_PIXEL": "qa_pixel", "QA_RADSAT": "qa_radsat", "SR_QA_AEROSOL": "qa_aerosol"}
_LANDSAT_KEYS = ("blue", "green", "red", "nir08", "swir16", "swir22")
_OLI_BANDS, _TM_BANDS = (
    {f"SR_B{number}": key for number, key in zip(numbers, _LANDSAT_KEYS, strict=True)}
    for numbers in ("234567", "123457")
)
_LANDSAT_LOCAL_HOUR = 10.25
# What browsers and file managers add to a second copy, and what wget keeps of an address.
_ADDED = re.compile(
    r"^Copy of |(?:\?|%3F).*|(?: ?\([^)]*\)| - \w+| (?:copy|copie|copia|Kopie)| \d{1,2}|-\d{1,2})+(?=\.|$)",
    re.IGNORECASE,
)


class Named(NamedTuple):
    """A file of the item ``id``. ``key`` is its asset's, or BUNDLE for an archive, or GRANULE for an HDF file."""

    id: str
    collection: str
    """As a provider calls it. Of NASA's granules every version is taken for the current one."""
    key: str
    properties: Json
    fault: str = ""
    """Why the file cannot be used, though it is known."""

    def properties_at(self, longitude: float) -> Json:
        """A Landsat name has only the UTC day, which east of 154° is not the local one. The hour follows from there."""
        if self.collection != "landsat-c2-l2":
            return self.properties
        hour = timedelta(hours=(_LANDSAT_LOCAL_HOUR - longitude / 15) % 24, microseconds=1)
        return self.properties | dated(datetime.fromisoformat(self.properties["datetime"]) + hour)


def tidied(name: str) -> str:
    """A file's name without marks such as " (1)" and " - Copy"."""
    return _ADDED.sub("", name)


def recognise(name: str) -> Named | None:
    try:
        if found := _NASA.fullmatch(name):
            return Named(found[1], _at_nasa(found[2]), GRANULE, dated(datetime.strptime(found[3], "%Y%j")))
        if found := _APPEEARS.fullmatch(name):
            day = datetime.strptime(found[4], "%Y%j") if found[4] else datetime.fromisoformat(found[5])
            item_id = f"{found[1].upper()}.A{day:%Y%j}.{found[6].lower()}.{found[2]}"
            return Named(item_id, _at_nasa(found[1]), found[3], dated(day))
        if found := _HLS.fullmatch(name):
            key = "Fmask" if found[4].lower() == "fmask" else found[4].upper()
            return Named(found[1], f"HLS{found[2].upper()}_2.0", key, dated(datetime.strptime(found[3], "%Y%jT%H%M%S")))
        if found := _LANDSAT.fullmatch(name):
            keys, band = _LANDSAT_FLAGS | (_OLI_BANDS if found[2] in "89" else _TM_BANDS), (found[5] or "").upper()
            facts = dated(datetime.fromisoformat(found[3])) | {"landsat:collection_category": found[4].upper()}
            return Named(found[1].upper(), "landsat-c2-l2", keys.get(band, band) if band else BUNDLE, facts)
        if found := _OPERA.fullmatch(name):
            return Named(found[1], "OPERA_L2_RTC-S1_V1_1", found[3].lower(), dated(datetime.fromisoformat(found[2])))
        if found := _SENTINEL_BUNDLE.fullmatch(name):
            return Named(found[1], "sentinel-2-l2a", BUNDLE, dated(datetime.fromisoformat(found[3])))
    except ValueError:
        return None
    return None


def is_from_appeears(item_id: str) -> bool:
    return re.search(r"\.A\d{7}\.aid\d{4}\.", item_id) is not None


def _at_nasa(product: str) -> str:
    return f"{product.upper()}_{'061' if product[0] in 'Mm' else '002'}"


def with_named_assets(item: Json) -> Json:
    """One of CMR's items with the id and the asset keys that its files' names give, since its own are arbitrary."""
    entries = {entry["href"]: entry for entry in item["assets"].values()}
    named = {href: found for href in entries if (found := recognise(href.partition("?")[0].rpartition("/")[2]))}
    if not named:
        return item
    on_the_web_last = sorted(named, key=lambda href: not href.startswith("s3://"))
    assets = {named[href].key: {"href": href} | stated_contents(entries[href]) for href in on_the_web_last}
    return item | {"id": named[on_the_web_last[0]].id, "assets": assets}


def dated(moment: datetime) -> Json:
    return {"datetime": moment.replace(tzinfo=UTC).isoformat()}
