"""Print every figure of docs/multiscale.md and docs/radar.md as Markdown tables, and draw its plots."""

import argparse
from datetime import date
from functools import cache, partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm

from benchmarks.accuracy import ablation, cases, coarse_series, robustness
from benchmarks.accuracy import radar as with_radar
from benchmarks.accuracy.events import draw_curves
from benchmarks.accuracy.events import events as simulated_events
from benchmarks.accuracy.scoring import PROTOCOLS, REFERENCE, Misses, geometric_mean, misses
from benchmarks.size import each
from fusion_core import METHODS

_REAL: dict[str, cases.Maker] = {name: partial(cases.real, name=name) for name in cases.REAL}
_MARGINS = [96, 192, 366]


def real(arguments: argparse.Namespace) -> None:
    _scores(arguments.data, _REAL)
    _draw_calibration(arguments.data, arguments.plot)


def stress(arguments: argparse.Namespace) -> None:
    _scores(arguments.data, cases.STRESS)


def aside(arguments: argparse.Namespace) -> None:
    _scores(arguments.data, cases.SET_ASIDE)


def others(arguments: argparse.Namespace) -> None:
    methods = arguments.method or METHODS
    _header("MAE: dates / gaps", *methods)
    for name, make in each({**_REAL, **cases.STRESS, **cases.SET_ASIDE}.items()):
        case = make(arguments.data)
        _row(name, *(" / ".join(f"{misses(case, p, method).mae:.4f}" for p in PROTOCOLS[:2]) for method in methods))


def parts(arguments: argparse.Namespace) -> None:
    chosen = ablation.small_cases(arguments.data)
    _header("without", "hidden", *chosen, "mean")
    for name, protocol, ratios in ablation.rises(list(chosen.values())):
        _row(name, protocol, *(f"{ratio - 1:+.1%}" for ratio in ratios))


def radar(arguments: argparse.Namespace) -> None:
    sites = {name: with_radar.site(arguments.data, name) for name in each(with_radar.SITES)}
    _header("hidden", "setting", *sites, "mean", "lowest cover")
    for protocol, setting in each(with_radar.SETTINGS):
        pairs = [with_radar.with_and_without(*site, protocol, setting) for site in sites.values()]
        ratios, cover = [helped.mae / plain.mae for helped, plain in pairs], min(one.cover() for one, _ in pairs)
        _row(protocol, setting, *(f"{value:.2f}" for value in (*ratios, geometric_mean(ratios), cover)))
    for helped, plain in with_radar.rice_peak_errors(each(range(10, 16))):
        print(f"\nThe hidden peak of simulated rice is missed by {helped:.2f}, and without radar by {plain:.2f}.")
    with_radar.draw_monsoon(arguments.plot.with_name("radar-monsoon.png"))


def cuts(arguments: argparse.Namespace) -> None:
    _header("cut on the 15th of month", *(f"day {lead}: {m}" for lead in robustness.LEADS for m in ("MAE", "cover")))
    for month, scores in robustness.cut_archive_scores(each(range(2, 13))).items():
        _row(str(month), *(f"{value:.3f}" for value in scores.ravel()))


def clouds(arguments: argparse.Namespace) -> None:
    _header("method", "seed", "MAE", "with missed cloud", "rise")
    for method in ("multiscale", REFERENCE):
        for seed in each((6, 7, 8)):
            without, with_cloud = robustness.missed_cloud_errors(seed, method)
            _row(method, str(seed), f"{without:.4f}", f"{with_cloud:.4f}", f"{with_cloud / without - 1:+.0%}")


def events(arguments: argparse.Namespace) -> None:
    _header("event", "MAE", f"MAE of {REFERENCE}", "cover", "mean sd")
    found: dict[str, list[list[Misses]]] = {}
    for seed in each((0, 1, 2)):
        for name, event in simulated_events(seed):
            found.setdefault(name, []).append([event.misses(), event.misses(REFERENCE)])
    for name, runs in found.items():
        ours, plain = (Misses(*map(np.concatenate, zip(*own, strict=True))) for own in zip(*runs, strict=True))
        _row(name, f"{ours.mae:.3f}", f"{plain.mae:.3f}", f"{ours.cover():.2f}", f"{ours.sd.mean():.3f}")
    draw_curves(arguments.plot.with_name("multiscale-events.png"))


