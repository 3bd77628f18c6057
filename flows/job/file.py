"""Read a YAML job file, and lay flags over it."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from catalogs.errors import CatalogError, redact
from catalogs.products import PROVIDERS
from catalogs.text import read_text
from flows.job.model import Job, analysis_keys, known_key
from flows.job.repeating import is_a_record, repeated_settings

_MAX_BYTES = 1_000_000
_MAX_VALUES = 200_000
_PATH_KEYS = ("aoi", "out", "catalog", "coarse_catalog", "radar_catalog", "same_items_as")
_ANALYSIS_PATH_KEYS = ("out", "fields", "weather", "points")
_NOT_A_PATH = re.compile(r"\w+://|\s*\{|\s*(srid=\d+;\s*)?(multi)?(polygon|point|linestring)\b[\szm]*\(", re.IGNORECASE)


class _Loader(yaml.BaseLoader):
    """YAML 1.2's numbers, booleans and null, and all else text: 1.1 reads 010 as 8, 1e-3 as text and 12:30 as 750."""

    def construct_scalar(self, node: Any) -> Any:
        text = super().construct_scalar(node)
        return text if node.style else parse_scalar(text)

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(problem=f"'{key.value}' is given twice", problem_mark=key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


class _Decimal(float):
    """A number that remembers its spelling, since 2021.10 may be the name of a folder."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __str__(self) -> str:
        return self._text


def parse_scalar(text: str) -> Any:
    """An unquoted value as the number, boolean or null that it spells, or else as it is."""
    words = {"true": True, "false": False, "null": None, "~": None, "": None}
    if text.lower() in words:
        return words[text.lower()]
    if re.fullmatch(r"[-+]?(0|[1-9][0-9]{0,30})", text):
        return int(text)
    if re.fullmatch(r"[-+]?((0|[1-9][0-9]*)(\.[0-9]*)?|\.[0-9]+)([eE][-+]?[0-9]+)?", text):
        return _Decimal(text)
    return text


def load_job(path: str | Path | None = None, /, **settings: Any) -> Job:
    """The job in the YAML file at ``path``, if one is given, with ``settings`` taking the place of its keys.

    Relative paths in the file start from the file's folder. A setting of None is no setting. ``path`` may also
    be a result or its provenance, whose job is then run again on the same items.
    """
    given = {known_key(key, "the settings"): value for key, value in settings.items() if value is not None}
    if path is None:
        return Job.parse(given)
    is_repeat = is_a_record(str(path))
    from_file = repeated_settings(str(path), given) if is_repeat else _read(Path(path).expanduser())
    # The shapes of a job that is run again are the same ones, and keep their buffer and CRS.
    repeated = {"aoi"} if is_repeat and "bbox" not in from_file else set()
    from_file = _not_displaced(from_file, {key: given[key] for key in given.keys() - repeated})
    places = {key: str(path) for key in from_file if key not in given}
    if isinstance(from_file.get("options"), dict) and isinstance(given.get("options"), dict):
        given["options"] = from_file["options"] | given["options"]
    return Job.parse(from_file | given, places)


def _not_displaced(from_file: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Another area, or another method, also displaces the keys that described the file's own."""
    displaced: list[str] = []
    if "bbox" in given:
        displaced += ["aoi", "aoi_crs", "buffer", "layer"]
    if "aoi" in given:
        displaced += ["bbox", "aoi_crs", "layer"]
    if given.keys() & {"index", "variables"}:
        displaced += ["index", "variables"]
    if "method" in given and str(given["method"]).lower() != str(from_file.get("method", given["method"])).lower():
        displaced += ["options"]
    return {key: value for key, value in from_file.items() if key not in displaced}


def _read(path: Path) -> dict[str, Any]:
    document = _parse(read_text(path, max_bytes=_MAX_BYTES), path)
    if not isinstance(document, dict):
        found = "is empty" if document is None else "does not hold keys"
        raise CatalogError(f"The job file {path} {found}. Write one key on each line, as in 'start: 2021-04-01'.")
    settings: dict[str, Any] = {}
    for spelt, value in document.items():
        key = known_key(spelt, str(path))
        if key in settings:
            raise CatalogError(f"'{key}' is given twice in {path}. Keep one.")
        if value is not None:
            settings[key] = _beside(path, value) if key in _PATH_KEYS else value
    if isinstance(analyses := settings.get("analyses"), dict):
        settings["analyses"] = {name: _analysis(path, analysis_keys(keys)) for name, keys in analyses.items()}
    return settings


def _analysis(path: Path, keys: dict[str, Any]) -> dict[str, Any]:
    return {key: _beside(path, value) if key in _ANALYSIS_PATH_KEYS else value for key, value in keys.items()}


def _parse(text: str, path: Path) -> Any:
    # Text pasted from a web page or a word processor brings these.
    text = text.translate(str.maketrans("\u00a0\u201c\u201d", ' ""'))
    text = re.sub(r"(?m)(?<=:)\t+|[ \t]+$", " ", text)
    try:
        document = yaml.load(text, _Loader)
        _check_size(document, path)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark
        line = text.splitlines()[mark.line] if mark and mark.line < len(text.splitlines()) else ""
        advice = "Indent with spaces, not tabs." if "\t" in line else "Check its indentation, colons and quotes."
        if "*" in line:
            advice = 'Put a value that has a * in quotes, as in schedule: "*/30 * * * *".'
        where = f", line {mark.line + 1}" if mark else ""
        raise CatalogError(f"Cannot read {path}{where}: {redact(str(error.problem))}. {advice}") from None
    except (yaml.YAMLError, RecursionError):
        raise CatalogError(f"Cannot read {path} as YAML. Write one key on each line, in plain text.") from None
    return document


def _check_size(document: Any, path: Path) -> None:
    """Aliases let a small file stand for an enormous value."""
    waiting = [document]
    for _ in range(_MAX_VALUES):
        if not waiting:
            return
        value = waiting.pop()
        waiting += value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    raise CatalogError(f"{path} holds more than {_MAX_VALUES:,} values. Put a large area in a file of its own.")


def _beside(job_file: Path, value: Any) -> Any:
    if isinstance(value, list):
        return [_beside(job_file, entry) for entry in value]
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        return value
    text = str(value)
    if not text or _NOT_A_PATH.match(text) or text.strip().lower() in PROVIDERS:
        return text
    return str(job_file.parent / Path(text).expanduser())
