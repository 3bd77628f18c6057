"""What the three clouds have in common."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Login:
    """An endpoint and its credentials, as the configuration of ``obstore`` and as that of ``gdal``."""

    obstore: dict[str, str] = field(repr=False)
    gdal: dict[str, str] = field(repr=False)

    @property
    def is_anonymous(self) -> bool:
        return "skip_signature" in self.obstore


Source = Callable[[], Login]
"""Gives the login, with credentials that it renews when they are about to expire."""

UNSIGNED = {"skip_signature": "true"}


def variable(*names: str) -> str:
    """The value of the first of these environment variables that has one."""
    return next((os.environ[name] for name in names if os.environ.get(name)), "")


def is_on(*names: str) -> bool:
    return variable(*names).lower() in ("1", "yes", "true", "on")
