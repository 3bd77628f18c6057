"""A simulated catalog that grows day by day, in which some items come late and some are reprocessed."""

import json
import random
from datetime import date, timedelta
from pathlib import Path

from catalogs.simulation import simulate, write_catalog

_LONGEST_DELAY = 120  # Longer than the 96 days for which a date stays provisional.


class Archive:
    """``faults`` of its items are listed late, or get a new version, at some time between ``first`` and ``last``.

    It can go on growing for ``beyond`` after that.
    """

    def __init__(
        self, folder: Path, first: date, last: date, faults: int, chance: random.Random, beyond: timedelta
    ) -> None:
        farm = simulate(size=32, start=first - timedelta(64), end=last + beyond)
        self.bbox, self.catalog = farm.bbox, write_catalog(farm, folder, all_bands=False)
        self._collections = {path: json.loads(path.read_text()) for path in folder.glob("*/collection.json")}
        items = sorted(folder.glob("*/*/*.json"))
        self._listed = {path: _last_day(path) for path in items}
        self._reprocessed: dict[Path, date] = {}
        during = [path for path in items if first <= self._listed[path] < last - timedelta(8)]
        for path in chance.sample(during, faults):
            day = min(self._listed[path] + timedelta(chance.randint(9, _LONGEST_DELAY)), last)
            (self._listed if chance.random() < 0.5 else self._reprocessed)[path] = day
        self.counts = {"late items": faults - len(self._reprocessed), "reprocessed items": len(self._reprocessed)}

    def advance(self, today: date) -> None:
        """Make the catalog what it is on ``today``."""
        for path in [path for path, day in self._reprocessed.items() if day <= today]:
            item = json.loads(path.read_text())
            for asset in item["assets"].values():  # A version is told by the names of its files.
                old = path.parent / asset["href"]
                if old.exists():
                    old.rename(old.with_name(f"again_{old.name}"))
                asset["href"] = f"./again_{old.name}"
            path.write_text(json.dumps(item))
            del self._reprocessed[path]
        for path, collection in self._collections.items():
            links = [
                link
                for link in collection["links"]
                if link["rel"] != "item" or self._listed[path.parent / link["href"]] <= today
            ]
            path.write_text(json.dumps(collection | {"links": links}))


def _last_day(item: Path) -> date:
    properties = json.loads(item.read_text())["properties"]
    return date.fromisoformat((properties.get("end_datetime") or properties["datetime"])[:10])
