"""Check the dimensions and coordinates of a caller's cube, and give them the names and order that are used here."""

from typing import TypeVar

import numpy as np
import xarray as xr

from fusion_core.errors import FusionError, warn

DIMS = ("time", "y", "x")
CubeT = TypeVar("CubeT", xr.DataArray, xr.Dataset)

_FEWEST_COMPOSITES = 3
# MODIS and VIIRS begin a composite every 8 or 16 days, counted from 1 January.
_COMPOSITE_STEP_DAYS = 8
_DEKAD_STARTS = 1, 11, 21


def degree_names(cube: xr.DataArray | xr.Dataset) -> dict[str, str]:
    """The cube's own names for y and x, if they are latitude and longitude."""
    pairs = ("latitude", "longitude"), ("lat", "lon")
    return next(({"y": y, "x": x} for y, x in pairs if y in cube.dims and x in cube.dims), {})


def checked_cube(cube: CubeT, role: str) -> CubeT:
    """``cube`` over ``(time, y, x)``. A DataArray may have bands before those. ``role`` names it in messages."""
    if names := degree_names(cube):
        cube = cube.rename({own: axis for axis, own in names.items()}).assign_attrs(
            crs=cube.attrs.get("crs", "EPSG:4326")
        )
    if cube.sizes.get("band") == 1:
        cube = cube.isel(band=0, drop=True)
    if isinstance(cube, xr.Dataset):
        # Files often hold their CRS as a variable without dimensions.
        cube = cube.set_coords([name for name, layer in cube.items() if not {"y", "x"} & set(layer.dims)])
        if not cube.data_vars:
            raise FusionError(f"{role} has no variable over {DIMS}. Its dimensions are {tuple(cube.dims)}.")
        for name, layer in cube.items():
            _check_layer(layer, f"{role}['{name}']", may_have_bands=False)
    else:
        _check_layer(cube, role, may_have_bands=True)
    return _with_checked_coordinates(cube, role).transpose(..., *DIMS)


def _check_layer(layer: xr.DataArray, label: str, *, may_have_bands: bool) -> None:
    if set(layer.dims) - ({"band"} if may_have_bands else set()) != set(DIMS):
        besides = ", and may have 'band' too" if may_have_bands else ""
        raise FusionError(f"{label} has the dimensions {layer.dims}; it needs {DIMS}{besides}.")
    if 0 in layer.shape:
        raise FusionError(f"{label} is empty, with the sizes {dict(layer.sizes)}; it needs at least one image.")
    if layer.dtype.kind not in "fiu":
        raise FusionError(f"{label} holds {layer.dtype} values; it needs numbers, with NaN where they are missing.")


def _with_checked_coordinates(cube: CubeT, role: str) -> CubeT:
    for coordinate in (key for key in ("start", "end", "platform") if key in cube.coords):
        given = cube[coordinate].variable
        if set(given.dims) - {"time"}:
            raise FusionError(f"{role}.{coordinate} is over {given.dims}; it needs one value for each time.")
        cube = cube.assign_coords({coordinate: ("time", np.broadcast_to(given.values, cube.sizes["time"]))})
    for coordinate in (key for key in ("y", "x", "weight") if key in cube.coords):
        if cube[coordinate].dtype.kind not in "fiub":
            raise FusionError(f"{role}.{coordinate} holds {cube[coordinate].dtype} values; it needs numbers.")
    for coordinate in ("time", *(key for key in ("start", "end", "observed") if key in cube.coords)):
        dates = cube[coordinate]
        if dates.dtype.kind != "M" or (coordinate != "observed" and dates.isnull().any()):
            raise FusionError(
                f"{role}.{coordinate} must hold a date (datetime64) for every image; it holds {dates.dtype}."
            )
    if "start" in cube.coords and "end" in cube.coords and (cube["start"].values > cube["end"].values).any():
        raise FusionError(f"{role}.start is after {role}.end; they are the first and last day of each composite.")
    return cube


def dated_by_middles(coarse: CubeT, fine_times: np.ndarray) -> CubeT:
    """Move composites that are dated by their first day to their middle, or warn if their periods are not given."""
    dates = coarse["time"].values.astype("datetime64[D]")
    if "end" in coarse.coords:
        # A period with no start begins on its date.
        start, end = (coarse.coords.get(key, coarse["time"]).values.astype("datetime64[D]") for key in ("start", "end"))
        if (start == dates).all() and ("start" in coarse.coords or _look_like_first_days(np.unique(dates))):
            middles = (dates + (end - dates) // 2).astype("datetime64[ns]")
            return coarse.assign_coords(start=("time", start.astype("datetime64[ns]")), time=middles)
    elif _look_like_first_days(np.unique(dates)) and not np.isin(fine_times.astype("datetime64[D]"), dates).all():
        warn(
            "coarse seems to hold composites that are dated by their first day, as odc-stac dates them. That puts "
            "every change too early. Give their periods, as for 16 days: "
            "coarse.assign_coords(start=coarse.time, end=coarse.time + np.timedelta64(15, 'D')). "
            "For images of single days, give end=coarse.time."
        )
    return coarse


def _look_like_first_days(dates: np.ndarray) -> bool:
    into_year, into_month = ((dates - dates.astype(f"datetime64[{unit}]")).astype(int) for unit in "YM")
    on_starts = (into_year % _COMPOSITE_STEP_DAYS == 0).all() or np.isin(into_month + 1, _DEKAD_STARTS).all()
    return len(dates) >= _FEWEST_COMPOSITES and bool(on_starts)
