import json
import shutil
from datetime import date

import pandas as pd
import pytest
import shapely
from distributed import LocalCluster

from catalogs.simulation import simulate, write_catalog
from flows.job.model import Job
from fusion_core.methods import BASELINES, METHODS
from stacfuse.analyses.validation import Candidates
from tests.support.browser import chromium
from tests.support.jobs import stacfuse, succeed

QUICK = {"images": 2, "draws": 0, "method": "kalman"}


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    world = simulate(48, date(2021, 5, 1), date(2021, 8, 31), seed=1)
    catalog = write_catalog(world, tmp_path_factory.mktemp("catalog"), all_bands=False)
    return {"catalog": catalog, "bbox": world.bbox, "start": "2021-06-01", "end": "2021-08-15"}


@pytest.fixture(scope="module")
def done(job, tmp_path_factory):
    out = tmp_path_factory.mktemp("validation")
    return out, succeed("validate", **job, out=out, draws=1, images=4, sweep="kalman.mode=forward,combined")


def test_every_method_gets_a_row_and_the_best_is_advised(done):
    out, outcome = done
    scores = pd.read_csv(out / "scores.csv")
    assert sorted(scores["method"]) == sorted(METHODS)
    assert set(scores["method"][scores["baseline"]]) == set(BASELINES)
    assert scores["mae"].is_monotonic_increasing
    assert ((scores["mae"] > 0) & (scores["mae"] <= scores["rmse"]) & (scores["gaps_mae"] > 0)).all()
    assert f"Use {scores['method'][0]} here: on 4 images that it was not shown" in outcome.out
    assert f"off by {scores['mae'][0]:.3f} NDVI" in outcome.out


def test_only_images_of_the_period_are_scored(done):
    images = pd.read_csv(done[0] / "images.csv")
    assert set(images["protocol"]) == {"leave-one-out", "cloud-gaps", "latest", "jumps"}
    assert images["date"].between("2021-06-01", "2021-08-15").all()


def test_the_error_at_real_jumps_is_in_the_summary_the_table_and_the_report(done):
    out, outcome = done
    best, page = pd.read_csv(out / "scores.csv").iloc[0], (out / "report.html").read_text()
    assert best["jumps_mae"] > best["mae"]
    assert 100 <= best["jumps_pixels"] < best["pixels"] / 2
    error, held = best["jumps_mae"], best["jumps_coverage_90"]
    assert f"At real jumps, it was off by {error:.3f}, and its 90% interval held {held:.0%}" in outcome.out
    assert f"a change of over {best['jumps_size']:.3g} " in outcome.out
    assert f"<td>{error:.4f}</td>" in page


def test_the_newest_date_and_an_outage_are_scored_on_a_cluster_as_they_are_here(job, tmp_path):
    settings = job | QUICK | {"start": "2021-05-01", "end": "2021-08-31"}
    outcome = succeed("validate", **settings, out=tmp_path / "here")
    assert "From the past alone" in outcome.out
    assert "Through 90 days" in outcome.out
    with LocalCluster(
        n_workers=1, processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None
    ) as cluster:
        succeed("validate", **settings, out=tmp_path / "there", scheduler=cluster.scheduler_address)
        assert cluster.workers[0].state.executed_count >= 8
    here, there = (pd.read_csv(tmp_path / name / "scores.csv").filter(like="mae") for name in ("here", "there"))
    assert (here[["latest_mae", "outage_mae"]] > 0).all(axis=None)
    pd.testing.assert_frame_equal(here, there)


def test_a_sweep_is_scored_on_the_images_of_the_ranking(done):
    scores, sweep = (pd.read_csv(done[0] / name, index_col="method")["mae"] for name in ("scores.csv", "sweep.csv"))
    assert sweep["kalman mode=combined"] == scores["kalman"] != sweep["kalman mode=forward"]


def test_the_report_needs_nothing_but_itself(done):
    with chromium() as browser:
        page, fetched = browser.new_page(viewport={"width": 390, "height": 800}), []
        page.on("request", lambda request: request.url.startswith("data:") or fetched.append(request.url))
        page.goto(address := (done[0] / "report.html").as_uri())
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 7
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        assert page.locator(".verdict h2").text_content() in done[1].out
    assert fetched == [address]


