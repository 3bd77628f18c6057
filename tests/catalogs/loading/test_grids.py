"""Every value stays at its place on the map, whatever the window, the loader, the zone or the hemisphere."""

import numpy as np
import pytest
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox
from pyproj import Transformer

from catalogs.areas import box_area
from catalogs.errors import CatalogError
from catalogs.grid import checked_crs, output_grid
from catalogs.loading import fine_axis, load_coarse, load_fine
from tests.support.archive import CLEAR, CLOUD, MODIS_TILE, SINUSOIDAL, SITE, find, modis_grid, read_options, utm_grid

LOADERS = ["stackstac", "odc"]


def stored(reflectance):
    return np.rint((reflectance + 0.2) / 0.0000275)


def centres(grid, crs):
    x, y = np.meshgrid(*(grid.coordinates[axis].values for axis in "xy"))
    return Transformer.from_crs(str(grid.crs), crs, always_xy=True).transform(x, y)


def under_pixels(cube):
    rows, columns = (np.floor(cube.rows) - cube.origin[0]), (np.floor(cube.columns) - cube.origin[1])
    return cube.values[:, rows.astype(int), columns.astype(int)]


@pytest.mark.parametrize("loader", LOADERS)
def test_a_southern_scene_keeps_its_lattice_and_every_value(archive, loader):
    scene = GeoBox((8, 8), Affine(30, 0, 149985, 0, -30, -2123385), 32658)
    red = 8000 + 100 * np.arange(64).reshape(8, 8)
    archive.landsat(grid=scene, red=red)
    area = scene.extent.buffer(-10).to_crs(4326).geom
    found = find(archive.catalog, area=area)
    grid = output_grid(area, found)
    assert grid == scene
    np.testing.assert_array_equal(stored(load_fine(found, grid, read_options("red", loader)).values[0]), red)


def test_overlapping_rows_are_masked_before_they_are_merged(archive):
    grid = utm_grid()
    cloudy_below = np.where(np.arange(20)[:, None] < 16, CLEAR, CLOUD)
    archive.landsat(grid=grid[:20], red=np.where(cloudy_below == CLEAR, 9000, 30000), qa=cloudy_below, row=28)
    archive.landsat(grid=grid[12:30], red=10000, row=29)
    found = find(archive.catalog)
    cube = load_fine(found, grid, read_options("red"))
    assert len(fine_axis(found)[0]) == 1
    np.testing.assert_array_equal(stored(cube.values[0, :, 0]), [9000] * 16 + [10000] * 14 + [np.nan] * 2)


@pytest.mark.parametrize(
    ("site", "own", "other"), [((17.99, 45.2), 32633, 32634), ((-47.99, -15.8), 32623, 32622)], ids=["north", "south"]
)
def test_a_scene_from_the_next_zone_lands_within_a_twentieth_of_a_pixel(archive, site, own, other):
    grid, neighbour = utm_grid(site, own), utm_grid(site, other, size=48)
    eastings = centres(neighbour, own)[0] - grid.transform.c
    archive.landsat("2021-06-01", grid)
    for day in ("2021-06-08", "2021-06-24"):
        archive.landsat(day, neighbour, red=10000 + eastings)
    area = shapely.Point(site).buffer(0.002)
    found = find(archive.catalog, area=area)
    assert output_grid(area, found).crs.epsg == own
    loaded = stored(load_fine(found, grid, read_options("red")).values[1]) - 10000
    assert np.abs(loaded - (centres(grid, own)[0] - grid.transform.c)).max() < 1.5


def test_southern_sentinel_joins_landsat_across_the_false_northing(archive):
    site = (-39.5, -4.6)
    grid, tile = utm_grid(site, 32624, size=16), utm_grid(site, 32724, size=96, resolution=10, edge=0)
    archive.landsat(grid=grid)
    archive.sentinel2(grid=tile, red=np.rint(3000 + centres(tile, 32624)[1] - grid.transform.f))
    found = find(archive.catalog, ["landsat-c2-l2", "sentinel-2-l2a"], shapely.Point(site).buffer(0.001))
    northings = load_fine(found, grid, read_options("red")).values[1] * 10000 - 2000
    assert np.abs(northings - (centres(grid, 32624)[1] - grid.transform.f)).max() < 0.01


