"""The whole job, simulated: against the I/O floor, with more workers and latency, and at ten times the size."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks.job.archives import archive
from benchmarks.job.runs import estimate_row, estimates, floor_seconds, run
from benchmarks.size import each, sized
from benchmarks.table import Row
from tests.support.file_server import FileServer

METHODS = {"kalman": 1.5, "multiscale": 2.5}
_LATENCY = 0.05


def measure_cost(cache: Path) -> Iterator[Row]:
    """2048 × 2048 pixels and one year."""
    year = archive(cache, 2048, 2048)
    with tempfile.TemporaryDirectory() as scratch, FileServer(year.folder) as server:
        out, over_http = Path(scratch, "out"), year.flags(f"{server.url}/catalog.json")
        for method, target in each(METHODS.items()):
            _compile_kernels(cache, out, "--method", method)
            server.reset()
            near = run(out, *over_http, "--method", method)
            traffic = len(server.requests), server.bytes_sent / 1e6, server.most_fetches()
            server.reset()
            floor = floor_seconds(year.folder, server.url, out, Path(scratch, "floor"))
            yield Row(f"job over HTTP, {method}", near.cpu, floor, target, "CPU s", "the I/O floor", at_most=True)
            requests, megabytes, fetches = traffic
            print(f"{method}: {requests:,} requests, {megabytes:.0f} MB read, {near.stored_mb:.0f} MB written")
            foretold = estimates(*over_http, "--method", method, "--out", f"{scratch}/planned")
            # Each chunk is written once, and those of the fused dates are read again for the COGs.
            writes = sum(1 + (path.match("*.zarr/*/c/*/*/*")) for path in out.rglob("*") if path.is_file())
            yield estimate_row(f"time, {method}", foretold.seconds, near.wall, "s")
            yield estimate_row(f"requests for the inputs, {method}", foretold.reads, requests)
            yield estimate_row(f"requests for the output, {method}", foretold.writes, writes)
            yield estimate_row(f"storage, {method}", foretold.megabytes, near.stored_mb, "MB")
            yield Row(f"bytes read, {method}", megabytes, server.bytes_sent / 1e6, 2, "MB", "the floor", at_most=True)
            yield Row(f"most fetches of one block, {method}", fetches, 1, 2, "", "once", at_most=True)

            server.latency = sized(_LATENCY, 0)
            far = run(out, *over_http, "--method", method)
            server.latency = 0
            yield Row(f"50 ms a request, {method}", far.wall, near.wall, 2, "s", "no delay", at_most=True)
            from_disk = *year.flags(), "--method", method, "--workers"
            turns = [
                [*(run(out, *from_disk, count).wall for count in "12"), _two_at_once(Path(scratch), *from_disk, "1")]
                for _ in each(range(2))
            ]
            one, two, pair = map(min, zip(*turns, strict=True))
            yield Row(f"one worker, from disk, {method}", one, two, 1.8, "s", "two workers")
            print(f"{method}: two separate jobs at once have {2 * one / pair:.2f} times the speed of one.")


def measure_variables(cache: Path) -> Iterator[Row]:
    """Six bands and three indices beside NDVI alone, on 1024 × 1024 pixels and one worker."""
    year, nine = archive(cache, 1024, 1024, all_bands=True), "blue,green,red,nir,swir1,swir2,ndvi,ndmi,nbr"
    with tempfile.TemporaryDirectory() as scratch, FileServer(year.folder) as server:
        out, flags = Path(scratch, "out"), [*year.flags(f"{server.url}/catalog.json"), "--workers", "1"]
        _compile_kernels(cache, out)
        alone = run(out, *flags)
        server.reset()
        together = run(out, *flags, "--variable", sized(nine, "ndvi,ndmi"))
        yield Row("nine variables", together.cpu, alone.cpu, 6, "CPU s", "NDVI alone", at_most=True)
        yield Row("nine variables: most fetches of one block", server.most_fetches(), 1, 1, "", "once", at_most=True)
        yield Row("nine variables: peak memory", together.peak_gb, 1.5, 1, "GB", "the limit", at_most=True)


def measure_radar(cache: Path) -> Iterator[Row]:
    """A year with 61 passes at 10 m beside the same without, on 512 × 512 pixels and one worker."""
    year = archive(cache, 512, 512, radar=True)
    with tempfile.TemporaryDirectory() as scratch, FileServer(year.folder) as server:
        out, radar = Path(scratch, "out"), ("--radar", "sentinel-1-rtc")
        flags = [*year.flags(f"{server.url}/catalog.json"), "--workers", "1"]
        run(out, *archive(cache, 128, 128, radar=True).flags(), *radar)
        without = run(out, *flags)
        server.reset()
        cost, whole = run(out, *flags, *radar), sum(path.stat().st_size for path in year.folder.rglob("v[vh].tif"))
        print(f"With radar: {server.bytes_sent / 1e6:.0f} MB read. The radar's files hold {whole / 1e6:.0f} MB.")
        yield Row("with radar", cost.cpu, without.cpu, 2.5, "CPU s", "without", at_most=True)
        yield Row("with radar: peak memory", cost.peak_gb, 1.5, 1, "GB", "the limit", at_most=True)


def _compile_kernels(cache: Path, out: Path, *flags: str) -> None:
    """Run a small job, so that compiling is in no figure."""
    if sized(True, False):
        run(out, *archive(cache, 128, 128).flags(), *flags)


def _two_at_once(scratch: Path, *flags: str) -> float:
    """Their mean time. It shows what the machine's second core is worth."""
    with ThreadPoolExecutor(2) as pool:
        return sum(pool.map(lambda name: run(scratch / name, *flags).wall, "ab")) / 2


