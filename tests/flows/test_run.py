import json
import re
import shutil

import numpy as np
import pytest
import rasterio
import shapely

from catalogs.areas import area_mask
from catalogs.products import BUILT_IN
from catalogs.result import open_result
from flows import run_job
from flows.job.file import load_job
from flows.job.request import Request
from flows.pipeline import preview
from fusion_core import Quality
from fusion_core.tiling import tiles
from tests.support.file_server import FileServer
from tests.support.jobs import assert_same_values, files_of, stacfuse, stored, succeed
from tests.support.schemas import read_catalog, validate_catalog


@pytest.fixture
def archive(farm_catalog, tmp_path):
    return shutil.copytree(farm_catalog.parent, tmp_path / "archive")


@pytest.fixture
def published(sparse_result, tmp_path):
    return shutil.copytree(sparse_result, tmp_path / "out")


def scenes(archive):
    return sorted(path for path in (archive / "landsat-c2-l2").iterdir() if path.is_dir())


def red_of(scene):
    item = json.loads(next(scene.glob("*.json")).read_text())
    return scene / item["assets"]["red"]["href"]


def test_the_result_is_near_the_truth_and_says_what_it_used(farm, spring, tmp_path):
    year = spring | {"start": "2021-04-01", "end": "2021-09-30", "method": None, "tile_size": None}
    outcome = succeed("run", **year, out=tmp_path / "prés & champs #1")
    result = open_result(tmp_path / "prés & champs #1" / "catalog.json")
    cube = result.cube().load()
    error = np.abs(cube.ndvi - farm.truth(result.dates))
    assert error.shape == cube.ndvi.shape
    assert error.mean() < 0.045
    assert (error < 1.645 * cube.ndvi_sd).mean() > 0.8
    for words in ("landsat-c2-l2 scenes", "were clear", "modis-13Q1-061 composites", "12 dates", "stacfuse browse"):
        assert words in outcome.out


def test_the_cube_keeps_the_observations(farm, spring_result):
    result = open_result(spring_result)
    kept, seen = result.observations("fine").load(), farm.fine()
    assert len(kept) == 12
    np.testing.assert_allclose(kept, seen.sel(time=kept.time, y=kept.y, x=kept.x), atol=1e-4)
    assert abs(result.observations("coarse_lag")).max() <= 8


def test_a_dry_run_shows_the_plan_and_writes_nothing(spring, spring_result, tmp_path):
    text = succeed("run", **spring, dry_run=True, out=tmp_path / "out").out
    rows, columns = open_result(spring_result).geobox.shape
    for words in (f"{columns} × {rows} pixels", "EPSG:32634", "4 tiles", "scenes", "3 dates", "2021-03-05", "kB"):
        assert words in text
    writes = int(re.search(r"Time +about [\d.]+ (?:s|min).*for the inputs, and ([\d,]+)", text, re.DOTALL)[1])
    assert 1 <= writes / sum(path.is_file() for path in spring_result.rglob("*")) < 2.5
    assert not (tmp_path / "out").exists()


def test_outside_a_shape_is_nodata_and_empty_tiles_are_left_out(farm, sparse, tmp_path):
    west, south, east, north = farm.bbox
    shape = shapely.Polygon([(west, south), (east, south), (west, north)]).difference(
        shapely.Point(west + 0.006, south + 0.005).buffer(0.002)
    )
    (tmp_path / "aoi.geojson").write_text(shapely.to_geojson(shape))
    job = sparse | {"bbox": None, "aoi": tmp_path / "aoi.geojson", "tile_size": 24, "out": tmp_path / "out"}
    succeed("run", **job)
    inside, layers = area_mask(shape, open_result(job["out"]).geobox), stored(job["out"])
    assert 0.4 < inside.mean() < 0.5
    assert ((layers["ndvi"] != -32768) == inside).all()
    assert ((layers["quality"] != Quality.NODATA) == inside).all()
    assert (layers["observations/fine"][:, ~inside] == -32768).all()
    planned = preview(Request.resolve(load_job(**job))).tiles
    assert {tile for tile in tiles(inside.shape, 24) if inside[tile.slices].any()} <= set(planned)
    assert not {(0, 48, 24, 70), (24, 48, 48, 70)} & set(planned)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"bbox": "10,10,10.1,10.1"}, "has no landsat-c2-l2 items for the area 10,10,10.1,10.1"),
        ({"start": "2001-01-01", "end": "2001-02-01"}, "has no landsat-c2-l2 items"),
        ({"start": "2021-06-01"}, "before the start"),
        ({"coarse": "modis-09Q1-061"}, "has no collection 'modis-09Q1-061'"),
        ({"max_items": 3}, "--max-items"),
        ({"scheduler": "nonsense://x"}, "No Dask scheduler"),
    ],
)
def test_a_job_that_cannot_be_done_publishes_nothing(spring, change, expected, tmp_path):
    assert expected in stacfuse("run", **spring | change, out=tmp_path / "new" / "out").message
    assert not list(tmp_path.iterdir())


