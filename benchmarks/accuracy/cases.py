"""The real cases, and the harder ones made from them and from the simulator."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np
import rasterio
import xarray as xr
from scipy.ndimage import gaussian_filter

from benchmarks.size import each, sized
from catalogs.simulation import simulate

REAL = ("flanders", "forest", "gwydir", "mountain", "soy", "spring", "valley")
_STORED_NODATA, _STORED_SCALE = -32768, 1e-4
_GAP_SHARE, _GAP_PIXELS = 0.4, 12
_OUTAGE, _OUTAGE_TURNS, _MOST_LATEST = np.timedelta64(90, "D"), 5, 16


@dataclass(frozen=True)
class Case:
    fine: xr.DataArray
    coarse: xr.DataArray
    folds: list[list[int]]
    """Each fold lists the fine images that are hidden together."""

    def trials(self, protocol: str) -> Iterator[tuple[xr.DataArray, xr.DataArray]]:
        """The fine series that a method may see, and what was hidden: whole ``dates``, or cloud-shaped ``gaps``."""
        for seed, fold in enumerate(self.folds):
            truth = self.fine[fold]
            if protocol == "dates":
                yield self.fine.drop_isel(time=fold), truth
            else:
                sky = gaussian_filter(np.random.default_rng(seed).normal(size=truth.shape), _GAP_PIXELS, axes=(1, 2))
                cloud = sky < np.quantile(sky, _GAP_SHARE, axis=(1, 2), keepdims=True)
                visible = self.fine.copy()
                visible[fold] = truth.where(~cloud)
                yield visible, truth.where(cloud)

    def views(self, protocol: str) -> Iterator[tuple[xr.DataArray, xr.DataArray, xr.DataArray]]:
        """The fine and coarse series that a method may see, and what was hidden: also in ``outage`` and ``latest``."""
        time = self.fine["time"].values
        if protocol == "outage":
            period = (time - time[0]) // _OUTAGE
            for turn in np.unique(period % _OUTAGE_TURNS) if period[-1] >= 2 and len(time) >= 8 else ():
                hidden = period % _OUTAGE_TURNS == turn
                yield self.fine[~hidden], self.coarse, self.fine[hidden]
        elif protocol == "latest":
            clear, ends = self.fine.notnull().mean(("y", "x")).values, self.coarse.coords.get("end", self.coarse.time)
            able = [k for k in sorted(np.concatenate(self.folds)) if k >= max(len(time) // 5, 1) and clear[k] > 0.3]
            for k in able[:: math.ceil(len(able) / _MOST_LATEST) or 1]:
                yield self.fine[:k], self.coarse[ends.values <= time[k]], self.fine[[k]]
        else:
            yield from ((visible, self.coarse, truth) for visible, truth in self.trials(protocol))

    def images(self, kept: list[int] | range, folds: int = 3) -> "Case":
        """Only the ``kept`` fine images, dealt into folds in turn."""
        count = len(kept)
        return Case(
            self.fine[list(kept)], self.coarse, [list(range(k, count, folds)) for k in range(min(folds, count))]
        )

    def until(self, last: date) -> "Case":
        period = slice(None, str(last))
        return Case(self.fine.sel(time=period), self.coarse.sel(time=period), [])

    def corner(self, size: int) -> "Case":
        """The top left ``size`` pixels of a case whose coarse cells are eight pixels wide."""
        return replace(self, fine=self.fine[:, :size, :size], coarse=self.coarse[:, : size // 8, : size // 8])

    def perfect(self, factor: int, source: xr.DataArray | None = None) -> "Case":
        """The coarse series replaced by exact block means of the fine one, or of ``source``."""
        blocks = (self.fine if source is None else source).coarsen(y=factor, x=factor, boundary="trim")
        coarse = blocks.mean().where(blocks.count() >= 0.8 * factor**2).drop_vars("platform", errors="ignore")
        return replace(self, coarse=coarse.astype(np.float32))

    def noisy(self, sd: float) -> "Case":
        """Errors of ``sd`` in each coarse cell, and of half that in each whole coarse image."""
        random, shape = np.random.default_rng(0), self.coarse.shape
        error = random.normal(0, sd, shape) + random.normal(0, sd / 2, (shape[0], 1, 1))
        return replace(self, coarse=self.coarse.copy(data=(self.coarse.values + error).astype(np.float32)))

    def resampled(self) -> "Case":
        """The coarse series already on the fine grid, with no word of its true cell size."""
        coarse = self.coarse.sel(y=self.fine.y, x=self.fine.x, method="nearest")
        return replace(self, coarse=coarse.assign_coords(y=self.fine.y, x=self.fine.x).drop_attrs())


def real(data: Path, name: str, band: int | None = None) -> Case:
    """A case as stored in ``data/cases``: NDVI, or one ``band`` (green, red, near infrared) where it has them."""
    stored = np.load(data / "cases" / f"{name}.npz")
    fine, coarse = (stored[key] if band is None else stored[f"{key}_bands"][:, band] for key in ("fine", "coarse"))
    # At the tiny size, the cells that cover the top left 96 pixels.
    factor, side = fine.shape[1] // coarse.shape[1], sized(max(fine.shape[1:]), 96)
    cells = np.s_[:, : side // factor, : side // factor]
    fine, coarse = fine[:, :side, :side], coarse[cells]
    fine, coarse = (np.where(cube == _STORED_NODATA, np.nan, cube * _STORED_SCALE) for cube in (fine, coarse))
    start, end = (stored[key].astype("datetime64[ns]") for key in ("coarse_start", "coarse_end"))
    pixel = float(stored["fine_resolution"])
    series = _cube(coarse, (start + (end - start) / 2).astype("datetime64[D]"), pixel * fine.shape[1] / coarse.shape[1])
    series = series.assign_coords(start=("time", start), end=("time", end))
    if "coarse_day" in stored:
        observed = start[:, None, None] + stored["coarse_day"][cells].astype("timedelta64[D]")
        series = series.assign_coords(observed=(series.dims, observed))
    folds = [np.flatnonzero(stored["fold"] == fold).tolist() for fold in each(range(stored["fold"].max() + 1))]
    series.attrs["native_resolution"] = float(stored["coarse_resolution"])
    return Case(_cube(fine, stored["fine_date"], pixel), series, folds)


def simulated(seed: int, years: int = 1, size: int = 160) -> Case:
    simulation = simulate(sized(size, 32), date(2021, 1, 1), date(2020 + years, 12, 31), seed)
    fine = simulation.fine()
    return Case(fine, simulation.coarse(), []).images(np.flatnonzero(fine.count(("y", "x"))).tolist(), folds=4)


def _daily_coarse(seed: int) -> Case:
    days = np.arange("2021-01-01", "2022-01-01", dtype="datetime64[D]")
    return simulated(seed, size=128).perfect(16, simulate(128, seed=seed).truth(days)).noisy(0.03)


def _frequent_fine(seed: int) -> Case:
    """A summer of fine images three days apart, under the simulator's clouds, with 16-day composites."""
    simulation = simulate(128, seed=seed)
    truth = simulation.truth(np.arange("2021-05-01", "2021-08-30", 3, dtype="datetime64[D]"))
    cloudy = simulation.fine().isnull().values[: len(truth)]
    fine = (truth + np.random.default_rng(seed).normal(0, 0.01, truth.shape).astype(np.float32)).where(~cloudy)
    return Case(fine, simulation.coarse(), []).images(np.flatnonzero(fine.count(("y", "x"))).tolist())


