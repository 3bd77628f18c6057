"""The page in a real browser, used as a person would use it."""

import io
import re
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from playwright.sync_api import expect

from catalogs.result import open_result
from catalogs.viewer.server import serving
from tests.support.browser import chromium
from tests.support.known_result import (
    DATES,
    NDVI,
    QUALITY,
    SEASONAL,
    degrees_of,
    make_series,
    publish,
    stored_values,
)

SERIES = make_series()
PIXEL = 60, 76  # In the middle of a square.
POINT = "{:.6f},{:.6f}".format(*degrees_of(SERIES, *PIXEL))
LAPTOP, PHONE = {"width": 1366, "height": 700}, {"width": 360, "height": 740}
MAP, SIDE_MAP = "#main-pane .map", "#side-pane .map"

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def visit(browser):
    """Opens a page, which must raise no error and ask no other server for anything."""

    @contextmanager
    def opened(address, viewport=LAPTOP, others=()):
        with browser.new_context(viewport=viewport) as context:
            page, errors, hosts = context.new_page(), [], set()
            page.on("pageerror", errors.append)
            page.on("console", lambda line: "Content Security Policy" in line.text and errors.append(line.text))
            page.on("request", lambda request: hosts.add(urlsplit(request.url.removeprefix("blob:")).hostname))
            page.goto(address)
            yield settled(page)
            assert not errors
            assert hosts == {"127.0.0.1", *others}

    return opened


def settled(page, state="ready"):
    expect(page.locator("body")).to_have_attribute("data-state", state)
    return page


def view_of(page, containing):
    expect(page).to_have_url(re.compile(re.escape(containing)))
    return dict(parse_qsl(urlsplit(page.url).fragment))


