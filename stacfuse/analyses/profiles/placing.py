"""Which pixels of a result each field takes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from odc.geo.geobox import GeoBox
from pyproj import Transformer

from catalogs.areas import Field, area_mask
from catalogs.areas.geometry import WGS84, move
from fusion_core.growth import Footprint
from fusion_core.tiling import Window

_NOWHERE = Footprint(Window(0, 0, 0, 0), np.zeros((0, 0), np.uint8))
# A field is whole if no more than this share of it lies beyond the grid.
_MOST_BEYOND = 0.01


class Placed(NamedTuple):
    footprint: Footprint
    is_small: bool = False
    """It holds no pixel's centre, and takes the pixel that it lies in."""
    is_cut: bool = False
    """Part of it lies beyond the grid."""


def place_fields(fields: Sequence[Field], geobox: GeoBox) -> list[Placed]:
    """A field has the pixels whose centres it holds, as with ``--aoi``, whatever other fields it overlaps."""
    transformer, grid = Transformer.from_crs(WGS84, str(geobox.crs), always_xy=True), geobox.transform

    def in_pixels(longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = transformer.transform(longitude, latitude)
        return (x - grid.c) / grid.a, (y - grid.f) / grid.e

    outlines = move(shapely.segmentize([field.geometry for field in fields], 0.01), in_pixels)
    return [_place(field, outline, geobox) for field, outline in zip(fields, outlines, strict=True)]


def _place(field: Field, outline: shapely.Geometry, geobox: GeoBox) -> Placed:
    if not np.isfinite(shapely.get_coordinates(outline)).all():  # The far side of the world.
        return Placed(_NOWHERE)
    part = shapely.make_valid(outline).intersection(shapely.box(0, 0, *geobox.shape.xy))
    if not part.area:
        return Placed(_NOWHERE)
    is_cut = part.area < (1 - _MOST_BEYOND) * outline.area
    left, top, right, bottom = part.bounds
    window = Window(int(top), int(left), int(bottom) + 1, int(right) + 1).clip(geobox.shape.yx)
    footprint = Footprint.of(window, lambda strip: area_mask(field.geometry, geobox[strip.slices]))
    if footprint.pixels:
        return Placed(footprint, is_cut=is_cut)
    if part.area < outline.area / 2:  # It only grazes the grid.
        return Placed(_NOWHERE)
    column, row = map(int, part.point_on_surface().coords[0])
    return Placed(
        Footprint.of(Window(row, column, row + 1, column + 1), lambda _: np.ones((1, 1), bool)), is_small=True
    )
