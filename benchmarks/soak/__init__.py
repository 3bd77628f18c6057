"""Leave a result to itself for simulated years of updates on S3, while things go wrong and a reader keeps reading."""

import json
import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import obstore
import shapely

from benchmarks.soak.archive import Archive
from benchmarks.soak.reader import Reader
from benchmarks.soak.writers import AIMED_KILLS, FREEZE, KILLS, REQUEST_FAULTS, RIVAL, Crash, Writer
from catalogs import open_result
from catalogs.storage import Store
from tests.support.jobs import assert_plain_cube_is_right, flags, stored, succeed
from tests.support.processes import finish, start_command
from tests.support.schemas import read_catalog

_FIRST = date(2020, 1, 1)
_ROOM_FOR_A_SEASON = timedelta(64)
_ITEM_FAULT_SHARE = 0.05
_WEIGHTS = {**dict.fromkeys(KILLS, 7), FREEZE: 2, RIVAL: 2} | dict(
    zip(REQUEST_FAULTS, (26, 20, 16, 16, 4), strict=True)
)
_MOST_TRIES = 30
_SPARE_UPDATES = 12
_AIMED_KILL_EVERY = 3
_FOLDER_UPDATE_EVERY = 8


@dataclass
class Report:
    """The run passed if it has no ``violations``."""

    faults: Counter[str] = field(default_factory=Counter)
    events: Counter[str] = field(default_factory=Counter)
    figures: dict[str, float] = field(default_factory=dict)
    violations: list[str] = field(default_factory=list)


