"""What the name of a downloaded file says: NASA's granules, Landsat Collection 2 scenes and HLS."""

import re
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from catalogs.access.documents import Json

BUNDLE, GRANULE = "bundle", "granule"
_NASA = re.compile(r"(((?:M[OYC]D|VNP|VJ\d)\w+)\.A(\d{7})\.h\d\dv\d\d\.\d{3}\.\d{13})\.(?:hdf|h5|he5)", re.IGNORECASE)
_HLS = re.compile(r"(HLS\.([LS]30)\.T\w{5}\.(\d{7}T\d{6})\.v2\.0)\.(\w+)\.tiff?", re.IGNORECASE)
_LANDSAT = re.compile(r"(L[COTE]0(\d)_L2S[PR]_\d{6}_(\d{8})_\d{8}_02_(\w\w))(?:_(\w+)\.tiff?|\.tar)", re.IGNORECASE)
_LANDSAT_FLAGS = {"QA_PIXEL": "qa_pixel", "QA_RADSAT": "qa_radsat", "SR_QA_AEROSOL": "qa_aerosol"}
_OLI_BANDS, _TM_BANDS = {"SR_B4": "red", "SR_B5": "nir08"}, {"SR_B3": "red", "SR_B4": "nir08"}
_LANDSAT_LOCAL_HOUR = 10.25


class Named(NamedTuple):
    """A file of the item ``id``. ``key`` is its asset's, or BUNDLE for a tar of them, or GRANULE for an HDF file."""

    id: str
    collection: str
    """As a provider calls it. Of NASA's granules every version is taken for the current one."""
    key: str
    properties: Json


def recognise(name: str, longitude: float = 0.0) -> Named | None:
    """``longitude`` is the area's. A Landsat name has only the UTC day, which east of 154° is not the local one."""
    try:
        if found := _NASA.fullmatch(name):
            product, day = found[2].upper(), datetime.strptime(found[3], "%Y%j")
            return Named(found[1], f"{product}_{'061' if product[0] == 'M' else '002'}", GRANULE, _at(day))
        if found := _HLS.fullmatch(name):
            key = "Fmask" if found[4].lower() == "fmask" else found[4].upper()
            return Named(found[1], f"HLS{found[2].upper()}_2.0", key, _at(datetime.strptime(found[3], "%Y%jT%H%M%S")))
        if found := _LANDSAT.fullmatch(name):
            keys, band = _LANDSAT_FLAGS | (_OLI_BANDS if found[2] in "89" else _TM_BANDS), (found[5] or "").upper()
            hour = timedelta(hours=(_LANDSAT_LOCAL_HOUR - longitude / 15) % 24, microseconds=1)
            facts = _at(datetime.fromisoformat(found[3]) + hour) | {"landsat:collection_category": found[4].upper()}
            return Named(found[1].upper(), "landsat-c2-l2", keys.get(band, band) if band else BUNDLE, facts)
    except ValueError:
        return None
    return None


def with_named_assets(item: Json) -> Json:
    """One of CMR's items with the id and the asset keys that its files' names give, since its own are arbitrary."""
    named = {
        entry["href"]: found
        for entry in item["assets"].values()
        if (found := recognise(entry["href"].partition("?")[0].rpartition("/")[2]))
    }
    if not named:
        return item
    on_the_web_last = sorted(named, key=lambda href: not href.startswith("s3://"))
    assets = {named[href].key: {"href": href} for href in on_the_web_last}
    return item | {"id": named[on_the_web_last[0]].id, "assets": assets}


def _at(moment: datetime) -> Json:
    return {"datetime": moment.replace(tzinfo=UTC).isoformat()}
