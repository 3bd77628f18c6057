"""Small results whose every stored value is known, published by the real publisher without fusing anything."""

import zlib
from datetime import date, timedelta

import numpy as np

from catalogs.publishing import Category, Layer, Publication, Series, signature
from catalogs.storage import Store

FIRST_DAY = date(2020, 12, 1)
DATES = tuple(date(2021, 1, 1) + timedelta(40 * step) for step in range(4))
FINE_TIMES, COARSE_TIMES = (31, 50, 120), (35, 75, 107, 150)

NDVI = Layer(name="ndvi", variable="ndvi", kind="value", title="NDVI", scale=1e-4, ramp=("8c510a", "f6e8c3", "01665e"))
SPREAD = Layer(
    name="ndvi_sd", variable="ndvi", kind="sd", title="Standard deviation of the error in NDVI", scale=1e-4, high=0.15
)
QUALITY = Layer(
    name="quality",
    variable="ndvi",
    kind="quality",
    title="What the value rests on",
    dtype="uint8",
    nodata=0,
    categories=(
        Category(value=0, name="nodata", description="Outside the area", colour="000000"),
        Category(value=1, name="observed", description="The fine sensor saw it", colour="1b7837"),
        Category(value=2, name="coarse_only", description="The detail is the coarse sensor's", colour="f46d43"),
    ),
)
OBSERVATIONS = (
    NDVI.model_copy(update={"name": "fine", "kind": "fine", "title": "landsat-c2-l2"}),
    NDVI.model_copy(update={"name": "coarse", "kind": "coarse", "title": "modis-13Q1-061"}),
    Layer(name="coarse_lag", variable="ndvi", kind="coarse_lag", title="Lag", unit="d"),
)
SEASONAL = {
    "layers": (
        Layer(name="mean", title="Mean of the seasonal curve", scale=1e-4),
        Layer(name="amplitude", title="Amplitude", scale=1e-4, high=0.5),
        Layer(name="phase", title="Day of the year of the peak", unit="d", high=365),
        Layer(name="change_date", title="Date of the change, in days after 2021-01-01", unit="d", high=120),
    ),
    "observations": (),
    "first_day": None,
}


def make_series(**changes):
    fields = {
        "id": "known",
        "title": "Known values",
        "description": "Made up for tests.",
        "identity": {},
        "crs": "EPSG:32634",
        "transform": (30, 0, 330_005, 0, -30, 5_070_015),
        "shape": (150, 200),
        "chunk": 128,
        "layers": (NDVI, SPREAD, QUALITY),
        "observations": OBSERVATIONS,
        "first_day": FIRST_DAY,
    }
    return Series(**fields | changes)


def stored_values(series, path, time):
    """Squares of 8 pixels with random values, and no data in the first 16 rows and columns."""
    layer = series.arrays[path]
    low, high = {"quality": (1, 3), "observations/coarse_lag": (-8, 8)}.get(path, (1, layer.high / layer.scale))
    squares = np.random.default_rng([zlib.crc32(path.encode()), time]).integers(low, high, np.add(series.shape, 7) // 8)
    image = squares.repeat(8, 0).repeat(8, 1)[: series.shape[0], : series.shape[1]].astype(layer.dtype)
    image[:16, :16] = layer.nodata
    if (path, time) == ("observations/fine", FINE_TIMES[1]):
        image[:] = layer.nodata  # Overcast.
    return image


def publish(out, series=None, dates=DATES, blocks=None):
    """Publish ``series`` in ``out``, or revise what is there. The last date is provisional."""
    series = series or make_series()
    times = {"observations/fine": FINE_TIMES} | dict.fromkeys(
        ("observations/coarse", "observations/coarse_lag"), COARSE_TIMES
    )
    slices = {path: dict.fromkeys(times.get(path, range(len(dates))), "known") for path in series.arrays}
    record = {"method": "by hand", "inputs": [{"id": "<i>scene</i>", "start": "2021-01-01", "end": "2021-01-01"}]}
    with Publication(Store.at(out), overwrite=False) as publication:
        draft = publication.begin(series, signature([series.model_dump(), dates]), dates, slices)
        images = ((path, time, stored_values(series, path, time)) for path in slices for time in slices[path])
        draft.write_tile(0, 0, images, {})
        items = [draft.write_item(time, block) for time in range(len(dates)) for block in blocks or series.blocks()]
        return publication.commit(draft, items, provisional=dates[-1:], inputs=record, provenance=record)


def degrees_of(series, row, column):
    """The latitude and longitude of a pixel's centre."""
    longitude, latitude = series.geobox[row : row + 1, column : column + 1].extent.centroid.to_crs(4326).points[0]
    return latitude, longitude
