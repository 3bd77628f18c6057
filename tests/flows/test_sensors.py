"""An archive through a change of sensor, on the simulator. The benchmark of the same name measures the accuracy."""

import json
import shutil
from datetime import date
from pathlib import Path

import numpy as np
import pytest
import rasterio

from benchmarks import sensors
from catalogs import open_result
from catalogs.simulation.successors import write_sentinel, write_viirs
from fusion_core import Quality
from tests.flows.test_stored_formats import JOB
from tests.support.earthdata import TOKEN, Earthdata
from tests.support.jobs import assert_same_values, stacfuse, stored, succeed
from tests.support.schemas import read_catalog, validate_catalog

BOTH = ("--coarse", "modis-13Q1-061", "--coarse", "VJ113A1")
LAST_DAY = date(2023, 8, 31)


@pytest.fixture(scope="module")
def inputs(farm, farm_until, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sensors")
    for name in ("landsat", "modis"):
        farm_until(folder / name)  # Copying is quicker than writing.
    sensors.write_inputs(farm, folder, date(2021, 6, 26))
    return folder


def items_of(out):
    return {item["id"]: item for item in read_catalog(out).values() if item["type"] == "Feature"}


@pytest.mark.parametrize("viirs", ["overlap", "follows"])
def test_the_offset_is_learnt_and_tiles_do_not_show(farm, inputs, tmp_path, viirs):
    job = {"catalog": inputs / "landsat", "bbox": farm.bbox, "start": "2021-04", "end": "2021-09", "step": 24}
    words = (*BOTH, "--coarse-catalog", inputs / "modis", "--coarse-catalog", inputs / viirs)
    assert "VJ113A1 read +0.0" in succeed("run", *words, **job, out=tmp_path / "whole").out
    succeed("run", *words, **job, out=tmp_path / "tiled", tile_size=40)
    assert_same_values(tmp_path / "whole", tmp_path / "tiled", units=1)
    record = open_result(tmp_path / "whole").manifest.provenance
    assert record["offsets"]["VJ113A1"] == pytest.approx(0.03, abs=0.012)
    assert Path(record["found_in"]["VJ113A1"]).name == viirs


def test_an_offset_between_fine_products_leaves_no_zigzag(farm, farm_until, tmp_path):
    farm_until(tmp_path / "catalog")
    assert sensors.zigzag(farm, tmp_path).zigzag["offset"] < 0.005


def test_a_format_1_archive_goes_on_with_added_products_from_earthdata(farm, inputs, shared, tmp_path, monkeypatch):
    out = tmp_path / "out"
    shutil.unpack_archive(Path(__file__).parents[1] / "data" / "format-1.zip", out)
    files = {path: path.read_bytes() for path in (out / "items").rglob("*.*")}
    before = stored(out)["ndvi"]
    job = JOB | {"catalog": inputs / "landsat", "revision_days": 0, "out": out, "end": "2021-11-30"}
    with Earthdata(inputs / "follows") as nasa:
        nasa.page_size = 10
        monkeypatch.setenv("STACFUSE_EARTHDATA_URL", nasa.api)
        words = (*BOTH, "--coarse-catalog", inputs / "modis", "--coarse-catalog", "earthdata")
        assert "Earthdata login" in stacfuse("update", *words, **job).message
        monkeypatch.setenv("EARTHDATA_TOKEN", TOKEN)
        for headline in ("Done", "Up to date"):
            said = succeed("update", *words, **job).out
            assert said.startswith(headline)
            assert "Too late" not in said
    np.testing.assert_array_equal(stored(out)["ndvi"][:2], before)
    assert all(path.read_bytes() == content for path, content in files.items())
    assert not any(b"SECRET" in path.read_bytes() for path in out.rglob("*.json"))
    products = [item["properties"].get("stacfuse:products") for item in items_of(out).values()]
    assert products[2] == ["landsat-c2-l2", "modis-13Q1-061"]
    assert products[-1] == ["VJ113A1", "landsat-c2-l2"]
    validate_catalog(out, shared)


def test_an_added_fine_product_is_matched_to_the_archives_own(farm, tmp_path):
    for name, sensor, offset in (("first", "S30", 0.04), ("second", "L30", 0)):
        write_sentinel(farm, tmp_path / name, date(2021, 1, 1 + 2 * (offset == 0)), farm.end, offset)
        for path in (tmp_path / name).iterdir():
            path.rename(
                tmp_path / "first" / path.name.replace("S30", sensor).replace("B8A", "B8A" if offset else "B05")
            )
    job = {"catalog": tmp_path / "first", "bbox": farm.bbox, "start": "2021-03", "step": 32, "coarse": "none"}
    job["out"] = tmp_path / "out"
    succeed("update", **job, fine="hls2-s30", end="2021-06")
    succeed("update", **job, fine="hls2-l30,hls2-s30", end="2021-09")
    assert open_result(job["out"]).manifest.provenance["offsets"] == {"hls2-l30": pytest.approx(-0.04, abs=0.005)}
    assert "It differs in: fine" in stacfuse("update", **job, fine="hls2-l30").message


def test_an_offset_outlives_the_product_that_it_was_learnt_against(years, years_until, tmp_path):
    years_until(tmp_path / "modis", date(2021, 8, 31))
    write_viirs(years, tmp_path / "viirs", years.start, LAST_DAY)
    (tmp_path / "viirs" / "tax return.pdf").touch()
    job = {"catalog": tmp_path / "landsat", "bbox": years.bbox, "start": "2021-03-01", "step": 32}
    job |= {"out": tmp_path / "out", "coarse_catalog": tmp_path / "modis"}
    # The successor is named first, and is matched to the archive's own product all the same.
    both = ("--coarse", "VJ113A1", "--coarse", "modis-13Q1-061", "--coarse-catalog", tmp_path / "viirs")
    records = []
    for end, words in ((date(2021, 4, 30), ()), (date(2023, 6, 30), both), (LAST_DAY, both)):
        years_until(job["catalog"], end)
        said = succeed("update", *words, **job, end=end).out
        records.append(open_result(job["out"]).manifest.provenance)
    assert records[2]["offsets"] == records[1]["offsets"] == {"VJ113A1": pytest.approx(0.03, abs=0.015)}
    assert "1 file: not a granule" in said
    assert not any(b"tax return" in path.read_bytes() for path in job["out"].rglob("*") if path.is_file())


@pytest.fixture(scope="module")
def late_viirs(years, tmp_path_factory):
    write_viirs(years, folder := tmp_path_factory.mktemp("viirs"), date(2023, 1, 1), LAST_DAY)
    return folder


@pytest.mark.parametrize("method", ["multiscale", "kalman"])
def test_years_after_the_last_composite_an_update_goes_on_and_says_what_to_add(
    years, years_until, late_viirs, tmp_path, method
):
    years_until(tmp_path / "modis", date(2021, 6, 30))
    job = {"catalog": tmp_path / "landsat", "coarse_catalog": tmp_path / "modis", "bbox": years.bbox, "method": method}
    job |= {"start": "2021-03-01", "step": 32, "out": tmp_path / "out"}
    for end in (date(2021, 6, 30), date(2023, 3, 31), date(2023, 7, 31)):
        years_until(job["catalog"], end)
        said = succeed("update", **job, end=end).out
    assert "no coarse data since 2021-06-25" in said
    assert "--coarse modis-13Q1-061 --coarse VJ113A1" in said
    cube = open_result(job["out"]).cube().sel(time=slice("2021-08", None)).load()
    assert set(np.unique(cube.quality)) == {Quality.NO_COARSE_DATA, Quality.NEITHER_SENSOR}
    assert ((cube.quality == Quality.NEITHER_SENSOR) == (cube.gap_days > 16)).all()
    assert abs(cube.ndvi - years.truth(cube.time.values).sel(x=cube.x, y=cube.y)).mean() < 0.06

    succeed("update", **job | {"coarse": "VJ113A1", "coarse_catalog": late_viirs}, end="2023-08-31")
    assert not (stored(job["out"])["quality"][-2:] == Quality.NO_COARSE_DATA).all()


def test_a_running_product_is_not_dropped_by_accident(spring, spring_result, inputs, tmp_path):
    out = shutil.copytree(spring_result, tmp_path / "out")
    message = stacfuse("update", **spring, out=out, coarse="VJ113A1", coarse_catalog=inputs / "always").message
    assert "coarse (modis-13Q1-061, not VJ113A1)" in message


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"coarse": "none"}, "kalman needs a coarse series"),
        ({"coarse": "none,VJ113A1"}, "cannot stand beside a product"),
        ({"coarse": "VJ113A1", "catalog": "planetary-computer"}, "Pass --coarse-catalog earthdata"),
        ({"coarse": "VJ13A1"}, "Did you mean 'VJ213A1'"),
    ],
)
def test_a_wrong_choice_of_coarse_products(spring, tmp_path, keys, message):
    assert message in stacfuse("run", **spring | keys, out=tmp_path).message


