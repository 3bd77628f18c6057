"""Fuse the small tiles under some fields, and keep only each field's sums. A stopped run finds them again."""

import io
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from catalogs.publishing import SOFTWARE_VERSION, signature
from catalogs.storage import Store
from flows.fusing import stages
from flows.fusing.tile import TileWork
from flows.fusing.waves import TileTask
from flows.planning.planner import Planner
from flows.progress import Progress, counted
from flows.workers import connect_workers
from fusion_core.growth import Footprint
from fusion_core.tiling import Window

WORK = "work"


class Sums(NamedTuple):
    """Each is ``(field, variable, date)``, over the field's pixels that have a value."""

    weight: np.ndarray
    value: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class _Fields:
    """The footprints on a grid, and which of them lie in each tile."""

    footprints: Sequence[Footprint]
    by_tile: Mapping[tuple[int, int], list[int]]

    @classmethod
    def in_tiles(cls, footprints: Sequence[Footprint], size: int) -> "_Fields":
        by_tile = defaultdict(list)
        for number, footprint in enumerate(footprints):
            top, left, bottom, right = footprint.window
            for y, x in product(range(top // size * size, bottom, size), range(left // size * size, right, size)):
                part = footprint.window.overlap(Window(y, x, y + size, x + size))
                if part.size and footprint.mask(part).any():
                    by_tile[y, x].append(number)
        return cls(footprints, dict(by_tile))


def field_sums(planner: Planner, footprints: Sequence[Footprint], store: Store, progress: Progress) -> Sums:
    """``store`` keeps each finished tile's sums under a name that covers all that decides them."""
    plan = planner.outline
    fields = _Fields.in_tiles(footprints, plan.tile_size)
    totals = np.zeros((len(Sums._fields), len(footprints), len(plan.variables), len(plan.due)))
    shapes = [(one.window, one.bits.tobytes().hex(), one.shares is None or one.shares.tolist()) for one in footprints]
    job, kept = signature([SOFTWARE_VERSION, plan.series.model_dump(), plan.due, shapes]), set(store.keys(WORK))

    def key_of(tile: Window, inputs: str) -> str:
        return f"{WORK}/{tile.top}_{tile.left}_{signature([job, inputs])}.npy"

    with connect_workers(plan.job.scheduler, plan.job.workers) as workers:
        waves = stages.fit(planner, workers, progress, is_restart=bool(kept))
        count = len(fields.by_tile)
        with progress.stage(f"Fusing {counted(count, 'small tile')}", count) as advance:

            def add(tile: Window, sums: np.ndarray) -> None:
                totals[:, fields.by_tile[tile.top, tile.left]] += sums
                advance()

            def is_finished(tile: Window, inputs: str) -> bool:
                if (tile.top, tile.left) not in fields.by_tile:
                    return True
                if content := key_of(tile, inputs) in kept and store.get(key_of(tile, inputs)):
                    add(tile, np.load(io.BytesIO(content)))
                return bool(content)

            def note(answer: tuple[Window, str, np.ndarray]) -> None:
                (tile, inputs, sums), file = answer, io.BytesIO()
                np.save(file, sums)
                store.put(key_of(tile, inputs), file.getvalue())
                add(tile, sums)

            waves.fuse(partial(_tile_sums, stages.tile_work(plan, waves), fields), note, is_finished)
    return Sums(*totals)


def _tile_sums(work: TileWork, fields: _Fields, task: TileTask) -> tuple[Window, str, np.ndarray]:
    """The tile, the signature of its inputs, and ``(sum, field, variable, date)`` for its fields."""
    tile, variables, _ = work.predict(task._replace(is_cut=False))
    numbers, dates = fields.by_tile[tile.top, tile.left], len(next(iter(variables.values())).fused.values)
    sums = np.zeros((len(Sums._fields), len(numbers), len(variables), dates))
    for place, footprint in enumerate(fields.footprints[number] for number in numbers):
        part = footprint.window.overlap(tile)
        pixels, weights = footprint.mask(part), footprint.weights(part)
        for position, ((values, sd, _), *_) in enumerate(variables.values()):
            own = values[:, *part.within(tile).slices][:, pixels]
            spreads = np.zeros_like(own) if sd is None else sd[:, *part.within(tile).slices][:, pixels]
            sums[:, place, position] = np.nan_to_num([~np.isnan(own), own, spreads]) @ weights
    return tile, task.inputs, sums
