"""What does not change: where the fields, woods, water and roads lie. Lengths are in 30 m pixels."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from scipy import ndimage

from catalogs.errors import CatalogError
from catalogs.simulation.chance import generator, patchy_noise, white_noise

MARGIN = 48  # Land beyond the Landsat raster, for the MODIS pixels around it.
INNER = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
_DISTRICT_SPACING = 85
_WOODED_SHARE = 0.11
_PIXELS_PER_PIVOT_GROUP = 60_000
_SMALLEST_FIELD = 12
_FLOODPLAIN_REACH = 13

Pixels = tuple[np.ndarray, ...]  # Rows and columns, which index an image.


class Cover(IntEnum):
    ARABLE = 0
    PIVOT = 1
    MEADOW = 2
    WOOD = 3
    WATER = 4


@dataclass(frozen=True, eq=False)
class Landscape:
    """Parcels and their texture. Images are (rows, columns) and include ``MARGIN`` on every side."""

    parcels: np.ndarray  # Each pixel's index into `cover`.
    cover: np.ndarray  # Each parcel's Cover.
    bare: np.ndarray  # NDVI with no leaves.
    vigour: np.ndarray  # Multiplies the parcel's greenness; near 0 on a road.
    lead: np.ndarray  # Days by which a pixel is ahead of its parcel.
    albedo: np.ndarray  # Brightness relative to average farmland.
    clearings: np.ndarray  # Indices of the parcels of wood that will be felled.
    burns: list[Pixels]  # The patches that will burn.
    floodplain: Pixels  # The low land along the river, without the river itself.

    def field_ids(self) -> np.ndarray:
        """Farmed parcels numbered from 1, without the margin; 0 for all else and for slivers."""
        parcels = inner(self.parcels)
        large = np.bincount(parcels.ravel(), minlength=len(self.cover)) >= _SMALLEST_FIELD
        is_field = large & (self.cover <= Cover.MEADOW)
        return (np.cumsum(is_field) * is_field).astype(np.int32)[parcels]


def inner(image: np.ndarray) -> np.ndarray:
    """``image`` without its margin."""
    return image[INNER]


def lay_out(size: tuple[int, int], seed: int, clearings: int, fires: int) -> Landscape:
    """The landscape for a raster of ``size``. Asking for clearings or fires changes nothing else."""
    shape = (size[0] + 2 * MARGIN, size[1] + 2 * MARGIN)
    rng = generator(seed, "landscape")
    parcels, roads = _divide(rng, shape)
    cover = np.where(rng.random(parcels.max() + 1) < 0.11, Cover.MEADOW, Cover.ARABLE)
    from_river = _distance_from_river(rng, shape)
    parcels, cover = _add_pivots(rng, parcels, cover, from_river)
    parcels, cover = _add_woods_and_water(rng, parcels, cover, from_river)

    kind = cover[parcels]
    roads *= np.isin(kind, (Cover.ARABLE, Cover.MEADOW))
    soil = patchy_noise(rng, shape, 30, 0.9)
    bare = np.array([0.16, 0.16, 0.2, 0.22, -0.12], np.float32)[kind] + 0.012 * soil
    albedo = np.array([1, 1, 1, 0.75, 0.22], np.float32)[kind] * (1 - 0.07 * soil)
    texture = 0.025 * soil + 0.03 * patchy_noise(rng, shape, 5) + 0.008 * white_noise(rng, shape)
    vigour = (1 + np.minimum(texture, 0.1)) * (1 - roads)
    lead = 2 * patchy_noise(rng, shape, 9).clip(-2, 2)

    burns = _place_burns(generator(seed, "burns"), kind, fires)
    reach = _FLOODPLAIN_REACH + 3 * patchy_noise(generator(seed, "floodplain"), shape, 25, 1.5)
    floodplain = np.nonzero((from_river < reach) & (kind != Cover.WATER))
    felled = _plant_clearings(generator(seed, "clearings"), parcels, cover, clearings)
    cover = np.append(cover, np.full(clearings, Cover.WOOD))
    return Landscape(parcels, cover, bare, vigour, lead, albedo, felled, burns, floodplain)


def _divide(rng: np.random.Generator, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Parcel indices, and the share of each pixel under a road. Each district has strips at its own angle."""
    vacant = np.ones(shape, bool)
    corners = np.mgrid[: shape[0] : _DISTRICT_SPACING, : shape[1] : _DISTRICT_SPACING].reshape(2, -1).T
    centres = np.minimum(corners + rng.integers(0, _DISTRICT_SPACING, corners.shape), np.subtract(shape, 1))
    vacant[tuple(centres.T)] = False
    nearest = ndimage.distance_transform_edt(vacant, return_distances=False, return_indices=True)
    districts = np.cumsum(~vacant, dtype=np.int32).reshape(shape)[tuple(nearest)]

    angle, grain = (
        rng.uniform(low, high, len(centres) + 1).astype(np.float32)[districts] for low, high in ((0, np.pi), (0.7, 1.5))
    )
    down, across = (np.indices(shape, np.int32) - nearest).astype(np.float32) / grain
    across += 0.8 * patchy_noise(rng, shape, 60, 2)
    strip_edges, field_edges = (np.cumsum(rng.uniform(*limits, 400)) for limits in ((11, 26), (6, 26)))
    strips = np.searchsorted(strip_edges, across * np.cos(angle) + down * np.sin(angle) + 400 + 37 * (districts % 97))
    along = down * np.cos(angle) - across * np.sin(angle) + 400 + rng.uniform(0, 4000, 401)[strips]
    keys = (districts.astype(np.int64) * 401 + strips) * 401 + np.searchsorted(field_edges, along)
    parcels = np.unique(keys, return_inverse=True)[1].reshape(shape).astype(np.int32)
    return parcels, np.maximum(0.85 * _borders(districts), 0.2 * _borders(strips))


