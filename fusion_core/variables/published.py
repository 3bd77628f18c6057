"""The published indices that the six bands can give, from the Awesome Spectral Indices list in ``spyndex``."""

import re
from functools import cache

from fusion_core.variables.variable import BANDS, Variable

_BANDS = {"B": "blue", "G": "green", "R": "red", "N": "nir", "S1": "swir1", "S2": "swir2"}
# The middles of Landsat 8's bands, in nanometres.
_WAVELENGTHS = {"lambdaG": 561, "lambdaR": 655, "lambdaN": 865, "lambdaS1": 1609, "lambdaS2": 2201}
# The list has one default for each symbol, whichever index uses it. Its L is EVI's; the soil-adjusted indices mean 0.5.
_SOIL_ADJUSTMENT = {"L": 0.5}
_OWN_CONSTANTS: dict[str, dict[str, float]] = {
    "EVI": {"L": 1},
    "EVI2": {"L": 1},
    "NDPI": {"alpha": 0.74},
    "sNIRvNDPI": {"alpha": 0.74},
    "NDWIns": {"alpha": 2},
}
# Kaufman and Tanré (1992) correct red by blue less red. The list has the two swapped, which leaves only blue.
_SWAPPED = ("ARVI", "SARVI")
_SYMBOL = re.compile(r"\b[A-Za-z]\w*")


@cache
def published_indices() -> dict[str, Variable]:
    """Each index under the name that its authors gave it. The variable's own name is that in lower case."""
    import spyndex

    defaults = {name: constant.default for name, constant in spyndex.constants.items() if constant.default is not None}
    indices = {}
    for name, index in spyndex.indices.items():
        terms: dict = defaults | _WAVELENGTHS | _SOIL_ADJUSTMENT | _OWN_CONSTANTS.get(name, {}) | _BANDS
        if set(index.bands) <= terms.keys():
            formula = index.formula.replace("(R-B)", "(B-R)") if name in _SWAPPED else index.formula
            used = {_BANDS[symbol] for symbol in index.bands if symbol in _BANDS}
            inputs = tuple(entry for entry in BANDS.items() if entry[0] in used)
            about = index.application_domain, index.reference
            indices[name] = Variable(name.lower(), name, _with_terms(formula, terms), inputs, *about)
    return indices


def is_published(name: str) -> bool:
    """Whether the list has an index of this name, whatever bands it needs."""
    import spyndex

    return name.lower() in map(str.lower, spyndex.indices)


def _with_terms(formula: str, terms: dict) -> str:
    return _SYMBOL.sub(lambda symbol: str(terms[symbol[0]]), formula)