def modis(arguments: argparse.Namespace) -> None:
    _header("MAE", "multiscale", "linear", "Savitzky-Golay")
    for load in each((coarse_series.flux_sites, coarse_series.portal, coarse_series.mato_grosso)):
        _row(load.__name__, *(f"{error:.4f}" for error in coarse_series.errors(load(arguments.data)).values()))


def window(arguments: argparse.Namespace) -> None:
    _header("mean difference from the whole run", *(f"{margin} days" for margin in _MARGINS))
    farms = cases.simulated(1, years=3, size=96)
    chosen = {
        "simulated, to December": farms,
        "simulated, to July": farms.until(date(2023, 7, 31)),
        "valley, to September": cases.real(arguments.data, "valley").until(date(2005, 9, 30)),
    }
    for name, case in each(chosen.items()):
        _row(name, *(f"{difference:.4f}" for difference in robustness.window_differences(case, _MARGINS)))


@cache
def _misses(data: Path, make: cases.Maker, protocol: str, method: str) -> Misses:
    return misses(make(data), protocol, method)


def _scores(data: Path, makers: dict[str, cases.Maker]) -> None:
    _header("case", *(f"{p}: {measure}" for p in PROTOCOLS for measure in ("MAE", "ratio", "cover")))
    ratios: dict[str, list[float]] = {protocol: [] for protocol in PROTOCOLS}
    for name, make in each(makers.items()):
        cells = []
        for protocol in PROTOCOLS:
            ours = _misses(data, make, protocol, "multiscale")
            if not len(ours.errors):
                cells += [""] * 3
                continue
            ratios[protocol].append(ours.mae / _misses(data, make, protocol, REFERENCE).mae)
            cells += [f"{ours.mae:.4f}", f"{ratios[protocol][-1]:.3f}", f"{ours.cover():.3f}"]
        _row(name, *cells)
    _row("geometric mean", *(cell for own in ratios.values() for cell in ("", f"{geometric_mean(own):.3f}", "")))


def _draw_calibration(data: Path, path: Path) -> None:
    figure = Figure(figsize=(10, 3.4), layout="constrained")
    *intervals, sizes = figure.subplots(1, 3)
    stated = np.linspace(0.02, 0.98, 25)
    for protocol, axes, style in zip(("dates", "latest"), intervals, ("-", "--"), strict=True):
        for colour, (name, make) in each(enumerate(_REAL.items())):
            found = _misses(data, make, protocol, "multiscale")
            axes.plot(stated, [found.cover(sds) for sds in norm.ppf(0.5 + stated / 2)], style, label=name)
            tenths = np.array_split(np.argsort(found.sd), 10)
            typical = [
                [np.sqrt(np.mean(values[tenth] ** 2)) for tenth in tenths] for values in (found.sd, found.errors)
            ]
            sizes.plot(*typical, style, color=f"C{colour}")
        axes.set(title=protocol, xlabel="stated share", ylabel="share inside the interval")
    sizes.set(title="Pixels in tenths by ndvi_sd", xlabel="ndvi_sd", ylabel="RMSE")
    for axes in figure.axes:
        axes.axline((0, 0), slope=1, color="0.6", linewidth=0.8, zorder=0)
    intervals[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


def _header(*names: str) -> None:
    _row(*names)
    _row(*("---" for _ in names))


def _row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def main() -> None:
    studies = {
        study.__name__: study
        for study in (real, events, stress, aside, others, parts, cuts, clouds, modis, window, radar)
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds cases/ and modis-series/")
    parser.add_argument("--study", action="append", choices=studies, help="may be repeated (default: all)")
    parser.add_argument("--method", action="append", choices=METHODS, help="for the study 'others' (default: all)")
    parser.add_argument("--plot", type=Path, default=Path("docs/images/multiscale-calibration.png"))
    arguments = parser.parse_args()
    if not (arguments.data / "cases").is_dir():
        parser.error(f"{arguments.data} has no folder named 'cases'")
    for name in arguments.study or studies:
        print(f"\n## {name}\n")
        studies[name](arguments)


if __name__ == "__main__":
    main()
