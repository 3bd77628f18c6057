"""Switch off one part of the estimator at a time."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.accuracy.cases import Case, real
from benchmarks.accuracy.scoring import geometric_mean, misses
from fusion_core.methods.multiscale import (
    coarse,
    corrections,
    covariance,
    cross_validation,
    gaps,
    kriging,
    prior,
    time_model,
)


def _one_scale(*arguments: Any) -> covariance.Weights:
    found = covariance.krige(*arguments)
    found.images[:-1] = found.images[1]
    return found


_BY_DATE_ONLY = cross_validation._PRIOR_MIX * [1, 1, 1, 1, 1, 0, 0, 1, 1]

# What is left out, the protocol that it bears on, and the name to replace.
PARTS = [
    ("annual harmonics", "latest", (coarse, "YEAR_DAYS", np.inf)),
    ("learnt gains of the prior", "dates", (prior, "_GAIN_SDS", prior._GAIN_SDS * 1e-4)),
    ("weights for each scale", "dates", (time_model, "krige", _one_scale)),
    ("likeness of the coarse images", "dates", (cross_validation, "_PRIOR_MIX", _BY_DATE_ONLY)),
    ("local weights", "dates", (kriging, "add_products", lambda *_: None)),
    ("discounting outlying images", "latest", (cross_validation, "_FEWEST_TO_JUDGE", np.inf)),
    ("corrections of each image", "gaps", (corrections, "_RIDGE", 1e9)),
    ("spreading the misses of clear pixels", "gaps", (gaps, "_PASSES", ((0, 0, 0.0),))),
    ("keeping that to pixels that look alike", "gaps", (gaps, "_ALIKE_SDS", 1e9)),
]


def small_cases(data: Path) -> dict[str, Case]:
    return {
        "forest": real(data, "forest"),
        "gwydir": real(data, "gwydir"),
        "soy": real(data, "soy"),
        "flanders": real(data, "flanders"),
    }


def rises(cases: list[Case]) -> Iterator[tuple[str, str, list[float]]]:
    """For each part, the MAE without it over the MAE with it, case by case and then on average."""
    whole = {protocol: [misses(case, protocol).mae for case in cases] for protocol in ("dates", "gaps", "latest")}
    for name, protocol, replacement in PARTS:
        with patch.object(*replacement):
            ratios = [misses(case, protocol).mae / mae for case, mae in zip(cases, whole[protocol], strict=True)]
        yield name, protocol, [*ratios, geometric_mean(ratios)]
