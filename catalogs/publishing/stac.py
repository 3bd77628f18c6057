"""The STAC 1.1 documents of a result, made from its manifest. All links are relative."""

import posixpath
from collections.abc import Mapping
from datetime import UTC, date, datetime
from functools import lru_cache
from typing import Any

import shapely
from odc.geo.geobox import GeoBox

from catalogs.areas.geometry import WGS84, cut_at_180, parts_of, unwrap
from catalogs.publishing.layers import GAMMA, WHITE, Layer
from catalogs.publishing.manifest import (
    COLLECTION,
    FORMAT_KEY,
    TERMS,
    TRUE_COLOUR_BANDS,
    File,
    Item,
    Manifest,
    Series,
    revision_key,
)

Json = dict[str, Any]

CATALOG = "catalog.json"
_COG = "image/tiff; application=geotiff; profile=cloud-optimized"
_JSON, _GEOJSON = "application/json", "application/geo+json"
# Raster 1.1 rather than 2.0, because stackstac reads scale and nodata only from the older form.
_EXTENSIONS = {
    "classification": "2.0.0",
    "datacube": "2.3.0",
    "eo": "2.0.0",
    "file": "2.1.0",
    "processing": "1.2.0",
    "projection": "2.0.0",
    "raster": "1.1.0",
    "render": "2.0.0",
    "scientific": "1.0.0",
}
_POINTS_PER_SIDE = 8
_COMMON_NAMES = {band: band for band in ("blue", "green", "red", "nir")} | {"swir1": "swir16", "swir2": "swir22"}


def catalog_document(manifest: Manifest, collection: str = COLLECTION) -> Json:
    series = manifest.series
    return {
        "type": "Catalog",
        "stac_version": "1.1.0",
        "id": f"{series.id}-catalog",
        "title": series.title,
        "description": series.credits.description or series.description,
        FORMAT_KEY: manifest.format_version,
        "links": [_link("root", CATALOG, CATALOG), _link("child", collection, CATALOG, title=series.title)],
    }


def collection_document(manifest: Manifest, files: Mapping[str, File], summary: Json) -> Json:
    """``files`` are the ``items`` and ``provenance`` assets; ``summary`` holds extra fields."""
    series, items = manifest.series, manifest.items
    interval = [_midnight(manifest.dates[0]), _midnight(manifest.dates[-1])]
    links = [_link("root", CATALOG, COLLECTION), _link("parent", CATALOG, COLLECTION)]
    licence, terms = _licence(manifest)
    links += [{"rel": "license", **terms}]
    links += [_link("item", item.document, COLLECTION, _GEOJSON, title=item.id) for item in items]
    citations = [citation.model_dump(exclude_defaults=True) for citation in series.citations]
    names = ["datacube", "file", "processing", "projection", *_look_extensions(series)]
    return {
        "type": "Collection",
        "stac_version": "1.1.0",
        "stac_extensions": _extensions(*names, *(["scientific"] if citations else [])),
        "id": series.id,
        "title": series.title,
        "description": series.credits.description or series.description,
        "license": licence,
        "created": _instant(manifest.created),
        "updated": _instant(manifest.updated),
        "extent": {"spatial": {"bbox": [_footprint(series.geobox)[1]]}, "temporal": {"interval": [interval]}},
        "providers": _providers(manifest),
        "summaries": {"gsd": [series.transform[0]], **{key: [value] for key, value in _crs(series).items() if value}},
        "item_assets": _item_assets(series),
        "renders": _renders(series),
        **_datacube(series, interval),
        **({"sci:publications": citations} if citations else {}),
        FORMAT_KEY: manifest.format_version,
        "stacfuse:revision": manifest.revision,
        **series.properties,
        **summary,
        "assets": _collection_assets(manifest, files),
        "links": links,
    }


def item_document(series: Series, item: Item, place: str) -> Json:
    """The item, with links that are relative to the key ``place``."""
    geobox = series.geobox[item.block.slices]
    geometry, bbox = _footprint(geobox)
    assets = {name: about | _located(item.files[name], place) for name, about in _item_assets(series).items()}
    for layer in series.layers:
        assets[layer.name]["raster:bands"][0]["statistics"] = item.files[layer.name].statistics
    links = [_link("root", CATALOG, place), *(_link(rel, COLLECTION, place) for rel in ("parent", "collection"))]
    links.append(_link("derived_from", revision_key(item.revision, "inputs.json"), place, title="Inputs and settings"))
    return {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": _extensions("file", "processing", "projection", *_look_extensions(series)),
        "id": item.id,
        "collection": series.id,
        "bbox": bbox,
        "geometry": geometry,
        "properties": {
            "title": item.id,  # STAC Browser would otherwise show the name of the file, revision and all.
            "datetime": _midnight(item.date),
            "created": _instant(item.created),
            "updated": _instant(item.updated),
            "gsd": series.transform[0],
            **_crs(series),
            "proj:shape": list(geobox.shape),
            "proj:transform": list(geobox.transform[:6]),
            "proj:bbox": list(geobox.boundingbox),
            **_software(item),
            "processing:datetime": _instant(item.revised),
            "processing:level": "L4",
            "processing:lineage": f"Fused from {', '.join(item.products)}." if item.products else series.description,
            "renders": _renders(series),
            "stacfuse:status": item.status,
            "stacfuse:revision": item.revision,
            **({"stacfuse:products": list(item.products)} if item.products else {}),
            **series.properties,
            **series.item_properties.get(str(item.date), {}),
        },
        "assets": assets,
        "links": links,
    }


