"""The page of curves. Fields go in as data, and the page draws only those in view, so thousands stay quick."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from catalogs.result import Result
from flows.progress import counted
from fusion_core.growth.lags import FEWEST_CHANGES
from fusion_core.scene import to_days
from stacfuse.analyses.profiles.comparing import BEHIND
from stacfuse.analyses.weather import Weather
from stacfuse.reports import ACCENT, COLOURS, chart, render_page

_SIGNIFICANCE = 0.05
_NAMES_SHOWN = 5
_MOST_GROUPS_DRAWN = 12
_MOST_CURVES_OVERLAID = 300


@dataclass(frozen=True)
class Tables:
    """``profiles`` and the fine images' ``sightings`` are over (field, time); the others become CSVs."""

    profiles: xr.Dataset
    sightings: xr.DataArray
    fields: pd.DataFrame
    seasons: pd.DataFrame
    lags: pd.DataFrame | None
    groups: pd.DataFrame | None

    def normal_sentences(self) -> list[str]:
        if "behind" not in self.fields:
            return []
        names = list(self.fields["field"][self.fields["behind"] > BEHIND])
        furthest = f" The furthest: {', '.join(repr(name[:60]) for name in names[:_NAMES_SHOWN])}." if names else ""
        return [
            f"{counted(len(names), 'field')} over {BEHIND:g} standard deviations below normal, in the last month, "
            f"season or year of the series, or below earlier seasons of the same shape.{furthest}"
        ]

    def lag_sentences(self, index: str) -> list[str]:
        groups = [] if self.lags is None else self.lags.groupby("variable", sort=False)
        return [_lag_sentence(index, name, lags.dropna()) for name, lags in groups]


def _lag_sentence(index: str, variable: str, lags: pd.DataFrame) -> str:
    if lags.empty:
        return f"No lag behind {variable}: it needs to vary, over at least {FEWEST_CHANGES + 1} of the result's dates."
    clear = lags[lags["p_value"] < _SIGNIFICANCE]
    # Among many fields, one in twenty passes by chance.
    if len(clear) <= 2 * _SIGNIFICANCE * len(lags):
        return f"{index} shows no clear lag behind {variable}; the best is at {lags['lag_days'].median():.0f} days."
    sense = "moves against" if clear["correlation"].median() < 0 else "follows"
    return (
        f"{index} {sense} {variable} after {clear['lag_days'].median():.0f} days: "
        f"the median of the {len(clear):,} in {len(lags):,} fields where the link is clear."
    )


def render_report(
    result: Result,
    index: str,
    tables: Tables,
    weather: Sequence[Weather],
    threshold: float,
    notes: list[str],
    attributes: pd.DataFrame,
) -> bytes:
    """``index`` is the title of the variable that the curves are of. A search goes through the ``attributes`` too."""
    seasons_a_year = tables.seasons.groupby("field")["season"].max()
    return render_page(
        "stacfuse.analyses.profiles",
        "profile",
        result=result,
        index=index,
        fields=tables.fields,
        seasons=len(tables.seasons),
        repeated=int((seasons_a_year > 1).sum()),
        uncertainty=pd.Series(tables.profiles["uncertainty"].values.ravel()).dropna().median(),
        threshold=threshold,
        notes=notes,
        normal_sentences=tables.normal_sentences(),
        weather=weather,
        groups=None if tables.groups is None else chart(_groups, tables.groups, index, height=3.2),
        lag_sentences=tables.lag_sentences(index),
        overview=chart(_overview, tables.profiles, weather, index, height=3 + 1.2 * len(weather)),
        data=_page_data(tables, attributes),
    )


