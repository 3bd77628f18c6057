"""Files whose coordinate system is vague or absent."""

import numpy as np
import pytest
import rasterio
from affine import Affine

from catalogs.access import opening
from catalogs.access.lattice import canonical_crs
from catalogs.errors import UnreadableInputs
from catalogs.grid import output_grid
from catalogs.loading import load_fine
from tests.support.archive import AREA, NDVI, find, read_options, utm_grid

GRID = utm_grid(size=16, edge=0)
HLS = (
    'PROJCS["UTM Zone 33, Northern Hemisphere",GEOGCS["Unknown datum based upon the WGS 84 ellipsoid",'
    'DATUM["Not specified (based on WGS 84 spheroid)",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433]],PROJECTION["Transverse_Mercator"],PARAMETER["latitude_of_origin",0],'
    'PARAMETER["central_meridian",15],PARAMETER["scale_factor",0.9996],PARAMETER["false_easting",500000],'
    'PARAMETER["false_northing",0],UNIT["metre",1],AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
)


def rewrite(folder, crs, shift=0):
    for path in folder.rglob("*.tif"):
        with rasterio.open(path) as file:
            pixels, profile = file.read(), file.profile
        profile |= {"crs": crs, "transform": Affine.translation(shift, 0) @ profile["transform"]}
        with rasterio.open(path, "w", **profile) as file:
            file.write(pixels)


@pytest.mark.parametrize(
    ("text", "code"),
    [
        (HLS, 32633),
        (HLS.replace('"false_northing",0', '"false_northing",10000000'), 32733),
        ("+proj=utm +zone=13 +ellps=WGS84 +units=m +no_defs", 32613),
        (HLS.replace("6378137,298.257223563", "6378388,297").replace("WGS 84", "International"), None),
        (HLS.replace('"metre",1', '"foot",0.3048'), None),
    ],
    ids=["north", "south", "proj", "another ellipsoid", "feet"],
)
def test_an_unknown_datum_on_the_ellipsoid_of_wgs84_is_wgs84(text, code):
    assert canonical_crs(text) == (f"EPSG:{code}" if code else text)


@pytest.mark.parametrize("states_a_grid", [True, False])
def test_hls_gives_a_grid_with_a_code_and_each_file_is_opened_once(archive, monkeypatch, states_a_grid):
    item = archive.hls("S30")
    item["properties"] = {key: value for key, value in item["properties"].items() if not key.startswith("proj:")}
    if states_a_grid:
        grid = utm_grid(edge=0)
        item["properties"] |= {"proj:epsg": 32633, "proj:shape": grid.shape.yx, "proj:transform": grid.transform[:6]}
    rewrite(archive.folder, HLS)
    found = find(archive.catalog, "hls")
    assert str(output_grid(AREA, found).crs) == "EPSG:32633"
    opened, attempt = [], opening._attempt
    monkeypatch.setattr(opening, "_attempt", lambda asset, *rest: opened.append(asset.href) or attempt(asset, *rest))
    np.testing.assert_allclose(load_fine(found, GRID, read_options()).values, NDVI, atol=5e-4)
    assert len(opened) == len(set(opened)) == 3


def test_a_file_with_no_coordinate_system_takes_its_items_only_where_the_grids_agree(archive):
    archive.sentinel2()
    rewrite(archive.folder, None)
    values = load_fine(find(archive.catalog, "sentinel-2-l2a"), GRID, read_options()).values
    np.testing.assert_allclose(values, NDVI, atol=5e-4)
    rewrite(archive.folder, None, shift=60)
    with pytest.raises(UnreadableInputs, match="no coordinate system, and is not on its item's grid"):
        load_fine(find(archive.catalog, "sentinel-2-l2a"), GRID, read_options())
