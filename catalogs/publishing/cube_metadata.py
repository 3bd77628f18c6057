"""The cube's Zarr 3 metadata and coordinates. Having zarr write these few files would be a tenth of a small job."""

import json
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

import numpy as np
from numcodecs import Zstd

from catalogs.publishing.layers import Layer
from catalogs.publishing.manifest import Manifest, Series

BLOSC: Any = {"cname": "zstd", "clevel": 1, "shuffle": "shuffle", "blocksize": 0}
_ZSTD: Any = {"level": 0, "checksum": False}
_EPOCH = date(1970, 1, 1)

Json = dict[str, Any]


def metadata_files(manifest: Manifest) -> dict[str, bytes]:
    """The content of each file, by its key inside the cube."""
    series, nodes, files = manifest.series, dict[str, Json](), dict[str, bytes]()

    def add_arrays(folder: str, layers: Sequence[Layer], dates: Sequence[date]) -> None:
        for name, (values, attributes) in _coordinates(series, dates).items():
            sizes, zstd = {name: len(values)} if values.ndim else {}, _named("zstd", **_ZSTD)
            nodes[folder + name] = _array(sizes, values.shape, values.dtype, 0, zstd, attributes)
            files[f"{folder}{name}/c{'/0' * values.ndim}"] = Zstd(**_ZSTD).encode(values.tobytes())
        sizes = dict(zip(("time", "y", "x"), (len(dates), *series.shape), strict=True))
        for layer in layers:
            dtype, chunk = np.dtype(layer.dtype), (1, series.chunk, series.chunk)
            blosc = _named("blosc", typesize=dtype.itemsize, **BLOSC)
            attributes = layer.cf_attributes() | {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
            nodes[folder + layer.name] = _array(sizes, chunk, dtype, layer.nodata, blosc, attributes)

    add_arrays("", series.layers, manifest.dates)
    if series.first_day and series.observations:
        seen = {one.name: sorted(manifest.slices.get(f"observations/{one.name}", ())) for one in series.observations}
        count = 1 + max((indices[-1] for indices in seen.values() if indices), default=0)
        about = {"title": "The inputs, on a daily axis. Most days hold no image."}
        nodes["observations"] = _group(about | {f"{name}_indices": json.dumps(one) for name, one in seen.items()})
        add_arrays("observations/", series.observations, [series.first_day + timedelta(day) for day in range(count)])
    about = {"Conventions": "CF-1.11", "title": series.title, **series.properties}
    root = _group(about | {"stacfuse:revision": manifest.revision})
    listed = {path: node | _listing({}) if node["node_type"] == "group" else node for path, node in nodes.items()}
    documents = {f"{path}/zarr.json": node for path, node in nodes.items()} | {"zarr.json": root | _listing(listed)}
    return files | {key: json.dumps(document, indent=2).encode() for key, document in documents.items()}


def _coordinates(series: Series, dates: Sequence[date]) -> dict[str, tuple[np.ndarray, Json]]:
    """The little-endian values of each, and its attributes."""
    days = np.array([(day - _EPOCH).days for day in dates], "<i4")
    time = {"standard_name": "time", "axis": "T", "units": f"days since {_EPOCH}", "calendar": "standard"}
    found = {"time": (days, time)}
    for name, axis in series.geobox.coordinates.items():
        about = {"standard_name": f"projection_{name}_coordinate", "axis": name.upper(), "units": "m"}
        found[name] = axis.values.astype("<f8"), about
    transform = " ".join(map(repr, series.geobox.transform.to_gdal()))
    projection = series.geobox.crs.proj.to_cf()  # type: ignore[union-attr]
    return found | {"spatial_ref": (np.array(0, "<i4"), projection | {"GeoTransform": transform})}


def _group(attributes: Json) -> Json:
    return {"zarr_format": 3, "node_type": "group", "attributes": attributes}


def _listing(nodes: Json) -> Json:
    """The root lists every node by its path, so a group inside lists none."""
    return {"consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": nodes}}


def _array(sizes: dict[str, int], chunk: Sequence[int], dtype: np.dtype, fill: int, codec: Json, about: Json) -> Json:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(sizes.values()),
        **({"dimension_names": list(sizes)} if sizes else {}),
        "data_type": dtype.name,
        "fill_value": dtype.type(fill).item(),
        "chunk_grid": _named("regular", chunk_shape=chunk),
        "chunk_key_encoding": _named("default", separator="/"),
        "codecs": [_named("bytes", endian="little") if dtype.itemsize > 1 else {"name": "bytes"}, codec],
        "storage_transformers": [],
        "attributes": about,
    }


def _named(name: str, **configuration: Any) -> Json:
    return {"name": name, "configuration": configuration}
