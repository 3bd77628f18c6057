"""What each input product is, as data, and which provider serves it."""

from catalogs.products.fine import HIGH_AEROSOL
from catalogs.products.model import USUAL_BANDS, Index, Layer, Product, QualityRule, Role, built_in, split_key
from catalogs.products.providers import PROVIDERS, NotServed, find_provider, known_holes, resolve_product
from catalogs.products.radar import POLARISATIONS

BUILT_IN = built_in()

__all__ = [
    "BUILT_IN",
    "HIGH_AEROSOL",
    "POLARISATIONS",
    "PROVIDERS",
    "USUAL_BANDS",
    "Index",
    "Layer",
    "NotServed",
    "Product",
    "QualityRule",
    "Role",
    "find_provider",
    "known_holes",
    "resolve_product",
    "split_key",
]
