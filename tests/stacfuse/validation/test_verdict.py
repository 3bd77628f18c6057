"""The verdict on made-up methods whose errors are known."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from fusion_core.methods import baselines
from fusion_core.methods.base import Estimate, Margin, Method, NoOptions
from fusion_core.model import Recipe
from fusion_core.validation import validate
from stacfuse.analyses.validation import Candidates
from stacfuse.analyses.validation.study import Study
from stacfuse.analyses.validation.verdict import verdict

NOISE = 0.02


def advice(monkeypatch, error, sd=None):
    """On noise around 0.5, where the baseline errs by more than the noise, a method that says 0.5 plus ``error``."""

    def predict(scene, days, statistics, options):
        values = np.full((len(days), *scene.core.shape), 0.5 + error, np.float32)
        return Estimate(values, sd and np.full_like(values, sd))

    stand_in = Method("", NoOptions, lambda *_: None, lambda _: Margin(), predict)
    monkeypatch.setattr(baselines, "DELTA", stand_in)
    monkeypatch.setattr("stacfuse.analyses.validation.study.BASELINES", ["nearest"])
    dates = np.arange("2021-01-01", "2021-03-01", 8, dtype="datetime64[D]").astype("datetime64[ns]")
    fine = xr.DataArray(np.random.default_rng(0).normal(0.5, NOISE, (8, 40, 40)), {"time": dates}, ("time", "y", "x"))
    recipes = {name: Recipe.parse(name, {}) for name in ("delta", "nearest")}
    plan, hidden = (
        SimpleNamespace(variables=[SimpleNamespace(title="NDVI")]),
        validate(fine, fine[:, ::8, ::8], recipes),
    )
    return " ".join(verdict(Study(plan, Candidates(recipes, {}), hidden, None, None, None)))


@pytest.mark.parametrize(
    ("error", "sd", "phrases"),
    [
        (0, NOISE, ["Use delta here", "off by 0.016", "under 0.033", "29% less", "that holds", "as it stands"]),
        (0, NOISE / 3, ["too small here: multiply it by about 3.0"]),
        (0, NOISE * 2, ["on the safe side here: multiply it by about 0.5"]),
        (0, None, ["It gives no uncertainty.", "it takes 100 to score them"]),
        (0.1, NOISE, ["Use nearest here", "none of the fusion methods", "the best method that does is delta"]),
    ],
)
def test_the_verdict_says_what_the_errors_are(monkeypatch, error, sd, phrases):
    text = advice(monkeypatch, error, sd)
    assert [phrase for phrase in phrases if phrase not in text] == [], text