def _overview(figure: Figure, profiles: xr.Dataset, weather: Sequence[Weather], index: str) -> None:
    ratios = [2.5] + [1] * len(weather)
    top, *below = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    dates, curves = profiles.indexes["time"], pd.DataFrame(profiles["mean"].values).dropna(how="all")
    shown = curves.iloc[:: max(len(curves) - 1, 0) // _MOST_CURVES_OVERLAID + 1]
    top.plot(dates, shown.T.to_numpy(), color=ACCENT, linewidth=0.7, alpha=max(max(len(shown), 1) ** -0.5, 0.12))
    top.plot(dates, curves.median(), color="#1d252c", linewidth=2, marker="o" if len(dates) == 1 else "")
    top.set_ylabel(index)
    top.grid(axis="y")
    for ax, series in zip(below, weather, strict=True):
        values = series.since_previous(dates)
        if series.is_amount:
            ax.bar(dates, values, 0.8 * np.diff(to_days(dates)).min(initial=32), color=COLOURS[2])
        else:
            ax.plot(dates, values, color=COLOURS[1])
        ax.set_title(f"{series.name[:80]}, {'total' if series.is_amount else 'mean'} since the date before", loc="left")


def _groups(figure: Figure, groups: pd.DataFrame, index: str) -> None:
    ax, largest = figure.subplots(), groups.groupby("group")["hectares"].max().nlargest(_MOST_GROUPS_DRAWN).index
    lines = []
    for number, name in enumerate(largest):
        own, colour = groups[groups["group"] == name], COLOURS[number % len(COLOURS)]
        lines += ax.plot(own["date"], own["mean"], color=colour, linestyle="--" if number >= len(COLOURS) else "-")
        ax.fill_between(
            own["date"], own["mean"] - own["spread"], own["mean"] + own["spread"], color=colour, alpha=0.1, lw=0
        )
    figure.legend(lines, [name[:30] for name in largest], loc="outside right upper")
    ax.set_ylabel(index)
    ax.grid(axis="y")


def _page_data(tables: Tables, attributes: pd.DataFrame) -> dict[str, Any]:
    """Values are in thousandths and dates in days since 1970, as whole numbers or null."""
    profiles = tables.profiles
    curves = {
        name: _whole(1000 * profiles[name].values)
        for name in ("mean", "uncertainty", "normal", "normal_sd")
        if name in profiles
    }
    curves["seen"] = _whole(1000 * tables.sightings.values)
    texts = dict(zip(attributes.index, attributes.to_numpy().tolist(), strict=True))
    fields = {
        row.field: {
            "name": row.field,
            "attributes": [text[:80] for text in texts[row.field] if text],
            "hectares": round(row.hectares, 1 if row.hectares >= 1 else 3),
            "standing": _whole(1000 * np.array([row.z_month, row.z_season, row.z_year, row.z_analogues]))
            if "normal" in profiles
            else None,
            "status": row.status,
            "seasons": [],
            "lags": [],
        }
        | {name: rows[row.Index] for name, rows in curves.items()}
        for row in tables.fields.itertuples()
    }
    seasons = tables.seasons
    dates = [to_days(seasons[name]) for name in ("green_up", "peak", "senescence")]
    numbers = np.column_stack(
        [*dates, 1000 * seasons["amplitude"].round(2), 1000 * seasons["integral"].round(), seasons["blackout_days"]]
    )
    for name, season in zip(seasons["field"], _whole(numbers), strict=True):
        fields[name]["seasons"].append(season)
    for lag in () if tables.lags is None else tables.lags.dropna().itertuples():
        is_clear = bool(lag.p_value < _SIGNIFICANCE)
        fields[lag.field]["lags"].append([lag.variable, int(lag.lag_days), round(lag.correlation, 2), is_clear])
    means = profiles["mean"].values[profiles["mean"].notnull()]
    limits = [float(means.min()), float(means.max())] if means.size else [0.0, 1.0]
    # An index is drawn from zero.
    limits[0] = min(limits[0], 0) if limits[1] <= 1 else limits[0]
    days, passes = (_whole(to_days(series["time"])) for series in (profiles, tables.sightings))
    return {"days": days, "passes": passes, "limits": limits, "fields": list(fields.values())}


def _whole(values: np.ndarray) -> list[Any]:
    return np.where(np.isnan(values), np.array(None), np.nan_to_num(values).round().astype(int)).tolist()
