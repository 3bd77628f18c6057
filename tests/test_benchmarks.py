"""Each benchmark's own command runs at a tiny size, and prints its figures. tests/flows/test_soak.py runs the soak."""

import os
import re
import runpy
import subprocess
import sys

import pytest

from tests.support.processes import ROOT, server_program

# The module, its arguments, and a line that it prints near its end.
COMMANDS = [
    ("benchmarks", "--only job --only variables --cache {scratch}", r"one worker, from disk, kalman +\| \d"),
    (
        "benchmarks.accuracy",
        "{data} --study real --study modis --plot {scratch}/a.png",
        r"flux_sites \| 0\.\d",
    ),
    ("benchmarks.changes", "{data}", r"1% \| 1 \| \d"),
    ("benchmarks.composites", "", r"max \| dekad \d+%"),
    ("benchmarks.field_profiles", "{data}", r"plots: 90 % intervals cover, pixels \d+%"),
    ("benchmarks.harmonics", "", r"amplitude \| \d+\.\d%"),
    ("benchmarks.kernels", "", r"inner loops in vector instructions +\| \d"),
    ("benchmarks.kernels.published", "", r"lmgm from August +0\.\d"),
    ("benchmarks.monte_carlo", "{data} --draws 2", r"valley.*\n(.*\n)+Combined is best at \d of 5"),
    ("benchmarks.seasons", "{data}", r"2021-11-30 False +\d"),
    ("benchmarks.sensors", "1", r"Landsat alone +-?0\.\d"),
    ("benchmarks.viewer", "", r"pixel's curve, CPU +\| \d"),
]


@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize(("module", "arguments", "expected"), COMMANDS, ids=[command[0] for command in COMMANDS])
def test_a_benchmark_runs(module, arguments, expected, shared, tmp_path, monkeypatch, capsys):
    words = [word.format(data=shared / "data", scratch=tmp_path) for word in arguments.split()]
    monkeypatch.setenv("TINY_BENCHMARKS", "1")
    monkeypatch.setattr(sys, "argv", [module, *words])
    runpy.run_module(module, run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(expected, printed), printed


def test_the_country_runs():
    server_program("weed", "SeaweedFS (on conda-forge, the package seaweedfs)")
    command, tiny = [sys.executable, "-m", "benchmarks.country", "--height=0.03"], {"TINY_BENCHMARKS": "1"}
    done = subprocess.run(command, cwd=ROOT, env=os.environ | tiny, capture_output=True, text=True)
    if "Skipped: " in done.stderr:
        pytest.skip(done.stderr.rpartition("Skipped: ")[2])
    assert re.search(r"the driver's peak memory +\| 0\.\d", done.stdout), done.stdout + done.stderr


def test_no_benchmark_is_left_out():
    sources = [path for path in (ROOT / "benchmarks").rglob("*.py") if "__main__" in path.name + path.read_text()]
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__main__") for path in sources}
    run_otherwise = {"benchmarks.country", "benchmarks.job.floor", "benchmarks.soak"}
    assert modules == {command[0] for command in COMMANDS} | run_otherwise
