"""A job with its names looked up and its limits checked. Nothing here touches the network."""

import logging
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from typing import TYPE_CHECKING, Any, NamedTuple

import catalogs.areas as areas
from catalogs.errors import CatalogError, redact
from catalogs.products import PROVIDERS, NotServed, Product, find_provider, resolve_product
from flows.job.model import Job
from flows.job.variables import (
    SIX_BAND_COARSE,
    USUAL_COARSE,
    gives,
    narrowed,
    require_bands,
    require_one_quantity,
    variables_of,
)
from fusion_core.methods import DEFAULT_METHOD, WITHOUT_COARSE, check_method
from fusion_core.variables import Variable

if TYPE_CHECKING:
    import shapely

    from fusion_core.model import Recipe

logger = logging.getLogger(__name__)

_USUAL_METRES = Job.model_fields["resolution"].default
_MOST_CELLS_PER_PIXEL, _CELLS_PER_PIXEL_ONCE_AVERAGED = 12, 5
_RADAR_CELLS_PER_PIXEL = 1.5
_MOST_FACTOR_READ_WHOLE = 2
_KM_PER_DEGREE = 111.2
_MOST_TILES = 1_000_000

Analyses = Mapping[str, Callable[[str], object]]


class Source(NamedTuple):
    catalog: str
    product: Product


@dataclass(frozen=True)
class Request:
    """``area`` is in WGS84 degrees. ``dates`` are the output dates, none of them after today."""

    job: Job
    area: "shapely.Geometry"
    dates: tuple[date, ...]
    recipe: "Recipe"
    fine: tuple[Product, ...]
    coarse_sources: tuple[tuple[Source, ...], ...]
    """For each coarse product, the catalogs that may serve it, in order."""
    variables: tuple[Variable, ...]
    added_coarse: tuple[str, ...] = ()
    """The coarse products that the job did not name. They serve only the variables that the usual one cannot give."""
    is_update: bool = False
    crs: str | None = None
    """The job's, in its usual spelling."""
    analyses: Analyses = field(default_factory=dict)
    """What the job keeps current, as functions of its result. The caller has them, as they build on this package."""
    radar_sources: tuple[Source, ...] = ()

    @classmethod
    def resolve(cls, job: Job, *, update: bool = False, area: "shapely.Geometry | None" = None) -> "Request":
        """``area`` stands for the job's ``aoi`` if that has been read, and only its own pixels will be fused."""
        if update and job.same_items_as:
            raise CatalogError(
                "A job that is repeated from a result is held to that result's items, so an update would find no new "
                "one. Give update the job's own file or flags, or repeat it with 'stacfuse run'."
            )
        dates = _dates(job, update)
        fine = {p.name: p for p in (resolve_product(name, "fine", job.catalog, job.products) for name in job.fine)}
        fine = {name: _in_larger_cells(product, job) for name, product in fine.items()}
        named = {sources[0].product.name: sources for sources in (_sources(job, name) for name in job.coarse_products)}
        check_method(job.method)
        variables = variables_of(job, [*fine.values(), *(sources[0].product for sources in named.values())])
        added = _added_coarse(job, variables, [sources[0].product for sources in named.values()])
        coarse = tuple(
            tuple(Source(catalog, narrowed(product, variables, job)) for catalog, product in sources)
            for sources in (*named.values(), *added)
            if not job.variables or any(gives(sources[0].product, variable) for variable in variables)
        )
        products = [*fine.values(), *(sources[0].product for sources in coarse)]
        _check_variables(job, variables, products)
        _check_resolution(job, products)
        radar = {source.product.name: source for source in (_radar_source(job, name) for name in job.radar)}
        area = _area(job) if area is None else area

        # Only now, since these take seconds to import and most faults have been found.
        from catalogs.grid import checked_crs
        from catalogs.storage import Store
        from fusion_core.model import Recipe

        recipe = Recipe.parse(job.method, job.options)
        crs = job.crs and checked_crs(job.crs, area)
        if Store.at(job.out).location in map(plain_catalog, [*job.coarse_catalogs, job.radar_catalog or job.catalog]):
            raise CatalogError(f"{redact(job.out)} holds the input catalog, which would be lost. Choose another --out.")
        require_ndvi_for_bands(recipe, variables)
        if radar and not recipe.method.uses_radar:
            raise CatalogError(
                f"The method {recipe.name} cannot use --radar. Leave out one, or choose {DEFAULT_METHOD}."
            )
        own = tuple(narrowed(product, variables, job) for product in fine.values())
        names = tuple(sources[0].product.name for sources in added)
        request = cls(job, area, dates, recipe, own, coarse, variables, names, update, crs)
        return replace(request, radar_sources=tuple(radar.values()))

    def with_laps_as_holes(self) -> "Request":
        """The request without the ground that an outline goes round twice, as results before format 3 have it."""
        return replace(self, area=_area(self.job, laps_are_holes=True))

    def coarse_for(self, variable: Variable) -> tuple[Product, ...]:
        """The coarse products that the variable is fused with."""
        able = {product.name: product for product in self.coarse if gives(product, variable)}
        return tuple(one for name, one in able.items() if name not in self.added_coarse or USUAL_COARSE not in able)

    @property
    def coarse(self) -> tuple[Product, ...]:
        return tuple(sources[0].product for sources in self.coarse_sources)

    @property
    def radar(self) -> tuple[Product, ...]:
        return tuple(source.product for source in self.radar_sources)

    @property
    def products(self) -> tuple[Product, ...]:
        return self.fine + self.coarse + self.radar

    @property
    def catalogs(self) -> dict[str, Any]:
        """The catalogs that the job names for each series, in one spelling and with no token."""
        named = self.job.coarse_catalog or self.job.catalog
        coarse = plain_catalog(named) if isinstance(named, str) else list(map(plain_catalog, named))
        radar = {"radar": plain_catalog(self.job.radar_catalog)} if self.job.radar_catalog else {}
        return {"fine": plain_catalog(self.job.catalog), "coarse": coarse} | radar


