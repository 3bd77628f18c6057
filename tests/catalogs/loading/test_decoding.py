"""The compiled scaling, masks and indices, beside plain numpy."""

import numpy as np
import pytest

from catalogs.access.lattice import Window
from catalogs.access.opening import Asset, Opener
from catalogs.access.rasters import Raster
from catalogs.loading.decoding import Reading, decode
from catalogs.products import Layer, QualityRule
from tests.support.archive import read_options, utm_grid, write_tiff

LAYERS = {
    "red": Layer(asset="red", scale=2**-13, offset=-0.125, nodata=2000),
    "nir": Layer(asset="nir", scale=2**-13, valid=(500, 7000)),
}


@pytest.mark.parametrize("shape", [(1, 1), (3, 17), (64, 33)])
@pytest.mark.parametrize("tested", ["flags", "red"], ids=["a rule on flags", "a rule on a band"])
def test_scaling_and_masks_equal_plain_numpy(shape, tested):
    random = np.random.default_rng(0)
    red, nir, flags = random.integers(0, 40, (3, *shape)) * 250
    reading = Reading(None, LAYERS, (QualityRule(asset=tested, reject=(3000,)),), None)
    nir = np.where(random.random(shape) < 0.1, np.nan, nir)
    stored = {"red": red, "nir": nir, "flags": flags}
    images = decode(reading, {key: stored[key].astype(dtype) for key, dtype in reading.dtypes.items()})

    is_valid = (red != 2000) & (nir >= 500) & (nir <= 7000) & (stored[tested] != 3000)
    red, nir = red / 2**13 - 0.125, nir / 2**13
    red, nir = np.where(is_valid & (red >= -0.03) & (red <= 1), [red, nir], np.nan)
    expected, (red, nir) = {"red": red, "nir": nir}, np.maximum([red, nir], 0.005)
    expected |= {"ndvi": (nir - red) / np.maximum(nir + red, 0.03), "evi2": 2.5 * (nir - red) / (nir + 2.4 * red + 1)}
    for index, values in expected.items():
        np.testing.assert_allclose(read_options(index).variable(images), values, atol=1e-6)


@pytest.mark.parametrize(("dtype", "scale"), [("float32", 1), ("int16", 1e-4)])
def test_a_rule_on_a_band_changes_no_value_that_it_keeps(tmp_path, dtype, scale):
    grid, values = utm_grid(size=6)[:1], np.array([[-0.2, 0.5, 0, -0.3, -1, -1e-4]])
    stored = np.round(values / scale, 4).astype(dtype)
    write_tiff(tmp_path / "ndvi.tif", grid, stored, nodata=float(stored[0, 3]))
    rule = QualityRule(asset="ndvi", reject=(0,))
    reading = Reading(None, {"ndvi": Layer(asset="ndvi", scale=scale)}, (rule,), None)
    window = Window.of(str(grid.crs), grid.transform, grid.shape)
    pixels = Raster(Asset(str(tmp_path / "ndvi.tif"))).fetch(window, reading.dtypes["ndvi"], Opener())()
    expected = [[-0.2, 0.5, np.nan, np.nan, -1, -1e-4]]
    np.testing.assert_allclose(decode(reading, {"ndvi": pixels})["ndvi"], expected, atol=1e-6)


@pytest.mark.parametrize("test", [{"reject_bits": (1,)}, {"bits": (1, 1), "keep": {0: 1}}, {"keep": {1: 1, 4: 1}}])
def test_bits_and_codes_of_a_band_are_tested_as_those_of_flags_are(test):
    reading = Reading(None, {"ndvi": Layer(asset="ndvi", scale=0.1)}, (QualityRule(asset="ndvi", **test),), None)
    values = decode(reading, {"ndvi": np.float32([[1, 2, 3, 4, np.nan]])})["ndvi"]
    np.testing.assert_allclose(values, [[0.1, np.nan, np.nan, 0.4, np.nan]], atol=1e-6)


def test_a_code_names_a_negative_value_as_in_a_file_of_flags():
    rule = QualityRule(asset="ndvi", reject=(2**16 - 2000,))
    reading = Reading(None, {"ndvi": Layer(asset="ndvi", scale=1e-4)}, (rule,), None)
    values = decode(reading, {"ndvi": np.float32([[-2000, -1999, 2000]])})["ndvi"]
    np.testing.assert_allclose(values, [[np.nan, -0.1999, 0.2]], atol=1e-6)


def test_zero_in_every_band_is_fill_though_the_product_does_not_say_so():
    reading = Reading(None, {band: Layer(asset=band, scale=1e-4) for band in ("red", "nir")}, (), None)
    images = decode(reading, {"red": np.float32([[0, 0, 200]]), "nir": np.float32([[0, 3000, 0]])})
    np.testing.assert_allclose(read_options().variable(images), [[np.nan, 0.967, -0.5]], atol=1e-3)
