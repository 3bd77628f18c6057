"""The built-in MODIS and VIIRS products, written as a job file would write them.

A key names an asset at Planetary Computer and, if spaces and underscores are ignored, a layer of NASA's own file.
"""

from typing import Any

Row = dict[str, Any]

_MARGINAL = 0.5
_MODIS = {"MOD": "terra", "MYD": "aqua"}
_MODIS_BANDS = {"red": 1, "nir": 2, "blue": 3, "green": 4, "swir1": 6, "swir2": 7}
_VIIRS_BANDS = {"red": "I1", "nir": "I2", "blue": "M3", "green": "M4", "swir1": "I3", "swir2": "M11"}
_VIIRS = ("VNP", "VJ1", "VJ2")


def _tiled(days: int, resolution: int, **settings: Any) -> Row:
    return {
        "scale": 0.0001,
        "period_days": days,
        "cadence_days": days,
        "date_from_id": True,
        "resolution": resolution,
        "tile_properties": ["modis:horizontal-tile", "modis:vertical-tile"],
        **settings,
    }


def _modis_13(size: str, resolution: int) -> Row:
    return _tiled(
        16,
        resolution,
        blue=f"{size}_16_days_blue_reflectance",
        red=f"{size}_16_days_red_reflectance",
        nir=f"{size}_16_days_NIR_reflectance",
        swir2=f"{size}_16_days_MIR_reflectance",
        ndvi={"asset": f"{size}_16_days_NDVI", "nodata": -3000, "valid": [-2000, 10000]},
        nodata=-1000,
        valid=[0, 10000],
        quality=[
            {"asset": f"{size}_16_days_pixel_reliability", "keep": {0: 1, 1: _MARGINAL}},
            # Cloudy or not produced, mixed cloud, snow, shadow.
            {"asset": f"{size}_16_days_VI_Quality", "reject_bits": [1, 10, 14, 15], "optional": True},
        ],
        day_of_year=f"{size}_16_days_composite_day_of_the_year",
    )


def _viirs_13(size: str, resolution: int) -> Row:
    return _modis_13(size, resolution) | {
        "ndvi": {"asset": f"{size}_16_days_NDVI", "nodata": -15000, "valid": [-10000, 10000]},
        "green": f"{size}_16_days_green_reflectance",
        # Its SWIR1 lies at 1.24 µm.
        "swir1": f"{size}_16_days_SWIR2_reflectance",
        "swir2": f"{size}_16_days_SWIR3_reflectance",
        # Excellent, good, acceptable and marginal, of twelve ranks.
        "quality": [{"asset": f"{size}_16_days_pixel_reliability", "keep": {0: 1, 1: 1, 2: _MARGINAL, 3: _MARGINAL}}],
        "cadence_days": 8,
    }


def _state(asset: str, **source: str) -> list[Row]:
    rules: list[Row] = [
        {"reject_bits": [2, 10, 12, 13, 15]},  # Shadow, internal cloud, snow, next to a cloud, internal snow.
        {"bits": [0, 1], "keep": [0, 3]},  # Cloud: clear, or not set.
        {"bits": [6, 7], "reject": 3},  # Aerosol: high.
        {"bits": [8, 9], "keep": {0: 1, 1: _MARGINAL}},  # Cirrus: none, small.
    ]
    return [{"asset": asset, **source, **rule} for rule in rules]


def _reflectance(days: int, resolution: int, bands: Row, quality: list[Row], **settings: Any) -> Row:
    return _tiled(days, resolution, bands=bands, nodata=-28672, valid=[-100, 16000], quality=quality, **settings)


def _modis_09(days: int, resolution: int, quality: list[Row], **settings: Any) -> Row:
    first_look = "_1" if days == 1 else ""
    # Only bands 1 and 2 are measured at 250 m.
    numbers = {band: number for band, number in _MODIS_BANDS.items() if resolution > 250 or number <= 2}
    bands = {band: f"sur_refl_b0{number}{first_look}" for band, number in numbers.items()}
    return _reflectance(days, resolution, bands, quality, **settings)


def _nadir(names: dict[str, str]) -> Row:
    """Each band has its own layer of quality. Those of red and nir apply to all."""
    rules = {
        band: {"asset": f"BRDF_Albedo_Band_Mandatory_Quality_{name}", "keep": {0: 1, 1: _MARGINAL}}
        for band, name in names.items()
    }
    common = [rules.pop("red"), rules.pop("nir")]
    bands = {
        band: {"asset": f"Nadir_Reflectance_{name}", "quality": [rules[band]] if band in rules else []}
        for band, name in names.items()
    }
    return _tiled(1, 500, nodata=32767, valid=[0, 32766], quality=common, bands=bands)


