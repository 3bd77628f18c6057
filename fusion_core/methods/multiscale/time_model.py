"""What the fit has learnt about the dates, and the weights that it gives the images on any wanted days."""

from typing import NamedTuple

import numpy as np

from fusion_core.methods.multiscale.covariance import Covariance, Dates, Weights, krige


class TimeModel(NamedTuple):
    """It is the same in every tile. The first four arrays have an entry for each image that is kriged."""

    days: np.ndarray
    shares: np.ndarray
    """The share of the image that is clear."""
    levels: np.ndarray
    """The mean of the image's residual."""
    offsets: np.ndarray
    """o, what the image's satellite reads above the newest satellite."""
    covariance: Covariance
    coarse: Dates
    """What the coarse series shows on a close series of days, between which any other day is interpolated."""
    contrast_unit: float
    """What ``coarse.contrasts`` were divided by. It is 0 if there is no coarse series."""
    seen_days: np.ndarray
    """The days on which either sensor saw a fair part of the area."""
    land_variance: float
    """The variance among the pixels of one image."""
    filling_factor: float = 1.0
    kriging_factor: float = 1.0
    """These two multiply the variances of the filling and of the kriging. ``calibration`` finds them."""

    def on(self, days: np.ndarray) -> "WantedDays":
        dates = self.coarse.on(np.append(self.days, days))
        return WantedDays(days, ~np.isin(days, self.days), krige(dates, self.shares, self.covariance), dates, self)

    def without(self, is_left_out: np.ndarray) -> "TimeModel":
        """The model as it would be without some of the images."""
        kept: dict = {name: getattr(self, name)[~is_left_out] for name in ("days", "shares", "levels", "offsets")}
        if len(self.seen_days) > 1 and not self.contrast_unit:
            kept["seen_days"] = np.setdiff1d(self.seen_days, self.days[is_left_out])
        covariance = self.covariance._replace(nuggets=self.covariance.nuggets[:, ~is_left_out])
        return self._replace(covariance=covariance, **kept)


class WantedDays(NamedTuple):
    """The days to predict, and the images' weights on each. On an image's own day, that image has all the weight."""

    days: np.ndarray
    between: np.ndarray
    """``(day,)``: true on a day with no image, also before the first and after the last."""
    weights: Weights
    dates: Dates
    """What the coarse series shows on the images' days, and then on these."""
    model: TimeModel


def by_day(values: np.ndarray) -> np.ndarray:
    """``(day,)`` values in a shape that broadcasts over ``(day, y, x)``."""
    return values.astype(np.float32)[:, None, None]