def measure_scaling(cache: Path) -> Iterator[Row]:
    """From 1024 × 1024 pixels and one year, on one worker."""
    larger = {"10 × the area": archive(cache, 2048, 5120), "10 × the dates": archive(cache, 1024, 1024, years=10)}
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "out")
        for method in each(METHODS):
            flags = "--method", method, "--workers", "1"
            _compile_kernels(cache, out, *flags)
            base = run(out, *archive(cache, 1024, 1024).flags(), *flags)
            for name, inputs in each(larger.items()):
                cost = run(out, *inputs.flags(), *flags)
                yield Row(f"{name}, {method}", cost.wall, base.wall, 11, "s", "1024² and a year", at_most=True)
                yield Row(f"{name}, {method}: peak memory", cost.peak_gb, 1.2, 1, "GB", "the limit", at_most=True)


def measure_start(cache: Path, against: Path | None) -> Iterator[Row]:
    """A small job with nothing compiled, and then again; then by turns with the checkout ``against``."""
    with tempfile.TemporaryDirectory() as scratch:
        out, kernels = Path(scratch, "out"), Path(scratch, "kernels")
        flags, fresh = archive(cache, 100, 100).flags(), {"NUMBA_CACHE_DIR": str(kernels)}
        first = run(out, *flags, environment=fresh)
        compiled = {path: path.stat().st_mtime_ns for path in kernels.rglob("*.nbc")}
        second = run(out, *flags, environment=fresh)
        again = sum(compiled.get(path) != path.stat().st_mtime_ns for path in kernels.rglob("*.nbc"))
        print(f"A 100² job takes {first.wall:.1f} s the first time, and {second.wall:.1f} s the second.")
        yield Row("kernels compiled by a second run", again, len(compiled), 0, "", "the first run", at_most=True)
        if against:
            turns = [[run(out, *flags, checkout=one).wall for one in (None, against)] for _ in range(8)]
            ours, theirs = map(median, zip(*turns[1:], strict=True))
            yield Row("a 100² job, once compiled", ours, theirs, 0.5, "s", "the other checkout", at_most=True)