def test_sentinel_is_the_area_mean_and_one_cloudy_cell_spoils_a_pixel(archive):
    red = np.random.default_rng(0).integers(1200, 3000, (96, 96))
    scl = np.full((48, 48), 4)
    scl[20, 20] = 9
    archive.sentinel2(red=red, scl=scl)
    tile, grid = utm_grid(size=96, resolution=10, edge=0), utm_grid(size=20)
    at_5_m = np.kron(np.where(np.kron(scl, np.ones((2, 2))) == 4, red, np.nan), np.ones((2, 2)))
    column, row = round((grid.transform.c - tile.transform.c) / 5), round((tile.transform.f - grid.transform.f) / 5)
    expected = at_5_m[row : row + 120, column : column + 120].reshape(20, 6, 20, 6).mean(axis=(1, 3)) / 10000 - 0.1
    assert np.isnan(expected).any()
    loaded = load_fine(find(archive.catalog, "sentinel-2-l2a"), grid, read_options("red")).values[0]
    np.testing.assert_allclose(loaded, expected, atol=1e-6)


def test_pixels_depend_on_neither_the_window_nor_the_loader(archive):
    random = np.random.default_rng(1)

    def noise(size):
        return random.integers(8000, 12000, (size, size))

    def clouds(size):
        return random.choice([CLEAR, CLOUD], (size, size), p=[0.8, 0.2])

    archive.landsat("2021-06-01", utm_grid(size=150)[:90], red=noise(150)[:90], qa=clouds(150)[:90])
    archive.landsat("2021-06-01", utm_grid(epsg=32634, size=150), red=noise(150), qa=clouds(150), row=29)
    archive.sentinel2("2021-06-01", red=noise(96) // 5)
    archive.hls("L30", red=noise(32) // 10)
    archive.mod13q1(ndvi=noise(24) // 2, reliability=random.integers(0, 4, (24, 24)))
    scenes = find(archive.catalog, ["landsat-c2-l2", "sentinel-2-l2a", "hls"])
    composites, grid = find(archive.catalog, "modis-13Q1-061"), utm_grid(size=170)
    whole, cells = load_fine(scenes, grid, read_options(bands=True)), load_coarse(composites, grid, 0, read_options())
    for loader in LOADERS * 3:
        top, left = random.integers(0, 100, 2).tolist()
        window = np.s_[top : top + int(random.integers(1, 70)), left : left + int(random.integers(1, 70))]
        part = load_fine(scenes, grid[window], read_options(loader=loader, bands=True))
        np.testing.assert_array_equal(part.values, whole.values[:, *window])
        np.testing.assert_array_equal(part.bands, whole.bands[:, :, *window])
        some_cells = load_coarse(composites, grid[window], 2, read_options(loader=loader))
        np.testing.assert_array_equal(some_cells.columns, cells.columns[window])
        np.testing.assert_array_equal(under_pixels(some_cells), under_pixels(cells)[:, *window])


@pytest.mark.parametrize("code", [None, "EPSG:None"])
def test_a_marked_modis_cell_is_where_the_sphere_puts_it(archive, code):
    site = (-100, 40)
    ndvi = np.full((24, 24), 2000)
    ndvi[12, 12] = 9000
    archive.mod13q1(ndvi=ndvi, grid=modis_grid(site))["properties"]["proj:code"] = code
    grid = utm_grid(site, 32614, size=64)
    cube = load_coarse(find(archive.catalog, "MOD13Q1", shapely.Point(site).buffer(0.01)), grid, 0, read_options())
    (x, y), file = centres(grid, SINUSOIDAL), modis_grid(site).transform
    columns, rows = (x - file.c) / file.a, (y - file.f) / file.e
    marked = (np.floor(columns) == 12) & (np.floor(rows) == 12)
    assert marked.sum() == pytest.approx((231.656 / 30) ** 2, rel=0.1)
    np.testing.assert_array_equal(under_pixels(cube)[0] > 0.5, marked)


@pytest.mark.parametrize("loader", LOADERS)
def test_adjoining_modis_tiles_without_stated_nodata_hide_nothing(archive, loader):
    site = (14.19, 45.2)
    north = modis_grid(site, 40).transform.f
    cell = MODIS_TILE / 4800
    for west, ndvi in ((MODIS_TILE - 40 * cell, 5000), (MODIS_TILE, 6000)):
        archive.mod13q1(ndvi=ndvi, grid=GeoBox((40, 40), Affine(cell, 0, west, 0, -cell, north), SINUSOIDAL))
    found = find(archive.catalog, "MOD13Q1", shapely.Point(site).buffer(0.01))
    assert [granule.tile for granule in found] == ["h18v04", "h19v04"]
    values = under_pixels(load_coarse(found, utm_grid(site, size=800), 0, read_options(loader=loader)))
    found_values, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    np.testing.assert_allclose(found_values, [0.5, 0.6], rtol=1e-6)
    np.testing.assert_allclose(counts, (40 * cell / 30) ** 2, rtol=0.01)


@pytest.mark.parametrize("crs", [None, "+proj=laea +lat_0=-17 +lon_0=130 +ellps=intl +towgs84=1,1,1"])
def test_an_area_across_180_degrees_gets_a_small_grid_and_full_cover(planetary_computer, crs):
    area = shapely.box(179.98, -17.02, 180, -17) | shapely.box(-180, -17.02, -179.98, -17)
    planetary_computer.landsat(grid=utm_grid((179.99999, -17.01), 32660, size=200), datetime="2021-06-01T22:00:00Z")
    for longitude, ndvi in ((179.99, 5000), (-179.99, 6000)):
        item = planetary_computer.mod13q1(ndvi=ndvi, grid=modis_grid((longitude, -17.01), 80))
        item["geometry"] = shapely.Point(longitude, -17.01).buffer(0.005).__geo_interface__
    scenes, composites = (find("planetary-computer", name, area) for name in ("landsat-c2-l2", "MOD13Q1"))
    grid = output_grid(area, scenes, crs and checked_crs(crs, area))
    assert max(grid.shape) < 160 + 40 * bool(crs)
    assert np.isfinite(load_fine(scenes, grid, read_options()).values).all()
    cube = load_coarse(composites, grid, 2, read_options())
    assert max(cube.values.shape) < 60
    values, longitudes = under_pixels(cube)[0], centres(grid, 4326)[0]
    assert np.isfinite(values).all()
    is_off_the_line = np.abs(longitudes) < 179.995
    np.testing.assert_allclose(values[is_off_the_line], np.where(longitudes > 0, 0.5, 0.6)[is_off_the_line], rtol=1e-6)


def test_a_grid_that_would_be_torn_apart_is_refused():
    with pytest.raises(CatalogError, match="crosses 180°"):
        checked_crs("EPSG:6933", box_area((179.9, -17, -179.9, -16.9)))
    with pytest.raises(CatalogError, match="too far round"):
        output_grid(box_area((-170, 0, 170, 0.1)), [])


def test_without_landsat_the_grid_is_still_30_m_in_the_scenes_zone(archive):
    archive.sentinel2()
    area = shapely.Point(SITE).buffer(0.002)
    grid = output_grid(area, find(archive.catalog, "sentinel-2-l2a"))
    assert (grid.crs.epsg, grid.transform.a, grid.transform.c % 30) == (32633, 30, 0)
    assert grid.extent.to_crs(4326).geom.contains(area)
