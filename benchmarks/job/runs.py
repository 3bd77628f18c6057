"""Run the command in a process of its own, and measure that process alone."""

import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks.table import Row


class Cost(NamedTuple):
    wall: float
    cpu: float
    peak_gb: float
    stored_mb: float


class Estimates(NamedTuple):
    seconds: float
    reads: float
    writes: float
    megabytes: float


def run(out: Path, *flags: str, environment: dict[str, str] | None = None, checkout: Path | None = None) -> Cost:
    return cost_of("run", out, flags, environment, checkout)


def cost_of(
    verb: str, out: Path, flags: Sequence[str], environment: dict[str, str] | None = None, checkout: Path | None = None
) -> Cost:
    shutil.rmtree(out, ignore_errors=True)
    command = [sys.executable, "-m", "stacfuse", verb, *flags, "--out", str(out)]
    settings = os.environ | {"PREFECT_API_URL": "", "PYTHONDONTWRITEBYTECODE": ""} | (environment or {})
    start = time.perf_counter()
    process = subprocess.Popen(
        command, cwd=checkout, env=settings, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )
    errors = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    wall = time.perf_counter() - start
    if status:
        sys.exit(errors)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    stored = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    return Cost(wall, usage.ru_utime + usage.ru_stime, peak / 1e9, stored / 1e6)


def estimates(*flags: str) -> Estimates:
    """What a dry run says."""
    text = subprocess.check_output([sys.executable, "-m", "stacfuse", "run", *flags, "--dry-run"], text=True)
    units = {"s": 1, "min": 60, "h": 3600, "kB": 1e-3, "MB": 1, "GB": 1e3, "TB": 1e6, "for": 1}

    def figure(before: str) -> float:
        number, unit = re.search(rf"{before} ([\d.,]+) (\w+)", text).groups()
        return float(number.replace(",", "")) * units[unit]

    return Estimates(*map(figure, ("Time +about", "Requests +about", "inputs, and", "items?, about")))


def estimate_row(name: str, foretold: float, measured: float, unit: str = "") -> Row:
    smaller, larger = sorted([foretold, measured])
    side = "under" if foretold < measured else "over"
    return Row(f"dry run: {name} ({side}estimated)", larger, smaller, 2, unit, "the smaller of the two", at_most=True)


def floor_seconds(archive: Path, url: str, result: Path, scratch: Path) -> float:
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    script = Path(__file__).with_name("floor.py")
    return float(subprocess.check_output([sys.executable, script, archive, url, result, scratch]))
