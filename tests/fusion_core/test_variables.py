"""Bands, published indices and formulas: their values, their bounds, and what is refused."""

import numpy as np
import pytest
import spyndex

from fusion_core import FusionError
from fusion_core.variables import BANDS, REFLECTANCE, Band, parse_variables
from fusion_core.variables.published import published_indices

CROP = {"blue": 0.04, "green": 0.08, "red": 0.05, "nir": 0.4, "swir1": 0.2, "swir2": 0.1}


def value(text, **bands):
    (variable,) = parse_variables([text])
    return variable({name: np.float32([band]) for name, band in (CROP | bands).items()}).item()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("NDVI", 0.35 / 0.45),
        ("ndmi", 0.2 / 0.6),
        ("nbr", 0.6),
        ("swir2", 0.1),
        ("savi", 1.5 * 0.35 / 0.95),
        ("evi", 2.5 * 0.35 / 1.4),
        ("evi2", 2.5 * 0.35 / 1.52),
        ("arvi", 0.34 / 0.46),
        ("ndpi", (0.4 - 0.089) / (0.4 + 0.089)),
        ("bai", 1 / (0.05**2 + 0.34**2)),
        ("BaI", 0.05 + 0.2 - 0.4),
        ("ratio = NIR / red", 8),
        ("odd=-nir ** 2 × 1e3 − (-red)", -159.95),
    ],
)
def test_known_values(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-5)


def test_published_indices_without_constants_agree_with_spyndex():
    symbols = dict(zip(("B", "G", "R", "N", "S1", "S2"), CROP.values(), strict=True))
    plain = [name for name in published_indices() if set(spyndex.indices[name].bands) <= set(symbols)]
    assert len(plain) > 100
    for name in plain:
        expected = spyndex.computeIndex(name, {key: np.float64(band) for key, band in symbols.items()})
        assert value(name) == pytest.approx(expected, rel=1e-3, abs=1e-5, nan_ok=True), name


def test_no_value_passes_its_variables_bounds():
    random = np.random.default_rng(0)
    bands = {name: random.uniform(*REFLECTANCE, 20_000).astype(np.float32) for name in BANDS}
    formulas = ["a=nir / red", "b=(nir - red) ** 2", "c=(nir - red) ** -1", "d=(nir - red) ** 0.5", "e=2 ** (9 * nir)"]
    for variable in (*published_indices().values(), *parse_variables(formulas)):
        (low, high), values = variable.bounds, variable(bands)
        slack = 1e-5 * (high - low)
        assert low - slack <= np.nanmin(values) < np.nanmax(values) <= high + slack, variable.name
        assert low - slack <= variable.usual[0] < variable.usual[1] <= high + slack, variable.name


def test_dark_water_is_steadied_in_a_ratio_and_left_alone_in_a_sum():
    assert value("ndmi", nir=-0.01, swir1=0.002) == 0
    assert value("ratio=nir / red", red=-0.01) == pytest.approx(80)
    assert value("sum=nir + red / 2", red=-0.02) == pytest.approx(0.39)


def test_a_value_at_a_pole_is_missing():
    assert np.isnan(value("evi", blue=0.2266))


def test_a_band_need_not_be_reflectance():
    (celsius,) = parse_variables(["celsius=lst - 273.15"], BANDS | {"lst": Band("Temperature", (200, 350), "K")})
    assert celsius.bounds == pytest.approx((-73.15, 76.85))


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["x1=__import__('os').getcwd()"], "not arithmetic"),
        (["x1=nir.real"], "not arithmetic"),
        (["x1=nir if red else 1"], "not arithmetic"),
        (["x1=nir + 'a'"], "not arithmetic"),
        (["x1=nir + True"], "not arithmetic"),
        (["x1=nir # - red"], "cannot be read"),
        (["x1="], "cannot be read"),
        (["x1=nir\0"], "cannot be read"),
        (["x1=nir ^ 2"], r"with \*\*"),
        (["x1=" + "nir+" * 200 + "red"], "limit is 500"),
        (["x1=" + "-" * 400 + "nir"], "deep|cannot be read"),
        (["x1=nir * 9 ** 9 ** 9"], "no finite values"),
        (["x1=nir / 0"], "no finite values"),
        (["x1=nir * 1e999"], "smaller"),
        (["x1=nir * 1e25"], "too large or varies too little"),
        (["x1=nir * 1e-25"], "too large or varies too little"),
        (["x1=nir + 1e6"], "too large or varies too little"),
        (["x1=3"], "no band"),
        (["x1=nir / rde"], "'rde'. The bands are: blue"),
        (["nir / red"], "NAME=FORMULA"),
        (["red=nir"], "is a band"),
        (["quality=nir"], "its own use"),
        (["ndvi_sd=nir"], "its own use"),
        (["../a=nir"], "letters, digits"),
        (["a=nir", "A=red"], "Rename one"),
        (["ndrei"], "needs more than the bands"),
    ],
)
def test_mistakes_get_a_message(texts, message):
    with pytest.raises(FusionError, match=message):
        parse_variables(texts)


def test_an_unknown_name_lists_the_choices_and_guesses_none():
    with pytest.raises(FusionError, match=r"(?s)swir2.*nbr,.*ndmi,") as caught:
        parse_variables(["ndxi"])
    assert "Did you mean" not in str(caught.value)
