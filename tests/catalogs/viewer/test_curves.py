import io
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from catalogs.errors import CatalogError
from catalogs.publishing.cube import Cube
from catalogs.result import open_result
from catalogs.simulation import simulate, write_catalog
from catalogs.storage import Store
from catalogs.viewer.curves import Curve, read_curve
from flows import run_job
from flows.job.file import load_job
from tests.support.known_result import (
    COARSE_TIMES,
    DATES,
    FINE_TIMES,
    FIRST_DAY,
    OBSERVATIONS,
    SEASONAL,
    degrees_of,
    make_series,
    publish,
    stored_values,
)

SERIES = make_series()


def as_evi2(layers):
    return tuple(layer.model_copy(update={"variable": "evi2"}) for layer in layers)


def stored(path, time, pixel):
    return int(stored_values(SERIES, path, time)[pixel])


@pytest.mark.parametrize("pixel", [(0, 199), (127, 128), (149, 0), (149, 199)])
def test_a_curve_holds_the_pixel_and_its_observations_on_their_true_days(out, pixel):
    curve = read_curve(open_result(out), *degrees_of(SERIES, *pixel))
    assert (curve.row, curve.column) == pixel
    assert curve.centre == pytest.approx(degrees_of(SERIES, *pixel), abs=1e-6)
    for name, scale in {"ndvi": 10_000, "ndvi_sd": 10_000, "quality": 1}.items():
        assert curve.values[name] == [stored(name, time, pixel) / scale for time in range(len(DATES))]
    clear = FINE_TIMES[0], FINE_TIMES[2]
    fine = [(FIRST_DAY + timedelta(time), stored("observations/fine", time, pixel) / 10_000) for time in clear]
    days = [FIRST_DAY + timedelta(time + stored("observations/coarse_lag", time, pixel)) for time in COARSE_TIMES]
    coarse = [stored("observations/coarse", time, pixel) / 10_000 for time in COARSE_TIMES]
    assert curve.observations["ndvi"] == {"fine": fine, "coarse": list(zip(days, coarse, strict=True))}


def test_the_curve_of_a_real_run_is_what_python_reads(tmp_path):
    season = date(2021, 5, 1), date(2021, 6, 15)
    simulation = simulate(32, *season)
    catalog = str(write_catalog(simulation, tmp_path / "inputs", all_bands=False))
    place = {"catalog": catalog, "bbox": simulation.bbox, "out": str(tmp_path / "out")}
    run_job(load_job(**place, start=season[0], end=season[1], method="delta"))
    result = open_result(tmp_path / "out")
    curve = read_curve(result, *degrees_of(result.manifest.series, 9, 20))
    np.testing.assert_allclose(curve.values["ndvi"], result.cube().ndvi[:, 9, 20], atol=1e-6)
    seen = result.observations("coarse")[:, 9, 20].dropna("time")
    days, values = zip(*curve.observations["ndvi"]["fine"], strict=True)
    np.testing.assert_allclose(values, simulation.truth(days).sel(x=seen.x, y=seen.y), atol=0.1)
    np.testing.assert_allclose([value for _, value in curve.observations["ndvi"]["coarse"]], seen, atol=1e-6)


def test_a_masked_pixel_has_no_values(out):
    curve = read_curve(open_result(out), *degrees_of(SERIES, 3, 3))
    assert curve.values["ndvi"] == [None] * len(DATES)
    assert curve.observations["ndvi"] == {"fine": [], "coarse": []}


@pytest.mark.parametrize("point", [(0, 111), (90, 0), (-45.7, -161), degrees_of(SERIES, 150, 5)])
def test_a_point_off_the_grid_has_no_curve(out, point):
    assert read_curve(open_result(out), *point) is None


def test_the_csv_has_a_row_for_each_day_and_loses_no_observation(out):
    values = {"ndvi": [0.5, -0.1, None, 0.7], "ndvi_sd": [0.01, 0.02, None, 0.04], "quality": [1, 2, None, 2]}
    twice = date(2021, 1, 3)
    seen = {"fine": [(DATES[0], 0.51)], "coarse": [(twice, 0.4), (twice, 0.45)]}
    curve = Curve(open_result(out), 20, 30, values, {"ndvi": seen})
    place = ",".join(map(str, curve.centre))
    assert curve.as_csv().splitlines() == [
        "date,ndvi,ndvi_sd,quality,fine_landsat,coarse_modis,latitude,longitude",
        f"2021-01-01,0.5,0.01,observed,0.51,,{place}",
        f"2021-01-03,,,,,0.4,{place}",
        f"2021-01-03,,,,,0.45,{place}",
        f"2021-02-10,-0.1,0.02,coarse_only,,,{place}",
        f"2021-03-22,,,,,,{place}",
        f"2021-05-01,0.7,0.04,coarse_only,,,{place}",
    ]


@pytest.mark.parametrize(
    ("changes", "headings"),
    [
        (SEASONAL, "mean amplitude phase change_date"),
        (
            {"layers": as_evi2(SERIES.layers), "observations": as_evi2(OBSERVATIONS)},
            "evi2 evi2_sd quality fine_landsat coarse_modis",
        ),
        (
            {"observations": (OBSERVATIONS[0].model_copy(update={"title": "=1+1,drone"}),)},
            "ndvi ndvi_sd quality fine__1_1_drone",
        ),
    ],
)
def test_the_csv_is_headed_by_what_it_holds(tmp_path, changes, headings):
    publish(tmp_path, make_series(**changes), DATES[:1])
    table = pd.read_csv(io.StringIO(read_curve(open_result(tmp_path), *degrees_of(SERIES, 50, 50)).as_csv()))
    assert list(table) == ["date", *headings.split(), "latitude", "longitude"]


@pytest.mark.parametrize("chunk", [8, 64, 200, 512])
@pytest.mark.parametrize("spread", [1, 3000, 32_000], ids=["flat", "noisy", "incompressible"])
def test_one_pixel_reads_as_its_whole_chunk_does(tmp_path, chunk, spread):
    random = np.random.default_rng(chunk)
    cube = Cube(Store.at(tmp_path), "cube", make_series(shape=(2 * chunk, chunk), chunk=chunk))
    image = random.integers(-spread, spread, (chunk, chunk)).astype(np.int16)
    cube.write(0, 0, iter([("ndvi", 0, image)]))
    for row, column in [(0, 0), (chunk - 1, chunk - 1), *random.integers(chunk, size=(20, 2)).tolist()]:
        assert cube.read_pixel("ndvi", 0, row, column) == image[row, column]
    assert cube.read_pixel("ndvi", 0, chunk, 0) == cube.series.layers[0].nodata


@pytest.mark.parametrize("kept", [0, 10, 5000, -100])
def test_a_chunk_cut_short_is_an_error(tmp_path, kept):
    cube = Cube(Store.at(tmp_path), "cube", make_series(shape=(512, 512), chunk=512))
    cube.write(0, 0, iter([("ndvi", 0, np.random.default_rng(0).integers(0, 3000, (512, 512), np.int16))]))
    file = tmp_path / cube.chunk_keys([("ndvi", 0)])["ndvi", 0][0]
    file.write_bytes(file.read_bytes()[:kept])
    with pytest.raises(CatalogError, match="cube"):
        [cube.read_pixel("ndvi", 0, row, 0) for row in range(0, 512, 16)]
