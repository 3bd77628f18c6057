"""The error with radar over that without: on the real sites in ``data/bands``, and on simulated rice."""

from collections.abc import Iterator
from datetime import date
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from PIL import Image

from benchmarks.accuracy.cases import Case
from benchmarks.accuracy.scoring import Z90, Misses
from benchmarks.size import sized
from catalogs.simulation import simulate
from catalogs.simulation.landscape import inner
from fusion_core import fuse

SITES = "belgium-monthly", "flanders-landsat", "flanders"
# Each is a protocol, and what becomes of the coarse series or of the radar.
SETTINGS = (
    ("outage", "no coarse"),
    ("dates", "no coarse"),
    ("latest", "no coarse"),
    ("outage", "coarse hidden too"),
    ("dates", "coarse seen"),
    ("outage", "radar shuffled"),
)
_STORED_NODATA, _CELL_PIXELS, _COARSE_NOISE = -32768, 16, 0.03
_MONSOON = date(2021, 7, 23), date(2021, 9, 30)


def site(data: Path, name: str) -> tuple[Case, xr.Dataset]:
    """NDVI with noisy block means as its coarse series, and the radar as power."""
    stored = np.load(data / "bands" / f"{name}.npz")
    side = stored["red"].shape[1] // _CELL_PIXELS * _CELL_PIXELS
    centres = (np.arange(side) + 0.5) * float(stored["resolution"])

    def cube(key: str, dates: str) -> xr.DataArray:
        numbers = stored[key][:, :side, :side]
        coords = {"time": stored[dates].astype("datetime64[ns]"), "y": centres, "x": centres}
        return xr.DataArray(np.where(numbers == _STORED_NODATA, np.nan, numbers).astype(np.float32), coords)

    red, nir = (band.where(band > 0) for band in (cube("red", "date"), cube("nir", "date")))
    ndvi = (nir - red) / (nir + red)
    clear = np.flatnonzero(ndvi.notnull().mean(("y", "x")) >= 0.7)
    case = Case(ndvi, ndvi, [clear[fold::4].tolist() for fold in range(4)]).perfect(_CELL_PIXELS).noisy(_COARSE_NOISE)
    # It is stored in hundredths of a decibel.
    radar = xr.Dataset({key: 10 ** (cube(key, "radar_date") / 1000) for key in ("vv", "vh")})
    return case, radar.assign_coords(orbit=("time", stored["orbit"]))


def with_and_without(case: Case, radar: xr.Dataset, protocol: str, setting: str) -> tuple[Misses, Misses]:
    if setting == "radar shuffled":
        order = np.random.default_rng(0).permutation(radar.sizes["time"])
        radar = radar.isel(time=order).assign_coords(time=radar["time"].values)
    columns = []
    for fine, coarse, truth in case.views(protocol):
        times = truth["time"].values
        seen = {"coarse seen": coarse, "coarse hidden too": coarse[~np.isin(coarse["time"], times)]}.get(setting)
        passes = radar.sel(time=slice(None, times[0])) if protocol == "latest" else radar
        results = [fuse(fine, seen, times, radar=given) for given in (passes, None)]
        layers = np.array([[abs(one["ndvi"].values - truth.values), one["ndvi_sd"].values] for one in results])
        columns.append(layers[..., np.isfinite(layers).all(axis=(0, 1))])
    helped, plain = np.concatenate(columns, axis=-1)
    return Misses(*helped), Misses(*plain)


def rice_peak_errors(seeds: list[int]) -> Iterator[tuple[float, float]]:
    """With radar and without, the mean absolute error in each rice pixel's peak under a monsoon of 70 days."""
    times = np.arange(*_MONSOON, 4, dtype="datetime64[D]")
    for seed in seeds:
        delta = simulate(sized(128, 32), seed=seed, rice=True, monsoon=_MONSOON)
        is_rice = delta.growth.crops(2021)[inner(delta.growth.landscape.parcels)] == "rice"
        fine, coarse, peak = delta.fine(), delta.coarse(), delta.truth(times).max("time")
        helped, plain = (fuse(fine, coarse, times, radar=given)["ndvi"].max("time") for given in (delta.radar(), None))
        yield float(abs(helped - peak).values[is_rice].mean()), float(abs(plain - peak).values[is_rice].mean())


def draw_monsoon(path: Path) -> None:
    """The curve of the rice pixel whose error is the median one, and maps of the hidden crop at its peak."""
    delta = simulate(sized(128, 32), rice=True, monsoon=_MONSOON)
    days, peak_day = np.arange(date(2021, 2, 2), date(2021, 12, 1), 2, dtype="datetime64[D]"), "2021-08-27"
    fine, coarse, truth = delta.fine(), delta.coarse(), delta.truth(days)
    helped, plain = (fuse(fine, coarse, days, radar=given) for given in (delta.radar(), None))
    y, x = np.nonzero(delta.growth.crops(2021)[inner(delta.growth.landscape.parcels)] == "rice")
    typical = np.argsort(abs(helped["ndvi"] - truth).sel(time=slice(*_MONSOON)).mean("time").values[y, x])[len(y) // 2]
    pixel = np.s_[:, y[typical], x[typical]]

    figure = Figure(figsize=(9, 6), layout="constrained")
    axes = figure.subplot_mosaic("ccc;123")
    curve, value, reach = axes.pop("c"), helped["ndvi"].values[pixel], Z90 * helped["ndvi_sd"].values[pixel]
    curve.axvspan(*np.array(_MONSOON, "datetime64[D]"), color="0.92", label="monsoon")
    curve.fill_between(days, value - reach, value + reach, alpha=0.2, linewidth=0, label="90 % interval")
    curve.plot(days, value, label="with radar")
    curve.plot(days, plain["ndvi"].values[pixel], label="without")
    curve.plot(days, truth.values[pixel], "k:", label="truth")
    curve.plot(fine["time"].values, fine.values[pixel], "o", markersize=4, color="C3", label="Landsat")
    curve.set(xlim=(days[0], days[-1]), ylim=(-0.2, 1.1), ylabel="NDVI")
    curve.xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator(), show_offset=False))
    figure.legend(loc="outside upper center", ncols=6, frameon=False)
    maps = {"Without radar": plain["ndvi"], "With radar": helped["ndvi"], "Truth": truth}
    for own, (title, cube) in zip(axes.values(), maps.items(), strict=True):
        image = own.imshow(cube.sel(time=peak_day), cmap="YlGn", vmin=0, vmax=0.9)
        own.set(title=f"{title}, 27 August", xticks=[], yticks=[])
    figure.colorbar(image, ax=list(axes.values()), label="NDVI", shrink=0.85)
    figure.savefig(path, dpi=100)
    # A palette makes the file a fifth of the size.
    Image.open(path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(path)
