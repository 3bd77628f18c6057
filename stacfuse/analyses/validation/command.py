"""From a job to its tables and its page."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from catalogs.storage import Store
from flows.job.model import Job
from flows.progress import Progress, counted
from flows.recording.provenance import run_record
from flows.recording.summary import missing_inputs
from stacfuse.analyses.validation import charts
from stacfuse.analyses.validation.candidates import Candidates
from stacfuse.analyses.validation.study import Effort, Study, plan_for, run_study
from stacfuse.analyses.validation.verdict import SIGNIFICANCE, flags, verdict
from stacfuse.reports import ReportFolder, chart, render_page, to_csv

_TABLES = ("scores.csv", "images.csv", "monte_carlo.csv", "sweep.csv")
_PRINTED = ["mae", "rmse", "bias", "r", "coverage_90", "gaps_mae", "outage_mae", "latest_mae", "jumps_mae"]


@dataclass(frozen=True)
class Validation:
    """The ``tables`` that were written, by the names of their files; none in a dry run. ``str`` gives the verdict."""

    tables: dict[str, pd.DataFrame]
    summary: str

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each method, the best first. With several variables, the index has the variable too."""
        table = self.tables["scores.csv"]
        return table.set_index([key for key in ("variable", "method") if key in table])

    def __str__(self) -> str:
        return self.summary


def validate_job(job: Job, choose: Callable[[Job], Candidates], effort: Effort, progress: Progress) -> Validation:
    """Compare the candidates that ``choose`` gives, for each variable in turn, and write the outcome to ``job.out``."""
    jobs = [job.model_copy(update={"variables": (text,)}) for text in dict.fromkeys(job.variables)] or [job]
    trials = [(one, choose(one)) for one in jobs]
    folder = ReportFolder(Store.at(job.out), "validate", _TABLES, job.overwrite)
    folder.check()
    if job.dry_run:
        return Validation({}, "\n".join(_describe(*trial, effort, folder) for trial in trials))
    parts: dict[str, dict[str, pd.DataFrame]] = defaultdict(dict)
    lines, others = list[str](), list[str]()
    # The first comes last, since the page shows its figures and the others' verdicts.
    for trial in reversed(trials):
        study = run_study(*trial, effort, progress)
        name = study.plan.variables[0].name
        for file, table in _tables(study).items():
            parts[file] = {name: table} | parts[file]
        shown = study.scores[_PRINTED].rename_axis(None).to_string(float_format="{:.4f}".format, na_rep="-")
        lines[:0] = [*[f"{name}:"] * (len(trials) > 1), shown, "", *verdict(study), *_notes(study), ""]
        others.insert(0, f"For {name}: {verdict(study)[0]}")
    tables = {file: _joined(by_variable, len(trials) > 1) for file, by_variable in parts.items()}
    with progress.stage("Writing the report"):
        written = folder.write(_page(study, others[1:]), {name: to_csv(table) for name, table in tables.items()})
    return Validation(tables, "\n".join([*lines, *(f"Wrote {path}" for path in written)]))


def _joined(tables: dict[str, pd.DataFrame], has_several: bool) -> pd.DataFrame:
    joined = pd.concat(tables, names=["variable"]).reset_index(level="variable", drop=not has_several)
    return joined.reset_index(drop=True)


def _describe(job: Job, candidates: Candidates, effort: Effort, folder: ReportFolder) -> str:
    """The text of a dry run."""
    plan = plan_for(job, candidates, effort.years).outline
    (rows, columns), inputs = plan.series.shape, plan.inputs
    swept = f", and {counted(len(candidates.swept), 'combination')} of options" if candidates.swept else ""
    return (
        "Dry run: nothing is written.\n"
        f"  Variable  {plan.variables[0].name}\n"
        f"  Methods   {', '.join(candidates.ranked)}{swept}\n"
        f"  Items     {counted(len(inputs.fine), 'scene')} and {counted(len(inputs.coarse), 'composite')}\n"
        f"  Sample    about {min(effort.pixels, rows * columns):,} of {columns} × {rows} pixels, "
        f"in up to {counted(effort.images, 'image')}\n"
        f"  Output    scores.csv and report.html in {folder.store.location}"
    )


def _tables(study: Study) -> dict[str, pd.DataFrame]:
    protocols = {
        "leave-one-out": study.hidden,
        "cloud-gaps": study.gaps,
        "outage": study.outage,
        "latest": study.latest,
        "jumps": study.hidden.at_jumps,
    }
    images = pd.concat({name: done.by_image for name, done in protocols.items() if done}, names=["protocol"])
    counts, sweep = study.draws.by_count if study.draws else None, study.sweep.scores if study.sweep else None
    tables = zip(_TABLES, (study.scores, images, counts, sweep), strict=True)
    return {name: table.reset_index() for name, table in tables if table is not None}


def _notes(study: Study) -> list[str]:
    """What was left out."""
    refused = study.hidden.refused | (study.sweep.refused if study.sweep else {})
    skipped = missing_inputs(study.plan, run_record(study.plan))
    return [*(f"{name} could not be scored. {reason}" for name, reason in refused.items()), *skipped]


def _page(study: Study, other_verdicts: list[str]) -> bytes:
    scores, hidden = study.scores, study.hidden
    images = hidden.by_image.loc[scores.index[0]]
    # A map should be both well covered and typical.
    clear = images[images["pixels"] >= 0.8 * images["pixels"].max()].sort_values("mae")
    mapped = clear.index[len(clear) // 2]
    bars_height = 1 + 0.24 * len(scores)
    scatter_rows, map_rows = (math.ceil((len(scores) + extra) / charts.PANELS_ACROSS) for extra in (0, 1))
    figures = {
        "ranking": chart(charts.ranking, study, height=bars_height),
        "by_date": chart(charts.by_date, study),
        "scatter": chart(charts.scatter, study, height=0.3 + 2.05 * scatter_rows),
        "maps": chart(charts.maps, study, images.index.get_loc(mapped), height=0.4 + 1.9 * map_rows),
        "densities": chart(charts.densities, study),
        "by_count": study.draws and chart(charts.by_count, study, study.draws),
        "timing": chart(charts.timing, study, height=bars_height),
    }
    return render_page(
        "stacfuse.analyses.validation",
        "validate",
        study=study,
        job=study.plan.job,
        verdict=verdict(study),
        flags=flags(study),
        notes=_notes(study) + other_verdicts,
        figures=figures,
        mapped=mapped,
        mapped_windows=min(len(hidden.sample.scenes), charts.MAPPED_WINDOWS),
        pixels=sum(int(mask.sum()) for mask in hidden.sample.masks),
        gap_days=images["gap_days"].median(),
        significance=SIGNIFICANCE,
    )