def test_swapped_degrees_are_named_when_the_catalog_can_tell(farm, spring, tmp_path):
    west, south, east, north = farm.bbox
    assert "swapped" in stacfuse("run", **spring | {"bbox": (south, west, north, east)}, out=tmp_path).message


def test_unreadable_scenes_stop_the_run_or_are_listed(spring, archive, shared, tmp_path):
    page, cut = scenes(archive)[3], scenes(archive)[6]
    red_of(page).write_text("<html>Service Unavailable</html>")
    red_of(cut).write_bytes(red_of(cut).read_bytes()[:700])
    job = spring | {"catalog": archive, "out": tmp_path / "out"}

    message = stacfuse("run", **job).message
    assert all(words in message for words in (page.name, cut.name, "--skip-unreadable"))
    assert not job["out"].exists()

    assert cut.name in succeed("run", **job, skip_unreadable=True).out
    listed = validate_catalog(job["out"], shared)["collection.json"]["stacfuse:skipped"]
    assert {entry["id"] for entry in listed} == {page.name, cut.name}
    assert "Up to date" in succeed("update", **job, skip_unreadable=True).out


@pytest.mark.parametrize("status", [403, 404])
def test_skipping_never_hides_that_every_scene_is_gone(sparse, sparse_catalog, status, tmp_path):
    with FileServer(sparse_catalog.parent) as server:
        server.fail("/landsat*.[tT][iI][fF]", status)
        job = sparse | {"catalog": f"{server.url}/catalog.json", "out": tmp_path / "out"}
        assert str(status) in stacfuse("run", **job).message
        assert "No landsat-c2-l2 item can be read" in stacfuse("run", **job, skip_unreadable=True).message
    assert not list(tmp_path.iterdir())


def test_a_hole_in_the_archive_is_named_by_its_dates(spring, archive, tmp_path):
    path = archive / "modis-13Q1-061" / "collection.json"
    collection = json.loads(path.read_text())
    collection["links"] = [link for link in collection["links"] if "A2021049" not in link["href"]]
    path.write_text(json.dumps(collection))
    text = succeed("run", **spring | {"catalog": archive}, out=tmp_path / "out").out
    assert "modis-13Q1-061 has no items from 2021-02-18 to 2021-03-05" in text
    [hole] = read_catalog(tmp_path / "out")["collection.json"]["stacfuse:holes"]
    assert (hole["product"], hole["start"], hole["end"]) == ("modis-13Q1-061", "2021-02-18", "2021-03-05")


def test_no_clear_pixel_is_a_plain_message(spring, archive, tmp_path):
    for scene in scenes(archive):
        item = json.loads(next(scene.glob("*.json")).read_text())
        with rasterio.open(scene / item["assets"]["qa_pixel"]["href"], "r+") as file:
            file.write(np.full((1, *file.shape), 22280, np.uint16))
    assert "no clear pixel" in stacfuse("run", **spring | {"catalog": archive}, out=tmp_path / "out").message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ["notes.txt", "catalog.json", "collection.json", "items/mine.tif"])
def test_other_peoples_files_are_written_among_only_when_asked(sparse, name, tmp_path):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    before = files_of(tmp_path)
    assert "--overwrite" in stacfuse("run", **sparse, out=tmp_path).message
    assert files_of(tmp_path) == before
    succeed("run", **sparse, out=tmp_path, overwrite=True)
    assert len(read_catalog(tmp_path)) == 5
    assert (tmp_path / name).exists()


@pytest.mark.parametrize("command", ["run", "update"])
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"method": "linear"}, "method (kalman, not linear)"),
        ({"option": "mode=forward"}, "method options"),
        ({"bbox": "20.105,45.765,20.115,45.775"}, "area"),
        ({"step": 8}, "step (16, not 8)"),
        ({"start": "2021-02-02"}, "start (2021-02-01, not 2021-02-02)"),
        ({"index": "evi2"}, "index"),
    ],
)
def test_another_jobs_result_is_never_mixed_with(sparse, published, command, change, expected):
    before = files_of(published)
    assert expected in stacfuse(command, **sparse | change, out=published).message
    assert files_of(published) == before


def test_a_changed_mask_is_detected(sparse, published, tmp_path):
    lenient = BUILT_IN["landsat-c2-l2"].model_dump(mode="json", exclude_defaults=True)
    lenient["quality"][0]["reject_bits"] = [0, 3]
    (tmp_path / "job.yaml").write_text(json.dumps({"products": {"landsat-c2-l2": lenient}}))
    assert "mask" in stacfuse("update", tmp_path / "job.yaml", **sparse, out=published).message
    before = stored(published)["observations/fine"]
    succeed("run", tmp_path / "job.yaml", **sparse, out=published, overwrite=True)
    assert (stored(published)["observations/fine"] != before).any()


