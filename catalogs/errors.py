"""The faults that a user can act on, and the scrubbing that keeps secrets out of their messages."""

import difflib
import re
from collections.abc import Iterable, Mapping
from numbers import Integral

_URL_QUERY = re.compile(r"(?P<address>[a-z][a-z0-9+]*://[^\s?'\"]*)\?[^\s'\")]*", re.IGNORECASE)
# Where NASA asks a user to accept its terms. The page needs this query, which is public.
_TERMS_PAGE = re.compile(r"https://urs\.earthdata\.nasa\.gov/\w+\?client_id=[\w-]+")
# In abfs://container@account.dfs.core.windows.net, what comes before the @ is no login.
_URL_LOGIN = re.compile(r"(?<=://)(?![a-z\d-]+@\w+\.(?:dfs|blob)\.)[^\s/@'\"]+@")
_SECRET_FIELD = re.compile(r"\b(sig|token|signature|credential|api[_-]?key)=[^\s&'\")]+", re.IGNORECASE)
_FAILURES_SHOWN = 10


class CatalogError(Exception):
    """A fault whose message says what was found, where, and what to change."""


class NoInputs(CatalogError):
    """The catalogs list no items of a series that the job needs, for its area and dates."""


class NoSupportingInputs(NoInputs):
    """There are fine items, but none of the coarse or radar ``products`` that were to go with them."""

    def __init__(self, message: str, products: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.products = tuple(products)


class ServiceError(CatalogError):
    """A server or a store kept failing. The same request may succeed later."""


class UnreadableInputs(CatalogError):
    """Input items whose pixels could not be read: ``failures`` maps each id to the reason."""

    def __init__(self, failures: Mapping[str, str]) -> None:
        self.failures = {item: redact(reason) for item, reason in sorted(failures.items())}
        super().__init__(self.failures)

    def __str__(self) -> str:
        lines = [f"  {item}: {reason}" for item, reason in self.failures.items()]
        if len(lines) > _FAILURES_SHOWN:
            lines[_FAILURES_SHOWN:] = [f"  and {len(lines) - _FAILURES_SHOWN} more"]
        count = "1 input item" if len(self.failures) == 1 else f"{len(self.failures)} input items"
        advice = "Repair them or try again later, or pass --skip-unreadable to go on and list them in the catalog."
        return "\n".join([f"Could not read {count}:", *lines, advice])


def redact(text: str) -> str:
    """Strip logins and query strings, where tokens travel, from every URL in ``text``."""
    without_queries = _URL_QUERY.sub(
        lambda url: url[0] if _TERMS_PAGE.fullmatch(url[0]) else url["address"], _URL_LOGIN.sub("", text)
    )
    return _SECRET_FIELD.sub("[secret]", without_queries)


def require_whole(least: int, **values: object) -> None:
    """Refuse any of the keywords that is neither None nor a whole number of at least ``least``."""
    for name, value in values.items():
        if value is not None and (isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least):
            raise CatalogError(f"Cannot use {value!r} for {name}: it must be a whole number of at least {least}.")


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest of ``known`` to a mistyped ``name``, or else lists them all."""
    choices = sorted(known)
    spellings = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.lower(), spellings, n=1, cutoff=0.5)
    return f"Did you mean '{spellings[nearest[0]]}'?" if nearest else f"Choose from: {', '.join(choices)}."
