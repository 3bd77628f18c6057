"""Which fine images a method is shown, and which it has to predict."""

from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import ndtri

from fusion_core.errors import FusionError
from fusion_core.tiling import Window

_CLOUD_WIDTH_PIXELS = 17
_CLOUD_WAVES = 64
_DEFAULT_COUNTS = 5


class NothingHidden(FusionError):
    """No trial could hide a clear pixel."""


class Clouds(NamedTuple):
    """Smooth random patches that cover about ``share`` of the ground."""

    share: float
    seed: tuple[int, int]

    def over(self, window: Window) -> np.ndarray:
        """True under cloud. A sum of waves depends on position alone, so no window shows what another hides."""
        random = np.random.default_rng(self.seed)
        down, across = random.normal(0, 1 / _CLOUD_WIDTH_PIXELS, (2, _CLOUD_WAVES))
        phases = random.uniform(0, 2 * np.pi, _CLOUD_WAVES)
        rows, columns = (np.arange(span.start, span.stop) for span in window.slices)
        thickness = (np.exp(1j * (np.outer(rows, down) + phases)) @ np.exp(1j * np.outer(across, columns))).real
        return thickness < ndtri(self.share) * np.sqrt(_CLOUD_WAVES / 2)


class Trial(NamedTuple):
    """One fit and one prediction. Images are given by their rising positions in the fine series."""

    shown: np.ndarray
    scored: np.ndarray
    clouds: Clouds | None = None
    """If given, the scored images are among those shown, and only what these clouds hide is scored."""
    until: float | None = None
    """If given, only the composites that had ended by this day are shown, and the radar passes up to it."""


@dataclass(frozen=True)
class LeaveOneOut:
    """Hide one whole image at a time: at most ``images`` of them, spread through the series, or all if None."""

    images: int | None = 10
    keeps_pixels: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _check_count("images", self.images)

    def trials(self, count: int, usable: np.ndarray, seed: int) -> list[Trial]:
        """The trials for a series of ``count`` images, of which the ``usable`` ones may be scored."""
        chosen = _spread(usable, self.images, seed)
        return [Trial(np.delete(np.arange(count), image), np.array([image])) for image in chosen]


@dataclass(frozen=True)
class CloudGaps:
    """Hide cloud-shaped patches, about ``share`` of one image at a time, and leave the rest of it in view."""

    images: int | None = 10
    share: float = 0.4
    keeps_pixels: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _check_count("images", self.images)
        if not 0 < self.share < 1:
            raise FusionError(f"The share hidden by clouds must lie between 0 and 1, not {self.share}.")

    def trials(self, count: int, usable: np.ndarray, seed: int) -> list[Trial]:
        return [
            Trial(np.arange(count), np.array([image]), Clouds(self.share, (seed, image)))
            for image in _spread(usable, self.images, seed)
        ]


@dataclass(frozen=True)
class MonteCarlo:
    """Show a random few images, ``draws`` times for each of the ``counts``, and score the others.

    One draw shuffles the images and shows the first so many for every count, so that counts differ by their images
    and less by chance. With ``scored``, only that many from the far end are predicted, the same for every count.
    By default the counts are up to five, from one image to as many as can be spared.
    """

    draws: int = 200
    counts: tuple[int, ...] | None = None
    scored: int | None = None
    keeps_pixels: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _check_count("draws", self.draws)
        _check_count("scored", self.scored)
        for count in self.counts or ():
            _check_count("counts", count)

    def trials(self, count: int, usable: np.ndarray, seed: int) -> list[Trial]:
        random = np.random.default_rng(seed)
        most = len(usable) - (self.scored or 1)
        counts = self.counts or np.geomspace(1, max(most, 1), _DEFAULT_COUNTS).round().astype(int).tolist()
        if max(counts) > most:
            raise FusionError(
                f"Only {len(usable)} fine images are clear enough, too few to show {max(counts)} and score "
                f"{self.scored or 1} more. Choose smaller counts or a longer period."
            )
        return [
            Trial(np.sort(order[:shown]), np.sort(order[-self.scored if self.scored else shown :]))
            for order in (random.permutation(usable) for _ in range(self.draws))
            for shown in sorted(set(counts))
        ]


@dataclass(frozen=True)
class Outage:
    """Hide every image of ``days`` days running, as a rainy season does: at most ``periods`` such spells, in turn."""

    periods: int | None = 4
    days: int = 90
    keeps_pixels: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _check_count("periods", self.periods)
        _check_count("days", self.days)

    def trials(self, image_days: np.ndarray, usable: np.ndarray, seed: int) -> list[Trial]:
        period = (image_days - image_days[usable[0]]) // self.days
        scored = np.unique(period[usable]).astype(int)
        if len(scored) < 2:
            raise NothingHidden(
                f"The clear images all lie within {self.days} days, so an outage would leave none of them. "
                "Choose a longer period."
            )
        return [
            Trial(np.flatnonzero(period != hidden), usable[period[usable] == hidden])
            for hidden in _spread(scored, self.periods, seed)
        ]


@dataclass(frozen=True)
class Latest:
    """Predict an image from the past alone, as a scheduled update must: at most ``images`` of them, in turn."""

    images: int | None = 10
    keeps_pixels: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _check_count("images", self.images)

    def trials(self, image_days: np.ndarray, usable: np.ndarray, seed: int) -> list[Trial]:
        if len(usable) < 2:
            raise NothingHidden("No clear image has an earlier one to be predicted from. Choose a longer period.")
        return [
            Trial(np.arange(image), np.array([image]), until=image_days[image])
            for image in _spread(usable[1:], self.images, seed)
        ]


Protocol = LeaveOneOut | CloudGaps | MonteCarlo | Outage | Latest


def trials_of(protocol: Protocol, image_days: np.ndarray, usable: np.ndarray, seed: int) -> list[Trial]:
    """The trials for the images of ``image_days``, of which the ``usable`` ones may be scored."""
    if isinstance(protocol, Outage | Latest):
        return protocol.trials(image_days, usable, seed)
    return protocol.trials(len(image_days), usable, seed)


def _spread(images: np.ndarray, most: int | None, seed: int) -> list[int]:
    """One image at random from each stretch of the series. Even steps could land on the same season every year."""
    random = np.random.default_rng(seed)
    return [int(random.choice(stretch)) for stretch in np.array_split(images, min(most or len(images), len(images)))]


def _check_count(name: str, value: object) -> None:
    if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
        raise FusionError(f"'{name}' must be a whole number of at least 1, not {value!r}.")
