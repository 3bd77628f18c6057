"""A job's variables, and which of its products can give each."""

import logging
from collections.abc import Iterable, Sequence
from itertools import combinations

from catalogs.errors import CatalogError
from catalogs.products import Product
from flows.job.model import Job
from fusion_core.variables import BANDS, Band, Variable, parse_variables

logger = logging.getLogger(__name__)

USUAL_COARSE = Job.model_fields["coarse"].default
SIX_BAND_COARSE = "modis-09A1-061"
"""Added to a job that names no coarse product, for the variables that the usual one cannot give."""

_FOR_NDVI = ("red", "nir", "ndvi")


def variables_of(job: Job, products: Sequence[Product]) -> tuple[Variable, ...]:
    """In the job's order, but with NDVI first. The ``products`` may have bands of their own to choose from."""
    bands = dict(BANDS)
    for product in products:
        for name, layer in product.bands.items():
            if layer.limits and bands.setdefault(name, Band(name, layer.limits, layer.unit)).unit != layer.unit:
                raise CatalogError(
                    f"The band '{name}' is in the unit {layer.unit} in {product.name}, and in {bands[name].unit} in "
                    "another product. Bring them to one unit with 'scale' and 'offset'."
                )
    variables = parse_variables(job.variables, bands) if job.variables else parse_variables([job.index])
    return tuple(sorted(variables, key=lambda variable: variable.name != "ndvi"))


def gives(product: Product, variable: Variable) -> bool:
    return set(variable.bands) <= product.bands.keys() or (variable.is_ndvi and "ndvi" in product.bands)


def narrowed(product: Product, variables: Iterable[Variable], job: Job) -> Product:
    """``product`` with only the bands that the job uses. Any ``index`` uses the same, as in every stored result."""
    given = (variable for variable in variables if gives(product, variable) or not job.variables)
    bands = (_FOR_NDVI if variable.is_ndvi or not job.variables else variable.bands for variable in given)
    return product.keeping({band for used in bands for band in used})


def require_bands(product: Product, variable: Variable) -> None:
    if not gives(product, variable):
        lacking = " and ".join(f"'{band}'" for band in variable.bands if band not in product.bands)
        raise CatalogError(
            f"{variable.name} needs {lacking}, for which product '{product.name}' names no asset. Add that under "
            "'products' in the job file, or choose another product or variable."
        )


def require_one_quantity(products: Sequence[Product], variable: Variable, job: Job) -> None:
    """Refuse products in which the variable's bands are really different bands.

    Without ``variables``, another band in red's place is a way to get another index. The bands of a product that is no
    kin of a built-in one may then be such others too, so it gets only a warning.
    """

    def meanings(product: Product) -> tuple[str, ...]:
        if variable.is_ndvi and "ndvi" in product.bands:
            return variable.bands if (meaning := product.meaning("ndvi")) == "ndvi" else (meaning,)
        return tuple(map(product.meaning, variable.bands))

    for pair in combinations(products, 2):
        if meanings(pair[0]) != meanings(pair[1]):
            ours, theirs = (f"{' and '.join(meanings(one))} in {one.name}" for one in pair)
            found = f"{variable.name} would be made of {ours}, but of {theirs}"
            if job.variables or all(one.kin for one in pair):
                raise CatalogError(
                    f"{found}. Two quantities cannot be fused. Name the same bands in both, or keep the products as "
                    "they are and choose the quantity with --variable."
                )
            logger.warning("%s, going by their names. Check that both hold the same quantity.", found)