def require_ndvi_for_bands(recipe: "Recipe", variables: Sequence[Variable]) -> None:
    for variable in variables:
        if recipe.needs_bands and not variable.is_ndvi:
            raise CatalogError(
                f"With these options {recipe.name} forms NDVI from red and nir, and so cannot give "
                f"{variable.name}. Leave out the option 'bands'."
            )


def today() -> date:
    return datetime.now(UTC).date()


def _sources(job: Job, name: str) -> tuple[Source, ...]:
    sources, refusals = [], []
    for catalog in job.coarse_catalogs:
        try:
            sources.append(Source(catalog, resolve_product(name, "coarse", catalog, job.products)))
        except NotServed as refusal:
            refusals.append(refusal)
    if not sources:
        raise refusals[0]
    # Stored results of MOD13A1 rest on NASA's files, and Planetary Computer's copies would look like a reprocessing.
    sources.sort(key=lambda one: one.product.name.isupper() and one.product.collection == ("modis-13A1-061",))
    return tuple(sources)


def _radar_source(job: Job, name: str) -> Source:
    """A built-in product is sought at its own provider, if the job names none that has it."""
    catalog = job.radar_catalog or job.catalog
    try:
        product = resolve_product(name, "radar", catalog, job.products)
    except NotServed:
        product = resolve_product(name, "radar", "", job.products)
        home, named = next(one for one in PROVIDERS.values() if one.collections_of(product)), find_provider(catalog)
        if job.radar_catalog and not (home.is_at_nasa and named and named.is_at_nasa):
            raise
        catalog = home.name
    # Radar's cells are about half its true resolution, so little is lost in its files' overviews, and much is saved.
    factor = 2 ** max(math.floor(math.log2(job.resolution / product.resolution / _RADAR_CELLS_PER_PIXEL)), 0)
    # Decibels are read whole, since their mean is not that of the power.
    if product.decibels and factor > _MOST_FACTOR_READ_WHOLE:
        limit = 2 * _MOST_FACTOR_READ_WHOLE * _RADAR_CELLS_PER_PIXEL * product.resolution
        raise CatalogError(
            f"{product.name} is in decibels, so all its {product.resolution:g} m cells are read, and a tile of "
            f"{job.resolution:g} m pixels holds too many to fit in memory. Choose a --resolution under {limit:g}, "
            "or a radar product in linear power."
        )
    return Source(catalog, _reduced(product, factor) if factor > 1 and not product.decibels else product)


def _reduced(product: Product, factor: int) -> Product:
    return product.model_copy(update={"reduce": factor, "resolution": product.resolution * factor})


def _added_coarse(job: Job, variables: Sequence[Variable], usual: Sequence[Product]) -> list[tuple[Source, ...]]:
    """The product that a job with no ``coarse`` needs beside the usual one, if any, and if its catalogs may have it."""
    lacking = [variable for variable in variables if not any(gives(product, variable) for product in usual)]
    if job.variables and not job.names_coarse and lacking:
        with suppress(NotServed):
            sources = _sources(job, SIX_BAND_COARSE)
            return [sources] if any(gives(sources[0].product, variable) for variable in lacking) else []
    return []


def _check_variables(job: Job, variables: Sequence[Variable], products: Sequence[Product]) -> None:
    for variable in variables:
        used = [one for one in products if one.role == "fine" or not job.variables or gives(one, variable)]
        for product in used:
            require_bands(product, variable)
        require_one_quantity(used, variable, job)
        if job.method not in WITHOUT_COARSE and all(product.role == "fine" for product in used):
            case = (
                f"No coarse product of the job gives {variable.name}" if job.coarse_products else "With --coarse none"
            )
            raise CatalogError(
                f"The method {job.method} needs a coarse series. {case}, {'so ' * bool(job.coarse_products)}choose "
                f"from: {', '.join(WITHOUT_COARSE)}."
            )


