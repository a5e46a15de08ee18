"""Every page, as a reader meets it. They are in one module so that they share one browser."""

import re
from unittest.mock import ANY

import numpy as np
import pandas as pd
import pytest

import dkiscale as dk
from dkiscale.report.cohort_page import cohort_page
from tests.support import files, stats_inputs
from tests.support.browser import check_layout, check_print, visit
from tests.support.pages import DROPOUT, MARKUP, MIS_SCALED, NOISY, simulate_cohort, summaries

pytestmark = [pytest.mark.services, pytest.mark.xdist_group("chromium")]

CLIPBOARD = {"permissions": ["clipboard-read", "clipboard-write"]}
LANDSCAPE = 1047  # A4's printed width


@pytest.fixture(scope="module")
def page(store):
    dk.write_report(store, store.with_name("page.html"))
    return store.with_name("page.html")


def copied(tab, source):
    tab.press(f"[data-copies={source}]", "Enter")
    tab.wait_for_selector(f"[data-copies={source}]:text('Copied')")
    return tab.evaluate("navigator.clipboard.readText()")


def show(table, folder, browser, **context):
    (folder / "cohort.html").write_text(cohort_page(table), encoding="utf-8")
    return visit(browser, folder / "cohort.html", **context)


def cells(tab, heading):
    place = tab.locator("#scans th").all_inner_texts().index(heading) + 1
    return tab.locator(f"#scans td:nth-child({place})").all_inner_texts()


def test_the_page_works_offline_and_shows_the_store(store, tmp_path, browser):
    files.run("report", store, "--out", tmp_path / "page.html", "--title", MARKUP)
    result = dk.open_store(store).compute()
    with visit(browser, tmp_path / "page.html") as tab:
        assert tab.inner_text("h1") == MARKUP
        assert tab.inner_text("#check-earlier-warning td") == f"Look: {MARKUP}"
        assert tab.locator("h1 *, #checks td *").count() == 0
        widths = tab.eval_on_selector_all("img", "all => all.map(one => one.naturalWidth)")
        assert len(widths) == 14 * 8 + 4 and min(widths) > 5
        assert tab.locator("svg image").count() == 2
        shown = float(tab.inner_text("#measure-median_mk b span"))
        assert shown == pytest.approx(np.nanmedian(result.mk), rel=5e-3)  # three figures
        row = tab.locator("#flag-counts tr", has_text="OUTLIERS").locator("td").all_inner_texts()
        assert int(row[1].replace(",", "")) == np.count_nonzero(result.fit_flags & 128) > 0
        for link in tab.eval_on_selector_all("a", "all => all.map(one => one.hash)"):
            assert tab.locator(link).count() == 1


def test_a_scans_page_opens_with_its_verdict_and_the_option_to_copy(page, browser):
    with visit(browser, page, **CLIPBOARD) as tab:
        assert tab.locator("h2").first.inner_text() == "Verdict: look"
        assert copied(tab, "remedy") == "--exclude 9,20"
        tab.click("#verdict a:text('Volume 9 is spoilt throughout; 20 loses a slice')")
        assert tab.inner_text(":target") == "Volumes and residuals"
        assert tab.locator("#spoilt td:first-child").all_inner_texts() == ["9", "20"]
        assert tab.locator("img[alt$='slice 5 of volume 20']").count() == 2
        assert copied(tab, "methods-whole").count("\n1. Jensen") == 1

        for card in tab.locator(".measure").all_inner_texts():
            found = re.search(r"\n(\S+) (\w+)\nUsually (\S+) to ([\d.,]+)", card.replace(",", ""))
            value, low, high = map(float, found.group(1, 3, 4))
            assert found[2] == ("low" if value < low else "high" if value > high else "usual")
        assert " high\n" in tab.inner_text("#measure-slice_misfit")
        assert tab.inner_text("#check-gradient-axes th") == "Not checked"  # It was never a file.


