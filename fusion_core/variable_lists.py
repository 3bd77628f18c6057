"""The ways in which a list of variables may be written. Importing this needs no numpy, so help stays quick."""

import re
from collections.abc import Mapping


def variable_texts(given: object) -> list[str]:
    """One text for each variable. Names may share an entry, with commas between, and a mapping gives formulas."""
    if isinstance(given, Mapping):
        return [str(name) if formula is None else f"{name}={formula}" for name, formula in given.items()]
    if isinstance(given, list | tuple):
        return [text for entry in given for text in variable_texts(entry)]
    # A comma inside brackets belongs to its formula, which is then refused for what it is.
    return [text.strip() for text in re.split(r",(?![^()]*\))", str(given)) if text.strip()] or [""]
