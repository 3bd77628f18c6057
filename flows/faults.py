"""Tell the faults that a user can act on from our own."""

from catalogs.errors import CatalogError
from fusion_core.errors import FusionError


def is_users_to_fix(error: BaseException) -> bool:
    """Whether the message says all there is to say, so that a traceback would only hide it."""
    return isinstance(error, CatalogError | FusionError | OSError | MemoryError)
