"""COGs and thumbnails, made in memory."""

import io
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from odc.geo.geobox import GeoBox
from PIL import Image
from rasterio.enums import ColorInterp
from rasterio.session import DummySession

from catalogs.publishing.layers import Layer

_THUMBNAIL_PIXELS = 400
# DEFLATE, because STAC Browser cannot draw ZSTD.
_COG = {"driver": "COG", "compress": "deflate", "level": 1}


def data_cog(stored: np.ndarray, layer: Layer, geobox: GeoBox, tags: Mapping[str, str]) -> bytes:
    """``(y, x)`` stored values as a COG whose own tags give its scale and nodata."""

    def label(dataset: Any) -> None:
        dataset.scales, dataset.descriptions = [layer.scale], [layer.title]
        dataset.update_tags(**tags)
        if layer.categories:
            dataset.write_colormap(1, {entry.value: (*bytes.fromhex(entry.colour), 255) for entry in layer.categories})

    # An average of classes would be no class.
    options = {"resampling": "nearest"} if layer.categories else {"resampling": "average", "predictor": "yes"}
    options |= {} if layer.can_average else {"resampling": "nearest"}
    return _cog(stored[None], layer.nodata, geobox, label, **options)


def visual_cog(colours: np.ndarray, geobox: GeoBox) -> bytes:
    """``(3, y, x)`` colours as an RGB COG."""

    def label(dataset: Any) -> None:
        dataset.colorinterp = [ColorInterp.red, ColorInterp.green, ColorInterp.blue]

    return _cog(colours, 0, geobox, label, resampling="nearest")


def thumbnail(colours: np.ndarray) -> bytes:
    """``(3, y, x)`` colours as a small PNG that is transparent where there is no data."""
    step = math.ceil(max(colours.shape[1:]) / _THUMBNAIL_PIXELS)
    small = colours[:, ::step, ::step]
    picture = Image.fromarray(np.dstack([*small, np.where(small[0], np.uint8(255), np.uint8(0))]))
    file = io.BytesIO()
    picture.save(file, "png", compress_level=1)
    return file.getvalue()


def statistics(stored: np.ndarray, layer: Layer) -> dict[str, float]:
    has_data = stored != layer.nodata
    values = stored if has_data.all() else stored[has_data]
    figures = {"valid_percent": round(100 * values.size / stored.size, 3)}
    if values.size:
        figures |= {"minimum": int(values.min()), "maximum": int(values.max())}
    if values.size and not layer.categories:
        figures["mean"] = round(int(values.sum(dtype=np.int64)) / values.size, 2)
    return figures


def _cog(bands: np.ndarray, nodata: int, geobox: GeoBox, label: Callable[[Any], None], **options: str) -> bytes:
    count, height, width = bands.shape
    shape = {"count": count, "height": height, "width": width, "dtype": bands.dtype, "nodata": nodata}
    # A block is encoded whole, however little of it the image fills.
    options["blocksize"] = str(next((size for size in (128, 256) if max(height, width) <= size), 512))
    # With no session given, rasterio would build an AWS one for each call, which costs more than a small COG.
    # GDAL would also compress the overviews in a scratch file, only to read them back.
    with (
        rasterio.Env(DummySession(), COG_TMP_COMPRESSION="NONE"),
        rasterio.open("", "w+", driver="MEM", crs=str(geobox.crs), transform=geobox.transform, **shape) as dataset,
        rasterio.MemoryFile() as file,
    ):
        dataset.write(bands)
        label(dataset)
        rasterio.shutil.copy(dataset, file.name, **_COG, **options)
        return file.read()
