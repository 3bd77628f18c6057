"""Score a method on the hidden pixels of a case."""

from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.cases import Case
from fusion_core import fuse

PROTOCOLS = ("dates", "gaps", "outage", "latest")
REFERENCE = "delta"
Z90 = 1.645


class Misses(NamedTuple):
    """The absolute error of every hidden pixel, and its predicted standard deviation (NaN where there is none)."""

    errors: np.ndarray
    sd: np.ndarray

    @property
    def mae(self) -> float:
        return float(self.errors.mean())

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))

    def cover(self, sds: float = Z90) -> float:
        return float(np.mean(self.errors <= sds * self.sd))


def misses(case: Case, protocol: str, method: str = "multiscale") -> Misses:
    """Empty if the case is too short for the protocol."""
    errors, spreads = [np.empty(0)], [np.empty(0)]
    for visible, coarse, truth in case.views(protocol):
        fused, hidden = fuse(visible, coarse, truth["time"].values, method), truth.notnull().values
        errors.append(np.abs(fused["ndvi"].values - truth.values)[hidden])
        spreads.append(fused["ndvi_sd"].values[hidden] if "ndvi_sd" in fused else np.full(hidden.sum(), np.nan))
    return Misses(np.concatenate(errors), np.concatenate(spreads))


def geometric_mean(ratios: list[float]) -> float:
    return float(np.exp(np.mean(np.log(ratios))))
