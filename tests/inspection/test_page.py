"""The page of `spn explore` and that of a report, in one session of a real headless browser."""

import re
import shutil
from functools import cache
from math import exp

import numpy as np
import pytest
from click.testing import CliRunner

import spn
from spn.cli.main import cli
from spn.net.model import Net, statements_of

DESKTOP, PHONE = (1200, 720), (360, 640)
ENABLED = '#transitions [aria-disabled="false"]'
# Wide, with a list of enabled transitions that grows and shrinks, a ring, a part and a deadlock.
FANNED = """
component unit(go, stop) {
    place done
    exp finish_the_job: go + !stop -> done  rate 1
}
place start = 1, go, stop
exp begin: start -> 2 * go  rate 1
for i in 1..8 { part u[i] = unit(go, stop) }
"""


@cache
def html_of(model, *times):
    net = spn.parse(model) if "\n" in model else spn.load(model)
    return spn.explore(net, times=times or None).html


@pytest.fixture(scope="module")
def browser():
    webdriver = pytest.importorskip("selenium.webdriver")
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    quiet = "disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    for flag in f"headless no-sandbox disable-dev-shm-usage window-size=1200,800 {quiet}".split():
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


class Opened:
    def __init__(self, browser, path, html, size):
        path.write_text(html, "utf-8")
        self.browser = browser
        screen = {"width": size[0], "height": size[1], "deviceScaleFactor": 1, "mobile": size == PHONE}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
        browser.get(path.as_uri())

    def all(self, selector):
        return self.browser.find_elements("css selector", selector)

    def texts(self, selector):
        return self.each(selector, "e.textContent")

    def each(self, selector, expression):
        script = f"return [...document.querySelectorAll(arguments[0])].map(e => {expression})"
        return self.browser.execute_script(script, selector)

    def boxes(self, selector):
        return self.each(
            selector,
            "(({left, top, right, bottom}) => [left, top, right, bottom])(e.getBoundingClientRect())",
        )

    def click_at(self, box):
        """Whatever is at its middle now."""
        spot = {"x": (box[0] + box[2]) / 2, "y": (box[1] + box[3]) / 2, "button": "left", "clickCount": 1}
        for kind in ("mousePressed", "mouseReleased"):
            self.browser.execute_cdp_cmd("Input.dispatchMouseEvent", {"type": kind, **spot})

    def focused(self):
        return self.browser.switch_to.active_element.text

    def press(self, keys):
        self.browser.switch_to.active_element.send_keys(keys)


