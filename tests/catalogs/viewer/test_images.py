import io

import numpy as np
import pytest
from PIL import Image
from pyproj import Transformer
from rasterio.transform import rowcol

from catalogs.errors import CatalogError
from catalogs.result import open_result
from catalogs.viewer.description import describe
from catalogs.viewer.geography import Frame
from catalogs.viewer.images import draw
from catalogs.viewer.sampling import read_samples
from tests.support.known_result import COARSE_TIMES, DATES, make_series, publish, stored_values

WIDE = make_series(shape=(48, 4096 + 600), chunk=200)


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wide")
    publish(folder, WIDE, DATES[:2])
    return open_result(folder)


def frame_around(result, width, height):
    latitude, longitude = np.transpose(describe(result)["outline"])
    x, y = Transformer.from_crs(4326, "+proj=webmerc +over", always_xy=True).transform(longitude, latitude)
    return Frame(x.min() - 300, y.min() - 300, x.max() + 300, y.max() + 300, width, height)


def drawn_the_slow_way(series, path, time, frame):
    x = frame.left + (np.arange(frame.width) + 0.5) * (frame.right - frame.left) / frame.width
    y = frame.top - (np.arange(frame.height) + 0.5) * (frame.top - frame.bottom) / frame.height
    x, y = Transformer.from_crs(3857, series.crs, always_xy=True).transform(*np.meshgrid(x, y))
    rows, columns = (np.reshape(part, x.shape) for part in rowcol(series.geobox.transform, x.ravel(), y.ravel()))
    inside = (rows >= 0) & (rows < series.shape[0]) & (columns >= 0) & (columns < series.shape[1])
    colours = series.arrays[path].colour(stored_values(series, path, time))[:, rows * inside, columns * inside] * inside
    return np.dstack([*colours, 255 * (colours[0] > 0)])


def share_alike(result, path, time, frame):
    ours = np.asarray(Image.open(io.BytesIO(draw(result, [path], time, frame))).convert("RGBA"))
    slow = drawn_the_slow_way(result.manifest.series, path, time, frame)
    assert 0 < (slow[..., 3] > 0).mean() < 1
    return (np.abs(ours - slow).max(axis=2) <= 1).mean()  # Two neighbours on a ramp may share a palette entry.


@pytest.mark.parametrize(("path", "time"), [("ndvi", 1), ("ndvi_sd", 0), ("quality", 3), ("observations/coarse", 75)])
def test_each_screen_pixel_has_the_colour_of_the_ground_under_it(out, path, time):
    result = open_result(out)
    assert share_alike(result, path, time, frame_around(result, 330, 260)) > 0.999


@pytest.mark.parametrize(
    "place",
    [
        {"crs": "EPSG:32760", "transform": (30, 0, 816_000, 0, -30, 8_140_000)},  # Fiji, across 180°.
        {"crs": "EPSG:3031", "transform": (30, 0, -2_400_000, 0, -30, 1_300_000)},  # North is far from up.
    ],
)
def test_any_grid_is_drawn_whole_and_in_its_place(tmp_path, place):
    publish(tmp_path, make_series(**place), DATES[:1])
    result = open_result(tmp_path)
    assert np.ptp(describe(result)["outline"], axis=0).max() < 1
    assert share_alike(result, "ndvi", 0, frame_around(result, 300, 300)) > 0.999


def test_a_view_beside_the_area_is_empty(out):
    image = Image.open(io.BytesIO(draw(open_result(out), ["ndvi"], 0, Frame(0, 0, 1e4, 1e4, 20, 10))))
    assert image.size == (20, 10)
    assert not np.asarray(image.convert("RGBA")).any()


@pytest.mark.parametrize("step", [1, 2, 4, 8, 16])
@pytest.mark.parametrize(("path", "time"), [("quality", 1), ("observations/coarse", COARSE_TIMES[0])])
def test_samples_cross_chunks_and_blocks(wide, path, time, step):
    samples = read_samples(wide, path, time, range(0, 48, step), range(3008, 4696, step))
    np.testing.assert_array_equal(samples, stored_values(WIDE, path, time)[::step, 3008::step])


def test_a_far_view_needs_only_the_overviews(tmp_path):
    series = make_series(shape=(64, 2048), chunk=512)
    file = tmp_path / publish(tmp_path, series, DATES[:1]).items[0].files["ndvi"].key
    result = open_result(tmp_path)
    result.store.clear(result.manifest.cube)
    file.write_bytes(file.read_bytes()[:-500])
    samples = read_samples(result, "ndvi", 0, range(0, 64, 4), range(0, 2048, 4))
    np.testing.assert_array_equal(samples, stored_values(series, "ndvi", 0)[::4, ::4])


def test_a_far_view_is_drawn_in_its_place(wide):
    # Thinned to every second pixel, the squares' edges stay where they are.
    assert share_alike(wide, "ndvi", 1, frame_around(wide, 2400, 100)) > 0.995


def test_a_block_without_an_item_is_empty(tmp_path):
    publish(tmp_path, WIDE, DATES[:1], WIDE.blocks()[1:])
    samples = read_samples(open_result(tmp_path), "ndvi", 0, range(0, 48, 2), range(0, 4696, 2))
    assert (samples[:, :2048] == WIDE.layers[0].nodata).all()
    np.testing.assert_array_equal(samples[:, 2048:], stored_values(WIDE, "ndvi", 0)[::2, 4096::2])


@pytest.mark.parametrize("content", [None, b"", b"<html>Sorry</html>"])
def test_a_lost_file_is_an_error_rather_than_a_gap(own_out, content):
    result = open_result(own_out)
    file = own_out / result.manifest.items[0].files["ndvi"].key
    file.unlink() if content is None else file.write_bytes(content)
    with pytest.raises(CatalogError, match=file.name):
        read_samples(result, "ndvi", 0, range(0, 150, 2), range(0, 200, 2))
