"""Anomaly maps: for each date, how far every pixel lies from its normal."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from catalogs.errors import CatalogError
from catalogs.publishing import Layer, Manifest
from catalogs.result import Result
from flows.progress import Progress, counted
from flows.workers import Workers
from fusion_core.growth.normals import FEWEST_YEARS, Normals
from fusion_core.growth.years import YearStart
from fusion_core.tiling import Window
from stacfuse.analyses.bands import Band, band_of
from stacfuse.analyses.maps import Destination, Images, Layout, Maps

Baseline = str | Sequence[int] | None

_BYTES_PER_VALUE = 8  # The value and its standard deviation.
_BELOW_TO_ABOVE = ("7a3b08", "c9913f", "f3f1ec", "57ab9c", "04473c")
_UNUSUAL = 2


def parse_baseline(baseline: Baseline) -> tuple[int, int] | None:
    """The first and the last year of "2015:2024", or of two numbers."""
    if baseline is None:
        return None
    text = ":".join(map(str, baseline)) if isinstance(baseline, list | tuple) else str(baseline)
    years = re.fullmatch(r"\s*(\d{4})\s*(?:[-:,/–]\s*(\d{4})\s*)?", text)
    if not years or (years[2] and years[2] < years[1]):
        raise CatalogError(f"Cannot use '{text[:40]}' for --baseline. Give its first and last year, as in 2015:2024.")
    return int(years[1]), int(years[2] or years[1])


def map_anomalies(
    result: Result,
    variable: str | None,
    baseline: Baseline,
    year_start: YearStart,
    destination: Destination,
    progress: Progress,
) -> Result:
    band, years = band_of(result, variable), parse_baseline(baseline)
    normals = Normals.of(pd.DatetimeIndex(result.dates), years, year_start, band.least_sd)
    maps = Maps(
        "anomalies", [result], {"baseline": years and list(years)} | year_start.option, destination, [band.index]
    )
    name, reach = band.layer.title, float(f"{0.3 * (band.layer.high - band.layer.low):.2g}")
    about = band.encoding | {"low": -reach, "high": reach, "ramp": _BELOW_TO_ABOVE}
    layers = (
        Layer.model_validate(
            {"name": "difference", "title": f"{name} less its normal for the day of the year", **about}
        ),
        Layer(
            name="z",
            title=f"Z-score: {name} less its normal, in standard deviations",
            scale=0.002,
            low=-4,
            high=4,
            ramp=_BELOW_TO_ABOVE,
        ),
    )

    def lay_out(_: Workers) -> Layout:
        series = maps.series(
            title=f"Anomalies of {name}",
            description=(
                f"The difference from each pixel's normal of {normals.years[0]} to {normals.years[-1]}, which leaves "
                f"out the date's own year, and the same in standard deviations. "
                f"Made from '{result.manifest.series.title}'."
            ),
            chunk=maps.chunk(_BYTES_PER_VALUE),
            layers=layers,
        )
        # While the baseline takes in new years, every date's normal still moves.
        is_settled = years and min(maps.provisional, default=result.dates[-1]) > year_start.last_day(years[1])
        return Layout(
            series, result.dates, maps.provisional if is_settled else result.dates, partial(_images, band, normals)
        )

    return maps.publish(lay_out, partial(_what_is_there, normals), progress)


def _images(band: Band, normals: Normals, tile: Window, counts: Counter[str]) -> Images:
    values, sd = band.read(tile), band.read_sd(tile)
    for time in range(len(values)):
        anomaly = normals.anomaly(values, sd, time)
        yield "difference", time, anomaly.difference
        yield "z", time, (z := anomaly.z)
    counts.update(pixels=int(np.isfinite(z).sum()), below=int((z < -_UNUSUAL).sum()), above=int((z > _UNUSUAL).sum()))


def _what_is_there(normals: Normals, manifest: Manifest) -> dict[str, Sequence[str]]:
    dates, counts, years = manifest.dates, Counter(manifest.provenance["counts"]), normals.years
    empty = sum(len(places) < FEWEST_YEARS - 1 for places in normals.places)
    below, above = (counts[side] / max(counts["pixels"], 1) for side in ("below", "above"))
    latest = f"on {dates[-1]}, {below:.1%} of the area was over {_UNUSUAL} deviations below it, and {above:.1%} above"
    return {
        "Assets": ["difference, z", f"{counted(len(dates), 'date')}, {dates[0]} to {dates[-1]}"],
        "Normal": [f"{years[0]} to {years[-1]}, without each date's own year", *[latest] * bool(counts["pixels"])],
        "Empty": [f"{counted(empty, 'date')}, whose day fewer than two other years reach"] * bool(empty),
    }
