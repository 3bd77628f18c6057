"""Run the command in a process of its own, and measure that process alone."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple


class Cost(NamedTuple):
    wall: float
    cpu: float
    peak_gb: float
    stored_mb: float


def run(out: Path, *flags: str, environment: dict[str, str] | None = None) -> Cost:
    shutil.rmtree(out, ignore_errors=True)
    command = [sys.executable, "-m", "stacfuse", "run", *flags, "--out", str(out)]
    settings = os.environ | {"PREFECT_API_URL": ""} | (environment or {})
    start = time.perf_counter()
    process = subprocess.Popen(command, env=settings, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    errors = process.stderr.read()
    _, status, usage = os.wait4(process.pid, 0)
    wall = time.perf_counter() - start
    if status:
        sys.exit(errors)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    stored = sum(path.stat().st_size for path in out.rglob("*") if path.is_file())
    return Cost(wall, usage.ru_utime + usage.ru_stime, peak / 1e9, stored / 1e6)


def floor_seconds(archive: Path, url: str, result: Path, scratch: Path) -> float:
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir()
    script = Path(__file__).with_name("floor.py")
    return float(subprocess.check_output([sys.executable, script, archive, url, result, scratch]))
