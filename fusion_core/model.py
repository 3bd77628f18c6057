"""Fit a method once, then predict tile by tile. Both the Python call and the pipeline go through here."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from fusion_core.errors import FusionError, NoClearPixel
from fusion_core.methods import WITHOUT_COARSE, find_method
from fusion_core.methods.base import Margin, Method, parse_options
from fusion_core.quality import Quality, classify, mark_radar, mark_snow
from fusion_core.sampling import sample_pixels
from fusion_core.scene import Scene
from fusion_core.tiling import Window

# The shear of a coarse grid is measured on the patches, and drifts a little across an area.
_REACH_ALLOWANCE = 1.1
INDEX_BOUNDS = (-1.0, 1.0)
ENOUGH_PIXELS = 2048
"""A region with fewer usable pixels, such as one that is all sea or cloud, is fitted with patches of other ground."""


class Source(Protocol):
    """Both series over a whole area, read a window at a time."""

    @property
    def shape(self) -> tuple[int, int]: ...

    def read(self, core: Window, pixels: int, cells: int) -> Scene:
        """``core`` with a margin of ``pixels`` inside the area, and of ``cells`` true coarse cells around that."""


class Fused(NamedTuple):
    """``(day, y, x)`` arrays: float32 values and standard deviations, NaN where the uint8 quality is NODATA."""

    values: np.ndarray
    sd: np.ndarray | None
    quality: np.ndarray


@dataclass(frozen=True)
class Recipe:
    """A method's name with checked options."""

    name: str
    options: Any
    bounds: tuple[float, float] | None = None
    """The values that the variable can have. If they are not given, what looks like an index is held to -1 and 1."""

    @classmethod
    def parse(cls, name: str, options: Mapping[str, object]) -> "Recipe":
        return cls(name, parse_options(name, find_method(name).options, options))

    @property
    def method(self) -> Method:
        return find_method(self.name)

    @property
    def margin(self) -> Margin:
        return self.method.margin(self.options)

    @property
    def needs_bands(self) -> bool:
        return self.method.needs_bands(self.options)

    def margin_pixels(self, cell_pixels: float, reach: float) -> int:
        """The margin in fine pixels, given a true cell's width and its :attr:`CellMap.reach`."""
        margin = self.margin
        whole_cells = margin.whole_cells * max(reach, cell_pixels) * _REACH_ALLOWANCE
        return margin.pixels + math.ceil(margin.cell_widths * cell_pixels + whole_cells)

    def require_bands(self, given: bool) -> None:
        if self.needs_bands and not given:
            raise FusionError(
                f"With these options {self.name} works on red and near infrared. Give both series a 'band' dimension "
                "with the labels 'red' and 'nir', or fuse only NDVI from Datasets that hold them."
            )

    def fit(self, patches: list[Scene]) -> "Model":
        """Fit the scene statistics on ``patches``: windows read with no margin but that of coarse cells."""
        self.require_bands(all(patch.fine.bands is not None and patch.coarse.bands is not None for patch in patches))
        if not _clear_pixels(patches):
            raise NoClearPixel(
                "The fine images have no clear pixel in this area, so there is no detail to fuse. "
                "Choose a longer period or a larger area."
            )
        if _lacks_coarse(patches):
            raise FusionError(
                "The coarse images have no usable value in this area. "
                "Check that they cover it, or choose a longer period."
            )
        reach = max(patch.cells.reach * patch.oversampling for patch in patches)
        pixels = self.margin_pixels(patches[0].cell_pixels, reach)
        bounds = self.bounds or (INDEX_BOUNDS if looks_like_an_index(patches) else None)
        return Model(self, self.method.fit(patches, self.options), pixels, bounds)

    def if_enough(self, patches: list[Scene]) -> list[Scene] | None:
        """The patches to fit a region on, or None if it needs those of other ground too."""
        if self.name in WITHOUT_COARSE:
            # The coarse series of other land would pull a region that has none to its own level.
            patches = [replace(patch, needs_coarse=False) for patch in patches]
        return patches if usable_pixels(patches) >= ENOUGH_PIXELS else None

    def read_patch(self, source: Source, window: Window) -> Scene:
        return source.read(window, 0, self.margin.coarse_cells)


@dataclass(frozen=True)
class Model:
    """A recipe with its scene statistics: all that a tile needs besides its own pixels."""

    recipe: Recipe
    statistics: Any
    margin_pixels: int
    bounds: tuple[float, float] | None
    """Values are held within these."""

    @property
    def radar_gain(self) -> float | None:
        """The share by which radar lowered the error on the run's own hidden images; None if that was not tested."""
        return self.recipe.method.radar_gain(self.statistics)

    def read_tile(self, source: Source, tile: Window) -> Scene:
        return source.read(tile, self.margin_pixels, self.recipe.margin.coarse_cells)

    def predict(self, scene: Scene, days: np.ndarray) -> Fused:
        """The core of ``scene`` on strictly increasing ``days``."""
        return self.predict_and_screen(scene, days)[0]

    def predict_and_screen(self, scene: Scene, days: np.ndarray) -> tuple[Fused, Scene]:
        """:meth:`predict`, and the scene with NaN in place of the fine values that the method did not use."""
        values, sd, screened, by_radar = self.recipe.method.predict(scene, days, self.statistics, self.recipe.options)
        used = scene if screened is None else replace(scene, fine=screened)
        quality = classify(used, days)
        mark_snow(quality, scene, days)
        if by_radar is not None:
            mark_radar(quality, used, days, by_radar)
        if self.bounds:
            np.clip(values, *self.bounds, out=values)
        unseen = quality[0] == Quality.NODATA
        if unseen.any():
            for layer in (values,) if sd is None else (values, sd):
                layer[:, unseen] = np.nan
        return Fused(values, sd, quality), used


def usable_pixels(patches: list[Scene]) -> int:
    """The most clear pixels that one image has, up to ENOUGH_PIXELS; none if a coarse series is lacking."""
    return _clear_pixels(patches) if patches and not _lacks_coarse(patches) else 0


def _clear_pixels(patches: list[Scene]) -> int:
    most = 0
    for images in zip(*(patch.fine.values for patch in patches), strict=True):
        most = max(most, sum(int(np.count_nonzero(np.isfinite(image))) for image in images))
        if most >= ENOUGH_PIXELS:
            return ENOUGH_PIXELS
    return most


def _lacks_coarse(patches: list[Scene]) -> bool:
    return patches[0].needs_coarse and not any(np.isfinite(patch.coarse.values).any() for patch in patches)


def looks_like_an_index(patches: list[Scene]) -> bool:
    values = np.concatenate(sample_pixels(patches, count=1000))
    return bool(np.count_nonzero(np.abs(values) > 1) <= 0.01 * np.count_nonzero(np.isfinite(values)))
