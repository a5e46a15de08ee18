"""Headless Chromium, looking at pages that are served on loopback."""

import functools
import shutil
import threading
from contextlib import contextmanager
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.files import need_program

_QUIET = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
]


class _Silent(SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass


@contextmanager
def chromium():
    need_program("chromium")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=_QUIET)
        yield browser
        browser.close()


@contextmanager
def visit(browser, path, root=None, **context):
    """Yield a tab showing this file. Fails on any console message, or a request for anything but
    a page beside it, or below `root`. A request that would leave the server is never sent.
    """
    root = root or path.parent
    handler = functools.partial(_Silent, directory=root)
    faults = []
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        home = f"http://127.0.0.1:{server.server_port}/"

        def check(route):
            if route.request.url.startswith(home) and route.request.is_navigation_request():
                return route.continue_()
            faults.append(route.request.url)
            return route.abort()

        tab = browser.new_page(viewport={"width": 1280, "height": 900}, **context)
        tab.set_default_timeout(120_000)
        tab.route("**/*", check)
        tab.on("console", lambda message: faults.append(message.text))
        tab.on("pageerror", lambda error: faults.append(str(error)))
        try:
            tab.goto(home + path.relative_to(root).as_posix())
            yield tab
        finally:
            tab.close()
            server.shutdown()
    assert faults == []


_BEYOND = """selector => [...document.querySelectorAll(selector)]
    .filter(one => one.getBoundingClientRect().right > document.documentElement.clientWidth + 1)
    .map(one => one.outerHTML.slice(0, 80))"""
_LEAST_LETTERS = """() => Math.min(...[...document.querySelectorAll("svg text")].map(text => {
    const { a, b } = text.getScreenCTM();
    return parseFloat(getComputedStyle(text).fontSize) * Math.hypot(a, b);
}))"""
_CONTROLS = """() => [...document.querySelectorAll("a, button, input, select, summary, [tabindex]")]
    .filter(one => one.checkVisibility() && !one.disabled)"""
_FOCUS = """() => addEventListener("focusin", ({ target }) => {
    const { outlineStyle, outlineWidth } = getComputedStyle(target);
    target.showedFocus = outlineStyle !== "none" && parseFloat(outlineWidth) >= 2;
})"""
_BREAKABLE = """() => [...document.querySelectorAll("svg, img, canvas")].filter(one => {
    const frame = one.closest("figure");
    return !frame || getComputedStyle(frame).breakInside !== "avoid" || frame.offsetHeight > 700;
}).length"""


def check_phone(tab):
    tab.set_viewport_size({"width": 375, "height": 700})
    assert tab.evaluate("document.documentElement.scrollWidth") <= 375
    assert tab.evaluate(_BEYOND, "figure, svg, img, canvas, .scroll") == []
    assert tab.evaluate(_LEAST_LETTERS) >= 10


def check_keyboard(tab):
    """Tab reaches every control of a page that is just opened, and each shows that it has."""
    tab.evaluate(_FOCUS)
    for _ in range(tab.evaluate(f"({_CONTROLS})().length")):
        tab.keyboard.press("Tab")
    missed = f"({_CONTROLS})().filter(one => !one.showedFocus).map(one => one.outerHTML)"
    assert tab.evaluate(missed) == []


def check_print(tab, width=718):
    """Leaves the tab as it would be printed, by default on A4 with margins of a centimetre."""
    tab.set_viewport_size({"width": width, "height": 1000})
    tab.emulate_media(media="print")
    tab.evaluate("dispatchEvent(new Event('beforeprint'))")
    assert tab.evaluate(_BEYOND, "figure, svg, img, canvas, table") == []
    assert tab.evaluate(_BREAKABLE) == 0
    clipped = "all => all.filter(one => one.scrollHeight > one.clientHeight + 1).length"
    assert tab.eval_on_selector_all(".scroll", clipped) == 0


def check_layout(tab, print_width=718):
    check_keyboard(tab)
    check_phone(tab)
    check_print(tab, print_width)
