"""Radar through the commands, on simulated rice whose second crop a monsoon hides."""

import json
import shutil
from datetime import date

import numpy as np
import pytest
import rasterio

import stacfuse
from catalogs.simulation import simulate, write_catalog
from catalogs.simulation.landscape import inner
from catalogs.viewer.curves import read_curve
from tests.support import jobs
from tests.support.jobs import assert_plain_cube_is_right, assert_same_values, stored, succeed
from tests.support.known_result import degrees_of

RADAR = {"radar": "sentinel-1-rtc"}


@pytest.fixture(scope="module")
def delta():
    return simulate(64, rice=True, monsoon=(date(2021, 7, 23), date(2021, 9, 30)))


@pytest.fixture(scope="module")
def job(delta, tmp_path_factory):
    catalog = write_catalog(delta, tmp_path_factory.mktemp("delta"), all_bands=False, radar=True)
    return {"catalog": catalog, "bbox": delta.bbox, "start": "2021-03-04", "end": "2021-11-30", "step": 16}


@pytest.fixture(scope="module")
def with_radar(job, tmp_path_factory):
    return stacfuse.run(**job, **RADAR, out=tmp_path_factory.mktemp("radar"), progress=False)


def test_radar_shows_the_hidden_crop_and_says_so(delta, with_radar):
    cube = with_radar.cube().sel(time="2021-08-27").load()
    truth = delta.truth(["2021-08-27"])[0]
    is_rice = truth.copy(data=delta.growth.crops(2021)[inner(delta.growth.landscape.parcels)] == "rice")
    assert abs(cube.ndvi - truth).where(is_rice).mean() < 0.12
    assert (cube.quality == stacfuse.Quality.RADAR).where(is_rice).mean() > 0.9
    assert "radar passes on 2 tracks" in with_radar.summary
    assert "lowered the error of ndvi by" in with_radar.summary
    assert "--radar" not in with_radar.summary
    curve = read_curve(with_radar, *degrees_of(with_radar.manifest.series, 30, 30))
    assert len(curve.passes) > 50
    assert all(-35 < decibels < -5 for _, decibels in curve.passes)


def test_tiles_do_not_show(job, with_radar, tmp_path):
    succeed("run", **job, **RADAR, tile_size=40, out=tmp_path)
    assert_same_values(tmp_path, with_radar.store.location, units=1)


def test_max_gap_keeps_a_value_only_where_a_pass_saw_its_own_pixel(job, tmp_path):
    archive = shutil.copytree(job["catalog"].parent, tmp_path / "archive")
    for path in archive.glob("sentinel-1-rtc/**/*_202108[23]*/v[vh].tif"):
        with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
            file.write(np.full((192, 96), file.nodata, np.float32), 1, window=((0, 192), (0, 96)))
    result = stacfuse.run(**job | {"catalog": archive}, **RADAR, max_gap=4, out=tmp_path / "out", progress=False)
    has_value = result.cube()["ndvi"].sel(time="2021-08-27").notnull()
    assert not has_value.isel(x=slice(28)).any()
    assert has_value.isel(x=slice(36, None)).mean() > 0.9


def test_radar_is_added_to_an_archive_and_a_new_pass_makes_no_date_final(delta, job, tmp_path):
    archive = shutil.copytree(job["catalog"].parent, tmp_path / "archive")
    job = job | {"catalog": archive, "start": "2021-06-08", "end": "2021-09-15", "out": tmp_path / "out"}
    passes = archive / "sentinel-1-rtc" / "collection.json"
    every_pass = passes.read_text()
    write_catalog(delta, archive, until=date(2021, 9, 25), all_bands=False, radar=True)
    assert "--radar sentinel-1-rtc" in succeed("update", **job).out
    before, provisional = stored(job["out"])["ndvi"], stacfuse.status(job["out"]).provisional
    final = len(before) - len(provisional)
    assert 0 < final < len(before)

    said = succeed("update", **job, **RADAR).out
    assert f"0 new, {len(provisional)} revised" in said
    assert f"--radar does not reach {final} final date" in said
    np.testing.assert_array_equal(stored(job["out"])["ndvi"][:final], before[:final])
    assert_plain_cube_is_right(job["out"])
    assert "radar (sentinel-1-rtc, not none)" in jobs.stacfuse("update", **job).message

    passes.write_text(every_pass)
    assert f"0 new, {len(provisional)} revised" in succeed("update", **job, **RADAR).out
    assert stacfuse.status(job["out"]).provisional == provisional

    collection = json.loads(every_pass)
    links = [link for link in collection["links"] if "_202108" not in link["href"] and "_202107" not in link["href"]]
    passes.write_text(json.dumps(collection | {"links": links}))
    said = succeed("update", **job, **RADAR).out
    assert "is no longer in the catalog" in said
    assert "sentinel-1-rtc has no items from 2021-0" in said


def test_passes_without_a_valid_value_are_told_apart_from_those_without_a_gain(job, tmp_path):
    products = {"mine": {"like": "sentinel-1-rtc", "valid": [100, 200]}}
    job = job | {"start": "2021-01-01", "end": "2021-01-01", "coarse": "none", "products": products}
    assert "no pass has a valid value" in stacfuse.run(**job, radar="mine", out=tmp_path, progress=False).summary


def test_check_the_dry_run_and_validate_know_radar(job, tmp_path):
    assert " dB" in succeed("check", **job, **RADAR, out=tmp_path).out
    assert "radar passes on 2 tracks" in succeed("run", **job, **RADAR, out=tmp_path, dry_run=True).out
    # Beside a coarse series that sees the ground, radar has nothing to add.
    job = job | {"end": "2021-06-30", "coarse": "none"}
    outcome = stacfuse.validate(**job, **RADAR, method="multiscale", images=1, draws=0, out=tmp_path, progress=False)
    scores = outcome.scores.loc["multiscale"]
    for name in ("mae", "outage_mae", "latest_mae"):
        assert scores[name] < 0.8 * scores[f"{name}_without_radar"]
    assert "With radar and without" in str(outcome)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (RADAR | {"method": "kalman"}, "cannot use --radar"),
        ({"radar": "sentinel-1"}, "Did you mean 'sentinel-1-rtc'"),
        ({"radar": "hls"}, "give it to --fine"),
        ({"fine": "sentinel-1-rtc"}, "give it to --radar"),
        ({"radar": "opera-rtc"}, "no collection 'OPERA_L2_RTC-S1_V1_1'"),
        (RADAR | {"radar_catalog": "usgs"}, "Pass --radar-catalog planetary-computer"),
        ({"radar_catalog": "earthdata"}, "no product"),
    ],
)
def test_mistakes_get_a_message(job, keys, message, tmp_path):
    assert message in jobs.stacfuse("run", **job, **keys, out=tmp_path).message


def test_decibels_are_refused_where_reading_them_whole_would_not_fit(job, tmp_path):
    products = {"mine": {"like": "sentinel-1-rtc", "decibels": True}}
    with pytest.raises(stacfuse.CatalogError, match="--resolution under 60,"):
        stacfuse.run(**job, radar="mine", products=products, resolution=60, out=tmp_path)
