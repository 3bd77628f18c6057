"""Several variables in one job: their values, their inputs, how they are published, and what is refused."""

import json
import re
import shutil
from dataclasses import replace
from datetime import date

import numpy as np
import odc.stac
import pystac
import pytest
import rasterio

import stacfuse
from catalogs.publishing import Draft
from flows import load_job
from flows.job.request import Request
from flows.planning.layout import Layout
from flows.planning.looks import value_layer
from fusion_core.methods import find_method
from fusion_core.model import Recipe
from tests.support import jobs
from tests.support.archive import Archive, utm_grid, write_tiff
from tests.support.file_server import FileServer
from tests.support.jobs import assert_plain_cube_is_right, assert_same_values, stored, succeed
from tests.support.schemas import validate_catalog

PLACE = {"bbox": "1,1,1.1,1.1", "start": 2021, "end": 2021, "out": "out"}


@pytest.fixture
def quick(six_band_job, tmp_path):
    return six_band_job | {"method": "kalman", "out": tmp_path / "out", "progress": False}


def test_every_variable_is_near_the_truth_with_an_honest_interval(nine_variables, six_bands):
    cube = nine_variables.cube().load()
    truth = six_bands.true_bands(nine_variables.dates).sel(x=cube.x, y=cube.y)
    truth["ndmi"] = (truth.nir - truth.swir1) / (truth.nir + truth.swir1)
    truth["ratio"] = truth.nir / truth.red
    assert nine_variables.variables == ("ndvi", "blue", "green", "red", "nir", "swir1", "swir2", "ndmi", "ratio")
    for name, true in truth.items():
        misses = abs(cube[name] - true)
        assert misses.mean() < 0.2 * true.std(), name
        assert (misses < 1.645 * cube[f"{name}_sd"]).mean() > 0.8, name
    assert cube.ratio.max() > 10


def test_a_variable_among_nine_is_the_same_as_alone(nine_variables, six_band_job, tmp_path):
    succeed("run", **six_band_job, out=tmp_path / "ndvi")
    succeed("run", **six_band_job, variable="ndmi", out=tmp_path / "ndmi")
    together = stored(nine_variables.store.location)
    for path, alone in stored(tmp_path / "ndvi").items():
        np.testing.assert_array_equal(together[path], alone, path)
    for path in ("ndmi", "ndmi_sd"):
        np.testing.assert_array_equal(together[path], stored(tmp_path / "ndmi")[path])
    assert "ndvi, blue, red, nir, swir2, ratio with modis-13Q1-061" in nine_variables.summary
    assert "green, swir1, ndmi with modis-09A1-061" in nine_variables.summary


def test_items_name_their_bands_and_have_a_true_colour_picture(nine_variables, shared):
    out = nine_variables.store.location
    validate_catalog(out, shared)
    assert_plain_cube_is_right(out)
    items = [item.make_asset_hrefs_absolute() for item in pystac.read_file(f"{out}/collection.json").get_items()]
    assets, cube = items[0].assets, nine_variables.cube().isel(time=0)
    layers = {name + end for name in nine_variables.variables for end in ("", "_sd")}
    assert assets.keys() == layers | {"quality", "gap_days", "visual", "thumbnail"}
    assert assets["swir1"].extra_fields["bands"][0]["eo:common_name"] == "swir16"
    loaded = odc.stac.load(items[:1], ["swir1", "ratio"])
    for name, nodata in (("swir1", -(2**15)), ("ratio", -(2**31))):
        assert loaded[name].attrs["nodata"] == nodata
        np.testing.assert_allclose(loaded[name][0] * 1e-4, cube[name], rtol=1e-6)
    with rasterio.open(assets["visual"].href) as picture:
        for channel, band in zip(picture.read(), ("red", "green", "blue"), strict=True):
            np.testing.assert_allclose(0.3 * ((channel - 1) / 254) ** 1.6, cube[band].clip(0, 0.3), atol=0.0011)


