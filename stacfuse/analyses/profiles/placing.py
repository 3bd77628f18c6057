"""Which pixels of a result each field takes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely
from odc.geo.geobox import GeoBox
from pyproj import Transformer

from catalogs.areas import Field, area_mask
from catalogs.areas.geometry import WGS84, move, repaired
from fusion_core.growth import Footprint
from fusion_core.tiling import Window

_NOWHERE = Footprint(Window(0, 0, 0, 0), np.zeros((0, 0), np.uint8))
# A field is whole if no more than this share of it lies beyond the grid.
_MOST_BEYOND = 0.01
_FEWEST_CENTRES, _MOST_MISCOUNT, _LEAST_SHARE, _LARGEST_WEIGHTED_WINDOW = 16, 0.25, 0.02, 250_000


class Placed(NamedTuple):
    footprint: Footprint
    is_small: bool = False
    """It holds no pixel's centre, and takes the pixels that it lies in."""
    is_cut: bool = False
    """Part of it lies beyond the grid."""


def place_fields(fields: Sequence[Field], geobox: GeoBox) -> list[Placed]:
    """A field has the pixels whose centres it holds, as with ``--aoi``, whatever other fields it overlaps.

    Where those are too few to stand for it, it has every pixel that it touches, by the pixel's share inside.
    """
    transformer, grid = Transformer.from_crs(WGS84, str(geobox.crs), always_xy=True), geobox.transform

    def in_pixels(longitude: np.ndarray, latitude: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, y = transformer.transform(longitude, latitude)
        return (x - grid.c) / grid.a, (y - grid.f) / grid.e

    outlines = move(shapely.segmentize([field.geometry for field in fields], 0.01), in_pixels)
    return [_place(field, outline, geobox) for field, outline in zip(fields, outlines, strict=True)]


def _place(field: Field, outline: shapely.Geometry, geobox: GeoBox) -> Placed:
    if not np.isfinite(shapely.get_coordinates(outline)).all():  # The far side of the world.
        return Placed(_NOWHERE)
    part = repaired(outline).intersection(shapely.box(0, 0, *geobox.shape.xy))
    if not part.area:
        return Placed(_NOWHERE)
    is_cut = part.area < (1 - _MOST_BEYOND) * outline.area
    left, top, right, bottom = part.bounds
    window = Window(int(top), int(left), int(bottom) + 1, int(right) + 1).clip(geobox.shape.yx)
    footprint = Footprint.of(window, lambda strip: area_mask(field.geometry, geobox[strip.slices]))
    if not footprint.pixels and part.area < outline.area / 2:  # It only grazes the grid.
        return Placed(_NOWHERE)
    is_fair = footprint.pixels >= _FEWEST_CENTRES and abs(footprint.pixels / part.area - 1) <= _MOST_MISCOUNT
    if is_fair or (window.size > _LARGEST_WEIGHTED_WINDOW and footprint.pixels):
        return Placed(footprint, is_cut=is_cut)
    return Placed(_by_shares(part, window), is_small=not footprint.pixels, is_cut=is_cut)


def _by_shares(outline: shapely.Geometry, window: Window) -> Footprint:
    """``outline`` is in the pixels of the grid."""
    rows, columns = np.mgrid[window.slices]
    boxes, shares = shapely.box(columns, rows, columns + 1, rows + 1), np.zeros(window.shape)
    shapely.prepare(outline)
    touched = shapely.intersects(outline, boxes)
    shares[touched] = shapely.area(shapely.intersection(outline, boxes[touched]))
    # An outline along the pixels' edges leaves slivers beside them.
    is_inside = shares >= _LEAST_SHARE * shares.max()
    return replace(Footprint.of(window, lambda strip: is_inside[strip.within(window).slices]), shares=shares)
