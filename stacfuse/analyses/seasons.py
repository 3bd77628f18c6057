"""Season maps: an item for each year and season."""

import logging
from calendar import month_name
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial

from catalogs.publishing import Category, Layer, Manifest
from catalogs.result import Result
from flows.progress import Progress, counted
from flows.workers import Workers
from fusion_core.errors import FusionError
from fusion_core.growth.season_kernel import SHORTEST_SEASON_DAYS
from fusion_core.growth.season_maps import DATES, SeasonMaps
from fusion_core.growth.seasons import check_season_settings
from fusion_core.growth.years import YearStart
from fusion_core.scene import to_days
from fusion_core.tiling import Window
from stacfuse.analyses.bands import Band, band_of, unmarked_blackouts
from stacfuse.analyses.maps import Destination, Images, Layout, Maps
from stacfuse.analyses.years import EARLY_TO_LATE, open_slots, slot_properties, yearly_slots, years_of

logger = logging.getLogger(__name__)

# The values and their standard deviations, each as float32 and as the kernel's float64, and their classes.
_BYTES_PER_VALUE = 40
# The seasons of this many stay in memory between counting and writing: about 0.3 GB for each crop a year.
_KEPT_PIXEL_YEARS = 5e6
_LOW_TO_HIGH = ("f7f4e4", "c5e0b4", "63b9b0", "2f79b0", "232c78")
_SURE_TO_UNSURE = ("fdf7ec", "f6c07a", "e2704d", "a02f66", "3b1359")
_COUNT_COLOURS = ("d9d4c7", "a6d96a", "1a9850", "2166ac", "762a83")
_RANGES = {"green_up": (-60, 270), "peak": (1, 366), "senescence": (60, 425)}


@dataclass(frozen=True)
class _Finder:
    band: Band
    dates: tuple[date, ...]
    threshold: float
    min_amplitude: float
    year_start: YearStart
    kept: dict[Window, SeasonMaps | None]
    """Counting leaves the seasons of these tiles here, so that they are found only once."""

    def maps(self, tile: Window, *, with_sd: bool) -> SeasonMaps:
        sd = self.band.read_sd(tile) if with_sd else None
        quality = self.band.read(tile, "quality") if self.band.has_quality else None
        settings = self.threshold, self.min_amplitude
        return SeasonMaps.of(self.band.read(tile), sd, to_days(self.dates), *settings, quality, self.year_start)

    def most_in_a_year(self, tile: Window) -> dict[int, int]:
        maps = self.maps(tile, with_sd=tile in self.kept)
        if tile in self.kept:
            self.kept[tile] = maps
        return maps.most_in_a_year()

    def images(self, slots: Mapping[date, tuple[int, int]], tile: Window, counts: Counter[str]) -> Images:
        maps = self.kept.pop(tile, None) or self.maps(tile, with_sd=True)
        counts["pixels"] += int(maps.has_data.sum())
        counts["blackout"] += maps.long_unseen
        counts.update(self.year_start.crowding(self.year_start.first_days(maps.year) + maps.measures["peak"] - 1))
        for time, (slot, (year, number)) in enumerate(slots.items()):
            counts[str(slot)] += int(((maps.year == year) & (maps.number == number)).sum())
            yield from ((name, time, image) for name, image in maps.images(year, number))


