from collections import Counter

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import gaussian_kde

from fusion_core import FusionError
from fusion_core.growth import Footprint, field_profiles, whole_image_sd
from fusion_core.growth import fields as fields_module
from fusion_core.tiling import Window

DIMS = ("time", "y", "x")


def cube_of(values, **layers):
    dates = pd.Timestamp("2021-01-01") + pd.to_timedelta(np.cumsum(np.arange(len(values)) % 3 + 6), "D")
    layers = {name: (DIMS, np.broadcast_to(layer, values.shape)) for name, layer in layers.items()}
    return xr.Dataset({"ndvi": (DIMS, values.astype(np.float32)), **layers}, {"time": dates})


def footprint(mask):
    return Footprint.of(Window(0, 0, *mask.shape), lambda part: mask[part.slices])


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(fields_module, "_BLOCK_PIXELS", 32)
    monkeypatch.setattr(fields_module, "_BLOCK_DATES", 4)


@pytest.mark.usefixtures("small_blocks")
def test_overlapping_fields_across_blocks_match_plain_numpy():
    random = np.random.default_rng(0)
    values = random.beta(5, 2, (6, 120, 110)).astype(np.float32)
    values[random.random(values.shape) < 0.1] = np.nan
    quality = random.integers(1, 3, values.shape).astype(np.uint8)
    y, x = np.indices(values.shape[1:])
    masks = [np.hypot(y - 35, x - 30) < 15, (y > 30) & (y < 41) & (x > 9), y >= 0]
    cube = cube_of(values, quality=quality)
    profiles = field_profiles(cube, list(map(footprint, masks)))
    days = (cube.time - cube.time[0]).dt.days.values
    for (_, found), mask in zip(profiles.groupby("field"), masks, strict=True):
        found, own = found.squeeze("field"), values[:, mask].astype(float)
        mean, known = np.nanmean(own, axis=1), np.isfinite(own)
        np.testing.assert_allclose(found["mean"], mean)
        np.testing.assert_allclose(found["spread"], np.nanstd(own, axis=1))
        np.testing.assert_allclose(found["median"], np.nanmedian(own, axis=1), atol=2e-4 if mask.all() else 1e-7)
        np.testing.assert_equal(found["pixels"].values, known.sum(axis=1))
        np.testing.assert_allclose(found["observed_share"], np.mean(quality[:, mask] == 1, axis=1, where=known))
        np.testing.assert_allclose(found["difference"], [np.nan, *(mean[2:] - mean[:-2]), np.nan])
        np.testing.assert_allclose(found["slope"][1:-1], (mean[2:] - mean[:-2]) / (days[2:] - days[:-2]))
        assert found["uncertainty"].isnull().all()


@pytest.mark.parametrize("pixels", [300, 20_000])
def test_the_mode_is_the_top_of_the_density(pixels):
    random = np.random.default_rng(1)
    values = np.where(np.arange(pixels) % 5 < 3, random.normal(0.8, 0.03, pixels), random.uniform(0.1, 0.7, pixels))
    found = field_profiles(cube_of(values[None, None]), np.ones((1, pixels), int))
    grid = np.linspace(0.7, 0.9, 201)
    slow = grid[gaussian_kde(values, 0.9 * min(pixels, 4001) ** -0.2)(grid).argmax()]
    assert found["mode"].item() == pytest.approx(slow, abs=0.002)
    assert found["mode"] > found["median"] > found["mean"]


@pytest.mark.filterwarnings("error")
def test_one_pixel_a_flat_field_and_no_pixel():
    values = np.tile([[0.3, 0.5, 0.5, np.nan]], (3, 1, 1))
    found = field_profiles(cube_of(values, ndvi_sd=0.04), np.array([[1, 2, 2, 4]])).isel(time=1)
    for name in ("mean", "median", "mode"):
        np.testing.assert_allclose(found[name], [0.3, 0.5, np.nan, np.nan], 1e-6)
    np.testing.assert_allclose(found["uncertainty"], [0.04, 0.04, np.nan, np.nan], 1e-6)
    np.testing.assert_allclose(found["spread"], [0, 0, np.nan, np.nan], atol=1e-7)


