"""stacfuse changes, and the changes in a profile, on a simulated summer with clearings."""

import json
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
import shapely
from pyogrio.raw import read

import stacfuse
from catalogs.simulation import simulate, write_catalog
from catalogs.viewer.description import describe
from fusion_core.scene import to_days
from stacfuse.analyses.changes import announcing
from stacfuse.analyses.changes.finding import Finder
from tests.support import jobs
from tests.support.known_result import publish
from tests.support.schemas import validate_catalog

NEW_YEARS_EVE = to_days([date(2020, 12, 31)])[0]


@pytest.fixture(scope="module")
def world():
    felling = date(2021, 6, 15), date(2021, 7, 31)
    return simulate(
        96, date(2021, 4, 1), date(2021, 10, 31), 2, missed_cloud=0.02, clearings=2, clearing_period=felling
    )


@pytest.fixture(scope="module")
def job(world, tmp_path_factory):
    catalog = write_catalog(world, tmp_path_factory.mktemp("catalog"), all_bands=False)
    return {"catalog": str(catalog), "bbox": world.bbox, "start": "2021-05-01", "end": "2021-10-15", "progress": False}


@pytest.fixture(scope="module")
def result(job, tmp_path_factory):
    return stacfuse.run(**job, step=16, out=tmp_path_factory.mktemp("fused") / "out")


@pytest.fixture(scope="module")
def maps(result, tmp_path_factory):
    out = tmp_path_factory.mktemp("changes") / "out"
    jobs.succeed("changes", result.store.location, out=out)
    return stacfuse.open(out)


def patches_in(result):
    about, _, outlines, columns = read(result.store.href("patches.gpkg"))
    assert about["crs"] == "EPSG:32634"
    return pd.DataFrame(dict(zip(about["fields"], columns, strict=True))).assign(outline=shapely.from_wkb(outlines))


def test_clearings_are_mapped_between_the_right_images(world, result, maps, shared):
    cube = maps.cube().load()
    felled = to_days(world.clearing_dates[world.geobox.overlap_roi(maps.geobox)]) - NEW_YEARS_EVE
    holds = (cube["last_before"] < felled) & (felled <= cube["first_after"]) & (cube["confirmed"] == 1)
    assert holds.any("time").values[~np.isnan(felled)].mean() > 0.9

    images = result.observations("fine").load()
    days = (to_days(images["time"]) - NEW_YEARS_EVE).tolist()
    for time, y, x in np.argwhere(cube["date"].notnull().values)[::37]:
        before, day, after, size = (
            cube[name].values[time, y, x] for name in ("last_before", "date", "first_after", "magnitude")
        )
        values = images.values[days.index(before) : days.index(after) + 1, y, x]
        assert before < day <= after
        assert size == pytest.approx(values[-1] - values[0], abs=1e-4)
        # Only a value that is taken for a missed cloud may lie between the two.
        assert (np.sign(size) * (values[1:-1] - values[-1]) > 0.1).sum() == np.isfinite(values[1:-1]).sum() <= 1
    assert not (cube["date"].diff("time") <= 0).any()
    assert (cube["confirmed"].isin([0, 1]) == cube["date"].notnull()).all()
    assert [one["stacfuse:change"] for one in maps.manifest.series.item_properties.values()][:2] == [1, 2]
    assert {layer["emptyMeans"] for layer in describe(maps)["layers"]} == {"No change"}
    validate_catalog(maps.store.folder, shared)


def test_a_clearing_is_a_polygon_with_its_area_and_dates(world, maps):
    table, felled = patches_in(maps), world.clearing_dates
    assert table["hectares"].min() >= 0.5
    assert shapely.is_valid(table["outline"]).all()
    np.testing.assert_allclose(shapely.area(table["outline"]) / 1e4, table["hectares"], rtol=0.05)
    for day in np.unique(felled[~np.isnat(felled)]):
        row, column = np.argwhere(felled == day).mean(axis=0)
        own = table[shapely.contains_xy(table["outline"], *world.geobox.pix2wld(column + 0.5, row + 0.5))]
        (patch,) = own[(own["last_before"] < day) & (day <= own["first_after"])].itertuples()
        assert patch.confirmed
        assert patch.magnitude < -0.3
        assert patch.hectares >= 0.9 * 0.09 * (felled == day).sum()


def test_neither_tiles_nor_the_step_show(job, result, maps, tmp_path):
    other = stacfuse.run(**job, step=10, method="linear", out=tmp_path / "fused")
    tiled = stacfuse.changes(other, out=tmp_path / "maps", tile_size=24, progress=False)
    assert tiled.cube().equals(maps.cube())
    pd.testing.assert_frame_equal(patches_in(tiled), patches_in(maps))