def test_load_gives_the_same_variables(nine_variables, six_band_job):
    cube = stacfuse.load(**six_band_job, variables={"swir2": None, "ratio": "nir / red"}, progress=False)
    assert list(cube) == ["swir2", "swir2_sd", "ratio", "ratio_sd", "quality", "gap_days"]
    np.testing.assert_allclose(cube.ratio, nine_variables.cube().ratio, atol=6e-5)


def test_each_block_is_fetched_once_and_only_of_the_bands_in_use(quick):
    with FileServer(quick["catalog"].parent) as server:
        stacfuse.run(**quick | {"catalog": f"{server.url}/catalog.json"}, variables="ndvi,ndmi,nir,swir1", tile_size=32)
        paths = [request.path for request in server.requests if request.method == "GET" and ".tif" in request.path]
    # Each file is smaller than one request.
    assert len(paths) == len(set(paths))
    files = {path.rpartition("/")[2] for path in paths}
    assert {"swir16.tif", "sur_refl_b06.tif"} <= files
    assert not {"blue.tif", "green.tif", "swir22.tif", "sur_refl_b01.tif"} & files


def test_a_variable_that_no_coarse_product_gives_comes_from_the_fine_series(six_band_job, tmp_path):
    said = succeed("run", **six_band_job, variable="ndvi,ndmi", coarse="modis-13Q1-061", out=tmp_path / "both").out
    assert "ndmi from the fine series alone, since modis-13Q1-061 cannot give that" in said
    succeed("run", **six_band_job, variable="ndmi", coarse="none", out=tmp_path / "alone")
    np.testing.assert_array_equal(*(stacfuse.open(tmp_path / name).cube().ndmi for name in ("both", "alone")))


def test_a_catalog_without_the_added_product_is_used_as_it_is(six_band_job, tmp_path):
    archive = shutil.copytree(six_band_job["catalog"].parent, tmp_path / "archive")
    root = json.loads((archive / "catalog.json").read_text())
    (archive / "catalog.json").write_text(json.dumps(root | {"links": root["links"][:-1]}))
    job = six_band_job | {"catalog": archive, "variable": "ndmi", "out": tmp_path / "out"}
    assert "fine series alone" in succeed("check", **job).out
    said = succeed("run", **job).out
    assert "ndmi from the fine series alone, since the catalog has no modis-09A1-061" in said
    assert "Holes" not in said
    assert "has no modis-09A1-061" in jobs.stacfuse("run", **job, method="kalman", overwrite=True).message


def test_a_bad_pixel_of_one_band_masks_only_the_variables_that_use_it(tmp_path, shared):
    archive = Archive(tmp_path, shared)
    item, grid = archive.landsat(radsat=[0] * 16 + [1 << 5] * 16), utm_grid()
    write_tiff(archive.file(item, "swir16"), grid, np.uint16([[100]] * 16 + [[14_000]] * 16), 0)
    job = {"bbox": grid.extent.buffer(-40).to_crs(4326).boundingbox.bbox, "start": "2021-06-01", "end": "2021-06-01"}
    cube = stacfuse.load(**job, catalog=archive.catalog, coarse="none", method="nearest", variables="ndvi,ndmi")
    assert cube.ndvi.notnull().all()
    assert cube.ndmi.notnull().mean() == pytest.approx(0.25, abs=0.03)


def test_restarts_and_updates_give_what_one_run_gives(quick, tmp_path, monkeypatch):
    job, write_tile, begun = (
        quick | {"variables": ["swir1", "ndvi", "ratio=nir/red"], "tile_size": 32},
        Draft.write_tile,
        [],
    )

    def die_within_the_second_variable(draft, top, left, images, *rest):
        def until_then():
            for image in images:
                if len(begun) == 2 and image[0] == "swir1_sd":
                    raise KeyboardInterrupt
                yield image

        begun.append(top)
        write_tile(draft, top, left, until_then(), *rest)

    stacfuse.update(**job | {"end": "2021-06-30"})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(Draft, "write_tile", die_within_the_second_variable)
        stacfuse.update(**job, workers=1)
    stacfuse.update(**job | {"variables": job["variables"][::-1]})
    stacfuse.run(**job | {"out": tmp_path / "once", "tile_size": None})
    assert_same_values(job["out"], tmp_path / "once", units=10)
    assert_plain_cube_is_right(job["out"])
    assert stacfuse.open(job["out"]).dates[-1] == date(2021, 8, 21)
    for other in (["ndvi"], [*job["variables"], "nbr"], ["swir1", "ndvi", "ratio=red/nir"]):
        with pytest.raises(stacfuse.CatalogError, match=r"variables \(ndvi=.*, swir1, ratio=nir/red, not .*keeps its"):
            stacfuse.update(**job | {"variables": other})


