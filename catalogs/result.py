"""Read a published result from a folder, a bucket or the web."""

import base64
import html
import json
import re
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from odc.geo.geobox import GeoBox

from catalogs.errors import CatalogError
from catalogs.publishing.cube import Snapshot
from catalogs.publishing.manifest import Manifest, read_manifest
from catalogs.storage import Store

if TYPE_CHECKING:
    import xarray as xr


def open_result(out: str | Path) -> "Result":
    """The result that was published to ``out``, as it is now. ``out`` may also name its catalog.json."""
    store = Store.at(re.sub(r"(^|[/\\])(catalog|collection)\.json$", r"\1", str(out)) or ".", read_only=True)
    manifest, _ = read_manifest(store)
    if manifest is None:
        raise CatalogError(f"There is no stacfuse result in {store.location}. Give the --out of a finished run.")
    return Result(store, manifest)


@dataclass(frozen=True, repr=False)
class Result:
    """One revision of a result. Once it has been replaced and deleted, a read raises a CatalogError."""

    store: Store
    manifest: Manifest
    summary: str = field(default="", compare=False)
    """What the run that gave this result said of itself; empty for one that was only opened."""

    def __str__(self) -> str:
        return self.summary or self._description()

    def __repr__(self) -> str:
        return (
            f"<stacfuse result in {self.store.location}: {len(self.dates)} dates, {self.dates[0]} to {self.dates[-1]}>"
        )

    def _repr_html_(self) -> str:
        """The preview of the middle date beside the summary, for a notebook."""
        item = self.manifest.items[len(self.manifest.items) // 2]
        picture = base64.b64encode(self.store.get(item.files["thumbnail"].key) or b"").decode()
        series = self.manifest.series
        caption = html.escape(f"{'True colour' if series.has_true_colour else series.layers[0].title}, {item.date}")
        return (
            '<div style="display: flex; flex-wrap: wrap; gap: 1em"><figure style="margin: 0">'
            f'<img src="data:image/png;base64,{picture}" alt="{caption}" width="280">'
            f"<figcaption>{caption}</figcaption></figure><pre>{html.escape(str(self))}</pre></div>"
        )

    def _description(self) -> str:
        series, dates = self.manifest.series, self.dates
        return (
            f"{series.title}\n  Dates     {len(dates):,}, {dates[0]} to {dates[-1]}\n"
            f"  Grid      {series.shape[1]} × {series.shape[0]} pixels of {series.transform[0]:g} m "
            f"in {series.crs[:40]}\n"
            f"  Layers    {', '.join(layer.name for layer in series.layers)}\n"
            f"  Catalog   {self.store.href('catalog.json')}"
        )

    @property
    def geobox(self) -> GeoBox:
        return self.manifest.series.geobox

    @property
    def dates(self) -> tuple[date, ...]:
        return self.manifest.dates

    @property
    def index(self) -> str:
        """The first of the :attr:`variables`; for maps, the variable that they were made from."""
        return self.manifest.series.properties.get("stacfuse:index", "ndvi")

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the fused variables. A result of maps has none."""
        return self.manifest.series.variables

    def chosen(self, variable: str | None) -> str:
        """The fused variable of that name, in upper or lower case. By default it is the first."""
        if not self.variables:
            raise CatalogError(
                f"The result in {self.store.location} holds no fused values. Give the --out of 'stacfuse run'."
            )
        names = {name.lower(): name for name in self.variables}
        if (wanted := self.variables[0] if variable is None else names.get(str(variable).strip().lower())) is None:
            raise CatalogError(
                f"The result in {self.store.location} has no variable {variable!r:.60}. "
                f"Choose from: {', '.join(self.variables)}."
            )
        return wanted

    @property
    def stored(self) -> Snapshot:
        """The cube as stored integers, a date and a window at a time."""
        return Snapshot.of(self.store, self.manifest)

    def cube(self) -> "xr.Dataset":
        """Every layer over ``(time, y, x)``: lazy, in physical values, NaN where there is no data."""
        return self._open(None)

    def observations(self, name: str, variable: str | None = None) -> "xr.DataArray":
        """The ``fine`` or the ``coarse`` input of a variable on the output's grid, on the days that have an image."""
        group = self._open("observations")
        if variable is not None:
            name = (self.manifest.series.path_of(self.chosen(variable), name) or name).rpartition("/")[2]  # type: ignore[arg-type]
        return group[name].isel(time=json.loads(group.attrs[f"{name}_indices"]))

    def _open(self, group: str | None) -> "xr.Dataset":
        from catalogs.lazy_cube import open_cube

        cube, side = open_cube(self.store, self.manifest, group, decode_timedelta=False), self.manifest.series.chunk
        return cube.chunk(time=1, y=side, x=side)

    def __dask_tokenize__(self) -> tuple[str, str, str]:
        return self.store.location, self.manifest.revision, self.manifest.updated.isoformat()
