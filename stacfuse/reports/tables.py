"""Tables as CSV in which text stays text."""

import re

import numpy as np
import pandas as pd

# Spreadsheets skip leading blanks, and in East Asian locales accept the full-width signs too.
_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_PLAIN_NEGATIVE = re.compile(r"-[0-9]+(\.[0-9]+)?")
# Semicolons and tabs are quoted too, because many spreadsheets split on them.
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def to_csv(table: pd.DataFrame, decimals: int = 6) -> bytes:
    """The columns of ``table`` as UTF-8: dates as YYYY-MM-DD, and missing values as empty cells.

    Text that a spreadsheet would run as a formula gets a leading apostrophe, in headers too.
    """
    header = ",".join(_text(name) for name in table.columns)
    rows = zip(*(_cells(column, decimals) for _, column in table.items()), strict=True)
    return "\n".join([header, *map(",".join, rows), ""]).encode(errors="replace")


def _cells(column: pd.Series, decimals: int) -> np.ndarray:
    """Each distinct value is formatted once, since long tables repeat their names and dates."""
    if column.dtype.kind == "f":
        column = column.astype("float64").round(decimals) + 0.0  # Adding zero turns -0 into 0.
    codes, distinct = pd.factorize(column)
    if column.dtype.kind == "f":
        texts = [np.format_float_positional(value, trim="-") for value in distinct]
    elif column.dtype.kind == "M":
        texts = list(distinct.strftime("%Y-%m-%d"))
    elif column.dtype.kind == "b":
        texts = [str(value).lower() for value in distinct]
    else:
        texts = [_text(value) for value in distinct]
    return np.array([*texts, ""], dtype=object)[codes]


def _text(value: object) -> str:
    text = str(value)
    if _FORMULA.match(text) and not _PLAIN_NEGATIVE.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
