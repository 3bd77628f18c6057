"""The figures of the validation report. Each function draws on the figure that ``chart`` hands it."""

import math
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from fusion_core.validation import Comparison, relative_residual
from stacfuse.analyses.validation.study import Study
from stacfuse.reports import ACCENT, COLOURS, MUTED

PANELS_ACROSS = 5
MAPPED_WINDOWS = 4
_MORE_COLOURS = ("#b2182b", "#a6c400", "#00c2b2")  # So that each method has its own.
_DASHES = ("--", ":", "-.", (0, (6, 3)))
_RELATIVE_LIMIT = 0.5


def ranking(figure: Figure, study: Study) -> None:
    scores, places = study.scores, np.arange(len(study.scores))
    panels = {"A whole image hidden": study.hidden, **({"Cloud gaps hidden": study.gaps} if study.gaps else {})}
    axes = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for ax, (title, comparison) in zip(axes, panels.items(), strict=True):
        ax.barh(places, comparison.scores["mae"].reindex(scores.index), color=_bar_colours(scores), height=0.7)
        errors = comparison.by_image["mae"].unstack().reindex(scores.index)
        ax.plot(errors.to_numpy(), places, "o", color="#1d252c", markersize=2.5, alpha=0.55)
        ax.set(title=title, xlabel="Mean absolute error", yticks=places, yticklabels=scores.index)
        ax.grid(axis="x")
    axes[0].set(ylim=(len(scores) - 0.5, -0.5), xlim=(0, max(2 * scores["mae"].max(), 1e-3)))


def by_date(figure: Figure, study: Study) -> None:
    ax = figure.subplots()
    for name, style in _line_styles(study.scores).items():
        ax.plot(study.hidden.by_image.loc[name, "mae"], marker="o", markersize=3, **style)
    _finish_lines(figure, ax, ylabel="Mean absolute error")


def scatter(figure: Figure, study: Study) -> None:
    scores = study.scores
    low, high = np.nanquantile(study.hidden.prediction(scores.index[0]).observed, [0.001, 0.999])
    limits = low - 0.05, high + 0.05
    for ax, name in zip(_panels(figure, len(scores)), scores.index, strict=True):
        _, observed, predicted, _ = study.hidden.prediction(name)
        known = np.isfinite(observed + predicted)
        counts = np.histogram2d(predicted[known], observed[known], 70, [limits, limits])[0]
        ax.imshow(counts, origin="lower", extent=(*limits, *limits), cmap="viridis", norm=LogNorm(1, counts.max() + 1))
        ax.plot(limits, limits, color=COLOURS[1], linewidth=0.8)
        r = scores.loc[name, "r"]
        ax.set_title(name if np.isnan(r) else f"{name}, R {r:.2f}")
    figure.supxlabel("Observed", fontsize=9)
    figure.supylabel("Predicted", fontsize=9)


def maps(figure: Figure, study: Study, image: int) -> None:
    hidden, names = study.hidden, study.scores.index
    first, *rest = axes = _panels(figure, len(names) + 1)
    observed = hidden.prediction(names[0]).observed[image]
    low, high = np.nanquantile(observed, [0.02, 0.98])
    first.imshow(_mosaic(hidden, observed), cmap="YlGn", vmin=low, vmax=high, interpolation="nearest")
    first.set_title(f"observed, {low:.2f} to {high:.2f}")
    for ax, name in zip(rest, names, strict=True):
        residual = _mosaic(hidden, relative_residual(hidden.prediction(name).predicted[image], observed))
        drawn = ax.imshow(residual, cmap="RdBu", vmin=-_RELATIVE_LIMIT, vmax=_RELATIVE_LIMIT, interpolation="nearest")
        ax.set_title(name)
    for ax in axes:
        ax.set(xticks=[], yticks=[], facecolor=MUTED)
        ax.spines[:].set_visible(False)
    label = "(observed − predicted) / observed"
    figure.colorbar(drawn, ax=axes, shrink=0.6, aspect=30, extend="both", format=PercentFormatter(1), label=label)


def densities(figure: Figure, study: Study) -> None:
    ax, edges = figure.subplots(), np.linspace(-_RELATIVE_LIMIT, _RELATIVE_LIMIT, 81)
    for name, style in _line_styles(study.scores).items():
        _, observed, predicted, _ = study.hidden.prediction(name)
        residuals = relative_residual(predicted, observed)
        shares = np.histogram(residuals, edges)[0] / max(np.isfinite(residuals).sum(), 1)
        ax.plot((edges[:-1] + edges[1:]) / 2, shares / np.diff(edges), **style)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    _finish_lines(figure, ax, xlabel="(observed − predicted) / observed", ylabel="Density")


def by_count(figure: Figure, study: Study, draws: Comparison) -> None:
    ax, errors = figure.subplots(), draws.by_count["mae_mean"].unstack(0)
    for name, style in _line_styles(study.scores).items():
        if name in errors:
            ax.plot(errors[name], marker="o", markersize=3, **style)
    _finish_lines(figure, ax, xlabel="Fine images shown", ylabel="Mean absolute error", xticks=errors.index)


def timing(figure: Figure, study: Study) -> None:
    ax, scores = figure.subplots(), study.scores
    seconds = scores["fit_seconds"] + scores["predict_seconds"]
    bars = ax.barh(scores.index, seconds, color=_bar_colours(scores), height=0.7)
    ax.bar_label(bars, fmt="%.3f s", padding=3)
    ax.set(xlabel="CPU seconds to fit, and to predict one image of the sample", ylim=(len(scores) - 0.5, -0.5))
    ax.margins(x=0.1)


def _bar_colours(scores: pd.DataFrame) -> list[str]:
    return [MUTED if is_baseline else ACCENT for is_baseline in scores["baseline"]]


def _line_styles(scores: pd.DataFrame) -> dict[str, dict[str, Any]]:
    """Colours for fusion methods and grey dashes for baselines, with the best drawn thick and on top."""
    colours, dashes = cycle(COLOURS + _MORE_COLOURS), cycle(_DASHES)
    return {
        name: {"label": name, "linewidth": 1.1 if rank else 2.4, "zorder": 2 if rank else 3}
        | ({"color": MUTED, "linestyle": next(dashes)} if is_baseline else {"color": next(colours)})
        for rank, (name, is_baseline) in enumerate(scores["baseline"].items())
    }


def _finish_lines(figure: Figure, ax: Axes, **labels: Any) -> None:
    ax.set(ylim=(0, None), **labels)
    ax.grid(axis="y")
    figure.legend(loc="outside right upper")


def _panels(figure: Figure, count: int) -> list[Axes]:
    rows = math.ceil(count / PANELS_ACROSS)
    return [figure.add_subplot(rows, PANELS_ACROSS, number + 1) for number in range(count)]


def _mosaic(comparison: Comparison, values: np.ndarray) -> np.ndarray:
    """The first few windows of the sample, two abreast, with a gap between them."""
    images = comparison.sample.unflat(values)[:MAPPED_WINDOWS]
    height, width = np.max([image.shape for image in images], axis=0) + 2
    mosaic = np.full((height * math.ceil(len(images) / 2), width * min(len(images), 2)), np.nan)
    for number, image in enumerate(images):
        mosaic[number // 2 * height :, number % 2 * width :][: image.shape[0], : image.shape[1]] = image
    return mosaic[:-2, :-2]
