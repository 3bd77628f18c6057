"""A job's variables, and which of its products can give each."""

from collections.abc import Iterable, Sequence

from catalogs.errors import CatalogError
from catalogs.products import Product
from flows.job.model import Job
from fusion_core.variables import BANDS, Band, Variable, parse_variables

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
    variables = parse_variables(job.variables or [job.index], bands)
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


def require_one_quantity(products: Sequence[Product], variable: Variable) -> None:
    """Refuse products in which the variable's bands are really different bands."""

    def meanings(product: Product) -> tuple[str, ...]:
        if variable.is_ndvi and "ndvi" in product.bands:
            return variable.bands if (meaning := product.meaning("ndvi")) == "ndvi" else (meaning,)
        return tuple(map(product.meaning, variable.bands))

    for product in products[1:]:
        if meanings(product) != meanings(products[0]):
            ours, theirs = (f"{' and '.join(meanings(one))} in {one.name}" for one in (products[0], product))
            raise CatalogError(
                f"{variable.name} would be made of {ours}, but of {theirs}. Two quantities cannot be fused. Name the "
                "same bands in both, or keep the products as they are and choose the quantity with --variable."
            )