def test_a_cell_is_read_out_by_mouse_touch_and_keyboard(page, store, browser):
    residuals = 100 * dk.open_store(store).slice_mean_residuals.values

    def words(volume, k):
        b = 1000 if volume < 36 else 2000
        return f"Volume {volume}, slice {k}, b = {b}: {residuals[k, volume]:.1f}%"

    with visit(browser, page, has_touch=True) as tab:
        chart, output = (tab.locator(f"#carpet-residuals {part}") for part in ("image", "output"))
        chart.scroll_into_view_if_needed()
        box = chart.bounding_box()

        def place(volume, k):
            across, up = (volume + 0.5) / 66, (k + 0.5) / 12
            return box["x"] + box["width"] * across, box["y"] + box["height"] * (1 - up)

        tab.mouse.move(*place(20, 5))
        assert output.inner_text() == words(20, 5)
        tab.touchscreen.tap(*place(9, 7))
        assert output.inner_text() == words(9, 7)
        tab.focus("#carpet-residuals .pointable")
        for key in ("End", "ArrowLeft", "ArrowDown"):
            tab.keyboard.press(key)
        assert output.inner_text() == words(64, 6)
        cursor = tab.locator("#carpet-residuals .cursor").bounding_box()
        centre = cursor["x"] + cursor["width"] / 2, cursor["y"] + cursor["height"] / 2
        assert centre == pytest.approx(place(64, 6), abs=1)


def test_a_scans_page_by_keyboard_on_a_phone_and_in_print(page, browser):
    with visit(browser, page) as tab:
        check_layout(tab)
        assert tab.locator("details table").is_visible()


def test_sorting_finding_splitting_and_links(tmp_path, browser):
    table = summaries(24, ("north", MARKUP))
    table.loc[10, "snr"] = 9.5
    table.loc[3, ["scan", "status", "reason", "snr", "median_mk"]] = [
        MARKUP,
        "failed",
        MARKUP,
        np.nan,
        np.nan,
    ]
    table.loc[3, "log"] = "javascript:console.log(1)"
    table.loc[10, "report"] = "a #1.html"
    (tmp_path / "a #1.html").write_text('<link rel="icon" href="data:,"><h1>The page of sub-11')
    with show(table, tmp_path, browser) as tab:
        assert cells(tab, "Scan")[:2] == [MARKUP, "sub-11"]
        assert cells(tab, "Reason")[:3] == [MARKUP, ANY, ""]
        assert cells(tab, "Reason")[1].startswith("SNR: 9.5, far below")
        assert set(cells(tab, "site")) == {"north", MARKUP}
        assert tab.locator("img").count() == 0
        link = tab.eval_on_selector("#scans a", "link => link.href")
        assert link.startswith("http://127.0.0.1") and "javascript%3A" in link

        expected = sorted(table["snr"].dropna())
        for order in (expected, expected[::-1]):
            tab.click("#scans th:has-text('SNR')")
            *numbers, blank = cells(tab, "SNR")
            np.testing.assert_allclose(np.array(numbers, float), order, atol=0.056)
            assert blank == ""
        tab.click("#scans th:has-text('Scan')")
        assert cells(tab, "Scan")[1:4] == ["sub-1", "sub-2", "sub-3"]
        tab.check("#doubtful")
        assert cells(tab, "Scan") == [MARKUP, "sub-11"]
        tab.uncheck("#doubtful")
        tab.fill("#find", "NORTH")
        assert set(cells(tab, "site")) == {"north"}

        plot = tab.locator("#plot-snr")
        assert tab.locator("#split option").all_inner_texts() == ["site", "group", "nothing"]
        by_site = plot.screenshot()
        tab.select_option("#split", "")
        assert plot.screenshot() != by_site
        x, y = plot.evaluate(
            """canvas => {
                const pen = canvas.getContext("2d");
                const { data } = pen.getImageData(0, 0, canvas.width, canvas.height);
                const orange = new Uint32Array(data.buffer).indexOf(0xff007be0);
                return [orange % canvas.width, Math.floor(orange / canvas.width)];
            }"""
        )
        plot.click(position={"x": x + 2, "y": y + 2})
        assert cells(tab, "Scan") == ["sub-11"]
        tab.click("#scans a")
        assert tab.inner_text("h1:has-text('page of')") == "The page of sub-11"


