"""Write one simulated product's STAC items and their COGs."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from odc.geo.geobox import GeoBox
from rasterio.crs import CRS

Json = dict[str, Any]

_COG = "image/tiff; application=geotiff; profile=cloud-optimized"
_ENCODING = {"compress": "deflate", "predictor": 2}
_LARGE_COG = {"driver": "COG", "blocksize": 256, "level": 1, "resampling": "nearest"}
# A small image needs no overviews, and then a tiled GeoTIFF is a valid COG that takes half the time to write.
_SMALL_COG = {"driver": "GTiff", "tiled": True, "zlevel": 1}
_LARGEST_WITHOUT_OVERVIEWS = 512


@dataclass(frozen=True, eq=False)
class Asset:
    """``nodata`` goes in the TIFF. ``band`` is what STAC says, which for MODIS leaves nodata out."""

    pixels: np.ndarray
    nodata: int | None
    band: Json = field(default_factory=dict)


class Grid:
    """Writes the items of one product, which share a grid and a footprint."""

    def __init__(self, geobox: GeoBox, crs_fields: Json, resolution: int) -> None:
        self._footprint = geobox.extent.to_crs("EPSG:4326")
        self._resolution = resolution
        self._projection = crs_fields | {"proj:shape": list(geobox.shape), "proj:transform": list(geobox.affine)[:6]}
        crs = CRS.from_user_input(str(geobox.crs))
        self._profile = {"width": geobox.width, "height": geobox.height, "crs": crs, "transform": geobox.affine}
        self._profile |= _ENCODING | (_LARGE_COG if max(geobox.shape) > _LARGEST_WITHOUT_OVERVIEWS else _SMALL_COG)

    def write_item(self, path: Path, properties: Json, assets: dict[str, Asset], extensions: tuple[str, ...]) -> None:
        """The JSON comes last, so an item that exists is whole."""
        path.parent.mkdir(parents=True, exist_ok=True)
        item = {
            "type": "Feature",
            "id": path.stem,
            "collection": path.parents[1].name,
            "stac_extensions": [f"https://stac-extensions.github.io/{name}/v1.1.0/schema.json" for name in extensions],
            "bbox": list(self._footprint.boundingbox),
            "geometry": self._footprint.geom.normalize().reverse().__geo_interface__,
            "properties": properties | self._projection,
            "assets": {key: self._write_asset(path.with_name(f"{key}.tif"), asset) for key, asset in assets.items()},
            "links": [
                link("root", "../../catalog.json"),
                link("parent", "../collection.json"),
                link("collection", "../collection.json"),
            ],
        }
        write_json(path, item)

    def _write_asset(self, path: Path, asset: Asset) -> Json:
        dtype = asset.pixels.dtype.name
        with rasterio.open(path, "w", count=1, dtype=dtype, nodata=asset.nodata, **self._profile) as raster:
            raster.write(asset.pixels, 1)
        band = asset.band | {"data_type": dtype, "spatial_resolution": self._resolution}
        return {"href": f"./{path.name}", "type": _COG, "roles": ["data"], "raster:bands": [band]}


def item_path(collection: Path, item_id: str) -> Path:
    return collection / item_id / f"{item_id}.json"


def link(relation: str, href: str) -> Json:
    return {"rel": relation, "href": href, "type": "application/json"}


def write_json(path: Path, document: Json) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.partial")
    partial.write_text(json.dumps({"stac_version": "1.0.0"} | document), encoding="utf-8")
    partial.replace(path)
