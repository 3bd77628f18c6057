"""HTML pages that need nothing but themselves."""

from importlib.metadata import version
from typing import Any

import jinja2
import pandas as pd

_MISSING = "–"


def render_page(package: str, command: str, **context: object) -> bytes:
    """Fill ``templates/report.html`` of ``package``, which extends ``page.html``, as the report of ``command``.

    Every value is escaped. Templates have the filters ``number``, ``percent`` and ``day``, which show a missing value
    as a dash, and the macros of ``parts.html``.
    """
    loader = jinja2.ChoiceLoader([jinja2.PackageLoader(package), jinja2.PackageLoader("stacfuse.reports")])
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": _number, "percent": _percent, "day": _day}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False, "ensure_ascii": False}
    page = environment.get_template("report.html").render(command=command, version=version("stacfuse"), **context)
    return page.encode(errors="replace")


def _number(value: float, decimals: int = 3, sign: str = "") -> str:
    return _MISSING if pd.isna(value) else f"{value:{sign}z,.{decimals}f}".replace("-", "−")


def _percent(share: float, decimals: int = 0) -> str:
    return _MISSING if pd.isna(share) else f"{_number(100 * share, decimals)}\N{NO-BREAK SPACE}%"


def _day(date: Any) -> str:
    return _MISSING if pd.isna(date) else f"{pd.Timestamp(date):%Y-%m-%d}"