def _modis_at_nasa(prefix: str) -> dict[str, Row]:
    state_of_09ga = _state("state_1km_1", collection=f"{prefix}09GA_061")
    return {
        "13A2": _modis_13("1_km", 1000),
        "09GA": _modis_09(1, 500, [*_state("state_1km_1"), {"asset": "QC_500m_1", "bits": [2, 9], "keep": 0}]),
        "09GQ": _modis_09(1, 250, [*state_of_09ga, {"asset": "QC_250m_1", "bits": [4, 11], "keep": 0}]),
    }


_MODIS_ALSO_AS_COG = {
    "13Q1": _modis_13("250m", 250),
    "09Q1": _modis_09(
        8, 250, [*_state("sur_refl_state_250m"), {"asset": "sur_refl_qc_250m", "bits": [4, 11], "keep": 0}]
    ),
    "09A1": _modis_09(8, 500, _state("sur_refl_state_500m"), day_of_year="sur_refl_day_of_year"),
}

_VIIRS_FLAGS: list[Row] = [
    # Night and low sun; then cloud: confidently clear, probably clear.
    {"asset": "SurfReflect_QF1_1", "reject_bits": [4, 5], "bits": [2, 3], "keep": {0: 1, 1: _MARGINAL}},
    # Shadow, heavy aerosol, snow, and two tests for cirrus.
    {"asset": "SurfReflect_QF2_1", "reject_bits": [3, 4, 5, 6, 7]},
    # A fault in the sensor's record of band I1 or I2.
    {"asset": "SurfReflect_QF4_1", "reject_bits": [1, 2], "optional": True},
    # Snow, next to a cloud, thin cirrus; then high aerosol.
    {"asset": "SurfReflect_QF7_1", "reject_bits": [0, 1, 4], "bits": [2, 3], "reject": 3, "optional": True},
]
_VIIRS_ROWS = {
    "13A1": _viirs_13("500_m", 500),
    "13A2": _viirs_13("1_km", 1000),
    "09GA": _reflectance(1, 500, {band: f"SurfReflect_{name}_1" for band, name in _VIIRS_BANDS.items()}, _VIIRS_FLAGS),
    "43IA4": _nadir({"red": "I1", "nir": "I2", "swir1": "I3"}),
}

COARSE: dict[str, Row] = {
    **{
        f"modis-{code}-061": row | {"collection": [f"modis-{code}-061", *(f"{one}{code}_061" for one in _MODIS)]}
        for code, row in _MODIS_ALSO_AS_COG.items()
    },
    **{
        f"modis-{code}-061-{satellite}": row
        | {"collection": [f"modis-{code}-061", f"{prefix}{code}_061"], "where": {"platform": satellite}}
        for code, row in _MODIS_ALSO_AS_COG.items()
        for prefix, satellite in _MODIS.items()
    },
    "modis-43A4-061": _nadir({band: f"Band{number}" for band, number in _MODIS_BANDS.items()})
    | {"collection": ["modis-43A4-061", "MCD43A4_061"]},
    "modis-13A1-061": _modis_13("500m", 500) | {"collection": ["modis-13A1-061", "MOD13A1_061", "MYD13A1_061"]},
    # Stored results know these two with no `where`, so `is_of_other_satellite` tells their items apart.
    **{
        f"{prefix}13A1": _modis_13("500m", 500) | {"collection": [f"{prefix}13A1_061", "modis-13A1-061"]}
        for prefix in _MODIS
    },
    **{
        prefix + code: row | {"collection": f"{prefix}{code}_061"}
        for prefix in _MODIS
        for code, row in _modis_at_nasa(prefix).items()
    },
    **{
        prefix + code: row | {"collection": f"{prefix}{code}_002"}
        for prefix in _VIIRS
        for code, row in _VIIRS_ROWS.items()
    },
}

NASA_NAMES = {"MCD43A4": "modis-43A4-061"} | {
    prefix + code: f"modis-{code}-061-{satellite}"
    for code in _MODIS_ALSO_AS_COG
    for prefix, satellite in _MODIS.items()
}
"""NASA's names for the rows that are named after Planetary Computer's collections."""