def _tropics(data: Path) -> Case:
    """Real MODIS over double-cropped Mato Grosso stands in as the fine sensor, with cloud dips and all."""
    folder = data / "modis-series" / "mato-grosso"
    with rasterio.open(folder / "ndvi.tif") as raster:
        values = raster.read(masked=True).filled(np.nan)[:, :24, :36]
    cube = _cube(values, np.array((folder / "timeline").read_text().split(), "datetime64[D]"), 232)
    return Case(cube, cube, []).perfect(4).noisy(0.02).images(range(0, len(cube), 2))


def _cube(values: np.ndarray, dates: np.ndarray, pixel: float) -> xr.DataArray:
    y, x = ((np.arange(length) + 0.5) * pixel for length in values.shape[1:])
    return xr.DataArray(values.astype(np.float32), {"time": dates.astype("datetime64[ns]"), "y": -y, "x": x})


def _hide(case: Case, *images: int) -> Case:
    return replace(case, folds=[[image] for image in images])


Maker = Callable[[Path], Case]

# The method was developed on the real cases and on these.
STRESS: dict[str, Maker] = {
    "forest, near infrared": lambda data: real(data, "forest", band=2),
    "forest, outer dates": lambda data: _hide(real(data, "forest"), 0, 2),
    "forest, one image": lambda data: real(data, "forest").images([1, 2]),
    "gwydir, backwards": lambda data: _hide(real(data, "gwydir"), 0),
    "gwydir, noisy coarse": lambda data: real(data, "gwydir").noisy(0.04),
    "mountain, perfect coarse": lambda data: real(data, "mountain").corner(256).perfect(8).images([0, 3, 5, 6, 7, 8]),
    "mountain, three images": lambda data: real(data, "mountain").corner(256).images([0, 3, 6, 8], folds=4),
    "valley, one year": lambda data: real(data, "valley").images(range(17, 34), folds=4),
    "valley, thinned": lambda data: real(data, "valley").images(range(0, 99, 5), folds=4),
    "valley, perfect coarse": lambda data: real(data, "valley").perfect(16).images(range(50)),
    "simulated farms": lambda _: simulated(1),
    "simulated, daily coarse": lambda _: _daily_coarse(2),
    "simulated, fine every 3 days": lambda _: _frequent_fine(3),
}

# These were kept out of the choice of priors.
SET_ASIDE: dict[str, Maker] = {
    "forest, red": lambda data: real(data, "forest", band=1),
    "forest, perfect coarse": lambda data: real(data, "forest").perfect(10),
    "gwydir, 32-pixel cells": lambda data: real(data, "gwydir").perfect(32),
    "gwydir, coarse on the fine grid": lambda data: real(data, "gwydir").resampled(),
    "mountain, one image": lambda data: real(data, "mountain").corner(320).images([3, 6]),
    "mountain, noisy coarse": lambda data: real(data, "mountain").corner(320).noisy(0.05).images(range(9)),
    "valley, 4-pixel cells": lambda data: real(data, "valley").perfect(4).noisy(0.02).images(range(50, 99)),
    "valley, last two years": lambda data: real(data, "valley").images(range(66, 99), folds=5),
    "tropics": _tropics,
    "simulated, three years": lambda _: simulated(4, years=3, size=128),
    "simulated, five images": lambda _: simulated(5).images(range(2, 27, 5), folds=5),
}