def inputs_document(manifest: Manifest, record: Json) -> Json:
    """What the items of a revision are derived from: a catalog that links to each input item that has an address.

    ``record`` holds the settings and the list of inputs, which become extra fields.
    """
    addresses = {entry["href"]: entry["id"] for entry in record.get("inputs", ()) if "://" in entry.get("href", "")}
    links = [{"rel": "derived_from", "href": href, "type": _GEOJSON, "title": name} for href, name in addresses.items()]
    return {
        "type": "Catalog",
        "stac_version": "1.1.0",
        "id": f"{manifest.series.id}-inputs-{manifest.revision}",
        "description": f"The inputs and settings of revision {manifest.revision} of {manifest.series.title}.",
        **record,
        "links": links,
    }


def default_terms(series: Series) -> str:
    """STAC reads a licence of "other" with no link as no right to use the data, so there is always a text."""
    return (
        f"{series.title}\n\n{series.description}\n\n"
        "The publisher has named no licence of its own for these data. They are derived from the products that the "
        "collection's provenance lists, and the terms of those products apply to them.\n"
    )


def _licence(manifest: Manifest) -> tuple[str, Json]:
    """The collection's ``license``, and the link to its text."""
    licence = manifest.series.credits.license
    if licence is None:
        return "other", {"href": _relative(revision_key(manifest.revision, TERMS), COLLECTION), "type": "text/plain"}
    if "://" in licence:
        return "other", {"href": licence}
    return licence, {"href": f"https://spdx.org/licenses/{licence}.html", "type": "text/html"}


def _providers(manifest: Manifest) -> list[Json]:
    """STAC wants the host last."""
    software = {"name": "stacfuse", "roles": ["processor"], **_software(max(manifest.items, key=_revised))}
    return sorted([*manifest.series.credits.providers, software], key=lambda entry: "host" in entry.get("roles", ()))


