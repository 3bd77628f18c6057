"""A failed read is never a cloud: a bad file is named, and a bad network is told apart from it."""

import os

import numpy as np
import pytest
from rasterio.shutil import copy

from catalogs.errors import ServiceError, UnreadableInputs
from catalogs.loading import load_coarse, load_fine
from tests.support.archive import NDVI, RED, SITE, find, read_options, utm_grid, write_tiff
from tests.support.file_server import HANG_UP, FileServer, Response

GRID = utm_grid(size=160)
# Noise does not compress, so the pixels lie well past the header.
NOISY_RED = RED + np.random.default_rng(0).integers(-127, 128, (160, 160))
PAGE = b"<html><body>The server is busy</body></html>"


def is_for_pixels(request):
    return request.start > 0


def load(catalog, loader="stackstac"):
    return load_fine(find(catalog), GRID, read_options(loader=loader)).values


def failures(catalog, loader="stackstac"):
    with pytest.raises(UnreadableInputs) as caught:
        load(catalog, loader)
    return caught.value.failures


@pytest.fixture
def scene(archive):
    return archive.landsat(grid=GRID, red=NOISY_RED)


@pytest.fixture
def server(archive, short_pauses):
    with FileServer(archive.folder) as server:
        yield server


@pytest.fixture
def remote(archive, scene, server):
    return f"{server.url}/{archive.catalog.name}"


