"""What every job loads, for a fork server to load once. It must leave no thread running."""

import gc
from importlib import import_module

from catalogs.simulation import simulate
from fusion_core import fuse

_OURS = ("flows.pipeline", "stacfuse._jobs", "fusion_core.methods.multiscale", "tests.support.jobs")
for name in (*_OURS, "stackstac", "odc.stac", "zarr", "rustac", "dask.threaded", "botocore.session"):
    import_module(name)

_farm = simulate(size=16)
fuse(_farm.fine()[:8], _farm.coarse()[:4], method="kalman")  # numba takes a second to load its first kernel.
gc.set_threshold(50_000)
gc.freeze()