def test_a_shorter_run_drops_no_dates_unasked(sparse, published):
    assert "last date" in stacfuse("run", **sparse | {"end": "2021-02-20"}, out=published).message


def test_overwriting_leaves_nothing_of_the_old_result(sparse, published, tmp_path):
    other = sparse | {"method": "linear", "step": 20, "tile_size": 64}
    succeed("run", **other, out=published, overwrite=True)
    succeed("run", **other, out=tmp_path / "fresh")
    assert_same_values(published, tmp_path / "fresh")
    assert len(files_of(published)) == len(files_of(tmp_path / "fresh"))


def test_a_new_token_is_no_new_input_and_is_never_published(sparse, sparse_catalog, tmp_path):
    with FileServer(sparse_catalog.parent) as server:
        first = succeed("run", **sparse | {"catalog": f"{server.url}/catalog.json?sig=hunter2"}, out=tmp_path)
        before = files_of(tmp_path)
        second = succeed("run", **sparse | {"catalog": f"{server.url}/catalog.json?sig=hunter3"}, out=tmp_path)
    assert "Up to date" in second.out
    assert files_of(tmp_path) == before
    assert "hunter" not in first.out + first.err
    assert not any(b"hunter" in (tmp_path / name).read_bytes() for name in before)


def test_another_index(farm, spring, tmp_path):
    succeed("run", **spring, index="nir", out=tmp_path)
    result = open_result(tmp_path)
    assert result.index == "nir"
    assert np.abs(result.cube().ndvi.values - result.observations("fine").mean().values).mean() < 0.1
    assert result.cube().ndvi.long_name == "Near-infrared reflectance"


def test_the_input_catalog_is_never_the_output(spring, archive):
    job = spring | {"catalog": archive / "catalog.json", "out": archive, "overwrite": True}
    assert "holds the input catalog" in stacfuse("run", **job).message


def test_a_catalog_is_the_same_by_any_path(sparse, published, sparse_catalog):
    assert "Up to date" in succeed("run", **sparse | {"catalog": f"{sparse_catalog.parent}/"}, out=published).out


def test_what_the_inputs_do_not_cover_is_stated(farm, sparse, tmp_path):
    west, south, east, north = farm.bbox
    text = succeed("run", **sparse | {"bbox": (west, south, east + 0.1, north)}, out=tmp_path).out
    assert f"{np.mean(stored(tmp_path)['ndvi'] == -32768):.0%} of the area has no values" in text


def test_a_shape_that_holds_no_pixel_is_refused(farm, sparse, tmp_path):
    corner = farm.geobox[30:31, 30:31].extent.to_crs(4326).geom.exterior.coords[0]
    job = sparse | {"bbox": None, "aoi": shapely.Point(corner).wkt, "out": tmp_path}
    assert "--buffer" in stacfuse("run", **job, buffer=2).message
    assert not (tmp_path / "catalog.json").exists()
    succeed("run", **job, buffer=30)


def test_a_crs_object_serves_and_a_result_on_the_sinusoidal_grid_is_continued(sparse, tmp_path):
    crs = rasterio.crs.CRS.from_proj4("+proj=sinu +R=6371007.181 +units=m")
    job = load_job(**sparse, crs=crs, out=tmp_path)
    assert run_job(job).computed
    assert not run_job(job).computed


def test_pixels_too_large_for_the_scenes_to_be_read_are_refused(spring, tmp_path):
    assert (
        "at most 360"
        in stacfuse("run", **spring | {"method": None}, coarse="none", resolution=1000, out=tmp_path).message
    )


def test_a_long_series_is_fitted_on_a_part_of_a_small_area_that_lies_in_its_shape(farm, spring, tmp_path, monkeypatch):
    west, south, east, north = farm.bbox
    ends = shapely.box(west, south, east, north) | shapely.box(west + 0.15, south + 0.1, west + 0.16, south + 0.11)
    (tmp_path / "ends.geojson").write_text(shapely.to_geojson(ends))
    job = load_job(**spring | {"bbox": None, "aoi": tmp_path / "ends.geojson", "out": tmp_path / "out"})
    plan = preview(Request.resolve(job))
    assert [patch.shape for patch in plan.patches] == [plan.series.shape]
    monkeypatch.setattr("flows.planning.plan._IMAGES_PER_SAMPLE", 1)
    plan = preview(Request.resolve(job))
    inside = area_mask(ends, plan.geobox)
    assert [inside[patch.slices].any() for patch in plan.patches] == [True, True]
