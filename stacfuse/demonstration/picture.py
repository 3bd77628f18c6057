"""The demo's picture: the two inputs, the fused images and an uncertainty, and one pixel through the season."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import ListedColormap
from matplotlib.dates import DateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from catalogs.publishing import Layer
from catalogs.publishing.layers import true_colour
from catalogs.publishing.manifest import TRUE_COLOUR_BANDS
from catalogs.result import Result
from catalogs.simulation import Simulation

_CLEAR_SHARE_SHOWN = 0.45
_INTERVAL_90 = 1.645
_GREEN, _ORANGE, _INK, _GAP = "#22793a", "#e08a2e", "#22272b", "#d9dde1"


def draw(simulation: Simulation, result: Result, path: Path) -> None:
    cube = result.cube()[["ndvi", "ndvi_sd", "ndmi", *TRUE_COLOUR_BANDS]].load()
    fine, coarse = (result.observations(name).load() for name in ("fine", "coarse"))
    day = _partly_cloudy_day(fine, cube)
    row, column = _field_centre(simulation, cube, fine.sel(time=day))
    values, spread = result.manifest.series.layers[:2]

    figure = Figure((12, 7.8), dpi=100, layout="constrained")
    upper, lower = figure.subfigures(2, height_ratios=[4.25, 3.55], squeeze=False)[:, 0]
    upper.suptitle(f"Simulated farmland on {np.datetime_as_string(day, 'D')}", x=0.003, ha="left", weight="bold")
    maps = upper.subplots(1, 4)
    _show(maps[0], fine.sel(time=day), values, "Landsat, 30 m: with gaps")
    _show(maps[1], coarse.sel(time=day, method="nearest"), values, "MODIS, 250 m: blurred")
    fused = _show(maps[2], cube["ndvi"].sel(time=day), values, "Fused NDVI, 30 m: no gaps")
    unsure = _show(maps[3], cube["ndvi_sd"].sel(time=day), spread, "Uncertainty")
    unsure.set_clim(*np.quantile(unsure.get_array().compressed(), [0, 0.998]))
    upper.colorbar(fused, ax=maps[:3], location="bottom", aspect=90, pad=0.02, label="NDVI")
    upper.colorbar(
        unsure, ax=maps[3], location="bottom", aspect=30, pad=0.02, label="standard deviation", ticks=MaxNLocator(3)
    )
    for axes in maps:
        axes.plot(column, row, "o", color="none", markeredgecolor=_INK, markersize=10, markeredgewidth=1.6)

    colour, moisture, chart = lower.subplots(1, 3, width_ratios=[1, 1, 1.9])
    ndmi = _show(moisture, cube["ndmi"].sel(time=day), result.manifest.series.arrays["ndmi"], "Fused NDMI: moisture")
    lower.colorbar(ndmi, ax=moisture, location="bottom", aspect=30, pad=0.02, label="NDMI")
    colour.imshow(np.moveaxis(true_colour(*(cube[band].sel(time=day).values for band in TRUE_COLOUR_BANDS)), 0, 2))
    colour.set_title("Fused true colour", loc="left", size=11)
    colour.set_axis_off()

    place = {"y": cube.y[row], "x": cube.x[column]}
    season = {"time": slice(cube.time[0], cube.time[-1])}
    truth = simulation.truth(result.dates).sel(place)
    _curve(chart, cube.sel(place), truth, fine.sel(place | season), coarse.sel(place | season))
    figure.savefig(path)


def _partly_cloudy_day(fine: xr.DataArray, cube: xr.Dataset) -> np.datetime64:
    """A summer pass about half clear, which shows what filling does."""
    summer = fine.sel(time=fine.time.isin(cube.time) & fine.time.dt.month.isin(range(5, 10)))
    return abs(summer.notnull().mean(("y", "x")) - _CLEAR_SHARE_SHOWN).idxmin().values.flat[0]


def _field_centre(simulation: Simulation, cube: xr.Dataset, scene: xr.DataArray) -> tuple[int, int]:
    """The middle of the field that is hidden in ``scene`` and changes most through the season."""
    from scipy import ndimage

    grid = {name: axis.values for name, axis in simulation.geobox.coordinates.items()}
    ids = xr.DataArray(simulation.field_ids, grid, ("y", "x")).sel(x=cube.x, y=cube.y).values
    is_inner = (ndimage.minimum_filter(ids, 9, mode="constant") == ndimage.maximum_filter(ids, 9)) & (ids > 0)
    change = np.where(is_inner & scene.isnull().values, cube["ndvi"].std("time").values, 0)
    row, column = np.unravel_index(change.argmax(), change.shape)
    return int(row), int(column)


def _show(axes: Any, image: xr.DataArray, layer: Layer, title: str) -> Any:
    colours = ListedColormap(layer.palette() / 255).with_extremes(bad=_GAP)
    axes.set_title(title, loc="left", size=11)
    axes.set_axis_off()
    return axes.imshow(image.values, colours, vmin=layer.low, vmax=layer.high, interpolation="antialiased")


def _curve(axes: Any, fused: xr.Dataset, truth: xr.DataArray, fine: xr.DataArray, coarse: xr.DataArray) -> None:
    reach = _INTERVAL_90 * fused["ndvi_sd"]
    band = fused["ndvi"] - reach, fused["ndvi"] + reach
    axes.fill_between(fused.time, *band, color=_GREEN, alpha=0.18, linewidth=0, label="90 % interval")
    axes.plot(fused.time, fused["ndvi"], color=_GREEN, linewidth=2, label="fused")
    axes.plot(truth.time, truth, ":", color=_INK, label="truth")
    axes.plot(fine.time, fine, "o", color=_INK, markersize=4, label="Landsat")
    axes.plot(coarse.time, coarse, "s", color=_ORANGE, markersize=4, label="MODIS")
    axes.set_title("The circled pixel through the season", loc="left", size=11)
    axes.set_ylabel("NDVI")
    axes.xaxis.set_major_formatter(DateFormatter("%b"))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=5, frameon=False, columnspacing=0.8, fontsize=9)