def _in_larger_cells(product: Product, job: Job) -> Product:
    """Cells as fine as a drone's would not fit in memory, so they are averaged as they are read."""
    if not product.files or job.resolution <= _MOST_CELLS_PER_PIXEL * product.resolution:
        return product
    return _reduced(product, round(job.resolution / product.resolution / _CELLS_PER_PIXEL_ONCE_AVERAGED))


def _check_resolution(job: Job, products: Sequence[Product]) -> None:
    for product in products:
        if product.role == "coarse" and job.resolution > max(product.resolution / 2, _USUAL_METRES):
            raise CatalogError(
                f"Pixels of {job.resolution:g} m add no detail to the {product.resolution:.0f} m of "
                f"{product.name}. Choose a --resolution of at most half that."
            )
    for product in products:
        most = _MOST_CELLS_PER_PIXEL * product.resolution
        if product.role == "fine" and job.resolution > max(most, _USUAL_METRES):
            raise CatalogError(
                f"A tile of {job.resolution:g} m pixels holds too much of {product.name} to fit in memory. "
                f"Choose a --resolution of at most {most:g}."
            )


def plain_catalog(catalog: str) -> str:
    if provider := find_provider(catalog):
        return provider.name
    place = redact(catalog.strip()) if "://" in catalog else os.path.realpath(os.path.expanduser(catalog))  # noqa: PTH111
    return re.sub(r"[/\\]((catalog|collection)\.json)?$", "", place)


def _dates(job: Job, update: bool) -> tuple[date, ...]:
    if job.end is None and not update:
        raise CatalogError("--end is missing. Give the last day, as in --end 2021-12-31 or --end today.")
    if job.start > today():
        raise CatalogError(f"The start, {job.start}, is in the future. Choose a day that has been observed.")
    end = min(job.end or today(), today())
    if job.end and job.end > end and not update:
        logger.warning("The end, %s, is in the future, so the series stops today.", job.end)
    count = (end - job.start).days // job.step + 1
    if count > job.max_dates:
        raise CatalogError(
            f"{job.start} to {end} every {job.step} days is {count:,} dates, and the limit is {job.max_dates:,}. "
            "Choose a shorter period or a longer --step, or raise --max-dates."
        )
    return tuple(job.start + timedelta(index * job.step) for index in range(count))


def _area(job: Job, *, laps_are_holes: bool = False) -> "shapely.Geometry":
    if job.bbox:
        west, south, east, north = job.bbox
        _check_extent(job, (east - west) % 360 or 360, south, north)
        return areas.box_area(job.bbox)
    import shapely

    limits: dict[str, Any] = {"max_vertices": job.max_vertices, "max_file_mb": job.max_file_mb}
    area = areas.read_area(
        str(job.aoi), layer=job.layer, crs=job.aoi_crs, buffer=job.buffer, laps_are_holes=laps_are_holes, **limits
    )
    (west, south, east, north), eastings = area.bounds, shapely.get_coordinates(area)[:, 0] % 360
    sides = shapely.bounds(shapely.get_parts(area))
    # It may lie across 180°, unless a part of it lies across 0°.
    across_180 = 360 if ((sides[:, 0] < 0) & (sides[:, 2] > 0)).any() else float(eastings.max() - eastings.min())
    _check_extent(job, min(east - west, across_180), south, north)
    return area


def _check_extent(job: Job, degrees: float, south: float, north: float) -> None:
    widest = 0 if south < 0 < north else min(abs(south), abs(north))
    width, height = degrees * _KM_PER_DEGREE * math.cos(math.radians(widest)), (north - south) * _KM_PER_DEGREE
    if width * height > job.max_area_km2:
        raise CatalogError(
            f"The area spans {width:,.0f} × {height:,.0f} km, and the limit is {job.max_area_km2:,.0f} km². "
            "If that is meant, raise --max-area-km2; --dry-run tells what it would cost."
        )
    pixels = width * height * 1e6 / job.resolution**2
    if pixels > job.max_pixels:
        raise CatalogError(
            f"{width:,.0f} × {height:,.0f} km at {job.resolution:g} m is {pixels:,.0f} pixels, and the limit is "
            f"{job.max_pixels:,.0f}. Choose a smaller area or a coarser --resolution, or raise --max-pixels."
        )
    if job.tile_size and (tiles := pixels / job.tile_size**2) > _MOST_TILES:
        raise CatalogError(
            f"--tile-size {job.tile_size} cuts the area into {tiles:,.0f} tiles, and at most {_MOST_TILES:,} can be "
            "planned. Choose a larger one, or leave it out."
        )
