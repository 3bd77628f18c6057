"""Maps of abrupt change: an item for each year and change, and the patches as polygons."""

import math
from calendar import month_name
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial

import numpy as np

from catalogs.errors import CatalogError
from catalogs.publishing import Category, Layer, Manifest
from catalogs.publishing.publication import PATCHES
from catalogs.result import Result
from catalogs.storage import Store
from flows.progress import Progress, counted
from flows.scheduling.api import is_configured
from flows.workers import Workers
from fusion_core.abrupt.detection import Changes
from fusion_core.growth.years import YearStart, numbers_in_year
from fusion_core.tiling import Window
from stacfuse.analyses.bands import Band
from stacfuse.analyses.changes import patches
from stacfuse.analyses.changes.finding import Finder
from stacfuse.analyses.maps import Destination, Images, Layout, Maps
from stacfuse.analyses.years import EARLY_TO_LATE, open_slots, slot_properties, yearly_slots, years_of
from stacfuse.reports import to_geopackage

# For each fine image: the values, a region's part of them, the same without spikes, and their jumps.
_BYTES_PER_VALUE = 20
# The changes of this many stay in memory between finding and writing: about 0.25 GB for each harvest a year.
_KEPT_PIXEL_YEARS = 1e7
_DOWN_TO_UP = ("7a1f0d", "d9722e", "f3ead3", "4fa3b8", "123c6e")
_TITLES = {"date": "Likeliest date", "last_before": "Last clear image before", "first_after": "First clear image after"}
_CONFIRMED = (
    Category(value=0, name="not_yet", description="Only the newest clear image shows it", colour="f2b134"),
    Category(value=1, name="confirmed", description="A second clear image shows it too", colour="a3233a"),
)


@dataclass(frozen=True)
class _Mapper:
    finder: Finder
    year_start: YearStart
    magnitude: Layer
    least_pixels: float
    kept: dict[Window, Changes | None]
    """The survey leaves the changes of these tiles here, so that they are found only once."""

    def survey(self, tile: Window) -> tuple[Counter[int], patches.Parts, Counter[str]]:
        """The most changes that a pixel has in each year, the tile's parts of patches, and its coverage."""
        values = self.finder.images(tile)
        changes = self.finder.in_tile(tile, values)
        if tile in self.kept:
            self.kept[tile] = changes
        year, number = self._numbered(changes)
        most = Counter({int(one): int(number[year == one].max()) for one in np.unique(year)})
        parts = patches.Parts.of(changes, tile, self.magnitude.encode(changes.magnitude), self.least_pixels)
        return most, parts, self.finder.coverage(tile, values)

    def images(self, slots: Mapping[date, tuple[int, int]], tile: Window, counts: Counter[str]) -> Images:
        changes = self.kept.pop(tile, None) or self.finder.in_tile(tile, self.finder.images(tile))
        year, number = self._numbered(changes)
        counts.update(confirmed=int(changes.confirmed.sum()), unconfirmed=int((~changes.confirmed).sum()))
        for time, (own_year, own_number) in enumerate(slots.values()):
            own = changes.take((year == own_year) & (number == own_number))
            days = {name: self.year_start.day_of_year(getattr(own, name), own_year) for name in _TITLES}
            for name, values in (days | {"magnitude": own.magnitude, "confirmed": own.confirmed}).items():
                image = np.full(tile.shape, np.nan, np.float32)
                image.put(own.pixel, values)
                yield name, time, image

    def _numbered(self, changes: Changes) -> tuple[np.ndarray, np.ndarray]:
        """Each change's year, and its number among those of its pixel in that year."""
        year = self.year_start.year_of(changes.date)
        return year, numbers_in_year(changes.pixel, year)


def check_min_area(min_area: float) -> None:
    if isinstance(min_area, bool | str) or not 0 <= min_area < math.inf:
        raise CatalogError(f"Cannot use {min_area!r} for --min-area: it must be a number of hectares, from 0.")