def map_seasons(
    result: Result,
    variable: str | None,
    threshold: float,
    min_amplitude: float,
    year_start: YearStart,
    destination: Destination,
    progress: Progress,
) -> Result:
    """Publish every pixel's seasons."""
    band, dates = band_of(result, variable), result.dates
    check_season_settings(threshold, min_amplitude, band.most_amplitude)
    if len(dates) < 3 or (dates[-1] - dates[0]).days < 2 * SHORTEST_SEASON_DAYS:
        raise FusionError(
            f"The result in {result.store.location} has {counted(len(dates), 'date')} from {dates[0]} to {dates[-1]}, "
            "too few to hold a season. Extend it with 'stacfuse update --end DATE'."
        )
    for warning in unmarked_blackouts(result):
        logger.warning("%s", warning)
    options = {"season_threshold": threshold, "min_amplitude": min_amplitude} | year_start.option
    maps = Maps("seasons", [result], options, destination, [band.index])
    chunk = maps.chunk(_BYTES_PER_VALUE)
    windows, years = maps.tiles(chunk), (dates[-1] - dates[0]).days / 365
    # A cluster's workers share no memory.
    room = 0 if destination.scheduler else int(_KEPT_PIXEL_YEARS / (chunk**2 * years))
    finder = _Finder(band, dates, threshold, min_amplitude, year_start, dict.fromkeys(windows[:room]))

    def lay_out(workers: Workers) -> Layout:
        found = list[dict[int, int]]()
        with progress.stage("Counting the seasons"):
            workers.run(_Finder.most_in_a_year, finder, windows, found.append)
        most = {year: max(one.get(year, 1) for one in found) for year in years_of(dates, year_start)}
        slots = yearly_slots(most, year_start)
        series = maps.series(
            title=f"Growing seasons of {band.layer.title}",
            description=(
                f"Each pixel's growing seasons, by the year of their peak. Made from '{result.manifest.series.title}'. "
                f"Dates are days, with {year_start.day} {month_name[year_start.month]} of the peak's year as 1."
            ),
            chunk=chunk,
            layers=_layers(band, max(most.values())),
            item_properties=slot_properties(slots, "season", year_start, dates),
        )
        provisional = open_slots(slots, year_start, min(maps.provisional, default=dates[-1]))
        return Layout(series, tuple(slots), provisional, partial(finder.images, slots))

    return maps.publish(lay_out, partial(_what_is_there, year_start), progress)


def _layers(band: Band, most: int) -> tuple[Layer, ...]:
    values, name = band.layer, band.layer.title
    reach, layers = values.high - max(values.low, 0), []
    of_integral: dict = band.encoding | {"scale": round(200 * values.scale, 12), "unit": "1"}
    for key in DATES:
        (low, high), title = _RANGES[key], key.replace("_", "-").capitalize()
        about = {"unit": "d", "low": low, "high": high, "ramp": EARLY_TO_LATE, "can_average": False}
        layers.append(Layer.model_validate({"name": key, "title": f"{title}, as a day of the year", **about}))
        if band.has_sd:
            about = {"unit": "d", "scale": 0.1, "high": 20, "ramp": _SURE_TO_UNSURE}
            layers.append(
                Layer.model_validate(
                    {"name": f"{key}_sd", "title": f"Standard deviation of the {title.lower()} date", **about}
                )
            )
    counts = tuple(
        Category(value=n, name=words.replace(" ", "_"), description=f"{words} in the year", colour=colour)
        for n in range(most + 1)
        for words, colour in [(counted(n, "season"), _COUNT_COLOURS[min(n, len(_COUNT_COLOURS) - 1)])]
    )
    blackouts = [
        Layer(name=key, title=f"Days of the {span} that neither sensor saw", unit="d", high=64, ramp=_SURE_TO_UNSURE)
        for key, span in (("blackout_days", "season"), ("year_blackout_days", "year"))
        if band.has_quality
    ]
    return (
        *layers,
        Layer(name="length_days", title="Season length", unit="d", high=300, ramp=_LOW_TO_HIGH),
        values.model_copy(update={"name": "peak_value", "title": f"{name} at the peak of the season"}),
        Layer(name="amplitude", title="Amplitude", **band.encoding, high=reach, ramp=_LOW_TO_HIGH),
        Layer(name="integral", title=f"Integral, in {name} × days", **of_integral, high=150 * reach, ramp=_LOW_TO_HIGH),
        Layer(name="count", title="Seasons a year", dtype="uint8", nodata=255, categories=counts),
        *blackouts,
    )


def _what_is_there(year_start: YearStart, manifest: Manifest) -> dict[str, Sequence[str]]:
    counts = Counter(manifest.provenance["counts"])
    unseen = counts["blackout"] / max(counts["pixels"], 1)
    titles = {slot: fields["title"] for slot, fields in manifest.series.item_properties.items()}
    shares = [f"{title}: {counts[slot] / max(counts['pixels'], 1):.1%}" for slot, title in titles.items()]
    return {
        "Assets": [", ".join(layer.name for layer in manifest.series.layers)],
        "Seasons": [f"{share} of the area" for share in shares],
        "Blackout": [
            f"{unseen:.1%} of the area went unseen by both sensors for long enough to hide a season",
            "blackout_days and year_blackout_days show where; a run with --history may fill it",
        ]
        if counts["blackout"]
        else [],
        "Advice": year_start.advice(counts),
    }
