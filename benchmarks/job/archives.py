"""Simulated archives, kept between runs because they take minutes to make."""

import json
from dataclasses import dataclass
from datetime import date
from pathlib import Path

from benchmarks.size import sized
from catalogs.simulation import simulate, write_catalog

LAST_YEAR = 2021


@dataclass(frozen=True)
class Archive:
    """46 Landsat scenes and 23 composites for each year."""

    folder: Path
    bbox: list[float]
    years: int

    def flags(self, catalog: str | None = None) -> list[str]:
        """The job that fuses all of it, at 23 dates a year."""
        period = ["--start", str(_first_day(self.years)), "--end", f"{LAST_YEAR}-12-31", "--step", "16"]
        return ["--catalog", catalog or str(self.folder), f"--bbox={','.join(map(str, self.bbox))}", *period]


def archive(cache: Path, rows: int, columns: int, years: int = 1, **contents: bool) -> Archive:
    """``contents`` are keywords of `write_catalog`. By default there are only red and near infrared."""
    rows, columns, years = sized((rows, columns, years), (32, 32, 1))
    folder = cache.resolve() / "-".join([f"{rows}x{columns}x{years}", *contents])
    if not (folder / "bbox.json").exists():
        simulation = simulate((rows, columns), _first_day(years), date(LAST_YEAR, 12, 31))
        write_catalog(simulation, folder, **{"all_bands": False} | contents)
        (folder / "bbox.json").write_text(json.dumps(simulation.bbox))
    return Archive(folder, json.loads((folder / "bbox.json").read_text()), years)


def _first_day(years: int) -> date:
    return date(LAST_YEAR - years + 1, sized(1, 10), 1)
