"""Run the speed benchmarks, each beside its peer, and print one table."""

import argparse
import tempfile
from pathlib import Path

from benchmarks import job, kernels, viewer
from benchmarks.job import scattered
from benchmarks.table import print_table

PARTS = {
    "kernels": lambda arguments: kernels.measure(arguments.shared),
    "job": lambda arguments: job.measure_cost(arguments.cache),
    "variables": lambda arguments: job.measure_variables(arguments.cache),
    "radar": lambda arguments: job.measure_radar(arguments.cache),
    "sample": lambda arguments: scattered.measure_sample(arguments.cache),
    "plots": lambda arguments: scattered.measure_plots(arguments.cache),
    "scaling": lambda arguments: job.measure_scaling(arguments.cache),
    "start": lambda arguments: job.measure_start(arguments.cache, arguments.against),
    "viewer": lambda _: viewer.measure(),
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--only", action="append", choices=PARTS, help="one part; repeat it for several")
parser.add_argument("--shared", type=Path, default=kernels.SHARED, help="the reference data (default: ../shared)")
parser.add_argument(
    "--cache",
    type=Path,
    default=Path(tempfile.gettempdir(), "stacfuse-benchmarks"),
    help="where the simulated archives are kept, about 4 GB (default: %(default)s)",
)
parser.add_argument("--against", type=Path, help="a checkout of another version, to time the small job beside")
arguments = parser.parse_args()
print_table([row for name in arguments.only or PARTS for row in PARTS[name](arguments)])