def test_an_aoi_limits_the_pixels_and_unreadable_items_can_be_skipped(job, tmp_path):
    catalog = shutil.copytree(job["catalog"].parent, tmp_path / "catalog")
    broken = sorted(catalog.glob("landsat*/*/red.tif"))[0]
    broken.write_bytes(b"damaged")
    spot = shapely.box(*job["bbox"]).centroid
    (tmp_path / "spot.geojson").write_text(json.dumps(shapely.geometry.mapping(spot)))
    settings = job | QUICK | {"catalog": catalog / "catalog.json", "out": tmp_path / "out", "bbox": None, "images": 1}
    settings |= {"aoi": tmp_path / "spot.geojson", "buffer": 90}
    assert "--skip-unreadable" in stacfuse("validate", **settings).message
    outcome = succeed("validate", **settings, skip_unreadable=True)
    assert f"Skipped {broken.parent.name}" in outcome.out
    assert "only a rough ranking" in outcome.out
    assert "it takes 100 to score them" in outcome.out
    assert 0 < pd.read_csv(tmp_path / "out" / "scores.csv")["pixels"].max() <= 32  # The grid has 49.


def test_a_long_period_is_cut_to_its_last_years_of_images(tmp_path):
    for start, end in ((date(2018, 6, 1), date(2018, 6, 30)), (date(2021, 6, 1), date(2021, 7, 31))):
        world = simulate(16, start, end, seed=1)
        catalog = write_catalog(world, tmp_path / "catalog", all_bands=False)
    settings = QUICK | {"catalog": catalog, "bbox": world.bbox, "start": 2018, "end": 2024, "images": 20}

    def years(**more):
        outcome = succeed("validate", **settings, **more, out=tmp_path / "out")
        return set(pd.read_csv(tmp_path / "out" / "images.csv")["date"].str[:4]), "--years" in outcome.err

    assert years() == ({"2021"}, True)
    assert years(years=4) == ({"2018", "2021"}, False)


def test_options_go_to_the_methods_that_they_were_meant_for():
    def modes(methods=(), **settings):
        job = Job.parse(
            {"bbox": "1,1,2,2", "start": "2021", "end": "2021", "out": "x", "options": {"mode": "forward"}, **settings}
        )
        return {
            name: getattr(one.options, "mode", None) for name, one in Candidates.choose(job, methods).ranked.items()
        }

    assert modes(["starfm", "kalman"]) == {"starfm": None, "kalman": "forward"} | dict.fromkeys(BASELINES)
    from_a_file = modes(method="kalman")
    assert list(from_a_file) == list(METHODS)
    assert [name for name, mode in from_a_file.items() if mode == "forward"] == ["kalman"]


def test_a_job_file_and_a_dry_run(job, tmp_path):
    settings = {**job, "catalog": str(job["catalog"]), "out": "out", "method": "kalman", "options": {"mode": "forward"}}
    (tmp_path / "job.yaml").write_text(json.dumps(settings))
    outcome = succeed("validate", tmp_path / "job.yaml", "--method", "STARFM", "--method", "wa,wp", "--dry-run")
    assert f"starfm, wa, wp, {', '.join(BASELINES)}\n" in outcome.out
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"method": "kalmann"}, "Did you mean 'kalman'"),
        ({"option": "mod=forward"}, "Did you mean 'mode'"),
        ({"sweep": "mode=forward"}, "METHOD.OPTION"),
        ({"sweep": "kalman.mode=sideways"}, "sideways"),
        ({"images": 0}, "at least 1"),
        ({"start": "2021-09-10", "end": "2021-09-20"}, "0 in the period"),
    ],
)
def test_mistakes_get_a_message_and_write_nothing(job, tmp_path, changes, message):
    assert message in stacfuse("validate", **job | QUICK | changes, out=tmp_path / "out").message
    assert not (tmp_path / "out").exists()


def test_somebody_elses_report_is_kept(job, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    assert "--overwrite" in stacfuse("validate", **job | QUICK, out=tmp_path).message
    assert (tmp_path / "report.html").read_text() == "mine"


def test_with_no_coarse_series_only_the_methods_that_need_none_are_compared(job, tmp_path):
    succeed("validate", **job, out=tmp_path, coarse="none", images=2, draws=1)
    scores = pd.read_csv(tmp_path / "scores.csv")
    assert sorted(scores["method"]) == ["linear", "multiscale", "nearest"]
    assert scores["mae"].between(0.001, 0.3).all()
    assert "with no coarse series" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("asked", [{"method": "multiscale,kalman"}, {"sweep": "kalman.mode=forward,backward"}])
def test_with_no_coarse_series_a_method_that_needs_one_is_refused(job, asked, tmp_path):
    assert "kalman needs a coarse series" in stacfuse("validate", **job, **asked, out=tmp_path, coarse="none").message
