"""Grids that the user chooses. How exactly a scene is placed is tested with the loading."""

from functools import cache

import numpy as np
import pytest
import shapely
from odc.geo.geom import Geometry
from odc.geo.xr import xr_reproject
from pyproj import Geod

from catalogs.grid import output_grid
from catalogs.loading import load_fine
from catalogs.result import open_result
from tests.support.archive import AREA, SITE, Archive, find, read_options, utm_grid
from tests.support.country import degrees_of
from tests.support.jobs import stacfuse, succeed
from tests.support.schemas import validate_catalog


@pytest.fixture(scope="module")
def near_infrared(spring, tmp_path_factory):
    """A band, because the NDVI of a mixed pixel is not the mean of its parts'."""

    @cache
    def run(**flags):
        out = tmp_path_factory.mktemp("grid")
        succeed("run", **spring | {"tile_size": 150, "method": None}, index="nir", **flags, out=out)
        return open_result(out)

    return run


@pytest.mark.parametrize(("crs", "metres"), [("3035", 30), ("EPSG:32633", 60), (None, 10)])
@pytest.mark.filterwarnings("ignore:Dataset has no geotransform")
def test_a_chosen_grid_holds_the_same_land(near_infrared, crs, metres):
    result, usual = near_infrared(crs=crs, resolution=metres), near_infrared().cube().ndvi.load()
    assert (result.geobox.crs.epsg, result.geobox.transform.a) == (int((crs or "32634")[-5:]), metres)
    values, parts = result.cube().ndvi.load(), result.geobox.zoom_out(1 / 6)
    misses, shifted = (
        values - xr_reproject(image, parts, dst_nodata=np.nan).coarsen(y=6, x=6).reduce(np.mean).values
        for image in (usual, usual.shift(x=1))
    )
    assert misses.count() > 0.8 * values.count()
    assert abs(misses.mean()) < 0.001
    assert abs(misses).mean() < 0.5 * abs(shifted).mean()


def test_the_corners_of_a_turned_grid_are_not_searched_and_so_are_nodata(near_infrared, spring):
    result = near_infrared(crs="3035", resolution=30)
    inside = shapely.contains_xy(shapely.box(*spring["bbox"]), *degrees_of(result.geobox))
    assert not inside.all()
    assert (np.isfinite(result.cube().ndvi.values) == inside).all()
    assert np.isfinite(near_infrared().cube().ndvi).all()


def test_the_grid_of_a_result_is_kept(spring, shared, tmp_path):
    job = spring | {"out": tmp_path, "crs": "+proj=laea +lat_0=45 +lon_0=20 +datum=WGS84"}
    succeed("run", **job)
    validate_catalog(tmp_path, shared)
    for change in ({"crs": "EPSG:3035"}, {"resolution": 60}):
        assert f"differs in: {next(iter(change))}" in stacfuse("update", **job | change).message
    grid = open_result(tmp_path).geobox
    succeed("update", **job | {"end": "2021-03-31"})
    assert (open_result(tmp_path).geobox, len(open_result(tmp_path).dates)) == (grid, 4)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"crs": "EPSG:4326"}, "its unit is the degree"),
        ({"crs": "EPSG:2263"}, "its unit is the US survey foot"),
        ({"crs": "EPSG:3857"}, "distorts the ground"),
        ({"crs": "EPSG:3577"}, "distorts the ground"),
        ({"crs": "albers"}, "Cannot read 'albers'"),
        ({"crs": "IAU_2015:49910"}, "Cannot read 'IAU_2015:49910'"),
        ({"crs": "+proj=merc +lon_0=-159.89 +lat_ts=45"}, "the edge of its map"),
        ({"resolution": "1km"}, "Cannot use '1km'"),
        ({"resolution": 0}, "resolution"),
        ({"resolution": 0.0003}, "resolution"),
    ],
)
def test_a_grid_that_cannot_serve_is_refused(spring, tmp_path, change, expected):
    assert expected in stacfuse("run", **spring | change, out=tmp_path).message


@pytest.mark.parametrize(
    ("bounds", "epsg"),
    [((-104, 37, -95, 41), 5070), ((6, 47, 15, 55), 3035), ((141, -38, 150, -30), 3577), ((33, -5, 42, 5), None)],
)
def test_a_wide_area_gets_pixels_of_true_area(bounds, epsg):
    grid = output_grid(shapely.box(*bounds), [])
    assert grid.crs.epsg == epsg
    assert grid.extent.contains(Geometry(shapely.box(*bounds), 4326).to_crs(grid.crs, 0.1).buffer(-1))
    for corner in (grid[:10, :10], grid[-10:, -10:]):
        square_metres = Geod(ellps="WGS84").geometry_area_perimeter(corner.extent.to_crs(4326).geom)[0]
        assert abs(square_metres) == pytest.approx(300**2, rel=1e-4)


@pytest.mark.parametrize("metres", [10, 30, 90])
def test_a_scene_lands_on_an_equal_area_grid_within_a_tenth_of_a_pixel(shared, tmp_path, metres):
    archive, scene = Archive(tmp_path, shared), utm_grid(size=64)
    archive.landsat(grid=scene, red=(10_000 + 1e5 * (degrees_of(scene)[0] - SITE[0])).round().astype(np.uint16))
    grid = output_grid(AREA, found := find(archive.catalog), "EPSG:3035", metres)
    stored = (load_fine(found, grid, read_options("red")).values[0] + 0.2) / 2.75e-5
    metres_east = (stored - 10_000 - 1e5 * (degrees_of(grid)[0] - SITE[0])) * 0.785
    assert np.abs(metres_east).max() < 0.1 * metres


def test_ten_metres_keeps_every_pixel_of_sentinel_2(shared, tmp_path):
    archive, scene = Archive(tmp_path, shared), utm_grid(size=96, resolution=10, edge=0)
    red = np.random.default_rng(0).integers(1200, 3000, scene.shape.yx, np.uint16)
    archive.sentinel2(grid=scene, red=red)
    archive.landsat()
    found = find(archive.catalog, ["landsat-c2-l2", "sentinel-2-l2a"])
    grid = output_grid(AREA, found, None, 10)
    loaded = load_fine(found, grid, read_options("red")).values[1]
    np.testing.assert_allclose(loaded, (red[scene.overlap_roi(grid)] - 1000.0) / 1e4, atol=1e-6)
