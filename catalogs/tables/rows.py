"""The rows of a CSV or a workbook, for each way in which it might be split.

The caller takes the split under which it finds its header. csv.Sniffer and pandas guess from the first lines, and
so are misled by title rows and decimal commas.
"""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, time
from itertools import islice

from catalogs.errors import CatalogError
from catalogs.text import check_size, decode_text

Rows = list[tuple[int, list[str]]]
"""The rows that hold anything, by line, with tidy cells and no empty ones at the end."""

# Decimal commas and spaces in titles split rows too, so those two are the last to be believed.
_DELIMITERS = ";\t|, "
_MOST_TITLE_ROWS = 200
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_LONGEST_CELL = 2**28  # A field's outline as WKT is one cell.
_END = "\ue000"  # Put on a line after the text. Only an unclosed quotation mark joins it to a cell.


class Table:
    """A file's text under each delimiter, or its sheets. ``starts`` yields each one's name and first rows."""

    def __init__(self, content: bytes | str, source: str, max_bytes: int) -> None:
        self.source, self.is_workbook = source, isinstance(content, bytes) and is_workbook(content)
        if isinstance(content, str):
            self._text = content
        elif self.is_workbook:
            self._sheets = _sheets(content, source, max_bytes)
        else:
            self._text = decode_text(content, source)

    def starts(self) -> Iterator[tuple[str, Rows]]:
        for name in self._sheets if self.is_workbook else _DELIMITERS:
            yield name, list(islice(self._rows(name), _MOST_TITLE_ROWS))

    def rows(self, name: str) -> Rows:
        rows = list(self._rows(name))
        if rows and rows[-1][1][-1].endswith(_END):
            raise CatalogError(
                f"{self.source}, line {rows[-1][0]} opens a quotation mark that is never closed. Close it."
            )
        return rows

    def _rows(self, name: str) -> Iterator[tuple[int, list[str]]]:
        for line, row in enumerate(self._sheets[name], 1) if self.is_workbook else self._split(name):
            cells = [_tidy(cell) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and cells != [_END]:
                yield line, cells

    def _split(self, delimiter: str) -> Iterator[tuple[int, list[str]]]:
        csv.field_size_limit(_LONGEST_CELL)
        text = io.StringIO(f"{self._text}\n{_END}")
        reader, line = csv.reader(text, delimiter=delimiter, skipinitialspace=True), 1
        for row in reader:
            yield line, row
            line = reader.line_num + 1


def cell(row: list[str], place: int) -> str:
    return row[place] if place < len(row) else ""


def is_comment(row: list[str]) -> bool:
    """A row that begins with #, unless that numbers it, as in "#12"."""
    return row[0].startswith("#") and not (len(row) > 1 and re.match(r"# ?\d{1,4}(?![\d.,/:-])", row[0]))


def require_titles(rows: Rows, titles: list[str], source: str) -> None:
    """Refuse a row that is longer than the header, and a title that stands twice."""
    for line, row in rows:
        if len(row) > len(titles):
            raise CatalogError(
                f"{source}, line {line} has {len(row)} cells under {len(titles)} titles. Give each column a title; "
                "if the numbers have decimal commas, save the file with semicolons between the cells."
            )
    for title in filter(None, titles):
        if titles.count(title) > 1:
            raise CatalogError(f"{source} has two columns titled '{title[:60]}'. Rename one.")


def is_workbook(content: bytes) -> bool:
    with suppress(zipfile.BadZipFile, OSError, ValueError):
        return content.startswith(_OLD_EXCEL) or not {"xl/workbook.xml", "content.xml"}.isdisjoint(
            zipfile.ZipFile(io.BytesIO(content)).namelist()
        )
    return False


def _sheets(content: bytes, source: str, max_bytes: int) -> dict[str, list[list[str]]]:
    from python_calamine import CalamineError, CalamineWorkbook

    if not content.startswith(_OLD_EXCEL):
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist())
        check_size(f"{source}, unpacked,", size, max_bytes, "--max-file-mb")
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except CalamineError:
        raise CatalogError(f"Cannot read the workbook {source}. Save it again with no password, or as CSV.") from None
    return {name: [list(map(_as_text, row)) for row in rows] for name, rows in sheets.items()}


def _as_text(value: object) -> str:
    if isinstance(value, float):
        # With three decimals it could be taken for a number with a thousands separator.
        return str(int(value)) if value.is_integer() else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return str(value.date() if isinstance(value, datetime) and value.time() == time() else value)


def _tidy(text: str) -> str:
    text = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFC", text))
    return " ".join(text.split()).removeprefix("'").removeprefix('="').strip('"')
