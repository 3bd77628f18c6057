"""How long `stacfuse browse` takes to change the date and to give a pixel's curve, on a 4096 × 4096 result.

Run it with `python -m benchmarks.viewer`. Each figure is a median over dates or pixels not asked for before.
"""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterable
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import requests

from benchmarks.size import sized
from benchmarks.table import Row, print_table
from catalogs.publishing import Publication, Series
from catalogs.simulation import simulate
from catalogs.storage import Store
from catalogs.viewer.server import serving
from tests.support import browser
from tests.support.known_result import degrees_of, make_series

SIDE, CHUNK = sized((4096, 512), (128, 64))
DATES = [date(2021, 1, 1) + timedelta(8 * step) for step in range(46)]
LIMIT_MS = 300
TRIES = sized(7, 1)

# Resolves with the milliseconds from a user's action until the frame after the page has shown all that follows.
_TIME_IN_PAGE = """async ([selector, value]) => {
    const input = document.querySelector(selector);
    const start = performance.now();
    input.value = value;
    input.form ? input.form.requestSubmit() : input.dispatchEvent(new Event("input"));
    do await new Promise(requestAnimationFrame); while (document.body.dataset.state === "loading");
    await new Promise(requestAnimationFrame);
    if (document.body.dataset.state !== "ready") throw new Error(document.querySelector("#notice").textContent);
    return performance.now() - start;
}"""


def measure() -> list[Row]:
    """The server's CPU time, and, where Chromium is installed, the time that a user waits."""
    series = make_series(shape=(SIDE, SIDE), chunk=CHUNK)
    pixels = np.random.default_rng(0).integers(SIDE, size=(2 * TRIES, 2)).tolist()
    points = [degrees_of(series, *pixel) for pixel in pixels]
    with tempfile.TemporaryDirectory() as folder:
        _publish_a_year(Path(folder), series)
        with serving(folder, 0) as url:
            times = _in_the_server(url, points[:TRIES])
            if browser.PROGRAM:
                times |= _in_a_browser(url, points[TRIES:])
    return [Row(f"browse: {name}", ms, LIMIT_MS, 1, "ms", "the limit", at_most=True) for name, ms in times.items()]


def _publish_a_year(folder: Path, series: Series) -> None:
    """Every date is a link to the same files, to save minutes and gigabytes. The viewer caches no pixels."""
    random = np.random.default_rng(0)
    ndvi = np.tile(simulate(CHUNK).truth([DATES[23]]).values[0], (SIDE // CHUNK,) * 2)
    ndvi += random.normal(0, 0.01, ndvi.shape).astype(np.float32)
    cells = np.ones((8, 8), np.float32)
    images = {
        "ndvi": ndvi,
        "ndvi_sd": 0.02 + np.abs(ndvi) / 30,
        "quality": 1 + (ndvi > 0.5),
        "observations/fine": ndvi,
        "observations/coarse": np.kron(ndvi[::8, ::8], cells),
        "observations/coarse_lag": np.kron(random.integers(-8, 8, (SIDE // 8,) * 2), cells),
    }
    every = {"observations/fine": 8, "observations/coarse": 16, "observations/coarse_lag": 16}
    times = {path: range(0, 430, every[path]) if path in every else range(len(DATES)) for path in images}
    store = Store.at(folder)
    with Publication(store, overwrite=False) as publication:
        draft = publication.begin(series, "benchmark", DATES, {path: dict.fromkeys(times[path], "") for path in times})
        draft.write_tile(0, 0, ((path, 0, series.arrays[path].encode(image)) for path, image in images.items()), {})
        for path in images:
            for key in draft.cube.chunk_keys([(path, 0)])[path, 0]:
                for index in times[path][1:]:
                    store.copy(key, key.replace("/c/0/", f"/c/{index}/"))
        first = draft.write_item(0, series.blocks()[0])
        items = [first.model_copy(update={"date": day}) for day in DATES]
        publication.commit(draft, items, inputs={}, provenance={})


def _in_the_server(url: str, points: list[tuple[float, float]]) -> dict[str, float]:
    """CPU time of the requests for two maps of 700 × 700 pixels, and for a curve. It includes the client's."""
    session = requests.Session()
    result = session.get(f"{url}/viewer/result").json()
    latitude, longitude = np.radians(result["outline"]).T
    x, y = 6378137 * longitude, 6378137 * np.arcsinh(np.tan(latitude))
    frame = {"left": x.min(), "right": x.max(), "bottom": y.min(), "top": y.max(), "width": 700, "height": 700}

    def change_date(index: int) -> None:
        for layer, dates in {"ndvi": result["dates"], "observations/coarse": result["sensors"][1]["dates"]}.items():
            session.get(
                f"{url}/viewer/image.png", params=frame | {"layer": layer, "date": dates[index]}
            ).raise_for_status()

    def read_curve(point: tuple[float, float]) -> None:
        answer = session.get(f"{url}/viewer/curve", params={"latitude": point[0], "longitude": point[1]})
        assert len(answer.json()["values"]["ndvi"]) == len(DATES)

    return {
        "date change, CPU": _median_cpu_ms(change_date, range(TRIES)),
        "pixel's curve, CPU": _median_cpu_ms(read_curve, points),
    }


def _median_cpu_ms(work: Callable[[Any], None], arguments: Iterable[Any]) -> float:
    times = []
    for argument in arguments:
        start = time.process_time()
        work(argument)
        times.append(1000 * (time.process_time() - start))
    return statistics.median(times)


def _in_a_browser(url: str, points: list[tuple[float, float]]) -> dict[str, float]:
    """Wall time in a window of 1440 × 900. Every second date is taken, so that the MODIS image changes too."""
    with browser.chromium() as chromium:
        page = chromium.new_page(viewport={"width": 1440, "height": 900})

        def median_ms(fragment: str, selector: str, values: Iterable[object]) -> float:
            page.goto("about:blank")
            page.goto(f"{url}/#{fragment}")
            page.wait_for_selector("body[data-state=ready]")
            return statistics.median(page.evaluate(_TIME_IN_PAGE, [selector, value]) for value in values)

        steps, typed = range(0, 2 * TRIES, 2), [f"{latitude}, {longitude}" for latitude, longitude in points]
        return {
            "date change in Chromium, whole area": median_ms("", "#slider", steps),
            "date change in Chromium, zoomed in": median_ms("map=45.2,19.6,12", "#slider", steps),
            "pixel's curve in Chromium": median_ms("", "#coordinates", typed),
        }


if __name__ == "__main__":
    print_table(measure())
