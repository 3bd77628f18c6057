"""A table for scattered points."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import stacfuse
from flows.fusing.tile import TileWork
from flows.planning.searching import AreaSearch
from fusion_core.model import Recipe
from tests.support import jobs

PIXELS = np.random.default_rng(0).integers(3, 69, (40, 2))


def write_points(path, farm, pixels, names=None):
    x, y = farm.geobox.transform @ (np.asarray(pixels)[:, ::-1].T + 0.5)
    pd.DataFrame({"name": names or range(len(x)), "x": x, "y": y, "crop": "=maize"}).to_csv(path, index=False)
    return {"points": path, "aoi_crs": str(farm.geobox.crs)}


@pytest.fixture
def quick(sparse):
    return {key: value for key, value in sparse.items() if key not in ("bbox", "tile_size")}


def test_it_is_as_near_to_the_truth_as_a_run_of_the_whole_area(farm, farm_catalog, farm_year, tmp_path):
    points = write_points(tmp_path / "points.csv", farm, PIXELS)
    table = stacfuse.sample(catalog=farm_catalog, start=2021, end=2021, **points, out=tmp_path / "t.parquet").table
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "t.parquet"), table)
    days = farm_year.dates
    assert list(table) == ["name", "crop", "status", *(f"ndvi{sd}_{day}" for sd in ("", "_sd") for day in days)]
    truth = farm.truth(days)
    whole = farm_year.cube().ndvi.reindex_like(truth).values[:, *PIXELS.T]
    sampled, truth = table[[f"ndvi_{day}" for day in days]].to_numpy().T, truth.values[:, *PIXELS.T]
    assert abs(sampled - truth).mean() < 1.1 * abs(whole - truth).mean()


def test_a_point_without_data_keeps_its_row_and_text_stays_text(farm, quick, tmp_path):
    points = write_points(tmp_path / "points.csv", farm, [(5, 5), (9, 3000), (60, 60)], ["007", "far", "=1+1"])
    outcome = jobs.succeed("sample", **quick, **points, out=tmp_path / "t.csv", long=True)
    table = pd.read_csv(tmp_path / "t.csv", dtype={"name": str})
    assert list(table) == ["name", "crop", "status", "date", "ndvi", "ndvi_sd"]
    rows = table.groupby("name", sort=False).agg(status=("status", "first"), values=("ndvi", "count"))
    assert rows.to_dict("split")["data"] == [["ok", 3], ["no input covers it", 0], ["ok", 3]]
    assert list(rows.index) == ["007", "far", "'=1+1"]
    assert set(table["crop"]) == {"'=maize"}
    assert "1 row: no input covers it" in outcome.out


def test_a_polygon_gets_the_mean_of_its_pixels(farm, quick, tmp_path):
    (west, north), pixels = farm.geobox.transform @ (28, 28), [(y, x) for y in range(28, 34) for x in range(28, 34)]
    centres = [shapely.Point(farm.geobox.transform @ (x + 0.5, y + 0.5)).buffer(5) for y, x in pixels]
    shapes = [shapely.box(west, north - 180, west + 180, north), *centres]
    features = [{"type": "Feature", "properties": {}, "geometry": shapely.geometry.mapping(one)} for one in shapes]
    (tmp_path / "f.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    jobs.succeed("sample", **quick, points=tmp_path / "f.geojson", aoi_crs=farm.geobox.crs, out=tmp_path / "t.gpkg")
    about, _, outlines, columns = pyogrio.raw.read(tmp_path / "t.gpkg")
    values = columns[list(about["fields"]).index("ndvi_2021-02-17")]
    assert values[1:].std() > 0.001
    assert values[0] == pytest.approx(values[1:].mean(), abs=1e-5)
    assert shapely.from_wkb(outlines[0]).contains(shapely.from_wkb(outlines[1]))


def test_a_stopped_run_goes_on_where_it_was(farm, quick, tmp_path, monkeypatch):
    job = quick | write_points(tmp_path / "points.csv", farm, [(5, 5), (5, 65), (65, 5), (65, 65)]) | {"workers": 1}
    predict, fused = TileWork.predict, []

    def stop_at_the_third(work, task):
        fused.append(task)
        if len(fused) == 3:
            raise stacfuse.CatalogError("Stopped.")
        return predict(work, task)

    monkeypatch.setattr(TileWork, "predict", stop_at_the_third)
    assert "Stopped" in jobs.stacfuse("sample", **job, out=tmp_path / "t.csv").message
    assert not (tmp_path / "t.csv").exists()
    before = len(fused)
    jobs.succeed("sample", **job, out=tmp_path / "t.csv")
    assert len(fused) - before == 2
    resumed = (tmp_path / "t.csv").read_text()
    jobs.succeed("sample", **job, out=tmp_path / "t.csv")
    assert (len(fused) - before, (tmp_path / "t.csv").read_text()) == (6, resumed)


def test_mistakes_get_a_message_and_no_file_is_lost(farm, quick, tmp_path):
    job = quick | write_points(tmp_path / "points.csv", farm, [(5, 5)])
    before = (tmp_path / "points.csv").read_text()
    assert "--overwrite" in jobs.stacfuse("sample", **job, out=tmp_path / "points.csv").message
    assert ".csv or .parquet or .gpkg" in jobs.stacfuse("sample", **job, out=tmp_path / "t.xlsx").message
    assert ".parquet or .gpkg" in jobs.stacfuse("sample", **job).message
    assert "stacfuse profile" in jobs.stacfuse("sample", tmp_path, **job, out=tmp_path / "t.csv").message
    assert (tmp_path / "points.csv").read_text() == before


def test_plots_far_apart_are_fused_and_mapped_in_a_few_small_tiles(farm, quick, tmp_path):
    points = write_points(tmp_path / "plots.csv", farm, [(30, 30), (30, 4500), (4500, 30)])
    job = {"aoi": points["points"], "aoi_crs": points["aoi_crs"], "buffer": 100}
    assert "Fusing 3 tiles" in jobs.succeed("run", **quick, **job, out=tmp_path / "out").err
    assert stacfuse.open(tmp_path / "out").manifest.series.chunk <= 128
    assert "Mapping 1 tile\n" in jobs.succeed("composite", tmp_path / "out", out=tmp_path / "c", period="year").err


def test_a_polygon_beyond_the_inputs_is_marked_and_every_column_is_kept(farm, quick, tmp_path):
    west, north = farm.geobox.transform @ (60, 30)
    outlines = [shapely.box(west, north - 90, west + metres, north).wkt for metres in (90, 9000)]
    pd.DataFrame({"wkt": outlines, "status": "a", "point_status": "b"}).to_csv(tmp_path / "f.csv", index=False)
    keys = {"points": tmp_path / "f.csv", "aoi_crs": str(farm.geobox.crs), "out": tmp_path / "t.parquet"}
    table = stacfuse.sample(**quick, **keys, progress=False).table
    assert list(table["status"]) == ["ok", "in part, no input covers it"]
    assert table.loc[0, ["point_point_status", "point_status"]].tolist() == ["a", "b"]


def test_a_row_without_coordinates_is_kept(farm, quick, tmp_path):
    x, y = farm.geobox.transform @ (5.5, 5.5)
    (tmp_path / "p.csv").write_text(f"name,x,y\nblank,,\nhere,{x},{y}\nlost,NA,NA\n")
    jobs.succeed("sample", **quick, points=tmp_path / "p.csv", aoi_crs=farm.geobox.crs, out=tmp_path / "t.gpkg")
    about, _, outlines, (names, status, values, *_) = pyogrio.raw.read(tmp_path / "t.gpkg")
    assert (list(names), list(status)) == (["blank", "here", "lost"], ["no coordinates", "ok", "no coordinates"])
    assert [outline is None for outline in outlines] == list(np.isnan(values)) == [True, False, True]
    assert about["geometry_type"] == "Point"


def test_points_in_other_zones_do_not_move_a_point_off_its_scenes_pixels(farm, quick, tmp_path):
    def sample(*places):
        pd.DataFrame(places, columns=["lon", "lat"]).to_csv(tmp_path / "p.csv", index=False)
        return stacfuse.sample(**quick, points=tmp_path / "p.csv", out=tmp_path / "t.csv", progress=False)

    middle = np.reshape(farm.bbox, (2, 2)).mean(axis=0)
    alone, with_strays = sample(middle), sample(middle, (0, 0), (29, 45))
    pd.testing.assert_frame_equal(with_strays.table[:1], alone.table)
    assert list(with_strays.table["status"]) == ["ok", "no input covers it", "no input covers it"]
    assert "Zone 31: " in with_strays.summary
    with pytest.raises(stacfuse.CatalogError, match=r"has no landsat.* items"):
        sample((0, 0), (29, 45))


def test_the_rows_of_several_zones_keep_the_files_order(farm, quick, tmp_path, monkeypatch):
    job = quick | write_points(tmp_path / "p.csv", farm, [(5, 65), (5, 5), (65, 60)]) | {"method": "linear"}
    together = stacfuse.sample(**job, out=tmp_path / "t.csv", progress=False)
    border = np.mean(farm.bbox[::2])
    monkeypatch.setattr("stacfuse.analyses.sampling.command.zone_of", lambda area: 34 + (area.centroid.x > border))
    apart = stacfuse.sample(**job, out=tmp_path / "t.csv", progress=False)
    assert "Zone 35: " in apart.summary
    pd.testing.assert_frame_equal(apart.table, together.table)


def test_a_zone_does_without_what_it_lacks_and_a_clouded_one_keeps_its_row(farm, quick, tmp_path, monkeypatch):
    job = quick | write_points(tmp_path / "p.csv", farm, [(5, 5), (65, 60)]) | {"out": tmp_path / "t.csv", "workers": 1}
    job |= {"method": "multiscale"}
    border, inputs, fit = np.mean(farm.bbox[::2]), AreaSearch.inputs, Recipe.fit

    def no_coarse_in_the_east(search, blocks):
        found, is_west = inputs(search, blocks), search.blocks[0].centroid.x < border
        return found if is_west else replace(found, granules=tuple(found.fine))

    def cloud_in_the_west(recipe, patches):
        return fit(recipe, [] if np.isfinite(patches[0].coarse.values).any() else patches)

    monkeypatch.setattr("stacfuse.analyses.sampling.command.zone_of", lambda area: 34 + (area.centroid.x > border))
    monkeypatch.setattr(AreaSearch, "inputs", no_coarse_in_the_east)
    monkeypatch.setattr(Recipe, "fit", cloud_in_the_west)
    samples = stacfuse.sample(**job, progress=False)
    assert list(samples.table["status"]) == ["no fine image is clear there", "ok"]
    assert "Zone 35: fused without modis-13Q1-061" in samples.summary
    with pytest.raises(stacfuse.CatalogError, match=r"Zone 35: .*Choose another --coarse"):
        stacfuse.sample(**job | {"method": "starfm"}, progress=False)
    write_points(tmp_path / "p.csv", farm, [(65, 60)])
    with pytest.raises(stacfuse.CatalogError, match="Choose another --coarse"):
        stacfuse.sample(**job, progress=False)
    write_points(tmp_path / "p.csv", farm, [(5, 5)])
    with pytest.raises(stacfuse.FusionError, match="no clear pixel"):
        stacfuse.sample(**job, progress=False)
