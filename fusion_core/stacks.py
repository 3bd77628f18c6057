"""Which of a caller's arrays give each wanted variable, and its values from them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from fusion_core.cubes import DIMS, checked_cube, dated_by_middles
from fusion_core.errors import FusionError, warn
from fusion_core.scene import to_days
from fusion_core.stored_values import Encoding, warn_if_not_reflectance
from fusion_core.tiling import Window
from fusion_core.variable_lists import variable_texts
from fusion_core.variables import BANDS, REFLECTANCE, Variable, parse_variables

(_NDVI,) = parse_variables(["ndvi"])
# STAC's common names, and MODIS's assets. Numbers such as B05 are left out, since they differ between sensors.
_ALIASES = {
    "blue": r"(sur_refl_b03(_1)?|nadir_reflectance_band3|\w+_days_blue_reflectance)",
    "green": r"(sur_refl_b04(_1)?|nadir_reflectance_band4|\w+_days_green_reflectance)",
    "red": r"(sur_refl_b01(_1)?|nadir_reflectance_band1|\w+_days_red_reflectance)",
    "nir": r"(nir08|sur_refl_b02(_1)?|nadir_reflectance_band2|\w+_days_nir_reflectance)",
    "swir1": r"(swir16|sur_refl_b06(_1)?|nadir_reflectance_band6)",
    "swir2": r"(swir22|sur_refl_b07(_1)?|nadir_reflectance_band7|\w+_days_mir_reflectance)",
    "ndvi": r"\w+_days_ndvi",
}
_WORD = re.compile(r"\b[A-Za-z]\w*")
_FLAGS = re.compile(r"(^|_)(qa|qc|scl|state|f?mask|cloud|quality|reliability|flags?|day_of)(_|$)", re.IGNORECASE)


@dataclass(frozen=True)
class Stack:
    """One series: its stored ``layers`` over ``(time, y, x)``, and how one variable follows from them."""

    layers: xr.Dataset
    encodings: Mapping[str, Encoding]
    formula: Variable | None = None
    """Without one, the only layer is the variable."""

    @property
    def has_red_and_nir(self) -> bool:
        return self.formula is not None and self.formula.is_ndvi

    def within(self, window: Window) -> "Stack":
        return replace(self, layers=self.layers.isel(dict(zip("yx", window.slices, strict=True))))

    def load(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The float32 ``(day, y, x)`` values, and for NDVI the ``(band, day, y, x)`` reflectance, red and NIR first."""
        days = to_days(self.layers["time"].values)
        images = {name: by_day(code.decode(self.layers[name].values), days) for name, code in self.encodings.items()}
        if self.formula is None:
            return next(iter(images.values())), None
        bands = np.stack(list(images.values()))
        used = bands[: len(self.formula.bands)]
        if self.has_red_and_nir:
            warn_if_not_reflectance(images["red"], self.encodings["red"].label)
        # No ground is 0 in every band. Bands that are still whole numbers may go further below 0 than reflectance does.
        is_fill = ~used.any(axis=0) | (used.min(axis=0) < REFLECTANCE[0] * np.maximum(used.max(axis=0), 1))
        return np.where(is_fill, np.float32(np.nan), self.formula(images)), bands if self.has_red_and_nir else None


class Wanted(NamedTuple):
    """A variable to fuse, under its name in the result."""

    name: str
    bounds: tuple[float, float] | None
    fine: Stack
    coarse: Stack | None


def by_day(images: np.ndarray, days: np.ndarray) -> np.ndarray:
    """float32 ``(time, y, x)`` images in order of day, with those of one day averaged."""
    if np.all(np.diff(days) > 0):
        return images
    merged = []
    for day in np.unique(days):
        same_day = images[days == day]
        with np.errstate(invalid="ignore"):
            merged.append(np.nansum(same_day, axis=0) / np.isfinite(same_day).sum(axis=0, dtype=np.float32))
    return np.stack(merged)


