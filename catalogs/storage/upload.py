"""Upload over any link: a slow upload is given more time, and a stalled one is tried again."""

from contextlib import suppress
from typing import Any

import obstore
from obstore.exceptions import GenericError

from catalogs.storage import connect

_PART_BYTES = 5 * 2**20  # The least that S3 and Google take.
_SMALL_BYTES = 2**16

_patience: dict[str, int] = {}


def upload(location: str, key: str, content: bytes, mode: Any, headers: Any) -> None:
    """Write ``key`` in the bucket at ``location``, in parts if it is large and unconditional.

    The library cannot tell a slow upload from a stalled one: it times each request up to its answer. So after a
    time-out, if the store still answers a small request, the link is taken to be slow, for later uploads too.
    """
    is_small = len(content) <= _SMALL_BYTES
    in_parts = mode == "overwrite" and len(content) > _PART_BYTES
    how: Any = {"use_multipart": in_parts, "chunk_size": _PART_BYTES, "max_concurrency": 1}
    last = len(connect.PATIENCE) - 1
    for attempt in range(last + 1):
        patience = 0 if is_small else _patience.get(location, 0)
        store = connect.connect(location, patience=patience)
        try:
            obstore.put(store, key, content, mode=mode, attributes=headers, **how)
            return
        except GenericError as error:
            # The library does not repeat a conditional write that may have arrived. The caller can tell if it did.
            is_unanswered = "Timeout" in str(error) or (mode != "overwrite" and "error sending request" in str(error))
            if not is_unanswered or attempt == last:
                raise
            with suppress(FileNotFoundError):
                obstore.head(connect.connect(location), key)
            if not is_small and "Timeout" in str(error):
                _patience[location] = min(patience + 1, last)
