"""Tell Prefect of each confirmed patch once, however it grows or shifts in later revisions."""

import warnings

import pandas as pd
import shapely
from pyogrio.raw import read
from pyproj import Transformer

from catalogs.publishing import Manifest
from catalogs.publishing.publication import PATCHES
from catalogs.storage import Store
from flows.scheduling.events import emit_confirmed_patches
from stacfuse.analyses.changes.patches import DATES, LAYER
from stacfuse.reports import to_geopackage

_ANNOUNCED = ".stacfuse/announced"
# Prefect limits the size of an event.
_PATCHES_IN_AN_EVENT = 1000


def announce(store: Store, manifest: Manifest) -> None:
    """Emit the confirmed patches that are new, and then note them. The caller must be the store's only writer."""
    now, earlier = _read(store.get(PATCHES)), _read(store.get(_ANNOUNCED))
    now = now[now["confirmed"]]
    new = now[~_is_among(now, earlier)] if len(earlier) else now
    if new.empty:
        return
    crs = manifest.series.crs
    points = shapely.get_coordinates(shapely.point_on_surface(new["outline"]))
    longitude, latitude = Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(*points.T)
    facts = new.drop(columns=["outline", "confirmed"]).astype(dict.fromkeys(DATES, str))
    records = facts.assign(longitude=longitude.round(5), latitude=latitude.round(5)).to_dict("records")
    starts = range(0, len(records), _PATCHES_IN_AN_EVENT)
    emit_confirmed_patches(store, manifest, [records[start : start + _PATCHES_IN_AN_EVENT] for start in starts])
    everything = pd.concat([earlier, new]) if len(earlier) else new.copy()
    outlines = list(everything.pop("outline"))
    store.put(_ANNOUNCED, to_geopackage({LAYER: (everything, outlines)}, crs))


def _is_among(patches: pd.DataFrame, others: pd.DataFrame) -> pd.Series:
    """Whether each patch shares ground with one of the ``others`` that goes the same way, on days that overlap."""
    own, other = shapely.STRtree(others["outline"]).query(patches["outline"], predicate="intersects")
    ours, theirs = patches.iloc[own].reset_index(), others.iloc[other].reset_index()
    is_same = (ours["last_before"] < theirs["first_after"]) & (theirs["last_before"] < ours["first_after"])
    is_same &= (ours["magnitude"] * theirs["magnitude"] > 0) & ~shapely.touches(ours["outline"], theirs["outline"])
    return patches.index.to_series().isin(ours["index"][is_same])


def _read(content: bytes | None) -> pd.DataFrame:
    if content is None:
        return pd.DataFrame()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*non conformant file extension")
        about, _, outlines, columns = read(content)
    return pd.DataFrame(dict(zip(about["fields"], columns, strict=True))).assign(outline=shapely.from_wkb(outlines))
