"""Class separability at a result's labelled points, as a page, two tables and a few lines."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import Transformer

from catalogs.areas.geometry import WGS84
from catalogs.errors import CatalogError
from catalogs.result import Result
from flows.progress import counted
from fusion_core.harmonics import Separability, class_separability
from stacfuse.analyses.bands import Band
from stacfuse.analyses.harmonics.points import Points
from stacfuse.reports import COLOURS, chart, render_page, to_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLES = ("separability.csv", "tuning.csv")

_METHODS = {"ekf": "Kalman filter", "fourier": "Fourier"}
_BINS = 40


@dataclass(frozen=True)
class Labels:
    """The points, and the first and last day for which their labels hold; by default, the result's."""

    points: Points
    start: date | None = None
    end: date | None = None


@dataclass(frozen=True)
class Comparison:
    found: dict[str, Separability]
    """By each band's index."""
    labels: np.ndarray
    """Of the pixels that ``found`` refers to."""
    period: tuple[date, date]
    notes: list[str]

    def lines(self) -> list[str]:
        lines = []
        for index, found in self.found.items():
            error = {key: f"{distances.bayes_error:.1%}" for key, distances in found.distances.items()}
            lines += [
                f"{index}: Bayes error on {counted(len(found.testing), 'test point')}",
                *(
                    f"  {name}: mean {error[m, 'mean']}, amplitude {error[m, 'amplitude']}"
                    for m, name in _METHODS.items()
                ),
                f"  tuned to --process-noise {found.process_noise:.2g} --phase-noise {found.phase_noise:.2g}",
            ]
        return lines + self.notes

    def tables(self) -> dict[str, bytes]:
        errors = pd.DataFrame(
            {"index": index, "method": method, "term": term, "bayes_error": d.bayes_error, "threshold": d.threshold}
            | {"same_class_pairs": len(d.same), "same_class_median": np.median(d.same)}
            | {"different_class_pairs": len(d.different), "different_class_median": np.median(d.different)}
            for index, found in self.found.items()
            for (method, term), d in found.distances.items()
        )
        tuning = pd.concat({index: found.tuning.to_dataframe() for index, found in self.found.items()}, names=["index"])
        return dict(zip(TABLES, (to_csv(errors), to_csv(tuning.reset_index())), strict=True))

    def page(self) -> bytes:
        bands = [
            {
                "index": index,
                "found": found,
                "chart": chart(_histograms, found, height=5),
                "classes": self._counts(found),
            }
            for index, found in self.found.items()
        ]
        context = {"bands": bands, "period": self.period, "notes": self.notes, "methods": _METHODS}
        return render_page("stacfuse.analyses.harmonics", "harmonics", **context)

    def _counts(self, found: Separability) -> list[tuple[str, int, int, int]]:
        """Each class with its training points, its test points and those left out."""
        names, classes, counts = np.unique(self.labels, return_inverse=True, return_counts=True)
        training, testing = (
            np.bincount(classes[used], minlength=len(names)) for used in (found.training, found.testing)
        )
        return list(zip(names.tolist(), training, testing, counts - training - testing, strict=True))


def compare_classes(labels: Labels, bands: Sequence[Band], source: Result) -> Comparison:
    period = labels.start or source.dates[0], labels.end or source.dates[-1]
    if period[0] > period[1]:
        raise CatalogError(
            f"The labels would hold from {period[0]} to {period[1]}. Check --label-start and --label-end."
        )
    pixels, notes = _pixels(labels.points, source)
    names, time = pixels["label"].to_numpy(str), {"time": np.array(source.dates, "datetime64[ns]")}
    found = {}
    for band in bands:
        values = band.read_pixels(pixels["row"].to_numpy(), pixels["column"].to_numpy())
        found[band.index] = class_separability(xr.DataArray(values, time, ("time", "point")), names, period=period)
    return Comparison(found, names, period, notes)


def _pixels(points: Points, source: Result) -> tuple[pd.DataFrame, list[str]]:
    """Each labelled pixel once, since a repeat could be both trained and tested on; and what was left out."""
    geobox = source.geobox
    x, y = Transformer.from_crs(WGS84, str(geobox.crs), always_xy=True).transform(points.longitude, points.latitude)
    (west, north), (width, height) = (geobox.transform.c, geobox.transform.f), geobox.resolution.xy
    columns, rows = np.floor((x - west) / width), np.floor((y - north) / height)
    inside = (rows >= 0) & (rows < geobox.height) & (columns >= 0) & (columns < geobox.width)
    if not inside.any():
        raise CatalogError(
            f"None of the points in {points.source} lies in the result's area. Check that longitude and latitude are "
            "not swapped, or name their CRS as in --points-crs EPSG:32634."
        )
    table = pd.DataFrame({"row": rows, "column": columns, "label": points.labels})[inside].drop_duplicates()
    pixels = table.drop_duplicates(["row", "column"], keep=False).astype({"row": int, "column": int})
    left_out = {
        "outside the area": len(inside) - int(inside.sum()),
        "that repeat a pixel's label": int(inside.sum()) - len(table),
        "in pixels with more than one label": len(table) - len(pixels),
    }
    return pixels, [f"Left out {counted(count, 'point')} {why}." for why, count in left_out.items() if count]


def _histograms(figure: "Figure", found: Separability) -> None:
    panels = figure.subplots(2, 2).ravel()
    for axes, ((method, term), distances) in zip(panels, found.distances.items(), strict=True):
        edges = np.linspace(0, max(distances.same[-1], distances.different[-1]) or 1, _BINS + 1)
        for label, pairs, colour in zip(("same class", "different classes"), distances[:2], COLOURS, strict=False):
            axes.stairs(
                100 * np.histogram(pairs, edges)[0] / len(pairs),
                edges,
                fill=True,
                alpha=0.55,
                color=colour,
                label=label,
            )
        axes.axvline(distances.threshold, color=COLOURS[-1], linewidth=1, linestyle="--", label="best threshold")
        title = f"{_METHODS[method]}, {term}: Bayes error {100 * distances.bayes_error:.1f} %"
        axes.set(title=title, xlabel="distance", ylabel="% of pairs")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