def test_another_band_in_the_place_of_red_is_not_fused_with_ndvi():
    nbr = {
        "f": {"like": "landsat-c2-l2", "red": "swir22"},
        "c": {"like": "modis-13Q1-061", "red": "250m_16_days_MIR_reflectance"},
        "b05": {"like": "modis-09A1-061", "nir": "sur_refl_b05"},
        "evi": {"like": "modis-13Q1-061", "ndvi": "250m_16_days_EVI"},
    }
    (coarse,) = Request.resolve(load_job(**PLACE, products=nbr, fine="f", coarse="c")).coarse
    assert "ndvi" not in coarse.bands
    for keys in ({"fine": "f"}, {"coarse": "c"}, {"coarse": "evi"}, {"coarse": "b05"}):
        with pytest.raises(stacfuse.CatalogError, match="Two quantities cannot be fused"):
            Request.resolve(load_job(**PLACE, products=nbr, **keys))


def test_another_band_in_the_place_of_red_may_go_with_a_product_of_unknown_bands(caplog):
    own = {"collection": "mine", "red": "swir", "nir": "nir", "scale": 1}
    job = PLACE | {"catalog": "in", "fine": "f", "coarse": "c"}
    job["products"] = {"f": {"like": "landsat-c2-l2", "red": "swir22"}, "c": own}
    Request.resolve(load_job(**job))
    assert "Check that both hold the same quantity" in caplog.text
    with pytest.raises(stacfuse.CatalogError, match="Two quantities cannot be fused"):
        Request.resolve(load_job(**job, variables="ndvi"))


def test_a_steep_formula_is_stored_in_steps_that_show_its_usual_values():
    (variable,) = Request.resolve(load_job(**PLACE, variables="steep=(swir2 / nir) ** 5")).variables
    layer, bands = (
        value_layer(variable, "steep"),
        {"swir2": np.float32([0.1, 0.2, 1]), "nir": np.float32([0.2, 0.2, 0])},
    )
    np.testing.assert_allclose(layer.decode(layer.encode(variable(bands))), [1 / 32, 1, np.nan], atol=1e-3)


def test_a_later_variable_without_a_usable_coarse_value_is_named(quick, monkeypatch, caplog):
    monkeypatch.setattr(Recipe, "method", replace(find_method("linear"), region_pixels=32))
    monkeypatch.setattr("fusion_core.model.ENOUGH_PIXELS", 100)
    monkeypatch.setattr(Layout, "fitted_regions", property(lambda layout: frozenset(layout.regions.windows)))
    products = {"c": {"like": "modis-09A1-061", "swir1": {"asset": "sur_refl_b06", "valid": [-2, -1]}}}
    stacfuse.run(**quick | {"method": "linear"}, products=products, coarse="c", variables="ndvi,swir1")
    assert re.findall(r"usable in (\w+)", caplog.text) == ["swir1"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"variable": "ndxi"}, "Choose a band"),
        ({"variable": "a=open('x')"}, "not arithmetic"),
        ({"variable": "ndmi", "index": "evi2"}, "Write --variable evi2"),
        ({"variable": ""}, "is empty"),
        ({"variable": "ndmi", "coarse": "MOD13Q1", "method": "kalman"}, "No coarse product of the job gives ndmi"),
        ({"variable": "red", "method": "wa", "option": "bands=true"}, "cannot give red"),
        ({"index": "evi2", "method": "wa", "option": "bands=true"}, "cannot give evi2"),
    ],
)
def test_mistakes_get_a_message(keys, message):
    assert message in jobs.stacfuse("run", **PLACE, **keys).message
