import subprocess
import sys
from datetime import date

import pytest

from catalogs.errors import CatalogError
from flows.job.file import load_job
from flows.job.model import Job
from fusion_core.methods import DEFAULT_METHOD
from stacfuse import _jobs
from stacfuse.cli import COMMANDS
from tests.support.jobs import stacfuse, succeed

BOX = (-93.7, -42.1, -93.5, -41.9)
TEXT = "name: Prés d'été\nbbox: [-93.7, -42.1, -93.5, -41.9]\nstart: 2021-04\nend: 2021\ntile-size: 256\nout: result\n"
REST = ["--start", "2021", "--end", "2021", "--out", "result"]


@pytest.fixture
def typed(monkeypatch):
    """The job that a command line describes."""

    def parse(*words):
        jobs = []
        monkeypatch.setattr(_jobs, "_run", lambda job, *_, **__: jobs.append(job))
        succeed("run", *words)
        return jobs[0]

    return parse


@pytest.fixture
def job_file(tmp_path):
    def write(text, encoding="utf-8"):
        path = tmp_path / "mes tâches" / "job.yaml"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(text.encode(encoding))
        return path

    return write


def test_the_defaults():
    job = load_job(bbox=BOX, start=2021, out="result")
    assert (job.catalog, job.fine, job.coarse) == ("planetary-computer", ("landsat-c2-l2",), "modis-13Q1-061")
    assert (job.step, job.method, job.loader) == (8, DEFAULT_METHOD, "stackstac")


@pytest.mark.parametrize(
    "words",
    [
        ["--bbox", "-93.7,-42.1,-93.5,-41.9"],
        ["--bbox=-93.7,-42.1,-93.5,-41.9"],
        ["--bbox", "-93.7", "-42.1", "-93.5", "-41.9"],
        ["--bbox", "-93.7,", "-42.1,", "-93.5,", "-41.9"],
        ["--bbox", "-93.7 -42.1 -93.5 -41.9"],
        ["--bbox", "[-93.7,", "-42.1,", "-93.5,", "-41.9]"],
    ],
)
def test_a_box_with_negative_numbers_however_it_is_typed(typed, words):
    assert typed(*words, *REST).bbox == BOX


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", " \t\n"])
def test_a_job_file_means_the_same_however_it_is_saved(job_file, encoding, newline):
    path = job_file(TEXT.replace("\n", newline), encoding)
    period = {"start": date(2021, 4, 1), "end": date(2021, 12, 31)}
    assert load_job(path) == Job(name="Prés d'été", bbox=BOX, **period, tile_size=256, out=str(path.parent / "result"))


def test_flags_win_and_displace_what_described_the_files_choice(job_file, typed):
    path = job_file(TEXT + "method: kalman\noptions: {mode: forward}\nskip_unreadable: true\n")
    job = typed(path, "--aoi", "field.kml", "--step", "4", "--no-skip-unreadable", "--fine", "hls", "--fine", "x,y")
    assert (job.bbox, job.aoi, job.step, job.skip_unreadable) == (None, "field.kml", 4, False)
    assert (job.fine, job.options, job.tile_size) == (("hls", "x", "y"), {"mode": "forward"}, 256)
    assert typed(path, "--method", "wa", "--option", "p=2.5").options == {"p": 2.5}
    assert typed(path, "--option", "a=1e-3").options == {"mode": "forward", "a": 0.001}


def test_paths_start_from_the_job_file_but_names_urls_and_shapes_do_not(job_file):
    path = job_file("aoi: POINT (1 2)\nstart: 2021\nout: s3://b/x\ncatalog: usgs\ncoarse_catalog: in/catalog.json\n")
    job = load_job(path)
    assert (job.aoi, job.out, job.catalog) == ("POINT (1 2)", "s3://b/x", "usgs")
    assert job.coarse_catalog == str(path.parent / "in" / "catalog.json")


@pytest.mark.parametrize("key", ["crs", "name", "out", "scheduler"])
def test_an_empty_value_is_called_that(key):
    with pytest.raises(CatalogError, match=f"^--{key} is empty"):
        Job.parse({"bbox": BOX, "start": 2021, "out": "out", key: ""})


