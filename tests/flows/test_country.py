"""One job over three UTM zones: a desert, a wet forest, and a strip that is long enough to cross regions."""

import json
import shutil
import threading
from unittest.mock import Mock

import numpy as np
import pytest
import rasterio
import shapely
import yaml
from odc.geo.geom import Geometry

from catalogs.areas import area_mask
from catalogs.errors import CatalogError, ServiceError
from catalogs.publishing import Draft, Publication
from catalogs.result import open_result
from flows.fusing import waves
from flows.fusing.fitting import Fitting
from flows.fusing.tile import TileWork
from flows.planning import layout, searching
from tests.support.country import PRODUCTS, Country, degrees_of, truth
from tests.support.jobs import assert_same_values, stacfuse, succeed
from tests.support.providers import Provider

DESERT, STRIP, FOREST = (
    shapely.box(11.2, 52.3, 11.26, 52.34),
    shapely.box(14.6, 52.3, 15.1, 52.31),
    shapely.box(18.7, 52.06, 18.76, 52.1),
)
COUNTRY = Country(DESERT | STRIP | FOREST, scene_pixels=256, passes=6)


@pytest.fixture(scope="module")
def provider(tmp_path_factory, shared):
    with Provider("earth-search", tmp_path_factory.mktemp("country"), shared) as provider:
        (provider.folder / "public").mkdir()
        for item, name, content in COUNTRY.items(f"{provider.url}/public"):
            (provider.folder / "public" / name).write_bytes(content)
            provider.items.append(item)
        yield provider


@pytest.fixture(scope="module")
def job(provider):
    """The words of a run over ``area``."""

    def words(area=COUNTRY.area, **keys):
        path = provider.folder / f"{hash(area)}.yaml"
        aoi = json.loads(shapely.to_geojson(area))
        path.write_text(yaml.safe_dump(COUNTRY.job | {"catalog": provider.api, "aoi": aoi} | keys))
        return "run", path

    return words