def assert_middle_shows(page, selector, path, time):
    image = Image.open(io.BytesIO(settled(page).locator(selector).screenshot())).convert("RGB")
    colour = SERIES.arrays[path].colour(stored_values(SERIES, path, time))[:, PIXEL[0], PIXEL[1]]
    np.testing.assert_allclose(image.getpixel((image.width // 2, image.height // 2)), colour, atol=1)


def test_the_maps_show_the_chosen_date_and_layer_beside_the_nearest_input(visit, url):
    with visit(f"{url}/#date={DATES[0]}&map={POINT},15") as page:
        assert_middle_shows(page, MAP, "ndvi", 0)
        assert_middle_shows(page, SIDE_MAP, "observations/coarse", 35)
        expect(page.locator("#side-pane figcaption")).to_have_text("MODIS NDVIaround 5 Jan 2021, 4 days later")
        page.get_by_role("slider", name="Date").fill("2")
        assert_middle_shows(page, MAP, "ndvi", 2)
        assert_middle_shows(page, SIDE_MAP, "observations/coarse", 107)
        page.get_by_role("radio", name="Landsat").check()
        assert_middle_shows(page, SIDE_MAP, "observations/fine", 120)
        page.get_by_role("radio", name="Uncertainty").check()
        assert_middle_shows(page, MAP, "ndvi_sd", 2)
        expect(page.locator("#main-pane .ramp span").last).to_have_text("0.15")
        page.get_by_role("radio", name="Quality").check()
        assert_middle_shows(page, MAP, "quality", 2)
        expect(page.locator("#main-pane .legend li")).to_have_text(["Observed", "MODIS only", "No data"])


def test_a_click_gives_the_curve_and_its_csv(visit, url):
    values, spreads = ([stored_values(SERIES, name, t)[PIXEL] / 1e4 for t in range(4)] for name in ("ndvi", "ndvi_sd"))
    with visit(f"{url}/#date={DATES[1]}&map={POINT},16") as page:
        expect(page.locator("#hint")).to_contain_text("Click anywhere")
        page.click(SIDE_MAP)
        reading = f"{values[1]:.3f}± {1.645 * spreads[1]:.3f}NDVI on 10 Feb 2021"
        expect(page.locator("#reading")).to_contain_text(reading)
        for marks, count in {".band": 1, ".estimate": 1, ".fine": 2, ".coarse": 4, ".class": 4}.items():
            expect(page.locator(f"#chart {marks}")).to_have_count(count)
        lines = page.locator("#chart .estimate").get_attribute("d")
        heights = [float(y) for y in re.findall(r",([\d.]+)", lines)]
        assert np.corrcoef(heights, values)[0, 1] < -0.999
        with page.expect_download() as download:
            page.get_by_role("link", name="Download CSV").click()
        assert pd.read_csv(download.value.path()).ndvi.dropna().tolist() == values
        page.locator("#chart .class").last.click()
        expect(page.locator("#date")).to_have_text("1 May 2021")


def test_the_address_keeps_the_view(visit, url):
    with visit(url) as page:
        page.get_by_role("radio", name="Uncertainty").check()
        page.get_by_role("button", name="Previous date").click()
        page.get_by_role("button", name="Zoom in").click()
        box = page.locator(SIDE_MAP).bounding_box()
        page.mouse.move(box["x"] + 200, box["y"] + 200)
        page.mouse.down()
        page.mouse.move(box["x"] + 260, box["y"] + 230, steps=3)
        page.wait_for_timeout(200)  # A hand at rest does not fling the map.
        page.mouse.up()
        page.click(MAP)
        view = view_of(page, "pixel=")
        assert (view["layer"], view["date"]) == ("ndvi_sd", str(DATES[1]))
        rings = [ring.bounding_box() for ring in settled(page).locator(".ring").all()]
        assert rings[1]["x"] - box["x"] == pytest.approx(rings[0]["x"] - page.locator(MAP).bounding_box()["x"], abs=2)
        reading = page.inner_text("#reading")

        page.reload()
        expect(settled(page).get_by_role("radio", name="Uncertainty")).to_be_checked()
        assert page.inner_text("#reading") == reading
        assert page.locator(".ring").first.bounding_box() == pytest.approx(rings[0], abs=2)
        page.goto(f"{url}/#date=1990-01-01&layer=rain&map=north&pixel=1,2,3&basemap=x")
        assert view_of(page, "layer=ndvi") == {"date": str(DATES[0]), "layer": "ndvi", "beside": "coarse"}


def test_play_goes_round_the_dates_until_paused(visit, url):
    with visit(f"{url}/#date={DATES[2]}") as page:
        page.evaluate("""() => {
            window.shown = [];
            const caption = document.querySelector("figcaption");
            new MutationObserver(() => shown.push(caption.lastChild.textContent)).observe(caption, {childList: true});
        }""")
        page.get_by_role("button", name="Play").click()
        page.wait_for_function("() => shown.length >= 3")
        page.get_by_role("button", name="Pause").click()
        shown = settled(page).evaluate("shown")
        assert shown[:3] == ["1 May 2021", "1 Jan 2021", "10 Feb 2021"]
        page.wait_for_timeout(700)
        assert page.evaluate("shown") == shown
        page.get_by_role("button", name="Next date").click()
        settled(page).keyboard.press("Space", delay=50)
        expect(page.get_by_role("button", name="Pause")).to_be_visible()


def test_it_can_be_used_by_keyboard_alone(visit, url):
    with visit(f"{url}/#date={DATES[0]}&map={POINT},16") as page:
        for key in ["Tab", "Tab", "ArrowRight", "Tab", "Tab", "Tab", "Enter", "."]:
            page.keyboard.press(key)
        expect(page.locator("#main-pane figcaption")).to_contain_text("Standard deviation")
        expect(page.locator("#reading b")).to_have_text(f"{stored_values(SERIES, 'ndvi', 1)[PIXEL] / 1e4:.3f}")


def test_a_place_can_be_typed(visit, url):
    latitude, longitude = degrees_of(SERIES, *PIXEL)
    with visit(url) as page:
        box = page.get_by_label("Latitude, longitude")
        for text in (
            POINT,
            f"{latitude:.5f}° N {longitude:.5f}° E",
            f"{latitude:.5f}; {longitude:.5f}".replace(".", ","),
        ):
            for typed, shown in (("0 0", "#hint:has-text('outside the area')"), (text, "#chart")):
                box.fill(typed)
                box.press("Enter")
                expect(settled(page).locator(shown)).to_be_visible()
            expect(box).to_have_value(f"{latitude:.5f}, {longitude:.5f}")
        box.fill("my farm")
        box.press("Enter")
        assert "in degrees" in box.evaluate("box => box.validationMessage")


def test_each_date_has_its_files_metadata_and_provenance(visit, url, out):
    with visit(f"{url}/#date={DATES[2]}") as page:
        expect(page.locator("#provisional")).to_be_hidden()
        page.get_by_role("button", name="Next date").click()
        expect(page.locator("#provisional")).to_be_visible()
        with page.expect_download() as download:
            page.get_by_role("link", name="Uncertainty").click()
        key = open_result(out).manifest.items[3].files["ndvi_sd"].key
        assert download.value.path().read_bytes() == (out / key).read_bytes()
        page.get_by_text("STAC metadata").click()
        expect(page.locator("#metadata")).to_contain_text("datetime2021-05-01T00:00:00Z")
        page.get_by_text("Provenance").click()
        expect(page.locator("#provenance")).to_contain_text("methodby hand")
        expect(page.locator("#provenance li")).to_have_text("2021-01-01<i>scene</i>")


def test_it_fits_a_phone(visit, url):
    with visit(f"{url}/#pixel={POINT}&layer=quality", PHONE) as page:
        for summary in page.locator("summary").all():
            summary.click()
        assert settled(page).evaluate("document.documentElement.scrollWidth") == PHONE["width"]
        for selector in (MAP, SIDE_MAP, "#slider", "#chart"):
            assert page.locator(selector).bounding_box()["width"] > 150


def test_a_seasonal_result_opens_and_its_title_stays_text(visit, tmp_path):
    title = "<img src=x onerror=alert(1)> & <b>Ñandú</b>"
    series = make_series(**SEASONAL, title=title, description=title)
    publish(tmp_path, series)
    with serving(tmp_path, 0) as url, visit(f"{url}/#pixel={POINT}&layer=phase") as page:
        expect(page.locator("header div > *")).to_have_text([title, title])
        expect(page.locator("#layers label")).to_have_text(["Mean", "Amplitude", "Phase", "Change date"])
        expect(page.locator("#reading b")).to_have_text(f"{stored_values(series, 'phase', 2)[PIXEL]} d")
        expect(page.locator("#side-pane")).to_be_hidden()
        expect(page.locator("#key li")).to_have_text(["Phase"])
        page.get_by_role("radio", name="Change date").check()
        changed = DATES[0] + timedelta(int(stored_values(series, "change_date", 2)[PIXEL]))
        expect(page.locator("#reading")).to_contain_text(f"Change date: {changed.day} {changed:%b %Y}")
        expect(page.locator("#main-pane .legend")).to_have_text("2021FebMarAprMayNo change")


def test_one_date_in_two_blocks_with_no_uncertainty(visit, tmp_path):
    publish(tmp_path, make_series(shape=(64, 4700), chunk=512, layers=(NDVI, QUALITY)), DATES[:1])
    with serving(tmp_path, 0) as url, visit(f"{url}/#pixel={POINT}") as page:
        expect(page.locator("#key li")).to_have_text(["Fused", "Landsat", "MODIS"])
        expect(page.get_by_role("button", name="Play")).to_be_disabled()
        page.get_by_label("Block").select_option("Block r00c01")
        expect(page.locator("#files a").first).to_have_attribute("href", re.compile("r00c01"))


def test_the_page_follows_an_update_and_reports_a_lost_server(visit, own_out):
    with ExitStack() as server, visit(f"{server.enter_context(serving(own_out, 0))}/#pixel={POINT}") as page:
        publish(own_out, dates=(*DATES, DATES[-1].replace(month=6)))
        page.get_by_role("button", name="Next date").click()
        expect(page.locator("#chart .class")).to_have_count(len(DATES) + 1)
        expect(settled(page).locator("#date")).to_have_text("1 May 2021")
        server.close()
        page.get_by_role("button", name="Next date").click()
        expect(settled(page, "failed").get_by_role("alert")).to_contain_text("does not answer")
        expect(page.locator("#main-pane .leaflet-image-layer")).to_have_count(0)


def test_an_idle_page_keeps_saying_that_the_server_is_gone(visit, own_out):
    with ExitStack() as server, visit(address := server.enter_context(serving(own_out, 0))) as page:
        page.clock.install()
        page.goto(address)
        settled(page)
        server.close()
        for _ in range(2):
            page.clock.fast_forward("05:00")
            page.wait_for_timeout(300)
            expect(page.get_by_role("alert")).to_contain_text("does not answer")


def test_the_street_map_is_fetched_only_when_asked_for(visit, url):
    tile = io.BytesIO()
    Image.new("RGB", (256, 256), "blue").save(tile, "png")
    with visit(url, others=["tile.openstreetmap.org"]) as page:
        expect(page.locator(".leaflet-tile")).to_have_count(0)
        page.route("https://tile.openstreetmap.org/**", lambda route: route.fulfill(body=tile.getvalue()))
        page.get_by_label("Street map", exact=True).check()
        expect(page.locator(".leaflet-tile-loaded").first).to_be_attached()
        expect(page.locator(MAP)).to_contain_text("OpenStreetMap contributors")
        assert view_of(page, "basemap=")["basemap"] == "70"


def test_an_input_of_too_many_chunks_waits_for_a_closer_look(visit, tmp_path):
    publish(tmp_path, make_series(shape=(170, 170), chunk=8), DATES[:1])
    with serving(tmp_path, 0) as url, visit(url) as page:
        expect(page.locator("#side-pane figcaption")).to_contain_text("Zoom in")
        expect(page.locator(f"{MAP} img")).to_have_count(1)
        page.locator(".leaflet-control-zoom-in").click()
        expect(page.locator(f"{SIDE_MAP} img")).to_have_count(1)
        expect(page.locator("#side-pane figcaption")).not_to_contain_text("Zoom in")


def test_a_variable_or_true_colour_is_chosen(visit, nine_variables):
    row, column = 30, 30
    point = "{:.6f},{:.6f}".format(*degrees_of(nine_variables.manifest.series, row, column))
    pixel = nine_variables.cube().sel(time="2021-06-18").isel(y=row, x=column)
    with serving(nine_variables.store.location, 0) as url, visit(f"{url}/#date=2021-06-18&pixel={point}") as page:
        expect(page.locator("#variable")).to_have_value("ndvi")
        expect(page.locator("#layers label")).to_have_count(4)
        for name, label, text in (
            ("ndmi", "NDMI", f"{pixel.ndmi.values:.3f}"),
            ("ratio", "ratio", f"{pixel.ratio.values:.2f}"),
        ):
            page.select_option("#variable", name)
            expect(page.locator("#main-pane figcaption b")).to_have_text(f"Fused {label}")
            expect(page.locator("#side-pane figcaption b")).to_have_text(f"MODIS {label}")
            expect(page.locator("#reading b")).to_have_text(text.replace("-", "−"))
            expect(page.locator("#layers label")).to_have_count(4)
        page.select_option("#variable", "true_colour")
        expect(page.locator("#side-pane figcaption b")).to_have_text("Landsat True colour")
        shot = np.asarray(Image.open(io.BytesIO(settled(page).locator(f"{MAP} img").screenshot())).convert("RGB"))
        wanted = [
            255 * (np.median(nine_variables.cube()[band][3].values) / 0.3) ** (1 / 1.6)
            for band in ("red", "green", "blue")
        ]
        np.testing.assert_allclose(np.median(shot, axis=(0, 1)), wanted, atol=8)
        table = pd.read_csv(f"{url}/{page.get_attribute('#csv', 'href')}").set_index("date")
    assert table.loc["2021-06-18", "swir1"] == pytest.approx(pixel.swir1.values)
    assert {"ndmi_fine_landsat", "ndmi_coarse_modis"} < set(table)