def test_ten_thousand_scans_keep_the_document_small(tmp_path, browser):
    table = summaries(10_000, [f"site {n}" for n in range(45)])
    table.loc[7776, "median_mk"] = 0.3
    with show(table, tmp_path, browser) as tab:
        assert cells(tab, "Scan")[0] == "sub-7777"
        assert tab.locator("*").count() < 2000
        tab.click("#scans th:has-text('Scan')")
        tab.click("#next")
        assert cells(tab, "Scan") == [f"sub-{n}" for n in range(101, 201)]
        assert tab.inner_text("#shown").endswith("200 of 10000")


def test_a_cohort_with_nothing_finished(tmp_path, browser):
    table = pd.DataFrame({"scan": ["a", "b"], "status": ["pending", "failed"], "reason": ["", "x"]})
    with show(table, tmp_path, browser) as tab:
        assert cells(tab, "Scan") == ["b", "a"]


def with_every_fate(count):
    table = summaries(count).assign(verdict="sound", verdict_reasons="", suggested_volumes="")
    judged = ["verdict", "verdict_reasons", "suggested_volumes"]
    table.loc[1, judged] = ["look", "volume 3 loses a slice", "3"]
    table.loc[2, judged] = ["do not use", "the SNR is only 5", "all"]
    table.loc[3, ["status", "reason", "remedy"]] = ["failed", "It has no mask.", "Give --mask."]
    table.loc[4, ["status", "reason"]] = ["excluded", "withdrew"]
    table.loc[[3, 4], ["snr", "median_mk"]] = np.nan
    table.loc[5, "median_mk"] = 0.3
    return table.assign(grounds=table["verdict_reasons"])


def test_a_cohorts_page_counts_explains_and_gives_rows_to_paste(tmp_path, browser):
    with show(with_every_fate(20), tmp_path, browser, **CLIPBOARD) as tab:
        counts = [" ".join(text.split()) for text in tab.locator("#counts div").all_inner_texts()]
        assert counts == [
            *("15 sound", "1 sound, but unlike their peers", "1 to look at", "1 not to be used"),
            *("1 failed", "1 excluded"),
        ]
        assert cells(tab, "Verdict")[:5] == ["failed", "do not use", "look", "odd", "sound"]
        reasons = cells(tab, "Reason")
        assert (reasons[0], reasons[-1]) == ("It has no mask.\nGive --mask.", "withdrew")
        mark = "cell => getComputedStyle(cell, '::before').content"
        assert "*" in tab.eval_on_selector("td.far", mark)  # It is not told by colour alone.
        for name in ("sub-2", "sub-3", "sub-9", "sub-10"):
            tab.press(f"[aria-label='Tick {name}']", "Space")
        tab.uncheck("[aria-label='Tick sub-10']")
        tab.check("#headed")
        assert copied(tab, "exclusions").splitlines() == [
            *("scan\tvolumes\treason", "sub-3\tall\tthe SNR is only 5"),
            *("sub-2\t3\tvolume 3 loses a slice", "sub-9\tall\tby eye"),
        ]


def test_coming_back_keeps_the_sort_search_page_split_and_ticks(tmp_path, browser):
    (tmp_path / "scan.html").write_text('<link rel="icon" href="data:,"><a href="cohort.html">Up')
    with show(summaries(260).assign(report="scan.html"), tmp_path, browser) as tab:
        tab.click("#scans th:has-text('SNR')", click_count=2)
        tab.fill("#find", "north")
        tab.click("#next")
        tab.select_option("#split", "group")
        tab.locator("#scans input").first.check()

        def seen():
            shown = [tab.inner_text(part) for part in ("#shown", "#exclusions")]
            return cells(tab, "Scan"), shown, tab.input_value("#find"), tab.input_value("#split")

        before = seen()
        assert before[1][0].endswith("130 of 130")
        for way_back in (tab.go_back, lambda: tab.click("a")):
            tab.click("#scans a")
            tab.wait_for_url("**/scan.html")
            way_back()
            tab.wait_for_selector("#scans a")
            assert seen() == before


