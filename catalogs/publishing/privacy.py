"""Keep the layout of the publisher's disk out of what is published."""

import hashlib
import re
from typing import Any

_PATH_START = r"(?:file://)?(?:/(?!/)|[A-Za-z]:[\\/]|\\\\)"
_WHOLE_PATH = re.compile(rf"{_PATH_START}.*?([^\\/]*)[\\/]?", re.DOTALL)
_FOLDERS_IN_TEXT = re.compile(rf"(?<=[\s'\"(]){_PATH_START}(?:[^\\/'\"\n:]+[\\/])+")


def without_local_paths(record: Any) -> Any:
    """``record``, a value as in JSON, with every absolute path cut down to its last name.

    A value that is just a path also gets a digest of it, so that two places can still be told apart.
    """
    if isinstance(record, dict):
        return {without_local_paths(key): without_local_paths(value) for key, value in record.items()}
    if isinstance(record, list | tuple):
        return [without_local_paths(value) for value in record]
    if not isinstance(record, str):
        return record
    if path := _WHOLE_PATH.fullmatch(record):
        return f"local:{hashlib.sha256(record.encode(errors='replace')).hexdigest()[:10]}/{path[1]}"
    return _FOLDERS_IN_TEXT.sub("", record)