@pytest.fixture(scope="module")
def whole(job, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    return out, succeed(*job(), out=out)


@pytest.fixture
def tasks(monkeypatch):
    """Each tile's task, as a worker gets it."""
    seen, write = [], TileWork.write
    monkeypatch.setattr(TileWork, "write", lambda work, draft, task: seen.append(task) or write(work, draft, task))
    return seen


def errors_in(out, area):
    """The misses against the truth, and the stated standard deviations."""
    result = open_result(out)
    rows, columns = result.geobox.overlap_roi(result.geobox.enclosing(Geometry(area, 4326)))
    grid, cube = result.geobox[rows, columns], result.cube().isel(y=rows, x=columns)
    inside, true = area_mask(area, grid), np.array([truth(*degrees_of(grid), day) for day in result.dates])
    return (cube.ndvi.values - true)[:, inside], cube.ndvi_sd.values[:, inside]


def test_a_wide_area_gets_an_equal_area_grid_and_is_told_so(whole):
    out, outcome = whole
    assert open_result(out).geobox.crs.epsg == 3035
    assert "equal-area (EPSG:3035)" in outcome.err
    assert "Not used" not in outcome.out
    assert "Holes" not in outcome.out
    assert np.isfinite(errors_in(out, STRIP)[0]).all()


@pytest.mark.parametrize("area", [DESERT, FOREST], ids=["desert", "forest"])
def test_each_land_is_as_right_as_in_a_job_of_its_own(whole, job, area, tmp_path):
    succeed(*job(area), out=tmp_path, crs="EPSG:3035")
    (together, sd), (alone, sd_alone) = errors_in(whole[0], area), errors_in(tmp_path, area)
    assert np.abs(together).mean() < 1.03 * np.abs(alone).mean()
    assert sd.mean() == pytest.approx(sd_alone.mean(), rel=0.15)
    assert (np.abs(together) < 1.645 * sd).mean() > 0.8


def test_tiles_and_workers_do_not_show_and_a_task_holds_only_its_own_ground(whole, job, tasks, provider, tmp_path):
    succeed(*job(), out=tmp_path, tile_size=200, workers=1)
    assert_same_values(tmp_path, whole[0], units=1)
    assert any(len(task.fitted["ndvi"]) > 1 for task in tasks)
    assert any(fitted.source.ahead for task in tasks for fitted in task.fitted["ndvi"].values())
    sources = [fitted.source for task in tasks for fitted in task.fitted["ndvi"].values()]
    assert max(len(source.fine) for source in sources) <= 4 * COUNTRY.passes < len(provider.items) / 4
    all_days = {item["properties"]["datetime"] for item in provider.items if item["id"].startswith("scene")}
    assert max(len(source.axis[0]) for source in sources) <= len(all_days) / 2


def test_fusing_starts_before_the_search_ends_and_a_failed_tile_is_tried_again_alone(
    whole, job, provider, tasks, tmp_path, monkeypatch
):
    has_written, page, write_tile, waits = threading.Event(), provider._page, Draft.write_tile, []

    def hold_back_the_forest(request):
        if json.loads(request.body)["bbox"][0] > 18:
            waits.append(has_written.wait(120))
        return page(request)

    def fail_once(*arguments):
        if not has_written.is_set():
            has_written.set()
            raise ServiceError("The store is busy.")
        write_tile(*arguments)

    monkeypatch.setattr(provider, "_page", hold_back_the_forest)
    monkeypatch.setattr(Draft, "write_tile", fail_once)
    succeed(*job(), out=tmp_path, workers=1)
    assert waits
    assert all(waits)
    assert len(tasks) == len({task.tile for task in tasks}) + 1
    assert_same_values(tmp_path, whole[0])


@pytest.fixture(scope="module")
def lost(provider):
    scenes = [item for item in provider.items if item["id"].startswith("scene")]
    return [item for item in scenes if shapely.box(*item["bbox"]).contains(FOREST.centroid)][2]


@pytest.fixture(scope="module")
def clean(job, provider, lost, tmp_path_factory):
    """The result of one run to which that scene was never listed."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(provider, "items", [item for item in provider.items if item is not lost])
        succeed(*job(), out=(out := tmp_path_factory.mktemp("clean")))
    return out


@pytest.mark.parametrize("loss", ["unlisted", "unreadable"])
def test_a_restart_redoes_only_the_ground_of_an_item_that_is_lost(
    job, provider, lost, clean, tasks, tmp_path, monkeypatch, loss
):
    out, others, fit, fits = tmp_path / "out", [item for item in provider.items if item is not lost], Fitting.fit, []
    if loss == "unreadable":
        monkeypatch.setitem(lost["assets"]["ndvi"], "href", f"{provider.url}/public/absent.tif")
        assert lost["id"] in stacfuse(*job(), out=out).message
    else:
        with monkeypatch.context() as stop:
            stop.setattr(Publication, "commit", Mock(side_effect=CatalogError("Stopped.")))
            assert stacfuse(*job(), out=out).message == "Stopped.\n"
        monkeypatch.setattr(provider, "items", others)
    before = len(tasks)
    tasks.clear()
    monkeypatch.setattr(Fitting, "fit", lambda *given, **keys: fits.append(given[1]) or fit(*given, **keys))
    succeed(*job(), out=out, skip_unreadable=True)
    if loss == "unlisted":
        assert 0 < len(tasks) < before
        assert min(task.tile.left for task in tasks) > 15_000 < min(sample.patches[0].left for sample in fits)
    assert len(tasks) == len({task.tile for task in tasks})
    assert_same_values(out, clean)
    ours, theirs = (open_result(folder).manifest.items for folder in (out, clean))
    assert [item.files["ndvi"].checksum for item in ours] == [item.files["ndvi"].checksum for item in theirs]


WEST, EAST = shapely.box(11.2, 52.3, 11.22, 52.31), shapely.box(18.7, 52.06, 18.72, 52.07)
WITH_ANOTHER = PRODUCTS | {"other": PRODUCTS["scenes"] | {"collection": "other"}}


def is_scene_over(item, area):
    return item["id"].startswith("scene") and shapely.box(*item["bbox"]).distance(area) < 1


@pytest.mark.parametrize("sea", [WEST, EAST], ids=["west", "east"])
def test_ground_that_is_never_clear_borrows_statistics_even_if_it_is_searched_first(
    job, provider, tmp_path, monkeypatch, sea
):
    for item in (item for item in provider.items if is_scene_over(item, sea)):
        blank = shutil.copy(provider.folder / f"public/{item['id']}.tif", provider.folder / f"public/0{item['id']}.tif")
        with rasterio.open(blank, "r+") as file:
            file.write(np.full(file.shape, file.nodata, np.int16), 1)
        monkeypatch.setitem(item["assets"]["ndvi"], "href", f"{provider.url}/public/{blank.name}")
    assert "coarse only" in succeed(*job(WEST | EAST), out=tmp_path).out
    assert np.abs(errors_in(tmp_path, sea)[0]).mean() < 0.1


def test_a_region_with_no_coarse_series_keeps_the_level_of_its_own_scenes(job, provider, tmp_path, monkeypatch):
    items = [item for item in provider.items if item["id"].startswith("scene") or item["bbox"][0] < 17]
    monkeypatch.setattr(provider, "items", items)
    succeed(*job(WEST | FOREST), out=tmp_path)
    assert np.abs(errors_in(tmp_path, FOREST)[0]).mean() < 0.015


@pytest.mark.parametrize(("patches", "warning"), [(10, "what other reads above scenes"), (1, "over the sample")])
def test_a_product_whose_offset_is_not_learnt_is_named(job, provider, tmp_path, monkeypatch, patches, warning):
    for item in (item for item in provider.items if is_scene_over(item, EAST)):
        monkeypatch.setitem(item, "collection", "other")
    monkeypatch.setattr(searching, "_BLOCKS_TO_COMPARE_PRODUCTS", 1)
    monkeypatch.setattr(layout, "_SAMPLE_PATCHES", patches)
    words = job(WEST | EAST, products=WITH_ANOTHER, fine=["scenes", "other"])
    assert warning in succeed(*words, method="linear", out=tmp_path).err


def test_the_first_block_and_the_calibration_are_tried_again(job, provider, tmp_path, monkeypatch):
    def failing_once(work):
        faults = [ServiceError("No answer.")]

        def attempt(*arguments):
            if faults:
                raise faults.pop()
            return work(*arguments)

        return attempt

    for item in (item for item in provider.items if is_scene_over(item, EAST)):
        monkeypatch.setitem(item, "collection", "other")
    monkeypatch.setattr(searching.AreaSearch, "_search", failing_once(searching.AreaSearch._search))
    monkeypatch.setattr(waves, "calibrated", failing_once(waves.calibrated))
    words = job(WEST | EAST, products=WITH_ANOTHER, fine=["scenes", "other"])
    assert "what other reads above scenes" in succeed(*words, method="linear", out=tmp_path).err


def test_a_block_of_nothing_but_odd_items_can_be_skipped(job, provider, tmp_path, monkeypatch):
    odd = [item for item in provider.items if is_scene_over(item, EAST)]
    for item in odd:
        monkeypatch.setitem(item, "assets", {"evi": item["assets"]["ndvi"]})
    assert "reads the asset 'ndvi'" in stacfuse(*job(WEST | EAST), out=tmp_path).message
    succeed(*job(WEST | EAST), out=tmp_path, skip_unreadable=True)
    skipped = {entry["id"] for entry in open_result(tmp_path).manifest.provenance["skipped"]}
    assert set() < skipped <= {item["id"] for item in odd}
    assert np.abs(errors_in(tmp_path, WEST)[0]).mean() < 0.01
