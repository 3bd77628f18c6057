"""Where release 0.1.0 kept the built-in products."""

from catalogs.products import BUILT_IN

__all__ = ["BUILT_IN"]
