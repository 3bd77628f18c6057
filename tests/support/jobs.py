"""Small jobs on the simulator, the command as a user runs it, and results as plain arrays."""

import contextlib
import io
import json
import logging
from dataclasses import dataclass

import numpy as np
import xarray as xr
from zarr.storage import LocalStore, ObjectStore

from catalogs.result import open_result
from catalogs.storage import Store
from stacfuse.cli import main

MOUNTAIN = {"bbox": "110.23,31.41,110.39,31.54", "start": "2015-01-01", "end": "2015-12-31", "step": 16}


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def message(self):
        """The one message of a command that failed."""
        assert self.status != 0, self.out
        assert "Traceback" not in self.err
        assert self.err.count("Error: ") <= 1
        return self.err.rpartition("Error: ")[2]


def flags(**settings):
    words = []
    for key, value in settings.items():
        text = ",".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
        words += [] if value is None else [f"--{key.replace('_', '-')}", *([] if value is True else [text])]
    return words


def stacfuse(*words, **settings):
    """Run the command in this process. Keywords become flags."""
    return outcome_of(lambda: main([*map(str, words), *flags(**settings)]))


def outcome_of(command):
    out, err = io.StringIO(), io.StringIO()
    try:
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            status = command()
    except SystemExit as stop:
        status = stop.code
    finally:
        # The command takes over these loggers, and later tests listen to them.
        for logger in map(logging.getLogger, ("catalogs", "flows", "fusion_core", "stacfuse")):
            logger.handlers, logger.propagate = [], True
    return Outcome(status, out.getvalue(), err.getvalue())


def succeed(*words, **settings):
    outcome = stacfuse(*words, **settings)
    assert outcome.status == 0, outcome.err
    return outcome


def stored(out):
    """Every array of a result's cube as stored integers, by path."""
    result = open_result(out)
    whole = [slice(0, length) for length in result.manifest.series.shape]
    return {
        path: np.stack([result.stored.read(path, time, *whole) for time in sorted(times)]).astype(np.int32)
        for path, times in result.manifest.slices.items()
    }


def assert_same_values(one, other, units=0):
    """Image by image, since a country's whole arrays would take longer to compare than to fuse."""
    first, second = results = open_result(one), open_result(other)
    assert first.manifest.slices.keys() == second.manifest.slices.keys()
    assert first.manifest.series.shape == second.manifest.series.shape
    whole = [slice(0, length) for length in first.manifest.series.shape]
    for path in first.manifest.slices:
        for times in zip(*(sorted(result.manifest.slices[path]) for result in results), strict=True):
            ours, theirs = (result.stored.read(path, time, *whole) for result, time in zip(results, times, strict=True))
            differs = ours != theirs
            misses = np.abs(ours[differs].astype(np.int32) - theirs[differs])
            assert misses.max(initial=0) <= (0 if path == "quality" else units), path


def plain_cube(out, group=None):
    """The collection's ``cube`` asset, as a reader without stacfuse opens it."""
    store = Store.at(out)
    href = json.loads(store.get("collection.json"))["assets"]["cube"]["href"].removeprefix("./")
    place = LocalStore(store.folder / href) if store.folder else ObjectStore(Store(store.href(href)).backend)
    return xr.open_zarr(place, group=group, chunks=None)


def assert_plain_cube_is_right(out):
    result = open_result(out)
    xr.testing.assert_equal(plain_cube(out).load(), result.cube().load())
    fine = result.observations("fine").load()
    xr.testing.assert_equal(plain_cube(out, "observations").fine.sel(time=fine.time).load(), fine)


def thin_out(catalog):
    """List only every third scene and second composite of a simulated catalog. Returns the other items' folders."""
    unlisted = []
    for name, step in (("landsat-c2-l2", 3), ("modis-13Q1-061", 2)):
        path = catalog.parent / name / "collection.json"
        collection = json.loads(path.read_text())
        items = [link for link in collection["links"] if link["rel"] == "item"]
        dropped = [link for number, link in enumerate(items) if number % step]
        collection["links"] = [link for link in collection["links"] if link not in dropped]
        path.write_text(json.dumps(collection))
        unlisted += [(path.parent / link["href"]).parent for link in dropped]
    return unlisted


def files_of(folder):
    """What tells a file that was rewritten from one that was not."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): (path.stat().st_ino, path.stat().st_mtime_ns) for path in files}
