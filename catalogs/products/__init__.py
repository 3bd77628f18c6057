"""What each input product is, as data, and which provider serves it."""

from catalogs.products.fine import HIGH_AEROSOL
from catalogs.products.model import Index, Layer, Product, QualityRule, Role, built_in
from catalogs.products.providers import PROVIDERS, NotServed, find_provider, known_holes, resolve_product

BUILT_IN = built_in()

__all__ = [
    "BUILT_IN",
    "HIGH_AEROSOL",
    "PROVIDERS",
    "Index",
    "Layer",
    "NotServed",
    "Product",
    "QualityRule",
    "Role",
    "find_provider",
    "known_holes",
    "resolve_product",
]