def test_the_summary_and_the_provenance_count_what_was_not_used(spring, farm_catalog, tmp_path):
    archive = shutil.copytree(farm_catalog.parent, tmp_path / "archive")
    missing, *second_tier = sorted((archive / "landsat-c2-l2").glob("*/*.json"))[3:12]
    missing.unlink()
    for path in second_tier:
        path.write_text(path.read_text().replace('category": "T1"', 'category": "T2"'))
    job = spring | {"catalog": archive, "out": tmp_path / "out"}
    assert "--skip-unreadable" in stacfuse("run", **job).message
    said = succeed("run", **job, skip_unreadable=True).out
    assert "8 landsat-c2-l2 items: the product takes only those whose landsat:collection_category is T1" in said
    assert f"{missing.stem}: its JSON is missing" in said
    assert "--fine landsat-c2-l2 --fine sentinel-2-l2a" in said
    record = open_result(job["out"]).manifest.provenance
    assert [path.stem for path in second_tier] in [sorted(one["ids"], key=str) for one in record["unused"]]
    assert [entry["id"] for entry in record["skipped"]] == [missing.stem]


def test_one_of_two_scenes_of_a_day_that_vanishes_is_noticed(spring, farm_catalog, tmp_path):
    archive = shutil.copytree(farm_catalog.parent, tmp_path / "archive")
    scene, listing = (
        next((archive / "landsat-c2-l2").glob("*202102*/*.json")),
        archive / "landsat-c2-l2/collection.json",
    )
    scene.with_name("twin.json").write_text(scene.read_text().replace("_186028_", "_186029_"))
    whole = json.loads(text := listing.read_text())
    whole["links"].append({"rel": "item", "href": f"./{scene.parent.name}/twin.json"})
    listing.write_text(json.dumps(whole))
    succeed("update", **spring | {"catalog": archive}, out=tmp_path / "out")
    listing.write_text(text)
    assert "_186029_" in succeed("update", **spring | {"catalog": archive}, out=tmp_path / "out").out


def test_snow_shows_in_the_quality_layer_and_the_summary(spring, farm_catalog, tmp_path):
    archive = shutil.copytree(farm_catalog.parent, tmp_path / "archive")
    for path in (archive / "landsat-c2-l2").glob("*_202102*/qa_pixel.tif"):
        with rasterio.open(path, "r+") as file:
            file.write(np.full((20, file.width), 30048, np.uint16), 1, window=((0, 20), (0, file.width)))
    said = succeed("run", **spring | {"catalog": archive}, out=tmp_path / "out").out
    snow = stored(tmp_path / "out")["quality"] == Quality.SNOW
    assert snow[1, :15].all()
    assert not snow[:, 20:].any()
    assert said.count("% snow") == 2
