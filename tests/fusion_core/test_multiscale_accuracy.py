"""Floors under multiscale's accuracy, on real imagery and on the simulator."""

from datetime import date

import pytest

from benchmarks.accuracy import cases, coarse_series, robustness
from benchmarks.accuracy.scoring import REFERENCE, geometric_mean, misses
from fusion_core.methods.multiscale import MULTISCALE


@pytest.mark.parametrize(("protocol", "target"), [("dates", 0.845), ("gaps", 0.67), ("latest", 0.835)])
def test_the_real_cases_beat_the_reference_with_honest_intervals(shared, protocol, target):
    ratios = []
    for name in cases.REAL:
        case = cases.real(shared / "data", name)
        ours = misses(case, protocol)
        ratios.append(ours.mae / misses(case, protocol, REFERENCE).mae)
        assert 0.85 <= ours.cover() <= 0.96, name
    assert max(ratios) < 1.02
    assert geometric_mean(ratios) <= target


@pytest.mark.parametrize("protocol", ["dates", "gaps"])
@pytest.mark.parametrize(
    "name",
    [
        "forest, near infrared",
        "gwydir, noisy coarse",
        "gwydir, 32-pixel cells",
        "simulated, fine every 3 days",
        "tropics",
    ],
)
def test_the_hardest_made_cases_do_not_lose_to_the_reference(shared, name, protocol):
    case = (cases.STRESS | cases.SET_ASIDE)[name](shared / "data")
    assert misses(case, protocol).mae <= 1.02 * misses(case, protocol, REFERENCE).mae


def test_missed_cloud_raises_the_error_by_under_15_percent():
    without, with_cloud = robustness.missed_cloud_errors(seed=6)
    assert with_cloud < 1.15 * without


def test_smoothing_predicts_flagged_modis_series_better_than_lines_and_savitzky_golay(shared):
    errors = coarse_series.errors(coarse_series.flux_sites(shared / "data"))
    assert min(errors, key=errors.get) == "multiscale"


def test_inputs_beyond_the_margin_in_days_hardly_matter():
    case = cases.simulated(1, years=2, size=64).until(date(2022, 7, 31))
    assert robustness.window_differences(case, [MULTISCALE.margin(MULTISCALE.options()).days])[0] < 0.01
