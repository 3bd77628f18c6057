"""Cuts, fires, a flood, a monsoon and polar winters on the simulator, against its truth."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from benchmarks.accuracy.scoring import Z90, Misses
from catalogs.simulation import Simulation, simulate
from fusion_core import fuse

_SIZE, _DAY = 192, np.timedelta64(1, "D")
_JULY = date(2021, 7, 10), date(2021, 7, 10)
_FLOOD, _MONSOON = (date(2021, 7, 1), date(2021, 8, 10)), (date(2021, 6, 20), date(2021, 8, 28))


class Event(NamedTuple):
    """``scored`` marks the ``(day, y, x)`` values that are set against the truth."""

    world: Simulation
    fine: xr.DataArray
    coarse: xr.DataArray
    days: np.ndarray
    scored: np.ndarray

    def misses(self, method: str = "multiscale") -> Misses:
        fused = fuse(self.fine, self.coarse, self.days, method)
        errors = np.abs(fused["ndvi"].values - self.world.truth(self.days).values)
        return Misses(errors[self.scored], fused.get("ndvi_sd", fused["ndvi"] * np.nan).values[self.scored])


def events(seed: int, size: int = _SIZE) -> Iterator[tuple[str, Event]]:
    world = simulate(size, seed=seed, clearings=4, clearing_period=_JULY)
    fine, coarse, cut = world.fine(), world.coarse(), ~np.isnat(world.clearing_dates)
    clear_days = np.where(fine.notnull(), fine["time"].values[:, None, None], np.datetime64("NaT"))
    is_after = clear_days >= np.datetime64(_JULY[0])
    before = np.fmax.reduce(np.where(is_after, np.datetime64("NaT"), clear_days))
    after = np.fmin.reduce(np.where(is_after, clear_days, np.datetime64("NaT")))
    days = _every(2, date(2021, 5, 1), date(2021, 10, 1))
    on = days[:, None, None]
    yield "Cut: the month before its last uncut image", Event(world, fine, coarse, days, cut & _within(before - on))
    yield "Cut: between its two images", Event(world, fine, coarse, days, cut & (on > before) & (on < after))
    yield "Cut: the month after its first image", Event(world, fine, coarse, days, cut & _within(on - after))
    newest = np.sort(after[cut])[cut.sum() // 2]
    known = fine[fine["time"] <= newest], coarse[coarse["end"] <= newest]
    yield "The same, if that is the newest", Event(world, *known, days, cut & (after == newest) & _within(on - after))

    def whole(world: Simulation, days: np.ndarray, scored: np.ndarray) -> Event:
        return Event(world, world.fine(), world.coarse(), days, np.broadcast_to(scored, (len(days), size, size)))

    world = simulate(size, seed=seed, fires=4, fire_period=_JULY)
    yield "Fire: the month after", whole(world, days, _within(on - world.fire_dates))
    world = simulate(size, seed=seed, flood=_FLOOD)
    yield "Flood of 40 days", whole(world, days, world.flooded & _during(on, _FLOOD))
    yield "Monsoon of 70 days", whole(simulate(size, seed=seed, monsoon=_MONSOON), days, _during(on, _MONSOON))
    world = simulate(size, date(2019, 1, 1), seed=seed, monsoon=_MONSOON)
    yield "The same, with two earlier years", whole(world, days, _during(on, _MONSOON))
    world, days = (
        simulate(size, date(2019, 1, 1), seed=seed, polar_winter=True),
        _every(8, date(2020, 3, 1), date(2021, 9, 30)),
    )
    yield "Polar winter", whole(world, days, _during(days[:, None, None], (date(2020, 10, 1), date(2021, 5, 31))))


def draw_curves(path: Path, seed: int = 0) -> None:
    """For some of the events, the curve of a pixel whose error is the median one."""
    chosen = {
        1: "A cut",
        3: "A cut in the newest image",
        4: "A fire",
        5: "A flood",
        6: "A monsoon",
        8: "A polar winter",
    }
    figure, everything = Figure(figsize=(11, 5.6), layout="constrained"), [event for _, event in events(seed)]
    for axes, (index, title) in zip(figure.subplots(2, 3, sharey=True).ravel(), chosen.items(), strict=True):
        world, fine, coarse, days, scored = everything[index]
        fused, truth = fuse(fine, coarse, days), world.truth(days)
        y, x = np.nonzero(scored.any(axis=0))
        errors = (np.abs(fused["ndvi"].values - truth.values) * scored).sum(axis=0)[y, x] / scored.sum(axis=0)[y, x]
        typical = np.argsort(errors)[len(errors) // 2]
        pixel = np.s_[:, y[typical], x[typical]]
        value, reach = fused["ndvi"].values[pixel], Z90 * fused["ndvi_sd"].values[pixel]
        axes.fill_between(days, value - reach, value + reach, alpha=0.2, linewidth=0, label="90 % interval")
        axes.plot(days, value, label="fused")
        axes.plot(days, truth.values[pixel], "k:", label="truth")
        axes.plot(fine["time"].values, fine.values[pixel], "o", markersize=4, color="C3", label="Landsat")
        axes.set(title=title, xlim=(days[0], days[-1]), ylim=(-0.3, 1.1))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator(), show_offset=False))
    figure.supylabel("NDVI", fontsize="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def _every(step: int, first: date, last: date) -> np.ndarray:
    return np.arange(first, last, step * _DAY, dtype="datetime64[D]").astype("datetime64[ns]")


def _within(since: np.ndarray) -> np.ndarray:
    return (since >= 0 * _DAY) & (since <= 30 * _DAY)


def _during(days: np.ndarray, period: tuple[date, date]) -> np.ndarray:
    return (days >= np.datetime64(period[0])) & (days <= np.datetime64(period[1]))