def test_old_yaml_number_rules_do_not_apply(job_file):
    job = load_job(job_file(TEXT + "step: 010\noptions: {a: 1e-3, b: no, c: '5'}\ncron: 0 5 * * *\n"))
    assert (job.step, job.options, job.schedule) == (10, {"a": 0.001, "b": "no", "c": "5"}, "0 5 * * *")
    assert load_job(job_file(TEXT.replace("out: result", "out: 2021.10"))).out.endswith("2021.10")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (TEXT + "methd: kalman\n", r"Unknown key 'methd' in .*job.yaml. Did you mean 'method'\?"),
        (TEXT + "start: 2020\n", r"line 7: 'start' is given twice"),
        (TEXT + "tile_size: 64\n", r"'tile_size' is given twice"),
        (TEXT + "step: often\n", r"'often' for 'step' in .*job.yaml: it should be a valid integer"),
        (TEXT + "step: true\n", r"'step' in .* must be a number"),
        (TEXT + "step: 0\n", r"greater than or equal to 1"),
        (TEXT + "index: ndvii\n", r"Did you mean 'ndvi'\?"),
        (TEXT + "aoi: field.kml\n", r"The area is given twice"),
        (TEXT + "options:\n\tmode: forward\n", r"line 8.*Indent with spaces"),
        (TEXT + "schedule: */5 * * * *\n", r"line 7.*in quotes"),
        (TEXT + "products: {mine: {collection: c, ndvi: v}}\n", r"'products.mine.scale' in .* is missing"),
        (TEXT + "products: {mine: {colection: c}}\n", r"Did you mean 'collection'\?"),
        (TEXT.replace("2021-04", "01/04/2021"), r"'start' in .*ambiguous"),
        (TEXT.replace("2021-04", "2021-02-30"), r"February 2021 has days 1 to 28"),
        (TEXT.replace("2021-04", "2022"), r"is before the start.*Swap"),
        (TEXT.replace("Prés d'été", "../x"), r"'name'.*a letter first"),
        (TEXT.replace("out: result", "out:"), r"--out is missing"),
        ("", r"is empty"),
        ("- a\n- b\n", r"does not hold keys"),
        (
            "a: &a [x, x, x, x, x, x, x, x]\n"
            + "".join(f"{n}: &{n} [{f'*{p},' * 9}]\n" for p, n in zip("abcdefg", "bcdefgh", strict=True)),
            r"more than 200,000 values",
        ),
    ],
)
def test_a_faulty_job_file_gets_a_message_that_says_where(job_file, text, expected):
    with pytest.raises(CatalogError, match=expected):
        load_job(job_file(text))


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["rn"], "Did you mean 'run'?"),
        (["run", "--methd", "kalman"], "Did you mean --method?"),
        (["run", "missing.yaml"], "missing.yaml"),
        (["run", *REST], "No area is given"),
        (["run", "--bbox", "31.41,110.23,31.54,110.39", *REST], "swapped"),
        (["run", "--bbox", "430000,3470000,440000,3480000", *REST], "metres"),
        (["run", "--bbox", "1,1,2,2", *REST[:2], *REST[4:]], "--end is missing"),
        (["run", "--bbox", "1,1,2,2", *REST, "--method", "kalmann"], "Did you mean 'kalman'?"),
        (["run", "--bbox", "1,1,2,2", *REST, "--method", "kalman", "--option", "mod=forward"], "Did you mean 'mode'?"),
        (["run", "--bbox", "1,1,2,2", *REST, "--option", "forward"], "KEY=VALUE"),
        (["run", "--bbox", "1,1,2,2", *REST, "--fine", "landsat-c2"], "Did you mean 'landsat-c2-l2'?"),
        (["run", "--bbox", "-180,-90,180,90", *REST], "--max-area-km2"),
        (["run", "--bbox", "0,0,12,9", *REST, "--resolution", "1", "--dry-run"], "--max-pixels"),
        (["run", "--bbox", "0,0,1,1", *REST, "--max-pixels", "1e7"], "13,739,378 pixels"),
        (["run", "--bbox", "0,0,12,9", *REST, "--tile-size", "16", "--dry-run"], "Choose a larger one"),
        (["run", "--bbox", "1,1,2,2", *REST, "--start", "1950", "--step", "1"], "--max-dates"),
        (["run", "--bbox", "1,1,2,2", *REST, "--start", "2150", "--end", "2151"], "in the future"),
        (["run", "--bbox", "1,1,2,2", *REST, "--out", "ftp://127.0.0.1/x"], "s3://"),
        (["run", "--bbox", "1,1,2,2", *REST, "--out", "s3:/bucket/x"], "not a whole URL"),
    ],
)
def test_a_faulty_command_ends_in_one_message_before_any_search(words, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STACFUSE_PLANETARY_COMPUTER_URL", str(tmp_path / "none"))
    assert expected in stacfuse(*words).message
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(command):
    assert f"usage: stacfuse {command}" in succeed(command, "--help").out


def test_help_loads_no_heavy_library():
    script = """
import contextlib, sys
from stacfuse.cli import COMMANDS, main
for words in [[], *([name] for name in COMMANDS)]:
    with contextlib.suppress(SystemExit):
        main([*words, "--help"])
assert not {"numpy", "prefect", "rasterio", "shapely"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)


def test_a_job_shows_no_token():
    job = load_job(bbox=BOX, start=2021, out="result", catalog="https://me:hunter2@127.0.0.1/stac?token=hunter2")
    assert job.without_secrets()["catalog"] == "https://127.0.0.1/stac"
