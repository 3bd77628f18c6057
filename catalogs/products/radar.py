"""The built-in Sentinel-1 products, written as a job file would write them. Both hold gamma0 as linear power."""

from typing import Any

POLARISATIONS = ("vv", "vh", "hh", "hv")

_SENTINEL_1 = {"bands": {name: name for name in POLARISATIONS}, "scale": 1, "cadence_days": 12}

RADAR: dict[str, dict[str, Any]] = {
    "sentinel-1-rtc": _SENTINEL_1 | {"collection": "sentinel-1-rtc", "nodata": -32768, "resolution": 10},
    "opera-rtc": _SENTINEL_1
    | {
        "collection": "OPERA_L2_RTC-S1_V1_1",
        # The other values are shadow, layover, both, and invalid.
        "quality": [{"asset": "mask", "keep": 0}],
        "resolution": 30,
        "track": r"_T(\d{3})-\d{6}-",
        "stamp": r"(?<=Z)_\d{8}T\d{6}Z(?=_S1)",
    },
}
