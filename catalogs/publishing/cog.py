"""Lay out a cloud-optimised GeoTIFF from the images of its levels.

GDAL writes the tags. Its own COG driver would also make the overviews and compress the blocks, in twice the time.
"""

import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from html import escape
from itertools import accumulate, product
from typing import Any, NamedTuple

import numpy as np
import rasterio
from isal import isal_zlib
from odc.geo.geobox import GeoBox
from rasterio.session import DummySession

_SUBFILE_TYPE, _WIDTH, _HEIGHT, _BLOCK_OFFSETS, _BLOCK_SIZES, _GDAL_METADATA = 254, 256, 257, 324, 325, 42112
# The georeference and GDAL's metadata, which an overview does not repeat.
_OF_THE_FULL_IMAGE = range(33550, _GDAL_METADATA + 1)
_LONG = 4
_BYTES_BY_TYPE = {2: 1, 3: 2, _LONG: 4, 12: 8}
_ENTRY = struct.Struct("<HHI4s")
# With this, GDAL fetches a block without first fetching the table of sizes.
_LAYOUT = (
    b"GDAL_STRUCTURAL_METADATA_SIZE=000140 bytes\nLAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\n"
    b"BLOCK_LEADER=SIZE_AS_UINT4\nBLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n \0"
)


class _Tag(NamedTuple):
    type: int
    content: bytes


def block_size(shape: Sequence[int]) -> int:
    """A block is encoded whole, however little of it the image fills."""
    return next((size for size in (128, 256) if max(shape) <= size), 512)


def cog(
    levels: Sequence[np.ndarray],
    geobox: GeoBox,
    nodata: int,
    label: Callable[[Any], None],
    items: Mapping[str, str],
    *,
    is_smooth: bool,
) -> bytes:
    """``levels`` are the ``(y, x, band)`` image and then its overviews.

    ``label`` sets metadata on a rasterio dataset, and must do the same each time. ``items`` are added to that metadata.
    A smooth image is stored as the differences along its rows.
    """
    size, bands = block_size(geobox.shape), levels[0].shape[2]
    tags = _tags(
        geobox, bands, levels[0].dtype, nodata, label, blockxsize=size, blockysize=size, predictor=1 + is_smooth
    )
    if items:
        added = "".join(f'<Item name="{escape(name)}">{escape(text)}</Item>' for name, text in items.items()).encode()
        kind, metadata = tags[_GDAL_METADATA]
        tags = tags | {_GDAL_METADATA: _Tag(kind, metadata.replace(b"</GDALMetadata>", added + b"</GDALMetadata>"))}
    blocks = [list(_compressed_blocks(image, size, nodata, is_smooth=is_smooth)) for image in levels]

    def directory(level: int, start: int, following: int, first_block: int) -> bytes:
        (height, width, _), sizes = levels[level].shape, list(map(len, blocks[level]))
        offsets = list(accumulate((size + 8 for size in sizes[:-1]), initial=first_block + 4))
        numbers = {_WIDTH: [width], _HEIGHT: [height], _BLOCK_OFFSETS: offsets, _BLOCK_SIZES: sizes}
        numbers |= {_SUBFILE_TYPE: [1]} if level else {}
        own = {code: tag for code, tag in tags.items() if not (level and code in _OF_THE_FULL_IMAGE)}
        own |= {code: _Tag(_LONG, struct.pack(f"<{len(values)}I", *values)) for code, values in numbers.items()}
        return _directory(own, start, following)

    # The directories come first, and then the blocks from the smallest level to the largest.
    head = b"II*\0" + struct.pack("<I", 8 + len(_LAYOUT)) + _LAYOUT
    *starts, end = accumulate((len(directory(level, 0, 0, 0)) for level in range(len(levels))), initial=len(head))
    *firsts, _ = accumulate((sum(len(block) + 8 for block in level) for level in blocks[::-1]), initial=end)
    directories = map(directory, range(len(levels)), starts, [*starts[1:], 0], firsts[::-1])
    framed = ((struct.pack("<I", len(block)), block, block[-4:]) for level in blocks[::-1] for block in level)
    return b"".join([head, *directories, *(part for parts in framed for part in parts)])


def _compressed_blocks(image: np.ndarray, size: int, nodata: int, *, is_smooth: bool) -> Iterator[bytes]:
    for y, x in product(*(range(0, length, size) for length in image.shape[:2])):
        part = image[y : y + size, x : x + size]
        block = np.full((size, size, part.shape[2]), nodata, part.dtype.newbyteorder("<"))
        block[: len(part), : part.shape[1]] = part
        if is_smooth:
            block[: len(part), 1 : part.shape[1]] -= part[:, :-1]
        # DEFLATE, because STAC Browser cannot draw ZSTD.
        yield isal_zlib.compress(block.data, 2)


@lru_cache(maxsize=256)  # The dates of a block share them, and GDAL takes as long as for a small image.
def _tags(
    geobox: GeoBox, bands: int, dtype: np.dtype, nodata: int, label: Callable[[Any], None], **blocks: int
) -> dict[int, _Tag]:
    """Those of a file that GDAL writes for such an image, with no block in it."""
    profile = {"count": bands, "height": geobox.height, "width": geobox.width, "dtype": dtype, "nodata": nodata}
    layout = {"tiled": True, "sparse_ok": True, "compress": "deflate", "endianness": "little", "bigtiff": "no"}
    # With no session given, rasterio would build an AWS one for each call, which costs more than a small COG.
    with rasterio.Env(DummySession()), rasterio.MemoryFile() as file:
        with file.open(
            "GTiff", crs=str(geobox.crs), transform=geobox.transform, **profile, **layout, **blocks
        ) as empty:
            label(empty)
        content = file.read()
    (start,) = struct.unpack_from("<I", content, 4)
    (entries,), tags = struct.unpack_from("<H", content, start), {}
    for code, kind, values, inline in _ENTRY.iter_unpack(content[start + 2 :][: entries * _ENTRY.size]):
        length = values * _BYTES_BY_TYPE[kind]
        tags[code] = _Tag(kind, (inline if length <= 4 else content[int.from_bytes(inline, "little") :])[:length])
    return tags


def _directory(tags: dict[int, _Tag], start: int, following: int) -> bytes:
    """An image file directory that lies at ``start``, and after it the values that do not fit in its entries."""
    entries, values = [], b""
    for code, (kind, content) in sorted(tags.items()):
        place = struct.pack("<I", start + 6 + len(tags) * _ENTRY.size + len(values))
        entries.append(_ENTRY.pack(code, kind, len(content) // _BYTES_BY_TYPE[kind], place if content[4:] else content))
        values += content + b"\0" * (len(content) % 2) if content[4:] else b""
    return b"".join([struct.pack("<H", len(tags)), *entries, struct.pack("<I", following), values])
