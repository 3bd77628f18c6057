"""``xarray.open_dataset(OUT, engine="stacfuse")``: the newest revision of a result, read lazily.

xarray imports this module whenever it opens a file, so the rest of the package is imported only when needed.
"""

from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint


class Engine(BackendEntrypoint):
    description = "Open the newest revision of a stacfuse result, from a folder, a bucket or the web."

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: Any = None,
        group: str | None = None,
        mask_and_scale: Any = True,
        decode_times: Any = True,
        decode_coords: Any = True,
        decode_timedelta: Any = False,
    ) -> xr.Dataset:
        """The dataset stays on the revision that it opened. ``group="observations"`` gives the inputs."""
        from catalogs.lazy_cube import open_cube
        from catalogs.result import Result, open_result

        result = filename_or_obj if isinstance(filename_or_obj, Result) else open_result(filename_or_obj)
        return open_cube(
            result.store,
            result.manifest,
            group,
            drop_variables=drop_variables,
            mask_and_scale=mask_and_scale,
            decode_times=decode_times,
            decode_coords=decode_coords,
            decode_timedelta=decode_timedelta,
        )
