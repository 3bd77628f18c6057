"""In plain words: which method to use here, and how far to trust it."""

from collections.abc import Iterator

import numpy as np

from flows.progress import counted
from fusion_core.methods import DEFAULT_METHOD
from fusion_core.validation.scoring import half_width
from stacfuse.analyses.validation.candidates import changed_options
from stacfuse.analyses.validation.study import Study

SIGNIFICANCE = 0.05
_FEW_IMAGES = 5
_FAIR_COVERAGE = (0.85, 0.95)
_RIVALS_NAMED = 4
_CLOSE = 1.1
# Any method misses a few pixels that nothing else ever saw. More than this, and its score is not for the whole area.
_NOTABLE_MISSING = 0.01


def verdict(study: Study) -> list[str]:
    """The advice in one sentence, then the sentences that qualify it."""
    best = study.scores.iloc[0]
    prediction = study.hidden.prediction(best.name)
    most = np.nanquantile(np.abs(prediction.predicted - prediction.observed), 0.9)
    advice = (
        f"Use {best.name} here: on {counted(int(best['images']), 'image')} that it was not shown, it was off by "
        f"{best['mae']:.3f} {study.plan.variables[0].title} on average, and by under {most:.3f} in 9 of 10 pixels."
    )
    return [
        advice,
        *_against_baselines(study),
        *_rivals(study),
        *_intervals(study),
        *_harder(study),
        *_radar(study),
        *_cautions(study),
    ]


def flags(study: Study) -> str:
    """What to pass to ``stacfuse run``."""
    name = study.scores.index[0]
    return " --option ".join([f"--method {name}", *changed_options(study.candidates.ranked[name])])


def _against_baselines(study: Study) -> Iterator[str]:
    scores = study.scores
    best, baseline = scores.iloc[0], scores[scores["baseline"]].iloc[0]
    if not best["baseline"]:
        lead = 1 - best["mae"] / baseline["mae"] if baseline["mae"] else 0
        p_value = baseline["p_against_best"]
        trust = "a lead that holds from image to image" if p_value < SIGNIFICANCE else "a lead that could be chance"
        evidence = "" if np.isnan(p_value) else " (p < 0.001)" if p_value < 0.001 else f" (p = {p_value:.2g})"
        if lead < 0.01:
            yield f"The best baseline, {baseline.name}, is just as accurate."
        else:
            yield f"That is {lead:.0%} less error than the best baseline, {baseline.name}: {trust}{evidence}."
    elif not scores["baseline"].all():
        yield "It is a plain baseline: none of the fusion methods that were tried beat it."


def _rivals(study: Study) -> Iterator[str]:
    scores = study.scores
    is_close = (scores["p_against_best"] >= SIGNIFICANCE) & (scores["mae"] <= _CLOSE * scores["mae"].min())
    close = list(scores.index[is_close & ~scores["baseline"]])
    if close:
        more = f" and {len(close) - _RIVALS_NAMED} more" if len(close) > _RIVALS_NAMED else ""
        yield f"About as good, as far as these images can tell: {', '.join(close[:_RIVALS_NAMED])}{more}."
    if study.gaps:
        filler, own = study.gaps.scores.iloc[0], scores.iloc[0]
        if filler["mae"] < own["gaps_mae"] and study.gaps.paired_test(filler.name, own.name).p_value < SIGNIFICANCE:
            yield f"In cloud gaps, {filler.name} does better: {filler['mae']:.3f} against {own['gaps_mae']:.3f}."


def _intervals(study: Study) -> Iterator[str]:
    scores = study.scores
    name, coverage = scores.index[0], scores["coverage_90"].dropna()
    prediction = study.hidden.prediction(name)
    if prediction.sd is None:
        other = f"; the best method that does is {coverage.index[0]}" if len(coverage) else ""
        yield f"It gives no uncertainty{other}."
        return
    held = f"Its 90% interval held {coverage[name]:.0%} of the hidden values"
    if _FAIR_COVERAGE[0] <= coverage[name] <= _FAIR_COVERAGE[1]:
        yield f"{held}, so its uncertainty can be taken as it stands."
    else:
        deviations = np.abs(prediction.predicted - prediction.observed) / prediction.sd
        factor = np.nanquantile(deviations, 0.9) / half_width(90)
        fault = "too small" if coverage[name] < _FAIR_COVERAGE[0] else "on the safe side"
        yield f"{held}, so its uncertainty is {fault} here: multiply it by about {factor:.1f}."


def _harder(study: Study) -> Iterator[str]:
    name = study.scores.index[0]
    for done, setting in (
        (study.latest, "From the past alone, as on the newest date of a scheduled archive,"),
        (study.outage, "Through 90 days without a fine image,"),
        (study.hidden.at_jumps, "At real jumps,"),
    ):
        if done is None:
            continue
        leader = done.scores.iloc[0]
        if name not in done.scores.index:
            yield f"{setting} it cannot work; {leader.name} was off by {leader['mae']:.3f}."
            continue
        own = done.scores.loc[name]
        held = "" if np.isnan(own["coverage_90"]) else f", and its 90% interval held {own['coverage_90']:.0%}"
        beaten = done.paired_test(leader.name, name).p_value < SIGNIFICANCE
        rival = f"; {leader.name} does better, at {leader['mae']:.3f}" if beaten else ""
        yield f"{setting} it was off by {own['mae']:.3f}{held}{rival}."
    yield str(study.hidden.jumps)


def _radar(study: Study) -> Iterator[str]:
    settings = {"hidden": "on hidden images", "outage": "through 90 days without one", "latest": "on the newest date"}
    errors = [
        f"{getattr(study, name).scores.loc[DEFAULT_METHOD, 'mae']:.3f} against {optical.scores['mae'].iloc[0]:.3f} "
        f"{settings[name]}"
        for name, optical in study.without_radar.items()
    ]
    if errors:
        yield f"With radar and without, {DEFAULT_METHOD} was off by {'; '.join(errors)}."


def _cautions(study: Study) -> Iterator[str]:
    best = study.scores.iloc[0]
    if best["images"] < _FEW_IMAGES:
        yield "So few images give only a rough ranking; a longer period would give a firmer one."
    if best["missing"] > _NOTABLE_MISSING:
        yield f"It had no value for {best['missing']:.0%} of the hidden pixels, which are left out of its score."
