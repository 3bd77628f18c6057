"""The built-in Landsat, HLS and Sentinel-2 products, written as a job file would write them."""

from typing import Any

_LANDSAT_AEROSOL = {"asset": "qa_aerosol", "bits": [6, 7], "reject": [3], "optional": True}
_HLS_AEROSOL = {"asset": "Fmask", "bits": [6, 7], "reject": [3]}
HIGH_AEROSOL = (_LANDSAT_AEROSOL, _HLS_AEROSOL)
"""Results made without these rules can be continued with them, so they are no part of a result's identity."""

# Fill, dilated cloud, cirrus, cloud, shadow and snow. The "clear" bit is no guide: shadows carry it too.
_LANDSAT_CLOUDS = {"asset": "qa_pixel", "reject_bits": [0, 1, 2, 3, 4, 5], "reject": 0}


def _landsat_bands(**numbers: int) -> dict[str, Any]:
    """Each band with its own flag of saturation, which is the bit below its number on the satellite."""
    assets = {"swir1": "swir16", "swir2": "swir22"}
    return {
        band: {
            "asset": assets.get(band, band),
            "quality": [{"asset": "qa_radsat", "reject_bits": number - 1, "optional": True}],
        }
        for band, number in numbers.items()
    }


_LANDSAT = {
    "collection": ["landsat-c2-l2", "landsat-c2l2-sr"],
    "where": {"landsat:collection_category": "T1"},
    "red": "red",
    "nir": "nir08",
    **_landsat_bands(blue=2, green=3, swir1=6, swir2=7),
    "scale": 0.0000275,
    "offset": -0.2,
    "nodata": 0,
    "quality": [_LANDSAT_CLOUDS, {"asset": "qa_radsat", "reject_bits": [3, 4, 11], "optional": True}, _LANDSAT_AEROSOL],
    "snow": [{"asset": "qa_pixel", "bits": [0, 5], "keep": 0b100000}],
    "variants": [
        {
            "when": {"platform": "landsat-[457]"},
            **_landsat_bands(blue=1, green=2, swir1=5, swir2=7),
            "quality": [_LANDSAT_CLOUDS, {"asset": "qa_radsat", "reject_bits": [2, 3], "optional": True}],
        }
    ],
    "cadence_days": 16,
    "resolution": 30,
    "stamp": r"(?<=_\d{8})_\d{8}(?=_\d\d_)",
}

# On Sentinel-2, B05 to B07 are the red edge.
_HLS_S30 = {"nir": "B8A", "swir1": "B11", "swir2": "B12"}
_HLS = {
    "collection": ["hls2-l30", "hls2-s30", "HLSL30_2.0", "HLSS30_2.0"],
    "bands": {"blue": "B02", "green": "B03", "red": "B04", "nir": "B05", "swir1": "B06", "swir2": "B07"},
    "scale": 0.0001,
    "nodata": -9999,
    "quality": [{"asset": "Fmask", "reject_bits": [1, 2, 3, 4]}, _HLS_AEROSOL],
    "snow": [{"asset": "Fmask", "bits": [1, 4], "keep": 0b1000}],
    "variants": [{"when": {"collection": "*s30*"}, **_HLS_S30}, {"when": {"id": "HLS.S30.*"}, **_HLS_S30}],
    "cadence_days": 8,
    "resolution": 30,
}

_SENTINEL_2 = {
    "collection": ["sentinel-2-l2a", "sentinel-2-c1-l2a"],
    "bands": {"blue": "B02", "green": "B03", "red": "B04", "nir": "B08", "swir1": "B11", "swir2": "B12"},
    "scale": 0.0001,
    "offset": -0.1,
    "nodata": 0,
    "quality": [{"asset": "SCL", "keep": [4, 5, 6]}],
    "snow": [{"asset": "SCL", "keep": 11}, {"asset": "scl", "keep": 11}],
    "variants": [
        # Stored values have been 1000 higher since baseline 04.00, and older scenes were reprocessed too.
        {"when": {"s2:processing_baseline": "0[0-3].*"}, "offset": 0},
        {
            "when": {"collection": "sentinel-2-c1-l2a"},
            "bands": {band: band for band in ("blue", "green", "red", "nir")} | {"swir1": "swir16", "swir2": "swir22"},
            "quality": [{"asset": "scl", "keep": [4, 5, 6]}],
        },
    ],
    "cadence_days": 10,
    "resolution": 10,
    "stamp": r"_\d{8}T\d{6}$",
}


FINE: dict[str, dict[str, Any]] = {
    "landsat-c2-l2": _LANDSAT,
    "hls": _HLS,
    "hls2-l30": {**_HLS, "collection": ["hls2-l30", "HLSL30_2.0"]},
    "hls2-s30": {**_HLS, "collection": ["hls2-s30", "HLSS30_2.0"]},
    "sentinel-2-l2a": _SENTINEL_2,
}
