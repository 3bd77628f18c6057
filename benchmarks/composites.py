"""How often the 90 % interval of a composite holds the truth, on four simulated farms."""

from collections import defaultdict
from datetime import date
from itertools import product
from typing import get_args

import numpy as np
import pandas as pd

from benchmarks.size import each, sized
from catalogs.simulation import simulate
from fusion_core import fuse
from fusion_core.composites import Statistic, composite, without_image_noise
from fusion_core.scene import to_days
from stacfuse.analyses.composites import PERIODS, period_of

FARMS = (
    {},
    {"missed_cloud": 0.02, "clearings": 2, "fires": 1},
    {"monsoon": (date(2021, 6, 10), date(2021, 8, 10))},
    {"rice": True},
)


def main() -> None:
    dates, covers = pd.date_range("2021-01-01", "2021-12-31", freq="8D"), defaultdict(list)
    days = to_days(dates)
    for seed, events in enumerate(each(FARMS), 10):
        farm = simulate(size=sized(128, 16), seed=seed, **events)
        fine, truth = farm.fine(), farm.truth(dates).values
        fused, lags = fuse(fine, farm.coarse(), dates), np.abs(days[:, None] - to_days(fine.time))
        gaps = np.stack([np.where(fine.notnull(), lag[:, None, None], np.inf).min(axis=0) for lag in lags])
        sd = without_image_noise(fused.ndvi_sd.values, gaps)
        for statistic, kind in product(get_args(Statistic), PERIODS):
            titles = np.array([period_of(day, kind).title for day in dates.date])
            for own in (titles == title for title in set(titles)):
                value, spread = composite(fused.ndvi.values[own], sd[own], gaps[own], days[own], statistic)
                errors = value - getattr(np, statistic)(truth[own], axis=0)
                covers[statistic, kind].append(np.mean(abs(errors) < 1.645 * spread))
    for statistic in get_args(Statistic):
        print(statistic, *(f"{kind} {np.mean(covers[statistic, kind]):.0%}" for kind in PERIODS), sep=" | ")


if __name__ == "__main__":
    main()
