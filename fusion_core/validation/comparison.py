"""Run methods through a protocol's trials, and keep what it takes to compare them."""

import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fusion_core.errors import FusionError, unknown_name
from fusion_core.methods.series import bracket, pick
from fusion_core.model import Recipe
from fusion_core.tiling import Window
from fusion_core.validation.jumps import FEWEST_JUMPS, Jumps, jump_size
from fusion_core.validation.protocols import NothingHidden, Trial
from fusion_core.validation.sample import Sample
from fusion_core.validation.scoring import PairedTest, pooled, sums, weighted_t_test

Run = Callable[[Callable, Any, Sequence, Callable], None]
"""``run(task, shared, parts, on_done)`` calls ``task(shared, part)`` on each part, and ``on_done`` with each answer."""


class Prediction(NamedTuple):
    """``(image, pixel)`` arrays over the scored pixels. ``observed`` is NaN wherever nothing was hidden."""

    dates: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray
    sd: np.ndarray | None


@dataclass(frozen=True, repr=False)
class Comparison:
    """The outcome of one protocol. Every method was scored on the same pixels of the same images."""

    sample: Sample
    refused: dict[str, str]
    """The methods that could not work on these inputs, each with its reason. They have no scores."""
    _sums: pd.DataFrame
    _predictions: dict[str, list[Prediction]]
    jumps: Jumps
    """How large a real jump is here, and how many of the hidden values lay at one."""
    at_jumps: "Comparison | None" = None
    """The same predictions, scored on those values alone. It is None where they are too few."""

    def __repr__(self) -> str:
        table = self.scores[["mae", "rmse", "bias", "r", "coverage_90", "images"]]
        if self.at_jumps:
            table = table.join(self.at_jumps.scores[["mae", "coverage_90"]].add_prefix("jumps_"))
        return f"Comparison\n{table.round(4).to_string()}\n{self.jumps}"

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row per method, the lowest MAE first, with all scored pixels pooled. Times are CPU seconds per trial."""
        by_method = self._sums.groupby("method")
        # The median leaves out the compiling that a method's first call may need.
        seconds = by_method[["fit_seconds", "predict_seconds"]].median()
        table = pooled(self._sums, ["method"]).assign(images=by_method["date"].nunique()).join(seconds)
        return table.sort_values("mae", kind="stable")

    @cached_property
    def by_image(self) -> pd.DataFrame:
        """A row per method and date. ``gap_days`` is how far the typical pixel was from a clear value in view."""
        keys = ["method", "date"]
        return pooled(self._sums, keys).join(self._sums.groupby(keys)["gap_days"].median()).sort_index()

    @cached_property
    def by_count(self) -> pd.DataFrame:
        """A row per method and number of images shown: the mean, sd and maximum of the error across trials."""
        trials = pooled(self._sums, ["method", "shown", "trial"]).groupby(["method", "shown"])
        table = trials[["mae", "normalised_residual", "temporal_residual"]].agg(["mean", "std", "max"])
        table.columns = [f"{measure}_{'sd' if summary == 'std' else summary}" for measure, summary in table.columns]
        return table.assign(draws=trials.size())

    def paired_test(self, first: str, second: str) -> PairedTest:
        """Whether two methods' MAEs differ. An image is one pair, weighted by its pixels, since they err together."""
        a, b = (self.by_image.loc[self._known(method)] for method in (first, second))
        differences = (a["mae"] - b["mae"]).dropna()
        return weighted_t_test(differences.to_numpy(), a.loc[differences.index, "pixels"].to_numpy())

    def prediction(self, method: str) -> Prediction:
        """What ``method`` predicted, pixel by pixel. ``sample.unflat`` turns a row back into images."""
        parts = self._predictions.get(self._known(method))
        if not parts:
            raise FusionError("Monte Carlo draws keep no pixels. Use LeaveOneOut or CloudGaps to look at them.")
        dates, observed, predicted, sd = zip(*parts, strict=True)
        joined = map(np.concatenate, (dates, observed, predicted))
        return Prediction(*joined, sd=None if sd[0] is None else np.concatenate(sd))  # type: ignore[misc]

    def _known(self, method: str) -> str:
        if method not in self.scores.index:
            raise unknown_name("compared method", method, self.scores.index)
        return method


def in_threads(count: int, task: Callable, shared: object, parts: Sequence, on_done: Callable) -> None:
    """A :data:`Run` on ``count`` threads."""
    pool = ThreadPoolExecutor(count)
    try:
        for answer in pool.map(partial(task, shared), parts):
            on_done(answer)
    finally:
        pool.shutdown(cancel_futures=True)


