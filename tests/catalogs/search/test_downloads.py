"""Downloads as they really come: Sentinel-2's products, AppEEARS' files, clips, archives and renamed copies."""

import gzip
import shutil
import tarfile
import zipfile

import numpy as np
import pytest
import shapely
from odc.geo.geobox import GeoBox

from catalogs.errors import CatalogError
from catalogs.loading import load_coarse, load_fine
from catalogs.search import Omissions
from catalogs.storage.connect import connect
from tests.support.archive import AREA, NDVI, NIR, SITE, find, modis_grid, read_options, utm_grid, write_tiff
from tests.support.downloads import write_granule, write_hls, write_landsat, write_safe

GRID = utm_grid(size=8, edge=0)
OTHER_SITE = (15.9, 45.2)
OTHER_AREA, OTHER_GRID = shapely.Point(OTHER_SITE).buffer(0.002).envelope, utm_grid(OTHER_SITE, size=8)
BOTH_AREAS = AREA | OTHER_AREA


def fine(catalog, product="landsat-c2-l2", grid=GRID, **options):
    return load_fine(find(catalog, product, **options), grid, read_options()).values


def coarse(catalog, product, grid=GRID, **options):
    return load_coarse(find(catalog, product, **options), grid, 0, read_options())


def assert_green(values, images=1):
    assert len(values) == images
    np.testing.assert_allclose(values, NDVI, atol=5e-4)


def pack(source, target, how):
    """Move a folder or a file into an archive. ``how`` is a zip's compression, or a mode of tarfile."""
    paths = sorted(source.rglob("*")) if source.is_dir() else [source]
    with zipfile.ZipFile(target, "w", how) if isinstance(how, int) else tarfile.open(target, how) as archive:
        for path in filter(lambda path: path.is_file(), paths):
            (archive.write if isinstance(how, int) else archive.add)(path, path.relative_to(source.parent))
    shutil.rmtree(source) if source.is_dir() else source.unlink()
    return target


SAFE_FORMS = {
    "unpacked": lambda safe: safe,
    "renamed": lambda safe: safe.rename(safe.with_name("june")),
    "zip": lambda safe: pack(safe, safe.with_suffix(".SAFE.zip"), zipfile.ZIP_STORED),
    "deflated zip": lambda safe: pack(safe, safe.with_suffix(".zip"), zipfile.ZIP_DEFLATED),
    "as curl names it": lambda safe: pack(safe, safe.with_name("$value"), zipfile.ZIP_STORED),
    "renamed in a zip": lambda safe: pack(
        safe.rename(safe.with_name("a")), safe.with_name("b.zip"), zipfile.ZIP_DEFLATED
    ),
}


@pytest.mark.parametrize("baseline", ["02.14", "05.00"])
@pytest.mark.parametrize("form", SAFE_FORMS)
def test_a_sentinel_product_is_read_with_its_own_offset(tmp_path, form, baseline):
    product = SAFE_FORMS[form](write_safe(tmp_path, baseline=baseline))
    for catalog in (tmp_path, product):
        assert_green(fine(catalog, "sentinel-2-l2a"))


def test_zipped_products_are_read_in_a_bucket(tmp_path, s3):
    bucket = s3.new_bucket()
    for day, form in (("20210603", "zip"), ("20210608", "deflated zip"), ("20210613", "as curl names it")):
        path = SAFE_FORMS[form](write_safe(tmp_path, day))
        connect(bucket).put(f"in/{path.name}", path)
    assert_green(fine(f"{bucket}/in", "sentinel-2-l2a"), images=3)


def test_sentinels_clouds_are_masked_and_a_later_baseline_is_preferred(tmp_path):
    write_safe(tmp_path, baseline="02.14", red=3000)
    write_safe(tmp_path, baseline="05.00")
    write_safe(tmp_path, "20210608", scl=9)
    assert len(find(tmp_path, "sentinel-2-l2a")) == 2
    clear, cloudy = fine(tmp_path, "sentinel-2-l2a")
    assert_green([clear])
    assert np.isnan(cloudy).all()


@pytest.mark.parametrize("baseline", ["02.14", "05.00"])
def test_a_users_own_processing_takes_its_offset_from_its_metadata(tmp_path, baseline):
    safe = write_safe(tmp_path, baseline=baseline)
    safe.rename(safe.with_name(safe.name.replace(f"N{baseline.replace('.', '')}", "N9999")))
    assert_green(fine(tmp_path, "sentinel-2-l2a"))


