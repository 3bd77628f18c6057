"""A small published result that stands for a fused one: a wood with a clearing, beside a meadow."""

import numpy as np

from catalogs.publishing import Publication, signature
from catalogs.storage import Store
from tests.support.known_result import NDVI, make_series
from tests.support.seasons import cosines, every

DATES, SHAPE = every(48, 2.7), (50, 70)
FELLED = DATES[11]
CLEARING, MEADOW, OUTSIDE = np.s_[29:36, 28:35], np.s_[:, 55:], np.s_[:6, :9]


def publish_wood(out, dates=None, index="ndvi", gain=1.0, shape=SHAPE, **identity):
    """Publish the first ``dates`` in ``out``, or revise what is there. The rest of a larger ``shape`` has no data."""
    mean = np.full((len(DATES), *SHAPE), 0.65)
    mean[:, *MEADOW], mean[:, *OUTSIDE] = 0.4, np.nan
    mean[DATES >= FELLED, *CLEARING] = 0.3
    values = gain * cosines(DATES, mean, 0.2, 3.0, "yx", noise=0.01).values[:dates]
    return publish_values(out, DATES[:dates].tolist(), values, index, shape, **identity)


def publish_values(out, days, values, index="ndvi", shape=None, **identity):
    """Publish ``(date, y, x)`` values as a fused result."""
    about = {
        "identity": {"index": index} | identity,
        "properties": {"stacfuse:index": index},
        "shape": shape or values.shape[1:],
        "chunk": 64,
    }
    series = make_series(
        layers=(NDVI.model_copy(update={"variable": index}),), observations=(), first_day=None, **about
    )
    revision = signature([days, float(np.nansum(values))])
    with Publication(Store.at(out), overwrite=False) as publication:
        draft = publication.begin(series, revision, days, {"ndvi": dict.fromkeys(range(len(days)), revision)})
        draft.write_tile(0, 0, (("ndvi", time, NDVI.encode(image)) for time, image in enumerate(values)), {})
        items = [draft.write_item(time, series.blocks()[0]) for time in range(len(days))]
        publication.commit(draft, items, provisional=days[-1:], inputs={}, provenance={})
    return out
