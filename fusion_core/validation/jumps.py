"""Real jumps: hidden pixels whose nearest clear values before and after differ by far more than is usual."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

JUMP_DEVIATIONS = 4
"""A jump is a change of more than this many robust standard deviations."""
FEWEST_JUMPS = 100
"""Fewer hidden values at jumps than this are not scored, since one small patch would decide the score."""


class Jumps(NamedTuple):
    """The real jumps that a protocol's trials met. ``str`` says so in words."""

    size: float
    """The change that a jump must exceed, in the units of the images."""
    pixels: int
    """How many hidden values lay at a jump."""

    def __str__(self) -> str:
        if np.isnan(self.size):
            return "No pixel is clear in two images, so no jump can be found."
        meaning = (
            f"A real jump is a change of over {self.size:.3g} between the clear values before and after a hidden one "
            f"({JUMP_DEVIATIONS} robust standard deviations of the changes between successive clear values here)."
        )
        if self.pixels >= FEWEST_JUMPS:
            return f"{meaning} Of the hidden values, {self.pixels:,} lay at one."
        found = f"only {self.pixels}" if self.pixels else "none"
        return f"{meaning} Of the hidden values, {found} lay at one, and it takes {FEWEST_JUMPS} to score them."


def jump_size(fine: np.ndarray) -> float:
    """The change that a jump must exceed, in the units of ``fine``, which is ``(time, pixel)`` with NaN where missing.

    The standard deviation is that of the changes between each pixel's successive clear values. It is taken from their
    median size, so that the jumps themselves hardly raise it. The result is NaN if no pixel is clear twice.
    """
    latest, changes = np.full_like(fine[0], np.nan), []
    for image in fine:
        change = np.abs(image - latest)
        changes.append(change[np.isfinite(change)])
        latest = np.where(np.isfinite(image), image, latest)
    sizes = np.concatenate(changes)
    return float(JUMP_DEVIATIONS * np.median(sizes) / ndtri(0.75)) if len(sizes) else np.nan