@pytest.fixture
def opened(browser, tmp_path):
    yield lambda html, size=DESKTOP: Opened(browser, tmp_path / "page.html", html, size)
    assert [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"] == []


def test_clicks_move_tokens(opened):
    page = opened(html_of("repair_shop"))
    page.all(".bar")[2].click()  # not enabled
    assert page.texts(".tokens") == ["3", "", "●", ""]
    page.all(".enabled .bar")[0].click()
    assert page.texts(".tokens") == ["●●", "●", "●", ""] and page.texts(ENABLED) == ["begin"]
    assert "Vanishing" in page.texts("#status")[0]
    page.all("#back")[0].click()
    assert page.texts(".tokens")[0] == "3"


def test_it_works_by_keyboard(opened):
    from selenium.webdriver import Keys

    page = opened(html_of("repair_shop"))
    while page.focused() != "fail":
        page.press(Keys.TAB)
    page.press(Keys.ENTER)
    page.press(Keys.ENTER)
    assert page.texts("#history") == ["Fired 2: fail, begin"]
    page.press("b")
    assert page.texts("#history") == ["Fired 1: fail"]
    page.press("0")
    page.press("s")
    assert page.texts("#history") == ["Fired 1: fail"]


def test_a_random_run_stops_where_the_markings_end(opened):
    from selenium.webdriver.support.wait import WebDriverWait

    page = opened(spn.explore(spn.parse("place n\nexp t: none -> n rate 1"), markings=3, times=[0, 1]).html)
    page.all("#run")[0].click()
    WebDriverWait(page.browser, 30).until(lambda _: "markings end here" in page.texts("#status")[0])
    assert page.texts(".tokens") == ["3"] and "beyond the 3 markings" in page.texts("#notes")[0]
    assert page.all("#run")[0].get_attribute("aria-pressed") == "false"


def test_the_slider_shows_solved_means(opened):
    from selenium.webdriver import Keys

    net = spn.parse("place a = 1, b\ngen t: a -> b delay weibull(2, 1)\nmeasure done = prob(b)")
    page = opened(spn.explore(net, times=[0, 1, 2]).html)
    page.all("#time")[0].send_keys(Keys.ARROW_RIGHT)
    assert page.texts(".tokens") == ["0.37", "0.63"] and page.texts("#now") == ["1"]
    name, reading = page.texts("figcaption > *")
    value, error = map(float, reading.split(" ± "))
    assert name == "done" and abs(value - 1 + exp(-1)) <= error
    assert len({circle.value_of_css_property("fill") for circle in page.all(".place circle")}) == 2


@pytest.mark.parametrize("size", [DESKTOP, PHONE])
def test_no_control_moves(opened, size):
    page = opened(html_of(FANNED, 1), size)
    controls = "header button, #controls button, #transitions, #time"
    before, (back, step) = page.boxes(controls), page.boxes("#back, #step")
    within = page.each("#transitions button", "[e.offsetLeft, e.offsetTop]")
    for box, fired in [
        (step, 1),
        (step, 2),
        (step, 3),
        (step, 3),
        (back, 2),
        (back, 1),
        (back, 0),
        (back, 0),
    ]:
        page.click_at(box)
        assert page.texts("#history")[0].partition(":")[0] == (f"Fired {fired}" if fired else "")
        assert page.boxes(controls) == before
        assert page.each("#transitions button", "[e.offsetLeft, e.offsetTop]") == within


@pytest.mark.parametrize("size", [DESKTOP, PHONE])
def test_a_wide_net_scrolls_and_its_text_can_be_read(opened, size):
    page = opened(html_of(FANNED, 1), size)
    pixels = page.each("#stage text.words", "parseFloat(getComputedStyle(e).fontSize) * e.getScreenCTM().a")
    assert (
        min(pixels) >= 12 and page.each("html", "e.scrollWidth") == [size[0]] and len(page.all(".part")) == 8
    )
    (stage,), (net,), (first,) = map(page.boxes, ("#stage", "#stage svg", ".halo.enabled"))
    assert not inside(net, stage) and inside(first, stage)
    page.all("#whole")[0].click()
    assert inside(*page.boxes("#stage svg"), stage)


def inside(box, frame):
    return all(np.subtract(box, frame) * [1, 1, -1, -1] > -1)


def test_a_name_can_be_clicked_and_a_highlight_covers_nothing(opened):
    page = opened(html_of(FANNED, 1))
    page.all("#whole")[0].click()
    page.click_at(page.boxes(".enabled .words")[0])
    assert page.texts("#history") == ["Fired 1: begin"] and len(page.all(".halo.enabled")) == 8
    painted = page.each("#stage :is(.halo, .arc, .bar, text)", "e.matches('.halo')")
    assert painted == sorted(painted, reverse=True) and page.all(".arc.inhibitor")
    halos, words = (np.array(page.boxes(selector)) for selector in (".halo", ".words"))
    shared = np.minimum(halos[:, None, 2:], words[:, 2:]) - np.maximum(halos[:, None, :2], words[:, :2])
    assert shared.min(axis=2).max() < 1


def test_the_focus_stays_put_at_a_deadlock(opened):
    from selenium.webdriver import Keys

    page = opened(html_of(FANNED, 1))
    for button, name in ((page.all(ENABLED)[0], "u[1].finish_the_job"), (page.all("#step")[0], "Step")):
        button.send_keys(Keys.ENTER * 5)
        assert "deadlock" in page.texts("#status")[0] and page.texts("#history")[0].startswith("Fired 3")
        assert page.focused() == name
        page.press("0")


def test_a_curve_has_a_scale_and_values_keep_their_digits(opened):
    from selenium.webdriver import Keys

    net = """place up = 1, down
        exp fail: up -> down rate 1e-4
        gen mend: down -> up delay det(1)
        measure available = prob(up)
        measure life = time_to(down)
        for i in 1..14 { measure lost[i] = mean(i * down) }"""
    page = opened(html_of(net, 7.3), PHONE)
    assert page.texts("figure:first-child .level") == ["0.9999", "0.99995", "1"]
    assert page.texts("figure:first-child .time") == ["0", "2", "4", "6"]
    assert len(page.all("figure")) == 15 and "spn solve gives life" in page.texts("#notes")[0]
    page.all("#time")[0].send_keys(Keys.ARROW_RIGHT * 6)
    assert page.texts("#now") == ["0.3"] and page.texts(".tokens") == ["0.99997", "3.0e-5"]
    value, error = map(float, page.texts("figcaption output")[0].split(" ± "))
    assert abs(value - exp(-0.3e-4)) <= error < 1e-6
    assert page.each("html, aside", "e.scrollWidth - e.clientWidth") == [0, 0]
    page.press(Keys.END)
    assert page.texts("#now") == ["7.3"]


def test_every_spike_shows_though_the_slider_steps_over_them(opened):
    net = """place up = 1, out
        gen stop: up -> out delay det(167)
        gen start: out -> up delay det(0.5)
        measure stopped = prob(out)"""
    page = opened(html_of(net, 5050))
    heights = np.array(re.findall(r",([-\d.]+)", page.each(".curve", "e.getAttribute('d')")[0]), float)
    assert np.count_nonzero(np.diff(heights) < -99) == 30
    assert page.each("#time", "e.max") == ["101"]


def test_a_report_fits_a_phone_and_prints_whole(opened, tmp_path):
    measures = {f"a_long_name_{k}": f"{k} * steady(up)" for k in range(12)}
    spn.sweep(spn.load("repair_shop"), {"n": [1, 2]}, measures=measures).save(tmp_path / "report.html")
    page = opened((tmp_path / "report.html").read_text("utf-8"), PHONE)
    assert page.each("html", "e.scrollWidth") == [PHONE[0]] and set(measures) < set(page.texts("th"))
    assert "varies a size or a number of tokens" in page.texts("figcaption")[-1]
    page = opened((tmp_path / "report.html").read_text("utf-8"), (688, 1000))  # A4, less its margins
    page.browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": "print"})
    edges = [box[2] for box in page.boxes("table, svg, pre")]
    page.browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"media": ""})
    assert max(edges) <= 688


def test_names_stay_text_in_a_notebooks_frame(opened):
    name = '</script><img src=x onerror="document.title=1">$title'
    net = Net(name, statements_of(spn.parse("place Δ = 1\nexp t: Δ -> none rate 1 when Δ < 2")))
    page = opened(spn.explore(net)._repr_html_())
    page.browser.switch_to.frame(0)
    assert page.texts("h1") == [name] and not page.all("img") and page.texts(ENABLED) == ["t"]
    assert "when Δ < 2" in page.texts("#stage text")


def test_the_page_needs_nothing_else(tmp_path):
    done = CliRunner().invoke(cli, ["explore", "recovery_automation", f"--output={tmp_path / 'net.html'}"])
    assert done.exit_code == 0, done.output
    assert not re.search(r"https?:|src=|href=", (tmp_path / "net.html").read_text("utf-8"))
    assert (
        "end it in .html"
        in CliRunner().invoke(cli, ["explore", "tmr", f"--output={tmp_path / 'a.svg'}"]).stderr
    )
