"""From ``NAME`` and ``NAME=FORMULA``, as users write them, to variables."""

import re
import textwrap
from collections.abc import Iterable, Mapping

from fusion_core.errors import FusionError
from fusion_core.variables.formula import names_in, parse_formula
from fusion_core.variables.published import is_published, published_indices
from fusion_core.variables.variable import BANDS, Band, Variable

_RED_AND_NIR = (("red", BANDS["red"]), ("nir", BANDS["nir"]))
# Stored results rest on these two, so they must not follow a change in the published list.
_FIXED = {
    "ndvi": Variable("ndvi", "NDVI", "(nir - red) / (nir + red)", _RED_AND_NIR, "vegetation"),
    "evi2": Variable("evi2", "EVI2", "2.5 * (nir - red) / (nir + 2.4 * red + 1)", _RED_AND_NIR, "vegetation"),
}
# Fusion is in float32, and squares its values.
_LARGEST_USUAL, _LEAST_SPREAD, _LEAST_SHARE = 1e12, 1e-6, 1e-4
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,39}")
# A result has layers, assets and coordinates of these names.
_TAKEN = re.compile(
    r"quality|gap_days|radar|visual|true_colou?r|thumbnail|time|x|y|latitude|longitude|spatial_ref|observations"
    r"|(.+_)?(sd|fine|coarse|coarse_lag)|con|prn|aux|nul|(com|lpt)\d"
)


def parse_variables(texts: Iterable[str], bands: Mapping[str, Band] = BANDS) -> tuple[Variable, ...]:
    """Each text is a band, a published index or ``NAME=FORMULA``. One that is given twice counts once.

    ``bands`` holds every band that a name or a formula may refer to.
    """
    variables: dict[str, Variable] = {}
    for text in texts:
        name, has_formula, formula = (part.strip() for part in text.partition("="))
        variable = _of_formula(name, formula, bands) if has_formula else _named(name, bands)
        if (earlier := variables.setdefault(variable.name.lower(), variable)).formula != variable.formula:
            raise FusionError(
                f"'{variable.name}' is given as both {earlier.formula} and {variable.formula}. Rename one of them."
            )
    return tuple(variables.values())


def _named(name: str, bands: Mapping[str, Band]) -> Variable:
    key = name.lower()
    if key in bands:
        _check_name(key)
        return Variable(key, bands[key].title, key, ((key, bands[key]),))
    if key in _FIXED:
        return _FIXED[key]
    indices = published_indices()
    # BAI and BaI are two indices. The one in capitals is the better known.
    for spelling in (name, name.upper(), *(known for known in indices if known.lower() == key)):
        if spelling in indices:
            return indices[spelling]
    if re.search(r"[-+*/()]", name):
        raise FusionError(f"The formula {name!r:.80} has no name. Write it as NAME=FORMULA, as in ratio=nir / red.")
    # No nearest name is offered, since NDMI and NDVI differ by one letter and in all that they mean.
    fault = f"Unknown variable {name!r:.60}."
    if is_published(name):
        fault = f"The index {name} needs more than the bands {', '.join(BANDS)}."
    listing = textwrap.fill(", ".join(sorted({known.lower() for known in indices})), 110)
    raise FusionError(
        f"{fault} Choose a band ({', '.join(bands)}), write NAME=FORMULA, or choose a published index:\n{listing}"
    )


def _of_formula(name: str, formula: str, bands: Mapping[str, Band]) -> Variable:
    _check_name(name)
    if name.lower() in bands:
        raise FusionError(f"'{name}' is a band, and cannot name a formula. Choose another name.")
    try:
        used = names_in(parse_formula(formula))
    except FusionError as error:
        raise FusionError(f"Cannot use the variable '{name}'. {error}") from None
    if unknown := [band for band in used if band not in bands]:
        raise FusionError(f"The formula of '{name}' holds {unknown[0]!r:.60}. The bands are: {', '.join(bands)}.")
    if not used:
        raise FusionError(f"The formula of '{name}' holds no band. The bands are: {', '.join(bands)}.")
    variable = Variable(name, name, " ".join(formula.split()), tuple(one for one in bands.items() if one[0] in used))
    low, high = variable.usual
    if not low < high:
        raise FusionError(f"The formula of '{name}' gives no finite values that vary with the ground. Correct it.")
    if (largest := max(-low, high)) > _LARGEST_USUAL or high - low < max(_LEAST_SPREAD, largest * _LEAST_SHARE):
        raise FusionError(
            f"The formula of '{name}' mostly gives {low:.7g} to {high:.7g}, which is too large or varies too little "
            "to be fused. Change its constants to bring it nearer to the range 0 to 1."
        )
    return variable


def _check_name(name: str) -> None:
    if not _NAME.fullmatch(name):
        raise FusionError(f"Cannot name a variable {name!r:.60}. Use up to 40 letters, digits and _, a letter first.")
    if _TAKEN.fullmatch(name.lower()):
        raise FusionError(f"Cannot name a variable '{name}', since a result has its own use for that. Choose another.")
