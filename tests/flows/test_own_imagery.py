"""A folder of a user's own dated GeoTIFFs, and a variable that is no reflectance."""

import re
from pathlib import Path

import numpy as np
import pytest
import rasterio
import yaml

import stacfuse
from tests.support import jobs
from tests.support.archive import Archive, modis_grid, utm_grid, write_tiff

RECIPES = (Path(__file__).parents[2] / "docs" / "recipes.md").read_text(encoding="utf-8")
PLANET = utm_grid(size=200, resolution=3, edge=0)
AREA = {"bbox": PLANET.extent.buffer(-100).to_crs(4326).boundingbox.bbox, "progress": False}
JUNE = {"start": "2021-06-01", "end": "2021-06-11", "step": 5}


def recipe(name):
    """The products of the job file in the manual that defines ``name``."""
    (text,) = [block for block in re.findall(r"```yaml\n(.*?)```", RECIPES, re.DOTALL) if f"  {name}:" in block]
    return {
        key: value for key, value in yaml.safe_load(text).items() if key in ("products", "fine", "coarse", "variables")
    }


def write_bands(path, grid, bands, dtype="uint16", nodata=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    profile = {"height": grid.height, "width": grid.width, "crs": str(grid.crs), "transform": grid.transform}
    with rasterio.open(path, "w", count=len(bands), dtype=dtype, nodata=nodata, **profile) as file:
        file.write(np.stack([np.broadcast_to(band, grid.shape.yx) for band in bands]).astype(dtype))


def write_planet(folder, name, nir, clear=1):
    write_bands(folder / f"{name}_3B_AnalyticMS_SR_harmonized_clip.tif", PLANET, [300, 600, 500, nir], nodata=0)
    write_bands(folder / f"{name}_3B_udm2_clip.tif", PLANET, [clear, *[0] * 7], "uint8")


def test_planetscope_with_its_bands_in_one_file_and_a_mask_beside_it(tmp_path):
    west_is_clear = np.arange(200) < 100
    write_planet(tmp_path / "in", "20210601_094512_2407", 2000)
    write_planet(tmp_path / "in", "20210606_094512_2407", np.where(west_is_clear, 3000, 9000), west_is_clear)
    write_planet(tmp_path / "in", "20210606_101500_24a1", 9000, clear=0)
    write_planet(tmp_path / "in" / "later", "20210611_094512_2407", 4000)
    (tmp_path / "in" / "notes.txt").touch()
    job = recipe("planet") | AREA | JUNE | {"coarse": "none", "method": "linear", "variables": "nir,ndvi,blue"}
    result = stacfuse.run(**job, catalog=tmp_path / "in", out=tmp_path / "out")
    cube = result.cube().load()
    np.testing.assert_allclose(cube.nir - np.reshape([0.2, 0.3, 0.4], (3, 1, 1)), 0, atol=1e-4)
    np.testing.assert_allclose(cube.blue, 0.03, atol=1e-4)
    assert cube.quality[1, 0, [0, -1]].values.tolist() == [stacfuse.Quality.OBSERVED, stacfuse.Quality.NO_COARSE_DATA]
    assert "4 planet scenes" in result.summary
    assert re.search(r"Not used +1 file: .*notes.txt", result.summary)


def test_a_drone_is_averaged_as_it_is_read_and_own_files_can_be_the_coarse_series(tmp_path):
    drone, cells = utm_grid(size=1200, resolution=0.25, edge=0), utm_grid(size=16, resolution=240, edge=0)
    rows = np.where(np.arange(1200) % 2, 0.3, 0.5)
    write_bands(tmp_path / "drone" / "flight 01.06.2021.tif", drone, [0.05, rows], "float32")
    for day, ndvi in (("2021-06-01", 0.7), ("2021-06-11", 0.5)):
        write_tiff(tmp_path / "daily" / f"ndvi_{day}.tif", cells, np.float32(ndvi))
    products = {
        "drone": {"files": "flight {date:%d.%m.%Y}.tif", "red": 1, "nir": 2, "scale": 1, "resolution": 0.25},
        "daily": {"files": "ndvi_{date}.tif", "ndvi": "image", "scale": 1, "resolution": 240},
    }
    places = {"catalog": tmp_path / "drone", "coarse_catalog": tmp_path / "daily"}
    area = {"bbox": drone.extent.buffer(-70).to_crs(4326).boundingbox.bbox, "method": "delta", "progress": False}
    cube = stacfuse.load(**area, **JUNE, **places, products=products, fine="drone", coarse="daily")
    np.testing.assert_allclose(cube.ndvi - 0.35 / 0.45 + np.reshape([0, 0.1, 0.2], (3, 1, 1)), 0, atol=1e-3)


def test_surface_temperature_in_kelvin(tmp_path, shared):
    archive, grid = Archive(tmp_path, shared), utm_grid()
    for day, kelvin in (("2021-06-01", 295.5), ("2021-06-11", 311.5)):
        write_tiff(archive.file(archive.landsat(day), "lwir11"), grid, np.uint16(round((kelvin - 149) / 0.00341802)), 0)
    for start, kelvin in (("2021-05-25", 294), ("2021-06-02", 302), ("2021-06-10", 312)):
        item = archive.modis("MOD13Q1", start, {}, grid=(cells := modis_grid(cells_per_tile=1200)), days=8)
        item |= {"collection": "modis-11A2-061", "assets": {"LST_Day_1km": {"href": f"{start}.tif"}}}
        write_tiff(tmp_path / f"{start}.tif", cells, np.uint16(kelvin / 0.02))
    result = stacfuse.run(**recipe("landsat-heat"), **AREA, **JUNE, catalog=archive.catalog, out=tmp_path / "out")
    lst = result.cube().lst
    np.testing.assert_allclose(lst - np.reshape([295.5, 303.5, 311.5], (3, 1, 1)), 0, atol=1.5)
    np.testing.assert_allclose(result.observations("fine")[0], 295.5, atol=0.004)
    assert "lst with modis-heat" in result.summary
    assert lst.attrs["units"] == "K"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"files": {"image": "*.tif", "mask": "{date}.tif"}}, "one {date}"),
        ({"files": {"image": "{date:%Y}.tif", "mask": "{date}.tif"}}, "a year and a day"),
        ({"files": {"image": "x{date}.tif", "mask": "y{date}.tif"}}, "Change the pattern to fit names such as '2021"),
        ({"files": {"image": "{date}*SR*.tif", "mask": "{date}*udm2*.tif"}}, "put {id} where"),
        ({"files": {"image": "{date:%d%m%Y}_{id}_3B_A*", "mask": "{date}_{id}_3B_udm2*.tif"}}, "its date is no day"),
        ({"bands": {"red": 3, "nir": 5}}, "it has no band 5, only 4"),
        ({"bands": {"red": 3, "nir": "image"}}, "it holds 4 bands"),
        ({"bands": {"red": 3, "nir": "B08"}}, "none of its files"),
        ({"bands": {"red": 3, "nir": 4, "edge": 2}}, "limits: [200, 350]"),
        ({"bands": {"red": 3, "nir": 4, "t": {"asset": "image#2", "limits": [1, 1]}}}, "must be well apart"),
        ({"bands": {"red": 3, "nir": 4, "t": {"asset": "image#2", "limits": [0, 1e9]}}}, "within ±1,000,000"),
    ],
)
def test_mistakes_get_a_message(tmp_path, changes, message):
    for name in ("20210601_a", "20210601_b"):
        write_planet(tmp_path / "in", name, 2000)
    job = recipe("planet") | JUNE | {"coarse": "none", "variables": "ndvi", "catalog": "in", "out": "out"}
    job["products"]["planet"] |= changes
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(job))
    assert message in jobs.stacfuse("run", tmp_path / "job.yaml", bbox=AREA["bbox"], method="linear").message