def test_bands_whose_offset_cannot_be_told_are_refused(tmp_path):
    (write_safe(tmp_path).rename(tmp_path / "june") / "MTD_MSIL2A.xml").unlink()
    with pytest.raises(CatalogError, match=r"_B04_10m.jp2: its offset is unknown"):
        find(tmp_path, "sentinel-2-l2a")


def write_appeears(folder, product, layers, day="doy2021145", area=1, grid=None):
    for layer, pixels in layers.items():
        write_tiff(folder / f"{product}_{layer}_{day}_aid{area:04}.tif", grid or modis_grid(), pixels)


def indices(size="250m", ndvi=7778, flags=2112):
    return {f"_{size}_16_days_NDVI": np.int16(ndvi), f"_{size}_16_days_VI_Quality": np.uint16(flags)}


@pytest.mark.parametrize("day", ["doy2021145", "doy2021145000000", "20210525T000000"])
@pytest.mark.parametrize(("product", "size"), [("MOD13Q1.061", "250m"), ("VJ113A1.002", "500_m")])
def test_appeears_files_are_read_in_degrees_too(tmp_path, product, size, day):
    grid = GeoBox.from_bbox((15.2, 45.1, 15.4, 45.3), 4326, resolution=1 / 480)
    layers = indices(size) | {f"_{size}_16_days_pixel_reliability": np.int8(0)}
    write_appeears(
        tmp_path, product, layers | {f"_{size}_16_days_composite_day_of_the_year": np.int16(150)}, day, 1, grid
    )
    cube = coarse(tmp_path, product[:7])
    assert_green(cube.values)
    assert (cube.observed == np.datetime64("2021-05-30")).all()


@pytest.mark.parametrize(("flags", "weight"), [(2112, 1), (2113, 0.5), (2114, 0), (2112 | 1 << 14, 0), (65535, 0)])
def test_without_the_reliability_the_flags_that_appeears_always_sends_are_used(tmp_path, flags, weight):
    write_appeears(tmp_path, "MOD13Q1.061", indices(flags=flags))
    assert (coarse(tmp_path, "modis-13Q1-061").weight == weight).all()


def test_appeears_files_with_no_flags_are_refused(tmp_path):
    write_appeears(tmp_path, "MOD13Q1.061", {"_250m_16_days_NDVI": np.int16(7778)})
    with pytest.raises(CatalogError, match=r"pixel_reliability.*Download them with all their layers"):
        find(tmp_path, "MOD13Q1")


def test_each_area_of_a_request_takes_its_own_cloud_flags(tmp_path):
    bands = {"sur_refl_b01_1": np.int16(500), "sur_refl_b02_1": np.int16(4000), "QC_250m_1": np.uint16(0)}
    for area, (site, cloud) in enumerate(((SITE, 0), (OTHER_SITE, 1)), 1):
        write_appeears(tmp_path, "MOD09GQ.061", bands, area=area, grid=modis_grid(site))
        state = {"state_1km_1": np.uint16(cloud)}
        write_appeears(tmp_path, "MOD09GA.061", state, area=area, grid=modis_grid(site, cells_per_tile=1200))
    assert_green(coarse(tmp_path, "MOD09GQ", area=BOTH_AREAS).values)
    assert np.isnan(coarse(tmp_path, "MOD09GQ", OTHER_GRID, area=BOTH_AREAS).values).all()


def number(source, target):
    for path in source.iterdir():
        path.rename(target / f"{path.stem} (1){path.suffix}")


def reprocess(source, _):
    for path in source.iterdir():
        path.rename(path.with_name(path.name.replace("20220101", "20230101")))


@pytest.mark.parametrize("size", [32, 200], ids=["as large", "larger"])
@pytest.mark.parametrize("then", [lambda *_: None, number, reprocess], ids=["two folders", "one folder", "reprocessed"])
def test_each_clip_of_a_scene_is_used_where_it_lies(tmp_path, size, then):
    write_landsat(tmp_path / "ours")
    write_landsat(tmp_path / "neighbour", grid=utm_grid(OTHER_SITE, size=size), red_value=NIR)
    then(tmp_path / "neighbour", tmp_path / "ours")
    for area in (AREA, BOTH_AREAS):
        assert_green(fine(tmp_path, area=area))
    for area in (OTHER_AREA, BOTH_AREAS):
        np.testing.assert_allclose(fine(tmp_path, grid=OTHER_GRID, area=area), np.zeros((1, 8, 8)), atol=1e-6)


