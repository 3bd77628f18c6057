"""Composites: an item for each dekad, month, quarter or year."""

from calendar import month_abbr, monthrange
from collections import Counter
from collections.abc import Sequence
from datetime import date, timedelta
from functools import partial
from typing import NamedTuple, get_args

import numpy as np

from catalogs.errors import CatalogError, suggest
from catalogs.publishing import Layer, Manifest
from catalogs.result import Result
from flows.progress import Progress, counted
from flows.workers import Workers
from fusion_core.composites import Statistic, composite, without_image_noise
from fusion_core.scene import to_days
from fusion_core.tiling import Window
from stacfuse.analyses.bands import Band, Names, band_of, chosen_variables
from stacfuse.analyses.maps import Destination, Images, Layout, Maps

PERIODS = ("dekad", "month", "quarter", "year")
_WORDS = {"mean": "Mean", "median": "Median", "min": "Minimum", "max": "Maximum"}
_BYTES_PER_VALUE = 32


class Period(NamedTuple):
    title: str
    first: date
    last: date


def period_of(day: date, kind: str) -> Period:
    """A month's dekads are its days 1 to 10, 11 to 20, and the rest."""
    months = {"year": 12, "quarter": 3}.get(kind, 1)
    month = (day.month - 1) // months * months + 1
    first = date(day.year, month, 1)
    last = date(day.year, month + months - 1, monthrange(day.year, month + months - 1)[1])
    if kind == "dekad":
        first = first.replace(day=min((day.day - 1) // 10, 2) * 10 + 1)
        last = last if first.day == 21 else first + timedelta(9)
    name = f"{month_abbr[month]} {day.year}"
    titles = {"dekad": f"{first.day}–{last.day} {name}", "month": name, "quarter": f"{day.year} Q{month // 3 + 1}"}
    return Period(titles.get(kind, str(day.year)), first, last)


def parse_choices(period: str, statistic: str) -> tuple[str, str]:
    """The period and the statistic in their usual spelling."""
    period, statistic = str(period).strip().lower(), str(statistic).strip().lower()
    for flag, value, known in (("period", period, PERIODS), ("statistic", statistic, get_args(Statistic))):
        if value not in known:
            raise CatalogError(f"Cannot use {value!r:.40} for --{flag}. {suggest(value, known)}")
    return period, statistic


def map_composites(
    result: Result, variables: Names, period: str, statistic: Statistic, destination: Destination, progress: Progress
) -> Result:
    bands, dates = [band_of(result, name) for name in chosen_variables(result, variables)], result.dates
    options = {"period": period, "statistic": statistic}
    maps = Maps("composites", [result], options, destination, [band.index for band in bands])
    periods = [period_of(dates[0], period)]
    while periods[-1].last < dates[-1]:
        periods.append(period_of(periods[-1].last + timedelta(1), period))
    source = result.manifest.series

    def lay_out(_: Workers) -> Layout:
        series = maps.series(
            title=f"{_WORDS[statistic]} {', '.join(band.index for band in bands)} by {period}",
            description=f"The {_WORDS[statistic].lower()} of each {period}'s dates. Made from '{source.title}'.",
            chunk=maps.chunk(_BYTES_PER_VALUE),
            layers=tuple(layer for band in bands for layer in _layers(band)),
            item_properties={str(one.first): _properties(one, dates) for one in periods},
        )
        open_from = min(maps.provisional, default=dates[-1] + _step(dates))
        provisional = [one.first for one in periods if one.last >= open_from]
        images = partial(_images, bands, to_days(dates), periods, statistic)
        return Layout(series, tuple(one.first for one in periods), provisional, images)

    return maps.publish(lay_out, _what_is_there, progress)


def _layers(band: Band) -> list[Layer]:
    return [band.cube.series.arrays[name] for name in (band.path, f"{band.path}_sd")[: 1 + band.has_sd]]


def _step(dates: Sequence[date]) -> timedelta:
    return dates[1] - dates[0] if len(dates) > 1 else timedelta(1)


def _properties(period: Period, dates: Sequence[date]) -> dict[str, object]:
    """A period is partial if a longer result would have had more dates in it."""
    is_partial = period.first <= dates[0] - _step(dates) or dates[-1] + _step(dates) <= period.last
    return {
        "title": period.title + " (partial)" * is_partial,
        "stacfuse:partial": is_partial,
        "stacfuse:dates": sum(period.first <= day <= period.last for day in dates),
        "start_datetime": f"{period.first}T00:00:00Z",
        "end_datetime": f"{period.last}T23:59:59Z",
    }


def _images(
    bands: Sequence[Band],
    days: np.ndarray,
    periods: Sequence[Period],
    statistic: Statistic,
    tile: Window,
    _: Counter[str],
) -> Images:
    gaps = bands[0].read(tile, "gap_days") if "gap_days" in bands[0].cube.series.arrays else None
    for band in bands:
        values, sd = band.read(tile), band.read_sd(tile)
        if sd is not None and gaps is not None:
            sd = without_image_noise(sd, gaps)
        for time, period in enumerate(periods):
            first, last = to_days([period.first, period.last])
            own = slice(*np.searchsorted(days, [first, last + 1]))
            if own.start == own.stop:
                middle = (first + last) / 2
                image, spread = _on_day(values, days, middle), None if sd is None else _on_day(sd, days, middle)
            else:
                own_sd, own_gaps = (None if layer is None else layer[own] for layer in (sd, gaps))
                image, spread = composite(values[own], own_sd, own_gaps, days[own], statistic)
            yield band.path, time, image
            if spread is not None:
                yield f"{band.path}_sd", time, np.maximum(spread, np.float32(band.layer.scale))


def _on_day(layer: np.ndarray, days: np.ndarray, day: float) -> np.ndarray:
    """For a period that holds no date: the line between the dates on either side of ``day``."""
    later = int(np.searchsorted(days, day))
    share = np.float32((day - days[later - 1]) / (days[later] - days[later - 1]))
    return (1 - share) * layer[later - 1] + share * layer[later]


def _what_is_there(manifest: Manifest) -> dict[str, Sequence[str]]:
    items = list(manifest.series.item_properties.values())
    partly = [fields["title"].removesuffix(" (partial)") for fields in items if fields["stacfuse:partial"]]
    empty = sum(not fields["stacfuse:dates"] for fields in items)
    return {
        "Assets": [", ".join(layer.name for layer in manifest.series.layers)],
        "Periods": [f"{len(items):,}, from {items[0]['title']} to {items[-1]['title']}"],
        "Partial": [f"the result covers only a part of {' and '.join(partly)}"] * bool(partly),
        "Between": [f"{counted(empty, 'period')} with no date, taken from the dates on either side"] * bool(empty),
    }
