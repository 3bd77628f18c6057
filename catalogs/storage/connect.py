"""From a path or URL to an obstore store, with the credentials of this moment."""

import os
from datetime import timedelta
from functools import lru_cache
from pathlib import Path
from typing import Any

from obstore.store import LocalStore, from_url

from catalogs.storage import clouds

PATIENCE = (30.0, 120.0, 600.0)
"""The seconds that a request may go without an answer: as a rule, and for uploads that have proved slower."""

# About a minute in all: enough for a store that sheds load, and short enough to wait for a message.
_RETRY: Any = {
    "max_retries": 14,
    "backoff": {"init_backoff": timedelta(seconds=0.25), "max_backoff": timedelta(seconds=10), "base": 3},
}
_TRIES_OF_A_STALLED_REQUEST = 3


def connect(location: str, *, login: clouds.Login | None = None, patience: int = 0) -> Any:
    """The store at an absolute path or a URL. ``patience`` is an index into :data:`PATIENCE`."""
    scheme, is_url, _ = location.partition("://")
    if not is_url:
        # Rooted at the drive, because the folder itself may not exist yet.
        return _drive(location)
    config = (login or clouds.login(location)).obstore if scheme in clouds.BUCKET_SCHEMES else {}
    # The login names the account of abfs://container@account.host, and obstore refuses to be told twice.
    location = clouds.without_account(location)
    return _connect(location, tuple(config.items()), PATIENCE[patience], _RETRY["max_retries"], os.getpid())


@lru_cache
def _drive(folder: str) -> Any:
    return LocalStore(Path(folder).anchor)


@lru_cache(maxsize=16)
def _connect(location: str, settings: tuple[tuple[str, str], ...], seconds: float, *_: object) -> Any:
    config: Any = dict(settings)
    # The read time-out starts again with every piece of an answer, so a download may be slow but must not stall.
    options: Any = {"read_timeout": timedelta(seconds=seconds), "timeout": timedelta(days=1)}
    if any(address.startswith("http://") for address in (location, *config.values())):
        options["allow_http"] = True
    retry = _RETRY | {"retry_timeout": timedelta(seconds=seconds * _TRIES_OF_A_STALLED_REQUEST)}
    return from_url(location, client_options=options, retry_config=retry, **config)
