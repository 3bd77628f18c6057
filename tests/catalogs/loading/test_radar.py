"""Sentinel-1's recorded items and OPERA's file names, with made-up pixels."""

from datetime import date

import numpy as np
import pytest
import rasterio

from catalogs.errors import UnreadableInputs
from catalogs.loading import RadarAxis, load_radar
from catalogs.search import find_granules
from flows import load_job
from flows.job.request import Request
from tests.support.archive import AREA, utm_grid, write_tiff
from tests.support.earthdata import TOKEN, Earthdata

GRID, CELLS = utm_grid(size=16, edge=0), utm_grid(size=72, resolution=10, edge=0)
NO_POWER = -32768


def load(catalog, product="sentinel-1-rtc", grid=GRID, **keys):
    job = load_job(bbox=AREA.bounds, start=2021, end=2021, out="out", radar=product, radar_catalog=catalog, **keys)
    ((catalog, product),) = Request.resolve(job).radar_sources
    granules = find_granules(catalog, [product], AREA, date(2021, 1, 1), date(2021, 12, 31), max_items=100)
    axis = RadarAxis.of(granules)
    return axis, load_radar(granules, grid, axis, "stackstac")


def add_slice(archive, day, track, grid=CELLS, **layers):
    name, moment = f"S1A_IW_GRDH_{len(archive.items)}_rtc", f"{day} 04:59:04.220006+00:00"
    times = {"datetime": moment.replace(" ", "T"), "start_datetime": moment, "end_datetime": moment}
    recording = "planetary-computer/sentinel-1-rtc/S1A*045916*"
    item = archive.add(recording, name, grid, {}, **times, **{"sat:relative_orbit": track})
    item["assets"] = {key: item["assets"]["vv"] | {"href": f"{name}_{key}.tif"} for key in layers}
    for key, power in layers.items():
        write_tiff(archive.file(item, key), grid, np.float32(power), NO_POWER)


def test_slices_of_a_pass_are_joined_in_power_and_tracks_are_kept_apart(archive):
    speckled, north = np.where(np.arange(72) % 2, 0.01, 0.19), np.arange(72)[:, None] < 38
    add_slice(archive, "2021-06-01", 51, vv=np.where(north, speckled, NO_POWER), vh=np.where(north, 0.02, NO_POWER))
    add_slice(archive, "2021-06-01", 51, vv=np.where(north, NO_POWER, speckled), vh=np.where(north, NO_POWER, 0.02))
    add_slice(archive, "2021-06-01", 124, CELLS[:, :36], vv=0.3)
    add_slice(archive, "2021-06-13", 51, hh=0.2, hv=0.05)
    axis, power = load(archive.catalog)
    assert axis.channels == ("vv", "vh", "hh", "hv")
    assert [(day.day, track.split()[1]) for day, track in axis.passes] == [(1, "124"), (1, "51"), (13, "51")]
    expected = np.full((4, 3, 16, 16), np.nan)
    expected[0, 0, :, :8], expected[0, 1], expected[1, 1], expected[2, 2], expected[3, 2] = 0.3, 0.1, 0.02, 0.2, 0.05
    np.testing.assert_allclose(power, expected, rtol=1e-5)


def test_a_window_has_the_values_of_the_whole_when_overviews_are_read(archive):
    cells = utm_grid(size=331, resolution=10, edge=0)
    add_slice(archive, "2021-06-01", 51, cells, vv=np.random.default_rng(0).gamma(4.4, 0.02, cells.shape.yx))
    with rasterio.open(archive.file(archive.items[0], "vv"), "r+") as file:
        file.build_overviews([2], rasterio.enums.Resampling.average)
    grid = utm_grid(size=100)
    whole, part = (load(archive.catalog, grid=one)[1] for one in (grid, grid[50:, 55:]))
    np.testing.assert_allclose(part, whole[..., 50:, 55:], rtol=1e-5)
    assert whole.mean() == pytest.approx(0.088, rel=0.02)


def test_decibels_are_averaged_in_power(archive):
    add_slice(archive, "2021-06-01", 51, vv=10 * np.log10(np.where(np.indices((72, 72)).sum(0) % 2, 0.01, 0.19)))
    power = load(archive.catalog, "mine", products={"mine": {"like": "sentinel-1-rtc", "decibels": True}})[1]
    assert power.mean() == pytest.approx(0.1, rel=1e-4)


def test_decibels_given_as_power_are_noticed_and_can_be_declared(archive):
    add_slice(archive, "2021-06-01", 51, vv=-10)
    with pytest.raises(UnreadableInputs, match="'decibels: true'"):
        load(archive.catalog)
    with pytest.raises(UnreadableInputs, match="around -10 cannot be power"):
        load(archive.catalog, grid=GRID[:1, :1])
    products = {"mine": {"like": "sentinel-1-rtc", "decibels": True}}
    np.testing.assert_allclose(load(archive.catalog, "mine", products=products)[1], 0.1, rtol=1e-5)
    add_slice(archive, "2021-06-13", 51, vv=0.1)
    with pytest.raises(UnreadableInputs, match="look like power"):
        load(archive.catalog, "mine", products=products)


@pytest.mark.parametrize("place", ["earthdata", "folder"])
def test_operas_bursts_are_joined_without_their_layover_and_shadow(place, tmp_path, monkeypatch):
    def write(burst, grid, power, mask=0, made="20210602"):
        name = f"OPERA_L2_RTC-S1_{burst}_20210601T162856Z_{made}T232622Z_S1A_30_v1.0"
        for key, layer in (("VV", np.float32(power)), ("VH", np.float32(power / 5)), ("mask", np.uint8(mask))):
            write_tiff(tmp_path / "opera" / f"{name}_{key}.tif", grid, layer)

    write("T131-279916-IW1", GRID[:10], 0.9)
    write("T131-279916-IW1", GRID[:10], 0.1, [0] * 12 + [1, 2, 3, 255], made="20240101")
    write("T131-279917-IW1", GRID[6:], 0.1)
    write("T058-100000-IW2", GRID, 0.2)
    with Earthdata(tmp_path / "opera") as nasa:
        monkeypatch.setenv("STACFUSE_EARTHDATA_URL", nasa.api)
        monkeypatch.setenv("EARTHDATA_TOKEN", TOKEN)
        axis, power = load(place if place == "earthdata" else tmp_path / "opera", "opera-rtc")
    assert [track for _, track in axis.passes] == ["opera-rtc 131", "opera-rtc 58"]
    expected = np.stack([np.full((16, 16), 0.1), np.full((16, 16), 0.2)])
    expected[0, :6, 12:] = np.nan
    np.testing.assert_allclose(power, [expected, expected / 5], rtol=1e-5)
    assert place == "folder" or "/stac/ASF/search" in {request.path for request in nasa.requests}


def test_passes_that_tell_no_track_are_grouped_by_the_repeat_cycle(tmp_path, caplog):
    for day in ("0601", "0604", "0613"):
        write_tiff(tmp_path / f"s1_2021{day}_vv.tif", GRID, np.float32(0.1))
    products = {"mine": {"files": "s1_{date}_vv.tif", "vv": "image", "scale": 1, "resolution": 30}}
    first, second, third = (track for _, track in load(tmp_path, "mine", products=products)[0].passes)
    assert first == third != second
    assert "tell no track" in caplog.text
