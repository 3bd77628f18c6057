"""The DOI of the data set that an item belongs to, as far as its id tells."""

import re

_DOIS = (
    (r"L[COTE]0[89]_L2", "10.5066/P9OGBGM6"),
    (r"LE07_L2", "10.5066/P9C7I13B"),
    (r"LT0[45]_L2", "10.5066/P9IAXOVV"),
    (r"HLS\.([LS]30)\.", r"10.5067/HLS/HLS\1.002"),
    (r"(M[OYC]D\w+)\.A\d{7}\.\w+\.(\d{3})", r"10.5067/MODIS/\1.\2"),
    (r"((?:VNP|VJ\d)\w+)\.A\d{7}\.\w+\.(\d{3})", r"10.5067/VIIRS/\1.\2"),
    (r"S2[A-Z]_.*L2A", "10.5270/S2_-znk9xsj"),
    (r"OPERA_L2_RTC-S1_", "10.5067/SNWG/OPERA_L2_RTC-S1_V1"),
)


def doi_of(item_id: str) -> str | None:
    return next((found.expand(doi) for pattern, doi in _DOIS if (found := re.match(pattern, item_id))), None)