def wanted_variables(fine: object, coarse: object, variables: Iterable[str] | str | None = None) -> list[Wanted]:
    """Check the arguments of ``fuse`` that have these names, and find the layers for each variable."""
    fine_cube = _checked(fine, "fine")
    coarse_cube = None if coarse is None else dated_by_middles(_checked(coarse, "coarse"), fine_cube["time"].values)  # type: ignore[type-var]
    if isinstance(fine_cube, xr.DataArray) and variables is None:
        if isinstance(coarse_cube, xr.Dataset):
            raise FusionError(
                "coarse is a Dataset and fine is not. Pass both as Datasets, or pick one variable of coarse."
            )
        return [_only_variable(fine_cube, coarse_cube)]

    fine_layers = _as_dataset(fine_cube, "fine")
    coarse_layers = None if coarse_cube is None else _as_dataset(coarse_cube, "coarse")
    if isinstance(variables, str | Mapping):
        variables = variable_texts(variables)
    elif variables is None:
        variables = [str(name) for name in fine_layers if not _FLAGS.search(str(name))]
    texts = list(variables) if isinstance(variables, Iterable) else []
    if not texts or not all(isinstance(text, str) for text in texts):
        raise FusionError(
            f"variables is {variables!r:.80}. Name one or more, as in ['ndvi', 'red', 'ratio=nir / red']."
        )
    wanted = [_find(text, fine_layers, coarse_layers) for text in dict.fromkeys(texts)]
    names = ["quality", *(one.name + ending for one in wanted for ending in ("", "_sd"))]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise FusionError(f"The result would have two layers named '{repeated[0]}'. Rename or drop one variable.")
    if coarse_layers is not None and (alone := [one.name for one in wanted if one.coarse is None]):
        lack = f"coarse holds {_listed(coarse_layers)}, which cannot give {_listed(alone)}."
        if len(alone) == len(wanted):
            raise FusionError(f"{lack} Name its layers as in fine, or pass coarse=None.")
        warn(f"{lack} That is fused from the fine series alone.")
    return wanted


def _checked(cube: object, role: str) -> xr.DataArray | xr.Dataset:
    if not isinstance(cube, xr.DataArray | xr.Dataset):
        raise FusionError(f"{role} is a {type(cube).__name__}; pass an xarray DataArray or Dataset over {DIMS}.")
    return checked_cube(cube, role)  # type: ignore[type-var]


def _only_variable(fine: xr.DataArray, coarse: xr.DataArray | None) -> Wanted:
    """A DataArray is any one quantity, or else bands that give NDVI. Bands that only one series has are not used."""
    cubes = {"fine": fine} if coarse is None else {"fine": fine, "coarse": coarse}
    bands = {role: _red_and_nir_first(cube, role) for role, cube in cubes.items() if "band" in cube.dims}
    stacks = {}
    for role, cube in cubes.items():
        if role in bands:
            layers = bands[role][[name for name in bands[role] if all(name in one for one in bands.values())]]
            codes = {str(name): Encoding.of(layer, f"{role}'s {name}") for name, layer in layers.items()}
            stacks[role] = Stack(layers, codes, _NDVI)
        else:
            layers = cube.to_dataset(name="values").assign_attrs(cube.attrs)
            stacks[role] = Stack(layers, {"values": Encoding.of(cube, role)})
    return Wanted("ndvi", None, stacks["fine"], stacks.get("coarse"))


def _red_and_nir_first(cube: xr.DataArray, role: str) -> xr.Dataset:
    labels = [_standard_name(str(label)) for label in cube["band"].values]
    if any(labels.count(band) != 1 for band in _NDVI.bands):
        raise FusionError(f"{role} has the bands {labels}; NDVI needs one labelled 'red' and one labelled 'nir'.")
    layers = _split_bands(cube.assign_coords(band=labels), role)
    return layers[[*_NDVI.bands, *sorted(set(labels) - set(_NDVI.bands))]]


def _split_bands(cube: xr.DataArray, role: str) -> xr.Dataset:
    labels = [str(label) for label in cube["band"].values]
    if len(set(labels)) < len(labels):
        raise FusionError(f"{role} has the bands {labels}. Give each a label of its own.")
    return xr.Dataset({label: cube.isel(band=k, drop=True) for k, label in enumerate(labels)}, attrs=cube.attrs)


def _as_dataset(cube: xr.DataArray | xr.Dataset, role: str) -> xr.Dataset:
    layers = as_layers(cube, role)
    if flags := [name for name in layers if _FLAGS.search(str(name))]:
        warn(f"{role} holds {_listed(flags)}, which fuse does not apply. Mask the clouds first, and then drop that.")
    return layers


