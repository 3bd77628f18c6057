import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import rasterio
import xarray as xr
from rio_cogeo.cogeo import cog_validate

from catalogs.publishing import Draft, rasters
from catalogs.result import open_result
from fusion_core.harmonics import detect_change, track_harmonics
from fusion_core.scene import to_days
from fusion_core.tiling import Window, sample_windows
from stacfuse.analyses import maps
from stacfuse.analyses.bands import bands_of
from stacfuse.analyses.harmonics.command import Options, _analysis
from stacfuse.analyses.maps import Destination
from tests.support.file_server import FileServer
from tests.support.fused_wood import CLEARING, DATES, FELLED, OUTSIDE, SHAPE, publish_wood
from tests.support.jobs import MOUNTAIN, assert_same_values, files_of, stacfuse, stored, succeed
from tests.support.known_result import make_series
from tests.support.schemas import read_catalog, validate_catalog


def cube(out):
    return open_result(out).cube().load()


def test_the_tiled_command_publishes_what_python_gives_for_the_whole(wood, wood_harmonics):
    series, published = cube(wood)["ndvi"], cube(wood_harmonics[0])
    streams, changes = track_harmonics(series), detect_change(series, radius=16)
    for name in streams:
        np.testing.assert_allclose(published[name], streams[name], atol=1.1e-4)
    last = published.isel(time=-1)
    np.testing.assert_allclose(last["change_size"], changes["change_size"], atol=1e-4)
    np.testing.assert_array_equal(last["change_date"], (changes["change_date"] - DATES[0]) / np.timedelta64(1, "D"))
    assert published.to_dataarray()[..., *OUTSIDE].isnull().all()


def test_a_change_shows_from_its_date_on(wood_harmonics):
    out, summary = wood_harmonics
    maps, expected = cube(out), np.zeros((len(DATES), *SHAPE), bool)
    expected[DATES >= FELLED, *CLEARING] = True
    np.testing.assert_array_equal(maps["change_date"] == (FELLED - DATES[0]).astype(int), expected)
    np.testing.assert_allclose(maps["change_size"].fillna(0), -0.35 * expected, atol=0.02)
    assert "ndvi: 49 pixels (4.4 ha)" in summary


def test_the_catalog_is_valid_and_its_assets_are_cogs(wood, wood_harmonics, shared):
    out = wood_harmonics[0]
    documents, last = validate_catalog(out, shared), open_result(out).manifest.items[-1]
    assert len(documents) == 2 + len(DATES)
    assert last.status == "provisional"
    for name in ("mean", "amplitude", "phase", "change_date", "change_size"):
        assert cog_validate(out / last.files[name].key, quiet=True)[0]
        with rasterio.open(out / last.files[name].key) as file:
            values = (file.read(1, masked=True) * file.scales[0]).filled(np.nan)
            assert file.transform == open_result(wood).geobox.transform
        np.testing.assert_allclose(values, open_result(out).cube()[name][-1], atol=1e-6)
    assert str(wood) not in "".join(path.read_text() for path in out.rglob("*.json"))


def test_overviews_do_not_average_phases_across_the_wrap(wood_harmonics):
    layer = open_result(wood_harmonics[0]).manifest.series.arrays["phase"]
    either_side = layer.encode(np.tile(np.float32([0.1, 6.2]), (600, 300)))
    content = rasters.data_cog(either_side, layer, make_series(shape=(600, 600)).geobox, {})
    with rasterio.MemoryFile(content) as file, file.open(overview_level=0) as overview:
        assert np.isin(overview.read(1), either_side).all()
    assert layer.ramp[0] == layer.ramp[-1]


def test_one_year_gives_harmonics_and_a_note_on_change(one_year, tmp_path):
    summary = succeed("harmonics", one_year, out=tmp_path).out
    assert "Skipped. Change detection" in summary
    assert "18 months" in summary
    assert list(stored(tmp_path)) == ["mean", "amplitude", "phase"]
    assert float(cube(tmp_path)["amplitude"].median()) == pytest.approx(0.2, abs=0.005)


def test_real_mountains_peak_in_summer(shared, tmp_path):
    corner = MOUNTAIN | {"bbox": "110.30,31.46,110.32,31.48", "step": 32, "method": "kalman"}
    succeed("run", catalog=shared / "data/mountain-catalog/catalog.json", **corner, out=tmp_path / "fused")
    succeed("harmonics", tmp_path / "fused", out=tmp_path / "harmonics")
    found, ndvi = cube(tmp_path / "harmonics"), cube(tmp_path / "fused")["ndvi"]
    assert abs(found["mean"][-1] - ndvi.mean("time")).median() < 0.03
    assert 170 < (1 - found["phase"].median() / (2 * np.pi)) * 365 < 230


def test_too_short_a_result_is_explained_and_nothing_is_written(tmp_path):
    message = stacfuse("harmonics", publish_wood(tmp_path / "short", dates=4), out=tmp_path / "out").message
    assert "4 dates over 144 days. It needs at least 6 dates over 270 days" in message
    assert not (tmp_path / "out").exists()


def test_several_results_are_bands(one_year, tmp_path):
    nir = publish_wood(tmp_path / "nir", dates=7, index="nir", gain=0.5)
    succeed("harmonics", one_year, nir, out=tmp_path / "both")
    found = cube(tmp_path / "both")
    xr.testing.assert_allclose(found["mean"], track_harmonics(cube(one_year)["ndvi"])["mean"], atol=1e-4)
    np.testing.assert_allclose(found["amplitude_nir"], found["amplitude"] / 2, atol=2e-4)

    longer = publish_wood(tmp_path / "red", dates=8, index="red")
    assert "differ in their dates" in stacfuse("harmonics", nir, longer, out=tmp_path / "no").message
    assert "second result of nir" in stacfuse("harmonics", nir, nir, out=tmp_path / "no").message
    assert "holds no fused values" in stacfuse("harmonics", tmp_path / "both", out=tmp_path / "no").message


