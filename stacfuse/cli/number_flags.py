"""Types for numeric flags, whose messages say what is allowed."""

import argparse
import math
from collections.abc import Callable
from contextlib import suppress

_MOST_DAYS = 365_000


def whole_number(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise argparse.ArgumentTypeError(f"it must be a whole number of at least {least}, not '{text}'.")
        return int(text)

    return parse


def positive_number(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"it must be a number above 0, not '{text}'.")


def number_of_days(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) <= _MOST_DAYS:
            return float(text)
    raise argparse.ArgumentTypeError(f"it must be a number of days from 0 to {_MOST_DAYS:,}, not '{text}'.")