def map_changes(
    result: Result,
    variable: str | None,
    min_area: float,
    year_start: YearStart,
    destination: Destination,
    progress: Progress,
) -> Result:
    """Publish every pixel's changes, and the patches of at least ``min_area`` hectares."""
    check_min_area(min_area)
    finder, dates = Finder.of(result, variable), result.dates
    band, images = finder.band, len(finder.days)
    if images < 2:
        raise CatalogError(
            f"The result in {result.store.location} keeps {counted(images, 'fine image')}, and a change lies between "
            "two. Extend it with 'stacfuse update --end DATE'."
        )
    maps = Maps("changes", [result], {"min_area": float(min_area)} | year_start.option, destination, [band.index])
    chunk, layers = maps.chunk(math.ceil(_BYTES_PER_VALUE * images / len(dates))), _layers(band)
    windows, least_pixels = maps.tiles(chunk), round(min_area * 1e4 / abs(result.geobox.transform.determinant), 6)
    # A cluster's workers share no memory.
    room = 0 if destination.scheduler else int(_KEPT_PIXEL_YEARS * 365 / (chunk**2 * np.ptp(finder.days)))
    magnitude = next(layer for layer in layers if layer.name == "magnitude")
    mapper = _Mapper(finder, year_start, magnitude, least_pixels, dict.fromkeys(windows[:room]))

    def lay_out(workers: Workers) -> Layout:
        found = list[tuple[Counter[int], patches.Parts, Counter[str]]]()
        with progress.stage("Finding the changes"):
            workers.run(_Mapper.survey, mapper, windows, found.append)
            most_in_tiles, parts, coverages = zip(*found, strict=True)
            table = patches.join(parts, result.geobox.transform, magnitude.scale, least_pixels)
        most = Counter(years_of(dates, year_start))
        for counts in most_in_tiles:
            most |= counts
        slots = yearly_slots(dict(sorted(most.items())), year_start)
        series = maps.series(
            title=f"Abrupt changes in {band.layer.title}",
            description=(
                f"Each pixel's abrupt changes, in order within the year of their likeliest date. Made from "
                f"'{result.manifest.series.title}'. Dates are days, with {year_start.day} "
                f"{month_name[year_start.month]} of that year as 1."
            ),
            chunk=chunk,
            layers=layers,
            item_properties=slot_properties(slots, "change", year_start, dates),
        )
        provisional = open_slots(slots, year_start, min(maps.provisional, default=dates[-1]))
        outlines, crs = list(table.pop("outline")), result.geobox.crs
        files = {PATCHES: to_geopackage({patches.LAYER: (table, outlines)}, str(crs))}
        totals = {"patches": len(table), "confirmed_patches": int(table["confirmed"].sum())}
        totals |= sum(coverages, Counter[str]())
        write = partial(mapper.images, slots)
        return Layout(series, tuple(slots), provisional, write, lambda counts: {"counts": {**counts, **totals}}, files)

    return maps.publish(lay_out, partial(_what_is_there, maps.store, result, finder.days), progress, _announce)


def _announce(store: Store, manifest: Manifest) -> None:
    if is_configured():
        from stacfuse.analyses.changes.announcing import announce

        announce(store, manifest)


def _layers(band: Band) -> tuple[Layer, ...]:
    look = {"unit": "d", "low": 1, "high": 366, "ramp": EARLY_TO_LATE, "can_average": False}
    days = [
        Layer.model_validate({"name": name, "title": f"{title}, as a day of the year", **look})
        for name, title in _TITLES.items()
    ]
    values = band.layer
    reach = float(f"{0.7 * (values.high - values.low):.1g}")
    # A difference can be twice as large as any value.
    encoding = {"dtype": "int32", "nodata": -(2**31), "scale": values.scale, "unit": values.unit}
    look = {"title": f"{values.title} after, less before", "low": -reach, "high": reach, "ramp": _DOWN_TO_UP}
    magnitude = Layer.model_validate({"name": "magnitude", **encoding, **look})
    return (
        *days,
        magnitude,
        Layer(name="confirmed", title="Confirmed", dtype="uint8", nodata=255, categories=_CONFIRMED),
    )


def _what_is_there(store: Store, source: Result, days: np.ndarray, manifest: Manifest) -> dict[str, Sequence[str]]:
    counts, least = Counter(manifest.provenance["counts"]), manifest.series.identity["options"]["min_area"]
    sure, unsure = (
        counts[key] * abs(source.geobox.transform.determinant) / 1e4 for key in ("confirmed", "unconfirmed")
    )
    first, last = days[[0, -1]].astype("datetime64[D]")
    unseen = counts["unseen"] / max(counts["pixels"], 1)
    return {
        "Assets": [", ".join(layer.name for layer in manifest.series.layers)],
        "Images": [f"{len(days):,} fine ones, {first} to {last}"],
        "Unseen": [f"{unseen:.1%} of the area has too few clear images to show a change"] * (unseen >= 0.001),
        "Changes": [f"{sure:,.1f} ha confirmed, and {unsure:,.1f} ha seen in only the newest clear image"],
        "Patches": [
            f"{counts['patches']:,} of {least:g} ha or more, of which {counts['confirmed_patches']:,} confirmed",
            store.href(PATCHES),
        ],
    }
