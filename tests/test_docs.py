import re

import pytest

from docs.scripts.catalogue import PAGE, render
from tests.support.files import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def test_the_catalogue_page_is_current():
    assert PAGE.read_text() == render(), "run: python -m docs.scripts.catalogue"


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_no_figure_is_left_to_fill_in(page):
    assert re.findall(r"@[A-Z0-9]+@", page.read_text()) == []