def test_years_may_start_on_any_day_and_small_patches_be_left_out(result, maps, tmp_path):
    own = stacfuse.changes(result, out=tmp_path, year_start="07-01", min_area=5, progress=False)
    assert {one["stacfuse:year"] for one in own.manifest.series.item_properties.values()} == {2020, 2021}
    days = own.cube()["date"] + (own.cube()["time"].dt.year - 2020) * 365 - 184
    assert np.array_equal(days.max("time"), maps.cube()["date"].max("time"), equal_nan=True)
    assert len(patches_in(own)) == (patches_in(maps)["hectares"] >= 5).sum() > 0


def test_lost_polygons_are_written_again_and_edited_ones_are_kept(result, tmp_path):
    stacfuse.changes(result, out=tmp_path, min_area=1e6, progress=False)
    assert "Up to date" in str(stacfuse.changes(result, out=tmp_path, min_area=1e6, progress=False))
    (tmp_path / "patches.gpkg").unlink()
    assert patches_in(stacfuse.changes(result, out=tmp_path, min_area=1e6, progress=False)).empty
    (tmp_path / "patches.gpkg").write_bytes(b"visited")
    assert patches_in(stacfuse.changes(result, out=tmp_path, min_area=1e6, progress=False)).empty
    assert [path.read_bytes() for path in tmp_path.glob("edited-*-patches.gpkg")] == [b"visited"]


def test_a_job_with_no_end_has_the_changes_after_its_last_date(job, tmp_path, monkeypatch):
    for module in ("flows.job.request", "flows.planning.planner"):
        monkeypatch.setattr(f"{module}.today", lambda: date(2021, 7, 31))
    keys = job | {"start": "2021-06-30", "end": None, "step": 32, "method": "linear", "coarse": "none"}
    fused = stacfuse.update(**keys, out=tmp_path / "fused")
    assert fused.dates == (date(2021, 6, 30),)
    table = patches_in(stacfuse.changes(fused, out=tmp_path / "maps", progress=False))
    assert (table["last_before"] > "2021-06-30").any()


def test_an_update_with_an_early_end_keeps_the_changes_up_to_the_results_last_date(result):
    manifest = result.manifest.model_copy(update={"provenance": {"job": {"end": "2021-06-01"}}})
    assert Finder.of(replace(result, manifest=manifest), None).period[1] == to_days(result.dates)[-1]


def test_ground_that_lay_under_cloud_is_not_passed_off_as_unchanged(result, maps, tmp_path):
    assert "Unseen" not in str(stacfuse.changes(result, out=maps.store.location, progress=False))
    world = simulate(16, date(2021, 4, 1), date(2021, 5, 31), monsoon=(date(2021, 4, 20), date(2021, 5, 31)))
    job = {"catalog": write_catalog(world, tmp_path / "in", all_bands=False), "bbox": world.bbox, "method": "linear"}
    jobs.succeed("run", **job, start="2021-05", end="2021-05", out=tmp_path / "fused")
    summary = jobs.succeed("changes", tmp_path / "fused", out=tmp_path / "maps").out
    assert "100.0% of the area has too few clear images" in summary


def test_each_patch_is_announced_once_as_the_archive_grows(world, job, tmp_path, monkeypatch):
    events = []
    monkeypatch.setattr("stacfuse.analyses.changes.command.is_configured", lambda: True)
    monkeypatch.setattr(announcing, "emit_confirmed_patches", lambda _, __, batches: events.extend(batches))
    keys = job | {"out": tmp_path / "fused", "method": "linear", "analyses": {"changes": str(tmp_path / "maps")}}
    counts = []
    for end in ("2021-08-15", "2021-08-15", "2021-10-15"):
        stacfuse.update(**keys | {"end": end})
        counts.append(len(events))
    assert counts == [1, 1, 2]
    final = patches_in(stacfuse.open(tmp_path / "maps"))
    assert sum(map(len, events)) == pytest.approx(final["confirmed"].sum(), abs=2)
    assert world.bbox[0] < json.loads(json.dumps(events))[0][0]["longitude"] < world.bbox[2]


def test_a_profile_dates_harvests_and_mowing(world, result, tmp_path):
    (tmp_path / "fields.json").write_text(json.dumps(world.fields()))
    table = stacfuse.profile(result, fields=tmp_path / "fields.json", out=tmp_path / "out", progress=False).changes
    assert len(pd.read_csv(tmp_path / "out" / "changes.csv")) == len(table)
    assert {"grass", "maize"} <= set(table["crop"])
    days = np.arange("2021-04-01", "2021-11-01", dtype="datetime64[D]")
    truth = world.truth(days).values
    is_real = []
    for change in table.itertuples():
        daily = np.diff(truth[:, world.field_ids == int(change.field.split()[1])].mean(axis=1))
        is_real.append(daily[(days[1:] > change.last_before) & (days[1:] <= change.first_after)].min() < -0.1)
    assert np.mean(is_real) > 0.8


@pytest.mark.parametrize("area", ["-1", "nan", "inf"])
def test_an_impossible_area_is_refused(area, tmp_path):
    publish(tmp_path / "in")
    assert "--min-area" in jobs.stacfuse("changes", tmp_path / "in", f"--min-area={area}", out=tmp_path / "out").message
    assert not (tmp_path / "out").exists()
