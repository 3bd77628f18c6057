"""Matplotlib figures in the reports' style, as images to embed."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

ACCENT = "#1b7f5c"
MUTED = "#8a949e"
COLOURS = (ACCENT, "#d55e00", "#0072b2", "#cc79a7", "#e69f00", "#56b4e9", "#5e3c99", "#8c510a", "#222222")
"""For lines; they can be told apart with the common kinds of colour blindness."""

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # A user's dollar signs are not formulas.
    "text.usetex": False,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": MUTED,
    "axes.axisbelow": True,
    "axes.prop_cycle": cycler(color=COLOURS),
    "grid.color": "#e6e9ec",
    "legend.frameon": False,
    "date.converter": "concise",
}


def chart(draw: Callable[..., None], *arguments: object, height: float = 3.4) -> str:
    """Call ``draw(figure, *arguments)`` on a figure as wide as the page, and return it as a PNG data URI."""
    image = io.BytesIO()
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = Figure(figsize=(10, height), layout="constrained")
        draw(figure, *arguments)
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
