"""The built manual. Sphinx itself fails on a link to a page, heading or file that is missing."""

import inspect
import re
import subprocess
import sys

import pytest

import dkiscale as dk
from dkiscale.cli.main import cli
from dkiscale.pipeline.jobs.catalogue import catalogue
from tests.support.files import ROOT

pytestmark = pytest.mark.manual

SITE = ROOT / "build" / "site"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.fixture
def visit(browser):
    """Opens a page of the site from the disk, offline. Fails if anything could not be loaded."""
    if not SITE.exists():
        pytest.skip("needs the site; run `make docs`")
    faults = []
    tab = browser.new_page(offline=True)
    tab.set_default_timeout(120_000)
    tab.on("requestfailed", lambda request: faults.append(request.url))
    tab.on("pageerror", lambda error: faults.append(str(error)))

    def open_page(name):
        tab.goto(f"{SITE.as_uri()}/{name}")
        assert faults == [], name
        return tab

    yield open_page
    tab.close()
    assert faults == []


def test_no_figure_is_left_to_fill_in():
    assert [page.name for page in PAGES if re.search(r"@[A-Z0-9]+@", page.read_text())] == []


def test_the_readme_leads_to_every_page():
    readme = PAGES[0].read_text()
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)}" not in readme] == []


def test_every_page_loads_its_pictures_and_draws_its_formulas_offline(visit):
    for page in PAGES:
        tab = visit(page.relative_to(ROOT).with_suffix(".html"))
        assert all(tab.evaluate("[...document.images].map(i => i.naturalWidth && i.alt)")), page
        prose = tab.eval_on_selector_all("article p", "all => all.map(p => p.innerText).join()")
        assert not re.search(r"\$\$|\\(frac|sqrt|sum|mathrm|lambda|sigma)", prose), page
    fraction = visit("docs/methods/estimators.html").locator("mfrac").first
    above, below = (part.bounding_box() for part in fraction.locator(":scope > *").all())
    assert above["y"] + above["height"] <= below["y"]


def test_the_search_finds_a_page(visit):
    tab = visit("search.html?q=ringing")
    tab.get_by_text("Search finished").wait_for()
    assert tab.locator("#search-results a[href*='denoising']").count()


def test_the_reference_has_every_name(visit):
    def shown(page):
        return visit(f"docs/reference/{page}.html").inner_text("article")

    commands, functions, tables = map(shown, ("commands", "python", "catalogue"))
    for name in cli.list_commands(None):
        assert f"dkiscale {name} " in commands
    assert "--noise-floor" in commands and "DIR/<map>.nii.gz" in commands
    for name in set(dk.__all__) - {"plot"}:
        assert f"dkiscale.{name}" in functions
    assert inspect.getdoc(dk.fit).splitlines()[0] in functions
    for _, *rows in catalogue().values():
        assert [row[0] for row in rows if row[0] not in tables] == []


@pytest.mark.parametrize("link", ["missing.md", "README.md#missing", "missing.yaml"])
def test_a_broken_link_fails_the_build(link, tmp_path):
    pytest.importorskip("sphinx")
    (tmp_path / "README.md").write_text(f"# Title\n\n[A link]({link})\n")
    command = [sys.executable, "-m", "sphinx", "-qW", "-b", "dummy", "-c", ROOT / "docs/site"]
    command += ["-D", "extensions=myst_parser", tmp_path, tmp_path / "build"]
    built = subprocess.run(command, capture_output=True, text=True, check=False)
    assert built.returncode == 1 and "missing" in built.stderr.split("README.md:3")[1]