def test_every_row_of_a_cohort_is_printed(tmp_path, browser):
    facts = {f"a_long_name_of_a_covariate_{n}": np.resize(["yes", "no"], 130) for n in range(10)}
    with show(summaries(130).assign(**facts), tmp_path, browser) as tab:
        assert len(cells(tab, "Scan")) == 100
        check_print(tab, LANDSCAPE)
        assert tab.locator("#scans td.scan:visible").count() == 130


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    bids, out = (tmp_path_factory.mktemp(name) for name in ("bids", "out"))
    simulate_cohort(bids)
    files.run("run", bids, out, "participant", "--outputs", "zarr", "--report", "--workers", 1)
    for store in out.glob("sub-*/dwi/*.zip"):  # The page must not need to read them.
        store.write_bytes(bytes(store.stat().st_size))
    files.run("run", bids, out, "group")
    return out


def test_the_three_faulty_scans_lead_the_page_and_each_leads_to_the_next(cohort, browser):
    with visit(browser, cohort / "report.html") as tab:
        scans = cells(tab, "Scan")
        reasons = dict(zip(scans, cells(tab, "Reason"), strict=True))
        assert len(scans) == 30 and set(scans[:3]) == {DROPOUT, NOISY, MIS_SCALED}
        assert "Volume 25 loses a slice" in reasons[DROPOUT]
        assert "SNR" in reasons[NOISY] and reasons[MIS_SCALED].startswith("Median MK: 1.")
        assert not any(reasons[name] for name in scans[3:])
        assert tab.input_value("#split") == "site"
        assert re.search(r"SNR is 4\d.\d% higher for site north", tab.inner_text("#differences"))

        tab.check("#pictured")
        sizes = "all => Promise.all(all.map(one => one.decode().then(() => one.naturalHeight)))"
        assert tab.eval_on_selector_all("#thumbnails img", sizes) == [52] * 30
        tab.click("#thumbnails a")
        for name in scans[:3]:
            tab.wait_for_selector(f"h1:text('{name}')")
            if name == DROPOUT:
                assert tab.text_content("#remedy") == f"{name}\t25\tvolume 25 loses a slice"
                assert tab.locator("img[alt$='slice 4 of volume 25']").count() == 2
            tab.click("text=Next scan to look at")
        tab.wait_for_selector("#finished")
        tab.click("#thumbnails a")
        tab.click("text=Back to the cohort")
        tab.wait_for_selector("#thumbnails img")


def test_a_cohorts_page_by_keyboard_on_a_phone_and_in_print(cohort, browser):
    with visit(browser, cohort / "report.html") as tab:
        check_layout(tab, LANDSCAPE)


@pytest.mark.parametrize("source", [stats_inputs.cohort_dataset, stats_inputs.region_table])
def test_the_page_of_stats_by_keyboard_on_a_phone_and_in_print(source, tmp_path, browser):
    given = source(stats_inputs.covariates())
    dk.stats(given, stats_inputs.MODEL, "group", draws=99, out=tmp_path)
    with visit(browser, tmp_path / "report.html") as tab:
        assert tab.locator("figure").count() and tab.locator("tbody tr").count()
        check_layout(tab)


def test_every_region_is_printed_and_groups_differ_in_shape(tmp_path, browser):
    table = stats_inputs.region_table(stats_inputs.covariates(), 33)
    dk.stats(table, "group * age + site", "group:age", draws=99, out=tmp_path)
    with visit(browser, tmp_path / "report.html") as tab:
        for shape, group in (("circle", "control"), ("polygon", "patient")):
            hints = tab.locator(f"svg {shape} title").all_text_contents()
            assert hints and all(group in hint for hint in hints)
        check_print(tab)
        assert tab.locator("th[scope=row]:visible", has_text="region").count() == 33
