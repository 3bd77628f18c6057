"""The layers of a fused result, and how it presents itself."""

import re
from datetime import timedelta

from odc.geo.geobox import GeoBox

from catalogs.publishing import Category, Citation, Credits, Layer, Series, signature
from flows.job.model import Job
from flows.job.request import Request
from flows.planning.identity import identity_of, product_names
from fusion_core import Quality

OBSERVATION_MARGIN = timedelta(32)
"""The cube keeps the inputs this far beyond the output dates, so that a pixel's curve can show them."""

_SCALE = 0.0001
_GREENS = ("27496d", "9c7a54", "cdb083", "f1e8ae", "b3d07a", "62a852", "22793a", "0a4022")
_LOOKS = {
    "ndvi": {"title": "NDVI", "low": -0.12, "high": 0.93, "ramp": _GREENS},
    "evi2": {"title": "EVI2", "low": -0.1, "high": 0.8, "ramp": _GREENS},
    "red": {"title": "Red reflectance", "low": 0, "high": 0.3},
    "nir": {"title": "Near-infrared reflectance", "low": 0, "high": 0.6},
}
_SURE_TO_UNSURE = ("fdf7ec", "f6c07a", "e2704d", "a02f66", "3b1359")
_SPREAD_LOOK = {"low": 0, "high": 0.15, "ramp": _SURE_TO_UNSURE}
_GAP_DAYS = Layer(
    name="gap_days", title="Days to the nearest clear fine observation", unit="d", high=48, ramp=_SURE_TO_UNSURE
)
_CLASSES = {
    Quality.NODATA: ("000000", "Outside the area, or never seen by either sensor"),
    Quality.OBSERVED: ("1b7837", "The fine sensor saw the pixel clear on this day"),
    Quality.FUSED: ("a6dba0", "Between clear fine observations, with coarse data close by"),
    Quality.EXTRAPOLATED: ("fee08b", "Before the first clear fine observation, or after the last"),
    Quality.COARSE_ONLY: ("f46d43", "No usable fine observation: the detail is the coarse sensor's"),
    Quality.NO_COARSE_DATA: ("762a83", "Between clear fine observations, with no usable coarse value within 16 days"),
    Quality.SNOW: ("9ecae1", "Snow, as the fine sensor saw it: the value is filled in for the ground without it"),
    Quality.NEITHER_SENSOR: ("d7191c", "Neither sensor saw the ground within 16 days"),
}


def with_credits(series: Series, job: Job) -> Series:
    """``series`` with the licence, description and providers that ``job`` gives. What it leaves out stays."""
    given = job.model_dump(mode="json", include=set(Credits.model_fields), exclude_defaults=True)
    return series.model_copy(update={"credits": Credits.model_validate(series.credits.model_dump() | given)})


def continued_series(request: Request, stored: Series) -> Series:
    """``stored`` with the products that ``request`` adds, and with this release's quality classes.

    It gains no layer, since its final dates could not have it.
    """
    fresh = describe_series(request, stored.geobox, stored.chunk, stored.identity)
    changes = {name: getattr(fresh, name) for name in ("identity", "description", "observations")}
    layers = tuple(layer for layer in fresh.layers if layer.name in stored.arrays)
    return stored.model_copy(update=changes | {"layers": layers})


def describe_series(request: Request, geobox: GeoBox, chunk: int, earlier: dict | None = None) -> Series:
    """``earlier`` is the identity of the result that ``request`` continues."""
    job, method, identity = request.job, request.recipe.method, identity_of(request, earlier)
    values = Layer.model_validate({"name": "ndvi", "scale": _SCALE, **_LOOKS[job.index]})
    spread = {"name": "ndvi_sd", "title": f"Standard deviation of the error in {values.title}", **_SPREAD_LOOK}
    classes = [Category(value=q, name=q.name.lower(), colour=c, description=text) for q, (c, text) in _CLASSES.items()]
    quality = Layer(name="quality", title="What the value rests on", dtype="uint8", nodata=0, categories=tuple(classes))
    fine, coarse = (" and ".join(product_names(identity, role)) for role in ("fine", "coarse"))
    name = job.name or f"stacfuse-{job.index}-{signature(identity)}"
    return Series(
        id=re.sub(r"[^\w.-]+", "-", name),
        title=job.name or f"Fused {job.resolution:g} m {values.title}",
        description=(
            f"{'Gap-free ' * (job.max_gap is None)}{job.resolution:g} m {values.title} every {job.step} days, "
            f"fused from {fine}{coarse and ' and '}{coarse} by the {request.recipe.name} method of stacfuse."
        ),
        identity=identity,
        properties={"stacfuse:index": job.index, "stacfuse:method": request.recipe.name},
        citations=(Citation(citation=method.citation, doi=method.doi),) if method.citation else (),
        crs=f"EPSG:{code}" if (code := geobox.crs.epsg) else geobox.crs.wkt,  # type: ignore[union-attr]
        transform=geobox.transform[:6],
        shape=geobox.shape.yx,
        chunk=chunk,
        layers=(values, *[values.model_copy(update=spread)] * method.has_uncertainty, quality, _GAP_DAYS),
        observations=(
            values.model_copy(update={"name": "fine", "title": fine}),
            values.model_copy(update={"name": "coarse", "title": coarse or "No coarse series"}),
            Layer(name="coarse_lag", title="Days from a composite's middle to its observation", unit="d"),
        ),
        first_day=job.start - OBSERVATION_MARGIN,
    )
