"""Leave a result to itself for simulated years of updates on S3, while things go wrong and a reader keeps reading."""

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import obstore

from benchmarks.soak.archive import Archive
from benchmarks.soak.reader import Reader
from benchmarks.soak.writers import FREEZE, KILLS, REQUEST_FAULTS, RIVAL, Writer
from catalogs import open_result
from catalogs.storage import Store
from tests.support.jobs import assert_plain_cube_is_right, flags, stored, succeed
from tests.support.schemas import read_catalog

_FIRST = date(2020, 1, 1)
_ITEM_FAULT_SHARE = 0.05
_WEIGHTS = {**dict.fromkeys(KILLS, 7), FREEZE: 2, RIVAL: 2} | dict(
    zip(REQUEST_FAULTS, (26, 20, 16, 16, 4), strict=True)
)
_MOST_TRIES = 30
_SPARE_UPDATES = 12


@dataclass
class Report:
    """The run passed if it has no ``violations``."""

    faults: Counter[str] = field(default_factory=Counter)
    events: Counter[str] = field(default_factory=Counter)
    figures: dict[str, float] = field(default_factory=dict)
    violations: list[str] = field(default_factory=list)


class Soak:
    """``updates`` updates of ``out``, ``days`` apart, and more until ``faults`` have happened.

    ``upstream`` is the URL of the S3 server.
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
        self._job = {"catalog": self._archive.catalog, "bbox": self._archive.bbox, "start": _FIRST, "method": method}
        self._job |= {"tile_size": 24, "workers": 2}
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
            words = ["update", *flags(**self._job, end=day, out=self._store.location, keep_days=keep_seconds / 86_400)]
            # A fault is lost if its request never comes, so the last updates, and some spare ones, catch up.
            updates_left = max((len(self._days) - done) * 9 // 10, 1)
            self._update(words, math.ceil((self._faults - report.faults.total()) / updates_left))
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

    def _update(self, words: list[str], count: int) -> None:
        """Run the update until it succeeds, as a scheduler would. A fault that a try missed waits for the next."""
        waiting = Counter(self._chance.choices(list(_WEIGHTS), list(_WEIGHTS.values()), k=max(count, 0)))
        for _ in range(_MOST_TRIES):
            chosen = [fault for fault in waiting.elements() if fault not in KILLS]
            if kills := [fault for fault in waiting.elements() if fault in KILLS]:
                chosen.append(self._chance.choice(kills))
            numbers = self._chance.sample(range(1, self._requests + len(chosen)), len(chosen))
            faults = dict(zip(numbers, chosen, strict=True))
            writer = Writer(words, self._upstream, faults, lambda: self._run(Writer(words, self._upstream, {})))
            succeeded = self._run(writer)
            self._check()
            waiting -= writer.planted
            if succeeded:
                self._requests = max(writer.requests, self._requests * 9 // 10)
                return
        self.report.violations.append(f"No update succeeded in {_MOST_TRIES} tries: {words}")

    def _run(self, writer: Writer) -> bool:
        outcome = writer.run()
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
        if self._store.get("catalog.json") is None and not self._final:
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
