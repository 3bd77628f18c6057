"""From fused results to a published catalog of their harmonics."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from catalogs.publishing import Manifest
from catalogs.result import Result
from flows.progress import Progress, counted
from flows.workers import Workers
from fusion_core.errors import FusionError
from fusion_core.harmonics.change import RADIUS, THRESHOLD, Changes, Detector, check_seasons_repeat
from fusion_core.harmonics.model import PHASE_NOISE, STREAMS, Model, Settings, check_length, sampled_pixels
from fusion_core.scene import to_days
from fusion_core.tiling import Window, sample_windows
from stacfuse.analyses.bands import Band, Names, bands_of
from stacfuse.analyses.harmonics.classes import TABLES, Labels, compare_classes
from stacfuse.analyses.harmonics.series import describe_series
from stacfuse.analyses.maps import Destination, Images, Layout, Maps
from stacfuse.reports import ReportFolder

# The default threshold was chosen for NDVI. These, and those of other variables, are in proportion to the usual range.
_THRESHOLDS = {"ndvi": THRESHOLD, "evi2": 0.04, "red": 0.015, "nir": 0.03}
_BYTES_PER_VALUE = 16  # The value and its three streams, as float32.
_SQUARE_METRES_PER_HECTARE = 10_000


@dataclass(frozen=True)
class Options:
    """All that decides the values: see `track_harmonics` and `detect_change`. None gives each band its own default."""

    process_noise: float | None = None
    phase_noise: float = PHASE_NOISE
    threshold: float | None = None
    radius: int = RADIUS

    def __post_init__(self) -> None:
        Settings(self.process_noise, self.phase_noise)
        Detector(THRESHOLD if self.threshold is None else self.threshold, self.radius)


class _Analysis(NamedTuple):
    """What is done to one band."""

    band: Band
    model: Model
    detector: Detector | None


def map_harmonics(
    results: Sequence[Result],
    variables: Names,
    options: Options,
    labels: Labels | None,
    destination: Destination,
    progress: Progress,
) -> Result:
    """Publish the harmonics of the ``variables`` of one result, or of the first variable of each of the ``results``."""
    bands, days, no_changes = bands_of(results, variables), to_days(results[0].dates), ""
    check_length(days, f"The result in {results[0].store.location}", "Extend it with 'stacfuse update --end DATE'.")
    try:
        check_seasons_repeat(days)
    except FusionError as error:
        no_changes = str(error)
    maps = Maps("harmonics", results, asdict(options), destination, [band.index for band in bands])
    maps.check()
    folder, comparison = ReportFolder(maps.store, "harmonics", TABLES, destination.overwrite), None
    if labels:  # First, so that a fault in the points costs no wait.
        folder.check()
        with progress.stage("Comparing the classes"):
            comparison = compare_classes(labels, bands, results[0])

    def lay_out(_: Workers) -> Layout:
        with progress.stage("Fitting the filter on a sample"):
            analyses = [_analysis(band, days, options, finds_changes=not no_changes) for band in bands]
        chunk = maps.chunk(_BYTES_PER_VALUE, 0 if no_changes else options.radius)
        series = describe_series(maps, bands, chunk, has_changes=not no_changes)
        images, record = partial(_images, analyses, days), partial(_record, analyses)
        return Layout(series, results[0].dates, maps.provisional, images, record)

    def rows(manifest: Manifest) -> dict[str, Sequence[str]]:
        lines = _what_is_there(manifest, no_changes)
        if comparison:
            lines |= {"Classes": comparison.lines(), "Report": folder.write(comparison.page(), comparison.tables())}
        return lines

    return maps.publish(lay_out, rows, progress)


def _analysis(band: Band, days: np.ndarray, options: Options, *, finds_changes: bool) -> _Analysis:
    def sample(patches: list[Window]) -> np.ndarray:
        places = [np.add(sampled_pixels(patch), [[patch.top], [patch.left]]) for patch in patches]
        return band.read_pixels(*np.hstack(places))

    values = sample(sample_windows(band.cube.series.shape))
    if np.isnan(values).all():  # A few fields in a large box. Looking for them costs a read of every patch.
        values = sample(sample_windows(band.cube.series.shape, band.has_data))
    model = Model.fit(values, days, Settings(options.process_noise, options.phase_noise))
    in_proportion = THRESHOLD * (band.layer.high - band.layer.low)
    detector = Detector(options.threshold or _THRESHOLDS.get(band.index, in_proportion), options.radius)
    return _Analysis(band, model, detector if finds_changes else None)


def _images(analyses: Sequence[_Analysis], days: np.ndarray, tile: Window, changed: Counter[str]) -> Images:
    """One band is in memory at a time."""
    for band, model, detector in analyses:
        window = tile.grow(detector.radius if detector else 0)
        values = band.read(window)
        streams = model.track(values, days)
        layers = dict(zip(STREAMS, streams[..., *tile.within(window).slices], strict=True))
        if detector:
            changes = detector.find(values, streams, days)
            changed[band.index] = int(np.isfinite(changes.day).sum())
            layers |= _so_far(changes, days)
        for name, series in layers.items():
            yield from ((name + band.suffix, time, image) for time, image in enumerate(series))
        del values, streams, layers


def _so_far(changes: Changes, days: np.ndarray) -> dict[str, Iterator[np.ndarray]]:
    """The maps as they stand on each date, so that the last date holds them whole."""
    return {
        "change_date": (np.where(changes.day <= day, changes.day - days[0], np.nan) for day in days),
        "change_size": (np.where(changes.day > day, 0, changes.size) for day in days),
    }


def _record(analyses: Sequence[_Analysis], changed: Counter[str]) -> dict[str, Any]:
    bands = {
        band.index: asdict(model) | (asdict(detector) | {"changed_pixels": changed[band.index]} if detector else {})
        for band, model, detector in analyses
    }
    return {"bands": bands}


def _what_is_there(manifest: Manifest, no_changes: str) -> dict[str, Sequence[str]]:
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
        "Change": [*changes, f"the whole maps are those of {dates[-1]}"] if changes else [f"Skipped. {no_changes}"],
    }