@pytest.mark.parametrize(("loader", "over_http"), [("stackstac", False), ("stackstac", True), ("odc", True)])
def test_every_bad_scene_is_named_with_its_fault(archive, server, loader, over_http):
    items = [archive.landsat(f"2021-06-0{day}", GRID, NOISY_RED) for day in range(1, 7)]
    archive.file(items[1], "nir08").write_bytes(PAGE)
    os.truncate(archive.file(items[2], "red"), 20_000)
    archive.file(items[3], "qa_pixel").unlink()
    del items[4]["assets"]["qa_pixel"]
    catalog = archive.catalog
    assert failures(f"{server.url}/{catalog.name}" if over_http else catalog, loader) == {
        items[1]["id"]: "asset 'nir08': not a GeoTIFF",
        items[2]["id"]: "asset 'red': the file is cut short or damaged",
        items[3]["id"]: f"asset 'qa_pixel': {'HTTP 404' if over_http else 'no such file'}",
        items[4]["id"]: "asset 'qa_pixel': the item has no such asset",
    }


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("driver", ["GTiff", "COG"])
def test_a_file_cut_at_any_point_fails_or_loses_nothing(archive, scene, driver):
    path, expected = archive.file(scene, "red"), load(archive.catalog)
    copy(path, path.with_name("copy.tif"), driver=driver, compress="deflate")
    whole, outcomes = path.with_name("copy.tif").read_bytes(), []
    for size in (0, 6, 100, 250, 400, 600, 1000, len(whole) // 2, len(whole) - 20, len(whole)):
        path.write_bytes(whole[:size])
        try:
            np.testing.assert_array_equal(load(archive.catalog), expected)
        except UnreadableInputs:
            outcomes.append(size)
    assert len(outcomes) == 9


def test_a_file_of_another_place_is_not_taken_for_empty_ground(archive, scene):
    write_tiff(archive.file(scene, "red"), utm_grid((SITE[0] + 1, SITE[1])), np.uint16(RED))
    assert failures(archive.catalog) == {scene["id"]: "asset 'red': the file is not where its item says"}


def test_an_unreadable_item_that_states_no_grid_is_still_named(archive, scene):
    del scene["properties"]["proj:transform"]
    archive.file(scene, "red").write_bytes(PAGE)
    assert list(failures(archive.catalog)) == [scene["id"]]


def test_a_bad_composite_is_named(archive):
    item = archive.mod13q1()
    archive.file(item, "250m_16_days_pixel_reliability").write_bytes(PAGE)
    with pytest.raises(UnreadableInputs, match=f"{item['id']}.*pixel_reliability"):
        load_coarse(find(archive.catalog, "MOD13Q1"), GRID, 0, read_options())


@pytest.mark.parametrize("status", [404, 403])
@pytest.mark.parametrize("when", [None, is_for_pixels], ids=["at once", "part-way"])
def test_a_refused_file_is_unreadable(remote, server, scene, status, when):
    server.fail("*_red.tif", status, when=when)
    assert failures(remote) == {scene["id"]: f"asset 'red': HTTP {status}"}


@pytest.mark.parametrize("answer", [429, 503, HANG_UP], ids=["429", "503", "hang-up"])
@pytest.mark.parametrize("when", [None, is_for_pixels], ids=["at once", "part-way"])
def test_network_trouble_is_waited_out_for_a_bounded_time(remote, server, scene, answer, when):
    server.fail("*_red.tif", answer, times=4, when=when)
    assert np.mean(load(remote)) == pytest.approx(NDVI, abs=1e-3)

    server.reset()
    server.fail("*_red.tif", answer, when=when)
    with pytest.raises(ServiceError, match=f"{scene['id']}.*failed 6 times"):
        load(remote)


def test_a_failure_is_not_remembered(remote, server):
    found = find(remote)
    server.fail("*.tif", 404)
    with pytest.raises(UnreadableInputs):
        load_fine(found, GRID, read_options())
    server.reset()
    assert np.isfinite(load_fine(found, GRID, read_options()).values).all()


def test_a_new_search_sees_a_file_that_was_replaced(archive, scene, remote):
    assert load(remote).mean() > 0.7
    write_tiff(archive.file(scene, "nir08"), GRID, np.uint16(NOISY_RED))
    assert (load(remote) == 0).all()


def test_a_server_without_ranges_is_named_as_the_cause(archive, scene, remote, server):
    server.fail("*_red.tif", Response(200, archive.file(scene, "red").read_bytes() + bytes(2**20)))
    assert "ignores range requests" in failures(remote)[scene["id"]]


@pytest.mark.parametrize("fill", [np.nan, -9999])
def test_a_scene_saved_as_scaled_floats_is_refused_by_name(archive, fill):
    item, grid = archive.hls("L30"), utm_grid(edge=0)
    for key, reflectance in (("B04", 0.05), ("B05", 0.4)):
        write_tiff(archive.file(item, key), grid, np.float32([reflectance] * 4 + [fill] * 28))
    with pytest.raises(UnreadableInputs, match=r"v2\.0_B04\.tif holds values that are scaled already"):
        load_fine(find(archive.catalog, "hls"), grid, read_options("evi2"))


def test_a_scene_saved_as_floats_in_the_products_own_units_is_read(archive):
    item, grid = archive.hls("L30"), utm_grid(edge=0)
    for key, stored in (("B04", 500.25), ("B05", 4000.25), ("Fmask", [64] * 31 + [np.nan])):
        write_tiff(archive.file(item, key), grid, np.float32(stored))
    values = load_fine(find(archive.catalog, "hls"), grid, read_options()).values[0]
    np.testing.assert_allclose(values[:, :31], 3500 / 4500.5, atol=1e-6)
    assert np.isnan(values[:, 31]).all()


@pytest.mark.parametrize("fill", [np.nan, -9999, 0])
def test_scaled_floats_are_refused_however_few_rows_they_fill(archive, fill):
    item, grid = archive.hls("L30"), utm_grid(edge=0)
    for key, reflectance in (("B04", 0.05), ("B05", 0.4)):
        write_tiff(archive.file(item, key), grid, np.float32([fill, reflectance] + [fill] * 30)[:, None])
    with pytest.raises(UnreadableInputs, match="scaled already"):
        load_fine(find(archive.catalog, "hls"), grid, read_options("evi2"))
