"""What the three clouds have in common."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from catalogs.errors import CatalogError

_ENDPOINT = re.compile(r"https?://([\w.-]+|\[[\da-f:.]+\])(:\d{1,5})?(/[\w.~%/-]*)?", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class Login:
    """An endpoint and its credentials, as the configuration of ``obstore`` and as that of ``gdal``."""

    obstore: dict[str, str] = field(repr=False)
    gdal: dict[str, str] = field(repr=False)

    def __post_init__(self) -> None:
        """obstore panics at what cannot go into a URL or a header. No value is repeated, since it may be a secret."""
        for name, value in self.obstore.items():
            if not value.isprintable() or (name == "region" and " " in value):
                raise CatalogError(
                    f"The bucket's {name.replace('_', ' ')} holds a line break or another stray character. "
                    "Remove it from the variable, file or secret that sets it."
                )
            if name in ("endpoint", "base_url") and not _ENDPOINT.fullmatch(value):
                raise CatalogError(
                    "The bucket's endpoint is not a plain URL. Write it as in https://host:9000, in AWS_ENDPOINT_URL, "
                    "GOOGLE_BASE_URL or AZURE_STORAGE_ENDPOINT."
                )

    @property
    def is_anonymous(self) -> bool:
        return "skip_signature" in self.obstore


Source = Callable[[], Login]
"""Gives the login, with credentials that it renews when they are about to expire."""

UNSIGNED = {"skip_signature": "true"}


def unset_empty_variables(prefixes: tuple[str, ...]) -> dict[str, str]:
    """Unset the empty environment variables that begin with one of ``prefixes``, and return the others.

    Docker Compose and CI services leave such variables behind. obstore, GDAL and the clouds' own
    libraries each read the environment and would take them at their word.
    """
    found = {name: os.environ.get(name, "") for name in os.environ if name.startswith(prefixes)}
    for name in [name for name, value in found.items() if not value.strip()]:
        del found[name]
        with suppress(KeyError):  # Another thread came first.
            del os.environ[name]
    return found


def variable(*names: str) -> str:
    """The value of the first of these environment variables that has one."""
    return next((os.environ[name] for name in names if os.environ.get(name)), "")


def is_on(*names: str) -> bool:
    return variable(*names).lower() in ("1", "yes", "true", "on")
