"""Set fields against their own normals, and against each other by their attributes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from catalogs.areas import Field
from fusion_core.growth.analogues import analogue_z
from fusion_core.growth.normals import Normals, pooled_z
from fusion_core.scene import to_days

BEHIND = 2.0
"""A field that is this many standard deviations below its normal is named as behind."""
_WINDOWS = {"z_month": pd.Timedelta(days=32), "z_season": pd.Timedelta(days=120), "z_year": pd.Timedelta(days=365)}


def against_the_normal(profiles: xr.Dataset, normals: Normals) -> tuple[xr.Dataset, pd.DataFrame]:
    """The profiles with their normals, and for each field its standing against them and its analogues."""
    anomaly, dates = (
        normals.anomalies(profiles["mean"].values.T, profiles["uncertainty"].values.T),
        profiles.indexes["time"],
    )
    layers = {"normal": anomaly.normal, "normal_sd": anomaly.sd, "anomaly": anomaly.difference, "z": anomaly.z}
    standing = pd.DataFrame({name: pooled_z(anomaly, dates > dates[-1] - span) for name, span in _WINDOWS.items()})
    standing["z_analogues"] = analogue_z(
        profiles["mean"].values, to_days(dates), normals.years, normals.year_start, normals.least_sd
    )
    standing["behind"] = -standing.min(axis=1)
    return profiles.assign({name: (("field", "time"), layer.T) for name, layer in layers.items()}), standing


def attributes_of(fields: Sequence[Field]) -> pd.DataFrame:
    """The columns of the fields' file, by field."""
    return pd.DataFrame([field.attributes for field in fields], [field.name for field in fields]).fillna("")


def with_attributes(table: pd.DataFrame, attributes: pd.DataFrame) -> pd.DataFrame:
    """``table`` with each row's field's attributes at its end. One whose title is taken gets "field_" before it."""
    taken, titles = {*table.columns, *attributes.columns}, {}
    for title in attributes.columns.intersection(table.columns):
        titles[title] = f"field_{title}"
        while titles[title] in taken:
            titles[title] += "_"
    return table.join(attributes.rename(columns=titles), on="field").reset_index(drop=True)


def group_curves(profiles: xr.Dataset, groups: pd.Series, hectares: pd.Series) -> pd.DataFrame:
    """For each group and date: the mean of its fields by area, and their standard deviation about it.

    Points have no area, and count equally.
    """
    means, tables = profiles["mean"].values, []
    for name in sorted(groups.unique()):
        members = (groups == name).to_numpy()
        known, areas = np.isfinite(means[members]), hectares.to_numpy()[members, None]
        weights = known * np.maximum(areas, 1e-6)
        with np.errstate(invalid="ignore"):
            mean = np.nansum(weights * means[members], axis=0) / weights.sum(axis=0)
            spread = np.sqrt(np.nansum(weights * (means[members] - mean) ** 2, axis=0) / weights.sum(axis=0))
        columns = {"mean": mean, "spread": spread, "fields": known.sum(axis=0), "hectares": (known * areas).sum(axis=0)}
        tables.append(pd.DataFrame({"group": name or "(empty)", "date": profiles.indexes["time"], **columns}))
    return pd.concat(tables, ignore_index=True)