class Soak:
    """``updates`` updates of ``out``, ``days`` apart, and more until ``faults`` have happened.

    ``upstream`` is the URL of the S3 server, and ``out`` ends in ``/result``. The job also keeps season maps and a
    profile current beside it. Now and then a twin in a folder is updated too, since files are copied otherwise there.
    The seed fixes the faults and the numbers of the requests that they hit. Which request has that number depends on
    how the threads are scheduled.
    """

    def __init__(
        self, out: str, upstream: str, folder: Path, *, updates: int, days: int, faults: int, seed: int, method: str
    ) -> None:
        self._store, self._upstream, self._folder, self._seed = Store.at(out), upstream, folder, seed
        self._chance, self._faults = random.Random(seed), faults
        self._days = [_FIRST + timedelta(days * step) for step in range(updates + 1)]
        in_items = round(faults * _ITEM_FAULT_SHARE)
        self._archive = Archive(
            folder / "archive", self._days[0], self._days[-1], in_items, self._chance, timedelta(days * _SPARE_UPDATES)
        )
        self._job = {"catalog": self._archive.catalog, "bbox": self._archive.bbox, "method": method}
        self._job |= {"start": _FIRST - _ROOM_FOR_A_SEASON, "tile_size": 24, "workers": 2}
        self._job_file = folder / "analyses.yaml"
        profile = {"out": f"{out}-profile", "fields": shapely.box(*self._archive.bbox).wkt}
        self._job_file.write_text(json.dumps({"analyses": {"seasons": f"{out}-seasons", "profile": profile}}))
        self._final: dict[str, object] = {}
        self._requests = 200
        self.report = Report(faults=Counter(self._archive.counts))

    def run(self, keep_seconds: float, say: Callable[[str], object] = lambda _: None) -> Report:
        report, reader = self.report, Reader(self._store.location, keep_seconds, self._seed)
        largest = 0
        for done in range(len(self._days) + _SPARE_UPDATES):
            if done >= len(self._days) and report.faults.total() >= self._faults:
                break
            day = self._days[0] + done * (self._days[1] - self._days[0])
            self._archive.advance(day)
            settings = self._job | {"end": day, "out": self._store.location, "keep_days": keep_seconds / 86_400}
            words = ["update", str(self._job_file), *flags(**settings)]
            # A fault is lost if its request never comes, so the last updates, and some spare ones, catch up.
            updates_left = max((len(self._days) - done) * 9 // 10, 1)
            count = math.ceil((self._faults - report.faults.total()) / updates_left)
            if not self._update(words, count, [] if done % _AIMED_KILL_EVERY else list(AIMED_KILLS)):
                return report
            self._check_analyses()
            if done % _FOLDER_UPDATE_EVERY == 0 or done == 1:
                self._update_the_twin(day)
            largest = max(largest, self._bytes())
            if not done:
                reader.start()
            say(f"{day}: {report.faults.total()} faults, {len(report.violations + reader.violations)} violations")
        reader.stop.set()
        reader.join()
        report.events += reader.counts
        report.violations += reader.violations
        self._compare_with_one_run(day, largest)
        return report

    def _update(self, words: list[str], count: int, aimed: list[str]) -> bool:
        """Run the update until it succeeds, as a scheduler would. A fault that a try missed waits for the next."""
        waiting = Counter(self._chance.choices(list(_WEIGHTS), list(_WEIGHTS.values()), k=max(count, 0)))
        for _ in range(_MOST_TRIES):
            chosen = [fault for fault in waiting.elements() if fault not in KILLS]
            if kills := [fault for fault in waiting.elements() if fault in KILLS]:
                chosen.append(self._chance.choice(kills))
            numbers = self._chance.sample(range(1, self._requests + len(chosen)), len(chosen))
            faults = dict(zip(numbers, chosen, strict=True))
            aim = aimed[0] if aimed else None
            writer = Writer(words, self._upstream, faults, aim, lambda: self._run(Writer(words, self._upstream, {})))
            succeeded = self._run(writer)
            self._check()
            waiting -= writer.planted
            aimed = [kill for kill in aimed if not writer.planted[kill]]
            if succeeded:
                self._requests = max(writer.requests, self._requests * 9 // 10)
                return True
        self.report.violations.append(f"No update succeeded in {_MOST_TRIES} tries: {words}")
        return False

    def _run(self, writer: Writer) -> bool:
        try:
            outcome = writer.run()
        except Crash as crash:
            self.report.violations.append(str(crash))
            outcome = None
        self.report.faults += writer.planted
        if outcome is None:
            kind = "killed"
        elif outcome.status == 0:
            kind = "that succeeded"
        elif "nother run" in outcome.err or "Other runs" in outcome.err:
            kind = "that gave way to another"
        else:
            kind = "that failed"
            if "Cannot " not in outcome.message or "damaged" in outcome.message:
                self.report.violations.append(f"An update failed: {outcome.message}")
        self.report.events[f"updates {kind}"] += 1
        return kind == "that succeeded"

    def _check(self) -> None:
        """Every link and checksum holds, and no final date has changed."""
        if self._store.get("catalog.json") is None and self._store.get("collection.json") is None:
            return
        try:
            documents = read_catalog(self._store.location)
        except AssertionError as error:
            self.report.violations.append(f"A torn catalog: {error}")
            return
        self.report.events["catalogs checked whole"] += 1
        items = (document for document in documents.values() if document["type"] == "Feature")
        final = {item["id"]: item for item in items if item["properties"]["stacfuse:status"] == "final"}
        self.report.violations += [
            f"The final {name} changed." for name, was in self._final.items() if final.get(name) != was
        ]
        self._final = final

    def _check_analyses(self) -> None:
        """After an update that succeeded, the maps are whole and both analyses are those of the newest revision."""
        out = self._store.location
        result, seasons = open_result(out).manifest, open_result(f"{out}-seasons").manifest
        read_catalog(f"{out}-seasons")
        profiles = (Store.at(f"{out}-profile").get("profiles.csv") or b"").decode()
        if seasons.provenance["sources"][0]["revision"] != result.revision or str(result.dates[-1]) not in profiles:
            self.report.violations.append(f"The analyses are behind the revision {result.revision}.")

    def _update_the_twin(self, end: date) -> None:
        """Kill an update in a folder once it has copied the cube's chunks, and run it again."""
        twin = self._folder / "twin"
        words = ["update", *flags(**self._job, end=end, out=twin)]
        if finish(start_command(words, at=r"zarr\.json$")) is None:
            self.report.faults["killed in a folder's cube"] += 1
        succeed(*words)
        assert_plain_cube_is_right(twin)
        self.report.violations += [f"{path} was left behind." for path in list(twin.rglob("*#*"))[:1]]

    def _compare_with_one_run(self, end: date, largest: int) -> None:
        out, once, report = self._store.location, self._folder / "once", self.report
        succeed("update", **self._job, end=end, out=out, keep_days=0)
        succeed("run", **self._job, end=end, out=once)
        assert_plain_cube_is_right(out)
        live = open_result(out).manifest
        unlinked = {*self._store.keys("items"), *self._store.keys("revisions")} - live.files()
        unlinked |= {key for key in self._store.keys("cubes") if key.rsplit("/", 2)[0] not in live.slice_folders()}
        clean_bytes = sum(path.stat().st_size for path in once.rglob("*") if path.is_file())
        difference = np.abs(stored(out)["ndvi"] - stored(once)["ndvi"]) * 1e-4
        report.figures = {
            "dates": len(live.dates),
            "final dates": len(self._final),
            "mean difference from one clean run": difference.mean(),
            "the same on the worst date": difference.mean(axis=(1, 2)).max(),
            "storage at the end, against one clean run": self._bytes() / clean_bytes,
            "storage at its largest, against one clean run": largest / clean_bytes,
            "files that nothing links to": len(unlinked),
        }
        if difference.mean() > 0.01:
            report.violations.append("The result is more than 0.01 from that of one clean run.")
        if unlinked:
            report.violations.append(f"{len(unlinked)} files were left behind, such as {min(unlinked)}.")

    def _bytes(self) -> int:
        return sum(entry["size"] for entry in obstore.list(self._store.backend).collect())