def compare(
    sample: Sample,
    recipes: Mapping[str, Recipe],
    trials: list[Trial],
    keep_pixels: bool,
    run: Run,
    on_done: Callable[[], None] = lambda: None,
) -> Comparison:
    """Put the labelled ``recipes`` through the ``trials``; ``on_done`` hears of each."""
    outcomes: list[_Outcome] = []

    def collect(outcome: _Outcome) -> None:
        outcomes.append(outcome)
        on_done()

    fine = sample.fine()
    size = jump_size(fine)
    run(_Runner.run, _Runner(sample, recipes, fine, size, keep_pixels), list(enumerate(trials)), collect)
    outcomes.sort(key=lambda outcome: outcome.trial)
    refused: dict[str, str] = {}
    for outcome in outcomes:
        refused = outcome.refused | refused
    totals, predictions = _joined([outcome.everywhere for outcome in outcomes], refused)
    if totals.empty and refused:
        raise FusionError(next(iter(refused.values())))
    if totals.empty:
        raise NothingHidden(
            "No trial could hide a clear pixel and predict it. Choose a larger area or a longer period."
        )
    jump_totals, jump_predictions = _joined([outcome.at_jumps for outcome in outcomes], refused)
    jumps = Jumps(size, 0 if jump_totals.empty else int(jump_totals.groupby("method")["clear"].sum().max()))
    at_jumps = (
        Comparison(sample, refused, jump_totals, jump_predictions, jumps) if jumps.pixels >= FEWEST_JUMPS else None
    )
    return Comparison(sample, refused, totals, predictions, jumps, at_jumps)


class _Scored(NamedTuple):
    rows: list[dict]
    """Sums for each method and scored image."""
    predictions: dict[str, Prediction]


class _Outcome(NamedTuple):
    trial: int
    everywhere: _Scored
    at_jumps: _Scored
    refused: dict[str, str]


def _joined(trials: list[_Scored], refused: Mapping[str, str]) -> tuple[pd.DataFrame, dict[str, list[Prediction]]]:
    """The sums of all trials without the ``refused`` methods, and each method's predictions."""
    predictions: dict[str, list[Prediction]] = {}
    for trial in trials:
        for label, prediction in trial.predictions.items():
            predictions.setdefault(label, []).append(prediction)
    return pd.DataFrame([row for trial in trials for row in trial.rows if row["method"] not in refused]), predictions


@dataclass(frozen=True)
class _Runner:
    sample: Sample
    recipes: Mapping[str, Recipe]
    fine: np.ndarray
    jump_size: float
    keep_pixels: bool

    def run(self, numbered: tuple[int, Trial]) -> _Outcome:
        number, trial = numbered
        shown, days = self.sample.as_shown(trial), self.sample.days[trial.scored]
        nearest, gaps, change = _nearest_in_view(shown, days)
        observed = np.where(gaps == 0, np.float32(np.nan), self.fine[trial.scored])
        dates = days.astype("datetime64[D]").astype("datetime64[ns]")
        outcome = _Outcome(number, _Scored([], {}), _Scored([], {}), {})
        at_jumps = np.where(change > self.jump_size, observed, np.float32(np.nan))
        # Before the first composite has ended, most methods cannot work, and all must be scored on the same images.
        if np.isnan(observed).all() or (self.sample.has_coarse() and not shown.has_coarse()):
            return outcome
        for label, recipe in self.recipes.items():
            try:
                values, sd, seconds = _fit_and_predict(recipe, shown, days)
            except FusionError as error:
                outcome.refused[label] = str(error)
                continue
            facts = {"trial": number, "method": label, "shown": len(trial.shown), **seconds}
            for scored, hidden in ((outcome.everywhere, observed), (outcome.at_jumps, at_jumps)):
                for image in np.flatnonzero(np.isfinite(hidden).any(axis=1)):
                    gap_days = np.median(gaps[image, np.isfinite(hidden[image])])
                    totals = sums(values[image], hidden[image], None if sd is None else sd[image], nearest[image])
                    scored.rows.append({**facts, "date": dates[image], "gap_days": gap_days, **totals})
                if self.keep_pixels:
                    scored.predictions[label] = Prediction(dates, hidden, values, sd)
        return outcome


def _nearest_in_view(shown: Sample, days: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three ``(day, pixel)`` arrays about the clear values that lie nearest in time to each of ``days``.

    The first is the nearest value. The second is the days to it, infinite where there is none. The third is the size
    of the change from the nearest value before the day to the nearest after it, NaN where either is missing.
    """
    fine = shown.fine()
    around = bracket(np.isfinite(fine), shown.days, days)
    index = around.nearest(shown.days, days)
    gaps = np.abs(np.append(shown.days, np.inf)[index] - days[:, None])
    return pick(fine, index), gaps, np.abs(pick(fine, around.after) - pick(fine, around.before))


def _fit_and_predict(
    recipe: Recipe, shown: Sample, days: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, dict[str, float]]:
    scenes = shown.scenes_for(recipe)
    start = time.thread_time()
    model = recipe.fit([replace(scene, core=Window(0, 0, *scene.window.shape)) for scene in scenes])
    fitted = time.thread_time()
    cores = [model.predict(scene, days) for scene in scenes]
    seconds = {"fit_seconds": fitted - start, "predict_seconds": time.thread_time() - fitted}
    spreads = [core.sd for core in cores if core.sd is not None]
    return shown.flat(core.values for core in cores), shown.flat(spreads) if spreads else None, seconds