@pytest.mark.parametrize(("fill", "keys"), [(0, {}), (65535, {"nodata": 65535})])
def test_fill_that_a_drones_file_does_not_state_is_left_out_of_its_means(tmp_path, fill, keys):
    drone, is_fill = utm_grid(size=600, resolution=0.25, edge=0), np.arange(600) % 40 < 4
    write_bands(tmp_path / "20210601.tif", drone, [np.where(is_fill, fill, 4000)])
    products = {"drone": {"files": "{date}.tif", "nir": 1, "scale": 1e-4, "resolution": 0.25} | keys}
    job = JUNE | {"bbox": drone.extent.buffer(-40).to_crs(4326).boundingbox.bbox, "coarse": "none", "method": "nearest"}
    cube = stacfuse.load(**job, catalog=tmp_path, products=products, fine="drone", variables="nir", progress=False)
    np.testing.assert_allclose(cube.nir, 0.4, atol=1e-6)


def test_the_recipe_does_not_take_the_fourth_of_eight_bands_for_near_infrared(tmp_path):
    write_planet(tmp_path / "in", "20210601_a", 2000)
    write_bands(tmp_path / "in" / "20210606_b_3B_AnalyticMS_SR_8b_harmonized_clip.tif", PLANET, [600] * 8)
    write_bands(tmp_path / "in" / "20210606_b_3B_udm2_clip.tif", PLANET, [1] * 8, "uint8")
    job = recipe("planet") | AREA | JUNE | {"coarse": "none", "method": "linear", "variables": "nir"}
    result = stacfuse.run(**job, catalog=tmp_path / "in", out=tmp_path / "out")
    np.testing.assert_allclose(result.cube().nir, 0.2, atol=1e-4)
    assert re.search(r"Not used +2 files", result.summary)
