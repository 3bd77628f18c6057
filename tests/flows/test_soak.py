"""A short slice of benchmarks/soak, by its own command."""

import subprocess
import sys

from tests.support.processes import ROOT, server_program


def test_half_a_year_of_updates_with_faults():
    server_program("weed", "SeaweedFS (on conda-forge, the package seaweedfs)")
    size = ["--updates=3", "--days=48", "--faults=30", "--seed=1", "--keep-seconds=15"]
    done = subprocess.run([sys.executable, "-m", "benchmarks.soak", *size], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    *rows, verdict = done.stdout.splitlines()
    figures = {name: float(value) for name, value in (row.rsplit(maxsplit=1) for row in rows)}
    assert verdict == "No promise was broken."
    assert figures["faults in all"] >= 30
    moments = ("killed just after a commit", "killed between a profile's tables", "killed in a folder's cube")
    assert min(figures[name] for name in (*moments, "updates killed", "reads of the newest revision")) > 0
    assert figures["final dates"] > 0
