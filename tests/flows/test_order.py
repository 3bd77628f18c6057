"""The order of the tiles, which decides how much of the input they share."""

from types import SimpleNamespace

import pytest
import shapely

from flows.planning.layout import Layout
from flows.workers import LocalWorkers
from fusion_core.regions import Regions
from fusion_core.tiling import Window

PIXEL = 0.001


def layout_of(shape, tile_size, mask=None):
    series = SimpleNamespace(shape=shape, crs="EPSG:4326", transform=(PIXEL, 0, 0, 0, -PIXEL, 0))
    return Layout(series, mask, tile_size, Regions(shape, None), [])


def test_one_worker_takes_the_parts_in_their_order():
    done = []
    LocalWorkers(1).run(lambda _, part: part, None, range(120), done.append)
    assert done == list(range(120))


@pytest.mark.parametrize("tile_size", [128, 384, 512, 2048])
def test_a_neighbourhood_is_just_the_ground_of_a_run_of_tiles(tile_size):
    layout = layout_of((2500, 1300), tile_size)
    tiles, neighbourhoods = layout.tiles, layout.neighbourhoods
    for whole in set(neighbourhoods.values()):
        places = [place for place, tile in enumerate(tiles) if tile.overlap(whole).size]
        assert places == list(range(places[0], places[-1] + 1))
        assert {neighbourhoods[tiles[place]] for place in places} == {whole}
    assert sum(whole.size for whole in set(neighbourhoods.values())) == 2500 * 1300


def test_tiles_that_fill_no_rectangle_have_no_neighbourhood():
    without_a_corner = shapely.box(0, -1.024, 2.048, 0) - shapely.box(0.5, -1.1, 1.03, -0.5)
    layout = layout_of((1024, 2048), 512, without_a_corner)
    assert len(layout.tiles) == 7
    assert layout.neighbourhoods == dict.fromkeys(layout.tiles[3:], Window(0, 1024, 1024, 2048))
