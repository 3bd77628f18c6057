"""One pixel through time, with the observations behind it."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import zip_longest

import numpy as np

from catalogs.result import Result
from catalogs.viewer.description import Json, image_times, is_day_of_year, sensors_of, year_eves
from catalogs.viewer.geography import to_degrees, to_grid

_RADAR = "observations/radar"


@dataclass(frozen=True)
class Curve:
    """``values`` has each layer's physical value on each of the result's dates, None where it has none."""

    result: Result
    row: int
    column: int
    values: dict[str, list[float | None]]
    observations: dict[str, dict[str, list[tuple[date, float]]]]
    """By variable and role: each sensor's clear values, on the days when it really saw the pixel."""
    passes: Sequence[tuple[date, float]] = ()
    """The radar's backscatter in decibels, on each day that it saw the pixel."""

    @property
    def centre(self) -> list[float]:
        return to_degrees(self.result.geobox, self.row + 0.5, self.column + 0.5)[0].tolist()

    def as_json(self) -> Json:
        corners = to_degrees(self.result.geobox, np.add(self.row, [0, 0, 1, 1]), np.add(self.column, [0, 1, 1, 0]))
        first = next(iter(self.observations.values()), {})
        seen = {role: [(str(day), value) for day, value in points] for role, points in first.items()}
        passes = {"passes": [(str(day), value) for day, value in self.passes]} if self.passes else {}
        return {
            "centre": self.centre,
            "corners": corners.tolist(),
            "values": self.values,
            "observations": seen,
        } | passes

    def as_csv(self) -> str:
        """A row for each day that has an estimate or an observation."""
        columns: dict[str, dict[date, list[object]]] = {}
        series = self.result.manifest.series
        if eves := year_eves(series):
            return self._by_year(eves)
        for layer in (layer for layer in series.layers if layer.name in self.values):
            names: dict[object, str] = {category.value: _word(category.name) for category in layer.categories}
            cells = zip(self.result.dates, self.values[layer.name], strict=True)
            heading = _word({"value": layer.variable, "sd": f"{layer.variable}_sd"}.get(layer.kind, layer.name))
            columns[heading] = {day: [names.get(value, value)] for day, value in cells}
        for variable, by_role in self.observations.items():
            for role, (_, label) in sensors_of(series, variable).items():
                column = columns[_word(f"{variable}_" * (len(self.observations) > 1) + f"{role}_{label}")] = {}
                for day, value in by_role[role]:
                    column.setdefault(day, []).append(value)  # Two composites can pick the same day.
        if self.passes:
            columns["radar_db"] = {day: [value] for day, value in self.passes}

        days = sorted({day for column in columns.values() for day in column})
        rows = ([day, *row] for day in days for row in zip_longest(*(one.get(day, ()) for one in columns.values())))
        return self._with_place(["date", *columns], rows)

    def _by_year(self, eves: dict[str, date]) -> str:
        """A row for each season or change that the pixel has, with its days of the year as dates."""
        series, rows = self.result.manifest.series, []
        event = "season" if "stacfuse:season" in next(iter(series.item_properties.values())) else "change"
        for time, (day, eve) in enumerate(eves.items()):
            cells = [(layer, self.values[layer.name][time]) for layer in series.layers]
            if any(value is not None and is_day_of_year(layer) for layer, value in cells):
                fields = series.item_properties[day]
                own = [
                    eve + timedelta(value) if value is not None and is_day_of_year(layer) else value
                    for layer, value in cells
                ]
                rows.append([fields["stacfuse:year"], fields[f"stacfuse:{event}"], *own])
        return self._with_place(["year", event, *(layer.name for layer in series.layers)], rows)

    def _with_place(self, headings: list[str], rows: Iterable[Sequence[object]]) -> str:
        latitude, longitude = self.centre
        place, file = (latitude, round((longitude + 180) % 360 - 180, 6)), io.StringIO()
        writer = csv.writer(file, lineterminator="\n")
        writer.writerows([[*headings, "latitude", "longitude"], *([*row, *place] for row in rows)])
        return file.getvalue()


def read_curve(result: Result, latitude: float, longitude: float, variable: str | None = None) -> Curve | None:
    """The curve of the pixel at a point, in one variable or in all. None if the point is off the grid."""
    row, column = (int(np.floor(part)) for part in to_grid(result.geobox, latitude, longitude))
    series, cube = result.manifest.series, result.stored
    if not (0 <= row < series.shape[0] and 0 <= column < series.shape[1]):
        return None
    variables = [variable] if variable else series.variables
    arrays = {
        path: layer
        for path, layer in series.arrays.items()
        if layer.variable in variables or layer.kind in ("", "quality", "gap_days", "radar")
    }

    def read(place: tuple[str, int]) -> float | None:
        layer, stored = arrays[place[0]], cube.read_pixel(*place, row, column)
        return None if stored == layer.nodata else stored if layer.scale == 1 else float(f"{stored * layer.scale:.7g}")

    times = {path: image_times(result, path) for path in arrays}
    places = [(path, time) for path in arrays for time in times[path].values()]
    found = dict(zip(places, result.store.each(read, places), strict=True))

    def observed(variable: str, role: str, path: str) -> list[tuple[date, float]]:
        lag = str(series.path_of(variable, "coarse_lag"))
        lags = {time: found.get((lag, time)) or 0 for time in times[path].values()} if role == "coarse" else {}
        points = ((day + timedelta(lags.get(time, 0)), found[path, time]) for day, time in times[path].items())
        return sorted((day, value) for day, value in points if value is not None)

    names = (layer.name for layer in series.layers if layer.name in arrays)
    values = {name: [found[name, time] for time in times[name].values()] for name in names}
    observations = {
        name: {role: observed(name, role, path) for role, (path, _) in sensors_of(series, name).items()}
        for name in variables
    }
    passes = observed(result.index, "radar", _RADAR) if _RADAR in arrays else []
    return Curve(result, row, column, values, observations, passes)


def _word(text: str) -> str:
    """Letters, digits and underscores alone, which no spreadsheet takes for a formula."""
    return re.sub(r"\W+", "_", text).lower()
