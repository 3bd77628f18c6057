"""For Prefect's and Dask's own programs: collect garbage as rarely as stacfuse does. They start a fifth sooner."""

import atexit
import gc

gc.set_threshold(50_000)
atexit.register(gc.freeze)
