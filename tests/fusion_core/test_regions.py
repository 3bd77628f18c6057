from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from fusion_core import Quality, fuse, fusion
from fusion_core.methods import multiscale
from fusion_core.model import Fused
from fusion_core.regions import BLEND_PIXELS, Regions
from fusion_core.tiling import Window, tiles
from tests.support.fusion_inputs import dates, landscape

SIDE, DAYS = 128, [44, 92]


def blended(regions, tile_size, level):
    """The image in which each region predicts its own ``level``."""
    image = np.empty(regions.shape)
    for tile in tiles(regions.shape, tile_size):
        shapes = {region: (1, *regions.part(region, tile).shape) for region in regions.under(tile)}
        parts = [
            (region, Fused(np.full(shape, level(region), np.float32), None, np.full(shape, Quality.FUSED, np.uint8)))
            for region, shape in shapes.items()
        ]
        image[tile.slices] = regions.blend(tile, parts).values[0]
    return image


@given(st.integers(1, 400), st.integers(1, 400), st.integers(40, 300))
def test_a_blend_has_no_step_and_is_the_same_in_any_tiles(height, width, tile_size):
    regions = Regions((height, width), 100)
    assert sum(region.size for region in regions.windows) == height * width
    levels = {region: number % 2 for number, region in enumerate(regions.windows)}
    image = blended(regions, tile_size, levels.get)
    np.testing.assert_allclose(image, blended(regions, 400, levels.get), atol=1e-6)
    assert max(np.abs(np.diff(image, axis=axis)).max(initial=0) for axis in (0, 1)) < 0.51 / BLEND_PIXELS
    for region, level in levels.items():
        if min(region.shape) > 2 * BLEND_PIXELS:
            assert (image[region.grow(-BLEND_PIXELS).slices] == level).all()


@pytest.fixture
def lands(monkeypatch):
    """A desert, and east of it a wet forest, each a region."""
    monkeypatch.setattr(multiscale, "MULTISCALE", replace(multiscale.MULTISCALE, region_pixels=2 * SIDE))
    fine, coarse, truth = landscape((SIDE, 2 * SIDE))

    def drier(images):
        return images.where(images.x > fine.x[SIDE].item() - 15, 0.1 + 0.1 * images)

    return drier(fine), drier(coarse), drier(fine[:2].copy(data=truth(DAYS))).values


def test_a_desert_beside_a_forest_has_the_error_and_the_interval_of_a_job_of_its_own(lands):
    fine, coarse, truth = lands
    together = fuse(fine, coarse, dates(DAYS))
    inner = slice(BLEND_PIXELS, SIDE - BLEND_PIXELS)
    for half in (slice(0, SIDE), slice(SIDE, 2 * SIDE)):
        alone = fuse(fine[..., half], coarse, dates(DAYS)).isel(x=inner)
        ours, true = together.isel(x=half).isel(x=inner), truth[..., half][..., inner]
        assert abs(ours.ndvi - true).mean() < 1.03 * abs(alone.ndvi - true).mean()
        assert ours.ndvi_sd.mean().item() == pytest.approx(alone.ndvi_sd.mean().item(), rel=0.15)


def test_a_region_that_is_always_under_cloud_borrows_statistics_and_chunks_do_not_show(lands, monkeypatch):
    fine, coarse, truth = lands
    fine[..., :SIDE] = np.nan
    monkeypatch.setattr(fusion, "_EAGER_TILE_SIZE", 100)
    result = fuse(fine, coarse, dates(DAYS))
    desert = Window(0, 0, SIDE, SIDE - BLEND_PIXELS).slices
    assert (result.quality[:, *desert] == Quality.COARSE_ONLY).all()
    assert abs(result.ndvi - truth)[:, *desert].mean() < 0.05
    xr.testing.assert_allclose(fuse(fine.chunk(x=150), coarse, dates(DAYS)).compute(), result, atol=1e-5)


def test_a_quantity_that_is_no_index_is_not_held_to_1_in_a_region_where_it_is_low(lands):
    fine, coarse = (4 * images for images in lands[:2])
    oasis = np.s_[..., 40:46, 40:46]
    fine[oasis] += 2
    assert fuse(fine, coarse, dates(DAYS)).ndvi[oasis].mean() > 2


def test_a_region_with_no_coarse_values_keeps_its_own_level(lands):
    fine, coarse, truth = lands
    coarse = coarse.where(coarse.x > fine.x[SIDE].item() + 3000)
    result, desert = fuse(fine, coarse, dates(DAYS)), np.s_[..., : SIDE - BLEND_PIXELS]
    is_unseen = fine[desert].isnull().all("time")
    without_coarse = [Quality.NO_COARSE_DATA, Quality.EXTRAPOLATED, Quality.NEITHER_SENSOR]
    assert (result.quality[desert].isin(without_coarse) == ~is_unseen).all()
    assert (result.ndvi[desert].isnull() == is_unseen).all()
    assert abs(result.ndvi - truth)[desert].mean() < 0.02
