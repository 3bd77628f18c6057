"""xarray's way in to the ``stacfuse`` engine, which it imports whenever it opens a file."""

from stacfuse._neighbours import share_names

share_names()

from catalogs.xarray_engine import Engine  # noqa: E402

__all__ = ["Engine"]