def test_subsets_of_one_granule_are_each_used_where_they_lie(tmp_path):
    for name, site, ndvi in (("a", OTHER_SITE, 2000), ("b", SITE, 7778)):
        (tmp_path / name).mkdir()
        layers = {"500 m 16 days NDVI": np.int16(ndvi), "500 m 16 days pixel reliability": np.int8(0)}
        write_granule(tmp_path / name, "VJ113A1", {key: (2400, value) for key, value in layers.items()}, site=site)
    assert_green(coarse(tmp_path, "VJ113A1", area=BOTH_AREAS).values)
    np.testing.assert_allclose(coarse(tmp_path, "VJ113A1", OTHER_GRID, area=BOTH_AREAS).values, 0.2)


@pytest.mark.parametrize("pattern", ["*B4.TIF", "*"])
def test_a_broken_clip_is_not_taken_for_a_copy_of_the_neighbours(tmp_path, pattern):
    write_landsat(tmp_path / "ours")
    write_landsat(tmp_path / "neighbour", grid=utm_grid(OTHER_SITE))
    for path in (tmp_path / "ours").glob(pattern):
        path.write_text("<html>")
    with pytest.raises(CatalogError, match="LC08_L2SP_190028_20210601"):
        fine(tmp_path)


@pytest.mark.parametrize(
    "form",
    [
        "{} (1).tif",
        "{}(2).tif",
        "{} - Copy.tif",
        "{} copy 2.tif",
        "{}-1.tif",
        "{}.tif.1",
        "{}.tif?token=x",
        "{}",
        "{}.tif.txt",
    ],
)
def test_a_band_is_known_under_the_name_that_a_browser_gave_it(tmp_path, form):
    write_hls(tmp_path)
    for path in list(tmp_path.iterdir()):
        for sidecar in (f"._{path.name}", f"{path.name}.ovr"):
            write_tiff(tmp_path / sidecar, utm_grid(size=200), np.int16(1), driver="GTiff")
        path.rename(tmp_path / form.format(path.stem))
    assert_green(fine(tmp_path, "hls"))


@pytest.mark.parametrize("as_tar", [False, True])
def test_a_second_download_stands_in_for_one_that_broke(tmp_path, as_tar):
    write_landsat(tmp_path, as_tar=as_tar)
    path = next(tmp_path.glob("*.tar" if as_tar else "*B4.TIF"))
    shutil.copy(path, path.with_stem(f"{path.stem} (1)"))
    path.write_bytes(path.read_bytes()[: 2100 if as_tar else -20])
    assert_green(fine(tmp_path))


@pytest.mark.parametrize(
    ("name", "how"),
    [
        ("{}.tar.gz", "w:gz"),
        ("{}.tar", "w:gz"),
        ("{} (1).tar", "w"),
        ("{}", "w"),
        ("{}.zip", zipfile.ZIP_DEFLATED),
        ("download", "w:xz"),
        ("bulk.zip", zipfile.ZIP_STORED),
    ],
)
def test_an_archive_is_known_by_its_content(tmp_path, name, how):
    scene = write_landsat(tmp_path / "scene")
    pack(tmp_path / "scene", tmp_path / name.format(scene), how)
    assert_green(fine(tmp_path))


@pytest.mark.parametrize("how", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_zip_that_is_named_after_its_first_scene_gives_the_others_too(tmp_path, how):
    first = write_landsat(tmp_path / "all", "20190601", as_tar=True)
    write_landsat(tmp_path / "all", as_tar=True)
    write_landsat(tmp_path / "all", "20210617")
    pack(tmp_path / "all", tmp_path / f"{first}.zip", how)
    assert_green(fine(tmp_path), images=2)


def gzipped(path):
    path.with_name(f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes()))
    path.unlink()


@pytest.mark.parametrize(
    "change",
    [
        lambda path: path.rename(path.with_name("download")),
        lambda path: pack(path, path.with_name("order.zip"), 0),
        gzipped,
    ],
    ids=["renamed", "zipped", "gzipped"],
)
@pytest.mark.parametrize(("product", "size"), [("MOD13A1", "500m"), ("VJ113A1", "500 m")])
def test_a_granule_is_known_by_its_content(tmp_path, product, size, change):
    layers = {f"{size} 16 days NDVI": (2400, np.int16(7778)), f"{size} 16 days pixel reliability": (2400, np.int8(0))}
    change(write_granule(tmp_path, product, layers))
    assert_green(coarse(tmp_path, product).values)


