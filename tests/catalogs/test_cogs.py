"""Our layout of a COG, against what GDAL's own driver writes for the same image."""

import numpy as np
import pytest
import rasterio
from affine import Affine
from odc.geo.geobox import GeoBox
from rio_cogeo.cogeo import cog_validate

from catalogs.publishing import Layer, rasters

LAYER = Layer(name="phase", title="Δ <phase> & °", scale=0.01, low=-30, high=30, ramp=("884400", "00ff00"))
CRSS = ["EPSG:32734", "EPSG:3035", "+proj=laea +lat_0=-12.5 +lon_0=20 +datum=WGS84 +units=m"]


def grid_of(shape, crs=CRSS[0]):
    return GeoBox(shape, Affine(30, 0, 149_985, 0, -30, 7_123_385), crs)


def by_gdal(path, image, grid, **options):
    profile = {"count": 1, "height": len(image), "width": image.shape[1], "dtype": image.dtype, "nodata": LAYER.nodata}
    with rasterio.open(path, "w", "COG", crs=str(grid.crs), transform=grid.transform, **profile, **options) as file:
        file.write(image, 1)
    return path


@pytest.mark.parametrize(
    ("shape", "crs"), [((1, 1), CRSS[0]), ((129, 40), CRSS[1]), ((1, 1500), CRSS[2]), ((1025, 513), CRSS[2])]
)
def test_values_colours_and_labels_come_back(tmp_path, shape, crs):
    stored, grid = np.random.default_rng(0).integers(-32768, 32768, shape, np.int16), grid_of(shape, crs)
    (tmp_path / "data.tif").write_bytes(rasters.data_cog(stored, LAYER, grid, {"DATE": "2021-06-01"}))
    (tmp_path / "visual.tif").write_bytes(rasters.visual_cog(LAYER.colour(stored), grid))
    with rasterio.open(by_gdal(tmp_path / "gdal.tif", stored, grid)) as expected:
        for name, bands in (("data", stored[None]), ("visual", LAYER.colour(stored))):
            assert cog_validate(tmp_path / f"{name}.tif", strict=True, quiet=True) == (True, [], [])
            with rasterio.open(tmp_path / f"{name}.tif") as file:
                np.testing.assert_array_equal(file.read(), bands)
                assert (file.crs, file.transform) == (expected.crs, expected.transform)
                assert len(file.overviews(1)) == len(expected.overviews(1))
                assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"
    with rasterio.open(tmp_path / "data.tif") as file:
        labels = file.scales, file.nodata, file.descriptions, file.tags()["DATE"]
        assert labels == ((0.01,), -32768, (LAYER.title,), "2021-06-01")


def test_files_that_differ_in_one_thing_each_keep_their_own_tags():
    stored, grid, other = np.ones((3, 3), np.int16), grid_of((3, 3)), LAYER.model_copy(update={"scale": 0.5})
    cases = [(LAYER, grid, {"DATE": "2021-06-01"}), (LAYER, grid, {"DATE": "2021-06-09"}), (LAYER, grid, {})]
    cases += [(other, grid, {}), (LAYER, grid.translate_pix(1, 0), {}), (LAYER, grid_of((3, 3), CRSS[1]), {})]
    for layer, place, tags in cases:
        with rasterio.MemoryFile(rasters.data_cog(stored, layer, place, tags)) as memory, memory.open() as file:
            assert (file.scales, file.tags().get("DATE")) == ((layer.scale,), tags.get("DATE"))
            assert (file.transform, file.crs.to_epsg()) == (place.transform, place.crs.epsg)


@pytest.mark.parametrize("missing", [0, 0.6])
def test_overviews_are_the_means_that_gdal_takes(tmp_path, missing):
    random = np.random.default_rng(0)
    stored = random.integers(-32767, 32768, (1200, 800), np.int16)
    stored[random.random(stored.shape) < missing] = LAYER.nodata
    (tmp_path / "ours.tif").write_bytes(rasters.data_cog(stored, LAYER, grid_of(stored.shape), {}))
    paths = tmp_path / "ours.tif", by_gdal(tmp_path / "gdal.tif", stored, grid_of(stored.shape), resampling="average")
    for level in (0, 1):
        with (
            rasterio.open(paths[0], overview_level=level) as ours,
            rasterio.open(paths[1], overview_level=level) as other,
        ):
            np.testing.assert_array_equal(ours.read_masks(), other.read_masks())
            np.testing.assert_allclose(ours.read(), other.read().astype(float), atol=level + 1)  # Halves round apart.


def test_an_overview_of_an_odd_size_lies_where_it_says():
    rows, columns = np.indices((1027, 2047), np.int16)
    for axis, position in enumerate((rows, columns)):
        content = rasters.data_cog(10 * position + 5, LAYER, grid_of(position.shape), {})
        with rasterio.MemoryFile(content) as file, file.open(overview_level=1) as overview:
            side = position.shape[axis] / overview.shape[axis]
            centres = (np.indices(overview.shape)[axis] + 0.5) * side
            assert np.abs(overview.read(1) / 10 - centres).max() < 0.4 * side
