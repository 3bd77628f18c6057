"""The layers of a fused result, and how it presents itself."""

import re
from datetime import timedelta

from odc.geo.geobox import GeoBox

from catalogs.publishing import Category, Citation, Credits, Layer, Series, signature
from catalogs.publishing.manifest import NO_COARSE_SERIES
from flows.job.model import Job
from flows.job.request import Request
from flows.planning.identity import identity_of, product_names
from flows.planning.looks import SURE_TO_UNSURE, sd_layer, value_layer
from fusion_core import Quality

OBSERVATION_MARGIN = timedelta(32)
"""The cube keeps the inputs this far beyond the output dates, so that a pixel's curve can show them."""

_RADAR = Layer(name="radar", title="", kind="radar", scale=0.1, unit="dB", low=-28, high=-8)
_CLASSES = {
    Quality.NODATA: ("000000", "Outside the area, or never seen by either sensor"),
    Quality.OBSERVED: ("1b7837", "The fine sensor saw the pixel clear on this day"),
    Quality.FUSED: ("a6dba0", "Between clear fine observations, with coarse data close by"),
    Quality.EXTRAPOLATED: ("fee08b", "Before the first clear fine observation, or after the last"),
    Quality.COARSE_ONLY: ("f46d43", "No usable fine observation: the detail is the coarse sensor's"),
    Quality.NO_COARSE_DATA: ("762a83", "Between clear fine observations, with no usable coarse value within 16 days"),
    Quality.SNOW: ("9ecae1", "Snow, as the fine sensor saw it: the value is filled in for the ground without it"),
    Quality.NEITHER_SENSOR: ("d7191c", "Neither sensor saw the ground within 16 days"),
    Quality.RADAR: ("2c7bb6", "Radar carries the value, where no optical sensor saw the ground close by"),
}


def with_credits(series: Series, job: Job) -> Series:
    """``series`` with the licence, description and providers that ``job`` gives. What it leaves out stays."""
    given = job.model_dump(mode="json", include=set(Credits.model_fields), exclude_defaults=True)
    return series.model_copy(update={"credits": Credits.model_validate(series.credits.model_dump() | given)})


def continued_series(request: Request, stored: Series) -> Series:
    """``stored`` with the products that ``request`` adds, and with this release's quality classes.

    It gains no layer, since its final dates could not have it, and each layer keeps the way in which it is stored.
    """
    fresh = describe_series(request, stored.geobox, stored.chunk, stored.identity)

    def as_stored(path: str) -> Layer:
        encoding = stored.arrays.get(path, fresh.arrays[path]).model_dump(include={"dtype", "nodata", "scale"})
        return fresh.arrays[path].model_copy(update=encoding)

    layers = tuple(as_stored(layer.name) for layer in stored.layers)
    observations = tuple(as_stored(f"observations/{layer.name}") for layer in fresh.observations)
    changes = {"identity": fresh.identity, "description": fresh.description}
    return stored.model_copy(update=changes | {"layers": layers, "observations": observations})


def describe_series(request: Request, geobox: GeoBox, chunk: int, earlier: dict | None = None) -> Series:
    """``earlier`` is the identity of the result that ``request`` continues."""
    job, method, identity = request.job, request.recipe.method, identity_of(request, earlier)
    order = list(identity.get("variables") or [job.index])
    variables = sorted(request.variables, key=lambda variable: order.index(variable.name))
    values = [value_layer(variable, variable.name if job.variables else "ndvi") for variable in variables]
    layers = [layer for one in values for layer in (one, sd_layer(one))[: 1 + method.has_uncertainty]]
    fine, coarse, radar = (" and ".join(product_names(identity, role)) for role in ("fine", "coarse", "radar"))
    name = job.name or f"stacfuse-{order[0]}-{signature(identity)}"
    what = ", ".join(one.title if len(values) == 1 or one.formula else one.variable for one in values)
    observations = []
    for variable, layer in zip(variables, values, strict=True):
        unused = {one.name for one in request.coarse} - {one.name for one in request.coarse_for(variable)}
        own = " and ".join(name for name in product_names(identity, "coarse") if name not in unused)
        observations += _observation_layers(layer, "" if layer is values[0] else f"{layer.name}_", fine, own)
    if radar:
        observations.append(_RADAR.model_copy(update={"title": radar, "variable": order[0]}))
    return Series(
        id=re.sub(r"[^\w.-]+", "-", name),
        title=job.name or f"Fused {job.resolution:g} m {what}",
        description=(
            f"{'Gap-free ' * (job.max_gap is None)}{job.resolution:g} m {what} every {job.step} days, "
            f"fused from {' and '.join(filter(None, (fine, coarse, radar)))} by the {request.recipe.name} method of "
            "stacfuse."
        ),
        identity=identity,
        properties={"stacfuse:index": order[0], "stacfuse:method": request.recipe.name},
        citations=(Citation(citation=method.citation, doi=method.doi),) if method.citation else (),
        crs=f"EPSG:{code}" if (code := geobox.crs.epsg) else geobox.crs.wkt,  # type: ignore[union-attr]
        transform=geobox.transform[:6],
        shape=geobox.shape.yx,
        chunk=chunk,
        layers=(*layers, *_support_layers(order[0], has_radar=bool(radar))),
        observations=tuple(observations),
        first_day=job.start - OBSERVATION_MARGIN,
    )


def _support_layers(variable: str, *, has_radar: bool) -> tuple[Layer, Layer]:
    """The layers that tell what the variable's values rest on."""
    classes = tuple(
        Category(value=quality, name=quality.name.lower(), colour=colour, description=text)
        for quality, (colour, text) in _CLASSES.items()
        if has_radar or quality != Quality.RADAR
    )
    quality = Layer(name="quality", title="What the value rests on", dtype="uint8", nodata=0, categories=classes)
    title = "Days to the nearest clear fine observation"
    gaps = Layer(name="gap_days", title=title, unit="d", high=48, ramp=SURE_TO_UNSURE)
    quality, gaps = (layer.model_copy(update={"variable": variable, "kind": layer.name}) for layer in (quality, gaps))
    return quality, gaps


def _observation_layers(values: Layer, prefix: str, fine: str, coarse: str) -> list[Layer]:
    """The inputs of one variable. ``fine`` and ``coarse`` name their products."""
    lag = Layer(name="", title="Days from a composite's middle to its observation", variable=values.variable, unit="d")
    layers = {
        "fine": values.model_copy(update={"title": fine}),
        "coarse": values.model_copy(update={"title": coarse or NO_COARSE_SERIES}),
        "coarse_lag": lag,
    }
    return [layer.model_copy(update={"name": prefix + kind, "kind": kind}) for kind, layer in layers.items()]