@pytest.mark.parametrize(("name", "how"), [("{}.tar.gz", "w:gz"), ("{}.zip", 0), ("order.zip", 0), ("download", "w")])
def test_an_archive_of_scenes_that_is_cut_short_stops_the_search_or_is_listed(tmp_path, name, how):
    write_landsat(tmp_path, "20210617")
    path = pack(tmp_path / "scene", tmp_path / name.format(write_landsat(tmp_path / "scene")), how)
    path.write_bytes(path.read_bytes()[: 4000 if how == "w" else path.stat().st_size // 2])
    with pytest.raises(CatalogError, match=f"{path.name}: the archive is cut short"):
        find(tmp_path)
    assert len(find(tmp_path, omissions=(omissions := Omissions(skip_unreadable=True)))) == 1
    assert len(omissions.unreadable) == 1


def test_a_broken_archive_of_something_else_is_only_reported(tmp_path, caplog):
    write_landsat(tmp_path)
    (tmp_path / "letter.txt").write_text("Dear all")
    path = pack(tmp_path / "letter.txt", tmp_path / "letters.zip", zipfile.ZIP_STORED)
    path.write_bytes(path.read_bytes()[:50])
    assert_green(fine(tmp_path))
    assert "letters.zip: the archive is cut short" in caplog.text


def test_spare_copies_leave_a_scenes_version_as_it_is(tmp_path):
    """Files that were passed over when a result was made must not make its scenes look reprocessed."""
    scene = write_landsat(tmp_path / "a")
    write_landsat(tmp_path / "b", as_tar=True)
    (before,) = find(tmp_path)
    shutil.copytree(tmp_path / "a", tmp_path / "c")
    pack(tmp_path / "c", tmp_path / f"{scene}.tar.gz", "w:gz")
    band = next((tmp_path / "a").glob("*B4.TIF"))
    band.with_stem(f"{band.stem} (1)").write_bytes(band.read_bytes()[:-9])
    (after,) = find(tmp_path)
    assert (after.id, after.version, after.contents) == (scene, before.version, before.contents)


def test_a_broken_clip_of_one_farm_is_named_though_the_other_farm_has_its_own(tmp_path):
    scene = write_landsat(tmp_path / "ours")
    write_landsat(tmp_path / "neighbour", grid=utm_grid(OTHER_SITE))
    for path in (tmp_path / "neighbour").iterdir():
        path.write_text("<html>")
    assert_green(fine(tmp_path))
    with pytest.raises(CatalogError, match=f"neighbour/{scene}.*cut short or damaged"):
        find(tmp_path, area=BOTH_AREAS)
    assert_green(fine(tmp_path, area=BOTH_AREAS, omissions=(omissions := Omissions(skip_unreadable=True))))
    assert [name.partition("/")[0] for name in omissions.unreadable] == ["neighbour"]


@pytest.mark.parametrize("zipped_twice", [False, True])
def test_a_zip_that_is_named_after_its_first_sentinel_product_gives_the_others_too(tmp_path, zipped_twice):
    products = [write_safe(tmp_path / "all", day) for day in ("20190603", "20210603", "20210608")]
    for safe in products if zipped_twice else ():
        SAFE_FORMS["zip"](safe)
    pack(tmp_path / "all", tmp_path / f"{products[0].name}.zip", zipfile.ZIP_DEFLATED)
    assert_green(fine(tmp_path, "sentinel-2-l2a"), images=2)


@pytest.mark.parametrize(("ending", "how"), [("tar", "w"), ("tar.gz", "w:gz")])
def test_other_scenes_in_a_tar_that_is_named_after_one_are_counted(tmp_path, ending, how, caplog):
    first, second = (write_landsat(tmp_path / "all", day) for day in ("20210601", "20210617"))
    pack(tmp_path / "all", tmp_path / f"{first}.{ending}", how)
    assert len(find(tmp_path, omissions=(omissions := Omissions()))) == 1
    assert [record["ids"] for record in omissions.records()] == [[second]]
    assert "Rename it" in caplog.text