@pytest.mark.parametrize("correlation", [0, 0.3, 1])
def test_the_uncertainty_is_that_of_errors_with_a_planted_correlation(correlation):
    random, shape = np.random.default_rng(2), (46, 200, 25)
    shared, own = random.normal(size=(*shape[:2], 1)), random.normal(size=shape)
    errors = 0.05 * (correlation**0.5 * shared + (1 - correlation) ** 0.5 * own)
    found = field_profiles(cube_of(0.5 + errors, ndvi_sd=0.05), np.indices(shape[1:])[0] + 1)
    expected = 0.05 * (correlation + (1 - correlation) / 25) ** 0.5
    assert found["uncertainty"].mean() == pytest.approx(expected, rel=0.06)
    assert (abs(found["mean"] - 0.5) < 1.645 * found["uncertainty"]).mean() == pytest.approx(0.9, abs=0.025)


@pytest.mark.usefixtures("small_blocks")
def test_five_thousand_fields_read_each_chunk_once_and_none_that_they_miss():
    reads = Counter()
    labels = np.zeros((160, 192), int)
    labels[:150, :100] = np.arange(1, 5001).reshape(50, 100).repeat(3, axis=0)

    def chunk(block, block_id=None):
        reads[block_id] += 1
        return block

    values = dask.array.from_array(np.tile(labels / 1e4, (5, 1, 1)), (1, 32, 32))
    found = field_profiles(cube_of(values.map_blocks(chunk, meta=np.empty((0, 0, 0)))), labels)
    assert reads == dict.fromkeys(np.ndindex(5, 5, 4), 1)
    np.testing.assert_allclose(found["median"][:, 4], np.arange(1, 5001) / 1e4, 1e-6)


@pytest.mark.parametrize(
    ("change", "labels", "message"),
    [
        (lambda cube: cube, np.ones((3, 3), int), "needs whole numbers"),
        (lambda cube: cube.rename(ndvi="mean"), np.ones((2, 2), int), "needs 'ndvi'"),
        (lambda cube: cube.isel(time=[1, 0]), np.ones((2, 2), int), "in order"),
    ],
)
def test_unusable_input_gets_a_message(change, labels, message):
    with pytest.raises(FusionError, match=message):
        field_profiles(change(cube_of(np.zeros((2, 2, 2)))), labels)


def test_the_error_of_whole_images_is_measured_and_no_field_averages_it_away():
    random, days = np.random.default_rng(0), np.arange(0, 1600, 16)
    place = {"time": pd.Timestamp("2021-01-01") + pd.to_timedelta(days, "D"), "y": range(16), "x": range(16)}
    ground = xr.DataArray(0.5 + random.uniform(0, 0.3, (16, 16)) * np.sin(days / 58)[:, None, None], place)
    coarse, haze = ground.coarsen(y=4, x=4).mean(), random.normal(0, 0.03, (len(days), 1, 1))
    fine = (ground + haze + random.normal(0, 0.05, ground.shape)).where(random.random(ground.shape) < 0.7)
    assert whole_image_sd(fine, coarse) == pytest.approx(haze.std(), rel=0.05)
    assert whole_image_sd(ground + days[:, None, None] / 1e4, coarse) < 0.001, "A slow drift can be foretold."
    assert whole_image_sd(ground[::4], coarse[50:]) < 0.006, "Images from before the coarse series tell nothing."
    assert whole_image_sd(fine[:, :8, :8], coarse) == whole_image_sd(fine, coarse[:0]) == 0
    cube = cube_of(fine.values, ndvi_sd=np.float32(0.05))
    assert (field_profiles(cube, np.ones((16, 16), int), image_sd=0.045)["uncertainty"] == 0.045).all()
