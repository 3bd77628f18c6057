"""A reader gets the values of the revision that it opened, or one error."""

import pickle
import shutil
from datetime import date, datetime, timedelta

import numpy as np
import pytest
import xarray as xr

from catalogs import CatalogError, open_result
from catalogs.publishing import publication
from catalogs.storage import Store
from catalogs.viewer.curves import read_curve
from fusion_core.tiling import Window
from stacfuse.analyses.bands import bands_of
from tests.support.file_server import FileServer
from tests.support.jobs import assert_plain_cube_is_right, plain_cube, succeed, thin_out
from tests.support.known_result import degrees_of, publish
from tests.support.schemas import key_of, read_catalog


@pytest.fixture
def update(farm_until, spring, tmp_path):
    """Update ``tmp_path / "out"`` from the archive as it stood on the first of a month."""

    def run(month, **more):
        day = date(2021, month, 1)
        thin_out(catalog := farm_until(tmp_path / "archive", day))
        succeed("update", **spring | {"catalog": catalog, "end": day, "out": tmp_path / "out"}, **more)
        return tmp_path / "out"

    return run


def linked(out):
    documents = read_catalog(out)
    assets = {key_of(a, key) for key, document in documents.items() for a in document.get("assets", {}).values()}
    return {key for key in assets | documents.keys() if key.startswith(("items/", "revisions/"))}


def days_later(monkeypatch, days):
    class Later(datetime):
        @classmethod
        def now(cls, zone):
            return datetime.now(zone) + timedelta(days)

    monkeypatch.setattr(publication, "datetime", Later)


def test_what_updates_replace_stays_whole_for_a_week_and_is_then_deleted(update, monkeypatch):
    readers = []
    for month in (4, 5, 6, 7):
        out = update(month)
        assert_plain_cube_is_right(out)
        result = open_result(out)
        lazy = [result.cube(), xr.open_dataset(out, engine="stacfuse"), *([plain_cube(out)] if month == 4 else [])]
        readers.append((result, lazy, result.cube().load(), linked(out)))
    assert not readers[1][2].ndvi[-1].equals(readers[3][2].ndvi.sel(time=readers[1][2].time[-1]))

    days_later(monkeypatch, 6.9)
    update(7)
    for _, lazy, values, keys in readers:
        assert all(cube.copy().compute().equals(values) for cube in lazy)
        assert keys <= set(Store.at(out).keys())

    days_later(monkeypatch, 7.1)
    update(7)
    live = open_result(out).manifest
    assert {*Store.at(out).keys("items"), *Store.at(out).keys("revisions")} == live.files()
    assert {key.rsplit("/", 2)[0] for key in Store.at(out).keys("cubes")} <= live.slice_folders()
    assert open_result(out).cube().equals(readers[-1][2])
    assert_plain_cube_is_right(out)
    for result, *_ in readers[:-1]:
        # As xarray, profile, the viewer and harmonics read it.
        for read in (
            result.cube().load,
            lambda: read_curve(result, *degrees_of(live.series, 5, 5)),  # noqa: B023
            lambda: bands_of([result])[0].read(Window(0, 0, 8, 8)),  # noqa: B023
        ):
            with pytest.raises(CatalogError, match=r"has been replaced since it was opened.*Open it again"):
                read()


def test_dask_tells_two_revisions_at_one_address_apart(update, tmp_path):
    update(4)
    with FileServer(tmp_path / "out") as server:
        old = xr.open_dataset(server.url, engine="stacfuse", chunks={}).ndvi
        before = old.compute()
        after = open_result(update(5)).cube().ndvi.compute()
        new = xr.open_dataset(server.url, engine="stacfuse", chunks={}).ndvi
        change = (new - old).compute()
    assert abs(change).max() > 0
    xr.testing.assert_equal(change, after - before)


def test_keep_days_of_zero_keeps_nothing(update):
    before = open_result(update(4))
    out = update(5, keep_days=0)
    assert set(Store.at(out).keys("items")) < open_result(out).manifest.files()
    with pytest.raises(CatalogError, match="has been replaced"):
        before.cube().load()


@pytest.mark.parametrize("how", ["overwritten", "deleted"])
def test_a_result_that_is_gone_is_not_read_as_nodata(sparse, sparse_result, how, tmp_path):
    out = shutil.copytree(sparse_result, tmp_path / "out")
    cube = open_result(out).cube()
    if how == "deleted":
        shutil.rmtree(out)
    succeed("run", **sparse | {"method": "linear"}, out=out, overwrite=True)
    with pytest.raises(CatalogError, match="has been replaced"):
        cube.load()
    assert Store.at(out).names("cubes") == [open_result(out).manifest.cube.removeprefix("cubes/")]


def test_a_lost_chunk_is_not_read_as_nodata(sparse_result, tmp_path):
    out = shutil.copytree(sparse_result, tmp_path / "out")
    next(out.glob("cubes/*/ndvi/c/1/0/1")).unlink()
    with pytest.raises(CatalogError, match="is damaged"):
        open_result(out).cube().load()


def test_the_engine_selects_as_zarr_does_and_only_when_asked(tmp_path, monkeypatch):
    publish(tmp_path)
    ours, plain = xr.open_dataset(tmp_path, engine="stacfuse"), plain_cube(tmp_path).load()
    points = {name: xr.DataArray([149, 3, 130], dims="point") for name in "yx"}
    for choice in (
        {"time": 1, "y": 140, "x": -1},
        {"time": [3, 0], "y": slice(100, None, 7), "x": [199, 0, 127, 128]},
        {"x": slice(None, None, -3), "y": slice(5, 5)},
        {"x": slice(None, None, -3)},
        points,
    ):
        xr.testing.assert_identical(pickle.loads(pickle.dumps(ours)).isel(choice).load(), plain.isel(choice))
    inputs = xr.open_dataset(tmp_path, engine="stacfuse", group="observations", drop_variables="coarse", chunks={})
    xr.testing.assert_identical(inputs.load(), plain_cube(tmp_path, "observations").drop_vars("coarse").load())

    asked, get = [], Store.get
    monkeypatch.setattr(Store, "get", lambda store, key: asked.append(key) or get(store, key))
    assert np.isfinite(xr.open_dataset(tmp_path, engine="stacfuse").ndvi[2, 140, 150])
    assert [key.partition(".zarr/")[2] for key in asked if ".zarr" in key] == ["ndvi/c/2/1/1"]
