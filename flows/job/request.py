"""A job with its names looked up and its limits checked. Nothing here touches the network."""

import logging
import math
import os
import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
import shapely

from catalogs.areas import box_area, read_area
from catalogs.errors import CatalogError, redact
from catalogs.products import NotServed, Product, find_provider, resolve_product
from catalogs.storage import Store
from flows.job.model import Job
from fusion_core.methods import WITHOUT_COARSE
from fusion_core.model import Recipe

logger = logging.getLogger(__name__)

_KM_PER_DEGREE = 111.2


class Source(NamedTuple):
    catalog: str
    product: Product


@dataclass(frozen=True)
class Request:
    """``area`` is in WGS84 degrees. ``dates`` are the output dates, none of them after today."""

    job: Job
    area: shapely.Geometry
    dates: tuple[date, ...]
    recipe: Recipe
    fine: tuple[Product, ...]
    coarse_sources: tuple[tuple[Source, ...], ...]
    """For each coarse product, the catalogs that may serve it, in order."""
    is_update: bool = False

    @classmethod
    def resolve(cls, job: Job, *, update: bool = False) -> "Request":
        dates = _dates(job, update)
        fine = {p.name: p for p in (resolve_product(name, "fine", job.catalog, job.products) for name in job.fine)}
        coarse = {sources[0].product.name: sources for sources in (_sources(job, name) for name in job.coarse_products)}
        recipe = Recipe.parse(job.method, job.options)
        if not coarse and recipe.name not in WITHOUT_COARSE:
            raise CatalogError(
                f"The method {recipe.name} needs a coarse series. With --coarse none, choose from: "
                f"{', '.join(WITHOUT_COARSE)}."
            )
        if Store.at(job.out).location in map(plain_catalog, job.coarse_catalogs):
            raise CatalogError(f"{redact(job.out)} holds the input catalog, which would be lost. Choose another --out.")
        return cls(job, _area(job), dates, recipe, tuple(fine.values()), tuple(coarse.values()), update)

    @property
    def coarse(self) -> tuple[Product, ...]:
        return tuple(sources[0].product for sources in self.coarse_sources)

    @property
    def products(self) -> tuple[Product, ...]:
        return self.fine + self.coarse

    @property
    def catalogs(self) -> dict[str, Any]:
        """The catalogs that the job names for each series, in one spelling and with no token."""
        named = self.job.coarse_catalog or self.job.catalog
        coarse = plain_catalog(named) if isinstance(named, str) else list(map(plain_catalog, named))
        return {"fine": plain_catalog(self.job.catalog), "coarse": coarse}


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
    return tuple(sources)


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


def _area(job: Job) -> shapely.Geometry:
    if job.bbox:
        area = box_area(job.bbox)
    else:
        limits: dict[str, Any] = {"max_vertices": job.max_vertices, "max_file_mb": job.max_file_mb}
        area = read_area(str(job.aoi), layer=job.layer, crs=job.aoi_crs, buffer=job.buffer, **limits)
    width, height = _extent_km(area)
    if width * height > job.max_area_km2:
        raise CatalogError(
            f"The area spans {width:,.0f} × {height:,.0f} km, and the limit is {job.max_area_km2:,.0f} km². "
            "Split it into several jobs, or raise --max-area-km2."
        )
    return area


def _extent_km(area: shapely.Geometry) -> tuple[float, float]:
    """The sides of the box around ``area``, which may lie across 180°."""
    west, south, east, north = area.bounds
    degrees = min(east - west, float(np.ptp(shapely.get_coordinates(area)[:, 0] % 360)))
    widest = 0 if south < 0 < north else min(abs(south), abs(north))
    return degrees * _KM_PER_DEGREE * math.cos(math.radians(widest)), (north - south) * _KM_PER_DEGREE
