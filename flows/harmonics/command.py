"""From fused results to a published catalog of their harmonics."""

import shlex
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from catalogs.errors import CatalogError
from catalogs.publishing import KEEP_DAYS, SOFTWARE_VERSION, Manifest, Publication, find_previous, signature
from catalogs.publishing.manifest import FOLDERS
from catalogs.result import Result
from catalogs.storage import Store
from flows.harmonics.classes import TABLES, Labels, compare_classes
from flows.harmonics.plan import Options, Plan, make_plan
from flows.harmonics.tiles import Analysis, filter_tiles
from flows.progress import Progress, counted, labelled
from flows.reports import ReportFolder
from flows.stages import write_items
from flows.workers import Workers, connect_workers

_SQUARE_METRES_PER_HECTARE = 10_000


@dataclass(frozen=True)
class Computing:
    """Where and how the work is done. None of it changes a value."""

    tile_size: int | None = None
    workers: int | None = None
    scheduler: str | None = None


def run_harmonics(
    results: Sequence[Result],
    out: str,
    options: Options | None = None,
    *,
    labels: Labels | None = None,
    overwrite: bool = False,
    keep_days: float = KEEP_DAYS,
    computing: Computing | None = None,
    progress: Progress | None = None,
) -> str:
    """Publish the harmonics of ``results``, which hold one band each, in ``out``. Returns a summary in words."""
    store, computing, progress = Store.at(out), computing or Computing(), progress or Progress()
    plan = make_plan(results, options or Options(), computing.tile_size)
    _check_apart(store, results)
    _check_replaceable(find_previous(store, overwrite=overwrite)[0], store, plan, overwrite=overwrite)
    folder, comparison = ReportFolder(store, "harmonics", TABLES, overwrite), None
    if labels:  # First, so that a fault in the points costs no wait.
        folder.check()
        with progress.stage("Comparing the classes"):
            comparison = compare_classes(labels, plan.bands, results[0])

    with Publication(store, overwrite=overwrite, keep_days=keep_days) as publication:
        manifest, headline = publication.previous, "Done."
        _check_replaceable(manifest, store, plan, overwrite=overwrite)
        if manifest and not overwrite and plan.is_met_by(manifest):
            publication.tidy()
            headline = "Up to date: no raster to rewrite."
        else:
            with connect_workers(computing.scheduler, computing.workers) as workers:
                manifest = _publish(plan, publication, workers, progress)
        rows = _what_is_there(plan, manifest)
        if comparison:
            rows |= {"Classes": comparison.lines(), "Report": folder.write(comparison.page(), comparison.tables())}
    rows |= {"Catalog": [store.href("catalog.json")], "Next": [f"stacfuse browse {shlex.quote(store.location)}"]}
    return f"{headline}\n{labelled(rows)}"


def _check_apart(store: Store, results: Sequence[Result]) -> None:
    """Neither result may lie where the other writes and deletes. A folder of its own inside the other is harmless."""
    for result in results:
        for outer, inner in ((result.store, store), (store, result.store)):
            owned = (outer.href(name) for name in (".stacfuse", *FOLDERS))
            if inner == outer or any(_is_within(inner.location, folder) for folder in owned):
                raise _in_the_way(store, result)


def _is_within(place: str, folder: str) -> bool:
    return place == folder or place.startswith((f"{folder}/", f"{folder}\\"))


def _check_replaceable(previous: Manifest | None, store: Store, plan: Plan, *, overwrite: bool) -> None:
    for result in plan.results:
        if previous == result.manifest:  # The same place under another name, such as a bucket's web address.
            raise _in_the_way(store, result)
    if previous is None or overwrite or previous.series.identity == plan.series.identity:
        return
    stored, ours = previous.series.identity, plan.series.identity
    what = "another job's result"
    if stored.get("harmonics_of") == ours["harmonics_of"]:
        changed = [key for key, value in ours["options"].items() if stored["options"].get(key) != value]
        what = f"harmonics with another {' and '.join('--' + key.replace('_', '-') for key in changed)}"
    raise CatalogError(f"{store.location} holds {what}. Choose another --out, or pass --overwrite to replace it.")


def _in_the_way(store: Store, result: Result) -> CatalogError:
    return CatalogError(
        f"Writing in {store.location} would destroy the result that the harmonics are made from. "
        f"Choose another --out, such as {result.store.location}-harmonics."
    )


def _publish(plan: Plan, publication: Publication, workers: Workers, progress: Progress) -> Manifest:
    with progress.stage("Fitting the filter on a sample"):
        analyses = [Analysis(band, band.fit(plan.days, plan.settings), plan.detector(band)) for band in plan.bands]
    previous, series, dates = publication.previous, plan.series, plan.dates
    revision = signature([SOFTWARE_VERSION, series.model_dump(), plan.sources, previous and previous.revision])
    slices = {layer.name: dict.fromkeys(range(len(dates)), revision) for layer in series.layers}
    draft = publication.begin(series, revision, dates, slices)
    changed = filter_tiles(analyses, draft, workers, progress)
    items = write_items(draft, dates, series.blocks(), workers, progress)

    bands: dict[str, dict[str, Any]] = {}
    for band, model, detector in analyses:
        found = asdict(detector) | {"changed_pixels": changed[band.index]} if detector else {}
        bands[band.index] = asdict(model) | found
    record = {
        "software": {"stacfuse": SOFTWARE_VERSION},
        "method": "harmonics",
        "sources": plan.sources,
        "bands": bands,
    }
    summary = {"stacfuse:options": series.identity["options"]}
    return publication.commit(
        draft, items, provisional=plan.provisional, inputs=record, provenance=record, summary=summary
    )


def _what_is_there(plan: Plan, manifest: Manifest) -> dict[str, Sequence[str]]:
    series, dates, records = manifest.series, manifest.dates, manifest.provenance["bands"]
    hectares = abs(series.geobox.transform.determinant) / _SQUARE_METRES_PER_HECTARE
    noises = [
        f"{index}: measurement noise {record['measurement_noise']:.3g}, process noise {record['process_noise']:.3g}"
        for index, record in records.items()
    ]
    changes = [
        f"{index}: {counted(record['changed_pixels'], 'pixel')} ({record['changed_pixels'] * hectares:,.1f} ha)"
        for index, record in records.items()
        if "changed_pixels" in record
    ]
    return {
        "Assets": [
            ", ".join(layer.name for layer in series.layers),
            f"{counted(len(dates), 'date')}, {dates[0]} to {dates[-1]}",
        ],
        "Filter": noises,
        "Change": [*changes, f"the whole maps are those of {dates[-1]}"]
        if changes
        else [f"Skipped. {plan.no_changes}"],
    }
