"""The exception that fusion raises for input it cannot use, and the one warning for input that it doubts."""

import difflib
import warnings
from collections.abc import Iterable


class FusionError(ValueError):
    """Unusable input or options. The message says what was found, where, and what to change."""


class NoClearPixel(FusionError):
    """There are fine images, but none of them shows the ground."""


class FusionWarning(UserWarning):
    """Input that was used, but is probably not what it should be, or input that was left out."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> FusionError:
    """An error for a mistyped ``name`` that offers the nearest known one."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    guess = f" Did you mean '{nearest[0]}'?" if nearest else ""
    listing = f"Choose from: {', '.join(choices)}." if choices else "There are none to choose from."
    return FusionError(f"Unknown {kind} '{name}'.{guess} {listing}")


def warn(message: str) -> None:
    warnings.warn(message, FusionWarning, stacklevel=2)
