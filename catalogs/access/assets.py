"""Where an input file is."""

from dataclasses import dataclass, field
from typing import NamedTuple

from catalogs.access.lattice import Window


class ReadFailure(Exception):
    """One file could not be read; the message is the short reason."""


class CutOut(NamedTuple):
    """What a job needs of an HDF file: ``layers``, inside sinusoidal ``bounds`` (west, south, east, north)."""

    layers: tuple[str, ...]
    bounds: tuple[float, float, float, float]


class Reduction(NamedTuple):
    """Each square of ``factor`` cells a side is read as one: their mean, or for flags the middle one."""

    factor: int
    is_averaged: bool
    fill: float | None = None
    """The stored value that a mean leaves out, in a file that states no nodata of its own."""


class Member(NamedTuple):
    """A file inside an archive. ``names`` lead to it through any archives in between."""

    names: tuple[str, ...]
    size: int
    offset: int | None
    """Where its bytes lie in the outermost archive, if they lie there as they are."""

    @property
    def is_compressed(self) -> bool:
        return self.offset is None


@dataclass(frozen=True)
class Asset:
    """Where a file is and how to get at it. ``href`` carries no token of ours.

    ``search`` marks the search that found it. What was cached for one search is not trusted in the next.
    """

    href: str = field(repr=False)
    token_url: str | None = None
    requester_pays: bool = False
    search: str = field(default="", repr=False, compare=False)
    member: Member | None = None
    """The file itself, if ``href`` is an archive that holds it."""
    layer: str | None = None
    cut_out: CutOut | None = None
    """The layer, and all that is wanted along with it, if ``href`` is an HDF file."""
    band: int | None = None
    """The number of the band, from 1, in a file that has several."""
    reduction: Reduction | None = None
    version: str = ""
    """Changes when another file takes the same address."""
    stated_grid: Window | None = field(default=None, repr=False, compare=False)
    """Where its item says that it lies. That gives the coordinate system of a file that has none."""