def _borders(labels: np.ndarray) -> np.ndarray:
    return (ndimage.maximum_filter(labels, 2) != ndimage.minimum_filter(labels, 2)).astype(np.float32)


def _distance_from_river(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """The river runs from west to east, its heading swinging as a real meander's does."""
    steps = np.arange(0, 4 * shape[1], 0.5)
    phases = rng.uniform(0, 2 * np.pi, 3)
    swings = ((0.95, 19), (0.5, 31), (0.35, 83))
    heading = sum(swing * np.sin(steps / length + phase) for (swing, length), phase in zip(swings, phases, strict=True))
    columns, rows = np.cumsum(0.5 * np.cos(heading - 0.25)), np.cumsum(0.5 * np.sin(heading - 0.25))
    rows += MARGIN + 0.7 * (shape[0] - 2 * MARGIN) - rows[np.argmax(columns > shape[1] / 2)]
    inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    land = np.ones(shape, bool)
    land[rows[inside].astype(int), columns[inside].astype(int)] = False
    return ndimage.distance_transform_edt(land).astype(np.float32)


def _disc(row: int, column: int, radius: float) -> tuple[np.ndarray, np.ndarray]:
    reach = int(radius)
    down, across = np.nonzero(np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1]) <= radius)
    return row - reach + down, column - reach + across


def _add_pivots(
    rng: np.random.Generator, parcels: np.ndarray, cover: np.ndarray, from_river: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Irrigated circles in groups of up to four, away from the river and from each other."""
    area = inner(parcels)
    for _ in range(1 + area.size // _PIXELS_PER_PIVOT_GROUP):
        row, column = MARGIN + rng.integers(0, area.shape)
        radius = int(rng.integers(10, 14))
        for down, across in rng.permutation([(-1, -1), (-1, 1), (1, -1), (1, 1)])[: rng.integers(2, 5)]:
            disc = _disc(row + down * (radius + 1), column + across * (radius + 1), radius + 0.4)
            if from_river[disc].min() > 8 and not (cover[parcels[disc]] == Cover.PIVOT).any():
                parcels[disc] = len(cover)
                cover = np.append(cover, Cover.PIVOT)
    return parcels, cover


def _add_woods_and_water(
    rng: np.random.Generator, parcels: np.ndarray, cover: np.ndarray, from_river: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Woods take whole parcels where the land is poor, and line the river. Each stand keeps its parcel's outline."""
    poverty = patchy_noise(rng, parcels.shape, 55, 1.5)
    by_parcel = np.bincount(parcels.ravel(), poverty.ravel()) / np.maximum(np.bincount(parcels.ravel()), 1)
    wooded = by_parcel[parcels] >= np.quantile(by_parcel[inner(parcels)], 1 - _WOODED_SHARE)
    wooded |= from_river < 5.5 + 2.5 * patchy_noise(rng, parcels.shape, 14, 1.3)
    wooded &= cover[parcels] != Cover.PIVOT
    parcels[wooded] += len(cover)
    parcels[from_river < 2.1] = 2 * len(cover)
    return parcels, np.concatenate([cover, np.full(len(cover), Cover.WOOD), [Cover.WATER]])


def _plant_clearings(rng: np.random.Generator, parcels: np.ndarray, cover: np.ndarray, count: int) -> np.ndarray:
    """Mark ``count`` separate patches of 3 to 10 hectares, wholly inside woods, as new parcels. Returns those."""
    if count == 0:
        return np.arange(0)
    wood = np.pad(inner(cover[parcels] == Cover.WOOD), MARGIN)
    depth = ndimage.distance_transform_edt(wood)
    planted = 0
    for row, column in rng.permutation(np.argwhere(depth > 4.5)):
        radius = min(rng.uniform(3.2, 6), depth[row, column] - 1)
        if parcels[_disc(row, column, radius + 2)].max() < len(cover):
            parcels[_disc(row, column, radius)] = len(cover) + planted
            planted += 1
            if planted == count:
                return len(cover) + np.arange(count)
    raise CatalogError(f"The simulated woods have room for {planted} clearings, not {count}. Use a larger size.")


def _place_burns(rng: np.random.Generator, kind: np.ndarray, count: int) -> list[Pixels]:
    """``count`` separate patches of 3 to 10 hectares, on land that is green all summer: meadows first, then woods."""
    if count == 0:
        return []
    burns: list[Pixels] = []
    burnt = np.zeros(kind.shape, bool)
    for fuel in (Cover.MEADOW, Cover.WOOD):
        depth = ndimage.distance_transform_edt(np.pad(inner(kind == fuel), MARGIN))
        for row, column in rng.permutation(np.argwhere(depth > 4.5)):
            radius = min(rng.uniform(3.2, 6), depth[row, column] - 1)
            if not burnt[_disc(row, column, radius + 2)].any():
                burns.append(_disc(row, column, radius))
                burnt[burns[-1]] = True
                if len(burns) == count:
                    return burns
    raise CatalogError(
        f"The simulated meadows and woods have room for {len(burns)} fires, not {count}. Use a larger size."
    )
