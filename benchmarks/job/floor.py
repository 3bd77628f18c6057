"""The I/O floor: bare rasterio and zarr decode a job's inputs and encode its outputs, and nothing lies between.

    python benchmarks/job/floor.py ARCHIVE URL RESULT SCRATCH

Prints its CPU seconds. Reading RESULT, to learn what the outputs are, is not counted.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import rasterio
import zarr
from PIL import Image
from rasterio.session import DummySession

_READ = ("red", "nir08", "qa_pixel", "qa_radsat", "NDVI", "pixel_reliability", "VI_Quality", "day_of_the_year")
_ENCODINGS = {
    "ndvi": {"compress": "deflate", "predictor": "yes", "resampling": "average"},
    "quality": {"compress": "deflate", "resampling": "nearest"},
    "gap": {"compress": "deflate", "predictor": "yes", "resampling": "average"},
    "visual": {"compress": "deflate", "resampling": "nearest"},
}
_uncounted = [0.0]


@contextmanager
def not_counted() -> Iterator[None]:
    start = time.process_time()
    yield
    _uncounted[0] += time.process_time() - start


def decode_inputs(archive: Path, url: str) -> None:
    for path in archive.glob("*/*/*.tif"):
        if path.stem.endswith(_READ):
            with rasterio.open(f"{url}/{path.relative_to(archive).as_posix()}") as file:
                file.read(1)


def encode_rasters(result: Path, scratch: Path) -> None:
    for path in result.glob("items/*/*.tif"):
        with not_counted(), rasterio.open(path) as file:
            pixels, profile = file.read(), file.meta | {"driver": "COG", "level": 1, "blocksize": 512}
        with rasterio.open(scratch / path.name, "w", **profile, **_ENCODINGS[path.name.split("_")[0]]) as file:
            file.write(pixels)
    for path in result.glob("items/*/*.png"):
        with not_counted():
            picture = Image.open(path).copy()
        picture.save(scratch / path.name, compress_level=1)


def encode_cube(result: Path, scratch: Path) -> None:
    cube = next(result.glob("cubes/*.zarr"))
    for chunks in (*cube.glob("*/c"), *cube.glob("observations/*/c")):
        with not_counted():
            source = zarr.open_array(chunks.parent)
        if source.ndim == 3:
            copy = zarr.from_array(scratch / f"{chunks.parent.name}.zarr", data=source, write_data=False)
            for index in (int(folder.name) for folder in chunks.iterdir()):
                with not_counted():
                    image = np.asarray(source[index])
                copy[index] = image


if __name__ == "__main__":
    archive, url, result, scratch = sys.argv[1:]
    with rasterio.Env(DummySession(), GDAL_DISABLE_READDIR_ON_OPEN="EMPTY_DIR", COG_TMP_COMPRESSION="NONE"):
        decode_inputs(Path(archive), url)
        encode_rasters(Path(result), Path(scratch))
    encode_cube(Path(result), Path(scratch))
    print(time.process_time() - _uncounted[0])
