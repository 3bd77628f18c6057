"""Blackouts: runs of dates on which neither sensor saw a large part of the area."""

from collections import Counter
from collections.abc import Mapping, Sequence
from datetime import date
from itertools import groupby
from typing import Any

from fusion_core.quality import REACH_DAYS, Quality

# A few pixels are unseen on most dates of a cloudy year. The quality layer marks those too.
_LEAST_SHARE = 0.1
# A season that so many earlier years have not shown is hidden every year.
_MOST_ADVISED_YEARS = 5


def unseen_shares(tally: Counter[str], dates: Sequence[date]) -> dict[str, float]:
    """The share of the area that neither sensor saw, for those of the fused ``dates`` that lie in a blackout."""
    pixels = sum(tally[quality.name] for quality in Quality if quality != Quality.NODATA) / len(dates)
    shares = {str(day): round(tally[str(day)] / max(pixels, 1), 3) for day in dates}
    return {day: share for day, share in shares.items() if share >= _LEAST_SHARE}


def find_blackouts(shares: Mapping[str, float], dates: Sequence[date]) -> list[dict[str, Any]]:
    """Each run of ``dates`` that have :func:`unseen_shares`: its ``start``, its ``end``, and its largest ``share``."""
    runs = (list(days) for is_unseen, days in groupby(map(str, dates), shares.__contains__) if is_unseen)
    return [{"start": days[0], "end": days[-1], "share": max(shares[day] for day in days)} for days in runs]


def describe(blackout: Mapping[str, Any]) -> str:
    start, end, share = blackout["start"], blackout["end"], blackout["share"]
    when = f"{start}: " if start == end else f"{start} to {end}: up to "
    return f"{when}{share:.0%} of the area was seen by neither sensor within {REACH_DAYS} days"


def advice(history: int, max_gap: int | None, has_radar: bool) -> list[str]:
    """What a job with so many years of ``history`` and this ``max_gap`` can still do about a blackout."""
    lines = [] if max_gap is not None else ["--max-gap DAYS leaves the values of a blackout out"]
    if history < _MOST_ADVISED_YEARS:
        learn = f"stacfuse run with --history {history + 2} --overwrite learns from them"
        lines.insert(0, f"earlier years may have seen the season of a blackout: {learn}")
    if not has_radar:
        lines.insert(0, "radar sees through cloud: add --radar sentinel-1-rtc, for dates from October 2014")
    return lines
