"""Growing seasons in a curve: as many in a year as it has."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fusion_core.errors import FusionError
from fusion_core.growth.hidden_ground import HiddenGround, measure_seen_seasons
from fusion_core.growth.season_kernel import MEASURES
from fusion_core.growth.years import YearStart
from fusion_core.scene import from_days, to_days

DEFAULT_THRESHOLD = 0.5
DEFAULT_MIN_AMPLITUDE = 0.1


def find_seasons(
    curves: ArrayLike,
    dates: ArrayLike,
    threshold: float = DEFAULT_THRESHOLD,
    min_amplitude: float = DEFAULT_MIN_AMPLITUDE,
    sd: ArrayLike | None = None,
    quality: ArrayLike | None = None,
    year_start: str | None = None,
) -> pd.DataFrame:
    """The seasons of one curve, or of ``(curve, date)`` curves, with NaN where missing and ``dates`` in order.

    Green-up and senescence are where the smoothed curve passes ``threshold`` of the way from the trough on that side
    to the peak. A season cut off by the start or the end of the series lacks that date, and its length and integral.
    Years begin on 1 January, or on a ``year_start`` such as "07-01".

    Returns
    -------
    A row per season: ``curve`` (from 0), the ``year`` of its peak, its number in that year (``season``),
    ``green_up``, ``peak``, ``senescence``, ``length_days``, ``peak_value``, ``amplitude`` (above the troughs) and
    ``integral`` (above the troughs, from green-up to senescence, in index × days).
    Given the curves' standard deviations ``sd``, also the dates' own: ``green_up_sd``, ``peak_sd``, ``senescence_sd``.
    Given their ``quality`` classes, no season is found under snow, and ``blackout_days`` counts the days in and next to
    each season on which neither sensor saw the ground.
    """
    check_season_settings(threshold, min_amplitude)
    rows, days = as_curves(curves, dates)
    spreads = None if sd is None else as_curves(sd, dates)[0].T
    hidden = None if quality is None else HiddenGround.of(as_curves(quality, dates)[0].T, days)
    found = measure_seen_seasons(rows.T, spreads, days, threshold, min_amplitude, hidden)
    table = pd.DataFrame({"curve": found.curve} | {name: found(name) for name in MEASURES[: 6 if sd is None else None]})
    for name in MEASURES[:3]:
        table[name] = from_days(table[name])
    table.insert(1, "year", YearStart.parse(year_start).year_of(to_days(table["peak"])))
    table.insert(2, "season", table.groupby(["curve", "year"]).cumcount() + 1)
    table.insert(6, "length_days", (table["senescence"] - table["green_up"]).dt.days.astype("Int64"))
    if hidden:
        table["blackout_days"] = hidden.in_seasons(found.curve, found("green_up"), found("senescence")).astype(int)
    return table


def check_season_settings(threshold: float, min_amplitude: float, most_amplitude: float = np.inf) -> None:
    if not 0 < threshold < 1:
        raise FusionError(f"The season threshold is a share of the amplitude, between 0 and 1, not {threshold:g}.")
    if not 0 < min_amplitude <= most_amplitude:
        raise FusionError(
            f"The least amplitude is in the index's units, above 0 and up to {most_amplitude:g}, not {min_amplitude:g}."
        )


def as_curves(curves: ArrayLike, dates: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Checked ``(curve, date)`` values, and their days."""
    rows, days = np.atleast_2d(np.asarray(curves, np.float64)), to_days(dates)
    if rows.shape[1:] != days.shape or not np.all(np.diff(days) > 0):
        raise FusionError(
            f"The curves have the shape {rows.shape} and the dates {days.shape}. "
            "Give one value for each date, with different days in order."
        )
    return rows, days