def _collection_assets(manifest: Manifest, files: Mapping[str, File]) -> Json:
    def asset(name: str, title: str, media_type: str, role: str, file: File) -> Json:
        return {name: {"title": title, "type": media_type, "roles": [role], **_located(file, COLLECTION)}}

    preview = manifest.items[len(manifest.items) // 2]
    cube = {"href": f"./{manifest.cube}", "type": "application/vnd.zarr; version=3", "roles": ["data"]}
    return (
        {"cube": {"title": "Every date as one Zarr cube", **cube}}
        | asset("items", "The items as a table", "application/vnd.apache.parquet", "collection-mirror", files["items"])
        | asset("provenance", "Software, settings and inputs", _JSON, "metadata", files["provenance"])
        | asset("thumbnail", str(preview.date), "image/png", "thumbnail", preview.files["thumbnail"])
    )


def _item_assets(series: Series) -> dict[str, Json]:
    assets = {layer.name: _layer_asset(layer, series.transform[0]) for layer in series.layers}
    title = "True colour" if series.has_true_colour else f"{series.layers[0].title} in colour"
    assets["visual"] = {"title": title, "type": _COG, "roles": ["visual", "overview"]}
    assets["thumbnail"] = {"title": "Thumbnail", "type": "image/png", "roles": ["thumbnail"]}
    return assets


def _layer_asset(layer: Layer, resolution: float) -> Json:
    band: Json = {"data_type": layer.dtype, "nodata": layer.nodata, "spatial_resolution": resolution}
    asset = {"title": layer.title, "type": _COG, "roles": ["data"], "raster:bands": [band]}
    about = {"stacfuse:variable": layer.variable, "stacfuse:kind": layer.kind, "stacfuse:formula": layer.formula}
    asset |= {key: text for key, text in about.items() if text}
    if _is_reflectance(layer):
        # odc-stac reads the type and the nodata from "bands" where an asset has that.
        named = {"name": layer.name, "eo:common_name": _COMMON_NAMES[layer.name]}
        asset |= {
            "roles": ["data", "reflectance"],
            "bands": [named | {"data_type": layer.dtype, "nodata": layer.nodata}],
        }
    if not layer.categories:
        band |= {"scale": layer.scale, "offset": 0} | ({} if layer.unit == "1" else {"unit": layer.unit})
        return asset
    classes = [
        {"value": entry.value, "name": entry.name, "description": entry.description, "color_hint": entry.colour.upper()}
        | ({"nodata": True} if entry.value == layer.nodata else {})
        for entry in layer.categories
    ]
    return asset | {"classification:classes": classes}


def _is_reflectance(layer: Layer) -> bool:
    return layer.kind == "value" and layer.name in _COMMON_NAMES


def _renders(series: Series) -> Json:
    """A colour map with all its 256 keys is the one form that both the schema and STAC Browser take."""
    renders = {}
    for layer in [layer for layer in series.layers if layer.kind == "value"] or series.layers[:1]:
        stretch = [round(end / layer.scale) for end in (layer.low, layer.high)]
        look = {"title": layer.title, "assets": [layer.name], "rescale": [stretch], "nodata": layer.nodata}
        renders[layer.name] = look | ({} if _is_reflectance(layer) else {"colormap": _colormap(layer)})
    if series.has_true_colour:
        red = series.arrays["red"]
        look = {"assets": list(TRUE_COLOUR_BANDS), "rescale": [[0, round(WHITE / red.scale)]], "nodata": red.nodata}
        renders["true_colour"] = {"title": "True colour", **look, "color_formula": f"gamma rgb {GAMMA}"}
    return renders


@lru_cache(maxsize=8)
def _colormap(layer: Layer) -> Json:
    return {str(index): [*colour, 255] for index, colour in enumerate(layer.palette().tolist())}


def _datacube(series: Series, interval: list[str]) -> Json:
    box, system = series.geobox.boundingbox, series.geobox.crs.epsg or series.crs  # type: ignore[union-attr]
    axes = {"x": ([box.left, box.right], series.transform[0]), "y": ([box.bottom, box.top], series.transform[4])}
    dimensions = {
        axis: {"type": "spatial", "axis": axis, "extent": extent, "step": step, "reference_system": system}
        for axis, (extent, step) in axes.items()
    }
    variables = {
        layer.name: {"type": "data", "dimensions": ["time", "y", "x"], "description": layer.title}
        for layer in series.layers
    }
    time = {"type": "temporal", "extent": interval}
    return {"cube:dimensions": {"time": time, **dimensions}, "cube:variables": variables}


@lru_cache(maxsize=1024)
def _footprint(geobox: GeoBox) -> tuple[Json, list[float]]:
    """The outline in degrees, split at 180°, and its box, whose west exceeds its east if it crosses there."""
    box = geobox.boundingbox
    outline = geobox.extent.to_crs(WGS84, resolution=max(box.span_x, box.span_y) / _POINTS_PER_SIDE).geom
    whole = shapely.transform(unwrap(outline), lambda points: points.round(7))
    west, south, east, north = whole.bounds
    parts = [shapely.geometry.polygon.orient(part) for part in parts_of(cut_at_180(whole))]
    geometry = parts[0] if len(parts) == 1 else shapely.MultiPolygon(parts)
    west, east = (round(edge - 360 * round(edge / 360), 7) for edge in (west, east))
    return shapely.geometry.mapping(geometry), [west, south, east, north]


def _crs(series: Series) -> Json:
    code = series.geobox.crs.epsg  # type: ignore[union-attr]
    return {"proj:code": f"EPSG:{code}"} if code else {"proj:code": None, "proj:wkt2": series.crs}


def _look_extensions(series: Series) -> list[str]:
    has_classes, has_bands = any(layer.categories for layer in series.layers), any(map(_is_reflectance, series.layers))
    return ["raster", "render", *["classification"] * has_classes, *["eo"] * has_bands]


def _extensions(*names: str) -> list[str]:
    return [f"https://stac-extensions.github.io/{name}/v{_EXTENSIONS[name]}/schema.json" for name in sorted(names)]


def _software(item: Item) -> Json:
    return {"processing:software": {"stacfuse": item.software}}


def _revised(item: Item) -> datetime:
    return item.revised


def _located(file: File, place: str) -> Json:
    return {"href": _relative(file.key, place), "file:size": file.size, "file:checksum": file.checksum}


def _link(rel: str, key: str, place: str, media_type: str = _JSON, **more: str) -> Json:
    return {"rel": rel, "href": _relative(key, place), "type": media_type, **more}


def _relative(key: str, place: str) -> str:
    path = posixpath.relpath(f"/{key}", posixpath.dirname(f"/{place}"))
    return path if path.startswith("..") else f"./{path}"


def _midnight(day: date) -> str:
    return f"{day}T00:00:00Z"


def _instant(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