def test_a_second_run_does_nothing_until_the_source_is_updated(tmp_path):
    source, out = publish_wood(tmp_path / "fused", dates=7), tmp_path / "fused" / "harmonics"
    succeed("harmonics", source, out=out)
    before = files_of(out / "items")
    assert "Up to date" in succeed("harmonics", source, out=out).out
    assert files_of(out / "items") == before

    for revision in ({"dates": 7, "gain": 0.9}, {"dates": 13}):
        publish_wood(source, **revision)
        succeed("harmonics", source, out=out)
        xr.testing.assert_allclose(cube(out)["mean"], track_harmonics(cube(source)["ndvi"])["mean"], atol=1e-4)
        assert len(read_catalog(out)) == 2 + revision["dates"]
    assert "change_date" in stored(out)


def test_a_stopped_run_goes_on_and_counts_every_change(wood, wood_harmonics, tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Draft, "write_item", stop)
        assert stacfuse("harmonics", wood, out=tmp_path, tile_size=48, radius=16).status == 130
    assert not (tmp_path / "catalog.json").exists()
    monkeypatch.setattr(maps, "_write_tile", lambda *_: pytest.fail("A finished tile was done again."))
    assert "49 pixels" in succeed("harmonics", wood, out=tmp_path, tile_size=48, radius=16).out
    assert_same_values(tmp_path, wood_harmonics[0])


@pytest.mark.parametrize("overwrite", [None, True])
@pytest.mark.parametrize("place", ["fused", "link", "fused/../fused/", "fused/items", "fused/cube-b.zarr/mine"])
def test_the_source_is_never_written_over(one_year, tmp_path, place, overwrite):
    source = shutil.copytree(one_year, tmp_path / "fused")
    (tmp_path / "link").symlink_to(source)
    before = files_of(source)
    outcome = stacfuse("harmonics", source / "catalog.json", out=f"{tmp_path}/{place}", overwrite=overwrite)
    assert "would destroy the result" in outcome.message
    assert files_of(source) == before


def test_the_source_is_known_under_another_address(one_year, tmp_path):
    source = shutil.copytree(one_year, tmp_path / "fused")
    with FileServer(source) as server:
        assert "would destroy the result" in stacfuse("harmonics", server.url, out=source, overwrite=True).message


def test_maps_go_on_when_an_update_records_an_option_that_is_new_in_a_release(tmp_path):
    source = publish_wood(tmp_path / "fused", dates=30, options={})
    succeed("harmonics", source, out=tmp_path / "out")
    publish_wood(source, dates=31, options={"screen_clouds": True})
    assert "Up to date" not in succeed("harmonics", source, out=tmp_path / "out").out
    publish_wood(source, dates=32, options={"screen_clouds": False})
    assert "another job's result" in stacfuse("harmonics", source, out=tmp_path / "out").message


def test_other_files_and_other_jobs_are_replaced_only_when_asked(one_year, tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    (out / "thesis.txt").write_text("Years of work")
    assert "already holds other files (thesis.txt)" in stacfuse("harmonics", one_year, out=out).message
    succeed("harmonics", one_year, out=out, overwrite=True)
    assert "with another --process-noise" in stacfuse("harmonics", one_year, out=out, process_noise=0.02).message

    other = publish_wood(tmp_path / "other", dates=7, index="nir")
    assert "another job's result" in stacfuse("harmonics", other, out=out).message
    assert "another job's result" in stacfuse("harmonics", one_year, out=other).message
    succeed("harmonics", one_year, out=out, process_noise=0.02, overwrite=True)
    assert open_result(out).manifest.provenance["bands"]["ndvi"]["process_noise"] == 0.02
    assert (out / "thesis.txt").read_text() == "Years of work"


def test_from_a_bucket_to_a_bucket(one_year, s3, tmp_path):
    bucket = s3.new_bucket()
    succeed("harmonics", publish_wood(f"{bucket}/fused", dates=7), out=f"{bucket}/harmonics")
    succeed("harmonics", one_year, out=tmp_path)
    assert_same_values(f"{bucket}/harmonics", tmp_path)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"process_noise": "nan"}, "process noise is nan"),
        ({"phase_noise": 2}, "phase noise is 2"),
        ({"threshold": 0}, "above 0"),
        ({"radius": 999}, "radius is 999"),
        ({"label_column": "crop"}, "Pass them with --points"),
        ({"label_start": "soon"}, "Cannot read 'soon' as a date"),
    ],
)
def test_bad_flags_are_explained(one_year, tmp_path, flags, message):
    assert message in stacfuse("harmonics", one_year, out=tmp_path, **flags).message


def test_a_few_fields_in_a_large_box_are_found_for_the_fit(tmp_path):
    result = open_result(publish_wood(tmp_path, dates=7, shape=(200, 6000)))
    (band,) = bands_of([result])
    assert not any(map(band.has_data, sample_windows((200, 6000))))
    analysis = _analysis(band, to_days(result.dates), Options(), finds_changes=False)
    assert analysis.model.measurement_noise == pytest.approx(0.01, rel=0.2)


def test_a_longer_series_gets_smaller_tiles():
    def chunk(dates):
        result = SimpleNamespace(index="ndvi", dates=range(dates), manifest=SimpleNamespace(series=make_series()))
        return maps.Maps("harmonics", [result], {}, Destination(""), ["ndvi"]).chunk(16, 48)

    for dates in (23, 137, 460, 1800):
        assert Window(0, 0, *[chunk(dates)] * 2).grow(48).size * dates * 16 <= 1e9
    assert chunk(137) == 512