def as_layers(cube: xr.DataArray | xr.Dataset, role: str) -> xr.Dataset:
    """A checked cube as a Dataset with a layer for each band, and with the attributes of its first."""
    if isinstance(cube, xr.Dataset):
        layers = cube
    elif "band" in cube.dims:
        layers = _split_bands(cube, role)
    elif cube.name is None:
        raise FusionError(f"{role} is a DataArray without a name. Say what it holds, with {role}.rename(NAME).")
    else:
        layers = cube.to_dataset()
    return layers.assign_attrs(next(iter(layers.values())).attrs | layers.attrs)


def _standard_name(name: str) -> str:
    return next((band for band, alias in _ALIASES.items() if re.fullmatch(alias, name.lower())), name.lower())


def _layer_for(name: str, layers: xr.Dataset) -> str | None:
    """The layer of this very name, or else one that is the same quantity by another name."""
    same = [str(own) for own in layers if _standard_name(str(own)) == _standard_name(name)]
    return next((own for own in same if own.lower() == name.lower()), same[0] if same else None)


def _find(text: str, fine: xr.Dataset, coarse: xr.Dataset | None) -> Wanted:
    name, variable = _parse(text, fine)
    # A layer that shares its name with a caller's formula need not hold the same quantity.
    ready_made = None if "=" in text else name
    stack = _stack(_as_spelt(fine, text), "fine", variable, ready_made)
    if stack is None:
        raise FusionError(
            f"{name} needs {_listed(variable.bands if variable else [name])}, and fine holds {_listed(fine)}. Load "
            f"those bands, or rename the layers to the names {', '.join(BANDS)}."
        )
    coarse_stack = None if coarse is None else _stack(_as_spelt(coarse, text), "coarse", variable, ready_made)
    return Wanted(name, variable.bounds if variable else None, stack, coarse_stack)


def _as_spelt(layers: xr.Dataset, text: str) -> xr.Dataset:
    """Of two layers that are the same band, as nir and nir08 are, keep only the one that a formula names."""
    words = {word.lower() for word in _WORD.findall(text.partition("=")[2])}
    named = [str(own) for own in layers if str(own).lower() in words]
    bands = list(map(_standard_name, named))
    if twice := [own for own, band in zip(named, bands, strict=True) if bands.count(band) > 1]:
        raise FusionError(f"{_listed(twice)} count as one band. Work out {text!r:.80} first, and fuse it as a layer.")
    return layers.drop_vars([own for own in layers if own not in named and _standard_name(str(own)) in bands])


def _parse(text: str, fine: xr.Dataset) -> tuple[str, Variable | None]:
    """The name in the result, and the variable. That is None for a layer of the caller's own, such as temperature."""
    name, has_formula, formula = (part.strip() for part in text.partition("="))
    if has_formula:
        formula = _WORD.sub(lambda word: _standard_name(word[0]), formula)
        return name, parse_variables([f"{name}={formula}"])[0]
    is_alias = _standard_name(name) != name.lower()
    try:
        (variable,) = parse_variables([_standard_name(name) if is_alias else name])
    except FusionError:
        if _layer_for(name, fine):
            return name, None
        raise
    return name if is_alias or name in fine else variable.name, variable


def _stack(layers: xr.Dataset, role: str, variable: Variable | None, ready_made: str | None) -> Stack | None:
    """The variable from the layer ``ready_made``, or else from its bands. None if the series has neither."""
    if ready_made and (own := _layer_for(ready_made, layers)):
        formula = variable if variable and variable.is_band else None
        names, span = {formula.name if formula else "values": own}, variable.bounds if variable else None
    elif variable and all(_layer_for(band, layers) for band in variable.bands):
        formula, names, span = variable, {band: str(_layer_for(band, layers)) for band in variable.bands}, REFLECTANCE
    else:
        return None
    codes = {name: Encoding.of(layers[own], f"{role}['{own}']", span) for name, own in names.items()}
    return Stack(xr.Dataset({name: layers[own] for name, own in names.items()}, attrs=layers.attrs), codes, formula)


def _listed(names: Iterable[object]) -> str:
    return ", ".join(f"'{name}'" for name in names)
