import json
from datetime import date

import numpy as np
import pystac
import pytest
import rasterio

from catalogs.errors import CatalogError
from catalogs.simulation import radar, simulate, write_catalog
from catalogs.simulation.landscape import inner

MONSOON = date(2021, 7, 23), date(2021, 9, 30)


@pytest.fixture(scope="module")
def delta():
    return simulate(48, rice=True, monsoon=MONSOON)


def on_rice(delta):
    return delta.growth.crops(2021)[inner(delta.growth.landscape.parcels)] == "rice"


def test_rice_has_two_crops_and_the_monsoon_hides_the_second(delta):
    days = ["2021-07-08", "2021-04-18", "2021-06-15", "2021-08-27", "2021-11-01"]
    flooded, first, stubble, second, fallow = np.median(delta.truth(days).values[:, on_rice(delta)], axis=1)
    assert flooded < 0.12 < min(stubble, fallow) < 0.25
    assert min(first, second) > 0.7
    assert delta.fine().sel(time=slice(*MONSOON)).isnull().all()


def test_two_tracks_see_a_paddy_dark_when_flooded_and_bright_when_grown(delta):
    passes = delta.radar()
    assert dict(passes.sizes) == {"time": 61, "y": 48, "x": 48}
    assert set(passes["orbit"].values) == {51, 175}
    decibels = 10 * np.log10(passes["vh"].where(on_rice(delta)).median(("y", "x")))
    flooded, grown = (decibels.sel(time=day, method="nearest") for day in ("2021-07-10", "2021-08-27"))
    assert flooded < -22
    assert grown > -16


def test_speckle_has_the_looks_of_the_real_product_and_rain_brightens_bare_soil(delta):
    (day, track), *others = radar.passes(date(2021, 11, 1), date(2021, 12, 31))
    ratio = radar.acquire(delta.growth, day, track)[:, ::3, ::3] / radar.backscatter(delta.growth, day, track)
    assert (ratio.mean(), 1 / ratio.var()) == pytest.approx((1, 4.4), rel=0.1)
    soil = [np.median(radar.backscatter(delta.growth, one, track)[0, on_rice(delta)]) for one, _ in others]
    assert max(soil) > 1.3 * min(soil)


def test_radar_is_written_as_planetary_computer_serves_it_and_can_be_added(tmp_path):
    farm = simulate(16, date(2021, 6, 1), date(2021, 6, 20))
    write_catalog(farm, tmp_path, all_bands=False)
    catalog = pystac.Catalog.from_file(write_catalog(farm, tmp_path, all_bands=False, radar=True))
    items, passes = list(catalog.get_child("sentinel-1-rtc").get_items()), farm.radar()
    assert [item.properties["sat:relative_orbit"] for item in items] == passes["orbit"].values.tolist()
    with rasterio.open(items[1].assets["vh"].get_absolute_href()) as raster:
        assert (raster.res, raster.nodata, raster.dtypes) == ((10, 10), -32768, ("float32",))
        assert tuple(raster.bounds) == tuple(farm.geobox.boundingbox)
        np.testing.assert_allclose(raster.read(1).reshape(16, 3, 16, 3).mean(axis=(1, 3)), passes["vh"][1], rtol=1e-5)


def test_rice_is_another_catalog_and_other_simulations_keep_their_fingerprint(tmp_path):
    days = date(2021, 6, 1), date(2021, 6, 2)
    root = write_catalog(simulate(16, *days), tmp_path, all_bands=False)
    assert json.loads(root.read_text())["stacfuse:simulation"] == "76a0b7f5db24bf60"
    with pytest.raises(CatalogError, match="different catalog"):
        write_catalog(simulate(16, *days, rice=True), tmp_path)
