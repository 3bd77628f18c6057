"""Patterns for the names of a user's own files, such as ``{date}_{id}_SR*.tif``."""

import re
from datetime import date, datetime

_PARTS = re.compile(r"(\{date(?::[^{}]+)?\}|\{id\}|\*+)")
_DATE_FIELDS = {"%Y": r"\d{4}", "%y": r"\d\d", "%m": r"\d\d", "%d": r"\d\d", "%j": r"\d{3}", "%b": "[a-z]{3}"}
_PLAIN_DATE = r"(?<!\d)(?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d"
_MOST_WILDCARDS = 6


class NamePattern:
    """``{date}`` is a day with its year first, or ``{date:%d.%m.%Y}`` one of another form. ``*`` is any text.

    ``{id}`` is any text that the files of one scene share. A pattern with a ``/`` includes folders. Case is ignored.
    """

    def __init__(self, text: str) -> None:
        parts = _PARTS.split(text)
        dates = [part for part in parts[1::2] if part.startswith("{date")]
        if len(dates) != 1 or parts.count("{id}") > 1 or re.search("[{}]", "".join(parts[::2])):
            raise ValueError("a pattern has one {date}, and may have one {id} and some *, as in '{date}_*.tif'")
        if len(parts) // 2 > _MOST_WILDCARDS:
            raise ValueError(f"a pattern has at most {_MOST_WILDCARDS} of {{date}}, {{id}} and *")
        self._format = dates[0][len("{date:") : -1]
        self._expression = re.compile(f"(?:.*/)?{''.join(map(self._translated, parts))}", re.IGNORECASE | re.DOTALL)

    def match(self, path: str) -> tuple[date, str] | None:
        """The day and the ``{id}`` of a file whose path fits. Raises ValueError if its date is no day."""
        if not (found := self._expression.fullmatch(path)):
            return None
        text = found["date"] if self._format else re.sub(r"\D", "", found["date"])
        return datetime.strptime(text, self._format or "%Y%m%d").date(), found.groupdict().get("id", "")

    def _translated(self, part: str) -> str:
        if part.startswith("{date"):
            return f"(?P<date>{self._date_expression()})"
        return "(?P<id>[^/]*?)" if part == "{id}" else "[^/]*?" if part.startswith("*") else re.escape(part)

    def _date_expression(self) -> str:
        if not self._format:
            return _PLAIN_DATE
        pieces = re.split("(%.?)", self._format)
        fields = set(pieces[1::2])
        has_day = "%j" in fields or ("%d" in fields and fields & {"%m", "%b"})
        if not (has_day and fields & {"%Y", "%y"}) or fields - _DATE_FIELDS.keys() or len(fields) < len(pieces) // 2:
            raise ValueError(f"the date '{self._format}' must give a year and a day, with {', '.join(_DATE_FIELDS)}")
        return "".join(_DATE_FIELDS.get(piece) or re.escape(piece) for piece in pieces)
